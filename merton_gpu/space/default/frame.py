"""The model as it looks in the grid's coordinates (see `tables`). Every pair that is returned is by axis."""

import math
from typing import NamedTuple

from ...support.checks import Pair
from ...support.compiled import leaf
from ...support.records import Table
from .tables import Asset, AxisPlan, Layout, Parameters

_LARGEST_EXPONENT = 200.0
NO_SHIFT = 0.0, 0.0


class Normal(NamedTuple):
    mean: Pair
    variance: Pair
    covariance: float


@leaf
def bounded_exp(exponent: float) -> float:
    return math.exp(min(exponent, _LARGEST_EXPONENT))


@leaf
def rho_of(model: Parameters) -> float:
    return model.correlation[0][1]


@leaf
def jump_rho_of(model: Parameters) -> float:
    return model.jump_correlation[0][1]


@leaf
def _sheared(first: float, second: float, rho: float, shear: float) -> tuple[Pair, float]:
    """The variances and the covariance, from the two deviations."""
    along = rho * second - shear * first
    return (first * first, along * along + (1 - rho * rho) * second * second), along * first


@leaf
def jump_law(model: Parameters, shear: float) -> Normal:
    first, second = model.assets[0], model.assets[1]
    variance, covariance = _sheared(first.jump_vol, second.jump_vol, jump_rho_of(model), shear)
    return Normal((first.jump_mean, second.jump_mean - shear * first.jump_mean), variance, covariance)


@leaf
def diffusion_law(model: Parameters, shear: float, shift: Pair) -> Normal:
    """The move of x between jumps. With no shift each eˣ is a martingale: there is no convection."""
    variance, covariance = _sheared(model.assets[0].deviation, model.assets[1].deviation, rho_of(model), shear)
    return Normal((-shift[0] - 0.5 * variance[0], -shift[1] - 0.5 * variance[1]), variance, covariance)


@leaf
def planned_shifts(layout: Layout) -> Pair:
    return layout.axes[0].shift, layout.axes[1].shift


@leaf
def whole_moments(model: Parameters, layout: Layout, axis: int) -> tuple[float, float]:
    """The mean and the variance of the move of x over the life, by diffusion and jumps together."""
    law, jump = diffusion_law(model, layout.shear, planned_shifts(layout)), jump_law(model, layout.shear)
    mean = jump.mean[axis]
    return law.mean[axis] + model.jumps * mean, law.variance[axis] + model.jumps * (mean**2 + jump.variance[axis])


@leaf
def jump_growth(model: Parameters, asset: Asset) -> float:
    """λκ: what the jumps add to the asset's growth."""
    return model.jumps * math.expm1(asset.jump_mean + 0.5 * asset.jump_vol**2)


@leaf
def forward_growth(model: Parameters, asset: Asset) -> float:
    """ln of the asset's forward over its spot, given no jump."""
    return model.rate - asset.dividend_yield - jump_growth(model, asset)


@leaf
def half_widths(model: Parameters, shear: float) -> Pair:
    """Of the region to be priced, in x."""
    first = model.assets[0].half_width
    return first, model.assets[1].half_width + abs(shear) * first


@leaf
def _shift(model: Parameters, asset: Asset, plan: AxisPlan) -> float:
    return -forward_growth(model, asset) if plan.is_fixed else plan.shift


@leaf
def shifts(model: Parameters, layout: Layout) -> Pair:
    """The layout's, but for a fixed axis; and for a ridge, where with a shear of one both velocities must be equal."""
    first, second = model.assets[0], model.assets[1]
    shift = _shift(model, first, layout.axes[0])
    if not layout.has_ridge:
        return shift, _shift(model, second, layout.axes[1])
    covariance = first.deviation * (first.deviation - rho_of(model) * second.deviation)
    return shift, forward_growth(model, first) - forward_growth(model, second) - covariance


@leaf
def velocities(model: Parameters, layout: Layout) -> Pair:
    first, second, shift = model.assets[0], model.assets[1], shifts(model, layout)
    mean = diffusion_law(model, layout.shear, shift).mean
    across = forward_growth(model, second) - 0.5 * second.deviation**2 - mean[1] - layout.shear * mean[0]
    return forward_growth(model, first) + shift[0], across


@leaf
def log_units(intervals: Table[Parameters], layout: Layout, time: float) -> Pair:
    """∫ velocity from today until `time` before maturity: the ln(s / spot) at x = 0."""
    first = second = end = 0.0
    for interval in intervals:
        end += interval.duration
        velocity, length = velocities(interval, layout), min(max(end - time, 0.0), interval.duration)
        first, second = first + length * velocity[0], second + length * velocity[1]
    return first, second


@leaf
def common_factor(model: Parameters, layout: Layout) -> Pair:
    """Loadings whose product is the jump's covariance, each as small as can be beside the variance along its axis."""
    (_, variance, covariance), shear, rho = jump_law(model, layout.shear), layout.shear, rho_of(model)
    if covariance == 0:
        return 0.0, 0.0
    if layout.has_ridge:  # Nothing smooths a ridge for long, so the first axis takes all that it can.
        return math.sqrt(variance[0]), covariance / math.sqrt(variance[0])
    first, second = model.assets[0].deviation, model.assets[1].deviation
    across = variance[1] + (second - shear * rho * first) ** 2 + (shear * first) ** 2 * (1 - rho**2)
    square = abs(covariance) * math.sqrt((variance[0] + first**2) / across)
    loading = math.sqrt(min(max(square, covariance**2 / variance[1]), variance[0]))
    return loading, covariance / loading
