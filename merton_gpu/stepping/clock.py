"""Where the steps fall. Time runs from 0 at maturity to 1 today."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.base import AMOUNTS, CLOCK_COLUMNS, LAG_SIZE, STEP_SIZE
from ..support.compiled import compiled, leaf
from .exponential import Steps
from .script import Script

Passes = tuple[tuple[int, ...], ...]
"""For each pass from maturity to today, the steps in each period."""


class Timetable(NamedTuple):
    """Period k lies between `dates[:, k]` and `dates[:, k + 1]`. The arrays have a row for each contract.

    Each period starts from a kink, so its steps start small and grow: a fraction u of them
    covers u² (1 + g) / (u + g) of it. The `grading` g is 0 for equal steps.

    For American exercise g = −p, and they cover 1 − (1 − u)ᵖ (1 + pu). The last steps are then short as
    well: they settle the exercise boundary near the spot, and damp the ripples that the long ones leave.
    """

    dates: np.ndarray
    passes: Passes
    grading: np.ndarray
    script: Script = Script()
    amounts: Sequence[Sequence[float]] = ()
    """Those that the script refers to."""
    exponential: Steps = ()
    """If there are any, they take the place of a scheme, and each pass has one step in each period."""
    exponential_rows: Sequence[np.ndarray] = ()
    delayed: tuple[int, ...] | None = None
    """None unless the adjoint is wanted, which says what these are."""


def takes_jump(index: int, stride: int) -> bool:
    """Whether this step of a period computes the jump integral. The others extrapolate it from the last two."""
    return index <= stride or index % stride == 0


_takes_jump = leaf(takes_jump)


def longest_step(grading: float) -> float:
    """In units of the mean step."""
    if grading < 0:
        return (1 - grading) * (1 + 1 / grading) ** (-grading - 1)
    return (1 + 2 * grading) / (1 + grading)


def clock_table(timetable: Timetable, stride: int, obstacle: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """The script's amounts, the passes and the exponentials' rows, in the columns that the kernels read. `obstacle`
    has the `amounts` and `growth` of one.

    An amount stands where a step has its lag. Each pass closes with a row that is no step either: there a weight's
    `lag` is over the last step's size.
    """
    dates, passes, grading, script, amounts, exponential, rows, _ = timetable
    end = script.amounts + sum(map(sum, passes)) + len(passes)
    table = np.zeros((end + (len(rows[0]) if exponential else 0), len(dates), CLOCK_COLUMNS))
    if exponential:
        table[end:, :, :AMOUNTS] = np.swapaxes(rows, 0, 1)
    growth = np.zeros((len(dates), len(script.periods), 0))
    if script.amounts:
        table[: script.amounts, :, LAG_SIZE] = np.transpose(amounts)
    if obstacle:
        table[:, :, AMOUNTS:] = obstacle[0]
        growth = obstacle[1].take([period.interval for period in script.periods], axis=1)
    _fill_steps(dates, np.array(passes), grading, stride, growth, table[script.amounts :])
    return table


@leaf
def _covered(u: float, grading: float) -> float:
    return 1 - (1 - u) ** -grading * (1 - grading * u) if grading < 0 else u * u * (1 + grading) / (u + grading)


@compiled
def _fill_steps(
    dates: np.ndarray, passes: np.ndarray, grading: np.ndarray, stride: int, growth: np.ndarray, table: np.ndarray
) -> None:
    grown = np.empty(growth.shape[2])
    for b in range(len(dates)):
        row = 0
        for counts in passes:
            now = newer = older = 0.0  # The last two are when the jump integral was taken.
            grown[:] = 0.0
            for period in range(len(counts)):
                start, end = dates[b, period], dates[b, period + 1]
                for index in range(counts[period]):
                    if _takes_jump(index, stride):
                        older, newer = newer, now
                    then = start + (end - start) * _covered((index + 1) / counts[period], grading[b])
                    table[row, b, STEP_SIZE] = then - now
                    if index:
                        table[row, b, LAG_SIZE] = (then - now) * ((now - newer) + (then - newer)) / (newer - older)
                    for k in range(len(grown)):
                        table[row, b, AMOUNTS + k] *= math.exp(grown[k] + growth[b, period, k] * (then - start))
                    now, row = then, row + 1
                for k in range(len(grown)):
                    grown[k] += growth[b, period, k] * (end - start)
            table[row, b, LAG_SIZE] = 1 / table[row - 1, b, STEP_SIZE]
            row += 1
