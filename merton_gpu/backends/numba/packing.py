"""A batch's coefficients, laid out as the compiled kernels read them."""

import math
from collections.abc import Callable
from ctypes import addressof, c_char
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...space.discretisation import Discretisation, Transfer, roots_of_unity
from ...support import records
from ...support.records import Table
from . import circulant
from .circulant import Spectrum
from .planes import padded
from .simd import LANES
from .transfers import Factors, pack

_CACHE_LINE = 64


def aligned_zeros(dtype: str, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Each starts on a cache line. They are one allocation, as finding an address is slow."""
    itemsize = np.dtype(dtype).itemsize
    lengths = [-(-itemsize * math.prod(shape) // _CACHE_LINE) * _CACHE_LINE for shape in shapes]
    raw = np.zeros(sum(lengths) + _CACHE_LINE, np.uint8)
    starts = accumulate(lengths, initial=-addressof(c_char.from_buffer(raw.data)) % _CACHE_LINE)
    return [np.ndarray(shape, dtype, raw, start) for shape, start in zip(shapes, starts, strict=False)]


def packed_remaps(problem: Discretisation, columns: int, dtype: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each row starts, the offsets of its sources in a padded plane, and their weights."""
    if not (remaps := problem.remaps):
        return np.zeros((1, 1), np.int32), np.zeros((1, 0), np.int32), np.zeros((1, 0), dtype)
    _, count1, count2 = problem.initial.shape
    offsets = (np.arange(count1)[:, None] * columns + np.arange(count2)).ravel().astype(np.int32)
    return remaps.starts, offsets[remaps.columns], remaps.weights.astype(dtype, copy=False)


def obstacle_shapes(problem: Discretisation, rows: int, columns: int, dtype: str) -> np.ndarray:
    shapes = np.zeros((len(problem.initial), 2 * (rows + columns) + 5), dtype)
    if obstacle := problem.obstacle:
        parts = obstacle.first, obstacle.lean, obstacle.second, obstacle.stiffness, obstacle.mix
        for start, part in zip((0, rows, 2 * rows, 2 * rows + columns, 2 * (rows + columns)), parts, strict=True):
            shapes[:, start : start + part.shape[1]] = part
    return shapes


class JumpData(NamedTuple):
    transfers: Table[Factors]
    spectra: Table[Spectrum]
    floats: np.ndarray
    integers: np.ndarray


class JumpTables:
    """All transfer factors and multipliers in one array of floats and one of integers.

    Each `add_` returns the number of the record that says where its pieces start.
    """

    def __init__(self) -> None:
        self.scratch = 0
        self._transfers: list[Factors] = []
        self._spectra: list[Spectrum] = []
        self._fills: list[tuple[Callable[[np.ndarray, np.ndarray], object], slice, slice]] = []
        self.floats = self._integers = 0

    def _reserve(self, floats: int, integers: int, fill: Callable[[np.ndarray, np.ndarray], object]) -> tuple[int, int]:
        starts = self.floats, self._integers
        self._fills.append((fill, slice(starts[0], starts[0] + floats), slice(starts[1], starts[1] + integers)))
        self.floats, self._integers = starts[0] + padded(floats), starts[1] + integers
        return starts

    def _add_factor(self, factor: np.ndarray, tile: int) -> tuple[int, int]:
        batch, terms, outputs, inputs = factor.shape
        tiles = batch * terms * padded(outputs) // tile
        return self._reserve(tiles * tile * inputs, 2 * tiles, lambda packed, spans: pack(factor, tile, packed, spans))

    def _add_roots(self, size: int) -> int:
        return self._reserve(2 * size, 0, lambda packed, _: np.copyto(packed, roots_of_unity(size)))[0]

    def add_transfer(self, transfer: Transfer) -> int:
        terms, inputs1, inputs2 = transfer.left.shape[1], transfer.left.shape[3], transfer.right.shape[3]
        self.scratch = max(self.scratch, 4 * terms * padded(inputs2))
        left, right = self._add_factor(transfer.left, 4), self._add_factor(transfer.right, LANES)
        self._transfers.append(Factors(terms, inputs1, inputs2, *left, *right))
        return len(self._transfers) - 1

    def add_multiplier(self, multiplier: np.ndarray) -> int:
        batch, rows, columns = *multiplier.shape[:2], 2 * multiplier.shape[2] - 2
        self.scratch = max(self.scratch, 2 * LANES * (max(rows, columns) + 5))
        floats = 2 * batch * padded(rows // 2) * columns
        start, positions = self._reserve(
            floats, rows // 2, lambda packed, own: circulant.pack_multiplier(multiplier, packed, own)
        )
        self._spectra.append(Spectrum(start, self._add_roots(rows), self._add_roots(columns), positions))
        return len(self._spectra) - 1

    def data(self, floats: np.ndarray) -> JumpData:
        """`floats` is where they go, and is zero."""
        integers = np.zeros(self._integers, np.int64)
        for fill, own_floats, own_integers in self._fills:
            fill(floats[own_floats], integers[own_integers])
        return JumpData(
            records.table(self._transfers, Factors), records.table(self._spectra, Spectrum), floats, integers
        )
