"""Any payments at maturity on two axes, averaged against the cubic cardinal function. `smoothing` is a fast case.

Given the first price they are linear in the second between a few breaks, which `cuts` take exactly. The average
over the first price is by Gauss, on pieces that end at its own breaks.
"""

import math

import numpy as np

from ...contracts.payoffs import MIN, SUM
from ...support.axes import Triple
from ...support.compiled import helper, leaf
from ...support.records import Table
from . import cuts
from .frame import bounded_exp
from .grid import Axes, Axis, coordinate_between, position_of_price
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS
from .tables import FinalPayment

_MOST_PIECES = 8
_BREAKS = 5
"""That one payment can have along a line."""


@leaf
def _plane(payment: FinalPayment, before1: float, before2: float) -> tuple[float, float, float]:
    """Round these prices the payment is constant + slope₁ · before₁ + slope₂ · before₂."""
    first, second = payment.prices[0], payment.prices[1]
    s1, s2 = max(before1 - first.dividend, 0.0), max(before2 - second.dividend, 0.0)
    if not (first.low < s1 < first.high and second.low < s2 < second.high):
        return 0.0, 0.0, 0.0
    if payment.sign == 0:
        return payment.amount, 0.0, 0.0
    a1, a2 = first.weight * (s1 > 0), second.weight * (s2 > 0)
    if payment.combine != SUM:
        a1, a2 = (a1, 0.0) if (a1 * s1 < a2 * s2) == (payment.combine == MIN) else (0.0, a2)
    if payment.sign * (a1 * s1 + a2 * s2 - payment.strike) <= 0:
        return 0.0, 0.0, 0.0
    if payment.is_digital:
        return payment.amount, 0.0, 0.0
    amount = payment.amount * payment.sign
    return -amount * (payment.strike + a1 * first.dividend + a2 * second.dividend), amount * a1, amount * a2


@leaf
def is_constant(payment: FinalPayment) -> bool:
    for price in payment.prices:
        if price.low > -math.inf or price.high < math.inf:
            return False
    return payment.sign == 0


@leaf
def _ignores_first(payments: Table[FinalPayment], before1: float) -> bool:
    """Whether they stay the same if the first price rises from here to its next break."""
    for payment in payments:
        first = payment.prices[0]
        s1 = max(before1 - first.dividend, 0.0)
        is_put_out_of_money = payment.combine == MIN and payment.sign < 0 and first.weight * s1 >= payment.strike
        if payment.sign and first.weight and first.low < s1 < first.high and not is_put_out_of_money:
            return False
    return True


@leaf
def _oblique_break(payment: FinalPayment, before1: float) -> float:
    """The second price at which the payoff bends, of those that depend on the first."""
    first, weight = payment.prices[0], payment.prices[1].weight
    weighted = first.weight * max(before1 - first.dividend, 0.0)
    return ((payment.strike - weighted) if payment.combine == SUM else weighted) / weight if weight else 0.0


@leaf
def insert(breaks: np.ndarray, count: int, value: float, low: float, high: float) -> int:
    """Into the first `count`, which are in order, if it is new and between the bounds. Returns the new count."""
    at = 0
    while at < count and breaks[at] < value:
        at += 1
    if not low < value < high or (at < count and breaks[at] == value):
        return count
    for k in range(count, at, -1):
        breaks[k] = breaks[k - 1]
    breaks[at] = value
    return count + 1


@leaf
def _fill_line(
    payments: Table[FinalPayment],
    before1: float,
    unit2: float,
    axis: Axis,
    z: np.ndarray,
    breaks: np.ndarray,
    line: np.ndarray,
) -> None:
    """Along the second axis, on which the price is `unit2` times z."""
    count = 0
    for payment in payments:
        second = payment.prices[1]
        strike = payment.strike / second.weight if second.weight and payment.combine != SUM else 0.0
        for price in (0.0, second.low, second.high, strike, _oblique_break(payment, before1)):
            count = insert(breaks, count, (max(price, 0.0) + second.dividend) / unit2, z[0], z[-1])
    height = slope = 0.0
    node, last = 0, len(z) - 1
    for j in range(len(z)):
        line[j] = 0.0
    for piece in range(count + 1):
        start, end = breaks[piece - 1] if piece else z[0], breaks[piece] if piece < count else z[-1]
        new_height = new_slope = 0.0
        for payment in payments:
            constant, slope1, slope2 = _plane(payment, before1, unit2 * 0.5 * (start + end))
            new_height, new_slope = new_height + constant + slope1 * before1, new_slope + slope2 * unit2
        rise, turn = new_height - height, new_slope - slope
        if piece and (rise or turn):  # Most breaks lie where nothing is paid on either side.
            position = position_of_price(axis, start)
            passed = min(max(int(position) + 1, node), last + 1)
            _add_plane(height, slope, z[node:passed], line[node:passed])
            node = passed
            if 0 < position < last:
                cell = int(position)
                a, b, c, d = z[max(cell - 1, 0)], z[cell], z[cell + 1], z[min(cell + 2, last)]
                cuts.add_excess(position, line, (rise + turn * a, rise + turn * b, rise + turn * c, rise + turn * d))
        height, slope = new_height, new_slope
    _add_plane(height, slope, z[node:], line[node:])


