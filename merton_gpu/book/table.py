"""What every file format is read into: a header and rows of cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from ..errors import InputError
from ..support import checks
from ..support.dates import checked_order

T = TypeVar("T")

Row = tuple[int, Sequence[Any]]
"""Where the row is in its file, counting from 1, and its cells."""

Refusal = Callable[[str], InputError]
"""Makes the error about one file from what is wrong with it."""

LINES_ABOVE_HEADER = 100


@dataclass(frozen=True)
class ReadOptions:
    """Each is found from the file unless given."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    carry: tuple[str, ...] = ()

    @classmethod
    def checked(cls, decimal: Any, date_order: Any, carry: Any = None) -> "ReadOptions":
        """From the keywords of a public function."""
        if not (carry is None or isinstance(carry, Iterable)):
            raise InputError("carry", carry, "must be the name of a column, or a list of names")
        return cls(
            decimal=None if decimal is None else checks.choice("decimal", decimal, (".", ",")),
            date_order=checked_order("date_order", date_order),
            carry=(carry,) if isinstance(carry, str) else () if carry is None else tuple(map(str, carry)),
        )


@dataclass(frozen=True)
class Table:
    header: Sequence[Any]
    rows: Callable[[], Iterator[Row]]
    """Reads the rows afresh on each call, so that none is held in memory."""
    usual_decimal: str | None = None
    """The mark to assume if no number in the file shows it."""
    notes: list[str] = field(default_factory=list)
    above: Sequence[Sequence[Any]] = ()
    """The rows above the header."""


def table_of(frame: Any) -> Table:
    def cells_of(column: Any) -> list[Any]:
        return column.astype(object).where(column.notna(), None).tolist() if column.hasnans else column.tolist()

    columns = [cells_of(column) for _, column in frame.items()]
    return Table(list(frame.columns), lambda: enumerate(zip(*columns, strict=True), start=1), usual_decimal=".")


def in_pieces(items: Iterable[T], size: int = 256) -> Iterator[list[T]]:
    """Long enough for work on whole columns to pay, and short enough to hold in memory."""
    left = iter(items)
    return iter(lambda: list(islice(left, size)), [])


def columns_of(rows: Sequence[Sequence[Any]], width: int) -> list[Sequence[Any]]:
    """Short rows are filled with None, and long ones are cut."""
    regular = rows if set(map(len, rows)) == {width} else ([*cells, *[None] * width][:width] for cells in rows)
    return list(zip(*regular, strict=True))


class Heading(NamedTuple):
    """How to find the header of one kind of file."""

    kind: str
    required: Sequence[str]
    is_header: Callable[[Sequence[Any]], bool]
    refuse_foreign: Callable[[Iterable[Sequence[Any]]], None]
    """Given the rows that were passed over, it may say what one of them lacks."""

    def absent(self, refusal: Refusal, passed_over: Iterable[Sequence[Any]], remedy: str = "") -> InputError:
        self.refuse_foreign(passed_over)
        return refusal(f"lacks a row that names {', '.join(self.required)}{remedy}")


class Uncalculated(str):
    """The text of a workbook's formula that has no result."""
