"""Difference bands on a grid in x = ln z, exact for 1 and for z."""

import math

import numpy as np

from ...support.checks import Pair
from ...support.compiled import any_int, helper, leaf
from ..discretisation import MIXED, OWN, SPLIT

# On wider cells five points in x no longer describe eˣ, and three points in z take over.
_WIDEST_FIVE_POINT_SPAN = 4.0

MAPPED = 6
"""In place of an order: differences in ξ, of the order four but for six in the mixed term."""
_SLOPES_IN_XI = np.array([[0, -1, 8, 0, -8, 1, 0], [1, -9, 45, 0, -45, 9, -1]]) / [[-12], [-60]]
_BEND_IN_XI = np.array([0, -1, 16, -30, 16, -1, 0]) / 12
_MOST_DISTORTION = 0.25
"""They serve only where their ∂z/∂ξ is within this share of the mean width of the two cells, in x."""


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


@leaf
def _mapped_slope(x: np.ndarray, gains: np.ndarray, i: int, reach: int, slope: np.ndarray) -> float:
    """z ∂/∂z = ∂_ξ / (∂_ξ z / z), on nodes i − 3 … i + 3. Returns that denominator, or zero if it cannot serve."""
    if not reach <= i < len(x) - reach:
        return 0.0
    metric = 0.0
    for k in range(7):
        metric += _SLOPES_IN_XI[reach - 2, k] * gains[k]
    if not abs(2 * metric / (x[i + 1] - x[i - 1]) - 1) < _MOST_DISTORTION:
        return 0.0
    for k in range(7):
        slope[k] = _SLOPES_IN_XI[reach - 2, k] / metric
    return metric


@leaf
def _map_weights(x: np.ndarray, gains: np.ndarray, i: int, reach: int, slope: np.ndarray, bend: np.ndarray) -> None:
    """z² ∂²/∂z² = (∂_ξξ − (∂_ξξ z) ∂/∂z) / (∂_ξ z / z)². The weights stay as they are if these cannot serve."""
    metric = _mapped_slope(x, gains, i, any_int(2), slope) if reach >= 2 else 0.0
    bend_of_z = 0.0
    for k in range(7 if metric else 0):
        bend_of_z += _BEND_IN_XI[k] * gains[k]
    for k in range(7 if metric else 0):
        bend[k] = (_BEND_IN_XI[k] - bend_of_z * slope[k]) / metric**2


@helper
def fill_bands(
    x: np.ndarray,
    variance: float,
    drift: Pair,
    mixed: float,
    local: np.ndarray,
    order: int,
    ridge: int,
    bands: np.ndarray,
) -> None:
    """Aₖ = ½ variance z² ∂² + drift z ∂, `mixed` · z ∂, and Lₖ, which is Aₖ on three points. The two rows of
    `local` multiply the variance and `mixed` at each node. The drift is its first part plus its second times that
    row."""
    slope, bend, gains = np.empty(7), np.zeros(7), np.zeros(7)
    rises = np.zeros(len(x) + 5)  # Over each cell, and three of no width at either end.
    for i in range(len(x) - 1):
        rises[i + 3] = math.expm1(x[i + 1] - x[i])
    for i in range(len(x)):
        below = 0.0
        for away in range(1, 4):
            below = rises[i + 3 - away] + below * (1 + rises[i + 3 - away])
            gains[3 - away] = -below / (1 + below)
            gains[3 + away] = gains[2 + away] + rises[i + 2 + away] * (1 + gains[2 + away])
        # Where the drift comes in from outside, a one-sided difference would look downwind and grow.
        speed = drift[0] + drift[1] * local[1, i]
        speed = 0.0 if i == (0 if speed < 0 else len(x) - 1) else speed
        # The price has a kink on the ridge, and no stencil beside it may reach across.
        reach = min(order // 2, abs(i - ridge) or 2)
        slope[0] = slope[6] = 0.0
        _derivative_weights(x, gains[1:], i, 2 * reach, slope[1:], bend[1:])
        if order == MAPPED:
            _map_weights(x, gains, i, reach, slope, bend)
        for k in range(5):
            bands[OWN + k, i] = 0.5 * variance * local[0, i] * bend[k + 1] + speed * slope[k + 1]
        if reach == 3:
            _mapped_slope(x, gains, i, reach, slope)
        for k in range(7):
            bands[MIXED + k, i] = mixed * local[1, i] * slope[k]
        _derivative_weights(x, gains[1:], i, any_int(2), slope[1:], bend[1:])
        for k in range(3):
            bands[SPLIT + k, i] = 0.5 * variance * local[0, i] * bend[k + 2] + speed * slope[k + 2]
