"""Where each solve of a round should run: on the cores, in the resident kernel or through the libraries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import backends
from ..backends.base import CUDA_PATHS, NODES_PER_THREAD, Backend
from ..errors import InputError
from ..planning.job import Jobs
from ..planning.runs import Run
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..support.records import Table
from .batches import shapes_of

if TYPE_CHECKING:
    from ..backends.cuda import CudaBackend
    from .speeds import Speeds

_GAIN_FROM_SHARING = 0.25
"""A host that solves cannot set up, so work leaves the resident kernel only if that saves this much of the time."""


class Placement(NamedTuple):
    """Of the runs, by their indices."""

    batches: list[tuple[Backend, np.ndarray]]
    resident: np.ndarray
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


def launch_seconds(card: "CudaBackend", dtype: str, runs: Table[Run], threads: int) -> float:
    """Of these runs, in blocks of so many threads."""
    speeds = _speeds_of(card, dtype)
    return max(speeds.in_block(runs["all_steps"], runs["work"], threads).max(), speeds.full_card * runs["work"].sum())


def place(jobs: Jobs, runs: Table[Run], backend: str, stepping: Stepping, workers: int) -> Placement:
    """`workers` are all the threads of the job, which share the card."""
    is_imex, path, indices = SCHEMES[stepping.scheme].is_imex, backends.path_of(backend), np.arange(len(runs))
    if is_imex:
        refuse_resident(backend, f"{stepping.scheme}, which reads a residual back in every step")
    card, named = backends.card_for(backend, runs["work"].sum() / workers), backends.choose(backend)
    if card and path == "cuda" and card.failures and not is_imex:
        (path,) = set(CUDA_PATHS) - card.failures.keys()
    if path == backends.RESIDENT:
        return Placement([], indices, card)
    if not card or path == backends.LIBRARIES or (is_imex and backend != "auto"):
        return Placement([(named, indices)], indices[:0], card)
    speeds, shapes = _speeds_of(card, stepping.dtype), shapes_of(jobs, runs)
    times = _times_of(runs, shapes, speeds, workers if backend == "auto" else 0)
    is_resident, is_on_cores = _shared_out(
        times, speeds.launch, not is_imex and backends.RESIDENT not in card.failures
    )[:, shapes]
    batches = (named, indices[~is_resident & is_on_cores]), (card, indices[~is_resident & ~is_on_cores])
    return Placement([batch for batch in batches if len(batch[1])], indices[is_resident], card)


class _Times(NamedTuple):
    """Seconds for a group of runs of one shape."""

    block: float
    """For one of them, in its block or in lockstep."""
    card: float
    """Their share of a card that is full of blocks."""
    libraries: float
    longest_on_cores: float
    cores: float


def _times_of(runs: Table[Run], shapes: np.ndarray, speeds: "Speeds", workers: int) -> list[_Times]:
    """For each shape. With no `workers` the cores may not be used."""
    counts, total = np.bincount(shapes), np.bincount(shapes, runs["work"])
    steps, nodes = (np.bincount(shapes, column) / counts for column in (runs["all_steps"], runs["nodes"].prod(axis=1)))
    is_stacked = np.bincount(shapes, runs["nodes"][:, 2]) > counts
    alone = np.where(is_stacked, speeds.in_lockstep(steps, total / counts), speeds.in_block(steps, total / counts))
    on_card = alone, np.where(is_stacked, speeds.lockstep, speeds.full_card) * total, speeds.in_libraries(steps, total)
    on_cores = np.full((2, len(counts)), np.inf)
    if workers:
        on_cores = (
            speeds.core
            * total
            / np.array([counts * (nodes // NODES_PER_THREAD).clip(1, workers), [workers] * len(counts)])
        )
    return list(map(_Times._make, np.array([*on_card, *on_cores]).T.tolist()))


def _shared_out(times: Sequence[_Times], launch: float, can_stay: bool) -> np.ndarray:
    """Two rows: whether each group is resident, and else whether it is on the cores.

    The groups with the longest blocks leave the resident kernel one by one, each for whichever of the cores and the
    libraries would finish it first. Of those placements, the one that ends soonest is taken.
    """
    order = sorted(range(len(times)), key=lambda index: -times[index].block)
    left = sum(group.card for group in times)
    cores = longest = libraries = 0.0
    ends, on_cores = [], []
    for group in (times[index] for index in order):
        ends.append(max(cores, longest, launch + max(group.block, libraries + left)))
        left -= group.card
        on_cores.append(max(cores + group.cores, group.longest_on_cores) < libraries + group.libraries)
        if on_cores[-1]:
            cores, longest = cores + group.cores, max(longest, group.longest_on_cores)
        else:
            libraries += group.libraries
    ends.append(max(cores, longest, libraries))
    leaving = int(np.argmin(ends)) if can_stay else len(order)
    if can_stay and ends[leaving] > (1 - _GAIN_FROM_SHARING) * ends[0]:
        leaving = 0
    return np.array([np.arange(len(order)) >= leaving, on_cores])[:, np.argsort(order)]
