"""The error estimate: what `richardson` sees in three levels, what they cannot show, and the safety factors.

`python -m benchmarks.calibrate` fits the factors here, and tests them on other seeds.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..planning.ladder import LEVELS
from ..planning.runs import Run, most_nodes
from ..planning.tables import Job, Regularity
from ..space.default.frame import least_eigenvalue, moving_assets
from ..space.default.readout import CELL, CLEARANCE, NEARBY_GAMMA, PROBES, in_contract
from ..space.default.tables import Layout, Parameters
from ..space.sampling import DELTA, GAMMA, PRICE, THETA
from ..support.axes import PAIRS, ByAxis
from ..support.compiled import any_int, leaf
from .richardson import Orders, Ratios, Readings, largest_changes, observed_order, space_error


class Factors(NamedTuple):
    plain: float = 1.25
    discontinuous: float = 1.5
    cornered: float = 2.0
    """For dated levels on few nodes. At a high ρ the error at a corner falls slowly, and may oppose the rest."""
    oscillating: float = 3.0
    """For an error that oscillates with a kink's place in its cell, so that levels often agree by chance."""
    greeks: float = 3.0
    extrapolated: float = 0.5
    """The least share of its error in space that extrapolation leaves a dated claim that has none in time."""
    splitting: float = 0.012
    """Times Δt. It and the next are errors of an American, for each unit of its premium for early exercise."""
    aligned: float = 8.0
    """Over nodes². That is how far the error oscillates if the boundary stays along a line of nodes."""
    thinning: float = 1.2e-3
    """Times (Δ / T)^(3/2). It and the next are errors of dates that are thinned to Δ apart."""
    uneven_days: float = 0.015
    states: float = 0.1
    """Times the cube of their spacing, for a claim that interpolates between its states."""


FACTORS = Factors()
_PLAIN, _DISCONTINUOUS, _CORNERED, _OSCILLATING = range(4)


class Convergence(NamedTuple):
    least: float
    cap: float
    time_order: float
    """These are as in `Orders`."""
    safety: int
    """Which of the `Factors`."""


CONVERGENCE = (  # For each `Regularity`.
    Convergence(1.0, 4.0, 3.0, _PLAIN),  # SMOOTH
    Convergence(1.0, 4.0, 2.0, _DISCONTINUOUS),  # DATED
    Convergence(1.0, 3.0, 2.0, _DISCONTINUOUS),  # BARRIER
    Convergence(1.0, 3.0, 2.0, _OSCILLATING),  # CALLABLE
    Convergence(1.0, 2.0, 2.0, _OSCILLATING),  # CALLABLE_ALIGNED
    Convergence(1.0, 2.5, 2.0, _OSCILLATING),  # BERMUDAN
    Convergence(2.0, 2.5, 2.0, _PLAIN),  # AMERICAN
    Convergence(2.0, 2.5, 2.0, _OSCILLATING),  # ALIGNED
    Convergence(2.0, 2.5, 2.0, _PLAIN),  # RIDGE
    Convergence(1.0, 1.0, 2.0, _DISCONTINUOUS),  # CROSSED_RIDGE
)
GREEK_CAP = 3.0
SHORT_STEP = 150.0
"""Where nodes² / steps is below this, a step spreads a correction over few cells, and the splitting's error fades."""
ROUNDING = {"float64": 2e-13, "float32": 3e-6}
"""Relative to the scale, or to the price if that is larger."""

_MOST_WINDOWS = 4
_NODES_AT_LEAST_ROUNDING = 80
_DEGREE_THAT_DOUBLES_ROUNDING = 50
_JUMP_IN_GAMMA = 1.5
"""At an exercise boundary, over the largest gamma a few cells away."""
_SECOND_DIFFERENCES = 2.0
"""A rough volatility leaves a wave in the values. The scheme's differences and the reading's misjudge its gamma."""
_ROUGH, _ROUGH_CAP = 0.02, 3.0
_DEGENERATE = 0.02
"""A diffusion that is below this share of a price's spread, across some line, leaves the Greeks discontinuous."""


