"""The state of the imitation card."""

import ctypes
import threading
from bisect import bisect_right, insort
from collections import Counter, defaultdict, deque
from itertools import count

import numpy as np

CALLS = ("launches", "gtsv", "spmm", "fft", "uploads", "downloads", "copies", "fills")

SPEEDS = {"core": 5e-9, "launch": 1e-3, "block_step": 1e-5, "block": 4e-9, "full_card": 4e-11}
SPEEDS |= {"stage": 3e-6, "lockstep": 4e-11, "batch": 3e-3, "library_step": 5e-4, "libraries": 5e-10}
"""Made up."""

_ALIGNMENT = 512
_UNWRITTEN = 0xFF
"""As a float this is NaN, so a read before a write shows."""


class ContractViolation(AssertionError):
    """Real CUDA would crash here or, worse, go on."""


def memory_at(address, count, dtype=np.uint8):
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype) if count else np.empty(0, dtype)


class Heap:
    """Allocations, with gaps between them."""

    def __init__(self):
        self.used = 0
        self._starts, self._blocks = [], {}
        self._lock = threading.RLock()

    def allocate(self, size, poison):
        raw = np.empty(size + 2 * _ALIGNMENT, np.uint8)
        if poison:
            raw.fill(_UNWRITTEN)
        address = raw.ctypes.data + -raw.ctypes.data % _ALIGNMENT
        with self._lock:
            self._blocks[address] = size, raw
            insort(self._starts, address)
            self.used += size
        return address

    def free(self, address):
        with self._lock:
            self._starts.pop(bisect_right(self._starts, address) - 1)
            self.used -= self._blocks.pop(address)[0]

    def holding(self, address, size=1):
        """The start and length of the live allocation that holds all these bytes, or None."""
        with self._lock:
            if index := bisect_right(self._starts, address):
                start = self._starts[index - 1]
                if address + size <= start + self._blocks[start][0]:
                    return start, self._blocks[start][0]
        return None


class Card:
    def __init__(self):
        self.device_memory, self.pinned_memory = Heap(), Heap()
        self.new_handle = count(1).__next__
        self.this_thread = threading.local()
        self.captures = {}
        """For each stream that is being captured, its launches so far."""
        self.reset()

    def reset(self):
        self.counts, self.violations, self._pending = Counter(), [], defaultdict(deque)
        self.driver, self.devices, self.capability = 13000, 1, (8, 0)
        self.multiprocessors, self.double_ratio = 108, 2
        self.capacity = 16 * 2**30
        self.reported_free = None
        """What memGetInfo claims, if that is not the truth."""
        self.errors = {}
        """The status that each of these routines returns in place of working."""
        self.has_watchdog, self.has_timed_out, self.launches_to_timeout = False, False, None
        """If that is a number, the watchdog stops that launch of the resident kernel, the self-check's apart."""
        self.speeds = SPEEDS
        """What timing the card gives, since the imitation's own times mean nothing. With None it is timed."""
        self.is_free = False
        """If so, nothing is copied or computed, so that the host can be timed alone."""

    def damage(self, how):
        if how == "gtsv":
            self.errors["gtsv"] = 6  # CUSPARSE_STATUS_EXECUTION_FAILED
        elif how == "timeout":
            self.has_watchdog, self.launches_to_timeout = True, 2
        elif how == "v100":
            self.capability = 7, 0
        elif how == "headers":
            from cuda import pathfinder

            pathfinder.find_nvidia_header_directory = lambda *_: None

    @property
    def calls(self):
        return sum(self.counts[name] for name in CALLS)

    def require(self, condition, what):
        """A violation is noted as well as raised, since the code under test may swallow the exception."""
        if not condition:
            self.violations.append(what)
            raise ContractViolation(what)

    def on_device(self, address, count, dtype, user):
        size = count * np.dtype(dtype).itemsize
        self.require(not size or self.device_memory.holding(address, size), f"{user}: out of bounds of device memory")
        return memory_at(address, count, dtype)

    def defer(self, stream, action):
        """What the host may see of a stream's work only once it has waited for it."""
        self._pending[stream].append((self.new_handle(), action))

    def catch_up(self, stream, until=float("inf")):
        pending = self._pending[stream]
        while True:
            try:
                number, action = pending.popleft()
            except IndexError:
                return
            if number > until:
                pending.appendleft((number, action))
                return
            action()

    def catch_up_everywhere(self):
        for stream in list(self._pending):
            self.catch_up(stream)
