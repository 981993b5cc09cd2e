"""The default discretisation, assembled for many solves at once in compiled code."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support import records
from ...support.borrowing import borrowed
from ...support.compiled import any_int, compiled, helper, leaf
from ...support.records import Table
from ...support.threads import each_on_threads
from ..assembly import Assembly, Place
from ..discretisation import BAND_ROWS, DIFFERENCES, OWN, SPLIT
from .differences import fill_bands
from .frame import bounded_exp, common_factor, diffusion_law, jump_law, log_units, shifts
from .grid import axis_of, fill_nodes, logarithms
from .interpolant import WIDEST_STENCIL, cardinal_coefficients
from .jump_mesh import fill_multiplier, fill_transfers, tilt_of, tilted_jumps
from .jump_quadrature import fill_average, gauss_points, missed_growth, normal_rule
from .obstacle import fill_obstacle
from .payments import fill_payments
from .remaps import fill_remap, most_entries
from .smoothing import fill_payoff
from .tables import EventMatrix, FinalPayment, Grids, JumpPlan, Layout, barriers_of, cubics_of, intervals_of
from .transposes import fill_for_adjoints
from .volatility import local_factors

THETA = 0.4
"""Five-point differences need more than the paper's 1/3; 1/2 would not damp the kinks."""

_SHARES_PER_THREAD = 8
_LEAST_SHARE = 100_000
"""In numbers to fill. Fewer do not repay starting a thread."""


class Claims(NamedTuple):
    """For many solves, each of which has a range of rows of both tables."""

    payments: Table[FinalPayment]
    """By layer. There are none for a payoff that is averaged in closed form."""
    payment_starts: np.ndarray
    matrices: Table[EventMatrix]
    matrix_starts: np.ndarray
    loaded_fields: np.ndarray
    """How many fields after the first start from payments."""


class Specification(NamedTuple):
    """What to build."""

    grids: Grids
    plans: Table[JumpPlan]
    claims: Claims
    is_adjoint: bool = False


