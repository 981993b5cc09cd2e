"""One CUDA device as a back end."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import cycle

import numpy as np

from ...errors import BackendError
from ...space.assembly import Assembly
from ...space.discretisation import Discretisation
from ...support.progress import announced
from ..base import LIBRARIES, Backend, Shape, T, Workspace
from ..program import Launch
from .kernels import BLOCK, Kernels
from .libraries import BrokenDeviceError, Libraries
from .lockstep import InLockstep
from .pinned import PinnedPool
from .plans import PlanPool
from .resident import Started
from .stacked import StackedWorkspace
from .workspace import CudaWorkspace, library_bytes

DTYPES = "float64", "float32"
MOST_PENDING = 3
"""Launches or batches at once. Each may take the share below; cuFFT's plans and the pool's slack need the rest."""
_SHARE_OF_FREE_MEMORY = 0.2
_LARGEST_BATCH = 4 * 2**30
"""Far more than fills any card's cores, and it keeps every size within cuSPARSE's 32-bit integers."""
MOST_IDLE_BYTES = 2**28
"""Of CuPy's pool, between rounds. It keeps an arena for each stream, and itself frees none until memory runs out."""
IDLE_SECONDS = 10.0
"""After so long with no work, the pinned memory and the rest of the pool are given back too."""

# cudaErrorMemoryAllocation, CUDA_ERROR_OUT_OF_MEMORY, CUSPARSE_STATUS_ALLOC_FAILED and CUFFT_ALLOC_FAILED.
_ALLOCATION_FAILED = 2
_LAUNCH_TIMEOUT = 702


class CudaBackend(Backend):
    name = "cuda"
    is_device = True

    def __init__(self, libraries: Libraries, device: int) -> None:
        self.libraries, self.device = libraries, device
        self.failures = {LIBRARIES: libraries.missing} if libraries.missing else {}
        """For each path that may not be used, why."""
        self.most_bytes = 0
        """That CuPy's pool has held, since this was last set to zero."""
        cupy = libraries.cupy
        self._pinned, self._plans, self._has_staged = PinnedPool(cupy), PlanPool(libraries), False
        with self.active():
            # CuPy's pool keeps memory apart for each stream, so these few are used again and again.
            self._streams = cycle([cupy.cuda.Stream(non_blocking=True) for _ in range(MOST_PENDING)])
        # CuPy keeps cuSPARSE's handle for each thread, and drops it when that ends.
        self._lanes = ThreadPoolExecutor(MOST_PENDING - 1, "merton-gpu-cuda")
        with announced("merton-gpu is compiling its CUDA kernels. This takes about ten seconds, and is cached."):
            self._kernels = dict(zip(DTYPES, self._lanes.map(self._compile, DTYPES), strict=True))
        self._gtsv_bytes: dict[tuple[Shape, str], int] = {}
        self._users, self._counting = 0, threading.Lock()
        self._idle_timer: threading.Timer | None = None

    def _compile(self, dtype: str) -> Kernels:
        with self.active():
            return Kernels(self.libraries.cupy, dtype)

    def require(self, path: str) -> None:
        if path in self.failures:
            raise BrokenDeviceError(self.failures[path])

    @cached_property
    def model(self) -> str:
        with self.active():
            return self.libraries.cupy.cuda.runtime.getDeviceProperties(self.device)["name"].decode()

    @cached_property
    def attributes(self) -> dict[str, int]:
        with self.active():
            return self.libraries.cupy.cuda.Device().attributes

    @property
    def has_watchdog(self) -> bool:
        """Whether the driver stops a kernel that runs for seconds, as it does where the card drives a display."""
        return bool(self.attributes.get("KernelExecTimeout"))

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        self.require(LIBRARIES)
        self._has_staged = True
        kind = StackedWorkspace if len(problem.nodes) > 2 else CudaWorkspace
        return kind(self.libraries, self._kernels[dtype], self._plans, problem, clock, fields, dtype)

    def perform(self, work: Callable[[], T]) -> T:
        # The main thread lasts too, and only there can Ctrl-C stop a long solve.
        if threading.current_thread() is threading.main_thread():
            return super().perform(work)
        return self._lanes.submit(super().perform, work).result()

    def extra_bytes(self, shape: Shape, dtype: str) -> int:
        self.require(LIBRARIES)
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

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Round each piece of work. Freeing memory waits for the card, so it is left until the last has ended."""
        with self._counting:
            self._users += 1
            if self._idle_timer:
                self._idle_timer.cancel()
        try:
            yield
        finally:
            with self._counting:
                self._users -= 1
                if not self._users:
                    self._trim(is_idle=False)
                    self._idle_timer = threading.Timer(IDLE_SECONDS, self.release)
                    self._idle_timer.daemon = True
                    self._idle_timer.start()

    def release(self) -> None:
        """Give back all memory but the plans', unless the card is in use."""
        with self._counting:
            if self._idle_timer:
                self._idle_timer.cancel()
            if not self._users:
                self._trim(is_idle=True)

    def _trim(self, is_idle: bool) -> None:
        cupy = self.libraries.cupy
        with suppress(BackendError), self.active():  # A card that has failed says so when it is next used.
            self.most_bytes = max(self.most_bytes, cupy.get_default_memory_pool().total_bytes())
            self._pinned.trim(0 if is_idle else None)
            self._plans.trim()
            if is_idle or cupy.get_default_memory_pool().free_bytes() > MOST_IDLE_BYTES:
                cupy.get_default_memory_pool().free_all_blocks()
            if self._has_staged:  # CuPy's own pinned pool stages the libraries' uploads.
                self._has_staged = False
                cupy.get_default_pinned_memory_pool().free_all_blocks()

    def launch(
        self, assembly: Assembly, launch: Launch, dtype: str, threads: int = BLOCK, slices: int = 1
    ) -> Callable[[], np.ndarray]:
        """Start the resident kernel, or on three axes that in lockstep. Returns what waits for the results."""
        kind = InLockstep if assembly.places["axis_count"][0] > 2 else Started
        with self.active(), next(self._streams):
            cupy, kernels = self.libraries.cupy, self._kernels[dtype]
            started = kind(cupy, kernels, self._pinned, assembly, launch, dtype, threads, slices)
        return lambda: Backend.perform(self, started.results)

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
                self._plans.trim(0)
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
