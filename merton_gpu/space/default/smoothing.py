"""The payoff on the grid, averaged near its kinks. With ξ and η the positions along the two axes, in cells,

    vᵢⱼ = ∬ φ(ξ − i) φ(η − j) payoff(ξ, η) dξ dη,

where φ is the cubic Lagrange cardinal function. Sampling a kink costs O(h²), and this average leaves O(h⁴). It differs
from the sample by O(h⁴) where the payoff is smooth, so only the nodes within two cells of a kink get it.

Given ξ the payoff is a line plus at most two ramps in s₂, so the inner integral has a closed form. The outer one is by
Gauss's rule, on pieces short enough that no kink crosses more than one cell.
"""

import math
from typing import NamedTuple

import numpy as np

from ...contracts.payoffs import MAX, MIN, SUM
from ...support.axes import Triple
from ...support.checks import Pair
from ...support.compiled import fused, helper, inlined, leaf, unsigned
from ...support.sixes import load, six_of, store
from .frame import bounded_exp
from .grid import Axes, Axis, position_of, quick_coordinate
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS
from .parity import holding
from .tables import Parameters

_SHORTEST_PIECE = 1e-9
_BELOW_ANY_GRID = -1e100
_FIRST, _SECOND = 1, 2
_PRICE, _UNIT, _KINKS = range(3)
"""The rows that describe the Gauss points: `_prices`, and then the columns of the two ramps."""

Four = tuple[float, float, float, float]

_CARDINALS = (
    (0.0, -1 / 3, 1 / 2, -1 / 6),
    (1.0, -1 / 2, -1.0, 1 / 2),
    (0.0, 1.0, 1 / 2, -1 / 2),
    (0.0, -1 / 6, 0.0, 1 / 6),
)
"""Those of the nodes −1 to 2, in powers of the position t in the cell from 0 to 1."""
_BY_POWER = np.pad(np.array(_CARDINALS), ((0, 2), (0, 0))).T.copy()
_NEXT_CELL = -1 / 24, -11 / 180, -11 / 120, -59 / 420
"""The integrals of node 0's cardinal function times the powers of t, from 1 to 2."""
_PREVIOUS_CELL = -1 / 24, 7 / 360, -1 / 90, 1 / 140
"""Those of node 1's, from −1 to 0."""


class _Payoff(NamedTuple):
    """The payoff at maturity and the grid's map from node indices to x."""

    combine: int
    sign: float
    amounts: Pair
    strike: float
    holdings: Pair
    shear: float
    axis1: Axis
    axis2: Axis
    count2: int


class _Near(NamedTuple):
    """The nodes that are within two cells of a kink."""

    nodes: np.ndarray
    spans: np.ndarray
    """For each row, the columns between which it has any."""


class _Scratch(NamedTuple):
    """For one cell of the first axis. The rows of the grid that it reaches are the first four of a six."""

    columns: np.ndarray
    """Those with a node near a kink."""
    points: np.ndarray
    lines: np.ndarray
    """The payoff along each Gauss point's row."""
    weights: np.ndarray
    """A six for each Gauss point."""
    sums: np.ndarray
    """A six for each of the two prices, and then for each of the `columns`."""


@helper
def fill_payoff(
    model: Parameters, log_units: Triple, shear: float, axes: Axes, z2: np.ndarray, values: np.ndarray
) -> None:
    first, second = model.assets[0], model.assets[1]
    amounts = first.amount * bounded_exp(log_units[0]), second.amount * bounded_exp(log_units[1])
    holdings = holding(model, first), holding(model, second)
    payoff = _Payoff(model.combine, model.sign, amounts, model.strike, holdings, shear, axes[0], axes[1], len(z2))
    prices = np.empty((len(values), 2))
    for i in range(len(values)):
        prices[i, 0], prices[i, 1] = _prices(payoff, float(i))
    near = _sample(payoff, prices, z2, values)
    mean_prices = _cell_average(payoff, z2, near, values)
    _restore_planes(payoff, prices, mean_prices, z2, near, values)


