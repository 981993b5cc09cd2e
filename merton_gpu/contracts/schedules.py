"""Schedules: a list of times, or a word that counts back from the maturity."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import checks, limits

Schedule = str | tuple[float, ...]

PERIODS = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
"""In a year."""
WORDS = ("maturity", *PERIODS)
CONTINUOUS = "continuous"

STUB = 0.2
"""A period that is shorter than this share of the others is seldom meant for one."""

SAME_DATE = 1e-9
"""Of the maturity. A date typed with nine or more digits may miss another by its rounding."""
TYPED_DATE = 6e-5
"""In years: half an hour. By so much a time with four decimals, such as 0.0833, may miss a date of a named schedule."""
_LARGEST_MARGIN = 1e-3
"""Of the maturity."""
FEW_DAYS = 10.5 / 365
"""In years. A notice period, a lag in payment or a run of holidays is shorter."""


def checked(field: str, given: Any) -> Schedule:
    """The times stay in their order, and may be past."""
    if isinstance(given, str):
        try:
            return checks.choice(field, given, WORDS)
        except InputError as error:
            raise InputError(field, given, error.allowed.replace("be one", "be a list of years, or one")) from None
    if type(given) is not tuple and (isinstance(given, bytes) or not np.iterable(given)):
        raise InputError(field, given, f"must be a sequence of years from today, or one of {', '.join(WORDS)}")
    return checks.numbers(field, given, -limits.AMOUNT, limits.AMOUNT)


def checked_watch(field: str, given: Any) -> Schedule | None:
    """As `checked`, with None for continuous watching."""
    if given is None or (isinstance(given, str) and given == CONTINUOUS):
        return None
    if not (schedule := checked(field, given)):
        raise InputError(field, schedule, "must name at least one time; None watches continuously")
    return schedule


def listed(field: str, schedule: Schedule, maturity: float, most: int = limits.DATES) -> tuple[float, ...]:
    """Every time that it names, in its own order and past ones too."""
    if isinstance(schedule, str):
        times = _named(schedule, maturity)
    else:
        times = tuple(_within(field, time, maturity) for time in schedule)
    if len(times) > most:
        raise InputError(field, schedule, f"may have at most {most} dates, and has {len(times)}")
    return times


@lru_cache(64)
def _named(word: str, maturity: float) -> tuple[float, ...]:
    """A product asks for each of its schedules many times."""
    periods = PERIODS.get(word, 0)
    count = max(math.ceil(maturity * periods * (1 - SAME_DATE)), 1)
    return tuple([maturity - back / (periods or 1) for back in reversed(range(count))])


def to_come(field: str, schedule: Schedule, maturity: float, most: int = limits.DATES) -> tuple[float, ...]:
    """From today on, in order."""
    times = listed(field, schedule, maturity, most) if schedule else ()
    return times if len(times) == 0 or isinstance(schedule, str) else tuple(sorted({own for own in times if own >= 0}))


def typed_margin(maturity: float) -> float:
    """Times of different kinds that are this near are meant for one date."""
    return min(TYPED_DATE, _LARGEST_MARGIN * maturity)


def snapped(times: Iterable[float], known: Iterable[float], maturity: float) -> list[float]:
    """Each time that is within the `typed_margin` of a known one becomes that."""
    times, dates, margin = list(times), sorted(known), typed_margin(maturity)
    rising = sorted(times)  # A few dates are looked up among thousands of times, and not the other way round.
    near = (rising[bisect_left(rising, date - 2 * margin) : bisect_left(rising, date + 2 * margin)] for date in dates)
    same = {time: _nearest(dates, time, margin) for own in near for time in own}
    return list(map(same.get, times, times))


def merged(margin: float, *lists: Iterable[float]) -> list[list[float]]:
    """The lists, with each time that is within the margin of another made equal to that. Earlier lists go first.

    What happens on one date has an order of its own, which the rounding of the times must not decide.
    """
    known: list[float] = []
    results = []
    for times in map(list, lists):
        same: dict[float, float] = {}
        last = math.inf
        for time in sorted(set(times), reverse=True):
            own = _nearest(known, time, margin) if known else time
            last = same[time] = last if last - own <= margin else own
        results.append([same[time] for time in times])
        known = sorted({*known, *same.values()}) if times else known
    return results


def _nearest(known: list[float], time: float, margin: float) -> float:
    index = bisect_left(known, time)
    before, after = known[max(index - 1, 0)], known[min(index, len(known) - 1)]
    nearest = before if time - before < after - time else after
    return nearest if abs(nearest - time) <= margin else time


def later(field: str, schedule: Schedule, maturity: float, years: float) -> tuple[float, ...]:
    """Its times once so much has passed, those on the way being at the end of it. Past ones stay past."""
    return tuple(time if time < 0 else max(time - years, 0.0) for time in listed(field, schedule, maturity))


def _within(field: str, time: float, maturity: float) -> float:
    gap = maturity - time
    if abs(gap) <= maturity * SAME_DATE or (gap <= typed_margin(maturity) and _differ_by_rounding(time, maturity)):
        return maturity
    if gap < 0:
        raise InputError(field, time, f"must be from 0 to {maturity:g}, the maturity, or past")
    return 0.0 if abs(time) < maturity * SAME_DATE else time


def _differ_by_rounding(time: float, maturity: float) -> bool:
    """Whether the time is the maturity to two or more decimals, or the maturity is the time to three or more."""
    return any(round(maturity, digits) == time or round(time, digits + 1) == maturity for digits in range(2, 10))
