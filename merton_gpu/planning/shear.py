"""The sheared frame, which exists on two axes only: choosing it from the kinks, with its grid and its steps.

`tuning` has the formulas.
"""

import math

import numpy as np

from ..space.default.frame import (
    NO_SHIFT,
    bounded_exp,
    diffusion_law,
    half_widths,
    jump_growth,
    jump_law,
    jump_rho_of,
    planned_shifts,
    rho_of,
    shifts,
    velocities,
    whole_moments,
)
from ..space.default.obstacle import is_concave
from ..space.default.parity import BOUNDED, LIKE_EITHER, growth_of_payoff
from ..space.default.tables import AxisPlan, Layout, Parameters
from ..support.compiled import any_bool, any_int, compiled, leaf
from ..support.records import Table
from . import tuning
from .jump_plan import common_shares, quadrature_points_needed
from .kinks import Kink, Kinks, convected, find_kinks, normal_in_frame, offset_of
from .runs import stable_steps
from .truncation import extents, widened

_UNSHEARED, _OF_DIFFUSION, _OF_ONE_JUMP, _OF_ALL_JUMPS, _OF_ONE, _SHEARS = range(6)


@compiled
def choose_frames(jobs: np.ndarray, parameters: Table[Parameters], layouts: Table[Layout], fixed: bool) -> None:
    """Fill the layouts of these jobs, whose `tol` is given.

    With `fixed` numerics the caller sets the steps, so convection is avoided, which would limit
    them; and a surface is not sheared, so that its nodes are the grid's.
    """
    for job in jobs:
        model, layout = parameters[job], layouts[job]
        kinks, layout.has_ridge = find_kinks(model, layout.tol), is_concave(model)
        if layout.has_ridge:
            layout.ridge = math.log(model.assets[0].amount / model.assets[1].amount)
        least, best_shear, best_share = math.inf, 0.0, 0.0
        follows_ratio = layout.has_ridge or _is_exchange(model)
        candidates = 1 if follows_ratio or (fixed and model.has_region) else _SHEARS
        for candidate in range(candidates):
            shear = 1.0 if follows_ratio else _candidate_shear(model, candidate)
            if candidate > 0 and shear == 0:
                continue
            penalty = _cost_of_mixed_term(model, shear) * (1 + tuning.COST_OF_LATER_SHEAR * candidate)
            cost, share = _cheapest_convection(model, layout, kinks, shear, fixed, least / penalty)
            cost *= penalty
            if model.jumps > 0 and candidates > 1 and cost < least:  # Else it cannot alter the choice.
                points = quadrature_points_needed(layout, kinks, common_shares(model, layout, kinks)[0], 1.0)
                cost *= 1 + tuning.COST_OF_QUADRATURE_POINT * points
            if cost < least or candidate == 0:
                least, best_shear, best_share = cost, shear, share
        _fit_frame(model, layout, kinks, best_shear, best_share, any_bool(True))
        layout.steps = _guess_steps(model, layout, kinks)
        if model.american and not model.has_region:
            _concentrate_american(model, layout)


@leaf
def _is_exchange(model: Parameters) -> bool:
    """With no strike an American is worth s₁ f(s₂ / s₁). At a shear of one the first axis is exact for that, so all the
    nodes that its boundary needs can go to the second."""
    both_move = model.assets[0].moves and model.assets[1].moves
    return model.american and model.strike == 0 and both_move and not (model.digital or model.has_region)


