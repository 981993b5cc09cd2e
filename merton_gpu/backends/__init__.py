"""Choosing a back end. Each is imported on first use."""

import logging
import re
import threading
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ..errors import BackendError
from ..support import checks, compiled
from .base import Backend

if TYPE_CHECKING:
    from .cuda import CudaBackend

RESIDENT, LIBRARIES = "cuda-resident", "cuda-libraries"
NAMES = ("auto", "cuda", RESIDENT, LIBRARIES, "numba", "numpy")

CUDA_START = 1e8
"""`auto` starts CUDA once the cores have been asked, in all, for this many node updates each. That is about half
a second, the least that starting it should cost: an estimate, not a GPU timing."""

log = logging.getLogger("merton_gpu")
# So that threads which ask at once probe, and hear of a fallback, only once.
_choosing = threading.RLock()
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


def card_for(name: str, work_per_core: float) -> "CudaBackend | None":
    """The card that `name` asks for. For "auto" that is device 0, if it works and has become worth starting."""
    global _asked_of_cores
    if name != "auto":
        return _named_card(name) if name.startswith("cuda") else None
    with _choosing:
        _asked_of_cores += work_per_core
        return _any_card() if _asked_of_cores >= CUDA_START and not _has_failed else None


def give_up_card(name: str, error: BackendError) -> None:
    """For a card that has failed in mid-run. "auto" goes on without it, and a back end that names it raises."""
    global _has_failed
    if name != "auto":
        raise error
    with _choosing:
        if not _has_failed:
            log.warning("merton-gpu is finishing on the CPU, and no row is lost: %s.", error)
        _has_failed = True


def _named_card(name: str) -> "CudaBackend":
    from .cuda import open_device

    return open_device(int(name.partition(":")[2] or 0))


def _numba_is_ready() -> bool:
    """NumPy serves until the loop is in the cache, or compiling it would pay."""
    if compiled.NUMBA_FAILURE:
        with _choosing:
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
