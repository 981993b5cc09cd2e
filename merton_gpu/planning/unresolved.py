"""The errors that comparing levels would miss, because no grid resolves their cause.

A kink's error is then of first order, and a ripple's is the same on every grid. Each cause has a function, which adds
its errors in the price and, of a European option, in the Greeks. h is the spacing across the feature.
"""

import math

from ..contracts.payoffs import SUM
from ..space.default.frame import bounded_exp, diffusion_law, forward_growth, half_widths, jump_law, planned_shifts
from ..space.default.grid import Axes, spacing_at
from ..space.default.tables import Layout, Parameters
from ..support.compiled import leaf
from ..support.records import Table
from .kinks import Kink, Kinks, along_axis, convected, deviation_across, normal_in_frame, normal_of, offset_of
from .runs import Unresolved
from .tables import Discontinuity

_UNSMOOTHED_KINK = 11 / 90
_MISSED_GREEK = 0.05
_GREEK_REACH = 2.0
_NARROWEST_GREEK = 0.01
_TRAIL_LENGTH = 8 / 3
_TRAIL_WAVE = 2.0
_TRAIL_GAMMA = 0.3
_CONVECTION_PHASE_ERROR = 1 / 30
_JUMP_PHASE_ERROR = 1 / 200
_COARSEST_WAVE = 10.0
_LOST_PHASE = 0.5
_OPPOSITE_PHASE = 2.0
_END_OF_KINK = 2.0
_END_OVERTONES = 5.0


@leaf
def fill_unresolved(
    model: Parameters,
    layout: Layout,
    axes: Axes,
    kinks: Kinks,
    discontinuities: Table[Discontinuity],
    error: Unresolved,
) -> None:
    diffusion, jump = diffusion_law(model, layout.shear, planned_shifts(layout)), jump_law(model, layout.shear)
    region, error.price, error.delta, error.gamma, error.theta = half_widths(model, layout.shear), 0.0, 0.0, 0.0, 0.0
    for kink in kinks:
        normal, spacing = normal_in_frame(kink, layout.shear), 0.0
        for k in range(0 if kink.is_level else model.axes):
            spacing = max(spacing, abs(normal[k]) * spacing_at(axes[k], offset_of(kink, diffusion, jump, region[k], k)))
        if spacing > 0:
            _add_narrow_kink(model, kink, spacing, error)
            _add_trail(model, kink, convected(layout, kink), spacing, error)
            _add_lost_ripple(model, kink, convected(layout, kink), spacing, error)
    for k in range(model.axes):
        offset = math.sqrt(model.jumps) * model.assets[k].jump_mean
        spacing = max(spacing_at(axes[k], offset), k * abs(layout.shear) * spacing_at(axes[0], 0.0))
        _add_end_of_kink(model, k, layout.axes[k].shift + k * layout.shear * layout.axes[0].shift, spacing, error)
    if model.digital:  # Its price is the slope of the kink's.
        error.price, error.delta, error.theta = error.delta, error.gamma, 0.0
    for step in discontinuities:
        _add_narrow_step(step, spacing_at(axes[step.axis], step.x), error)


@leaf
def _add_narrow_kink(model: Parameters, kink: Kink, spacing: float, error: Unresolved) -> None:
    """Averaging leaves _UNSMOOTHED_KINK · weight · (h − width) in the price. Of the kink's own Greeks, a share

        min(_MISSED_GREEK · ((h / width)⁴ − 1), 1) · exp(−½ (distance / (_GREEK_REACH · h))²)

    is missed, the width counting as at least _NARROWEST_GREEK · h.
    """
    if spacing <= kink.width:
        return
    error.price += _UNSMOOTHED_KINK * kink.weight * (spacing - kink.width)
    if not model.early:
        width = max(kink.width, _NARROWEST_GREEK * spacing)
        missed = min(_MISSED_GREEK * ((spacing / width) ** 4 - 1), 1.0) * kink.weight
        missed *= math.exp(-0.5 * (kink.distance / (_GREEK_REACH * spacing)) ** 2)
        error.delta += 0.5 * missed
        error.gamma += missed / (math.sqrt(2 * math.pi) * width)
        error.theta += 0.5 * missed * kink.width / math.sqrt(2 * math.pi)


@leaf
def _add_trail(model: Parameters, kink: Kink, carried: float, spacing: float, error: Unresolved) -> None:
    """Five-point differences carry waves at −5/3 to 1 times their speed, backwards from ω = _TRAIL_WAVE / h. So a sharp
    kink leaves a trail of them, of the length L = _TRAIL_LENGTH · |carried|, with

        gamma = _TRAIL_GAMMA · weight · exp(−½ (ω · deviation)²) / √(h (L + h)).
    """
    length, omega = _TRAIL_LENGTH * abs(carried), _TRAIL_WAVE / spacing
    if kink.distance < length and not model.early:
        smoothing = omega * deviation_across(model, kink.jumps, normal_of(kink))
        gamma = _TRAIL_GAMMA * kink.weight * math.exp(-0.5 * smoothing**2) / math.sqrt(spacing * (length + spacing))
        error.delta += gamma / omega
        error.gamma += gamma


