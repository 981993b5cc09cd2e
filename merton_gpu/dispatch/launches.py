"""Solving unlike runs in the resident kernel. The host sets up the next launch while the card runs the last."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..backends.cuda.backend import MOST_PENDING, CudaBackend
from ..backends.cuda.kernels import BLOCK
from ..backends.cuda.resident import ProgramGroup, block_for, with_scratch
from ..errors import BackendError
from ..planning.runs import Run, specification_of
from ..space.assembly import Assembly
from ..space.default.assemble import assemble
from ..stepping.clock import clock_table
from ..stepping.loop import program_for
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from .batches import Deliver, bytes_of, calls_of, halves, host_memory, stepping_of, timetable_of
from .outcomes import Outcome, read

MOST_SOLVES = 1024
"""In one launch: several waves of blocks on any card. With more, the card would idle through a long set-up."""
_MOST_BYTES = 2**30
"""About half of them are pinned on the host, which cannot swap that out."""
_BLOCKS_AT_ONCE = 2
"""Whole ones, on a multiprocessor."""
LONGEST_KERNEL = 0.1
"""Seconds, under a watchdog, which allows 2 on Windows and about 5 on Linux. Pending launches share the card."""


class _PendingLaunch(NamedTuple):
    indices: Sequence[int]
    read: Callable[[np.ndarray], list[Outcome]]
    wait: Callable[[], np.ndarray]


SetUp = tuple[Assembly, list[ProgramGroup], Callable[[np.ndarray], list[Outcome]]]
"""What to launch, and what reads its results."""


def set_up(runs: Sequence[Run], stepping: Stepping, threads: int, card: Any) -> SetUp:
    """`card` supplies the memory, and its name."""
    specification, members, groups = specification_of(runs), defaultdict(list), []
    for index, run in enumerate(runs):
        members[calls_of(run)].append(index)
    with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
        assembly = assemble(specification, SCHEMES[stepping.scheme].space_order, threads=threads, allocate=card.staging)
        for solves in members.values():
            own = runs[solves[0]].job.parameters
            timetable, shared = timetable_of([runs[index] for index in solves]), stepping_of(runs[solves[0]], stepping)
            clock = clock_table(
                timetable, shared.splitting.jump_stride, assembly.amounts(solves) if own.early else None
            )
            groups.append(ProgramGroup(solves, program_for(shared, timetable, own.jumps > 0), clock))
    return assembly, groups, lambda fields: read(runs, specification.grids, assembly, fields, card.name, stepping.dtype)


@contextmanager
def solving_on_card(
    runs: Sequence[Run],
    shapes: Sequence[Sequence[int]],
    card: CudaBackend,
    stepping: Stepping,
    threads: int,
    deliver: Deliver,
    seconds: Callable[[Sequence[Run], int], float],
) -> Iterator[None]:
    """The body runs while the last launches do. `shapes` has the indices of the runs to solve, and `seconds` is the
    time of some runs in blocks of so many threads."""
    pending: deque[_PendingLaunch] = deque()
    memory = host_memory()

    def collect(leaving: int) -> None:
        while len(pending) > leaving:
            own, read_all, wait = pending[0]
            fields = wait()
            pending.popleft()
            deliver(own, read_all(fields))

    def is_launched(indices: Sequence[int], block: int) -> bool:
        collect(MOST_PENDING - 1)
        if sum(map(sizes.__getitem__, indices)) <= memory:
            with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                own = [runs[index] for index in indices]
                assembly, groups, read_all = set_up(own, stepping, threads, card)
                slices = math.ceil(seconds(own, block) / LONGEST_KERNEL) if card.has_watchdog else 1
                slices = max(min(slices, max(len(group.program.code.calls) for group in groups)), 1)
                wait = card.launch(assembly, groups, stepping.dtype, block, slices)
                pending.append(_PendingLaunch(indices, read_all, wait))
                return True
        return False

    sizes: dict[int, float] = {}
    for alike in shapes:
        widest = max([runs[index] for index in alike], key=attrgetter("plan.points"))
        sizes |= dict.fromkeys(alike, with_scratch(bytes_of(widest, stepping), *widest.resolution.nodes))
    try:
        budget = min(card.batch_bytes(), _MOST_BYTES, memory / MOST_PENDING)
        longest_first = sorted(sizes, key=lambda index: -runs[index].work)
        for block, alike in by_block(runs, longest_first, card.attributes["MultiProcessorCount"]).items():
            waiting = list(_cut(alike, sizes, budget))[::-1]
            while waiting:
                if is_launched(indices := waiting.pop(), block):
                    continue
                if pending:  # Their memory may be enough.
                    collect(0)
                    waiting.append(indices)
                elif len(indices) > 1:
                    waiting += halves(indices)
                else:
                    deliver(indices, [None])
        yield
        collect(0)
    finally:
        for launch in pending:  # Pinned memory must not go back to its pool while the card still uses it.
            with suppress(BackendError, MemoryError):
                launch.wait()


def by_block(runs: Sequence[Run], indices: Sequence[int], multiprocessors: int) -> dict[int, list[int]]:
    """By the threads of a block. Small grids get small blocks only if whole ones could not all run at once."""
    blocks = defaultdict(list)
    for index in indices:
        blocks[block_for(*runs[index].resolution.nodes)].append(index)
    return blocks if len(indices) > _BLOCKS_AT_ONCE * multiprocessors else {BLOCK: list(indices)}


def _cut(indices: Sequence[int], sizes: dict[int, float], budget: float) -> Iterator[list[int]]:
    own: list[int] = []
    taken = 0.0
    for index in indices:
        size = sizes[index]
        if own and (taken + size > budget or len(own) == MOST_SOLVES):
            yield own
            own, taken = [], 0.0
        own.append(index)
        taken += size
    yield own
