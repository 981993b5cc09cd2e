"""A solve's coefficients and fields, laid out in one array as the compiled kernels read them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...space.assembly import CORRELATIONS, FACTORS, Assembly, BandedMatrix, Place, Row
from ...space.discretisation import BAND_ROWS, MIX_LENGTH
from ...support import records
from ...support.axes import ByAxis
from ...support.borrowing import borrowed
from ...support.compiled import any_int, compiled, leaf, unsigned
from ...support.records import Table
from ..program import Task
from . import circulant, stacked_stencil, stencil
from .circulant import Circulant
from .planes import HALO, padded
from .simd import LANES
from .transfers import TILE_HEIGHTS, Tile

_CACHE_LINE = 64


@dataclass(slots=True)
class Offsets:
    """Where one solve's arrays lie in the memory, between `start` and `end`."""

    start: int
    end: int
    rows: int
    """Of a padded field."""
    columns: int
    stride: int
    """From one of its planes to the next."""
    first_field: int
    """Its first node."""
    field_size: int
    bands: ByAxis[int]
    correlations: int
    obstacle: int


class Packing(NamedTuple):
    offsets: Table[Offsets]
    circulants: Table[Circulant]
    """A row for each of the assembly's parts."""
    first_tiles: np.ndarray
    """For each of its matrices."""
    tiles: Table[Tile]
    integers: np.ndarray


