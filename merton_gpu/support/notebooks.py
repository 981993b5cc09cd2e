"""Results that show as a table in a notebook, and turn into a DataFrame."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import optional_module
from .templates import render

_ROWS_SHOWN = 20

Columns = Mapping[str, Any]
"""Sequences of equal length, by name."""


def frame_of(columns: Columns) -> Any:
    return optional_module("pandas", "files").DataFrame(columns)


def columns_of(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Columns:
    return {name: [row[position] for row in rows] for position, name in enumerate(names)}


def html_of(caption: str, columns: Columns, remark: str = "") -> str:
    """It needs no pandas. A long table is cut."""
    count = len(next(iter(columns.values()), ()))
    rows = zip(*(own[:_ROWS_SHOWN] for own in columns.values()), strict=True)
    more = max(count - _ROWS_SHOWN, 0)
    return render("table.html", caption=caption, names=list(columns), rows=rows, more=more, remark=remark)


class Tabular:
    __slots__ = ()

    def _columns(self) -> Columns:
        raise NotImplementedError

    def to_frame(self) -> Any:
        """As a pandas DataFrame."""
        return frame_of(self._columns())

    def _repr_html_(self) -> str:
        return html_of(repr(self).strip("<>"), self._columns(), getattr(self, "message", ""))
