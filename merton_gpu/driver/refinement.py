"""Meeting a tolerance: solve on three levels, and refine until the price and then the Greeks are good enough.

Resolutions depend on the contract alone, so a price does not depend on its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..contracts.contract import DEFAULT_TOLERANCE, Contract, Tolerance
from ..dispatch.outcomes import Outcome
from ..dispatch.rounds import Solver
from ..model import averaged
from ..planning import ladders, tuning
from ..planning.job import Job, prepare, zoomed
from ..planning.ladders import LEVELS, Request
from ..planning.runs import Run, Unresolved, choose_exponentials, unresolved_in
from ..quote import ErrorBudget
from ..space.default.jump_quadrature import MOST_POINTS
from ..space.default.readout import PROBES
from ..space.sampling import SLOPE1, THETA
from ..stepping.exercise import NO_SPLITTING
from ..support import limits
from .estimate import (
    CONVERGENCE,
    ROUNDING,
    Estimate,
    Level,
    budget_of,
    clearance_of,
    compared,
    estimate,
    greek_errors,
    unresolved_volatility,
)
from .greeks import Greeks, excesses

_FINEST_PLAN, _COARSEST_PLAN = 1e-11, 1e-3
_MOST_LEVELS, _MOST_RUNGS_GIVEN_UP = 9, 4
_UNKNOWN = ErrorBudget(space=math.inf)
_DIVERGED = 0.01
"""Relative to the scale. An error above this that does not fall from level to level is taken for instability."""
_AIM = 0.55, 0.3
"""The shares of the tolerance that a new level leaves to space and to time."""
_ENOUGH_NODES, _AIM_OF_REPEAT = 0.7, 0.8
"""If the error in space is within the first share, only the steps grow, for this share of what is left."""

# In cells from an exercise boundary.
_ON_BOUNDARY, _CLEARLY_HELD = 2.0, 3.0
_ZOOM_THAT_COSTS_A_CELL = 0.03, 0.05
"""Below each of these the boundary's own error is another cell."""
_LEVELS_FOR_RIPPLES = 4
"""A quadrature gains this many more, of an eighth of its points each, if its ripples are most of gamma's error."""
_ZOOM_IF_NEAR, _ZOOM_IF_BESIDE, _NARROWEST_ZOOM = 0.4, 0.2, 0.02
"""What the concentration width is narrowed by if the boundary is two cells away, or fewer; and how far in all."""


@dataclass
class Refinement:
    """The progress of one job. Errors are relative to the contract's scale."""

    job: Job
    tol: float
    dtype: str
    levels: list[Level] = field(default_factory=list)
    """Since the last zoom."""
    premium: float = 0.0
    """What exercise between the dates adds, on the coarsest level."""
    judged: list[Level] = field(default_factory=list)
    """Those that `reading` was made from."""
    reading: np.ndarray | None = None
    budget: ErrorBudget = _UNKNOWN
    greek_errors: Greeks | None = None
    excesses: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Those of delta, gamma and theta, over their allowances."""
    is_exercised: bool | None = None
    """For an American option at a spot: whether exercise today is clearly optimal."""
    levels_for_greeks: int = 0
    obstacle: str = ""
    """Why the tolerance was given up."""

    @property
    def converged(self) -> bool:
        return sum(self.budget) <= self.tol


Pending = list[tuple[Refinement, Run]]


def _for_greeks(contract: Contract, tol: float) -> float:
    """What to plan for, as a share of `tol`. A kink can be too narrow to matter to the price, and yet be the gamma."""
    if contract.region or contract.own_claim.boxes:
        return 1.0
    model = averaged(contract.model_near_spot, contract.option.maturity)
    width = min(model.sigma) * math.sqrt(2 * (1 - abs(model.rho)) * contract.option.maturity)
    if not 0 < width < tuning.NARROW_KINK:
        return 1.0
    return min(max(width / tuning.NARROW_KINK, tuning.NARROWEST_KINK_SHARE) * max(DEFAULT_TOLERANCE / tol, 1.0), 1.0)


def start(contracts: Sequence[Contract], tol: Tolerance, solver: Solver) -> Pending:
    """The first levels of each part, the coarsest first. An American's coarsest follows again, with no exercise."""
    dtype = solver.stepping.dtype
    tolerances = [contract.tolerance(tol) / contract.scale for contract in contracts]
    planned = [
        min(max(wanted * _for_greeks(contract, wanted), _FINEST_PLAN, 2 * ROUNDING[dtype]), _COARSEST_PLAN)
        for contract, wanted in zip(contracts, tolerances, strict=True)
    ]
    jobs, pending = prepare(contracts, planned, fixed=False), []
    choose_exponentials(jobs if solver.by_exponentials else ())
    for job, own, runs in zip(
        jobs, tolerances, ladders.runs_for([*map(ladders.first_levels, jobs)], dtype), strict=True
    ):
        owner = Refinement(job, own, dtype)
        runs = _coarser_if_costly(owner, runs)
        if job.parameters.american:
            runs.append(replace(runs[0], splitting=NO_SPLITTING))
        pending += [(owner, run) for run in runs]
    return pending


