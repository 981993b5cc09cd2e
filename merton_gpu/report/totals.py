"""A book's positions, priced and totalled by asset and by pair."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..book.book import Book
from ..book.cells import is_blank
from ..book.columns import INVALID, NOT_CONVERGED, OK, QUANTITY
from ..book.terms import asset_names
from ..contracts.contract import Contract
from ..driver.bumps import Derivatives
from ..driver.derivatives import derivatives_of_all
from ..driver.greeks import doubt
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..model import Input, column_of
from ..quote import Quote
from ..support import checks, limits
from ..support.dates import DAYS_IN_YEAR
from .ladders import SHIFTS, Ladders, ladders_of

PER_CENT, BASIS_POINT = 0.01, 1e-4

_INPUTS: tuple[Input, ...] = ("sigma", 0), ("sigma", 1), ("rho", None), ("rate", None)
_ROWS_AT_ONCE = 64


class Position(NamedTuple):
    """A row of the book. One without a price is in no total."""

    row: int
    id: str
    asset1: str = ""
    asset2: str = ""
    quantity: float | None = None
    price: float | None = None
    value: float | None = None
    status: str = INVALID
    message: str = ""


@dataclass
class Totals:
    valuation_date: date | None
    positions: list[Position] = field(default_factory=list)
    whole: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    by_asset: defaultdict[str, defaultdict[str, float]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(float))
    )
    by_pair: defaultdict[tuple[str, str], defaultdict[str, float]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(float))
    )
    ladders: defaultdict[str | None, np.ndarray] = field(
        default_factory=lambda: defaultdict(lambda: np.zeros(len(SHIFTS)))
    )
    """By asset, and under None for all together."""

    @property
    def problems(self) -> list[Position]:
        """The worst first."""
        listed = [own for own in self.positions if own.status != OK or own.message]
        return sorted(listed, key=lambda own: (own.price is not None, own.status == OK))

    def add(
        self, position: Position, contract: Contract, quote: Quote, risk: Derivatives, ladders: Ladders
    ) -> Position:
        doubted = {f"d_{column_of(one)}": error for one, error in (risk.doubtful or {}).items()}
        failures = [
            f"for the {what}, {own.message}"
            for what, own in (("sensitivities", risk), ("ladders", ladders))
            if own.message
        ]
        message = "; ".join(filter(None, (quote.message, *failures[: quote.converged * len(failures)], doubt(doubted))))
        position = position._replace(status=OK if quote.converged and not failures else NOT_CONVERGED, message=message)
        if math.isinf(quote.error):
            return position
        quantity, names = position.quantity or 0.0, (position.asset1, position.asset2)
        moves = PER_CENT * np.array(contract.spot)
        gamma = quantity * np.outer(moves, moves) * quote.gamma
        self.whole["value"] += quantity * quote.price
        self.whole["error"] += abs(quantity) * quote.error
        self.whole["rate"] += quantity * BASIS_POINT * risk.values["rate", None]
        self.whole["theta"] += quantity * quote.theta / DAYS_IN_YEAR
        for asset, name in enumerate(names):
            self.by_asset[name]["delta"] += quantity * moves[asset] * quote.delta[asset]
            self.by_asset[name]["gamma"] += gamma[asset, asset]
            self.by_asset[name]["vega"] += quantity * PER_CENT * risk.values["sigma", asset]
        first, second, both = quantity * ladders.profits
        self.ladders[None] += both
        if names[0] == names[1]:  # Its two prices can only move together.
            self.by_asset[names[0]]["gamma"] += 2 * gamma[0, 1]
            self.ladders[names[0]] += both
        else:
            pair = self.by_pair[min(names), max(names)]
            pair["gamma"] += gamma[0, 1]
            pair["correlation"] += quantity * PER_CENT * risk.values["rho", None]
            self.ladders[names[0]] += first
            self.ladders[names[1]] += second
        return position._replace(price=quote.price, value=quantity * quote.price)


def total(book: Book, settings: Settings, progress: Progress | None = None) -> Totals:
    totals, rows = Totals(book.notation.calendar.today), _positions(book)
    while piece := list(islice(rows, _ROWS_AT_ONCE)):
        contracts = [contract for _, contract in piece if contract]
        risks = derivatives_of_all(contracts, settings, inputs=_INPUTS)
        results = zip(contracts, quote_all(contracts, settings), risks, ladders_of(contracts, settings), strict=True)
        totals.positions += [
            totals.add(position, *next(results)) if contract else position for position, contract in piece
        ]
        if progress:
            progress(len(piece))
    return totals


def _positions(book: Book) -> Iterator[tuple[Position, Contract | None]]:
    assert book.market is not None
    for line, cells in book.rows():
        position = Position(line, book.id_of(cells))
        try:
            named = book.named(cells)
            contract, (first, second) = book.contract(cells), asset_names(named, book.market)
            given = 1.0 if is_blank(named.get(QUANTITY)) else book.notation.number(QUANTITY, named[QUANTITY])
            quantity = checks.number(QUANTITY, given, -limits.AMOUNT, limits.AMOUNT)
        except InputError as error:
            yield position._replace(message=str(error)), None
        else:
            yield position._replace(asset1=first, asset2=second, quantity=quantity), contract
