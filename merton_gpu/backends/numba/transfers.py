"""Products with the banded transfer factors.

A CSR row costs an index for every multiplication. Here the factors stay dense, and each tile of
four rows by eight columns runs over just the span where they are not zero.
"""

from dataclasses import dataclass

import numpy as np

from ...support.compiled import compiled, leaf, unsigned
from .planes import Patch
from .simd import LANES, Vector, Vectors, constant, load, spread, store


@dataclass(slots=True)
class Factors:
    """The sizes of a transfer, and where its packed factors and their spans start."""

    terms: int
    inputs1: int
    inputs2: int
    left: int
    left_spans: int
    right: int
    right_spans: int


@compiled
def pack(factor: np.ndarray, tile: int, packed: np.ndarray, spans: np.ndarray) -> None:
    """Regroup (batch, terms, outputs, inputs) as (batch, terms, tiles, inputs, tile), with each tile's span."""
    batch, terms, outputs, inputs = factor.shape
    tiles = len(spans) // (2 * batch * terms)
    for b in range(batch):
        for term in range(terms):
            for group in range(tiles):
                index = (b * terms + term) * tiles + group
                first, last = inputs, 0
                for row in range(group * tile, min((group + 1) * tile, outputs)):
                    for k in range(inputs):
                        if factor[b, term, row, k] != 0:
                            packed[(index * inputs + k) * tile + row - group * tile] = factor[b, term, row, k]
                            first, last = min(first, k), max(last, k + 1)
                spans[2 * index], spans[2 * index + 1] = first, last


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
def transfer(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    source: int,
    source_columns: int,
    onto: int,
    onto_weight: float,
    contract: int,
    factors: Factors,
    packed: np.ndarray,
    spans: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """out = Σᵣ leftᵣ · source · rightᵣᵀ + onto_weight · onto; a negative `onto` is none."""
    terms, inputs1, inputs2 = factors.terms, factors.inputs1, factors.inputs2
    left, left_spans, right, right_spans = factors.left, factors.left_spans, factors.right, factors.right_spans
    columns, zero = patch.columns, constant(memory, 0.0)
    zeros = zero, zero, zero, zero
    for i in range(patch.first, patch.last, 4):
        for term in range(terms):
            tile = (contract * terms + term) * (patch.rows // 4) + i // 4
            first, last = spans[left_spans + 2 * tile], spans[left_spans + 2 * tile + 1]
            for j in range(0, source_columns, LANES):
                sums = _tile(
                    packed, left + 4 * tile * inputs1, 4, 1, memory, source + j, source_columns, first, last, zeros
                )
                _store_rows(scratch, 4 * term * source_columns + j, source_columns, sums)
        for j in range(0, columns, LANES):
            sums = zeros
            if onto >= 0:
                sums = _scaled_rows(constant(memory, onto_weight), memory, onto + i * columns + j, columns)
            for term in range(terms):
                tile = (contract * terms + term) * (columns // LANES) + j // LANES
                first, last = spans[right_spans + 2 * tile], spans[right_spans + 2 * tile + 1]
                start = right + LANES * tile * inputs2
                sums = _tile(
                    scratch, 4 * term * source_columns, 1, source_columns, packed, start, LANES, first, last, sums
                )
            _store_rows(memory, out + i * columns + j, columns, sums)


@leaf
def remap(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    operand: int,
    nodes: tuple[int, int],
    starts: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
) -> None:
    """A CSR product. Its rows are short and unlike, so nothing is gained by tiles."""
    source, entry = memory[operand:], unsigned(starts[min(patch.first, nodes[0]) * nodes[1]])
    for i in range(patch.first, min(patch.last, nodes[0])):
        row, ends = memory[out + i * patch.columns :], starts[i * nodes[1] + 1 :]
        for j in range(nodes[1]):
            total = 0.0
            while entry < unsigned(ends[j]):
                total += weights[entry] * source[unsigned(sources[entry])]
                entry += unsigned(1)
            row[j] = total
