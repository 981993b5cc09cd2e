"""From what each job needs next to the runs of a round, within the limits."""

import math
from enum import Enum
from typing import NamedTuple

from ..planning import ladder, tuning
from ..planning.job import zoom
from ..planning.ladder import LEVELS, STEPS
from ..planning.runs import Run, count_work, most_nodes, without_exercise
from ..planning.tables import Job, Tables
from ..space.default.tables import Parameters
from ..space.sampling import PRICE
from ..support import limits
from ..support.compiled import compiled, leaf
from ..support.limits import GREEK_WORK_ON_THREE, WORK_ON_THREE
from ..support.records import Table
from .estimate import CONVERGENCE, is_degenerate
from .judging import (
    NARROWEST_ZOOM,
    ON_BOUNDARY,
    Next,
    Refinement,
    StopReason,
    errors_to_lower,
    has_converged,
    is_on_boundary,
    worst_greek,
)

_MOST_RUNGS_GIVEN_UP = 4
_AIM_IN_SPACE, _AIM_IN_TIME = 0.55, 0.3
"""The shares of the room that a new level leaves to each."""
_AIM_OF_MORE_STEPS = 0.8
"""The share of what space leaves of it."""
_LEVELS_FOR_RIPPLES = 4
"""A quadrature gains this many more, of an eighth of its points each, if its ripples are most of gamma's error."""
_ZOOM_IF_NEAR, _ZOOM_IF_BESIDE = 0.4, 0.2
"""What the concentration width is narrowed by if the boundary is two cells away, or fewer."""


class GreekEffort(Enum):
    """How far refinement goes on for the Greeks, once the price is met."""

    NONE = 0
    """Nobody reads them."""
    FIRST = 1
    """A few cheap levels, since a part's Greek may hardly matter to its whole."""
    FULL = 2


class Limits(NamedTuple):
    """Those of `support.limits`, as they now are."""

    nodes: int
    steps: int
    work: float
    first_order_work: float
    greek_levels: int
    stalls: int
    greek_work: float
    boundary_work: float

    @classmethod
    def now(cls, effort: GreekEffort) -> "Limits":
        for_price = limits.REFINED_NODES, limits.STEPS, float(limits.REFINED_WORK), float(limits.FIRST_ORDER_WORK)
        if effort is GreekEffort.FULL:
            return cls(*for_price, limits.GREEK_LEVELS, limits.GREEK_STALLS, limits.GREEK_WORK, limits.BOUNDARY_WORK)
        return cls(
            *for_price, limits.FIRST_GREEK_LEVELS * (effort is GreekEffort.FIRST), 1, limits.FIRST_GREEK_WORK, 0.0
        )


@compiled
def request(tables: Tables, states: Table[Refinement], solved: Table[Run], most: Limits, runs: Table[Run]) -> int:
    """Fill `runs` with their nodes and their least steps, and return how many there are."""
    count = 0
    for number in range(len(states)):
        state, job = states[number], tables.jobs[number]
        model, layout = tables.specification.parameters[number], tables.specification.layouts[number]
        if state.next == Next.RETRY_BY_ADI:
            job.by_exponentials, state.estimate.errors[PRICE] = False, math.inf
        elif state.next == Next.ZOOM:
            factor = _ZOOM_IF_NEAR if abs(state.clearance) >= ON_BOUNDARY else _ZOOM_IF_BESIDE
            zoom(job, layout, max(factor, 0.999 * NARROWEST_ZOOM / job.zoom))
        if state.next <= Next.ZOOM:
            fewer = state.rungs_given_up * (state.next == Next.FIRST_LEVELS)
            ladder.first_levels(number, job, model, layout, fewer, runs[count:])
            state.levels, count = 0, count + LEVELS
        elif state.next < Next.JUDGING:
            count += _one_more(state, job, model, solved[state.finest], most, runs[count])
    return count


