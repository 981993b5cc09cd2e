"""Difference bands on a grid in x = ln z, exact for 1 and for z."""

import math

import numpy as np

from ..compiled import helper, leaf
from .discretisation import MIXED, OWN, SPLIT

# On wider cells five points in x no longer describe eˣ, and three points in z take over.
_WIDEST_FIVE_POINT_SPAN = 4.0


@leaf
def derivative_weights(x: np.ndarray, i: int, order: int, slope: np.ndarray, bend: np.ndarray) -> None:
    """Weights on nodes i − 2 … i + 2 for z ∂/∂z and z² ∂²/∂z², of `order` 2 or 4."""
    for k in range(5):
        slope[k] = bend[k] = 0.0
    last = len(x) - 1
    if i == 0 or i == last:  # The linear boundary condition: no bend.
        side = 1 if i == 0 else -1
        slope[2 + side] = 1 / math.expm1(x[i + side] - x[i])
    elif order == 2 or i == 1 or i == last - 1 or x[i + 2] - x[i - 2] > _WIDEST_FIVE_POINT_SPAN:
        down, up = -math.expm1(x[i - 1] - x[i]), math.expm1(x[i + 1] - x[i])
        slope[1], slope[3] = -up / (down * (down + up)), down / (up * (down + up))
        bend[1], bend[3] = 2 / (down * (down + up)), 2 / (up * (down + up))
    else:
        slope_of_z = bend_of_z = 0.0
        for k in (0, 1, 3, 4):
            offset = x[i + k - 2] - x[i]
            first, inverse_sum = 1 / offset, 0.0
            for m in (0, 1, 3, 4):
                if m != k:
                    other = x[i + m - 2] - x[i]
                    first *= other / (other - offset)
                    inverse_sum += 1 / other
            slope[k], bend[k] = first, -2 * first * inverse_sum
            slope_of_z += slope[k] * math.expm1(offset)
            bend_of_z += bend[k] * math.expm1(offset)
        for k in (0, 1, 3, 4):  # Rescaled by 1 + O(h⁴), so that eˣ is differentiated exactly.
            slope[k] /= slope_of_z
            bend[k] = bend[k] / bend_of_z - slope[k]
    slope[2] = -(slope[0] + slope[1] + slope[3] + slope[4])
    bend[2] = -(bend[0] + bend[1] + bend[3] + bend[4])


@helper
def fill_bands(x: np.ndarray, variance: float, drift: float, mixed: float, order: int, bands: np.ndarray) -> None:
    """Aₖ = ½ variance z² ∂² + drift z ∂, `mixed` · z ∂, and a three-point Lₖ close to Aₖ."""
    slope, bend = np.empty(5), np.empty(5)
    for i in range(len(x)):
        derivative_weights(x, i, order, slope, bend)
        for k in range(5):
            bands[OWN + k, i] = 0.5 * variance * bend[k] + drift * slope[k]
            bands[MIXED + k, i] = mixed * slope[k]
        derivative_weights(x, i, 2, slope, bend)
        below = 0.5 * variance * bend[1] + drift * slope[1]
        above = 0.5 * variance * bend[3] + drift * slope[3]
        # The schemes keep their order for any Lₖ. Upwinding it where convection dominates
        # keeps I − θΔt Lₖ diagonally dominant, which the unpivoted sweeps need.
        if 0 < i < len(x) - 1:
            extra = max(-below / bend[1], -above / bend[3], 0.0)
            below, above = below + extra * bend[1], above + extra * bend[3]
        below, above = max(below, 0.0), max(above, 0.0)
        bands[SPLIT, i], bands[SPLIT + 1, i], bands[SPLIT + 2, i] = below, -(below + above), above
