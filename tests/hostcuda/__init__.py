"""The unmodified CuPy wheel, and the PTX that NVRTC makes for it, run on a strict imitation of a card.

CuPy's modules reach CUDA through tables of function pointers, and cuSPARSE and cuFFT through symbols.
`install` serves both from here, so it must come before CuPy is first imported.

    card.py        the card's memory and streams, and counts of what it was asked to do
    runtime.py     CUDA's runtime and driver
    libraries.py   cuSPARSE and cuFFT
    ptx.py         reading PTX
    translate.py   writing it as C
    block.h        running that C, a thread at a time
    kernels.py     building it, and checking each launch
    native.py      the C through which CuPy calls back into Python

This shows nothing of speed, of machine code, or of the insides of NVIDIA's libraries. CUB is switched off,
since the wheel holds it as machine code only; so CuPy's reductions run as its own kernels.
"""

import ctypes
import os
import shutil
import sys
from functools import cache
from importlib import metadata

from .card import Card, ContractViolation

__all__ = ["CUPY", "Card", "ContractViolation", "has_real_driver", "install", "obstacle"]

CUPY = "cupy-cuda13x", "14.2.0"
"""The function tables are private to CuPy. The hostcuda extra in pyproject.toml pins the same version."""


def obstacle() -> str:
    """What is missing, if anything."""
    if sys.platform != "linux" or not shutil.which("gcc"):
        return "gcc on Linux"
    try:
        if metadata.version(CUPY[0]) == CUPY[1]:
            return ""
    except metadata.PackageNotFoundError:
        pass
    return '{} {}, which the "hostcuda" extra installs'.format(*CUPY)


def has_real_driver() -> bool:
    """Without importing CuPy. If something else has, it is too late to install this, so CuPy is asked."""
    if "cupy_backends.cuda.api.runtime" in sys.modules:
        return sys.modules["cupy_backends.cuda.api.runtime"].driverGetVersion() != 0
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def install() -> Card:
    """For the rest of the process."""
    from . import kernels, libraries, native, runtime

    if missing := obstacle():
        raise RuntimeError(f"tests.hostcuda needs {missing}")
    if "cupy" in sys.modules:
        raise RuntimeError("tests.hostcuda must be installed before CuPy is imported")
    os.environ |= {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_ACCELERATORS": "", "CUPY_CACHE_DIR": str(native.CACHE / "cupy")}
    card = Card()
    runtime.serve(card)
    libraries.serve(card)
    import cupy

    # Without the pool each array is an allocation of its own, with exact bounds and no stale contents.
    cupy.cuda.set_allocator(None)
    kernels.check_raw_launches(cupy, card)
    _leave_out_the_self_check(card)
    _make_up_speeds(card)
    return card


def _leave_out_the_self_check(card: Card) -> None:
    from merton_gpu.backends.cuda import selfcheck

    check = selfcheck.require_agreement

    def uncounted(backend, path):
        counts, is_free, card.is_free = card.counts.copy(), card.is_free, False
        to_timeout, card.launches_to_timeout = card.launches_to_timeout, None
        try:
            check(backend, path)
        finally:
            card.launches_to_timeout = to_timeout
            card.counts, card.is_free = counts, is_free

    selfcheck.require_agreement = uncounted


def _make_up_speeds(card: Card) -> None:
    from merton_gpu.dispatch import speeds

    measured = speeds.of
    speeds.of = lambda *given, **named: speeds.Speeds(**card.speeds) if card.speeds else measured(*given, **named)
