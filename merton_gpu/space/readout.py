"""From the solution on the default grid to a price and its Greeks at the spot."""

import math
from typing import Any

import numpy as np

from ..compiled import compiled
from .differences import derivative_weights
from .frame import velocities
from .interpolant import WIDEST_STENCIL, cardinal_coefficients, cell_of, weights_at

# Columns of a reading, in the units of `records`; slopes are s ∂/∂s, bends s² ∂²/∂s².
PRICE, SLOPE1, SLOPE2, BEND11, BEND12, BEND22, THETA = range(7)
PROBES = 7
"""Eight columns: the price at points round the spot. An error can vanish at one point by chance."""
COLUMNS = 15


@compiled
def read_spots(
    terms: Any, layouts: Any, x1: np.ndarray, x2: np.ndarray, values: np.ndarray, rates: np.ndarray, order: int
) -> np.ndarray:
    """`rates` holds the time derivative of `values`."""
    readings = np.zeros((len(terms), COLUMNS))
    slope1, bend1, slope2, bend2 = np.empty(5), np.empty(5), np.empty(5), np.empty(5)
    weights1, weights2 = np.empty(WIDEST_STENCIL), np.empty(WIDEST_STENCIL)
    for b in range(len(terms)):
        own, layout, value, reading = terms[b], layouts[b], values[b], readings[b]
        i, j = cell_of(x1[b], 1e-300, 0), cell_of(x2[b], 1e-300, 0)
        derivative_weights(x1[b], i, order, slope1, bend1)
        derivative_weights(x2[b], j, order, slope2, bend2)
        d1 = d2 = d11 = d12 = d22 = 0.0
        for k in range(5):
            d1 += slope1[k] * (value[i + k - 2, j] - value[i, j])
            d11 += bend1[k] * (value[i + k - 2, j] - value[i, j])
            d2 += slope2[k] * (value[i, j + k - 2] - value[i, j])
            d22 += bend2[k] * (value[i, j + k - 2] - value[i, j])
            for m in range(5):
                d12 += slope1[k] * slope2[m] * (value[i + k - 2, j + m - 2] - value[i + k - 2, j])
        # The chain rule for z₁ = s₁, z₂ = s₂ / s₁^shear.
        shear = layout.shear
        reading[PRICE], reading[SLOPE1], reading[SLOPE2] = value[i, j], d1 - shear * d2, d2
        reading[BEND11] = d11 - 2 * shear * d12 + shear**2 * d22 + shear * (shear + 1) * d2
        reading[BEND12], reading[BEND22] = d12 - shear * (d22 + d2), d22
        velocity1, velocity2 = velocities(own, layout)
        reading[THETA] = own.rate * value[i, j] - rates[b, i, j] - velocity1 * reading[SLOPE1] - velocity2 * d2

        stencil = np.int64(WIDEST_STENCIL)
        table1, table2 = cardinal_coefficients(x1[b], stencil), cardinal_coefficients(x2[b], stencil)
        for probe in range(8):
            at1 = layout.probe1 * math.cos(0.25 * math.pi * probe)
            at2 = layout.probe2 * math.sin(0.25 * math.pi * probe)
            first1, size1 = weights_at(x1[b], table1, stencil, cell_of(x1[b], at1, i), at1, weights1)
            first2, size2 = weights_at(x2[b], table2, stencil, cell_of(x2[b], at2, j), at2, weights2)
            for k in range(size1):
                for m in range(size2):
                    reading[PROBES + probe] += weights1[k] * weights2[m] * value[first1 + k, first2 + m]
        for column in range(COLUMNS):
            reading[column] *= math.exp(-own.rate)
    return readings
