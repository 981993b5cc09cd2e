"""Choosing a back end. Each is imported on first use."""

import logging
import re
import threading
from functools import cache
from importlib.util import find_spec
from typing import Any

from .. import checks
from ..errors import BackendError
from .base import Backend

NAMES = ("auto", "cuda", "numba", "numpy")

GPU_WORTHWHILE_WORK = 5e8
"""In node updates: about two seconds of one core, which is what starting CUDA may cost."""
GPU_WORTHWHILE_STEP = 1.5e5
"""Node updates in one step of a batch, for each CPU thread that the GPU would replace. A core takes
about as long over these as Python takes to launch a step. Both figures are estimates, not GPU timings."""

log = logging.getLogger("merton_gpu")
# So that threads which ask at once probe, and hear of a fallback, only once.
_choosing = threading.RLock()


def check_name(name: Any) -> str:
    """One of `NAMES`, or "cuda:N" for the device of that number."""
    if isinstance(name, str) and re.fullmatch(r"cuda:[0-9]{1,4}", name):
        return name
    return checks.choice("backend", name, (*NAMES, "cuda:0"))


def choose(name: str, work: float = 0.0) -> Backend:
    """The named back end, or `BackendError`. "auto" takes a GPU only if there is enough `work`
    in batches wide enough for one."""
    if name == "auto":
        with _choosing:
            return (work >= GPU_WORTHWHILE_WORK and _any_gpu()) or _best_cpu()
    if name == "numpy":
        from .numpy import NumpyBackend

        return NumpyBackend()
    if name == "numba":
        from .. import compiled

        if compiled.NUMBA_FAILURE:
            raise BackendError(f"{compiled.NUMBA_FAILURE}; the numpy back end works without it")
        from .numba import NumbaBackend

        return NumbaBackend()
    from .cuda import open_device

    return open_device(int(name.partition(":")[2] or 0))


@cache
def _best_cpu() -> Backend:
    try:
        return choose("numba")
    except BackendError as error:
        log.warning("merton-gpu is using NumPy, which is much slower: %s.", error)
        return choose("numpy")


@cache
def _any_gpu() -> Backend | None:
    if find_spec("cupy") is None:
        return None
    try:
        return choose("cuda")
    except BackendError as error:
        log.warning("merton-gpu is using the CPU: %s.", error)
        return None
