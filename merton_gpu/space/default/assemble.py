"""The default discretisation, assembled for many solves at once in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from ...support import records
from ...support.axes import MOST_AXES, UNLIKE_PAIRS
from ...support.borrowing import borrowed
from ...support.compiled import any_int, compiled, helper, leaf
from ...support.records import Table
from ...support.threads import each_on_threads
from ..assembly import CORRELATIONS, Allocate, Assembly, AxisPlace, BandedMatrix, JumpPart, Place, empty
from ..discretisation import BAND_ROWS, DIFFERENCES, OWN, SPLIT
from .differences import fill_bands
from .events import fill_event_matrix
from .frame import NO_SHIFT, bounded_exp, common_factor, diffusion_law, jump_law, log_units, shifts
from .grid import axes_of, counts_of, fill_nodes, logarithms
from .interpolant import WIDEST_STENCIL, cardinal_coefficients
from .jump_mesh import fill_multiplier, fill_transfers, tilt_of, tilted_jumps
from .jump_quadrature import fill_average, gauss_points, missed_growth, normal_rule
from .matrices import Store, blank_matrix, keep
from .obstacle import fill_obstacle
from .payments import fill_payments
from .readout import set_window
from .smoothing import fill_payoff
from .tables import Action, AxisPlan, JumpPlan, Layout, Parameters, Specification, cubics_of, intervals_of
from .third_axis import fill_planes
from .transposes import fill_for_adjoints
from .volatility import local_factors

THETA = 0.4
"""Five-point differences need more than the paper's 1/3; 1/2 would not damp the kinks."""
THETA_ON_THREE = 0.55
"""There a wave grows unless θ is 1/2 or more, at correlations near 1."""

_SHARES_PER_THREAD = 8
_LEAST_SHARE = 30_000
"""In numbers to fill. Fewer do not repay starting a thread."""
_USUAL_BAND = 64
"""The weights in a row for which there is room at first. If that is too few, they are made again."""


class Grids(NamedTuple):
    """What to build: a row for each solve."""

    jobs: np.ndarray
    nodes: np.ndarray
    orders: np.ndarray
    """Of the differences."""
    plans: Table[JumpPlan]
    terms: np.ndarray
    """Each quadrature is padded with zeros to so many, so that a batch can have one shape."""
    is_adjoint: bool = False


