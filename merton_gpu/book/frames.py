"""Pricing a pandas DataFrame, or a mapping of arrays."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..driver.routes import Settings
from ..errors import AccuracyWarning, InputError
from ..market import market_of
from ..method import Method
from ..model import Merton
from ..support import checks
from ..support.collector import collecting_rarely
from ..support.dates import checked_date
from ..support.progress import progress_bar
from .arrays import Arrays
from .book import Book
from .columns import ASSETS, CURRENCY, INPUTS, OK
from .lookalikes import is_unsupported, looks_like, squeezed
from .sources import fixings_of
from .streaming import Pricing
from .table import ReadOptions, Table, columns_of, table_of

log = logging.getLogger("merton_gpu")


@collecting_rarely()
def price_frame(
    frame: Any,
    model: Merton | None = None,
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
    terms: Any = None,
    solve_for: str | None = None,
    carry: Iterable[str] | str | None = None,
    valuation_date: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    progress: bool = False,
    client: Any = None,
) -> Any:
    """A copy of a table with a book's columns, followed by the result columns.

    It is a DataFrame, or a mapping of arrays and scalars. Those broadcast, and a dict of arrays of their common shape
    comes back. `model` stands for all the model's columns; a filled cell overrides it.

    A bad row gets a `status` and a `message`, as in a book, and the others are priced; an
    `AccuracyWarning` counts the rows that are not ok. A missing value counts as an empty cell.
    Named levels of the index count as columns, and stay in the index.

    With a `market`, a `Market` or its file, rows name `asset1`, `asset2` and `asset3`. Dates and tenors count from
    `valuation_date`, or else from the market's. `fixings` are a file or a DataFrame of closes, and `terms`
    a term file or a folder of them, or a list of those. With `solve_for`, each
    note's term of that name is set so that its price is the column `target`. `carry` names columns to pass through
    unread.
    """
    pricing = Pricing(
        Settings.checked(tol, method, backend, workers, relative_tol), sensitivities, client, greek_errors, solve_for
    )
    if model is not None and checks.instance("model", model, Merton) and market is not None:
        raise InputError("model", model, "cannot be given with market; give one or the other")
    arrays = Arrays(frame) if isinstance(frame, Mapping) else None
    options = ReadOptions.checked(decimal, date_order, carry)
    today = checked_date("valuation_date", valuation_date, options.date_order)
    market = None if market is None else market_of(market, today, options.date_order)
    table = arrays.table if arrays else _table_of_frame(frame, market is not None)
    use: dict[str, Any] = {
        "fixings": fixings_of(fixings, options),
        "solve_for": solve_for,
        "model": model,
        "terms": terms,
    }
    book = Book(table, options, skip_blank_rows=False, greek_errors=greek_errors, market=market, today=today, **use)
    for note in book.notes:
        log.warning("%s", note)
    with progress_bar("Pricing", book.length, shown=progress) as advance:
        rows = [result for piece in pricing.pieces(book, progress=advance) for result in piece]
    names = pricing.columns(book)
    columns = columns_of(rows, len(names)) or [()] * len(names)
    results = {
        name: np.array(cells, object if name in ("status", "message") else float)
        for name, cells in zip(names, columns, strict=True)
    }
    if failed := np.flatnonzero(results["status"] != OK).tolist():
        first = (
            f"the first, at position {failed[0]}, is {results['status'][failed[0]]}: {results['message'][failed[0]]}"
        )
        message = f"{len(failed)} of {len(rows)} rows are not ok: see status and message; {first}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    if arrays:
        inputs = {name: arrays.column(position) for position, name in book.header.kept.items()}
        return inputs | {name: own.reshape(arrays.shape) for name, own in results.items()}
    kept = {position: name for position, name in book.header.kept.items() if position < frame.shape[1]}
    return frame.iloc[:, list(kept)].set_axis(list(kept.values()), axis=1).copy().assign(**results)


def _table_of_frame(frame: Any, has_market: bool) -> Table:
    pandas: Any = sys.modules.get("pandas")
    if not (pandas and isinstance(frame, pandas.DataFrame)):
        raise InputError("frame", type(frame).__name__, "must be a pandas DataFrame, or a mapping of columns")
    return table_of(pandas.concat([frame.reset_index(drop=True), *_terms_in_index(frame, has_market)], axis=1))


def _terms_in_index(frame: Any, has_market: bool) -> Iterator[Any]:
    """As columns, the levels that are named like an input. One that a column repeats is left to that."""
    columns = [name for name in INPUTS if name != CURRENCY and (has_market or name not in ASSETS)]
    for level, name in enumerate(frame.index.names):
        if name is None or not (is_unsupported(name) or any(looks_like(str(name), column) for column in columns)):
            continue
        values = frame.index.get_level_values(level).to_series().reset_index(drop=True)
        twins = (frame.iloc[:, k] for k, column in enumerate(frame.columns) if squeezed(column) == squeezed(name))
        if not any(twin.reset_index(drop=True).astype(object).equals(values.astype(object)) for twin in twins):
            yield values
