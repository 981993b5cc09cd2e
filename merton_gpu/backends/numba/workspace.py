"""Queues the kernel calls, as a CUDA stream does, and runs them when a result is needed."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...space.discretisation import BAND_ROWS, Discretisation, Transfer
from ...support import records
from ...support.host import usable_cores
from ..base import INITIAL, MOST_TERMS, NODES_PER_THREAD, Field, T, Weight
from ..program import NONE, SWEEP, Code, Recorder
from . import circulant, machine, stencil, tickets
from .machine import Plane
from .packing import JumpTables, aligned_zeros, obstacle_shapes, packed_remaps
from .planes import HALO, padded
from .simd import LANES

_PARTS_PER_THREAD = 4
_NAP_SECONDS = 2e-5
# The compiled loop cannot be interrupted, so each call is kept to a fraction of a second.
_NODE_UPDATES_PER_CALL = 10**9
_BYTES_OF_A_RECORDING, _BYTES_OF_ALL = 2**22, 2**26


class _Recordings(dict[object, tuple[Code, Any]]):
    """On a small grid, queueing the calls in Python takes longer than running them."""

    _bytes = 0

    def keep(self, key: object, code: Code, result: Any) -> None:
        if (size := sum(records.array(table).nbytes for table in code)) <= _BYTES_OF_A_RECORDING:
            if self._bytes + size > _BYTES_OF_ALL:
                self.clear()
                self._bytes = 0
            self[key], self._bytes = (code, result), self._bytes + size


_recordings = _Recordings()


class _MeshProduct(NamedTuple):
    """Rows of the jump tables, and the plane of the mesh."""

    to_mesh: int
    multiplier: int | np.ndarray
    """An array if the mesh is left to SciPy."""
    to_grid: int
    plane: int


class NumbaWorkspace(Recorder):
    xp = np

    def __init__(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> None:
        super().__init__()
        batch, count1, count2 = problem.initial.shape
        rows, columns = padded(count1), padded(count2)
        self._threads = threads
        # Threads that wait for each other must all have a core.
        group = min(threads, count1 * count2 // NODES_PER_THREAD)
        group = min(group, usable_cores()) if group > 1 else 1
        self._helpers = ThreadPoolExecutor(group - 1) if group > 1 else None
        self._has_run = False
        self._replayed: Code | None = None

        field_size = (rows + 2 * HALO) * columns
        first_node, end_of_fields = LANES + HALO * columns, LANES + batch * fields * field_size
        planes = [Plane(first_node + field * field_size, fields * field_size, rows, columns) for field in range(fields)]
        size = end_of_fields + LANES
        tables = JumpTables()
        self._parts_of_jump, self._jumps = len(problem.jumps), list[_MeshProduct | int]()
        for part in problem.jumps + problem.transposed_jumps:
            if isinstance(part, Transfer):
                self._jumps.append(tables.add_transfer(part))
                continue
            multiplier: int | np.ndarray
            if circulant.suits(part.multiplier):
                multiplier = tables.add_multiplier(part.multiplier)
            else:
                multiplier = part.multiplier.astype(np.result_type(dtype, np.complex64), copy=False)
            self._jumps.append(
                _MeshProduct(
                    tables.add_transfer(part.to_mesh), multiplier, tables.add_transfer(part.to_grid), len(planes)
                )
            )
            size1, size2 = part.to_mesh.left.shape[2], part.to_mesh.right.shape[2]
            planes.append(Plane(size, 2 * padded(size1 // 2) * size2, size1, size2))
            size += batch * planes[-1].stride
        scratch = 3 * (rows + columns) + 2 * LANES + max(stencil.scratch_size(rows, columns), tables.scratch)
        bands = batch, problem.bands[0].shape[1] // BAND_ROWS, BAND_ROWS
        self._memory, bands1, bands2, jump_floats, scratches = aligned_zeros(
            dtype, (size,), (*bands, rows), (*bands, columns), (tables.floats,), (group, scratch)
        )
        bands1[..., :count1], bands2[..., :count2] = problem.bands_by_interval(0), problem.bands_by_interval(1)
        self._planes = planes
        self._fields = self._memory[LANES:end_of_fields].reshape(batch, fields, -1, columns)[
            :, :, HALO : HALO + count1, :count2
        ]
        self._fields[:, INITIAL] = problem.initial
        if problem.loaded is not None:
            self._fields[:, INITIAL + 1 : INITIAL + 1 + problem.loaded.shape[1]] = problem.loaded

        self._batch = machine.Batch(
            self._memory,
            records.table(planes),
            clock.astype(dtype, copy=False),
            bands1,
            bands2,
            count1,
            count2,
            problem.jump_loss,
            obstacle_shapes(problem, rows, columns, dtype),
            *packed_remaps(problem, columns, dtype),
        )
        self._jump_data = tables.data(jump_floats)
        self._group = machine.ThreadGroup(
            _PARTS_PER_THREAD * group if self._helpers else 1,
            scratches,
            np.zeros((group, 4 * MOST_TERMS), np.int64),
        )

    def array(self, field: Field) -> np.ndarray:
        self._run_queue()
        return self._fields[:, field]

    def replay(self, key: Hashable, calls: Callable[[], T]) -> T:
        in_queue = all(isinstance(part, int) or isinstance(part.multiplier, int) for part in self._jumps)
        whole_key = key, self._group.parts > 1, in_queue and tuple(self._jumps)
        if recording := _recordings.get(whole_key):
            self._replayed, result = recording
            return result
        result = calls()
        if not self._has_run:
            self._replayed = self.take()
            if self._replayed:
                _recordings.keep(whole_key, self._replayed, result)
        return result

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        for kernel in (SWEEP,) if self._group.parts == 1 else (machine.SWEEP_ROWS, machine.SWEEP_COLUMNS):
            self.note(kernel, out, rhs, onto, self.interval, terms=((Weight(dt=theta), NONE),))

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        onto = operand  # The first part brings in −λ · operand; the others add to `out`.
        for part in self._jumps[transposed * self._parts_of_jump :][: self._parts_of_jump]:
            if isinstance(part, int):
                self.note(machine.TRANSFER, out, operand, onto, part)
            else:
                self.note(machine.TRANSFER, part.plane, operand, None, part.to_mesh)
                if isinstance(part.multiplier, int):
                    for stage in circulant.STAGES:
                        self.note(machine.CONVOLVE, part.plane, None, None, part.multiplier, stage)
                else:
                    self._convolve_with_scipy(part.plane, part.multiplier)
                self.note(machine.TRANSFER, out, part.plane, onto, part.to_grid)
            onto = out

    def _convolve_with_scipy(self, plane: int, multiplier: np.ndarray) -> None:
        import scipy.fft  # Slow to import, and most runs never need it.

        self._run_queue()
        start, stride, rows, columns = astuple(self._planes[plane])
        mesh = self._memory[start : start + len(multiplier) * stride].reshape(len(multiplier), -1, columns)[:, :rows]
        spectrum = scipy.fft.rfft2(mesh, workers=self._threads)
        spectrum *= multiplier
        mesh[...] = scipy.fft.irfft2(spectrum, s=(rows, columns), overwrite_x=True, workers=self._threads)

    def _run_queue(self) -> None:
        waiting, self._replayed = (self._replayed, self.take()), None
        for code in filter(None, waiting):
            self._has_run = True
            calls, length = records.array(code.calls), 1 + _NODE_UPDATES_PER_CALL // self._memory.size
            for start in range(0, len(calls), length):
                work = partial(self._work, code._replace(calls=calls[start : start + length]), tickets.new_counters())
                others = self._helpers.map(work, range(1, len(self._group.scratches))) if self._helpers else ()
                work(0)
                list(others)

    def _work(self, code: Code, counters: np.ndarray, thread: int) -> None:
        while not machine.run(code, self._batch, self._jump_data, self._group, counters, thread):
            time.sleep(_NAP_SECONDS)
