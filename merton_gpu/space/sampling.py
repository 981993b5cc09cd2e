"""From values on a grid to the price and its Greeks at any point."""

import numpy as np

from ..support.axes import MOST_AXES, PAIRS
from ..support.compiled import compiled, helper, leaf

# The columns of a reading: a delta for each axis and a gamma for each of `PAIRS`, by prices in the units of the nodes.
# On two axes those of the third are zero.
PRICE, DELTA = 0, 1
GAMMA = DELTA + MOST_AXES
THETA = GAMMA + len(PAIRS)

COLUMNS_ON = {
    axes: [PRICE, *range(DELTA, DELTA + axes), *range(GAMMA, GAMMA + axes * (axes + 1) // 2)] for axes in (2, 3)
}
"""Those before theta that so many axes have."""

SMOOTH_STENCIL, AMERICAN_STENCIL = 6, 4
"""Gamma jumps at an exercise boundary, and a wider polynomial would overshoot there."""

_ON_NODE = 1e-7


@leaf
def _bisect(z: np.ndarray, point: float) -> int:
    """The cell that holds `point`. Numba's `searchsorted` would import SciPy's BLAS at every start."""
    cell, end = 0, len(z) - 1
    while end - cell > 1:
        middle = (cell + end) // 2
        cell, end = (middle, end) if z[middle] < point else (cell, middle)
    return cell


@leaf
def lagrange(z: np.ndarray, point: float, stencil: int, ridge: int, weights: np.ndarray) -> tuple[int, int]:
    """Weights for the value and two derivatives; the stencil is centred and does not cross the ridge."""
    cell = _bisect(z, point)
    fraction = (point - z[cell]) / (z[cell + 1] - z[cell])
    first, size = cell + 1 - stencil // 2, stencil
    low, high = 0, len(z)
    if ridge >= 0 and abs(cell + fraction - ridge) > _ON_NODE:
        low, high = (ridge, high) if cell >= ridge else (low, ridge + 1)
    if abs(fraction) < _ON_NODE or abs(fraction - 1) < _ON_NODE:
        first, size = first + (fraction > 0.5), stencil - 1
    size = min(size, high - low)
    first = min(max(first, low), high - size)
    nodes, per_cell = z[first:], 1 / (z[cell + 1] - z[cell])  # In cells, the products stay finite.
    for j in range(size):
        value, slope, bend, gaps = 1.0, 0.0, 0.0, 1.0
        for m in range(size):
            if m != j:
                offset, gaps = (point - nodes[m]) * per_cell, gaps * ((nodes[j] - nodes[m]) * per_cell)
                value, slope, bend = value * offset, slope * offset + value, bend * offset + 2 * slope
        weights[0, j] = value / gaps
        weights[1, j], weights[2, j] = slope * (per_cell / gaps), bend * (per_cell / gaps) * per_cell
    return first, size


Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""On two axes the third has one."""


@compiled
def sample(
    nodes: Nodes, values: np.ndarray, shear: float, ridges: tuple[int, int, int], stencil: int, points: np.ndarray
) -> np.ndarray:
    """`fill_samples` for Python."""
    readings = np.empty((1, len(points), THETA))
    fields = values.reshape(1, len(nodes[2]), len(nodes[0]), len(nodes[1]))
    fill_samples(nodes, fields, shear, ridges, stencil, points, readings)
    return readings[0]


@helper
def fill_samples(
    nodes: Nodes,
    fields: np.ndarray,
    shear: float,
    ridges: tuple[int, int, int],
    stencil: int,
    points: np.ndarray,
    readings: np.ndarray,
) -> None:
    """Fill `readings`, of shape (fields, points, THETA). Each point is a row of prices. The grid is in z₁ = s₁,
    z₂ = s₂ / s₁^shear and z₃ = s₃."""
    weights, on_planes = np.empty((MOST_AXES, 3, SMOOTH_STENCIL)), np.empty((SMOOTH_STENCIL, THETA))
    first1, size1, first3, size3, lean = 0, 0, 0, 1, 1.0
    for point in range(len(points)):
        s1, s2 = points[point, 0], points[point, 1]
        if point == 0 or s1 != points[point - 1, 0]:
            first1, size1 = lagrange(nodes[0], s1, stencil, ridges[0], weights[0])
            lean = s1**-shear
        first2, size2 = lagrange(nodes[1], s2 * lean, stencil, ridges[1], weights[1])
        if len(nodes[2]) > 1:
            first3, size3 = lagrange(nodes[2], points[point, 2], stencil, ridges[2], weights[2])
        for number in range(len(fields)):
            for p in range(size3):
                values = fields[number, first3 + p, first1 : first1 + size1, first2 : first2 + size2]
                reading = on_planes[p] if len(nodes[2]) > 1 else readings[number, point]
                _fill_sample(values, weights[0], weights[1], shear, s1, s2 * lean, lean, reading)
            if len(nodes[2]) > 1:
                _across_planes(on_planes[:size3], weights[2], readings[number, point])


@leaf
def _across_planes(on_planes: np.ndarray, weights: np.ndarray, reading: np.ndarray) -> None:
    base = on_planes[len(on_planes) // 2]
    for column in range(THETA):
        reading[column] = base[column]
    for p in range(len(on_planes)):
        own = on_planes[p]
        for column in range(THETA):
            reading[column] += weights[0, p] * (own[column] - base[column])
        reading[DELTA + 2] += weights[1, p] * (own[PRICE] - base[PRICE])
        reading[GAMMA + 3] += weights[1, p] * (own[DELTA] - base[DELTA])
        reading[GAMMA + 4] += weights[1, p] * (own[DELTA + 1] - base[DELTA + 1])
        reading[GAMMA + 5] += weights[2, p] * (own[PRICE] - base[PRICE])


@leaf
def _fill_sample(
    values: np.ndarray,
    weights1: np.ndarray,
    weights2: np.ndarray,
    shear: float,
    z1: float,
    z2: float,
    lean: float,
    reading: np.ndarray,
) -> None:
    base = values[values.shape[0] // 2, values.shape[1] // 2]
    v = d1 = d2 = d11 = d12 = d22 = 0.0
    for i in range(values.shape[0]):
        line = slope = bend = 0.0
        for j in range(values.shape[1]):
            value = values[i, j] - base
            line += weights2[0, j] * value
            slope += weights2[1, j] * value
            bend += weights2[2, j] * value
        v, d1, d11 = v + weights1[0, i] * line, d1 + weights1[1, i] * line, d11 + weights1[2, i] * line
        d2, d12, d22 = d2 + weights1[0, i] * slope, d12 + weights1[1, i] * slope, d22 + weights1[0, i] * bend
    # The chain rule: ∂z₂/∂s₁ = tilt · z₂ and ∂z₂/∂s₂ = lean.
    tilt = -shear / z1 if shear else 0.0
    curve = shear * (shear + 1) / z1**2 if shear else 0.0
    reading[PRICE], reading[DELTA], reading[DELTA + 1] = base + v, d1 + tilt * z2 * d2, lean * d2
    reading[GAMMA] = d11 + 2 * tilt * z2 * d12 + (tilt * z2) ** 2 * d22 + curve * z2 * d2
    reading[GAMMA + 1], reading[GAMMA + 2] = lean * (d12 + tilt * (z2 * d22 + d2)), lean**2 * d22
    reading[DELTA + 2] = reading[GAMMA + 3] = reading[GAMMA + 4] = reading[GAMMA + 5] = 0.0
