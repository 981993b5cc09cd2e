"""Cutting a function off at a level, to fourth order wherever the level lies between the nodes.

At most nodes the cut is the indicator. At the four whose cubic cardinal function meets the level, it is the average
against that function of the indicator times the interpolant.
"""

import math
from functools import cache

import numpy as np

from ..default.interpolant import GAUSS_POINTS, GAUSS_WEIGHTS

STENCIL = np.arange(-1, 3)
"""Those four, from the first node of the level's cell."""


def cardinal(distance: np.ndarray) -> np.ndarray:
    u = np.abs(distance)
    return np.where(u < 1, 0.5 * (u * u - 1) * (u - 2), np.where(u < 2, (u - 1) * (u - 2) * (3 - u) / 6, 0.0))


def _excess(fraction: float) -> np.ndarray:
    """A node gains or loses only what lies on the far side of the level, which keeps the two sides' sum exact."""
    block, to_cubic = np.zeros((4, 4)), np.linalg.inv(np.vander(STENCIL))
    for start, end, sign in ((-1, 0, -1), (0, fraction, -1), (fraction, 1, 1), (1, 2, 1)):
        points = start + (end - start) * GAUSS_POINTS
        weights = cardinal(points - STENCIL[:, None]) * GAUSS_WEIGHTS * (end - start)
        block += sign * np.equal(STENCIL <= 0, sign > 0)[:, None] * (weights @ np.vander(points, 4) @ to_cubic)
    return block


@cache
def _excess_polynomial() -> np.ndarray:
    fractions = 0.5 + 0.5 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    return np.linalg.solve(np.vander(2 * fractions - 1), np.array([_excess(own).ravel() for own in fractions]))


def excess(fractions: np.ndarray) -> np.ndarray:
    """For levels at these fractions of their cells: the 4 × 4 blocks that "above" adds to its indicator."""
    return (np.vander(2 * fractions - 1, 8) @ _excess_polynomial()).reshape(-1, 4, 4)


def above(position: float, count: int) -> np.ndarray:
    """The matrix that keeps what lies above a fractional node."""
    cell = math.floor(min(max(position, -1), count))
    matrix = np.diag((np.arange(count) > cell) + 0.0)
    if 1 <= cell < count - 2:
        matrix[cell - 1 : cell + 3, cell - 1 : cell + 3] += excess(np.array([position - cell]))[0]
    return matrix


def step(position: float, count: int) -> np.ndarray:
    """What `above` makes of a constant."""
    return above(position, count).sum(axis=1)
