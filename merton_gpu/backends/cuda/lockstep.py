"""The host's side of kernels/lockstep.cu: programs on three axes, one launch for each stage of all the solves."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ...space.assembly import Assembly
from ...support import records
from ...support.axes import MOST_AXES
from ..program import JUMP, SWEEP, Launch
from .kernels import BLOCK, TILE, Kernels
from .resident import Arguments, Started, term_type

SPARE_FIELDS, WARP = 4, 32
"""As in the kernel."""
_COST_OF_CAPTURE = 2.0
"""Of one launch, over that of running a graph. The host's time is least with √(stages / this) launches in it."""


@dataclass(slots=True)
class Walk:
    """One solve's blocks, its rows of the stages, and where its fields lie."""

    first_block: int
    stages: int
    stages_end: int
    fields: int


@dataclass(slots=True)
class Stage:
    call: Annotated[int, np.int32]
    """Within the solve's program; −1 for loading it."""
    number: Annotated[int, np.int32]


def tiles_of(nodes: np.ndarray) -> np.ndarray:
    """For each grid, which is a row."""
    return (-(-nodes[..., :2] // TILE)).prod(axis=-1) * nodes[..., 2]


def _stages_of(assembly: Assembly, launch: Launch) -> tuple[np.ndarray, np.ndarray]:
    """Those of all the solves, end to end; and where each solve's end."""
    places, tasks = assembly.places, launch.tasks
    counts = tasks["calls_end"] - tasks["calls"] + 1
    solves, calls = np.repeat(np.arange(len(tasks)), counts), _places_within(counts) - 1
    numbers = tasks["instructions"][solves] + launch.calls["instruction"][tasks["calls"][solves] + calls.clip(0)]
    kernels, terms = launch.instructions["kernel"][numbers], np.append(assembly.parts["terms"], 0)[places["parts"]]
    lengths = np.select(
        [calls < 0, kernels == SWEEP, kernels == JUMP], [1, MOST_AXES, terms[solves] + MOST_AXES - 1], 1
    )
    stages = records.array(records.blank(Stage, lengths.sum()))
    stages["call"], stages["number"] = calls.repeat(lengths), _places_within(lengths)
    return stages, lengths.cumsum()[counts.cumsum() - 1]


def _places_within(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn."""
    return np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)


class InLockstep(Started):
    """A launch from Python takes longer than a stage of a lone solve. So a few are captured in a graph."""

    def _arguments(self, assembly: Assembly, launch: Launch, dtype: str) -> Arguments:
        places, (tasks, calls, instructions, terms, clocks) = assembly.places, launch
        assert places["jump_parts"].max() <= 1, "the kernel knows one part of the jump integral"
        (stages, ends), nodes, walks = (
            _stages_of(assembly, launch),
            places["axes"]["count"],
            records.blank(Walk, len(tasks)),
        )
        tiles, lengths = tiles_of(nodes), (tasks["field_count"] + SPARE_FIELDS) * nodes.prod(axis=1)
        walks["first_block"], walks["fields"] = tiles.cumsum() - tiles, lengths.cumsum() - lengths
        walks["stages"][1:], walks["stages_end"] = ends[:-1], ends
        self._blocks, self._stages = int(tiles.sum()), int((ends - walks["stages"]).max())
        integers: tuple[Any, ...] = (
            places,
            assembly.parts,
            assembly.matrices,
            assembly.rows,
            tasks,
            walks,
            stages,
            calls,
            instructions,
        )
        numbers = (array.astype(dtype, copy=False).ravel() for array in (clocks, assembly.weights))
        solves, passed = np.arange(len(tasks), dtype=np.int32).repeat(tiles), np.zeros(1, np.int32)
        tables = *map(records.array, integers), records.array(terms).astype(term_type(dtype), copy=False), *numbers
        return Arguments((*tables, solves, passed), int(lengths.sum()), 0, int(tasks["results_end"][-1]))

    def _run(self, cupy: Any, kernels: Kernels, tables: list[Any], data: Any, scratch: tuple[Any, ...]) -> None:
        (work, _, results), length = scratch, math.ceil(math.sqrt(self._stages / _COST_OF_CAPTURE))
        # Other threads launch on the current stream, and theirs must not be captured.
        with cupy.cuda.Stream(non_blocking=True) as capturing:
            capturing.begin_capture()
            try:
                for ahead in range(length):
                    kernels.launch("lockstep", self._blocks * BLOCK, *tables, data, work, results, ahead)
                kernels.launch("pass_stages", WARP, tables[-1], length, block=WARP)
            finally:
                self._graph = capturing.end_capture()
        for _ in range(0, self._stages, length):
            self._graph.launch(cupy.cuda.get_current_stream())
