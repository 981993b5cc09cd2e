"""What exercise pays at each node, and how near the spot is to where that happens today."""

import math

import numpy as np

from ...contracts.payoffs import MAX, MIN, mix_of
from ...support.compiled import leaf
from ...support.records import Table
from ..assembly import AMOUNTS_LENGTH, MIX_LENGTH, Place
from ..discretisation import BAND_ROWS, SPLIT
from .frame import bounded_exp, jump_growth, log_units, velocities
from .grid import Axis, position_of
from .tables import Layout, Parameters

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
def is_concave(own: Parameters) -> bool:
    """Whether an American holder exercises along a ridge, where the two weighted prices are equal."""
    return own.american and own.combine == (MIN if own.sign > 0 else MAX) and own.amount1 > 0 and own.amount2 > 0


@leaf
def fill_obstacle(
    own: Parameters, intervals: Table[Parameters], layout: Layout, place: Place, data: np.ndarray
) -> None:
    """Once the nodes and the bands are there."""
    first, second = data[place.obstacle :], data[place.obstacle + 2 * place.count1 :]
    for i in range(place.count1):
        first[i] = data[place.nodes1 + i]
        first[place.count1 + i] = first[i] ** layout.shear if own.early else 0.0
    stiffness, mix = second[place.count2 :], second[2 * place.count2 : 2 * place.count2 + MIX_LENGTH]
    for j in range(place.count2):  # A ridge that crosses the nodes may be at any of them, so none has a cap.
        second[j], stiffness[j] = data[place.nodes2 + j], 1e-30 * (is_concave(own) and not layout.has_ridge)
    mix[0], mix[1] = _mix_of(own.combine, own.sign)
    growth1, growth2 = jump_growth(own)
    for number in range(len(intervals)):
        interval, ridge, growth = intervals[number], place.ridge, data[place.growth + AMOUNTS_LENGTH * number :]
        if ridge >= 0:
            diagonal = data[place.bands2 + (BAND_ROWS * number + SPLIT + 1) * place.count2 + ridge]
            stiffness[ridge] = max(stiffness[ridge], RIDGE_STIFFNESS * abs(diagonal), 1e-30)
        # The carry only caps the multiplier, so the largest of any interval serves for all.
        for k, rate, amount in (
            (2, interval.yield1 + growth1, own.amount1),
            (3, interval.yield2 + growth2, own.amount2),
            (4, interval.rate, -own.strike),
        ):
            if number == 0 or own.sign * amount * (rate - mix[k]) > 0:
                mix[k] = rate
        (velocity1, velocity2), interest = velocities(interval, layout), 0.0 if layout.is_discounted else interval.rate
        growth[0], growth[1], growth[2] = interest - velocity1, interest - velocity2, interest
    (log1, log2), amounts = log_units(intervals, layout, 0.0), data[place.amounts :]
    amounts[0], amounts[1] = own.amount1 * bounded_exp(log1), own.amount2 * bounded_exp(log2)
    amounts[2] = own.sign * own.strike
    for k in range(0 if own.early else AMOUNTS_LENGTH):  # Then `maximum` gives the positive part.
        amounts[k] = 0.0


@leaf
def clearance(
    own: Parameters,
    layout: Layout,
    place: Place,
    axes: tuple[Axis, Axis],
    data: np.ndarray,
    values: np.ndarray,
    margin: float,
) -> float:
    """The cells from the spot to the exercise boundary, up to `FAR`, and negative inside the exercise region.

    A barrier is no such boundary. Nor is a ridge for a spot beside it, as no stencil crosses it; for a spot on it,
    only its end is.
    """
    row, column, ridge = position_of(axes[0], 0.0), position_of(axes[1], 0.0), place.ridge
    top = max(int(row - FAR) + 1, int(layout.barrier_below1))
    bottom = min(int(row + FAR), place.count1 - 1 - layout.barrier_above1)
    left = max(int(column - FAR) + 1, int(layout.barrier_below2))
    right = min(int(column + FAR), place.count2 - 1 - layout.barrier_above2)
    if ridge >= 0 and abs(column - ridge) <= _ON_RIDGE:
        left = right = ridge
    elif ridge >= 0:
        left, right = (max(left, ridge + 1), right) if column > ridge else (left, min(right, ridge - 1))
    (total, lesser), discount = _mix_of(own.combine, own.sign), 1.0 if layout.is_discounted else math.exp(-own.rate)
    first, second = data[place.obstacle :], data[place.obstacle + 2 * place.count1 :]
    to_held = to_exercised = FAR
    for i in range(top, bottom + 1):
        for j in range(left, right + 1):
            a, b = own.amount1 * first[i], own.amount2 * first[place.count1 + i] * second[j]
            payoff = total * (a + b) + lesser * min(a, b) - own.sign * own.strike
            cells = round(64 * max(abs(i - row), abs(j - column))) / 64
            if payoff > 0 and discount * values[i * place.count2 + j] <= payoff + margin:
                to_exercised = min(to_exercised, cells)
            else:
                to_held = min(to_held, cells)
    return to_exercised if to_held <= to_exercised else -to_held
