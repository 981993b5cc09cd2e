"""How far the grid must extend. Refinement cannot reveal this error, so it is bounded instead."""

import math
from typing import Any

from ..compiled import leaf
from .frame import bounded_exp, diffusion_law, jump_law

FURTHEST = 60.0
"""In ln s. A contract that needs more is flagged."""

_FEWEST_E_FOLDS = 8.0
_GOLDEN = 0.3819660112501051
# The linear boundary condition misses only the curvature of the price, which is at most the
# at-the-money time value; and few of the paths that reach an edge meet any. Measured, not proved.
_SHARE_LOST_AT_EDGE = 0.05


@leaf
def reach(terms: Any, layout: Any, axis: int, direction: float, allowance: float) -> float:
    """The distance that paths ever pass so rarely that the price moves by `allowance` at most.

    The payoff is below |K| + s₁ + s₂, and each of the three weighs paths by its own numéraire.
    """
    diffusion = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(terms, layout.shear)
    spread = max(terms.deviation1, terms.deviation2)
    if terms.jumps > 0:
        size = max(math.hypot(terms.jump_mean1, terms.jump_vol1), math.hypot(terms.jump_mean2, terms.jump_vol2))
        spread += size * math.sqrt(max(terms.jumps, 1.0))
    at_stake = _SHARE_LOST_AT_EDGE * min(spread, 1.0) / allowance
    bounded = terms.sign < 0 and terms.amount1 >= 0 and terms.amount2 >= 0
    furthest = 0.0
    for numeraire in range(1 if bounded else 3):
        if numeraire == 0:
            amount, decay, tilt1, tilt2 = terms.strike, terms.rate, 0.0, 0.0
        elif numeraire == 1:
            amount, decay, tilt1, tilt2 = terms.amount1, terms.yield1 - terms.half_width1, 1.0, 0.0
        else:
            amount, decay, tilt1, tilt2 = terms.amount2, terms.yield2 - terms.half_width2, layout.shear, 1.0
        if amount == 0 and numeraire > 0:
            continue
        if terms.early:
            decay = min(decay, 0.0)
        e_folds = max(math.log(abs(amount) * at_stake + 1e-300) - decay, _FEWEST_E_FOLDS)
        tilted1 = jump.variance1 * tilt1 + jump.covariance * tilt2
        tilted2 = jump.covariance * tilt1 + jump.variance2 * tilt2
        jumps = terms.jumps * bounded_exp(
            tilt1 * (jump.mean1 + 0.5 * tilted1) + tilt2 * (jump.mean2 + 0.5 * tilted2)
        )
        if axis == 0:
            drift = diffusion.mean1 + diffusion.variance1 * tilt1 + diffusion.covariance * tilt2
            variance, jump_mean, jump_variance = diffusion.variance1, jump.mean1 + tilted1, jump.variance1
        else:
            drift = diffusion.mean2 + diffusion.covariance * tilt1 + diffusion.variance2 * tilt2
            variance, jump_mean, jump_variance = diffusion.variance2, jump.mean2 + tilted2, jump.variance2
        bound = _chernoff(e_folds, direction * drift, variance, jumps, direction * jump_mean, jump_variance)
        furthest = max(furthest, bound)
    return furthest


@leaf
def _chernoff(e_folds: float, drift: float, variance: float, jumps: float, mean: float, spread: float) -> float:
    """The least L with P(sup x > L) ≤ exp(−uL + max(ψ(u), 0)) ≤ exp(−e_folds), ψ the cumulant."""
    low, high = -6.0, 28.0
    best_at, best = high, math.inf
    trial_at = low + _GOLDEN * (high - low)
    for _ in range(20):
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
