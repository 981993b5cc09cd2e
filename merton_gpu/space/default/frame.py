"""The model as it looks in the grid's coordinates (see `tables`). Every triple that is returned is by axis."""

import math
from typing import NamedTuple

from ...support.axes import UNLIKE_PAIRS, Matrix, Triple
from ...support.checks import Pair
from ...support.compiled import leaf
from ...support.records import Table
from .tables import Asset, AxisPlan, Layout, Parameters

_LARGEST_EXPONENT = 200.0
NO_SHIFT = 0.0, 0.0, 0.0


class Normal(NamedTuple):
    mean: Triple
    variance: Triple
    covariance: float
    """Of the first two."""
    with_third: Pair


@leaf
def covariances_with(law: Normal, weights: Triple, axis: int) -> float:
    """Of that axis's coordinate with a weighted sum of them all."""
    own, (first, second) = law.variance[axis] * weights[axis], law.with_third
    if axis == 2:
        return own + first * weights[0] + second * weights[1]
    return own + law.covariance * weights[1 - axis] + law.with_third[axis] * weights[2]


@leaf
def bounded_exp(exponent: float) -> float:
    return math.exp(min(exponent, _LARGEST_EXPONENT))


@leaf
def rho_of(model: Parameters) -> float:
    return model.correlation[0][1]


@leaf
def largest_rho(model: Parameters) -> float:
    """In size, among the assets that move; or on two axes, anyway."""
    largest = 0.0
    for k, m in UNLIKE_PAIRS:
        if model.axes == 2 or (model.assets[k].moves and model.assets[m].moves):
            largest = max(largest, abs(model.correlation[k][m]))
    return largest


@leaf
def least_eigenvalue(model: Parameters) -> float:
    """Of the correlations among the assets that move. On three it is 1 / trace(C⁻¹), which is near if it is small."""
    if moving_assets(model) < 3:
        return 1 - largest_rho(model)
    a, b, c = model.correlation[0][1], model.correlation[0][2], model.correlation[1][2]
    squares = a * a + b * b + c * c
    return max(1 + 2 * a * b * c - squares, 0.0) / max(3 - squares, 1e-100)


@leaf
def moving_assets(model: Parameters) -> int:
    return int(model.assets[0].moves) + int(model.assets[1].moves) + int(model.assets[2].moves)


@leaf
def jump_rho_of(model: Parameters) -> float:
    return model.jump_correlation[0][1]


@leaf
def _sheared(mean: Triple, deviations: Triple, correlation: Matrix, shear: float) -> Normal:
    (first, second, third), rho = deviations, correlation[0][1]
    along = rho * second - shear * first
    variance = first * first, along * along + (1 - rho * rho) * second * second, third * third
    return Normal(
        mean, variance, along * first, (correlation[0][2] * first * third, correlation[1][2] * second * third)
    )


@leaf
def jump_law(model: Parameters, shear: float) -> Normal:
    first, second, third = model.assets[0], model.assets[1], model.assets[2]
    mean = first.jump_mean, second.jump_mean - shear * first.jump_mean, third.jump_mean
    return _sheared(mean, (first.jump_vol, second.jump_vol, third.jump_vol), model.jump_correlation, shear)


@leaf
def diffusion_law(model: Parameters, shear: float, shift: Triple) -> Normal:
    """The move of x between jumps. With no shift each eˣ is a martingale: there is no convection."""
    deviations = model.assets[0].deviation, model.assets[1].deviation, model.assets[2].deviation
    _, variance, covariance, with_third = _sheared(shift, deviations, model.correlation, shear)
    mean = -shift[0] - 0.5 * variance[0], -shift[1] - 0.5 * variance[1], -shift[2] - 0.5 * variance[2]
    return Normal(mean, variance, covariance, with_third)


@leaf
def planned_shifts(layout: Layout) -> Triple:
    return layout.axes[0].shift, layout.axes[1].shift, layout.axes[2].shift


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
def half_widths(model: Parameters, shear: float) -> Triple:
    """Of the region to be priced, in x."""
    first = model.assets[0].half_width
    return first, model.assets[1].half_width + abs(shear) * first, model.assets[2].half_width


@leaf
def _shift(model: Parameters, asset: Asset, plan: AxisPlan) -> float:
    return -forward_growth(model, asset) if plan.is_fixed else plan.shift


@leaf
def shifts(model: Parameters, layout: Layout) -> Triple:
    """The layout's, but for a fixed axis; and for a ridge, where with a shear of one both velocities must be equal."""
    first, second = model.assets[0], model.assets[1]
    shift = _shift(model, first, layout.axes[0])
    if not layout.has_ridge:
        return shift, _shift(model, second, layout.axes[1]), _shift(model, model.assets[2], layout.axes[2])
    covariance = first.deviation * (first.deviation - rho_of(model) * second.deviation)
    return shift, forward_growth(model, first) - forward_growth(model, second) - covariance, 0.0


@leaf
def velocities(model: Parameters, layout: Layout) -> Triple:
    first, second, shift = model.assets[0], model.assets[1], shifts(model, layout)
    mean = diffusion_law(model, layout.shear, shift).mean
    across = forward_growth(model, second) - 0.5 * second.deviation**2 - mean[1] - layout.shear * mean[0]
    return (
        forward_growth(model, first) + shift[0],
        across,
        forward_growth(model, model.assets[2]) + shift[2] if model.axes > 2 else 0.0,
    )


@leaf
def log_units(intervals: Table[Parameters], layout: Layout, time: float) -> Triple:
    """∫ velocity from today until `time` before maturity: the ln(s / spot) at x = 0."""
    first = second = third = end = 0.0
    for interval in intervals:
        end += interval.duration
        velocity, length = velocities(interval, layout), min(max(end - time, 0.0), interval.duration)
        first, second, third = first + length * velocity[0], second + length * velocity[1], third + length * velocity[2]
    return first, second, third


@leaf
def common_factor(model: Parameters, layout: Layout, which: int) -> Triple:
    """The loadings of a jump on one of two normal factors, given which its coordinates are independent."""
    if model.axes > 2:
        own, assets = layout.jump_factors[which], model.assets
        return own[0] * assets[0].jump_vol, own[1] * assets[1].jump_vol, own[2] * assets[2].jump_vol
    first, second = (0.0, 0.0) if which else _only_factor(model, layout)
    return first, second, 0.0


@leaf
def _only_factor(model: Parameters, layout: Layout) -> Pair:
    """Loadings whose product is the jump's covariance, each as small as can be beside the variance along its axis."""
    (_, variance, covariance, _), shear, rho = jump_law(model, layout.shear), layout.shear, rho_of(model)
    if covariance == 0:
        return 0.0, 0.0
    if layout.has_ridge:  # Nothing smooths a ridge for long, so the first axis takes all that it can.
        return math.sqrt(variance[0]), covariance / math.sqrt(variance[0])
    first, second = model.assets[0].deviation, model.assets[1].deviation
    across = variance[1] + (second - shear * rho * first) ** 2 + (shear * first) ** 2 * (1 - rho**2)
    square = abs(covariance) * math.sqrt((variance[0] + first**2) / across)
    loading = math.sqrt(min(max(square, covariance**2 / variance[1]), variance[0]))
    return loading, covariance / loading