@dataclass(slots=True)
class Budget:
    """As `ErrorBudget`."""

    space: float
    time: float
    truncation: float
    jumps: float
    exercise: float
    rounding: float


@dataclass(slots=True)
class Estimate:
    """The best reading that three levels give, and its errors. All are relative to the contract's scale."""

    levels: Annotated[list[int], LEVELS]
    """Their runs, the coarsest first."""
    values: Annotated[list[float], THETA + 1]
    errors: Annotated[list[float], THETA + 1]
    """That of the price is the budget's sum."""
    budget: Budget
    seen_gamma: float
    """The largest error in a gamma that the levels themselves show."""


@dataclass(slots=True)
class Level:
    """What refinement keeps beside each run."""

    coarser: int
    """The run of the level before."""
    unresolved_volatility: float
    """The price's error from detail of a local volatility that is finer than the cells."""
    roughness: ByAxis[float]
    """How far that takes 1 / σ² at the spot from what the nodes see."""


def rounding_growth(nodes: int) -> float:
    """The rounding of a second difference grows as 1 / h²."""
    return max(nodes / _NODES_AT_LEAST_ROUNDING, 1.0) ** 2


_rounding_growth = leaf(rounding_growth)


@leaf
def ratios_of(first: Run, second: Run, third: Run) -> Ratios:
    coarse, middle, fine = most_nodes(first) - 2, most_nodes(second) - 2, most_nodes(third) - 2
    return Ratios(middle / coarse, fine / middle, third.steps / second.steps, third.steps / first.steps)


@leaf
def estimate_price(
    job: Job, model: Parameters, level: Level, levels: Readings, ratios: Ratios, factors: Factors, found: Estimate
) -> float:
    """Sets the price, and the errors in space and in time that the levels show. Returns the largest price."""
    least, cap, time_order, safety = CONVERGENCE[job.regularity]
    left = 1.0
    if job.regularity == Regularity.DATED and job.by_exponentials:
        left, safety = factors.extrapolated, _CORNERED if model.unsheared else safety
    left = 1.0 if model.has_region else 0.0 if job.regularity == Regularity.SMOOTH else left  # Surfaces' grids differ.
    # The error may oscillate with the places of a table's knots in their cells, or stall while a step is unresolved.
    is_rough = job.inputs.claim.has_oblique_steps
    for k in range(model.axes):
        is_rough = is_rough or level.roughness[k] > _ROUGH
    if is_rough:
        cap, safety, left = min(cap, _ROUGH_CAP), _OSCILLATING, 1.0
    orders = Orders(least, cap, time_order, left)
    changes, size, plain, extrapolated = largest_changes(levels, any_int(PROBES), levels[0].shape[1], ratios, orders)
    space, is_regular = space_error(changes, observed_order(changes, ratios, orders), ratios, orders)
    found.values[PRICE] = extrapolated if is_regular else plain
    found.budget.space, found.budget.time = factors[safety] * space, factors[safety] * changes.time
    return size


@leaf
def complete_budget(
    job: Job, layout: Layout, run: Run, premium: float, rounding: float, factors: Factors, found: Estimate
) -> None:
    """With what the levels cannot show. `run` is the finest, `premium` what exercise between the dates adds to the
    price, and `rounding` that of its size on a coarse grid."""
    budget, nodes, steps = found.budget, most_nodes(run), run.last_steps / run.passes
    if job.regularity == Regularity.ALIGNED:
        # Dividends confine exercise to windows, which lowers the premium but not gamma's jump at the boundary.
        windows = min(1 + job.inputs.claim.dividend_dates, _MOST_WINDOWS)
        budget.space = max(budget.space, premium * factors.aligned * windows / nodes**2)
    budget.space, budget.time = budget.space + run.unresolved.price, budget.time + run.series.error
    budget.truncation = layout.truncation
    budget.jumps = run.plan.error
    budget.rounding = rounding * (_rounding_growth(nodes) + run.series.degrees / _DEGREE_THAT_DOUBLES_ROUNDING)
    # The multiplier lags behind the boundary. That error opposes the scheme's, so differences can hide it.
    per_premium = factors.splitting / (steps + SHORT_STEP * (steps / nodes) ** 2)
    budget.exercise = premium * per_premium * (2 / run.projections) ** 2 if premium else 0.0
    found.errors[PRICE] = (
        budget.space + budget.time + budget.truncation + budget.jumps + budget.exercise + budget.rounding
    )


