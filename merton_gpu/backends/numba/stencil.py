"""Weighted sums of fields, of their products and of the difference operators.

Loading each neighbour would cost more than the arithmetic. So this walks down a strip one vector wide,
with the bands along the second axis in registers. Each input row is read once, shifted in registers,
and added to the running sums of the output rows that it reaches: five, or seven if the mixed term has seven points.
"""

import numpy as np

from ...space.discretisation import MIXED, OWN, SPLIT
from ...support.compiled import any_int, inlined, leaf
from .planes import Patch
from .simd import LANES, Vector, Vectors, constant, load, load_tile, shifts, spread, store
from .x86 import align_stack

_STRIP_ROWS = 2 * LANES
# Beyond this the fields leave the cache, and the prefetcher can follow only half as many rows.
_MOST_COLUMNS_FOR_TALL_STRIPS = 248

# The scratch starts with twelve weights of the first axis for each row of a strip: five own, seven mixed.
_MIXED_DOWN, _DOWN_TABLE = 5 * _STRIP_ROWS, 12 * _STRIP_ROWS
# Then, for each strip, twelve vectors of weights of the second axis and six of unfinished sums.
_MIXED_BAND, _SUMS, _PER_COLUMN = 5 * LANES, 12 * LANES, 18


@leaf
def scratch_size(rows: int, columns: int) -> int:
    return _DOWN_TABLE + _PER_COLUMN * columns + 5 * rows + 2 * _STRIP_ROWS


@leaf
def weighed(bands: np.ndarray, count: int, d: int, k: int, whole: Vector, split: Vector) -> Vector:
    """Diagonal d of whole · A + split · L, from node k."""
    band = whole * load(bands, (OWN + d) * count + k)
    return band + split * load(bands, (SPLIT + d - 1) * count + k) if 0 < d < 4 else band


@leaf
def add_across(total: Vector, band: Vectors, row: Vectors) -> Vector:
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
    mixed_reach: int,
    table: np.ndarray,
    r: int,
    sums: Vectors,
) -> tuple[Vector, Vectors]:
    """Add the input at `at`. Returns the output that is now finished, two or three rows above, and the next sums."""
    row, (own, mixed) = shifts(load(memory, at - LANES), load(memory, at), load(memory, at + LANES)), bands
    nothing = constant(memory, -0.0)  # The compiler may drop the addition of −0, but not of +0.
    last = sums[5] if mixed_reach == 3 else nothing
    five = _add_down((sums[1], sums[2], add_across(sums[3], own, row[1:6]), sums[4], last), table, r, row[3])
    if mixed_reach < 3:
        if mixed_reach:
            five = _add_down(five, table, r + _MIXED_DOWN + _STRIP_ROWS, add_across(nothing, mixed[1:6], row[1:6]))
        return five[0], (nothing, five[1], five[2], five[3], five[4], nothing)
    slope = add_across(mixed[0] * row[0], mixed[1:6], row[1:6]) + mixed[6] * row[6]
    five = _add_down(five, table, r + _MIXED_DOWN + _STRIP_ROWS, slope)
    below = spread(table, r + _MIXED_DOWN + 6 * _STRIP_ROWS) * slope
    return sums[0] + spread(table, r + _MIXED_DOWN) * slope, (five[0], five[1], five[2], five[3], five[4], below)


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
    mixed_reach: int,
    top: int,
    height: int,
    scratch: np.ndarray,
) -> None:
    """Finish `height` rows from `top`. Rows above the patch only prime the sums."""
    columns = patch.columns
    ahead = operand + max(mixed_reach, 2) * columns
    for j in range(0, columns, LANES):
        own = _DOWN_TABLE + _PER_COLUMN * j
        bands = load_tile(scratch, own, LANES)[:5], load_tile(scratch, own + _MIXED_BAND, LANES)[:7]
        sums = load_tile(scratch, own + _SUMS, LANES)[:6]
        for r in range(0, height, 2):
            at = (top + r) * columns + j
            upper, sums = _take_row(memory, ahead + at, bands, mixed_reach, scratch, r, sums)
            lower, sums = _take_row(memory, ahead + at + columns, bands, mixed_reach, scratch, r + 1, sums)
            if top + r >= patch.first:
                _store_with_terms(memory, out, sources, weights, at, columns, upper, lower)
        for k in range(6):
            store(scratch, own + _SUMS + k * LANES, sums[k])


@leaf
def _is_filled(bands: np.ndarray, length: int, row: int) -> bool:
    count = 0
    for weight in bands[row * length : (row + 1) * length]:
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
            store(scratch, own1 + d * rows + i, weighed(bands1, rows, d, i, on_whole, on_split))
        for j in range(0, columns, LANES):
            at = _DOWN_TABLE + _PER_COLUMN * j + d * LANES
            store(scratch, at, weighed(bands2, columns, d, j, on_whole, on_split))
    mixed_reach = 2 * _is_filled(bands1, rows, any_int(MIXED + 2))
    if mixed_reach and (_is_filled(bands1, rows, any_int(MIXED)) or _is_filled(bands2, columns, any_int(MIXED))):
        mixed_reach = 3
    for d in range(7 if mixed_reach else 0):
        for j in range(0, columns, LANES):
            at = _DOWN_TABLE + _PER_COLUMN * j + _MIXED_BAND + d * LANES
            store(scratch, at, on_whole * load(bands2, (MIXED + d) * columns + j))
    tallest, lag = _STRIP_ROWS if columns <= _MOST_COLUMNS_FOR_TALL_STRIPS else LANES, max(mixed_reach, 2)
    for top in range(patch.first - 2 * lag, patch.last, tallest):
        # Input row i + lag reaches the output k rows below it by diagonal −k. Rows outside the patch get junk, and are
        # dropped.
        for r in range(0, tallest, LANES):
            at = top + r + lag
            for k in range(-2, 3):
                store(scratch, (2 + k) * _STRIP_ROWS + r, load(scratch, own1 + (2 - k) * rows + at + k))
            for k in range(-mixed_reach, mixed_reach + 1):
                store(scratch, _MIXED_DOWN + (3 + k) * _STRIP_ROWS + r, load(bands1, (MIXED + 3 - k) * rows + at + k))
        height = min(tallest, patch.last - top)
        if mixed_reach == 3:  # Three copies of the loop, so that the shorter have registers to spare.
            _walk_strips(memory, patch, out, sources, weights, operand, 3, top, height, scratch)
        elif mixed_reach:
            _walk_strips(memory, patch, out, sources, weights, operand, 2, top, height, scratch)
        else:
            _walk_strips(memory, patch, out, sources, weights, operand, 0, top, height, scratch)
