"""A file of past closes."""

import hashlib
from collections.abc import Sequence
from datetime import date
from typing import Any

from ..errors import InputError
from ..support import checks
from .cells import Evidence, Notation, is_blank
from .lookalikes import squeezed
from .numbers import tidy
from .table import Heading, ReadOptions, Table

_NAMES = {
    "asset": ("asset", "ticker", "symbol", "underlying", "name"),
    "date": ("date", "day", "fixingdate"),
    "close": ("close", "fixing", "price", "level", "last"),
}


def _positions(cells: Sequence[Any]) -> list[int]:
    keys = ["" if cell is None else squeezed(cell) for cell in cells]
    found = (next((keys.index(key) for key in own if key in keys), None) for own in _NAMES.values())
    return [own for own in found if own is not None]


CLOSES = Heading("fixings", list(_NAMES), lambda cells: len(_positions(cells)) == len(_NAMES), lambda _: None)


def _key(name: Any) -> str:
    return tidy(str(int(name) if isinstance(name, float) and name.is_integer() else name)).casefold()


class Fixings:
    """A close that cannot be read, or that is given twice over, spoils only the rows that need it."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        if len(positions := _positions(table.header)) < len(_NAMES):
            raise InputError("fixings", ", ".join(map(str, table.header)), f"need the columns {', '.join(_NAMES)}")
        evidence, width = Evidence(), len(table.header)
        rows = [(line, [*cells, *[None] * width]) for line, cells in table.rows() if not all(map(is_blank, cells))]
        evidence.see({("close", cells[k]) for _, cells in rows for k in positions[1:] if isinstance(cells[k], str)})
        notation = evidence.notation(options.decimal, table.usual_decimal, None, options.date_order)
        self._closes: dict[tuple[str, date], float | str] = {}
        for line, cells in rows:
            asset, day, close = (cells[k] for k in positions)
            key = _key(asset), self._day(line, day, notation)
            if extra := [cell for cell in cells[width:] if not is_blank(cell)]:
                self._closes[key] = f"in row {line}, {extra} lie beyond the header"
            elif not is_blank(close):
                self._add(key, line, close, notation)

    @staticmethod
    def _day(line: int, cell: Any, notation: Notation) -> date:
        field = f"the date in row {line} of the fixings"
        if (day := notation.day(field, cell)) is None:
            raise InputError(field, cell, "must be a date, such as 2026-12-21")
        return day

    def _add(self, key: tuple[str, date], line: int, cell: Any, notation: Notation) -> None:
        try:
            close = checks.positive("close", notation.number("close", cell))
        except InputError as error:
            self._closes[key] = f"in row {line}, {error}"
        else:
            if self._closes.setdefault(key, close) != close:
                self._closes[key] = f"row {line} gives another than an earlier row"

    def close(self, asset: str, day: date, remedy: str = "") -> float:
        found = self._closes.get((_key(asset), day), f"it is missing from the fixings{remedy}")
        if isinstance(found, str):
            raise InputError(f"the close of {asset}", str(day), f"is needed, but {found}")
        return found

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self._closes.items())).encode()).hexdigest()