def assemble(specification: Specification, grids: Grids, threads: int = 1, allocate: Allocate = np.empty) -> Assembly:
    """−λV stays beside the integral, where the two cancel for smooth V: apart they leave a large time error at high
    intensity. The rows of the nodes on a barrier hold only what acts along it.
    """
    assembly, plans = _blank(specification, grids, allocate), grids.plans
    places, parts, matrices, rows, _, data = assembly
    # No job waits for a function to be compiled that it does not need.
    has_meshes, has_quadratures = parts["mesh"].any(), plans["points"].any()
    has_claims = len(specification.payments) or len(specification.matrices)

    def fill(share: np.ndarray) -> np.ndarray:
        """Returns the weights of its matrices."""
        room = _USUAL_BAND * len(rows) * len(share) // len(places)
        while True:
            store = Store(matrices, rows, np.empty(room), np.zeros(1, np.int64))
            _fill_grids(share, specification, places, grids.orders, grids.is_adjoint, data)
            if has_meshes:
                _fill_convolutions(share, specification, plans, places, parts, store, data)
            if has_quadratures:
                _fill_quadratures(share, specification, plans, places, parts, store, data)
            if has_claims:
                _fill_claims(share, specification, places, store, data)
            if grids.is_adjoint:
                fill_for_adjoints(share, specification, places, parts, grids.orders, store, data)
            if store.used[0] <= room:
                return store.weights[: store.used[0]]
            if (room := int(store.used[0])) >= 2**31:
                raise MemoryError("the matrices have more entries than their rows can count")

    count = min(_SHARES_PER_THREAD * threads, len(places), len(data) // _LEAST_SHARE)
    if threads == 1 or count <= 1:
        return assembly._replace(weights=fill(np.arange(len(places))))
    by_size = np.argsort(-grids.nodes.prod(axis=1))  # Dealt largest first, so that the threads finish together.
    shares = [by_size[first::count].copy() for first in range(count)]
    weights = each_on_threads(fill, shares, threads)
    for share, start in zip(shares, np.cumsum([0, *map(len, weights)]), strict=False):
        places["weights"][share] = start
    return assembly._replace(weights=np.concatenate(weights))


def _blank(specification: Specification, grids: Grids, allocate: Allocate) -> Assembly:
    count, operators = len(grids.jobs), 1 + grids.is_adjoint
    places, parts = records.blank(Place, count), records.blank(JumpPart, operators * count)
    matrices = specification.contents["matrices"]
    events = records.blank(
        BandedMatrix, operators * (matrices["end"][grids.jobs] - matrices["start"][grids.jobs]).sum()
    )
    return empty(places, parts[: _fill_sizes(specification, grids, places, parts, events)], events, allocate)


@compiled
def _fill_sizes(
    specification: Specification,
    grids: Grids,
    places: Table[Place],
    parts: Table[JumpPart],
    events: Table[BandedMatrix],
) -> int:
    """Returns the number of parts. The adjoint has the transposes as well, the differences, and two fields more."""
    operators, part, event = 1 + grids.is_adjoint, 0, 0
    for b in range(len(places)):
        place, job, plan = places[b], grids.jobs[b], grids.plans[b]
        model, contents = specification.parameters[job], specification.contents[job]
        terms = 1 if plan.mesh[0].size else grids.terms[b]
        place.job, place.operators, place.jump_parts = job, operators, min(terms, 1)
        place.intervals = operators * (
            len(intervals_of(specification, job)) + DIFFERENCES[model.axes] * grids.is_adjoint
        )
        place.loaded_fields = contents.loaded_fields + 2 * grids.is_adjoint
        place.has_obstacle = model.early or model.has_choices
        place.axis_count = model.axes
        for k in range(MOST_AXES):
            place.axes[k].count = grids.nodes[b, k]
        for _ in range(operators):
            for k in range(2 * place.jump_parts):
                parts[part].mesh[k], parts[part].terms = plan.mesh[k].size, terms
            part += place.jump_parts
            for matrix in specification.matrices[contents.matrices.start : contents.matrices.end]:
                lines = grids.nodes[b, 0] if matrix.action == Action.SHEARED_DIVIDEND else 1
                events[event].axis, events[event].copies = matrix.axis, lines
                event, place.event_matrices = event + 1, place.event_matrices + 1
    return part


@helper
def _cleared(data: np.ndarray, start: int, rows: int, columns: int) -> np.ndarray:
    flat = data[start : start + rows * columns]
    for k in range(len(flat)):
        flat[k] = 0.0
    return flat.reshape(rows, columns)


@helper
def _line(place: AxisPlace, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes along an axis, and the interpolant through them."""
    x = logarithms(place, data)
    return x, cardinal_coefficients(x, any_int(WIDEST_STENCIL), place.ridge)


@leaf
def _support(plan: AxisPlan, x: np.ndarray) -> tuple[float, float]:
    """Beyond a barrier the function is zero, rather than linear."""
    return x[0] if plan.barrier_below else -math.inf, x[-1] if plan.barrier_above else math.inf


@leaf
def _clear_on_barriers(plan: AxisPlan, rows: np.ndarray) -> None:
    for k in range(rows.shape[1]):
        rows[0, k], rows[-1, k] = 0.0 if plan.barrier_below else rows[0, k], 0.0 if plan.barrier_above else rows[-1, k]


@leaf
def _coefficients(interval: Parameters, layout: Layout, axis: int) -> tuple[float, tuple[float, float], float]:
    """The variance and the drift along an axis, and its factor of the mixed term. The yield has a quanto's drift at
    the volatility near the spot, in whose place comes that at each node."""
    law, asset = diffusion_law(interval, layout.shear, NO_SHIFT), interval.assets[axis]
    # What the shear leaves of the covariance may be rounding alone; a true zero is faster.
    is_negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance[0]) * interval.assets[1].deviation
    mixed = 1.0 if axis else 0.0 if is_negligible else law.covariance
    quanto = asset.quanto * asset.deviation if asset.cubics.end > asset.cubics.start else 0.0
    drift = quanto - shifts(interval, layout)[axis], -quanto
    return law.variance[axis], drift, asset.deviation if interval.axes > 2 else mixed


@leaf
def _discount_and_confine(interval: Parameters, layout: Layout, plan: AxisPlan, ridge: int, bands: np.ndarray) -> None:
    for i in range(bands.shape[1] if layout.is_discounted else 0):
        bands[OWN + 2, i] -= interval.rate / interval.axes
        bands[SPLIT + 1, i] -= interval.rate / interval.axes
    for row in range(BAND_ROWS):
        for i in range(max(ridge + 1 if interval.is_confined else 0, int(plan.barrier_below))):
            bands[row, i] = 0.0
        if plan.barrier_above:
            bands[row, -1] = 0.0


@compiled
def _fill_grids(
    share: np.ndarray,
    specification: Specification,
    places: Table[Place],
    orders: np.ndarray,
    whole: bool,
    data: np.ndarray,
) -> None:
    """With `whole`, the results have every node even of a solve at a spot."""
    specification, data = borrowed((specification, data))
    for b in share:
        place = places[b]
        model, layout = specification.parameters[place.job], specification.layouts[place.job]
        intervals, axes = intervals_of(specification, place.job), axes_of(layout, counts_of(place))
        for k in range(model.axes):
            line, axis = place.axes[k], axes[k]
            x, line.ridge = data[line.nodes : line.nodes + line.count], axis.ridge
            fill_nodes(axis, x)
            for number in range(len(intervals)):
                interval = intervals[number]
                bands = _cleared(data, line.bands + number * BAND_ROWS * line.count, any_int(BAND_ROWS), line.count)
                variance, drift, mixed = _coefficients(interval, layout, k)
                local = local_factors(cubics_of(specification, place.job, interval.assets[k]), x)
                fill_bands(x, variance, drift, mixed, local, orders[b], axis.ridge, bands)
                _discount_and_confine(interval, layout, layout.axes[k], axis.ridge, bands)
            for i in range(line.count):
                x[i] = math.exp(x[i])
            if not whole and (model.has_points or not model.has_region):
                set_window(model, layout.axes[k], axis, line)
        rows, columns = place.axes[0], place.axes[1]
        fields = _cleared(
            data, place.initial, (1 + place.loaded_fields) * place.axes[2].count * rows.count, columns.count
        )
        for at in range(CORRELATIONS * len(intervals) if model.axes > 2 else 0):
            first, second = UNLIKE_PAIRS[at % CORRELATIONS]
            data[place.correlations + at] = intervals[at // CORRELATIONS].correlation[first][second]
        if model.axes == 2:
            data[place.axes[2].nodes] = 1.0
        data[place.jump_loss] = model.jumps
        if model.closed_form:
            z2 = data[columns.nodes : columns.nodes + columns.count]
            fill_payoff(model, log_units(intervals, layout, 0.0), layout.shear, axes, z2, fields[: rows.count])
        if place.has_obstacle:
            fill_obstacle(model, intervals, layout, place, data)


@compiled
def _fill_claims(
    share: np.ndarray, specification: Specification, places: Table[Place], store: Store, data: np.ndarray
) -> None:
    specification, store, data = borrowed((specification, store, data))
    for b in share:
        place = places[b]
        layout, contents = specification.layouts[place.job], specification.contents[place.job]
        if contents.payments.start == contents.payments.end and not place.event_matrices:
            continue
        model, intervals = specification.parameters[place.job], intervals_of(specification, place.job)
        rows, columns, planes = place.axes[0], place.axes[1], place.axes[2]
        axes, x = (
            axes_of(layout, counts_of(place)),
            (logarithms(rows, data), logarithms(columns, data), logarithms(planes, data)),
        )
        z2, logs = data[columns.nodes : columns.nodes + columns.count], log_units(intervals, layout, 0.0)
        units, last = (bounded_exp(logs[0]), bounded_exp(logs[1]), bounded_exp(logs[2])), contents.payments.start
        for layer in range(int(model.closed_form), contents.loaded_fields + 1):
            first = last
            while last < contents.payments.end and specification.payments[last].layer == layer:
                last += 1
            size, payments = planes.count * rows.count * columns.count, specification.payments[first:last]
            values = data[place.initial + layer * size :][:size].reshape(planes.count, rows.count, columns.count)
            if model.axes > 2:
                fill_planes(payments, axes, units, x[0], z2, x[2], values)
            else:
                fill_payments(payments, axes, units, layout.shear, x[0], z2, values[0])
        for number in range(contents.matrices.end - contents.matrices.start):
            event = specification.matrices[contents.matrices.start + number]
            logs, paid = log_units(intervals, layout, event.time), event.dividends
            dividends = (
                paid[0] * bounded_exp(-logs[0]),
                paid[1] * bounded_exp(-logs[1]),
                paid[2] * bounded_exp(-logs[2]),
            )
            fill_event_matrix(event, layout, axes, x, dividends, model.has_choices, store, place.matrices + number)


@compiled
def _fill_convolutions(
    share: np.ndarray,
    specification: Specification,
    plans: Table[JumpPlan],
    places: Table[Place],
    parts: Table[JumpPart],
    store: Store,
    data: np.ndarray,
) -> None:
    store, data = borrowed((store, data))
    for b in share:
        place, mesh = places[b], plans[b].mesh
        if not mesh[0].size:
            continue
        model, layout, part = specification.parameters[place.job], specification.layouts[place.job], parts[place.parts]
        for k in range(2):
            (x, table), there, back = _line(place.axes[k], data), part.matrices + k, part.matrices + 2 + k
            to_mesh, to_grid = blank_matrix(store.matrices[there]), blank_matrix(store.matrices[back])
            support, tilt = _support(layout.axes[k], x), 0.0 if k else tilt_of(model)
            origin, spacing, x_min = mesh[k].origin, mesh[k].spacing, layout.axes[k].x_min
            fill_transfers(x, table, support, tilt, origin, spacing, x_min, to_mesh, to_grid)
            _clear_on_barriers(layout.axes[k], to_grid)
            keep(store, there, any_int(0), to_mesh)
            keep(store, back, any_int(0), to_grid)
        jumps, law = tilted_jumps(model, layout.shear)
        multiplier = _cleared(data, part.multiplier, mesh[0].size, mesh[1].size + 2)
        fill_multiplier(jumps, law, mesh[0].spacing, mesh[1].spacing, multiplier)


@compiled
def _fill_quadratures(
    share: np.ndarray,
    specification: Specification,
    plans: Table[JumpPlan],
    places: Table[Place],
    parts: Table[JumpPart],
    store: Store,
    data: np.ndarray,
) -> None:
    store, data = borrowed((store, data))
    for b in share:
        place, points = places[b], plans[b].points
        if not points:
            continue
        model, layout = specification.parameters[place.job], specification.layouts[place.job]
        law, shear, seconds = jump_law(model, layout.shear), layout.shear, plans[b].second_points
        firsts = points // seconds
        f = common_factor(model, layout, any_int(0)) if firsts > 1 else NO_SHIFT
        g = common_factor(model, layout, any_int(1)) if seconds > 1 else NO_SHIFT
        for k in range(model.axes):
            # Moving the means by what the rule misses keeps the prices martingales exactly.
            lean = shear * (k == 1)
            missed = missed_growth(firsts, f[k] + lean * f[0]) - lean * missed_growth(firsts, f[0])
            missed += missed_growth(seconds, g[k])
            (x, table), number = _line(place.axes[k], data), parts[place.parts].matrices + k
            gauss = gauss_points(x, table, math.sqrt(max(law.variance[k] - f[k] ** 2 - g[k] ** 2, 0.0)))
            matrix, support = blank_matrix(store.matrices[number]), _support(layout.axes[k], x)
            for point in range(points):
                (first, weight), (second, other) = (
                    normal_rule(firsts, point // seconds),
                    normal_rule(seconds, point % seconds),
                )
                mean, total = (
                    law.mean[k] + missed + f[k] * first + g[k] * second,
                    1.0 if k else model.jumps * weight * other,
                )
                fill_average(x, table, support, gauss, mean, total, matrix)
                _clear_on_barriers(layout.axes[k], matrix)
                keep(store, number, point, matrix)
