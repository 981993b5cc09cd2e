"""Cutting a list of contracts into pieces, to be priced on threads or on a Dask cluster."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from .. import backends
from ..dispatch.batches import host_memory
from ..errors import BackendError, InputError, optional_module
from ..support import compiled
from ..support.collector import collecting_rarely
from .routes import UNCOMPILED_CONTRACT, Progress, Settings

T = TypeVar("T")
Pricer = Callable[[Sequence[Any], Settings, Progress | None], list[T]]
"""It takes contracts, or records that hold them."""

_LOCAL_PIECE = 4096
"""Enough to fill large batches, and few enough that memory does not grow with the list."""
_FEWEST_PER_THREAD, _SMALLEST_SHARE, _BYTES_PER_THREAD = 128, 16, 2**30
"""With fewer contracts, or less memory, the threads share each round of solves instead."""
_SMALLEST_FOR_A_CARD = 256
"""A card wants wide rounds, but one thread cannot plan them as fast as it solves."""
WORK_OF_A_CONTRACT = 4e5
"""A desk's European, in node updates."""
_SMALLEST_TASK, _LARGEST_TASK, _TASKS_PER_WORKER = 8, 1024, 4
_CONNECTION_SECONDS = 10


def apply(
    pricer: Pricer[T],
    contracts: Sequence[Any],
    settings: Settings,
    client: Any,
    progress: Progress | None,
    smallest_task: int = _SMALLEST_TASK,
) -> list[T]:
    if client is None:
        with collecting_rarely():
            threads, smallest = _threads_for(len(contracts), settings)
            if threads > 1:
                return _on_threads(pricer, contracts, settings, progress, threads, smallest)
            pieces = _pieces(contracts, _LOCAL_PIECE)
            return [result for piece in pieces for result in pricer(piece, settings, progress)]
    distributed = optional_module("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise InputError("client", client, "must be a dask.distributed.Client")
    of_workers = list(client.nthreads().values())
    slots = max(sum(of_workers), 1)
    size = min(max(-(-len(contracts) // (_TASKS_PER_WORKER * slots)), smallest_task), _LARGEST_TASK)
    # Dask already runs a task on each of a worker's threads.
    settings = replace(settings, workers=settings.workers or 1, sharers=max(of_workers, default=1))
    # The contracts travel inside the tasks, so the scheduler can run again what a dead worker held.
    pieces = _pieces(contracts, size)
    futures = [client.submit(_Task(pricer, piece, settings).run, pure=False) for piece in pieces]
    results: dict[Any, list[T]] = {}
    try:
        for future, result in distributed.as_completed(futures, with_results=True, loop=client.loop):
            if future.cancelled():
                raise BackendError("the Dask scheduler was lost, or it cancelled the work")
            results[future.key] = result
            if progress:
                progress(len(result))
    except distributed.KilledWorker as error:
        raise BackendError(f"a batch ended every Dask worker that tried it: {error}") from error
    return [result for future in futures for result in results[future.key]]


def _threads_for(count: int, settings: Settings) -> tuple[int, int]:
    """How many take pieces of the list, and the smallest piece. The series shares out its own work."""
    threads = settings.solver.workers
    if threads == 1 or count < 2 * _FEWEST_PER_THREAD or settings.method.by_series:
        return 1, count
    if backends.card_for(settings.backend, count * WORK_OF_A_CONTRACT / threads, is_spent=False):
        return min(
            threads, count // _SMALLEST_FOR_A_CARD, int(host_memory() // _BYTES_PER_THREAD)
        ), _SMALLEST_FOR_A_CARD
    is_enough = count >= _FEWEST_PER_THREAD * threads and host_memory() >= _BYTES_PER_THREAD * threads
    return threads if is_enough else 1, _SMALLEST_SHARE


def _on_threads(
    pricer: Pricer[T],
    contracts: Sequence[Any],
    settings: Settings,
    progress: Progress | None,
    threads: int,
    smallest: int,
) -> list[T]:
    """One thread plans in Python while the others solve. The pieces shrink, so that all finish together."""
    ended, pieces, start = threading.Event(), [], 0
    while left := len(contracts) - start:
        pieces.append(contracts[start : start + min(max(left // (2 * threads), smallest), _LARGEST_TASK)])
        start += len(pieces[-1])

    def advance(count: float) -> None:
        if ended.is_set():
            raise CancelledError
        if progress:
            progress(count)

    compiled.foresee(len(contracts) * UNCOMPILED_CONTRACT, is_spent=False)
    alone = replace(settings, workers=settings.solver.workers // threads, sharers=threads)
    with ThreadPoolExecutor(threads) as pool:
        try:
            return [result for own in pool.map(lambda piece: pricer(piece, alone, advance), pieces) for result in own]
        finally:  # After a failure or an interrupt, the others stop at their next batch.
            ended.set()


class _Task:
    """Opaque to Dask, which would otherwise search every field of every contract for futures."""

    def __init__(self, pricer: Pricer[Any], contracts: Sequence[Any], settings: Settings) -> None:
        self._call = pricer, contracts, settings

    def run(self) -> list[Any]:
        pricer, contracts, settings = self._call
        return pricer(contracts, settings, None)


def connect(address: str) -> Any:
    try:
        return optional_module("distributed", "dask").Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def _pieces(contracts: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [contracts[start : start + size] for start in range(0, len(contracts), size)]
