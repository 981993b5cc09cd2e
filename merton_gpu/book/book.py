"""A table understood as a book: its columns matched, its decimal mark settled, its rows as contracts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

from ..contracts.contract import Contract
from ..errors import InputError
from ..market import Market
from ..support import limits
from .cells import Evidence, is_blank
from .columns import FLAGS, INPUTS, LISTS, NOTE, NOTE_STRIKE, PLAIN_INPUTS, QUANTITY, WORDS
from .header import BOOK, Use, match_header, positions_of
from .numbers import tidy
from .parquet import read_parquet
from .spreadsheets import read_xlsx
from .table import Heading, ReadOptions, Row, Table, Uncalculated
from .terms import is_note, to_contract
from .text_files import read_text

# More than there are ways to write a default, so a column with this many has something else in it too.
_VALUES_SEEN, _LONGEST_VALUE_SEEN = 64, 64
_FOUND = ReadOptions()
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


def read_table(path: Path, name: str, options: ReadOptions, heading: Heading = BOOK) -> Table:
    """The format is told by the file's first bytes, not by its name."""
    with path.open("rb") as file:
        start = file.read(4)
    for signature, kind in _UNREADABLE.items():
        if start.startswith(signature):
            raise InputError("book", name, f"is {kind}; save it as CSV, xlsx or Parquet")
    if not start:
        raise InputError("book", name, "is empty")
    if start == b"PAR1":
        return read_parquet(path, name)
    return (read_xlsx if start == b"PK\x03\x04" else read_text)(path, name, options, heading)


class Book:
    """Reads the table through once, so that whatever is wrong with the file is known before pricing."""

    def __init__(
        self,
        table: Table,
        options: ReadOptions = _FOUND,
        skip_blank_rows: bool = True,
        greek_errors: bool = False,
        market: Market | None = None,
        today: date | None = None,
        has_positions: bool = False,
    ) -> None:
        self._table, self._skip_blank_rows, self.market = table, skip_blank_rows, market
        named = positions_of(table.header, [*INPUTS, *[QUANTITY] * has_positions])
        always = {named[name] for name in PLAIN_INPUTS if name in named}
        of_notes = [(name, position) for name, position in named.items() if name not in (*WORDS, *FLAGS)]
        of_options = [(name, position) for name, position in of_notes if name not in NOTE]
        values: defaultdict[int, set[str]] = defaultdict(set)
        evidence, kinds, idle, self.length = Evidence(), set(), set(), 0
        self._payoff = named.get("payoff", 0)
        for _, cells in self.rows():
            self.length += 1
            for position, cell in enumerate(cells):
                if position not in always and len(values.get(position, ())) < _VALUES_SEEN and not is_blank(cell):
                    values[position].add(tidy(str(cell)).casefold()[:_LONGEST_VALUE_SEEN])
            kinds.add(has_note := self._has_note(cells))
            evidence.see((name, cells[k]) for name, k in (of_notes if has_note else of_options) if k < len(cells))
            if not has_note:
                idle |= {name for name in NOTE.keys() & named.keys() if not is_blank(self._padded(cells)[named[name]])}
        use = Use(True in kinds, kinds != {True}, market is not None, has_positions)
        self.header = match_header(table.header, values, greek_errors, use)
        self.notes = [*table.notes, *self.header.notes]
        if idle and use.has_notes:
            self.notes.append(
                f"on the rows of options, not used in pricing: {', '.join(own for own in NOTE if own in idle)}"
            )
        today = market.valuation_date if market else today
        self.notation = evidence.notation(options.decimal, table.usual_decimal, today, options.date_order)

    def _has_note(self, cells: Sequence[Any]) -> bool:
        return self._payoff < len(cells) and is_note(cells[self._payoff])

    def rows(self) -> Iterator[Row]:
        return (row for row in self._table.rows() if not (self._skip_blank_rows and all(map(is_blank, row[1]))))

    def named(self, cells: Sequence[Any]) -> dict[str, Any]:
        """The inputs of a row that has the header's shape."""
        header = self.header
        if extra := [cell for cell in cells[header.width :] if not is_blank(cell)]:
            allowed = f"lie beyond the header's {header.width} columns; a cell that holds the delimiter must be quoted"
            raise InputError("cells", extra, allowed)
        has_note = self._has_note(cells)
        for name, position in header.inputs.items():
            if name in NOTE and not has_note:
                continue
            if position >= len(cells):
                raise InputError(name, "", f"is cut off: the row has {len(cells)} cells and the header {header.width}")
            if isinstance(cells[position], Uncalculated):
                allowed = "is a formula, and the workbook was never calculated; open it in a spreadsheet and save it"
                raise InputError(name, str(cells[position]), allowed)
        cells = self._padded(cells)
        for position, name in header.kept.items():
            # A long list is limited by the number of its entries instead.
            if isinstance(cell := cells[position], str) and len(cell) > limits.FIELD_LENGTH and name not in LISTS:
                raise InputError(name, cell, f"has {len(cell)} characters; a cell may have {limits.FIELD_LENGTH}")
        return {name: cells[position] for name, position in header.inputs.items()}

    def contract(self, cells: Sequence[Any]) -> Contract:
        return to_contract(self.named(cells), self.notation, self.market)

    def _padded(self, cells: Sequence[Any]) -> list[Any]:
        return [*cells, *[None] * (len(self._table.header) - len(cells))]

    def echo(self, cells: Sequence[Any], typed: bool) -> list[Any]:
        """The kept cells, with the inputs among them restated."""
        cells, echoed, has_note = self._padded(cells), [], self._has_note(cells)
        for position, name in self.header.kept.items():
            cell = None if isinstance(cells[position], str) and not cells[position] else cells[position]
            if cell is not None and self.header.inputs.get(name) == position and (has_note or name not in NOTE):
                with suppress(InputError):
                    cell = self.notation.restated(NOTE_STRIKE if has_note and name == "strike" else name, cell, typed)
            echoed.append(cell)
        return echoed
