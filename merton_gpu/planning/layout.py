"""Choosing the frame and the grid for a contract, and guessing the resolution that meets `tol`.

The constants here were fitted on random contracts. They affect the running time only: a guess
that is too low is caught by the error estimate.
"""

import math

import numpy as np

from ..contracts.payoffs import MAX, MIN
from ..space.default.frame import bounded_exp, diffusion_law, half_widths, hold_ridge_still, jump_growth, jump_law
from ..space.default.grid import axis_of, spacing_at
from ..space.default.parity import BOUNDED, LIKE_EITHER, growth_of_payoff
from ..space.default.records import Layout, Terms
from ..support.compiled import any_bool, any_int, compiled, helper, leaf
from ..support.records import Table
from .jump_plan import quadrature_points_needed
from .kinks import COUNT, DISTANCE, LIFE, NORMAL1, NORMAL2, STAKE, WIDTH, find_kinks, ripple
from .reach import FURTHEST, reach

TRUNCATION_SHARE = 0.04
"""Of the tolerance, for the four edges together."""

_LARGEST_SHEAR = 3.0
_SPACE_ERROR = 0.003
_MARGIN = 3.0
"""Space and time share the tolerance, and their estimates carry a safety factor."""
_COARSEST_STEP = 0.3
"""In ξ: neighbouring cells differ by this much at most."""
_ROUGH_REACH = 5.0
# Smoothing leaves 11/90 of a spacing on a kink that nothing blurs.
_UNRESOLVED_ERROR = 11 / 90


@compiled
def choose_layouts(terms: Table[Terms], layouts: Table[Layout], fixed: bool) -> None:
    """Fill `layouts`, whose `tol` is given.

    With `fixed` numerics the caller sets the steps, so convection is avoided, which would limit
    them; and a surface is not sheared, so that its nodes are the grid's.
    """
    for contract in range(len(terms)):
        _choose_layout(terms[contract], layouts[contract], fixed)


@compiled
def hold_ridges_still(terms: Table[Terms], layouts: Table[Layout]) -> None:
    """For layouts that are reused with a slightly different model."""
    for contract in range(len(terms)):
        if layouts[contract].has_ridge:
            hold_ridge_still(terms[contract], layouts[contract])


@helper
def _choose_layout(terms: Terms, layout: Layout, fixed: bool) -> None:
    kinks = find_kinks(terms, layout.tol)
    concave = terms.combine == (MIN if terms.sign > 0 else MAX)
    if terms.american and concave and terms.amount1 > 0 and terms.amount2 > 0:
        layout.has_ridge, layout.ridge = True, math.log(terms.amount1 / terms.amount2)
    least, best_shear, best_share = math.inf, 0.0, 0.0
    for candidate in range(1 if layout.has_ridge or (fixed and terms.half_width1 > 0) else 5):
        shear = 1.0 if layout.has_ridge else _candidate_shear(terms, candidate)
        if candidate > 0 and shear == 0:
            continue
        layout.shear = shear
        step_cost = 1 + 0.4 * quadrature_points_needed(terms, layout, kinks, 1.0) if terms.jumps > 0 else 1.0
        step_cost *= _cost_of_mixed_term(terms, shear)
        for halves in range(3 if terms.jumps > 0 and not fixed else 1):
            _set_frame(terms, layout, shear, 0.5 * halves)
            _fit_grid(terms, layout, kinks, any_bool(False))
            nodes = min(max(layout.nodes1, layout.nodes2, 32.0), 1e6)
            steps = max(layout.steps, 1.5 * _stable_steps(terms, layout, int(nodes), int(nodes), 0.5), 8.0)
            # Unsheared, linear payoffs are exact; the diffusion's own shear saves the mixed term.
            cost = (
                nodes * max(min(layout.nodes1, layout.nodes2), 0.5 * nodes) * steps * step_cost * (1 + 0.04 * candidate)
            )
            if cost < least or (candidate == 0 and halves == 0):
                least, best_shear, best_share = cost, shear, 0.5 * halves
    _set_frame(terms, layout, best_shear, best_share)
    _fit_grid(terms, layout, kinks, any_bool(True))


