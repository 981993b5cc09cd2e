"""What the adjoint needs beside a solve's own arrays: the transpose of each, the differences, and where it starts."""

import numpy as np

from ...support.axes import AXES
from ...support.compiled import compiled, helper, leaf
from ...support.records import Table
from ..assembly import JumpPart, Place
from ..discretisation import BAND_ROWS, DIFFERENCES, MIXED, OWN, SPLIT, STENCILS
from ..sampling import AMERICAN_STENCIL, SMOOTH_STENCIL, lagrange
from .differences import fill_bands
from .grid import logarithms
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
        layout, rows, columns = specification.layouts[place.job], place.axes[0].count, place.axes[1].count
        stencil = AMERICAN_STENCIL if specification.parameters[place.job].american else SMOOTH_STENCIL
        at_spot, weights = np.zeros((AXES, max(rows, columns))), np.empty((3, SMOOTH_STENCIL))
        for axis in range(AXES):
            line, plan, intervals = place.axes[axis], layout.axes[axis], place.intervals // 2 - DIFFERENCES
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
        ones = place.initial + (place.loaded_fields - 1) * rows * columns
        for i in range(rows):
            for j in range(columns):
                at = ones + i * columns + j
                data[at], data[at + rows * columns] = 1.0, at_spot[0, i] * at_spot[1, j]
        for number in range(place.matrices, place.matrices + place.event_matrices // 2):
            keep_transposed(store, number, number + place.event_matrices // 2)
        if place.jump_parts:
            _transpose_jumps(parts[place.parts], parts[place.parts + 1], store, data)


@helper
def _transpose_jumps(part: JumpPart, transposed: JumpPart, store: Store, data: np.ndarray) -> None:
    """With a mesh, the way back becomes the way there, and the multiplier its conjugate."""
    factors = 2 * AXES if part.mesh[0] else AXES
    for k in range(factors):
        keep_transposed(store, part.matrices + k, transposed.matrices + (k + AXES) % factors)
    for k in range(part.mesh[0] * (part.mesh[1] + 2)):
        data[transposed.multiplier + k] = (1 - 2 * (k % 2)) * data[part.multiplier + k]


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
    fill_bands(x, 2.0, 0.0, 1.0, np.ones((2, count)), order, ridge, bands)
    fill_bands(x, 2.0, 0.0, 1.0, np.ones((2, count)), min(order, 4), ridge, narrow)  # S alone has room for five points.
    # What multiplies this axis's B and S, and its S in the mixed term.
    first = (0.0, 1.0, 0.0), (0.0, 0.0, 0.0), (1.0, 0.0, -2 * b), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    second = (0.0, -b, 1.0), (0.0, 1.0, 1.0), (b * b, b * b + b, 1.0), (-b, -b, 1.0), (1.0, 0.0, 1.0)
    for number in range(2 * DIFFERENCES):
        for side in range(2 if number == DIFFERENCES else 0):
            if barriers[side]:
                _extrapolate_to_edge(x, side * (count - 1), 1 - 2 * side, bands)
                _extrapolate_to_edge(x, side * (count - 1), 1 - 2 * side, narrow)
        on_bend, on_slope, mixed = (second if axis else first)[number % DIFFERENCES]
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
