"""From the values that a solve leaves round its spot to the price and the Greeks there.

A reading is without units: its deltas are sₖ ∂v/∂sₖ, its gammas sₖ sₗ ∂²v/∂sₖ∂sₗ and its theta is per maturity, all
over the contract's scale. The assets are in the contract's order.
"""

import math

import numpy as np

from ...support.axes import MOST_AXES, PAIRS, Triple
from ...support.borrowing import borrowed
from ...support.compiled import compiled, helper, leaf
from ...support.records import Table
from ..assembly import NO_RIDGE, AxisPlace, Place
from ..sampling import AMERICAN_STENCIL, DELTA, GAMMA, PRICE, SMOOTH_STENCIL, THETA, fill_samples
from .frame import velocities
from .grid import Axes, Axis, axes_of, counts_of, position_of, quick_coordinate, spacing_at
from .obstacle import FAR, clearance
from .parity import holding
from .tables import AxisPlan, Layout, Parameters, Specification, intervals_of

# The columns of a reading that follow those of a sample.
CLEARANCE = THETA + 1
"""The cells from the spot to an American option's exercise boundary, up to `FAR`; negative in the exercise region."""
NEARBY_GAMMA = THETA + 2
"""Beside that boundary, the largest gamma a few cells away. Gamma jumps by about as much on it."""
CELL = THETA + 3
"""The width of a cell at the spot, in x."""
PROBES = THETA + 4
"""From here on, the prices at points that are the same on every grid. An error can vanish at one point by chance."""
_PROBES = 9
COLUMNS = PROBES + _PROBES

# The points that are read: the spot and the probes round it; the spot again, for the time derivative; and a point on
# either side along each axis, beyond `FAR`.
_OF_DERIVATIVE, _FURTHER_OUT = _PROBES, _PROBES + 1
_POINTS = _FURTHER_OUT + 2 * MOST_AXES


@leaf
def set_window(model: Parameters, plan: AxisPlan, axis: Axis, line: AxisPlace) -> None:
    """To the nodes along this axis that `read_spots` or `read_points` may need."""
    lowest, highest = position_of(axis, max(-plan.probe, plan.x_min)), position_of(axis, min(plan.probe, plan.x_max))
    if model.american:
        spot = position_of(axis, 0.0)
        lowest, highest = min(lowest, spot - FAR - 1), max(highest, spot + FAR + 1)
    if not lowest <= highest:  # A grid that has overflowed is read whole.
        return
    first = int(max(lowest, 0.0)) + 1 - SMOOTH_STENCIL // 2
    end = int(min(highest, line.count)) + 1 + SMOOTH_STENCIL // 2
    if first <= line.ridge < end and line.ridge != NO_RIDGE:  # A stencil moves aside from a ridge, and from an edge.
        first, end = min(first, line.ridge + 1 - SMOOTH_STENCIL), max(end, line.ridge + SMOOTH_STENCIL)
    line.window = max(min(first, line.count - SMOOTH_STENCIL), 0)
    line.window_count = min(max(end, SMOOTH_STENCIL), line.count) - line.window


@leaf
def _in_window(line: AxisPlace, data: np.ndarray) -> tuple[np.ndarray, int]:
    """The nodes, and the ridge among them."""
    ridge = line.ridge - line.window
    return data[line.nodes + line.window :][: line.window_count], ridge if 0 <= ridge < line.window_count else NO_RIDGE


@compiled
def read_spots(
    specification: Specification,
    places: Table[Place],
    data: np.ndarray,
    results: np.ndarray,
    passes: np.ndarray,
    margin: float,
    readings: np.ndarray,
) -> None:
    """Fill `readings`, of shape (solves, 2, COLUMNS), from the first and the last of each solve's `passes`.

    `results` is flat. For each solve, and each of its passes, it has the window of the values and then that of their
    time derivative. A value within `margin` of the obstacle is exercised.
    """
    specification, data, results = borrowed((specification, data, results))
    prices, samples, start = np.empty((_POINTS, MOST_AXES)), np.empty((2, _POINTS, THETA)), 0
    for b in range(len(places)):
        place, count = places[b], passes[b]
        model, layout = specification.parameters[place.job], specification.layouts[place.job]
        (z1, ridge1), (z2, ridge2) = _in_window(place.axes[0], data), _in_window(place.axes[1], data)
        (z3, ridge3), axes, nearest, cell = _in_window(place.axes[2], data), axes_of(layout, counts_of(place)), FAR, 0.0
        length = 2 * count * len(z1) * len(z2) * len(z3)
        solved = results[start : start + length].reshape(count, 2, len(z3), len(z1), len(z2))
        spot = position_of(axes[0], 0.0), position_of(axes[1], 0.0), position_of(axes[2], 0.0) if len(z3) > 1 else 0.0
        for number in range(count):
            cells = clearance(model, layout, place, spot, data, solved[number, 0], margin) if model.american else FAR
            readings[b, number, CLEARANCE], nearest = cells, min(nearest, abs(cells))
        for k in range(model.axes):
            cell = max(cell, spacing_at(axes[k], 0.0) * (layout.axes[k].nodes > 0))
        stencil, points = (SMOOTH_STENCIL if nearest == FAR else AMERICAN_STENCIL), _FURTHER_OUT
        points += 2 * model.axes * (nearest != FAR)
        _fill_points(model, layout, axes, spot, prices[:points])
        for field, first, last in ((0, 0, _PROBES), (1, _OF_DERIVATIVE, _FURTHER_OUT), (0, _FURTHER_OUT, points)):
            ridges, at, sampled = (ridge1, ridge2, ridge3), prices[first:last], samples[:count, first:last]
            fill_samples((z1, z2, z3), solved[:, field], layout.shear, ridges, stencil, at, sampled)
        for number in range(count):
            today = intervals_of(specification, place.job)[-1]
            discount = 1.0 if layout.is_discounted else math.exp(-model.rate)
            _fill_reading(today, layout, discount, samples[number, :points], prices, readings[b, number])
            readings[b, number, CELL] = cell
        for column in range(COLUMNS):
            readings[b, 1, column] = readings[b, count - 1, column]
        start += length


