"""What every file format is read into: a header and rows of cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import InputError
from ..support import checks
from ..support.dates import checked_order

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
    def rows() -> Iterator[Row]:
        cells = frame.astype(object).where(frame.notna(), None)
        return enumerate(cells.itertuples(index=False, name=None), start=1)

    return Table(list(frame.columns), rows, usual_decimal=".")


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
