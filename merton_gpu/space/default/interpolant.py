"""The function through a line of nodes, exact for 1 and z = eˣ and linear in z beyond the ends.

On each cell it is a combination of 1, t, … tᵖ⁻¹ and eˣ through the p + 1 nearest nodes, t being the
position in the cell. Polynomials in z alone are ten times less accurate on wide cells.
"""

import math

import numpy as np

from ...support.compiled import fused, helper, leaf, unsigned

WIDEST_STENCIL = 6
_WIDEST_SPAN = 7.0

GAUSS_POINTS = 0.5 + 0.5 * np.polynomial.legendre.leggauss(4)[0]
GAUSS_WEIGHTS = 0.5 * np.polynomial.legendre.leggauss(4)[1]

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
    # By Estrin's scheme, whose products need not wait for each other.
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


@helper
def cardinal_coefficients(x: np.ndarray, widest: int, ridge: int) -> np.ndarray:
    """[cell, basis function, node of its stencil]; one more row holds the stencil's size."""
    table = np.zeros((len(x) - 1, WIDEST_STENCIL + 1, WIDEST_STENCIL))
    t, exponential = np.empty(WIDEST_STENCIL), np.empty(WIDEST_STENCIL)
    for cell in range(len(x) - 1):
        size, width = _stencil_size(x, cell, widest, ridge), x[cell + 1] - x[cell]
        table[cell, WIDEST_STENCIL, 0] = size
        for j in range(size):
            t[j] = (x[cell + 1 - size // 2 + j] - x[cell]) / width
            exponential[j] = _exponential_term(t[j], width, size - 1)
        _fill_cell(size, t, exponential, table[cell])
    return table


@fused
def _fill_cell(size: int, t: np.ndarray, exponential: np.ndarray, lagrange: np.ndarray) -> None:
    top = size - 1
    # The top row first holds the polynomial with all the nodes as roots. Dividing one out gives its cardinal function.
    roots = lagrange[top]
    for m in range(size):
        roots[m] = 1.0
        for k in range(m, 0, -1):
            roots[k] = roots[k - 1] - t[m] * roots[k]
        roots[0] *= -t[m]
    for j in range(size):
        coefficient = 1.0
        for k in range(top, 0, -1):
            coefficient = roots[k] + t[j] * coefficient
            lagrange[k - 1, j] = coefficient
    share = 0.0
    for j in range(size):
        denominator = 1.0
        for m in range(size):
            denominator *= t[j] - t[m] if m != j else 1.0
        lagrange[top, j] = 1 / denominator
        share += lagrange[top, j] * exponential[j]
    # Trade the highest power for the exponential.
    for k in range(top):
        own = 0.0
        for j in range(size):
            own += lagrange[k, j] * lagrange[top, j] * exponential[j]
        own /= share
        for j in range(size):
            lagrange[k, j] = (lagrange[k, j] - own) * lagrange[top, j]
    for j in range(size):
        lagrange[top, j] /= share


@leaf
def cell_of(x: np.ndarray, point: float, guess: int) -> int:
    """The cell that holds `point`, or the end cell on its side."""
    cell = min(max(guess, 0), len(x) - 2)
    while cell > 0 and point < x[cell]:
        cell -= 1
    while cell < len(x) - 2 and point > x[cell + 1]:
        cell += 1
    return cell


@fused
def weights_at(x: np.ndarray, table: np.ndarray, cell: int, point: float, out: np.ndarray) -> tuple[int, int]:
    """Write the nodes' weights at `point`; return the first node and their number."""
    size, width = int(table[cell, WIDEST_STENCIL, 0]), x[cell + 1] - x[cell]
    t = (point - x[cell]) / width
    exponential = _exponential_term(t, width, size - 1)
    # Sizes are even, and the table is padded with zeros. Written out, this is a few vector instructions.
    basis, square = table[unsigned(cell)], t * t
    first, third = exponential if size == 2 else t, exponential if size == 4 else t * square
    for j in range(WIDEST_STENCIL):
        low = basis[0, j] + basis[1, j] * first + basis[2, j] * square
        out[j] = low + basis[3, j] * third + basis[4, j] * (square * square) + basis[5, j] * exponential
    return cell + 1 - size // 2, size
