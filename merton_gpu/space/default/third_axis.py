"""Payments at maturity on three axes, averaged against the cubic cardinal function.

Given the third price, each is at most two payments on the other two, which `payments` averages. With g the gain of the
first two prices and g₃ that of the third, a call on the maximum or a put on the minimum pays g₃⁺ + (g − g₃⁺)⁺, and the
other two pay g⁺ − (g − g₃⁺)⁺. The average over the third price is by Gauss, on pieces that end at its own breaks.
"""

import math

import numpy as np

from ...contracts.payoffs import MAX, SUM
from ...support.axes import Triple
from ...support.compiled import helper, leaf, table_maker
from ...support.records import Table
from .frame import bounded_exp
from .grid import Axes, coordinate_between, position_of_price
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS
from .payments import fill_payments, insert, is_constant, row_weight
from .tables import FinalPayment

_BREAKS = 4
"""That one payment can have along the third axis."""
_blank_payments = table_maker(FinalPayment)


@leaf
def _restate(payment: FinalPayment, before: float, given: Table[FinalPayment]) -> bool:
    """Set the amounts, signs and strikes of two copies of it, for that third price. Returns whether any has changed."""
    own, amount, sign, strike = payment.prices[2], payment.amount, payment.sign, payment.strike
    price = max(before - own.dividend, 0.0)
    amount *= own.low < price < own.high
    gain, is_convex = max(sign * (own.weight * price - strike), 0.0), (payment.combine == MAX) == (sign > 0)
    first, second = (amount, sign, strike), (0.0, 0.0, 0.0)
    if amount and sign and payment.combine == SUM:
        first = amount, sign, strike - own.weight * price
    elif amount and sign and payment.is_digital:
        first = (amount, sign * (gain == 0), strike) if is_convex else (amount * (gain > 0), sign, strike)
    elif amount and sign and is_convex:
        first, second = (amount, sign, strike + sign * gain), (amount * gain, 0.0, 0.0)
    elif amount and sign:
        second = -amount, sign, strike + sign * gain
    has_changed = False
    for k in range(2):
        copy, terms = given[k], second if k else first
        has_changed = has_changed or (copy.amount, copy.sign, copy.strike) != terms
        copy.amount, copy.sign, copy.strike = terms
    return has_changed


@helper
def _fill_plane(
    payments: Table[FinalPayment],
    given: Table[FinalPayment],
    before: float,
    grid: tuple[Axes, Triple, np.ndarray, np.ndarray],
    plane: np.ndarray,
) -> None:
    """It holds the averages of those that were last `given`, which often stay as they are."""
    has_changed, count = False, 0
    for k in range(len(payments)):
        has_changed = _restate(payments[k], before, given[2 * k :]) or has_changed
    if not has_changed:
        return
    paid, constant = _blank_payments(len(given)), 0.0
    for payment in given:
        if payment.amount and payment.sign == 0 and _holds_anywhere(payment):
            constant += payment.amount
        elif payment.amount:
            paid[count], count = payment, count + 1
    for i in range(plane.shape[0]):
        for j in range(plane.shape[1]):
            plane[i, j] = constant
    if count:
        fill_payments(paid[:count], grid[0], grid[1], 0.0, grid[2], grid[3], plane)


@leaf
def _holds_anywhere(payment: FinalPayment) -> bool:
    first, second = payment.prices[0], payment.prices[1]
    return max(first.low, second.low) == -math.inf and min(first.high, second.high) == math.inf


@leaf
def _add_plane(weight: float, plane: np.ndarray, values: np.ndarray) -> None:
    for i in range(plane.shape[0]):
        for j in range(plane.shape[1]):
            values[i, j] += weight * plane[i, j]


@helper
def fill_planes(
    payments: Table[FinalPayment],
    axes: Axes,
    units: Triple,
    x1: np.ndarray,
    z2: np.ndarray,
    x3: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add them to `values`, which has a plane for each node of the third axis."""
    planes, plane, grid = len(values), np.zeros(values.shape[1:]), (axes, units, x1, z2)
    given, ends, count = _blank_payments(2 * len(payments)), np.empty(_BREAKS * len(payments) + 1), 0
    for k in range(len(payments)):
        payment, own = payments[k], payments[k].prices[2]
        given[2 * k] = given[2 * k + 1] = payment
        given[2 * k].amount = given[2 * k + 1].amount = math.nan
        for price in (0.0, own.low, own.high, payment.strike / own.weight if own.weight else 0.0):
            position = position_of_price(axes[2], (max(price, 0.0) + own.dividend) / units[2])
            count = insert(ends, count, position, 0.0, planes - 1.0)
    if len(payments) == 1 and is_constant(payments[0]):
        _fill_plane(payments, given, 1.0, grid, plane)
        for p in range(planes):
            _add_plane(1.0, plane, values[p])
        return
    ends[count], start, passed = math.inf, 0.0, 0
    while start < planes - 1:
        cell = int(start)
        end = min(cell + 1.0, ends[passed])
        for point in range(len(GAUSS_POINTS)):
            position = start + (end - start) * GAUSS_POINTS[point]
            _fill_plane(payments, given, units[2] * bounded_exp(coordinate_between(axes[2], x3, position)), grid, plane)
            for p in range(max(cell - 1, 1), min(cell + 3, planes - 1)):
                _add_plane((end - start) * GAUSS_WEIGHTS[point] * row_weight(p, position, planes), plane, values[p])
        start, passed = end, passed + (end == ends[passed])
    for edge, inner in ((0, 1), (planes - 1, planes - 2)):  # As along the first axis.
        _fill_plane(payments, given, units[2] * bounded_exp(x3[edge] + 1e-9 * (x3[inner] - x3[edge])), grid, plane)
        _add_plane(1.0, plane, values[edge])
        _add_plane(-1 / 12, plane, values[inner])
