"""From values on a grid to the price and its Greeks at any point."""

import numpy as np

from ..support.axes import AXES, PAIRS
from ..support.compiled import compiled, helper, leaf

# The columns of a reading: a delta for each axis and a gamma for each of `PAIRS`, by prices in the units of the nodes.
PRICE, DELTA = 0, 1
GAMMA = DELTA + AXES
THETA = GAMMA + len(PAIRS)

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


@compiled
def sample(
    z1: np.ndarray,
    z2: np.ndarray,
    values: np.ndarray,
    shear: float,
    ridges: tuple[int, int],
    stencil: int,
    points: np.ndarray,
) -> np.ndarray:
    """`fill_samples` for Python. `points` has a row of s₁ and one of s₂."""
    readings = np.empty((1, points.shape[1], THETA))
    fields = values.reshape(1, len(z1), len(z2))
    fill_samples(z1, z2, fields, shear, ridges, stencil, points[0], points[1], readings)
    return readings[0]


@helper
def fill_samples(
    z1: np.ndarray,
    z2: np.ndarray,
    fields: np.ndarray,
    shear: float,
    ridges: tuple[int, int],
    stencil: int,
    s1: np.ndarray,
    s2: np.ndarray,
    readings: np.ndarray,
) -> None:
    """Fill `readings`, of shape (fields, points, THETA), at the points (s1, s2). The grid is in z₁ = s₁ and
    z₂ = s₂ / s₁^shear."""
    weights1, weights2 = np.empty((3, SMOOTH_STENCIL)), np.empty((3, SMOOTH_STENCIL))
    first1, size1, lean = 0, 0, 1.0
    for point in range(len(s1)):
        if point == 0 or s1[point] != s1[point - 1]:
            first1, size1 = lagrange(z1, s1[point], stencil, ridges[0], weights1)
            lean = s1[point] ** -shear
        first2, size2 = lagrange(z2, s2[point] * lean, stencil, ridges[1], weights2)
        for number in range(len(fields)):
            values = fields[number, first1 : first1 + size1, first2 : first2 + size2]
            _fill_sample(values, weights1, weights2, shear, s1[point], s2[point] * lean, lean, readings[number, point])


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
