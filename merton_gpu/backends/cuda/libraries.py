"""Importing CuPy and its libraries, or saying exactly why CUDA cannot be used."""

import re
from typing import Any, NamedTuple

from ...errors import BackendError

_OLDEST_CUPY = (14, 1)
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100
_INSTALL = (
    'in a clone, run pip install ".[cuda13]" (driver 580 or later, Turing or later) '
    'or ".[cuda12]" (driver 525 or later)'
)


class Libraries(NamedTuple):
    cupy: Any
    cusparse: Any
    sparse: Any
    errors: tuple[type[Exception], ...]
    """What the CUDA libraries raise."""


def _unusable(cause: str, remedy: str) -> BackendError:
    return BackendError(f"CUDA is unusable: {cause}. Remedy: {remedy}")


def load_libraries(device: int) -> Libraries:
    try:
        import cupy
    except Exception as error:  # A CuPy that does not match its libraries fails in many ways.
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        raise _unusable(
            "CuPy is not installed" if absent else f"CuPy cannot be imported ({error})", _INSTALL
        ) from error
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < _OLDEST_CUPY:
        raise _unusable(f"CuPy {cupy.__version__} is older than 14.1", _INSTALL)
    _check_device(cupy.cuda.runtime, device)
    try:
        # Only this form of import runs the hook that finds the libraries in their wheels.
        from cupy.cuda import cufft, cusparse, nvrtc
        from cupyx.scipy import sparse

        nvrtc.getVersion()
    except (ImportError, OSError, RuntimeError) as error:
        raise _unusable(f"a CUDA library is missing ({error})", f"{_INSTALL}; either brings the libraries") from error
    errors = (
        cupy.cuda.runtime.CUDARuntimeError,
        cupy.cuda.driver.CUDADriverError,
        cupy.cuda.compiler.CompileException,
        cusparse.CuSparseError,
        cufft.CuFFTError,
        nvrtc.NVRTCError,
    )
    return Libraries(cupy, cusparse, sparse, errors)


def _check_device(runtime: Any, device: int) -> None:
    driver = runtime.driverGetVersion()
    if driver == 0:
        remedy = "install the NVIDIA driver; in a container, use the NVIDIA Container Toolkit and --gpus"
        raise _unusable("no NVIDIA driver was found", remedy)
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status == _INSUFFICIENT_DRIVER:
            cause = f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, which is too old for this CuPy"
            raise _unusable(cause, 'update the driver, or install the "cuda12" extra in place of "cuda13"') from error
        if error.status != _NO_DEVICE:
            raise _unusable(f"the driver reports {error}", "see whether nvidia-smi works") from error
        count = 0
    if count == 0:
        raise _unusable("the driver sees no device", "check CUDA_VISIBLE_DEVICES, and that nvidia-smi lists a card")
    if device >= count:
        raise _unusable(f"there is no device {device}", f"choose from cuda:0 to cuda:{count - 1}")
