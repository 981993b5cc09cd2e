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
from .columns import INPUTS, OK
from .lookalikes import is_unsupported, looks_like, squeezed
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
    greek_errors: bool = False,
    decimal: str | None = None,
    progress: bool = False,
    client: Any = None,
) -> Any:
    """A copy of a DataFrame with a book's columns, followed by the result columns.

    A bad row gets a `status` and a `message`, as in a book, and the others are priced; an
    `AccuracyWarning` counts the rows that are not ok. A missing value counts as an empty cell.
    Named levels of the index count as columns, and stay in the index.
    """
    pandas = optional_module("pandas", "files")
    if not isinstance(frame, pandas.DataFrame):
        raise InputError("frame", type(frame).__name__, "must be a pandas DataFrame")
    pricing = Pricing(Settings.checked(tol, method, backend, workers), sensitivities, client, greek_errors)

    whole = pandas.concat([frame.reset_index(drop=True), *_terms_in_index(frame)], axis=1)

    def rows() -> Iterator[Row]:
        cells = whole.astype(object).where(whole.notna(), None)
        return enumerate(cells.itertuples(index=False, name=None), start=1)

    table = Table(list(whole.columns), rows, usual_decimal=".")
    book = Book(
        table,
        None if decimal is None else checks.choice("decimal", decimal, (".", ",")),
        skip_blank_rows=False,
        greek_errors=greek_errors,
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


def _terms_in_index(frame: Any) -> Iterator[Any]:
    """As columns, the levels that are named like an input. One that a column repeats is left to that."""
    for level, name in enumerate(frame.index.names):
        if name is None or not (is_unsupported(name) or any(looks_like(str(name), column) for column in INPUTS)):
            continue
        values = frame.index.get_level_values(level).to_series().reset_index(drop=True)
        twins = (frame.iloc[:, k] for k, column in enumerate(frame.columns) if squeezed(column) == squeezed(name))
        if not any(twin.reset_index(drop=True).astype(object).equals(values.astype(object)) for twin in twins):
            yield values