@leaf
def _phase_error(jumps: float, carried: float, omega: float, spacing: float) -> float:
    """Differences move a wave too slowly by _CONVECTION_PHASE_ERROR · (ωh)⁴, and each jump's interpolation misses it
    by _JUMP_PHASE_ERROR · (ωh)⁶. There ωh is at most _COARSEST_WAVE."""
    coarseness = min(omega * spacing, _COARSEST_WAVE)
    return abs(carried) * omega * coarseness**4 * _CONVECTION_PHASE_ERROR + jumps * coarseness**6 * _JUMP_PHASE_ERROR


@leaf
def _add_lost_ripple(model: Parameters, kink: Kink, carried: float, spacing: float, error: Unresolved) -> None:
    """Jumps of nearly fixed size repeat a kink at even intervals, as a wave with ω = 2π / interval and

        height = weight / (width · ω²) · exp(−½ (ω · deviation)² − ½ (distance / width)²).

    Beyond a phase error of _LOST_PHASE the levels agree on a wrong wave, which costs up to _OPPOSITE_PHASE heights.
    """
    mean = jump_law(model, 0.0).mean
    interval = abs(mean[0] * kink.normal1 + mean[1] * kink.normal2 + mean[2] * kink.normal3)
    if kink.jumps < 2 or interval < 1e-9:
        return
    omega, width = 2 * math.pi / interval, max(kink.width, interval)
    phase_error = _phase_error(model.jumps, carried, omega, spacing)
    if phase_error > _LOST_PHASE:
        smoothing = omega * deviation_across(model, kink.jumps, normal_of(kink))
        height = kink.weight / (width * omega**2) * math.exp(-0.5 * (smoothing**2 + (kink.distance / width) ** 2))
        error.price += height * min(phase_error, _OPPOSITE_PHASE)


@leaf
def _add_end_of_kink(model: Parameters, axis: int, carried: float, spacing: float, error: Unresolved) -> None:
    """The same wave in this asset, at the end of a curved kink, for the count n of jumps that leads to the strike K.
    The largest other price s does not smooth it while s < _END_OF_KINK · K / ω. With its overtones,

        height = _END_OVERTONES · 2 P(s is so small) · P(n) · K / (interval · ω²) · exp(−½ (ω · deviation)²).
    """
    one, two = (axis + 1) % model.axes, (axis + model.axes - 1) % model.axes
    largest = one if abs(model.assets[one].amount) >= abs(model.assets[two].amount) else two
    asset, other, strike = model.assets[axis], model.assets[largest], model.strike
    is_curved = model.combine == SUM and asset.amount * strike > 0 and other.amount != 0
    if not is_curved or model.jumps == 0 or abs(asset.jump_mean) < 1e-9:
        return
    count = (math.log(strike / asset.amount) - forward_growth(model, asset)) / asset.jump_mean
    if not 1.5 < count < 1e6:
        return
    n, omega = int(count + 0.5), 2 * math.pi / abs(asset.jump_mean)
    median = math.log(abs(other.amount)) + forward_growth(model, other) + n * other.jump_mean
    margin = (math.log(_END_OF_KINK * abs(strike) / omega) - median) / (
        deviation_across(model, n, along_axis(largest)) + 1e-9
    )
    log_probability = n * math.log(model.jumps) - model.jumps - math.lgamma(n + 1.0) - model.rate
    kept = bounded_exp(log_probability - 0.5 * (omega * deviation_across(model, n, along_axis(axis))) ** 2)
    height = _END_OVERTONES * math.erfc(-margin / math.sqrt(2)) * kept * abs(strike / asset.jump_mean) / omega**2
    error.price += height / _END_OVERTONES * min(_phase_error(model.jumps, carried, omega, spacing), 1.0)
    error.delta += height * omega
    error.gamma += height * omega**2
    error.theta += height * omega * abs(forward_growth(model, asset))


@leaf
def _add_narrow_step(step: Discontinuity, spacing: float, error: Unresolved) -> None:
    """A share probability · (1 − width / h)⁺ of a discontinuity is missed."""
    missed = step.probability * max(1 - step.width / spacing, 0.0)
    error.price += _UNSMOOTHED_KINK * missed
    error.delta += missed
    error.gamma += missed
    error.theta += missed
