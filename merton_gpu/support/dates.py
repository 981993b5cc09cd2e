"""Dates and tenors as people and programs write them. Nothing here reads the clock, the time zone or the locale."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from ..errors import InputError

DAY_FIRST, MONTH_FIRST = ORDERS = "dmy", "mdy"
DAYS_IN_YEAR = 365

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = "|".join(f"{name[:3]}[a-z]*" for name in _MONTHS)
_TIME_OF_DAY = re.compile(
    r"(?<![\d.])(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})"
    r"[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?:Z|[+-]\d\d:?\d\d)?(?![\d.,%])"
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +(?=\w+[ ./-])", re.I)
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?")
_SPELLED = (
    (
        re.compile(rf"(?<![-./])\b(\d\d?)(?:st|nd|rd|th)?\.?[ /-]?({_MONTH})\.?,?[ /-]?(\d{{4}}|\d\d)\b", re.I),
        r"\1-\2-\3",
    ),
    (re.compile(rf"(?<![\w-])({_MONTH})\.? (\d\d?)(?:st|nd|rd|th)?,? (\d{{4}})\b", re.I), r"\2-\1-\3"),
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_NAMED = re.compile(rf"(\d\d?)-({_MONTH})-(\d{{4}}|\d\d)", re.I)
_TENOR = re.compile(r"(?=.)(?:(\d{1,3})y)?(?:(\d{1,4})m)?(?:(\d{1,4})w)?(?:(\d{1,5})d)?", re.I)
_SERIALS, _SERIAL_ORIGIN = (20_000, 100_000), date(1899, 12, 30)
_SPELLED_TENOR = re.compile(
    r"(?<![\w.])(\d{1,5}(?:\.\d{1,4})?)[ -]?(?=(y|m|w|d))(?:years?|yrs?|months?|mo|weeks?|days?)\b", re.I
)
_PART_OF_YEAR = re.compile(r"(\d{1,3}\.\d{1,4})y", re.I)


class Period(NamedTuple):
    months: int
    days: int = 0

    @property
    def years(self) -> float:
        return self.months / 12 + self.days / DAYS_IN_YEAR

    def times(self, count: int) -> "Period":
        return Period(count * self.months, count * self.days)

    def after(self, day: date, keeps_month_end: bool = False) -> date:
        from dateutil.relativedelta import relativedelta

        is_last = keeps_month_end and self.months and (day + timedelta(1)).day == 1
        return day + relativedelta(months=self.months, day=31 if is_last else None) + timedelta(self.days)


PERIODS = {"daily": Period(0, 1), "weekly": Period(0, 7), "monthly": Period(1), "quarterly": Period(3)}
PERIODS |= {"semiannual": Period(6), "annual": Period(12)}


def as_words(text: str) -> str:
    """With each date or tenor as one word, and without its time of day."""
    text = _TIME_OF_DAY.sub(r"\1", _WEEKDAY.sub("", _SPELLED_TENOR.sub(r"\1\2", text)))
    for pattern, word in _SPELLED:
        text = pattern.sub(word, text)
    return text


def _readings(word: str) -> dict[str, date] | None:
    """The date under each order that makes sense of the word. None if it has not the shape of one."""
    if found := _YEAR_FIRST.fullmatch(word):
        numbers = dict.fromkeys(ORDERS, (int(found[1]), int(found[3]), int(found[4])))
    elif found := _NAMED.fullmatch(word):
        month = next((k for k, name in enumerate(_MONTHS, start=1) if name.startswith(found[2].lower())), 0)
        numbers = dict.fromkeys(ORDERS, (int(found[3]) + 2000 * (len(found[3]) == 2), month, int(found[1])))
    elif found := _YEAR_LAST.fullmatch(word):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        numbers = {DAY_FIRST: (year, second, first), MONTH_FIRST: (year, first, second)} if len(found[4]) == 4 else {}
    else:
        return None
    readings = {}
    for order, (year, month, day) in numbers.items():
        with suppress(ValueError):
            readings[order] = date(year, month, day)
    return readings


def orders_shown(words: Iterable[Any]) -> set[str]:
    """The orders of day and month that these words prove to be in use."""
    found = (_readings(word) or {} for word in words if isinstance(word, str))
    return {order for readings in found if len(readings) == 1 for order in readings}


def looks_like_date(text: str) -> bool:
    return _readings(as_words(text)) is not None


def from_compact(cell: Any) -> Any:
    """20270618 as 2027-06-18, where a time is expected. Any other cell stays as it is."""
    found = _COMPACT.fullmatch(str(cell).strip()) if isinstance(cell, str | int | float) else None
    return "-".join(found.groups()) if found else cell


def tenor_in(word: Any) -> Period | None:
    if not isinstance(word, str):
        return None
    word = _SPELLED_TENOR.sub(r"\1\2", word)
    if found := _PART_OF_YEAR.fullmatch(word):
        length = float(found[1])
        return Period(round(12 * length)) if (12 * length).is_integer() else Period(0, round(DAYS_IN_YEAR * length))
    if found := _TENOR.fullmatch(word):
        years, months, weeks, days = map(int, found.groups("0"))
        return Period(12 * years + months, 7 * weeks + days)
    return None


def is_tenor(word: Any) -> bool:
    return tenor_in(word) is not None


def in_words(time: float, today: date | None) -> str:
    """Its date if today's is known, and else its years."""
    return str(today + timedelta(round(time * DAYS_IN_YEAR))) if today else f"{time:.6g}"


