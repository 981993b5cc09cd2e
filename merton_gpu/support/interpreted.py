"""Running as plain Python what is written to be compiled."""

import builtins
from collections.abc import Callable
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


def call(function: FunctionType, arguments: tuple[Any, ...]) -> Any:
    """Python's floats are fastest. But they raise where compiled code goes on with an infinity, as NumPy's do."""
    try:
        return _call(function, arguments, np.ndarray.tolist)
    except (ArithmeticError, ValueError, TypeError):
        return _call(function, arguments, list)


def _call(function: FunctionType, arguments: tuple[Any, ...], rows_of: Callable[[np.ndarray], Any]) -> Any:
    """A table that is an argument itself may be written to. One within a named tuple is only read."""

    def plain(thing: Any) -> Any:
        if isinstance(thing, tuple) and hasattr(thing, "_make"):
            return thing._make(map(plain, thing))
        return [records.kind_of(thing)(*row) for row in rows_of(thing)] if _is_table(thing) else thing

    given = list(map(plain, arguments))
    with np.errstate(all="ignore"):
        result = _bound(function)(*given)
    for table, rows in zip(arguments, given, strict=True):
        if _is_table(table):
            table[:] = [tuple(getattr(row, name) for name in table.dtype.names) for row in rows]
    return result


def _is_table(thing: Any) -> bool:
    return isinstance(thing, np.ndarray) and bool(thing.dtype.names)


def _bound(function: FunctionType) -> FunctionType:
    """The same code, calling plain Python wherever it would call compiled code."""
    return FunctionType(function.__code__, _namespace(function.__module__))


def _namespace(module: str) -> dict[str, Any]:
    with _filling:
        if module not in _namespaces:
            names = _namespaces[module] = {"__builtins__": builtins}  # First, for its own functions to refer to.
            names |= {name: _plain(thing) for name, thing in vars(import_module(module)).items()}
        return _namespaces[module]


def _plain(thing: Any) -> Any:
    if id(thing) in sources:
        return _bound(sources[id(thing)][1])
    if isinstance(thing, ModuleType) and thing.__name__.startswith("merton_gpu."):
        return SimpleNamespace(**_namespace(thing.__name__))  # A compiled helper crashes if Python calls it.
    if isinstance(thing, np.ndarray) and thing.ndim == 1 and len(thing) <= _SHORT:
        return tuple(thing.tolist())
    return _PLAIN_TYPES.get(thing, thing) if isinstance(thing, type) else thing
