"""Queues the kernel calls, as a CUDA stream does, and runs them when a result is needed."""

from array import array
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...space.discretisation import BAND_ROWS, Convolution, Discretisation, Transfer
from ..base import INITIAL, MOST_TERMS, ZERO, Field, Terms, Weight, Workspace
from . import machine
from .planes import HALO, padded
from .simd import LANES
from .transfers import pack

_NONE = -1
_CACHE_LINE = 64
# Smaller fields take less time than waking a thread.
_NODES_PER_THREAD = 60_000
# The compiled loop cannot be interrupted, so each call is kept to a fraction of a second.
_NODE_UPDATES_PER_CALL = 2e8


def _aligned_zeros(count: int, dtype: str) -> np.ndarray:
    raw = np.zeros(count + _CACHE_LINE, dtype)
    start = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    return raw[start : start + count]


class NumbaWorkspace(Workspace):
    xp = np

    def __init__(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> None:
        batch, count1, count2 = problem.initial.shape
        rows, columns = padded(count1), padded(count2)
        self._counts = count1, count2
        self._parts = max(1, min(threads, count1 * count2 // _NODES_PER_THREAD))
        self._helpers = ThreadPoolExecutor(self._parts - 1) if self._parts > 1 else None
        self._queue = array("q")
        self._longest_queue = 2 * _NODE_UPDATES_PER_CALL / problem.initial.size
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._instructions = np.zeros((32, machine.INSTRUCTION_LENGTH))

        field_size = (rows + 2 * HALO) * columns
        planes = [(field * field_size + HALO * columns, fields * field_size, rows, columns) for field in range(fields)]
        size = end_of_fields = batch * fields * field_size
        for part in problem.jumps:
            if isinstance(part, Convolution):
                shape = part.to_mesh.left.shape[2], part.to_mesh.right.shape[2]
                planes.append((size, shape[0] * shape[1], *shape))
                size += batch * shape[0] * shape[1]
        memory = _aligned_zeros(size, dtype)
        self._fields = memory[:end_of_fields].reshape(batch, fields, -1, columns)[:, :, HALO : HALO + count1, :count2]
        self._fields[:, INITIAL] = problem.initial

        transfers: list[Transfer] = []
        self._jumps: list[tuple[int, int, np.ndarray, np.ndarray] | int] = []
        meshes = iter(range(fields, len(planes)))
        for part in problem.jumps:
            if isinstance(part, Convolution):
                plane = next(meshes)
                start, stride, *shape_of_mesh = planes[plane]
                mesh = memory[start : start + batch * stride].reshape(batch, *shape_of_mesh)
                multiplier = part.multiplier.astype(np.result_type(dtype, np.complex64), copy=False)
                self._jumps.append((len(transfers), plane, mesh, multiplier))
                transfers += [part.to_mesh, part.to_grid]
            else:
                self._jumps.append(len(transfers))
                transfers.append(part)

        widest = max((4 * t.right.shape[1] * padded(t.right.shape[3]) for t in transfers), default=0)
        scratch = 8 * rows + 12 * columns + 8 * LANES + widest
        self._data = (
            memory,
            np.array(planes, np.int64),
            clock.astype(dtype, copy=False),
            *(_padded_bands(bands, dtype) for bands in problem.bands),
            problem.jump_loss,
            _obstacle_shapes(problem, rows, columns, dtype),
            *_pack_transfers(transfers, dtype),
            _aligned_zeros(self._parts * scratch, dtype).reshape(self._parts, scratch),
            np.zeros((self._parts, 4 * MOST_TERMS), np.int64),
        )

    def array(self, field: Field) -> np.ndarray:
        self._run_queue()
        return self._fields[:, field]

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
                transfer, plane, mesh, multiplier = part
                self._enqueue(machine.TRANSFER, plane, operand, None, transfer)
                self._run_queue()
                self._convolve(mesh, multiplier)
                self._enqueue(machine.TRANSFER, out, plane, onto, transfer + 1)
            onto = out

    def _convolve(self, mesh: np.ndarray, multiplier: np.ndarray) -> None:
        import scipy.fft  # Slow to import, and many runs never need it.

        spectrum = scipy.fft.rfft2(mesh, workers=self._parts)
        spectrum *= multiplier
        mesh[...] = scipy.fft.irfft2(spectrum, s=mesh.shape[1:], overwrite_x=True, workers=self._parts)

    def project(self, value: Field, multiplier: Field) -> None:
        self._enqueue(machine.PROJECT, value, multiplier, None)

    def maximum(self, out: Field, operand: Field) -> None:
        self._enqueue(machine.MAXIMUM, out, operand, None, *self._counts)

    def _enqueue(self, *call: Any) -> None:
        number = self._numbers.get(call)
        self._queue.append(self._encode(call) if number is None else number)
        self._queue.append(self.step)
        if len(self._queue) > self._longest_queue:
            self._run_queue()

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
        queue, self._queue = np.frombuffer(self._queue, np.int64), array("q")
        if self._helpers is None:
            machine.run(queue, self._instructions, 0, 1, *self._data)
            return
        for call in queue.reshape(-1, 2):  # Each call needs the whole result of the one before.
            others = [
                self._helpers.submit(machine.run, call, self._instructions, part, self._parts, *self._data)
                for part in range(1, self._parts)
            ]
            machine.run(call, self._instructions, 0, self._parts, *self._data)
            for other in others:
                other.result()


def _padded_bands(bands: np.ndarray, dtype: str) -> np.ndarray:
    batch, _, count = bands.shape
    result = _aligned_zeros(batch * BAND_ROWS * padded(count), dtype).reshape(batch, BAND_ROWS, -1)
    result[:, :, :count] = bands
    return result


def _obstacle_shapes(problem: Discretisation, rows: int, columns: int, dtype: str) -> np.ndarray:
    shapes = np.zeros((len(problem.initial), 2 * (rows + columns) + 5), dtype)
    if obstacle := problem.obstacle:
        parts = obstacle.first, obstacle.lean, obstacle.second, obstacle.stiffness, obstacle.mix
        for start, part in zip((0, rows, 2 * rows, 2 * rows + columns, 2 * (rows + columns)), parts, strict=True):
            shapes[:, start : start + part.shape[1]] = part
    return shapes


def _pack_transfers(transfers: list[Transfer], dtype: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All factors in one array and their spans in another, with a table of where each starts."""
    layouts, jobs, size, span_count = [], [], 0, 0
    for transfer in transfers:
        layout = [transfer.left.shape[1], transfer.left.shape[3], transfer.right.shape[3]]
        for factor, tile in ((transfer.left, 4), (transfer.right, LANES)):
            batch, terms, outputs, inputs = factor.shape
            tiles = batch * terms * padded(outputs) // tile
            layout += [size, span_count]
            jobs.append((factor, tile, slice(size, None), slice(span_count, span_count + 2 * tiles)))
            size, span_count = size + tiles * tile * inputs, span_count + 2 * tiles
        layouts.append(layout)
    packed, spans = _aligned_zeros(size, dtype), np.zeros(span_count, np.int64)
    for factor, tile, own, own_spans in jobs:
        pack(factor, tile, packed[own], spans[own_spans])
    return np.array(layouts, np.int64).reshape(-1, 7), packed, spans
