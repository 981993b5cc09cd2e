"""Weighted sums of fields, of their products and of the difference operators.

Loading each neighbour would cost more than the arithmetic. So this walks down a strip one vector wide,
with the bands along the second axis in registers. Each input row is read once, shifted in registers,
and added to the running sums of the five output rows that it reaches.
"""

import numpy as np

from ...space.discretisation import MIXED, OWN, SPLIT
from ...support.compiled import inlined, leaf
from .planes import Patch
from .simd import LANES, Vector, Vectors, constant, load, load_tile, shifts, spread, store
from .x86 import align_stack

_STRIP_ROWS = 2 * LANES
# Beyond this the fields leave the cache, and the prefetcher can follow only half as many rows.
_MOST_COLUMNS_FOR_TALL_STRIPS = 248

# The scratch starts with ten weights of the first axis for each row of a strip: five own, five mixed.
_DOWN_TABLE = 10 * _STRIP_ROWS
# Then, for each strip, ten vectors of weights of the second axis and four of unfinished sums.
_MIXED_BAND, _SUMS, _PER_COLUMN = 5 * LANES, 10 * LANES, 14


@leaf
def scratch_size(rows: int, columns: int) -> int:
    return _DOWN_TABLE + _PER_COLUMN * columns + 5 * rows + 2 * _STRIP_ROWS


@leaf
def _weighed(bands: np.ndarray, count: int, d: int, k: int, whole: Vector, split: Vector) -> Vector:
    """Diagonal d of whole · A + split · L, from node k."""
    band = whole * load(bands, (OWN + d) * count + k)
    return band + split * load(bands, (SPLIT + d - 1) * count + k) if 0 < d < 4 else band


@leaf
def _add_across(total: Vector, band: Vectors, row: Vectors) -> Vector:
    return total + band[0] * row[0] + band[1] * row[1] + band[2] * row[2] + band[3] * row[3] + band[4] * row[4]


@leaf
def _add_down(sums: Vectors, table: np.ndarray, at: int, value: Vector) -> Vectors:
    return (
        sums[0] + spread(table, at) * value,
        sums[1] + spread(table, at + _STRIP_ROWS) * value,
        sums[2] + spread(table, at + 2 * _STRIP_ROWS) * value,
        sums[3] + spread(table, at + 3 * _STRIP_ROWS) * value,
        sums[4] + spread(table, at + 4 * _STRIP_ROWS) * value,
    )


@leaf
def _take_row(
    memory: np.ndarray,
    at: int,
    bands: tuple[Vectors, Vectors],
    has_mixed: bool,
    table: np.ndarray,
    r: int,
    sums: Vectors,
) -> tuple[Vector, Vectors]:
    """Add the input at `at`. Returns the output two rows above, now finished, and the next four sums."""
    row = shifts(load(memory, at - LANES), load(memory, at), load(memory, at + LANES))
    nothing = constant(memory, -0.0)  # The compiler may drop the addition of −0, but not of +0.
    five = _add_down((sums[0], sums[1], _add_across(sums[2], bands[0], row), sums[3], nothing), table, r, row[2])
    if has_mixed:
        five = _add_down(five, table, r + 5 * _STRIP_ROWS, _add_across(nothing, bands[1], row))
    return five[0], five[1:]


@leaf
def _store_with_terms(
    memory: np.ndarray,
    out: int,
    sources: np.ndarray,
    weights: np.ndarray,
    at: int,
    columns: int,
    upper: Vector,
    lower: Vector,
) -> None:
    for term in range(len(sources)):
        weight = spread(weights, term)
        upper += weight * load(memory, sources[term] + at)
        lower += weight * load(memory, sources[term] + at + columns)
    store(memory, out + at, upper)
    store(memory, out + at + columns, lower)


@inlined
def _walk_strips(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    sources: np.ndarray,
    weights: np.ndarray,
    operand: int,
    has_mixed: bool,
    top: int,
    height: int,
    scratch: np.ndarray,
) -> None:
    """Finish `height` rows from `top`. Rows above the patch only prime the sums."""
    columns = patch.columns
    for j in range(0, columns, LANES):
        own = _DOWN_TABLE + _PER_COLUMN * j
        bands = load_tile(scratch, own, LANES)[:5], load_tile(scratch, own + _MIXED_BAND, LANES)[:5]
        sums = load_tile(scratch, own + _SUMS, LANES)[:4]
        for r in range(0, height, 2):
            at = (top + r) * columns + j
            upper, sums = _take_row(memory, operand + at + 2 * columns, bands, has_mixed, scratch, r, sums)
            lower, sums = _take_row(memory, operand + at + 3 * columns, bands, has_mixed, scratch, r + 1, sums)
            if top + r >= patch.first:
                _store_with_terms(memory, out, sources, weights, at, columns, upper, lower)
        for k in range(4):
            store(scratch, own + _SUMS + k * LANES, sums[k])


@leaf
def _is_filled(band: np.ndarray) -> bool:
    count = 0
    for weight in band:
        count += weight != 0
    return count > 0


@leaf
def multiply(memory: np.ndarray, patch: Patch, out: int, weight: float, first: int, second: int) -> None:
    factor = constant(memory, weight)
    for at in range(patch.first * patch.columns, patch.last * patch.columns, LANES):
        store(memory, out + at, load(memory, out + at) + factor * load(memory, first + at) * load(memory, second + at))


@leaf
def combine(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    sources: np.ndarray,
    weights: np.ndarray,
    operand: int,
    whole: float,
    split: float,
    bands1: np.ndarray,
    bands2: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`out`, `sources` and `operand` are offsets in `memory`; a negative operand is none. The bands are flat."""
    align_stack()
    rows, columns = patch.rows, patch.columns
    zero, on_whole, on_split = constant(memory, 0.0), constant(memory, whole), constant(memory, split)
    if operand < 0:
        for i in range(patch.first, patch.last, 2):
            for at in range(i * columns, (i + 1) * columns, LANES):
                _store_with_terms(memory, out, sources, weights, at, columns, zero, zero)
        return
    own1 = _DOWN_TABLE + _PER_COLUMN * columns
    for d in range(5):
        for i in range(patch.first, patch.last, LANES):
            store(scratch, own1 + d * rows + i, _weighed(bands1, rows, d, i, on_whole, on_split))
        for j in range(0, columns, LANES):
            at = _DOWN_TABLE + _PER_COLUMN * j + d * LANES
            store(scratch, at, _weighed(bands2, columns, d, j, on_whole, on_split))
            store(scratch, at + _MIXED_BAND, on_whole * load(bands2, (MIXED + d) * columns + j))
    has_mixed = _is_filled(bands1[(MIXED + 1) * rows : (MIXED + 2) * rows])
    tallest = _STRIP_ROWS if columns <= _MOST_COLUMNS_FOR_TALL_STRIPS else LANES
    for top in range(patch.first - 4, patch.last, tallest):
        # Input row i + 2 reaches output row i + k by diagonal 4 − k. Rows outside the patch get junk, and are dropped.
        for k in range(5):
            for r in range(0, tallest, LANES):
                diagonal = (4 - k) * rows + top + r + k
                store(scratch, k * _STRIP_ROWS + r, load(scratch, own1 + diagonal))
                store(scratch, (5 + k) * _STRIP_ROWS + r, load(bands1, MIXED * rows + diagonal))
        height = min(tallest, patch.last - top)
        if has_mixed:  # Two copies of the loop, so that the shorter has registers to spare.
            _walk_strips(memory, patch, out, sources, weights, operand, True, top, height, scratch)
        else:
            _walk_strips(memory, patch, out, sources, weights, operand, False, top, height, scratch)
