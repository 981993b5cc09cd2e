"""A book's positions, priced and totalled in the market's currency: by asset, by pair and by currency."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..book.book import Book
from ..book.cells import is_blank
from ..book.columns import ASSETS, INVALID, MULTIPLIER, NOT_CONVERGED, OF_A_POSITION, OK, QUANTITY, SIDE, by_pair
from ..book.lookalikes import squeezed_choice
from ..book.terms import asset_names, currency_of
from ..contracts.contract import Contract
from ..driver import cluster
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..market_file import MarketFile
from ..support import checks, limits
from ..support.axes import unlike_pairs_of
from .ladders import SHIFTS
from .measures import Measures, measure
from .scenarios import Scenarios, refuse_negative_volatility
from .vega import Bucket, Refits

_ROWS_AT_ONCE = 32
_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1) | dict.fromkeys(("sell", "s", "short", "sold"), -1)
_IF_BLANK = {QUANTITY: "1", SIDE: "buy"}
_SHARE_THAT_MATTERS = 0.01
"""Of the book's gross amount of a Greek. A smaller doubt stays beside its position."""


class Position(NamedTuple):
    """A row of the book. One without a price is in no total."""

    row: int
    id: str
    asset1: str = ""
    asset2: str = ""
    asset3: str = ""
    currency: str = ""
    """Of its price."""
    quantity: float | None = None
    """With its side and its multiplier."""
    price: float | None = None
    value: float | None = None
    status: str = INVALID
    message: str = ""


def _sums() -> defaultdict[Any, float]:
    return defaultdict(float)


