"""Sizing the jump integral for a tolerance: an FFT mesh on two axes, unless direct quadrature is cheaper."""

import math
from typing import NamedTuple

import numpy as np

from ..space.default.frame import NO_SHIFT, bounded_exp, common_factor, diffusion_law, jump_law, velocities
from ..space.default.grid import Axes, Axis, spacing_at
from ..space.default.jump_mesh import SPLINE_ORDER, tilt_of, tilted_jumps
from ..space.default.jump_quadrature import MOST_HERMITE_POINTS, MOST_POINTS, TRAPEZOID_RANGE
from ..space.default.parity import BOUNDED, LIKE_THE_LESSER, growth_of_payoff
from ..space.default.tables import AxisPlan, JumpPlan, Layout, Mesh, Parameters
from ..space.discretisation import MESH_SIZES
from ..support import limits
from ..support.axes import Triple
from ..support.compiled import any_int, helper, leaf
from .kinks import Kinks, deviation_across, normal_in_frame, normal_of
from .runs import Run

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
_MOST_OF_TWO_FACTORS = 1024
_LARGEST_MESH = limits.MESH_POINTS
# The three errors of a mesh, each measured against far finer meshes on random contracts.
_ALIASING, _RINGING, _ROUNDING = 1e-5, 1e-2, 1.0
_SHARE, _MISS_OF_ONE_POINT = range(2)
"""The columns of `common_shares`."""


class Allowance(NamedTuple):
    """The error may be `factor` times the usual, and a mesh's `rounding` more, in arithmetic of precision `epsilon`. A
    mesh is taken up to `mesh_preference` times the cost of the direct quadrature."""

    factor: float
    rounding: float
    epsilon: float
    mesh_preference: float