@helper
def _cell_average(payoff: _Payoff, z2: np.ndarray, near: _Near, values: np.ndarray) -> np.ndarray:
    """Add vᵢⱼ at the nodes that are `near` a kink. Returns for each row the same average of the two `_prices`."""
    points, count = len(GAUSS_POINTS), len(z2)
    scratch = _Scratch(
        columns=np.empty(count, np.uint64),
        points=np.empty((_KINKS + 2, points)),
        lines=np.empty((points, count)),
        weights=np.empty((points, 6)),
        sums=np.empty((count + 2, 6)),
    )
    mean_prices = np.zeros((len(values), 2))
    _add_cells(payoff, z2, near, scratch, mean_prices, values)
    return mean_prices


@fused
def _add_cells(
    payoff: _Payoff, z2: np.ndarray, near: _Near, scratch: _Scratch, mean_prices: np.ndarray, values: np.ndarray
) -> None:
    """The integral over ξ, a cell at a time. Each cell adds to the four rows whose φ reaches it."""
    corner, sums, known, kinks = _corner(payoff), scratch.sums, -1.0, (0.0, 0.0)
    for cell in range(len(values) - 1):
        first, last = max(cell - 1, 2), min(cell + 2, len(values) - 3)
        columns = _columns_near(near, first, last, scratch.columns)
        if not len(columns):
            continue
        for k in range(len(columns) + 2):
            store(sums[k], 0, six_of(0.0))
        start, length = float(cell), 1.0
        while start < cell + 1:
            end = min(start + length, cell + 1.0)
            if start < corner < end:
                end = corner
            if known != start:
                kinks = _kink_columns(payoff, start)
            known, kinks = _next_piece(payoff, start, kinks, end)
            if known != end:
                end, length = known, known - start
            _fill_points(payoff, start, end, scratch.points)
            _add_piece(payoff, z2, columns, start - cell, end - start, scratch)
            start, length = end, 2 * length
        for i in range(first, last + 1):
            row, is_near, lane = values[i], near.nodes[i], unsigned(i - cell + 1)
            mean_prices[i, 0] += sums[0, lane]
            mean_prices[i, 1] += sums[1, lane]
            for k in range(len(columns)):
                row[columns[k]] += sums[k + 2, lane] if is_near[columns[k]] else 0.0


