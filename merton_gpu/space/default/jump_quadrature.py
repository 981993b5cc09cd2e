"""The jump integral straight on the grid: on three axes, and for densities too narrow for a uniform mesh.

Write the jump as common normal factors, of which two axes need one and three two, plus an independent one for each
axis. Given the common ones the integral is a product of banded one-dimensional averages; a quadrature sums over them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...support.compiled import fused, helper, in_place_of, leaf, unsigned
from ...support.sixes import load, shifted, six_of, store, sum_of
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS, WIDEST_STENCIL, cell_of, first_node, weights_at

MOST_POINTS = 192
MOST_HERMITE_POINTS = 16
"""Past this many, equally spaced points converge faster."""
TRAPEZOID_RANGE = 12.0


def _hermite_rules() -> np.ndarray:
    rules = np.zeros((MOST_HERMITE_POINTS + 1, 2, MOST_HERMITE_POINTS))
    for count in range(1, MOST_HERMITE_POINTS + 1):
        points, weights = hermegauss(count)
        rules[count, :, :count] = points, weights / math.sqrt(2 * math.pi)
    return rules


_HERMITE = _hermite_rules()

_NARROW_POINTS = 6
_DEVIATIONS, _LONGEST_PIECE, _FINE_NODES = 6.5, 0.9, 64
"""In deviations: where the normal density is cut, and the pieces for Gauss–Legendre. Each leaves an error of about
1e-9. On fewer nodes those errors may grow as the grid's own does, as nodes⁻⁴."""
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


class GaussPoints(NamedTuple):
    """On every cell, for a normal density of this `deviation`. All rows share them."""

    deviation: float
    deviations: float
    """It is cut at so many."""
    edge_growths: tuple[float, float]
    """eˣ at the neighbour of each end over eˣ there, less one."""
    starts: np.ndarray
    """Where each cell's points start."""
    positions: np.ndarray
    weights: np.ndarray
    """Of the nodes in each point's stencil, times the point's own."""
    first_nodes: np.ndarray
    """Of each cell."""
    scratch: np.ndarray


@helper
def gauss_points(x: np.ndarray, table: np.ndarray, deviation: float) -> GaussPoints:
    starts, first_nodes = np.empty(len(x), np.int64), np.empty(len(x), np.int64)
    starts[0], coarseness = 0, max(_FINE_NODES / len(x), 1.0)
    longest = _LONGEST_PIECE * math.sqrt(coarseness) * deviation + 1e-300  # Four points have an error of order 8.
    deviations = math.sqrt(_DEVIATIONS**2 - 8 * math.log(coarseness))
    for cell in range(len(x) - 1):
        pieces = min((x[cell + 1] - x[cell]) / longest, _MOST_PIECES)
        starts[cell + 1] = starts[cell] + len(GAUSS_POINTS) * (int(pieces) + 1 if deviation > 0 else 0)
    positions, weights = np.empty(starts[-1]), np.empty((starts[-1], WIDEST_STENCIL))
    growths = math.expm1(x[1] - x[0]), math.expm1(x[-2] - x[-1])
    gauss = GaussPoints(deviation, deviations, growths, starts, positions, weights, first_nodes, np.empty(starts[-1]))
    for cell in range(len(x) - 1 if deviation > 0 else 0):
        _fill_points(x, table, cell, gauss)
    return gauss


@fused
def _fill_points(x: np.ndarray, table: np.ndarray, cell: int, gauss: GaussPoints) -> None:
    at, pieces = gauss.starts[cell], (gauss.starts[cell + 1] - gauss.starts[cell]) // len(GAUSS_POINTS)
    length = (x[cell + 1] - x[cell]) / pieces
    mass = length / (gauss.deviation * math.sqrt(2 * math.pi))
    gauss.first_nodes[cell] = first_node(x, cell)
    for piece in range(pieces):
        for point in range(len(GAUSS_POINTS)):
            gauss.positions[at] = position = x[cell] + length * (piece + GAUSS_POINTS[point])
            store(gauss.weights[at], 0, mass * GAUSS_WEIGHTS[point] * weights_at(x, table, cell, position))
            at += 1