def assemble(
    specification: Specification,
    order: int,
    points: Sequence[int] | None = None,
    threads: int = 1,
    allocate: Callable[[int], np.ndarray] = np.empty,
) -> Assembly:
    """`order` is that of the differences. Each quadrature is padded to its `points`, so that a batch has one shape.

    −λV stays beside the integral, where the two cancel for smooth V: apart they leave a large time error at high
    intensity. The rows of the nodes on a barrier hold only what acts along it.
    """
    (grids, plans, claims, is_adjoint), assembly = specification, _blank(specification, points, allocate)
    places, data, columns = assembly.places, assembly.data, records.array(plans)

    def fill(share: np.ndarray) -> None:
        _fill_grids(share, grids, places, order, data)
        # No job waits for a function to be compiled that it does not need.
        if np.count_nonzero(columns["size1"]):
            _fill_convolutions(share, grids, plans, places, data)
        if np.count_nonzero(columns["points"]):
            _fill_quadratures(share, grids, plans, places, data)
        if len(claims.payments) or len(claims.matrices):
            _fill_claims(share, grids, claims, places, data, assembly.indices)
        if is_adjoint:
            fill_for_adjoints(share, grids, places, order, data, assembly.indices)

    shares = min(_SHARES_PER_THREAD * threads, len(plans), len(data) // _LEAST_SHARE)
    if threads > 1 and shares > 1:  # Dealt largest first, so that the threads finish together.
        by_size = np.argsort(-grids.nodes.prod(axis=1))
        each_on_threads(fill, [by_size[first::shares].copy() for first in range(shares)], threads)
    else:
        fill(np.arange(len(plans)))
    return assembly


def _blank(
    specification: Specification, points: Sequence[int] | None, allocate: Callable[[int], np.ndarray]
) -> Assembly:
    (grids, _, claims, is_adjoint), plans = specification, records.array(specification.plans)
    sizes = {"intervals": grids.interval_starts[1:] - grids.interval_starts[:-1], "loaded_fields": claims.loaded_fields}
    if len(claims.matrices):
        sizes["remaps"] = np.diff(claims.matrix_starts)
        entries = most_entries(records.array(claims.matrices)["kind"], grids.nodes.repeat(sizes["remaps"], axis=0))
        sizes["entries"] = np.diff(np.append(0, entries.cumsum())[claims.matrix_starts])
    if is_adjoint:
        sizes |= {name: 2 * sizes[name] for name in ("remaps", "entries") if name in sizes}
        sizes |= {"intervals": 2 * (sizes["intervals"] + DIFFERENCES), "loaded_fields": claims.loaded_fields + 2}
        sizes["operators"] = np.array(2)
    terms = np.where(plans["size1"], 1, plans["points"] if points is None else points)
    return Assembly.empty(grids.nodes.T, (plans["size1"], plans["size2"]), terms, allocate, **sizes)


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
    x = logarithms(place, axis, data)
    return x, cardinal_coefficients(x, any_int(WIDEST_STENCIL), place.ridge if axis else place.first_ridge)


@leaf
def _support(layout: Layout, axis: int, x: np.ndarray) -> tuple[float, float]:
    """Beyond a barrier the function is zero, rather than linear."""
    below, above = barriers_of(layout, axis)
    return x[0] if below else -math.inf, x[-1] if above else math.inf


@leaf
def _clear_on_barriers(layout: Layout, axis: int, rows: np.ndarray, count: int) -> None:
    """The first `count` rows are those of the nodes along the axis."""
    below, above = barriers_of(layout, axis)
    for is_barrier, i in ((below, 0), (above, count - 1)):
        for k in range(rows.shape[1] if is_barrier else 0):
            rows[i, k] = 0.0


@compiled
def _fill_grids(share: np.ndarray, grids: Grids, places: Table[Place], order: int, data: np.ndarray) -> None:
    grids, data = borrowed((grids, data))
    for b in share:
        own, layout, intervals, place = grids.parameters[b], grids.layouts[b], intervals_of(grids, b), places[b]
        axes = axis_of(grids, b, any_int(0)), axis_of(grids, b, any_int(1))
        for axis, count, nodes, start in (
            (0, place.count1, place.nodes1, place.bands1),
            (1, place.count2, place.nodes2, place.bands2),
        ):
            x, (below, above) = data[nodes : nodes + count], barriers_of(layout, any_int(axis))
            fill_nodes(axes[axis], x)
            for number in range(len(intervals)):
                interval = intervals[number]
                bands = _matrix(data, start + number * BAND_ROWS * count, any_int(BAND_ROWS), count)
                law, drift = diffusion_law(interval, layout.shear, 0.0, 0.0), -shifts(interval, layout)[axis]
                # What the shear leaves of the covariance may be rounding alone; a true zero is faster.
                negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance1) * interval.deviation2
                variance, mixed = (
                    (law.variance2, 1.0) if axis else (law.variance1, 0.0 if negligible else law.covariance)
                )
                local = local_factors(cubics_of(grids, b, interval, any_int(axis)), x)
                fill_bands(x, variance, drift, mixed, local, order, axes[axis].ridge, bands)
                for i in range(count if layout.is_discounted else 0):
                    bands[OWN + 2, i] -= 0.5 * interval.rate
                    bands[SPLIT + 1, i] -= 0.5 * interval.rate
                for row in range(BAND_ROWS):
                    for i in range(axes[axis].ridge + 1 if interval.is_confined else 0):
                        bands[row, i] = 0.0
                    bands[row, 0], bands[row, -1] = 0.0 if below else bands[row, 0], 0.0 if above else bands[row, -1]
            for i in range(count):
                x[i] = math.exp(x[i])
        values = _matrix(data, place.initial, place.count1, place.count2)
        if own.closed_form:
            z2 = data[place.nodes2 : place.nodes2 + place.count2]
            fill_payoff(own, log_units(intervals, layout, 0.0), layout.shear, axes[0], axes[1], z2, values)
        data[place.jump_loss], place.first_ridge, place.ridge = own.jumps, axes[0].ridge, axes[1].ridge
        fill_obstacle(own, intervals, layout, place, data)


