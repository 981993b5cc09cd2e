"""Difference bands on a grid in x = ln z, exact for 1 and for z."""

import math

import numpy as np

from ...support.compiled import any_int, helper, leaf
from ..discretisation import MIXED, OWN, SPLIT

# On wider cells five points in x no longer describe eˣ, and three points in z take over.
_WIDEST_FIVE_POINT_SPAN = 4.0


@leaf
def _derivative_weights(
    x: np.ndarray, gains: np.ndarray, i: int, order: int, slope: np.ndarray, bend: np.ndarray
) -> None:
    """Weights on nodes i − 2 … i + 2 for z ∂/∂z and z² ∂²/∂z², of `order` 2 or 4. `gains` has their z / zᵢ − 1."""
    for k in range(5):
        slope[k] = bend[k] = 0.0
    last = len(x) - 1
    if i == 0 or i == last:  # The linear boundary condition: no bend.
        side = 1 if i == 0 else -1
        slope[2 + side] = 1 / gains[2 + side]
    elif order == 2 or i == 1 or i == last - 1 or x[i + 2] - x[i - 2] > _WIDEST_FIVE_POINT_SPAN:
        down, up = -gains[1], gains[3]
        slope[1], slope[3] = -up / (down * (down + up)), down / (up * (down + up))
        bend[1], bend[3] = 2 / (down * (down + up)), 2 / (up * (down + up))
    else:
        slope_of_z = bend_of_z = 0.0
        for k in (0, 1, 3, 4):
            offset = x[i + k - 2] - x[i]
            product, pairs, gaps = 1.0, 0.0, offset
            for m in (0, 1, 3, 4):
                if m != k:
                    other = x[i + m - 2] - x[i]
                    product, pairs, gaps = product * other, pairs * other + product, gaps * (other - offset)
            slope[k], bend[k] = product / gaps, -2 * pairs / gaps
            slope_of_z += slope[k] * gains[k]
            bend_of_z += bend[k] * gains[k]
        for k in (0, 1, 3, 4):  # Rescaled by 1 + O(h⁴), so that eˣ is differentiated exactly.
            slope[k] /= slope_of_z
            bend[k] = bend[k] / bend_of_z - slope[k]
    slope[2] = -(slope[0] + slope[1] + slope[3] + slope[4])
    bend[2] = -(bend[0] + bend[1] + bend[3] + bend[4])


@helper
def fill_bands(
    x: np.ndarray,
    variance: float,
    drift: float,
    mixed: float,
    local: np.ndarray,
    order: int,
    ridge: int,
    bands: np.ndarray,
) -> None:
    """Aₖ = ½ variance z² ∂² + drift z ∂, `mixed` · z ∂, and Lₖ, which is Aₖ on three points. The two rows of
    `local` multiply the variance and `mixed` at each node."""
    slope, bend, gains = np.empty(5), np.empty(5), np.zeros(5)
    rises = np.zeros(len(x) + 3)  # Over each cell, and two of no width at either end.
    for i in range(len(x) - 1):
        rises[i + 2] = math.expm1(x[i + 1] - x[i])
    for i in range(len(x)):
        two_below = rises[i] + rises[i + 1] * (1 + rises[i])
        gains[0], gains[1] = -two_below / (1 + two_below), -rises[i + 1] / (1 + rises[i + 1])
        gains[3], gains[4] = rises[i + 2], rises[i + 2] + rises[i + 3] * (1 + rises[i + 2])
        # Where the drift comes in from outside, a one-sided difference would look downwind and grow.
        speed = 0.0 if i == (0 if drift < 0 else len(x) - 1) else drift
        # The price has a kink on the ridge, and five points beside it would reach across.
        _derivative_weights(x, gains, i, 2 if abs(i - ridge) == 1 else order, slope, bend)
        for k in range(5):
            bands[OWN + k, i] = 0.5 * variance * local[0, i] * bend[k] + speed * slope[k]
            bands[MIXED + k, i] = mixed * local[1, i] * slope[k]
        _derivative_weights(x, gains, i, any_int(2), slope, bend)
        for k in range(3):
            bands[SPLIT + k, i] = 0.5 * variance * local[0, i] * bend[k + 1] + speed * slope[k + 1]
