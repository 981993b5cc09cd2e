"""What the adjoint needs beside a solve's own arrays: the transpose of each, the differences, and where it starts."""

import numpy as np

from ...support.axes import MOST_AXES, PAIRS, UNLIKE_PAIRS
from ...support.compiled import compiled, helper, leaf
from ...support.records import Table
from ..assembly import CORRELATIONS, FACTORS, JumpPart, Place
from ..discretisation import BAND_ROWS, DIFFERENCES, MIXED, OWN, SPLIT, STENCILS
from ..sampling import AMERICAN_STENCIL, SMOOTH_STENCIL, lagrange
from .differences import fill_bands
from .grid import counts_of, logarithms
from .matrices import Store, keep_transposed
from .tables import Specification


@compiled
def fill_for_adjoints(
    share: np.ndarray,
    specification: Specification,
    places: Table[Place],
    parts: Table[JumpPart],
    orders: np.ndarray,
    store: Store,
    data: np.ndarray,
) -> None:
    """Once all else is there. The last two loaded fields are ones, and the weights that read the value at the spot."""
    for b in share:
        place = places[b]
        layout, (rows, columns, planes), axes = specification.layouts[place.job], counts_of(place), place.axis_count
        stencil = AMERICAN_STENCIL if specification.parameters[place.job].american else SMOOTH_STENCIL
        at_spot, weights = np.zeros((MOST_AXES, max(rows, columns, planes))), np.empty((3, SMOOTH_STENCIL))
        at_spot[2, 0], intervals = axes == 2, place.intervals // 2 - DIFFERENCES[axes]
        if axes > 2:
            _fill_correlations(intervals, data[place.correlations :])
        for axis in range(axes):
            line, plan = place.axes[axis], layout.axes[axis]
            count, ridge = line.count, line.ridge
            bands = data[line.bands :][: place.intervals * BAND_ROWS * count].reshape(place.intervals, BAND_ROWS, count)
            for number in range(intervals):
                # With five points on the ridge a long step lets a wave grow beside it, which only the obstacle checks.
                for k in range(5 if axis and layout.has_ridge and ridge >= 0 else 0):
                    bands[number, OWN + k, ridge] = bands[number, SPLIT + k - 1, ridge] if k % 4 else 0.0
                _transpose_bands(bands[number], bands[intervals + number])
            barriers = plan.barrier_below, plan.barrier_above
            _fill_differences(
                logarithms(line, data), axis, layout.shear, orders[b], ridge, barriers, bands[2 * intervals :]
            )
            first, size = lagrange(data[line.nodes : line.nodes + count], 1.0, stencil, ridge, weights)
            for k in range(size):
                at_spot[axis, first + k] = weights[0, k]
        size = planes * rows * columns
        for line_number in range(planes * rows):
            at = place.initial + (place.loaded_fields - 1) * size + line_number * columns
            weight = at_spot[2, line_number // rows] * at_spot[0, line_number % rows]
            for j in range(columns):
                data[at + j], data[at + j + size] = 1.0, weight * at_spot[1, j]
        for number in range(place.matrices, place.matrices + place.event_matrices // 2):
            keep_transposed(store, number, number + place.event_matrices // 2)
        if place.jump_parts:
            _transpose_jumps(parts[place.parts], parts[place.parts + 1], axes, store, data)


@helper
def _transpose_jumps(part: JumpPart, transposed: JumpPart, axes: int, store: Store, data: np.ndarray) -> None:
    """With a mesh, the way back becomes the way there, and the multiplier its conjugate."""
    for k in range(FACTORS if part.mesh[0] else axes):
        keep_transposed(store, part.matrices + k, transposed.matrices + ((k + 2) % FACTORS if part.mesh[0] else k))
    for k in range(part.mesh[0] * (part.mesh[1] + 2)):
        data[transposed.multiplier + k] = (1 - 2 * (k % 2)) * data[part.multiplier + k]


@leaf
def _fill_correlations(intervals: int, correlations: np.ndarray) -> None:
    """The transposes have those of their intervals, and each mixed difference has its own pair alone."""
    for at in range(CORRELATIONS * intervals):
        correlations[CORRELATIONS * intervals + at] = correlations[at]
    for at in range(CORRELATIONS * 2 * DIFFERENCES[MOST_AXES]):
        pair = at // CORRELATIONS % DIFFERENCES[MOST_AXES] - MOST_AXES
        correlations[2 * CORRELATIONS * intervals + at] = pair >= 0 and PAIRS[pair] == UNLIKE_PAIRS[at % CORRELATIONS]


@leaf
def _transpose_bands(source: np.ndarray, target: np.ndarray) -> None:
    count = source.shape[1]
    for centre, reach in STENCILS:
        for d in range(-reach, reach + 1):
            for i in range(count):
                target[centre + d, i] = source[centre - d, i + d] if 0 <= i + d < count else 0.0


@helper
def _fill_differences(
    x: np.ndarray, axis: int, shear: float, order: int, ridge: int, barriers: tuple[bool, bool], tables: np.ndarray
) -> None:
    """With Sₖ = zₖ∂ₖ, Bₖ = zₖ²∂ₖₖ and β the shear, s₁∂₁ is S₁ − βS₂, s₂∂₂ is S₂, and S₂² is B₂ + S₂.

    J v is not known on a barrier, so the second set of tables extrapolates it there.
    """
    count, b, bands, narrow = len(x), shear, np.empty((BAND_ROWS, len(x))), np.empty((BAND_ROWS, len(x)))
    fill_bands(x, 2.0, (0.0, 0.0), 1.0, np.ones((2, count)), order, ridge, bands)
    fill_bands(
        x, 2.0, (0.0, 0.0), 1.0, np.ones((2, count)), min(order, 4), ridge, narrow
    )  # S alone has room for five points.
    # What multiplies this axis's B and S, and its S in the mixed term, on two axes.
    first = (0.0, 1.0, 0.0), (0.0, 0.0, 0.0), (1.0, 0.0, -2 * b), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    second = (0.0, -b, 1.0), (0.0, 1.0, 1.0), (b * b, b * b + b, 1.0), (-b, -b, 1.0), (1.0, 0.0, 1.0)
    differences = len(tables) // 2
    for number in range(len(tables)):
        for side in range(2 if number == differences else 0):
            if barriers[side]:
                _extrapolate_to_edge(x, side * (count - 1), 1 - 2 * side, bands)
                _extrapolate_to_edge(x, side * (count - 1), 1 - 2 * side, narrow)
        own = number % differences
        if differences == len(first):
            on_bend, on_slope, mixed = (second if axis else first)[own]
        else:
            on_bend, on_slope, mixed = (
                1.0 * (own >= MOST_AXES and PAIRS[own - MOST_AXES] == (axis, axis)),
                1.0 * (own == axis),
                1.0,
            )
        for i in range(count):
            for k in range(5):
                tables[number, OWN + k, i] = on_bend * bands[OWN + k, i] + on_slope * narrow[MIXED + 1 + k, i]
            for k in range(7):
                tables[number, MIXED + k, i], tables[number, SPLIT + k % 3, i] = mixed * bands[MIXED + k, i], 0.0


@leaf
def _extrapolate_to_edge(x: np.ndarray, edge: int, inwards: int, bands: np.ndarray) -> None:
    """The rows beside it take the edge's value from the parabola through the next three nodes."""
    for k in range(1, 4):
        weight = 1.0
        for m in range(1, 4):
            if m != k:
                weight *= (x[edge] - x[edge + inwards * m]) / (x[edge + inwards * k] - x[edge + inwards * m])
        for centre, reach in STENCILS[:2]:
            for row in range(1, reach + 1):
                i = edge + inwards * row
                bands[centre + inwards * (k - row), i] += weight * bands[centre - inwards * row, i]
    for centre, reach in STENCILS[:2]:
        for row in range(1, reach + 1):
            bands[centre - inwards * row, edge + inwards * row] = 0.0
