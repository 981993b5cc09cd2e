"""Richardson extrapolation, and the error that three refinement levels show: Roache's grid convergence index.

A level is one grid, passed through with N and with 2N steps. docs/method.md states the formulas in these letters.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.compiled import leaf

Readings = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Of three levels, the coarsest first. Each has a row for each pass."""


def in_time(passes: np.ndarray) -> np.ndarray:
    """u = v(2N) + c / 3 with c = v(2N) − v(N), from the passes along the first axis. One pass is left as it is."""
    return passes[-1] + (passes[-1] - passes[0]) / 3


class Ratios(NamedTuple):
    """r₂ and r₃, by which the cells have shrunk; m = N₃ / N₂; and N₃ / N₁."""

    first: float
    second: float
    steps: float
    all_steps: float


class Orders(NamedTuple):
    least: float
    cap: float
    """The observed order in space is believed between these two."""
    time: float
    """Of the error that extrapolation in time leaves."""
    least_left: float
    """The least share of the error that extrapolation in space leaves. With 1 there is none."""


class Changes(NamedTuple):
    before: float
    """d₂."""
    last: float
    """d₃."""
    extrapolated: float
    """The last change in the value that is extrapolated in space."""
    time: float
    """What extrapolation in time leaves of the error."""


@leaf
def _ratio_of_changes(order: float, ratios: Ratios) -> float:
    """R(p): d₂ / d₃ for an error of this order."""
    return ratios.second**order * (ratios.first**order - 1) / (ratios.second**order - 1)


@leaf
def observed_order(changes: Changes, ratios: Ratios, orders: Orders) -> float:
    """The p from the least order to the cap for which R(p) = d₂ / d₃."""
    low, high = orders.least, orders.cap
    if not changes.before < changes.last * _ratio_of_changes(high, ratios):
        return high
    for _ in range(8):
        middle = 0.5 * (low + high)
        low, high = (
            (middle, high) if changes.before > changes.last * _ratio_of_changes(middle, ratios) else (low, middle)
        )
    return low


@leaf
def largest_changes(
    levels: Readings, start: int, end: int, ratios: Ratios, orders: Orders
) -> tuple[Changes, float, float, float]:
    """Over these columns. Also returns the largest value; and the first column's, before and after its leading errors
    in time and in space are taken out."""
    excess = orders.time - 2 + 1e-9  # If v(N) = v + a / N² + b / N^q, u is off by K (c₃ − c₂ / m²).
    per_change = (2**-excess - 1) / (3 * (1 - 2**-orders.time) * (ratios.steps**excess - 1))
    grown1, grown2 = ratios.all_steps**orders.time, ratios.steps**orders.time
    gain1, gain2 = ratios.first**orders.cap - 1, ratios.second**orders.cap - 1
    (first, second, third), largest, size, plain, best = levels, Changes(0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0
    for k in range(end - 1, start - 1, -1):
        c1, c2, c3 = first[-1, k] - first[0, k], second[-1, k] - second[0, k], third[-1, k] - third[0, k]
        u1, u2, u3 = first[-1, k] + c1 / 3, second[-1, k] + c2 / 3, third[-1, k] + c3 / 3
        plain, best, left, remainder = u3, u3, math.inf, per_change * (c3 - c2 / ratios.steps**2)
        if orders.least_left < 1:
            u1, u2, u3 = u1 - grown1 * remainder, u2 - grown2 * remainder, u3 - remainder
            best = u3 + (u3 - u2) / gain2
            left = best - u2 - (u2 - u1) / gain1
        largest, size = _larger(largest, Changes(u2 - u1, u3 - u2, left, remainder)), max(size, abs(best))
    return largest, size, plain, best


@leaf
def _larger(largest: Changes, more: Changes) -> Changes:
    """A NaN in `more` comes through."""
    return Changes(
        max(abs(more.before), largest.before),
        max(abs(more.last), largest.last),
        max(abs(more.extrapolated), largest.extrapolated),
        max(abs(more.time), largest.time),
    )


@leaf
def space_error(changes: Changes, order: float, ratios: Ratios, orders: Orders) -> tuple[float, bool]:
    """Before any safety factor; and whether the levels are regular enough for the extrapolated value to be the better.

    Two levels can agree by chance, so their change counts as at least half of what the one before predicts.
    """
    gain = ratios.second**order - 1
    plain = max(changes.last, 0.5 * changes.before / _ratio_of_changes(orders.cap, ratios)) / gain
    left = changes.extrapolated / gain
    return min(plain, max(left, orders.least_left * plain)), orders.least_left == 0 or left < plain
