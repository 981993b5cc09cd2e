"""The rows of an option chain as numbers, read as a book's are."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cache
from itertools import islice
from pathlib import PurePath
from statistics import median
from typing import Any, NamedTuple

from ..book.cells import Evidence, Notation, is_blank
from ..book.lookalikes import squeezed, squeezed_choice
from ..book.numbers import tidy
from ..book.table import ReadOptions, Table
from ..errors import InputError
from ..market_file import MarketFile
from ..support import checks, limits
from .layouts import layout_of

_SIGNS = {"call": 1, "calls": 1, "c": 1, "ce": 1, "put": -1, "puts": -1, "p": -1, "pe": -1}
_STYLES = {"european": False, "e": False, "american": True, "a": True}
_OCC_SYMBOL = re.compile(r"(?:O:)?([A-Z][A-Z.]{0,5}\d?) *(\d{6})([CP])(\d{8}|[\d.]{1,9})")
_WORDS = "asset", "type", "exercise", "contract", "root"
_DATE_IN_NAME = re.compile(r"\d\d?-[A-Za-z]{3}-\d{4}")
_PER_CENT = 3.0
"""If most volatilities are above this, they are in per cent."""
_HIGHEST_MONEYNESS = 5.0
_LONGEST_WEEKEND = 4
"""In days."""


class Defaults(NamedTuple):
    """For quotes that do not say."""

    asset: str | None = None
    maturity: Any = None
    exercise: str = "european"
    file_name: str = ""
    """NSE puts the expiry there alone."""


@dataclass(slots=True)
class Listing:
    """One option of the chain. A number that the file does not give is None."""

    row: int
    asset: str
    key: str
    """Its maturity as a market file has it: a date if it has one."""
    maturity: float
    strike: float
    sign: int
    """1 for a call, −1 for a put, and 0 if it is not known."""
    is_american: bool
    implied_vol: float | None
    price: float | None
    last: float | None
    bid: float | None
    ask: float | None
    weight: float | None
    root: str = ""
    """Of its symbol, if that is known."""

    @property
    def mid(self) -> float | None:
        return (self.bid + self.ask) / 2 if self.bid and self.ask and self.bid <= self.ask else None


def read_chain(
    table: Table, market: MarketFile, options: ReadOptions, defaults: Defaults, left_out: Counter[str]
) -> tuple[list[Listing], dict[int, str], list[str]]:
    """What could be read; by their rows, why the others could not; and notes on the file."""
    rows = list(
        islice(((line, cells) for line, cells in table.rows() if not all(map(is_blank, cells))), limits.QUOTES + 1)
    )
    in_name = _DATE_IN_NAME.search(PurePath(defaults.file_name).name)
    layout, width = layout_of(table.header, bool(defaults.maturity or in_name)), len(table.header)
    named = [(line, cells, own) for line, cells in rows for own in layout.quotes_in(cells)]
    if max(len(rows), len(named)) > limits.QUOTES:
        raise InputError("quotes", defaults.file_name or "frame", f"may have at most {limits.QUOTES} quotes")
    idle = dict.fromkeys(
        str(cell) for k, cell in enumerate(table.header) if k not in layout.used and not is_blank(cell)
    )
    notes = [*table.notes, *[f"not used in the fit: {', '.join(idle)}"] * bool(idle)]
    if in_name and not defaults.maturity and not any(own.keys() & {"maturity", "contract"} for *_, own in named):
        defaults = defaults._replace(maturity=in_name[0])
        notes.append(f"the expiry, {in_name[0]}, is taken from the file's name")
    evidence = Evidence()
    evidence.see(
        {
            (name, cell)
            for *_, own in named
            for name, cell in own.items()
            if name not in _WORDS and isinstance(cell, str)
        }
    )
    notation = evidence.notation(options.decimal, table.usual_decimal, market.valuation_date, options.date_order)
    named = _of_one_day(named, notation, left_out)
    reader, listings, unusable, bare = _Reader(market, notation, defaults), [], {}, []
    for line, cells, own in named:
        try:
            if extra := [cell for cell in cells[width:] if not is_blank(cell)]:
                raise InputError("cells", extra, f"lie beyond the header's {width} columns")
            listings.append(reader.listing(line, own))
            bare += [listings[-1]] if listings[-1].implied_vol and "%" not in str(own["implied_vol"]) else []
        except InputError as error:
            unusable[line] = str(error)
    if layout.has_per_cent or 2 * sum((own.implied_vol or 0.0) > _PER_CENT for own in bare) > len(bare):
        notes += ["the volatilities are read as per cent"] * bool(bare)
        for listing in bare:
            listing.implied_vol = (listing.implied_vol or 0.0) / 100
    listings = _of_one_root(listings, left_out)
    if layout.may_be_in_thousandths and _are_in_thousandths(listings, market):
        notes.append("the strikes are read as thousandths, as their vendor writes them")
        for listing in listings:
            listing.strike /= 1000
    return (
        listings,
        unusable,
        notes + [f"options on {root} are taken for {own}" for root, own in reader.renamed.items()],
    )


Named = list[tuple[int, Any, dict[str, Any]]]
"""For each quote: its row's number and cells, and its own cells by name."""


