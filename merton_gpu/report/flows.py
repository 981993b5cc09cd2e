"""A book's expected payments, position by position and date by date."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..book.book import Book
from ..book.columns import NOT_CONVERGED, OK
from ..book.table import in_pieces
from ..contracts.contract import Contract
from ..driver import cluster
from ..driver.payments import Payment, payments_of
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..support.dates import in_words
from .positions import positions_of
from .profits import tolerance_of
from .sections import Section
from .statement import Statement


class _Paid(NamedTuple):
    price: float | None
    payments: Sequence[Payment]
    failure: str


def _paid(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[_Paid]:
    found = []
    for contract, quote in zip(contracts, quote_all(contracts, settings), strict=True):
        if math.isinf(quote.error):
            found.append(_Paid(None, (), quote.shortfall))
        else:
            payments, why = payments_of(contract, quote, tolerance_of(contract, settings.tol), settings)
            found.append(_Paid(quote.price, payments, quote.shortfall or (why and f"for its payments, {why}")))
        if progress:
            progress(1)
    return found


def flows_of(name: str, book: Book, settings: Settings, progress: Progress | None) -> Statement:
    """Each position's are in its own currency."""
    positions, rows, today = [], list[Sequence[Any]](), book.notation.calendar.today
    for piece in in_pieces(positions_of(book)):
        found = iter(cluster.apply(_paid, [own for _, own in piece if own], settings, None, progress))
        for position, contract in piece:
            if contract:
                price, payments, failure = next(found)
                message = "; ".join(filter(None, (failure, *contract.all_remarks)))
                position = position._replace(price=price, status=NOT_CONVERGED if failure else OK, message=message)
                by_date = defaultdict[Any, np.ndarray](lambda: np.zeros(2))
                for time, *amounts in payments:
                    by_date[in_words(time, today) if today else round(time, 9)] += (
                        position.quantity or 0.0
                    ) * np.array(amounts)
                rows += [
                    (position.id, day, *own.tolist(), position.currency, position.row) for day, own in by_date.items()
                ]
            positions.append(position)
    meaning = "Risk-neutral expected amounts. A position's present values add up to its value, in its own currency."
    table = Section(
        "flows",
        "By position and date",
        meaning,
        ("id", "date", "expected", "present_value", "currency", "row"),
        rows,
        True,
    )
    return Statement.of(f"Expected payments of {name}" + f" on {today}" * bool(today), positions, [], table)
