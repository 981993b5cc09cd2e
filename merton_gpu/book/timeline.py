"""A row's dates: its start, maturity and schedules, on its calendar. All times are years from today."""

import re
from datetime import date, timedelta
from typing import Any

from ..contracts import schedules
from ..contracts.schedules import STUB
from ..errors import InputError
from ..support import dates, limits
from ..support.business_days import BusinessDays, Holidays
from ..support.dates import DAYS_IN_YEAR, Period
from .cells import schedule_word
from .lists import items_of
from .numbers import tidy
from .row import Row

_BUSINESS_DAYS = re.compile(r"(?:t ?\+ ?(\d{1,3})|(\d{1,3}) ?(?:bds?|b|business days?))", re.I)
_WORD_OF = {period: word for word, period in dates.PERIODS.items()}
_FIRST_CALL_MARGIN = 3.5 / DAYS_IN_YEAR
"""A `first_call` of 0.5 years is 182.5 days, and must still admit a date six months on, which may be 181."""


def business_days_in(cell: Any) -> int | None:
    found = _BUSINESS_DAYS.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    return int(found[1] or found[2]) if found else None


class Timeline:
    """`start` and `calendar` count only if the row `has_dates`. With a start, every time is a whole number of days."""

    def __init__(self, row: Row, holidays: Holidays, has_dates: bool) -> None:
        self._row, self._holidays, self._calendar = row, holidays, row.notation.calendar
        self.start = self._read_start() if has_dates and "start" in row.given else None
        self.days = self._business_days("calendar" if has_dates else "")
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
            self.last_day = self.day_of(min(max(self.maturity, -limits.MATURITY), 2 * limits.MATURITY))
            self.maturity = self.time_of(self.last_day)
            if start < self.today:
                self._row.remarks.append("the maturity is in years, so it counts from today; write its date")
        if not 0 < (self.last_day - start).days <= limits.MATURITY * DAYS_IN_YEAR:
            allowed = f"must be after the start, {start}, and within {limits.MATURITY:g} years of it"
            raise InputError("maturity", str(self.last_day), allowed)

    def _business_days(self, column: str) -> BusinessDays:
        codes = re.findall(r"[^\s,;+&|/]+", tidy(str(self._row.given.get(column, ""))).upper())
        if codes and self._calendar.today is None:
            raise InputError(column, " ".join(codes), "needs dates; give --valuation-date, or a market file with one")
        return BusinessDays(column, tuple(codes), self._holidays)

    def _open(self, day: date) -> date:
        return self.days.moved(day) if self.days.codes else day

    def time(self, column: str, cell: Any) -> tuple[float, date | None]:
        """A tenor counts from the start, and moves to an open day."""
        if not (isinstance(cell, str) and (tenor := dates.tenor_in(tidy(cell))) and self._calendar.today):
            return self._row.notation.time(column, cell)
        day = self._open(tenor.after(self.start, keeps_month_end=True) if self.start else tenor.after(self.today))
        return self.time_of(day), day

    def first_call(self) -> float:
        time, day = self.time("first_call", self._row.given["first_call"])
        if day or not self.last_day:
            return time
        return time + (self.time_of(self.start) if self.start else 0.0) - _FIRST_CALL_MARGIN

    def listed(self, column: str) -> tuple[float, ...]:
        items = items_of(self._row.given.get(column, ""), self._row.notation.decimal)
        return tuple(self.time(column, item)[0] for item in items)

    def schedule(self, column: str) -> Any:
        """A word stays one only if the maturity is in years."""
        if (cell := self._row.given.get(column)) is None:
            return None
        if isinstance(word := schedule_word(cell), Period):
            return self._by_period(word)
        return word or self._checked_list(column, cell) or None

    def _checked_list(self, column: str, cell: Any) -> tuple[float, ...]:
        times = self.listed(column)
        if self.last_day and times and (late := max(times)) > self.maturity + 1 / DAYS_IN_YEAR / 2:
            items = items_of(cell, self._row.notation.decimal)
            if day := self.time(column, items[times.index(late)])[1]:
                raise InputError(column, str(day), f"is after the maturity, {self.last_day}, which is the last date")
        if isinstance(cell, str) and (tenor := dates.tenor_in(tidy(cell))) and times[0] < self.maturity:
            word = _WORD_OF.get(tenor, f"every {tidy(cell)}")
            self._row.remarks.append(f"{column} of {tidy(cell)} is read as one date; for a frequency write {word}")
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
