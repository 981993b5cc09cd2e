"""Solving many runs: grouped into batches of one shape, and shared among threads."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from . import backends
from .backends.base import Backend
from .gridded import Gridded, probe_points
from .host import available_bytes
from .jobs import Run, tables, work
from .space import default, readout, records
from .space.layout import ridge_nodes
from .stepping.clock import Timetable
from .stepping.loop import Stepping, integrate
from .stepping.schemes import SCHEMES

# Below this, starting threads costs more than they save. In node updates.
_WORK_FOR_THREADS = 1e7
_BATCHES_PER_THREAD = 4
# Quadratures with up to this many more points than another share its batch, padded with zeros.
_POINTS_PADDED = 16
# Linux grants an allocation that it cannot back, and then kills the process. So ask before, not after.
_SHARE_OF_HOST_MEMORY = 0.5


class Pass(NamedTuple):
    """The result of one pass through time, in units of the contract's scale."""

    reading: np.ndarray
    """Ends with the prices at the probes, points that are the same on every grid of a job."""
    backend: str
    field: Any = None
    """For a region, the values on `grid`."""
    grid: Gridded | None = None

    def largest(self, like_reading: np.ndarray) -> float:
        """In size, over the probes."""
        return float(np.abs(like_reading if self.grid else like_reading[readout.PROBES :]).max())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.reading).all() and (self.field is None or np.isfinite(self.field).all()))


Outcome = list[Pass] | None
"""None if even a batch of this run alone did not fit in memory."""


class _Batch(NamedTuple):
    work: float
    bytes: float
    indices: list[int]
    backend: Backend


@dataclass(frozen=True)
class Solver:
    backend: str
    stepping: Stepping
    workers: int

    def solve(self, runs: Sequence[Run], on_batch: Callable[[int], None] | None = None) -> list[Outcome]:
        works = [work(run) for run in runs]
        lanes = self.workers if sum(works) > _WORK_FOR_THREADS else 1
        batches = self._batches(runs, works, lanes)
        # One batch that outweighs the rest is better split among the threads than run beside them.
        if 1.5 * batches[0].work > sum(works):
            lanes = 1
        memory = _SHARE_OF_HOST_MEMORY * available_bytes()
        lanes = max(min(lanes, int(memory // max(batch.bytes for batch in batches))), 1)
        outcomes: list[Outcome] = [None] * len(runs)

        def solve_batch(batch: _Batch) -> None:
            own = [runs[index] for index in batch.indices]
            solved = self._solve_or_halve(own, batch.backend, self.workers if lanes == 1 else 1, memory)
            for index, outcome in zip(batch.indices, solved, strict=True):
                outcomes[index] = outcome
            if on_batch:
                on_batch(len(own))

        if lanes == 1:
            for batch in batches:
                solve_batch(batch)
        else:
            pool = ThreadPoolExecutor(lanes)
            try:
                list(pool.map(solve_batch, batches))
            finally:
                pool.shutdown(cancel_futures=True)
        return outcomes

    def _batches(self, runs: Sequence[Run], works: list[float], lanes: int) -> list[_Batch]:
        """The costliest first, so that the threads finish together."""
        groups: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
        for index, run in enumerate(runs):
            jumps = run.plan[records.SIZE1], run.plan[records.SIZE2], -(-run.plan[records.POINTS] // _POINTS_PADDED)
            groups[run.resolution.nodes, run.passes, run.job.contract.option.exercise, jumps].append(index)
        wide_work = []
        for group in groups.values():
            own, steps = sum(works[index] for index in group), sum(map(sum, runs[group[0]].passes))
            wide_work.append(own if own / steps >= backends.GPU_WORTHWHILE_STEP * self.workers else 0.0)
        narrow, wide = backends.choose(self.backend), backends.choose(self.backend, sum(wide_work))
        budgets = {backend: backend.batch_bytes() for backend in {narrow, wide}}
        most_work = sum(works) / (_BATCHES_PER_THREAD * lanes)
        batches = []
        for group, is_wide in zip(groups.values(), wide_work, strict=True):
            backend = wide if is_wide else narrow
            each = max(self._bytes(runs[index]) for index in group)
            fitting = budgets[backend] // each
            if lanes > 1 and not backend.is_device:
                fitting = min(fitting, most_work // works[group[0]])
            size = max(int(fitting), 1)
            for start in range(0, len(group), size):
                indices = group[start : start + size]
                batches.append(_Batch(sum(works[index] for index in indices), each * len(indices), indices, backend))
        return sorted(batches, key=lambda batch: -batch.work)

    def _bytes(self, run: Run) -> float:
        (count1, count2), plan = run.resolution.nodes, run.plan
        jumps = 6 * plan[records.SIZE1] * plan[records.SIZE2] + 2 * plan[records.POINTS] * (count1**2 + count2**2)
        return 8 * (
            (self.stepping.fields(len(run.passes)) + 6) * count1 * count2 + jumps + 5 * sum(map(sum, run.passes))
        )

    def _solve_or_halve(self, runs: list[Run], backend: Backend, threads: int, memory: float) -> list[Outcome]:
        if sum(map(self._bytes, runs)) <= memory:
            with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                return list(self._solve(runs, backend, threads))
        if len(runs) == 1:
            return [None]
        halves = runs[: len(runs) // 2], runs[len(runs) // 2 :]
        return [outcome for half in halves for outcome in self._solve_or_halve(half, backend, threads, memory)]

    def _solve(self, runs: list[Run], backend: Backend, threads: int) -> list[list[Pass]]:
        jobs, first = [run.job for run in runs], runs[0]
        exercise, order = first.job.contract.option.exercise, SCHEMES[self.stepping.scheme].space_order
        terms, layouts = tables(jobs)
        plans = records.table(records.JUMP_PLAN, [run.plan for run in runs])
        with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
            problem = default.discretise(terms, layouts, plans, first.resolution.nodes, order)
            dates, grading = np.array([job.dates for job in jobs]), np.array([job.grading for job in jobs])
            timetables = [Timetable(dates, counts, grading) for counts in first.passes]
            solutions = integrate(backend, problem, replace(self.stepping, exercise=exercise), timetables, threads)
            stencil = readout.AMERICAN_STENCIL if exercise == "american" else readout.SMOOTH_STENCIL
            (z1, z2), passes = problem.nodes, []
            if first.job.contract.region is None:
                for solution in solutions:
                    readings = readout.read_spots(terms, layouts, z1, z2, solution.values, solution.rates, stencil)
                    passes.append([Pass(reading, backend.name) for reading in readings])
                return [list(own) for own in zip(*passes, strict=True)]
            ridges = ridge_nodes(layouts, z2.shape[1])
            for b, job in enumerate(jobs):
                grid = Gridded((z1[b], z2[b]), job.contract.spot, layouts["shear"][b], ridges[b], stencil)
                points = probe_points(job.contract, layouts["probe1"][b], layouts["probe2"][b], grid.shear)
                fields = [solution.values[b] * np.exp(-terms["rate"][b]) for solution in solutions]
                passes.append(
                    [
                        Pass(grid.sample(values, *points)[:, readout.PRICE], backend.name, values, grid)
                        for values in fields
                    ]
                )
            return passes
