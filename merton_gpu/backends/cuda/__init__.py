"""The CUDA back end, on CuPy."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...errors import BackendError
from ...space.discretisation import Discretisation
from ..base import Backend, Workspace
from ..selfcheck import TOLERANCES, disagreement
from .kernels import Kernels
from .libraries import Libraries, load_libraries
from .workspace import CudaWorkspace

# One batch is set up on the host while another runs. cuFFT plans and the pool's slack need the rest.
_BATCHES_IN_FLIGHT = 2
_SHARE_OF_FREE_MEMORY = 0.25
_LARGEST_BATCH = 4 * 2**30
"""Far more than fills any card's cores, and it keeps every size within cuSPARSE's 32-bit integers."""

# cudaErrorMemoryAllocation, CUDA_ERROR_OUT_OF_MEMORY, CUSPARSE_STATUS_ALLOC_FAILED and CUFFT_ALLOC_FAILED.
_ALLOCATION_FAILED = 2

_opened: dict[int, "CudaBackend"] = {}
_opening = threading.Lock()


class CudaBackend(Backend):
    name = "cuda"
    is_device = True

    def __init__(self, libraries: Libraries, device: int) -> None:
        self.libraries, self.device = libraries, device
        self._kernels: dict[str, Kernels] = {}
        self._in_flight = threading.Semaphore(_BATCHES_IN_FLIGHT)

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        if dtype not in self._kernels:
            self._kernels[dtype] = Kernels(self.libraries.cupy, dtype)
        return CudaWorkspace(self.libraries, self._kernels[dtype], problem, clock, fields, dtype)

    def batch_bytes(self) -> int:
        cupy = self.libraries.cupy
        with self.active():
            free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        return min(int(_SHARE_OF_FREE_MEMORY * free), _LARGEST_BATCH)

    @contextmanager
    def active(self) -> Iterator[None]:
        cupy = self.libraries.cupy
        failures: tuple[type[Exception], ...] = (MemoryError, *self.libraries.errors)
        with self._in_flight, cupy.cuda.Device(self.device):
            try:
                yield
            except failures as error:
                code = getattr(error, "status", getattr(error, "result", None))
                if not isinstance(error, MemoryError) and code != _ALLOCATION_FAILED:
                    raise BackendError(f"CUDA device {self.device} failed: {error}") from error
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
                raise MemoryError(f"CUDA device {self.device} is out of memory") from error


def open_device(device: int) -> CudaBackend:
    """Raises `BackendError` with the cause unless the device runs every kernel as NumPy does."""
    with _opening:
        if device not in _opened:
            backend = CudaBackend(load_libraries(device), device)
            for dtype, tolerance in TOLERANCES.items():
                try:
                    kernel, difference = disagreement(backend, dtype)
                except MemoryError as error:
                    raise BackendError(f"{error}; free some, or choose another device") from error
                if not difference <= tolerance:
                    raise BackendError(
                        f"CUDA device {device} failed its self-check: in {dtype}, {kernel} differs from NumPy by "
                        f"{difference:.1e}. Use a CPU back end, and report this with the output of `merton-gpu doctor`"
                    )
            _opened[device] = backend
        return _opened[device]