def years_between(start: date, day: date) -> float:
    """A whole month counts as a twelfth, and the days that are left by Actual/365."""
    months = 12 * (day.year - start.year) + day.month - start.month
    months -= Period(months).after(start, keeps_month_end=True) > day
    return months / 12 + (day - Period(months).after(start, keeps_month_end=True)).days / DAYS_IN_YEAR


def refuse_serial(field: str, number: float) -> None:
    """No time in years is so large."""
    if _SERIALS[0] <= number < _SERIALS[1]:
        meant = _SERIAL_ORIGIN + timedelta(int(number))
        allowed = f"looks like a spreadsheet's serial number for {meant}; format the cell as a date, or write that"
        raise InputError(field, number, allowed)


@dataclass(frozen=True)
class Calendar:
    """Counts from the valuation date by Actual/365. Either field is None if it is not known."""

    today: date | None = None
    order: str | None = None

    def date_in(self, field: str, cell: Any) -> date | None:
        """None if the cell is neither a date nor meant for one."""
        if getattr(getattr(cell, "dtype", None), "kind", "") == "M":
            cell = cell.astype("datetime64[D]").item()
        if isinstance(cell, date):
            return cell.date() if isinstance(cell, datetime) else cell
        if not isinstance(cell, str) or (readings := _readings(as_words(cell))) is None:
            return None
        if not readings:
            raise InputError(field, cell, "is no date of the calendar, or has a short year; write one as 2028-01-21")
        if self.order in readings:
            return readings[self.order]
        if self.order is not None:
            raise InputError(field, cell, f"is no date in the order {self.order}; --date-order sets the order")
        if len(dates := set(readings.values())) > 1:
            either = " or ".join(map(str, sorted(dates)))
            raise InputError(field, cell, f"may mean {either}; settle it with --date-order dmy or --date-order mdy")
        return dates.pop()

    def time_in(self, field: str, cell: Any) -> tuple[float, date | None] | None:
        """The years to a date or a tenor, and its date if that is known. None for any other cell."""
        if tenor := tenor_in(cell):
            if self.today is None and not tenor.months:
                return tenor.years, None
            day = tenor.after(self._valuation_date(field, cell, "a tenor"))
        elif (found := self.date_in(field, cell)) is None:
            return None
        else:
            day = found
        return (day - self._valuation_date(field, str(cell), "a date")).days / DAYS_IN_YEAR, day

    def _valuation_date(self, field: str, cell: str, what: str) -> date:
        if self.today is None:
            remedy = "give --valuation-date, or valuation_date in the market file or in Python"
            raise InputError(field, cell, f"is {what}, and there is no valuation date to count from; {remedy}")
        return self.today


def checked_order(field: str, given: Any) -> str | None:
    order = {"day-first": DAY_FIRST, "month-first": MONTH_FIRST}.get(str(given).lower(), str(given).lower())
    if given is not None and order not in ORDERS:
        raise InputError(field, given, "must be dmy or mdy")
    return None if given is None else order


def checked_date(field: str, given: Any, order: str | None = None) -> date | None:
    day = Calendar(order=order).date_in(field, given.strip() if isinstance(given, str) else given)
    if day is None and given is not None:
        raise InputError(field, given, "must be a date, such as 2026-12-21")
    return day
