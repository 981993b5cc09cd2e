"""Many discretisations, whatever their shapes, in a few flat arrays and the tables that say what lies where."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..support import records
from ..support.axes import MOST_AXES, UNLIKE_PAIRS, ByAxis, field_shape
from ..support.compiled import any_int, compiled, leaf
from ..support.records import Table
from .discretisation import (
    AMOUNTS_LENGTH,
    BAND_ROWS,
    MIX_LENGTH,
    Along,
    Banded,
    Convolution,
    Discretisation,
    Obstacle,
    Transfer,
)

FACTORS = 4
"""The matrices of a `JumpPart`, of which some may be empty."""
CORRELATIONS = len(UNLIKE_PAIRS)
NO_RIDGE = -1

Allocate = Callable[[int], np.ndarray]


@dataclass(slots=True)
class AxisPlace:
    count: int
    ridge: int
    """The node that no interpolant reaches across, or `NO_RIDGE`."""
    window: int
    """The results have `window_count` nodes from this one."""
    window_count: int
    nodes: int
    bands: int


@dataclass(slots=True)
class Place:
    """One solve's sizes, and where each of its arrays starts in `data`. `Discretisation` says what those are."""

    axes: ByAxis[AxisPlace]
    axis_count: int
    job: int
    jump_parts: int
    operators: int
    """Two if the parts of the jump integral are followed by those of its transpose; else one."""
    event_matrices: int
    intervals: int
    loaded_fields: int
    has_obstacle: int
    parts: int
    """Its first row of that table."""
    matrices: int
    """Its first row of that table. The event matrices come first."""
    weights: int
    """What the starts of its matrices' rows count from."""
    initial: int
    """The loaded fields follow."""
    jump_loss: int
    correlations: int
    obstacle: int
    """Its first, lean, second, stiffness, mix and third, end to end."""
    amounts: int
    """The rows of its growth follow."""


@dataclass(slots=True)
class JumpPart:
    """A `Convolution` if it has a mesh, and else a `Transfer`."""

    mesh: Annotated[list[int], 2]
    terms: int
    multiplier: int
    matrices: int
    """A factor for each axis starts there. With a mesh, those that lead back to the grid follow."""


@dataclass(slots=True)
class BandedMatrix:
    axis: int
    copies: int
    outputs: int
    inputs: int
    rows: int
    """Its first row of that table."""


@dataclass(slots=True)
class Row:
    """As in `Banded`."""

    start: Annotated[int, np.int32]
    first: Annotated[int, np.uint16]
    count: Annotated[int, np.uint16]


class Assembly(NamedTuple):
    places: Table[Place]
    parts: Table[JumpPart]
    matrices: Table[BandedMatrix]
    rows: Table[Row]
    weights: np.ndarray
    data: np.ndarray

    def part(self, start: int, count: int = 1) -> "Assembly":
        return self._replace(places=self.places[start : start + count])


def empty(places: Table[Place], parts: Table[JumpPart], events: Table[BandedMatrix], allocate: Allocate) -> Assembly:
    """With no weights yet. The tables have the sizes, and get the starts. Of the `events`, solve by solve, only the
    axis and the copies are given."""
    matrices = records.blank(BandedMatrix, len(events) + FACTORS * len(parts))
    rows, length = _lay_out(places, parts, events, matrices)
    return Assembly(places, parts, matrices, records.blank(Row, rows), np.empty(0), allocate(length))


@leaf
def _describe(matrix: BandedMatrix, axis: int, copies: int, outputs: int, inputs: int, row: int) -> int:
    """Returns the row that follows it."""
    matrix.axis, matrix.copies, matrix.outputs, matrix.inputs, matrix.rows = axis, copies, outputs, inputs, row
    return row + copies * outputs


@leaf
def obstacle_length(place: Place) -> int:
    return 2 * (place.axes[0].count + place.axes[1].count) + MIX_LENGTH + place.axes[2].count


