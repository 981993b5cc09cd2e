"""Solving unlike runs in the resident kernel. The host sets up the next launch while the card runs the last."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..backends.cuda.backend import MOST_PENDING, CudaBackend
from ..backends.cuda.kernels import BLOCK
from ..backends.cuda.resident import blocks_for, with_scratch
from ..errors import BackendError
from ..space.assembly import Assembly
from ..stepping.march import Stepping
from ..support import records
from .batches import halves, host_memory, working_bytes
from .outcomes import Round
from .placement import launch_seconds
from .programs import launch_of, set_up

MOST_SOLVES = 1024
"""In one launch: several waves of blocks on any card. With more, the card would idle through a long set-up."""
_MOST_BYTES = 2**30
"""Some of them are pinned on the host, which cannot swap that out."""
_BLOCKS_AT_ONCE = 2
"""Whole ones, on a multiprocessor."""
LONGEST_KERNEL = 0.1
"""Seconds, under a watchdog, which allows 2 on Windows and about 5 on Linux. Pending launches share the card."""


class _Pending(NamedTuple):
    round_: Round
    indices: np.ndarray
    assembly: Assembly
    wait: Callable[[], np.ndarray]


class Launches:
    """Those that one thread has under way, of any rounds. So many `sharers` use the card."""

    def __init__(self, card: CudaBackend, stepping: Stepping, threads: int, sharers: int) -> None:
        self._card, self._stepping, self._threads, self._sharers = card, stepping, threads, sharers
        self._pending: deque[_Pending] = deque()

    def start(self, round_: Round, indices: np.ndarray) -> None:
        """It returns once the last of these runs is launched."""
        runs, card, memory = round_.runs, self._card, host_memory()
        sizes = with_scratch(runs["set_up_bytes"] + working_bytes(round_.jobs, runs, self._stepping), runs["nodes"])
        budget = min(card.batch_bytes(), _MOST_BYTES, memory / MOST_PENDING) / self._sharers
        longest_first = indices[np.argsort(-runs["work"][indices], kind="stable")]
        is_stacked = runs["nodes"][longest_first, 2] > 1
        groups = by_block(runs["nodes"], longest_first[~is_stacked], card.attributes["MultiProcessorCount"])
        for block, alike in (*groups.items(), (BLOCK, longest_first[is_stacked])):
            waiting = _cut(alike, sizes[alike], budget)[::-1]
            while waiting:
                chosen = waiting.pop()
                while len(self._pending) >= MOST_PENDING:
                    self._collect()
                if sizes[chosen].sum() <= memory:
                    with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays.
                        self._launch(round_, chosen, block)
                        continue
                if self._pending:  # Their memory may be enough.
                    while self._pending:
                        self._collect()
                    waiting.append(chosen)
                elif len(chosen) > 1:
                    waiting += halves(chosen)
                else:
                    round_.give_up(chosen)

    def finish(self, round_: Round) -> None:
        while any(pending.round_ is round_ for pending in self._pending):
            self._collect()

    def abandon(self) -> None:
        """Pinned memory must not go back to its pool while the card still uses it."""
        while self._pending:
            with suppress(BackendError, MemoryError):
                self._pending[0].wait()
            self._pending.popleft()

    def _launch(self, round_: Round, indices: np.ndarray, block: int) -> None:
        card, dtype, runs = self._card, self._stepping.dtype, records.taken(round_.runs, indices)
        built = set_up(round_.jobs, runs, self._stepping, self._threads, card.staging)
        launch, slices = launch_of(round_.jobs, runs, built, self._stepping), 1
        if card.has_watchdog and runs["nodes"][0, 2] == 1:  # In lockstep every kernel is short.
            most_calls = int((launch.tasks["calls_end"] - launch.tasks["calls"]).max())
            slices = max(min(math.ceil(launch_seconds(card, dtype, runs, block) / LONGEST_KERNEL), most_calls), 1)
        self._pending.append(
            _Pending(round_, indices, built.assembly, card.launch(built.assembly, launch, dtype, block, slices))
        )

    def _collect(self) -> None:
        results = self._pending[0].wait()
        round_, indices, assembly, _ = self._pending.popleft()
        round_.read(indices, assembly, results, self._card.name)


def by_block(nodes: np.ndarray, indices: np.ndarray, multiprocessors: int) -> dict[int, np.ndarray]:
    """By the threads of a block. Small grids get small blocks only if whole ones could not all run at once."""
    if len(indices) <= _BLOCKS_AT_ONCE * multiprocessors:
        return {BLOCK: indices}
    blocks = blocks_for(nodes[indices])
    return {block: indices[blocks == block] for block in dict.fromkeys(blocks.tolist())}


def _cut(indices: np.ndarray, sizes: np.ndarray, budget: float) -> list[np.ndarray]:
    parts, start, totals = [], 0, sizes.cumsum()
    while start < len(indices):
        fitting = np.searchsorted(totals, totals[start] - sizes[start] + budget, "right")
        parts.append(indices[start : min(max(fitting, start + 1), start + MOST_SOLVES)])
        start += len(parts[-1])
    return parts