@compiled
def _fill_claims(
    share: np.ndarray, grids: Grids, claims: Claims, places: Table[Place], data: np.ndarray, indices: np.ndarray
) -> None:
    grids, data = borrowed((grids, data))
    for b in share:
        layout, intervals, place = grids.layouts[b], intervals_of(grids, b), places[b]
        axes = axis_of(grids, b, any_int(0)), axis_of(grids, b, any_int(1))
        z2, size = data[place.nodes2 : place.nodes2 + place.count2], place.count1 * place.count2
        log1, log2 = log_units(intervals, layout, 0.0)
        x = logarithms(place, any_int(0), data), logarithms(place, any_int(1), data)
        last = claims.payment_starts[b]
        for layer in range(int(grids.parameters[b].closed_form), claims.loaded_fields[b] + 1):
            first, start = last, place.loaded + (layer - 1) * size if layer else place.initial
            while last < claims.payment_starts[b + 1] and claims.payments[last].layer == layer:
                last += 1
            values, units = _matrix(data, start, place.count1, place.count2), (bounded_exp(log1), bounded_exp(log2))
            fill_payments(claims.payments[first:last], axes, units, layout.shear, x[0], z2, values)

        weights = _matrix(data, place.weights, any_int(1), place.entries)[0]
        for number in range(claims.matrix_starts[b + 1] - claims.matrix_starts[b]):
            own, starts = claims.matrices[claims.matrix_starts[b] + number], indices[place.starts + number * size :]
            log1, log2 = log_units(intervals, layout, own.time)
            dividends = own.dividend1 * bounded_exp(-log1), own.dividend2 * bounded_exp(-log2)
            fill_remap(own, layout, axes, x, dividends, starts, indices[place.sources :], weights)


@compiled
def _fill_convolutions(
    share: np.ndarray, grids: Grids, plans: Table[JumpPlan], places: Table[Place], data: np.ndarray
) -> None:
    grids, data = borrowed((grids, data))
    for b in share:
        own, plan, layout, place = grids.parameters[b], plans[b], grids.layouts[b], places[b]
        if not place.mesh1:
            continue
        for axis, count, size, there, back, tilt, origin, spacing in (
            (0, place.count1, place.mesh1, place.left, place.back_left, tilt_of(own), plan.origin1, plan.spacing1),
            (1, place.count2, place.mesh2, place.right, place.back_right, 0.0, plan.origin2, plan.spacing2),
        ):
            x, table = _line(place, any_int(axis), data)
            to_mesh, to_grid = _matrix(data, there, size, count), _matrix(data, back, count, size)
            fill_transfers(x, table, _support(layout, any_int(axis), x), tilt, origin, spacing, to_mesh, to_grid)
            _clear_on_barriers(layout, any_int(axis), to_grid, count)
        jumps, law = tilted_jumps(own, layout.shear)
        multiplier = _matrix(data, place.multiplier, place.mesh1, place.mesh2 + 2)
        fill_multiplier(jumps, law, plan.spacing1, plan.spacing2, multiplier)


@compiled
def _fill_quadratures(
    share: np.ndarray, grids: Grids, plans: Table[JumpPlan], places: Table[Place], data: np.ndarray
) -> None:
    grids, data = borrowed((grids, data))
    for b in share:
        own, layout, place, points = grids.parameters[b], grids.layouts[b], places[b], plans[b].points
        if not points:
            continue
        law, shear = jump_law(own, layout.shear), layout.shear
        loading1, loading2 = common_factor(own, layout) if points > 1 else (0.0, 0.0)
        # Moving the means by what the rule misses keeps both prices martingales exactly.
        missed1 = missed_growth(points, loading1)
        missed2 = missed_growth(points, loading2 + shear * loading1) - shear * missed1
        for axis, count, start, mean, variance, loading in (
            (0, place.count1, place.left, law.mean1 + missed1, law.variance1, loading1),
            (1, place.count2, place.right, law.mean2 + missed2, law.variance2, loading2),
        ):
            x, table = _line(place, any_int(axis), data)
            gauss = gauss_points(x, table, math.sqrt(max(variance - loading**2, 0.0)))
            matrices, support = _matrix(data, start, place.terms * count, count), _support(layout, any_int(axis), x)
            for point in range(points):
                factor, weight = normal_rule(points, point)
                total, matrix = own.jumps * weight if axis == 0 else 1.0, matrices[point * count :]
                fill_average(x, table, support, gauss, mean + loading * factor, total, matrix)
                _clear_on_barriers(layout, any_int(axis), matrix, count)
