"""How far the grid must extend. Refinement cannot reveal this error, so it is bounded instead."""

import math

from ..model import Merton, averaged
from ..space.default.frame import bounded_exp, diffusion_law, jump_law, velocities, whole_moments
from ..space.default.parity import LIKE_EITHER, LIKE_THE_LESSER, growth_of_payoff
from ..space.default.tables import Layout, Parameters
from ..support.compiled import leaf
from . import tuning

FURTHEST = 60.0
"""In ln s. A contract that needs more is flagged."""

EDGES = 4

_MOST_JUMPS_IN_A_MOVE = 50
_FEWEST_E_FOLDS, _LEAST_RATE = 8.0, 0.0025
_GOLDEN = 0.3819660112501051


def largest_move(
    model: Merton, asset: int, direction: int, time: float, variance: float, drift: float, tol: float
) -> float:
    """In ln s, within so short a `time`, but for a probability of an edge's share of `tol`. With n jumps it is a normal
    move; each n gets a share 2⁻ⁿ⁻¹, and its mean is raised by what weighing the paths by either price may add."""
    jumps, mean, vol = model.jump_intensity * time, direction * model.jump_mean[asset], model.jump_vol[asset]
    jumps *= math.exp(max(*model.jump_mean, 0.0) + 0.5 * max(model.jump_vol) ** 2)
    drift += variance + math.sqrt(variance * time) * max(averaged(model, time).sigma)
    e_folds, furthest, n = math.log(2 * EDGES / (tuning.TRUNCATION_SHARE * tol)), 0.0, 0
    while e_folds > 0 and furthest < FURTHEST:
        by_jumps = n * max(mean + vol * max(model.jump_vol), 0.0)
        furthest, n = max(furthest, by_jumps + math.sqrt(2 * e_folds * (variance + n * vol**2))), n + 1
        e_folds += math.log(2 * jumps / n) if jumps and n < _MOST_JUMPS_IN_A_MOVE else -math.inf
    return drift + furthest if n < _MOST_JUMPS_IN_A_MOVE else math.inf


@leaf
def extent(parameters: Parameters, layout: Layout, axis: int, direction: float, allowance: float) -> float:
    """The distance that paths ever pass so rarely that the price moves by `allowance` at most.

    An edge can be wrong by all that the claim pays, which lies below a sum of terms s₁ᵖ s₂ᵠ; each weighs the paths
    in its own way. If the value is continuous, it can be wrong only by that times the rest of the move along the axis.
    """
    lost = 1.0
    if not (parameters.has_levels or parameters.digital):
        whole = whole_moments(parameters, layout)
        mean, variance = (whole.mean2, whole.variance2) if axis else (whole.mean1, whole.variance1)
        jump = jump_law(parameters, layout.shear)  # A path may cross by a jump that is rare.
        variance += (parameters.jumps > 0) * (
            jump.mean2**2 + jump.variance2 if axis else jump.mean1**2 + jump.variance1
        )
        lost = min(math.sqrt(mean**2 + variance) * (1.0 if axis else max(abs(layout.shear), 1.0)), 1.0)
    per_allowance = lost / allowance
    furthest = _extent_for_power(parameters, layout, axis, direction, per_allowance, 0.0, 0.0)
    growth = growth_of_payoff(parameters)
    if growth == LIKE_EITHER:
        furthest = max(furthest, _extent_for_power(parameters, layout, axis, direction, per_allowance, 1.0, 0.0))
        furthest = max(furthest, _extent_for_power(parameters, layout, axis, direction, per_allowance, 0.0, 1.0))
    elif growth == LIKE_THE_LESSER:  # min(s₁, s₂) ≤ s₁ᵖ s₂¹⁻ᵖ for every p.
        least = math.inf
        for quarter in range(5):
            least = min(
                least,
                _extent_for_power(
                    parameters, layout, axis, direction, per_allowance, 0.25 * quarter, 1 - 0.25 * quarter
                ),
            )
        furthest = max(furthest, least)
    return furthest


@leaf
def _extent_for_power(
    parameters: Parameters,
    layout: Layout,
    axis: int,
    direction: float,
    per_allowance: float,
    power1: float,
    power2: float,
) -> float:
    diffusion = diffusion_law(parameters, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(parameters, layout.shear)
    tilt1, tilt2 = power1 + layout.shear * power2, power2
    drift1 = diffusion.variance1 * tilt1 + diffusion.covariance * tilt2
    drift2 = diffusion.covariance * tilt1 + diffusion.variance2 * tilt2
    lean1 = jump.variance1 * tilt1 + jump.covariance * tilt2
    lean2 = jump.covariance * tilt1 + jump.variance2 * tilt2
    jumps = parameters.jumps * bounded_exp(tilt1 * (jump.mean1 + 0.5 * lean1) + tilt2 * (jump.mean2 + 0.5 * lean2))
    # ln of the term's present value over its value today.
    velocity1, velocity2 = velocities(parameters, layout)
    growth = power1 * velocity1 + power2 * velocity2 + jumps - parameters.jumps - parameters.rate
    growth += tilt1 * (diffusion.mean1 + 0.5 * drift1) + tilt2 * (diffusion.mean2 + 0.5 * drift2)
    amount = abs(parameters.strike) + parameters.cash
    if power1 + power2 > 0:
        amount = (abs(parameters.amount1) * math.exp(parameters.half_width1)) ** power1
        amount *= (abs(parameters.amount2) * math.exp(parameters.half_width2)) ** power2
    e_folds = math.log(amount * per_allowance + 1e-300) + (
        max(growth, 0.0) if parameters.early or parameters.cash else growth
    )
    if power1 + power2 == 0:
        e_folds = max(e_folds, _FEWEST_E_FOLDS)
    if e_folds <= 0:
        return 0.0
    # Beyond an upper edge the value is continued as eˣ, which weighs the paths once more.
    least = (direction > 0) * (1 - (tilt2 if axis else tilt1))
    if axis == 0:
        drift, mean, variance, spread = (
            diffusion.mean1 + drift1,
            jump.mean1 + lean1,
            diffusion.variance1,
            jump.variance1,
        )
    else:
        drift, mean, variance, spread = (
            diffusion.mean2 + drift2,
            jump.mean2 + lean2,
            diffusion.variance2,
            jump.variance2,
        )
    return _chernoff(e_folds, direction * drift, variance, jumps, direction * mean, spread, least)


@leaf
def _chernoff(
    e_folds: float, drift: float, variance: float, jumps: float, mean: float, spread: float, least: float
) -> float:
    """The least L with P(sup x > L) ≤ exp(−uL + max(ψ(u), 0)) ≤ exp(−e_folds) for a u ≥ `least`, ψ the cumulant."""
    low, high = math.log(max(least, _LEAST_RATE)), 28.0
    best_at, best = high, math.inf
    trial_at = low + _GOLDEN * (high - low)
    for _ in range(12):
        u = math.exp(trial_at)
        exponent = u * (mean + 0.5 * u * spread)
        # Continued linearly, so that the search still sees a slope where exp would overflow.
        growth = bounded_exp(exponent) * max(1.0, exponent - 199.0) ** 2
        trial = (e_folds + max(u * (drift + 0.5 * u * variance) + jumps * (growth - 1), 0.0)) / u
        if trial < best:
            best, best_at, trial_at = trial, trial_at, best_at
        if trial_at < best_at:
            low = trial_at
        else:
            high = trial_at
        trial_at = best_at + _GOLDEN * ((high if high - best_at > best_at - low else low) - best_at)
    return best
