"""Writing a priced book to a file, in the format that its name asks for."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from ..errors import InputError, optional_module
from ..support.files import replacing
from . import spreadsheets
from .book import Book
from .columns import NUMERIC
from .parquet import write_parquet
from .rows import Result
from .table import Row
from .text_files import write_text

Priced = Iterable[tuple[Sequence[Row], Sequence[Result]]]
"""Pieces of a book, each with its results."""

_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow.parquet", ".pq": "pyarrow.parquet"}
_DELIMITERS = {".csv": ",", ".txt": ",", "": ",", ".out": ",", ".tsv": "\t"}


def check_writable(path: Path, book: Book) -> None:
    """Whatever can be known before the pricing starts."""
    suffix = path.suffix.lower()
    if suffix in _LIBRARIES:
        optional_module(_LIBRARIES[suffix], "files")
    elif suffix not in _DELIMITERS:
        raise InputError("output", str(path), "must end in .csv, .tsv, .xlsx or .parquet")
    if suffix == ".xlsx" and book.length > spreadsheets.MOST_ROWS:
        raise InputError(
            "output", str(path), f"a sheet holds {spreadsheets.MOST_ROWS} rows and the book has {book.length}"
        )


def priced_rows(book: Book, priced: Priced, typed: bool = False) -> Iterator[Sequence[Any]]:
    for rows, results in priced:
        yield from zip(*book.echo([cells for _, cells in rows], typed), *zip(*results, strict=True), strict=True)


def write_book(path: Path, book: Book, columns: tuple[str, ...], results: Callable[[], Priced]) -> None:
    suffix, header = path.suffix.lower(), [*book.header.kept.values(), *columns]
    with replacing(path) as file:
        if suffix == ".xlsx":
            spreadsheets.write_xlsx(file, {"prices": chain([header], priced_rows(book, results(), typed=True))})
        elif suffix in _LIBRARIES:
            numeric = {*(name for name in NUMERIC if name in book.header.inputs), *columns} - {"status", "message"}
            write_parquet(file, header, lambda: priced_rows(book, results(), typed=True), numeric)
        else:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            write_text(text, header, priced_rows(book, results()), _DELIMITERS[suffix])
            text.detach()
