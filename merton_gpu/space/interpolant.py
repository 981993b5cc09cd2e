"""The function through a line of nodes, exact for 1 and z = eˣ and linear in z beyond the ends.

On each cell it is a combination of 1, t, … tᵖ⁻¹ and eˣ through the p + 1 nearest nodes, t being the
position in the cell. Polynomials in z alone are ten times less accurate on wide cells.
"""

import math

import numpy as np

from ..compiled import helper, leaf

WIDEST_STENCIL = 6
_WIDEST_SPAN = 7.0

GAUSS_POINTS = 0.5 + 0.5 * np.polynomial.legendre.leggauss(4)[0]
GAUSS_WEIGHTS = 0.5 * np.polynomial.legendre.leggauss(4)[1]

_INVERSES = 1 / np.arange(1.0, 40.0)


@leaf
def _stencil_size(x: np.ndarray, cell: int, widest: int, ridge: int) -> int:
    """Stencils stay centred, so they narrow towards the ends and a ridge; and on very wide cells."""
    half = min(widest // 2, cell + 1, len(x) - 1 - cell)
    if ridge >= 0:
        half = min(half, cell + 1 - ridge if cell >= ridge else ridge - cell)
    while half > 1 and x[cell + half] - x[cell + 1 - half] > _WIDEST_SPAN:
        half -= 1
    return 2 * half


@leaf
def _exponential_term(t: float, width: float, power: int) -> float:
    """eˣ less its Taylor polynomial, scaled to tᵖ (1 + O(width)): no cancellation on narrow cells."""
    y = t * width
    if power == 1:
        return math.expm1(y) / width
    series = 1.0
    for k in range(int(7 + 3.5 * abs(y)), 0, -1):
        series = 1 + series * y * _INVERSES[power + k - 1]
    return series * t**power


@helper
def cardinal_coefficients(x: np.ndarray, widest: int, ridge: int) -> np.ndarray:
    """[cell, node of its stencil, basis function]; one more row holds the stencil's size."""
    table = np.zeros((len(x) - 1, WIDEST_STENCIL + 1, WIDEST_STENCIL))
    t, exponential = np.empty(WIDEST_STENCIL), np.empty(WIDEST_STENCIL)
    for cell in range(len(x) - 1):
        size, width = _stencil_size(x, cell, widest, ridge), x[cell + 1] - x[cell]
        top, lagrange = size - 1, table[cell]
        lagrange[WIDEST_STENCIL, 0] = size
        for j in range(size):
            t[j] = (x[cell + 1 - size // 2 + j] - x[cell]) / width
            exponential[j] = _exponential_term(t[j], width, top)
        for j in range(size):
            lagrange[j, 0], denominator = 1.0, 1.0
            for m in range(size):
                if m != j:
                    denominator *= t[j] - t[m]
                    for k in range(top, 0, -1):
                        lagrange[j, k] = lagrange[j, k - 1] - t[m] * lagrange[j, k]
                    lagrange[j, 0] *= -t[m]
            for k in range(size):
                lagrange[j, k] /= denominator
        # Trade the highest power for the exponential.
        for k in range(top, -1, -1):
            share = 0.0
            for j in range(size):
                share += lagrange[j, k] * exponential[j]
            for j in range(size):
                if k == top:
                    lagrange[j, top] /= share
                else:
                    lagrange[j, k] -= share * lagrange[j, top]
    return table


@leaf
def cell_of(x: np.ndarray, point: float, guess: int) -> int:
    """The cell that holds `point`, or the end cell on its side."""
    cell = min(max(guess, 0), len(x) - 2)
    while cell > 0 and point < x[cell]:
        cell -= 1
    while cell < len(x) - 2 and point > x[cell + 1]:
        cell += 1
    return cell


@leaf
def weights_at(x: np.ndarray, table: np.ndarray, cell: int, point: float, out: np.ndarray) -> tuple[int, int]:
    """Write the nodes' weights at `point`; return the first node and their number."""
    size, width = int(table[cell, WIDEST_STENCIL, 0]), x[cell + 1] - x[cell]
    t = (point - x[cell]) / width
    exponential = _exponential_term(t, width, size - 1)
    for j in range(size):
        polynomial = 0.0
        for k in range(size - 2, -1, -1):
            polynomial = polynomial * t + table[cell, j, k]
        out[j] = polynomial + table[cell, j, size - 1] * exponential
    return cell + 1 - size // 2, size
