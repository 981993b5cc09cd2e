"""Choosing a back end. Each is imported on first use."""

import logging
import os
import re
import threading
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ..errors import BackendError
from ..support import checks, compiled
from .base import LIBRARIES, RESIDENT, Backend

if TYPE_CHECKING:
    from .cuda import CudaBackend

NAMES = ("auto", "cuda", RESIDENT, LIBRARIES, "numba", "numpy")

CUDA_START = 5e8
"""`auto` starts CUDA once the cores have been asked, in all, for this many node updates each. That is about 2.5 s, as
long as the host takes to import CuPy, load its libraries and check the device."""

log = logging.getLogger("merton_gpu")
_counting, _starting = threading.Lock(), threading.Lock()
_asked_of_cores, _has_failed = 0.0, False


def check_name(name: Any) -> str:
    """One of `NAMES`. Those of CUDA may end in ":N", for the device of that number."""
    if isinstance(name, str) and re.fullmatch(f"(cuda|{RESIDENT}|{LIBRARIES}):[0-9]{{1,4}}", name):
        return name
    return checks.choice("backend", name, (*NAMES, "cuda:0"))


def path_of(name: str) -> str:
    return name.partition(":")[0]


def choose(name: str) -> Backend:
    """The named back end, or `BackendError`. For "auto" it is the CPU's; see `card_for`."""
    if name == "auto":
        return choose("numba" if _numba_is_ready() else "numpy")
    if name == "numpy":
        from .numpy import NumpyBackend

        return NumpyBackend()
    if name == "numba":
        if compiled.NUMBA_FAILURE:
            raise BackendError(f"{compiled.NUMBA_FAILURE}; the numpy back end works without it")
        from .numba import NumbaBackend

        compiled.start_compiling()
        return NumbaBackend()
    return _named_card(name)


def card_for(name: str, work_per_core: float, is_spent: bool = True) -> "CudaBackend | None":
    """The card that `name` asks for. For "auto" that is device 0, if it works and has become worth starting.

    Work counts towards later calls only if it `is_spent` now, and is not just foreseen.
    """
    global _asked_of_cores
    if name != "auto":
        return _named_card(name) if name.startswith("cuda") else None
    with _counting:
        is_worthwhile = _asked_of_cores + work_per_core >= CUDA_START
        if is_spent or is_worthwhile:
            _asked_of_cores += work_per_core
    if not is_worthwhile or _has_failed:
        return None
    if _any_card.cache_info().currsize:
        return _any_card()
    if not _starting.acquire(blocking=False):  # While one thread starts the card, the others go on with the cores.
        return None
    try:
        return _any_card()
    finally:
        _starting.release()


def give_up_card(name: str, error: BackendError) -> None:
    """For a card that has failed in mid-run. "auto" goes on without it, and a back end that names it raises."""
    global _has_failed
    if name != "auto":
        raise error
    with _counting:
        if not _has_failed:
            log.warning("merton-gpu is finishing on the CPU, and no row is lost: %s.", error)
        _has_failed = True


def _named_card(name: str) -> "CudaBackend":
    from .cuda import open_device

    card = open_device(int(name.partition(":")[2] or 0))
    card.require(path_of(name))
    return card


def _numba_is_ready() -> bool:
    """NumPy serves until the loop is in the cache, or compiling it would pay."""
    if compiled.NUMBA_FAILURE:
        with _counting:
            _warn_once(f"merton-gpu is using NumPy, which is much slower: {compiled.NUMBA_FAILURE}.")
        return False
    from .numba import machine

    return compiled.runs_compiled(machine.run)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


@cache
def _any_card() -> "CudaBackend | None":
    if find_spec("cupy") is None:
        return None
    try:
        return _named_card("cuda")
    except BackendError as error:
        log.warning("merton-gpu is using the CPU: %s.", error)
        return None


def _forget_card() -> None:
    """A forked child can use neither its parent's card nor the locks that its parent's threads held."""
    global _counting, _starting
    _counting, _starting = threading.Lock(), threading.Lock()
    _any_card.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_card)
