"""The rows of a book as positions: each with its assets, its currency and its signed quantity."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ..book.book import Book
from ..book.cells import is_blank
from ..book.columns import ASSETS, INVALID, MULTIPLIER, OF_A_POSITION, QUANTITY, SIDE
from ..book.lookalikes import squeezed_choice
from ..book.terms import asset_names, currency_of
from ..contracts.contract import Contract
from ..errors import InputError
from ..support import checks, limits

_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1) | dict.fromkeys(("sell", "s", "short", "sold"), -1)
_IF_BLANK = {QUANTITY: "1", SIDE: "buy"}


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


def check_currencies(book: Book) -> None:
    if not (book.market and book.market.currency) and len(currencies := book.currencies()) > 1:
        allowed = "cannot be added up; give the market its currency and the others' rates, and the rows a currency"
        raise InputError("the book's currencies", ", ".join(currencies), allowed)


def positions_of(book: Book) -> Iterator[tuple[Position, Contract | None]]:
    """Each with its contract, unless it is invalid."""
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
