"""Pricing a pandas DataFrame."""

import logging
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ..driver.routes import Settings
from ..errors import AccuracyWarning, InputError, optional_module
from ..market import market_of
from ..method import Method
from ..support.dates import checked_date
from ..support.progress import progress_bar
from .book import Book
from .columns import OK
from .header import Use
from .lookalikes import is_unsupported, looks_like, squeezed
from .sources import fixings_of
from .streaming import Pricing
from .table import ReadOptions, table_of
from .terms import is_note

log = logging.getLogger("merton_gpu")


def price_frame(
    frame: Any,
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
    sensitivities: bool = False,
    greek_errors: bool = False,
    market: Any = None,
    fixings: Any = None,
    solve_for: str | None = None,
    valuation_date: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    progress: bool = False,
    client: Any = None,
) -> Any:
    """A copy of a DataFrame with a book's columns, followed by the result columns.

    A bad row gets a `status` and a `message`, as in a book, and the others are priced; an
    `AccuracyWarning` counts the rows that are not ok. A missing value counts as an empty cell.
    Named levels of the index count as columns, and stay in the index.

    With a `market`, a `Market` or its file, rows name `asset1` and `asset2`. Dates and tenors count from
    `valuation_date`, or else from the market's. `fixings` are a file or a DataFrame of closes. With `solve_for`, each
    note's term of that name is set so that its price is the column `target`.
    """
    pandas = optional_module("pandas", "files")
    if not isinstance(frame, pandas.DataFrame):
        raise InputError("frame", type(frame).__name__, "must be a pandas DataFrame")
    pricing = Pricing(
        Settings.checked(tol, method, backend, workers, relative_tol), sensitivities, client, greek_errors, solve_for
    )

    whole = pandas.concat([frame.reset_index(drop=True), *_terms_in_index(frame, market is not None)], axis=1)
    options = ReadOptions.checked(decimal, date_order)
    today = checked_date("valuation_date", valuation_date, options.date_order)
    market = None if market is None else market_of(market, today, options.date_order)
    book = Book(
        table_of(whole), options, False, greek_errors, market, today, False, fixings_of(fixings, options), solve_for
    )
    for note in book.notes:
        log.warning("%s", note)
    with progress_bar("Pricing", book.length, shown=progress) as advance:
        results = [result for piece in pricing.pieces(book, progress=advance) for result in piece]
    kept = {position: name for position, name in book.header.kept.items() if position < frame.shape[1]}
    priced = frame.iloc[:, list(kept)].set_axis(list(kept.values()), axis=1).copy()
    for position, name in enumerate(pricing.columns):
        kind = object if name in ("status", "message") else float
        priced[name] = pandas.Series([result[position] for result in results], dtype=kind).to_numpy()
    if failed := int((priced["status"] != OK).sum()):
        warnings.warn(
            f"{failed} of {len(priced)} rows are not ok: see status and message", AccuracyWarning, stacklevel=2
        )
    return priced


def _terms_in_index(frame: Any, has_market: bool) -> Iterator[Any]:
    """As columns, the levels that are named like an input. One that a column repeats is left to that."""
    payoffs = (frame.iloc[:, k] for k, column in enumerate(frame.columns) if squeezed(column) == "payoff")
    has_notes = any(map(is_note, chain(*payoffs, *map(frame.index.get_level_values, range(frame.index.nlevels)))))
    columns = Use(has_notes, has_market=has_market).columns
    for level, name in enumerate(frame.index.names):
        if name is None or not (is_unsupported(name) or any(looks_like(str(name), column) for column in columns)):
            continue
        values = frame.index.get_level_values(level).to_series().reset_index(drop=True)
        twins = (frame.iloc[:, k] for k, column in enumerate(frame.columns) if squeezed(column) == squeezed(name))
        if not any(twin.reset_index(drop=True).astype(object).equals(values.astype(object)) for twin in twins):
            yield values