@leaf
def _cost_of_mixed_term(terms: Terms, shear: float) -> float:
    """Near a correlation of ±1 the sweeps hardly damp the ripples from the kinks, unless many jumps do."""
    law = diffusion_law(terms, shear, 0.0, 0.0)
    squared = law.covariance**2 / (law.variance1 * law.variance2 + 1e-24 * law.variance1**2 + 1e-300)
    return 1 + 60 * max(squared - 0.85, 0.0) / (1 + (terms.jumps / 6) ** 4)


@leaf
def _candidate_shear(terms: Terms, candidate: int) -> float:
    """None; the one that decorrelates the terms with no jump, one jump or all of them; or one."""
    if candidate == 4:
        return 1.0
    if candidate == 0 or (candidate > 1 and terms.jumps == 0):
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
def _set_frame(terms: Terms, layout: Layout, shear: float, share: float) -> None:
    jump = jump_law(terms, shear)
    layout.shear = shear
    layout.shift1 = share * terms.jumps * (bounded_exp(jump.mean1 + 0.5 * jump.variance1) - 1)
    layout.shift2 = share * terms.jumps * (bounded_exp(jump.mean2 + 0.5 * jump.variance2) - 1)
    if layout.has_ridge:
        hold_ridge_still(terms, layout)


@leaf
def _fit_grid(terms: Terms, layout: Layout, kinks: np.ndarray, final: bool) -> None:
    layout.truncation = TRUNCATION_SHARE * layout.tol
    layout.core1, layout.low1, layout.high1, layout.nodes1, layout.probe1 = _fit_axis(
        terms, layout, kinks, any_int(0), final
    )
    layout.core2, layout.low2, layout.high2, layout.nodes2, layout.probe2 = _fit_axis(
        terms, layout, kinks, any_int(1), final
    )
    layout.steps = _guess_steps(terms, layout, kinks)


@leaf
def _seen_from_axis(terms: Terms, layout: Layout, kink: np.ndarray, axis: int) -> tuple[float, float]:
    """The kink's normal along `axis`, and how far from the grid's centre its term has its mass."""
    diffusion = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(terms, layout.shear)
    n, life = kink[COUNT], kink[LIFE]
    if axis == 0:
        normal = kink[NORMAL1] + layout.shear * kink[NORMAL2]
        mean, variance = life * diffusion.mean1 + n * jump.mean1, life * diffusion.variance1 + n * jump.variance1
    else:
        normal = kink[NORMAL2]
        mean, variance = life * diffusion.mean2 + n * jump.mean2, life * diffusion.variance2 + n * jump.variance2
    offset = abs(mean + 0.5 * variance) + half_widths(terms, layout.shear)[axis]
    return abs(normal), math.sqrt(offset * offset + 2.5 * variance + 0.5 * variance * variance)


@leaf
def _width_to_resolve(layout: Layout, kink: np.ndarray) -> float:
    """Detail finer than this cannot move the price by the tolerance."""
    return max(kink[WIDTH], 0.3 * layout.tol / kink[STAKE])


@leaf
def _carried(layout: Layout, kink: np.ndarray) -> float:
    """How far convection carries the kink across itself."""
    return kink[LIFE] * (layout.shift1 * (kink[NORMAL1] + layout.shear * kink[NORMAL2]) + layout.shift2 * kink[NORMAL2])


@leaf
def _sheared_growth(terms: Terms, layout: Layout) -> tuple[float, float]:
    """Weight and offset of the error in z₁^shear, for which the differences are not exact."""
    diffusion = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    jump = jump_law(terms, layout.shear)
    variance = diffusion.variance1 + terms.jumps * (jump.mean1**2 + jump.variance1)
    mean = diffusion.mean1 + terms.jumps * jump.mean1
    weight = abs(terms.amount2 * layout.shear * (1 - layout.shear)) * (variance + abs(layout.shift1))
    if growth_of_payoff(terms) != BOUNDED:
        weight, mean = 4 * weight, abs(mean + 0.5 * variance) + 0.5 * variance
    return weight, math.sqrt(mean * mean + variance)


