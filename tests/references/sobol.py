"""Scrambled Sobol points and their normals, made inside compiled loops a block of paths at a time."""

from functools import cache

import numba
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

BLOCK_BITS, MOST_BITS = 7, 20
BLOCK, MOST_PATHS = 2**BLOCK_BITS, 2**MOST_BITS
"""Of one scramble."""

_PIECE_BITS = 11
_DIMENSIONS_AT_ONCE = 128

fast = numba.njit(fastmath=True, error_model="numpy", nogil=True)
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


def _inverse_normal() -> np.ndarray:
    """On each of 2,048 equal pieces, the line that fits it best (Giles and Sheridan-Methven). The variance is then
    short by 2e-5. Its rows are the value at a piece's start, and the slope for each of the remaining bits."""
    pieces, within = 2**_PIECE_BITS, (np.arange(1024) + 0.5) / 1024
    slopes, starts = np.polyfit(within, ndtri((np.arange(pieces) + within[:, None]) / pieces), 1)
    return np.column_stack([starts, slopes / 2 ** (32 - _PIECE_BITS)]).astype(np.float32)


_LINES = _inverse_normal()


@inlined
def normal(point: np.uint32) -> np.float32:
    piece = np.uint64(point) >> np.uint64(32 - _PIECE_BITS)
    return _LINES[piece, 0] + _LINES[piece, 1] * np.float32(np.int32(point & np.uint32(2 ** (32 - _PIECE_BITS) - 1)))


@inlined
def uniform(point: np.uint32) -> float:
    return (point + 0.5) * 2.0**-32


@inlined
def hashed(key: int, count: int) -> tuple[np.uint32, np.uint32]:
    """Two pseudo-random points, by SplitMix64. The same key and count give the same, whatever was drawn before."""
    z = np.uint64(key) + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return np.uint32(z >> np.uint64(32)), np.uint32(z)


@cache
def _direction_numbers(dimensions: int) -> np.ndarray:
    """SciPy's points come in Gray's order, so the points 2ᵇ − 1 and 2ᵇ differ by the bth."""
    engine, numbers = qmc.Sobol(dimensions, scramble=False, bits=32), []
    engine.random(1)
    before = np.zeros(dimensions, np.uint32)
    for bit in range(MOST_BITS):
        points = (engine.random(2**bit)[[0, -1]] * 2**32).astype(np.uint32) if bit < 2 else _ends(engine, 2**bit)
        numbers.append(before ^ points[0])
        before = points[1]
    return np.column_stack(numbers)


def _ends(engine: qmc.Sobol, count: int) -> np.ndarray:
    """The first and the last of its next points."""
    first = engine.random(1)
    return (np.vstack([first, engine.fast_forward(count - 2).random(1)]) * 2**32).astype(np.uint32)


def scrambled(dimensions: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The direction numbers under Matoušek's random linear scramble, and a random digital shift."""
    numbers = _direction_numbers(-(-dimensions // _DIMENSIONS_AT_ONCE) * _DIMENSIONS_AT_ONCE)[:dimensions]
    bits = random.integers(2**32, size=(dimensions, MOST_BITS + 1), dtype=np.uint32)
    return _multiplied(numbers, bits), bits[:, -1].copy()


@fast
def _multiplied(numbers: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """By a triangular matrix of bits: each digit also changes a random choice of the lower ones."""
    products = np.zeros(numbers.shape, np.uint32)
    for dimension in range(len(numbers)):
        for digit in range(MOST_BITS):
            own = np.uint32(1 << (31 - digit))
            column = own | (bits[dimension, digit] & (own - np.uint32(1)))
            for bit in range(MOST_BITS):
                if numbers[dimension, bit] & own:
                    products[dimension, bit] ^= column
    return products


@fast
def first_block(directions: np.ndarray) -> np.ndarray:
    """Its points, before the shift. Every later block's are these with another shift."""
    points = np.zeros((len(directions), BLOCK), np.uint32)
    for dimension in range(len(directions)):
        for bit in range(BLOCK_BITS):
            for path in range(1 << bit):
                points[dimension, (1 << bit) + path] = points[dimension, path] ^ directions[dimension, bit]
    return points


@inlined
def advance(shift: np.ndarray, directions: np.ndarray, block: int) -> None:
    """From that block's shift to the next one's, in Gray's order."""
    bit = BLOCK_BITS
    while block & 1:
        bit, block = bit + 1, block >> 1
    for dimension in range(len(shift) if bit < MOST_BITS else 0):
        shift[dimension] ^= directions[dimension, bit]
