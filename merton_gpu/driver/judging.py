"""Judging a round: each job's new levels are recorded, its errors are estimated, and what comes next is named."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

from ..planning.jump_plan import has_most_points
from ..planning.ladder import LEVELS
from ..planning.runs import Outcome, Run, most_nodes
from ..planning.tables import Job
from ..space.default.readout import PROBES
from ..space.default.tables import Layout, Parameters
from ..space.sampling import PRICE, THETA
from ..support.borrowing import borrowed
from ..support.compiled import compiled, leaf
from ..support.records import Table
from . import estimate, greeks
from .estimate import CONVERGENCE, Estimate, Factors, Level, clearance_of

MOST_LEVELS = 9
NARROWEST_ZOOM = 0.02
ON_BOUNDARY = 2.0
"""In cells from an exercise boundary, as is the next."""
_CLEARLY_HELD = 3.0
_ZOOM_THAT_COSTS_A_CELL = 0.03, 0.05
"""Below each of these the boundary's own error is another cell."""
_DIVERGED = 0.01
"""Relative to the scale. An error above this that does not fall from level to level is taken for instability."""
_ENOUGH_NODES = 0.7
"""If the error in space is within this share of the room, only the steps grow."""
_APART = 1.45
"""In nodes. An American's levels that are any closer differ by less than their errors oscillate."""
_APART_UNDER_SKEW = 1.3
"""Likewise, as the knots of a local volatility move within their cells."""
_UNRESOLVED_ORDER = 1.5
"""Of the error from detail of a local volatility that is finer than the cells."""
_STALLED = 0.9
"""A level that leaves more than this share of the Greeks' excess has not helped them."""

_fill_allowances, _excesses = leaf(greeks.fill_allowances), leaf(greeks.excesses)


class Next(IntEnum):
    """What a job needs."""

    FIRST_LEVELS = 0
    RETRY_BY_ADI = 1
    """The polynomials grow fast away from the real axis, where a very uneven grid can put an eigenvalue."""
    ZOOM = 2
    """An exercise boundary is too near the spot to say on which side."""
    MORE_STEPS = 3
    FINER_LEVEL = 4
    LEVEL_FOR_GREEKS = 5
    LEAST_FINER_LEVEL = 6
    """In place of one that costs too much. So a tighter `tol` never stops sooner."""
    JUDGING = 7
    """Its runs are being solved."""
    NOTHING = 8


class StopReason(IntEnum):
    """Why a tolerance was given up."""

    NONE = 0
    NO_MEMORY = 1
    OVERFLOW = 2
    OUT_OF_REACH = 3
    SINGULAR_JUMPS = 4
    ROUNDING = 5
    TOO_MANY_LEVELS = 6
    TOO_MANY_NODES = 7
    TOO_MANY_STEPS = 8
    TOO_MUCH_WORK = 9


class Exercise(IntEnum):
    """Whether that of an American option is optimal today."""

    NOT_ASKED = 0
    NOT_CLEARLY = 1
    CLEARLY = 2


@dataclass(slots=True)
class Refinement:
    """The progress of one job."""

    next: Next
    tol: float
    """Its own, and what other parts of its whole have lent it."""
    weight: float
    """Of its error, in that of its whole."""
    later_parts: int
    """How many of the next jobs are of the same whole."""
    stop_reason: StopReason
    failed_run: int
    rungs_given_up: int
    """By its first levels."""
    levels: int
    """Since they last began afresh."""
    finest: int
    """The run of the last of them."""
    levels_for_greeks: int
    stalls: int
    """How many of those, after the first, have not helped."""
    premium: float
    """What exercise between the dates adds, on the coarsest level."""
    judged_levels: int
    """How many the estimate was made from: none, one or three."""
    estimate: Estimate
    order: float
    """The order of its error in space, by which the next level is sized."""
    allowances: Annotated[list[float], THETA + 1]
    are_given: bool
    """Whether they are a share of its whole's, or follow from its own Greeks."""
    excesses: Annotated[list[float], len(greeks.KINDS)]
    """Of the Greeks' errors over their allowances."""
    exercise: Exercise
    clearance: float
    """In cells from the spot to an exercise boundary."""


class History(NamedTuple):
    """All the runs so far, with a row of the other two for each."""

    runs: Table[Run]
    levels: Table[Level]
    readings: np.ndarray


class Errors(NamedTuple):
    """Those that refinement can lower, and the `room` that the others leave them."""

    space: float
    time: float
    room: float


@leaf
def has_converged(state: Refinement) -> bool:
    return state.judged_levels == LEVELS and state.estimate.errors[PRICE] <= state.tol


@leaf
def worst_greek(state: Refinement) -> float:
    return max(state.excesses[0], state.excesses[1], state.excesses[2])


