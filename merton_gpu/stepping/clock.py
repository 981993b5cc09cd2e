"""Where the steps fall. Time runs from 0 at maturity to 1 today."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import AMOUNTS, CLOCK_COLUMNS, LAG_SIZE, STEP_SIZE
from ..support.compiled import compiled, leaf

Amounts = Callable[[np.ndarray], np.ndarray]
"""From times to an obstacle's three amounts, along a new last axis."""

Passes = tuple[tuple[int, ...], ...]
"""For each pass from maturity to today, the steps in each stretch."""


class Timetable(NamedTuple):
    """Stretch k lies between `dates[:, k]` and `dates[:, k + 1]`.

    Each stretch starts from a kink, so its steps start small and grow: a fraction u of them
    covers u² (1 + g) / (u + g) of it. The `grading` g, one for each contract, is 0 for equal steps.

    For American exercise g = −p, and they cover 1 − (1 − u)ᵖ (1 + pu). The last steps are then short as
    well: they settle the exercise boundary near the spot, and damp the ripples that the long ones leave.
    """

    dates: np.ndarray
    passes: Passes
    grading: np.ndarray
    jump_stride: int = 1
    """See `takes_jump`."""


def takes_jump(index: int, stride: int) -> bool:
    """Whether this step of a stretch computes the jump integral. The others extrapolate it from the last two."""
    return index <= stride or index % stride == 0


_takes_jump = leaf(takes_jump)


def longest_step(grading: float) -> float:
    """In units of the mean step."""
    if grading < 0:
        return (1 - grading) * (1 + 1 / grading) ** (-grading - 1)
    return (1 + 2 * grading) / (1 + grading)


def growing(amounts: np.ndarray, growth: np.ndarray) -> Amounts:
    """An obstacle's, where they grow at constant rates."""
    return lambda times: amounts * np.exp(times[..., None] * growth)


def clock_table(timetable: Timetable, amounts: Amounts | None) -> np.ndarray:
    """The passes one after the other, in the columns that the kernels read.

    Each pass closes with a row that is no step: there a weight's `lag` is over the last step's size.
    """
    dates, passes, grading, stride = timetable
    table = np.zeros((sum(map(sum, passes)) + len(passes), len(dates), CLOCK_COLUMNS))
    ends = _fill_steps(dates, np.array(passes), grading, stride, table)
    if amounts:
        table[:, :, AMOUNTS:] = amounts(ends)
    return table


@leaf
def _covered(u: float, grading: float) -> float:
    return 1 - (1 - u) ** -grading * (1 - grading * u) if grading < 0 else u * u * (1 + grading) / (u + grading)


@compiled
def _fill_steps(
    dates: np.ndarray, passes: np.ndarray, grading: np.ndarray, stride: int, table: np.ndarray
) -> np.ndarray:
    """Returns the time at which each row ends."""
    ends = np.empty(table.shape[:2])
    for b in range(len(dates)):
        row = 0
        for counts in passes:
            now = newer = older = 0.0  # The last two are when the jump integral was taken.
            for stretch in range(len(counts)):
                start, end = dates[b, stretch], dates[b, stretch + 1]
                for index in range(counts[stretch]):
                    if _takes_jump(index, stride):
                        older, newer = newer, now
                    then = start + (end - start) * _covered((index + 1) / counts[stretch], grading[b])
                    table[row, b, STEP_SIZE] = then - now
                    if index:
                        table[row, b, LAG_SIZE] = (then - now) * ((now - newer) + (then - newer)) / (newer - older)
                    ends[row, b], now, row = then, then, row + 1
            table[row, b, LAG_SIZE] = 1 / table[row - 1, b, STEP_SIZE]
            ends[row, b], row = now, row + 1
    return ends
