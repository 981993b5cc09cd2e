"""What the adjoint needs beside a solve's own arrays: the transpose of each, the differences, and where it starts."""

import numpy as np

from ...support.compiled import any_int, compiled, helper, leaf
from ...support.records import Table
from ..assembly import Place
from ..discretisation import BAND_ROWS, DIFFERENCES, MIXED, OWN, SPLIT
from ..sampling import AMERICAN_STENCIL, SMOOTH_STENCIL, lagrange
from .differences import fill_bands
from .grid import logarithms
from .tables import Grids, barriers_of


@compiled
def fill_for_adjoints(
    share: np.ndarray, grids: Grids, places: Table[Place], order: int, data: np.ndarray, indices: np.ndarray
) -> None:
    """Once all else is there. The last two loaded fields are ones, and the weights that read the value at the spot."""
    for b in share:
        layout, place = grids.layouts[b], places[b]
        stencil = AMERICAN_STENCIL if grids.parameters[b].american else SMOOTH_STENCIL
        at_spot, weights = np.zeros((2, max(place.count1, place.count2))), np.empty((3, SMOOTH_STENCIL))
        for axis, count, mesh, nodes, start, ridge, there, back in (
            (0, place.count1, place.mesh1, place.nodes1, place.bands1, place.first_ridge, place.left, place.back_left),
            (1, place.count2, place.mesh2, place.nodes2, place.bands2, place.ridge, place.right, place.back_right),
        ):
            z, intervals = data[nodes : nodes + count], place.intervals // 2 - DIFFERENCES
            bands = data[start : start + place.intervals * BAND_ROWS * count].reshape(place.intervals, BAND_ROWS, count)
            for number in range(intervals):
                # With five points on the ridge a long step lets a wave grow beside it, which only the obstacle checks.
                for k in range(5 if axis and layout.has_ridge and ridge >= 0 else 0):
                    bands[number, OWN + k, ridge] = bands[number, SPLIT + k - 1, ridge] if k % 4 else 0.0
                _transpose_bands(bands[number], bands[intervals + number])
            barriers = barriers_of(layout, any_int(axis))
            _fill_differences(
                logarithms(place, any_int(axis), data),
                any_int(axis),
                layout.shear,
                order,
                ridge,
                barriers,
                bands[2 * intervals :],
            )
            if mesh:
                _transpose(data[back:], count, mesh, data[there + mesh * count :])
                _transpose(data[there:], mesh, count, data[back + mesh * count :])
            for term in range(0 if mesh else place.terms):
                own = data[there + term * count * count :]
                _transpose(own, count, count, own[place.terms * count * count :])
            first, size = lagrange(z, 1.0, stencil, ridge, weights)
            for k in range(size):
                at_spot[axis, first + k] = weights[0, k]
        length, size = place.mesh1 * (place.mesh2 + 2), place.count1 * place.count2
        for k in range(length):  # The conjugate.
            data[place.multiplier + length + k] = (1 - 2 * (k % 2)) * data[place.multiplier + k]
        ones = place.loaded + (place.loaded_fields - 2) * size
        for i in range(place.count1):
            for j in range(place.count2):
                at = ones + i * place.count2 + j
                data[at], data[at + size] = 1.0, at_spot[0, i] * at_spot[1, j]
        for number in range(place.remaps // 2):
            starts = indices[place.starts + number * size :]
            _transpose_remap(
                starts, size, starts[place.remaps // 2 * size :], indices[place.sources :], data[place.weights :]
            )


@leaf
def _transpose(source: np.ndarray, rows: int, columns: int, target: np.ndarray) -> None:
    for j in range(columns):
        for i in range(rows):
            target[j * rows + i] = source[i * columns + j]


@leaf
def _transpose_bands(source: np.ndarray, target: np.ndarray) -> None:
    count = source.shape[1]
    for centre, reach in ((OWN + 2, 2), (MIXED + 2, 2), (SPLIT + 1, 1)):
        for d in range(-reach, reach + 1):
            for i in range(count):
                target[centre + d, i] = source[centre - d, i + d] if 0 <= i + d < count else 0.0


@helper
def _transpose_remap(
    starts: np.ndarray, size: int, new_starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    """Its entries go on from `new_starts[0]`."""
    ends = np.zeros(size, np.int64)
    for entry in range(starts[0], starts[size]):
        ends[columns[entry]] += 1
    for row in range(size):
        new_starts[row + 1], ends[row] = new_starts[row] + ends[row], new_starts[row]
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            at = ends[columns[entry]]
            ends[columns[entry]], columns[at], weights[at] = at + 1, row, weights[entry]


@helper
def _fill_differences(
    x: np.ndarray, axis: int, shear: float, order: int, ridge: int, barriers: tuple[bool, bool], tables: np.ndarray
) -> None:
    """With Sₖ = zₖ∂ₖ, Bₖ = zₖ²∂ₖₖ and β the shear, s₁∂₁ is S₁ − βS₂, s₂∂₂ is S₂, and S₂² is B₂ + S₂.

    J v is not known on a barrier, so the second set of tables extrapolates it there.
    """
    count, b, bands = len(x), shear, np.empty((BAND_ROWS, len(x)))
    fill_bands(x, 2.0, 0.0, 1.0, np.ones((2, count)), order, ridge, bands)
    # What multiplies this axis's B and S, and its S in the mixed term.
    first = (0.0, 1.0, 0.0), (0.0, 0.0, 0.0), (1.0, 0.0, -2 * b), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    second = (0.0, -b, 1.0), (0.0, 1.0, 1.0), (b * b, b * b + b, 1.0), (-b, -b, 1.0), (1.0, 0.0, 1.0)
    for number in range(2 * DIFFERENCES):
        for side in range(2 if number == DIFFERENCES else 0):
            if barriers[side]:
                _extrapolate_to_edge(x, side * (count - 1), 1 - 2 * side, bands)
        on_bend, on_slope, mixed = (second if axis else first)[number % DIFFERENCES]
        for k in range(5):
            for i in range(count):
                tables[number, OWN + k, i] = on_bend * bands[OWN + k, i] + on_slope * bands[MIXED + k, i]
                tables[number, MIXED + k, i], tables[number, SPLIT + k % 3, i] = mixed * bands[MIXED + k, i], 0.0


@leaf
def _extrapolate_to_edge(x: np.ndarray, edge: int, inwards: int, bands: np.ndarray) -> None:
    """The two rows beside it take the edge's value from the parabola through the next three nodes."""
    for k in range(1, 4):
        weight = 1.0
        for m in range(1, 4):
            if m != k:
                weight *= (x[edge] - x[edge + inwards * m]) / (x[edge + inwards * k] - x[edge + inwards * m])
        for centre in (OWN + 2, MIXED + 2):
            for row in range(1, 3):
                i = edge + inwards * row
                bands[centre + inwards * (k - row), i] += weight * bands[centre - inwards * row, i]
    for centre in (OWN + 2, MIXED + 2):
        for row in range(1, 3):
            bands[centre - inwards * row, edge + inwards * row] = 0.0
