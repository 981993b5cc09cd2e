"""cuFFT's plans. CuPy keeps 16 for each thread, and one book needs hundreds."""

import threading
import weakref
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from .libraries import Libraries

MOST_IDLE_PLANS, MOST_IDLE_BYTES = 1024, 2**29


class Plans(NamedTuple):
    """For a batch of real meshes."""

    forward: Any
    inverse: Any

    @property
    def bytes(self) -> int:
        return sum(plan.work_area.mem.size for plan in self)


def padded_batch(batch: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, …. A plan is for one size of batch, so those of other books then serve."""
    step = 2 ** max((batch - 1).bit_length() - 2, 0)
    return -(-batch // step) * step


class PlanPool:
    """A plan has a work area, so it is lent to one batch at a time."""

    def __init__(self, libraries: Libraries) -> None:
        self._libraries, self._lock = libraries, threading.Lock()
        self._idle: list[tuple[Any, Plans]] = []
        self._returned: deque[tuple[Any, Plans]] = deque()  # The collector appends to this, under any lock.

    def lend(self, mesh: Any) -> Plans:
        """They return to the pool when this array of meshes is dropped."""
        key = mesh.shape, mesh.dtype
        with self._lock:
            self._collect()
            found = next((index for index, (own, _) in enumerate(self._idle) if own == key), None)
            plans = None if found is None else self._idle.pop(found)[1]
        if plans is None:
            self.trim()
            plans = self._make(mesh)
        weakref.finalize(mesh, self._returned.append, (key, plans))
        return plans

    def _make(self, mesh: Any) -> Plans:
        cupy, plan_for, (batch, rows, columns) = self._libraries.cupy, self._libraries.fft.get_fft_plan, mesh.shape
        spectrum = cupy.empty((batch, rows, columns // 2 + 1), np.result_type(mesh.dtype, np.complex64))
        # A work area that was cut from a block of CuPy's pool would keep the whole block from being freed.
        with cupy.cuda.using_allocator(None):
            return Plans(
                plan_for(mesh, (rows, columns), (1, 2), "R2C"), plan_for(spectrum, (rows, columns), (1, 2), "C2R")
            )

    def trim(self, most_bytes: int | None = None) -> None:
        """Free the plans that have been idle longest."""
        most_bytes = MOST_IDLE_BYTES if most_bytes is None else most_bytes
        with self._lock:
            self._collect()
            held = sum(plans.bytes for _, plans in self._idle)
            while held > most_bytes or len(self._idle) > MOST_IDLE_PLANS:
                held -= self._idle.pop(0)[1].bytes

    def _collect(self) -> None:
        while self._returned:
            self._idle.append(self._returned.popleft())
