"""Meeting a tolerance: guess a resolution, solve on two levels, and refine until the estimate is met.

Resolutions come from short ladders and depend on the contract alone. So unlike contracts fall into
few batches, and a price does not depend on its neighbours.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from . import limits
from .batching import Outcome, Pass, Solver
from .contract import Contract
from .estimates import CONVERGENCE, Estimate, Level, best_answer, estimate
from .jobs import Job, Resolution, Run, fewest_steps, hidden_errors, plan_runs, prepare, work
from .space import records

NODE_LADDER = (10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024)
STEP_LADDER = tuple(base << doubling for doubling in range(15) for base in (4, 6))

ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Bounds on the rounding error, relative to the scale or the price if that is larger."""

_FINEST_PLAN = 1e-11
_FEWEST_NODES, _MOST_FIRST_NODES, _MOST_FIRST_STEPS = 32, 192, 128
_FLAT_AXIS_NODES = 16
_MOST_LEVELS = 9
_AIM = 0.55, 0.3
"""The shares of the tolerance that a new level leaves to space and to time."""
_HOPELESS = 30.0
"""Stop early if meeting the tolerance would take this many times the limit on work."""
_LARGEST_JUMP_STEP = 0.5


@dataclass
class Refinement:
    """The progress of one job. Errors are relative to the contract's scale."""

    job: Job
    tol: float
    rounding: float
    levels: list[Level] = field(default_factory=list)
    error: float = math.inf
    obstacle: str = ""
    """Why the tolerance was given up."""

    @property
    def converged(self) -> bool:
        return self.error <= self.tol

    def answer(self) -> Pass | None:
        return best_answer(self.levels, self.converged) if self.levels else None


Wish = tuple[Refinement, tuple[int, int], float]
"""Nodes for the next level, and steps before rounding."""


def _rung(ladder: Sequence[int], at_least: float) -> int:
    return ladder[min(bisect_left(ladder, at_least), len(ladder) - 1)]


def _below(ladder: Sequence[int], value: int, rungs: int) -> int:
    return ladder[max(ladder.index(value) - rungs, 0)]


def start(contracts: Sequence[Contract], tol: float | None, dtype: str) -> tuple[list[Refinement], list[Run]]:
    """The refinements, and two runs for each: all the coarse levels, then all the fine ones."""
    tolerances = [contract.tolerance(tol) / contract.scale for contract in contracts]
    planned = [min(max(wanted, _FINEST_PLAN, 2 * ROUNDING[dtype]), 1e-3) for wanted in tolerances]
    jobs = prepare(contracts, planned, fixed=False)
    fine = [_first_nodes(job) for job in jobs]
    coarse = [(_below(NODE_LADDER, count1, 2), _below(NODE_LADDER, count2, 2)) for count1, count2 in fine]
    stable = fewest_steps(jobs + jobs, coarse + fine, _LARGEST_JUMP_STEP)
    first, second = [], []
    for index, job in enumerate(jobs):
        wanted = _rung(STEP_LADDER, max(_first_steps(job, max(fine[index])), stable[len(jobs) + index]))
        steps = _rung(STEP_LADDER, max(_below(STEP_LADDER, wanted, 1), stable[index]))
        first.append(Resolution(coarse[index], steps, 0))
        second.append(Resolution(fine[index], _rung(STEP_LADDER, max(wanted, steps + 1)), 1))
    refinements = [Refinement(job, wanted, ROUNDING[dtype]) for job, wanted in zip(jobs, tolerances, strict=True)]
    return refinements, plan_runs(jobs + jobs, first + second, dtype, extrapolate=True)


