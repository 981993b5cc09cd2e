"""Thomas solves along both axes. All lines of a contract share one factorisation."""

import numpy as np

from ...compiled import leaf
from ...space.discretisation import SPLIT
from .simd import LANES, constant, load, load_columns, spread, store, store_columns


@leaf
def factorise(bands: np.ndarray, weight: float, factors: np.ndarray) -> None:
    """I − weight · L as triples (p, l, u): yᵢ = p rᵢ + l yᵢ₋₁ going down, xᵢ = yᵢ + u xᵢ₊₁ going up."""
    upper = 0.0
    for i in range(bands.shape[1]):
        below = weight * bands[SPLIT, i]
        pivot = 1 / (1 - weight * bands[SPLIT + 1, i] - below * upper)
        upper = weight * bands[SPLIT + 2, i] * pivot
        factors[3 * i], factors[3 * i + 1], factors[3 * i + 2] = pivot, below * pivot, upper


@leaf
def solve_rows(memory: np.ndarray, out: int, rhs: int, columns: int, factors: np.ndarray, scratch: np.ndarray) -> None:
    """Along the contiguous axis, for eight rows: transposed in registers, so each lane is a line."""
    y3 = constant(memory, 0.0)
    for j in range(0, columns, 4):
        r0, r1, r2, r3 = load_columns(memory, rhs + j, columns)
        k = 3 * j
        y0 = spread(factors, k + 1) * y3 + spread(factors, k) * r0
        y1 = spread(factors, k + 4) * y0 + spread(factors, k + 3) * r1
        y2 = spread(factors, k + 7) * y1 + spread(factors, k + 6) * r2
        y3 = spread(factors, k + 10) * y2 + spread(factors, k + 9) * r3
        store(scratch, LANES * j, y0)
        store(scratch, LANES * (j + 1), y1)
        store(scratch, LANES * (j + 2), y2)
        store(scratch, LANES * (j + 3), y3)
    x0 = constant(memory, 0.0)
    for j in range(columns - 4, -1, -4):
        k = 3 * j
        x3 = spread(factors, k + 11) * x0 + load(scratch, LANES * (j + 3))
        x2 = spread(factors, k + 8) * x3 + load(scratch, LANES * (j + 2))
        x1 = spread(factors, k + 5) * x2 + load(scratch, LANES * (j + 1))
        x0 = spread(factors, k + 2) * x1 + load(scratch, LANES * j)
        store_columns(memory, out + j, columns, (x0, x1, x2, x3))


@leaf
def eliminate(memory: np.ndarray, out: int, columns: int, row: int, left: int, right: int, factors: np.ndarray) -> None:
    """Going down the first axis, in place, for eight rows from `row`."""
    for i in range(row, row + LANES, 2):
        pivot0, lower0 = spread(factors, 3 * i), spread(factors, 3 * i + 1)
        pivot1, lower1 = spread(factors, 3 * i + 3), spread(factors, 3 * i + 4)
        for at in range(out + i * columns + left, out + i * columns + right, LANES):
            y = lower0 * load(memory, at - columns) + pivot0 * load(memory, at)
            store(memory, at, y)
            store(memory, at + columns, lower1 * y + pivot1 * load(memory, at + columns))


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
    for i in range(rows - 2, -1, -2):
        upper0, upper1 = spread(factors, 3 * i + 2), spread(factors, 3 * i + 5)
        for j in range(left, right, LANES):
            at = i * columns + j
            x1 = upper1 * load(carry, j) + load(memory, out + at + columns)
            x0 = upper0 * x1 + load(memory, out + at)
            store(carry, j, x0)
            if onto >= 0:
                x0 += load(memory, onto + at)
                x1 += load(memory, onto + at + columns)
            store(memory, out + at, x0)
            store(memory, out + at + columns, x1)
