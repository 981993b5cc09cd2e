"""The sparse matrices of the event dates. Each is X ↦ first · X · secondᵀ, but for a dividend on a sheared grid.

CUT             Keeps what lies between the bounds.
DIVIDEND1, 2    Reads the value at that price less its dividend. A price stops at zero.
INTERIOR        Clears the nodes on and beyond barriers. A step there needs no end correction: the three-point row
                beside five-point ones adds exactly the twelfth that the trapezoidal rule lacks.
"""

import math

import numpy as np

from ...support.compiled import any_int, helper, leaf
from ...support.sixes import store
from . import cuts
from .grid import Axis, position_of_price
from .interpolant import WIDEST_STENCIL, cardinal_coefficients, cell_of, first_node, weights_at
from .tables import CUT, DIVIDEND1, DIVIDEND2, INTERIOR, EventMatrix, Layout, barriers_of, has_inner_barrier

_LEAST_LEFT = 0.1
"""On a sheared grid the first price keeps this share at least. The plan sees to it that no likely path is affected."""


def most_entries(kinds: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts` has the nodes along both axes, for each matrix."""
    is_read = kinds[:, None] == (DIVIDEND1, DIVIDEND2)
    # A cut fills a block of 4 × 4, and where it mixes four readings each of its rows has all their entries.
    return np.where(is_read, WIDEST_STENCIL * counts + 96, counts + 24 * (kinds[:, None] == CUT) + 2).prod(axis=1)


@helper
def fill_reading(x: np.ndarray, table: np.ndarray, z: float, guess: int, weights: np.ndarray) -> int:
    """The six weights that read the interpolant at z, which may be zero or below. Returns their first node."""
    at = math.log(max(z, 1e-300))
    if x[0] < at < x[-1]:
        cell = cell_of(x, at, guess)
        store(weights, 0, weights_at(x, table, cell, at))
        return first_node(x, cell)
    first, cell = (0, 0) if at <= x[0] else (len(x) - WIDEST_STENCIL, len(x) - 2)
    share = (z * math.exp(-x[cell]) - 1) / math.expm1(x[cell + 1] - x[cell])
    for k in range(WIDEST_STENCIL):
        weights[k] = 1 - share if first + k == cell else share if first + k == cell + 1 else 0.0
    return first


@helper
def _dividend_matrix(axis: Axis, x: np.ndarray, dividend: float, is_sheared: bool) -> np.ndarray:
    """Above the dividend the readings count, and below it the value at zero: that kink is cut as a level is."""
    count, weights = len(x), np.empty(WIDEST_STENCIL)
    table, above, matrix = cardinal_coefficients(x, any_int(WIDEST_STENCIL), axis.ridge), _zeros(count), _zeros(count)
    cuts.add_above(-1.0 if is_sheared else position_of_price(axis, dividend), 1.0, above)
    for i in range(count):
        below = 1.0
        for k in range(max(i - 3, 0), min(i + 4, count)):
            if above[i, k] != 0:
                z = math.exp(x[k])
                first = fill_reading(x, table, _lowered(z, dividend) if is_sheared else z - dividend, k, weights)
                below -= above[i, k]
                for m in range(WIDEST_STENCIL):
                    matrix[i, first + m] += above[i, k] * weights[m]
        fill_reading(x, table, 0.0, any_int(0), weights)
        matrix[i, 0] += below * weights[0]
        matrix[i, 1] += below * weights[1]
    return matrix


@leaf
def _lowered(z: float, dividend: float) -> float:
    return max(z - dividend, _LEAST_LEFT * z)


@helper
def _zeros(count: int) -> np.ndarray:
    return np.zeros((count, count))


@helper
def _factor(own: EventMatrix, layout: Layout, number: int, axis: Axis, x: np.ndarray, dividend: float) -> np.ndarray:
    if own.kind == DIVIDEND1 + number:
        return _dividend_matrix(axis, x, dividend, layout.shear != 0)
    matrix, last = _zeros(len(x)), len(x) - 1
    low, high = (0.0, math.inf) if own.kind != CUT else (own.low2, own.high2) if number else (own.low1, own.high1)
    cuts.add_above(position_of_price(axis, low), 1.0, matrix)
    cuts.add_above(position_of_price(axis, high), -1.0, matrix)
    below, above = barriers_of(layout, number)
    for is_barrier, edge in ((below, 0), (above, last)):
        if is_barrier and own.kind == INTERIOR:
            matrix[edge, edge] = 0.0
    for i in range(axis.ridge + 1 if own.kind == INTERIOR and has_inner_barrier(layout, number) else 0):
        matrix[i, i] = 0.0
    return matrix


@helper
def _compressed(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row starts, and the columns of its entries."""
    starts, columns = np.zeros(len(matrix) + 1, np.int64), np.empty(WIDEST_STENCIL * len(matrix) + 96, np.int64)
    for i in range(len(matrix)):
        end = starts[i]
        for j in range(len(matrix)):
            if matrix[i, j] != 0:
                columns[end], end = j, end + 1
        starts[i + 1] = end
    return starts, columns


@helper
def fill_remap(
    own: EventMatrix,
    layout: Layout,
    axes: tuple[Axis, Axis],
    x: tuple[np.ndarray, np.ndarray],
    dividends: tuple[float, float],
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Its entries go on from `starts[0]`. The `dividends` are in the units of z."""
    entry, count2 = int(starts[0]), len(x[1])
    if own.kind == DIVIDEND2 and layout.shear != 0:  # Along each row, for what both dividends do to z₂.
        table = cardinal_coefficients(x[1], any_int(WIDEST_STENCIL), axes[1].ridge)
        for i in range(len(x[0])):
            z1 = math.exp(x[0][i])
            before, after = z1**layout.shear, _lowered(z1, dividends[0]) ** layout.shear
            for j in range(count2):
                z2 = max(before * math.exp(x[1][j]) - dividends[1], 0.0) / after
                first = fill_reading(x[1], table, z2, j, weights[entry:])
                for k in range(WIDEST_STENCIL):
                    columns[entry + k] = i * count2 + first + k
                entry += WIDEST_STENCIL
                starts[i * count2 + j + 1] = entry
        return
    left = _factor(own, layout, any_int(0), axes[0], x[0], dividends[0])
    right = _factor(own, layout, any_int(1), axes[1], x[1], dividends[1])
    (starts1, columns1), (starts2, columns2) = _compressed(left), _compressed(right)
    for i in range(len(left)):
        for j in range(count2):
            for a in range(starts1[i], starts1[i + 1]):
                for b in range(starts2[j], starts2[j + 1]):
                    columns[entry] = columns1[a] * count2 + columns2[b]
                    weights[entry] = left[i, columns1[a]] * right[j, columns2[b]]
                    entry += 1
            starts[i * count2 + j + 1] = entry
