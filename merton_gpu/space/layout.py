"""Choosing the frame and the grid for a contract, and guessing the resolution that meets `tol`.

The constants here were fitted on random contracts. They affect the running time only: a guess
that is too low is caught by the error estimate.
"""

import math
from typing import Any

import numpy as np

from ..compiled import compiled, helper, leaf
from .frame import bounded_exp, diffusion_law, jump_law
from .grid import spacing_at
from .kinks import COUNT, NORMAL1, NORMAL2, STAKE, WIDTH, find_kinks
from .reach import FURTHEST, reach

TRUNCATION_SHARE = 0.04
"""Of the tolerance, for the four edges together."""

_LARGEST_SHEAR = 3.0
_SPACE_ERROR = 0.05
_COARSEST_STEP = 0.3
"""In ξ: neighbouring cells differ by this much at most."""
_ROUGH_REACH = 5.0
# Smoothing leaves 11/90 of a spacing on a kink that nothing blurs.
_UNRESOLVED_ERROR = 11 / 90


@compiled
def choose_layouts(terms: Any, layouts: Any, knobs: np.ndarray) -> None:
    """Fill `layouts`, whose `tol` is given."""
    for contract in range(len(terms)):
        _choose_layout(terms[contract], layouts[contract], knobs)


@helper
def _choose_layout(terms: Any, layout: Any, knobs: np.ndarray) -> None:
    kinks = find_kinks(terms, layout.tol)
    least, best_shear, best_share = math.inf, 0.0, 0.0
    for candidate in range(4):
        shear = _candidate_shear(terms, candidate)
        if candidate > 0 and shear == 0:
            continue
        for third in range(3 if terms.jumps > 0 else 1):
            share = 0.5 * third if knobs[0] < 0 else knobs[0]
            _set_frame(terms, layout, shear, share)
            _fit_grid(terms, layout, kinks, False)
            cost = layout.nodes1 * layout.nodes2 * layout.steps * (1.0 if candidate == 0 else knobs[1])
            if cost < least:
                least, best_shear, best_share = cost, shear, share
    _set_frame(terms, layout, best_shear, best_share)
    _fit_grid(terms, layout, kinks, True)


@leaf
def _candidate_shear(terms: Any, candidate: int) -> float:
    """None, or the one that decorrelates the terms with no jump, one jump or all of them."""
    if candidate == 0 or terms.half_width1 > 0 or (candidate > 1 and terms.jumps == 0):
        return 0.0
    count = 0.0 if candidate == 1 else 1.0 if candidate == 2 else terms.jumps
    variance = terms.deviation1**2 + count * terms.jump_vol1**2
    covariance = terms.rho * terms.deviation1 * terms.deviation2
    covariance += count * terms.jump_rho * terms.jump_vol1 * terms.jump_vol2
    if candidate == 3:
        variance += count * terms.jump_mean1**2
        covariance += count * terms.jump_mean1 * terms.jump_mean2
    return covariance / variance if abs(covariance) < _LARGEST_SHEAR * variance else 0.0


@leaf
def _set_frame(terms: Any, layout: Any, shear: float, share: float) -> None:
    jump = jump_law(terms, shear)
    layout.shear = shear
    layout.shift1 = share * terms.jumps * (bounded_exp(jump.mean1 + 0.5 * jump.variance1) - 1)
    layout.shift2 = share * terms.jumps * (bounded_exp(jump.mean2 + 0.5 * jump.variance2) - 1)


@leaf
def _fit_grid(terms: Any, layout: Any, kinks: np.ndarray, final: bool) -> None:
    layout.truncation = TRUNCATION_SHARE * layout.tol
    layout.core1, layout.low1, layout.high1, layout.nodes1, layout.probe1 = _fit_axis(terms, layout, kinks, 0, final)
    layout.core2, layout.low2, layout.high2, layout.nodes2, layout.probe2 = _fit_axis(terms, layout, kinks, 1, final)
    layout.steps = _guess_steps(terms, layout, kinks)


@leaf
def _seen_from_axis(terms: Any, layout: Any, kink: np.ndarray, axis: int) -> tuple[float, float]:
    """The kink's normal along `axis`, and how far from the grid's centre its term has its mass."""
    diffusion = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(terms, layout.shear)
    n = kink[COUNT]
    if axis == 0:
        normal, half_width = kink[NORMAL1] + layout.shear * kink[NORMAL2], terms.half_width1
        mean, variance = diffusion.mean1 + n * jump.mean1, diffusion.variance1 + n * jump.variance1
    else:
        normal, half_width = kink[NORMAL2], terms.half_width2
        mean, variance = diffusion.mean2 + n * jump.mean2, diffusion.variance2 + n * jump.variance2
    offset = abs(mean + 0.5 * variance) + half_width
    return abs(normal), math.sqrt(offset * offset + 1.5 * variance + 0.25 * variance * variance)