def _of_one_day(named: Named, notation: Notation, left_out: Counter[str]) -> Named:
    """The valuation date's. A file of one day may be of the last close before it."""
    day_of, today = cache(lambda cell: notation.day("the date of a quote", cell)), notation.calendar.today
    days = {day for *_, own in named if "date" in own and (day := day_of(own["date"]))}
    if today in days:
        kept = [own for own in named if "date" not in own[2] or day_of(own[2]["date"]) in (today, None)]
        left_out["of another day than the valuation date"] += len(named) - len(kept)
        return kept
    if len(days) > 1 or (days and today and not 0 <= (today - max(days)).days <= _LONGEST_WEEKEND):
        span = f"{len(days)} days from {min(days)} to {max(days)}" if len(days) > 1 else str(max(days))
        allowed = (
            f"must include the valuation date, {today}; keep one day's rows, and give its spots and --valuation-date"
        )
        raise InputError("the date of the quotes", span, allowed)
    return named


def _of_one_root(listings: list[Listing], left_out: Counter[str]) -> list[Listing]:
    """A root that ends in a digit is of contracts adjusted to deliver something else. Weeklies add a letter."""
    roots: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for own in listings:
        roots[own.asset][own.root] += bool(own.root)
    kept = set()
    for asset, counts in roots.items():
        name = squeezed(asset).upper()
        usual = [root for root, _ in (+counts).most_common() if not root[-1].isdigit()]
        main = name if any(_is_same_root(name, root) for root in counts) else next(iter(usual), name)
        kept |= {(asset, root) for root in counts if not root or _is_same_root(main, root) or _is_same_root(root, main)}
        left_out.update(
            {f"of another root, {root}": count for root, count in counts.items() if (asset, root) not in kept}
        )
    return [own for own in listings if (own.asset, own.root) in kept]


def _is_same_root(root: str, other: str) -> bool:
    return other in (root, f"{root}W", f"{root}P", f"{root}Q")


def _are_in_thousandths(listings: list[Listing], market: MarketFile) -> bool:
    return bool(listings) and median(own.strike / (market.value("spot", own.asset) or 1.0) for own in listings) > 100


