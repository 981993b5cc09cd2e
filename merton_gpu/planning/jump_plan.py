"""Sizing the jump integral for a tolerance: an FFT mesh or, if that is too large, direct quadrature."""

import math

import numpy as np

from ..space.default.frame import bounded_exp, common_factor, diffusion_law, jump_law, velocities
from ..space.default.grid import Axis, axis_of, spacing_at
from ..space.default.jump_mesh import SPLINE_ORDER, tilt_of, tilted_jumps
from ..space.default.jump_quadrature import MOST_HERMITE_POINTS, MOST_POINTS, TRAPEZOID_RANGE
from ..space.default.parity import BOUNDED, LIKE_THE_LESSER, growth_of_payoff
from ..space.default.tables import Grids, JumpPlan, Layout, Parameters
from ..space.discretisation import MESH_SIZES
from ..support import limits
from ..support.borrowing import borrowed
from ..support.compiled import any_int, compiled, helper, leaf
from ..support.records import Table
from .kinks import Kinks, deviation_across, find_kinks

_FIRST_LEVEL_SHARE = 0.3
"""Of the tolerance."""

# In updates of one node by one step, on a CPU.
_COST_OF_MESH_POINT, _COST_OF_PRODUCT = 1.1, 0.014
_SET_UP_IN_ROWS = 13
"""Building the quadrature, spread over a typical number of steps, costs as much as this many more rows."""
_MESH_POINTS_IN_CACHE = 2e5
_DIFFUSION_BEFORE_JUMP = 0.15
"""The share of its variance that may be counted on, measured against 64 points on a desk's ridges."""
_FADING = 0.3
"""Of a wave with the squared distance from its kink. A straight kink's would be 0.5."""
_LARGEST_MESH = limits.MESH_POINTS
# The three errors of a mesh, each measured against far finer meshes on random contracts.
_ALIASING, _RINGING, _ROUNDING = 1e-5, 1e-2, 1.0
_SHARE, _MISS_OF_ONE_POINT = range(2)
"""The columns of `common_shares`."""


