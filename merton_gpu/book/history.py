"""The closes of one row's assets, checked against each other, its initial prices, its spots and its calendar."""

import math
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import Protocol

from ..contracts.claims import Box
from ..errors import InputError
from ..support.checks import ByAsset
from .fixings import Fixings, Move, Series, is_sudden
from .timeline import Timeline

_SAME_INITIAL = 2.5e-3
"""A typed initial price may be rounded."""
_UNDONE = 0.2
"""Sudden moves whose logarithms add up to less have undone each other, as after a few closes in other units."""
_FRIDAY = 4


class Days(Protocol):
    """Of a `Timeline`."""

    @property
    def start(self) -> date | None: ...

    @property
    def today(self) -> date: ...

    def day_of(self, time: float) -> date: ...

    def time_of(self, day: date) -> float: ...

    def in_words(self, time: float) -> str: ...


class Closes(Protocol):
    """What a product's rules need of its past. `History` says what each method does."""

    @property
    def timeline(self) -> Days: ...

    @property
    def fixings(self) -> object: ...

    def close(self, asset: int, day: date) -> float: ...

    def latest(self, asset: int, day: date) -> float: ...

    def days_watched(self, assets: Iterable[int], until: date) -> dict[date, bool]: ...

    def check_spots(self, assets: Iterable[int]) -> None: ...


class History:
    """Each refusal says how the row can confirm that its closes are right."""

    def __init__(self, timeline: Timeline, names: Sequence[str], spot: ByAsset, fixings: Fixings | None) -> None:
        self.timeline, self._names, self.spot, self.fixings = timeline, names, spot, fixings
        self._checked: dict[int, tuple[Series, list[Move]]] = {}

    @cached_property
    def _confirmed(self) -> set[date]:
        return self.timeline.confirmed

    def _series(self, asset: int) -> tuple[Series, list[Move]]:
        """And its sudden moves since the start that the row has not confirmed."""
        if asset not in self._checked:
            assert self.fixings is not None and self.timeline.start is not None
            if not self._names:
                raise InputError("asset1", "", "is required, to find the row's closes among the fixings")
            series, start = self.fixings.of(self._names[asset]), self.timeline.start
            self._refuse_shift(series, start)
            moves = [own for own in series.sudden_moves if start < own.day and own.day not in self._confirmed]
            self._checked[asset] = series, moves
        return self._checked[asset]

    def _refuse_shift(self, series: Series, start: date) -> None:
        days = (day for day in series.shifted_days if (day - start).days >= -1 and day < self.timeline.today)
        day = next(days, None)
        if day and day not in self._confirmed and _FRIDAY not in self.timeline.days.weekend:
            allowed = (
                f"has closes on {day:%A}s, and none on {'Mondays' if day.weekday() == 5 else 'Fridays'}: its dates "
                "seem to be a day off, as stamps in another time zone are. Write the dates of its own market; or if "
                f"they are right, give its calendar, or write {day} in the row's confirmed_dates"
            )
            raise InputError(f"the fixings of {series.name}", str(day), allowed)

    def _refuse_moves(self, series: Series, moves: Sequence[Move]) -> None:
        if abs(sum(math.log(own.factor) for own in moves)) > _UNDONE:
            day, before, close = moves[-1]
            allowed = (
                f"is {close / before:.3g} times the close before it, {before:g}, which may be a split or a change of "
                f"units. Give all the closes in today's units; or if the move was real, write {day} in the row's "
                "confirmed_dates"
            )
            what = "spot" if day == self.timeline.today else "close"
            raise InputError(f"the {what} of {series.name} on {day}", close, allowed)

    def close(self, asset: int, day: date) -> float:
        series, moves = self._series(asset)
        found = series.close(day, "" if self.timeline.days.codes else "; if that was a holiday, give a calendar")
        self._refuse_moves(series, [own for own in moves if own.day <= day])
        return found

    def check_initial(self, asset: int, initial: float) -> None:
        """A typed one against the close on the start, if the fixings have that."""
        start = self.timeline.start
        if not (self.fixings and self._names and start) or start in self._confirmed or start == self.timeline.today:
            return
        series = self._series(asset)[0]
        if series.has(start) and abs(initial / (close := series.close(start)) - 1) > _SAME_INITIAL:
            allowed = (
                f"is {initial / close:.4g} times the close of {series.name} on the start, {close:g}. One of them may "
                "be from before a split, or the closes may be adjusted for dividends. Give both unadjusted and in "
                f"today's units; or if the initial price was set otherwise, write {start} in the row's confirmed_dates"
            )
            raise InputError(f"initial{asset + 1}", initial, allowed)

    def check_spots(self, assets: Iterable[int]) -> None:
        """For a trade that is still alive: those of these assets, against their closes."""
        line = self.timeline
        for asset in sorted(assets) if self.fixings and self._names and line.start else ():
            series, moves = self._series(asset)
            if line.start and (days := series.days_between(line.start, line.today)):
                last = Move(line.today, series.close(days[-1]), self.spot[asset])
                is_new = last.close and is_sudden(last, days[-1]) and line.today not in self._confirmed
                self._refuse_moves(series, [own for own in moves if own.day < line.today] + [last] * bool(is_new))

    def latest(self, asset: int, day: date) -> float:
        """The last close from the start up to that day. If there is none it is NaN, which is beyond no level."""
        series, start = self._series(asset)[0], self.timeline.start or day
        days = [day] if series.has(day) else series.days_between(start, day)
        return self.close(asset, days[-1]) if days else math.nan

    def days_watched(self, assets: Iterable[int], until: date) -> dict[date, bool]:
        """Those before today on which a continuous barrier sees a close, each with whether all markets are open. It
        sees each asset's every close, on days when another's market is shut too."""
        line = self.timeline
        assert line.start is not None
        listed = (day for own in assets for day in self._series(own)[0].days_between(line.start, line.today))
        days = dict.fromkeys(listed, False) | dict.fromkeys(line.days.between(line.start, min(until, line.today)), True)
        return {day: own for day, own in days.items() if line.start < day <= until and day < line.today}

    def first_exit(self, box: Box, times: Sequence[float] | None, until: date, needs_all: bool) -> date | None:
        """Before today. Unless it `needs_all`, a close that is missing is passed over."""
        line, assets = self.timeline, [own for own in range(len(self.spot)) if box.levels(own)]
        assert line.start is not None
        dated = (day for day in map(line.day_of, times or ()) if line.start <= day < line.today)
        for day, is_due in sorted(
            (self.days_watched(assets, until) if times is None else dict.fromkeys(dated, True)).items()
        ):
            seen = (own for own in assets if (is_due and needs_all) or self._series(own)[0].has(day))
            if not all(box.holds_along(own, self.close(own, day)) for own in seen):
                return day
        return None
