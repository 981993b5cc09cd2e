"""Choosing the frame and the grid, and guessing the resolution that meets `tol`. See `tuning` for the numbers."""

import math

import numpy as np

from ..space.default.frame import (
    bounded_exp,
    diffusion_law,
    half_widths,
    jump_growth,
    jump_law,
    shifts,
    velocities,
    whole_moments,
)
from ..space.default.grid import axis_of, finest_spacing
from ..space.default.obstacle import is_concave
from ..space.default.parity import BOUNDED, LIKE_EITHER, growth_of_payoff
from ..space.default.tables import Grids, Layout, Parameters, intervals_of
from ..support.borrowing import borrowed
from ..support.compiled import any_bool, any_int, compiled, helper, leaf
from ..support.records import Table
from . import tuning
from .jump_plan import common_shares, quadrature_points_needed
from .kinks import Kink, Kinks, convected, find_kinks, seen_from_axis
from .truncation import EDGES, FURTHEST, extent

_UNSHEARED, _OF_DIFFUSION, _OF_ONE_JUMP, _OF_ALL_JUMPS, _OF_ONE, _SHEARS = range(6)


@compiled
def choose_layouts(parameters: Table[Parameters], layouts: Table[Layout], fixed: bool) -> None:
    """Fill `layouts`, whose `tol` is given.

    With `fixed` numerics the caller sets the steps, so convection is avoided, which would limit
    them; and a surface is not sheared, so that its nodes are the grid's.
    """
    for contract in range(len(parameters)):
        _choose_layout(parameters[contract], layouts[contract], fixed)


@helper
def _choose_layout(parameters: Parameters, layout: Layout, fixed: bool) -> None:
    kinks = find_kinks(parameters, layout.tol)
    fixed = fixed or parameters.unsheared
    if is_concave(parameters) and not parameters.unsheared:
        layout.has_ridge, layout.ridge = True, math.log(parameters.amount1 / parameters.amount2)
    least, best_shear, best_share = math.inf, 0.0, 0.0
    candidates = 1 if layout.has_ridge or parameters.unsheared or (fixed and parameters.half_width1 > 0) else _SHEARS
    for candidate in range(candidates):
        shear = 1.0 if layout.has_ridge else _candidate_shear(parameters, candidate)
        if candidate > 0 and shear == 0:
            continue
        penalty = _cost_of_mixed_term(parameters, shear) * (1 + tuning.COST_OF_LATER_SHEAR * candidate)
        cost, share = _cheapest_frame(parameters, layout, kinks, shear, fixed, least / penalty)
        cost *= penalty
        if parameters.jumps > 0 and candidates > 1 and cost < least:  # Else it cannot alter the choice.
            points = quadrature_points_needed(layout, kinks, common_shares(parameters, layout, kinks), 1.0)
            cost *= 1 + tuning.COST_OF_QUADRATURE_POINT * points
        if cost < least or candidate == 0:
            least, best_shear, best_share = cost, shear, share
    _set_frame(parameters, layout, best_shear, best_share)
    _fit_grid(parameters, layout, kinks, any_bool(True))
    layout.steps = _guess_steps(parameters, layout, kinks)
    if parameters.american and parameters.half_width1 == 0:
        _concentrate_american(parameters, layout)


@leaf
def _cheapest_frame(
    parameters: Parameters, layout: Layout, kinks: Kinks, shear: float, fixed: bool, rival: float
) -> tuple[float, float]:
    """The updates of a node that this shear needs, and the share of the jumps' growth that is then convected. They
    count as infinite if they cannot be fewer than a `rival`'s."""
    least, best_share = math.inf, 0.0
    for halves in range(3 if parameters.jumps > 0 and not fixed else 1):
        _set_frame(parameters, layout, shear, 0.5 * halves)
        _fit_grid(parameters, layout, kinks, any_bool(False))
        nodes = min(max(layout.nodes1, layout.nodes2, tuning.FEWEST_NODES), tuning.MOST_NODES_COMPARED)
        updates = nodes * max(min(layout.nodes1, layout.nodes2), tuning.LEAST_ASPECT * nodes)
        if updates * tuning.FEWEST_STEPS >= min(least, rival):
            continue
        cell1 = layout.width1 * _length_in_xi(layout.low1, layout.high1, layout.width1)
        cell2 = layout.width2 * _length_in_xi(layout.low2, layout.high2, layout.width2)
        stable = _stable_steps(parameters, layout, cell1 / (nodes - 2), cell2 / (nodes - 2), tuning.LARGEST_JUMP_STEP)
        cost = updates * max(_guess_steps(parameters, layout, kinks), tuning.LONGEST_STEP * stable, tuning.FEWEST_STEPS)
        if cost < least:
            least, best_share = cost, 0.5 * halves
    return least, best_share


