"""Where each solve of a round should run: on the cores, in the resident kernel or through the libraries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import backends
from ..backends.base import CUDA_PATHS, NODES_PER_THREAD, Backend
from ..errors import InputError
from ..planning.runs import Run
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from .batches import by_shape

if TYPE_CHECKING:
    from ..backends.cuda import CudaBackend
    from .speeds import Speeds

_GAIN_FROM_SHARING = 0.25
"""A host that solves cannot set up, so work leaves the resident kernel only if that saves this much of the time."""


class Placement(NamedTuple):
    """Of the runs, by their indices."""

    batches: list[tuple[Backend, list[int]]]
    """Each list is of one shape."""
    resident: list[list[int]]
    """So is each of these."""
    card: "CudaBackend | None"


def refuse_resident(backend: str, what: str) -> None:
    if backends.path_of(backend) == backends.RESIDENT:
        raise InputError("backend", backend, f"the resident kernel cannot run {what}; use cuda or cuda-libraries")


def _speeds_of(card: "CudaBackend", dtype: str) -> "Speeds":
    from . import speeds

    return speeds.of(card, dtype)


def for_one_batch(backend: str, step_work: float, steps: int, dtype: str, workers: int) -> Backend:
    """For a batch that the resident kernel cannot run."""
    work = steps * step_work
    if backend == "auto" and (card := backends.card_for(backend, work / workers)):
        speeds = _speeds_of(card, dtype)
        if speeds.in_libraries(steps, work) < speeds.core * work / workers:
            return card
    return backends.choose(backend)


def launch_seconds(card: "CudaBackend", dtype: str, runs: Sequence[Run], threads: int) -> float:
    """Of these runs, in blocks of so many threads."""
    speeds = _speeds_of(card, dtype)
    longest = max(speeds.in_block(run.steps, run.work, threads) for run in runs)
    return max(longest, speeds.full_card * sum(run.work for run in runs))


def place(runs: Sequence[Run], backend: str, stepping: Stepping, workers: int) -> Placement:
    """`workers` are all the threads of the job, which share the card."""
    is_imex, path = SCHEMES[stepping.scheme].is_imex, backends.path_of(backend)
    if is_imex:
        refuse_resident(backend, f"{stepping.scheme}, which reads a residual back in every step")
    card, named = backends.card_for(backend, sum([run.work for run in runs]) / workers), backends.choose(backend)
    groups = by_shape(runs, range(len(runs)))
    if card and path == "cuda" and card.failures and not is_imex:
        (path,) = set(CUDA_PATHS) - card.failures.keys()
    if path == backends.RESIDENT:
        return Placement([], groups, card)
    if not card or path == backends.LIBRARIES or (is_imex and backend != "auto"):
        return Placement([(named, group) for group in groups], [], card)
    speeds = _speeds_of(card, stepping.dtype)
    times = [_times_of(runs, group, speeds, workers if backend == "auto" else 0) for group in groups]
    batches: list[tuple[Backend, list[int]]] = []
    resident: list[list[int]] = []
    can_stay = not is_imex and backends.RESIDENT not in card.failures
    for index, (is_resident, is_on_cores) in _shared_out(times, speeds.launch, can_stay).items():
        if is_resident:
            resident.append(groups[index])
        else:
            batches.append((named if is_on_cores else card, groups[index]))
    return Placement(batches, resident, card)


class _Times(NamedTuple):
    """Seconds for a group of runs of one shape."""

    block: float
    """For one of them, in its block."""
    card: float
    """Their share of a card that is full of blocks."""
    libraries: float
    longest_on_cores: float
    cores: float


def _times_of(runs: Sequence[Run], group: list[int], speeds: "Speeds", workers: int) -> _Times:
    """With no `workers` the cores may not be used."""
    first, total = runs[group[0]], sum([runs[index].work for index in group])
    (count1, count2), steps, each = first.resolution.nodes, first.steps, total / len(group)
    on_card = speeds.in_block(steps, each), speeds.full_card * total, speeds.in_libraries(steps, total)
    if not workers:
        return _Times(*on_card, np.inf, np.inf)
    threads = min(max(count1 * count2 // NODES_PER_THREAD, 1), workers)
    return _Times(*on_card, speeds.core * each / threads, speeds.core * total / workers)


def _shared_out(times: Sequence[_Times], launch: float, can_stay: bool) -> dict[int, tuple[bool, bool]]:
    """For each group, whether it is resident and else whether it is on the cores.

    The groups with the longest blocks leave the resident kernel one by one, each for whichever of the cores and the
    libraries would finish it first. Of those placements, the one that ends soonest is taken.
    """
    order = sorted(range(len(times)), key=lambda index: -times[index].block)
    left = sum(own.card for own in times)
    cores = longest = libraries = 0.0
    ends, on_cores = [], []
    for own in (times[index] for index in order):
        ends.append(max(cores, longest, launch + max(own.block, libraries + left)))
        left -= own.card
        on_cores.append(max(cores + own.cores, own.longest_on_cores) < libraries + own.libraries)
        if on_cores[-1]:
            cores, longest = cores + own.cores, max(longest, own.longest_on_cores)
        else:
            libraries += own.libraries
    ends.append(max(cores, longest, libraries))
    leaving = int(np.argmin(ends)) if can_stay else len(order)
    if can_stay and ends[leaving] > (1 - _GAIN_FROM_SHARING) * ends[0]:
        leaving = 0
    return {index: (rank >= leaving, on_cores[rank]) for rank, index in enumerate(order)}
