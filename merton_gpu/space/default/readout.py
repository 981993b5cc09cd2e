"""From the values that a solve leaves to the price and Greeks at its spot."""

import math

import numpy as np

from ...support.borrowing import borrowed
from ...support.compiled import any_int, compiled, helper, leaf
from ...support.records import Table
from ..assembly import Place
from ..sampling import AMERICAN_STENCIL, BEND11, PRICE, SLOPE1, SLOPE2, SMOOTH_STENCIL, THETA, fill_samples
from .frame import velocities
from .grid import Axis, axis_of, position_of, quick_coordinate, spacing_at
from .obstacle import FAR, clearance
from .parity import holdings
from .tables import Grids, Layout, Parameters, intervals_of

# The columns of a reading that follow those of a sample.
CLEARANCE = THETA + 1
"""The cells from the spot to an American option's exercise boundary, up to `FAR`; negative in the exercise region."""
NEARBY_BEND = THETA + 2
"""Beside that boundary, the largest bend a few cells away. Gamma jumps by about as much on it."""
CELL = THETA + 3
"""The width of a cell at the spot, in x."""
PROBES = THETA + 4
"""Nine columns: the price at the spot and round it. An error can vanish at one point by chance."""
COLUMNS = PROBES + 9


@compiled
def read_spots(
    grids: Grids, places: Table[Place], data: np.ndarray, fields: np.ndarray, margin: float, readings: np.ndarray
) -> None:
    """Fill `readings`, of shape (solves, passes, COLUMNS). A value within `margin` of the obstacle is exercised.

    `fields` is flat. For each solve, and each of its passes, it has the values and then their time derivative.
    """
    grids, data, fields = borrowed((grids, data, fields))
    # The spot and eight probes; the spot again, for the time derivative; and four points further out.
    s1, s2, passes, start = np.empty(14), np.empty(14), readings.shape[1], 0
    samples = np.empty((passes, 14, THETA))
    for b in range(len(places)):
        own, layout, place = grids.parameters[b], grids.layouts[b], places[b]
        axes, today = (axis_of(grids, b, any_int(0)), axis_of(grids, b, any_int(1))), intervals_of(grids, b)[-1]
        _fill_points(layout, axes[0], axes[1], s1, s2)
        z1, z2 = data[place.nodes1 : place.nodes1 + place.count1], data[place.nodes2 : place.nodes2 + place.count2]
        size, nearest, ridges = place.count1 * place.count2, FAR, (place.first_ridge, place.ridge)
        for number in range(passes):
            values = fields[start + 2 * number * size :]
            cells = clearance(own, layout, place, axes, data, values, margin) if own.american else FAR
            readings[b, number, CLEARANCE], nearest = cells, min(nearest, abs(cells))
        stencil = SMOOTH_STENCIL if nearest == FAR else AMERICAN_STENCIL
        cell = max(spacing_at(axes[0], 0.0) * (layout.nodes1 > 0), spacing_at(axes[1], 0.0) * (layout.nodes2 > 0))
        discount = 1.0 if layout.is_discounted else math.exp(-own.rate)
        solved = fields[start : start + 2 * passes * size].reshape(passes, 2, place.count1, place.count2)
        for field, first, last in ((0, 0, 9), (1, 9, 10), (0, 10, 10 if nearest == FAR else 14)):
            at1, at2 = s1[first:last], s2[first:last]
            fill_samples(z1, z2, solved[:, field], layout.shear, ridges, stencil, at1, at2, samples[:, first:last])
        for number in range(passes):
            _fill_reading(today, layout, discount, samples[number], s1, s2, readings[b, number])
            bend = 0.0
            for point in range(10, 10 if nearest == FAR else 14):
                for column in range(BEND11, THETA):
                    bend = max(bend, abs(samples[number, point, column]))
            readings[b, number, NEARBY_BEND], readings[b, number, CELL] = discount * bend, cell
        start += 2 * passes * size


@leaf
def _fill_points(layout: Layout, axis1: Axis, axis2: Axis, s1: np.ndarray, s2: np.ndarray) -> None:
    for point in range(len(s1)):
        x1 = x2 = 0.0
        if 1 <= point <= 8:
            angle = 0.25 * math.pi * (point - 1)
            x1, x2 = layout.probe1 * math.cos(angle), layout.probe2 * math.sin(angle)
        elif point >= 12:
            x2 = quick_coordinate(axis2, position_of(axis2, 0.0) + (FAR + 1) * (2 * point - 25))
        elif point >= 10:
            x1 = quick_coordinate(axis1, position_of(axis1, 0.0) + (FAR + 1) * (2 * point - 21))
        x1, x2 = min(max(x1, -layout.low1), layout.high1), min(max(x2, -layout.low2), layout.high2)
        s1[point], s2[point] = math.exp(x1), math.exp(x2 + layout.shear * x1)


@helper
def _fill_reading(
    today: Parameters,
    layout: Layout,
    discount: float,
    samples: np.ndarray,
    s1: np.ndarray,
    s2: np.ndarray,
    reading: np.ndarray,
) -> None:
    """Undoes the frame's motion, the compounding and the parity."""
    (velocity1, velocity2), spot = velocities(today, layout), samples[0]
    for column in range(THETA):
        reading[column] = discount * spot[column]
    interest = 0.0 if layout.is_discounted else today.rate * spot[PRICE]
    reading[THETA] = discount * (interest - samples[9, PRICE] - velocity1 * spot[SLOPE1] - velocity2 * spot[SLOPE2])
    share1, share2 = holdings(today)
    held1, held2 = share1 * today.amount1 * math.exp(-today.yield1), share2 * today.amount2 * math.exp(-today.yield2)
    reading[PRICE] += held1 + held2
    reading[SLOPE1] += held1
    reading[SLOPE2] += held2
    reading[THETA] += today.yield1 * held1 + today.yield2 * held2
    for probe in range(COLUMNS - PROBES):
        reading[PROBES + probe] = discount * samples[probe, PRICE] + held1 * s1[probe] + held2 * s2[probe]
