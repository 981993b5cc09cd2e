"""A table understood as a book: its columns matched, its decimal mark settled, its rows as contracts."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Any

from ..contracts.contract import Contract
from ..errors import InputError
from ..market_file import MarketFile
from ..model import Merton
from ..support import checks, limits
from ..support.collector import collecting_rarely
from .cells import Evidence, is_blank, reads_as_term, texts_in
from .columns import LISTS, NOTE, NOTE_STRIKE, OF_A_POSITION, SOLVABLE, TARGET
from .fixings import Fixings
from .header import BOOK, Contents, Names, Reading, match_header
from .library import Library, own_columns
from .lookalikes import is_currency, is_other_name, says_none
from .numbers import CURRENCY_SIGNS, tidy
from .parquet import read_parquet
from .spreadsheets import read_xlsx
from .survey import survey
from .table import Heading, ReadOptions, Row, Table, Uncalculated, columns_of, in_pieces
from .term_rows import refuse_foreign
from .terms import is_note, is_on_three, to_contract
from .text_files import read_text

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
        *,
        skip_blank_rows: bool = True,
        greek_errors: bool = False,
        market: MarketFile | None = None,
        today: date | None = None,
        has_positions: bool = False,
        fixings: Fixings | None = None,
        solve_for: str | None = None,
        model: Merton | None = None,
        terms: Any = None,
    ) -> None:
        self._table, self._skip_blank_rows = table, skip_blank_rows
        self.market, self.fixings, self._model, self._solve_for = market, fixings, model, solve_for
        has_market, has_model, has_fixings = (own is not None for own in (market, model, fixings))
        reading = Reading(
            has_market,
            has_model,
            has_fixings,
            has_positions,
            solve_for,
            greek_errors,
            options.carry,
            bool(market and market.currency),
        )
        self.library, self._width, self._of_files = Library(terms), len(table.header), dict[str, str]()
        names, contents, evidence = self._survey(reading)
        if of_files := own_columns(contents.term_files):  # Only now is it known that these are columns.
            self._of_files = of_files
            names, contents, evidence = self._survey(reading._replace(of_term_files=tuple(of_files)))
        if solve_for is not None:
            checks.choice(
                "solve_for",
                solve_for,
                dict.fromkeys((*SOLVABLE, *(own for file in contents.term_files for own in file.parameters))),
            )
        contents.has_triples |= bool(model and model.assets > 2)
        self.axes = 2 + contents.has_triples
        """The most that a row has."""
        self.header = match_header(names, contents)
        self._read_as = {
            position: self._of_files.get(name, name) for name, position in names.inputs.items() if name != solve_for
        }
        self.filled = {name for name in OF_A_POSITION if names.inputs.get(name) in contents.values}
        """Those of a position's columns that any row fills."""
        self.notes = [*table.notes, *self.header.notes]
        if idle := [name for name in NOTE if names.inputs.get(name) in contents.on_options]:
            self.notes.append(f"on the rows of options, not used in pricing: {', '.join(idle)}")
        today = market.valuation_date if market else today
        self.notation = evidence.notation(options.decimal, table.usual_decimal, today, options.date_order)

    def _survey(self, reading: Reading) -> tuple[Names, Contents, Evidence]:
        names, rows = Names.of(self._table.header, reading), (cells for _, cells in self.rows())
        self._payoff = names.inputs.get("payoff", 0)
        self.length, contents, evidence = survey(rows, self._width, names.inputs, self.library, self._of_files)
        return names, contents, evidence

    def _has_note(self, cells: Sequence[Any]) -> bool:
        return self._payoff < len(cells) and is_note(self.library.payoff(cells[self._payoff]))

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
            if (
                isinstance(cell := cells[position], str)
                and len(cell) > limits.FIELD_LENGTH
                and self._read_as.get(position) not in LISTS
            ):
                raise InputError(name, cell, f"has {len(cell)} characters; a cell may have {limits.FIELD_LENGTH}")
        return {name: cells[position] for name, position in header.inputs.items()}

    @collecting_rarely()
    def contracts(self, rows: Sequence[Sequence[Any]]) -> list[Contract | str]:
        """For each row its contract, or what is wrong with it. The cells are read a column at a time."""
        inputs, columns, found = self.header.inputs, columns_of(rows, self._width), list[Contract | str]()
        read = {name: self.notation.column(name, columns[position]) for name, position in inputs.items()}
        with_gaps = [name for name, cells in read.items() if NoneType in set(map(type, cells))]
        is_regular = set(map(len, rows)) == {self.header.width} and all(map(_is_regular, columns))
        for cells, values in zip(rows, zip(*read.values(), strict=True), strict=True):
            given = dict(zip(read, values, strict=True))
            for name in with_gaps:
                if given[name] is None:
                    del given[name]
            try:
                if self.header.unknown or not is_regular:
                    self._refuse_unknown(
                        self._padded(cells),
                        self.named(cells),
                        is_on_three(given | {"payoff": self.library.payoff(given.get("payoff"))}, self._model),
                    )
                found.append(self._contract(given))
            except InputError as error:
                found.append(str(error))
        return found

    def parsed(self) -> Iterator[tuple[int, Sequence[Any], Contract | str]]:
        """Each row, followed by what `contracts` makes of it."""
        for piece in in_pieces(self.rows()):
            lines, rows = zip(*piece, strict=True)
            yield from zip(lines, rows, self.contracts(rows), strict=True)

    def _contract(self, named: dict[str, Any]) -> Contract:
        contract = to_contract(
            named, self.notation, self.market, self.fixings, self._model, self._solve_for, self.library
        )
        if self._of_files:
            file = self.library.payoff(named["payoff"])
            refuse_foreign(named, self._of_files, getattr(file, "names", ()), str(named["payoff"]))
        if TARGET not in named:
            return contract
        target = checks.number(TARGET, self.notation.number(TARGET, named[TARGET]), -limits.AMOUNT, limits.AMOUNT)
        return replace(contract, target=target)

    def _refuse_unknown(self, cells: Sequence[Any], named: dict[str, Any], has_third: bool) -> None:
        """No list of a note's terms is complete. So any column that we do not know is taken for one, if it can be."""
        has_note = bool(self.header.unknown) and self._has_note(cells)
        for position, (name, asset, is_like_a_term, nearest) in self.header.unknown.items():
            if is_blank(cell := cells[position]):
                continue
            says_something = not says_none(tidy(str(cell)))
            if asset > 3 and says_something:
                raise InputError(name, cell, "looks like a fourth asset or a further one; at most three can be priced")
            if asset == 3 and says_something and not has_third:
                columns = "asset3" if self.market else "s3, sigma3, rho13 and rho23"
                raise InputError(name, cell, f"looks like a third asset, which the row lacks; give {columns}")
            if (
                not has_note
                or (asset and (not says_something or name.lower() == "asset3"))
                or not (reads_as_term(cell) or (is_like_a_term and says_something))
            ):
                continue
            if not any(is_other_name(name, column) and str(own) == str(cell) for column, own in named.items()):
                rename = f"if it means {nearest}, write it as that column has it. " * bool(nearest)
                allowed = f"is not a known term of a note, and may change its price. {rename.capitalize()}"
                raise InputError(name, cell, f"{allowed}To price without it, give --carry {shlex.quote(name)}")

    def currencies(self) -> list[str]:
        """Those that the rows name, in a column of their own or by a sign on an amount, whatever is carried."""
        named = [k for k, cell in enumerate(self._table.header) if is_currency(str(cell))]
        amounts = [self.header.inputs[name] for name in ("notional", "strike", "digital") if name in self.header.inputs]
        codes, signs = dict[str, None](), dict[str, None]()
        for cells in (self._padded(own) for _, own in self.rows()):
            codes |= dict.fromkeys(_code_of(cells[k]) for k in named if not is_blank(cells[k]))
            signs |= dict.fromkeys(sign for k in amounts for sign in CURRENCY_SIGNS if sign in str(cells[k]))
        return list(codes if len(codes) >= len(signs) else signs)

    def id_of(self, cells: Sequence[Any]) -> str:
        position = next((position for position, name in self.header.kept.items() if name == "id"), len(cells))
        return "" if position >= len(cells) or cells[position] is None else str(cells[position])

    def _padded(self, cells: Sequence[Any]) -> list[Any]:
        return [*cells, *[None] * (self._width - len(cells))]

    def echo(self, rows: Sequence[Sequence[Any]], typed: bool) -> list[Sequence[Any]]:
        """The kept columns of these rows, with the inputs among them restated."""
        columns, echoed = columns_of(rows, self._width), []
        on_notes = list(map(is_note, map(self.library.payoff, columns[self._payoff])))
        for position in self.header.kept:
            name, cells = self._read_as.get(position, ""), columns[position]
            names = "" if name in NOTE else name, NOTE_STRIKE if name == "strike" else name  # On options, and on notes.
            readings = {
                own: self.notation.restated_column(own, cells, typed) for own in {names[flag] for flag in set(on_notes)}
            }
            is_mixed = len(readings) > 1
            echoed.append(
                [readings[names[flag]][k] for k, flag in enumerate(on_notes)]
                if is_mixed
                else readings[names[on_notes[0]]]
            )
        return echoed


def _is_regular(cells: Sequence[Any]) -> bool:
    """Whether `named` would find nothing wrong with any cell of this column."""
    kinds = set(map(type, cells))
    texts = cells if kinds == {str} else texts_in(cells)
    return Uncalculated not in kinds and max(map(len, texts), default=0) <= limits.FIELD_LENGTH


def _code_of(cell: Any) -> str:
    """Pence and cents are written GBp and ZAc, and are other units than GBP and ZAR."""
    text = tidy(str(cell))
    return text if text in ("GBp", "ZAc") else text.upper()
