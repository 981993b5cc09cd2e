"""The host's side of kernels/resident.cu: one launch, with a block for each solve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...space.assembly import Assembly, JumpPart
from ...space.discretisation import BAND_ROWS
from ...support import records
from ..program import Launch, Term
from .kernels import BLOCK, Kernels, structure_bytes
from .pinned import PinnedPool

SEGMENT, REACH, DECODED = 8, 3, 32
"""As in the kernels."""
SMALL_BLOCKS = {threads: (side + REACH) * side + SEGMENT for threads, side in ((2 * DECODED, 32), (128, 40), (160, 48))}
"""By their threads, the numbers that they have room for in shared memory: a field of that side, with its gap."""

_ALIGNMENT = 16
"""In bytes."""
_FACTORS = structure_bytes("float64")["Factors"] // 8
"""The numbers in the factors of a segment."""
_LINES_OF_A_PANEL = 32
"""If the panel is in global memory: in a block of `BLOCK` threads, or for lines too long for a small one."""


@dataclass(slots=True)
class Scratch:
    """Where one solve finds its roots of unity, and where it may write."""

    roots1: int
    roots2: int
    half_length: int
    spectra: int
    multiplier: int
    fields: int
    factors: int
    half: int
    down: int
    across: int
    left: int
    right: int
    back_left: int
    back_right: int
    left_spans: int
    right_spans: int
    back_left_spans: int
    back_right_spans: int
    rows: int


def term_type(dtype: str) -> np.dtype:
    """`Term` in the kernel's precision."""
    wide = records.dtype_of(Term)
    return np.dtype([(name, dtype if wide[name].kind == "f" else wide[name]) for name in wide.names or ()], align=True)


