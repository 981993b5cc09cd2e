"""A payment or a weight that is any expression of the prices, and the places where it steps or bends."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .expressions import COMPARISONS, PERFORMANCES, Decide, Expression, Node, evaluator, names_in

Branches = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Given the numbers of some lines and coordinates on them, a code that differs wherever a comparison does."""

_RESOLUTION = 3e-8
"""Of a cell: how closely a break is found."""
_POINTS_AT_ONCE = 2048
"""Evaluating an expression at fewer takes no less time."""
_MOST_BREAKS_IN_A_CELL = 16
_SURVEYED = np.log(np.geomspace(0.0101, 99.0, 48))
"""The performances among which levels are sought."""
_SAMPLES = 13


class Formula(NamedTuple):
    """The expression names only performances, which are the prices over the `initial` ones."""

    expression: Expression
    initial: tuple[float | None, ...]

    @property
    def assets(self) -> list[int]:
        return _assets(self.expression)

    def value(self, *prices: Any) -> Any:
        """Broadcasts."""
        return Sampler([self]).values(*prices)[0]

    def levels(self, asset: int) -> list[float]:
        """The prices of this asset at which it steps or bends, if all performances are equal."""
        initial = self.initial[asset] if asset in self.assets else None
        return [initial * own for own in _levels(self.expression)] if initial else []

    def sampled(self, ranges: Sequence[tuple[float, float]]) -> np.ndarray:
        """Its values on a lattice of prices in these ranges, which has its levels too."""
        sides = [
            np.append(np.geomspace(low, high, _SAMPLES), np.outer(self.levels(k), (1 - 1e-3, 1 + 1e-3)).clip(low, high))
            for k, (low, high) in enumerate(ranges)
        ]
        return np.asarray(self.value(*np.ix_(*sides)), float)


class Sampler:
    """It evaluates formulas that have the same initial prices together. What they have in common is evaluated once."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self._initial, self.assets = formulas[0].initial, sorted({k for own in formulas for k in own.assets})
        self._expressions, self._switches = _shared(tuple([own.expression for own in formulas]))

    def _evaluate(self, expressions: Sequence[Expression], prices: Sequence[Any], decide: Decide) -> list[Any]:
        performances = {PERFORMANCES[k]: prices[k] / self._initial[k] for k in self.assets}
        with np.errstate(all="ignore"):
            return list(map(evaluator(performances.__getitem__, decide), expressions))

    def values(self, *prices: Any) -> list[Any]:
        return self._evaluate(self._expressions, prices, lambda truth: truth)

    def branches(self, *prices: Any) -> np.ndarray:
        """A code for each point. The formulas are smooth between two neighbours that have the same."""
        code = np.zeros(np.broadcast_shapes(*map(np.shape, prices)), np.uint32)

        def note(truth: Any) -> Any:
            np.add(3 * code, truth, out=code) if np.ndim(truth) else None
            return truth

        self._evaluate(self._switches, prices, note)
        return code


@lru_cache(256)
def _shared(expressions: tuple[Expression, ...]) -> tuple[list[Expression], list[Node]]:
    """The same, with equal nodes made one; and those of the nodes that may step or bend."""
    nodes: dict[tuple[Any, ...], Node] = {}

    def shared(own: Expression) -> Expression:
        if not isinstance(own, Node):
            return own
        operands = tuple(map(shared, own.operands))
        key = own.operation, *[(id(one),) if isinstance(one, Node) else one for one in operands]
        return nodes.setdefault(key, Node(own.operation, operands))

    found = list(map(shared, expressions))
    return found, [own for own in nodes.values() if own.operation in (*COMPARISONS, "min", "max", "abs")]


@lru_cache(1024)
def _assets(expression: Expression) -> list[int]:
    return sorted(map(PERFORMANCES.index, set(names_in(expression))))


@lru_cache(1024)
def _levels(expression: Expression) -> list[float]:
    sampler = Sampler([Formula(expression, (1.0,) * len(PERFORMANCES))])
    _, _, found = breaks(lambda _, x: sampler.branches(*[np.exp(x)] * len(PERFORMANCES)), 1, _SURVEYED)
    return np.unique(np.exp(found).round(6)).tolist()


@np.errstate(all="ignore")
def pole_of(expression: Expression) -> tuple[float, ...] | None:
    """Performances beside which it is not finite or has no bound, if any can be found."""
    formula = Formula(expression, (1.0,) * len(PERFORMANCES))
    sampler = Sampler([Formula(Node(">", (expression, 0.0)), formula.initial)])  # It sees a divisor change its sign.
    assets, ends = formula.assets, np.exp(_SURVEYED[[0, 20, 23, 24, 27, -1]])
    for along in assets or [0]:
        lines = np.array(list(product(*(ends if k in assets and k != along else [1.0] for k in range(3))))).T

        def points(line: np.ndarray, x: np.ndarray, lines: np.ndarray = lines, along: int = along) -> list[np.ndarray]:
            return list(np.broadcast_arrays(*(np.exp(x) if k == along else own[line] for k, own in enumerate(lines))))

        line, _, x = breaks(lambda line, x: sampler.branches(*points(line, x)), lines.shape[1], _SURVEYED)
        near, far = (abs(formula.value(*points(line[:, None], x[:, None] + [-own, own]))) for own in (1e-7, 1e-4))
        everywhere = points(np.arange(lines.shape[1])[:, None], _SURVEYED)
        for is_bad, at in (
            (~np.isfinite(formula.value(*everywhere)), everywhere),
            (~(near <= 10 * np.maximum(far, 1)), points(line[:, None], x[:, None] + [0.0, 0.0])),
        ):
            if (is_bad := np.broadcast_to(is_bad, at[0].shape)).any():
                return tuple(float(own[is_bad][0]) for own in at)
    return None


def breaks(branches: Branches, lines: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The line, the cell and the coordinate of each change of branch, in that order. All lines have these nodes."""
    codes = branches(np.arange(lines)[:, None], nodes)
    codes = np.broadcast_to(codes, (lines, len(nodes)))
    line, cell = (codes[:, 1:] != codes[:, :-1]).nonzero()
    start, code, found = nodes[cell], codes[line, cell], [(line[:0], cell[:0], nodes[:0])]
    while len(line) and len(found) <= _MOST_BREAKS_IN_A_CELL:
        start, code = _first_change(branches, line, start, nodes[cell + 1], code, codes[line, cell + 1])
        found.append((line, cell, start))
        has_more = code != codes[line, cell + 1]
        line, cell, start, code = line[has_more], cell[has_more], start[has_more], code[has_more]
    line, cell, x = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((x, line))
    return line[order], cell[order], x[order]


def _first_change(
    branches: Branches, line: np.ndarray, low: np.ndarray, high: np.ndarray, code: np.ndarray, beyond: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Just beyond the first break in each interval, and the code there. This is bisection, with more sections if the
    intervals are few."""
    sections, rows, share = min(max(_POINTS_AT_ONCE // len(line), 2), 128), np.arange(len(line)), 1.0
    while share > _RESOLUTION:
        x = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, sections + 1)
        codes = np.column_stack([branches(line[:, None], x[:, 1:-1]), beyond])
        first = (codes != code[:, None]).argmax(axis=1)
        low, high, beyond, share = x[rows, first], x[rows, first + 1], codes[rows, first], share / sections
    return high, beyond
