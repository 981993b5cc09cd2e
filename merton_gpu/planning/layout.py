"""Choosing the frame and the grid, and guessing the resolution that meets `tol`. See `tuning` for the numbers."""

import math

import numpy as np

from ..contracts.payoffs import MAX, MIN
from ..space.default.frame import (
    bounded_exp,
    diffusion_law,
    half_widths,
    hold_ridge_still,
    jump_growth,
    jump_law,
    velocities,
    whole_moments,
)
from ..space.default.grid import axis_of, spacing_at
from ..space.default.parity import BOUNDED, LIKE_EITHER, growth_of_payoff
from ..space.default.records import Layout, Terms
from ..support.compiled import any_bool, any_int, compiled, helper, leaf
from ..support.records import Table
from . import tuning
from .jump_plan import common_shares, quadrature_points_needed
from .kinks import Kink, Kinks, carried, find_kinks, seen_from_axis
from .reach import FURTHEST, reach

TRUNCATION_SHARE = 0.04
"""Of the tolerance, for the edges together."""
_EDGES = 4

_UNSHEARED, _OF_DIFFUSION, _OF_ONE_JUMP, _OF_ALL_JUMPS, _OF_ONE, _SHEARS = range(6)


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
    if terms.american and concave and terms.amount1 > 0 and terms.amount2 > 0 and not terms.upright:
        layout.has_ridge, layout.ridge = True, math.log(terms.amount1 / terms.amount2)
    least, best_shear, best_share = math.inf, 0.0, 0.0
    candidates = 1 if layout.has_ridge or terms.upright or (fixed and terms.half_width1 > 0) else _SHEARS
    for candidate in range(candidates):
        shear = 1.0 if layout.has_ridge else _candidate_shear(terms, candidate)
        if candidate > 0 and shear == 0:
            continue
        cost, share = _cheapest_frame(terms, layout, kinks, shear, fixed)
        cost *= _cost_of_mixed_term(terms, shear) * (1 + tuning.COST_OF_LATER_SHEAR * candidate)
        if terms.jumps > 0 and candidates > 1 and cost < least:  # Else it cannot alter the choice.
            points = quadrature_points_needed(layout, kinks, common_shares(terms, layout, kinks), 1.0)
            cost *= 1 + tuning.COST_OF_QUADRATURE_POINT * points
        if cost < least or candidate == 0:
            least, best_shear, best_share = cost, shear, share
    _set_frame(terms, layout, best_shear, best_share)
    _fit_grid(terms, layout, kinks, any_bool(True))
    if terms.american and terms.half_width1 == 0:
        _place_american_core(terms, layout)


@leaf
def _cheapest_frame(terms: Terms, layout: Layout, kinks: Kinks, shear: float, fixed: bool) -> tuple[float, float]:
    """The updates of a node that this shear needs, and the share of the jumps' growth that is then convected."""
    least, best_share = math.inf, 0.0
    for halves in range(3 if terms.jumps > 0 and not fixed else 1):
        _set_frame(terms, layout, shear, 0.5 * halves)
        _fit_grid(terms, layout, kinks, any_bool(False))
        nodes = min(max(layout.nodes1, layout.nodes2, tuning.FEWEST_NODES), tuning.MOST_NODES_COMPARED)
        stable = _stable_steps(terms, layout, int(nodes), int(nodes), tuning.LARGEST_JUMP_STEP)
        steps = max(layout.steps, tuning.LONGEST_STEP * stable, tuning.FEWEST_STEPS)
        cost = nodes * max(min(layout.nodes1, layout.nodes2), tuning.LEAST_ASPECT * nodes) * steps
        if cost < least:
            least, best_share = cost, 0.5 * halves
    return least, best_share


@leaf
def _place_american_core(terms: Terms, layout: Layout) -> None:
    if not layout.has_ridge:
        layout.core1, layout.core2 = tuning.AMERICAN_CORE * layout.core1, tuning.AMERICAN_CORE * layout.core2
        return
    law, whole = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2), whole_moments(terms, layout)
    along, across = math.sqrt(law.variance1), math.sqrt(law.variance2)
    whole1, whole2 = math.sqrt(whole.variance1), math.sqrt(whole.variance2)
    if _is_in_reach(layout.ridge, across, whole2, layout.low2, layout.high2):
        layout.middle2, layout.core2 = layout.ridge, tuning.RIDGE_CORE * across
        layout.nodes1, layout.nodes2 = tuning.RIDGE_NODES * layout.nodes1, tuning.RIDGE_NODES * layout.nodes2
        # On the ridge's end the error is of a lower order than anywhere off it.
        layout.probe2 = min(layout.probe2, tuning.RIDGE_PROBE * abs(layout.ridge))
        end = _corner(terms) - tuning.RIDGE_END_LIFE * velocities(terms, layout)[0]
        end += terms.sign * tuning.RIDGE_END_OFFSET * along
        if _is_in_reach(end, along, whole1, layout.low1, layout.high1):
            layout.middle1, layout.core1 = end, tuning.RIDGE_END_CORE * along


