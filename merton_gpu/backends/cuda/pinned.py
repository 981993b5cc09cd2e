"""Host memory that the device can copy while the host goes on. The system cannot swap it out, so it is bounded."""

import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

from ...support.host import available_bytes

MOST_IDLE_BYTES = min(2**31, available_bytes() // 8)
"""Kept between rounds, since pinning memory takes longer than filling it. It holds all that pending launches pin."""
_SLACK = 1.125
"""A new block is this much larger than asked for, so that the like launch of the next round fits."""


class PinnedPool:
    """CuPy's own pool rounds each block up to a power of two, and never gives one back."""

    def __init__(self, cupy: Any) -> None:
        self._cuda, self._lock = cupy.cuda, threading.Lock()
        self._idle: list[Any] = []
        self._returned: deque[Any] = deque()  # The collector appends to this, on any thread and under any lock.

    def empty(self, count: int, dtype: Any = float) -> np.ndarray:
        """Its memory returns to the pool with the last view of it."""
        size = count * np.dtype(dtype).itemsize
        with self._lock:
            self._collect()
            fitting = (own for own in self._idle if size <= own.size <= 4 * size)
            if block := min(fitting, key=lambda own: own.size, default=None):
                self._idle.remove(block)
        if block is None:
            self.trim(2 * MOST_IDLE_BYTES)  # One round stays below this; rounds that overlap without end might not.
            try:
                block = self._cuda.PinnedMemory(int(_SLACK * size) + 1)
            except self._cuda.runtime.CUDARuntimeError as error:
                if error.status != 2:  # cudaErrorMemoryAllocation
                    raise
                self.trim(0)
                raise MemoryError(f"no pinned memory: {error}") from error
        array = np.frombuffer(self._cuda.PinnedMemoryPointer(block, 0), dtype, count)
        weakref.finalize(array, self._returned.append, block)
        return array

    def trim(self, most: int | None = None) -> None:
        """Free the blocks that have been idle longest until no more than so many bytes are left.

        Freeing waits for the card, so it is best left until no launch is pending.
        """
        with self._lock:
            self._collect()
            while sum(own.size for own in self._idle) > (MOST_IDLE_BYTES if most is None else most):
                del self._idle[0]

    def _collect(self) -> None:
        while self._returned:
            self._idle.append(self._returned.popleft())
