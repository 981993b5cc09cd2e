"""The error estimate: what `richardson` sees in the last three levels, what they cannot show, and the safety factors.

`python -m benchmarks.calibrate` fits the factors here, and tests them on other seeds.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dispatch.outcomes import Outcome
from ..planning.job import Job
from ..planning.ladders import LEVELS
from ..planning.regularity import Regularity
from ..planning.runs import Run, Unresolved
from ..quote import ErrorBudget
from ..space.default.readout import CELL, CLEARANCE, COLUMNS, NEARBY_BEND, PROBES
from ..space.sampling import BEND11, SLOPE1, THETA
from .richardson import SPACE, TIME, extrapolate, in_time


class Convergence(NamedTuple):
    cap: float
    """On the order in space that is believed."""
    time_order: float
    """Of the error that extrapolation in time leaves."""
    safety: float


REGULAR_SAFETY, IRREGULAR_SAFETY, GREEK_SAFETY = 1.5, 3.0, 3.0
CONVERGENCE = {
    Regularity.SMOOTH: Convergence(4.0, 3.0, REGULAR_SAFETY),
    Regularity.DATED: Convergence(4.0, 2.0, REGULAR_SAFETY),
    Regularity.BARRIER: Convergence(3.0, 2.0, REGULAR_SAFETY),
    Regularity.BERMUDAN: Convergence(2.5, 2.0, IRREGULAR_SAFETY),
    Regularity.AMERICAN: Convergence(2.5, 2.0, REGULAR_SAFETY),
    Regularity.ALIGNED: Convergence(2.5, 2.0, IRREGULAR_SAFETY),
    Regularity.RIDGE: Convergence(2.5, 2.0, REGULAR_SAFETY),
    Regularity.CROSSED_RIDGE: Convergence(1.0, 2.0, REGULAR_SAFETY),
}
GREEK_CAP = 3.0
SPLITTING_ERROR, SHORT_STEP = 0.018, 150.0
"""For each unit of premium and of Δt. Where nodes² / steps is below the second, a step spreads a correction over few
cells, and that error fades."""
ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Relative to the scale, or to the price if that is larger."""

_NODES_AT_LEAST_ROUNDING = 80
_DEGENERATE = 0.02
"""A diffusion that is below this share of a price's spread, across some line, leaves the Greeks discontinuous."""
_GROUPS = np.array([(PROBES, COLUMNS, 0, 1), (SLOPE1, BEND11, 1, 3), (BEND11, THETA, 3, 6), (THETA, THETA + 1, 6, 7)])
"""The prices at the probes, the deltas, the gammas and theta."""


class Level(NamedTuple):
    run: Run
    outcome: Outcome


class Estimate(NamedTuple):
    """The best reading that the levels give, and the errors that they show. Too few show infinite ones."""

    reading: np.ndarray
    size: float
    """The largest price in it."""
    space: float = math.inf
    time: float = math.inf
    greeks: Sequence[float] = (math.inf,) * 6


def estimate(histories: Sequence[Sequence[Level]]) -> list[Estimate]:
    """A history is the levels of one contract, the coarsest first."""
    estimates, alike = {}, defaultdict(list)
    for index, levels in enumerate(histories):
        if len(levels) >= LEVELS:
            alike[levels[-1].outcome.readings.shape].append(index)
        else:
            estimates[index] = Estimate(in_time(levels[-1].outcome.readings), 0.0)
    for indices in alike.values():
        with np.errstate(all="ignore"):
            estimates |= zip(indices, _from_three([histories[index][-LEVELS:] for index in indices]), strict=True)
    return [estimates[index] for index in range(len(histories))]


