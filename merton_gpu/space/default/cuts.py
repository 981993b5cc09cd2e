"""Cutting a function off at a level, to fourth order or better wherever the level lies between the nodes.

At most nodes the cut is the indicator. At those whose cardinal function meets the level, it is the average against that
function of the indicator times the interpolant. A payment's averages are cubic. A date's cut is quintic: the cubic
one's error swings by its whole size with the level's place in its cell, so that levels could agree by chance.
"""

import numpy as np

from ...support.compiled import fused, leaf

REACH = 3
"""The quintic cut changes this many nodes on each side of its level."""


def cardinal_function(distance: float) -> float:
    u = abs(distance)
    return 0.5 * (u * u - 1) * (u - 2) if u < 1 else (u - 1) * (u - 2) * (3 - u) / 6 if u < 2 else 0.0


cardinal = leaf(cardinal_function)


def lagrange_weights(reach: int, points: np.ndarray) -> np.ndarray:
    """For each point, the weights of the nodes from 1 − reach to reach."""
    return np.vander(points, 2 * reach) @ np.linalg.inv(np.vander(np.arange(1 - reach, reach + 1)))


def _excess_polynomials(reach: int) -> np.ndarray:
    """A node gains or loses only what lies on the far side of the level, which keeps the two sides' sum exact. That is
    a polynomial in 2 · fraction − 1, with a coefficient for each of the nodes round the level and each value there."""
    points, weights = np.polynomial.legendre.leggauss(2 * reach)
    nodes, ts = np.arange(1 - reach, reach + 1), np.polynomial.chebyshev.chebpts1(4 * reach)

    def over(cell: int, start: float, end: float, sign: int) -> np.ndarray:
        within = start + (end - start) * (points + 1) / 2
        cardinals = lagrange_weights(reach, within) @ np.eye(2 * reach, k=cell) * ((nodes <= 0) == (sign > 0))
        return sign * (end - start) / 2 * (cardinals.T * weights) @ lagrange_weights(reach, cell + within)

    others = sum(over(cell, 0.0, 1.0, np.sign(cell)) for cell in nodes[:-1] if cell)
    blocks = [(others + over(0, 0.0, own, -1) + over(0, own, 1.0, 1)).ravel() for own in (ts + 1) / 2]
    return np.linalg.solve(np.vander(ts), blocks).reshape(-1, 2 * reach, 2 * reach)


def _with_ends(middle: np.ndarray) -> np.ndarray:
    """For the first cell, one in the middle and the last. At an end the value beyond is extrapolated, and what it would
    get is taken from its mirror image: beside a barrier the solution is that of the function's odd extension."""
    mirror, extrapolate = np.eye(4), np.eye(4)
    mirror[0, 0], mirror[2, 0], extrapolate[0] = 0, -1, (0, 3, -3, 1)
    return np.array([mirror @ middle @ extrapolate, middle, mirror[::-1, ::-1] @ middle @ extrapolate[::-1, ::-1]])


_CUBIC, _QUINTIC = _with_ends(_excess_polynomials(2)), _excess_polynomials(REACH)


@fused
def add_excess(position: float, line: np.ndarray, values: tuple[float, float, float, float]) -> None:
    """Add to a line of nodes what a cut that keeps all above a fractional node has beyond the indicator.

    The position is inside the grid, and the function has these values on its cell's stencil. The end nodes keep the
    function's own limit there.
    """
    cell, count = int(position), len(line)
    blocks, t = _CUBIC[0 if cell == 0 else 2 if cell == count - 2 else 1], 2 * (position - cell) - 1
    for row in range(4):
        if 0 < cell - 1 + row < count - 1:
            total = 0.0
            for power in range(len(blocks)):
                own = blocks[power, row]
                total = total * t + (
                    (own[0] * values[0] + own[1] * values[1]) + (own[2] * values[2] + own[3] * values[3])
                )
            line[cell - 1 + row] += total


@leaf
def add_above(position: float, sign: float, has_kink: bool, matrix: np.ndarray) -> None:
    """Add `sign` times the matrix that keeps what lies above a fractional node. The cut is cubic beside an end, and of
    a function that `has_kink`, which a wider one would more often reach across."""
    count = len(matrix)
    for i in range(count):
        matrix[i, i] += sign * (i > position or position <= 0)
    if not 0 < position < count - 1:
        return
    cell = int(position)
    if REACH <= cell < count - 1 - REACH and not has_kink:
        first, t = cell + 1 - REACH, 2 * (position - cell) - 1
        for i in range(2 * REACH):
            for j in range(2 * REACH):
                total = 0.0
                for power in range(len(_QUINTIC)):
                    total = total * t + _QUINTIC[power, i, j]
                matrix[first + i, first + j] += sign * total
        return
    for j in range(max(cell - 1, 0), min(cell + 3, count)):
        k = j + 1 - cell
        add_excess(position, matrix[:, j], (sign * (k == 0), sign * (k == 1), sign * (k == 2), sign * (k == 3)))
