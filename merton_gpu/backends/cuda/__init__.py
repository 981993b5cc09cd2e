"""The CUDA back end, on CuPy. Solves run in the resident kernel, or in batches through NVIDIA's libraries."""

import ctypes
import gc
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import BackendError
from ...support.progress import announced
from ..base import CUDA_PATHS
from . import selfcheck
from .backend import CudaBackend
from .libraries import BrokenDeviceError, forked, load_libraries

log = logging.getLogger("merton_gpu")

_opened: dict[int, CudaBackend] = {}
_opening = threading.Lock()
_held: list[Any] = []
"""CUDA's objects, during a fork."""
_is_forked = False


def open_device(device: int) -> CudaBackend:
    """Raises `BackendError` with the cause unless the device runs every kernel of one path at least as NumPy does."""
    if _is_forked:
        raise forked()
    with _opening:
        if device not in _opened:
            with announced("merton-gpu is loading CuPy and the CUDA libraries."):
                libraries = load_libraries(device)
            with _first_use(device):
                card = CudaBackend(libraries, device)
            with announced(f"merton-gpu is checking CUDA device {device} against NumPy."), card.in_use():
                _check_paths(card)
            _opened[device] = card
        return _opened[device]


def _check_paths(card: CudaBackend) -> None:
    """A path that fails is closed, and leaves the other open."""
    for path in CUDA_PATHS:
        try:
            with _first_use(card.device):
                card.require(path)
                selfcheck.require_agreement(card, path)
        except BrokenDeviceError as error:
            card.failures[path] = str(error)
    if len(card.failures) == len(CUDA_PATHS):
        raise BrokenDeviceError(". ".join(dict.fromkeys(card.failures.values())))
    for path, failure in card.failures.items():
        log.warning("merton-gpu will not use %s, but the other path of CUDA works: %s.", path, failure)


@contextmanager
def _first_use(device: int) -> Iterator[None]:
    try:
        yield
    except BackendError:
        raise
    except MemoryError as error:
        raise BrokenDeviceError(f"{error}; free some, or choose another device") from error
    except Exception as error:  # CuPy raises plain errors too, as for headers that it cannot find.
        raise BrokenDeviceError.from_first_use(device, error) from error


def _hold_for_child() -> None:
    """Python drops what other threads own as soon as a child starts, and CuPy keeps cuSPARSE's handles there."""
    if _opened:
        handle = sys.modules["cupy"].cuda.device.Handle
        _held.extend([*_opened.values(), *(thing for thing in gc.get_objects() if type(thing) is handle)])


def _abandon_in_child() -> None:
    """CUDA must not be called in a forked child, even by a destructor at its exit. So these are never freed."""
    global _is_forked
    _is_forked = bool(_held) or _opening.locked()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_held.copy()))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_for_child, after_in_parent=_held.clear, after_in_child=_abandon_in_child)