def _from_three(histories: Sequence[Sequence[Level]]) -> list[Estimate]:
    passes = np.array([[outcome.readings for _, outcome in levels] for levels in histories])
    # Where the counts differ, the axis with more nodes is the one that has the error.
    cells = np.array([[max(run.resolution.nodes) - 2.0 for run, _ in levels] for levels in histories])
    steps = np.array([[float(run.resolution.steps) for run, _ in levels] for levels in histories])
    jobs, at_spot = [levels[-1].run.job for levels in histories], histories[0][0].outcome.grid is None
    groups = _GROUPS if at_spot else np.array([(0, passes.shape[-1], 0, 1)])
    orders = np.array([_orders(job, at_spot) for job in jobs])
    best, errors = extrapolate(passes, cells, steps, orders, groups)
    sizes = np.abs(best[:, groups[0, 0] :]).max(axis=1).tolist()
    seen = (np.array([[CONVERGENCE[job.regularity].safety] for job in jobs]) * errors[:, 0]).T.tolist()
    if not at_spot:
        return list(map(Estimate, best, sizes, *seen))
    coarse, fine = passes[:, -1, 0, SLOPE1 : THETA + 1], passes[:, -1, 1, SLOPE1 : THETA + 1]
    greeks = GREEK_SAFETY * (errors[:, 1:, SPACE] + errors[:, 1:, TIME])
    best[:, 0] = best[:, PROBES]
    if is_american := [index for index, job in enumerate(jobs) if job.parameters.american]:
        # The coarser pass leaves ripples in the Greeks that are far from second order.
        best[is_american, SLOPE1 : THETA + 1] = fine[is_american]
        greeks[is_american] = GREEK_SAFETY * errors[is_american, 1:, SPACE] + np.abs(fine - coarse)[is_american] / 2
    return list(map(Estimate, best, sizes, *seen, greeks.tolist()))


def _orders(job: Job, at_spot: bool) -> list[tuple[float, float, float]]:
    """Surfaces lie on different grids, and so cannot be extrapolated in space."""
    cap, time_order, _ = CONVERGENCE[job.regularity]
    is_regular = at_spot and job.regularity is Regularity.SMOOTH
    of_greeks = 1.0 if _is_degenerate(job) else min(cap, GREEK_CAP), time_order, False
    return [(cap, time_order, is_regular), *[of_greeks] * (3 * at_spot)]


def _is_degenerate(job: Job) -> bool:
    own = job.parameters
    spread1 = own.deviation1**2 + own.jumps * (own.jump_mean1**2 + own.jump_vol1**2)
    spread2 = own.deviation2**2 + own.jumps * (own.jump_mean2**2 + own.jump_vol2**2)
    least = max(own.deviation1, own.deviation2) ** 2
    if own.moves1 and own.moves2:
        least = (1 - abs(own.rho)) * min(own.deviation1, own.deviation2) ** 2
    return least < _DEGENERATE**2 * max(spread1, spread2)


def rounding_growth(nodes: int) -> float:
    """The rounding of a second difference grows as 1 / h²."""
    return max(nodes / _NODES_AT_LEAST_ROUNDING, 1.0) ** 2


def budget_of(run: Run, seen: Estimate, unresolved: Unresolved, premium: float, dtype: str) -> ErrorBudget:
    """`run` is the finest level, and `premium` what exercise between the dates adds to the price."""
    nodes, steps, projections = max(run.resolution.nodes), sum(run.passes[0]), run.splitting.projections
    # The multiplier lags behind the boundary. That error opposes the scheme's, so differences can hide it.
    splitting = (
        SPLITTING_ERROR / (steps + SHORT_STEP * (steps / nodes) ** 2) * (2 / projections) ** 2 if premium else 0.0
    )
    return ErrorBudget(
        space=seen.space + unresolved.price,
        time=seen.time,
        truncation=run.job.layout.truncation,
        jumps=run.plan.error,
        exercise=premium * splitting,
        rounding=ROUNDING[dtype] * max(1.0, seen.size) * rounding_growth(nodes),
    )


def greek_errors(level: Level, seen: Estimate, unresolved: Unresolved, cells_to_boundary: float) -> list[float]:
    """If the exercise boundary may be so few cells away, the levels may agree on the wrong side of it."""
    plan, readings = level.run.plan, level.outcome.readings[-1]
    slope, bend = unresolved.slope + math.sqrt(plan.error * plan.bend_error), unresolved.bend + plan.bend_error
    if cells_to_boundary:  # Gamma jumps there by about its size a few cells away.
        slope += cells_to_boundary * readings[CELL] * readings[NEARBY_BEND]
        bend += REGULAR_SAFETY * readings[NEARBY_BEND]
    unseen = slope, slope, bend, bend, bend, unresolved.theta
    return [float(one + other) for one, other in zip(seen.greeks, unseen, strict=True)]


def clearance_of(level: Level) -> float:
    """In cells from the exercise boundary, and negative inside it. Zero if the passes disagree on the side."""
    few, many = level.outcome.readings[:, CLEARANCE].tolist()
    return math.copysign(min(abs(few), abs(many)), many) if few * many > 0 else 0.0
