"""Meeting a tolerance: guess a resolution, solve on two levels, and refine until the estimate is met.

Resolutions come from short ladders and depend on the contract alone. So unlike contracts fall into
few batches, and a price does not depend on its neighbours.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..contracts.contract import Contract
from ..dispatch.outcomes import Outcome
from ..dispatch.rounds import Solver
from ..planning.jobs import Job, Resolution, Run, fewest_steps, hidden_errors, plan_runs, prepare, work
from ..planning.tuning import FEWEST_NODES, FEWEST_STEPS, LARGEST_JUMP_STEP
from ..space.default.jump_quadrature import MOST_POINTS
from ..support import limits
from .estimates import CONVERGENCE, Estimate, Level, estimate

NODE_LADDER = (10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024)
STEP_LADDER = tuple(base << doubling for doubling in range(15) for base in (4, 6))

ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Bounds on the rounding error, relative to the scale or the price if that is larger."""
_NODES_AT_LEAST_ROUNDING = 80

_FINEST_PLAN = 1e-11
_MOST_FIRST_NODES, _MOST_FIRST_STEPS = 192, 128
_TWO_LEVEL_NODES = 48
_MOST_LEVELS = 9
_SHORT_MATURITY = 0.25
_AIM = 0.55, 0.3
"""The shares of the tolerance that a new level leaves to space and to time."""
_HOPELESS = 10.0
"""Stop early if meeting the tolerance would take this many times the limit on work."""
_TRIFLING_WORK = 1e8
"""Levels this cheap are run in any case: estimates from coarser ones can be far too gloomy."""


@dataclass
class Refinement:
    """The progress of one job. Errors are relative to the contract's scale."""

    job: Job
    tol: float
    rounding: float
    levels: list[Level] = field(default_factory=list)
    reading: np.ndarray | None = None
    """The best that the levels give."""
    error: float = math.inf
    obstacle: str = ""
    """Why the tolerance was given up."""

    @property
    def converged(self) -> bool:
        return self.error <= self.tol

    @property
    def levels_used(self) -> list[Level]:
        """A European answer is extrapolated from the last two."""
        extrapolated = self.job.contract.option.exercise == "european" and _can_be_judged(self)
        return self.levels[-2:] if extrapolated else self.levels[-1:]


Wish = tuple[Refinement, tuple[int, int], float]
"""Nodes for the next level, and steps before rounding."""


def rounding_growth(nodes: int) -> float:
    """The rounding of a second difference grows as 1 / h²."""
    return max(nodes / _NODES_AT_LEAST_ROUNDING, 1.0) ** 2


def _rung(ladder: Sequence[int], at_least: float) -> int:
    return ladder[min(bisect_left(ladder, at_least), len(ladder) - 1)]


def _below(ladder: Sequence[int], value: int, rungs: int) -> int:
    return ladder[max(ladder.index(value) - rungs, 0)]


def start(contracts: Sequence[Contract], tol: float | None, dtype: str) -> list[tuple[Refinement, Run]]:
    """The first levels of each contract, two or three, the coarsest first."""
    tolerances = [contract.tolerance(tol) / contract.scale for contract in contracts]
    planned = [min(max(wanted, _FINEST_PLAN, 2 * ROUNDING[dtype]), 1e-3) for wanted in tolerances]
    jobs = prepare(contracts, planned, fixed=False)
    grids = [_first_grids(job) for job in jobs]
    stable = fewest_steps(jobs + jobs, [own[-2] for own in grids] + [own[-1] for own in grids], LARGEST_JUMP_STEP)
    owners, resolutions = [], []
    for index, (job, own) in enumerate(zip(jobs, grids, strict=True)):
        wanted = _rung(STEP_LADDER, max(_first_steps(job, max(own[-1])), stable[len(jobs) + index]))
        few = _rung(STEP_LADDER, max(_below(STEP_LADDER, wanted, 1), stable[index]))
        steps = [few] * (len(own) - 1) + [_rung(STEP_LADDER, max(wanted, few + 1))]
        resolutions += [
            Resolution(nodes, count, level) for level, (nodes, count) in enumerate(zip(own, steps, strict=True))
        ]
        owners += [Refinement(job, tolerances[index], ROUNDING[dtype])] * len(own)
    return list(
        zip(owners, plan_runs([owner.job for owner in owners], resolutions, dtype, extrapolate=True), strict=True)
    )


def _first_grids(job: Job) -> list[tuple[int, int]]:
    """Square, unless an axis needs far fewer nodes. Levels are two rungs apart."""
    wanted, contract = (job.layout.nodes1, job.layout.nodes2), job.contract
    most, levels = max(wanted), 2
    if contract.region:
        most *= 0.85
    elif contract.option.exercise == "european" and (most > _TWO_LEVEL_NODES or job.terms.parity):
        # A third level lets the extrapolated price be trusted, which needs fewer nodes.
        most, levels = max(2.1 * most**0.75, _TWO_LEVEL_NODES), 3
    most = _rung(NODE_LADDER, min(max(most, FEWEST_NODES), _MOST_FIRST_NODES))
    half = max(_below(NODE_LADDER, most, 3), min(most, 16 * levels))
    count1, count2 = (most if own > 0.3 * max(wanted) else half if own else 8 * levels for own in wanted)
    rungs = range(2 * levels - 2, -1, -2)
    return [(_below(NODE_LADDER, count1, down), _below(NODE_LADDER, count2, down)) for down in rungs]