def _coarser_if_costly(owner: Refinement, runs: list[Run]) -> list[Run]:
    """Without three levels there would be no estimate."""
    for fewer in range(1, _MOST_RUNGS_GIVEN_UP + 1):
        if not _obstacle_to(owner, runs[-1]) or max(runs[-1].resolution.nodes) <= tuning.FEWEST_NODES:
            break
        (runs,) = ladders.runs_for([ladders.first_levels(owner.job, fewer)], owner.dtype)
    return runs


def refine(
    contracts: Sequence[Contract],
    tol: Tolerance,
    solver: Solver,
    on_progress: Callable[[float], None] | None = None,
    refines_greeks: bool = True,
) -> list[Refinement]:
    """Refine until each contract has converged or met an obstacle."""
    first = start(contracts, tol, solver)
    refinements, pending = _owners(first), _affordable(first)
    for owner in () if refines_greeks else refinements:
        owner.levels_for_greeks = limits.GREEK_LEVELS
    share = len(refinements) / len(first)  # Later rounds report no progress, but let the caller interrupt.
    report = (lambda count: on_progress(count * share)) if on_progress else None
    while pending:
        for (owner, run), outcome in zip(pending, solver.solve([run for _, run in pending], report), strict=True):
            _record(owner, run, outcome)
        judged = [owner for owner in _owners(pending) if _can_be_judged(owner)]
        unresolved = unresolved_in([owner.levels[-1].run for owner in judged]) if judged else []
        requests = list(map(_judge, judged, estimate([owner.levels for owner in judged]), unresolved))
        pending, share = _affordable(_within_limits(judged, requests, solver.stepping.dtype)), 0.0
    for owner in refinements:
        if owner.reading is None and owner.levels:
            owner.judged, owner.reading = owner.levels[-1:], estimate([owner.levels[-1:]])[0].reading
    return refinements


def _owners(pending: Pending) -> list[Refinement]:
    return list({id(owner): owner for owner, _ in pending}.values())


def _record(owner: Refinement, run: Run, outcome: Outcome | None) -> None:
    if outcome is None:
        owner.obstacle = "there is not enough memory for {} × {} nodes".format(*run.resolution.nodes)
    elif not (outcome.is_finite or run.exponential):
        owner.obstacle = "the prices on the grid overflow"
    elif run.splitting != owner.job.splitting:
        for _, exercised in owner.levels[:1]:
            first = PROBES if outcome.grid is None else 0
            owner.premium = float(np.abs(exercised.readings[-1, first:] - outcome.readings[-1, first:]).max())
    elif owner.levels and run.resolution.level == owner.levels[-1].run.resolution.level:
        owner.levels[-1] = Level(run, outcome)
    else:
        owner.levels.append(Level(run, outcome))


