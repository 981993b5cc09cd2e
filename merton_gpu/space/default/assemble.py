"""The default discretisation, assembled for many solves at once in compiled code."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...contracts.payoffs import mix_of
from ...support import records
from ...support.compiled import any_int, compiled, helper, leaf
from ...support.records import Table
from ...support.threads import each_on_threads
from ..assembly import MIX_LENGTH, Assembly, Place
from ..discretisation import BAND_ROWS, SPLIT
from .differences import fill_bands
from .frame import bounded_exp, common_factor, diffusion_law, jump_growth, jump_law, velocities
from .grid import axis_of, fill_nodes
from .interpolant import WIDEST_STENCIL, cardinal_coefficients
from .jump_mesh import fill_multiplier, fill_transfers, tilt_of, tilted_jumps
from .jump_quadrature import fill_average, gauss_points, missed_growth, normal_rule
from .records import JumpPlan, Layout, Terms
from .smoothing import fill_payoff

THETA = 0.4
"""Five-point differences need more than the paper's 1/3; 1/2 would not damp the kinks."""

RELAXATION = 1.35
"""Of the exercise multiplier. A step spreads a correction at the boundary over many cells, so a plain one falls short.
Fitted against QdFp: two projections then leave about the error of four."""

RIDGE_STIFFNESS = 2.2 / RELAXATION**2
"""Makes Δt / √(1 + Δt · stiffness) a step's response to a relaxed source on the ridge. The numerator is 1 for
Crank–Nicolson and larger for Craig–Sneyd on five points; below about 1.5, long steps diverge."""

_SHARES_PER_THREAD = 8
_LEAST_SHARE = 100_000
"""In numbers to fill. Fewer do not repay starting a thread."""

_mix_of = leaf(mix_of)


class Orders(NamedTuple):
    """What to build: a row of each for every solve."""

    terms: Table[Terms]
    layouts: Table[Layout]
    plans: Table[JumpPlan]
    nodes: np.ndarray


