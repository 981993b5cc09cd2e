"""The errors that comparing two levels would miss, because neither grid resolves their cause."""

import math

import numpy as np

from ..contracts.payoffs import SUM
from ..space.default.frame import bounded_exp, forward_growth
from ..space.default.grid import axis_of, spacing_at
from ..space.default.records import Layout, Terms
from ..support.compiled import any_int, compiled, leaf
from ..support.records import Table
from . import tuning
from .kinks import Kink, carried, deviation_across, find_kinks, seen_from_axis


@compiled
def unresolved_errors(terms: Table[Terms], layouts: Table[Layout], nodes: np.ndarray) -> np.ndarray:
    """What features finer than the grid may cost. A kink's error is then of first order, and a
    ripple's the same on every grid, so comparing levels would understate them.

    The columns are for the price and, of a European option, for its slopes, bends and theta.
    """
    errors = np.zeros((len(terms), 4))
    for contract in range(len(terms)):
        own, layout = terms[contract], layouts[contract]
        nodes1, nodes2 = nodes[contract, 0], nodes[contract, 1]
        for kink in find_kinks(own, layout.tol):
            normal1, offset1 = seen_from_axis(own, layout, kink, any_int(0))
            normal2, offset2 = seen_from_axis(own, layout, kink, any_int(1))
            spacing = max(
                normal1 * spacing_at(axis_of(layout, any_int(0), nodes1), offset1),
                normal2 * spacing_at(axis_of(layout, any_int(1), nodes2), offset2),
            )
            if spacing > kink.width:
                errors[contract, 0] += tuning.UNRESOLVED_ERROR * kink.stake * (spacing - kink.width)
            if spacing > kink.width and not own.early:
                width = max(kink.width, tuning.SHARPEST_GREEK * spacing)
                missed = min(tuning.UNRESOLVED_GREEK * ((spacing / width) ** 4 - 1), 1.0) * kink.stake
                missed *= math.exp(-0.5 * (kink.distance / (tuning.GREEK_REACH * spacing)) ** 2)
                errors[contract, 1] += 0.5 * missed
                errors[contract, 2] += missed / (math.sqrt(2 * math.pi) * width)
                errors[contract, 3] += 0.5 * missed * kink.width / math.sqrt(2 * math.pi)
            # Differences carry the grid's shortest waves the wrong way, so a sharp kink leaves a trail of them.
            trail = tuning.TRAIL_LENGTH * abs(carried(layout, kink))
            if kink.distance < trail and spacing > 0 and not own.early:
                omega = tuning.TRAIL_WAVE / spacing
                blur = omega * deviation_across(own, kink.jumps, kink.normal1, kink.normal2)
                bend = (
                    tuning.TRAIL_BEND * kink.stake * math.exp(-0.5 * blur**2) / math.sqrt(spacing * (trail + spacing))
                )
                errors[contract, 1] += bend / omega
                errors[contract, 2] += bend
            omega, height = _ripple(own, kink)
            coarseness = min(omega * spacing, tuning.COARSEST_WAVE)
            phase_error = abs(carried(layout, kink)) * omega * coarseness**4 * tuning.CONVECTION_PHASE_ERROR
            phase_error += own.jumps * coarseness**6 * tuning.JUMP_PHASE_ERROR
            if phase_error > tuning.LOST_PHASE:
                errors[contract, 0] += height * min(phase_error, tuning.OPPOSITE_PHASE)
        for asset in range(2):
            omega, height = _ripple_of_end(own, any_int(asset))
            errors[contract, 1] += height * omega
            errors[contract, 2] += height * omega**2
            errors[contract, 3] += height * omega * abs(forward_growth(own)[asset])
    return errors


@leaf
def _ripple(terms: Terms, kink: Kink) -> tuple[float, float]:
    """Jumps of nearly fixed size repeat a kink at even intervals. The wavenumber and height of that wave."""
    interval = abs(terms.jump_mean1 * kink.normal1 + terms.jump_mean2 * kink.normal2)
    if kink.jumps < 2 or interval < 1e-9:
        return 0.0, 0.0
    omega, width = 2 * math.pi / interval, max(kink.width, interval)
    blur = omega * deviation_across(terms, kink.jumps, kink.normal1, kink.normal2)
    return omega, kink.stake / (width * omega**2) * math.exp(-0.5 * (blur**2 + (kink.distance / width) ** 2))


@leaf
def _ripple_of_end(terms: Terms, asset: int) -> tuple[float, float]:
    """As `_ripple`, for the end of a curved kink: where the other price is small, it hardly blurs this asset's."""
    normal1, normal2 = 1.0 - asset, float(asset)
    amount, other = (terms.amount2, terms.amount1) if asset else (terms.amount1, terms.amount2)
    mean, other_mean = (terms.jump_mean2, terms.jump_mean1) if asset else (terms.jump_mean1, terms.jump_mean2)
    if terms.combine != SUM or terms.jumps == 0 or amount * terms.strike <= 0 or other == 0 or abs(mean) < 1e-9:
        return 0.0, 0.0
    growths = forward_growth(terms)
    count = (math.log(terms.strike / amount) - growths[asset]) / mean
    if not 1.5 < count < 1e6:
        return 0.0, 0.0
    n, omega = int(count + 0.5), 2 * math.pi / abs(mean)
    spread = deviation_across(terms, n, normal2, normal1) + 1e-9
    median = math.log(abs(other)) + growths[1 - asset] + n * other_mean
    margin = math.log(tuning.END_OF_KINK * abs(terms.strike) / omega) - median
    log_weight = n * math.log(terms.jumps) - terms.jumps - math.lgamma(n + 1.0) - terms.rate
    kept = bounded_exp(log_weight - 0.5 * (omega * deviation_across(terms, n, normal1, normal2)) ** 2)
    unblurred = tuning.END_OVERTONES * math.erfc(-margin / (math.sqrt(2) * spread))
    return omega, abs(terms.strike) * kept * unblurred / (abs(mean) * omega**2)
