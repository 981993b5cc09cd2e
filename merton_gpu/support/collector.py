"""Keeping Python's collector of cycles out of the way of work that makes many objects and few cycles."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_one_at_a_time = threading.Lock()


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Full collections would walk every object of the process, and take a fifth of the host's time on a book."""
    if not _one_at_a_time.acquire(blocking=False):
        yield
        return
    before = gc.get_threshold()
    try:
        gc.set_threshold(before[0] and max(before[0], _OBJECTS_BETWEEN_COLLECTIONS), *before[1:])
        yield
    finally:
        gc.set_threshold(*before)
        _one_at_a_time.release()