@leaf
def _is_in_reach(x: float, diffusion: float, whole: float, low: float, high: float) -> bool:
    """`diffusion` and `whole` are deviations."""
    return (
        abs(x) < min(tuning.RIDGE_IN_REACH * whole, 0.5 * min(low, high)) and diffusion > tuning.RIDGE_DIFFUSES * whole
    )


@leaf
def _corner(terms: Terms) -> float:
    """Where a ridge meets the strike, in ln(s₁ / spot₁)."""
    return math.log(max(terms.strike, 1e-300) / terms.amount1)


@leaf
def _cost_of_mixed_term(terms: Terms, shear: float) -> float:
    """Near a correlation of ±1 the sweeps hardly damp the ripples from the kinks, unless many jumps do."""
    law = diffusion_law(terms, shear, 0.0, 0.0)
    squared = law.covariance**2 / (law.variance1 * law.variance2 + 1e-24 * law.variance1**2 + 1e-300)
    excess = max(squared - tuning.RIPPLING_CORRELATION, 0.0)
    return 1 + tuning.COST_OF_RIPPLES * excess / (1 + (terms.jumps / tuning.JUMPS_THAT_DAMP) ** 4)


@leaf
def _candidate_shear(terms: Terms, candidate: int) -> float:
    """None; the one that decorrelates the terms with no jump, one jump or all of them; or one."""
    if candidate == _OF_ONE:
        return 1.0
    if candidate == _UNSHEARED or (candidate > _OF_DIFFUSION and terms.jumps == 0):
        return 0.0
    count = 0.0 if candidate == _OF_DIFFUSION else 1.0 if candidate == _OF_ONE_JUMP else terms.jumps
    variance = terms.deviation1**2 + count * terms.jump_vol1**2
    covariance = terms.rho * terms.deviation1 * terms.deviation2
    covariance += count * terms.jump_rho * terms.jump_vol1 * terms.jump_vol2
    if candidate == _OF_ALL_JUMPS:
        variance += count * terms.jump_mean1**2
        covariance += count * terms.jump_mean1 * terms.jump_mean2
    return covariance / variance if abs(covariance) < tuning.LARGEST_SHEAR * variance else 0.0


@leaf
def _set_frame(terms: Terms, layout: Layout, shear: float, share: float) -> None:
    jump = jump_law(terms, shear)
    layout.shear = shear
    layout.shift1 = share * terms.jumps * (bounded_exp(jump.mean1 + 0.5 * jump.variance1) - 1)
    layout.shift2 = share * terms.jumps * (bounded_exp(jump.mean2 + 0.5 * jump.variance2) - 1)
    if layout.has_ridge:
        hold_ridge_still(terms, layout)


@leaf
def _fit_grid(terms: Terms, layout: Layout, kinks: Kinks, final: bool) -> None:
    layout.truncation = TRUNCATION_SHARE * layout.tol
    layout.core1, layout.low1, layout.high1, layout.nodes1, layout.probe1 = _fit_axis(
        terms, layout, kinks, any_int(0), final
    )
    layout.core2, layout.low2, layout.high2, layout.nodes2, layout.probe2 = _fit_axis(
        terms, layout, kinks, any_int(1), final
    )
    layout.steps = _guess_steps(terms, layout, kinks)


@leaf
def _width_to_resolve(layout: Layout, kink: Kink) -> float:
    """Detail finer than this cannot move the price by the tolerance."""
    return max(kink.width, tuning.FINEST_DETAIL * layout.tol / kink.stake)


@leaf
def _sheared_growth(terms: Terms, layout: Layout) -> tuple[float, float]:
    """Weight and offset of the error in z₁^shear, for which the differences are not exact."""
    whole = whole_moments(terms, layout)
    mean, variance = whole.mean1, whole.variance1
    weight = abs(terms.amount2 * layout.shear * (1 - layout.shear)) * (variance + abs(layout.shift1))
    if growth_of_payoff(terms) != BOUNDED:
        weight, mean = tuning.GROWING_SHEAR_ERROR * weight, abs(mean + 0.5 * variance) + 0.5 * variance
    return weight, math.sqrt(mean * mean + variance)


@leaf
def _core_for_ridge(terms: Terms, layout: Layout, axis: int) -> float:
    """However far the jumps reach, the value is won by diffusing onto the ridge, which ends at the strike."""
    law = diffusion_law(terms, layout.shear, layout.shift1, layout.shift2)
    if axis == 1:
        return math.sqrt(layout.ridge**2 + tuning.RIDGE_CORE_VARIANCE * law.variance2 / (1 + terms.jumps))
    return math.sqrt(_corner(terms) ** 2 + law.variance1 / (1 + terms.jumps))


