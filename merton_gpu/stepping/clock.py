"""Where the steps fall. Time runs from 0 at maturity to 1 today."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..backends.base import AMOUNTS, CLOCK_COLUMNS, LAG_SIZE, STEP_SIZE

Amounts = Callable[[np.ndarray], np.ndarray]
"""From times to an obstacle's three amounts, along a new last axis."""


@dataclass(frozen=True)
class Timetable:
    """One pass from maturity to today: `counts[k]` steps between `dates[:, k]` and `dates[:, k + 1]`.

    Each stretch starts from a kink, so its steps start small and grow: a fraction u of them
    covers u² (1 + g) / (u + g) of it. The `grading` g, one for each contract, is 0 for equal steps.

    For American exercise g = −p, and they cover 1 − (1 − u)ᵖ (1 + pu). The last steps are then short as
    well: they settle the exercise boundary near the spot, and damp the ripples that the long ones leave.
    """

    dates: np.ndarray
    counts: tuple[int, ...]
    grading: np.ndarray
    jump_stride: int = 1
    """See `takes_jump`."""

    def times(self) -> np.ndarray:
        """Shape (steps + 1, contracts)."""
        stretch, u = _steps(self.counts)
        start, end = self.dates.T[stretch], self.dates.T[stretch + 1]
        times = np.zeros((len(stretch) + 1, len(self.grading)))
        graded = (
            1 - (1 - u) ** -self.grading * (1 - self.grading * u)
            if self.grading[0] < 0
            else u * u * (1 + self.grading) / (u + self.grading)
        )
        times[1:] = start + (end - start) * graded
        return times


@lru_cache(256)
def _steps(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each step's stretch, and as a column the fraction of that stretch's steps that it completes."""
    stretch = np.repeat(np.arange(len(counts)), counts)
    return stretch, np.concatenate([np.arange(1, count + 1) / count for count in counts])[:, None]


def takes_jump(index: int, stride: int) -> bool:
    """Whether this step of a stretch computes the jump integral. The others extrapolate it from the last two."""
    return index <= stride or index % stride == 0


@lru_cache(256)
def _last_jumps(steps: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step of one stretch but the first, the last two steps that took the integral."""
    taken = np.array([index for index in range(steps) if takes_jump(index, stride)])
    newer = np.searchsorted(taken, np.arange(1, steps), "right") - 1
    return taken[newer], taken[newer - 1]


def longest_step(grading: float) -> float:
    """In units of the mean step."""
    if grading < 0:
        return (1 - grading) * (1 + 1 / grading) ** (-grading - 1)
    return (1 + 2 * grading) / (1 + grading)


def growing(amounts: np.ndarray, growth: np.ndarray) -> Amounts:
    """An obstacle's, where they grow at constant rates."""
    return lambda times: amounts * np.exp(times[..., None] * growth)


def clock_table(timetables: list[Timetable], amounts: Amounts | None) -> np.ndarray:
    """The passes one after the other, in the columns that the kernels read.

    Each pass closes with a row that is no step: there a weight's `lag` is over the last step's size.
    """
    tables = []
    for timetable in timetables:
        times = timetable.times()
        dt = times[1:] - times[:-1]
        table = np.zeros((*times.shape, CLOCK_COLUMNS))
        table[:-1, :, STEP_SIZE] = dt
        table[1:-1, :, LAG_SIZE] = dt[1:] ** 2 / dt[:-1]
        if timetable.jump_stride > 1:
            newer, older = (times[own] for own in _last_jumps(len(dt), timetable.jump_stride))
            table[1:-1, :, LAG_SIZE] = dt[1:] * (times[1:-1] + times[2:] - 2 * newer) / (newer - older)
        table[-1, :, LAG_SIZE] = 1 / dt[-1]
        if amounts:
            table[:-1, :, AMOUNTS:] = amounts(times[1:])
        tables.append(table)
    return np.concatenate(tables)
