"""Any formula of the prices, averaged against the cubic cardinal function.

Along the last axis that it reads, its breaks are found on each line, and Gauss's rule takes the pieces between them.
Along the others the pieces end where a break crosses the lines of nodes, so that within one it moves by about a cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...contracts.formulas import Formula, breaks
from ...support import records
from ...support.axes import MOST_AXES, field_shape
from ...support.compiled import any_int, compiled
from ...support.records import Table
from ..assembly import Assembly
from .grid import axis_of, position_of, quick_coordinate
from .tables import Layout

_GAUSS = (1 + np.array([-1, 1]) / 3**0.5) / 2
_SAME_BREAK = 6
"""Decimals of a cell."""
_LINES_ACROSS = 24
"""At most so many lines along each other axis show where the breaks cross an axis."""
_POINTS_AT_ONCE = 2**16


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
        """For pieces that each lie in one cell: the x of their points; and for each point four nodes, and its weights
        in their averages. As in `payments`, a node's cardinal function loses its mirror image in either end."""
        last, positions = len(self.x) - 1, starts[:, None] + (ends - starts)[:, None] * _GAUSS
        cells = np.minimum((starts + ends) // 2, last - 1).astype(int)[:, None, None]
        t, nodes = positions[..., None] - cells, cells + np.arange(-1, 3)
        cardinals = [
            t * (1 - t) * (t - 2) / 6,
            (t * t - 1) * (t - 2) / 2,
            t * (t + 1) * (2 - t) / 2,
            t * (t * t - 1) / 6,
        ]
        weights = np.concatenate(cardinals, axis=-1) * (ends - starts)[:, None, None] / len(_GAUSS)
        weights *= np.sign(nodes) * np.sign(last - nodes)
        return self.converted(positions, False), np.broadcast_to(last - abs(last - abs(nodes)), weights.shape), weights

    def averaging(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points in x, and the matrix that averages values there. The end nodes keep their own."""
        (x, nodes, weights), count = self.gauss(ends[:-1], ends[1:]), len(self.x)
        matrix = np.zeros((count, x.size + 2))
        np.add.at(matrix, (nodes, np.arange(x.size).reshape(*x.shape, 1)), weights)
        matrix[[0, 1, -1, -2], [-2, -2, -1, -1]] += 1, -1 / 12, 1, -1 / 12
        return np.append(x, self.x[[0, -1]] + 1e-9 * (self.x[[1, -2]] - self.x[[0, -1]])), matrix


def add_formulas(assembly: Assembly, number: int, layouts: Table[Layout], loaded: Sequence[LoadedFormula]) -> None:
    """To the loaded fields of that solve."""
    place = records.record_at(assembly.places, number)
    lines = [
        _Line(layouts, place.job, k, np.log(assembly.data[own.nodes :][: own.count]))
        for k, own in enumerate(place.axes)
    ]
    shape = 1 + place.loaded_fields, *field_shape([own.count for own in place.axes])
    fields = np.moveaxis(assembly.data[place.initial :][: np.prod(shape)].reshape(shape), 1, -1)
    for own in loaded:
        read = own.formula.assets or [0]
        averages = _Average(own, [lines[k] for k in read]).values()
        fields[own.field] += own.amount * np.expand_dims(averages, [k for k in range(MOST_AXES) if k not in read])


class _Average:
    def __init__(self, loaded: LoadedFormula, lines: Sequence[_Line]) -> None:
        self._loaded, self._lines = loaded, lines

    def _prices(self, x: Sequence[np.ndarray]) -> list[np.ndarray | float]:
        prices, (_, _, _, spot, dividends) = list[np.ndarray | float]([0.0] * MOST_AXES), self._loaded
        for line, own in zip(self._lines, x, strict=True):
            prices[line.axis] = np.maximum(spot[line.axis] * np.exp(own) - dividends[line.axis], 1e-300)
        return prices

    def _breaks(self, along: int, others: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their lines, cells and positions. `others` have the x of each line on the other axes."""

        def branches(line: np.ndarray, x: np.ndarray) -> np.ndarray:
            across = [own[line] for own in others]
            return self._loaded.formula.branches(*self._prices([*across[:along], x, *across[along:]]))

        line, cell, x = breaks(branches, len(others[0]) if others else 1, self._lines[along].x)
        return line, cell, self._lines[along].converted(x, True).clip(cell, cell + 1)

    def _ends(self, along: int) -> np.ndarray:
        """Of the pieces along an outer axis. A break at one position on several lines is a level."""
        sides = [own.x[:: -(-len(own.x) // _LINES_ACROSS)] for k, own in enumerate(self._lines) if k != along]
        _, _, positions = self._breaks(along, [own.ravel() for own in np.meshgrid(*sides)])
        distinct, firsts, counts = np.unique(positions.round(_SAME_BREAK), return_index=True, return_counts=True)
        oblique = distinct[counts == 1][:: len(sides[0]) if sides[1:] else 1]
        return np.unique(np.concatenate([np.arange(len(self._lines[along].x)), positions[firsts[counts > 1]], oblique]))

    def values(self) -> np.ndarray:
        *outer, inner = self._lines
        rules = [own.averaging(self._ends(k)) for k, own in enumerate(outer)]
        others = [own.ravel() for own in np.meshgrid(*(x for x, _ in rules), indexing="ij")]
        x, matrix = inner.averaging(np.arange(len(inner.x), dtype=float))
        averages, size = np.empty((len(others[0]) if others else 1, len(inner.x))), max(_POINTS_AT_ONCE // len(x), 1)
        for start in range(0, len(averages), size):
            part = averages[start : start + size]
            across = [own[start : start + size] for own in others]
            values = self._loaded.formula.value(*self._prices([*(own[:, None] for own in across), x]))
            part[:] = np.broadcast_to(values, (len(part), len(x))) @ matrix.T
            self._add_breaks(across, part)
        averages = averages.reshape(*(len(x) for x, _ in rules), -1)
        for axis, (_, matrix) in enumerate(rules):
            averages = np.moveaxis(np.tensordot(matrix, averages, (1, axis)), 0, axis)
        return averages

    def _add_breaks(self, others: list[np.ndarray], averages: np.ndarray) -> None:
        """In each cell that has any, the pieces between them take the place of the whole."""
        line, cell, position = self._breaks(len(others), others)
        is_first = np.diff(line * averages.shape[1] + cell, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        starts = np.concatenate([np.where(is_first, cell, np.roll(position, 1)), position[is_last], cell[is_last] + 1])
        ends = np.concatenate([position, cell[is_last] + 1, cell[is_last]])  # The last run backwards, and so subtract.
        line = np.concatenate([line, line[is_last], line[is_last]])
        x, nodes, weights = self._lines[-1].gauss(starts, ends)
        values = np.broadcast_to(
            self._loaded.formula.value(*self._prices([*(own[line, None] for own in others), x])), x.shape
        )
        flat = line[:, None, None] * averages.shape[1] + nodes
        averages += np.bincount(flat.ravel(), (weights * values[..., None]).ravel(), averages.size).reshape(
            averages.shape
        )