@leaf
def _length_in_xi(low: float, high: float, width: float) -> float:
    """asinh(low / width) + asinh(high / width), by one logarithm."""
    below, above = low / width, high / width
    return math.log((below + math.sqrt(1 + below * below)) * (above + math.sqrt(1 + above * above)))


@leaf
def _concentrate_american(parameters: Parameters, layout: Layout) -> None:
    if not layout.has_ridge:
        layout.width1, layout.width2 = tuning.AMERICAN_WIDTH * layout.width1, tuning.AMERICAN_WIDTH * layout.width2
        return
    law, whole = (
        diffusion_law(parameters, layout.shear, layout.shift1, layout.shift2),
        whole_moments(parameters, layout),
    )
    along, across = math.sqrt(law.variance1), math.sqrt(law.variance2)
    whole1, whole2 = math.sqrt(whole.variance1), math.sqrt(whole.variance2)
    if _is_in_reach(layout.ridge, across, whole2, layout.low2, layout.high2):
        layout.centre2, layout.width2 = layout.ridge, tuning.RIDGE_WIDTH * across
        layout.nodes1, layout.nodes2 = tuning.RIDGE_NODES * layout.nodes1, tuning.RIDGE_NODES * layout.nodes2
        # On the ridge's end the error is of a lower order than anywhere off it.
        layout.probe2 = min(layout.probe2, tuning.RIDGE_PROBE * abs(layout.ridge))
        end = _corner(parameters) - tuning.RIDGE_END_LIFE * velocities(parameters, layout)[0]
        end += parameters.sign * tuning.RIDGE_END_OFFSET * along
        if _is_in_reach(end, along, whole1, layout.low1, layout.high1):
            layout.centre1, layout.width1 = end, tuning.RIDGE_END_WIDTH * along


@leaf
def _is_in_reach(x: float, diffusion: float, whole: float, low: float, high: float) -> bool:
    """`diffusion` and `whole` are deviations."""
    return (
        abs(x) < min(tuning.RIDGE_IN_REACH * whole, 0.5 * min(low, high)) and diffusion > tuning.RIDGE_DIFFUSES * whole
    )


@leaf
def _corner(parameters: Parameters) -> float:
    """Where a ridge meets the strike, in ln(s₁ / spot₁)."""
    return math.log(max(parameters.strike, 1e-300) / parameters.amount1)


@leaf
def _cost_of_mixed_term(parameters: Parameters, shear: float) -> float:
    """Near a correlation of ±1 the sweeps hardly damp the ripples from the kinks, unless many jumps do."""
    law = diffusion_law(parameters, shear, 0.0, 0.0)
    squared = law.covariance**2 / (law.variance1 * law.variance2 + 1e-24 * law.variance1**2 + 1e-300)
    excess = max(squared - tuning.RIPPLING_CORRELATION, 0.0)
    return 1 + tuning.COST_OF_RIPPLES * excess / (1 + (parameters.jumps / tuning.JUMPS_THAT_DAMP) ** 4)


@leaf
def _candidate_shear(parameters: Parameters, candidate: int) -> float:
    """None; the one that decorrelates the terms with no jump, one jump or all of them; or one."""
    if candidate == _OF_ONE:
        return 1.0
    if candidate == _UNSHEARED or (candidate > _OF_DIFFUSION and parameters.jumps == 0):
        return 0.0
    count = 0.0 if candidate == _OF_DIFFUSION else 1.0 if candidate == _OF_ONE_JUMP else parameters.jumps
    variance = parameters.deviation1**2 + count * parameters.jump_vol1**2
    covariance = parameters.rho * parameters.deviation1 * parameters.deviation2
    covariance += count * parameters.jump_rho * parameters.jump_vol1 * parameters.jump_vol2
    if candidate == _OF_ALL_JUMPS:
        variance += count * parameters.jump_mean1**2
        covariance += count * parameters.jump_mean1 * parameters.jump_mean2
    return covariance / variance if abs(covariance) < tuning.LARGEST_SHEAR * variance else 0.0


@leaf
def _set_frame(parameters: Parameters, layout: Layout, shear: float, share: float) -> None:
    jump = jump_law(parameters, shear)
    layout.shear = shear
    layout.shift1 = share * parameters.jumps * (bounded_exp(jump.mean1 + 0.5 * jump.variance1) - 1)
    layout.shift2 = share * parameters.jumps * (bounded_exp(jump.mean2 + 0.5 * jump.variance2) - 1)
    layout.shift1, layout.shift2 = shifts(parameters, layout)


