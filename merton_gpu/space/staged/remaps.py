"""The sparse matrices of a claim's dates, on the nodes that are solved for. Beyond a wall they read zero."""

import math

import numpy as np

from ...contracts.claims import Box
from ...support.checks import Pair
from ...support.compiled import any_int, compiled
from ...support.sixes import store
from ..default.interpolant import WIDEST_STENCIL, cardinal_coefficients, cell_of, first_node, weights_at
from ..discretisation import Remap
from . import cuts
from .frame import Frame

_DEEPEST_DROP = 0.1
"""On a sheared grid the first price keeps this share at least. The plan sees to it that no likely path is affected."""


def _csr(weights: np.ndarray, columns: np.ndarray) -> Remap:
    """From rows of equal length, in which a zero is no entry."""
    filled, starts = weights != 0, np.zeros(len(weights) + 1, np.int32)
    np.cumsum(filled.sum(axis=1), out=starts[1:])
    return Remap(weights[filled], columns[filled].astype(np.int32), starts)


def scaling(field: np.ndarray) -> Remap:
    """It makes this field of a field of ones."""
    return _csr(field.reshape(-1, 1), np.arange(field.size)[:, None])


def _product(frame: Frame, first: np.ndarray, second: np.ndarray) -> Remap:
    """X ↦ first · X · secondᵀ."""
    first, second = (matrix[inner, inner] for matrix, inner in zip((first, second), frame.inner, strict=True))
    (rows1, columns1), (rows2, columns2) = np.nonzero(first), np.nonzero(second)
    rows, columns = (np.add.outer(len(second) * a, b).ravel() for a, b in ((rows1, rows2), (columns1, columns2)))
    weights = np.outer(first[rows1, columns1], second[rows2, columns2]).ravel()
    order, starts = np.argsort(rows, kind="stable"), np.zeros(len(first) * len(second) + 1, np.int32)
    np.cumsum(np.bincount(rows, minlength=len(starts) - 1), out=starts[1:])
    return Remap(weights[order], columns[order].astype(np.int32), starts)


def _above(frame: Frame, asset: int, z: float) -> np.ndarray:
    return cuts.above(frame.position(asset, z, 1.0), frame.lines[asset].count)


def keeping(frame: Frame, box: Box, drops: Pair, is_still: tuple[bool, bool]) -> Remap:
    """What will be inside the box once the prices have dropped. An axis that moves has no level within reach."""
    before, sides = box.before(drops), []
    for asset, spot in enumerate(frame.spot):
        if is_still[asset] and spot:
            sides.append(
                _above(frame, asset, before.low[asset] / spot) - _above(frame, asset, before.high[asset] / spot)
            )
        else:
            sides.append(np.eye(frame.lines[asset].count) * box.holds_along(asset, spot))
    return _product(frame, *sides)


def dropping(frame: Frame, time: float, drops: Pair) -> list[Remap]:
    """In turn, they take the value just after the prices drop to that just before."""
    (z1, z2), (line1, line2) = frame.nodes, frame.lines
    drop1, drop2 = (drop / unit if unit else 0.0 for drop, unit in zip(drops, frame.units(time), strict=True))
    if not frame.shear:
        return [
            *([_product(frame, _dropped(frame, 0, drop1), np.eye(len(z2)))] if drop1 else []),
            *([_product(frame, np.eye(len(z1)), _dropped(frame, 1, drop2))] if drop2 else []),
        ]
    after1 = np.maximum(z1 - drop1, _DEEPEST_DROP * z1)
    after2 = np.maximum(np.outer(z1**frame.shear, z2) - drop2, 0.0) / after1[:, None] ** frame.shear
    weights, columns = _stencils(line2.x, line2.ridge, after2.ravel())
    along_rows = _csr(weights, columns + np.repeat(len(z2) * np.arange(len(z1)), len(z2))[:, None])
    return [*([_product(frame, _reading(line1.x, after1), np.eye(len(z2)))] if drop1 else []), along_rows]


def _dropped(frame: Frame, asset: int, drop: float) -> np.ndarray:
    line, after = frame.lines[asset], frame.nodes[asset] - drop
    if frame.inner[asset].start:
        return _reading(line.x, after) * (after > frame.nodes[asset][0])[:, None]
    # A price that stops at zero leaves a kink, which is cut as a level is.
    at_zero = _reading(line.x, np.zeros(1))
    return at_zero + _above(frame, asset, drop) @ (_reading(line.x, after) - at_zero)


def _reading(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    weights, columns = _stencils(x, -1, points)
    matrix = np.zeros((len(points), len(x) + WIDEST_STENCIL))
    np.put_along_axis(matrix, columns, weights, axis=1)
    return matrix[:, : len(x)]


def _stencils(x: np.ndarray, ridge: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and nodes that read the interpolant at these z, which may be zero or below."""
    weights, firsts = np.zeros((len(points), WIDEST_STENCIL)), np.zeros(len(points), np.int64)
    _fill_stencils(x, ridge, points, weights, firsts)
    return weights, firsts[:, None] + np.arange(WIDEST_STENCIL)


@compiled
def _fill_stencils(x: np.ndarray, ridge: int, points: np.ndarray, weights: np.ndarray, firsts: np.ndarray) -> None:
    table, cell = cardinal_coefficients(x, any_int(WIDEST_STENCIL), ridge), 0
    for k in range(len(points)):
        at = math.log(max(points[k], 1e-300))
        if x[0] < at < x[-1]:
            cell = cell_of(x, at, cell)
            firsts[k] = first_node(x, cell)
            store(weights[k], 0, weights_at(x, table, cell, at))
        else:
            firsts[k] = first = 0 if at <= x[0] else len(x) - 2
            share = (points[k] * math.exp(-x[first]) - 1) / math.expm1(x[first + 1] - x[first])
            weights[k, 0], weights[k, 1] = 1 - share, share
