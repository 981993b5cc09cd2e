"""The jump integral straight on the grid, for densities too narrow for a uniform mesh.

Write the jump as a common normal factor plus two independent ones. Given the common factor the
integral is a product of two banded one-dimensional averages; a quadrature sums over it.
"""

import math

import numpy as np

from ..compiled import helper, leaf
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS, WIDEST_STENCIL, cell_of, weights_at

MOST_POINTS = 192
MOST_HERMITE_POINTS = 16
"""Past this many, equally spaced points converge faster."""
TRAPEZOID_RANGE = 12.0


def _hermite_rules() -> np.ndarray:
    rules = np.zeros((MOST_HERMITE_POINTS + 1, 2, MOST_HERMITE_POINTS))
    for count in range(1, MOST_HERMITE_POINTS + 1):
        jacobi = np.diag(np.sqrt(np.arange(1.0, count)), -1)
        points, vectors = np.linalg.eigh(jacobi)
        rules[count, :, :count] = points, vectors[0] ** 2
    return rules


_HERMITE = _hermite_rules()

_DEVIATIONS = 6.5
_NARROW_POINTS = 6
_LONGEST_PIECE = 0.9
"""In deviations, for Gauss–Legendre on the normal density."""
_MOST_PIECES = 12


@leaf
def normal_rule(count: int, index: int) -> tuple[float, float]:
    """A point and its weight in a quadrature for the standard normal."""
    if count <= MOST_HERMITE_POINTS:
        return _HERMITE[count, 0, index], _HERMITE[count, 1, index]
    spacing = TRAPEZOID_RANGE / count
    point = (index - 0.5 * (count - 1)) * spacing
    total = math.erf(0.5 * TRAPEZOID_RANGE / math.sqrt(2))
    return point, spacing * math.exp(-0.5 * point**2) / (total * math.sqrt(2 * math.pi))


@leaf
def missed_growth(count: int, loading: float) -> float:
    """ln of E exp(loading · Z) over what the rule makes of it."""
    total = 0.0
    for index in range(count):
        point, weight = normal_rule(count, index)
        total += weight * math.exp(loading * (point - 0.5 * loading))
    return -math.log(total)


@helper
def quadrature_points(x: np.ndarray, table: np.ndarray, deviation: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss points on every cell, shared by all rows.

    Returns where each cell's points start, each point's position and weighted node weights, and
    each cell's first node and stencil size.
    """
    starts, stencils = np.zeros(len(x), np.int64), np.zeros((len(x) - 1, 2), np.int64)
    for cell in range(len(x) - 1):
        pieces = min((x[cell + 1] - x[cell]) / (_LONGEST_PIECE * deviation + 1e-300), _MOST_PIECES)
        starts[cell + 1] = starts[cell] + len(GAUSS_POINTS) * (int(pieces) + 1 if deviation > 0 else 0)
    points = np.zeros((starts[-1], 1 + WIDEST_STENCIL))
    for cell in range(len(x) - 1):
        count = starts[cell + 1] - starts[cell]
        for index in range(count):
            piece, point = divmod(index, len(GAUSS_POINTS))
            length = (x[cell + 1] - x[cell]) * len(GAUSS_POINTS) / count
            row = points[starts[cell] + index]
            row[0] = x[cell] + length * (piece + GAUSS_POINTS[point])
            stencils[cell, 0], stencils[cell, 1] = weights_at(x, table, cell, row[0], row[1:])
            for j in range(1, 1 + WIDEST_STENCIL):
                row[j] *= length * GAUSS_WEIGHTS[point] / (deviation * math.sqrt(2 * math.pi))
    return starts, points, stencils


@leaf
def fill_average(
    x: np.ndarray,
    table: np.ndarray,
    quadrature: tuple[np.ndarray, np.ndarray, np.ndarray],
    mean: float,
    deviation: float,
    total: float,
    scratch: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Row i gives `total` · E v(xᵢ + Y), for Y normal."""
    cell = 0
    for i in range(len(x)):
        centre, row = x[i] + mean, matrix[i]
        cell = cell_of(x, centre, cell)
        if deviation < 0.3 * (x[cell + 1] - x[cell]):
            # Narrow beside a cell: the interpolant is as good as one polynomial here.
            count = _NARROW_POINTS if deviation > 0 else 1
            for point in range(count):
                at = centre + deviation * _HERMITE[count, 0, point]
                first, size = weights_at(x, table, cell_of(x, at, cell), at, scratch)
                for j in range(size):
                    row[first + j] += _HERMITE[count, 1, point] * scratch[j]
        else:
            _add_interior(x, quadrature, centre, deviation, cell, row)
            _add_exterior(x, centre, deviation, row)
        mass = 0.0
        for weight in row:
            mass += weight
        factor = total / mass
        for j in range(len(row)):
            row[j] *= factor


@leaf
def _add_interior(
    x: np.ndarray,
    quadrature: tuple[np.ndarray, np.ndarray, np.ndarray],
    centre: float,
    deviation: float,
    guess: int,
    row: np.ndarray,
) -> None:
    starts, points, stencils = quadrature
    lowest = cell_of(x, centre - _DEVIATIONS * deviation, guess)
    highest = cell_of(x, centre + (_DEVIATIONS + deviation) * deviation, guess)
    decay = -0.5 / deviation**2
    for cell in range(lowest, highest + 1):
        first, size = stencils[cell, 0], stencils[cell, 1]
        for point in range(starts[cell], starts[cell + 1]):
            density = math.exp(decay * (points[point, 0] - centre) ** 2)
            for j in range(size):
                row[first + j] += density * points[point, 1 + j]


@leaf
def _add_exterior(x: np.ndarray, centre: float, deviation: float, row: np.ndarray) -> None:
    """Beyond the ends the function is linear in eˣ, and its mean has a closed form."""
    for edge, side in ((0, -1), (len(x) - 1, 1)):
        distance = side * (x[edge] - centre) / deviation
        if distance - side * deviation > _DEVIATIONS and distance > _DEVIATIONS:
            continue
        mass = 0.5 * math.erfc(distance / math.sqrt(2))
        growth = 0.5 * math.erfc((distance - side * deviation) / math.sqrt(2))
        growth *= math.exp(centre - x[edge] + 0.5 * deviation**2)
        inner = (growth - mass) / math.expm1(x[edge - side] - x[edge])
        row[edge] += mass - inner
        row[edge - side] += inner