@leaf
def _one_more(state: Refinement, job: Job, model: Parameters, last: Run, most: Limits, run: Run) -> bool:
    """Returns false if the limits allow none."""
    (space, time, room), (_, cap, time_order, _) = errors_to_lower(state, job), CONVERGENCE[job.regularity]
    finer = shorter = 1.0
    if state.next == Next.MORE_STEPS:
        ladder.with_more_steps(
            last, job, model, (time / (_AIM_OF_MORE_STEPS * (room - space))) ** (1 / time_order), run
        )
        return True
    if state.next == Next.FINER_LEVEL:
        if most_nodes(last) >= most.nodes:
            state.next, state.stop_reason = Next.NOTHING, StopReason.TOO_MANY_NODES
            return False
        finer = (space / ((_AIM_IN_SPACE + _AIM_IN_TIME * job.by_exponentials) * room)) ** (1 / state.order)
        shorter = (time / (_AIM_IN_TIME * room)) ** (1 / time_order)
    elif state.next == Next.LEVEL_FOR_GREEKS:
        if not _may_settle_greeks(state, model, last, most):
            state.next = Next.NOTHING
            return False
        state.levels_for_greeks += 1
        finer = shorter = worst_greek(state) ** (1 / cap)
    ladder.next_level(last, job, model, finer, shorter, run)
    if state.next == Next.LEVEL_FOR_GREEKS and last.plan.points and last.plan.gamma_error > state.estimate.seen_gamma:
        run.level += _LEVELS_FOR_RIPPLES
    return True


@compiled
def accept(tables: Tables, states: Table[Refinement], runs: Table[Run], most: Limits, accepted: Table[Run]) -> int:
    """Copy the planned runs that are within the limits, and return how many there are. A job that can ask for less gets
    none, and is left to do so. An American's coarsest level is followed by the same without exercise."""
    start = count = 0
    while start < len(runs):
        number = runs[start].job
        state, job, model = states[number], tables.jobs[number], tables.specification.parameters[number]
        end, is_first = start + (LEVELS if state.next <= Next.ZOOM else 1), state.next == Next.FIRST_LEVELS
        levels, start = runs[start:end], end
        is_costly = _limit_passed(levels[-1], state, job, most) != StopReason.NONE
        has_room = state.rungs_given_up < _MOST_RUNGS_GIVEN_UP and most_nodes(levels[-1]) > tuning.FEWEST_NODES
        if is_costly and is_first and has_room:  # Without three levels there would be no estimate.
            state.rungs_given_up += 1
        elif is_costly and Next.ZOOM < state.next < Next.LEAST_FINER_LEVEL:
            state.next = Next.LEAST_FINER_LEVEL
        else:
            state.next = Next.NOTHING
            for run in levels:
                reason = _limit_passed(run, state, job, most)
                if reason != StopReason.NONE:
                    state.stop_reason = reason
                    continue
                accepted[count], state.next, count = run, Next.JUDGING, count + 1
                if is_first and model.american and run.level == 0:
                    without_exercise(run)
                    count_work(run, job, tables.specification.contents[number])
                    accepted[count], count = run, count + 1
    return count


@leaf
def _may_settle_greeks(state: Refinement, model: Parameters, last: Run, most: Limits) -> bool:
    """Once cells resolve a narrow kink, its error vanishes at once. But a kink that nothing smooths gives second order
    at best, so with n nodes on each of d axes the excess falls as n⁻² while the work grows as nᵈ⁺¹."""
    if is_degenerate(model) and last.work * worst_greek(state) ** ((model.axes + 1) / 2) > most.greek_work:
        return False
    return state.levels_for_greeks < most.greek_levels and state.stalls < most.stalls and most_nodes(last) < most.nodes


@leaf
def _limit_passed(run: Run, state: Refinement, job: Job, most: Limits) -> StopReason:
    if run.last_steps > most.steps or run.steps == STEPS[-1]:
        return StopReason.TOO_MANY_STEPS
    work = most.first_order_work if CONVERGENCE[job.regularity].cap <= 1 else most.work
    work *= WORK_ON_THREE if job.inputs.axes > 2 else 1.0
    if state.levels > 0 and has_converged(state):
        for_greeks = most.boundary_work if is_on_boundary(state, job) else most.greek_work
        work = min(work, for_greeks * (GREEK_WORK_ON_THREE if job.inputs.axes > 2 else 1.0))
    return StopReason.TOO_MUCH_WORK if run.work > work else StopReason.NONE
