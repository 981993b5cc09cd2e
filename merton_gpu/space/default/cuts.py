"""Cutting a function off at a level, to fourth order wherever the level lies between the nodes.

At most nodes the cut is the indicator. At the four whose cubic cardinal function meets the level, it is the average
against that function of the indicator times the interpolant.
"""

import numpy as np

from ...support.compiled import fused, leaf
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS

_STENCIL = np.arange(-1, 3)
"""Those four, from the first node of the level's cell."""
_DEGREE = 7


def cardinal_function(distance: float) -> float:
    u = abs(distance)
    return 0.5 * (u * u - 1) * (u - 2) if u < 1 else (u - 1) * (u - 2) * (3 - u) / 6 if u < 2 else 0.0


cardinal = leaf(cardinal_function)


def _excess(fraction: float) -> np.ndarray:
    """A node gains or loses only what lies on the far side of the level, which keeps the two sides' sum exact."""
    block, to_cubic = np.zeros((4, 4)), np.linalg.inv(np.vander(_STENCIL))
    for start, end, sign in ((-1, 0, -1), (0, fraction, -1), (fraction, 1, 1), (1, 2, 1)):
        points = start + (end - start) * GAUSS_POINTS
        weights = np.vectorize(cardinal_function)(points - _STENCIL[:, None]) * GAUSS_WEIGHTS * (end - start)
        block += sign * np.equal(_STENCIL <= 0, sign > 0)[:, None] * (weights @ np.vander(points, 4) @ to_cubic)
    return block


def _excess_polynomials() -> np.ndarray:
    """In 2 · fraction − 1, for the first cell, one in the middle and the last. They are exact.

    At an end the value beyond is extrapolated, and what it would get is taken from its mirror image: beside a
    barrier the solution is that of the function's odd extension.
    """
    fractions = 0.5 + 0.5 * np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    blocks = np.array([_excess(own).ravel() for own in fractions])
    middle = np.linalg.solve(np.vander(2 * fractions - 1), blocks).reshape(-1, 4, 4)
    mirror, extrapolate = np.eye(4), np.eye(4)
    mirror[0, 0], mirror[2, 0], extrapolate[0] = 0, -1, (0, 3, -3, 1)
    return np.array([mirror @ middle @ extrapolate, middle, mirror[::-1, ::-1] @ middle @ extrapolate[::-1, ::-1]])


_EXCESS = _excess_polynomials()


@fused
def add_excess(position: float, line: np.ndarray, values: tuple[float, float, float, float]) -> None:
    """Add to a line of nodes what a cut that keeps all above a fractional node has beyond the indicator.

    The position is inside the grid, and the function has these values on its cell's stencil. The end nodes keep the
    function's own limit there.
    """
    cell, count = int(position), len(line)
    blocks, t = _EXCESS[0 if cell == 0 else 2 if cell == count - 2 else 1], 2 * (position - cell) - 1
    for row in range(4):
        if 0 < cell - 1 + row < count - 1:
            total = 0.0
            for power in range(_DEGREE + 1):
                own = blocks[power, row]
                total = total * t + (
                    (own[0] * values[0] + own[1] * values[1]) + (own[2] * values[2] + own[3] * values[3])
                )
            line[cell - 1 + row] += total


@leaf
def stencil_of(position: float, count: int) -> tuple[int, int]:
    """The range of nodes that a cut there involves. It is empty off the grid."""
    if not 0 < position < count - 1:
        return 0, 0
    return max(int(position) - 1, 0), min(int(position) + 3, count)


@leaf
def add_above(position: float, sign: float, matrix: np.ndarray) -> None:
    """Add `sign` times the matrix that keeps what lies above a fractional node."""
    count = len(matrix)
    for i in range(count):
        matrix[i, i] += sign * (i > position or position <= 0)
    first, last = stencil_of(position, count)
    for j in range(first, last):
        k = j + 1 - int(position)
        add_excess(position, matrix[:, j], (sign * (k == 0), sign * (k == 1), sign * (k == 2), sign * (k == 3)))
