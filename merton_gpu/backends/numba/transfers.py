"""Products with banded matrices: the factors of a transfer, and the matrices of the event dates.

A CSR row costs an index for every multiplication. Here a few rows make a tile, which is dense over the columns where
any of them is not zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...space.assembly import BandedMatrix
from ...support.compiled import any_int, inlined, leaf
from ...support.records import Table
from .planes import Patch, Stack, padded
from .simd import LANES, Vector, Vectors, constant, load, spread, store
from .x86 import has_wide_registers

TILE_HEIGHTS = 4, LANES, 4
"""For a matrix along each axis."""


@dataclass(slots=True)
class Tile:
    """Its weight for row r and column k, from `first` to before `last`, is at origin + k · height + r."""

    first: int
    last: int
    origin: int


@leaf
def _zeros(like: np.ndarray) -> Vectors:
    zero = constant(like, 0.0)
    return zero, zero, zero, zero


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


class _Product(NamedTuple):
    """Four rows of a times eight columns of b: their first entries, and the strides."""

    a: int
    across: int
    down: int
    b: int
    stride: int


@leaf
def _add_term(a: np.ndarray, b: np.ndarray, product: _Product, k: int, sums: Vectors) -> Vectors:
    at, down, row = product.a + k * product.across, product.down, load(b, product.b + k * product.stride)
    return (
        sums[0] + spread(a, at) * row,
        sums[1] + spread(a, at + down) * row,
        sums[2] + spread(a, at + 2 * down) * row,
        sums[3] + spread(a, at + 3 * down) * row,
    )


@inlined
def _add_product(a: np.ndarray, b: np.ndarray, product: _Product, tile: Tile, sums: Vectors) -> Vectors:
    for k in range(tile.first, tile.last):
        sums = _add_term(a, b, product, k, sums)
    return sums


@inlined
def _add_two_products(
    a: np.ndarray, b: np.ndarray, one: _Product, other: _Product, tile: Tile, first: Vectors, second: Vectors
) -> tuple[Vectors, Vectors]:
    """Eight sums hide the latency of a multiply-add, and four do not. But they must fit in the registers."""
    if not has_wide_registers():
        return _add_product(a, b, one, tile, first), _add_product(a, b, other, tile, second)
    for k in range(tile.first, tile.last):
        first, second = _add_term(a, b, one, k, first), _add_term(a, b, other, k, second)
    return first, second


@leaf
def _fill_rows(
    memory: np.ndarray, tile: Tile, values: np.ndarray, source: int, columns: int, target: np.ndarray, start: int
) -> None:
    """A tile of a matrix along the first axis times the `values` from `source`, which have so many columns."""
    zeros, odd = _zeros(memory), columns % (2 * LANES)
    if odd:
        sums = _add_product(memory, values, _Product(tile.origin, 4, 1, source, columns), tile, zeros)
        _store_rows(target, start, columns, sums)
    for j in range(odd, columns, 2 * LANES):
        left = _Product(tile.origin, 4, 1, source + j, columns)
        right = _Product(tile.origin, 4, 1, source + j + LANES, columns)
        first, second = _add_two_products(memory, values, left, right, tile, zeros, zeros)
        _store_rows(target, start + j, columns, first)
        _store_rows(target, start + j + LANES, columns, second)


@leaf
def transfer(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    values: np.ndarray,
    source: int,
    source_columns: int,
    onto: int,
    onto_weight: float,
    terms: int,
    left: Table[Tile],
    right: Table[Tile],
    scratch: np.ndarray,
) -> None:
    """out = Σᵣ leftᵣ · source · rightᵣᵀ + onto_weight · onto, eight rows at a time; a negative `onto` is none."""
    columns, weight, half = patch.columns, constant(memory, onto_weight), 4 * source_columns
    for i in range(patch.first, patch.last, 8):
        for block in range(2 * terms):
            tile = left[block // 2 * (patch.rows // 4) + i // 4 + block % 2]
            _fill_rows(memory, tile, values, source, source_columns, scratch, block * half)
        for j in range(0, columns, LANES):
            at = i * columns + j
            first = second = _zeros(memory)
            if onto >= 0:
                first = _scaled_rows(weight, memory, onto + at, columns)
                second = _scaled_rows(weight, memory, onto + at + 4 * columns, columns)
            for term in range(terms):
                tile = right[term * (columns // LANES) + j // LANES]
                upper = _Product(2 * term * half, 1, source_columns, tile.origin, LANES)
                lower = _Product((2 * term + 1) * half, 1, source_columns, tile.origin, LANES)
                first, second = _add_two_products(scratch, memory, upper, lower, tile, first, second)
            _store_rows(memory, out + at, columns, first)
            _store_rows(memory, out + at + 4 * columns, columns, second)


@leaf
def transfer_stack(
    memory: np.ndarray,
    stack: Stack,
    patch: Patch,
    out: int,
    operand: int,
    onto: int,
    onto_weight: float,
    terms: int,
    factors: tuple[Table[Tile], Table[Tile], Table[Tile]],
    scratch: np.ndarray,
) -> None:
    """The same on three axes, four planes at a time."""
    stride, rest = stack.stride, scratch[4 * stack.stride :]
    for top in range(stack.first, stack.last, 4):
        for term in range(terms):
            _fill_rows(
                memory,
                factors[2][(term * padded(stack.planes) + top) // 4],
                memory,
                operand,
                stride,
                scratch,
                any_int(0),
            )
            left, right = factors[0][term * patch.rows // 4 :], factors[1][term * patch.columns // LANES :]
            start, weight = (out, 1.0) if term else (onto, onto_weight)
            for p in range(top, min(top + 4, stack.planes)):
                at, source = p * stride, (p - top) * stride
                transfer(
                    memory,
                    patch,
                    out + at,
                    scratch,
                    source,
                    patch.columns,
                    start + at,
                    weight,
                    any_int(1),
                    left,
                    right,
                    rest,
                )


@leaf
def along_stack(memory: np.ndarray, stack: Stack, out: int, operand: int, tiles: Table[Tile]) -> None:
    for top in range(stack.first, stack.last, 4):
        _fill_rows(memory, tiles[top // 4], memory, operand, stack.stride, memory, out + top * stack.stride)


@leaf
def along(memory: np.ndarray, patch: Patch, out: int, operand: int, matrix: BandedMatrix, tiles: Table[Tile]) -> None:
    columns, zero = patch.columns, constant(memory, 0.0)
    if matrix.axis == 0:
        for i in range(patch.first, patch.last, 4):
            _fill_rows(memory, tiles[i // 4], memory, operand, columns, memory, out + i * columns)
    elif matrix.copies == 1:
        for j in range(0, columns, LANES):
            tile = tiles[j // LANES]
            for at in range(patch.first * columns, patch.last * columns, 4 * columns):
                product = _Product(operand + at, 1, columns, tile.origin, LANES)
                _store_rows(memory, out + at + j, columns, _add_product(memory, memory, product, tile, _zeros(memory)))
    else:
        for at in range(patch.first * columns, min(patch.last, matrix.copies) * columns, LANES):
            tile, line, total = tiles[at // LANES], operand + at - at % columns, zero
            for k in range(tile.first, tile.last):
                total += spread(memory, line + k) * load(memory, tile.origin + k * LANES)
            store(memory, out + at, total)
