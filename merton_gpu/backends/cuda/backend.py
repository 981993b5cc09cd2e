"""One CUDA device as a back end."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from itertools import cycle

import numpy as np

from ...space.assembly import Assembly
from ...space.discretisation import Discretisation
from ..base import Backend, Shape, T, Workspace
from .kernels import BLOCK, Kernels
from .libraries import BrokenDeviceError, Libraries
from .pinned import PinnedPool
from .resident import Launch, ProgramGroup
from .workspace import CudaWorkspace, library_bytes

MOST_PENDING = 3
"""Launches or batches at once. Each may take the share below; cuFFT's plans and the pool's slack need the rest."""
_SHARE_OF_FREE_MEMORY = 0.2
_LARGEST_BATCH = 4 * 2**30
"""Far more than fills any card's cores, and it keeps every size within cuSPARSE's 32-bit integers."""

# cudaErrorMemoryAllocation, CUDA_ERROR_OUT_OF_MEMORY, CUSPARSE_STATUS_ALLOC_FAILED and CUFFT_ALLOC_FAILED.
_ALLOCATION_FAILED = 2
_LAUNCH_TIMEOUT = 702


class CudaBackend(Backend):
    name = "cuda"
    is_device = True

    def __init__(self, libraries: Libraries, device: int) -> None:
        self.libraries, self.device = libraries, device
        cupy = libraries.cupy
        with self.active():
            self._kernels = {dtype: Kernels(cupy, dtype) for dtype in ("float64", "float32")}
            # CuPy's pool keeps memory apart for each stream, so these few are used again and again.
            self._streams = cycle([cupy.cuda.Stream(non_blocking=True) for _ in range(MOST_PENDING)])
        # CuPy keeps cuSPARSE's handle and cuFFT's plans for each thread, and drops them when it ends.
        self._lanes = ThreadPoolExecutor(MOST_PENDING - 1, "merton-gpu-cuda")
        self._pinned, self._has_staged = PinnedPool(cupy), False
        self._gtsv_bytes: dict[tuple[Shape, str], int] = {}

    @cached_property
    def attributes(self) -> dict[str, int]:
        with self.active():
            return self.libraries.cupy.cuda.Device().attributes

    @property
    def has_watchdog(self) -> bool:
        """Whether the driver stops a kernel that runs for seconds, as it does where the card drives a display."""
        return bool(self.attributes.get("KernelExecTimeout"))

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        self._has_staged = True
        return CudaWorkspace(self.libraries, self._kernels[dtype], problem, clock, fields, dtype)

    def perform(self, work: Callable[[], T]) -> T:
        # The main thread lasts too, and only there can Ctrl-C stop a long solve.
        if threading.current_thread() is threading.main_thread():
            return super().perform(work)
        return self._lanes.submit(super().perform, work).result()

    def extra_bytes(self, shape: Shape, dtype: str) -> int:
        if (shape, dtype) not in self._gtsv_bytes:
            self._gtsv_bytes[shape, dtype] = self.perform(lambda: library_bytes(self.libraries, shape, dtype))
        return self._gtsv_bytes[shape, dtype]

    def batch_bytes(self) -> int:
        cupy = self.libraries.cupy
        with self.active():
            free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        return min(int(_SHARE_OF_FREE_MEMORY * free), _LARGEST_BATCH)

    def staging(self, count: int) -> np.ndarray:
        """Memory for an assembly that is to be launched."""
        with self.active():
            return self._pinned.empty(count)

    def release_pinned(self) -> None:
        """Between rounds, since freeing waits for the card. CuPy's own pool stages the libraries' uploads."""
        with self.active():
            self._pinned.trim()
            if self._has_staged:
                self._has_staged = False
                self.libraries.cupy.get_default_pinned_memory_pool().free_all_blocks()

    def launch(
        self, assembly: Assembly, groups: Sequence[ProgramGroup], dtype: str, threads: int = BLOCK, slices: int = 1
    ) -> Callable[[], np.ndarray]:
        """Start the resident kernel. Returns what waits for its results."""
        with self.active(), next(self._streams):
            cupy, kernels = self.libraries.cupy, self._kernels[dtype]
            launch = Launch(cupy, kernels, self._pinned, assembly, groups, dtype, threads, slices)
        return lambda: Backend.perform(self, launch.results)

    @contextmanager
    def active(self) -> Iterator[None]:
        cupy = self.libraries.cupy
        failures: tuple[type[Exception], ...] = (MemoryError, *self.libraries.errors)
        try:
            with cupy.cuda.Device(self.device):
                yield
        except failures as error:
            code = getattr(error, "status", getattr(error, "result", None))
            if not isinstance(error, MemoryError) and code != _ALLOCATION_FAILED:
                raise BrokenDeviceError(self._failure(error, code)) from error
            with cupy.cuda.Device(self.device):
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
            raise MemoryError(f"CUDA device {self.device} is out of memory") from error

    def _failure(self, error: Exception, code: int | None) -> str:
        """Windows reports its watchdog by other codes too. A failed card can no longer be asked whether it has one."""
        message = f"CUDA device {self.device} failed: {error}"
        if code != _LAUNCH_TIMEOUT and not vars(self).get("attributes", {}).get("KernelExecTimeout"):
            return message
        return (
            f"{message}. The driver's watchdog {'' if code == _LAUNCH_TIMEOUT else 'may have '}stopped a kernel, "
            "as it does on a card that drives a display, and CUDA is unusable until this process ends. Remedy: close "
            "other programs that use the card, take one with no display or turn its watchdog off, or use the "
            "back end auto, which then finishes on the CPU"
        )
