"""Solving runs in batches, which threads share.

On a back end that runs programs a batch holds solves of any shapes. On the others they all have one shape.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..backends.base import NODES_PER_THREAD, Backend, Shape
from ..backends.program import ProgramBackend
from ..planning.job import Jobs
from ..planning.runs import Run
from ..space.discretisation import BAND_ROWS, DIFFERENCES
from ..stepping.adjoint import most_fields, sums_of
from ..stepping.krylov import KRYLOV_FIELDS
from ..stepping.loop import integrate, runs_programs
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..support import records
from ..support.host import available_bytes
from ..support.records import Table
from ..support.threads import each_on_threads
from .outcomes import Round
from .programs import keys_of, launch_of, loop_of, numbered, set_up, with_exponentials

# Below this, starting threads costs more than they save. In node updates.
_WORK_FOR_THREADS = 1e7
_BATCHES_PER_THREAD = 4
# Quadratures with up to this many more points than another share its batch, padded with zeros.
_POINTS_PADDED = 16
# Linux grants an allocation that it cannot back, and then kills the process. So ask before, not after.
_SHARE_OF_HOST_MEMORY = 0.5


class _Batch(NamedTuple):
    work: float
    indices: np.ndarray
    backend: Backend


def host_memory() -> float:
    """What the solves may take."""
    return _SHARE_OF_HOST_MEMORY * available_bytes()


def shapes_of(jobs: Jobs, runs: Table[Run]) -> np.ndarray:
    """A number for each run. Those that share it have one shape, and may be stepped together."""
    plans, (parameters, layouts, contents, *_), job = runs["plan"], jobs.tables.specification, runs["job"]
    sizes = [*runs["nodes"].T, *plans["mesh"]["size"].T, -(-plans["points"] // _POINTS_PADDED), runs["series"]["rows"]]
    # These have arrays that the same calls do not show: an obstacle, and a dividend's matrix for each line of nodes.
    has_matrices = contents["matrices"]["end"] > contents["matrices"]["start"]
    sizes += (parameters["early"] | parameters["has_choices"])[job], (has_matrices & (layouts["shear"] != 0))[job]
    return numbered(list(zip(keys_of(jobs, runs), *[size.tolist() for size in sizes], strict=True)))[0]


def working_bytes(jobs: Jobs, runs: Table[Run], stepping: Stepping) -> np.ndarray:
    """Roughly, what each takes while it is solved, beside its set-up."""
    if not (runs["is_adjoint"][0] or SCHEMES[stepping.scheme].is_imex):
        return runs["working_bytes"]
    more = np.full(len(runs), 8.0 * KRYLOV_FIELDS) * runs["nodes"].prod(axis=1)
    for index, run in enumerate(records.records_of(runs) if runs["is_adjoint"][0] else ()):
        script = jobs.schedules[jobs.tables.jobs["schedule"][run.job]].script
        kept = script.layers * (run.series.steps or run.last_steps) * (2 + run.projections)
        fields = most_fields(stepping.fields(script, run.passes), kept, script) + 4 * sums_of(script, True)
        more[index] = 8 * (fields * np.prod(run.nodes) + 4 * BAND_ROWS * DIFFERENCES[script.axes] * sum(run.nodes))
    return runs["working_bytes"] + more


def halves(indices: np.ndarray) -> list[np.ndarray]:
    """For a stack: the first half comes last."""
    return [indices[len(indices) // 2 :], indices[: len(indices) // 2]]


def solve_in_batches(
    round_: Round, groups: Sequence[tuple[Backend, np.ndarray]], stepping: Stepping, workers: int
) -> None:
    """Each back end comes with the indices of its runs."""
    runs, memory = round_.runs, host_memory()
    total = sum(runs["work"][indices].sum() for _, indices in groups)
    working = working_bytes(round_.jobs, runs, stepping)
    lanes = workers if total > _WORK_FOR_THREADS else 1
    most_work = total / (_BATCHES_PER_THREAD * lanes) if lanes > 1 else np.inf

    def bytes_of(backend: Backend, indices: np.ndarray) -> float:
        """Programs run one after the other, in the same memory."""
        in_work = working[indices].max() if runs_programs(backend, stepping) else working[indices].sum()
        return runs["set_up_bytes"][indices].sum() + in_work

    batches = [
        _Batch(runs["work"][indices].sum(), indices, backend)
        for backend, chosen in groups
        for indices in (
            _of_any_shapes(runs, chosen, backend, most_work, workers)
            if runs_programs(backend, stepping)
            else _of_one_shape(round_, chosen, backend, most_work, working, stepping.dtype)
        )
    ]
    batches.sort(key=lambda batch: -batch.work)  # So that the threads finish together.
    # One batch that outweighs the rest is better split among the threads than run beside them.
    lanes = 1 if 1.5 * batches[0].work > total else lanes
    if lanes > 1:
        lanes = max(min(lanes, int(memory // max(bytes_of(batch.backend, batch.indices) for batch in batches))), 1)

    def solve_batch(batch: _Batch) -> None:
        waiting = [batch.indices]
        while waiting:
            if bytes_of(batch.backend, indices := waiting.pop()) <= memory:
                with suppress(MemoryError):  # Retried outside a handler, whose traceback would keep the arrays alive.
                    _solve(round_, indices, batch.backend, stepping, workers if lanes == 1 else 1)
                    continue
            if len(indices) > 1:
                waiting += halves(indices)
            else:
                round_.give_up(indices)

    each_on_threads(solve_batch, batches, lanes)


def _of_any_shapes(
    runs: Table[Run], indices: np.ndarray, backend: Backend, most_work: float, workers: int
) -> list[np.ndarray]:
    """A solve that is large enough for threads to share is a batch of its own."""
    if most_work < np.inf:
        indices = indices[np.argsort(-runs["work"][indices], kind="stable")]
    sizes, works = runs["set_up_bytes"][indices], runs["work"][indices]
    parts = (sizes.cumsum() - sizes) // backend.batch_bytes() + (works.cumsum() - works) // most_work
    if workers > 1:
        is_large = runs["nodes"][indices].prod(axis=1) >= 2 * NODES_PER_THREAD
        parts += 2 * is_large.cumsum() - is_large
    return np.split(indices, np.diff(parts).nonzero()[0] + 1) if parts[-1] > parts[0] else [indices]


def _of_one_shape(
    round_: Round, indices: np.ndarray, backend: Backend, most_work: float, working: np.ndarray, dtype: str
) -> list[np.ndarray]:
    runs, budget, batches = round_.runs, backend.batch_bytes(), []
    shapes = shapes_of(round_.jobs, records.taken(runs, indices))
    for alike in np.split(indices[np.argsort(shapes, kind="stable")], np.bincount(shapes).cumsum()[:-1]):
        widest = records.record_at(runs, index := alike[runs["plan"]["points"][alike].argmax()])
        shape = Shape(tuple(widest.nodes), tuple(mesh.size for mesh in widest.plan.mesh), widest.plan.points)
        fitting = budget // (widest.set_up_bytes + working[index] + backend.extra_bytes(shape, dtype))
        size = max(int(fitting if backend.is_device else min(fitting, most_work / widest.work + 0.5)), 1)
        batches += np.split(alike, range(size, len(alike), size))
    return batches


def _solve(round_: Round, indices: np.ndarray, backend: Backend, stepping: Stepping, threads: int) -> None:
    jobs, runs = round_.jobs, records.taken(round_.runs, indices)
    if isinstance(backend, ProgramBackend) and runs_programs(backend, stepping):
        built = set_up(jobs, runs, stepping)
        results = backend.run(built.assembly, launch_of(jobs, runs, built, stepping), stepping.dtype, threads)
    else:
        built, parts, start = set_up(jobs, runs, stepping, points=runs["plan"]["points"].max()), [], 0
        for key, alike in groupby(with_exponentials(jobs, keys_of(jobs, runs), built)):
            end = start + len(list(alike))
            clocks = built.clocks[built.first_rows[start] : built.first_rows[end]]
            loop = loop_of(jobs, key, stepping, key[-1])
            parts.append(integrate(backend, built.assembly.part(start, end - start), loop, clocks, threads))
            start = end
        results = np.concatenate(parts)
    round_.read(indices, built.assembly, results, backend.name)
