"""Compilation by Numba, once it would pay. Until then, and where Numba cannot be imported, plain Python runs."""

import logging
import os
import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from . import interpreted, records

F = TypeVar("F", bound=Callable[..., Any])
R = TypeVar("R")

log = logging.getLogger("merton_gpu")

COMPILING_SECONDS = 30.0
"""What compiling takes. Work is done uncompiled until it would have taken as long, so no user waits much over twice
what hindsight would have cost. All estimates of seconds are for one 2.5 GHz core: only their ratio matters."""

# Numba compiles a function again for each literal that it is called with, unless that is wrapped in these.
any_int: Any = np.int64
any_bool: Any = np.bool_
unsigned: Any = np.uint64
"""An index of this type is not tested for counting from the end."""

try:
    import numba
    from numba.core import event
except Exception as error:  # A Numba built for another NumPy or LLVM fails in many ways.
    NUMBA_FAILURE: str | None = f"Numba cannot be imported ({error})"
else:
    NUMBA_FAILURE = "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None

    class _Announcer(event.Listener):
        """Says once why this call is slow."""

        first = threading.Lock()

        def on_start(self, compilation: Any) -> None:
            ours = (compilation.data["dispatcher"].py_func.__module__ or "").startswith("merton_gpu.")
            if ours and self.first.acquire(blocking=False):
                log.warning("merton-gpu is compiling CPU code. This can take a minute, and is cached.")

        def on_end(self, compilation: Any) -> None:
            """Nothing to add."""

    event.register("numba:compile", _Announcer())
    from . import compile_cache

_is_compiling = os.environ.get("MERTON_GPU_COMPILE") == "always"
_seconds_spent = 0.0


def start_compiling(natively: bool = False) -> None:
    """From now on, in this process. `natively` passes over cached code that was compiled for any processor."""
    global _is_compiling
    _is_compiling = True
    if natively and not NUMBA_FAILURE:
        compile_cache.ignore_portable_code()


def has_cache() -> bool:
    return bool(not NUMBA_FAILURE and compile_cache.writable_folder())


def foresee(seconds: float, is_spent: bool = True) -> None:
    """Work is coming that would take this long uncompiled. It counts towards later jobs if it `is_spent` now."""
    global _seconds_spent
    if not (_is_compiling or NUMBA_FAILURE):
        spent, ahead = (seconds, 0.0) if is_spent else (0.0, seconds)
        _seconds_spent = max(_seconds_spent + spent, compile_cache.add_to_tally(spent))
        if _seconds_spent + ahead > COMPILING_SECONDS:
            start_compiling()


class Tiered:
    """A function that runs as plain Python until compiling would pay."""

    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self._function, self.dispatcher, self._is_cached = function, _jit(function), False
        if not NUMBA_FAILURE:
            self.dispatcher._cache = compile_cache.PackageCache(function)

    @property
    def runs_compiled(self) -> bool:
        if not (NUMBA_FAILURE or _is_compiling or self._is_cached):
            self._is_cached = self.dispatcher._cache.has_any()
        return not NUMBA_FAILURE and (_is_compiling or self._is_cached)

    def __call__(self, *arguments: Any) -> Any:
        if not self.runs_compiled:
            try:
                return interpreted.call(self._function, arguments)
            except (ArithmeticError, ValueError):  # Python's `math` raises too, where C's gives an infinity or a NaN.
                if NUMBA_FAILURE:
                    raise
        return self.dispatcher(*arguments)


def runs_compiled(function: Any) -> bool:
    """Whether a call of this `compiled` function would use compiled code."""
    return function.runs_compiled


def _jit(function: Any, **options: Any) -> Any:
    made = function
    if not NUMBA_FAILURE:
        made = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    interpreted.sources[id(made)] = made, function
    return made


def compiled(function: F) -> F:
    """For a function that Python calls, and compiled code does not."""
    return cast(F, Tiered(function))


def helper(function: F) -> F:
    """For a function that only compiled code calls. It is cached inside its callers."""
    return _jit(function, no_cpython_wrapper=True)


def leaf(function: F) -> F:
    """For a hot helper that allocates nothing, and so can skip reference counting."""
    return _jit(function, no_cpython_wrapper=True, _nrt=False)


def fused(function: F) -> F:
    """For a leaf whose products and sums may be fused, with no other change to the arithmetic."""
    return _jit(function, no_cpython_wrapper=True, _nrt=False, fastmath={"contract"})


def inlined(function: F) -> F:
    """For a hot helper that is copied into each caller, where its constant arguments are folded."""
    return _jit(function, inline="always")


def in_place_of(slow: Any) -> Callable[[F], F]:
    """For NumPy code that stands in for the helper `slow` while that runs uncompiled."""

    def register(function: Any) -> Any:
        interpreted.sources[id(slow)] = slow, function
        return function

    return register


def table_maker(kind: type[R]) -> Callable[[int], records.Table[R]]:
    """A helper that makes a table of so many rows, all zero, for compiled code's own use."""
    dtype, blank_rows = records.dtype_of(cast(Any, kind)), interpreted.blank_rows
    make = helper(lambda count: np.zeros(count, dtype))
    in_place_of(make)(lambda count: blank_rows(kind, count))
    return make
