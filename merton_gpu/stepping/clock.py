"""Where the steps fall. Time runs from 0 at maturity to 1 today.

A solve's clock has a row for each amount of its script, where a step would have its lag; then the steps of each pass;
and last the rows of its exponentials. Each pass closes with a row that is no step either: there a weight's `lag` is
over the last step's size.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.base import AMOUNTS, LAG_SIZE, STEP_SIZE
from ..space.assembly import Place
from ..space.discretisation import AMOUNTS_LENGTH
from ..support.borrowing import borrowed
from ..support.compiled import compiled, leaf
from ..support.records import Range, Table

Passes = tuple[tuple[int, ...], ...]
"""For each pass from maturity to today, the steps in each period."""


@dataclass(slots=True)
class PeriodTimes:
    start: float
    end: float
    share: int
    """Its steps, for each of a `Timetable`'s."""
    interval: int
    sharing: int = 0
    """With exponentials, so many periods from this one may share their jumps."""


@dataclass(slots=True)
class Timetable:
    """Each period starts from a kink, so its steps start small and grow: a fraction u of them
    covers u² (1 + g) / (u + g) of it. The `grading` g is 0 for equal steps.

    For American exercise g = −p, and they cover 1 − (1 − u)ᵖ (1 + pu). The last steps are then short as
    well: they settle the exercise boundary near the spot, and damp the ripples that the long ones leave.
    """

    periods: Range
    amounts: Range
    grading: float
    steps: int
    """For each share of a period, in the first pass. With none, each period is one step."""
    passes: int
    """A second has twice the steps."""
    jump_stride: int
    first_row: int


def takes_jump(index: int, stride: int) -> bool:
    """Whether this step of a period computes the jump integral. The others extrapolate it from the last two."""
    return index <= stride or index % stride == 0


_takes_jump = leaf(takes_jump)


def passes_of(shares: tuple[int, ...], steps: int, passes: int) -> Passes:
    return tuple(tuple([max(number * steps * share, 1) for share in shares]) for number in range(1, passes + 1))


@leaf
def longest_step(grading: float) -> float:
    """In units of the mean step."""
    if grading < 0:
        return (1 - grading) * (1 + 1 / grading) ** (-grading - 1)
    return (1 + 2 * grading) / (1 + grading)


@leaf
def _covered(u: float, grading: float) -> float:
    return 1 - (1 - u) ** -grading * (1 - grading * u) if grading < 0 else u * u * (1 + grading) / (u + grading)


@compiled
def fill_clocks(
    timetables: Table[Timetable],
    periods: Table[PeriodTimes],
    amounts: np.ndarray,
    places: Table[Place],
    data: np.ndarray,
    clocks: np.ndarray,
) -> None:
    """All but the rows of the exponentials. `clocks` starts as zero, and the obstacles are in `data`."""
    periods, amounts, data, clocks = borrowed((periods, amounts, data, clocks))
    grown = np.empty(AMOUNTS_LENGTH)
    for b in range(len(timetables)):
        timetable, place = timetables[b], places[b]
        row, obstacle = timetable.first_row, data[place.amounts :][: place.has_obstacle * len(data)]
        for amount in amounts[timetable.amounts.start : timetable.amounts.end]:
            clocks[row, LAG_SIZE] = amount
            for k in range(AMOUNTS_LENGTH * place.has_obstacle):
                clocks[row, AMOUNTS + k] = obstacle[k]
            row += 1
        own = periods[timetable.periods.start : timetable.periods.end]
        for number in range(1, timetable.passes + 1):
            row += _fill_pass(timetable, own, number * timetable.steps, obstacle, grown, clocks[row:])


@leaf
def _fill_pass(
    timetable: Timetable,
    periods: Table[PeriodTimes],
    steps: int,
    obstacle: np.ndarray,
    grown: np.ndarray,
    clock: np.ndarray,
) -> int:
    """Returns its rows. `obstacle` has the amounts at maturity and then their growth in each interval, or is empty."""
    row, amounts = 0, min(len(obstacle), AMOUNTS_LENGTH)
    now = newer = older = 0.0  # The last two are when the jump integral was taken.
    for k in range(amounts):
        grown[k] = 0.0
    for period in periods:
        count, growth = max(steps * period.share, 1), obstacle[AMOUNTS_LENGTH * (1 + period.interval) :]
        for index in range(count):
            if _takes_jump(index, timetable.jump_stride):
                older, newer = newer, now
            then = period.start + (period.end - period.start) * _covered((index + 1) / count, timetable.grading)
            clock[row, STEP_SIZE] = then - now
            if index:
                clock[row, LAG_SIZE] = (then - now) * ((now - newer) + (then - newer)) / (newer - older)
            for k in range(amounts):
                clock[row, AMOUNTS + k] = obstacle[k] * math.exp(grown[k] + growth[k] * (then - period.start))
            now, row = then, row + 1
        for k in range(amounts):
            grown[k] += growth[k] * (period.end - period.start)
    clock[row, LAG_SIZE] = 1 / clock[row - 1, STEP_SIZE]
    return row + 1
