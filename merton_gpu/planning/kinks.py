"""The sharp features that a grid must resolve.

The price is a Poisson mixture. In the term with n jumps each kink of the payoff is smoothed over a
known width, and the error there falls with (spacing / width)⁴. These few numbers decide the grid.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..contracts.payoffs import SUM
from ..space.default.frame import (
    NO_SHIFT,
    Normal,
    bounded_exp,
    covariances_with,
    diffusion_law,
    forward_growth,
    jump_law,
    jump_rho_of,
    rho_of,
)
from ..space.default.tables import Asset, Layout, Parameters
from ..support.axes import Triple
from ..support.compiled import any_int, helper, inlined, leaf, table_maker
from ..support.records import Table
from . import tuning

_NO_TERM = -1e4
_NORMALS = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (1.0, -1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, -1.0), (0.0, 1.0, -1.0)
"""Where one price meets a level, or two meet each other. Two axes have the first three."""
_BETWEEN = _NORMALS[2], _NORMALS[4], _NORMALS[5]


@dataclass(slots=True)
class Kink:
    weight: float
    """The term's probability times the money at the kink."""
    jumps: int
    normal1: float
    """The kink's normal in ln s."""
    normal2: float
    normal3: float
    width: float
    distance: float
    """From the term's forward."""
    life: float
    """The share of the option's life over which the kink is smoothed and convected."""
    is_level: bool
    """It stands for the barriers and triggers, wherever they are."""


Kinks = Table[Kink]
_blank_kinks = table_maker(Kink)


class _Term(NamedTuple):
    """Of the mixture."""

    jumps: int
    log_probability: float
    logs: Triple
    """Of its weighted forwards."""


@helper
def find_kinks(model: Parameters, tol: float) -> Kinks:
    jumps, (first, second, third) = model.jumps, (model.assets[0], model.assets[1], model.assets[2])
    spread = tuning.COUNT_DEVIATIONS * math.sqrt(jumps) + tuning.SPARE_COUNTS if jumps > 0 else 0.0
    fewest, most, normals = int(max(jumps - spread, 0.0)), int(jumps + spread), 3 * (model.axes - 1)
    # For each count those of the payoff, two lines and those of levels; for a Bermudan date one on each asset.
    kinks, found = _blank_kinks((2 * normals + 2) * (most - fewest + 1) + model.axes), 0
    logs = _log_forward(model, first), _log_forward(model, second), _log_forward(model, third)
    gains = _log_gain(first), _log_gain(second), _log_gain(third)
    for n in range(fewest, most + 1):
        log_probability = n * math.log(jumps) - jumps - math.lgamma(n + 1.0) if jumps > 0 else 0.0
        term = _Term(n, log_probability, (logs[0] + n * gains[0], logs[1] + n * gains[1], logs[2] + n * gains[2]))
        for which in range(normals):
            found += _of_payoff(model, term, which, tol, kinks[found])
        for of_jump in range(0 if model.axes > 2 else 2 if n else 1):
            found += _of_singular_law(model, term, of_jump > 0, tol, kinks[found])
        for which in range(normals if model.has_levels else 0):
            found += _of_levels(model, term, which, tol, kinks[found])
    for asset in range(model.axes if model.date_gap > 0 else 0):
        found += _of_first_date(model, asset, kinks[found])
    return kinks[:found]


@leaf
def _log_forward(model: Parameters, asset: Asset) -> float:
    return _log_size(asset.amount) + forward_growth(model, asset)


@leaf
def _log_gain(asset: Asset) -> float:
    return asset.jump_mean + 0.5 * asset.jump_vol**2


@leaf
def _set(kink: Kink, weight: float, jumps: int, normal: Triple, width: float, distance: float) -> bool:
    kink.weight, kink.jumps, kink.normal1, kink.normal2, kink.normal3 = weight, jumps, normal[0], normal[1], normal[2]
    kink.width, kink.distance, kink.life = min(width, tuning.WIDEST_KINK), distance, 1.0
    return True


