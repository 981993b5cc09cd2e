"""The days on which all of some markets are open: the `holidays` package's, by NumPy's business days."""

from collections.abc import Mapping
from datetime import date
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError

Holidays = Mapping[str, tuple[date, ...]]
"""A market file's own, by their codes."""

_WEEKEND = {5, 6}
_SAME_MARKET = {"XTKS": "XJPX", "XOSE": "XJPX", "XVTX": "XSWX", "XKOS": "XKRX", "MTAA": "XMIL", "BMEX": "XMAD"}
_SAME_MARKET |= dict.fromkeys(("XNGS", "XNMS", "XNCM", "NASDAQ"), "XNAS") | dict.fromkeys(
    ("ARCX", "XASE", "BATS"), "XNYS"
)
_SAME_MARKET |= dict.fromkeys(("TARGET", "TARGET2", "EUTA"), "XECB") | {"XETRA": "XETR"}
"""Usual codes that `holidays` has under another."""
_OF_CURRENCY = {"USD": "USNY", "EUR": "XECB", "GBP": "XLON", "JPY": "XJPX", "CHF": "XSWX", "HKD": "XHKG", "KRW": "XKRX"}
_OF_CURRENCY |= {"CAD": "XTSE", "AUD": "XASX", "SGD": "XSES", "SEK": "XSTO", "CNY": "XSHG", "INR": "XNSE"}


class BusinessDays:
    """With no `codes`, every weekday. Errors name the `field`."""

    def __init__(self, field: str, codes: tuple[str, ...], own: Holidays) -> None:
        self._field, self.codes, self._own = field, codes, tuple(day for code in codes for day in own.get(code, ()))
        self._known = tuple(known for code in codes if (known := _SAME_MARKET.get(code, code)) in _codes())
        for code in codes:
            if _SAME_MARKET.get(code, code) not in _codes() and code not in own:
                raise InputError(field, code, f"is no known market's code, such as XNYS; {_advice(code, own)}")
        self._own += tuple(day for code in self._known if code not in codes for day in own.get(code, ()))

    @property
    def weekend(self) -> set[int]:
        return _weekend(self._known)

    def moved(self, day: date, count: int = 0) -> date:
        """So many open days later. With none, the day itself if it is open, and else the next that is."""
        calendar = self._calendar(day, day.year + 2)
        found: Any = np.busday_offset(day, count, "preceding" if count else "following", busdaycal=calendar).item()
        self.check(found)
        return found

    def between(self, after: date, last: date) -> list[date]:
        self.check(last)
        days = np.arange(np.datetime64(after) + 1, np.datetime64(last) + 1)
        return days[np.is_busday(days, busdaycal=self._calendar(after, last.year))].tolist()

    def _calendar(self, first: date, last_year: int) -> np.busdaycalendar:
        self.check(first)
        return _calendar(self._known, self._own, first.year - 1, max(last_year, first.year))

    def check(self, day: date) -> None:
        for code in self._known:
            first, last = _market(code).start_year, _market(code).end_year
            if not first <= day.year <= last:
                raise InputError(self._field, code, f"is known from {first} to {last}, and the row needs {day}")


def _advice(code: str, own: Holidays) -> str:
    """A code of another market may be spelt almost alike, so that is only a question."""
    if code in _OF_CURRENCY:
        return f"it is a currency, for which {_OF_CURRENCY[code]} may serve"
    near = get_close_matches(code[:20], [*_codes(), *own], n=1, cutoff=0.0)[0]
    return f"the nearest in spelling is {near}, which may be of another country; a market file may have its holidays"


def _weekend(codes: tuple[str, ...]) -> set[int]:
    return set().union(*(_market(code).weekend for code in codes)) or _WEEKEND


@lru_cache(1)
def _codes() -> frozenset[str]:
    import holidays

    return frozenset(holidays.list_supported_financial())


@lru_cache(64)
def _market(code: str) -> Any:
    import holidays

    return holidays.financial_holidays(code)


@lru_cache(4096)
def _closed(code: str, year: int) -> tuple[date, ...]:
    import holidays

    return tuple(holidays.financial_holidays(code, years=year))


@lru_cache(256)
def _calendar(codes: tuple[str, ...], own: tuple[date, ...], first: int, last: int) -> np.busdaycalendar:
    weekend = _weekend(codes)
    closed = [day for code in codes for year in range(first, last + 1) for day in _closed(code, year)]
    return np.busdaycalendar([day not in weekend for day in range(7)], np.array([*closed, *own], "datetime64[D]"))
