"""Richardson extrapolation, and the error that three refinement levels show: Roache's grid convergence index.

A level is one grid, passed through with N and with 2N steps. docs/method.md states the formulas in these letters.
"""

import math

import numpy as np

from ..support.compiled import compiled, helper, leaf

SPACE, TIME = range(2)


def in_time(passes: np.ndarray) -> np.ndarray:
    """u = v(2N) + c / 3 with c = v(2N) − v(N), from the passes along the first axis. One pass is left as it is."""
    return passes[-1] + (passes[-1] - passes[0]) / 3


@leaf
def _ratio_of_changes(order: float, first: float, second: float) -> float:
    """d₂ / d₃ for an error of this order, the cells having shrunk by the factors `first` and `second`."""
    return second**order * (first**order - 1) / (second**order - 1)


@leaf
def observed_order(before: float, last: float, first: float, second: float, least: float, cap: float) -> float:
    """The p from `least` to `cap` at which the changes `before` and `last` fall."""
    low, high = least, cap
    if not before < last * _ratio_of_changes(cap, first, second):
        return cap
    for _ in range(8):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if before > last * _ratio_of_changes(middle, first, second) else (low, middle)
    return low


@leaf
def time_remainder(order: float, ratio: float) -> float:
    """If v(N) = v + a / N² + b / N^order, u is off by this times c₃ − c₂ / ratio², where ratio = N₃ / N₂."""
    excess = order - 2 + 1e-9
    return (2**-excess - 1) / (3 * (1 - 2**-order) * (ratio**excess - 1))


@leaf
def _space_error(before: float, last: float, first: float, second: float, order: float, cap: float) -> float:
    """Two levels can agree by chance, so their change counts as at least half of what the one before predicts."""
    return max(last, 0.5 * before / _ratio_of_changes(cap, first, second)) / (second**order - 1)


@helper
def _fill_group(
    passes: np.ndarray,
    cells: np.ndarray,
    steps: np.ndarray,
    orders: np.ndarray,
    best: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Of columns that converge alike. `errors` gets a row for each, or else one for the largest of them."""
    least, cap, time_order, least_left, is_regular = orders[0], orders[1], orders[2], orders[3], orders[3] < 1
    first, second, ratio = cells[1] / cells[0], cells[2] / cells[1], steps[2] / steps[1]
    changes, largest, unextrapolated = np.empty((len(best), 4)), np.zeros(4), np.empty(len(best))
    per_change, gain_first, gain_second = time_remainder(time_order, ratio), first**cap - 1, second**cap - 1
    grown1, grown2 = (steps[2] / steps[0]) ** time_order, ratio**time_order
    for k in range(len(best)):
        c1, c2, c3 = (
            passes[0, 1, k] - passes[0, 0, k],
            passes[1, 1, k] - passes[1, 0, k],
            passes[2, 1, k] - passes[2, 0, k],
        )
        u1, u2, u3 = passes[0, 1, k] + c1 / 3, passes[1, 1, k] + c2 / 3, passes[2, 1, k] + c3 / 3
        remainder = per_change * (c3 - c2 / ratio**2)
        best[k] = unextrapolated[k] = u3
        if is_regular:  # The leading errors in time and in space are taken out.
            u1, u2, u3 = u1 - grown1 * remainder, u2 - grown2 * remainder, u3 - remainder
            best[k] = u3 + (u3 - u2) / gain_second
        changes[k, 0], changes[k, 1], changes[k, 3] = abs(u2 - u1), abs(u3 - u2), abs(remainder)
        changes[k, 2] = abs(best[k] - u2 - (u2 - u1) / gain_first) if is_regular else math.inf
        for column in range(4):
            largest[column] = changes[k, column] if not changes[k, column] <= largest[column] else largest[column]
    order = observed_order(largest[0], largest[1], first, second, least, cap)
    for k in range(len(errors)):
        own = changes[k] if len(errors) == len(best) else largest
        plain, left = _space_error(own[0], own[1], first, second, order, cap), own[2] / (second**order - 1)
        errors[k, SPACE], errors[k, TIME] = min(plain, max(left, least_left * plain)), own[3]
        for column in range(len(best) if least_left > 0 and not left < plain else 0):  # The levels are irregular.
            best[column] = unextrapolated[column]


@compiled
def extrapolate(
    passes: np.ndarray, cells: np.ndarray, steps: np.ndarray, orders: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best readings, and their errors in space and in time, before any safety factor.

    `passes` has the axes (contract, level, pass, column). A row of `groups` has a range of columns, and the range of
    rows of errors that they give. `orders` has for each contract and group the least order in space and the cap on it,
    the order in time, and the least share of the error that extrapolation in space leaves: 1 for none.
    """
    best, errors = np.zeros((len(passes), passes.shape[3])), np.zeros((len(passes), groups[-1, 3], 2))
    for b in range(len(passes)):
        for group in range(len(groups)):
            start, end, own = groups[group, 0], groups[group, 1], orders[b, group]
            rows = errors[b, groups[group, 2] : groups[group, 3]]
            _fill_group(passes[b, :, :, start:end], cells[b], steps[b], own, best[b, start:end], rows)
    return best, errors
