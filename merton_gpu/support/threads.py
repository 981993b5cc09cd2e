"""Sharing a list of tasks among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def each_on_threads(task: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    """On this thread if one is enough. After a failure or an interrupt, no further task starts."""
    if min(threads, len(items)) <= 1:
        for item in items:
            task(item)
        return
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)
