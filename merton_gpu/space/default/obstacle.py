"""What exercise pays at each node, and how near the spot is to where that happens today."""

import math

import numpy as np

from ...contracts.payoffs import MAX, MIN, mix_of
from ...support.axes import Triple
from ...support.compiled import leaf
from ...support.records import Table
from ..assembly import Place
from ..discretisation import AMOUNTS_LENGTH, BAND_ROWS, LESSER, MIX_LENGTH, OF_ASSETS, RATE, SIGN, SPLIT, STRIKE, TOTAL
from .frame import bounded_exp, jump_growth, log_units, velocities
from .tables import AxisPlan, Layout, Parameters

RELAXATION = 1.35
"""Of the exercise multiplier. A step spreads a correction at the boundary over many cells, so a plain one falls short.
Fitted against QdFp: two projections then leave about the error of four."""

RIDGE_STIFFNESS = 2.2 / RELAXATION**2
"""Makes Δt / √(1 + Δt · stiffness) a step's response to a relaxed source on the ridge. The numerator is 1 for
Crank–Nicolson and larger for Craig–Sneyd on five points; below about 1.5, long steps diverge."""

FAR = 4.0
"""In cells from the exercise boundary. The widest stencil then stays on its own side."""
_ON_RIDGE = 1e-7

_mix_of = leaf(mix_of)


@leaf
def is_concave(model: Parameters) -> bool:
    """Whether an American holder exercises along a ridge, where two weighted prices are equal."""
    is_held = int(model.assets[0].amount > 0) + int(model.assets[1].amount > 0) + int(model.assets[2].amount > 0) >= 2
    return model.american and model.combine == (MIN if model.sign > 0 else MAX) and is_held


@leaf
def fill_obstacle(
    model: Parameters, intervals: Table[Parameters], layout: Layout, place: Place, data: np.ndarray
) -> None:
    """Once the nodes and the bands are there."""
    rows, columns = place.axes[0], place.axes[1]
    first, second = data[place.obstacle :], data[place.obstacle + 2 * rows.count :]
    for i in range(rows.count):
        first[i] = data[rows.nodes + i]
        first[rows.count + i] = first[i] ** layout.shear if model.early else 0.0
    stiffness, mix = second[columns.count :], second[2 * columns.count : 2 * columns.count + MIX_LENGTH]
    is_crossed = is_concave(model) and not layout.has_ridge
    for j in range(columns.count):  # A ridge that crosses the nodes may be at any of them, so none has a cap.
        second[j], stiffness[j] = data[columns.nodes + j], 1e-30 * is_crossed
    for p in range(place.axes[2].count):
        second[2 * columns.count + MIX_LENGTH + p] = data[place.axes[2].nodes + p]
    mix[TOTAL], mix[LESSER] = _mix_of(model.combine, model.sign)
    mix[SIGN] = model.sign
    logs, amounts = log_units(intervals, layout, 0.0), data[place.amounts :]
    for number in range(len(intervals)):
        interval, ridge, growth = intervals[number], columns.ridge, amounts[AMOUNTS_LENGTH * (1 + number) :]
        if ridge >= 0:
            diagonal = data[columns.bands + (BAND_ROWS * number + SPLIT + 1) * columns.count + ridge]
            stiffness[ridge] = max(stiffness[ridge], RIDGE_STIFFNESS * abs(diagonal), 1e-30)
        velocity, interest = velocities(interval, layout), 0.0 if layout.is_discounted else interval.rate
        for k in range(AMOUNTS_LENGTH):
            rate, amount, growth[k], amounts[k] = interval.rate, -model.strike, interest, model.sign * model.strike
            if k != STRIKE:
                asset = interval.assets[k - OF_ASSETS]
                rate, amount = asset.dividend_yield + jump_growth(model, asset), asset.amount
                growth[k], amounts[k] = interest - velocity[k - OF_ASSETS], amount * bounded_exp(logs[k - OF_ASSETS])
            # The carry only caps the multiplier, so the largest of any interval serves for all.
            if number == 0 or model.sign * amount * (rate - mix[RATE + k]) > 0:
                mix[RATE + k] = rate
    for k in range(0 if model.early else AMOUNTS_LENGTH):  # Then `maximum` gives the positive part.
        amounts[k] = 0.0


