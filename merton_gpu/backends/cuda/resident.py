"""The host's side of kernels/resident.cu: one launch, with a block for each solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...space.assembly import Assembly, lay_out
from ...space.discretisation import BAND_ROWS, roots_of_unity
from ...support import records
from ..base import CLOCK_COLUMNS
from ..program import Program, Term
from .kernels import BLOCK, Kernels, structure_bytes
from .pinned import PinnedPool

SEGMENT, DECODED = 8, 32
"""As in the kernels."""
SMALL_BLOCKS = {threads: (side + 2) * side + SEGMENT for threads, side in ((2 * DECODED, 32), (128, 40), (160, 48))}
"""By their threads, the numbers that they have room for in shared memory: a field of that side, with its gap."""

_ALIGNMENT = 16
"""In bytes."""
_FACTORS = structure_bytes("float64")["Factors"] // 8
"""The numbers in the factors of a segment."""
_LINES_OF_A_PANEL = 32
"""If the panel is in global memory: in a block of `BLOCK` threads, or for lines too long for a small one."""


class ProgramGroup(NamedTuple):
    """The solves of a launch that run one program. `clock` has a column for each of them."""

    solves: Sequence[int]
    program: Program
    clock: np.ndarray


@dataclass(slots=True)
class Task:
    """Where one solve finds its program and its clock, and where it may write."""

    calls: int
    calls_end: int
    instructions: int
    terms: int
    clock: int
    clock_stride: int
    roots1: int
    roots2: int
    field_count: int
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
    results: int


def term_type(dtype: str) -> np.dtype:
    """`Term` in the kernel's precision."""
    wide = records.dtype_of(Term)
    return np.dtype([(name, dtype if wide[name].kind == "f" else wide[name]) for name in wide.names or ()], align=True)