@compiled
def _lay_out(
    places: Table[Place], parts: Table[JumpPart], events: Table[BandedMatrix], matrices: Table[BandedMatrix]
) -> tuple[int, int]:
    """Returns how many rows and numbers all have."""
    event = part = matrix = row = end = 0
    for place in places:
        place.parts, place.matrices, nodes = part, matrix, 1
        for given in events[event : event + place.event_matrices]:
            count = place.axes[given.axis].count
            row = _describe(matrices[matrix], given.axis, given.copies, count, count, row)
            event, matrix = event + 1, matrix + 1
        for jumps in parts[part : part + place.operators * place.jump_parts]:
            jumps.multiplier, jumps.matrices = end, matrix
            for k in range(place.axis_count):
                count, mesh = place.axes[k].count, jumps.mesh[k] if k < 2 else 0
                row = _describe(matrices[matrix + k], k, jumps.terms, mesh or count, count, row)
                if mesh:
                    row = _describe(matrices[matrix + 2 + k], k, any_int(1), count, mesh, row)
            part, matrix, end = part + 1, matrix + FACTORS, end + jumps.mesh[0] * (jumps.mesh[1] + 2)
        for k in range(MOST_AXES):
            axis = place.axes[k]
            axis.ridge, axis.window_count, axis.nodes, axis.bands = NO_RIDGE, axis.count, end, end + axis.count
            end += (1 + BAND_ROWS * place.intervals * (k < place.axis_count)) * axis.count
            nodes *= axis.count
        place.jump_loss, place.correlations = end, end + 1
        place.initial = place.correlations + CORRELATIONS * place.intervals * (place.axis_count > 2)
        place.obstacle = place.initial + (1 + place.loaded_fields) * nodes
        place.amounts = place.obstacle + place.has_obstacle * obstacle_length(place)
        end = place.amounts + place.has_obstacle * AMOUNTS_LENGTH * (1 + place.intervals)
        end += end % 2  # The next multiplier is complex, and must be aligned.
    return row, end


