"""The difference operators on three axes, a row of nodes at a time.

With W = M₃v, the mixed terms are M₁ (ρ₁₂ M₂v + ρ₁₃ W) + ρ₂₃ M₂W. One walk along a row takes all that acts along the
second and third axes, and leaves what M₁ acts on in a ring of rows. Another, three rows behind, finishes the sum.
"""

import numpy as np

from ...space.discretisation import MIXED, OWN, SPLIT
from ...support.compiled import inlined, leaf
from .planes import Stack, padded
from .simd import LANES, Vector, Vectors, constant, load, load_tile, shifts, spread, store
from .stencil import add_across, weighed
from .x86 import align_stack

_WEIGHTS = 12
"""Of a node on one axis: five of its own terms, and seven of its mixed factor."""
_RING = 8


@leaf
def scratch_size(planes: int, rows: int, columns: int) -> int:
    return _WEIGHTS * (padded(planes) + rows + columns) + 2 * _RING * columns + LANES


@leaf
def _fill_weights(bands: np.ndarray, count: int, whole: float, split: float, weights: np.ndarray) -> None:
    length = padded(count)
    for i in range(count):
        for d in range(5):
            of_split = split * bands[(SPLIT + d - 1) * length + i] if 0 < d < 4 else 0.0
            weights[_WEIGHTS * i + d] = whole * bands[(OWN + d) * length + i] + of_split
        for d in range(7):
            weights[_WEIGHTS * i + 5 + d] = bands[(MIXED + d) * length + i]


@leaf
def _five(weights: np.ndarray, at: int) -> Vectors:
    return (
        spread(weights, at),
        spread(weights, at + 1),
        spread(weights, at + 2),
        spread(weights, at + 3),
        spread(weights, at + 4),
    )


@leaf
def _seven(weights: np.ndarray, at: int) -> Vectors:
    five = _five(weights, at)
    return five[0], five[1], five[2], five[3], five[4], spread(weights, at + 5), spread(weights, at + 6)


@leaf
def _slope(band: Vectors, line: Vectors) -> Vector:
    return add_across(band[0] * line[0], band[1:6], line[1:6]) + band[6] * line[6]


@leaf
def _gather(memory: np.ndarray, starts: tuple[int, ...], at: int) -> Vectors:
    return (
        load(memory, starts[0] + at),
        load(memory, starts[1] + at),
        load(memory, starts[2] + at),
        load(memory, starts[3] + at),
        load(memory, starts[4] + at),
        load(memory, starts[5] + at),
        load(memory, starts[6] + at),
    )


@leaf
def _planes_round(operand: int, stack: Stack, p: int) -> tuple[int, ...]:
    """Those beyond the stack have no weight, so the nearest stand in."""
    here, stride, above = operand + p * stack.stride, stack.stride, stack.planes - 1 - p
    return (
        here - min(3, p) * stride,
        here - min(2, p) * stride,
        here - min(1, p) * stride,
        here,
        here + min(1, above) * stride,
        here + min(2, above) * stride,
        here + min(3, above) * stride,
    )


@leaf
def _in_ring(i: int, columns: int) -> int:
    return 2 * (i & (_RING - 1)) * columns


@inlined
def _start_row(
    memory: np.ndarray,
    planes: tuple[int, ...],
    start: int,
    columns: int,
    deep: np.ndarray,
    across: np.ndarray,
    correlations: Vectors,
    ring: np.ndarray,
) -> None:
    """`ring` gets what M₁ acts on, and then the terms that are finished."""
    own, mixed, line = _five(deep, 0), _seven(deep, 5), _gather(memory, planes, start)
    value_before = slope_before = constant(memory, 0.0)
    value, slope, total = line[3], _slope(mixed, line), add_across(value_before, own, line[1:6])
    for j in range(0, columns, LANES):
        line = _gather(memory, planes, start + j + LANES)
        slope_after, band = _slope(mixed, line), load_tile(across, _WEIGHTS * j + 5 * LANES, LANES)[:7]
        values, slopes = shifts(value_before, value, line[3]), shifts(slope_before, slope, slope_after)
        total = add_across(total, load_tile(across, _WEIGHTS * j, LANES)[:5], values[1:6])
        store(ring, j, correlations[0] * _slope(band, values) + correlations[1] * slope)
        store(ring, columns + j, total + correlations[2] * _slope(band, slopes))
        value_before, value, slope_before, slope = value, line[3], slope, slope_after
        total = add_across(constant(memory, -0.0), own, line[1:6])


@inlined
def _finish_row(
    memory: np.ndarray,
    out: int,
    operand: int,
    sources: np.ndarray,
    weights: np.ndarray,
    start: int,
    i: int,
    columns: int,
    down: np.ndarray,
    ring: np.ndarray,
) -> None:
    own, mixed = _five(down, _WEIGHTS * i), _seven(down, _WEIGHTS * i + 5)
    rows = (
        _in_ring(i - 3, columns),
        _in_ring(i - 2, columns),
        _in_ring(i - 1, columns),
        _in_ring(i, columns),
        _in_ring(i + 1, columns),
        _in_ring(i + 2, columns),
        _in_ring(i + 3, columns),
    )
    for j in range(0, columns, LANES):
        at = start + j
        values = load_tile(memory, operand + at - 2 * columns, columns)[:5]
        total = add_across(load(ring, rows[3] + columns + j), own, values) + _slope(mixed, _gather(ring, rows, j))
        for term in range(len(sources)):
            total += spread(weights, term) * load(memory, sources[term] + at)
        store(memory, out + at, total)


@leaf
def combine(
    memory: np.ndarray,
    stack: Stack,
    rows: int,
    columns: int,
    out: int,
    sources: np.ndarray,
    weights: np.ndarray,
    operand: int,
    whole: float,
    split: float,
    bands: tuple[np.ndarray, np.ndarray, np.ndarray],
    correlations: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """As `stencil.combine`, for planes of so many `rows` of nodes. The `columns` are padded."""
    align_stack()
    across, ring = scratch, scratch[_WEIGHTS * columns :]
    down = ring[2 * _RING * columns :]
    deep, on_whole, on_split = down[_WEIGHTS * rows :], constant(memory, whole), constant(memory, split)
    _fill_weights(bands[0], rows, whole, split, down)
    _fill_weights(bands[2], stack.planes, whole, split, deep)
    for j in range(0, columns, LANES):
        for d in range(_WEIGHTS):
            band = (
                weighed(bands[1], columns, d, j, on_whole, on_split)
                if d < 5
                else load(bands[1], (MIXED + d - 5) * columns + j)
            )
            store(across, _WEIGHTS * j + d * LANES, band)
    for at in range(0, 2 * _RING * columns, LANES):
        store(ring, at, constant(memory, 0.0))
    rhos = on_whole * spread(correlations, 0), on_whole * spread(correlations, 1), on_whole * spread(correlations, 2)
    for p in range(stack.first, stack.last):
        planes, of_plane = _planes_round(operand, stack, p), deep[_WEIGHTS * p :]
        for i in range(-3, rows):
            if i + 3 < rows:
                _start_row(
                    memory, planes, (i + 3) * columns, columns, of_plane, across, rhos, ring[_in_ring(i + 3, columns) :]
                )
            if i >= 0:
                _finish_row(
                    memory, out, operand, sources, weights, p * stack.stride + i * columns, i, columns, down, ring
                )
