"""The host's side of kernels/resident.cu: one launch, with a block for each solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...space.assembly import Assembly, lay_out
from ...space.discretisation import roots_of_unity
from ...support import records
from ..base import CLOCK_COLUMNS
from ..program import Program, Term
from .kernels import BLOCK, Kernels

_ALIGNMENT = 16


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
    mesh: int
    fields: int
    factors: int
    half: int
    packed: int
    spans: int
    results: int


def term_type(dtype: str) -> np.dtype:
    """`Term` in the kernel's precision."""
    wide = records.dtype_of(Term)
    return np.dtype([(name, dtype if wide[name].kind == "f" else wide[name]) for name in wide.names or ()], align=True)


def pinned(cupy: Any, count: int, dtype: Any = float) -> np.ndarray:
    """Host memory that the device can copy while the host goes on."""
    try:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(count * np.dtype(dtype).itemsize), dtype, count)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise MemoryError(f"no pinned memory: {error}") from error


class Launch:
    """Under way on the current stream once it is made. Nothing here waits, but `results`."""

    def __init__(
        self, cupy: Any, kernels: Kernels, assembly: Assembly, groups: Sequence[ProgramGroup], dtype: str
    ) -> None:
        places = records.array(assembly.places)
        tasks = records.array(records.blank(Task, len(places)))
        calls, instructions, terms, clocks = _join_programs(groups, tasks)
        roots = _join_roots(places, tasks)
        exports = np.empty(len(places), np.int64)
        for group in groups:
            exports[group.solves] = group.program.results
        work, spans, results = _claim_memory(places, tasks, exports)

        tables = (
            places,
            tasks,
            calls,
            instructions,
            terms.astype(term_type(dtype)),
            clocks.astype(dtype),
            roots.astype(dtype),
            assembly.indices,
        )
        ends = np.cumsum([-(-table.nbytes // _ALIGNMENT) * _ALIGNMENT for table in tables]).tolist()
        staged, parts = pinned(cupy, ends[-1], np.uint8), []
        on_device = cupy.empty(len(staged), np.uint8)
        for table, start in zip(tables, [0, *ends], strict=False):
            staged[start : start + table.nbytes] = table.view(np.uint8)
            part = on_device[start : start + table.nbytes]
            parts.append(part if table.dtype.names else part.view(table.dtype))
        data = cupy.empty(len(assembly.data), float)
        scratch = cupy.empty(work, dtype), cupy.empty(spans, np.int32), cupy.empty(results, dtype)
        self._results = pinned(cupy, results)
        self._done = cupy.cuda.Event(block=True, disable_timing=True)  # Waiting must not spin: cores have work.
        self._staged = staged, assembly.data  # Until the device has read them.

        stream = cupy.cuda.get_current_stream()
        try:
            on_device.set(staged, stream)
            data.set(assembly.data, stream)
            # The device narrows and widens the numbers, as the host is the one that is short of time.
            kernels.launch("resident", len(places) * BLOCK, *parts, data.astype(dtype, copy=False), *scratch)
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
    return [np.concatenate(kind) for kind in zip(*tables, strict=True)]


def _join_roots(places: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    sizes, which = np.unique([places["mesh1"], places["mesh2"]], return_inverse=True)
    tasks["roots1"], tasks["roots2"] = 2 * (sizes.cumsum() - sizes)[which].reshape(2, -1)
    return np.concatenate([np.zeros(0), *(roots_of_unity(size) for size in sizes.tolist() if size)])


def _claim_memory(places: np.ndarray, tasks: np.ndarray, exports: np.ndarray) -> tuple[int, int, int]:
    """The lengths of the scratch for floats, of that for integers, and of the results."""
    count1, count2, mesh1, mesh2, terms = (places[name] for name in ("count1", "count2", "mesh1", "mesh2", "terms"))
    rows1, rows2 = np.where(mesh1, mesh1, count1), np.where(mesh2, mesh2, count2)
    floats = {
        "mesh": 2 * mesh1 * mesh2,  # First, where it is aligned for complex numbers.
        "fields": tasks["field_count"] * count1 * count2,
        "factors": 3 * (count1 + count2),
        "half": np.maximum(rows1 * count2, count1 * rows2),
        "packed": terms * ((rows1 + mesh1) * count1 + (rows2 + mesh2) * count2),
    }
    spans = 2 * terms * (mesh1 + mesh2 + count1 + count2)
    return (
        lay_out(tasks, floats),
        lay_out(tasks, {"spans": spans}),
        lay_out(tasks, {"results": exports * count1 * count2}),
    )