@leaf
def _add_plane(height: float, slope: float, z: np.ndarray, line: np.ndarray) -> None:
    for j in range(len(z)):
        line[j] += height + slope * z[j]


@leaf
def row_weight(row: int, position: float, count: int) -> float:
    """The cardinal function of a row, less that of its mirror image in either end."""
    if 1 < row < count - 2:
        return cuts.cardinal(position - row)
    mirrored = cuts.cardinal(position + row) + cuts.cardinal(2 * (count - 1) - row - position)
    return cuts.cardinal(position - row) - mirrored


@leaf
def _pieces(
    payments: Table[FinalPayment], axis: Axis, z: np.ndarray, ends: tuple[tuple[float, float], tuple[float, float]]
) -> int:
    """So many that an oblique break crosses about one column in each, in a cell with these `_prices` at its ends."""
    crossed = 0.0
    for payment in payments:
        moved, second = 0.0, payment.prices[1]
        for end in range(2 if payment.prices[0].weight and second.weight else 0):
            price1, unit2 = ends[end]
            price = min(max(_oblique_break(payment, price1), second.low), second.high) + second.dividend
            moved = position_of_price(axis, min(max(price / unit2, z[0]), z[-1])) - moved
        crossed = max(crossed, abs(moved))
    return int(min(crossed + 0.5, _MOST_PIECES - 1.0)) + 1


@helper
def fill_payments(
    payments: Table[FinalPayment],
    axes: Axes,
    units: Triple,
    shear: float,
    x1: np.ndarray,
    z2: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add them to `values`. The prices are units[0] · z₁ and units[1] · z₂ · z₁^shear."""
    (count1, count2), count = values.shape, 0
    if len(payments) == 1 and is_constant(payments[0]):
        for i in range(count1):
            for j in range(count2):
                values[i, j] += payments[0].amount
        return
    ends, breaks = np.empty(_BREAKS * len(payments) + 1), np.empty(_BREAKS * len(payments))
    for payment in payments:
        first = payment.prices[0]
        for price in (0.0, first.low, first.high, payment.strike / first.weight if first.weight else 0.0):
            position = position_of_price(axes[0], (max(price, 0.0) + first.dividend) / units[0])
            count = insert(ends, count, position, 0.0, count1 - 1.0)
    ends[count] = math.inf
    line, mean_prices, passed, is_filled = np.empty(count2), np.zeros((count1, 2)), 0, False
    for cell in range(count1 - 1):
        start, length = float(cell), 1.0
        at_ends = _prices(units, shear, x1[cell]), _prices(units, shear, x1[cell + 1])
        is_uniform = not shear and ends[passed] > cell + 1 and _ignores_first(payments, at_ends[0][0])
        is_filled = is_filled and is_uniform
        if not is_uniform:
            length /= _pieces(payments, axes[1], z2, at_ends)
        while start < cell + 1 - 1e-12:
            while ends[passed] <= start:
                passed += 1
            end = min(start + length, cell + 1.0, ends[passed])
            for point in range(len(GAUSS_POINTS)):
                position = start + (end - start) * GAUSS_POINTS[point]
                price1, unit2 = _prices(units, shear, coordinate_between(axes[0], x1, position))
                if not is_filled:
                    _fill_line(payments, price1, unit2, axes[1], z2, breaks, line)
                is_filled = is_uniform
                for i in range(max(cell - 1, 1), min(cell + 3, count1 - 1)):
                    weight = (end - start) * GAUSS_WEIGHTS[point] * row_weight(i, position, count1)
                    _add_line(weight, price1, unit2, line, mean_prices[i], values[i])
            start = end
    # The mirror image adds a twelfth of an end's value to its neighbour, which the differences already do.
    for edge, inner in ((0, 1), (count1 - 1, count1 - 2)):
        price1, unit2 = _prices(units, shear, x1[edge] + 1e-9 * (x1[inner] - x1[edge]))
        _fill_line(payments, price1, unit2, axes[1], z2, breaks, line)
        for i, weight in ((edge, 1.0), (inner, -1 / 12)):
            _add_line(weight, price1, unit2, line, mean_prices[i], values[i])
    # The average bends the plane that each node lies on. That is of fourth order too, but grows with the prices.
    for i in range(count1):
        price1, unit2 = _prices(units, shear, x1[i])
        for payment in payments:
            for j in range(count2 if payment.sign else 0):
                _, slope1, slope2 = _plane(payment, price1, unit2 * z2[j])
                values[i, j] += slope1 * (price1 - mean_prices[i, 0]) + slope2 * z2[j] * (unit2 - mean_prices[i, 1])


@leaf
def _prices(units: Triple, shear: float, x: float) -> tuple[float, float]:
    """The first price at that x₁, and the second per unit of z₂."""
    return units[0] * bounded_exp(x), units[1] * bounded_exp(shear * x) if shear else units[1]


@leaf
def _add_line(weight: float, price1: float, unit2: float, line: np.ndarray, means: np.ndarray, row: np.ndarray) -> None:
    means[0], means[1] = means[0] + weight * price1, means[1] + weight * unit2
    for j in range(len(line)):
        row[j] += weight * line[j]
