"""The error estimate: what `richardson` sees in three levels, what they cannot show, and the safety factors.

`python -m benchmarks.calibrate` fits the factors here, and tests them on other seeds.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..dispatch.outcomes import Outcome
from ..planning.job import Job
from ..planning.ladders import LEVELS
from ..planning.local import roughness_at_spot, unresolved_table
from ..planning.regularity import Regularity
from ..planning.runs import Run, Unresolved
from ..quote import ErrorBudget
from ..space.default.readout import CELL, CLEARANCE, COLUMNS, NEARBY_BEND, PROBES
from ..space.sampling import BEND11, SLOPE1, THETA
from .richardson import SPACE, TIME, extrapolate, in_time


class Convergence(NamedTuple):
    least: float
    cap: float
    """The observed order in space is believed between these two."""
    time_order: float
    """Of the error that extrapolation in time leaves."""
    safety: str
    """One of the `Factors`."""


CONVERGENCE = {
    Regularity.SMOOTH: Convergence(1.0, 4.0, 3.0, "plain"),
    Regularity.DATED: Convergence(1.0, 4.0, 2.0, "discontinuous"),
    Regularity.BARRIER: Convergence(1.0, 3.0, 2.0, "discontinuous"),
    Regularity.CALLABLE: Convergence(1.0, 3.0, 2.0, "oscillating"),
    Regularity.CALLABLE_ALIGNED: Convergence(1.0, 2.0, 2.0, "oscillating"),
    Regularity.BERMUDAN: Convergence(1.0, 2.5, 2.0, "oscillating"),
    Regularity.AMERICAN: Convergence(2.0, 2.5, 2.0, "plain"),
    Regularity.ALIGNED: Convergence(2.0, 2.5, 2.0, "oscillating"),
    Regularity.RIDGE: Convergence(2.0, 2.5, 2.0, "plain"),
    Regularity.CROSSED_RIDGE: Convergence(1.0, 1.0, 2.0, "discontinuous"),
}
GREEK_CAP = 3.0


class Factors(NamedTuple):
    """The last two are errors of an American, for each unit of its premium for early exercise."""

    plain: float = 1.25
    discontinuous: float = 1.5
    oscillating: float = 3.0
    """For an error that oscillates with a kink's place in its cell, so that levels often agree by chance."""
    greeks: float = 3.0
    extrapolated: float = 0.33
    """The least share of its error in space that extrapolation leaves a dated claim that has none in time."""
    splitting: float = 0.012
    """Times Δt."""
    aligned: float = 8.0
    """Over nodes². That is how far the error oscillates if the boundary stays along a line of nodes."""


FACTORS = Factors()
SHORT_STEP = 150.0
"""Where nodes² / steps is below this, a step spreads a correction over few cells, and the splitting's error fades."""
ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Relative to the scale, or to the price if that is larger."""

_MOST_WINDOWS = 4
_APART = 1.45
"""In nodes. Levels any closer differ by less than their errors oscillate."""
_NODES_AT_LEAST_ROUNDING = 80
_JUMP_IN_GAMMA = 1.5
"""At an exercise boundary, over the largest gamma a few cells away."""
_SECOND_DIFFERENCES = 2.0
"""A rough volatility leaves a wave in the values. The scheme's and the reading's differences each misjudge its bend."""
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
            estimates |= zip(indices, _from_three([compared(histories[index]) for index in indices]), strict=True)
    return [estimates[index] for index in range(len(histories))]


def compared(levels: Sequence[Level]) -> list[Level]:
    """The finest level, and two before it. An American's are well apart, if there is a choice."""
    if len(levels) == LEVELS or not levels[-1].run.job.parameters.american:
        return list(levels[-LEVELS:])
    kept = [len(levels) - 1]
    for lowest in (1, 0):
        nodes, index = max(levels[kept[-1]].run.resolution.nodes), kept[-1] - 1
        while index > lowest and _APART * max(levels[index].run.resolution.nodes) > nodes:
            index -= 1
        kept.append(index)
    return [levels[index] for index in reversed(kept)]


