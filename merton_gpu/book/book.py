"""A table understood as a book: its columns matched, its decimal mark settled, its rows as contracts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from ..contracts.contract import Contract
from ..contracts.payoffs import ON_ONE_ASSET, PAYOFFS
from ..errors import InputError
from ..market import Market
from ..model import Merton
from ..support import checks, limits
from ..support.dates import from_compact
from .cells import Evidence, is_blank
from .columns import BARRIER, DATES, FLAGS, INPUTS, LISTS, NOTE, NOTE_STRIKE, OF_A_POSITION, PLAIN_INPUTS, TARGET, WORDS
from .fixings import Fixings
from .header import BOOK, LACKING, THIRD, Use, match_header, positions_of
from .lookalikes import says_none
from .numbers import tidy
from .parquet import read_parquet
from .spreadsheets import read_xlsx
from .table import Heading, ReadOptions, Row, Table, Uncalculated
from .terms import SHOW_A_SECOND, is_note, payoff_in, to_contract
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
    refusal = partial(InputError, heading.kind, name)
    with path.open("rb") as file:
        start = file.read(4)
    for signature, kind in _UNREADABLE.items():
        if start.startswith(signature):
            raise refusal(f"is {kind}; save it as CSV, xlsx or Parquet")
    if not start:
        raise refusal("is empty")
    if start == b"PAR1":
        return read_parquet(path, refusal)
    return (read_xlsx if start == b"PK\x03\x04" else read_text)(path, refusal, options, heading)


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
        fixings: Fixings | None = None,
        solve_for: str | None = None,
        model: Merton | None = None,
    ) -> None:
        self._model = model
        self._table, self._skip_blank_rows, self.market, self.fixings = table, skip_blank_rows, market, fixings
        named = positions_of(table.header, [*INPUTS, *OF_A_POSITION * has_positions, *[TARGET] * bool(solve_for)])
        always = {named[name] for name in PLAIN_INPUTS if name in named}
        of_notes = [(name, position) for name, position in named.items() if name not in (*WORDS, *FLAGS)]
        has_dates = any(name in named for name in (*BARRIER, "exercise_times"))
        of_options = [(name, k) for name, k in of_notes if name not in NOTE and (has_dates or name not in DATES)]
        has_pairs = False
        values: defaultdict[int, set[str]] = defaultdict(set)
        evidence, kinds, idle, self.length = Evidence(), set(), set(), 0
        self._payoff = named.get("payoff", 0)
        for _, cells in self.rows():
            self.length += 1
            for position, cell in enumerate(cells):
                if position not in always and len(values.get(position, ())) < _VALUES_SEEN and not is_blank(cell):
                    values[position].add(tidy(str(cell)).casefold()[:_LONGEST_VALUE_SEEN])
            has_note, padded = self._has_note(cells), self._padded(cells)
            payoff = payoff_in(padded[self._payoff]) if padded else None
            if has_note or (isinstance(payoff, str) and payoff in PAYOFFS):  # A row of totals needs no columns.
                kinds.add(has_note)
                seconds = (padded[named[name]] for name in SHOW_A_SECOND if name in named)
                has_pairs = has_pairs or (not all(map(is_blank, seconds)) if has_note else payoff not in ON_ONE_ASSET)
            evidence.see((name, cells[k]) for name, k in (of_notes if has_note else of_options) if k < len(cells))
            if not has_note:
                idle |= {name for name in NOTE.keys() & named.keys() if not is_blank(padded[named[name]])}
        use = Use(
            has_notes=True in kinds,
            has_options=kinds != {True},
            has_market=market is not None,
            has_model=model is not None,
            has_positions=has_positions,
            has_pairs=has_pairs or not kinds,
            has_dates=has_dates,
            has_start="start" in named,
            has_fixings=fixings is not None,
            solve_for=solve_for,
        )
        self.header = match_header(table.header, values, greek_errors, use)
        self.filled = {name for name in OF_A_POSITION if self.header.inputs.get(name) in values}
        """Those of a position's columns that any row fills."""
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
        named = self.named(cells)
        self._refuse_suspects(self._padded(cells))
        contract = to_contract(named, self.notation, self.market, self.fixings, self._model)
        if is_blank(named.get(TARGET)):
            return contract
        target = checks.number(TARGET, self.notation.number(TARGET, named[TARGET]), -limits.AMOUNT, limits.AMOUNT)
        return replace(contract, target=target)

    def _refuse_suspects(self, cells: Sequence[Any]) -> None:
        for position, what in self.header.suspect.items():
            cell, name = cells[position], self.header.kept[position]
            if is_blank(cell) or says_none(tidy(str(cell))) or not (what == THIRD or self._has_note(cells)):
                continue
            if what in (THIRD, LACKING):
                raise InputError(
                    name,
                    cell,
                    f"looks like {what}; {'at most two' if what == THIRD else 'without it the note'} can be priced",
                )
            if what != "start":
                raise InputError(name, cell, f"looks like {what}; rename it to that, or to something unlike it")
            if self._is_to_come(cell):
                raise InputError(name, cell, "looks like a strike date in the future, which is not supported")

    def _is_to_come(self, cell: Any) -> bool:
        calendar = self.notation.calendar
        with suppress(InputError):
            day = calendar.date_in("", from_compact(tidy(cell) if isinstance(cell, str) else cell))
            return bool(day and calendar.today and day > calendar.today)
        return False

    def id_of(self, cells: Sequence[Any]) -> str:
        position = next((position for position, name in self.header.kept.items() if name == "id"), len(cells))
        return "" if position >= len(cells) or cells[position] is None else str(cells[position])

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