@compiled
def plan_jumps(
    grids: Grids,
    levels: np.ndarray,
    slack: float,
    epsilon: float,
    forgiven: float,
    mesh_preference: float,
    plans: Table[JumpPlan],
) -> None:
    """Fill `plans` for arithmetic of precision `epsilon`.

    A mesh is taken up to `mesh_preference` times the cost of the direct quadrature. Its error may
    exceed the allowance by `forgiven`.

    The error formulas here are rough. So each level of refinement also takes a finer mesh or one
    more point, and what they miss shows up in the difference between levels.
    """
    grids = borrowed(grids)
    for contract in range(len(plans)):
        own, layout, plan, level = (
            grids.parameters[contract],
            grids.layouts[contract],
            plans[contract],
            levels[contract],
        )
        if own.jumps == 0:
            continue
        allowance = slack * _FIRST_LEVEL_SHARE * layout.tol
        law = jump_law(own, layout.shear)
        kinks = find_kinks(own, layout.tol)
        shares = common_shares(own, layout, kinks)
        points = quadrature_points_needed(layout, kinks, shares, slack)
        if common_factor(own, layout)[0] != 0:
            points = min(points + level * (1 + points // 8), MOST_POINTS)
        # With no more points to add, comparing levels cannot back the formula up.
        error = _quadrature_error(kinks, shares, points) * (10 if points == MOST_POINTS else 1)
        _plan_mesh(own, layout, allowance, level, epsilon, plan)
        mesh_points = plan.size1 * plan.size2
        count1, count2 = grids.nodes[contract, 0], grids.nodes[contract, 1]
        plan.cost = (
            _COST_OF_MESH_POINT * mesh_points * (1 + mesh_points / _MESH_POINTS_IN_CACHE) ** 0.5 + 0.6 * count1 * count2
        )
        loading1, loading2 = common_factor(own, layout)
        bands = _band(axis_of(grids, contract, any_int(0)), law.variance1 - loading1**2, count1)
        bands += _band(axis_of(grids, contract, any_int(1)), law.variance2 - loading2**2, count2)
        cost = _COST_OF_PRODUCT * points * bands * (count1 + _SET_UP_IN_ROWS) * count2
        cheap = plan.cost <= mesh_preference * cost
        usable = 0 < mesh_points <= _LARGEST_MESH and plan.error <= max(allowance + forgiven, error)
        if not (usable and (cheap or error > allowance)):
            plan.size1 = plan.size2 = 0
            height, plan.bend_error = _ripples(own, layout, kinks, points)
            plan.points, plan.error, plan.cost = points, max(error, height), cost


@leaf
def quadrature_points_needed(layout: Layout, kinks: Kinks, shares: np.ndarray, slack: float) -> int:
    """On the first level."""
    allowance = slack * _FIRST_LEVEL_SHARE * layout.tol
    too_few, enough = 1, MOST_POINTS
    while enough - too_few > 1:
        points = min(2 * too_few, (too_few + enough) // 2)
        if _quadrature_error(kinks, shares, points) > allowance:
            too_few = points
        else:
            enough = points
    return 1 if enough == 2 and _quadrature_error(kinks, shares, any_int(1)) <= allowance else enough


@leaf
def _band(axis: Axis, variance: float, count: int) -> float:
    """Roughly, the nodes in a row of the direct quadrature."""
    return min(12 + 13 * math.sqrt(max(variance, 0.0)) / spacing_at(axis, 2 * axis.points[-1].width), 0.8 * count)


@helper
def common_shares(parameters: Parameters, layout: Layout, kinks: Kinks) -> np.ndarray:
    """For each kink, the common factor's share, for one jump, of the variance that smooths it; and one point's miss."""
    (loading1, loading2), law = common_factor(parameters, layout), jump_law(parameters, layout.shear)
    shares = np.empty((len(kinks), 2))
    for index, kink in enumerate(kinks):
        normal1, normal2 = kink.normal1 + layout.shear * kink.normal2, kink.normal2
        along1, along2 = loading1 * normal1, loading2 * normal2
        count, width = kink.jumps, max(kink.width, 1e-30)
        share = min((along1 + along2) ** 2 / width**2, 1.0)
        if count == 0 or share < 1e-200:
            share = 0.0
        elif layout.has_ridge:  # The ridge is smoothed by the jump itself, and by the diffusion before it only.
            whole = law.variance1 * normal1**2 + 2 * law.covariance * normal1 * normal2 + law.variance2 * normal2**2
            whole += _DIFFUSION_BEFORE_JUMP * max(width**2 - count * whole, 0.0)
            share = min((along1 + along2) ** 2 / (whole + 1e-300), 0.5 + 0.45 / count)
        elif parameters.early:  # An exercise boundary is not smoothed by the whole life's diffusion.
            share = min(share**0.6, 0.5 * (share + 1 / count))
        shares[index, _SHARE] = share
        # One point drops the covariance and keeps the rest.
        shares[index, _MISS_OF_ONE_POINT] = count * abs(along1 * along2) / width**2
    return shares


@leaf
def _quadrature_error(kinks: Kinks, shares: np.ndarray, points: int) -> float:
    error = 0.0
    for index, kink in enumerate(kinks):
        own = shares[index]
        miss = own[_MISS_OF_ONE_POINT] if points == 1 else _lattice(kink.jumps, own[_SHARE], points)[0]
        error += 0.4 * kink.weight * max(kink.width, 1e-30) * miss
    return error


@leaf
def _lattice(count: int, share: float, points: int) -> tuple[float, float]:
    """Jumps that fall only on the points leave a wave along a kink, which the other variance must smooth. Its height
    and its squared wavenumber, in units of the kink's own."""
    if points <= MOST_HERMITE_POINTS:
        return count * (share / (2 - share)) ** points / points, 4.0 * points
    comb = share * (TRAPEZOID_RANGE / points) ** 2 / (2 * math.pi**2)
    return (comb * math.exp(-max(1 - count * share, 0.0) / comb), 2 / comb) if comb > 0 else (0.0, 0.0)


@leaf
def _ripples(parameters: Parameters, layout: Layout, kinks: Kinks, points: int) -> tuple[float, float]:
    """The height and the bend of those waves at the spot. Levels share them, and low ones can be much of the gamma."""
    loading1, loading2 = common_factor(parameters, layout)
    total = bend = 0.0
    for kink in kinks:
        along = loading1 * (kink.normal1 + layout.shear * kink.normal2) + loading2 * kink.normal2
        if kink.jumps > 0 and abs(along) > 1e-100:
            # Distance eases what a kink asks of the grid, but smooths no wave.
            width = max(deviation_across(parameters, kink.jumps, kink.normal1, kink.normal2), 1e-30)
            height, squared = _lattice(kink.jumps, min((along / width) ** 2, 1.0), points)
            height *= 0.4 * kink.weight * width * math.exp(-_FADING * (kink.distance / width) ** 2)
            total, bend = total + height, bend + height * squared / width**2
    return total, bend


@leaf
def overhang(mean: float, variance: float, spacing: float) -> tuple[float, float]:
    """How far below and above the nodes a mesh must run, to keep wrap-around away from them."""
    spread = 4.0 * math.sqrt(variance) + 0.5 * (SPLINE_ORDER + 1) * spacing
    return spread + max(-mean, 0.0), spread + max(mean + variance, 0.0)


@leaf
def _plan_mesh(
    parameters: Parameters, layout: Layout, allowance: float, level: int, epsilon: float, plan: JumpPlan
) -> None:
    jumps, law = tilted_jumps(parameters, layout.shear)
    determinant = law.variance1 * law.variance2 - law.covariance**2
    if determinant <= 1e-12 * law.variance1 * law.variance2 or determinant < 1e-200:
        return
    # The density's width along each axis with the other held still.
    width1, width2 = math.sqrt(determinant / law.variance2), math.sqrt(determinant / law.variance1)
    discount = bounded_exp(-min(parameters.rate, parameters.yield1, parameters.yield2, 0.0))
    size = jumps * discount * bounded_exp(max(parameters.half_width1, parameters.half_width2))
    top1 = layout.high1 + overhang(law.mean1, law.variance1, width1)[1]
    top2 = layout.high2 + overhang(law.mean2, law.variance2, width2)[1]
    top2 += layout.shear * (top1 if layout.shear > 0 else -layout.low1)
    velocity1, velocity2 = velocities(parameters, layout)
    top1, top2 = top1 + max(velocity1, 0.0), top2 + max(velocity2, 0.0)
    growth = growth_of_payoff(parameters)
    top = 0.0 if growth == BOUNDED else min(top1, top2) if growth == LIKE_THE_LESSER else max(top1, top2)
    largest = jumps * discount * bounded_exp(max(velocity1, 0.0) if tilt_of(parameters) else top)
    aliasing = _ALIASING * size * (max(width1, width2) + 6 * max(width1, width2) ** 6)
    ratio = max(
        (2.5 * aliasing / allowance) ** (1 / SPLINE_ORDER),
        math.sqrt(2 * math.log(2.5 * _RINGING * largest / allowance + 1)) / math.pi,
        1.1,
    )
    plan.size1, plan.origin1, plan.spacing1 = _fit_mesh(
        layout.low1, layout.high1, law.mean1, law.variance1, width1 / ratio, level
    )
    plan.size2, plan.origin2, plan.spacing2 = _fit_mesh(
        layout.low2, layout.high2, law.mean2, law.variance2, width2 / ratio, level
    )
    ratio = min(width1 / plan.spacing1, width2 / plan.spacing2)
    ringing = _RINGING * math.exp(-0.5 * (math.pi * ratio) ** 2)
    plan.error = aliasing / ratio**SPLINE_ORDER + (ringing + _ROUNDING * epsilon) * largest
    diffusion = diffusion_law(parameters, layout.shear, 0.0, 0.0)
    plan.bend_error = plan.error * max(
        _bend_of_wave(plan.spacing1, diffusion.variance1), _bend_of_wave(plan.spacing2, diffusion.variance2)
    )


@leaf
def _bend_of_wave(spacing: float, variance: float) -> float:
    """For a unit of error as fine as the mesh, made all through the life and damped by the diffusion since."""
    return 1 / ((spacing / math.pi) ** 2 + 0.5 * variance)


@leaf
def _fit_mesh(
    low: float, high: float, mean: float, variance: float, spacing: float, level: int
) -> tuple[int, float, float]:
    """Size, first point and spacing, `level` rungs above the first that is fine enough. The size is 0 if none is."""
    below, above = overhang(mean, variance, spacing)
    length = low + high + below + above
    for rung in range(len(MESH_SIZES) - level):
        if MESH_SIZES[rung] * spacing >= length:
            size = MESH_SIZES[rung + level]
            return size, -low - below, length / size
    return 0, 0.0, spacing
