"""The errors that comparing levels would miss, because neither grid resolves their cause."""

import math
from dataclasses import dataclass

import numpy as np

from ..contracts.payoffs import SUM
from ..space.default.frame import bounded_exp, forward_growth
from ..space.default.grid import axis_of, spacing_at
from ..space.default.tables import Grids, Parameters
from ..support.borrowing import borrowed
from ..support.compiled import any_int, compiled, leaf
from ..support.records import Table
from .kinks import Kink, convected, deviation_across, find_kinks, seen_from_axis

_UNSMOOTHED_KINK = 11 / 90
"""Averaging leaves this share of a spacing on a kink that nothing smooths."""
_CONVECTION_PHASE_ERROR = 1 / 30
"""Five-point differences move a wave too slowly by this times (ωh)⁴."""
_JUMP_PHASE_ERROR = 1 / 200
"""Six-point interpolation misses a wave by at most 5/1024 of (ωh)⁶, in each jump."""
_COARSEST_WAVE, _LOST_PHASE, _OPPOSITE_PHASE = 10.0, 0.5, 2.0
"""A cap on ωh; the phase error from which levels agree on a wrong wave; and the most that this costs."""
_UNRESOLVED_GREEK, _GREEK_REACH, _SHARPEST_GREEK = 0.05, 2.0, 0.01
"""The share of a kink's Greeks that is missed, for each unit of (spacing / width)⁴; the cells over which that spreads;
and the least share of a cell that a kink counts as wide."""
_END_OF_KINK, _END_OVERTONES = 2.0, 5.0
"""A price below the first times strike / ω does not smooth a wave in the other, and with its overtones that wave is
the second times as high."""
_TRAIL_LENGTH, _TRAIL_WAVE, _TRAIL_BEND = 8 / 3, 2.0, 0.3
"""Five-point differences carry waves at −5/3 to 1 times their speed, backwards from about this ωh. The third is the
trail's bend for each unit of weight / √(spacing · length)."""


@dataclass(slots=True)
class Discontinuity:
    """At a barrier or a trigger that the diffusion alone carries to the spot."""

    axis: int
    x: float
    width: float
    """Over which the diffusion smooths it."""
    probability: float
    """That no jump comes in between."""


@compiled
def unresolved_errors(grids: Grids, discontinuities: Table[Discontinuity], starts: np.ndarray) -> np.ndarray:
    """What features finer than the grid may cost. A kink's error is then of first order, and a
    ripple's the same on every grid, so comparing levels would understate them.

    The columns are for the price and, of a European option, for its slopes, bends and theta.
    """
    grids, errors = borrowed(grids), np.zeros((len(grids.layouts), 4))
    for contract in range(len(grids.layouts)):
        own, layout = grids.parameters[contract], grids.layouts[contract]
        axes = axis_of(grids, contract, any_int(0)), axis_of(grids, contract, any_int(1))
        for kink in find_kinks(own, layout.tol):
            if kink.is_level:
                continue
            normal1, offset1 = seen_from_axis(own, layout, kink, any_int(0))
            normal2, offset2 = seen_from_axis(own, layout, kink, any_int(1))
            spacing = max(normal1 * spacing_at(axes[0], offset1), normal2 * spacing_at(axes[1], offset2))
            if spacing > kink.width:
                errors[contract, 0] += _UNSMOOTHED_KINK * kink.weight * (spacing - kink.width)
            if spacing > kink.width and not own.early:
                width = max(kink.width, _SHARPEST_GREEK * spacing)
                missed = min(_UNRESOLVED_GREEK * ((spacing / width) ** 4 - 1), 1.0) * kink.weight
                missed *= math.exp(-0.5 * (kink.distance / (_GREEK_REACH * spacing)) ** 2)
                errors[contract, 1] += 0.5 * missed
                errors[contract, 2] += missed / (math.sqrt(2 * math.pi) * width)
                errors[contract, 3] += 0.5 * missed * kink.width / math.sqrt(2 * math.pi)
            # Differences carry the grid's shortest waves the wrong way, so a sharp kink leaves a trail of them.
            trail = _TRAIL_LENGTH * abs(convected(layout, kink))
            if kink.distance < trail and spacing > 0 and not own.early:
                omega = _TRAIL_WAVE / spacing
                smoothing = omega * deviation_across(own, kink.jumps, kink.normal1, kink.normal2)
                bend = (
                    _TRAIL_BEND * kink.weight * math.exp(-0.5 * smoothing**2) / math.sqrt(spacing * (trail + spacing))
                )
                errors[contract, 1] += bend / omega
                errors[contract, 2] += bend
            omega, height = _ripple(own, kink)
            phase_error = _phase_error(own.jumps, convected(layout, kink), omega, spacing)
            if phase_error > _LOST_PHASE:
                errors[contract, 0] += height * min(phase_error, _OPPOSITE_PHASE)
        for asset in range(2):
            omega, height = _ripple_of_end(own, any_int(asset))
            offset = math.sqrt(own.jumps) * (own.jump_mean2 if asset else own.jump_mean1)
            spacing = max(spacing_at(axes[asset], offset), asset * abs(layout.shear) * spacing_at(axes[0], 0.0))
            carried = layout.shift2 + layout.shear * layout.shift1 if asset else layout.shift1
            errors[contract, 0] += height / _END_OVERTONES * min(_phase_error(own.jumps, carried, omega, spacing), 1.0)
            errors[contract, 1] += height * omega
            errors[contract, 2] += height * omega**2
            errors[contract, 3] += height * omega * abs(forward_growth(own)[asset])
        if own.digital:  # Its price is the slope of the kink's.
            errors[contract, 0], errors[contract, 1], errors[contract, 3] = (
                errors[contract, 1],
                errors[contract, 2],
                0.0,
            )
        for step in discontinuities[starts[contract] : starts[contract + 1]]:
            missed = step.probability * max(1 - step.width / spacing_at(axes[step.axis], step.x), 0.0)
            for column in range(4):
                errors[contract, column] += missed if column else _UNSMOOTHED_KINK * missed
    return errors


