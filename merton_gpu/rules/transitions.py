"""What one date's rules do from one state, at all prices at once."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ..contracts.expressions import PRICES
from ..errors import InputError
from .piecewise import (
    ANYWHERE,
    CONSTANT,
    ONE,
    Algebra,
    NoValue,
    Piecewise,
    cases,
    either,
    joined,
    lifted,
    plus,
    rounded,
    times,
)
from .rule_set import RuleKey
from .timetable import LAST, NO_PROBE, Step, Steps, Timetable

State = tuple[Any, ...]
"""A value for each name. That of a sum is linear in the sums before the date: pairs of a count and what multiplies it,
numbered as in a `Term`."""
Changes = tuple[tuple[int, Any], ...]
"""Places in a `State`, with their new values."""
Regions = dict[State, Piecewise]
"""The indicator of the prices at which the product is alive in each state."""


class After(NamedTuple):
    """An item: the value just after the date, in that state."""

    state: State


class Gain(NamedTuple):
    """An item: the positive part of a sum of others."""

    terms: tuple[tuple[Any, float], ...]
    is_gain: bool = True
    """It tells this tuple from the other items."""


class Effect(NamedTuple):
    holds: Piecewise
    paid: Piecewise
    changes: list[tuple[Piecewise, Changes]]
    """With indicators that add up to 1."""


def changed(state: State, changes: Changes) -> State:
    values = list(state)
    for place, value in changes:
        values[place] = value
    return tuple(values)


class Transitions:
    """The `sums` stay unknowns. A probe is an item that is its number."""

    def __init__(self, timetable: Timetable, sums: tuple[str, ...] = (), keeps_ties: bool = False) -> None:
        self.timetable, self.sums, self._rule_set = timetable, sums, timetable.rule_set
        names, all_reads, parameters = timetable.rule_set.state, self._rule_set.reads, timetable.parameters.items()
        self._parameters = [[own for own in parameters if own[0] in reads] for reads in all_reads]
        self._context = [
            (sums, keeps_ties, () if reads.isdisjoint(PRICES) else timetable.initial) for reads in all_reads
        ]
        self._places = [[k for k, name in enumerate(names) if name in reads] for reads in self._rule_set.reads]
        self.unknowns: Changes = tuple([(names.index(name), ((k, 1.0),)) for k, name in enumerate(sums, start=1)])
        self._effects: dict[tuple[Any, ...], Effect] = {}
        self._values: dict[tuple[Steps, State], Piecewise] = {}

    def state_of(self, values: Mapping[str, Any]) -> State:
        return changed(tuple([values[name] for name in self._rule_set.state]), self.unknowns)

    def effect(self, step: Step, state: State) -> Effect:
        key = step.rule, step.values, *[state[place] for place in self._places[step.rule]]
        if (found := self._effects.get(key)) is None:
            names = self._rule_set.state
            known = *self._parameters[step.rule], *step.values, *[(names[k], state[k]) for k in self._places[step.rule]]
            try:
                found = self._effects[key] = _effect(self._rule_set.keys[step.rule], known, *self._context[step.rule])
            except NoValue:
                shown = {name: own for name, own in known if name not in self.sums}
                raise InputError(self._rule_set.rules[step.rule].place, shown, "has no finite value") from None
        return found

    def effects(self) -> Iterator[tuple[Step, Effect]]:
        """All that have been asked for."""
        return ((Step(*key[:2]), own) for key, own in self._effects.items())

    def value(self, steps: Steps, state: State) -> Piecewise:
        """Just before these steps."""
        if not steps or steps[0] is LAST:
            return {} if steps else {(ANYWHERE, After(state), 0): 1.0}
        if (found := self._values.get((steps, state))) is None:
            found = self._values[steps, state] = self._value(steps[0], steps[1:], state)
        return found

    def _value(self, step: Step, later: Steps, state: State) -> Piecewise:
        rule, (holds, taken, changes) = self._rule_set.rules[step.rule], self.effect(step, state)
        if not holds:
            return self.value(later, state)
        if step.probe != NO_PROBE:
            taken = plus(taken, {(ANYWHERE, step.probe, 0): 1.0})
        for region, own in () if rule.end else changes:
            after = times(region, self.value(later, changed(state, own) if own else state))
            taken = plus(after, taken) if taken else after
        if rule.side:  # max(a, b) = a + (b − a)⁺. If it ends, a is what it pays, and b is needed no further.
            first, second = (taken, self.value(later, state))[:: 1 if rule.end else -1]
            gains = ((region, _gain(own, rule.side)) for region, own in cases(plus(second, first, -1.0)))
            taken = plus(first, joined(gains), rule.side)
        return taken if holds is ONE else either(holds, taken, self.value(later, state))

    def spread(self, step: Step, regions: Regions, may_decline: bool = True) -> tuple[Regions, bool]:
        """Forwards: the regions after a step, and whether it applies anywhere."""
        rule, after, applies = self._rule_set.rules[step.rule], Regions(), False
        for state, region in regions.items():
            holds, _, changes = self.effect(step, state)
            inside = times(region, holds)
            applies |= bool(inside)
            reached = [(state, region if rule.side and may_decline else plus(region, inside, -1.0))]
            reached += [(changed(state, own), times(inside, where)) for where, own in changes if not rule.end]
            for own, where in reached:
                if where:
                    after[own] = plus(after[own], where) if own in after else where
        return after, applies

    def states_after(self, steps: Iterable[Step], state: State) -> list[State]:
        """With each choice taken."""
        regions = {state: ONE}
        for step in steps:
            regions = self.spread(step, regions, may_decline=False)[0]
        return list(regions)


@lru_cache(1024)
def _effect(
    key: RuleKey, known: tuple[tuple[str, Any], ...], sums: tuple[str, ...], keeps_ties: bool, initial: tuple[Any, ...]
) -> Effect:
    """The rows of a book share it, if they agree in all that the rule reads."""
    rule, state, value = key.rule, key.state, Algebra(initial, keeps_ties).value
    names = {name: {(ANYWHERE, None, k): a for k, a in own} if type(own) is tuple else own for name, own in known}
    if not (holds := lifted(value(rule.when, names))):
        return Effect({}, {}, [])
    changes: list[tuple[Piecewise, Changes]] = [(ONE, ())]
    for name, expression in rule.sets:
        kind = tuple if name in sums else bool if name in key.flags else float
        options = [
            (region, (state.index(name), _settled(own, kind)))
            for region, own in cases(lifted(value(expression, names)))
        ]
        pairs = ((times(one, other), (*before, new)) for one, before in changes for other, new in options)
        changes = [own for own in pairs if own[0]]
    if not math.isfinite(sum((paid := lifted(value(rule.pay, names))).values())):
        raise NoValue
    return Effect(holds, paid, changes)


def _settled(value: Piecewise, kind: type) -> Any:
    """As a `State` holds a sum, a flag or a count."""
    if any(item is not None or not math.isfinite(amount) for (_, item, _), amount in value.items()):
        raise NoValue
    if kind is tuple:
        return tuple(sorted([(count, rounded(amount)) for (_, _, count), amount in value.items()]))
    return bool(value) if kind is bool else rounded(value.get(CONSTANT, 0.0))


def _gain(smooth: Piecewise, side: int) -> Piecewise:
    if not smooth.keys() - {CONSTANT}:
        return lifted(max(side * smooth.get(CONSTANT, 0.0), 0.0))
    return {(ANYWHERE, Gain(tuple([(term, side * amount) for term, amount in smooth.items()])), 0): 1.0}
