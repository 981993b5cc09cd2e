"""Records: dataclasses that Python holds one by one, and compiled code reads as the rows of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import cache
from itertools import accumulate, starmap
from operator import attrgetter
from struct import Struct, calcsize
from typing import Any, Protocol, TypeVar, cast, overload

import numpy as np

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_kinds: dict[np.dtype, Any] = {}


class Table(Protocol[R_co]):
    """A structured array. In compiled code a row has the record's attributes; in Python a name gives a column."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[R_co]: ...

    @overload
    def __getitem__(self, index: int) -> R_co: ...

    @overload
    def __getitem__(self, index: slice) -> "Table[R_co]": ...


@cache
def dtype_of(kind: Any) -> np.dtype:
    dtype = np.dtype([(field.name, field.type) for field in fields(kind)], align=True)
    _kinds[dtype] = kind
    return dtype


def kind_of(rows: np.ndarray) -> Any:
    return _kinds[rows.dtype]


@cache
def _packer(kind: Any) -> tuple[Callable[[Any], tuple[Any, ...]], Callable[..., bytes]]:
    """What takes a record's values, and what lays them out as a row. This is three times as fast as NumPy."""
    dtype = dtype_of(kind)
    names = dtype.names or ()
    layout = "".join(dtype[name].char for name in names)
    return attrgetter(*names), Struct(f"{layout}{dtype.itemsize - calcsize(layout)}x").pack


def packer(kind: Any) -> Callable[..., bytes]:
    """What makes a row straight from a record's values."""
    return _packer(kind)[1]


def table(records: Sequence[R], kind: Any = None) -> Table[R]:
    """`kind` is needed only if there may be no records."""
    kind = kind or type(records[0])
    values, pack = _packer(kind)
    return joined(starmap(pack, map(values, records)), kind)


def row(record: Any) -> bytes:
    """For a record that goes into many tables."""
    values, pack = _packer(cast(Any, type(record)))
    return pack(*values(record))


def rows(records: Iterable[Any]) -> bytes:
    return b"".join(map(row, records))


def joined(rows: Iterable[bytes], kind: type[R]) -> Table[R]:
    return np.frombuffer(bytearray(b"".join(rows)), dtype_of(cast(Any, kind)))


def ragged(groups: Sequence[bytes], kind: type[R]) -> tuple[Table[R], np.ndarray]:
    """The rows of all groups, and where each group starts and the last one ends."""
    starts = np.fromiter(accumulate(map(len, groups), initial=0), np.int64, len(groups) + 1)
    return joined(filter(None, groups), kind), starts // dtype_of(cast(Any, kind)).itemsize


def blank(kind: type[R], count: int) -> Table[R]:
    """All zero."""
    return np.zeros(count, dtype_of(cast(Any, kind)))


def array(rows: Table[Any]) -> np.ndarray:
    """The same table, typed for slicing and for reading columns."""
    return rows  # type: ignore[return-value]


def records_of(kind: type[R], rows: Table[R]) -> list[R]:
    return list(starmap(kind, array(rows).tolist()))
