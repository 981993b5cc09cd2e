"""Records: dataclasses that Python holds one by one, and compiled code reads as the rows of a table.

A field is a number, a flag, another record, or `Annotated[list[...], length]` of one of those. An integer may be
annotated with a narrower NumPy type.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from itertools import count
from struct import Struct
from typing import Annotated, Any, Protocol, TypeVar, cast, get_args, get_origin, overload

import numpy as np

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_kinds: dict[np.dtype, Any] = {}


class Table(Protocol[R_co]):
    """A structured array. In compiled code a row has the record's attributes; in Python a name gives a column."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[R_co]: ...

    @overload
    def __getitem__(self, index: int, /) -> R_co: ...

    @overload
    def __getitem__(self, index: slice, /) -> "Table[R_co]": ...

    @overload
    def __getitem__(self, index: str, /) -> Any: ...

    def __setitem__(self, index: Any, value: Any, /) -> None: ...


@dataclass(slots=True)
class Range:
    """Of the rows of another table."""

    start: int = 0
    end: int = 0


def _element(hint: Any) -> tuple[Any, tuple[int, ...]]:
    """The NumPy type and the shape of a field."""
    if get_origin(hint) is not Annotated:
        return dtype_of(cast(Any, hint)) if is_dataclass(hint) else bool if hint is bool else int if issubclass(
            hint, int
        ) else hint, ()
    annotated, detail = get_args(hint)
    if annotated is int:
        return detail, ()
    element, shape = _element(get_args(annotated)[0])
    return np.int8 if element is bool else element, (detail, *shape)  # Numba has no nested arrays of flags.


@cache
def dtype_of(kind: Any) -> np.dtype:
    dtype = np.dtype([(field.name, *_element(field.type)) for field in fields(kind)], align=True)
    _kinds[dtype] = kind
    return dtype


def kind_of(rows: np.ndarray) -> Any:
    return _kinds[rows.dtype]


def _scalars(dtype: np.dtype, offset: int) -> Iterator[tuple[int, np.dtype]]:
    if dtype.subdtype:
        element, shape = dtype.subdtype
        for index in range(math.prod(shape)):
            yield from _scalars(element, offset + index * element.itemsize)
    elif dtype.fields:
        for element, start, *_ in dtype.fields.values():
            yield from _scalars(element, offset + start)
    else:
        yield offset, dtype


@cache
def struct_of(kind: Any) -> Struct:
    """It packs a record's numbers, nested ones end to end, into a row. That is several times as fast as NumPy."""
    layout, end = "", 0
    for offset, scalar in _scalars(dtype_of(kind), 0):
        layout, end = f"{layout}{offset - end}x{scalar.char}", offset + scalar.itemsize
    return Struct(f"{layout}{dtype_of(kind).itemsize - end}x")


@cache
def builder_of(kind: Any) -> Callable[[Sequence[Any]], Any]:
    """What makes a record of its numbers. Like a dataclass's own methods it is generated, which is far the fastest."""
    kinds, places = {}, count()

    def made(hint: Any) -> str:
        if is_dataclass(hint):
            kinds[name := cast(type, hint).__name__] = hint
            return f"{name}({', '.join([made(field.type) for field in fields(hint)])})"
        if shape := _element(hint)[1]:
            return f"[{', '.join([made(get_args(get_args(hint)[0])[0]) for _ in range(shape[0])])}]"
        return f"numbers[{next(places)}]"

    return eval(f"lambda numbers: {made(kind)}", kinds)


@cache
def _reader_of(kind: Any) -> Callable[[Any], tuple[Any, ...]]:
    """The inverse of `builder_of`."""

    def paths(dtype: np.dtype, path: str) -> list[str]:
        if dtype.subdtype:
            element, shape = dtype.subdtype
            return [own for index in np.ndindex(shape) for own in paths(element, path + "[%d]" * len(shape) % index)]
        return [own for name in dtype.names for own in paths(dtype[name], f"{path}.{name}")] if dtype.names else [path]

    return eval(f"lambda record: ({', '.join(paths(dtype_of(kind), 'record'))},)")


def numbers_of(record: Any) -> tuple[Any, ...]:
    """Nested ones end to end."""
    return _reader_of(cast(Any, type(record)))(record)


def row(record: Any) -> bytes:
    return struct_of(cast(Any, type(record))).pack(*numbers_of(record))


def rows(records: Iterable[Any]) -> bytes:
    return b"".join(map(row, records))


def joined(rows: Iterable[bytes], kind: type[R]) -> Table[R]:
    return np.frombuffer(bytearray(b"".join(rows)), dtype_of(cast(Any, kind)))


def table(records: Sequence[R]) -> Table[R]:
    return joined(map(row, records), type(records[0]))


def blank(kind: type[R], length: int) -> Table[R]:
    """All zero."""
    return np.zeros(length, dtype_of(cast(Any, kind)))


def array(rows: Table[Any]) -> np.ndarray:
    """The same table, typed for NumPy's functions."""
    return rows  # type: ignore[return-value]


def taken(rows: Table[R], indices: np.ndarray | Sequence[int]) -> Table[R]:
    """NumPy copies whole rows by `take`, and field by field by an index."""
    return array(rows).take(indices)


def concatenated(tables: Sequence[Table[R]]) -> Table[R]:
    """As bytes, since NumPy is slow to compare the types of structured arrays."""
    return np.concatenate([array(rows).view(np.uint8) for rows in tables]).view(array(tables[0]).dtype)


def records_of(rows: Table[R]) -> list[R]:
    kind = kind_of(array(rows))
    return list(map(builder_of(kind), struct_of(kind).iter_unpack(array(rows).tobytes())))


def record_at(rows: Table[R], index: int) -> R:
    return records_of(rows[index : index + 1])[0]
