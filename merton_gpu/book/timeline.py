"""A row's dates: its start, maturity and schedules, on its calendar. All times are years from today."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

from ..contracts import schedules
from ..contracts.schedules import FEW_DAYS, STUB
from ..errors import InputError
from ..support import dates, limits
from ..support.business_days import BusinessDays, Holidays
from ..support.dates import DAYS_IN_YEAR, Period
from .cells import schedule_word
from .lists import items_of
from .numbers import tidy
from .row import Row

_BUSINESS_DAYS = re.compile(r"(?:t ?\+ ?(\d{1,3})|(\d{1,3}) ?(?:bds?|b|business days?))", re.I)
_WEEKDAYS = BusinessDays("calendar", (), {})
_WORD_OF = {period: word for word, period in dates.PERIODS.items()}
_FIRST_CALL_MARGIN = 3.5 / DAYS_IN_YEAR
"""A `first_call` of 0.5 years is 182.5 days, and must still admit a date six months on, which may be 181."""


def business_days_in(cell: Any) -> int | None:
    found = _BUSINESS_DAYS.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    return int(found[1] or found[2]) if found else None


class Timeline:
    """With a start, every time is a whole number of days."""

    def __init__(self, row: Row, holidays: Holidays) -> None:
        self._row, self._holidays, self._calendar = row, holidays, row.notation.calendar
        self.start = self._read_start() if "start" in row.given else None
        self.days = self._business_days("calendar")
        word = schedule_word(row.given["observation_times"]) if "observation_times" in row.given else None
        self.frequency = word if isinstance(word, Period) else None
        """Of the observations, if they are named by one."""
        self.maturity, self.last_day = self.time("maturity", row.given["maturity"])
        if self.last_day:
            self.days.check(self.last_day)
        if self.start:
            self._check_life(self.start)
        elif self.last_day and self.maturity < 0:
            raise InputError(
                "maturity", str(self.last_day), f"has expired: it is before the valuation date, {self.today}"
            )

    @property
    def today(self) -> date:
        assert self._calendar.today is not None
        return self._calendar.today

    def day_of(self, time: float) -> date:
        return self.today + timedelta(round(time * DAYS_IN_YEAR))

    def time_of(self, day: date) -> float:
        return (day - self.today).days / DAYS_IN_YEAR

    def _read_start(self) -> date:
        cell = self._row.given["start"]
        if (day := self._row.notation.day("start", cell)) is None:
            raise InputError("start", cell, "must be the strike date, such as 2026-12-21")
        self._calendar.time_in("start", day)  # It needs a valuation date.
        if day > self.today:
            raise InputError("start", str(day), f"must be {self.today} or earlier: a forward start is not supported")
        return day

    def _check_life(self, start: date) -> None:
        if self.last_day is None:
            if start < self.today:
                allowed = f"may count from today or from the start, {start}; write its date, or a tenor such as 18m"
                raise InputError("maturity", self._row.given["maturity"], allowed)
            self.last_day = self.day_of(min(max(self.maturity, -limits.MATURITY), 2 * limits.MATURITY))
            self.maturity = self.time_of(self.last_day)
        if not 0 < (self.last_day - start).days <= limits.MATURITY * DAYS_IN_YEAR:
            allowed = f"must be after the start, {start}, and within {limits.MATURITY:g} years of it"
            raise InputError("maturity", str(self.last_day), allowed)

    def _business_days(self, column: str) -> BusinessDays:
        if column not in self._row.given:
            return _WEEKDAYS
        codes = re.findall(r"[^\s,;+&|/]+", tidy(str(self._row.given[column])).upper())
        if codes and self._calendar.today is None:
            raise InputError(column, " ".join(codes), "needs dates; give --valuation-date, or a market file with one")
        return BusinessDays(column, tuple(codes), self._holidays)

    def _open(self, day: date) -> date:
        return self.days.moved(day) if self.days.codes else day

    def time(self, column: str, cell: Any) -> tuple[float, date | None]:
        """A tenor counts from the start. It or a date moves to an open day, as a term sheet postpones it."""
        time, day = self._unmoved(column, cell)
        if day is None or not self.days.codes or (column == "payment_times" and not dates.is_tenor(cell)):
            return time, day
        return self.time_of(day := self._open(day)), day

    def _unmoved(self, column: str, cell: Any) -> tuple[float, date | None]:
        if not (self.start and isinstance(cell, str) and (tenor := dates.tenor_in(tidy(cell)))):
            return self._row.notation.time(column, cell)
        return self.time_of(day := tenor.after(self.start, keeps_month_end=True)), day

    def in_words(self, time: float) -> str:
        return dates.in_words(time, self._calendar.today if self.last_day else None)

    def first_call(self) -> tuple[float, bool]:
        """And whether it is a date or a tenor."""
        time, day = self.time("first_call", self._row.given["first_call"])
        if day or not self.last_day:
            return time, bool(day)
        return time + (self.time_of(self.start) if self.start else 0.0) - _FIRST_CALL_MARGIN, False

    @property
    def confirmed(self) -> set[date]:
        column = "confirmed_dates"
        days = [self._row.notation.day(column, own) for own in items_of(self._row.given.get(column, ""), ".")]
        if None in days:
            raise InputError(column, self._row.given[column], "must be dates, such as 2026-12-21")
        return {day for day in days if day}

    def periods(self, times: Sequence[float], is_new: bool) -> list[float | None]:
        """The years up to each of these observations from the one before, on the dates as they were before they moved
        to open days. Without a start the first is None, unless the trade `is_new` or its schedule is named."""
        period, origin = self.frequency, self.start or (self._calendar.today if is_new else None)
        if period and period != dates.PERIODS["daily"]:
            regular = [period.years] * (len(times) - 1)
            if self.start:
                last = self._unmoved("maturity", self._row.given["maturity"])[1] or self.day_of(self.maturity)
                is_in_days = not period.months
                whole = (last - self.start).days / DAYS_IN_YEAR if is_in_days else dates.years_between(self.start, last)
                return [*regular, whole - sum(regular)]
            return [times[0] if is_new and abs(times[0] - period.years) > FEW_DAYS / 2 else period.years, *regular]
        if self.last_day:
            ends = [dates.years_between(origin or self.day_of(times[0]), self.day_of(time)) for time in times]
        else:
            ends = list(times)
        return [ends[0] if self.start or is_new else None, *(end - before for before, end in pairwise(ends))]

    def listed(self, column: str) -> tuple[float, ...]:
        items = items_of(self._row.given[column], self._row.notation.decimal) if column in self._row.given else ()
        return tuple(self.time(column, item)[0] for item in items)

    def schedule(self, column: str) -> Any:
        """A word stays one only if the maturity is in years."""
        if (cell := self._row.given.get(column)) is None:
            return None
        if isinstance(word := schedule_word(cell), Period):
            return self._by_period(word)
        return word or self._checked_list(column, cell) or None

    def of_file(self, schedule: Any) -> Any:
        """A term file's schedule. Its years count from the start, in whole months if they are such."""
        if isinstance(schedule, str):
            return self._by_period(dates.PERIODS[schedule]) if schedule in dates.PERIODS else schedule
        if not self.last_day:
            return schedule
        months = [(own, round(12 * own)) for own in schedule]
        periods = (
            Period(k) if abs(k / 12 - own) < schedules.TYPED_DATE else Period(0, round(own * DAYS_IN_YEAR))
            for own, k in months
        )
        return tuple(
            self.time_of(self._open(own.after(self.start or self.today, keeps_month_end=True))) for own in periods
        )

    def _checked_list(self, column: str, cell: Any) -> tuple[float, ...]:
        times = self.listed(column)
        if self.last_day and times and (late := max(times)) > self.maturity + 1 / DAYS_IN_YEAR / 2:
            items = items_of(cell, self._row.notation.decimal)
            if day := self.time(column, items[times.index(late)])[1]:
                raise InputError(column, str(day), f"is after the maturity, {self.last_day}, which is the last date")
        if isinstance(cell, str) and (tenor := dates.tenor_in(tidy(cell))) and times[0] < self.maturity:
            word = _WORD_OF.get(tenor, f"every {tidy(cell)}")
            allowed = f"may be a frequency or one date; write {word}, or {self.in_words(times[0])}"
            raise InputError(column, cell, allowed)
        return times

    def _by_period(self, period: Period) -> Any:
        if not self.last_day or self.maturity > limits.MATURITY:
            count = min(self.maturity / period.years * (1 - schedules.SAME_DATE), limits.DATES)
            return _WORD_OF.get(period) or tuple(self.maturity - k * period.years for k in range(int(count), -1, -1))
        if period == dates.PERIODS["daily"]:
            days = self.days.between(self.start or self.today, self.last_day)
        else:
            days = self._forward(period, self.start) if self.start else self._back(period)
        return (*sorted({self.time_of(day) for day in days if day < self.last_day}), self.maturity)

    def _forward(self, period: Period, start: date) -> list[date]:
        days: list[date] = []
        while True:
            day = period.times(len(days) + 1).after(start, keeps_month_end=True)
            if self.maturity - self.time_of(day) < STUB * period.years:
                return list(map(self._open, days))
            days.append(day)

    def _back(self, period: Period) -> list[date]:
        """From the maturity as it was before it moved to an open day."""
        last = self._row.notation.time("maturity", self._row.given["maturity"])[1] or self.today
        days: list[date] = []
        while (day := self._open(period.times(-1 - len(days)).after(last))) > self.today:
            days.append(day)
        return days

    def paid_on(self, times: tuple[float, ...], business_days: int) -> tuple[float, ...]:
        if not self.last_day:
            raise InputError(
                "payment_lag", self._row.given["payment_lag"], "needs a maturity that is a date or a tenor"
            )
        days = self._business_days("payment_calendar") if "payment_calendar" in self._row.given else self.days
        return tuple(self.time_of(days.moved(self.day_of(time), business_days)) for time in times)
