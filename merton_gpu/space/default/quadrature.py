"""Any formulas of the prices, averaged against the quintic cardinal function, as a date's cuts are.

Along the last axis that they read, their breaks are found on each line, and Gauss's rule takes the pieces between them.
Along the others the pieces end where a break crosses lines of nodes, so that within one it moves by a cell or two.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...contracts.formulas import Formula, Sampler, breaks
from ...support import records
from ...support.axes import MOST_AXES, field_shape
from ...support.compiled import any_int, compiled
from ...support.records import Table
from ..assembly import Assembly
from .cuts import REACH, lagrange_weights
from .grid import axis_of, position_of, quick_coordinate
from .tables import Layout

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(REACH)
_SAME_BREAK = 6
"""Decimals of a cell."""
_CELLS_APART = 2
"""Of the lines that show where the breaks cross an outer axis."""
_POINTS_AT_ONCE, _VALUES_AT_ONCE = 2**16, 2**21


class LoadedFormula(NamedTuple):
    """It adds to a loaded field. Its prices are the `spot` times z, less the dividends, on axes that stand still."""

    field: int
    amount: float
    formula: Formula
    spot: tuple[float, ...]
    dividends: tuple[float, ...]


@compiled
def _convert(layouts: Table[Layout], job: int, axis: int, count: int, to_positions: bool, values: np.ndarray) -> None:
    """In place, between x and positions among the nodes."""
    line = axis_of(layouts[job], any_int(axis), count)
    for k in range(len(values)):
        values[k] = position_of(line, values[k]) if to_positions else quick_coordinate(line, values[k])


class _Line(NamedTuple):
    """One axis of one solve."""

    layouts: Table[Layout]
    job: int
    axis: int
    x: np.ndarray

    def converted(self, values: np.ndarray, to_positions: bool) -> np.ndarray:
        values = np.array(values, float)
        _convert(self.layouts, self.job, self.axis, len(self.x), to_positions, values.reshape(-1))
        return values

    def gauss(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For pieces that each lie in one cell: the x of their points; the nodes round each piece; and the weight of
        each point in each node's average. As in `payments`, a cardinal function loses its mirror image in either
        end."""
        last, positions = len(self.x) - 1, starts[:, None] + (ends - starts)[:, None] * (1 + _POINTS) / 2
        cells = np.minimum((starts + ends) // 2, last - 1).astype(int)[:, None]
        nodes, weights = cells + np.arange(1 - REACH, REACH + 1), lagrange_weights(REACH, (positions - cells).ravel())
        weights = weights.reshape(-1, REACH, 2 * REACH) * (_WEIGHTS[:, None] / 2)
        weights *= ((ends - starts)[:, None] * np.sign(nodes) * np.sign(last - nodes))[:, None]
        return self.converted(positions, False), last - abs(last - abs(nodes)), weights

    def averaging(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points in x, and the matrix that averages values there. The last two points are the ends, whose values make
        up what the mirror images take from a constant."""
        (x, nodes, weights), count = self.gauss(ends[:-1], ends[1:]), len(self.x)
        matrix = np.zeros((count, x.size + 2))
        np.add.at(matrix, (nodes[:, None], np.arange(x.size).reshape(*x.shape, 1)), weights)
        matrix[np.arange(count), np.where(np.arange(count) < count / 2, -2, -1)] = 1 - matrix.sum(axis=1)
        return np.append(x, self.x[[0, -1]] + 1e-9 * (self.x[[1, -2]] - self.x[[0, -1]])), matrix


@np.errstate(all="ignore")  # A formula that overflows is found by the solve's result.
def add_formulas(assembly: Assembly, number: int, layouts: Table[Layout], loaded: Sequence[LoadedFormula]) -> None:
    """To the loaded fields of that solve."""
    place = records.record_at(assembly.places, number)
    nodes = (np.log(assembly.data[own.nodes :][: own.count]) for own in place.axes)
    lines = [_Line(layouts, place.job, axis, x) for axis, x in enumerate(nodes)]
    shape = 1 + place.loaded_fields, *field_shape([own.count for own in place.axes])
    fields = np.moveaxis(assembly.data[place.initial :][: np.prod(shape)].reshape(shape), 1, -1)

    def kind(own: LoadedFormula) -> tuple[list[int], tuple[float, ...]]:
        return own.formula.assets or [0], own.dividends

    for (read, _), group in groupby(sorted(loaded, key=kind), kind):
        alike, others = list(group), [axis for axis in range(MOST_AXES) if axis not in read]
        for own, averages in zip(alike, _Averages(alike, [lines[axis] for axis in read]).values(), strict=True):
            fields[own.field] += own.amount * np.expand_dims(averages, others)


class _Averages:
    """Of formulas that read the same prices."""

    def __init__(self, loaded: Sequence[LoadedFormula], lines: Sequence[_Line]) -> None:
        self._sampler, self._loaded, self._lines = Sampler([own.formula for own in loaded]), loaded, lines

    def _prices(self, x: Sequence[np.ndarray]) -> list[np.ndarray | float]:
        prices, (*_, spot, dividends) = list[np.ndarray | float]([0.0] * MOST_AXES), self._loaded[0]
        for line, own in zip(self._lines, x, strict=True):
            prices[line.axis] = np.maximum(spot[line.axis] * np.exp(own) - dividends[line.axis], 1e-100)
        return prices

    def _values(self, others: list[np.ndarray], x: np.ndarray) -> list[np.ndarray]:
        """On lines along the last axis, which have a row each. `others` have their x on the other axes."""
        values = self._sampler.values(*self._prices([*(own[:, None] for own in others), x]))
        return [
            np.broadcast_to(own, np.broadcast_shapes(x.shape, (len(others[0]) if others else 1, 1))) for own in values
        ]

    def _breaks(self, along: int, others: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their lines, cells and positions."""

        def branches(line: np.ndarray, x: np.ndarray) -> np.ndarray:
            across = [own[line] for own in others]
            return self._sampler.branches(*self._prices([*across[:along], x, *across[along:]]))

        line, cell, x = breaks(branches, len(others[0]) if others else 1, self._lines[along].x)
        return line, cell, self._lines[along].converted(x, True).clip(cell, cell + 1)

    def _ends(self, along: int) -> np.ndarray:
        """Of the pieces along an outer axis. A break at one position on several lines is a level. Other breaks matter
        only in a cell that they cross more often than a row of the lines does."""
        sides = [(own.x[1:] + own.x[:-1])[::_CELLS_APART] / 2 for k, own in enumerate(self._lines) if k != along]
        _, cells, positions = self._breaks(along, [own.ravel() for own in np.meshgrid(*sides)])
        _, firsts, counts = np.unique(positions.round(_SAME_BREAK), return_index=True, return_counts=True)
        oblique, row = firsts[counts == 1], len(sides[0]) if sides[1:] else 1
        ranks = np.arange(len(oblique)) - np.searchsorted(cells[oblique], cells[oblique])
        kept = np.concatenate([firsts[counts > 1], oblique[(ranks % row == 0) & (ranks >= row - 1)]])
        return np.union1d(np.arange(len(self._lines[along].x)), positions[kept])

    def values(self) -> np.ndarray:
        """Those of each formula. The outer axes have many points for each node, so the first is taken in slabs."""
        *outer, inner = self._lines
        along = inner.averaging(np.arange(len(inner.x), dtype=float))
        if not outer:
            return self._on_lines([], *along)[:, 0]
        (first, by_first), *others = (own.averaging(self._ends(k)) for k, own in enumerate(outer))
        found = np.zeros((len(self._loaded), *(len(own.x) for own in self._lines)))
        size = max(_VALUES_AT_ONCE // (len(found) * len(inner.x) * math.prod(len(x) for x, _ in others)), 1)
        for start in range(0, len(first), size):
            mesh = np.meshgrid(first[start : start + size], *(x for x, _ in others), indexing="ij")
            slab = self._on_lines([own.ravel() for own in mesh], *along).reshape(len(found), *mesh[0].shape, -1)
            for _, matrix in others:
                slab = matrix @ slab
            reached = by_first[:, start : start + size].any(axis=1)
            found[:, reached] += np.moveaxis(np.tensordot(by_first[reached, start : start + size], slab, (1, 1)), 0, 1)
        return found

    def _on_lines(self, others: list[np.ndarray], x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Each formula's averages along the last axis, whose points and matrix these are."""
        count = len(others[0]) if others else 1
        averages, size = np.empty((len(self._loaded), count, len(matrix))), max(_POINTS_AT_ONCE // len(x), 1)
        for start in range(0, count, size):
            for own, values in zip(
                averages, self._values([one[start : start + size] for one in others], x), strict=True
            ):
                own[start : start + size] = values @ matrix.T
        for start in range(0, count, REACH * size):
            self._add_breaks(
                [one[start : start + REACH * size] for one in others], averages[:, start : start + REACH * size]
            )
        return averages

    def _add_breaks(self, others: list[np.ndarray], averages: np.ndarray) -> None:
        """In each cell that has any, the pieces between them take the place of the whole."""
        (line, cell, position), count = self._breaks(len(others), others), averages.shape[-1]
        is_first = np.diff(line * count + cell, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        starts = np.concatenate([np.where(is_first, cell, np.roll(position, 1)), position[is_last], cell[is_last] + 1])
        ends = np.concatenate([position, cell[is_last] + 1, cell[is_last]])  # The last run backwards, and so subtract.
        line = np.concatenate([line, line[is_last], line[is_last]])
        x, nodes, weights = self._lines[-1].gauss(starts, ends)
        for own, values in zip(averages, self._values([one[line] for one in others], x), strict=True):
            amounts = np.einsum("pg,pgn->pn", values, weights)
            own += np.bincount((line[:, None] * count + nodes).ravel(), amounts.ravel(), own.size).reshape(own.shape)
