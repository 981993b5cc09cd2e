"""Weighted sums of fields and of the difference operators, four rows at a time."""

from typing import Any

import numpy as np

from ...compiled import leaf
from ...space.discretisation import MIXED, OWN, SPLIT
from .planes import Patch
from .simd import LANES, constant, load, spread, store


@leaf
def _weigh_band(bands: np.ndarray, whole: float, split: float, out: np.ndarray, at: int) -> None:
    count, on_whole, on_split = bands.shape[1], constant(out, whole), constant(out, split)
    for k in range(0, 5 * count, LANES):
        band = on_whole * load(bands, OWN * count + k)
        if count <= k < 4 * count:
            band += on_split * load(bands, (SPLIT - 1) * count + k)
        store(out, at + k, band)


@leaf
def _down_columns(memory: np.ndarray, at: int, columns: int, band: np.ndarray, row: int, rows: int, sums: Any) -> Any:
    """Add a band along the first axis, for four rows that share their eight inputs."""
    s0, s1, s2, s3 = sums
    v0, v1, v2 = load(memory, at - 2 * columns), load(memory, at - columns), load(memory, at)
    for d in range(5):
        v3 = load(memory, at + (d + 1) * columns)
        k = row + d * rows
        s0 += spread(band, k) * v0
        s1 += spread(band, k + 1) * v1
        s2 += spread(band, k + 2) * v2
        s3 += spread(band, k + 3) * v3
        v0, v1, v2 = v1, v2, v3
    return s0, s1, s2, s3


@leaf
def add_rows(weight: Any, source: np.ndarray, at: int, columns: int, sums: Any) -> Any:
    return (
        sums[0] + weight * load(source, at),
        sums[1] + weight * load(source, at + columns),
        sums[2] + weight * load(source, at + 2 * columns),
        sums[3] + weight * load(source, at + 3 * columns),
    )


@leaf
def store_rows(target: np.ndarray, at: int, columns: int, sums: Any) -> None:
    store(target, at, sums[0])
    store(target, at + columns, sums[1])
    store(target, at + 2 * columns, sums[2])
    store(target, at + 3 * columns, sums[3])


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
    """`out`, `sources` and `operand` are offsets in `memory`; a negative operand is none."""
    rows, columns = patch.rows, patch.columns
    own1, own2, inner = 0, 5 * rows, 5 * (rows + columns) + LANES
    zero, on_whole = constant(memory, 0.0), constant(memory, whole)
    zeros = zero, zero, zero, zero
    mixed = operand >= 0 and bands1[MIXED + 1, 1] != 0
    if operand >= 0:
        _weigh_band(bands1, whole, split, scratch, own1)
        _weigh_band(bands2, whole, split, scratch, own2)
        store(scratch, inner - LANES, zero)
        store(scratch, inner + 4 * columns, zero)
    for i in range(patch.first, patch.last, 4):
        row = i * columns
        for j in range(0, columns if mixed else 0, LANES):
            s0, s1, s2, s3 = _down_columns(memory, operand + row + j, columns, bands1, MIXED * rows + i, rows, zeros)
            store_rows(scratch, inner + j, columns, (on_whole * s0, on_whole * s1, on_whole * s2, on_whole * s3))
        for j in range(0, columns, LANES):
            sums = zeros
            for term in range(len(sources)):
                sums = add_rows(spread(weights, term), memory, sources[term] + row + j, columns, sums)
            if operand >= 0:
                sums = _down_columns(memory, operand + row + j, columns, scratch, own1 + i, rows, sums)
                for d in range(5):
                    band = load(scratch, own2 + d * columns + j)
                    sums = add_rows(band, memory, operand + row + j + d - 2, columns, sums)
            if mixed:
                for d in range(5):
                    band = load(bands2, (MIXED + d) * columns + j)
                    sums = add_rows(band, scratch, inner + j + d - 2, columns, sums)
            store_rows(memory, out + row + j, columns, sums)
