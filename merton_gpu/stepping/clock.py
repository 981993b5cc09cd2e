"""Where the steps fall. Time runs from 0 at maturity to 1 today."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..backends.base import AMOUNTS, CLOCK_COLUMNS, LAG_SIZE, STEP_SIZE

EASED = -1.0
"""The grading for American exercise, t = sin(πu/2)^1.5. Its last steps are short as well: they
settle the exercise boundary near the spot, and damp the ripples that the long ones leave."""


@dataclass(frozen=True)
class Timetable:
    """One pass from maturity to today: `counts[k]` steps between `dates[:, k]` and `dates[:, k + 1]`.

    Each stretch starts from a kink, so its steps start small and grow: a fraction u of them
    covers u² (1 + g) / (u + g) of it. The `grading` g, one for each contract, is 0 for equal steps.
    """

    dates: np.ndarray
    counts: tuple[int, ...]
    grading: np.ndarray

    def times(self) -> np.ndarray:
        """Shape (steps + 1, contracts)."""
        stretch, u = _steps(self.counts)
        start, end = self.dates.T[stretch], self.dates.T[stretch + 1]
        times = np.zeros((len(stretch) + 1, len(self.grading)))
        graded = (
            np.sin(0.5 * np.pi * u) ** 1.5
            if self.grading[0] == EASED
            else u * u * (1 + self.grading) / (u + self.grading)
        )
        times[1:] = start + (end - start) * graded
        return times


@lru_cache(256)
def _steps(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each step's stretch, and as a column the fraction of that stretch's steps that it completes."""
    stretch = np.repeat(np.arange(len(counts)), counts)
    return stretch, np.concatenate([np.arange(1, count + 1) / count for count in counts])[:, None]


def longest_step(grading: float) -> float:
    """In units of the mean step."""
    return 1.47 if grading == EASED else (1 + 2 * grading) / (1 + grading)


def clock_table(timetables: list[Timetable], obstacle: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """The passes one after the other, in the columns that the kernels read. `obstacle` is its amounts and growth."""
    tables = []
    for timetable in timetables:
        times = timetable.times()
        dt = times[1:] - times[:-1]
        table = np.zeros((*dt.shape, CLOCK_COLUMNS))
        table[:, :, STEP_SIZE] = dt
        table[1:, :, LAG_SIZE] = dt[1:] ** 2 / dt[:-1]
        if obstacle:
            amounts, growth = obstacle
            table[:, :, AMOUNTS:] = amounts * np.exp(times[1:, :, None] * growth)
        tables.append(table)
    return np.concatenate(tables)