def _can_be_judged(owner: Refinement) -> bool:
    levels = owner.levels
    return len(levels) >= LEVELS and levels[-1].run.resolution.steps > levels[-2].run.resolution.steps


def _judge(owner: Refinement, seen: Estimate, unresolved: Unresolved) -> list[Request]:
    """Add up the errors, and say what to try next if they are too large."""
    job, worst_before, error_before, clearance = owner.job, max(owner.excesses), sum(owner.budget), math.inf
    seen = seen._replace(space=max(seen.space, _left_of_last_error(owner), unresolved_volatility(owner.levels[-1])))
    owner.judged, owner.reading = compared(owner.levels), seen.reading
    owner.budget = budget_of(owner.levels[-1].run, seen, unresolved, owner.premium, owner.dtype)
    if job.contract.region is None:
        clearance = _judge_greeks(owner, seen, unresolved)
    if owner.obstacle:
        return []
    if math.isinf(owner.budget.truncation):
        owner.obstacle = "the prices can move further than the grid can reach"
    elif job.periods and not sum(owner.budget) < max(error_before, _DIVERGED):
        # The polynomials grow fast away from the real axis, where a very uneven grid can put an eigenvalue.
        owner.job, owner.levels, owner.budget = replace(job, periods=None), [], _UNKNOWN
        return ladders.first_levels(owner.job)
    elif not math.isfinite(sum(owner.budget)):
        owner.budget, owner.obstacle = _UNKNOWN, "the prices on the grid overflow"
    elif owner.is_exercised is False and clearance < _CLEARLY_HELD and job.zoom > _NARROWEST_ZOOM:
        factor = _ZOOM_IF_NEAR if abs(clearance) >= _ON_BOUNDARY else _ZOOM_IF_BESIDE
        owner.job, owner.levels = zoomed(job, max(factor, 0.999 * _NARROWEST_ZOOM / job.zoom)), []
        return ladders.first_levels(owner.job)
    elif not owner.converged:
        return _request_for_price(owner)
    elif max(owner.excesses) > 1 and not (owner.levels_for_greeks > 1 and max(owner.excesses) > worst_before):
        return [] if _is_on_boundary(job, clearance) else _request_for_greeks(owner, seen)
    return []


def _left_of_last_error(owner: Refinement) -> float:
    """Once a further level has fallen short too, the errors are irregular, and a sudden fall may be chance."""
    cap = CONVERGENCE[owner.job.regularity].cap
    if len(owner.levels) <= LEVELS + 1 or owner.job.parameters.early or owner.converged or not owner.judged:
        return 0.0
    before, now = (max(levels[-1].run.resolution.nodes) for levels in (owner.judged, owner.levels))
    return 0.5 * min(owner.budget.space, _DIVERGED) * (before / now) ** cap


def _is_on_boundary(job: Job, clearance: float) -> bool:
    """Too near an exercise boundary to say on which side."""
    return abs(clearance) < _ON_BOUNDARY + sum(job.zoom < zoom for zoom in _ZOOM_THAT_COSTS_A_CELL)


def _judge_greeks(owner: Refinement, seen: Estimate, unresolved: Unresolved) -> float:
    """Returns the cells from the spot to an exercise boundary."""
    job, clearance, is_on_boundary = owner.job, math.inf, False
    if job.parameters.american:
        before, clearance = map(clearance_of, owner.levels[-2:])
        is_on_boundary = _is_on_boundary(job, clearance)
        owner.is_exercised = not is_on_boundary and max(before, clearance) <= -_ON_BOUNDARY
    owner.greek_errors, owner.excesses = None, (0.0, 0.0, 0.0)
    if not owner.is_exercised:
        errors = greek_errors(owner.levels[-1], seen, unresolved, _ON_BOUNDARY * is_on_boundary)
        values = Greeks.of(seen.reading[SLOPE1 : THETA + 1].tolist(), job.contract, job.parameters.swapped)
        owner.greek_errors = Greeks.of(errors, job.contract, job.parameters.swapped)
        owner.excesses = excesses(values, owner.greek_errors, job.contract, owner.tol / job.contract.share)
    return clearance