@leaf
def _phase_error(jumps: float, carried: float, omega: float, spacing: float) -> float:
    """Of a wave that convection carries so far, and that is interpolated in each jump."""
    coarseness = min(omega * spacing, _COARSEST_WAVE)
    return abs(carried) * omega * coarseness**4 * _CONVECTION_PHASE_ERROR + jumps * coarseness**6 * _JUMP_PHASE_ERROR


@leaf
def _ripple(parameters: Parameters, kink: Kink) -> tuple[float, float]:
    """Jumps of nearly fixed size repeat a kink at even intervals. The wavenumber and height of that wave."""
    interval = abs(parameters.jump_mean1 * kink.normal1 + parameters.jump_mean2 * kink.normal2)
    if kink.jumps < 2 or interval < 1e-9:
        return 0.0, 0.0
    omega, width = 2 * math.pi / interval, max(kink.width, interval)
    smoothing = omega * deviation_across(parameters, kink.jumps, kink.normal1, kink.normal2)
    return omega, kink.weight / (width * omega**2) * math.exp(-0.5 * (smoothing**2 + (kink.distance / width) ** 2))


@leaf
def _ripple_of_end(parameters: Parameters, asset: int) -> tuple[float, float]:
    """As `_ripple`, for the end of a curved kink: where the other price is small, it hardly smooths this asset's."""
    normal1, normal2 = 1.0 - asset, float(asset)
    amount, other = (parameters.amount2, parameters.amount1) if asset else (parameters.amount1, parameters.amount2)
    mean, other_mean = (
        (parameters.jump_mean2, parameters.jump_mean1) if asset else (parameters.jump_mean1, parameters.jump_mean2)
    )
    if (
        parameters.combine != SUM
        or parameters.jumps == 0
        or amount * parameters.strike <= 0
        or other == 0
        or abs(mean) < 1e-9
    ):
        return 0.0, 0.0
    growths = forward_growth(parameters)
    count = (math.log(parameters.strike / amount) - growths[asset]) / mean
    if not 1.5 < count < 1e6:
        return 0.0, 0.0
    n, omega = int(count + 0.5), 2 * math.pi / abs(mean)
    spread = deviation_across(parameters, n, normal2, normal1) + 1e-9
    median = math.log(abs(other)) + growths[1 - asset] + n * other_mean
    margin = math.log(_END_OF_KINK * abs(parameters.strike) / omega) - median
    log_probability = n * math.log(parameters.jumps) - parameters.jumps - math.lgamma(n + 1.0) - parameters.rate
    kept = bounded_exp(log_probability - 0.5 * (omega * deviation_across(parameters, n, normal1, normal2)) ** 2)
    unsmoothed = _END_OVERTONES * math.erfc(-margin / (math.sqrt(2) * spread))
    return omega, abs(parameters.strike) * kept * unsmoothed / (abs(mean) * omega**2)
