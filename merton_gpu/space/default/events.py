"""The matrices of the event dates, each of which acts along one axis. `Action` says what they do."""

import math

import numpy as np

from ...support.axes import Triple
from ...support.compiled import any_bool, any_int, helper, leaf
from ...support.sixes import load, store
from . import cuts
from .grid import Axes, Axis, position_of_price
from .interpolant import WIDEST_STENCIL, cardinal_coefficients, cell_of, first_node, weights_at
from .matrices import Store, blank_matrix, keep
from .tables import Action, AxisPlan, EventMatrix, Layout

_LEAST_LEFT = 0.1
"""On a sheared grid the first price keeps this share at least. The plan sees to it that no likely path is affected."""


@helper
def fill_reading(x: np.ndarray, table: np.ndarray, z: float, guess: int, weights: np.ndarray) -> int:
    """The six weights that read the interpolant at z, which may be zero. Returns their first node."""
    at = math.log(max(z, 1e-300))
    if x[0] < at < x[-1]:
        cell = cell_of(x, at, guess)
        store(weights, 0, weights_at(x, table, cell, at))
        return first_node(x, cell)
    first, cell = (0, 0) if at <= x[0] else (len(x) - WIDEST_STENCIL, len(x) - 2)
    share = (z * math.exp(-x[cell]) - 1) / math.expm1(x[cell + 1] - x[cell])
    for k in range(WIDEST_STENCIL):
        weights[k] = 1 - share if first + k == cell else share if first + k == cell + 1 else 0.0
    return first


@helper
def _fill_dividend(axis: Axis, x: np.ndarray, dividend: float, is_sheared: bool, matrix: np.ndarray) -> None:
    """Above the dividend the readings count, and below it the value at zero: that kink is cut as a level is.

    The cut reads below zero too, where the value is its odd reflection. The lowest cell may be a millionth of the
    dividend, and its slope would magnify errors by as much.
    """
    count, weights = len(x), np.empty(WIDEST_STENCIL)
    table, above = cardinal_coefficients(x, any_int(WIDEST_STENCIL), axis.ridge), np.zeros((count, count))
    cuts.add_above(-1.0 if is_sheared else position_of_price(axis, dividend), 1.0, any_bool(True), above)
    for i in range(count):
        below = 1.0
        for k in range(max(i - 3, 0), min(i + 4, count)):
            if above[i, k] != 0:
                z = math.exp(x[k])
                left = _lowered(z, dividend) if is_sheared else z - dividend
                first, share = fill_reading(x, table, abs(left), k, weights), math.copysign(1.0, left) * above[i, k]
                below -= share
                for m in range(WIDEST_STENCIL):
                    matrix[i, first + m] += share * weights[m]
        fill_reading(x, table, 0.0, any_int(0), weights)
        matrix[i, 0] += below * weights[0]
        matrix[i, 1] += below * weights[1]


@leaf
def _lowered(z: float, dividend: float) -> float:
    return max(z - dividend, _LEAST_LEFT * z)


@leaf
def _fill_interior(plan: AxisPlan, ridge: int, matrix: np.ndarray) -> None:
    """A step at a barrier needs no end correction: the three-point row beside five-point ones adds exactly the twelfth
    that the trapezoidal rule lacks."""
    for i in range(ridge + 1 if plan.has_inner_barrier else int(plan.barrier_below), len(matrix) - plan.barrier_above):
        matrix[i, i] = 1.0


@helper
def fill_event_matrix(
    event: EventMatrix,
    layout: Layout,
    axes: Axes,
    x: tuple[np.ndarray, np.ndarray, np.ndarray],
    dividends: Triple,
    has_choices: bool,
    kept: Store,
    number: int,
) -> None:
    """The `dividends` are in the units of z."""
    axis, nodes, matrix = axes[event.axis], x[event.axis], blank_matrix(kept.matrices[number])
    if event.action == Action.SHEARED_DIVIDEND:
        table = cardinal_coefficients(nodes, any_int(WIDEST_STENCIL), axis.ridge)
        weights = np.empty(WIDEST_STENCIL)
        for i in range(len(x[0])):
            z1 = math.exp(x[0][i])
            before, after = z1**layout.shear, _lowered(z1, dividends[0]) ** layout.shear
            for j in range(len(nodes)):
                z2 = max(before * math.exp(nodes[j]) - dividends[1], 0.0) / after
                first = fill_reading(nodes, table, z2, j, weights)
                store(matrix[j], first, load(weights, 0))
            keep(kept, number, i, matrix)
        return
    if event.action == Action.DIVIDEND:
        _fill_dividend(axis, nodes, dividends[event.axis], layout.shear != 0, matrix)
    elif event.action == Action.INTERIOR:
        _fill_interior(layout.axes[event.axis], axis.ridge, matrix)
    else:
        cuts.add_above(position_of_price(axis, event.low), 1.0, has_choices, matrix)
        cuts.add_above(position_of_price(axis, event.high), -1.0, has_choices, matrix)
    keep(kept, number, any_int(0), matrix)
