"""A result that is one table, with a row or more for each position."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

from ..book.columns import OK
from ..book.spreadsheets import write_xlsx
from ..book.text_files import write_text
from ..support.files import replacing
from ..support.notebooks import Columns, Tabular, columns_of
from .output import check_format
from .page import page
from .positions import Position
from .sections import Section, attention


@dataclass(frozen=True, kw_only=True, repr=False)
class Statement(Tabular):
    """Of `explain` or `flows`. `rows` has dictionaries by column. `summary` says what they hold and lack, and
    `problems` why, by the book's rows. It has `converged` if every row is there, and within its tolerance."""

    title: str
    summary: str
    converged: bool
    problems: dict[int, str]
    _table: Section
    _above: tuple[Section, ...]
    """On a page."""

    @classmethod
    def of(cls, title: str, positions: Sequence[Position], above: Sequence[Section], table: Section) -> "Statement":
        listed = sorted(
            (own for own in positions if own.message), key=lambda own: (own.price is not None, own.status == OK)
        )
        first = attention(listed, len(positions))
        return cls(
            title=title,
            summary=first.explanation,
            converged=all(own.status == OK for own in positions),
            problems={own.row: own.message for own in listed},
            _table=table,
            _above=(first, *above),
        )

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [dict(zip(self._table.header, row, strict=True)) for row in self._table.rows]

    def __repr__(self) -> str:
        return f"<Statement. {self.title}. {self.summary}>"

    def _columns(self) -> Columns:
        return columns_of(self._table.header, self._table.rows)

    def write_csv(self, file: TextIO) -> None:
        write_text(file, self._table.header, self._table.rows)

    def save(self, path: str | PathLike[str]) -> None:
        """As .html, .xlsx or .csv; whole or not at all."""
        check_format(path := Path(path))
        with replacing(path) as file:
            if path.suffix.lower() == ".csv":
                self.write_csv(text := io.TextIOWrapper(file, encoding="utf-8", newline=""))
                text.detach()
            elif path.suffix.lower() == ".xlsx":
                write_xlsx(file, {own.name: [own.header, *own.rows] for own in (self._table, *self._above) if own.rows})
            else:
                file.write(page(self.title, [*self._above, self._table]).encode(errors="replace"))