@leaf
def _nodes_near(count: int, position: float) -> tuple[int, int]:
    """The first and the last that are within `FAR`."""
    return max(int(position - FAR) + 1, 0), min(int(position + FAR), count - 1)


@leaf
def _inwards(plan: AxisPlan, count: int, node: int) -> int:
    """The step into the grid from a node on a barrier. It is zero at any other node."""
    return int(plan.barrier_below and node == 0) - int(plan.barrier_above and node == count - 1)


@leaf
def _time_value(
    model: Parameters, layout: Layout, place: Place, data: np.ndarray, window: np.ndarray, node: tuple[int, int, int]
) -> float:
    """The value less the payoff. It is infinite where that is not positive."""
    (rows, columns, planes), (i, j, p) = (place.axes[0], place.axes[1], place.axes[2]), node
    first, second, (total, lesser) = data[place.obstacle :], data[columns.nodes :], _mix_of(model.combine, model.sign)
    a, b = model.assets[0].amount * first[i], model.assets[1].amount * first[rows.count + i] * second[j]
    if model.axes > 2:
        a, b = model.sign * (total * (a + b) + lesser * min(a, b)), model.assets[2].amount * data[planes.nodes + p]
    payoff = total * (a + b) + lesser * min(a, b) - model.sign * model.strike
    discount = 1.0 if layout.is_discounted else math.exp(-model.rate)
    value = discount * window[p - planes.window, i - rows.window, j - columns.window]
    return value - payoff if payoff > 0 else math.inf


@leaf
def clearance(
    model: Parameters, layout: Layout, place: Place, spot: Triple, data: np.ndarray, window: np.ndarray, margin: float
) -> float:
    """The cells from the spot, which is at that position, to the exercise boundary: up to `FAR`, and negative inside
    the exercise region.

    A barrier is no such boundary, unless the parabola through the time values g₀ = 0, g₁ and g₂ beside it falls below
    zero, which is when 4g₁ < g₂. A strip of the exercise region then lies within the first cell. Nor is a ridge one
    for a spot beside it, as no stencil crosses it; for a spot on it, only its end is.
    """
    (row, column, plane), rows, columns, planes = spot, place.axes[0], place.axes[1], place.axes[2]
    top, bottom = _nodes_near(rows.count, row)
    left, right = _nodes_near(columns.count, column)
    front, back = _nodes_near(planes.count, plane)
    if columns.ridge >= 0 and abs(column - columns.ridge) <= _ON_RIDGE:
        left = right = columns.ridge
    elif columns.ridge >= 0 and column > columns.ridge:
        left = max(left, columns.ridge + 1)
    elif columns.ridge >= 0:
        right = min(right, columns.ridge - 1)
    to_held = to_exercised = FAR
    for p in range(front, back + 1):
        deep = _inwards(layout.axes[2], planes.count, p)
        for i in range(top, bottom + 1):
            down = _inwards(layout.axes[0], rows.count, i)
            for j in range(left, right + 1):
                across = _inwards(layout.axes[1], columns.count, j)
                cells = round(64 * max(abs(i - row), abs(j - column), abs(p - plane))) / 64
                is_exercised = _time_value(model, layout, place, data, window, (i, j, p)) <= margin
                if down or across or deep:
                    near = _time_value(model, layout, place, data, window, (i + down, j + across, p + deep))
                    far = _time_value(model, layout, place, data, window, (i + 2 * down, j + 2 * across, p + 2 * deep))
                    is_exercised = is_exercised and 4 * near < far < math.inf
                if is_exercised:
                    to_exercised = min(to_exercised, cells)
                elif not (down or across or deep):
                    to_held = min(to_held, cells)
    return to_exercised if to_held <= to_exercised else -to_held
