"""The circulant product for meshes that fit in cache, inside the compiled loop.

SciPy's FFT takes several times as long on these sizes, and calling it means leaving the loop and
taking the GIL at every step. Here each vector lane is one line. The forward transform leaves its
output in digit-reversed order and the inverse starts from there, so nothing is ever sorted.
Along the first axis, even and odd rows serve as real and imaginary parts.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...support.compiled import leaf, unsigned
from .planes import Patch, share
from .simd import LANES, Vector, constant, load, load_tile, spread, store, store_tile, transposed

_DOWN_COLUMNS, _ALONG_ROWS, _BACK_UP_COLUMNS, STAGES = range(4)

_MOST_POINTS = 2**18
_PAIR = 2 * LANES
"""A complex vector in scratch: its real parts, then its imaginary parts."""


@dataclass(slots=True)
class Circulant:
    """Where its pieces start: the last among the integers, and the others in the memory."""

    is_in_loop: bool
    """Else only the mesh is there, and SciPy makes the product."""
    mesh: int
    multiplier: int
    roots1: int
    roots2: int
    positions: int


@leaf
def suits(multiplier: np.ndarray, rows: int, columns: int) -> bool:
    """The first axis's Nyquist wavenumber is dropped, so the multiplier must be zero there. It is flat."""
    left = rows * columns
    while left % _radix(left) == 0:
        left //= _radix(left)
    for k in range(columns + 2):
        if multiplier[rows // 2 * (columns + 2) + k] != 0:
            return False
    return left == 1 and rows * columns <= _MOST_POINTS


@leaf
def scratch_size(rows: int, columns: int) -> int:
    return _PAIR * (max(rows, columns) + 5)


@leaf
def _radix(length: int) -> int:
    return 4 if length % 4 == 0 else 2 if length % 2 == 0 else 3 if length % 3 == 0 else 5


@leaf
def _position(k: int, length: int) -> int:
    """Where the forward transform leaves wavenumber k."""
    position = 0
    while length > 1:
        radix = _radix(length)
        length //= radix
        position, k = position + k % radix * length, k // radix
    return position


@leaf
def _fill_roots(size: int, roots: np.ndarray) -> None:
    for k in range(size):
        roots[2 * k], roots[2 * k + 1] = math.cos(2 * math.pi * k / size), -math.sin(2 * math.pi * k / size)


@leaf
def pack(
    multiplier: np.ndarray, rows: int, columns: int, circulant: Circulant, memory: np.ndarray, integers: np.ndarray
) -> None:
    """The roots of unity; and the multiplier, scaled and in the order in which `convolve` meets it."""
    half, positions = rows // 2, integers[circulant.positions :]
    _fill_roots(rows, memory[circulant.roots1 :])
    _fill_roots(columns, memory[circulant.roots2 :])
    for k1 in range(half):
        positions[k1] = _position(k1, half)
    for k2 in range(columns):
        packed = memory[circulant.multiplier + _position(k2, columns) * _PAIR :]
        is_stored, scale = 2 * k2 <= columns, 1 / (half * columns)
        for k1 in range(half):  # The others are the conjugates of those at (−k₁, −k₂).
            row, column = (k1, k2) if is_stored else (rows - k1 if k1 else 0, columns - k2)
            source, position = unsigned(row * (columns + 2) + 2 * column), unsigned(positions[k1])
            at = position // unsigned(LANES) * unsigned(columns * _PAIR) + position % unsigned(LANES)
            packed[at] = scale * multiplier[source]
            packed[at + unsigned(LANES)] = (scale if is_stored else -scale) * multiplier[source + unsigned(1)]


@leaf
def _times(re: Vector, im: Vector, table: np.ndarray, at: int) -> tuple[Vector, Vector]:
    cos, sin = spread(table, at), spread(table, at + 1)
    return re * cos - im * sin, re * sin + im * cos


@leaf
def _stage(x: np.ndarray, count: int, length: int, table: np.ndarray, roots: int, size: int, inverse: bool) -> None:
    """Butterflies on each run of `length`. `table[roots:]` holds the roots of unity of order `size`.

    The inverse is the same graph run backwards, with real and imaginary parts exchanged.
    """
    radix = _radix(length)
    step, turn = length // radix * _PAIR, 2 * (size // length)
    re, im = (LANES, 0) if inverse else (0, LANES)
    spare = count * _PAIR
    for k in range(length // radix):
        w = k * turn
        for at in range(k * _PAIR, count * _PAIR, length * _PAIR):
            if radix == 4:
                a, ai = load(x, at + re), load(x, at + im)
                b, bi = load(x, at + step + re), load(x, at + step + im)
                c, ci = load(x, at + 2 * step + re), load(x, at + 2 * step + im)
                d, di = load(x, at + 3 * step + re), load(x, at + 3 * step + im)
                if inverse and k:
                    b, bi = _times(b, bi, table, roots + w)
                    c, ci = _times(c, ci, table, roots + 2 * w)
                    d, di = _times(d, di, table, roots + 3 * w)
                a, ai, c, ci = a + c, ai + ci, a - c, ai - ci
                b, bi, d, di = b + d, bi + di, bi - di, d - b
                store(x, at + re, a + b)
                store(x, at + im, ai + bi)
                b, bi, c, ci, d, di = c + d, ci + di, a - b, ai - bi, c - d, ci - di
                if k and not inverse:
                    b, bi = _times(b, bi, table, roots + w)
                    c, ci = _times(c, ci, table, roots + 2 * w)
                    d, di = _times(d, di, table, roots + 3 * w)
                store(x, at + step + re, b)
                store(x, at + step + im, bi)
                store(x, at + 2 * step + re, c)
                store(x, at + 2 * step + im, ci)
                store(x, at + 3 * step + re, d)
                store(x, at + 3 * step + im, di)
                continue
            # A size has one factor each of 2, 3 or 5 at most, so a plain small DFT will do.
            for p in range(radix):
                a, ai = load(x, at + p * step + re), load(x, at + p * step + im)
                if inverse and k:
                    a, ai = _times(a, ai, table, roots + p * w)
                store(x, spare + p * _PAIR, a)
                store(x, spare + p * _PAIR + LANES, ai)
            stride = 2 * (size // radix)
            for q in range(radix):
                a, ai, angle = load(x, spare), load(x, spare + LANES), 0
                for p in range(1, radix):
                    angle += q if angle + q < radix else q - radix
                    b, bi = _times(
                        load(x, spare + p * _PAIR), load(x, spare + p * _PAIR + LANES), table, roots + angle * stride
                    )
                    a, ai = a + b, ai + bi
                if k and not inverse:
                    a, ai = _times(a, ai, table, roots + q * w)
                store(x, at + q * step + re, a)
                store(x, at + q * step + im, ai)


@leaf
def _transform(x: np.ndarray, count: int, table: np.ndarray, roots: int, size: int, inverse: bool) -> None:
    done = 1 if inverse else count
    while done != (count if inverse else 1):
        length = count
        while inverse and length // _radix(length) > done:
            length //= _radix(length)
        _stage(x, count, length if inverse else done, table, roots, size, inverse)
        done = length if inverse else done // _radix(done)


@leaf
def _untangle(x: np.ndarray, half: int, table: np.ndarray, roots: int, positions: np.ndarray, inverse: bool) -> None:
    """Between the transform of (even + i · odd) and that of the real sequence."""
    halve = constant(x, 0.5)
    first = halve * load(x, 0) if inverse else load(x, 0) + load(x, LANES)
    store(x, 0, first)
    store(x, LANES, first if inverse else constant(x, 0.0))
    for k in range(1, half // 2 + 1):
        here, there = positions[k] * _PAIR, positions[half - k] * _PAIR
        a, ai, b, bi = load(x, here), load(x, here + LANES), load(x, there), load(x, there + LANES)
        even, even_i = halve * (a + b), halve * (ai - bi)
        # Times −i wᵏ, which is the root a quarter turn on; or its conjugate.
        turn = 2 * half - k - half // 2 if inverse else k + half // 2
        odd, odd_i = _times(halve * (a - b), halve * (ai + bi), table, roots + 2 * turn)
        store(x, here, even + odd)
        store(x, here + LANES, even_i + odd_i)
        store(x, there, even - odd)
        store(x, there + LANES, odd_i - even_i)


@leaf
def convolve(
    memory: np.ndarray,
    patch: Patch,
    stage: int,
    part: int,
    parts: int,
    circulant: Circulant,
    integers: np.ndarray,
    x: np.ndarray,
) -> None:
    """One part of one of the `STAGES`, in place. The plane has room for its rows rounded up to sixteen."""
    rows, columns, mesh = patch.rows, patch.columns, circulant.mesh
    half, roots1, roots2 = rows // 2, circulant.roots1, circulant.roots2
    if stage == _ALONG_ROWS:
        blocks = (half + LANES - 1) // LANES
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            multiplier = circulant.multiplier + block * columns * _PAIR
            _along_rows(memory, mesh + block * _PAIR * columns, columns, memory, roots2, multiplier, x)
        return
    positions, inverse, table = integers[circulant.positions :], stage == _BACK_UP_COLUMNS, memory
    left, right = share(columns, part, parts)
    for j in range(mesh + left, mesh + right, LANES):
        for i in range(rows):
            store(x, i * LANES, load(memory, j + i * columns))
        if inverse:
            _untangle(x, half, table, roots1, positions, inverse)
        _transform(x, half, table, roots1, rows, inverse)
        if not inverse:
            _untangle(x, half, table, roots1, positions, inverse)
        for i in range(rows):
            store(memory, j + i * columns, load(x, i * LANES))


@leaf
def _along_rows(
    memory: np.ndarray, start: int, columns: int, table: np.ndarray, roots: int, multiplier: int, x: np.ndarray
) -> None:
    """Transform, multiply and transform back eight complex rows."""
    for part in range(2):
        for j in range(0, columns, LANES):
            tile = load_tile(memory, start + part * columns + j, 2 * columns)
            store_tile(x, j * _PAIR + part * LANES, _PAIR, transposed(tile))
    for inverse in (False, True):
        _transform(x, columns, table, roots, columns, inverse)
        for at in range(0, 0 if inverse else columns * _PAIR, _PAIR):
            a = load(x, at)
            ai = load(x, at + LANES)
            m = load(table, multiplier + at)
            mi = load(table, multiplier + at + LANES)
            store(x, at, a * m - ai * mi)
            store(x, at + LANES, a * mi + ai * m)
    for part in range(2):
        for j in range(0, columns, LANES):
            tile = load_tile(x, j * _PAIR + part * LANES, _PAIR)
            store_tile(memory, start + part * columns + j, 2 * columns, transposed(tile))