def shared_bytes(threads: int, dtype: str) -> int:
    """For the decoded calls, a `Solve`, a sweep's factors, two pairs for each thread, and a small block's field."""
    size, numbers = structure_bytes(dtype), 4 * threads + SMALL_BLOCKS.get(threads, 0)
    structures = DECODED * size["Operation"] + size["Solve"] + (4 + threads // 16) * size["Factors"]
    return structures + numbers * np.dtype(dtype).itemsize


def with_scratch(sizes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The bytes of solves here, given those elsewhere: their fields are padded, and they keep many factorisations."""
    rows, pitch = _rounded_up(nodes[..., :2], SEGMENT).T
    lines = 8 * (DECODED * _FACTORS / SEGMENT + 2 * BAND_ROWS) * (rows + pitch)
    return sizes * (rows + REACH) * pitch / nodes[:, :2].prod(axis=1) + lines


def blocks_for(nodes: np.ndarray) -> np.ndarray:
    """For each grid, the threads of the smallest that suits it."""
    rows, pitch = _rounded_up(nodes[..., :2], SEGMENT).T
    return np.take([*SMALL_BLOCKS, BLOCK], np.searchsorted([*SMALL_BLOCKS.values()], (rows + REACH) * pitch + SEGMENT))


def _rounded_up(count: Any, multiple: int) -> Any:
    return -(-count // multiple) * multiple


class Arguments(NamedTuple):
    """What the kernel takes, on the host."""

    tables: tuple[np.ndarray, ...]
    """All that comes before the assembly's data."""
    work: int
    """The lengths of the scratch for floats, of that for integers, and of the results."""
    spans: int
    results: int


def arguments_of(assembly: Assembly, launch: Launch, dtype: str) -> Arguments:
    places, (tasks, calls, instructions, terms, clocks) = assembly.places, launch
    assert places["jump_parts"].max() <= 1, "the kernel knows one part of the jump integral"
    scratches = records.array(records.blank(Scratch, len(places)))
    part = records.array(records.blank(JumpPart, len(places)))
    has_jumps = places["jump_parts"] > 0
    part[has_jumps] = records.taken(assembly.parts, places["parts"][has_jumps])
    roots = _join_roots(part["mesh"], scratches)
    work, spans = _claim_memory(records.array(places), part, tasks["field_count"], scratches)
    integers: tuple[Any, ...] = places, part, assembly.matrices, assembly.rows, tasks, scratches, calls, instructions
    numbers = (array.astype(dtype, copy=False).ravel() for array in (clocks, roots, assembly.weights))
    tables = *map(records.array, integers), records.array(terms).astype(term_type(dtype), copy=False), *numbers
    return Arguments(tables, work, spans, int(tasks["results_end"][-1]))


class Started:
    """A launch, under way on the current stream once this is made. Nothing here waits, but `results`.

    Each solve has a block of so many `threads`. The kernel is started once for each of the `slices` of the programs.
    """

    def __init__(
        self,
        cupy: Any,
        kernels: Kernels,
        pinned: PinnedPool,
        assembly: Assembly,
        launch: Launch,
        dtype: str,
        threads: int,
        slices: int,
    ) -> None:
        self._dtype, self._solves, self._threads, self._slices = dtype, len(assembly.places), threads, slices
        tables, work, spans, results = self._arguments(assembly, launch, dtype)
        ends = np.cumsum([_rounded_up(table.nbytes + 1, _ALIGNMENT) for table in tables]).tolist()
        staged, parts = pinned.empty(ends[-1], np.uint8), []
        on_device = cupy.empty(len(staged), np.uint8)
        for table, start in zip(tables, [0, *ends], strict=False):
            staged[start : start + table.nbytes] = table.view(np.uint8)
            part = on_device[start : start + table.nbytes]
            parts.append(part if table.dtype.names else part.view(table.dtype))
        data = cupy.empty(len(assembly.data), float)
        scratch = cupy.empty(work, dtype), cupy.empty(spans, np.int32), cupy.empty(results, dtype)
        self._results = pinned.empty(results)
        self._done = cupy.cuda.Event(block=True, disable_timing=True)  # Waiting must not spin: cores have work.
        self._staged = staged, assembly.data  # Until the device has read them.

        stream = cupy.cuda.get_current_stream()
        try:
            on_device.set(staged, stream)
            data.set(assembly.data, stream)
            # The device narrows and widens the numbers, as the host is the one that is short of time.
            self._run(cupy, kernels, parts, data.astype(dtype, copy=False), scratch)
            scratch[-1].astype(float, copy=False).get(stream, out=self._results, blocking=False)
        except BaseException:
            stream.synchronize()
            raise
        self._done.record(stream)

    def _arguments(self, assembly: Assembly, launch: Launch, dtype: str) -> Arguments:
        return arguments_of(assembly, launch, dtype)

    def _run(self, cupy: Any, kernels: Kernels, tables: list[Any], data: Any, scratch: tuple[Any, ...]) -> None:
        threads, slices = self._threads, self._slices
        arguments = *tables, data, *scratch, SMALL_BLOCKS.get(threads, 0)
        blocks = {"block": threads, "shared_bytes": shared_bytes(threads, self._dtype)}
        for number in range(slices):
            if number:  # Asking makes Windows submit what is queued, which it would time as one kernel.
                _ = cupy.cuda.get_current_stream().done
            kernels.launch("resident", self._solves * threads, *arguments, number, slices, **blocks)

    def results(self) -> np.ndarray:
        """The exported windows of each solve in turn, flat."""
        self._done.synchronize()
        return self._results


def _join_roots(meshes: np.ndarray, scratches: np.ndarray) -> np.ndarray:
    """Of unity, for each size of mesh: real and imaginary parts side by side."""
    sizes, which = np.unique(meshes.T, return_inverse=True)
    scratches["roots1"], scratches["roots2"] = 2 * (sizes.cumsum() - sizes)[which].reshape(2, -1)
    angles = (np.arange(size) / size for size in sizes.tolist() if size)
    return np.exp(-2j * np.pi * np.concatenate([np.zeros(0), *angles])).view(float)


def _lay_out(table: np.ndarray, lengths: Mapping[str, np.ndarray]) -> int:
    """Put arrays of these lengths end to end, kind by kind, and their starts in the columns of those names."""
    sizes = np.array(list(lengths.values()))
    ends = sizes.cumsum().reshape(sizes.shape)
    for name, starts in zip(lengths, ends - sizes, strict=True):
        table[name] = starts
    return int(ends[-1, -1])


def _claim_memory(places: np.ndarray, part: np.ndarray, fields: np.ndarray, scratches: np.ndarray) -> tuple[int, int]:
    """Every length of floats is a multiple of SEGMENT, so that all stay aligned."""
    (rows, pitch), (mesh1, mesh2) = _rounded_up(places["axes"]["count"][:, :2], SEGMENT).T, part["mesh"].T
    outputs1, outputs2 = np.where(mesh1, mesh1, rows), np.where(mesh2, mesh2, pitch)
    operators, gap = places["operators"], REACH * pitch + SEGMENT
    copies = operators * part["terms"]
    scratches["half_length"] = np.maximum(rows * pitch, 2 * (_LINES_OF_A_PANEL + 1) * np.maximum(mesh1, mesh2))
    floats = {
        "spectra": pitch * mesh1,
        "multiplier": operators * mesh1 * mesh2,
        "fields": fields * (rows * pitch + gap) + gap,
        "factors": DECODED * _FACTORS * (rows + pitch) // SEGMENT,
        "half": scratches["half_length"],
        "down": places["intervals"] * _rounded_up((BAND_ROWS + 1) * (rows + 2 * REACH), SEGMENT),
        "across": places["intervals"] * BAND_ROWS * pitch,
    }
    integers = {"rows": mesh1 + mesh2}
    for name, (outputs, inputs) in {
        "left": (outputs1, rows),
        "right": (outputs2, pitch),
        "back_left": (rows * (mesh1 > 0), mesh1),
        "back_right": (pitch * (mesh2 > 0), mesh2),
    }.items():
        floats[name], integers[f"{name}_spans"] = copies * outputs * (inputs + 1), copies * outputs // 2
    return _lay_out(scratches, floats), _lay_out(scratches, integers)