def batch_of(assembly: Assembly) -> Discretisation:
    """A view of solves that all have one shape."""
    places = assembly.places
    place, batch = records.record_at(places, 0), len(places)
    axes = place.axes[: place.axis_count]
    counts, stride = [axis.count for axis in axes], int(places["initial"][:2][-1]) - place.initial
    assert (np.diff(places["initial"]) == stride).all() and (places["has_obstacle"] == place.has_obstacle).all()

    def view(start: int, *shape: int) -> np.ndarray:
        strides = stride, *(math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return np.ndarray((batch, *shape), float, assembly.data, 8 * start, [8 * step for step in strides])

    def banded(number: int) -> Banded:
        matrix = records.record_at(assembly.matrices, number)
        firsts = assembly.matrices["rows"][places["matrices"] + number - place.matrices]
        indices = firsts[:, None, None] + np.arange(matrix.copies * matrix.outputs).reshape(matrix.copies, -1)
        rows = records.taken(assembly.rows, indices)
        starts = rows["start"] + places["weights"][:, None, None]
        return Banded(starts, rows["first"], rows["count"], assembly.weights, matrix.inputs)

    def jump_part(part: JumpPart) -> Transfer | Convolution:
        there = Transfer(tuple(banded(part.matrices + k) for k in range(len(axes))))
        if not part.mesh[0]:
            return there
        back = Transfer(tuple(banded(part.matrices + k) for k in (2, 3)))
        return Convolution(there, view(part.multiplier, part.mesh[0], part.mesh[1] + 2).view(complex), back)

    obstacle = None
    if place.has_obstacle:
        ends = np.cumsum([*np.repeat(counts[:2], 2), MIX_LENGTH])
        *shapes, third = np.split(view(place.obstacle, place.amounts - place.obstacle), ends, axis=1)
        amounts = view(place.amounts, 1 + place.intervals, AMOUNTS_LENGTH)
        obstacle = Obstacle(*[*shapes, amounts[:, 0], amounts[:, 1:], third])
    parts = records.records_of(assembly.parts[place.parts : place.parts + place.operators * place.jump_parts])
    jumps, fields = tuple(map(jump_part, parts)), view(place.initial, 1 + place.loaded_fields, *field_shape(counts))
    events = range(place.matrices, place.matrices + place.event_matrices)
    return Discretisation(
        nodes=tuple(view(axis.nodes, axis.count) for axis in axes),
        bands=tuple(view(axis.bands, BAND_ROWS * place.intervals, axis.count) for axis in axes),
        initial=fields[:, 0],
        jumps=jumps[: place.jump_parts],
        jump_loss=view(place.jump_loss),
        obstacle=obstacle,
        event_matrices=tuple(Along(int(assembly.matrices["axis"][number]), banded(number)) for number in events),
        loaded=fields[:, 1:] if place.loaded_fields else None,
        transposed_jumps=jumps[place.jump_parts :],
        correlations=view(place.correlations, place.intervals, CORRELATIONS) if len(axes) > 2 else None,
    )


def assembly_of(problems: Sequence[Discretisation], allocate: Allocate = np.empty) -> Assembly:
    """Copies of these batches, one after the other."""
    places, parts, events = map(records.concatenated, zip(*map(_sizes, problems), strict=True))
    assembly, weights, start, used = empty(places, parts, events, allocate), [np.empty(0)], 0, 0
    for problem in problems:
        copy = assembly.part(start, len(problem.initial))
        for target, source in zip(_arrays(batch_of(copy)), _arrays(problem), strict=True):
            target[...] = source
        for number, matrix in _numbered_matrices(problem):
            firsts = assembly.matrices["rows"][copy.places["matrices"] + number]
            rows, entries = packed_rows(matrix, used)
            records.array(assembly.rows).put(firsts[:, None] + np.arange(matrix.counts[0].size), records.array(rows))
            weights.append(entries)
            used += len(entries)
        start += len(problem.initial)
    return assembly._replace(weights=np.concatenate(weights))


def packed_rows(matrix: Banded, start: int = 0) -> tuple[Table[Row], np.ndarray]:
    """Its rows, and their weights end to end as from that `start`."""
    rows, counts = records.blank(Row, matrix.counts.size), matrix.counts.ravel().astype(np.int64)
    rows["start"], rows["first"], rows["count"] = start + counts.cumsum() - counts, matrix.firsts.ravel(), counts
    return rows, matrix.entries()[2]


def _sizes(problem: Discretisation) -> tuple[Table[Place], Table[JumpPart], Table[BandedMatrix]]:
    batch, counts = len(problem.initial), [nodes.shape[1] for nodes in problem.nodes]
    places, jumps = records.blank(Place, batch), problem.jumps + problem.transposed_jumps
    places["axes"]["count"], places["axis_count"] = (*counts, 1)[:MOST_AXES], len(counts)
    places["intervals"] = problem.bands[0].shape[1] // BAND_ROWS
    places["jump_parts"], places["operators"] = len(problem.jumps), len(problem.jump_operators)
    places["event_matrices"], places["has_obstacle"] = len(problem.event_matrices), problem.obstacle is not None
    places["loaded_fields"] = 0 if problem.loaded is None else problem.loaded.shape[1]
    parts = [
        JumpPart([0, 0], part.terms, 0, 0)
        if isinstance(part, Transfer)
        else JumpPart(list(part.to_mesh.outputs), 1, 0, 0)
        for part in jumps
    ]
    events = [BandedMatrix(event.axis, event.matrix.shape[1], 0, 0, 0) for event in problem.event_matrices]
    return (
        places,
        records.joined([records.rows(parts)] * batch, JumpPart),
        records.joined([records.rows(events)] * batch, BandedMatrix),
    )


def _arrays(problem: Discretisation) -> list[np.ndarray]:
    """All that lies in `data`."""
    parts = problem.jumps + problem.transposed_jumps
    arrays = [*problem.nodes, *problem.bands, problem.initial, problem.jump_loss]
    arrays += [part.multiplier for part in parts if isinstance(part, Convolution)]
    arrays += vars(problem.obstacle).values() if problem.obstacle else ()
    return arrays + [own for own in (problem.loaded, problem.correlations) if own is not None]


def _numbered_matrices(problem: Discretisation) -> list[tuple[int, Banded]]:
    numbered = [(number, event.matrix) for number, event in enumerate(problem.event_matrices)]
    for index, part in enumerate(problem.jumps + problem.transposed_jumps):
        factors = part.factors if isinstance(part, Transfer) else part.to_mesh.factors + part.to_grid.factors
        numbered += enumerate(factors, start=len(problem.event_matrices) + FACTORS * index)
    return numbered