@leaf
def _core_for_ridge(terms: Terms, layout: Layout, axis: int) -> float:
    """However far the jumps reach, the value is won by diffusing onto the ridge, which ends at the strike."""
    law = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    if axis == 1:
        return math.sqrt(layout.ridge**2 + 0.25 * law.variance2 / (1 + terms.jumps))
    end = math.log(max(terms.strike, 1e-300) / terms.amount1)
    return math.sqrt(end**2 + law.variance1 / (1 + terms.jumps))


@leaf
def _fit_axis(
    terms: Terms, layout: Layout, kinks: np.ndarray, axis: int, final: bool
) -> tuple[float, float, float, float, float]:
    """Minimise the nodes for a modelled error of Δξ⁴ Σ weight · (core² + offset²)²."""
    moment0 = moment2 = moment4 = furthest = 0.0
    sharpest = 1.0
    for kink in kinks:
        normal, offset = _seen_from_axis(terms, layout, kink, axis)
        width = _width_to_resolve(layout, kink)
        weight = kink[STAKE] * normal**4 / width**3 * (1 + 0.25 * abs(_carried(layout, kink)) / width)
        moment0 += weight
        moment2 += weight * offset**2
        moment4 += weight * offset**4
        furthest = max(furthest, offset)
        if width < sharpest * normal:
            sharpest = width / normal
    if axis == 0:
        weight, offset = _sheared_growth(terms, layout)
        moment0, moment2, moment4 = moment0 + weight, moment2 + weight * offset**2, moment4 + weight * offset**4
    half_width = half_widths(terms, layout.shear)[axis]
    low = high = _ROUGH_REACH * furthest
    if final:
        allowance = 0.25 * TRUNCATION_SHARE * layout.tol
        low, high = reach(terms, layout, axis, -1.0, allowance), reach(terms, layout, axis, 1.0, allowance)
        if max(low, high) > FURTHEST:
            layout.truncation = math.inf
    flat = max(low, high) < 5e-3 * min(sharpest, 0.2)
    # Even an axis along which nothing moves needs some width, for the Greeks.
    least = max(min(0.5 * sharpest, 0.1), 0.1 * max(low, high))
    low, high = min(max(low, least), FURTHEST) + half_width, min(max(high, least), FURTHEST) + half_width

    fewest, best_core = math.inf, 0.0
    core = 0.5 * max(low, high)
    if layout.has_ridge:
        core = min(core, max(_core_for_ridge(terms, layout, axis), 0.02 * core) + half_width)
    while True:
        error = _MARGIN * _SPACE_ERROR * (moment0 * core**4 + 2 * moment2 * core**2 + moment4)
        step = min((layout.tol / (error + 1e-300)) ** 0.25, _COARSEST_STEP)
        nodes = (math.asinh(low / core) + math.asinh(high / core)) / step + 1
        if not nodes < fewest:
            break
        fewest, best_core = nodes, core
        core *= 0.75
    if terms.early:  # An exercise boundary is resolved to a lower order.
        fewest *= 1.3 * (1e-5 / layout.tol) ** (1 / 8)
    # An American price's error swings from cell to cell, so near probes see it as well as far ones.
    probe = min(0.5 * sharpest, 0.15 * min(low, high)) * (0.3 if terms.american else 1.0)
    return best_core or core, low, high, 0.0 if flat else fewest, probe


