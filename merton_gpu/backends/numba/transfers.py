"""Products with banded matrices: the factors of a transfer, and the matrices of the event dates.

A CSR row costs an index for every multiplication. Here a few rows make a tile, which is dense over the columns where
any of them is not zero.
"""

from dataclasses import dataclass

import numpy as np

from ...space.assembly import BandedMatrix
from ...support.compiled import leaf
from ...support.records import Table
from .planes import Patch
from .simd import LANES, Vector, Vectors, constant, load, spread, store

TILE_HEIGHTS = 4, LANES
"""For a matrix along each axis."""


@dataclass(slots=True)
class Tile:
    """Its weight for row r and column k, from `first` to before `last`, is at origin + k · height + r."""

    first: int
    last: int
    origin: int


@leaf
def _scaled_rows(weight: Vector, source: np.ndarray, at: int, columns: int) -> Vectors:
    return (
        weight * load(source, at),
        weight * load(source, at + columns),
        weight * load(source, at + 2 * columns),
        weight * load(source, at + 3 * columns),
    )


@leaf
def _store_rows(target: np.ndarray, at: int, columns: int, sums: Vectors) -> None:
    store(target, at, sums[0])
    store(target, at + columns, sums[1])
    store(target, at + 2 * columns, sums[2])
    store(target, at + 3 * columns, sums[3])


@leaf
def _tile(
    a: np.ndarray,
    at: int,
    across: int,
    down: int,
    b: np.ndarray,
    start: int,
    stride: int,
    first: int,
    last: int,
    sums: Vectors,
) -> Vectors:
    """Add four rows of a, times eight columns of b, over the inner indices from `first` to `last`."""
    s0, s1, s2, s3 = sums
    for k in range(first, last):
        row = load(b, start + k * stride)
        s0 += spread(a, at + k * across) * row
        s1 += spread(a, at + k * across + down) * row
        s2 += spread(a, at + k * across + 2 * down) * row
        s3 += spread(a, at + k * across + 3 * down) * row
    return s0, s1, s2, s3


@leaf
def _fill_rows(memory: np.ndarray, tile: Tile, source: int, columns: int, target: np.ndarray, start: int) -> None:
    """A tile of a matrix along the first axis times the `source`, which has so many columns."""
    zero = constant(memory, 0.0)
    for j in range(0, columns, LANES):
        sums = _tile(
            memory, tile.origin, 4, 1, memory, source + j, columns, tile.first, tile.last, (zero, zero, zero, zero)
        )
        _store_rows(target, start + j, columns, sums)


@leaf
def transfer(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    source: int,
    source_columns: int,
    onto: int,
    onto_weight: float,
    terms: int,
    left: Table[Tile],
    right: Table[Tile],
    scratch: np.ndarray,
) -> None:
    """out = Σᵣ leftᵣ · source · rightᵣᵀ + onto_weight · onto; a negative `onto` is none."""
    columns, zero = patch.columns, constant(memory, 0.0)
    for i in range(patch.first, patch.last, 4):
        for term in range(terms):
            tile = left[term * (patch.rows // 4) + i // 4]
            _fill_rows(memory, tile, source, source_columns, scratch, 4 * term * source_columns)
        for j in range(0, columns, LANES):
            sums: Vectors = zero, zero, zero, zero
            if onto >= 0:
                sums = _scaled_rows(constant(memory, onto_weight), memory, onto + i * columns + j, columns)
            for term in range(terms):
                tile, rows = right[term * (columns // LANES) + j // LANES], 4 * term * source_columns
                sums = _tile(scratch, rows, 1, source_columns, memory, tile.origin, LANES, tile.first, tile.last, sums)
            _store_rows(memory, out + i * columns + j, columns, sums)


@leaf
def along(memory: np.ndarray, patch: Patch, out: int, operand: int, matrix: BandedMatrix, tiles: Table[Tile]) -> None:
    columns, zero = patch.columns, constant(memory, 0.0)
    if matrix.axis == 0:
        for i in range(patch.first, patch.last, 4):
            _fill_rows(memory, tiles[i // 4], operand, columns, memory, out + i * columns)
    elif matrix.copies == 1:
        for j in range(0, columns, LANES):
            tile, zeros = tiles[j // LANES], (zero, zero, zero, zero)
            for at in range(patch.first * columns, patch.last * columns, 4 * columns):
                sums = _tile(memory, operand + at, 1, columns, memory, tile.origin, LANES, tile.first, tile.last, zeros)
                _store_rows(memory, out + at + j, columns, sums)
    else:
        for at in range(patch.first * columns, min(patch.last, matrix.copies) * columns, LANES):
            tile, line, total = tiles[at // LANES], operand + at - at % columns, zero
            for k in range(tile.first, tile.last):
                total += spread(memory, line + k) * load(memory, tile.origin + k * LANES)
            store(memory, out + at, total)