@leaf
def fill_average(
    x: np.ndarray,
    table: np.ndarray,
    support: tuple[float, float],
    gauss: GaussPoints,
    mean: float,
    total: float,
    matrix: np.ndarray,
) -> None:
    """Row i gives `total` · E v(xᵢ + Y), for Y normal and v zero outside its `support`."""
    deviation = gauss.deviation
    cell = lowest = highest = 0
    for i in range(len(x)):
        centre, row = x[i] + mean, matrix[i]
        cell = cell_of(x, centre, cell)
        if deviation < 0.3 * (x[cell + 1] - x[cell]):
            # Narrow beside a cell: the interpolant is as good as one polynomial here.
            count = _NARROW_POINTS if deviation > 0 else 1
            for point in range(count):
                at = centre + deviation * _HERMITE[count, 0, point]
                if support[0] <= at <= support[1]:
                    own = cell_of(x, at, cell)
                    first, weights = first_node(x, own), weights_at(x, table, own, at)
                    store(row, first, load(row, first) + total * _HERMITE[count, 1, point] * weights)
        else:
            lowest = cell_of(x, centre - gauss.deviations * deviation, lowest)
            highest = cell_of(x, centre + (gauss.deviations + deviation) * deviation, highest)
            mass = _fill_interior(gauss, centre, lowest, highest, row) + _add_exterior(x, support, centre, gauss, row)
            factor = total / mass
            for j in range(gauss.first_nodes[lowest], gauss.first_nodes[highest] + WIDEST_STENCIL):
                row[unsigned(j)] *= factor


@fused
def _fill_bell(positions: np.ndarray, centre: float, deviation: float, out: np.ndarray) -> None:
    """exp(−z²/2) to 1e-13, as the 64th power of a Taylor polynomial. Unlike `exp`, this is vectorised."""
    decay = -0.5 / (64 * deviation * deviation)
    for k in range(len(positions)):
        u = max(decay * (positions[k] - centre) * (positions[k] - centre), -1.0)
        square = u * u
        even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720)))
        odd = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040)))
        out[k] = even + u * odd
    for k in range(len(positions)):  # In one loop the chain of products is too long for its turns to overlap.
        value = out[k]
        for _ in range(6):
            value *= value
        out[k] = value


@fused
def _fill_interior(gauss: GaussPoints, centre: float, lowest: int, highest: int, row: np.ndarray) -> float:
    """Over the cells from `lowest` to `highest`. Returns the mass."""
    starts, density = gauss.starts, gauss.scratch
    _fill_bell(
        gauss.positions[starts[lowest] : starts[highest + 1]], centre, gauss.deviation, density[starts[lowest] :]
    )
    # The sums for a stencil's six nodes slide along with it. Reading them back from the row would stall.
    sums = masses = six_of(0.0)
    node, point, weights = gauss.first_nodes[lowest], unsigned(starts[lowest]), gauss.weights
    for cell in range(lowest, highest + 1):
        if gauss.first_nodes[unsigned(cell)] > node:
            store(row, node, sums)
            sums, node = shifted(sums), node + 1
        own = six_of(0.0)
        while point < unsigned(starts[unsigned(cell + 1)]):
            for _ in range(len(GAUSS_POINTS)):
                own = own + density[point] * load(weights[point], 0)
                point += unsigned(1)
        sums, masses = sums + own, masses + own
    store(row, node, sums)
    return sum_of(masses)


@in_place_of(_fill_interior)
def _fill_interior_in_numpy(gauss: GaussPoints, centre: float, lowest: int, highest: int, row: np.ndarray) -> float:
    starts = gauss.starts[lowest : highest + 2]
    points = slice(starts[0], starts[-1])
    density = np.exp(-0.5 * ((gauss.positions[points] - centre) / gauss.deviation) ** 2)
    sums = np.add.reduceat(density[:, None] * gauss.weights[points], starts[:-1] - starts[0])
    np.add.at(row, gauss.first_nodes[lowest : highest + 1, None] + np.arange(WIDEST_STENCIL), sums)
    return sums.sum()


@leaf
def _add_exterior(
    x: np.ndarray, support: tuple[float, float], centre: float, gauss: GaussPoints, row: np.ndarray
) -> float:
    """Beyond the ends the function is linear in eˣ, and its mean has a closed form. Returns the mass added."""
    total, deviation = 0.0, gauss.deviation
    for edge, side, to_neighbour in ((0, -1, gauss.edge_growths[0]), (len(x) - 1, 1, gauss.edge_growths[1])):
        distance = side * (x[edge] - centre) / deviation
        if min(distance - side * deviation, distance) > gauss.deviations:
            continue
        mass = 0.5 * math.erfc(distance / math.sqrt(2))
        total += mass
        if x[edge] == support[0] or x[edge] == support[1]:
            continue
        growth = 0.5 * math.erfc((distance - side * deviation) / math.sqrt(2))
        growth *= math.exp(centre - x[edge] + 0.5 * deviation**2)
        inner = (growth - mass) / to_neighbour
        row[edge] += mass - inner
        row[edge - side] += inner
    return total
