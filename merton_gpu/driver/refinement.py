"""Meeting a tolerance: solve on two or three levels, and refine until the price and then the Greeks are good enough.

Resolutions depend on the contract alone, so a price does not depend on its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..contracts.contract import DEFAULT_TOLERANCE, Contract
from ..dispatch.outcomes import Outcome
from ..dispatch.rounds import Solver
from ..planning import ladders, tuning
from ..planning.jobs import Hidden, Job, Run, focused, hidden_errors, prepare, work
from ..planning.ladders import Wish
from ..space.default.jump_quadrature import MOST_POINTS
from ..support import limits
from .boundary_errors import with_boundary_errors
from .estimates import Estimate, Level, convergence_of, estimate
from .greek_errors import DISTRUST, greek_errors
from .greeks import Greeks

ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Bounds on the rounding error, relative to the scale or the price if that is larger."""
_NODES_AT_LEAST_ROUNDING = 80

_FINEST_PLAN, _COARSEST_PLAN = 1e-11, 1e-3
_MOST_LEVELS = 9
_AIM = 0.55, 0.3
"""The shares of the tolerance that a new level leaves to space and to time."""
_ENOUGH_NODES, _AIM_OF_REPEAT = 0.7, 0.8
"""If an American's error in space is within the first share, only its steps grow, for this share of what is left."""

# In cells from an exercise boundary.
_ON_BOUNDARY, _CLEARLY_HELD = 2.0, 3.0
_FOCUS_THAT_BLURS = 0.03, 0.05
"""Below each of these the boundary's own error is another cell."""
_LEVELS_FOR_RIPPLES = 4
"""A quadrature gains this many more, of an eighth of its points each, if its ripples are most of gamma's error."""
_FOCUS_IF_NEAR, _FOCUS_IF_BESIDE, _NARROWEST_FOCUS = 0.4, 0.2, 0.02
"""What the core is narrowed by if the boundary is two cells away, or fewer; and how far in all."""


@dataclass
class Refinement:
    """The progress of one job. Errors are relative to the contract's scale."""

    job: Job
    tol: float
    rounding: float
    levels: list[Level] = field(default_factory=list)
    """Since the grid was last focused."""
    judged: list[Level] = field(default_factory=list)
    """The last two, or three of a claim, that `reading` was made from, or the only one."""
    reading: np.ndarray | None = None
    error: float = math.inf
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
        return self.error <= self.tol


def rounding_growth(nodes: int) -> float:
    """The rounding of a second difference grows as 1 / h²."""
    return max(nodes / _NODES_AT_LEAST_ROUNDING, 1.0) ** 2


def _for_greeks(contract: Contract, tol: float) -> float:
    """What to plan for, as a share of `tol`. A kink can be too narrow to matter to the price, and yet be the gamma."""
    model = contract.model
    if contract.region or contract.claim:
        return 1.0
    width = min(model.sigma) * math.sqrt(2 * (1 - abs(model.rho)) * contract.option.maturity)
    if not 0 < width < tuning.NARROW_KINK:
        return 1.0
    return min(max(width / tuning.NARROW_KINK, tuning.NARROWEST_KINK_SHARE) * max(DEFAULT_TOLERANCE / tol, 1.0), 1.0)


def start(contracts: Sequence[Contract], tol: float | None, dtype: str) -> list[tuple[Refinement, Run]]:
    """The first levels of each contract, the coarsest first."""
    tolerances = [contract.tolerance(tol) / contract.scale for contract in contracts]
    planned = [
        min(max(wanted * _for_greeks(contract, wanted), _FINEST_PLAN, 2 * ROUNDING[dtype]), _COARSEST_PLAN)
        for contract, wanted in zip(contracts, tolerances, strict=True)
    ]
    jobs = prepare(contracts, planned, fixed=False)
    owners = [Refinement(job, own, ROUNDING[dtype]) for job, own in zip(jobs, tolerances, strict=True)]
    return _grant(owners, [ladders.first_levels(job) for job in jobs], dtype)


