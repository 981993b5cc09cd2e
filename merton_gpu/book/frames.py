"""Pricing a pandas DataFrame."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

from ..driver.routes import Settings
from ..errors import AccuracyWarning, InputError, optional_module
from ..method import Method
from ..support import checks
from ..support.progress import progress_bar
from .book import Book
from .columns import OK
from .rows import result_columns
from .streaming import Pricing
from .table import Row, Table

log = logging.getLogger("merton_gpu")


def price_frame(
    frame: Any,
    *,
    tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
    sensitivities: bool = False,
    decimal: str | None = None,
    progress: bool = False,
    client: Any = None,
) -> Any:
    """A copy of a DataFrame with a book's columns, followed by the result columns.

    A bad row gets a `status` and a `message`, as in a book, and the others are priced; an
    `AccuracyWarning` counts the rows that are not ok. A missing value counts as an empty cell.
    """
    pandas = optional_module("pandas", "files")
    if not isinstance(frame, pandas.DataFrame):
        raise InputError("frame", type(frame).__name__, "must be a pandas DataFrame")
    pricing = Pricing(Settings.checked(tol, method, backend, workers), sensitivities, client)

    def rows() -> Iterator[Row]:
        cells = frame.astype(object).where(frame.notna(), None)
        return enumerate(cells.itertuples(index=False, name=None), start=1)

    table = Table(list(frame.columns), rows, usual_decimal=".")
    book = Book(
        table, None if decimal is None else checks.choice("decimal", decimal, (".", ",")), skip_blank_rows=False
    )
    for note in book.notes:
        log.warning("%s", note)
    with progress_bar("Pricing", book.length, shown=progress) as advance:
        results = [result for piece in pricing.pieces(book, progress=advance) for result in piece]
    priced = frame.iloc[:, list(book.header.kept)].set_axis(list(book.header.kept.values()), axis=1).copy()
    for position, name in enumerate(result_columns(sensitivities)):
        kind = object if name in ("status", "message") else float
        priced[name] = pandas.Series([result[position] for result in results], dtype=kind).to_numpy()
    if failed := int((priced["status"] != OK).sum()):
        warnings.warn(
            f"{failed} of {len(priced)} rows are not ok: see status and message", AccuracyWarning, stacklevel=2
        )
    return priced