@inlined
def _columns_near(near: _Near, first: int, last: int, room: np.ndarray) -> np.ndarray:
    """Those in which any of these rows, of which there are four at most, has a node near a kink."""
    nodes, left, right, count = near.nodes, len(room), 0, 0
    a, b, c, d = nodes[first], nodes[last], nodes[(first + last) // 2], nodes[(first + last + 1) // 2]
    for i in range(first, last + 1):
        left, right = min(left, near.spans[i, 0]), max(right, near.spans[i, 1])
    for j in range(unsigned(left), unsigned(right)):
        if a[j] | b[j] | c[j] | d[j]:
            room[unsigned(count)] = j
            count += 1
    return room[:count]


@inlined
def _add_piece(
    payoff: _Payoff, z2: np.ndarray, columns: np.ndarray, start: float, length: float, scratch: _Scratch
) -> None:
    """`start` is a fraction of the cell."""
    points, lines, weights, sums = scratch.points, scratch.lines, scratch.weights, scratch.sums
    for point in range(len(GAUSS_POINTS)):
        price1, unit, t = points[_PRICE, point], points[_UNIT, point], start + length * GAUSS_POINTS[point]
        ramps = points[_KINKS, point], points[_KINKS + 1, point]
        _smooth_line(payoff, price1, unit, ramps, z2, columns, lines[point])
        cardinals = load(_BY_POWER[0], 0) + t * (
            load(_BY_POWER[1], 0) + t * (load(_BY_POWER[2], 0) + t * load(_BY_POWER[3], 0))
        )
        weight = length * GAUSS_WEIGHTS[point] * cardinals
        store(weights[point], 0, weight)
        store(sums[0], 0, load(sums[0], 0) + price1 * weight)
        store(sums[1], 0, load(sums[1], 0) + unit * weight)
    w0, w1, w2, w3 = load(weights[0], 0), load(weights[1], 0), load(weights[2], 0), load(weights[3], 0)
    for k in range(len(columns)):
        j, total = columns[k], sums[k + 2]
        store(total, 0, load(total, 0) + lines[0, j] * w0 + lines[1, j] * w1 + lines[2, j] * w2 + lines[3, j] * w3)


@fused
def _fill_points(payoff: _Payoff, start: float, end: float, points: np.ndarray) -> None:
    """A stage at a time: one point's exponentials and logarithms wait for each other, but those of four overlap."""
    count = len(GAUSS_POINTS)
    for k in range(count):
        points[_PRICE, k] = quick_coordinate(payoff.axis1, start + (end - start) * GAUSS_POINTS[k])
    for k in range(count):
        points[_PRICE, k], points[_UNIT, k] = _prices_at(payoff, points[_PRICE, k])
    for which in range(2):
        columns = points[_KINKS + which]
        if _ramp(payoff, 0.0, which)[1] == 0:
            continue
        for k in range(count):
            columns[k] = _log_of_kink(_ramp(payoff, points[_PRICE, k], which)[0], points[_UNIT, k])
        for k in range(count):
            columns[k] = position_of(payoff.axis2, columns[k])


@leaf
def _restore_planes(
    payoff: _Payoff, prices: np.ndarray, mean_prices: np.ndarray, z2: np.ndarray, near: _Near, values: np.ndarray
) -> None:
    """Undo what averaging along the first axis did to the plane that each node lies on.

    It is of fourth order too, but grows with the prices, and would be the largest error of a call.
    """
    for i in range(len(values)):
        first, unit = prices[i, 0], prices[i, 1]
        for j in range(near.spans[i, 0], near.spans[i, 1]):
            if near.nodes[i, j]:
                piece = _piece(payoff, first, unit * z2[j])
                slope1 = payoff.sign * (piece & _FIRST > 0) - payoff.holdings[0]
                slope2 = payoff.sign * (piece & _SECOND > 0) - payoff.holdings[1]
                values[i, j] += slope1 * (first - mean_prices[i, 0]) + slope2 * z2[j] * (unit - mean_prices[i, 1])


@helper
def _sample(payoff: _Payoff, prices: np.ndarray, z2: np.ndarray, values: np.ndarray) -> _Near:
    """The payoff at the nodes that are far from a kink, and zero at the rest, which are returned."""
    near = _Near(np.zeros(values.shape, np.bool_), np.empty((len(values), 2), np.int64))
    _sample_rows(payoff, prices, z2, np.empty((2, len(z2)), np.int8), near, values)
    return near


@leaf
def _sample_rows(
    payoff: _Payoff, prices: np.ndarray, z2: np.ndarray, pieces: np.ndarray, found: _Near, values: np.ndarray
) -> None:
    """A kink crosses a cell whose corners lie on different linear `pieces`."""
    (count1, count2), (near, spans) = values.shape, found
    for i in range(count1):
        spans[i, 0], spans[i, 1] = count2, 0
    for i in range(count1):
        here, before = pieces[i % 2], pieces[1 - i % 2]
        _sample_row(payoff, (prices[i, 0], prices[i, 1]), z2, here, values[i])
        (left, right), marked = _changes(here, before) if i else (0, 0), 0
        for j in range(left, right):
            if here[j] != here[j + 1] or here[j] != before[j] or here[j] != before[j + 1]:
                low, marked = max(j - 1, marked), min(j + 3, count2)
                for row in range(max(i - 2, 2), min(i + 2, count1 - 2)):
                    span, marks = spans[unsigned(row)], near[unsigned(row)]
                    span[0], span[1] = min(span[0], low), max(span[1], marked)
                    for column in range(unsigned(low), unsigned(marked)):
                        marks[column] = True
    for i in range(count1):
        for j in range(spans[i, 0], spans[i, 1]):
            if near[i, j]:
                values[i, j] = 0.0


@leaf
def _sample_row(
    payoff: _Payoff, prices: tuple[float, float], z2: np.ndarray, pieces: np.ndarray, row: np.ndarray
) -> None:
    """Apart, each of these loops is vectorised."""
    for j in range(len(z2)):
        row[j] = _value(payoff, prices[0], prices[1] * z2[j])
    for j in range(len(z2)):
        pieces[j] = _piece(payoff, prices[0], prices[1] * z2[j])


@leaf
def _changes(here: np.ndarray, before: np.ndarray) -> tuple[int, int]:
    """The cells between two rows outside which all four corners are on one piece."""
    left, right = 0, len(here) - 1
    while left < len(here) and here[unsigned(left)] == before[unsigned(left)] == here[0]:
        left += 1
    while right >= left and here[unsigned(right)] == before[unsigned(right)] == here[-1]:
        right -= 1
    return max(left - 1, 0), min(right + 1, len(here) - 1)


@leaf
def _prices(payoff: _Payoff, position: float) -> tuple[float, float]:
    """The first weighted price at a fractional row, and the second per unit of z₂."""
    return _prices_at(payoff, quick_coordinate(payoff.axis1, position))


@leaf
def _prices_at(payoff: _Payoff, x: float) -> tuple[float, float]:
    z1 = bounded_exp(x)
    return payoff.amounts[0] * z1, payoff.amounts[1] * (z1 if payoff.shear == 1 else bounded_exp(payoff.shear * x))


@leaf
def _gain(payoff: _Payoff, first: float, second: float) -> float:
    level = (
        first + second if payoff.combine == SUM else min(first, second) if payoff.combine == MIN else max(first, second)
    )
    return payoff.sign * (level - payoff.strike)


@leaf
def _piece(payoff: _Payoff, first: float, second: float) -> int:
    """Which of the two prices the payoff depends on here."""
    if _gain(payoff, first, second) <= 0:
        return 0
    return (
        _FIRST | _SECOND
        if payoff.combine == SUM
        else _FIRST
        if (first < second) == (payoff.combine == MIN)
        else _SECOND
    )


@leaf
def _value(payoff: _Payoff, first: float, second: float) -> float:
    return max(_gain(payoff, first, second), 0.0) - payoff.holdings[0] * first - payoff.holdings[1] * second


@leaf
def _corner(payoff: _Payoff) -> float:
    """The fractional row where the first price equals the strike."""
    if payoff.amounts[0] * payoff.strike <= 0:
        return -1.0
    return position_of(payoff.axis1, math.log(payoff.strike / payoff.amounts[0]))


@leaf
def _ramp(payoff: _Payoff, first: float, which: int) -> tuple[float, float]:
    """Where the slope in the second price changes, and by how much."""
    if payoff.combine == SUM:
        return payoff.strike - first, 1.0 if which == 0 else 0.0
    further = max(first, payoff.strike) if payoff.sign > 0 else min(first, payoff.strike)
    convex = (payoff.combine == MAX) == (payoff.sign > 0)
    if which == 0:
        return further, 1.0 if convex else -1.0
    return payoff.strike, 0.0 if convex else 1.0


@leaf
def _log_of_kink(level: float, unit: float) -> float:
    """The x₂ where the second price is `level`, or one far below any grid."""
    return math.log(level / unit) if level * unit > 0 else _BELOW_ANY_GRID


@leaf
def _column_of(payoff: _Payoff, level: float, unit: float) -> float:
    """The fractional column where the second price is `level`, clipped to just off the grid."""
    return min(max(position_of(payoff.axis2, _log_of_kink(level, unit)), -1.0), float(payoff.count2))


@leaf
def _kink_columns(payoff: _Payoff, position: float) -> tuple[float, float]:
    first, unit = _prices(payoff, position)
    level, bend = _ramp(payoff, first, 1)
    return _column_of(payoff, _ramp(payoff, first, 0)[0], unit), _column_of(payoff, level, unit) if bend else 0.0


@leaf
def _crossed(start: tuple[float, float], between: tuple[float, float], end: tuple[float, float]) -> float:
    """The most columns that either kink passes."""
    return max(
        abs(between[0] - start[0]) + abs(end[0] - between[0]), abs(between[1] - start[1]) + abs(end[1] - between[1])
    )


@leaf
def _next_piece(
    payoff: _Payoff, start: float, at_start: tuple[float, float], end: float
) -> tuple[float, tuple[float, float]]:
    """Halve the piece until no kink crosses more than one cell in it. Returns its end, and the kinks' columns there."""
    at_end = _kink_columns(payoff, end)
    while end - start > _SHORTEST_PIECE:
        if payoff.combine != SUM and _crossed(at_start, at_start, at_end) <= 1:  # A straight kink cannot turn back.
            break
        middle = start + 0.5 * (end - start)
        between = _kink_columns(payoff, middle)
        if not _crossed(at_start, between, at_end) > 1:
            break
        end, at_end = middle, between
    return end, at_end


@inlined
def _smooth_line(
    payoff: _Payoff,
    first: float,
    unit: float,
    ramps: tuple[float, float],
    z2: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
) -> None:
    """The payoff along one fractional row, smoothed in the second direction. The kinks are in the columns `ramps`."""
    for j in columns:
        line[j] = _value(payoff, first, unit * z2[j])
    for which in range(2):
        level, bend = _ramp(payoff, first, which)
        column = ramps[which]
        if bend == 0 or not 1 <= column < len(z2) - 2:
            continue
        cell = int(column)
        at, kink = column - cell, level / unit
        # z₂ − kink as a cubic in the position within the kink's cell.
        a, b, c, d = z2[cell - 1] - kink, z2[cell] - kink, z2[cell + 1] - kink, z2[cell + 2] - kink
        linear, square, cube = c - 0.5 * b - (2 * a + d) * (1 / 6), 0.5 * (a + c) - b, (d - a) * (1 / 6) + 0.5 * (b - c)
        # A node's correction is the ramp on the far side of the kink, which keeps lines exact.
        # Two of the nodes reach into the cell beyond this one as well.
        ramp, size = (b, linear, square, cube), bend * abs(unit)
        left, whole = _moments(ramp, at), _moments(ramp, 1.0)
        right = whole[0] - left[0], whole[1] - left[1], whole[2] - left[2], whole[3] - left[3]
        line[cell - 1] += size * _dot(right, _CARDINALS[0])
        line[cell] += size * (_dot(right, _CARDINALS[1]) + _dot(ramp, _NEXT_CELL))
        line[cell + 1] -= size * (_dot(left, _CARDINALS[2]) + _dot(ramp, _PREVIOUS_CELL))
        line[cell + 2] -= size * _dot(left, _CARDINALS[3])


@fused
def _dot(a: Four, b: Four) -> float:
    return a[0] * b[0] + a[1] * b[1] + (a[2] * b[2] + a[3] * b[3])


@fused
def _moments(cubic: Four, end: float) -> Four:
    """The integrals from 0 to `end` of the cubic times 1, t, t² and t³."""
    square = end * end
    terms = cubic[0], cubic[1] * end, cubic[2] * square, cubic[3] * square * end
    return (
        end * _dot(terms, (1.0, 1 / 2, 1 / 3, 1 / 4)),
        square * _dot(terms, (1 / 2, 1 / 3, 1 / 4, 1 / 5)),
        square * end * _dot(terms, (1 / 3, 1 / 4, 1 / 5, 1 / 6)),
        square * square * _dot(terms, (1 / 4, 1 / 5, 1 / 6, 1 / 7)),
    )