@leaf
def _fit_grid(parameters: Parameters, layout: Layout, kinks: Kinks, final: bool) -> None:
    layout.truncation = tuning.TRUNCATION_SHARE * layout.tol
    layout.width1, layout.low1, layout.high1, layout.nodes1, layout.probe1 = _fit_axis(
        parameters, layout, kinks, any_int(0), final
    )
    layout.width2, layout.low2, layout.high2, layout.nodes2, layout.probe2 = _fit_axis(
        parameters, layout, kinks, any_int(1), final
    )


@leaf
def _width_to_resolve(layout: Layout, kink: Kink) -> float:
    """Detail finer than this cannot move the price by the tolerance."""
    return max(kink.width, tuning.FINEST_DETAIL * layout.tol / kink.weight)


@leaf
def _weight_as_kink(parameters: Parameters, kink: Kink, width: float) -> float:
    """A digital is a spread of two kinks, as far apart as they are wide."""
    return kink.weight / min(max(width, tuning.NARROWEST_SMOOTHING), 1.0) if parameters.digital else kink.weight


@leaf
def _sheared_growth(parameters: Parameters, layout: Layout) -> tuple[float, float]:
    """Weight and offset of the error in z₁^shear, for which the differences are not exact."""
    whole = whole_moments(parameters, layout)
    mean, variance = whole.mean1, whole.variance1
    weight = abs(parameters.amount2 * layout.shear * (1 - layout.shear)) * (variance + abs(layout.shift1))
    if growth_of_payoff(parameters) != BOUNDED:
        weight, mean = tuning.GROWING_SHEAR_ERROR * weight, abs(mean + 0.5 * variance) + 0.5 * variance
    return weight, math.sqrt(mean * mean + variance)


@leaf
def _width_for_ridge(parameters: Parameters, layout: Layout, axis: int) -> float:
    """However far the jumps reach, the value is won by diffusing onto the ridge, which ends at the strike."""
    law = diffusion_law(parameters, layout.shear, layout.shift1, layout.shift2)
    if axis == 1:
        return math.sqrt(layout.ridge**2 + tuning.RIDGE_VARIANCE * law.variance2 / (1 + parameters.jumps))
    return math.sqrt(_corner(parameters) ** 2 + law.variance1 / (1 + parameters.jumps))


@leaf
def _fit_axis(
    parameters: Parameters, layout: Layout, kinks: Kinks, axis: int, final: bool
) -> tuple[float, float, float, float, float]:
    """Minimise the nodes for a modelled error of Δξ⁴ Σ weight · (concentration width² + offset²)²."""
    moment0 = moment2 = moment4 = furthest = 0.0
    sharpest = 1.0
    for kink in kinks:
        normal, offset = seen_from_axis(parameters, layout, kink, axis)
        width = _width_to_resolve(layout, kink)
        error = _weight_as_kink(parameters, kink, width) * normal**4 / width**3
        error *= 1 + tuning.CONVECTED_ERROR * abs(convected(layout, kink)) / width
        moment0 += error
        moment2 += error * offset**2
        moment4 += error * offset**4
        furthest = max(furthest, offset)
        if width < sharpest * normal:
            sharpest = width / normal
    if axis == 0:
        weight, offset = _sheared_growth(parameters, layout)
        moment0, moment2, moment4 = moment0 + weight, moment2 + weight * offset**2, moment4 + weight * offset**4
    half_width = half_widths(parameters, layout.shear)[axis]
    low = high = tuning.ROUGH_EXTENT * furthest
    if final:
        allowance = tuning.TRUNCATION_SHARE / EDGES * layout.tol
        low, high = extent(parameters, layout, axis, -1.0, allowance), extent(parameters, layout, axis, 1.0, allowance)
        if max(low, high) > FURTHEST:
            layout.truncation = math.inf
    flat = max(low, high) < tuning.FLAT_EXTENT * min(sharpest, tuning.FLAT_WIDTH)
    # Even an axis along which nothing moves needs some width, for the Greeks.
    least = max(min(tuning.LEAST_WIDTHS * sharpest, tuning.LEAST_EXTENT), tuning.LEAST_OF_OTHER_SIDE * max(low, high))
    # An edge leaves a kink, and convection must not carry that as far as the spot.
    shift = (layout.shift2 if axis else layout.shift1) if final else 0.0
    low, high = max(low, least + max(shift, 0.0)), max(high, least + max(-shift, 0.0))
    low, high = min(low, FURTHEST) + half_width, min(high, FURTHEST) + half_width

    fewest, best_width = math.inf, 0.0
    concentration = tuning.WIDEST_CONCENTRATION * max(low, high)
    if layout.has_ridge:
        concentration = min(
            concentration,
            max(_width_for_ridge(parameters, layout, axis), tuning.NARROWEST_RIDGE_WIDTH * concentration) + half_width,
        )
    while True:
        error = (
            tuning.MARGIN * tuning.SPACE_ERROR * (moment0 * concentration**4 + 2 * moment2 * concentration**2 + moment4)
        )
        step = min(math.sqrt(math.sqrt(layout.tol / (error + 1e-300))), tuning.COARSEST_STEP)
        nodes = _length_in_xi(low, high, concentration) / step + 1
        if not nodes < fewest:
            break
        fewest, best_width = nodes, concentration
        concentration *= tuning.CONCENTRATION_RATIO
    if parameters.early:
        fewest *= tuning.EARLY_NODES * (tuning.USUAL_TOLERANCE / layout.tol) ** tuning.EARLY_NODES_POWER
    probe = min(tuning.PROBE_WIDTHS * sharpest, tuning.PROBE_EXTENT * min(low, high))
    probe *= tuning.AMERICAN_PROBE if parameters.american else 1.0
    return best_width or concentration, low, high, 0.0 if flat else fewest, probe


