"""Following the rules forwards at known prices: the closes of the past, and today's spots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..contracts.expressions import PERFORMANCES, Decide, Expression, evaluate
from ..support.axes import pairs_of
from .rule_set import OF_ASSETS
from .timetable import Step, Timetable

Price = Callable[[int], Any]
"""It is given an asset's number, and only if that price is needed."""

_BUMP = 1e-4
"""Of a price, for the differences of what is paid today."""
_ROUNDING = 1e-14


class Paths:
    """The state of a product on one path, or on an array of them."""

    def __init__(self, timetable: Timetable, state: Mapping[str, Any], decide: Decide = lambda truth: truth) -> None:
        self._timetable, self._decide = timetable, decide
        self.state = dict(state)
        """An exception in place of a value is raised by whatever reads it."""
        self.is_alive: Any = True

    def value(self, expression: Expression, step: Step, price: Price) -> Any:
        timetable, by_date = self._timetable, dict(step.values)

        def lookup(name: str) -> Any:
            if name in OF_ASSETS:
                asset = int(name[1]) - 1
                return price(asset) / timetable.initial[asset] if name in PERFORMANCES else price(asset)
            if isinstance(own := self.state.get(name, by_date.get(name, timetable.parameters.get(name))), Exception):
                raise own
            return own

        with np.errstate(all="ignore"):
            return evaluate(expression, lookup, self._decide)

    def apply(self, step: Step, price: Price, counts_pay: bool = True) -> tuple[Any, Any]:
        """Where the rule applied, and what it paid. If it has a choice, that is taken."""
        rule = self._timetable.rule_set.rules[step.rule]
        if not np.any(applies := self.is_alive & self.value(rule.when, step, price)):
            return applies, 0.0
        paid = np.where(applies, self.value(rule.pay, step, price), 0.0) if counts_pay else 0.0
        for name, new in [(name, self.value(own, step, price)) for name, own in rule.sets]:
            self.state[name] = np.where(applies, new, self.state[name]) if np.ndim(applies) else new
        self.is_alive = self.is_alive & np.logical_not(applies & rule.end)
        return applies, paid


@dataclass(frozen=True)
class Today:
    """Today's rules, with a decision for each of their choices. As a payout it is what they pay."""

    timetable: Timetable
    state: Mapping[str, Any]
    decisions: tuple[bool, ...]

    @property
    def steps(self) -> list[Step]:
        """Without the choices that are declined."""
        rules, decisions = self.timetable.rule_set.rules, iter(self.decisions)
        return [step for step in self.timetable.today if not rules[step.rule].side or next(decisions)]

    def run(self, prices: Sequence[Any], decide: Decide = lambda truth: truth) -> tuple[Paths, list[tuple[Any, Any]]]:
        """And what `Paths.apply` returns for each of the `steps`."""
        paths = Paths(self.timetable, self.state, decide)
        return paths, [paths.apply(step, prices.__getitem__) for step in self.steps]

    def value(self, *prices: Any, decide: Decide = lambda truth: truth) -> Any:
        return sum((paid for _, paid in self.run(prices, decide)[1]), 0.0 * sum(prices))

    @np.errstate(all="ignore")
    def derivatives(self, *prices: Any) -> list[Any]:
        """The deltas and then the gammas, by central differences on the branch that the prices are on."""
        centre, units, pairs = np.array(np.broadcast_arrays(*prices), float), np.eye(len(prices)), pairs_of(len(prices))
        bumps = _BUMP * np.array(
            [np.where(own, own, initial or 1.0) for own, initial in zip(centre, self._initial, strict=False)]
        )
        signs = (1, 1), (1, -1), (-1, 1), (-1, -1)
        moves = np.array([0 * units[0], *(a * units[k] + b * units[m] for k, m in pairs for a, b in signs)])
        points = centre + moves.reshape(*moves.shape, *[1] * (centre.ndim - 1)) * bumps
        values = self.value(*points.swapaxes(0, 1), decide=lambda truth: truth[:1] if np.ndim(truth) else truth)
        deltas, gammas = [], []
        for (k, m), (up, across, back, down) in zip(
            pairs, values[1:].reshape(len(pairs), 4, *values.shape[1:]), strict=True
        ):
            deltas += [(up - down) / (4 * bumps[k])] * (k == m)
            bend = (up - across) - (back - down)
            gammas.append(bend * (abs(bend) > _ROUNDING * (1 + abs(up))) / (4 * bumps[k] * bumps[m]))
        return list(np.nan_to_num(deltas + gammas))

    @property
    def _initial(self) -> tuple[float | None, ...]:
        return *self.timetable.initial, None


class InState(NamedTuple):
    """The prices at which today's rules leave the product alive and in that state."""

    today: Today
    state: Mapping[str, Any]

    def holds(self, *prices: Any) -> Any:
        paths, _ = self.today.run(prices)
        holds = paths.is_alive
        for name, own in self.state.items():
            holds = holds & (abs(1.0 * paths.state[name] - own) <= 1e-10 * (1e-3 + abs(own)))
        return holds
