"""Solving runs in batches, which threads share. A batch is of one shape, or of a few small ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..backends.base import Backend, Shape
from ..planning.job import delays_of, period_ends
from ..planning.runs import Run, specification_of
from ..space.default.assemble import assemble
from ..space.default.tables import CUT, DIVIDEND1, DIVIDEND2, INTERIOR
from ..space.discretisation import BAND_ROWS, DIFFERENCES
from ..stepping.adjoint import most_fields, sums_of
from ..stepping.clock import Timetable
from ..stepping.exercise import Splitting
from ..stepping.loop import integrate
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..support.host import available_bytes
from ..support.threads import each_on_threads
from .outcomes import Outcome, read

Deliver = Callable[[Sequence[int], Sequence[Outcome | None]], None]
"""Takes the indices of some runs, and their outcomes: None if even that run alone did not fit in memory."""

# Below this, starting threads costs more than they save. In node updates.
_WORK_FOR_THREADS = 1e7
_BATCHES_PER_THREAD = 4
# Up to this, batches are set up and read together: for each that takes Python as long as a small solve.
_WORK_OF_A_BUNDLE = 3e6
# Quadratures with up to this many more points than another share its batch, padded with zeros.
_POINTS_PADDED = 16
# Linux grants an allocation that it cannot back, and then kills the process. So ask before, not after.
_SHARE_OF_HOST_MEMORY = 0.5
_FIELDS_OF_A_MATRIX = {DIVIDEND1: 16, DIVIDEND2: 16, CUT: 6, INTERIOR: 3}
"""As built and as packed."""


class _Batch(NamedTuple):
    work: float
    bytes: float
    indices: list[int]
    backend: Backend


def _shape_of(run: Run) -> tuple[object, ...]:
    """Runs that agree in this can be stepped together."""
    return run.resolution.nodes, run.plan.size1, run.plan.size2, -(-run.plan.points // _POINTS_PADDED), calls_of(run)


def calls_of(run: Run) -> tuple[object, ...]:
    """Runs that agree in this have one program, whatever their sizes."""
    own, steps = run.job.parameters, run.exponential and run.exponential.steps
    return own.jumps > 0, own.early, run.job.events.script, run.passes, steps, run.splitting


def by_shape(runs: Sequence[Run], indices: Iterable[int]) -> list[list[int]]:
    groups: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
    for index in indices:
        groups[_shape_of(runs[index])].append(index)
    return list(groups.values())


def halves(indices: Sequence[int]) -> list[list[int]]:
    """For a stack: the first half comes last."""
    return [list(indices[len(indices) // 2 :]), list(indices[: len(indices) // 2])]


def host_memory() -> float:
    """What the solves may take."""
    return _SHARE_OF_HOST_MEMORY * available_bytes()


def bytes_of(run: Run, shared: Stepping) -> float:
    """Roughly, with its set-up and its results."""
    (count1, count2), plan, script = run.resolution.nodes, run.plan, run.job.events.script
    jumps = 6 * plan.size1 * plan.size2 + 2 * plan.points * (count1**2 + count2**2)
    jumps += 4 * (plan.size1 * count1 + plan.size2 * count2)
    fields = stepping_of(run, shared).fields(script, len(run.passes)) + script.loaded + 5
    if run.is_adjoint:
        steps = sum(map(len, run.exponential.steps)) if run.exponential else sum(run.passes[-1])
        kept = script.layers * steps * (2 + run.splitting.projections)
        fields = most_fields(fields, kept, script) + 4 * sums_of(script.intervals, True)
    matrices = sum(map(_FIELDS_OF_A_MATRIX.__getitem__, script.remaps)) * count1 * count2
    bands = 2 * BAND_ROWS * (script.intervals - 1 + DIFFERENCES * run.is_adjoint) * (count1 + count2)
    return 8 * (fields * count1 * count2 + (1 + run.is_adjoint) * (matrices + jumps + bands) + 5 * run.steps)


def stepping_of(run: Run, shared: Stepping) -> Stepping:
    return _stepping(shared, run.splitting)


@lru_cache(64)
def _stepping(shared: Stepping, splitting: Splitting) -> Stepping:
    return replace(shared, splitting=splitting if shared.scheme == "mcs2" else splitting._replace(jump_stride=1))


def timetable_of(runs: Sequence[Run]) -> Timetable:
    """The runs must have the same steps and script."""
    jobs = [run.job for run in runs]
    dates, grading = np.array([period_ends(job.dates) for job in jobs]), np.array([job.grading for job in jobs])
    timetable = Timetable(dates, runs[0].passes, grading, jobs[0].events.script, [job.events.amounts for job in jobs])
    if runs[0].is_adjoint:
        delays = np.array([delays_of(job) for job in jobs])
        delayed = np.flatnonzero(delays.any(axis=0))
        timetable = timetable._replace(
            script=timetable.script._replace(amounts=timetable.script.amounts + len(delayed)),
            amounts=[(*job.events.amounts, *own[delayed]) for job, own in zip(jobs, delays, strict=True)],
            delayed=tuple(delayed.tolist()),
        )
    if first := runs[0].exponential:
        return timetable._replace(
            exponential=first.steps, exponential_rows=[run.exponential.rows for run in runs if run.exponential]
        )
    return timetable


def solve_in_batches(
    runs: Sequence[Run],
    groups: Sequence[tuple[Backend, list[int]]],
    stepping: Stepping,
    workers: int,
    deliver: Deliver,
) -> None:
    total = sum(runs[index].work for _, group in groups for index in group)
    lanes = workers if total > _WORK_FOR_THREADS else 1
    batches = _cut(runs, groups, stepping, total / (_BATCHES_PER_THREAD * lanes) if lanes > 1 else total)
    # One batch that outweighs the rest is better split among the threads than run beside them.
    if 1.5 * batches[0].work > total:
        lanes = 1
    memory = host_memory()
    lanes = max(min(lanes, int(memory // max(batch.bytes for batch in batches))), 1)

    def solve_batch(batch: _Batch) -> None:
        waiting, each = [batch.indices], batch.bytes / len(batch.indices)
        while waiting:
            indices, outcomes = waiting.pop(), list[Outcome | None]()
            if each * len(indices) <= memory:
                with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                    own = [runs[index] for index in indices]
                    outcomes += _solve(own, batch.backend, stepping, workers if lanes == 1 else 1)
            if outcomes or len(indices) == 1:
                deliver(indices, outcomes or [None])
            else:
                waiting += halves(indices)

    each_on_threads(solve_batch, batches, lanes)


def _cut(
    runs: Sequence[Run],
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
        each = bytes_of(widest, stepping)
        shape = Shape(*widest.resolution.nodes, plan.size1, plan.size2, plan.points)
        fitting = budgets[backend] // (each + backend.extra_bytes(shape, stepping.dtype))
        if not backend.is_device:
            fitting = min(fitting, round(most_work / runs[group[0]].work))
        size = max(int(fitting), 1)
        for start in range(0, len(group), size):
            indices = group[start : start + size]
            batches.append(_Batch(sum(runs[index].work for index in indices), each * len(indices), indices, backend))
    return sorted(_bundled(runs, batches, budgets), key=lambda batch: -batch.work)


def _bundled(runs: Sequence[Run], batches: list[_Batch], budgets: dict[Backend, int]) -> list[_Batch]:
    """A round has only one back end on the cores."""
    apart: list[_Batch] = []
    bundles: list[_Batch] = []
    for batch in sorted(batches, key=lambda batch: batch.work):
        if batch.backend.is_device:
            apart.append(batch)
        elif (
            bundles
            and (work := bundles[-1].work + batch.work) <= _WORK_OF_A_BUNDLE
            and (size := bundles[-1].bytes + batch.bytes) <= budgets[batch.backend]
        ):
            bundles[-1] = _Batch(work, size, bundles[-1].indices + batch.indices, batch.backend)
        else:
            bundles.append(batch)
    return apart + bundles


def _solve(runs: list[Run], backend: Backend, shared: Stepping, threads: int) -> list[Outcome]:
    order = SCHEMES[shared.scheme].space_order
    with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
        shapes = [list(alike) for _, alike in groupby(runs, _shape_of)]
        points = [most for alike in shapes for most in [max(run.plan.points for run in alike)] * len(alike)]
        specification, results, start = specification_of(runs), [], 0
        assembly = assemble(specification, order, points)
        for alike in shapes:
            stepping = stepping_of(alike[0], shared)
            problem = assembly.part(start, len(alike)).batch(early=alike[0].job.has_obstacle)
            results.append(integrate(backend, problem, stepping, timetable_of(alike), threads).ravel())
            start += len(alike)
        fields = np.concatenate(results) if len(results) > 1 else results[0]
        return read(runs, specification.grids, assembly, fields, backend.name, shared.dtype)
