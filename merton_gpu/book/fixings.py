"""Past closes, from any number of files."""

import hashlib
import math
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from difflib import get_close_matches
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from ..errors import InputError
from ..support import checks
from ..support.dates import DAYS_IN_YEAR
from .cells import Evidence, Notation
from .closes import CLOSES, Close, closes_in
from .numbers import tidy
from .table import Heading, ReadOptions, Table
from .vendors import MARKET_SUFFIXES

_LEAST_SUDDEN, _HIGHEST_VOLATILITY = math.log(1.39), 2.0
"""A move is sudden if its logarithm exceeds the first, and the second times √years. A split of 3 for 2 is ln 1.5."""
_SATURDAY, _SUNDAY = 5, 6
VOLATILITY = re.compile(r"(.+?)[ _.-]+(?:implied[ _.-]?)?(?:volatility|vol|iv)(?![a-z])[ _.-]*(.*)")
"""The name of a series of implied volatilities: its asset, and its tenor."""
_DECORATION = re.compile(rf"^(?:\^|\w+:)|(?:[. ](?:{'|'.join(MARKET_SUFFIXES.split())}))?(?: (?:equity|index))?$")


class Move(NamedTuple):
    day: date
    before: float
    close: float

    @property
    def factor(self) -> float:
        return self.close / self.before


def is_sudden(move: Move, since: date) -> bool:
    years = (move.day - since).days / DAYS_IN_YEAR
    return abs(math.log(move.factor)) > max(_LEAST_SUDDEN, _HIGHEST_VOLATILITY * math.sqrt(years))


class Series:
    """One asset's. A close that cannot be read, or that is given twice over, spoils only the rows that need it."""

    def __init__(self, name: str, closes: dict[date, float | str], why_none: str = "") -> None:
        self.name, self._closes, self.why_none = name, closes, why_none
        self._read = dict(sorted((day, own) for day, own in closes.items() if not isinstance(own, str)))
        self._days = list(self._read)

    @cached_property
    def listed(self) -> list[date]:
        """The days that have a close, whether or not it can be read."""
        return sorted(self._closes)

    def has(self, day: date) -> bool:
        return day in self._read

    def close(self, day: date, remedy: str = "") -> float:
        found = self._closes.get(day, self.why_none or f"it is missing from the fixings{remedy}")
        if isinstance(found, str):
            raise InputError(f"the close of {self.name}", str(day), f"is needed, but {found}")
        return found

    def days_between(self, first: date, end: date) -> list[date]:
        """Those before the end that have a close."""
        return self._days[bisect_left(self._days, first) : bisect_left(self._days, end)]

    @cached_property
    def sudden_moves(self) -> list[Move]:
        moves = ((Move(day, self._read[since], self._read[day]), since) for since, day in pairwise(self._days))
        return [move for move, since in moves if is_sudden(move, since)]

    @cached_property
    def shifted_days(self) -> list[date]:
        """Sundays that start a run of closes in a week with no Friday, and Saturdays that end one with no Monday."""

        def has(day: date, *offsets: int) -> bool:
            return any(day + timedelta(own) in self._read for own in offsets)

        sides = {_SUNDAY: 1, _SATURDAY: -1}
        weekend = ((day, sides[day.weekday()]) for day in self._days if day.weekday() in sides)
        return [day for day, side in weekend if has(day, side) and not has(day, -2 * side, 5 * side)]


def _key(name: Any) -> str:
    return tidy(str(int(name) if isinstance(name, float) and name.is_integer() else name)).casefold()


class Fixings:
    def __init__(self, tables: Iterable[tuple[str, Table]], options: ReadOptions, heading: Heading = CLOSES) -> None:
        """Each table comes after the name of its file, which is the asset if it names none."""
        self._closes: defaultdict[str, dict[date, float | str]] = defaultdict(dict)
        self._files, self._kind = set[str](), heading.kind
        self._series: dict[str, Series] = {}
        for name, table in tables:
            self._files.add(_key(name))
            self._read(list(closes_in(table, name, heading)), table, options)

    def _read(self, closes: list[Close], table: Table, options: ReadOptions) -> None:
        evidence = Evidence()
        evidence.see({("close", cell) for own in closes for cell in (own.day, own.value) if isinstance(cell, str)})
        notation = evidence.notation(options.decimal, table.usual_decimal, None, options.date_order)
        key_of, is_volatility, days = cache(_key), cache(VOLATILITY.fullmatch), dict[Any, date]()
        for line, asset, cell, value, beyond in closes:
            own = self._closes[key_of(asset)]
            if not line:
                continue
            if cell not in days:
                days[cell] = _day(f"the date in row {line} of the {self._kind}", cell, notation)
            try:
                if beyond:
                    raise InputError("cells", beyond, "lie beyond the header")
                close = checks.positive(
                    "close", notation.number("volatility" if is_volatility(key_of(asset)) else "close", value)
                )
            except InputError as error:
                own[days[cell]] = f"in row {line}, {error}"
            else:
                if own.setdefault(days[cell], close) != close:
                    own[days[cell]] = f"row {line} gives another than an earlier row"

    def of(self, asset: str) -> Series:
        if asset not in self._series:
            found = self._names_like(_key(asset))
            closes = self._closes[found[0]] if len(found) == 1 else {}
            self._series[asset] = Series(asset, closes, "" if closes else self._why_none(_key(asset), found))
        return self._series[asset]

    @property
    def names(self) -> list[str]:
        """In lower case."""
        return list(self._closes)

    def is_of(self, name: str, asset: str) -> bool:
        """Whether one of the `names`, or the start of one, is that asset's."""
        return name == _key(asset) or [name] == self._names_like(_key(asset))

    def _names_like(self, key: str) -> list[str]:
        """Its own; or with a vendor's mark of the market on one side only; or a file's name of which it is a word."""
        if key in self._closes:
            return [key]
        bare, word = _DECORATION.sub("", key), re.compile(rf"(?:^|[ _-]){re.escape(key)}(?:$|[ _])")
        return [
            own
            for own in self._closes
            if own == bare or _DECORATION.sub("", own) == key or (own in self._files and word.search(own))
        ]

    def _why_none(self, key: str, alike: list[str]) -> str:
        if len(alike) == 1:
            return "its column is empty"
        if alike:
            return f"the {self._kind} have {' and '.join(map(str.upper, alike))}, and either may be meant"
        if not (near := get_close_matches(key[:100], self._closes, n=1, cutoff=0.0)):
            return f"it is missing from the {self._kind}, which have no closes"
        if near[0] in self._files:
            taken = f"The file {near[0]} names no asset, so its name is taken; name it {key.upper()}"
            return f"it is missing from the {self._kind}. {taken}"
        return f"it is missing from the {self._kind}, whose nearest asset is {near[0].upper()}"

    @property
    def digest(self) -> str:
        closes = (((asset, day), own) for asset, series in self._closes.items() for day, own in series.items())
        return hashlib.sha256(repr(sorted(closes)).encode()).hexdigest()


def _day(field: str, cell: Any, notation: Notation) -> date:
    if (day := notation.day(field, cell)) is None:
        raise InputError(field, cell, "must be a date, such as 2026-12-21")
    return day