class _Reader:
    def __init__(self, market: MarketFile, notation: Notation, defaults: Defaults) -> None:
        self._market, self._notation, self._defaults = market, notation, defaults
        self._asset = market.assets[0] if len(market.assets) == 1 else None
        if defaults.asset is not None:
            self._asset = market.named("asset", defaults.asset)
        checks.choice("exercise", defaults.exercise, ("european", "american"))
        self._maturity, self._of_root = cache(self._read_maturity), cache(self._asset_of_root)
        self.renamed: dict[str, str] = {}

    def listing(self, line: int, given: Mapping[str, Any]) -> Listing:
        cells = {"maturity": self._defaults.maturity} if self._defaults.maturity else {}
        cells |= self._with_symbol(given)
        for name in ("maturity", "strike"):
            if name not in cells:
                raise InputError(name, "", "is required")
        if "asset" not in cells and "root" in cells:
            cells["asset"] = self._of_root(squeezed(cells["root"]).upper())
        if "asset" not in cells and self._asset is None:
            raise InputError("asset", "", "is required, since the market has several; --asset names one for all quotes")
        named = cells.get("asset", self._asset)
        asset = self._market.named("asset", tidy(named) if isinstance(named, str) else named)
        may_be_relative = "is_in_matrix" in cells or "is_relative" in cells
        strike = self._notation.number("moneyness" if may_be_relative else "strike", cells["strike"])
        if "%" in str(cells["strike"]) or "is_relative" in cells:
            is_in_per_cent = "%" not in str(cells["strike"]) and strike > _HIGHEST_MONEYNESS
            strike *= self._market.value("spot", asset) / (100 if is_in_per_cent else 1)
        for side in ("bid", "ask"):
            if side in cells and self._notation.number(side, cells[side]) == -1:  # A feed's mark of an empty market.
                cells[side] = 0.0
        numbers = [
            checks.number(name, self._notation.number(name, cells[name]), 0.0, limits.AMOUNT) if name in cells else None
            for name in ("implied_vol", "price", "last", "bid", "ask", "weight")
        ]
        if all(own is None for own in numbers) and "is_listed" not in cells:
            raise InputError("implied_vol", "", "is required")
        needs_type = numbers[0] is None
        if needs_type and "type" not in cells:
            raise InputError("type", "", "is required")
        word = squeezed(cells.get("type", ""))
        sign = _SIGNS[checks.choice("type", word, _SIGNS)] if needs_type else _SIGNS.get(word, 0)
        style = _STYLES[squeezed_choice("exercise", cells.get("exercise", self._defaults.exercise), _STYLES)]
        key, years = self._maturity(cells["maturity"])
        vol, price, last, bid, ask, weight = numbers
        strike, root = checks.positive("strike", strike), squeezed(cells.get("root", "")).upper()
        return Listing(line, asset, key, years, strike, sign, style, vol, price, last, bid, ask, weight, root)

    def _with_symbol(self, cells: Mapping[str, Any]) -> Mapping[str, Any]:
        """With what an option's symbol says, such as SPY270319C00080000, unless a column says it."""
        for name in ("contract", "asset"):
            if isinstance(cell := cells.get(name), str) and (found := _OCC_SYMBOL.fullmatch(tidy(cell))):
                root, day, side, strike = found.groups()
                told = {"maturity": f"20{day[:2]}-{day[2:4]}-{day[4:]}", "type": side, "root": root}
                told |= {"strike": int(strike) / 1000} if len(strike) == 8 and strike.isdigit() else {}
                return told | {key: own for key, own in cells.items() if key != name}
        return cells

    def _asset_of_root(self, root: str) -> str:
        """Weeklies add a letter to it, and adjusted contracts a digit."""
        for name in (root, re.sub(r"[WPQ\d]$", "", root)):
            with suppress(InputError):
                return self._market.named("asset", name)
        if self._asset is not None and (
            self._defaults.asset
            or not self.renamed
            or any(root.startswith(own) or own.startswith(root) for own in self.renamed)
        ):
            return self.renamed.setdefault(root, self._asset)
        return root

    def _read_maturity(self, cell: Any) -> tuple[str, float]:
        years, day = self._notation.maturity(cell)
        years = checks.number("maturity", years, 0.0, limits.MATURITY)
        return day.isoformat() if isinstance(day, date) else repr(years), years