def refine(
    contracts: Sequence[Contract], tol: float | None, solver: Solver, on_progress: Callable[[float], None] | None = None
) -> list[Refinement]:
    """Refine until each contract has converged or met an obstacle."""
    first = start(contracts, tol, solver.stepping.dtype)
    refinements = list({id(owner): owner for owner, _ in first}.values())
    pending = _affordable(first)
    report = (lambda count: on_progress(count * len(refinements) / len(first))) if on_progress else None
    while pending:
        for (owner, run), outcome in zip(pending, solver.solve([run for _, run in pending], report), strict=True):
            _record(owner, run, outcome)
        judged = [owner for owner in {id(owner): owner for owner, _ in pending}.values() if _can_be_judged(owner)]
        hidden = hidden_errors([owner.levels[-1].run for owner in judged]) if judged else []
        wishes = list(map(_judge, judged, estimate([owner.levels for owner in judged]), hidden))
        pending, report = _affordable(_within_limits(judged, wishes, solver.stepping.dtype)), None
    for owner in refinements:
        if owner.reading is None and owner.levels:
            owner.judged, owner.reading = owner.levels[-1:], estimate([owner.levels[-1:]])[0].reading
    return refinements


def _record(owner: Refinement, run: Run, outcome: Outcome | None) -> None:
    if outcome is None:
        owner.obstacle = "there is not enough memory for {} × {} nodes".format(*run.resolution.nodes)
    elif not outcome.is_finite:
        owner.obstacle = "the prices on the grid overflow"
    elif owner.levels and run.resolution.level == owner.levels[-1].run.resolution.level:
        owner.levels[-1] = Level(run, outcome)
    else:
        owner.levels.append(Level(run, outcome))


def _can_be_judged(owner: Refinement) -> bool:
    return len(owner.levels) > 1 and owner.levels[-1].run.resolution.steps > owner.levels[-2].run.resolution.steps


def _judge(owner: Refinement, errors: Estimate, hidden: Hidden) -> list[Wish]:
    """Add up the errors, and say what to try next if they are too large."""
    run, worst_before = owner.levels[-1].run, max(owner.excesses)
    errors = with_boundary_errors(run, errors)
    errors = errors._replace(space=errors.space + hidden.price + run.plan.error)
    rounding = owner.rounding * max(1.0, errors.size) * rounding_growth(max(run.resolution.nodes))
    truncation = owner.job.layout.truncation
    owner.judged, owner.reading = owner.levels[-3 if owner.job.staging else -2 :], errors.reading
    owner.error = errors.space + errors.time + truncation + rounding
    if owner.job.contract.region is None:
        _judge_greeks(owner, errors, hidden)
    if owner.obstacle:
        return []
    if math.isinf(truncation):
        owner.obstacle = "the prices can move further than the grid can reach"
    elif not math.isfinite(owner.error):
        owner.error, owner.obstacle = math.inf, "the prices on the grid overflow"
    elif owner.is_exercised is False and errors.clearance < _CLEARLY_HELD and owner.job.focus > _NARROWEST_FOCUS:
        factor = _FOCUS_IF_NEAR if abs(errors.clearance) >= _ON_BOUNDARY else _FOCUS_IF_BESIDE
        owner.job, owner.levels = focused(owner.job, max(factor, 0.999 * _NARROWEST_FOCUS / owner.job.focus)), []
        return ladders.focused_levels(owner.job)
    elif not owner.converged:
        return _wish_for_price(owner, errors, max(owner.tol - truncation - rounding, 0.5 * rounding))
    elif max(owner.excesses) > 1 and not (owner.levels_for_greeks > 1 and max(owner.excesses) > worst_before):
        return _wish_for_greeks(owner, errors)
    return []


def _is_on_boundary(owner: Refinement, errors: Estimate) -> bool:
    """Too near an exercise boundary to say on which side."""
    return abs(errors.clearance) < _ON_BOUNDARY + sum(owner.job.focus < focus for focus in _FOCUS_THAT_BLURS)


def _judge_greeks(owner: Refinement, errors: Estimate, hidden: Hidden) -> None:
    blurred = 0.0
    if owner.job.terms.american:
        blurred = _ON_BOUNDARY if _is_on_boundary(owner, errors) else 0.0
        owner.is_exercised = not blurred and max(errors.clearance, errors.clearance_before) <= -_ON_BOUNDARY
    if owner.is_exercised:
        owner.greek_errors, owner.excesses = None, (0.0, 0.0, 0.0)
    else:
        owner.greek_errors, owner.excesses = greek_errors(owner.levels[-1].run, errors, hidden, blurred, owner.tol)


