"""A table understood as a book: its columns matched, its decimal mark settled, its rows as contracts."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..contracts.contract import Contract
from ..errors import InputError
from .columns import NUMERIC
from .header import match_header
from .lists import parse_times, split_times
from .numbers import PLAIN, marks_shown, parse_number, tidy
from .parquet import read_parquet
from .rows import check_lengths, is_blank, to_contract
from .spreadsheets import read_xlsx
from .table import ReadOptions, Row, Table
from .text_files import read_text

# More than there are ways to write a default, so a column with this many has something else in it too.
_VALUES_SEEN, _LONGEST_VALUE_SEEN = 64, 64
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


def read_table(path: Path, name: str, options: ReadOptions) -> Table:
    """The format is told by the file's first bytes, not by its name."""
    with path.open("rb") as file:
        start = file.read(4)
    for signature, kind in _UNREADABLE.items():
        if start.startswith(signature):
            raise InputError("book", name, f"is {kind}; save it as CSV, xlsx or Parquet")
    if not start:
        raise InputError("book", name, "is empty")
    return {b"PK\x03\x04": read_xlsx, b"PAR1": read_parquet}.get(start, read_text)(path, name, options)


class Book:
    """Reads the table through once, so that whatever is wrong with the file is known before pricing."""

    def __init__(
        self, table: Table, decimal: str | None = None, skip_blank_rows: bool = True, greek_errors: bool = False
    ) -> None:
        self._table, self._skip_blank_rows = table, skip_blank_rows
        inputs = match_header(table.header, {}).inputs
        values: defaultdict[int, set[str]] = defaultdict(set)
        known = set(inputs.values())
        numeric = [inputs[name] for name in NUMERIC if name in inputs]
        times = inputs.get("exercise_times", math.inf)
        marks, self.length = set(), 0
        for _, cells in self.rows():
            self.length += 1
            for position, cell in enumerate(cells):
                if position not in known and len(values.get(position, ())) < _VALUES_SEEN and not is_blank(cell):
                    values[position].add(tidy(str(cell)).casefold()[:_LONGEST_VALUE_SEEN])
            numbers = [cells[position] for position in numeric if position < len(cells)]
            if times < len(cells) and isinstance(listed := cells[int(times)], str):
                numbers += split_times(listed)
            # Once a point is proved, plain numbers have nothing to add.
            marks |= marks_shown(n for n in numbers if not ("." in marks and isinstance(n, str) and PLAIN.fullmatch(n)))
        self.header = match_header(table.header, values, greek_errors)
        self.notes = [*table.notes, *self.header.notes]
        self.decimal = decimal or (None if len(marks) > 1 else marks.pop() if marks else table.usual_decimal)

    def rows(self) -> Iterator[Row]:
        return (row for row in self._table.rows() if not (self._skip_blank_rows and all(map(is_blank, row[1]))))

    def contract(self, cells: Sequence[Any]) -> Contract:
        header = self.header
        if extra := [cell for cell in cells[header.width :] if not is_blank(cell)]:
            allowed = f"lie beyond the header's {header.width} columns; a cell that holds the delimiter must be quoted"
            raise InputError("cells", extra, allowed)
        for name, position in header.inputs.items():
            if position >= len(cells):
                raise InputError(name, "", f"is cut off: the row has {len(cells)} cells and the header {header.width}")
        check_lengths(header.kept, self._padded(cells))
        return to_contract({name: cells[position] for name, position in header.inputs.items()}, self.decimal)

    def _padded(self, cells: Sequence[Any]) -> list[Any]:
        return [*cells, *[None] * (self.header.width - len(cells))]

    def echo(self, cells: Sequence[Any], typed: bool) -> list[Any]:
        """The kept cells, their numbers in one form so that the output reads back as it was priced.

        With `typed` those numbers are floats; otherwise plain ones stay as they were written.
        """
        cells, echoed = self._padded(cells), []
        for position, name in self.header.kept.items():
            cell = None if isinstance(cells[position], str) and not cells[position] else cells[position]
            if cell is not None:
                with suppress(InputError):
                    if name == "exercise_times":
                        cell = " ".join(map(repr, parse_times(cell, self.decimal))) or None
                    elif name in NUMERIC:
                        number = parse_number(name, cell, self.decimal)
                        plain = isinstance(cell, str) and PLAIN.fullmatch(cell) and float(cell) == number
                        cell = cell if plain and not typed else number
            echoed.append(cell)
        return echoed
