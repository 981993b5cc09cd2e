"""The sharp features that a grid must resolve.

The price is a Poisson mixture. In the term with n jumps each kink of the payoff is smoothed over a
known width, and the error there falls with (spacing / width)⁴. These few numbers decide the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..contracts.payoffs import SUM
from ..space.default.frame import bounded_exp, diffusion_law, forward_growth, half_widths, jump_law
from ..space.default.tables import Layout, Parameters
from ..support.compiled import helper, in_place_of, inlined, leaf
from ..support.records import dtype_of
from . import tuning

_NO_TERM = -1e4


@dataclass(slots=True)
class Kink:
    weight: float
    """The term's probability times the money at the kink."""
    jumps: int
    normal1: float
    """The kink's normal in (ln s₁, ln s₂)."""
    normal2: float
    width: float
    distance: float
    """From the term's forward."""
    life: float
    """The share of the option's life over which the kink is smoothed and convected."""
    is_level: bool
    """It stands for the barriers and triggers, wherever they are."""


Kinks = Sequence[Kink]
_KINK = dtype_of(Kink)


@helper
def _blank_kinks(count: int) -> Kinks:
    return np.zeros(count, _KINK)  # type: ignore[return-value]


@in_place_of(_blank_kinks)
def _blank_kinks_in_python(count: int) -> Kinks:
    return [Kink(0.0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, False) for _ in range(count)]


@helper
def find_kinks(parameters: Parameters, tol: float) -> Kinks:
    jumps = parameters.jumps
    spread = tuning.COUNT_DEVIATIONS * math.sqrt(jumps) + tuning.SPARE_COUNTS if jumps > 0 else 0.0
    first, last = int(max(jumps - spread, 0.0)), int(jumps + spread)
    # For each count three of the payoff, two of thin laws and three of levels; for a Bermudan date one on each asset.
    table = _blank_kinks(8 * (last - first + 1) + 2)
    growth1, growth2 = forward_growth(parameters)
    found = 0
    for n in range(first, last + 1):
        log_probability = n * math.log(jumps) - jumps - math.lgamma(n + 1.0) if jumps > 0 else 0.0
        log1 = _log_size(parameters.amount1) + growth1 + n * (parameters.jump_mean1 + 0.5 * parameters.jump_vol1**2)
        log2 = _log_size(parameters.amount2) + growth2 + n * (parameters.jump_mean2 + 0.5 * parameters.jump_vol2**2)
        for kink in range(3):
            if parameters.combine == SUM:
                # This kink is curved: look at it on either side of the forward too.
                lean = (
                    (kink - 1)
                    * min(max(deviation_across(parameters, n, 1.0, -1.0), parameters.half_width1), tuning.FURTHEST_LEAN)
                    * 0.5
                )
                log_money, distance, normal1, normal2 = _sum_kink(parameters, log1 + lean, log2 - lean)
                log_money -= math.log(3.0)
            else:
                upper = log2 if kink == 1 else log1
                lower = log2 if kink == 2 else _log_size(max(parameters.strike, 0.0))
                log_money, distance = min(upper, lower), abs(upper - lower)
                normal1, normal2 = (0.0, 1.0) if kink == 1 else (1.0, 0.0 if kink == 0 else -1.0)
            weight = bounded_exp(
                log_probability + log_money - (min(parameters.rate, 0.0) if parameters.early else parameters.rate)
            )
            if weight < tuning.NEGLIGIBLE_WEIGHT * tol:
                continue
            if parameters.early or parameters.half_width1 > 0:
                distance = 0.0
            width = math.hypot(deviation_across(parameters, n, normal1, normal2), tuning.SHARE_OF_DISTANCE * distance)
            table[found].weight, table[found].jumps = weight, n
            table[found].normal1, table[found].normal2 = normal1, normal2
            table[found].width = min(width, tuning.WIDEST_KINK)
            table[found].distance, table[found].life = distance, 1.0
            found += 1
        probability = bounded_exp(log_probability - parameters.rate)
        for jumping in range(2 if n else 1):
            found += _thin_law_kink(parameters, n, jumping > 0, probability, log1, log2, tol, table[found])
        for kink in range(3 if parameters.has_levels else 0):  # Along each axis, and across their corner.
            normal1, normal2 = 1.0 * (kink != 1 and parameters.moves1), 1.0 * (kink != 0 and parameters.moves2)
            if probability > tuning.NEGLIGIBLE_WEIGHT * tol and normal1 + normal2 == 1 + kink // 2:
                table[found].weight, table[found].jumps, table[found].life = probability, n, 1.0
                table[found].normal1, table[found].normal2, table[found].is_level = normal1, -normal2, True
                table[found].width = min(deviation_across(parameters, n, normal1, -normal2), tuning.WIDEST_KINK)
                found += 1
    # The first Bermudan date makes a weaker kink, which is smoothed only until today.
    for asset in range(2 if parameters.date_gap > 0 else 0):
        amount, deviation = (
            (parameters.amount1, parameters.deviation1) if asset == 0 else (parameters.amount2, parameters.deviation2)
        )
        if amount != 0:
            table[found].weight = (
                tuning.BERMUDAN_WEIGHT
                * abs(amount)
                * math.sqrt(parameters.date_gap)
                * math.exp(-jumps * parameters.first_date)
                + 1e-300
            )
            table[found].normal1, table[found].normal2 = 1.0 - asset, float(asset)
            table[found].width, table[found].life = (
                min(deviation * math.sqrt(parameters.first_date), tuning.WIDEST_KINK),
                parameters.first_date,
            )
            found += 1
    return table[:found]