def _first_steps(job: Job, nodes: int) -> float:
    option = job.contract.option
    # Too few steps leave ripples from the kinks. Theta shows them most, being divided by the maturity.
    nodes_per_step = 8 if option.exercise == "european" and option.maturity > _SHORT_MATURITY else 2.5
    steps = max(job.layout.steps, nodes / nodes_per_step)
    return max(min(steps, _MOST_FIRST_STEPS), FEWEST_STEPS, 1.5 * (len(job.dates) - 1))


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
        wishes = list(filter(None, map(_judge, judged, estimate([owner.levels for owner in judged]), hidden)))
        pending, report = _affordable(_grant(wishes, solver.stepping.dtype)), None
    for owner in refinements:
        if owner.reading is None and owner.levels:
            owner.reading = estimate([owner.levels[-1:]])[0].reading
    return refinements


def _record(owner: Refinement, run: Run, outcome: Outcome | None) -> None:
    if outcome is None:
        owner.obstacle = "there is not enough memory for {} × {} nodes".format(*run.resolution.nodes)
    elif not outcome.is_finite:
        owner.obstacle = "the prices on the grid overflow"
    else:
        owner.levels.append(Level(run, outcome))


def _can_be_judged(owner: Refinement) -> bool:
    return len(owner.levels) > 1 and owner.levels[-1].run.resolution.steps > owner.levels[-2].run.resolution.steps


def _judge(owner: Refinement, errors: Estimate, hidden: float) -> Wish | None:
    """Add up the error, and say what to try next if it is too large."""
    errors = errors._replace(space=errors.space + hidden + owner.levels[-1].run.plan.error)
    rounding = owner.rounding * max(1.0, errors.size)
    rounding *= rounding_growth(max(owner.levels[-1].run.resolution.nodes))
    truncation = owner.job.layout.truncation
    owner.reading, owner.error = errors.reading, errors.space + errors.time + truncation + rounding
    if owner.converged or owner.obstacle:
        return None
    room = max(owner.tol - truncation - rounding, 0.5 * rounding)
    if math.isinf(truncation):
        owner.obstacle = "the prices can move further than the grid can reach"
    elif not math.isfinite(owner.error):
        owner.error, owner.obstacle = math.inf, "the prices on the grid overflow"
    elif (plan := owner.levels[-1].run.plan).points == MOST_POINTS and plan.error > room:
        owner.obstacle = "the jumps lie too nearly on a line, with too little diffusion across it"
    elif errors.space + errors.time <= room:
        owner.obstacle = "rounding errors are larger than that"
    elif len(owner.levels) >= _MOST_LEVELS:
        owner.obstacle = f"the error is still too large after {_MOST_LEVELS} levels"
    else:
        return _wish(owner, errors, room)
    return None


def _wish(owner: Refinement, errors: Estimate, room: float) -> Wish | None:
    run, rule = owner.levels[-1].run, CONVERGENCE[owner.job.contract.option.exercise]
    (count1, count2), steps, _ = run.resolution
    finer = max(errors.space / (_AIM[0] * room), 1.0) ** (1 / rule.space_order)
    shorter = max(errors.time / (_AIM[1] * room), 1.0) ** (1 / rule.time_order)
    if max(count1, count2) >= limits.REFINED_NODES:
        owner.obstacle = f"it needs more than {limits.REFINED_NODES} nodes on an axis"
    elif work(run) * finer**2 * shorter > _HOPELESS * limits.REFINED_WORK and work(run) > _TRIFLING_WORK:
        owner.obstacle = "it needs far more nodes and steps than the limit on work allows"
    else:
        if (
            len(owner.levels) == 3
            and owner.job.contract.option.exercise == "european"
            and not owner.job.contract.region
        ):
            # This estimate is mostly of the coarsest level, which the next estimate leaves out.
            finer **= 0.5
        # Both always grow, so that the next estimate sees both errors.
        count1, count2 = (_rung(NODE_LADDER, max(min(finer, 2.0) * count, count + 1)) for count in (count1, count2))
        return owner, (count1, count2), max(min(shorter, 4.0) * steps, steps + 1)
    return None


def _grant(wishes: list[Wish], dtype: str) -> list[tuple[Refinement, Run]]:
    if not wishes:
        return []
    jobs = [owner.job for owner, _, _ in wishes]
    stable = fewest_steps(jobs, [nodes for _, nodes, _ in wishes], LARGEST_JUMP_STEP)
    resolutions = [
        Resolution(nodes, _rung(STEP_LADDER, max(steps, least)), len(owner.levels))
        for (owner, nodes, steps), least in zip(wishes, stable, strict=True)
    ]
    runs = plan_runs(jobs, resolutions, dtype, extrapolate=True)
    return [(owner, run) for (owner, _, _), run in zip(wishes, runs, strict=True)]


def _affordable(wanted: list[tuple[Refinement, Run]]) -> list[tuple[Refinement, Run]]:
    kept = []
    for owner, run in wanted:
        if sum(run.passes[-1]) > limits.STEPS or run.resolution.steps == STEP_LADDER[-1]:
            owner.obstacle = f"it needs more than {limits.STEPS} steps"
        elif work(run) > limits.REFINED_WORK:
            owner.obstacle = "it needs more nodes and steps than the limit on work allows"
        else:
            kept.append((owner, run))
    return kept