@leaf
def _cheapest_convection(
    model: Parameters, layout: Layout, kinks: Kinks, shear: float, fixed: bool, rival: float
) -> tuple[float, float]:
    """The updates of a node that this shear needs, and the share of the jumps' growth that is then convected. They
    count as infinite if they cannot be fewer than a `rival`'s."""
    least, best_share, first, second = math.inf, 0.0, layout.axes[0], layout.axes[1]
    for halves in range(3 if model.jumps > 0 and not fixed else 1):
        _fit_frame(model, layout, kinks, shear, 0.5 * halves, any_bool(False))
        nodes = min(max(first.nodes, second.nodes, tuning.FEWEST_NODES), tuning.MOST_NODES_COMPARED)
        updates = nodes * max(min(first.nodes, second.nodes), tuning.LEAST_ASPECT * nodes)
        if updates * tuning.FEWEST_STEPS >= min(least, rival):
            continue
        steps = max(_guess_steps(model, layout, kinks), tuning.FEWEST_STEPS)
        for axis in range(2):
            plan, width = layout.axes[axis], layout.axes[axis].points[0].width
            cell = width * _length_in_xi(plan, width) / (nodes - 2)
            steps = max(steps, tuning.LONGEST_STEP * stable_steps(model, layout, axis, cell, tuning.LARGEST_JUMP_STEP))
        if updates * steps < least:
            least, best_share = updates * steps, 0.5 * halves
    return least, best_share


@leaf
def _length_in_xi(plan: AxisPlan, width: float) -> float:
    """asinh(x_max / width) − asinh(x_min / width), by one logarithm."""
    below, above = -plan.x_min / width, plan.x_max / width
    return math.log((below + math.sqrt(1 + below * below)) * (above + math.sqrt(1 + above * above)))


@leaf
def _concentrate_american(model: Parameters, layout: Layout) -> None:
    along, across = layout.axes[0], layout.axes[1]
    on_end, on_ridge = along.points[0], across.points[0]
    if not layout.has_ridge:
        on_end.width, on_ridge.width = tuning.AMERICAN_WIDTH * on_end.width, tuning.AMERICAN_WIDTH * on_ridge.width
        return
    variance = diffusion_law(model, layout.shear, NO_SHIFT).variance
    if _is_in_reach(model, layout, any_int(1), layout.ridge, variance[1]):
        on_ridge.centre, on_ridge.width = layout.ridge, tuning.RIDGE_WIDTH * math.sqrt(variance[1])
        along.nodes, across.nodes = tuning.RIDGE_NODES * along.nodes, tuning.RIDGE_NODES * across.nodes
        # On the ridge's end the error is of a lower order than anywhere off it.
        across.probe = min(across.probe, tuning.RIDGE_PROBE * abs(layout.ridge))
        end = _corner(model) - tuning.RIDGE_END_LIFE * velocities(model, layout)[0]
        end += model.sign * tuning.RIDGE_END_OFFSET * math.sqrt(variance[0])
        if _is_in_reach(model, layout, any_int(0), end, variance[0]):
            on_end.centre, on_end.width = end, tuning.RIDGE_END_WIDTH * math.sqrt(variance[0])


@leaf
def _is_in_reach(model: Parameters, layout: Layout, axis: int, x: float, diffusion: float) -> bool:
    """`diffusion` is its variance."""
    plan, whole = layout.axes[axis], math.sqrt(whole_moments(model, layout, axis)[1])
    is_near = abs(x) < min(tuning.RIDGE_IN_REACH * whole, 0.5 * min(-plan.x_min, plan.x_max))
    return is_near and math.sqrt(diffusion) > tuning.RIDGE_DIFFUSES * whole


@leaf
def _corner(model: Parameters) -> float:
    """Where a ridge meets the strike, in ln(s₁ / spot₁)."""
    return math.log(max(model.strike, 1e-300) / model.assets[0].amount)


@leaf
def _cost_of_mixed_term(model: Parameters, shear: float) -> float:
    """Near a correlation of ±1 the sweeps hardly damp the ripples from the kinks."""
    _, variance, covariance, _ = diffusion_law(model, shear, NO_SHIFT)
    excess = max(covariance**2 / (variance[0] * variance[1] + 1e-24 * variance[0] ** 2 + 1e-300) - tuning.RIPPLING, 0.0)
    return 1 + tuning.COST_OF_RIPPLES * excess


