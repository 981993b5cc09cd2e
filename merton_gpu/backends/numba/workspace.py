"""Queues the kernel calls, as a CUDA stream does, and runs them when a result is needed."""

import time
from array import array
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...host import usable_cores
from ...space.discretisation import Discretisation, Transfer
from ..base import INITIAL, MOST_TERMS, ZERO, Field, T, Terms, Weight, Workspace
from . import circulant, machine, stencil, tickets
from .packing import JumpTables, aligned_zeros, obstacle_shapes, padded_bands
from .planes import HALO, padded
from .simd import LANES

_NONE = -1
# A smaller share of a field takes less time than moving it between cores.
_NODES_PER_THREAD = 16_000
_PARTS_PER_THREAD = 4
_NAP_SECONDS = 2e-5
# The compiled loop cannot be interrupted, so each call is kept to a fraction of a second.
_NODE_UPDATES_PER_CALL = 10**9
_MOST_RECORDINGS, _LONGEST_RECORDING = 512, 2**14

# On a small grid, queueing the calls in Python takes longer than running them.
_recordings: dict[object, tuple[bytes, dict[tuple[Any, ...], int], np.ndarray, Any]] = {}


class _MeshProduct(NamedTuple):
    """Rows of the jump tables, and the plane of the mesh."""

    to_mesh: int
    multiplier: int | np.ndarray
    """An array if the mesh is left to SciPy."""
    to_grid: int
    plane: int


