"""A local volatility on the nodes of an axis.

Divided by σ², the equation has 1 / σ² and 1 / σ only as factors of smooth terms. So those two are averaged against the
cubic cardinal function, as the payoff is. Sampling σ would make the error swing with a knot's place in its cell.
"""

import math

import numpy as np

from ...support.compiled import helper, leaf
from ...support.records import Table
from .cuts import cardinal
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
def local_factors(cubics: Table[Cubic], x: np.ndarray) -> np.ndarray:
    """What multiplies the variance at each node, and what multiplies the covariance. With no `cubics` both are 1."""
    count = len(x)
    factors = np.ones((2, count))
    if not len(cubics):
        return factors
    sums, bounds, piece = np.zeros((3, count)), np.empty((2, count)), 0
    for i in range(count):
        bounds[0, i], bounds[1, i] = math.inf, 0.0
    for cell in range(count - 1):
        first = _piece_of(cubics, x[cell], piece)
        piece = _piece_of(cubics, x[cell + 1], first)
        change = abs(_value(cubics[piece], x[cell + 1]) - _value(cubics[first], x[cell]))
        pieces = min(1 + 2 * (piece - first) + int(change / _LARGEST_CHANGE), _MOST_PIECES)
        node = min(max(cell - 1, 0), count - 4)
        for point in range(pieces * len(GAUSS_POINTS)):
            part, own = divmod(point, len(GAUSS_POINTS))
            position, weight = cell + (part + GAUSS_POINTS[own]) / pieces, GAUSS_WEIGHTS[own] / pieces
            at = _between_nodes(x, node, position - node)
            first = _piece_of(cubics, at, first)
            inverse = math.exp(-_value(cubics[first], at))
            for i in range(max(cell - 1, 0), min(cell + 3, count)):
                share = weight * cardinal(position - i)
                sums[0, i], sums[1, i] = sums[0, i] + share, sums[1, i] + share * inverse
                sums[2, i] += share * inverse * inverse
                if cell <= i <= cell + 1:
                    bounds[0, i], bounds[1, i] = min(bounds[0, i], inverse), max(bounds[1, i], inverse)
    for i in range(count):
        # Beside a cliff in σ the cardinal function's negative lobes could take the mean to zero or below.
        squared = max(sums[2, i] / sums[0, i], 0.5 * bounds[0, i] ** 2)
        mean = min(max(sums[1, i] / sums[0, i], 0.5 * bounds[0, i]), math.sqrt(squared))
        factors[0, i], factors[1, i] = 1 / squared, mean / squared
    return factors


@leaf
def _between_nodes(x: np.ndarray, first: int, t: float) -> float:
    """By the cubic through four nodes from the `first`."""
    one, two, three = x[first + 1] - x[first], x[first + 2] - x[first + 1], x[first + 3] - x[first + 2]
    return x[first] + t * (one + (t - 1) / 2 * (two - one + (t - 2) / 3 * (three - 2 * two + one)))
