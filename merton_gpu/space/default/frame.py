"""The model as it looks in the grid's coordinates (see `records`)."""

import math
from typing import NamedTuple

from ...support.compiled import leaf
from .records import Layout, Terms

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
def jump_law(terms: Terms, shear: float) -> Normal:
    return _sheared(terms.jump_mean1, terms.jump_mean2, terms.jump_vol1, terms.jump_vol2, terms.jump_rho, shear)


@leaf
def diffusion_law(terms: Terms, shear: float, shift1: float, shift2: float) -> Normal:
    """The move of x between jumps. With no shift each eˣ is a martingale: there is no convection."""
    law = _sheared(0.0, 0.0, terms.deviation1, terms.deviation2, terms.rho, shear)
    return Normal(
        -shift1 - 0.5 * law.variance1, -shift2 - 0.5 * law.variance2, law.variance1, law.variance2, law.covariance
    )


@leaf
def whole_moments(terms: Terms, layout: Layout) -> Normal:
    """Of the move of x over the life, by diffusion and jumps together."""
    law, jump = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2), jump_law(terms, layout.shear)
    return Normal(
        law.mean1 + terms.jumps * jump.mean1,
        law.mean2 + terms.jumps * jump.mean2,
        law.variance1 + terms.jumps * (jump.mean1**2 + jump.variance1),
        law.variance2 + terms.jumps * (jump.mean2**2 + jump.variance2),
        law.covariance + terms.jumps * (jump.mean1 * jump.mean2 + jump.covariance),
    )


@leaf
def jump_growth(terms: Terms) -> tuple[float, float]:
    """λκ: what the jumps add to each asset's growth."""
    return (
        terms.jumps * math.expm1(terms.jump_mean1 + 0.5 * terms.jump_vol1**2),
        terms.jumps * math.expm1(terms.jump_mean2 + 0.5 * terms.jump_vol2**2),
    )


@leaf
def forward_growth(terms: Terms) -> tuple[float, float]:
    """ln of each asset's forward over its spot, given no jump."""
    growth1, growth2 = jump_growth(terms)
    return terms.rate - terms.yield1 - growth1, terms.rate - terms.yield2 - growth2


@leaf
def half_widths(terms: Terms, shear: float) -> tuple[float, float]:
    """Of the region to be priced, in x."""
    return terms.half_width1, terms.half_width2 + abs(shear) * terms.half_width1


@leaf
def hold_ridge_still(terms: Terms, layout: Layout) -> None:
    """With a shear of one, choose the shift that gives both assets the same velocity."""
    growth1, growth2 = forward_growth(terms)
    layout.shift2 = growth1 - growth2 - terms.deviation1 * (terms.deviation1 - terms.rho * terms.deviation2)


@leaf
def velocities(terms: Terms, layout: Layout) -> tuple[float, float]:
    law = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    growth1, growth2 = forward_growth(terms)
    return (
        growth1 - 0.5 * terms.deviation1**2 - law.mean1,
        growth2 - 0.5 * terms.deviation2**2 - law.mean2 - layout.shear * law.mean1,
    )


@leaf
def common_factor(terms: Terms, layout: Layout) -> tuple[float, float]:
    """Loadings whose product is the jump's covariance, each as small as can be beside its axis's blur."""
    law, shear = jump_law(terms, layout.shear), layout.shear
    if law.covariance == 0:
        return 0.0, 0.0
    if layout.has_ridge:  # Nothing blurs a ridge for long, so the first axis takes all that it can.
        return math.sqrt(law.variance1), law.covariance / math.sqrt(law.variance1)
    blur1 = law.variance1 + terms.deviation1**2
    blur2 = law.variance2 + (terms.deviation2 - shear * terms.rho * terms.deviation1) ** 2
    blur2 += (shear * terms.deviation1) ** 2 * (1 - terms.rho**2)
    square = abs(law.covariance) * math.sqrt(blur1 / blur2)
    loading = math.sqrt(min(max(square, law.covariance**2 / law.variance2), law.variance1))
    return loading, law.covariance / loading
