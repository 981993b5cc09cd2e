"""Running as plain Python what is written to be compiled."""

import builtins
from collections.abc import Callable, Iterator
from importlib import import_module
from threading import RLock
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from . import records

_PLAIN_TYPES = {np.int64: int, np.uint64: int, np.bool_: bool}
_SHORT = 64

sources: dict[int, tuple[Any, FunctionType]] = {}
"""By the identity of what a decorator of `compiled` returned: that, and the Python to run in its place."""
_namespaces: dict[str, dict[str, Any]] = {}
_filling = RLock()


class _Records(dict[int, Any]):
    """The rows of a table that a call has touched, as records. Their floats are of the type `number`."""

    def __init__(self, table: np.ndarray, number: type) -> None:
        self._table, self._number, self._packed = table, number, dict[int, bytes]()
        self._struct, self._build = records.struct_of(kind := records.kind_of(table)), records.builder_of(kind)

    def __missing__(self, index: int) -> Any:
        return self.setdefault(index, self.unpacked(self._packed.setdefault(index, self._table[index].tobytes())))

    def unpacked(self, row: bytes) -> Any:
        return self._build([self._number(one) if type(one) is float else one for one in self._struct.unpack(row)])

    def write_back(self) -> None:
        """Only the rows that have changed, since another thread may be writing the others."""
        for index, record in self.items():
            if (row := records.row(record)) != self._packed.get(index):
                self._table[index : index + 1].view(np.uint8)[:] = np.frombuffer(row, np.uint8)


class _Rows:
    """A table, or a slice of one."""

    def __init__(self, touched: _Records, indices: range) -> None:
        self._touched, self._indices = touched, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Any]:
        return map(self._touched.__getitem__, self._indices)

    def __getitem__(self, index: Any) -> Any:
        found = self._indices[index]
        return _Rows(self._touched, found) if isinstance(found, range) else self._touched[found]

    def __setitem__(self, index: int, record: Any) -> None:
        self._touched[self._indices[index]] = self._touched.unpacked(records.row(record))


def call(function: FunctionType, arguments: tuple[Any, ...]) -> Any:
    """Python's floats are fastest. But they raise where compiled code goes on with an infinity, as NumPy's do."""
    try:
        return _call(function, arguments, float)
    except (ArithmeticError, ValueError, TypeError):
        return _call(function, arguments, np.float64)


def _call(function: FunctionType, arguments: tuple[Any, ...], number: type) -> Any:
    tables: list[_Records] = []

    def as_rows(thing: Any) -> Any:
        if isinstance(thing, tuple) and hasattr(thing, "_make"):
            return thing._make(map(as_rows, thing))
        if not (isinstance(thing, np.ndarray) and thing.dtype.names):
            return thing
        tables.append(_Records(thing, number))
        return _Rows(tables[-1], range(len(thing)))

    with np.errstate(all="ignore"):
        result = _bound(function)(*map(as_rows, arguments))
    for table in tables:
        table.write_back()
    return result


def blank_rows(kind: type, count: int) -> _Rows:
    return _Rows(_Records(records.array(records.blank(kind, count)), float), range(count))


def _bound(function: FunctionType) -> Callable[..., Any]:
    """The same code, calling plain Python wherever it would call compiled code."""
    return FunctionType(function.__code__, _namespace(function.__module__), closure=function.__closure__)


def _namespace(module: str) -> dict[str, Any]:
    with _filling:
        if module not in _namespaces:
            names = _namespaces[module] = {"__builtins__": builtins}  # First, for its own functions to refer to.
            names |= {name: plain(thing) for name, thing in vars(import_module(module)).items()}
        return _namespaces[module]


def plain(thing: Any) -> Any:
    """What stands for a function, a module or a constant while code runs uncompiled."""
    if id(thing) in sources:
        return _bound(sources[id(thing)][1])
    if isinstance(thing, ModuleType) and thing.__name__.startswith("merton_gpu."):
        return SimpleNamespace(**_namespace(thing.__name__))  # A compiled helper crashes if Python calls it.
    if isinstance(thing, np.ndarray) and thing.ndim == 1 and len(thing) <= _SHORT:
        return tuple(thing.tolist())
    return _PLAIN_TYPES.get(thing, thing) if isinstance(thing, type) else thing
