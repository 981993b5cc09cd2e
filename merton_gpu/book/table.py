"""What every file format is read into: a header and rows of cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .columns import REQUIRED

Row = tuple[int, Sequence[Any]]
"""Where the row is in its file, counting from 1, and its cells."""

LINES_ABOVE_HEADER = 100


@dataclass(frozen=True)
class ReadOptions:
    """Each is found from the file unless given."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Table:
    header: Sequence[Any]
    rows: Callable[[], Iterator[Row]]
    """Reads the rows afresh on each call, so that none is held in memory."""
    usual_decimal: str | None = None
    """The mark to assume if no number in the file shows it."""
    notes: list[str] = field(default_factory=list)


def no_header(name: str, remedy: str = "") -> InputError:
    return InputError("book", name, f"has no header; it needs a row that names {', '.join(REQUIRED)}{remedy}")
