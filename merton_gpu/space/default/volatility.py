"""A local volatility on the nodes of an axis.

Divided by σ², the equation has 1 / σ² and 1 / σ only as factors of smooth terms. So those two are averaged against the
cubic cardinal function, as the payoff is. Sampling σ would make the error swing with a knot's place in its cell.
"""

import math

import numpy as np

from ...support.compiled import helper, leaf
from ...support.records import Table
from .grid import between_nodes
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS
from .tables import Cubic

_MOST_PIECES = 32
_LARGEST_CHANGE = 0.5
"""Of ln σ within one piece of Gauss's rule."""


@leaf
def _piece_of(cubics: Table[Cubic], x: float, guess: int) -> int:
    piece = guess
    while piece > 0 and x < cubics[piece].start:
        piece -= 1
    while piece < len(cubics) - 1 and x >= cubics[piece + 1].start:
        piece += 1
    return piece


@leaf
def _value(cubic: Cubic, x: float) -> float:
    t = max(x - cubic.start, 0.0)
    return cubic.constant + t * (cubic.linear + t * (cubic.square + t * cubic.cube))


@helper
def _gauss_points(cubics: Table[Cubic], x: np.ndarray) -> np.ndarray:
    """Each row has a position in cells, a weight, its cubic, how far it is into that, and the usual σ over its own."""
    points, count, piece = np.empty((len(GAUSS_POINTS) * _MOST_PIECES * len(x), 5)), 0, 0
    for cell in range(len(x) - 1):
        first = _piece_of(cubics, x[cell], piece)
        piece = _piece_of(cubics, x[cell + 1], first)
        change = abs(_value(cubics[piece], x[cell + 1]) - _value(cubics[first], x[cell]))
        pieces = min(1 + 2 * (piece - first) + int(change / _LARGEST_CHANGE), _MOST_PIECES)
        width = 1 / pieces
        for part in range(pieces):
            for own in range(len(GAUSS_POINTS)):
                position = cell + (part + GAUSS_POINTS[own]) * width
                at = between_nodes(x, position)
                first = _piece_of(cubics, at, first)
                points[count, 0], points[count, 1], points[count, 2] = position, GAUSS_WEIGHTS[own] * width, first
                points[count, 3], points[count, 4] = max(at - cubics[first].start, 0.0), _value(cubics[first], at)
                count += 1
    for point in range(count):
        points[point, 4] = math.exp(-points[point, 4])
    return points[:count]


@leaf
def _cardinals(t: float) -> tuple[float, float, float, float]:
    """Of the four nodes round a cell, so far into it."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


@helper
def _averages(points: np.ndarray, count: int) -> np.ndarray:
    """The two rows of `local_factors`, and the integral of each node's cardinal function."""
    padded, least = np.zeros((3, count + 2)), np.empty(count)
    for i in range(count):
        least[i] = math.inf
    for point in range(len(points)):
        position, weight, inverse, cell = points[point, 0], points[point, 1], points[point, 4], int(points[point, 0])
        for i, cardinal in enumerate(_cardinals(position - cell), cell):
            share = weight * cardinal
            padded[0, i], padded[1, i] = padded[0, i] + share * inverse * inverse, padded[1, i] + share * inverse
            padded[2, i] += share
        least[cell], least[cell + 1] = min(least[cell], inverse), min(least[cell + 1], inverse)
    sums = np.empty((3, count))
    for i in range(count):
        # Beside a cliff in σ the cardinal function's negative lobes could take the mean to zero or below.
        squared = max(padded[0, i + 1] / padded[2, i + 1], 0.5 * least[i] ** 2)
        mean = min(max(padded[1, i + 1] / padded[2, i + 1], 0.5 * least[i]), math.sqrt(squared))
        sums[0, i], sums[1, i], sums[2, i] = 1 / squared, mean / squared, padded[2, i + 1]
    return sums


@helper
def local_factors(cubics: Table[Cubic], x: np.ndarray) -> np.ndarray:
    """What multiplies the variance at each node, and what multiplies the covariance. With no `cubics` both are 1."""
    return _averages(_gauss_points(cubics, x), len(x))[:2] if len(cubics) else np.ones((2, len(x)))


@helper
def add_by_cubics(cubics: Table[Cubic], x: np.ndarray, by_factors: np.ndarray, by_cubics: np.ndarray) -> None:
    """From a derivative by the `local_factors`, that by the four coefficients of each cubic.

    With u = 1 / σ the factors are f = 1 / ⟨u²⟩ and g = ⟨u⟩ f. So

        δf = 2f² ⟨u² δ ln σ⟩,    δg = g δf / f − f ⟨u δ ln σ⟩.
    """
    points = _gauss_points(cubics, x)
    averages = _averages(points, len(x))
    for point in range(len(points)):
        position, inverse, cell, total = points[point, 0], points[point, 4], int(points[point, 0]), 0.0
        for i in range(max(cell - 1, 0), min(cell + 3, len(x))):
            f, g = averages[0, i], averages[1, i]
            share = points[point, 1] * _cardinals(position - cell)[i - cell + 1] / averages[2, i]
            total += (
                share * f * inverse * (2 * inverse * (f * by_factors[0, i] + g * by_factors[1, i]) - by_factors[1, i])
            )
        for power in range(4):
            by_cubics[int(points[point, 2]), power] += total
            total *= points[point, 3]