@leaf
def _thin_law_kink(
    parameters: Parameters, n: int, jumping: bool, probability: float, log1: float, log2: float, tol: float, kink: Kink
) -> bool:
    """A normal law that lies on a line draws one point of the payoff out into a sharp line: the corner
    of a min or max, or where a curved kink touches that line. If the diffusion (or, with `jumping`, the
    jump) does so, fill `kink` with a kink that is as hard to resolve."""
    dev1, dev2, rho = (
        (parameters.jump_vol1, parameters.jump_vol2, parameters.jump_rho)
        if jumping
        else (parameters.deviation1, parameters.deviation2, parameters.rho)
    )
    if not dev1 * dev2 * math.sqrt(1 - rho**2) < tuning.THIN_LAW * min(dev1, dev2) ** 2:
        return False
    angle = 0.5 * math.atan2(2 * rho * dev1 * dev2, dev1**2 - dev2**2)
    normal1, normal2 = -math.sin(angle), math.cos(angle)
    # The two terms of the payoff at that point. Across the line the price goes as distance^(1 + power).
    a, b, power = parameters.strike, parameters.strike, 1.0
    if parameters.combine == SUM:
        a, b, power = a * normal1 / (normal1 + normal2), b * normal2 / (normal1 + normal2), 0.5
    if not (0 < a * parameters.amount1 < math.inf and 0 < b * parameters.amount2 < math.inf):
        return False
    away1, away2 = _log_size(a) - log1, _log_size(b) - log2
    region = math.hypot(parameters.half_width1, parameters.half_width2)
    along = max(abs(normal2 * away1 - normal1 * away2) - region, 0.0)
    across = max(abs(normal1 * away1 + normal2 * away2) - region, 0.0)
    length = deviation_across(parameters, n, normal2, -normal1)
    strength = (
        tuning.THIN_LAW_STRENGTH
        * probability
        * math.hypot(a, b)
        / (power**2 * length)
        * math.exp(-tuning.THIN_LAW_FADING * (along / length) ** 2)
    )
    width = math.hypot(deviation_across(parameters, n, normal1, normal2), tuning.SHARE_OF_DISTANCE * across)
    width = max(width, (tol / (strength + 1e-300)) ** (1 / (1 + power)))
    if not width < min(length, tuning.WIDEST_KINK):
        return False
    kink.weight, kink.jumps, kink.normal1, kink.normal2 = strength * width**power, n, normal1, normal2
    kink.width, kink.distance, kink.life = width, across, 1.0
    return True


@leaf
def _log_size(amount: float) -> float:
    return math.log(abs(amount)) if amount != 0 else _NO_TERM


@inlined
def seen_from_axis(parameters: Parameters, layout: Layout, kink: Kink, axis: int) -> tuple[float, float]:
    """The kink's normal along `axis`, and how far from the grid's centre its term has its mass."""
    diffusion = diffusion_law(parameters, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(parameters, layout.shear)
    n, life = kink.jumps, kink.life
    if axis == 0:
        normal = kink.normal1 + layout.shear * kink.normal2
        mean, variance = life * diffusion.mean1 + n * jump.mean1, life * diffusion.variance1 + n * jump.variance1
    else:
        normal = kink.normal2
        mean, variance = life * diffusion.mean2 + n * jump.mean2, life * diffusion.variance2 + n * jump.variance2
    offset = abs(mean + 0.5 * variance) + half_widths(parameters, layout.shear)[axis]
    return abs(normal), math.sqrt(
        offset * offset + tuning.VARIANCE_OFFSET * variance + tuning.TILT_OFFSET * variance * variance
    )


@leaf
def convected(layout: Layout, kink: Kink) -> float:
    """How far convection carries the kink across itself."""
    return kink.life * (layout.shift1 * (kink.normal1 + layout.shear * kink.normal2) + layout.shift2 * kink.normal2)


@leaf
def deviation_across(parameters: Parameters, n: int, normal1: float, normal2: float) -> float:
    """Of the term with `n` jumps."""
    a, b = normal1 * parameters.deviation1, normal2 * parameters.deviation2
    c, d = normal1 * parameters.jump_vol1, normal2 * parameters.jump_vol2
    return math.sqrt(
        max(a * a + 2 * parameters.rho * a * b + b * b + n * (c * c + 2 * parameters.jump_rho * c * d + d * d), 0.0)
    )


@leaf
def _sum_kink(parameters: Parameters, log1: float, log2: float) -> tuple[float, float, float, float]:
    """The kink of a + b − K, as the zero of ln(what is received) − ln(what is paid)."""
    log_strike = _log_size(parameters.strike)
    top = max(log1, log2, log_strike)
    a = math.copysign(math.exp(log1 - top), parameters.amount1)
    b = math.copysign(math.exp(log2 - top), parameters.amount2)
    cash = math.copysign(math.exp(log_strike - top), -parameters.strike)
    received = max(a, 0.0) + max(b, 0.0) + max(cash, 0.0)
    paid = max(-a, 0.0) + max(-b, 0.0) + max(-cash, 0.0)
    if min(received, paid) < 1e-100:
        return _NO_TERM, 0.0, 0.0, 0.0
    return (
        top + math.log(min(received, paid)),
        abs(math.log(received / paid)),
        a / (received if a > 0 else paid),
        b / (received if b > 0 else paid),
    )