@leaf
def _fit_axis(
    terms: Terms, layout: Layout, kinks: Kinks, axis: int, final: bool
) -> tuple[float, float, float, float, float]:
    """Minimise the nodes for a modelled error of Δξ⁴ Σ weight · (core² + offset²)²."""
    moment0 = moment2 = moment4 = furthest = 0.0
    sharpest = 1.0
    for kink in kinks:
        normal, offset = seen_from_axis(terms, layout, kink, axis)
        width = _width_to_resolve(layout, kink)
        weight = kink.stake * normal**4 / width**3 * (1 + tuning.CARRIED_ERROR * abs(carried(layout, kink)) / width)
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
    low = high = tuning.ROUGH_REACH * furthest
    if final:
        allowance = TRUNCATION_SHARE / _EDGES * layout.tol
        low, high = reach(terms, layout, axis, -1.0, allowance), reach(terms, layout, axis, 1.0, allowance)
        if max(low, high) > FURTHEST:
            layout.truncation = math.inf
    flat = max(low, high) < tuning.FLAT_REACH * min(sharpest, tuning.FLAT_WIDTH)
    # Even an axis along which nothing moves needs some width, for the Greeks.
    least = max(min(tuning.LEAST_WIDTHS * sharpest, tuning.LEAST_REACH), tuning.LEAST_OF_OTHER_SIDE * max(low, high))
    # An edge leaves a kink, and convection must not carry that as far as the spot.
    shift = (layout.shift2 if axis else layout.shift1) if final else 0.0
    low, high = max(low, least + max(shift, 0.0)), max(high, least + max(-shift, 0.0))
    low, high = min(low, FURTHEST) + half_width, min(high, FURTHEST) + half_width

    fewest, best_core = math.inf, 0.0
    core = tuning.WIDEST_CORE * max(low, high)
    if layout.has_ridge:
        core = min(core, max(_core_for_ridge(terms, layout, axis), tuning.NARROWEST_RIDGE_CORE * core) + half_width)
    while True:
        error = tuning.MARGIN * tuning.SPACE_ERROR * (moment0 * core**4 + 2 * moment2 * core**2 + moment4)
        step = min(math.sqrt(math.sqrt(layout.tol / (error + 1e-300))), tuning.COARSEST_STEP)
        nodes = (math.asinh(low / core) + math.asinh(high / core)) / step + 1
        if not nodes < fewest:
            break
        fewest, best_core = nodes, core
        core *= tuning.CORE_SHRINKAGE
    if terms.early:
        fewest *= tuning.EARLY_NODES * (tuning.USUAL_TOLERANCE / layout.tol) ** tuning.EARLY_NODES_POWER
    probe = min(tuning.PROBE_WIDTHS * sharpest, tuning.PROBE_REACH * min(low, high))
    probe *= tuning.AMERICAN_PROBE if terms.american else 1.0
    return best_core or core, low, high, 0.0 if flat else fewest, probe


@leaf
def _guess_steps(terms: Terms, layout: Layout, kinks: Kinks) -> float:
    """For an extrapolated time error that falls as steps⁻³."""
    jump = jump_law(terms, layout.shear)
    growth1, growth2 = jump_growth(terms)
    left1, left2 = growth1 - layout.shift1, growth2 - layout.shift2 - layout.shear * layout.shift1
    linear = tuning.GROWING_TIME_ERROR if growth_of_payoff(terms) == LIKE_EITHER else tuning.BOUNDED_TIME_ERROR
    error = linear * (abs(terms.amount1) * (left1**2 + left1**4) + abs(terms.amount2) * (left2**2 + left2**4))
    for kink in kinks:
        width = _width_to_resolve(layout, kink)
        normal1, normal2 = kink.normal1 + layout.shear * kink.normal2, kink.normal2
        # How fast the jumps and the convection change a wave as sharp as the kink.
        omega = tuning.KINK_WAVENUMBER / width
        phase = omega * (jump.mean1 * normal1 + jump.mean2 * normal2)
        blur = jump.variance1 * normal1**2 + (2 * jump.covariance * normal1 + jump.variance2 * normal2) * normal2
        kept = terms.jumps * math.exp(-0.5 * omega**2 * max(blur, 0.0))
        speed = (kept * math.cos(phase) - terms.jumps) ** 2 + (
            kept * math.sin(phase) - omega * carried(layout, kink)
        ) ** 2
        error += (
            kink.stake
            * width
            * (tuning.KINK_TIME_ERROR + tuning.MOVING_KINK_TIME_ERROR * kink.life**2 * speed)
            * math.exp(-tuning.KINK_FADING * (kink.distance / width) ** 2)
        )
    steps = (tuning.MARGIN * error / layout.tol) ** (1 / 3)
    if not terms.early:
        return steps
    growth_error = tuning.EARLY_GROWTH_ERROR * linear * (abs(terms.amount1 * left1**3) + abs(terms.amount2 * left2**3))
    steps = tuning.EARLY_STEPS * steps * (tuning.USUAL_TOLERANCE / layout.tol) ** tuning.EARLY_STEPS_POWER
    return max(steps, math.sqrt(growth_error / layout.tol))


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