@leaf
def _candidate_shear(model: Parameters, candidate: int) -> float:
    """None; the regression coefficient of the terms with no jump, one jump or all of them; or one."""
    if candidate == _OF_ONE:
        return 1.0
    if candidate == _UNSHEARED or (candidate > _OF_DIFFUSION and model.jumps == 0):
        return 0.0
    first, second = model.assets[0], model.assets[1]
    count = 0.0 if candidate == _OF_DIFFUSION else 1.0 if candidate == _OF_ONE_JUMP else model.jumps
    variance = first.deviation**2 + count * first.jump_vol**2
    covariance = rho_of(model) * first.deviation * second.deviation
    covariance += count * jump_rho_of(model) * first.jump_vol * second.jump_vol
    if candidate == _OF_ALL_JUMPS:
        variance += count * first.jump_mean**2
        covariance += count * first.jump_mean * second.jump_mean
    return covariance / variance if abs(covariance) < tuning.LARGEST_SHEAR * variance else 0.0


@leaf
def _fit_frame(model: Parameters, layout: Layout, kinks: Kinks, shear: float, share: float, is_final: bool) -> None:
    """It convects that `share` of the jumps' growth. Until it `is_final`, its domain is rough."""
    jump, layout.shear = jump_law(model, shear), shear
    for axis in range(2):
        layout.axes[axis].shift = share * model.jumps * (bounded_exp(jump.mean[axis] + 0.5 * jump.variance[axis]) - 1)
    layout.axes[1].shift = shifts(model, layout)[1]
    for axis in range(2):
        _fit_axis(model, layout, kinks, axis, is_final)


@leaf
def _width_to_resolve(layout: Layout, kink: Kink) -> float:
    """Detail finer than this cannot move the price by the tolerance."""
    return max(kink.width, tuning.FINEST_DETAIL * layout.tol / kink.weight)


@leaf
def _weight_as_kink(model: Parameters, kink: Kink, width: float) -> float:
    """A digital is a spread of two kinks, as far apart as they are wide."""
    return kink.weight / min(max(width, tuning.NARROWEST_SMOOTHING), 1.0) if model.digital else kink.weight


@leaf
def _sheared_growth(model: Parameters, layout: Layout) -> tuple[float, float]:
    """Weight and offset of the error in z₁^shear, for which the differences are not exact."""
    mean, variance = whole_moments(model, layout, any_int(0))
    weight = abs(model.assets[1].amount * layout.shear * (1 - layout.shear)) * (variance + abs(layout.axes[0].shift))
    if growth_of_payoff(model) != BOUNDED:
        mean = abs(mean + 0.5 * variance) + 0.5 * variance
    return weight, math.sqrt(mean * mean + variance)


@leaf
def _width_for_ridge(model: Parameters, layout: Layout, axis: int) -> float:
    """However far the jumps reach, the value is won by diffusing onto the ridge, which ends at the strike."""
    variance = diffusion_law(model, layout.shear, NO_SHIFT).variance[axis] / (1 + model.jumps)
    return math.sqrt(layout.ridge**2 + tuning.RIDGE_VARIANCE * variance if axis else _corner(model) ** 2 + variance)


