"""Where each solve of a round should run: on the cores, in the resident kernel or through the libraries.

Time is counted in node updates by one core, of which there are about 2e8 in a second. Every figure
for a card is a projection from its memory traffic and latencies: none was measured on one.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import backends
from ..backends.base import NODES_PER_THREAD, Backend
from ..errors import InputError
from ..planning.runs import Run
from ..stepping.loop import Stepping
from ..stepping.schemes import SCHEMES
from .batches import by_shape

if TYPE_CHECKING:
    from ..backends.cuda import CudaBackend

MOST_RESIDENT_NODES = 2**18
"""The fields of a larger grid would not stay in the card's cache."""
WIDE_BATCH_NODES = 2**22
"""A step of this many nodes keeps the card busy for as long as the host takes to ask the libraries for it."""
LIBRARY_STEP = 1.5e5
"""What the host takes to ask the libraries for one step."""

_LAUNCH = 2e5
"""An upload, a launch and a wait."""
_RESIDENT_STEP = 1e4
"""The barriers and latencies of one step, however few its nodes. Beyond them a block is as fast as a core."""
_DOUBLE_RATIO_AT_FULL_SPEED = 12
"""If double precision is slower than single by more than this, arithmetic limits a block, and not memory."""
_GAIN_FROM_SHARING = 0.25
"""Cores that solve cannot set up, so they take a share only if it should save this much of the time."""


class Placement(NamedTuple):
    """Of the runs, by their indices."""

    batches: list[tuple[Backend, list[int]]]
    """Each list is of one shape."""
    resident: list[int]
    """The longest first."""
    card: "CudaBackend | None"


def refuse_resident(backend: str, what: str) -> None:
    if backends.path_of(backend) == backends.RESIDENT:
        raise InputError("backend", backend, f"the resident kernel cannot run {what}; use cuda or cuda-libraries")


def for_one_batch(backend: str, step_work: float, steps: int, workers: int) -> Backend:
    """For a batch that the resident kernel cannot run."""
    if backend == "auto" and step_work >= LIBRARY_STEP * workers:
        return backends.card_for(backend, steps * step_work / workers) or backends.choose(backend)
    return backends.choose(backend)


def place(runs: Sequence[Run], works: Sequence[float], backend: str, stepping: Stepping, workers: int) -> Placement:
    is_imex, path = SCHEMES[stepping.scheme].is_imex, backends.path_of(backend)
    if is_imex:
        refuse_resident(backend, f"{stepping.scheme}, which reads a residual back in every step")
    card, named = backends.card_for(backend, sum(works) / workers), backends.choose(backend)
    batches: list[tuple[Backend, list[int]]] = []
    resident = []
    for group in by_shape(runs, range(len(runs))):
        (count1, count2), steps = runs[group[0]].resolution.nodes, runs[group[0]].steps
        is_large = count1 * count2 > MOST_RESIDENT_NODES or len(group) * count1 * count2 >= WIDE_BATCH_NODES
        if card and (path == backends.RESIDENT or not (path == backends.LIBRARIES or is_imex or is_large)):
            resident += group
        elif card and sum(works[index] for index in group) / steps >= LIBRARY_STEP * workers:
            batches.append((card, group))
        else:
            batches.append((named, group))
    resident.sort(key=works.__getitem__, reverse=True)
    if card and resident and backend == "auto":
        kept = _kept_on_cores([runs[k] for k in resident], np.take(works, resident), card, stepping.dtype, workers)
        batches += [(named, group) for group in by_shape(runs, resident[:kept])]
        resident = resident[kept:]
    return Placement(batches, resident, card)


def _kept_on_cores(runs: Sequence[Run], works: np.ndarray, card: "CudaBackend", dtype: str, workers: int) -> int:
    """How many of the longest runs the cores should solve while the card does the rest."""
    ratio = card.attributes["SingleToDoublePrecisionPerfRatio"] if dtype == "float64" else 1
    in_block = works * max(ratio / _DOUBLE_RATIO_AT_FULL_SPEED, 1) + _RESIDENT_STEP * np.array(
        [run.steps for run in runs]
    )
    from_the_last = in_block[::-1]
    on_card = np.maximum(
        np.maximum.accumulate(from_the_last), from_the_last.cumsum() / card.attributes["MultiProcessorCount"]
    )
    threads = np.clip(np.prod([run.resolution.nodes for run in runs], axis=1) // NODES_PER_THREAD, 1, workers)
    on_cores = np.maximum(np.maximum.accumulate(works / threads), works.cumsum() / workers)
    times = np.maximum(np.append(_LAUNCH + on_card[::-1], 0), np.append(0, on_cores))
    best = int(times.argmin())
    return best if times[best] < (1 - _GAIN_FROM_SHARING) * times[0] else 0