def _from_three(histories: Sequence[Sequence[Level]]) -> list[Estimate]:
    runs, outcomes = zip(*chain.from_iterable(histories), strict=True)
    passes = np.array([own.readings for own in outcomes]).reshape(len(histories), LEVELS, *outcomes[0].readings.shape)
    # Where the counts differ, the axis with more nodes is the one that has the error.
    cells = np.array([max(run.resolution.nodes) - 2.0 for run in runs]).reshape(-1, LEVELS)
    steps = np.array([run.resolution.steps for run in runs], float).reshape(-1, LEVELS)
    jobs, at_spot = [run.job for run in runs[LEVELS - 1 :: LEVELS]], outcomes[0].grid is None
    groups = _GROUPS if at_spot else np.array([(0, passes.shape[-1], 0, 1)])
    orders = np.array([_orders(job, at_spot) for job in jobs]).reshape(len(jobs), len(groups), -1)
    best, errors = extrapolate(passes, cells, steps, orders, groups)
    sizes = np.abs(best[:, groups[0, 0] :]).max(axis=1).tolist()
    safety = [getattr(FACTORS, CONVERGENCE[job.regularity].safety) for job in jobs]
    seen = (errors[:, 0].T * safety).tolist()
    if not at_spot:
        return list(map(Estimate, best, sizes, *seen))
    coarse, fine = passes[:, -1, 0, SLOPE1 : THETA + 1], passes[:, -1, 1, SLOPE1 : THETA + 1]
    greeks = FACTORS.greeks * (errors[:, 1:, SPACE] + errors[:, 1:, TIME])
    best[:, 0] = best[:, PROBES]
    if is_american := [index for index, job in enumerate(jobs) if job.parameters.american]:
        # The coarser pass leaves ripples in the Greeks that are far from second order.
        best[is_american, SLOPE1 : THETA + 1] = fine[is_american]
        greeks[is_american] = FACTORS.greeks * errors[is_american, 1:, SPACE] + np.abs(fine - coarse)[is_american] / 2
    return list(map(Estimate, best, sizes, *seen, greeks.tolist()))


def _orders(job: Job, at_spot: bool) -> tuple[float, ...]:
    """Those of each group, end to end. Surfaces lie on different grids, and so cannot be extrapolated in space."""
    least, cap, time_order, _ = CONVERGENCE[job.regularity]
    left = 0.0 if job.regularity is Regularity.SMOOTH else 1.0
    if job.regularity is Regularity.DATED and job.periods:
        left = FACTORS.extrapolated
    of_greeks = 1.0, 1.0 if _is_degenerate(job) else min(cap, GREEK_CAP), time_order, 1.0
    return least, cap, time_order, left if at_spot else 1.0, *of_greeks * (3 * at_spot)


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
        FACTORS.splitting / (steps + SHORT_STEP * (steps / nodes) ** 2) * (2 / projections) ** 2 if premium else 0.0
    )
    oscillation = 0.0
    if run.job.regularity is Regularity.ALIGNED:
        # Dividends confine exercise to windows, which lowers the premium but not gamma's jump at the boundary.
        windows = min(1 + sum(any(date.dividends) for date in run.job.dates), _MOST_WINDOWS)
        oscillation = FACTORS.aligned * windows / nodes**2
    return ErrorBudget(
        space=max(seen.space, premium * oscillation) + unresolved.price,
        time=seen.time + (run.exponential.error if run.exponential else 0.0),
        truncation=run.job.layout.truncation,
        jumps=run.plan.error,
        exercise=premium * splitting,
        rounding=ROUNDING[dtype] * max(1.0, seen.size) * rounding_growth(nodes),
    )


def unresolved_volatility(level: Level) -> float:
    contract, readings = level.run.job.contract, level.outcome.readings[-1]
    if contract.region or not (contract.model.has_local_vol and level.outcome.is_finite):
        return 0.0
    bends = readings[BEND11], readings[THETA - 1]
    return float(sum(unresolved_table(contract, asset, readings[CELL], own) for asset, own in enumerate(bends)))


def greek_errors(level: Level, seen: Estimate, unresolved: Unresolved, cells_to_boundary: float) -> list[float]:
    """If the exercise boundary may be so few cells away, the levels may agree on the wrong side of it."""
    plan, readings = level.run.plan, level.outcome.readings[-1]
    slope, bend = unresolved.slope + math.sqrt(plan.error * plan.bend_error), unresolved.bend + plan.bend_error
    if cells_to_boundary:
        slope += cells_to_boundary * readings[CELL] * readings[NEARBY_BEND]
        bend += _JUMP_IN_GAMMA * readings[NEARBY_BEND]
    unseen = [slope, slope, bend, bend, bend, unresolved.theta]
    if (contract := level.run.job.contract).model.has_local_vol:
        for asset, column in enumerate((BEND11, THETA - 1)):
            roughness = _SECOND_DIFFERENCES * roughness_at_spot(contract, asset, readings[CELL])
            unseen[column - SLOPE1] += abs(readings[column]) * roughness
    return [float(one + other) for one, other in zip(seen.greeks, unseen, strict=True)]


def clearance_of(level: Level) -> float:
    """In cells from the exercise boundary, and negative inside it. Zero if the passes disagree on the side."""
    few, many = level.outcome.readings[:, CLEARANCE].tolist()
    return math.copysign(min(abs(few), abs(many)), many) if few * many > 0 else 0.0
