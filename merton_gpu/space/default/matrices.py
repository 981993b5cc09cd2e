"""Storing the matrices of a set-up in bands, as they are built."""

from typing import NamedTuple

import numpy as np

from ...support.compiled import helper, in_place_of, leaf, unsigned
from ...support.records import Table
from ..assembly import BandedMatrix, Row


class Store(NamedTuple):
    matrices: Table[BandedMatrix]
    rows: Table[Row]
    weights: np.ndarray
    used: np.ndarray
    """Its one entry counts the weights, with those for which there was no room."""


@leaf
def _band_of(line: np.ndarray) -> tuple[int, int]:
    """The range outside which it is zero."""
    first, end = 0, len(line)
    while end > 0 and line[unsigned(end - 1)] == 0:
        end -= 1
    while first < end and line[unsigned(first)] == 0:
        first += 1
    return first, end


@in_place_of(_band_of)
def _band_of_in_numpy(line: np.ndarray) -> tuple[int, int]:
    filled = line.nonzero()[0]
    return (int(filled[0]), int(filled[-1]) + 1) if len(filled) else (0, 0)


@leaf
def keep(store: Store, number: int, copy: int, dense: np.ndarray) -> None:
    """As that copy of the matrix of this number. It leaves `dense` zero, for the next."""
    matrix, weights, used = store.matrices[number], store.weights, store.used[0]
    for i in range(matrix.outputs):
        row, line = store.rows[matrix.rows + copy * matrix.outputs + i], dense[i]
        first, end = _band_of(line)
        row.start, row.first, row.count = used, first, end - first
        band, kept = line[first:end], weights[used:]
        for k in range(min(len(band), len(kept))):
            kept[k] = band[k]
        for k in range(len(band)):
            band[k] = 0.0
        used += end - first
    store.used[0] = used


@helper
def blank_matrix(matrix: BandedMatrix) -> np.ndarray:
    return np.zeros((matrix.outputs, matrix.inputs))


@helper
def keep_transposed(store: Store, source: int, target: int) -> None:
    matrix, dense = store.matrices[source], blank_matrix(store.matrices[target])
    for copy in range(matrix.copies):
        for i in range(matrix.outputs):
            row = store.rows[matrix.rows + copy * matrix.outputs + i]
            for k in range(min(row.count, len(store.weights) - row.start)):
                dense[row.first + k, i] = store.weights[row.start + k]
        keep(store, target, copy, dense)