@leaf
def _of_payoff(model: Parameters, term: _Term, which: int, tol: float, kink: Kink) -> bool:
    """Like the next three, it fills `kink` and returns true if that one counts. A minimum or a maximum has a kink along
    each axis and one between. That of a sum is curved, and is looked at on either side of the forward too."""
    n, logs = term.jumps, term.logs
    if model.combine == SUM:
        way, side = (_BETWEEN[0], which - 1) if model.axes == 2 else (_BETWEEN[which // 2], 2 * (which % 2) - 1)
        stretch = max(deviation_across(model, n, way), model.assets[0].half_width)
        aside = 0.5 * side * min(stretch, tuning.FURTHEST_ALONG_KINK)
        moved = logs[0] + aside * way[0], logs[1] + aside * way[1], logs[2] + aside * way[2]
        log_money, distance, normal = _kink_of_sum(model, moved)
        log_money -= math.log(3.0 * (model.axes - 1))
    else:
        normal, upper, lower = _NORMALS[which], 0.0, _log_size(max(model.strike, 0.0))
        for k in range(model.axes):
            upper, lower = logs[k] if normal[k] > 0 else upper, logs[k] if normal[k] < 0 else lower
        log_money, distance = min(upper, lower), abs(upper - lower)
    weight = bounded_exp(term.log_probability + log_money - (min(model.rate, 0.0) if model.early else model.rate))
    if weight < tuning.NEGLIGIBLE_WEIGHT * tol:
        return False
    distance = 0.0 if model.early or model.has_region else distance
    width = math.hypot(deviation_across(model, n, normal), tuning.SHARE_OF_DISTANCE * distance)
    return _set(kink, weight, n, normal, width, distance)


@leaf
def _of_levels(model: Parameters, term: _Term, which: int, tol: float, kink: Kink) -> bool:
    """Along each axis, and across their corners."""
    normal, probability = _NORMALS[which], bounded_exp(term.log_probability - model.rate)
    for k in range(model.axes):
        if probability <= tuning.NEGLIGIBLE_WEIGHT * tol or (normal[k] and not model.assets[k].moves):
            return False
    kink.is_level = True
    return _set(kink, probability, term.jumps, normal, deviation_across(model, term.jumps, normal), 0.0)


@leaf
def _of_first_date(model: Parameters, axis: int, kink: Kink) -> bool:
    """A Bermudan's makes a weaker kink, which is smoothed only until today."""
    asset, normal = model.assets[axis], along_axis(axis)
    weight = tuning.BERMUDAN_WEIGHT * abs(asset.amount) * math.sqrt(model.date_gap)
    weight = weight * math.exp(-model.jumps * model.first_date) + 1e-300
    _set(kink, weight, any_int(0), normal, asset.deviation * math.sqrt(model.first_date), 0.0)
    kink.life = model.first_date
    return asset.amount != 0


@leaf
def _of_singular_law(model: Parameters, term: _Term, of_jump: bool, tol: float, kink: Kink) -> bool:
    """A normal law that lies nearly on a line draws one point of the payoff out into a sharp line: the corner of a min
    or max, or where a curved kink touches that line. It gets a kink that is as hard to resolve."""
    first, second, n = model.assets[0], model.assets[1], term.jumps
    dev1, dev2 = (first.jump_vol, second.jump_vol) if of_jump else (first.deviation, second.deviation)
    rho = jump_rho_of(model) if of_jump else rho_of(model)
    if not dev1 * dev2 * math.sqrt(1 - rho**2) < tuning.NEARLY_SINGULAR * min(dev1, dev2) ** 2:
        return False
    angle = 0.5 * math.atan2(2 * rho * dev1 * dev2, dev1**2 - dev2**2)
    normal1, normal2, _ = normal = -math.sin(angle), math.cos(angle), 0.0
    # The two terms of the payoff at that point. Across the line the price goes as distance^(1 + power).
    a, b, power = model.strike, model.strike, 1.0
    if model.combine == SUM:
        a, b, power = a * normal1 / (normal1 + normal2), b * normal2 / (normal1 + normal2), 0.5
    if not (0 < a * first.amount < math.inf and 0 < b * second.amount < math.inf):
        return False
    away1, away2 = _log_size(a) - term.logs[0], _log_size(b) - term.logs[1]
    region, length = (
        math.hypot(first.half_width, second.half_width),
        deviation_across(model, n, (normal2, -normal1, 0.0)),
    )
    along = max(abs(normal2 * away1 - normal1 * away2) - region, 0.0)
    across = max(abs(normal1 * away1 + normal2 * away2) - region, 0.0)
    strength = tuning.LINE_STRENGTH * bounded_exp(term.log_probability - model.rate) * math.hypot(a, b)
    strength *= math.exp(-tuning.LINE_FADING * (along / length) ** 2) / (power**2 * length)
    width = math.hypot(deviation_across(model, n, normal), tuning.SHARE_OF_DISTANCE * across)
    width = max(width, (tol / (strength + 1e-300)) ** (1 / (1 + power)))
    return width < min(length, tuning.WIDEST_KINK) and _set(kink, strength * width**power, n, normal, width, across)


@leaf
def _log_size(amount: float) -> float:
    return math.log(abs(amount)) if amount != 0 else _NO_TERM


@leaf
def _kink_of_sum(model: Parameters, logs: Triple) -> tuple[float, float, Triple]:
    """That of a + b + c − K, as the zero of ln(what is received) − ln(what is paid): ln of its money, its distance and
    its normal."""
    log_strike = _log_size(model.strike)
    top = max(logs[0], logs[1], logs[2], log_strike)
    a = math.copysign(math.exp(logs[0] - top), model.assets[0].amount)
    b = math.copysign(math.exp(logs[1] - top), model.assets[1].amount)
    c = math.copysign(math.exp(logs[2] - top), model.assets[2].amount) if model.axes > 2 else 0.0
    received = paid = 0.0
    for own in (a, b, c, math.copysign(math.exp(log_strike - top), -model.strike)):
        received, paid = received + max(own, 0.0), paid + max(-own, 0.0)
    if min(received, paid) < 1e-100:
        return _NO_TERM, 0.0, (0.0, 0.0, 0.0)
    normal = a / (received if a > 0 else paid), b / (received if b > 0 else paid), c / (received if c > 0 else paid)
    return top + math.log(min(received, paid)), abs(math.log(received / paid)), normal


@leaf
def along_axis(axis: int) -> Triple:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


@leaf
def normal_of(kink: Kink) -> Triple:
    return kink.normal1, kink.normal2, kink.normal3


@leaf
def normal_in_frame(kink: Kink, shear: float) -> Triple:
    return kink.normal1 + shear * kink.normal2, kink.normal2, kink.normal3


@inlined
def offset_of(kink: Kink, diffusion: Normal, jump: Normal, half_width: float, axis: int) -> float:
    """How far from the grid's centre, along the axis, the kink's term has its mass."""
    variance = kink.life * diffusion.variance[axis] + kink.jumps * jump.variance[axis]
    mean = abs(kink.life * diffusion.mean[axis] + kink.jumps * jump.mean[axis] + 0.5 * variance) + half_width
    return math.sqrt(mean * mean + tuning.VARIANCE_OFFSET * variance + tuning.TILT_OFFSET * variance * variance)


@leaf
def convected(layout: Layout, kink: Kink) -> float:
    """How far convection carries the kink across itself."""
    normal = normal_in_frame(kink, layout.shear)
    return kink.life * (
        layout.axes[0].shift * normal[0] + layout.axes[1].shift * normal[1] + layout.axes[2].shift * normal[2]
    )


@leaf
def deviation_across(model: Parameters, n: int, normal: Triple) -> float:
    """Of the term with `n` jumps."""
    diffusion, jump, variance = diffusion_law(model, 0.0, NO_SHIFT), jump_law(model, 0.0), 0.0
    for k in range(model.axes):
        variance += normal[k] * (covariances_with(diffusion, normal, k) + n * covariances_with(jump, normal, k))
    return math.sqrt(max(variance, 0.0))
