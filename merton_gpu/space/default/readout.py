"""From the values that a solve leaves to the discounted price and Greeks at its spot."""

import math

import numpy as np

from ...support.compiled import any_int, compiled, helper
from ...support.records import Table
from ..assembly import Place
from ..sampling import AMERICAN_STENCIL, PRICE, SLOPE1, SLOPE2, SMOOTH_STENCIL, THETA, fill_samples
from .frame import velocities
from .grid import axis_of
from .parity import holdings
from .records import Layout, Terms

PROBES = THETA + 1
"""Nine columns: the price at the spot and round it. An error can vanish at one point by chance."""
COLUMNS = PROBES + 9


@compiled
def read_spots(
    terms: Table[Terms],
    layouts: Table[Layout],
    places: Table[Place],
    data: np.ndarray,
    fields: np.ndarray,
    readings: np.ndarray,
) -> None:
    """Fill `readings`, of shape (solves, passes, COLUMNS).

    `fields` is flat. For each solve, and each of its passes, it has the values and then their time derivative.
    """
    s1, s2, samples, start = np.empty(9), np.empty(9), np.empty((10, THETA)), 0
    for b in range(len(terms)):
        own, layout, place = terms[b], layouts[b], places[b]
        s1[0] = s2[0] = 1.0
        for probe in range(8):
            x1 = layout.probe1 * math.cos(0.25 * math.pi * probe)
            x2 = layout.probe2 * math.sin(0.25 * math.pi * probe)
            s1[1 + probe], s2[1 + probe] = math.exp(x1), math.exp(x2 + layout.shear * x1)
        z1, z2 = data[place.nodes1 : place.nodes1 + place.count1], data[place.nodes2 : place.nodes2 + place.count2]
        ridge = axis_of(layout, any_int(1), place.count2).pinned
        stencil = AMERICAN_STENCIL if own.american else SMOOTH_STENCIL
        for number in range(readings.shape[1]):
            for first, last in ((0, 9), (9, 10)):
                values = fields[start : start + place.count1 * place.count2].reshape(place.count1, place.count2)
                fill_samples(z1, z2, values, layout.shear, ridge, stencil, s1, s2, samples[first:last])
                start += values.size
            _discount(own, layout, samples, s1, s2, readings[b, number])


@helper
def _discount(
    terms: Terms, layout: Layout, samples: np.ndarray, s1: np.ndarray, s2: np.ndarray, reading: np.ndarray
) -> None:
    """`samples` are of the values at the probes, and last of their time derivative at the spot."""
    velocity1, velocity2 = velocities(terms, layout)
    spot, discount = samples[0], math.exp(-terms.rate)
    for column in range(THETA):
        reading[column] = discount * spot[column]
    reading[THETA] = discount * (
        terms.rate * spot[PRICE] - samples[-1, PRICE] - velocity1 * spot[SLOPE1] - velocity2 * spot[SLOPE2]
    )
    share1, share2 = holdings(terms)
    held1, held2 = share1 * terms.amount1 * math.exp(-terms.yield1), share2 * terms.amount2 * math.exp(-terms.yield2)
    reading[PRICE] += held1 + held2
    reading[SLOPE1] += held1
    reading[SLOPE2] += held2
    reading[THETA] += terms.yield1 * held1 + terms.yield2 * held2
    for probe in range(len(s1)):
        reading[PROBES + probe] = discount * samples[probe, PRICE] + held1 * s1[probe] + held2 * s2[probe]


@compiled
def ridge_node(layouts: Table[Layout], solve: int, count: int) -> int:
    return axis_of(layouts[solve], any_int(1), count).pinned