def _first_nodes(job: Job) -> tuple[int, int]:
    """Square, unless an axis needs far fewer nodes."""
    wanted = job.layout[records.NODES1], job.layout[records.NODES2]
    boost = 1.0 if job.contract.option.exercise == "european" else 1.3
    most = _rung(NODE_LADDER, min(max(boost * max(wanted), _FEWEST_NODES), _MOST_FIRST_NODES))
    count1, count2 = (
        _FLAT_AXIS_NODES if own == 0 else most if own > 0.3 * max(wanted) else max(most // 2, _FEWEST_NODES)
        for own in wanted
    )
    return count1, count2


def _first_steps(job: Job, nodes: int) -> float:
    least = {"european": nodes / 6, "bermudan": nodes / 4, "american": nodes / 2.5}[job.contract.option.exercise]
    return max(min(max(job.layout[records.STEPS], least), _MOST_FIRST_STEPS), 8, 1.5 * (len(job.dates) - 1))


def refine(
    refinements: list[Refinement], runs: list[Run], solver: Solver, on_progress: Callable[[float], None] | None = None
) -> None:
    """Carry on from `start` until every refinement has converged or met an obstacle."""
    owners, runs = _affordable(refinements + refinements, runs)
    report = (lambda count: on_progress(count / 2)) if on_progress else None
    while runs:
        for owner, run, outcome in zip(owners, runs, solver.solve(runs, report), strict=True):
            _record(owner, run, outcome)
        latest = {id(owner): owner for owner in owners}.values()
        judged = [owner for owner in latest if len(owner.levels) > 1]
        hidden = hidden_errors([owner.levels[-1].run for owner in judged]) if judged else []
        wishes = [wish for owner, own in zip(judged, hidden, strict=True) if (wish := _judge(owner, own))]
        owners, runs = _affordable([owner for owner, _, _ in wishes], _grant(wishes, solver.stepping.dtype))
        report = None


def _record(owner: Refinement, run: Run, outcome: Outcome) -> None:
    if outcome is None:
        owner.obstacle = "there is not enough memory for {} × {} nodes".format(*run.resolution.nodes)
    elif not all(np.isfinite(one.result).all() and np.isfinite(one.probes).all() for one in outcome):
        owner.obstacle = "the prices on the grid overflow"
    else:
        owner.levels.append(Level.of(run, outcome))


def _judge(owner: Refinement, hidden: float) -> Wish | None:
    """Estimate the error, and say what to try next if it is too large."""
    last = owner.levels[-1]
    errors = estimate(owner.levels)
    errors = Estimate(errors.space + hidden + last.run.plan[records.ERROR], errors.time)
    rounding = owner.rounding * max(1.0, float(np.abs(last.answer.probes).max()))
    truncation = owner.job.layout[records.TRUNCATION]
    owner.error = errors.space + errors.time + truncation + rounding
    if owner.converged or owner.obstacle:
        return None
    room = max(owner.tol - truncation - rounding, 0.5 * rounding)
    if math.isinf(truncation):
        owner.obstacle = "the prices can move further than the grid can reach"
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
    elif work(run) * finer**2 * shorter > _HOPELESS * limits.REFINED_WORK and work(run) > limits.REFINED_WORK / _HOPELESS**2:
        owner.obstacle = "it needs far more nodes and steps than the limit on work allows"
    else:
        # Both always grow, so that the next estimate sees both errors.
        count1, count2 = (_rung(NODE_LADDER, max(min(finer, 2.0) * count, count + 1)) for count in (count1, count2))
        return owner, (count1, count2), max(min(shorter, 4.0) * steps, steps + 1)
    return None


def _grant(wishes: list[Wish], dtype: str) -> list[Run]:
    if not wishes:
        return []
    jobs = [owner.job for owner, _, _ in wishes]
    stable = fewest_steps(jobs, [nodes for _, nodes, _ in wishes], _LARGEST_JUMP_STEP)
    resolutions = [
        Resolution(nodes, _rung(STEP_LADDER, max(steps, least)), len(owner.levels))
        for (owner, nodes, steps), least in zip(wishes, stable, strict=True)
    ]
    return plan_runs(jobs, resolutions, dtype, extrapolate=True)


def _affordable(owners: list[Refinement], runs: list[Run]) -> tuple[list[Refinement], list[Run]]:
    kept = []
    for owner, run in zip(owners, runs, strict=True):
        if sum(run.passes[-1]) > limits.STEPS:
            owner.obstacle = f"it needs more than {limits.STEPS} steps"
        elif work(run) > limits.REFINED_WORK:
            owner.obstacle = "it needs more nodes and steps than the limit on work allows"
        else:
            kept.append((owner, run))
    return [owner for owner, _ in kept], [run for _, run in kept]
