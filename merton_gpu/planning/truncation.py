"""How far the grid must extend. Refinement cannot reveal this error, so it is bounded instead."""

import math

import numpy as np

from ..curve import accrued
from ..model import Merton
from ..space.default.frame import (
    bounded_exp,
    covariances_with,
    diffusion_law,
    jump_law,
    planned_shifts,
    velocities,
    whole_moments,
)
from ..space.default.parity import BOUNDED, LIKE_EITHER, LIKE_THE_LESSER, growth_of_payoff
from ..space.default.tables import Layout, Parameters
from ..support.axes import Triple
from ..support.checks import Pair
from ..support.compiled import compiled, leaf
from ..support.records import Table
from . import tuning
from .kinks import along_axis

FURTHEST = 60.0
"""In ln s. A contract that needs more is flagged."""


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
    drift += variance + math.sqrt(variance * time) * math.sqrt(
        max(float(accrued(own, time, 2)) for own in model.sigma) / time
    )
    e_folds, furthest, n = math.log(4 * model.assets / (tuning.TRUNCATION_SHARE * tol)), 0.0, 0
    while e_folds > 0 and furthest < FURTHEST:
        by_jumps = n * max(mean + vol * max(model.jump_vol), 0.0)
        furthest, n = max(furthest, by_jumps + math.sqrt(2 * e_folds * (variance + n * vol**2))), n + 1
        e_folds += math.log(2 * jumps / n) if jumps and n < _MOST_JUMPS_IN_A_MOVE else -math.inf
    return drift + furthest if n < _MOST_JUMPS_IN_A_MOVE else math.inf


@compiled
def fill_domains(jobs: np.ndarray, parameters: Table[Parameters], layouts: Table[Layout]) -> None:
    """For these jobs, those of a frame that moves with the forwards and is not sheared."""
    for job in jobs:
        model, layout = parameters[job], layouts[job]
        for axis in range(model.axes):
            asset, plan = model.assets[axis], layout.axes[axis]
            below, above = extents(model, layout, axis)
            below, above = widened(below, above, max(asset.deviation, tuning.NARROWEST_SMOOTHING), 0.0)
            plan.x_min, plan.x_max = -below - asset.half_width, above + asset.half_width


@leaf
def widened(below: float, above: float, narrowest: float, shift: float) -> Pair:
    """Even an axis along which nothing moves needs some width, for the Greeks. And an edge leaves a kink, which
    convection must not carry as far as the spot."""
    least = min(tuning.LEAST_WIDTHS * narrowest, tuning.LEAST_EXTENT)
    least = max(least, tuning.LEAST_OF_OTHER_SIDE * max(below, above))
    return min(max(below, least + max(shift, 0.0)), FURTHEST), min(max(above, least + max(-shift, 0.0)), FURTHEST)


@leaf
def extents(model: Parameters, layout: Layout, axis: int) -> Pair:
    """The distances below and above that paths ever pass so rarely that the price moves by an edge's share of `tol`.
    If either is beyond `FURTHEST`, the layout's truncation becomes infinite.

    An edge can be wrong by all that the claim pays, which lies below a sum of terms s₁ᵖ s₂ᵠ; each weighs the paths
    in its own way. If the value is continuous, it can be wrong only by that times the rest of the move along the axis.
    """
    lost = 1.0
    if not (model.has_levels or model.digital):
        (mean, variance), jump = whole_moments(model, layout, axis), jump_law(model, layout.shear)
        variance += (model.jumps > 0) * (jump.mean[axis] ** 2 + jump.variance[axis])  # A path may cross by a rare jump.
        lost = min(math.sqrt(mean**2 + variance) * (1.0 if axis else max(abs(layout.shear), 1.0)), 1.0)
    per_allowance, growth = lost / (tuning.TRUNCATION_SHARE / (2 * model.axes) * layout.tol), growth_of_payoff(model)
    below = above = 0.0
    if growth == LIKE_THE_LESSER:  # min(s₁, s₂) ≤ s₁ᵖ s₂¹⁻ᵖ for every p.
        below = above = math.inf
        for quarter in range(5):
            share = 0.25 * quarter
            powers = (share, 1 - share, 0.0) if model.axes == 2 else _sharing(axis, share)
            low, high = _extents_for_powers(model, layout, axis, per_allowance, powers)
            below, above = min(below, low), min(above, high)
    for term in range(1 + model.axes * (growth == LIKE_EITHER)):  # Cash, and then each price.
        low, high = _extents_for_powers(model, layout, axis, per_allowance, along_axis(term - 1))
        below, above = max(below, low), max(above, high)
    if max(below, above) > FURTHEST:
        layout.truncation = math.inf
    return below, above


@leaf
def _sharing(axis: int, share: float) -> Triple:
    """That axis has the share, and the other two the rest."""
    rest = (1 - share) / 2
    return share if axis == 0 else rest, share if axis == 1 else rest, share if axis == 2 else rest


@leaf
def _extents_for_powers(model: Parameters, layout: Layout, axis: int, per_allowance: float, powers: Triple) -> Pair:
    """Under the measure that weighs the paths by s₁ᵖ s₂ᵠ, which moves each normal mean by its covariance with that."""
    diffusion, jump = diffusion_law(model, layout.shear, planned_shifts(layout)), jump_law(model, layout.shear)
    tilts, velocity = (powers[0] + layout.shear * powers[1], powers[1], powers[2]), velocities(model, layout)
    exponent, growth, amount, drift, mean = 0.0, -model.jumps - model.rate, 1.0, 0.0, 0.0
    for k in range(model.axes):
        more_drift, more_mean = covariances_with(diffusion, tilts, k), covariances_with(jump, tilts, k)
        exponent += tilts[k] * (jump.mean[k] + 0.5 * more_mean)
        growth += powers[k] * velocity[k] + tilts[k] * (diffusion.mean[k] + 0.5 * more_drift)
        amount *= (abs(model.assets[k].amount) * math.exp(model.assets[k].half_width)) ** powers[k]
        if k == axis:
            drift, mean = diffusion.mean[k] + more_drift, jump.mean[k] + more_mean
    jumps, is_cash = model.jumps * bounded_exp(exponent), powers[0] + powers[1] + powers[2] == 0
    growth += jumps  # It is now ln of the term's present value over its value today.
    e_folds = math.log((abs(model.strike) + model.cash if is_cash else amount) * per_allowance + 1e-300)
    e_folds += max(growth, 0.0) if model.early or model.cash else growth
    e_folds = max(e_folds, _FEWEST_E_FOLDS) if is_cash else e_folds
    if e_folds <= 0:
        return 0.0, 0.0
    variance, spread = diffusion.variance[axis], jump.variance[axis]
    # Beyond an upper edge the value is continued as eˣ, which weighs the paths once more.
    above, decay_above = _chernoff(e_folds, drift, variance, jumps, mean, spread, 1 - tilts[axis])
    below, decay_below = _chernoff(e_folds, -drift, variance, jumps, -mean, spread, 0.0)
    if growth_of_payoff(model) == BOUNDED:
        layout.axes[axis].decay_below, layout.axes[axis].decay_above = decay_below, decay_above
    return below, above


@leaf
def _chernoff(
    e_folds: float, drift: float, variance: float, jumps: float, mean: float, spread: float, least: float
) -> Pair:
    """The least L with P(sup x > L) ≤ exp(−uL + max(ψ(u), 0)) ≤ exp(−e_folds) for a u ≥ `least`, ψ being the cumulant;
    and that u."""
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
    return best, math.exp(best_at)
