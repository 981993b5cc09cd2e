"""A mapping of arrays and scalars, as a table. They broadcast as NumPy's do."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .columns import CURVES, DIVIDENDS, LISTS, SCHEDULES
from .lookalikes import squeezed
from .table import Row, Table

_LISTS = {squeezed(name): name for name in LISTS}


class Arrays:
    def __init__(self, columns: Mapping[Any, Any]) -> None:
        for_all = {name: own for name, own in columns.items() if _is_one_list(_LISTS.get(squeezed(name), ""), own)}
        self._columns = {
            name: _scalar(own) if name in for_all else _as_array(name, own) for name, own in columns.items()
        }
        try:
            self.shape = np.broadcast_shapes(*(own.shape for own in self._columns.values())) or (1,)
        except ValueError:
            shapes = {name: own.shape for name, own in self._columns.items() if own.ndim}
            raise InputError("shapes", shapes, f"must broadcast together: {shapes}") from None
        for name, own in for_all.items():
            if _LISTS[squeezed(name)] not in (*DIVIDENDS, *CURVES) and len(own) > 1 and self.shape == (len(own),):
                allowed = (
                    f"may be one list for all {len(own)} rows or a value for each; "
                    "for the first write [values], and for the second [[value] for value in values]"
                )
                raise InputError(str(name), own, allowed)

    def column(self, position: int) -> np.ndarray:
        """A copy, of the whole shape."""
        return np.broadcast_to([*self._columns.values()][position], self.shape).copy()

    @property
    def table(self) -> Table:
        cells = [np.broadcast_to(_as_cells(own), self.shape) for own in self._columns.values()]

        def rows() -> Iterator[Row]:
            return enumerate(zip(*(own.flat for own in cells), strict=True), start=1)

        return Table(list(self._columns), rows, usual_decimal=".")


def _is_sequence(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str | bytes)) or getattr(value, "ndim", 0) > 0


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _is_one_list(column: str, value: Any) -> bool:
    """Whether this is one cell for all rows: a schedule's dates, a tuple of coupons or levels, or pairs of a time and
    an amount."""
    if not (column and _is_sequence(value)) or hasattr(value, "notna"):
        return False
    if column in (*DIVIDENDS, *CURVES):
        return all(_is_sequence(own) and len(own) == 2 and not _is_sequence(own[0]) for own in value)
    is_flat = not any(_is_sequence(own) or _is_missing(own) or _is_many_in_words(own) for own in value)
    return is_flat and (column in SCHEDULES or isinstance(value, tuple))


def _is_many_in_words(cell: Any) -> bool:
    """As "quarterly" or "0.5 1" is, and a date or a tenor is not."""
    return isinstance(cell, str) and (len(cell.split()) != 1 or not any(map(str.isdigit, cell)))


def _scalar(value: Any) -> np.ndarray:
    cell = np.empty((), object)
    cell[()] = value
    return cell


def _as_array(name: Any, value: Any) -> np.ndarray:
    if hasattr(value, "notna") and value.dtype.kind not in "fiub":  # pandas has its own marks for what is missing.
        value = value.astype(object).where(value.notna(), None)
    if isinstance(value, set | frozenset | Iterator):
        raise InputError(str(name), type(value).__name__, "must be a scalar, a list or an array")
    if isinstance(value, np.ma.MaskedArray):
        return np.array(value.tolist(), object)
    if squeezed(name) in _LISTS and _is_sequence(value) and not isinstance(value, np.ndarray):
        cells = np.fromiter(value, object, len(value))  # A row's own list stays one cell.
        return cells if any(map(_is_sequence, cells)) else _typed(cells)
    if hasattr(value, "__array__"):
        return np.asarray(value)
    return _typed(np.array(value, object) if _is_sequence(value) else _scalar(value))


def _typed(cells: np.ndarray) -> np.ndarray:
    """NumPy alone would turn a mixture of numbers and text into text."""
    is_numeric = all(isinstance(own, int | float) and not isinstance(own, bool) for own in cells.flat)
    return np.array(cells.tolist()) if is_numeric else cells


def _as_cells(array: np.ndarray) -> np.ndarray:
    cells = (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).astype(object)
    cells[np.vectorize(_is_missing, [bool])(cells)] = None
    return cells