@dataclass
class Totals:
    market: MarketFile
    scenarios: dict[str, float | None] = field(default_factory=dict)
    """None if a row lacks it."""
    vegas: dict[Bucket, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    positions: list[Position] = field(default_factory=list)
    greeks: dict[int, dict[str, float]] = field(default_factory=dict)
    """By row, as the next two are."""
    doubts: dict[int, dict[str, float]] = field(default_factory=dict)
    levels: dict[int, dict[str, float]] = field(default_factory=dict)
    whole: defaultdict[str, float] = field(default_factory=_sums)
    by_asset: defaultdict[str, defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    by_pair: defaultdict[tuple[str, str], defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    by_currency: defaultdict[str, defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    ladders: defaultdict[str | None, np.ndarray] = field(
        default_factory=lambda: defaultdict(partial(np.zeros, len(SHIFTS)))
    )
    """By asset, and under None for all together."""

    @property
    def problems(self) -> list[Position]:
        """The worst first."""
        gross, listed = _sums(), []
        for greeks in self.greeks.values():
            for name, value in greeks.items():
                gross[name.rstrip("123")] += abs(value)
        gross["vega to the quotes"] = sum(map(abs, self.vegas.values()))
        for own in self.positions:
            doubts = self.doubts.get(own.row, {}).items()
            doubt = in_words(
                {name: error for name, error in doubts if not error <= _SHARE_THAT_MATTERS * gross[name.rstrip("123")]}
            )
            if own.status != OK or own.message or doubt:
                listed.append(own._replace(message="; ".join(filter(None, (own.message, doubt)))))
        return sorted(listed, key=lambda own: (own.price is not None, own.status == OK))

    def add(self, position: Position, unit: Measures) -> Position:
        message = "; ".join(filter(None, (*unit.failures, *unit.remarks, position.message)))
        position = position._replace(status=NOT_CONVERGED if unit.failures else OK, message=message)
        if unit.price is None:
            return position
        names, buckets = (
            [name for name in (position.asset1, position.asset2, position.asset3) if name],
            list(self.vegas),
        )
        quantity = (position.quantity or 0.0) * self.market.currencies.get(position.currency, 1.0)
        greeks = self.greeks[position.row] = {name: quantity * own + 0.0 for name, own in unit.greeks.items()}
        self.doubts[position.row] = {name: abs(quantity) * own for name, own in unit.doubts.items()}
        self.levels[position.row] = unit.levels
        self.whole["value"] += quantity * unit.price
        self.whole["error"] += abs(quantity) * unit.error
        for name in ("rate", "theta", "jumps"):
            self.whole[name] += greeks[name]
        for asset, name in enumerate(names, start=1):
            for kind in ("delta", "gamma", "vega", "dividend"):
                self.by_asset[name][kind] += greeks[f"{kind}{asset}"]
            # Its yield holds the rate that the row pays in, less its own.
            self.by_currency[position.currency]["rate"] += greeks[f"dividend{asset}"]
            self.by_currency[self.market.currency_of(name)]["rate"] -= greeks[f"dividend{asset}"]
        self.by_currency[position.currency]["rate"] += greeks["rate"]
        self.by_currency[position.currency]["value"] += quantity * unit.price
        for name, profit in unit.scenarios.items():
            so_far = self.scenarios[name]
            self.scenarios[name] = None if profit is None or so_far is None else so_far + quantity * profit
        for number, vega in unit.vegas:
            self.vegas[buckets[number]] += quantity * vega
        *alone, together = quantity * np.array(unit.ladders)
        self.ladders[None] += together
        for (k, m), correlation in zip(unlike_pairs_of(len(names)), by_pair("correlation"), strict=False):
            if names[k] == names[m]:
                self.by_asset[names[k]]["gamma"] += 2 * greeks[f"gamma{k + 1}{m + 1}"]
            else:
                pair = self.by_pair[min(names[k], names[m]), max(names[k], names[m])]
                pair["gamma"] += greeks[f"gamma{k + 1}{m + 1}"]
                pair["correlation"] += greeks[correlation]
        # The two prices of one asset can only move together.
        for name, ladder in [(names[0], together)] if len(set(names)) == 1 else zip(names, alone, strict=True):
            self.ladders[name] += ladder
        return position._replace(price=unit.price, value=quantity * unit.price)


def in_words(doubts: dict[str, float]) -> str:
    return ", ".join(f"{name} may be off by {error:.2g} in money" for name, error in doubts.items())


@dataclass(frozen=True)
class Request:
    """What a report is to hold, and where it is worked out."""

    settings: Settings
    scenarios: Scenarios = field(default_factory=dict)
    refits: Refits | None = None
    client: Any = None

    def check(self, book: Book) -> None:
        """Whatever would spoil a total, before any row is priced."""
        if not (book.market and book.market.currency) and len(currencies := book.currencies()) > 1:
            allowed = "cannot be added up; give the market its currency and the others' rates, and the rows a currency"
            raise InputError("the book's currencies", ", ".join(currencies), allowed)
        falling = {
            name: own
            for name, own in self.scenarios.items()
            if any(one.factor == "vol" and one.amount < 0 for one in own)
        }
        for position, contract in _positions(book) if falling else ():
            for name, shifts in falling.items():
                if contract:
                    refuse_negative_volatility(name, shifts, contract, position.row)

    def pieces(self, book: Book, skip: int = 0, progress: Progress | None = None) -> Iterator[list[Any]]:
        """For each row after the first `skip`, its measures, or None if it is invalid."""
        rows, pricer = islice(_positions(book), skip, None), partial(measure, self.scenarios, self.refits)
        while piece := [contract for _, contract in islice(rows, _ROWS_AT_ONCE * (16 if self.client else 1))]:
            contracts = [own for own in piece if own]
            found = iter(cluster.apply(pricer, contracts, self.settings, self.client, progress))
            yield [own and next(found) for own in piece]
            if progress:
                progress(len(piece) - len(contracts))

    def total(self, book: Book, measures: Iterable[Sequence[Any] | None]) -> Totals:
        assert book.market is not None
        totals = Totals(book.market, dict.fromkeys(self.scenarios, 0.0), notes=list(book.notes))
        if self.refits:
            totals.vegas, totals.notes = dict.fromkeys(self.refits.buckets, 0.0), totals.notes + self.refits.notes
        for (position, _), own in zip(_positions(book), measures, strict=True):
            totals.positions.append(totals.add(position, Measures(*own)) if own else position)
        return totals


def _positions(book: Book) -> Iterator[tuple[Position, Contract | None]]:
    for line, cells, contract in book.parsed():
        position = Position(line, book.id_of(cells))
        if isinstance(contract, str):
            yield position._replace(message=contract), None
            continue
        try:
            names = asset_names(named := book.named(cells), book.market)
            quantity, currency = _quantity(named, book), currency_of(named, book.market) if book.market else ""
        except InputError as error:
            yield position._replace(message=str(error)), None
        else:
            assets: dict[str, Any] = dict(zip(ASSETS, names, strict=False))
            yield position._replace(**assets, currency=currency, quantity=quantity), replace(contract, assets=names)


def _quantity(named: dict[str, Any], book: Book) -> float:
    given = {name: named[name] for name in OF_A_POSITION if not is_blank(named.get(name))}
    quantity, multiplier = (book.notation.number(name, given.get(name, 1.0)) for name in (QUANTITY, MULTIPLIER))
    quantity = checks.number(QUANTITY, quantity, -limits.AMOUNT, limits.AMOUNT) * checks.positive(
        MULTIPLIER, multiplier
    )
    sign = _SIGNS[squeezed_choice(SIDE, given.get(SIDE, "buy"), _SIGNS)]
    if quantity < 0 and SIDE in given and sign > 0:
        raise InputError(SIDE, given[SIDE], "contradicts the negative quantity; for a short position write sell")
    for name, default in _IF_BLANK.items():
        if name in book.filled - given.keys() and not (name == SIDE and quantity < 0):
            raise InputError(name, "", f"is blank, and other rows fill it; write it, such as {default}")
    return quantity if quantity < 0 else sign * quantity