def _request_for_price(owner: Refinement) -> list[Request]:
    run, budget, (_, cap, time_order, _) = owner.levels[-1].run, owner.budget, CONVERGENCE[owner.job.regularity]
    room = max(owner.tol - budget.truncation - budget.rounding, 0.5 * budget.rounding)
    space, time = budget.space + budget.jumps, budget.time + budget.exercise
    aim = _AIM
    if run.exponential:  # Only a new level lowers the series' error.
        space, time, aim = space + time, 0.0, (sum(_AIM), 1.0)
    if run.plan.points == MOST_POINTS and budget.jumps > room:
        owner.obstacle = "the jumps lie too nearly on a line, with too little diffusion across it"
    elif space + time <= room:
        owner.obstacle = "rounding errors are larger than that"
    elif len(owner.levels) >= _MOST_LEVELS:
        owner.obstacle = f"the error is still too large after {_MOST_LEVELS} levels"
    elif space < _ENOUGH_NODES * room:
        return [ladders.with_more_steps(run, (time / (_AIM_OF_REPEAT * (room - space))) ** (1 / time_order))]
    elif max(run.resolution.nodes) >= limits.REFINED_NODES:
        owner.obstacle = f"it needs more than {limits.REFINED_NODES} nodes on an axis"
    else:
        finer, shorter = (space / (aim[0] * room)) ** (1 / cap), (time / (aim[1] * room)) ** (1 / time_order)
        return [ladders.next_level(run, finer, shorter)]
    return []


def _request_for_greeks(owner: Refinement, seen: Estimate) -> list[Request]:
    """The price is met, so these are cheap levels only, and few."""
    run = owner.levels[-1].run
    if owner.levels_for_greeks >= limits.GREEK_LEVELS:
        return []
    owner.levels_for_greeks += 1
    growth = max(owner.excesses) ** (1 / CONVERGENCE[owner.job.regularity].cap)
    request = ladders.next_level(run, growth, growth)
    if run.plan.points and run.plan.bend_error > max(seen.greeks[2:5]):
        request = request._replace(level=request.level + _LEVELS_FOR_RIPPLES)
    return [request]


def _within_limits(owners: list[Refinement], requests: list[list[Request]], dtype: str) -> Pending:
    """A level that costs too much gives way to the least that is finer. So a tighter `tol` never stops sooner."""
    wanted = [(owner, run) for owner, own in zip(owners, ladders.runs_for(requests, dtype), strict=True) for run in own]
    costly = [index for index, (owner, run) in enumerate(wanted) if owner.levels and _obstacle_to(owner, run)]
    modest = [[ladders.next_level(wanted[index][0].levels[-1].run, 1.0, 1.0)] for index in costly]
    for index, (run,) in zip(costly, ladders.runs_for(modest, dtype), strict=True):
        wanted[index] = wanted[index][0], run
    return wanted


def _obstacle_to(owner: Refinement, run: Run) -> str:
    if sum(run.passes[-1]) > limits.STEPS or run.resolution.steps == ladders.STEPS[-1]:
        return f"it needs more than {limits.STEPS} steps"
    most = limits.FIRST_ORDER_WORK if CONVERGENCE[owner.job.regularity].cap <= 1 else limits.REFINED_WORK
    if run.work > (limits.GREEK_WORK if owner.levels and owner.converged else most):
        return "it needs more nodes and steps than the limit on work allows"
    return ""


def _affordable(wanted: Pending) -> Pending:
    kept = []
    for owner, run in wanted:
        if obstacle := _obstacle_to(owner, run):
            owner.obstacle = obstacle
        else:
            kept.append((owner, run))
    return kept