def _wish_for_price(owner: Refinement, errors: Estimate, room: float) -> list[Wish]:
    run, rule = owner.levels[-1].run, convergence_of(owner.job)
    if run.plan.points == MOST_POINTS and run.plan.error > room:
        owner.obstacle = "the jumps lie too nearly on a line, with too little diffusion across it"
    elif errors.space + errors.time <= room:
        owner.obstacle = "rounding errors are larger than that"
    elif len(owner.levels) >= _MOST_LEVELS:
        owner.obstacle = f"the error is still too large after {_MOST_LEVELS} levels"
    elif max(run.resolution.nodes) >= limits.REFINED_NODES:
        owner.obstacle = f"it needs more than {limits.REFINED_NODES} nodes on an axis"
    elif owner.job.terms.american and not owner.job.staging and errors.space < _ENOUGH_NODES * room:
        excess = errors.time / (_AIM_OF_REPEAT * (room - errors.space))
        return [ladders.with_more_steps(run, excess ** (1 / rule.time_order))]
    else:
        finer = max(errors.space / (_AIM[0] * room), 1.0) ** (1 / rule.space_order)
        shorter = max(errors.time / (_AIM[1] * room), 1.0) ** (1 / rule.time_order)
        if (
            len(owner.levels) == 3
            and not owner.job.terms.early
            and not (owner.job.contract.region or owner.job.staging)
        ):
            finer **= 0.5  # This estimate is mostly of the coarsest level, which the next estimate leaves out.
        return [ladders.next_level(run, finer, shorter)]
    return []


def _wish_for_greeks(owner: Refinement, errors: Estimate) -> list[Wish]:
    """The price is met, so these are cheap levels only, and few."""
    run, excess = owner.levels[-1].run, max(owner.excesses) / DISTRUST
    if owner.levels_for_greeks >= limits.GREEK_LEVELS or _is_on_boundary(owner, errors):
        return []
    owner.levels_for_greeks += 1
    growth = excess ** (1 / convergence_of(owner.job).space_order)
    wish = ladders.next_level(run, growth, growth)
    if run.plan.points and run.plan.bend_error > max(errors.greek_errors[2:5]):
        wish = wish._replace(level=wish.level + _LEVELS_FOR_RIPPLES)
    return [wish]


def _grant(owners: Sequence[Refinement], wishes: Sequence[Sequence[Wish]], dtype: str) -> list[tuple[Refinement, Run]]:
    runs = ladders.grant(wishes, dtype)
    return [(owner, run) for owner, own in zip(owners, runs, strict=True) for run in own]


def _within_limits(owners: list[Refinement], wishes: list[list[Wish]], dtype: str) -> list[tuple[Refinement, Run]]:
    """A level that costs too much gives way to the least that is finer. So a tighter `tol` never stops sooner."""
    wanted = _grant(owners, wishes, dtype)
    costly = [index for index, (owner, run) in enumerate(wanted) if owner.levels and _obstacle_to(owner, run)]
    modest = ladders.grant([[ladders.next_level(wanted[index][0].levels[-1].run, 1.0, 1.0)] for index in costly], dtype)
    for index, (run,) in zip(costly, modest, strict=True):
        wanted[index] = wanted[index][0], run
    return wanted


def _obstacle_to(owner: Refinement, run: Run) -> str:
    if sum(run.passes[-1]) > limits.STEPS or run.resolution.steps == ladders.STEPS[-1]:
        return f"it needs more than {limits.STEPS} steps"
    is_first_order = convergence_of(owner.job).space_order <= 1
    most = limits.FIRST_ORDER_WORK if is_first_order else limits.REFINED_WORK
    if work(run) > (limits.GREEK_WORK if owner.converged and owner.levels else most):
        return "it needs more nodes and steps than the limit on work allows"
    return ""


def _affordable(wanted: list[tuple[Refinement, Run]]) -> list[tuple[Refinement, Run]]:
    kept = []
    for owner, run in wanted:
        if obstacle := _obstacle_to(owner, run):
            owner.obstacle = obstacle
        else:
            kept.append((owner, run))
    return kept
