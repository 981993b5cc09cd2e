"""Compilation by Numba, cached on disk; plain Python where Numba cannot be imported."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("merton_gpu")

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
        """Says once why the first call is slow."""

        first = threading.Lock()

        def on_start(self, compilation: Any) -> None:
            ours = compilation.data["dispatcher"].py_func.__module__.startswith("merton_gpu.")
            if ours and self.first.acquire(blocking=False):
                log.warning("merton-gpu is compiling CPU code on its first use. This can take a minute, and is cached.")

        def on_end(self, compilation: Any) -> None:
            """Nothing to add."""

    event.register("numba:compile", _Announcer())


def _jit(function: F, **options: Any) -> F:
    if NUMBA_FAILURE:
        return function
    return numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)


def _keep_on_disk(dispatcher: Any) -> None:
    try:
        from .compile_cache import PackageCache

        dispatcher._cache = PackageCache(dispatcher.py_func)
    except (ImportError, AttributeError, TypeError):  # A Numba whose internals have moved.
        dispatcher.enable_caching()


def compiled(function: F) -> F:
    """For a function that Python calls."""
    dispatcher = _jit(function)
    if not NUMBA_FAILURE:
        with suppress(RuntimeError):  # No writable cache folder: compile in every process instead.
            _keep_on_disk(dispatcher)
    return dispatcher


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
