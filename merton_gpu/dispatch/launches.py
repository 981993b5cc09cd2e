"""Solving unlike runs in the resident kernel. The host sets up the next launch while the card runs the last."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends.cuda import IN_FLIGHT, CudaBackend
from ..backends.cuda.resident import Cohort
from ..errors import BackendError
from ..planning.jobs import Run, orders_for
from ..space.assembly import Assembly
from ..space.default.assemble import assemble
from ..stepping.clock import clock_table, growing
from ..stepping.loop import Stepping, program_for
from ..stepping.schemes import SCHEMES
from ..stepping.stages import staged_clock, staged_program
from .batches import Deliver, bytes_of, host_memory, stepping_of, timetable_of
from .claims import read_claim, set_up_claim
from .outcomes import Outcome, read

MOST_SOLVES = 1024
"""In one launch: several waves of blocks on any card. With more, the card would idle through a long set-up."""
_MOST_BYTES = 2**30
"""About half of them are pinned on the host, which cannot swap that out."""


class _Flight(NamedTuple):
    indices: Sequence[int]
    read: Callable[[np.ndarray], list[Outcome]]
    wait: Callable[[], np.ndarray]


SetUp = tuple[Assembly, list[Cohort], Callable[[np.ndarray], list[Outcome]]]
"""What to launch, and what reads its results."""


def set_up(runs: Sequence[Run], stepping: Stepping, threads: int, card: CudaBackend) -> SetUp:
    """All the runs have claims, or none."""
    with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
        return (_set_up_claims if runs[0].job.staging else _set_up_plain)(runs, stepping, threads, card)


def _set_up_claims(runs: Sequence[Run], stepping: Stepping, threads: int, card: CudaBackend) -> SetUp:
    """On one thread, as it is mostly Python."""
    claims, cohorts = [set_up_claim(run, SCHEMES[stepping.scheme].space_order) for run in runs], []
    for index, (run, staged) in enumerate(zip(runs, claims, strict=True)):
        program = staged_program(stepping_of(run, stepping), staged.script, run.passes, bool(staged.problem.jumps))
        cohorts.append(Cohort([index], program, staged_clock(staged, timetable_of([run]))))

    def read_all(fields: np.ndarray) -> list[Outcome]:
        ends = np.cumsum([2 * len(runs[0].passes) * staged.problem.initial.size for staged in claims])
        solves = zip(runs, claims, np.split(fields, ends[:-1]), strict=True)
        with np.errstate(all="ignore"):
            return [read_claim(*own, card.name, stepping.dtype) for own in solves]

    return Assembly.of([staged.problem for staged in claims], card.staging), cohorts, read_all


def _set_up_plain(runs: Sequence[Run], stepping: Stepping, threads: int, card: CudaBackend) -> SetUp:
    orders, members = orders_for(runs), defaultdict(list)
    for index, run in enumerate(runs):
        job = run.job
        members[job.contract.option.exercise, job.splitting, job.jump_stride, run.passes, job.terms.jumps > 0].append(
            index
        )
    cohorts = []
    assembly = assemble(orders, SCHEMES[stepping.scheme].space_order, threads=threads, allocate=card.staging)
    for (exercise, _, _, passes, has_jumps), solves in members.items():
        amounts = None if exercise == "european" else growing(*assembly.amounts(solves))
        clock = clock_table(timetable_of([runs[index] for index in solves]), amounts)
        cohorts.append(Cohort(solves, program_for(stepping_of(runs[solves[0]], stepping), passes, has_jumps), clock))
    return assembly, cohorts, lambda fields: read(runs, orders, assembly, fields, card.name, stepping.dtype)


@contextmanager
def solving_on_card(
    runs: Sequence[Run], indices: Sequence[int], card: CudaBackend, stepping: Stepping, threads: int, deliver: Deliver
) -> Iterator[None]:
    """The body runs while the last launches do."""
    flights: deque[_Flight] = deque()
    memory = host_memory()

    def land(leaving: int) -> None:
        while len(flights) > leaving:
            own, read_all, wait = flights[0]
            fields = wait()
            flights.popleft()
            deliver(own, read_all(fields))

    def launch_or_halve(own: Sequence[int]) -> None:
        land(IN_FLIGHT - 1)
        if sum(map(sizes.__getitem__, own)) <= memory:
            with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                assembly, cohorts, read_all = set_up([runs[index] for index in own], stepping, threads, card)
                return flights.append(_Flight(own, read_all, card.launch(assembly, cohorts, stepping.dtype)))
        if flights:
            land(0)
            return launch_or_halve(own)
        if len(own) == 1:
            return deliver(own, [None])
        launch_or_halve(own[: len(own) // 2])
        return launch_or_halve(own[len(own) // 2 :])

    fields = replace(stepping, exercise="american").fields(len(runs[0].passes))
    sizes = {index: bytes_of(runs[index], fields) for index in indices}
    try:
        budget = min(card.batch_bytes(), _MOST_BYTES, memory / IN_FLIGHT)
        for has_claim in (False, True):  # The plain ones are set up sooner, and keep the card busy meanwhile.
            if alike := {index: size for index, size in sizes.items() if bool(runs[index].job.staging) == has_claim}:
                for own in _cut(alike, budget):
                    launch_or_halve(own)
        yield
        land(0)
    finally:
        for flight in flights:  # Pinned memory must not go back to its pool while the card still uses it.
            with suppress(BackendError, MemoryError):
                flight.wait()


def _cut(sizes: dict[int, float], budget: float) -> Iterator[list[int]]:
    own: list[int] = []
    taken = 0.0
    for index, size in sizes.items():
        if own and (taken + size > budget or len(own) == MOST_SOLVES):
            yield own
            own, taken = [], 0.0
        own.append(index)
        taken += size
    yield own