def assemble(
    orders: Orders,
    order: int,
    points: Sequence[int] | None = None,
    threads: int = 1,
    allocate: Callable[[int], np.ndarray] = np.empty,
) -> Assembly:
    """`order` is that of the differences. Each quadrature is padded to its `points`, so that a batch has one shape.

    The unknown is the undiscounted price, and −λV stays beside the integral, where the two cancel
    for smooth V: apart they leave a large time error at high intensity.
    """
    terms, layouts = records.array(orders.terms), records.array(orders.layouts)
    assembly = blank_assembly(orders, points, allocate)
    places, data = records.array(assembly.places), assembly.data

    def fill(share: np.ndarray) -> None:
        _fill_grids(share, terms, layouts, places, order, data)
        fill_jumps(share, orders, assembly)

    shares = min(_SHARES_PER_THREAD * threads, len(terms), len(data) // _LEAST_SHARE)
    if threads > 1 and shares > 1:  # Dealt largest first, so that the threads finish together.
        by_size = np.argsort(-orders.nodes.prod(axis=1))
        each_on_threads(fill, [by_size[first::shares].copy() for first in range(shares)], threads)
    else:
        fill(np.arange(len(terms)))
    return assembly


def blank_assembly(
    orders: Orders, points: Sequence[int] | None = None, allocate: Callable[[int], np.ndarray] = np.empty, **more: Any
) -> Assembly:
    plans = records.array(orders.plans)
    lengths = np.where(plans["size1"], 1, plans["points"] if points is None else points)
    return Assembly.empty(orders.nodes.T, (plans["size1"], plans["size2"]), lengths, allocate, **more)


def fill_jumps(share: np.ndarray, orders: Orders, assembly: Assembly) -> None:
    """Once the nodes are there. No job waits for a route to be compiled that it does not take."""
    plans = records.array(orders.plans)
    for fill, column in ((_fill_convolutions, "size1"), (_fill_quadratures, "points")):
        if np.count_nonzero(plans[column]):
            fill(share, orders.terms, orders.layouts, plans, assembly.places, assembly.data)


@helper
def _matrix(data: np.ndarray, start: int, rows: int, columns: int) -> np.ndarray:
    """Cleared."""
    flat = data[start : start + rows * columns]
    for k in range(len(flat)):
        flat[k] = 0.0
    return flat.reshape(rows, columns)


@helper
def _line(place: Place, axis: int, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes along an axis, and the interpolant through them."""
    x = np.empty(place.count2 if axis else place.count1)
    for i in range(len(x)):
        x[i] = math.log(data[(place.nodes2 if axis else place.nodes1) + i])
    return x, cardinal_coefficients(x, any_int(WIDEST_STENCIL), place.ridge if axis else any_int(-1))


@leaf
def _walls(layout: Layout, axis: int, x: np.ndarray) -> tuple[float, float]:
    """Where the function stops and is zero beyond, rather than linear."""
    below, above = (layout.wall_below2, layout.wall_above2) if axis else (layout.wall_below1, layout.wall_above1)
    return x[0] if below else -math.inf, x[-1] if above else math.inf


@compiled
def _fill_grids(
    share: np.ndarray, terms: Table[Terms], layouts: Table[Layout], places: Table[Place], order: int, data: np.ndarray
) -> None:
    for b in share:
        own, layout, place = terms[b], layouts[b], places[b]
        law = diffusion_law(own, layout.shear, layout.shift1, layout.shift2)
        axis1, axis2 = axis_of(layout, any_int(0), place.count1), axis_of(layout, any_int(1), place.count2)
        # What the shear leaves of the covariance may be rounding alone; a true zero is faster.
        negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance1) * own.deviation2
        covariance = 0.0 if negligible else law.covariance
        for axis, count, nodes, bands, variance, drift, mixed in (
            (axis1, place.count1, place.nodes1, place.bands1, law.variance1, -layout.shift1, covariance),
            (axis2, place.count2, place.nodes2, place.bands2, law.variance2, -layout.shift2, 1.0),
        ):
            x = data[nodes : nodes + count]
            fill_nodes(axis, x)
            fill_bands(x, variance, drift, mixed, order, axis.pinned, _matrix(data, bands, any_int(BAND_ROWS), count))
            for i in range(count):
                x[i] = math.exp(x[i])
        z2 = data[place.nodes2 : place.nodes2 + place.count2]
        fill_payoff(own, layout, axis1, axis2, z2, _matrix(data, place.initial, place.count1, place.count2))
        data[place.jump_loss], place.ridge = own.jumps, axis2.pinned
        _fill_obstacle(own, layout, place, axis2.pinned, data)


@compiled
def _fill_convolutions(
    share: np.ndarray,
    terms: Table[Terms],
    layouts: Table[Layout],
    plans: Table[JumpPlan],
    places: Table[Place],
    data: np.ndarray,
) -> None:
    for b in share:
        plan, layout, place = plans[b], layouts[b], places[b]
        if not place.mesh1:
            continue
        for axis, count, size, there, back, tilt, origin, spacing in (
            (0, place.count1, place.mesh1, place.left, place.back_left, tilt_of(terms[b]), plan.origin1, plan.spacing1),
            (1, place.count2, place.mesh2, place.right, place.back_right, 0.0, plan.origin2, plan.spacing2),
        ):
            x, table = _line(place, any_int(axis), data)
            to_mesh, to_grid = _matrix(data, there, size, count), _matrix(data, back, count, size)
            fill_transfers(x, table, _walls(layout, any_int(axis), x), tilt, origin, spacing, to_mesh, to_grid)
        jumps, law = tilted_jumps(terms[b], layout.shear)
        multiplier = _matrix(data, place.multiplier, place.mesh1, place.mesh2 + 2)
        fill_multiplier(jumps, law, plan.spacing1, plan.spacing2, multiplier)


@compiled
def _fill_quadratures(
    share: np.ndarray,
    terms: Table[Terms],
    layouts: Table[Layout],
    plans: Table[JumpPlan],
    places: Table[Place],
    data: np.ndarray,
) -> None:
    for b in share:
        own, shear, place, points = terms[b], layouts[b].shear, places[b], plans[b].points
        if not points:
            continue
        law = jump_law(own, shear)
        loading1, loading2 = common_factor(own, layouts[b]) if points > 1 else (0.0, 0.0)
        # Moving the means by what the rule misses keeps both prices martingales exactly.
        missed1 = missed_growth(points, loading1)
        missed2 = missed_growth(points, loading2 + shear * loading1) - shear * missed1
        for axis, count, start, mean, variance, loading in (
            (0, place.count1, place.left, law.mean1 + missed1, law.variance1, loading1),
            (1, place.count2, place.right, law.mean2 + missed2, law.variance2, loading2),
        ):
            x, table = _line(place, any_int(axis), data)
            gauss = gauss_points(x, table, math.sqrt(max(variance - loading**2, 0.0)))
            matrices, walls = _matrix(data, start, place.terms * count, count), _walls(layouts[b], any_int(axis), x)
            for point in range(points):
                factor, weight = normal_rule(points, point)
                total = own.jumps * weight if axis == 0 else 1.0
                fill_average(x, table, walls, gauss, mean + loading * factor, total, matrices[point * count :])


@leaf
def _fill_obstacle(terms: Terms, layout: Layout, place: Place, ridge: int, data: np.ndarray) -> None:
    first, second = data[place.obstacle :], data[place.obstacle + 2 * place.count1 :]
    for i in range(place.count1):
        first[i] = data[place.nodes1 + i]
        first[place.count1 + i] = first[i] ** layout.shear if terms.early else 0.0
    stiffness, mix = second[place.count2 :], second[2 * place.count2 : 2 * place.count2 + MIX_LENGTH]
    for j in range(place.count2):
        second[j], stiffness[j] = data[place.nodes2 + j], 0.0
    if ridge >= 0:
        stiffness[ridge] = RIDGE_STIFFNESS * abs(data[place.bands2 + (SPLIT + 1) * place.count2 + ridge]) + 1e-30
    total, lesser = _mix_of(terms.combine, terms.sign)
    growth1, growth2 = jump_growth(terms)
    mix[0], mix[1], mix[2], mix[3], mix[4] = total, lesser, terms.yield1 + growth1, terms.yield2 + growth2, terms.rate
    (velocity1, velocity2), amounts, growth = velocities(terms, layout), data[place.amounts :], data[place.growth :]
    amounts[0], growth[0] = terms.amount1 * bounded_exp(velocity1), terms.rate - velocity1
    amounts[1], growth[1] = terms.amount2 * bounded_exp(velocity2), terms.rate - velocity2
    amounts[2], growth[2] = terms.sign * terms.strike, terms.rate