@compiled
def read_points(
    specification: Specification,
    places: Table[Place],
    data: np.ndarray,
    results: np.ndarray,
    passes: np.ndarray,
    points: np.ndarray,
    readings: np.ndarray,
) -> None:
    """As `read_spots`, but only the prices, from the column `PROBES` on. `points` has each job's, in its x."""
    specification, data, results = borrowed((specification, data, results))
    prices, samples, start = np.ones((points.shape[1], MOST_AXES)), np.empty((2, points.shape[1], THETA)), 0
    for b in range(len(places)):
        place, count = places[b], passes[b]
        model, layout = specification.parameters[place.job], specification.layouts[place.job]
        (z1, ridge1), (z2, ridge2) = _in_window(place.axes[0], data), _in_window(place.axes[1], data)
        (z3, ridge3), stencil = _in_window(place.axes[2], data), AMERICAN_STENCIL if model.american else SMOOTH_STENCIL
        length = 2 * count * len(z1) * len(z2) * len(z3)
        solved, start = results[start : start + length].reshape(count, 2, len(z3), len(z1), len(z2)), start + length
        for point in range(len(prices)):
            for k in range(model.axes):
                prices[point, k] = points[place.job, point, k]
            _to_prices(model, layout, prices[point])
        ridges = ridge1, ridge2, ridge3
        fill_samples((z1, z2, z3), solved[:, 0], layout.shear, ridges, stencil, prices, samples[:count, : len(prices)])
        discount = 1.0 if layout.is_discounted else math.exp(-model.rate)
        for number in range(2):
            for point in range(len(prices)):
                readings[b, number, PROBES + point] = discount * samples[min(number, count - 1), point, PRICE]


@leaf
def _to_prices(model: Parameters, layout: Layout, x: np.ndarray) -> None:
    """In place, and within the domain."""
    for k in range(model.axes):
        x[k] = min(max(x[k], layout.axes[k].x_min), layout.axes[k].x_max)
    x[1] += layout.shear * x[0]
    for k in range(model.axes):
        x[k] = math.exp(x[k])


@leaf
def _fill_points(model: Parameters, layout: Layout, axes: Axes, spot: Triple, prices: np.ndarray) -> None:
    """The probes lie on a circle, or on the corners of a cube."""
    for point in range(len(prices)):
        angle, x = 2 * math.pi * (point - 1) / (_PROBES - 1), prices[point]
        for k in range(model.axes):
            plan, own = layout.axes[k], 0.0
            if 0 < point < _PROBES and model.axes == 2:
                own = plan.probe * (math.sin(angle) if k else math.cos(angle))
            elif 0 < point < _PROBES:
                own = plan.probe * (2 * (point >> k & 1) - 1) / math.sqrt(3)
            elif point >= _FURTHER_OUT and (point - _FURTHER_OUT) // 2 == k:
                own = quick_coordinate(axes[k], spot[k] + (FAR + 1) * (2 * ((point - _FURTHER_OUT) % 2) - 1))
            x[k] = own
        _to_prices(model, layout, x)


@leaf
def in_contract(model: Parameters, axis: int) -> int:
    """The asset that an axis has, and the reverse."""
    return 1 - axis if model.swapped and axis < 2 else axis


@helper
def _fill_reading(
    today: Parameters,
    layout: Layout,
    discount: float,
    samples: np.ndarray,
    prices: np.ndarray,
    reading: np.ndarray,
) -> None:
    """Undoes the frame's motion, the compounding, the parity and the swap."""
    velocity, spot = velocities(today, layout), samples[0]
    interest = 0.0 if layout.is_discounted else today.rate * spot[PRICE]
    reading[THETA], reading[NEARBY_GAMMA] = discount * (interest - samples[_OF_DERIVATIVE, PRICE]), 0.0
    for probe in range(_PROBES):
        reading[PROBES + probe] = discount * samples[probe, PRICE]
    reading[DELTA + 2] = 0.0
    for k in range(today.axes):
        asset = today.assets[k]
        held = holding(today, asset) * asset.amount * math.exp(-asset.dividend_yield)
        # The Greeks of an asset that the price does not depend on would be rounding alone.
        reading[DELTA + in_contract(today, k)] = discount * spot[DELTA + k] + held if asset.moves else 0.0
        reading[THETA] += asset.dividend_yield * held - discount * velocity[k] * spot[DELTA + k]
        for probe in range(_PROBES):
            reading[PROBES + probe] += held * prices[probe, k]
    for pair in range(len(PAIRS)):
        k, m = PAIRS[pair]
        gamma = discount * spot[GAMMA + pair] if today.assets[k].moves and today.assets[m].moves else 0.0
        reading[GAMMA + (2 - pair if today.swapped and pair < 3 else pair)] = gamma
        for point in range(_FURTHER_OUT, len(samples)):
            reading[NEARBY_GAMMA] = max(reading[NEARBY_GAMMA], discount * abs(samples[point, GAMMA + pair]))
    reading[PRICE] = reading[PROBES]