@leaf
def plan_jumps(
    model: Parameters,
    layout: Layout,
    axes: Axes,
    kinks: Kinks,
    shares: np.ndarray,
    given: Allowance,
    run: Run,
) -> None:
    """The error formulas here are rough. So from the third level on, each also takes a finer mesh or one more point,
    and what they miss shows up in the difference between levels. The error is larger in the gammas, so for the adjoint
    the second level does too."""
    plan, level = run.plan, run.level if run.is_adjoint else max(run.level - 1, 0)
    allowance, counts, error = given.factor * _FIRST_LEVEL_SHARE * layout.tol, (1, 1), 0.0
    for which in range(model.axes - 1):
        points = quadrature_points_needed(layout, kinks, shares[which], given.factor)
        if _is_common(common_factor(model, layout, which)):
            points = min(points + level * (1 + points // 8), MOST_POINTS)
        counts = (counts[0], points) if which else (points, 1)
    if counts[0] * counts[1] > _MOST_OF_TWO_FACTORS:
        second = max(int(math.sqrt(_MOST_OF_TWO_FACTORS * counts[1] / counts[0])), 1)
        counts = min(_MOST_OF_TWO_FACTORS // second, MOST_POINTS), second
    # With no more points to add, comparing levels cannot back the formula up.
    points, plan.second_points, bands, variance = (
        counts[0] * counts[1],
        counts[1],
        0.0,
        jump_law(model, layout.shear).variance,
    )
    for which in range(model.axes - 1):
        error += _quadrature_error(kinks, shares[which], counts[which]) * (
            10 if has_most_points(points, counts[1]) else 1
        )
    if model.axes == 2:
        _plan_mesh(model, layout, allowance, level, given.epsilon, plan)
    mesh_points, count1, lines = plan.mesh[0].size * plan.mesh[1].size, run.nodes[0], run.nodes[1] * run.nodes[2]
    plan.points, plan.cost = 0, _COST_OF_MESH_POINT * mesh_points * math.sqrt(1 + mesh_points / _MESH_POINTS_IN_CACHE)
    plan.cost += 0.6 * count1 * lines
    f, g = common_factor(model, layout, any_int(0)), common_factor(model, layout, any_int(1))
    for k in range(model.axes):
        bands += _band(axes[k], variance[k] - f[k] ** 2 - g[k] ** 2, run.nodes[k])
    cost = _COST_OF_PRODUCT * points * bands * (count1 + _SET_UP_IN_ROWS * (model.axes == 2)) * lines
    is_usable = 0 < mesh_points <= _LARGEST_MESH and plan.error <= max(allowance + given.rounding, error)
    if not (is_usable and (plan.cost <= given.mesh_preference * cost or error > allowance)):
        plan.mesh[0].size = plan.mesh[1].size = 0
        height = plan.gamma_error = 0.0
        for which in range(model.axes - 1):
            own, gamma = _ripples(model, layout, kinks, which, counts[which])
            height, plan.gamma_error = height + own, plan.gamma_error + gamma
        plan.points, plan.error, plan.cost = points, max(error, height), cost


@leaf
def has_most_points(points: int, second_points: int) -> bool:
    most_on_one = max(points // max(second_points, 1), second_points)
    return most_on_one >= MOST_POINTS or points + second_points > _MOST_OF_TWO_FACTORS


@leaf
def _is_common(loadings: Triple) -> bool:
    return loadings[0] * loadings[1] != 0 or loadings[0] * loadings[2] != 0 or loadings[1] * loadings[2] != 0


@leaf
def quadrature_points_needed(layout: Layout, kinks: Kinks, shares: np.ndarray, factor: float) -> int:
    """On the first level."""
    allowance = factor * _FIRST_LEVEL_SHARE * layout.tol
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
def common_shares(model: Parameters, layout: Layout, kinks: Kinks) -> np.ndarray:
    """For each common factor and each kink: that factor's share, for one jump, of the variance that smooths the kink;
    and one point's miss."""
    shares = np.empty((model.axes - 1, len(kinks), 2))
    for which in range(len(shares)):
        _fill_shares(model, layout, kinks, common_factor(model, layout, which), shares[which])
    return shares


@leaf
def _fill_shares(model: Parameters, layout: Layout, kinks: Kinks, loadings: Triple, shares: np.ndarray) -> None:
    law = jump_law(model, layout.shear)
    for index, kink in enumerate(kinks):
        normal1, normal2, normal3 = normal_in_frame(kink, layout.shear)
        along1, along2, along3 = loadings[0] * normal1, loadings[1] * normal2, loadings[2] * normal3
        count, width = kink.jumps, max(kink.width, 1e-30)
        share = min((along1 + along2 + along3) ** 2 / width**2, 1.0)
        if count == 0 or share < 1e-200:
            share = 0.0
        elif layout.has_ridge:  # The ridge is smoothed by the jump itself, and by the diffusion before it only.
            whole = law.variance[0] * normal1**2 + 2 * law.covariance * normal1 * normal2 + law.variance[1] * normal2**2
            whole += _DIFFUSION_BEFORE_JUMP * max(width**2 - count * whole, 0.0)
            share = min((along1 + along2) ** 2 / (whole + 1e-300), 0.5 + 0.45 / count)
        elif model.early:  # An exercise boundary is not smoothed by the whole life's diffusion.
            share = min(share**0.6, 0.5 * (share + 1 / count))
        shares[index, _SHARE] = share
        # One point drops the covariance and keeps the rest.
        shares[index, _MISS_OF_ONE_POINT] = count * abs(along1 * along2 + (along1 + along2) * along3) / width**2


@leaf
def _quadrature_error(kinks: Kinks, shares: np.ndarray, points: int) -> float:
    error = 0.0
    for index, kink in enumerate(kinks):
        miss = (
            shares[index, _MISS_OF_ONE_POINT] if points == 1 else _lattice(kink.jumps, shares[index, _SHARE], points)[0]
        )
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
def _ripples(model: Parameters, layout: Layout, kinks: Kinks, which: int, points: int) -> tuple[float, float]:
    """The height and the gamma of those waves at the spot. Levels share them, and low ones can be much of the gamma."""
    loadings = common_factor(model, layout, which)
    total = gamma = 0.0
    for kink in kinks:
        normal = normal_in_frame(kink, layout.shear)
        along = loadings[0] * normal[0] + loadings[1] * normal[1] + loadings[2] * normal[2]
        if kink.jumps > 0 and abs(along) > 1e-100:
            # Distance eases what a kink asks of the grid, but smooths no wave.
            width = max(deviation_across(model, kink.jumps, normal_of(kink)), 1e-30)
            height, squared = _lattice(kink.jumps, min((along / width) ** 2, 1.0), points)
            height *= 0.4 * kink.weight * width * math.exp(-_FADING * (kink.distance / width) ** 2)
            total, gamma = total + height, gamma + height * squared / width**2
    return total, gamma


@leaf
def overhang(mean: float, variance: float, spacing: float) -> tuple[float, float]:
    """How far below and above the nodes a mesh must run, to keep wrap-around away from them."""
    spread = 4.0 * math.sqrt(variance) + 0.5 * (SPLINE_ORDER + 1) * spacing
    return spread + max(-mean, 0.0), spread + max(mean + variance, 0.0)


@leaf
def _plan_mesh(model: Parameters, layout: Layout, allowance: float, level: int, epsilon: float, plan: JumpPlan) -> None:
    jumps, (mean, variance, covariance, _) = tilted_jumps(model, layout.shear)
    determinant = variance[0] * variance[1] - covariance**2
    if determinant <= 1e-12 * variance[0] * variance[1] or determinant < 1e-200:
        return
    # The density's width along each axis with the other held still.
    widths = math.sqrt(determinant / variance[1]), math.sqrt(determinant / variance[0])
    first, second, velocity = model.assets[0], model.assets[1], velocities(model, layout)
    size = jumps * bounded_exp(-min(model.rate, first.dividend_yield, second.dividend_yield, 0.0))
    top1 = layout.axes[0].x_max + overhang(mean[0], variance[0], widths[0])[1]
    top2 = layout.axes[1].x_max + overhang(mean[1], variance[1], widths[1])[1]
    top2 += layout.shear * (top1 if layout.shear > 0 else layout.axes[0].x_min)
    top1, top2, growth = top1 + max(velocity[0], 0.0), top2 + max(velocity[1], 0.0), growth_of_payoff(model)
    top = 0.0 if growth == BOUNDED else min(top1, top2) if growth == LIKE_THE_LESSER else max(top1, top2)
    largest, widest = size * bounded_exp(max(velocity[0], 0.0) if tilt_of(model) else top), max(widths[0], widths[1])
    aliasing = _ALIASING * size * bounded_exp(max(first.half_width, second.half_width)) * (widest + 6 * widest**6)
    wanted = max(
        (2.5 * aliasing / allowance) ** (1 / SPLINE_ORDER),
        math.sqrt(2 * math.log(2.5 * _RINGING * largest / allowance + 1)) / math.pi,
        1.1,
    )
    ratio, gamma, diffusion = math.inf, 0.0, diffusion_law(model, layout.shear, NO_SHIFT).variance
    for k in range(2):
        mesh = plan.mesh[k]
        _fit_mesh(layout.axes[k], mean[k], variance[k], widths[k] / wanted, level, mesh)
        # An error as fine as the mesh is made all through the life, and damped by the diffusion since.
        ratio = min(ratio, widths[k] / mesh.spacing)
        gamma = max(gamma, 1 / ((mesh.spacing / math.pi) ** 2 + 0.5 * diffusion[k]))
    ringing = _RINGING * math.exp(-0.5 * (math.pi * ratio) ** 2)
    plan.error = aliasing / ratio**SPLINE_ORDER + (ringing + _ROUNDING * epsilon) * largest
    plan.gamma_error = plan.error * gamma


@leaf
def _fit_mesh(plan: AxisPlan, mean: float, variance: float, spacing: float, level: int, mesh: Mesh) -> None:
    """It is `level` rungs above the first that is fine enough. Its size is 0 if none is."""
    below, above = overhang(mean, variance, spacing)
    length = plan.x_max - plan.x_min + below + above
    mesh.size = 0
    mesh.origin = plan.x_min - below
    mesh.spacing = spacing
    for rung in range(len(MESH_SIZES) - level):
        if MESH_SIZES[rung] * spacing >= length:
            mesh.size, mesh.spacing = MESH_SIZES[rung + level], length / MESH_SIZES[rung + level]
            return