def shared_bytes(threads: int, dtype: str) -> int:
    """For the decoded calls, a `Solve`, a sweep's factors, two pairs for each thread, and a small block's field."""
    size, numbers = structure_bytes(dtype), 4 * threads + SMALL_BLOCKS.get(threads, 0)
    structures = DECODED * size["Operation"] + size["Solve"] + (4 + threads // 16) * size["Factors"]
    return structures + numbers * np.dtype(dtype).itemsize


def with_scratch(size: float, count1: int, count2: int) -> float:
    """The bytes of a solve here, given those elsewhere: its fields are padded, and it keeps many factorisations."""
    rows, pitch = _rounded_up(count1, SEGMENT), _rounded_up(count2, SEGMENT)
    return size * (rows + 2) * pitch / (count1 * count2) + 8 * (DECODED * _FACTORS / SEGMENT + 2 * BAND_ROWS) * (
        rows + pitch
    )


@cache
def block_for(count1: int, count2: int) -> int:
    """The threads of the smallest that suits this grid."""
    nodes = (_rounded_up(count1, SEGMENT) + 2) * _rounded_up(count2, SEGMENT) + SEGMENT
    return next((threads for threads, most in SMALL_BLOCKS.items() if nodes <= most), BLOCK)


def _rounded_up(count: Any, multiple: int) -> Any:
    return -(-count // multiple) * multiple


class Arguments(NamedTuple):
    """What the kernel takes, on the host."""

    tables: tuple[np.ndarray, ...]
    """All that comes before the assembly's indices and data."""
    work: int
    """The lengths of the scratch for floats, of that for integers, and of the results."""
    spans: int
    results: int


def arguments_of(assembly: Assembly, groups: Sequence[ProgramGroup], dtype: str) -> Arguments:
    places = records.array(assembly.places)
    tasks = records.array(records.blank(Task, len(places)))
    calls, instructions, terms, clocks = _join_programs(groups, tasks)
    roots = _join_roots(places, tasks)
    exports = np.empty(len(places), np.int64)
    for group in groups:
        exports[group.solves] = group.program.results
    lengths = _claim_memory(places, tasks, exports)
    numbers = terms.astype(term_type(dtype), copy=False), clocks.astype(dtype, copy=False), roots.astype(dtype)
    return Arguments((places, tasks, calls, instructions, *numbers), *lengths)


class Launch:
    """Under way on the current stream once it is made. Nothing here waits, but `results`.

    Each solve has a block of so many `threads`. The kernel is started once for each of the `slices` of the programs.
    """

    def __init__(
        self,
        cupy: Any,
        kernels: Kernels,
        pinned: PinnedPool,
        assembly: Assembly,
        groups: Sequence[ProgramGroup],
        dtype: str,
        threads: int,
        slices: int,
    ) -> None:
        tables, work, spans, results = arguments_of(assembly, groups, dtype)
        ends = np.cumsum([_rounded_up(table.nbytes, _ALIGNMENT) for table in tables]).tolist()
        staged, parts = pinned.empty(ends[-1], np.uint8), []
        on_device = cupy.empty(len(staged), np.uint8)
        for table, start in zip(tables, [0, *ends], strict=False):
            staged[start : start + table.nbytes] = table.view(np.uint8)
            part = on_device[start : start + table.nbytes]
            parts.append(part if table.dtype.names else part.view(table.dtype))
        indices, data = cupy.empty(len(assembly.indices), np.int32), cupy.empty(len(assembly.data), float)
        scratch = cupy.empty(work, dtype), cupy.empty(spans, np.int32), cupy.empty(results, dtype)
        self._results = pinned.empty(results)
        self._done = cupy.cuda.Event(block=True, disable_timing=True)  # Waiting must not spin: cores have work.
        self._staged = staged, assembly  # Until the device has read them.

        stream, blocks = (
            cupy.cuda.get_current_stream(),
            {"block": threads, "shared_bytes": shared_bytes(threads, dtype)},
        )
        try:
            on_device.set(staged, stream)
            data.set(assembly.data, stream)
            if records.array(assembly.places)["remaps"].any():
                indices.set(assembly.indices, stream)
            # The device narrows and widens the numbers, as the host is the one that is short of time.
            arguments = *parts, indices, data.astype(dtype, copy=False), *scratch, SMALL_BLOCKS.get(threads, 0)
            for number in range(slices):
                if number:  # Asking makes Windows submit what is queued, which it would time as one kernel.
                    _ = stream.done
                kernels.launch("resident", len(assembly.places) * threads, *arguments, number, slices, **blocks)
            scratch[-1].astype(float, copy=False).get(stream, out=self._results, blocking=False)
        except BaseException:
            stream.synchronize()
            raise
        self._done.record(stream)

    def results(self) -> np.ndarray:
        """The exported fields of each solve in turn, flat."""
        self._done.synchronize()
        return self._results


def _join_programs(groups: Sequence[ProgramGroup], tasks: np.ndarray) -> list[np.ndarray]:
    """All calls, instructions, terms and clocks, each end to end."""
    tables = [[*map(records.array, group.program.code), group.clock.ravel()] for group in groups]
    starts = np.zeros((len(groups) + 1, 4), np.int64)
    starts[1:] = np.cumsum([[len(table) for table in own] for own in tables], axis=0)
    owner, column = np.empty((2, len(tasks)), np.int64)
    for number, group in enumerate(groups):
        owner[group.solves], column[group.solves] = number, range(len(group.solves))
    tasks["calls"], tasks["instructions"], tasks["terms"], clocks = starts[owner].T
    tasks["calls_end"], tasks["clock"] = starts[owner + 1, 0], clocks + CLOCK_COLUMNS * column
    tasks["clock_stride"] = CLOCK_COLUMNS * np.bincount(owner)[owner]
    tasks["field_count"] = np.array([group.program.fields for group in groups])[owner]
    # As bytes, since NumPy is slow to join structured arrays.
    return [
        np.concatenate([own.view(np.uint8) for own in kind]).view(kind[0].dtype) for kind in zip(*tables, strict=True)
    ]


def _join_roots(places: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    sizes, which = np.unique([places["mesh1"], places["mesh2"]], return_inverse=True)
    tasks["roots1"], tasks["roots2"] = 2 * (sizes.cumsum() - sizes)[which].reshape(2, -1)
    return np.concatenate([np.zeros(0), *(roots_of_unity(size) for size in sizes.tolist() if size)])


def _claim_memory(places: np.ndarray, tasks: np.ndarray, exports: np.ndarray) -> tuple[int, int, int]:
    """Every length of floats is a multiple of SEGMENT, so that all stay aligned."""
    rows, pitch = _rounded_up(places["count1"], SEGMENT), _rounded_up(places["count2"], SEGMENT)
    mesh1, mesh2, terms, gap = places["mesh1"], places["mesh2"], places["terms"], 2 * pitch + SEGMENT
    outputs1, outputs2 = np.where(mesh1, mesh1, rows), np.where(mesh2, mesh2, pitch)
    operators = places["operators"]
    copies = operators * terms
    tasks["half_length"] = np.maximum(rows * pitch, 2 * (_LINES_OF_A_PANEL + 1) * np.maximum(mesh1, mesh2))
    floats = {
        "spectra": pitch * mesh1,
        "multiplier": operators * mesh1 * mesh2,
        "fields": tasks["field_count"] * (rows * pitch + gap) + gap,
        "factors": DECODED * _FACTORS * (rows + pitch) // SEGMENT,
        "half": tasks["half_length"],
        "down": places["intervals"] * _rounded_up((BAND_ROWS + 1) * (rows + 4), SEGMENT),
        "across": places["intervals"] * BAND_ROWS * pitch,
    }
    integers = {"rows": mesh1 + mesh2}
    for name, (outputs, inputs) in {
        "left": (outputs1, rows),
        "right": (outputs2, pitch),
        "back_left": (rows * (mesh1 > 0), mesh1),
        "back_right": (pitch * (mesh2 > 0), mesh2),
    }.items():
        floats[name], integers[f"{name}_spans"] = copies * outputs * (inputs + 1), 3 * copies * outputs
    return (
        lay_out(tasks, floats),
        lay_out(tasks, integers),
        lay_out(tasks, {"results": exports * places["count1"] * places["count2"]}),
    )
