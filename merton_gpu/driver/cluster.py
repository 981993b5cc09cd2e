"""Cutting a list of contracts into pieces, to be priced here or on a Dask cluster."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ..contracts.contract import Contract
from ..errors import BackendError, InputError, optional_module
from .routes import Progress, Settings

T = TypeVar("T")
Pricer = Callable[[Sequence[Contract], Settings, Progress | None], list[T]]

_LOCAL_PIECE = 4096
"""Enough to fill large batches, and few enough that memory does not grow with the list."""
_SMALLEST_TASK, _LARGEST_TASK, _TASKS_PER_WORKER = 8, 1024, 4
_CONNECTION_SECONDS = 10


def apply(
    pricer: Pricer[T], contracts: Sequence[Contract], settings: Settings, client: Any, progress: Progress | None
) -> list[T]:
    if client is None:
        pieces = _pieces(contracts, _LOCAL_PIECE)
        return [result for piece in pieces for result in pricer(piece, settings, progress)]
    distributed = optional_module("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise InputError("client", client, "must be a dask.distributed.Client")
    slots = max(sum(client.nthreads().values()), 1)
    size = min(max(-(-len(contracts) // (_TASKS_PER_WORKER * slots)), _SMALLEST_TASK), _LARGEST_TASK)
    # Dask already runs a task on each of a worker's threads.
    settings = replace(settings, workers=settings.workers or 1)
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


class _Task:
    """Opaque to Dask, which would otherwise search every field of every contract for futures."""

    def __init__(self, pricer: Pricer[Any], contracts: Sequence[Contract], settings: Settings) -> None:
        self._call = pricer, contracts, settings

    def run(self) -> list[Any]:
        pricer, contracts, settings = self._call
        return pricer(contracts, settings, None)


def connect(address: str) -> Any:
    try:
        return optional_module("distributed", "dask").Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def _pieces(contracts: Sequence[Contract], size: int) -> list[Sequence[Contract]]:
    return [contracts[start : start + size] for start in range(0, len(contracts), size)]
