"""Importing CuPy and its libraries, or saying exactly why CUDA cannot be used."""

import multiprocessing
import re
from typing import Any, NamedTuple

from ...errors import BackendError
from .telemetry import Telemetry

_OLDEST_CUPY = (14, 1)
_NOT_INITIALISED, _INSUFFICIENT_DRIVER, _NO_DEVICE = 3, 35, 100
_INSTALL = (
    'in a clone, run pip install ".[cuda13]" (driver 580 or later, Turing or later) '
    'or ".[cuda12]" (driver 525 or later)'
)


class BrokenDeviceError(BackendError):
    """A card is there, and CuPy is installed to use it, but it fails. Having no card is not this."""

    @classmethod
    def from_first_use(cls, device: int, error: Exception) -> "BrokenDeviceError":
        remedy = "use a CPU back end, and report this with the output of `merton-gpu doctor`"
        if "header" in str(error).lower():
            remedy = f"{_INSTALL}; either brings the CUDA headers"
        cause = " ".join(str(error).split()).rstrip(".")
        return _unusable(f"device {device} failed on its first use ({type(error).__name__}: {cause})", remedy, cls)


class Libraries(NamedTuple):
    cupy: Any
    errors: tuple[type[Exception], ...]
    """What the CUDA libraries raise."""
    cusparse: Any = None
    sparse: Any = None
    spmm: Any = None
    fft: Any = None
    missing: str = ""
    """Why those four are None, if they are. The resident kernel needs none of them."""


def _unusable(cause: str, remedy: str, kind: Any = BrokenDeviceError) -> Any:
    return kind(f"CUDA is unusable: {cause}. Remedy: {remedy}")


def forked() -> BackendError:
    remedy = (
        'start processes by multiprocessing.get_context("spawn") or "forkserver", or fork before CUDA is first used'
    )
    return _unusable("this process was forked from one that had started CUDA", remedy, BackendError)


def _missing(error: Exception) -> BrokenDeviceError:
    return _unusable(f"a CUDA library is missing ({error})", f"{_INSTALL}; either brings the libraries")


def load_libraries(device: int) -> Libraries:
    try:
        import cupy
    except Exception as error:  # A CuPy that does not match its libraries fails in many ways.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise _unusable("CuPy is not installed", _INSTALL, BackendError) from error
        raise _unusable(f"CuPy cannot be imported ({error})", _INSTALL, _broken_if_there()) from error
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < _OLDEST_CUPY:
        raise _unusable(f"CuPy {cupy.__version__} is older than 14.1", _INSTALL, _broken_if_there())
    _check_device(cupy.cuda.runtime, device)
    try:
        # Only this form of import runs the hook that finds the libraries in their wheels.
        from cupy.cuda import nvrtc

        oldest = min(nvrtc.getSupportedArchs())
    except (ImportError, OSError, RuntimeError) as error:
        raise _missing(error) from error
    _check_age(cupy.cuda.Device(device), oldest)
    cuda = cupy.cuda
    errors = (
        cuda.runtime.CUDARuntimeError,
        cuda.driver.CUDADriverError,
        cuda.compiler.CompileException,
        nvrtc.NVRTCError,
    )
    try:
        from cupy.cuda import cufft, cusparse
        from cupyx.cusparse import spmm
        from cupyx.scipy import fft, sparse
    except (ImportError, OSError, RuntimeError) as error:
        return Libraries(cupy, errors, missing=str(_missing(error)))
    return Libraries(cupy, (*errors, cusparse.CuSparseError, cufft.CuFFTError), cusparse, sparse, spmm, fft)


def _broken_if_there() -> type[BackendError]:
    """For when CuPy cannot be asked."""
    return BackendError if Telemetry().failure else BrokenDeviceError


def _check_age(card: Any, oldest: int) -> None:
    if (own := int(card.compute_capability)) < oldest:
        cause = (
            f"device {card.id} has compute capability {own / 10}, and this CUDA compiles for {oldest / 10} and later"
        )
        raise _unusable(cause, 'uninstall cupy-cuda13x, and in a clone run pip install ".[cuda12]"')


def _check_device(runtime: Any, device: int) -> None:
    driver = runtime.driverGetVersion()
    if driver == 0:
        remedy = "install the NVIDIA driver; in a container, use the NVIDIA Container Toolkit and --gpus"
        raise _unusable("no NVIDIA driver was found", remedy, BackendError)
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status == _INSUFFICIENT_DRIVER:
            cause = f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, which is too old for this CuPy"
            raise _unusable(cause, 'update the driver, or install the "cuda12" extra in place of "cuda13"') from error
        if error.status == _NOT_INITIALISED and multiprocessing.parent_process():
            raise forked() from error
        if error.status != _NO_DEVICE:
            raise _unusable(f"the driver reports {error}", "see whether nvidia-smi works") from error
        count = 0
    if count == 0:
        raise _unusable(
            "the driver sees no device", "check CUDA_VISIBLE_DEVICES, and that nvidia-smi lists a card", BackendError
        )
    if device >= count:
        raise _unusable(f"there is no device {device}", f"choose from cuda:0 to cuda:{count - 1}", BackendError)