@leaf
def errors_to_lower(state: Refinement, job: Job) -> Errors:
    """Only a new level lowers the error of the exponentials' series, so it counts as in space."""
    budget = state.estimate.budget
    room = max(state.tol - budget.truncation - budget.rounding, 0.5 * budget.rounding)
    space, time = budget.space + budget.jumps, budget.time + budget.exercise
    return Errors(space + time, 0.0, room) if job.by_exponentials else Errors(space, time, room)


@compiled
def judge(
    states: Table[Refinement],
    jobs: Table[Job],
    parameters: Table[Parameters],
    layouts: Table[Layout],
    history: History,
    first_new: int,
    factors: Factors,
    rounding: float,
) -> None:
    history = borrowed(history)
    for index in range(first_new, len(history.runs)):
        number = history.runs[index].job
        _record(states[number], parameters[number], history, index)
    for number in range(len(states)):
        state, job, model = states[number], jobs[number], parameters[number]
        if state.next != Next.JUDGING:
            continue
        state.next, run = Next.NOTHING, history.runs[state.finest]
        if state.levels >= LEVELS and run.steps > history.runs[history.levels[state.finest].coarser].steps:
            worst_before, error_before = worst_greek(state), state.estimate.errors[PRICE]
            _estimate(state, job, model, layouts[number], history, factors, rounding)
            if state.stop_reason == StopReason.NONE:
                state.next = _decide(state, job, run, error_before, worst_before)
        elif state.levels and not state.judged_levels:
            passes, state.judged_levels, state.estimate.levels[-1] = history.readings[state.finest], 1, state.finest
            for k in range(THETA + 1):
                state.estimate.values[k] = passes[1, k] + (passes[1, k] - passes[0, k]) / 3
    first = 0
    while first < len(states):
        end = first + 1 + states[first].later_parts
        if end > first + 1:
            _lend(states[first:end], jobs[first:end], history.runs)
        first = end


@leaf
def _lend(parts: Table[Refinement], jobs: Table[Job], runs: Table[Run]) -> None:
    """Only the sum of their errors must meet `tol`. So the parts that have ended lend Σ weight · (tol − error).
    A part whose whole excess that covers needs no further level. Those that go on share what is left."""
    spare = asked = 0.0
    for state in parts:
        if state.next == Next.NOTHING and has_converged(state):
            spare += state.weight * (state.tol - state.estimate.errors[PRICE])
            state.tol = state.estimate.errors[PRICE]
    for number in range(len(parts)):
        state = parts[number]
        need = state.weight * (state.estimate.errors[PRICE] - state.tol)
        if (state.next == Next.FINER_LEVEL or state.next == Next.MORE_STEPS) and need <= spare:
            spare, state.tol = spare - need, state.estimate.errors[PRICE]
            state.next = _decide(state, jobs[number], runs[state.finest], math.inf, math.inf)
        asked += state.weight * state.tol * (state.next != Next.NOTHING)
    for state in parts:
        if state.next != Next.NOTHING:
            state.tol *= 1 + spare / asked


@leaf
def _record(state: Refinement, model: Parameters, history: History, index: int) -> None:
    run, level = history.runs[index], history.levels[index]
    if run.outcome == Outcome.NO_MEMORY:
        state.stop_reason, state.failed_run = StopReason.NO_MEMORY, index
    elif run.outcome == Outcome.NOT_FINITE and not run.by_exponentials:
        state.stop_reason = StopReason.OVERFLOW
    elif model.american and not run.projections:  # It follows the coarsest level, which it repeats without exercise.
        for k in range(PROBES, history.readings.shape[2] if state.levels else 0):
            state.premium = max(
                state.premium, abs(history.readings[state.finest, 1, k] - history.readings[index, 1, k])
            )
    elif state.levels and run.level == history.runs[state.finest].level:
        level.coarser, state.finest = history.levels[state.finest].coarser, index
    else:
        level.coarser, state.finest, state.levels = state.finest, index, state.levels + 1


@leaf
def _choose_levels(state: Refinement, apart: float, history: History) -> None:
    """The finest, and two before it. If there is a choice, each has `apart` times the nodes of the next."""
    index, left, chosen = state.finest, state.levels - 1, state.estimate.levels
    chosen[-1] = index
    for place in range(LEVELS - 2, -1, -1):
        nodes, index, left = most_nodes(history.runs[index]), history.levels[index].coarser, left - 1
        while left > place and apart * most_nodes(history.runs[index]) > nodes:
            index, left = history.levels[index].coarser, left - 1
        chosen[place] = index


