"""The function through a line of nodes, exact for 1 and z = eˣ and linear in z beyond the ends.

On each cell it is a combination of 1, t, … tᵖ⁻¹ and eˣ through the p + 1 nearest nodes, t being the
position in the cell. Polynomials in z alone are ten times less accurate on wide cells.
"""

import math
from typing import Any

import numpy as np

from ...support.compiled import fused, helper, inlined, leaf, unsigned
from ...support.sixes import Six, load, six_of, store, sum_of

WIDEST_STENCIL = 6
_WIDEST_SPAN = 7.0

GAUSS_POINTS = 0.5 + 0.5 * np.polynomial.legendre.leggauss(4)[0]
GAUSS_WEIGHTS = 0.5 * np.polynomial.legendre.leggauss(4)[1]

_UNITS = np.eye(WIDEST_STENCIL)
_INVERSES = 1 / np.arange(1.0, 40.0)
_TAYLOR = tuple(math.factorial(5) / math.factorial(5 + k) for k in range(12))
_TAYLOR_REACH = 1.25
"""Up to here, those terms leave less than 1e-11."""


@leaf
def _stencil_size(x: np.ndarray, cell: int, widest: int, ridge: int) -> int:
    """Stencils stay centred, so they narrow towards the ends and a ridge; and on very wide cells."""
    half = min(widest // 2, cell + 1, len(x) - 1 - cell)
    if ridge >= 0:
        half = min(half, cell + 1 - ridge if cell >= ridge else ridge - cell)
    while half > 1 and x[cell + half] - x[cell + 1 - half] > _WIDEST_SPAN:
        half -= 1
    return 2 * half


@fused
def _tail(y: float) -> float:
    """eʸ less its first five terms, over the sixth."""
    if abs(y) > _TAYLOR_REACH:
        series = 1.0
        for k in range(int(7 + 3.5 * abs(y)), 0, -1):
            series = 1 + series * (y * _INVERSES[unsigned(4 + k)])
        return series
    return _short_tail(y)


@inlined
def _short_tail(y: Any) -> Any:
    """Of a float or a six. By Estrin's scheme, whose products need not wait for each other."""
    c, square = _TAYLOR, y * y
    low = c[0] + y * c[1] + square * (c[2] + y * c[3])
    middle = c[4] + y * c[5] + square * (c[6] + y * c[7])
    high = c[8] + y * c[9] + square * (c[10] + y * c[11])
    return low + square * square * (middle + square * square * high)


@fused
def _exponential_term(t: float, width: float, power: int) -> float:
    """eˣ less its Taylor polynomial, scaled to tᵖ (1 + O(width)): no cancellation on narrow cells. p is 1, 3 or 5."""
    y, cube = t * width, t * t * t
    if power == 1:
        return math.expm1(y) / width
    tail = _tail(y)
    return cube * (1 + y / 4 + y * y * tail * (1 / 20)) if power == 3 else cube * t * t * tail


@inlined
def first_node(x: np.ndarray, cell: int) -> int:
    """Of the six that have weights in this cell. Those outside a narrower stencil have zeros."""
    return min(max(cell + 1 - WIDEST_STENCIL // 2, 0), len(x) - WIDEST_STENCIL)


@helper
def cardinal_coefficients(x: np.ndarray, widest: int, ridge: int) -> np.ndarray:
    """[cell, basis function, node]. The exponential is the sixth function, and one more row has the stencil's size."""
    table = np.zeros((len(x) - 1, WIDEST_STENCIL + 1, WIDEST_STENCIL))
    _fill_table(x, widest, ridge, np.empty(WIDEST_STENCIL), table)
    return table


@fused
def _fill_table(x: np.ndarray, widest: int, ridge: int, roots: np.ndarray, table: np.ndarray) -> None:
    """`roots` is scratch for the polynomial that is zero at all of a stencil. Dividing a node out gives its own."""
    for cell in range(len(x) - 1):
        size, width, basis = _stencil_size(x, cell, widest, ridge), x[cell + 1] - x[cell], table[cell]
        first, per_width = first_node(x, cell), 1 / width
        t, inside, denominators = (load(x, first) - x[cell]) * per_width, six_of(0.0), six_of(1.0)
        is_usual = size == WIDEST_STENCIL and max(x[cell] - x[first], x[cell + 3] - x[cell]) <= _TAYLOR_REACH
        exponentials = t * t * (t * t) * t * _short_tail(t * width) if is_usual else six_of(0.0)
        for m in range(size):
            node = cell + 1 - size // 2 + m
            own, unit = (x[unsigned(node)] - x[cell]) * per_width, load(_UNITS[unsigned(node - first)], 0)
            if not is_usual:
                exponentials = exponentials + unit * _exponential_term(own, width, size - 1)
            inside, denominators = inside + unit, denominators * ((t - own) * (1.0 - unit) + unit)
            roots[m] = 1.0
            for k in range(m, 0, -1):
                roots[unsigned(k)] = roots[unsigned(k - 1)] - own * roots[unsigned(k)]
            roots[0] *= -own
        leading = inside / denominators
        # The highest power is traded for the exponential.
        traded, coefficients = leading * (1 / sum_of(leading * exponentials)), six_of(1.0)
        for k in range(size - 1, 0, -1):
            coefficients = roots[unsigned(k)] + t * coefficients
            store(basis[unsigned(k - 1)], 0, (coefficients - sum_of(coefficients * traded * exponentials)) * leading)
        store(basis[WIDEST_STENCIL - 1], 0, traded)
        basis[WIDEST_STENCIL, 0] = size


@leaf
def cell_of(x: np.ndarray, point: float, guess: int) -> int:
    """The cell that holds `point`, or the end cell on its side."""
    cell = min(max(guess, 0), len(x) - 2)
    while cell > 0 and point < x[cell]:
        cell -= 1
    while cell < len(x) - 2 and point > x[cell + 1]:
        cell += 1
    return cell


@inlined
def weights_at(x: np.ndarray, table: np.ndarray, cell: int, point: float) -> Six:
    """Those of the nodes from the cell's `first_node`."""
    basis, left = table[unsigned(cell)], x[unsigned(cell)]
    width = x[unsigned(cell + 1)] - left
    t = (point - left) * (1 / width)
    low = load(basis[0], 0) + t * (load(basis[1], 0) + t * load(basis[2], 0))
    high = load(basis[3], 0) + t * load(basis[4], 0)
    return low + t * t * t * high + _exponential_term(t, width, int(basis[WIDEST_STENCIL, 0]) - 1) * load(basis[5], 0)
