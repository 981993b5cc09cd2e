"""Thomas solves along both axes, in tiles of eight by eight. All lines of a contract share one factorisation."""

import numpy as np

from ...space.discretisation import SPLIT
from ...support.compiled import leaf
from .simd import LANES, Vector, Vectors, add_tiles, constant, load, load_tile, spread, store, store_tile, transposed
from .x86 import align_stack


@leaf
def factorise(bands: np.ndarray, weight: float, factors: np.ndarray) -> None:
    """I − weight · L as triples (p, l, u): yᵢ = p rᵢ + l yᵢ₋₁ going down, xᵢ = yᵢ + u xᵢ₊₁ going up."""
    upper, count = 0.0, len(factors) // 3
    lower_band = bands[SPLIT * count :]
    diagonal = bands[(SPLIT + 1) * count :]
    upper_band = bands[(SPLIT + 2) * count :]
    for i in range(count):
        below = weight * lower_band[i]
        pivot = 1 / (1 - weight * diagonal[i] - below * upper)
        upper = weight * upper_band[i] * pivot
        factors[3 * i], factors[3 * i + 1], factors[3 * i + 2] = pivot, below * pivot, upper


@leaf
def _down(factors: np.ndarray, i: int, before: Vector, r: Vectors) -> Vectors:
    """y at the eight nodes from i; each lane is a line."""
    k = 3 * i
    y0 = spread(factors, k + 1) * before + spread(factors, k) * r[0]
    y1 = spread(factors, k + 4) * y0 + spread(factors, k + 3) * r[1]
    y2 = spread(factors, k + 7) * y1 + spread(factors, k + 6) * r[2]
    y3 = spread(factors, k + 10) * y2 + spread(factors, k + 9) * r[3]
    y4 = spread(factors, k + 13) * y3 + spread(factors, k + 12) * r[4]
    y5 = spread(factors, k + 16) * y4 + spread(factors, k + 15) * r[5]
    y6 = spread(factors, k + 19) * y5 + spread(factors, k + 18) * r[6]
    y7 = spread(factors, k + 22) * y6 + spread(factors, k + 21) * r[7]
    return y0, y1, y2, y3, y4, y5, y6, y7


@leaf
def _up(factors: np.ndarray, i: int, after: Vector, y: Vectors) -> Vectors:
    """x at the eight nodes from i."""
    k = 3 * i
    x7 = spread(factors, k + 23) * after + y[7]
    x6 = spread(factors, k + 20) * x7 + y[6]
    x5 = spread(factors, k + 17) * x6 + y[5]
    x4 = spread(factors, k + 14) * x5 + y[4]
    x3 = spread(factors, k + 11) * x4 + y[3]
    x2 = spread(factors, k + 8) * x3 + y[2]
    x1 = spread(factors, k + 5) * x2 + y[1]
    x0 = spread(factors, k + 2) * x1 + y[0]
    return x0, x1, x2, x3, x4, x5, x6, x7


@leaf
def solve_rows(
    memory: np.ndarray,
    out: int,
    rhs: int,
    columns: int,
    row: int,
    and_eliminate: bool,
    factors1: np.ndarray,
    factors2: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Along the contiguous axis, for eight rows from `row`, transposed in registers.

    The two solves commute, so a tile can also go down the first axis before it is stored.
    """
    align_stack()
    last = constant(memory, 0.0)
    for j in range(0, columns, LANES):
        tile = _down(factors2, j, last, transposed(load_tile(memory, rhs + row * columns + j, columns)))
        store_tile(scratch, LANES * j, LANES, tile)
        last = tile[-1]
    last = constant(memory, 0.0)
    for j in range(columns - LANES, -1, -LANES):
        at, tile = out + row * columns + j, _up(factors2, j, last, load_tile(scratch, LANES * j, LANES))
        last, tile = tile[0], transposed(tile)
        if and_eliminate:
            tile = _down(factors1, row, load(memory, at - columns), tile)
        store_tile(memory, at, columns, tile)


@leaf
def eliminate(
    memory: np.ndarray, out: int, rows: int, columns: int, left: int, right: int, factors: np.ndarray
) -> None:
    """Going down the first axis, in place."""
    for i in range(0, rows, LANES):
        for at in range(out + i * columns + left, out + i * columns + right, LANES):
            store_tile(
                memory, at, columns, _down(factors, i, load(memory, at - columns), load_tile(memory, at, columns))
            )


@leaf
def substitute(
    memory: np.ndarray,
    out: int,
    onto: int,
    rows: int,
    columns: int,
    left: int,
    right: int,
    factors: np.ndarray,
    carry: np.ndarray,
) -> None:
    """Going up the first axis, in place, adding the plane at `onto` unless that is negative."""
    for j in range(left, right, LANES):
        store(carry, j, constant(memory, 0.0))
    for i in range(rows - LANES, -1, -LANES):
        for j in range(left, right, LANES):
            at = i * columns + j
            tile = _up(factors, i, load(carry, j), load_tile(memory, out + at, columns))
            store(carry, j, tile[0])
            if onto >= 0:
                tile = add_tiles(tile, load_tile(memory, onto + at, columns))
            store_tile(memory, out + at, columns, tile)
