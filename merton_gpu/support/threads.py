"""Sharing a list of tasks among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def each_on_threads(task: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """On this thread if one is enough. After a failure or an interrupt, no further task starts."""
    if min(threads, len(items)) <= 1:
        return list(map(task, items))
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)