class NumbaWorkspace(Workspace):
    xp = np

    def __init__(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> None:
        batch, count1, count2 = problem.initial.shape
        rows, columns = padded(count1), padded(count2)
        self._threads = threads
        # Threads that wait for each other must all have a core.
        self._crew = max(1, min(threads, usable_cores(), count1 * count2 // _NODES_PER_THREAD))
        self._helpers = ThreadPoolExecutor(self._crew - 1) if self._crew > 1 else None
        self._parts = _PARTS_PER_THREAD * self._crew if self._helpers else 1
        self._queue = array("q")
        self._has_run = False
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._instructions = np.zeros((32, machine.INSTRUCTION_LENGTH))

        field_size = (rows + 2 * HALO) * columns
        first_node, end_of_fields = LANES + HALO * columns, LANES + batch * fields * field_size
        planes = [(first_node + field * field_size, fields * field_size, rows, columns) for field in range(fields)]
        size = end_of_fields + LANES
        tables = JumpTables()
        self._jumps: list[_MeshProduct | int] = []
        for part in problem.jumps:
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
            planes.append((size, 2 * padded(size1 // 2) * size2, size1, size2))
            size += batch * planes[-1][machine.STRIDE]
        self._memory, self._planes = aligned_zeros(size, dtype), planes
        self._fields = self._memory[LANES:end_of_fields].reshape(batch, fields, -1, columns)[
            :, :, HALO : HALO + count1, :count2
        ]
        self._fields[:, INITIAL] = problem.initial

        scratch = 3 * (rows + columns) + 2 * LANES + max(stencil.scratch_size(rows, columns), tables.scratch)
        self._data: Any = (
            self._memory,
            np.array(planes, np.int64),
            clock.astype(dtype, copy=False),
            *(padded_bands(bands, dtype) for bands in problem.bands),
            (count1, count2),
            problem.jump_loss,
            obstacle_shapes(problem, rows, columns, dtype),
            *tables.arrays(dtype),
            aligned_zeros(self._crew * scratch, dtype).reshape(self._crew, scratch),
            np.zeros((self._crew, 4 * MOST_TERMS), np.int64),
        )

    def array(self, field: Field) -> np.ndarray:
        self._run_queue()
        return self._fields[:, field]

    def replay(self, key: Hashable, calls: Callable[[], T]) -> T:
        in_queue = all(isinstance(part, int) or isinstance(part.multiplier, int) for part in self._jumps)
        whole_key = key, self._parts > 1, in_queue and tuple(self._jumps)
        if recording := _recordings.get(whole_key):
            queue, numbers, instructions, result = recording
            self._queue, self._numbers, self._instructions = array("q", queue), dict(numbers), instructions.copy()
            return result
        result = calls()
        if not self._has_run and len(self._queue) <= _LONGEST_RECORDING:
            if len(_recordings) >= _MOST_RECORDINGS:
                _recordings.clear()
            _recordings[whole_key] = self._queue.tobytes(), dict(self._numbers), self._instructions.copy(), result
        return result

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        self._enqueue(machine.COMBINE, out, operand, None, whole, split, terms)

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        if self._parts == 1:
            self._enqueue(machine.SWEEP, out, rhs, onto, theta)
        else:
            self._enqueue(machine.SWEEP_ROWS, out, rhs, onto, theta)
            self._enqueue(machine.SWEEP_COLUMNS, out, rhs, onto, theta)

    def jump(self, out: Field, operand: Field) -> None:
        onto = operand  # The first part brings in −λ · operand; the others add to `out`.
        for part in self._jumps:
            if isinstance(part, int):
                self._enqueue(machine.TRANSFER, out, operand, onto, part)
            else:
                self._enqueue(machine.TRANSFER, part.plane, operand, None, part.to_mesh)
                if isinstance(part.multiplier, int):
                    for stage in circulant.STAGES:
                        self._enqueue(machine.CONVOLVE, part.plane, None, None, part.multiplier, stage)
                else:
                    self._convolve_with_scipy(part.plane, part.multiplier)
                self._enqueue(machine.TRANSFER, out, part.plane, onto, part.to_grid)
            onto = out

    def _convolve_with_scipy(self, plane: int, multiplier: np.ndarray) -> None:
        import scipy.fft  # Slow to import, and most runs never need it.

        self._run_queue()
        start, stride, rows, columns = self._planes[plane]
        mesh = self._memory[start : start + len(multiplier) * stride].reshape(len(multiplier), -1, columns)[:, :rows]
        spectrum = scipy.fft.rfft2(mesh, workers=self._threads)
        spectrum *= multiplier
        mesh[...] = scipy.fft.irfft2(spectrum, s=(rows, columns), overwrite_x=True, workers=self._threads)

    def project(self, value: Field, multiplier: Field) -> None:
        self._enqueue(machine.PROJECT, value, multiplier, None)

    def maximum(self, out: Field, operand: Field) -> None:
        self._enqueue(machine.MAXIMUM, out, operand, None)

    def _enqueue(self, *call: Any) -> None:
        number = self._numbers.get(call)
        self._queue.append(self._encode(call) if number is None else number)
        self._queue.append(self.step)

    def _encode(self, call: tuple[Any, ...]) -> int:
        """A time loop repeats a few calls, so each becomes an instruction once."""
        row = [_NONE if item is None else item for item in call[: machine.ARGUMENTS]]
        arguments = call[machine.ARGUMENTS :]
        if call[machine.KERNEL] == machine.COMBINE:
            whole, split, terms = arguments
            arguments = (*whole, *split, len(terms), *(item for weight, field in terms for item in (*weight, field)))
        row += arguments
        number = self._numbers[call] = len(self._numbers)
        if number == len(self._instructions):
            self._instructions = np.concatenate([self._instructions, np.zeros_like(self._instructions)])
        self._instructions[number, : len(row)] = row
        return number

    def _run_queue(self) -> None:
        if not self._queue:
            return
        queue, self._queue = np.frombuffer(self._queue, np.int64).reshape(-1, 2), array("q")
        self._has_run = True
        length = 1 + _NODE_UPDATES_PER_CALL // self._memory.size
        for start in range(0, len(queue), length):
            work = partial(self._work, queue[start : start + length], self._instructions, tickets.new_counters())
            others = self._helpers.map(work, range(1, self._crew)) if self._helpers else ()
            work(0)
            list(others)

    def _work(self, queue: np.ndarray, instructions: np.ndarray, counters: np.ndarray, thread: int) -> None:
        while not machine.run(queue, instructions, counters, thread, self._parts, *self._data):
            time.sleep(_NAP_SECONDS)