@leaf
def _width_to_resolve(layout: Any, kink: np.ndarray) -> float:
    """Detail finer than this cannot move the price by the tolerance."""
    return max(kink[WIDTH], 0.3 * layout.tol / kink[STAKE])


@leaf
def _carried(layout: Any, kink: np.ndarray) -> float:
    """How far convection carries the kink across itself."""
    return layout.shift1 * (kink[NORMAL1] + layout.shear * kink[NORMAL2]) + layout.shift2 * kink[NORMAL2]


@leaf
def _fit_axis(
    terms: Any, layout: Any, kinks: np.ndarray, axis: int, final: bool
) -> tuple[float, float, float, float, float]:
    """Minimise the nodes for a modelled error of Δξ⁴ Σ weight · (core² + offset²)²."""
    moment0 = moment2 = moment4 = furthest = 0.0
    sharpest = 0.2
    for kink in kinks:
        normal, offset = _seen_from_axis(terms, layout, kink, axis)
        width = _width_to_resolve(layout, kink)
        weight = kink[STAKE] * normal**4 / width**3 * (1 + abs(_carried(layout, kink)) / width)
        moment0 += weight
        moment2 += weight * offset**2
        moment4 += weight * offset**4
        furthest = max(furthest, offset)
        if width < sharpest * normal:
            sharpest = width / normal
    half_width = terms.half_width1 if axis == 0 else terms.half_width2
    low = high = _ROUGH_REACH * furthest
    if final:
        allowance = 0.25 * TRUNCATION_SHARE * layout.tol
        low, high = reach(terms, layout, axis, -1.0, allowance), reach(terms, layout, axis, 1.0, allowance)
        if max(low, high) > FURTHEST:
            layout.truncation = math.inf
    # Even an axis along which nothing moves needs some width, for the Greeks.
    least = max(0.5 * sharpest, 0.1 * max(low, high))
    low, high = min(max(low, least), FURTHEST) + half_width, min(max(high, least), FURTHEST) + half_width

    fewest, best_core = math.inf, 0.0
    core = 0.5 * max(low, high)
    while True:
        error = _SPACE_ERROR * (moment0 * core**4 + 2 * moment2 * core**2 + moment4)
        step = min((layout.tol / (error + 1e-300)) ** 0.25, _COARSEST_STEP)
        nodes = (math.asinh(low / core) + math.asinh(high / core)) / step + 1
        if not nodes < fewest:
            break
        fewest, best_core = nodes, core
        core *= 0.75
    return best_core or core, low, high, max(fewest, 16.0), min(0.5 * sharpest, 0.1 * min(low, high))


@leaf
def _guess_steps(terms: Any, layout: Any, kinks: np.ndarray) -> float:
    """For an extrapolated time error that falls as steps⁻³."""
    jump = jump_law(terms, layout.shear)
    drift1 = terms.jumps * (bounded_exp(jump.mean1 + 0.5 * jump.variance1) - 1) - layout.shift1
    drift2 = terms.jumps * (bounded_exp(jump.mean2 + 0.5 * jump.variance2) - 1) - layout.shift2
    error = 0.05 * max(abs(drift1), abs(drift2 + layout.shear * drift1)) ** 4
    for kink in kinks:
        width = _width_to_resolve(layout, kink)
        error += 0.05 * kink[STAKE] * width * (1 + (_carried(layout, kink) / width) ** 2) ** 2
    return max((error / layout.tol) ** (1 / 3), 2 * terms.jumps, 6.0)


@compiled
def unresolved_errors(terms: Any, layouts: Any, nodes1: int, nodes2: int) -> np.ndarray:
    """What kinks sharper than the grid may cost. Their error is of first order, which a
    comparison of two grids that assumes fourth order would understate."""
    errors = np.zeros(len(terms))
    for contract in range(len(terms)):
        own, layout = terms[contract], layouts[contract]
        for kink in find_kinks(own, layout.tol):
            normal1, offset1 = _seen_from_axis(own, layout, kink, 0)
            normal2, offset2 = _seen_from_axis(own, layout, kink, 1)
            spacing = max(
                normal1 * spacing_at(layout.core1, layout.low1, layout.high1, nodes1, offset1),
                normal2 * spacing_at(layout.core2, layout.low2, layout.high2, nodes2, offset2),
            )
            if spacing > kink[WIDTH]:
                errors[contract] += _UNRESOLVED_ERROR * kink[STAKE] * (spacing - kink[WIDTH])
    return errors