@leaf
def _guess_steps(terms: Terms, layout: Layout, kinks: np.ndarray) -> float:
    """For an extrapolated time error that falls as steps⁻³."""
    jump = jump_law(terms, layout.shear)
    growth1, growth2 = jump_growth(terms)
    left1, left2 = growth1 - layout.shift1, growth2 - layout.shift2 - layout.shear * layout.shift1
    # Convection that is left to the explicit jumps shows in the linear parts of the price.
    linear = 0.003 if growth_of_payoff(terms) == LIKE_EITHER else 0.0003
    error = linear * (abs(terms.amount1) * (left1**2 + left1**4) + abs(terms.amount2) * (left2**2 + left2**4))
    for kink in kinks:
        width = _width_to_resolve(layout, kink)
        normal1, normal2 = kink[NORMAL1] + layout.shear * kink[NORMAL2], kink[NORMAL2]
        # How fast the jumps and the convection change a wave as sharp as the kink.
        omega = 1.45 / width
        phase = omega * (jump.mean1 * normal1 + jump.mean2 * normal2)
        blur = jump.variance1 * normal1**2 + (2 * jump.covariance * normal1 + jump.variance2 * normal2) * normal2
        kept = terms.jumps * math.exp(-0.5 * omega**2 * max(blur, 0.0))
        speed = (kept * math.cos(phase) - terms.jumps) ** 2 + (
            kept * math.sin(phase) - omega * _carried(layout, kink)
        ) ** 2
        error += (
            kink[STAKE]
            * width
            * (0.0005 + 0.01 * kink[LIFE] ** 2 * speed)
            * math.exp(-0.2 * (kink[DISTANCE] / width) ** 2)
        )
    steps = (_MARGIN * error / layout.tol) ** (1 / 3)
    if not terms.early:
        return steps
    # With early exercise the error that is estimated falls only as steps⁻².
    growth_error = 50 * linear * (abs(terms.amount1 * left1**3) + abs(terms.amount2 * left2**3))
    return max(3 * steps * (1e-5 / layout.tol) ** (1 / 6), math.sqrt(growth_error / layout.tol))


@leaf
def _stable_steps(terms: Terms, layout: Layout, nodes1: int, nodes2: int, jump_step: float) -> float:
    """Equal steps that keep λΔt ≤ `jump_step` and, where convection outweighs diffusion, move it a cell at most."""
    law = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    speed1, speed2 = abs(layout.shift1) + 1e-300, abs(layout.shift2) + 1e-300
    cell1 = max(spacing_at(axis_of(layout, any_int(0), nodes1), 0.0), 0.5 * law.variance1 / speed1)
    cell2 = max(spacing_at(axis_of(layout, any_int(1), nodes2), 0.0), 0.5 * law.variance2 / speed2)
    return max(terms.jumps / jump_step, speed1 / cell1, speed2 / cell2)


@compiled
def stable_steps(terms: Table[Terms], layouts: Table[Layout], nodes: np.ndarray, jump_step: float) -> np.ndarray:
    steps = np.empty(len(terms))
    for contract in range(len(terms)):
        steps[contract] = _stable_steps(
            terms[contract], layouts[contract], nodes[contract, 0], nodes[contract, 1], jump_step
        )
    return steps


@compiled
def unresolved_errors(terms: Table[Terms], layouts: Table[Layout], nodes: np.ndarray) -> np.ndarray:
    """What features finer than the grid may cost. A kink's error is then of first order, and a
    ripple's the same on every grid, so comparing levels would understate them."""
    errors = np.zeros(len(terms))
    for contract in range(len(terms)):
        own, layout = terms[contract], layouts[contract]
        nodes1, nodes2 = nodes[contract, 0], nodes[contract, 1]
        for kink in find_kinks(own, layout.tol):
            normal1, offset1 = _seen_from_axis(own, layout, kink, any_int(0))
            normal2, offset2 = _seen_from_axis(own, layout, kink, any_int(1))
            spacing = max(
                normal1 * spacing_at(axis_of(layout, any_int(0), nodes1), offset1),
                normal2 * spacing_at(axis_of(layout, any_int(1), nodes2), offset2),
            )
            if spacing > kink[WIDTH]:
                errors[contract] += _UNRESOLVED_ERROR * kink[STAKE] * (spacing - kink[WIDTH])
            omega, height = ripple(own, kink)
            coarseness = min(omega * spacing, 10.0)
            phase_error = abs(_carried(layout, kink)) * omega * coarseness**4 / 30 + own.jumps * coarseness**6 / 200
            if phase_error > 0.5:
                errors[contract] += height * min(phase_error, 2.0)
    return errors
