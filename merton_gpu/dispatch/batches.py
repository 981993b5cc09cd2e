"""Solving runs in batches of one shape, which threads share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends.base import Backend, Shape
from ..planning.jobs import Run, orders_for
from ..space.default.assemble import assemble
from ..stepping.clock import Timetable
from ..stepping.loop import Stepping, integrate
from ..stepping.schemes import SCHEMES
from ..stepping.stages import integrate_staged
from ..support.host import available_bytes
from ..support.threads import each_on_threads
from .claims import read_claim, set_up_claim
from .outcomes import Outcome, read

Deliver = Callable[[Sequence[int], Sequence[Outcome | None]], None]
"""Takes the indices of some runs, and their outcomes: None if even that run alone did not fit in memory."""

# Below this, starting threads costs more than they save. In node updates.
_WORK_FOR_THREADS = 1e7
_BATCHES_PER_THREAD = 4
# Quadratures with up to this many more points than another share its batch, padded with zeros.
_POINTS_PADDED = 16
# Linux grants an allocation that it cannot back, and then kills the process. So ask before, not after.
_SHARE_OF_HOST_MEMORY = 0.5
_STAGED_FIELDS, _FIELDS_OF_A_BOX, _FIELDS_OF_A_DROP = 25, 6, 24
"""What a claim's registers and sparse matrices take, as built and as packed."""


class _Batch(NamedTuple):
    work: float
    bytes: float
    indices: list[int]
    backend: Backend


def by_shape(runs: Sequence[Run], indices: Iterable[int]) -> list[list[int]]:
    groups: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
    for index in indices:
        job, resolution, passes, plan = runs[index]
        jumps = plan.size1, plan.size2, -(-plan.points // _POINTS_PADDED)
        alone = index if job.staging else None
        groups[
            resolution.nodes, passes, job.contract.option.exercise, job.projections, job.jump_stride, jumps, alone
        ].append(index)
    return list(groups.values())


def host_memory() -> float:
    """What the solves may take."""
    return _SHARE_OF_HOST_MEMORY * available_bytes()


def bytes_of(run: Run, fields: int) -> float:
    """Roughly, with its set-up and its results."""
    (count1, count2), plan = run.resolution.nodes, run.plan
    jumps = 6 * plan.size1 * plan.size2 + 2 * plan.points * (count1**2 + count2**2)
    jumps += 4 * (plan.size1 * count1 + plan.size2 * count2)
    if (staging := run.job.staging) and (claim := run.job.contract.claim):
        drops = sum(bool(drop) for stop in staging.stops for drop in stop.drops)
        fields += (
            _STAGED_FIELDS + _FIELDS_OF_A_BOX * (len(claim.boxes) + len(staging.pillars)) + _FIELDS_OF_A_DROP * drops
        )
    return 8 * ((fields + 6) * count1 * count2 + jumps + 5 * sum(map(sum, run.passes)))


def stepping_of(run: Run, shared: Stepping) -> Stepping:
    job = run.job
    stride = job.jump_stride if shared.scheme == "mcs2" else 1
    return replace(shared, exercise=job.contract.option.exercise, projections=job.projections, jump_stride=stride)


def timetables_of(runs: Sequence[Run]) -> list[Timetable]:
    """The runs must have the same passes."""
    dates, grading = np.array([run.job.dates for run in runs]), np.array([run.job.grading for run in runs])
    return [Timetable(dates, counts, grading, runs[0].job.jump_stride) for counts in runs[0].passes]


def solve_in_batches(
    runs: Sequence[Run],
    works: Sequence[float],
    groups: Sequence[tuple[Backend, list[int]]],
    stepping: Stepping,
    workers: int,
    deliver: Deliver,
) -> None:
    total = sum(works[index] for _, group in groups for index in group)
    lanes = workers if total > _WORK_FOR_THREADS else 1
    batches = _cut(runs, works, groups, stepping, total / (_BATCHES_PER_THREAD * lanes) if lanes > 1 else total)
    # One batch that outweighs the rest is better split among the threads than run beside them.
    if 1.5 * batches[0].work > total:
        lanes = 1
    memory = host_memory()
    lanes = max(min(lanes, int(memory // max(batch.bytes for batch in batches))), 1)

    def solve_or_halve(indices: list[int], backend: Backend, each: float) -> None:
        if each * len(indices) <= memory:
            with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                own = [runs[index] for index in indices]
                return deliver(indices, _solve(own, backend, stepping, workers if lanes == 1 else 1))
        if len(indices) == 1:
            return deliver(indices, [None])
        solve_or_halve(indices[: len(indices) // 2], backend, each)
        return solve_or_halve(indices[len(indices) // 2 :], backend, each)

    def solve_batch(batch: _Batch) -> None:
        solve_or_halve(batch.indices, batch.backend, batch.bytes / len(batch.indices))

    each_on_threads(solve_batch, batches, lanes)


def _cut(
    runs: Sequence[Run],
    works: Sequence[float],
    groups: Sequence[tuple[Backend, list[int]]],
    stepping: Stepping,
    most_work: float,
) -> list[_Batch]:
    """The costliest first, so that the threads finish together."""
    budgets = {backend: backend.batch_bytes() for backend in {backend for backend, _ in groups}}
    batches = []
    for backend, group in groups:
        widest = max((runs[index] for index in group), key=lambda run: run.plan.points)
        plan = widest.plan
        each = bytes_of(widest, stepping_of(widest, stepping).fields(len(widest.passes)))
        shape = Shape(*widest.resolution.nodes, plan.size1, plan.size2, plan.points)
        fitting = budgets[backend] // (each + backend.extra_bytes(shape, stepping.dtype))
        if not backend.is_device:
            fitting = min(fitting, round(most_work / works[group[0]]))
        size = max(int(fitting), 1)
        for start in range(0, len(group), size):
            indices = group[start : start + size]
            batches.append(_Batch(sum(works[index] for index in indices), each * len(indices), indices, backend))
    return sorted(batches, key=lambda batch: -batch.work)


def _solve(runs: list[Run], backend: Backend, stepping: Stepping, threads: int) -> list[Outcome]:
    stepping = stepping_of(runs[0], stepping)
    with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
        if runs[0].job.staging:
            staged = set_up_claim(runs[0], SCHEMES[stepping.scheme].space_order)
            fields = integrate_staged(backend, staged, stepping, timetables_of(runs), threads)
            return [read_claim(runs[0], staged, fields, backend.name, stepping.dtype)]
        orders = orders_for(runs)
        assembly = assemble(orders, SCHEMES[stepping.scheme].space_order, alike=True)
        problem = assembly.batch(early=stepping.exercise != "european")
        fields = integrate(backend, problem, stepping, timetables_of(runs), threads)
        return read(runs, orders, assembly, fields.ravel(), backend.name, stepping.dtype)