@leaf
def estimate_greeks(
    job: Job, model: Parameters, levels: Readings, ratios: Ratios, factors: Factors, found: Estimate
) -> None:
    """Their values, and the errors that the levels show. The deltas share one observed order, as the gammas do."""
    _, cap, time_order, _ = CONVERGENCE[job.regularity]
    orders, finest = Orders(1.0, 1.0 if is_degenerate(model) else min(cap, GREEK_CAP), time_order, 1.0), levels[-1]
    found.seen_gamma = 0.0
    if model.american:  # The coarser pass leaves ripples in the Greeks that are far from second order.
        levels = levels[0][1:], levels[1][1:], levels[2][1:]
    for start, end in ((DELTA, GAMMA), (GAMMA, THETA), (THETA, THETA + 1)):
        order = observed_order(largest_changes(levels, start, end, ratios, orders)[0], ratios, orders)
        for k in range(start, min(end, start + 2 + (start == GAMMA)) if model.axes == 2 else end):
            changes, _, value, _ = largest_changes(levels, k, k + 1, ratios, orders)
            space, time = factors.greeks * space_error(changes, order, ratios, orders)[0], factors.greeks * changes.time
            time = abs(finest[1, k] - finest[0, k]) / 2 if model.american else time
            found.values[k], found.errors[k] = value, space + time
            found.seen_gamma = max(found.seen_gamma, (space + time) * (start == GAMMA))


@leaf
def is_degenerate(model: Parameters) -> bool:
    spread, least, most = 0.0, math.inf, 0.0
    for asset in model.assets:
        spread = max(spread, asset.deviation**2 + model.jumps * (asset.jump_mean**2 + asset.jump_vol**2))
        least, most = min(least, asset.deviation**2 if asset.moves else math.inf), max(most, asset.deviation**2)
    return (least_eigenvalue(model) * least if moving_assets(model) > 1 else most) <= _DEGENERATE**2 * spread


@leaf
def complete_greek_errors(
    model: Parameters, run: Run, level: Level, reading: np.ndarray, cells_to_boundary: float, found: Estimate
) -> None:
    """With what the levels cannot show. If the exercise boundary may be so few cells away, they may agree on the wrong
    side of it."""
    errors, plan, is_near = found.errors, run.plan, cells_to_boundary > 0
    delta = run.unresolved.delta + math.sqrt(plan.error * plan.gamma_error)
    delta += cells_to_boundary * reading[CELL] * reading[NEARBY_GAMMA] if is_near else 0.0
    gamma = run.unresolved.gamma + plan.gamma_error + (_JUMP_IN_GAMMA * reading[NEARBY_GAMMA] if is_near else 0.0)
    errors[THETA] += run.unresolved.theta
    for pair in range(len(PAIRS)):
        k, m = PAIRS[pair]
        first = model.assets[in_contract(model, k)]
        second = model.assets[in_contract(model, m)]
        rough = _SECOND_DIFFERENCES * level.roughness[k] * abs(reading[GAMMA + pair]) if k == m else 0.0
        errors[GAMMA + pair] = errors[GAMMA + pair] + gamma + rough if first.moves and second.moves else 0.0
        if k == m:
            errors[DELTA + k] = errors[DELTA + k] + delta if first.moves else 0.0
    for k in range(DELTA, THETA + 1):
        errors[k] = errors[k] if errors[k] < math.inf else math.inf


@leaf
def clearance_of(passes: np.ndarray) -> float:
    """In cells from the exercise boundary, and negative inside it. Zero if the passes disagree on the side."""
    few, many = passes[0, CLEARANCE], passes[1, CLEARANCE]
    return math.copysign(min(abs(few), abs(many)), many) if few * many > 0 else 0.0