@leaf
def _guess_steps(parameters: Parameters, layout: Layout, kinks: Kinks) -> float:
    """For an extrapolated time error that falls as steps⁻³."""
    jump = jump_law(parameters, layout.shear)
    growth1, growth2 = jump_growth(parameters)
    left1, left2 = growth1 - layout.shift1, growth2 - layout.shift2 - layout.shear * layout.shift1
    linear = tuning.GROWING_TIME_ERROR if growth_of_payoff(parameters) == LIKE_EITHER else tuning.BOUNDED_TIME_ERROR
    error = linear * (abs(parameters.amount1) * (left1**2 + left1**4) + abs(parameters.amount2) * (left2**2 + left2**4))
    for kink in kinks:
        width = _width_to_resolve(layout, kink)
        normal1, normal2 = kink.normal1 + layout.shear * kink.normal2, kink.normal2
        # How fast the jumps and the convection change a wave as sharp as the kink.
        omega = tuning.KINK_WAVENUMBER / width
        phase = omega * (jump.mean1 * normal1 + jump.mean2 * normal2)
        smoothing = jump.variance1 * normal1**2 + (2 * jump.covariance * normal1 + jump.variance2 * normal2) * normal2
        kept = parameters.jumps * math.exp(-0.5 * omega**2 * max(smoothing, 0.0))
        speed = (kept * math.cos(phase) - parameters.jumps) ** 2 + (
            kept * math.sin(phase) - omega * convected(layout, kink)
        ) ** 2
        error += (
            _weight_as_kink(parameters, kink, width)
            * width
            * (tuning.KINK_TIME_ERROR + tuning.MOVING_KINK_TIME_ERROR * kink.life**2 * speed)
            * math.exp(-tuning.KINK_FADING * (kink.distance / width) ** 2)
        )
    steps = (tuning.MARGIN * error / layout.tol) ** (1 / 3)
    if not parameters.early:
        return steps
    growth_error = (
        tuning.EARLY_GROWTH_ERROR * linear * (abs(parameters.amount1 * left1**3) + abs(parameters.amount2 * left2**3))
    )
    steps = tuning.EARLY_STEPS * steps * (tuning.USUAL_TOLERANCE / layout.tol) ** tuning.EARLY_STEPS_POWER
    return max(steps, math.sqrt(growth_error / layout.tol))


@leaf
def _stable_steps(parameters: Parameters, layout: Layout, cell1: float, cell2: float, jump_step: float) -> float:
    """Equal steps that keep λΔt ≤ `jump_step` and |r| Δt ≤ ½ and, where convection outweighs diffusion, move it a
    cell at most."""
    law, (shift1, shift2) = diffusion_law(parameters, layout.shear, 0.0, 0.0), shifts(parameters, layout)
    speed1, speed2 = abs(shift1) + 1e-300, abs(shift2) + 1e-300
    cell1, cell2 = max(cell1, 0.5 * law.variance1 / speed1), max(cell2, 0.5 * law.variance2 / speed2)
    discounting = 2 * abs(parameters.rate) * layout.is_discounted
    return max(parameters.jumps / jump_step, speed1 / cell1, speed2 / cell2, discounting)


@compiled
def stable_steps(grids: Grids, jump_step: float) -> np.ndarray:
    grids, steps = borrowed(grids), np.zeros(len(grids.layouts))
    for b in range(len(steps)):
        cell1, cell2 = finest_spacing(axis_of(grids, b, any_int(0))), finest_spacing(axis_of(grids, b, any_int(1)))
        for interval in intervals_of(grids, b):
            steps[b] = max(steps[b], _stable_steps(interval, grids.layouts[b], cell1, cell2, jump_step))
    return steps