def aligned_empty(dtype: str, count: int) -> np.ndarray:
    """It starts on a cache line."""
    raw = np.empty(count * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(count, dtype, raw, -raw.ctypes.data % _CACHE_LINE)


def packing_of(assembly: Assembly, tasks: Table[Task], in_turn: bool) -> tuple[Packing, int, int]:
    """Also returns the lengths of the memory and of a thread's scratch. Solves that run `in_turn` use the same memory,
    which then stays in the cache. Otherwise they are evenly spaced."""
    matrices, parts = assembly.matrices, assembly.parts
    most_tiles = (len(assembly.rows) + LANES * int(matrices["copies"].sum())) // min(TILE_HEIGHTS)
    packing = Packing(
        records.blank(Offsets, len(tasks)),
        records.blank(Circulant, len(parts)),
        np.zeros(len(matrices), np.int64),
        records.blank(Tile, most_tiles),
        np.empty(parts["mesh"].sum(), np.int64),
    )
    longest, scratch = _lay_out(assembly, tasks, 0, packing)
    return packing, *((longest, scratch) if in_turn else _lay_out(assembly, tasks, longest, packing))


@leaf
def _matrices_of(place: Place) -> range:
    return range(place.matrices, place.matrices + place.event_matrices + FACTORS * place.operators * place.jump_parts)


@leaf
def _lay_out_tiles(matrix: BandedMatrix, rows: Table[Row], tiles: Table[Tile], end: int) -> tuple[int, int]:
    """From `end` in the memory. Returns the number of tiles, and the new end."""
    height, count = TILE_HEIGHTS[matrix.axis], 0
    for copy in range(matrix.copies):
        for top in range(0, padded(matrix.outputs), height):
            first, last, tile = matrix.inputs, 0, tiles[count]
            for i in range(top, min(top + height, matrix.outputs)):
                row = rows[matrix.rows + copy * matrix.outputs + i]
                if row.count:
                    first, last = min(first, row.first), max(last, row.first + any_int(row.count))
            tile.first, tile.last, tile.origin = first, last, end - first * height
            count, end = count + 1, end + max(last - first, 0) * height
    return count, padded(end)


@compiled
def _lay_out(assembly: Assembly, tasks: Table[Task], spacing: int, packing: Packing) -> tuple[int, int]:
    assembly, packing = borrowed((assembly, packing))
    end = length = scratch = tile = integers = 0
    for b in range(len(tasks)):
        place, offsets = assembly.places[b], packing.offsets[b]
        offsets.start, rows, columns = b * spacing, padded(place.axes[0].count), padded(place.axes[1].count)
        offsets.rows, offsets.columns, offsets.field_size = rows, columns, (rows + 2 * HALO) * columns
        planes, gap, needed = place.axes[2].count, HALO * columns, 0
        offsets.stride = rows * columns + LANES
        if planes > 1:
            gap, offsets.field_size = offsets.stride, (padded(planes) + 1) * offsets.stride
            needed = max(stacked_stencil.scratch_size(planes, rows, columns), 4 * offsets.stride + 8 * columns)
        offsets.first_field = offsets.start + LANES + gap
        end = offsets.start + 2 * LANES + tasks[b].field_count * offsets.field_size + gap * (planes > 1)
        for k in range(place.axis_count):
            offsets.bands[k], end = end, end + place.intervals * BAND_ROWS * padded(place.axes[k].count)
        offsets.correlations, end = end, end + padded(CORRELATIONS * place.intervals * (planes > 1))
        offsets.obstacle, end = end, end + 2 * (rows + columns) + padded(MIX_LENGTH) + padded(planes)
        for number in _matrices_of(place):
            matrix, packing.first_tiles[number] = assembly.matrices[number], tile
            count, end = _lay_out_tiles(matrix, assembly.rows, packing.tiles[tile:], end)
            tile += count
        for number in range(place.parts, place.parts + place.operators * place.jump_parts):
            part, product = assembly.parts[number], packing.circulants[number]
            size1, size2 = part.mesh[0], part.mesh[1]
            needed = max(needed, 8 * part.terms * max(columns, size2), circulant.scratch_size(size1, size2))
            plane = 2 * padded(size1 // 2) * size2
            product.mesh, end = end, end + plane
            if size1 and circulant.suits(assembly.data[part.multiplier :], size1, size2):
                product.is_in_loop, product.positions, integers = True, integers, integers + size1
                product.multiplier, product.roots1, product.roots2 = end, end + plane, end + plane + 2 * size1
                end = product.roots2 + 2 * size2
        offsets.end = end = 2 * padded(end // 2)  # A cache line of single floats is two vectors.
        length = max(length, end)
        scratch = max(
            scratch,
            3 * (rows + columns + padded(planes)) + 2 * LANES + max(stencil.scratch_size(rows, columns), needed),
        )
    return length, 2 * padded(scratch // 2 + 1)


@leaf
def copy_rows(source: np.ndarray, source_stride: int, target: np.ndarray, stride: int, rows: int, count: int) -> None:
    for i in range(rows):
        line, copy = source[i * source_stride :], target[i * stride :]
        for j in range(unsigned(count)):
            copy[j] = line[j]


@leaf
def _pack_matrix(
    matrix: BandedMatrix, rows: Table[Row], weights: np.ndarray, tiles: Table[Tile], memory: np.ndarray
) -> None:
    height = TILE_HEIGHTS[matrix.axis]
    tile = 0
    for copy in range(matrix.copies):
        for top in range(0, padded(matrix.outputs), height):
            for i in range(top, min(top + height, matrix.outputs)):
                row = rows[matrix.rows + copy * matrix.outputs + i]
                at = tiles[tile].origin + row.first * height + i - top
                for k in range(row.count):
                    memory[unsigned(at + k * height)] = weights[unsigned(row.start + k)]
            tile += 1


@leaf
def load(assembly: Assembly, packing: Packing, solve: int, memory: np.ndarray) -> None:
    place, offsets, data = assembly.places[solve], packing.offsets[solve], assembly.data
    count1, count2, cleared = place.axes[0].count, place.axes[1].count, memory[offsets.start : offsets.end]
    for k in range(len(cleared)):
        cleared[k] = 0.0
    planes = place.axes[2].count
    for number in range((1 + place.loaded_fields) * planes):
        values = data[place.initial + number * count1 * count2 :]
        plane = memory[offsets.first_field + number // planes * offsets.field_size + number % planes * offsets.stride :]
        copy_rows(values, count2, plane, offsets.columns, count1, count2)
    source, target = place.obstacle, offsets.obstacle
    for k in range(place.axis_count):
        count, bands = place.axes[k].count, place.intervals * BAND_ROWS
        copy_rows(data[place.axes[k].bands :], count, memory[offsets.bands[k] :], padded(count), bands, count)
    for k in range(CORRELATIONS * place.intervals * (planes > 1)):
        memory[offsets.correlations + k] = data[place.correlations + k]
    for k in range(2):
        count = place.axes[k].count
        copy_rows(data[source:], count, memory[target:], padded(count), 2 * place.has_obstacle, count)
        source, target = source + 2 * count, target + 2 * padded(count)
    for k in range(place.has_obstacle * (MIX_LENGTH + planes)):
        memory[target + (k if k < MIX_LENGTH else padded(MIX_LENGTH) + k - MIX_LENGTH)] = data[source + k]
    for number in _matrices_of(place):
        tiles = packing.tiles[packing.first_tiles[number] :]
        _pack_matrix(assembly.matrices[number], assembly.rows, assembly.weights[place.weights :], tiles, memory)
    for number in range(place.parts, place.parts + place.operators * place.jump_parts):
        part, product = assembly.parts[number], packing.circulants[number]
        if product.is_in_loop:
            circulant.pack(data[part.multiplier :], part.mesh[0], part.mesh[1], product, memory, packing.integers)
