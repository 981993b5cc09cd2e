"""The model as it looks in the grid's coordinates (see `tables`)."""

import math
from typing import NamedTuple

from ...support.compiled import leaf
from ...support.records import Table
from .tables import Layout, Parameters

_LARGEST_EXPONENT = 200.0


class Normal(NamedTuple):
    mean1: float
    mean2: float
    variance1: float
    variance2: float
    covariance: float


@leaf
def bounded_exp(exponent: float) -> float:
    return math.exp(min(exponent, _LARGEST_EXPONENT))


@leaf
def _sheared(mean1: float, mean2: float, dev1: float, dev2: float, rho: float, shear: float) -> Normal:
    along = rho * dev2 - shear * dev1
    return Normal(
        mean1, mean2 - shear * mean1, dev1 * dev1, along * along + (1 - rho * rho) * dev2 * dev2, along * dev1
    )


@leaf
def jump_law(own: Parameters, shear: float) -> Normal:
    return _sheared(own.jump_mean1, own.jump_mean2, own.jump_vol1, own.jump_vol2, own.jump_rho, shear)


@leaf
def diffusion_law(own: Parameters, shear: float, shift1: float, shift2: float) -> Normal:
    """The move of x between jumps. With no shift each eˣ is a martingale: there is no convection."""
    law = _sheared(0.0, 0.0, own.deviation1, own.deviation2, own.rho, shear)
    return Normal(
        -shift1 - 0.5 * law.variance1, -shift2 - 0.5 * law.variance2, law.variance1, law.variance2, law.covariance
    )


@leaf
def whole_moments(own: Parameters, layout: Layout) -> Normal:
    """Of the move of x over the life, by diffusion and jumps together."""
    law, jump = diffusion_law(own, layout.shear, layout.shift1, layout.shift2), jump_law(own, layout.shear)
    return Normal(
        law.mean1 + own.jumps * jump.mean1,
        law.mean2 + own.jumps * jump.mean2,
        law.variance1 + own.jumps * (jump.mean1**2 + jump.variance1),
        law.variance2 + own.jumps * (jump.mean2**2 + jump.variance2),
        law.covariance + own.jumps * (jump.mean1 * jump.mean2 + jump.covariance),
    )


@leaf
def jump_growth(own: Parameters) -> tuple[float, float]:
    """λκ: what the jumps add to each asset's growth."""
    return (
        own.jumps * math.expm1(own.jump_mean1 + 0.5 * own.jump_vol1**2),
        own.jumps * math.expm1(own.jump_mean2 + 0.5 * own.jump_vol2**2),
    )


@leaf
def forward_growth(own: Parameters) -> tuple[float, float]:
    """ln of each asset's forward over its spot, given no jump."""
    growth1, growth2 = jump_growth(own)
    return own.rate - own.yield1 - growth1, own.rate - own.yield2 - growth2


@leaf
def half_widths(own: Parameters, shear: float) -> tuple[float, float]:
    """Of the region to be priced, in x."""
    return own.half_width1, own.half_width2 + abs(shear) * own.half_width1


@leaf
def shifts(own: Parameters, layout: Layout) -> tuple[float, float]:
    """The layout's, but for a fixed axis; and for a ridge, where with a shear of one both velocities must be equal."""
    if not (layout.is_fixed1 or layout.is_fixed2 or layout.has_ridge):
        return layout.shift1, layout.shift2
    growth1, growth2 = forward_growth(own)
    shift1, shift2 = -growth1 if layout.is_fixed1 else layout.shift1, -growth2 if layout.is_fixed2 else layout.shift2
    if layout.has_ridge:
        shift2 = growth1 - growth2 - own.deviation1 * (own.deviation1 - own.rho * own.deviation2)
    return shift1, shift2


@leaf
def velocities(own: Parameters, layout: Layout) -> tuple[float, float]:
    shift1, shift2 = shifts(own, layout)
    law, (growth1, growth2) = diffusion_law(own, layout.shear, shift1, shift2), forward_growth(own)
    return growth1 + shift1, growth2 - 0.5 * own.deviation2**2 - law.mean2 - layout.shear * law.mean1


@leaf
def log_units(intervals: Table[Parameters], layout: Layout, time: float) -> tuple[float, float]:
    """∫ velocity from today until `time` before maturity: the ln(s / spot) at x = 0."""
    log1 = log2 = end = 0.0
    for interval in intervals:
        end += interval.duration
        (velocity1, velocity2), length = velocities(interval, layout), min(max(end - time, 0.0), interval.duration)
        log1, log2 = log1 + length * velocity1, log2 + length * velocity2
    return log1, log2


@leaf
def common_factor(own: Parameters, layout: Layout) -> tuple[float, float]:
    """Loadings whose product is the jump's covariance, each as small as can be beside the variance along its axis."""
    law, shear = jump_law(own, layout.shear), layout.shear
    if law.covariance == 0:
        return 0.0, 0.0
    if layout.has_ridge:  # Nothing smooths a ridge for long, so the first axis takes all that it can.
        return math.sqrt(law.variance1), law.covariance / math.sqrt(law.variance1)
    whole1 = law.variance1 + own.deviation1**2
    whole2 = law.variance2 + (own.deviation2 - shear * own.rho * own.deviation1) ** 2
    whole2 += (shear * own.deviation1) ** 2 * (1 - own.rho**2)
    square = abs(law.covariance) * math.sqrt(whole1 / whole2)
    loading = math.sqrt(min(max(square, law.covariance**2 / law.variance2), law.variance1))
    return loading, law.covariance / loading