@leaf
def _fit_axis(model: Parameters, layout: Layout, kinks: Kinks, axis: int, is_final: bool) -> None:
    """Minimise the nodes for a modelled error of Δξ⁴ Σ weight · (concentration width² + offset²)²."""
    plan, half_width = layout.axes[axis], half_widths(model, layout.shear)[axis]
    diffusion, jump = diffusion_law(model, layout.shear, planned_shifts(layout)), jump_law(model, layout.shear)
    moment0, offset = (0.0, 0.0) if axis else _sheared_growth(model, layout)
    moment2, moment4, furthest, narrowest = moment0 * offset**2, moment0 * offset**4, 0.0, 1.0
    for kink in kinks:
        normal, width = abs(normal_in_frame(kink, layout.shear)[axis]), _width_to_resolve(layout, kink)
        offset, error = offset_of(kink, diffusion, jump, half_width, axis), _weight_as_kink(model, kink, width)
        error *= normal**4 * (width + tuning.CONVECTED_ERROR * abs(convected(layout, kink))) / width**4
        moment0, moment2, moment4 = moment0 + error, moment2 + error * offset**2, moment4 + error * offset**4
        furthest = max(furthest, offset)
        if width < narrowest * normal:
            narrowest = width / normal
    below, above = (
        extents(model, layout, axis) if is_final else (tuning.ROUGH_EXTENT * furthest, tuning.ROUGH_EXTENT * furthest)
    )
    is_flat = max(below, above) < tuning.FLAT_EXTENT * min(narrowest, tuning.FLAT_WIDTH)
    is_flat |= axis == 0 and _is_exchange(model)
    below, above = widened(below, above, narrowest, plan.shift if is_final else 0.0)
    plan.x_min, plan.x_max = -below - half_width, above + half_width
    width = tuning.WIDEST_CONCENTRATION * max(-plan.x_min, plan.x_max)
    if layout.has_ridge:
        width = min(
            width, max(_width_for_ridge(model, layout, axis), tuning.NARROWEST_RIDGE_WIDTH * width) + half_width
        )
    fewest, plan.points[0].width, plan.point_count = math.inf, width, 1
    while True:
        error = tuning.MARGIN * tuning.SPACE_ERROR * (moment0 * width**4 + 2 * moment2 * width**2 + moment4)
        step = min(math.sqrt(math.sqrt(layout.tol / (error + 1e-300))), tuning.COARSEST_STEP)
        nodes = _length_in_xi(plan, width) / step + 1
        if not nodes < fewest:
            break
        fewest, plan.points[0].width, width = nodes, width, width * tuning.CONCENTRATION_RATIO
    if model.early:
        fewest *= tuning.EARLY_NODES * (tuning.USUAL_TOLERANCE / layout.tol) ** tuning.EARLY_NODES_POWER
    plan.nodes = 0.0 if is_flat else fewest
    plan.probe = min(tuning.PROBE_WIDTHS * narrowest, tuning.PROBE_EXTENT * min(-plan.x_min, plan.x_max))
    plan.probe *= tuning.AMERICAN_PROBE if model.american else 1.0


@leaf
def _guess_steps(model: Parameters, layout: Layout, kinks: Kinks) -> float:
    """For an extrapolated time error that falls as steps⁻³."""
    (mean, variance, covariance, _), shift = jump_law(model, layout.shear), planned_shifts(layout)
    linear = tuning.GROWING_TIME_ERROR if growth_of_payoff(model) == LIKE_EITHER else tuning.BOUNDED_TIME_ERROR
    error = of_growth = 0.0
    for axis in range(2):
        asset = model.assets[axis]
        left = jump_growth(model, asset) - shift[axis] - axis * layout.shear * shift[0]
        error += linear * abs(asset.amount) * (left**2 + left**4)
        of_growth += tuning.EARLY_GROWTH_ERROR * linear * abs(asset.amount * left**3)
    for kink in kinks:
        width, (normal1, normal2, _) = _width_to_resolve(layout, kink), normal_in_frame(kink, layout.shear)
        # How fast the jumps and the convection change a wave as sharp as the kink.
        omega = tuning.KINK_WAVENUMBER / width
        phase = omega * (mean[0] * normal1 + mean[1] * normal2)
        smoothing = variance[0] * normal1**2 + (2 * covariance * normal1 + variance[1] * normal2) * normal2
        kept = model.jumps * math.exp(-0.5 * omega**2 * max(smoothing, 0.0))
        rate = (kept * math.cos(phase) - model.jumps) ** 2 + (
            kept * math.sin(phase) - omega * convected(layout, kink)
        ) ** 2
        size = (
            _weight_as_kink(model, kink, width) * width * math.exp(-tuning.KINK_FADING * (kink.distance / width) ** 2)
        )
        error += size * (tuning.KINK_TIME_ERROR + tuning.MOVING_KINK_TIME_ERROR * kink.life**2 * rate)
    steps = (tuning.MARGIN * error / layout.tol) ** (1 / 3)
    if not model.early:
        return steps
    steps *= tuning.EARLY_STEPS * (tuning.USUAL_TOLERANCE / layout.tol) ** (1 / 2 - 1 / 3)
    return max(steps, math.sqrt(of_growth / layout.tol))