@leaf
def _left_of_last_error(state: Refinement, job: Job, model: Parameters, history: History) -> float:
    """Once a further level has fallen short too, the errors are irregular, and a sudden fall may be chance."""
    if state.levels <= LEVELS + 1 or model.early or has_converged(state) or not state.judged_levels:
        return 0.0
    ratio = most_nodes(history.runs[state.estimate.levels[-1]]) / most_nodes(history.runs[state.finest])
    return 0.5 * min(state.estimate.budget.space, _DIVERGED) * ratio ** CONVERGENCE[job.regularity].cap


@leaf
def _estimate(
    state: Refinement, job: Job, model: Parameters, layout: Layout, history: History, factors: Factors, rounding: float
) -> None:
    (runs, _, readings), found, level = history, state.estimate, history.levels[state.finest]
    least_space = max(_left_of_last_error(state, job, model, history), level.unresolved_volatility)
    apart = _APART if model.american else _APART_UNDER_SKEW if job.inputs.claim.has_local_vol else 0.0
    _choose_levels(state, apart, history)
    first, second, third, state.judged_levels = found.levels[0], found.levels[1], found.levels[2], LEVELS
    levels = readings[first], readings[second], readings[third]
    ratios = estimate.ratios_of(runs[first], runs[second], runs[third])
    size = estimate.estimate_price(job, model, level, levels, ratios, factors, found)
    is_unresolved = level.unresolved_volatility > found.budget.space
    state.order = _UNRESOLVED_ORDER if is_unresolved else CONVERGENCE[job.regularity].cap
    found.budget.space = max(found.budget.space, least_space)
    estimate.complete_budget(job, layout, runs[third], state.premium, rounding * max(1.0, size), factors, found)
    state.clearance = clearance_of(readings[third]) if model.american and not model.has_region else math.inf
    if model.has_region:
        return
    is_near, inputs = is_on_boundary(state, job), job.inputs
    if model.american:
        is_inside = not is_near and max(clearance_of(readings[level.coarser]), state.clearance) <= -ON_BOUNDARY
        state.exercise = Exercise.CLEARLY if is_inside else Exercise.NOT_CLEARLY
    estimate.estimate_greeks(job, model, levels, ratios, factors, found)
    estimate.complete_greek_errors(model, runs[third], level, readings[third, 1], ON_BOUNDARY * is_near, found)
    if not state.are_given:
        _fill_allowances(
            found.values,
            model.axes,
            inputs.spot,
            inputs.weights,
            inputs.strike,
            inputs.maturity,
            inputs.scale,
            inputs.tol / inputs.share,
            state.allowances,
        )
    over = _excesses(found.errors, state.allowances, model.axes)
    for k in range(len(over)):
        state.excesses[k] = 0.0 if state.exercise == Exercise.CLEARLY else over[k]


@leaf
def is_on_boundary(state: Refinement, job: Job) -> bool:
    """Too near an exercise boundary to say on which side."""
    cells = ON_BOUNDARY
    for zoom in _ZOOM_THAT_COSTS_A_CELL:
        cells += job.zoom < zoom
    return abs(state.clearance) < cells


@leaf
def _decide(state: Refinement, job: Job, run: Run, error_before: float, worst_before: float) -> Next:
    """Once the price is met, levels for the Greeks follow."""
    error = state.estimate.errors[PRICE]
    if math.isinf(state.estimate.budget.truncation):
        return _stop(state, StopReason.OUT_OF_REACH)
    if job.by_exponentials and not error < max(error_before, _DIVERGED):
        return Next.RETRY_BY_ADI
    if not math.isfinite(error):
        return _stop(state, StopReason.OVERFLOW)
    if state.exercise == Exercise.NOT_CLEARLY and state.clearance < _CLEARLY_HELD and job.zoom > NARROWEST_ZOOM:
        return Next.ZOOM
    if not has_converged(state):
        return _for_price(state, errors_to_lower(state, job), run)
    state.stalls += state.levels_for_greeks > 1 and worst_greek(state) > _STALLED * worst_before
    return Next.LEVEL_FOR_GREEKS if worst_greek(state) > 1 else Next.NOTHING


@leaf
def _for_price(state: Refinement, errors: Errors, run: Run) -> Next:
    if has_most_points(run.plan.points, run.plan.second_points) and state.estimate.budget.jumps > errors.room:
        return _stop(state, StopReason.SINGULAR_JUMPS)
    if errors.space + errors.time <= errors.room:
        return _stop(state, StopReason.ROUNDING)
    if state.levels >= MOST_LEVELS:
        return _stop(state, StopReason.TOO_MANY_LEVELS)
    if errors.space < _ENOUGH_NODES * errors.room:
        return Next.MORE_STEPS
    return Next.FINER_LEVEL


@leaf
def _stop(state: Refinement, reason: StopReason) -> Next:
    state.stop_reason = reason
    return Next.NOTHING
