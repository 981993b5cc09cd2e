"""From the layers that the rules need to claims. Layers that never mix are solved apart, each on its own grid."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..contracts.claims import EVERYWHERE, Box, Claim, Event, Flow, Payment, Settlement, States
from ..errors import InputError
from ..support import limits
from .flows import Flows, Numbers
from .layers import Layer, Layers, Row, Rows, Stage, layers_in
from .piecewise import ANYWHERE
from .timetable import Timetable
from .transitions import Gain, State, Transitions


class Compiler:
    def __init__(self, timetable: Timetable, notional: float, settlement: Settlement) -> None:
        self._timetable, self._notional, self._settlement = timetable, notional, settlement
        self.transitions = Transitions(timetable, timetable.rule_set.sums)
        self._layers, self._flows = Layers(self.transitions), Flows(self.transitions, notional)

    def claims(self, state: Mapping[str, Any]) -> list[Claim]:
        """Of the dates after today. They add up to the value in that state."""
        held = self._layers.holdings(state)
        stages = self._layers.stages(held)
        most_cash, unit = self._sizes(state)
        claims = ((self._claim(stages, held, own, most_cash), own) for own in _groups(stages))
        return [self._with_states(claim, stages, held, own, unit) for claim, own in claims]

    def _sizes(self, state: Mapping[str, Any]) -> tuple[float, float]:
        """About the most cash on any path, which ends only once; and the most that is paid for a unit of a sum."""
        rules, sums = self._timetable.rule_set.rules, self.transitions.sums
        paid, added, unit = defaultdict[Any, float](float), defaultdict[Any, float](float), 0.0
        for step, (_, terms, changes) in self.transitions.effects():
            cash = [(count, abs(own)) for (_, item, count), own in terms.items() if item is None or count]
            paid[step[:2]] = max(paid[step[:2]], sum([own for count, own in cash if not count]))
            unit = max([unit, *[own for count, own in cash if count]])
            increments = (a for _, each in changes for _, new in each if type(new) is tuple for k, a in new if not k)
            added[step[:2]] = max([added[step[:2]], *map(abs, increments)])
        total, last = unit * sum([abs(state[name]) for name in sums]), 0.0
        for steps, times in self._timetable.runs:
            for step in steps:
                is_last = rules[step.rule].end or times[0] == self._timetable.maturity
                total += len(times) * (paid[step[:2]] * (not is_last) + unit * added[step[:2]])
                last = max(last, paid[step[:2]] * is_last)
        return self._notional * (total + last), unit

    def _with_states(
        self, claim: Claim, stages: list[Stage], held: dict[Layer, float], group: set[State], unit: float
    ) -> Claim:
        """If it has layers for each value of one sum."""
        if not (claim.has_choices and len(self.transitions.sums) == 1):
            return claim
        sums = [{own.point[1] for own in rows if own.point[0]} for _, rows in stages]
        if not (extent := max([max(own) - min(own) for own in sums if own], default=0.0)):
            return claim
        fewer = partial(self._with_fewer, held, group, extent, claim.most_cash)
        return replace(claim, states=States(max(map(len, sums)), extent * unit, fewer))

    def _with_fewer(
        self, held: dict[Layer, float], group: set[State], extent: float, most_cash: float, count: int
    ) -> Claim:
        return self._claim(self._layers.stages(held, extent / (count - 1)), held, group, most_cash)

    def _claim(self, stages: list[Stage], held: dict[Layer, float], group: set[State], most_cash: float) -> Claim:
        """From the last date back."""
        (barriers, rebate, surviving), maturity = self._barriers(group), 0.0
        payments, events, after = list[tuple[Payment, ...]](), list[tuple[float, Event]](), Numbers()
        known: dict[tuple[int, int], tuple[list[Event], Numbers]] = {}
        numberings: dict[tuple[Layer, ...], Numbers] = {}
        for times, all_rows in reversed(stages):
            if (key := (id(all_rows), id(after))) not in known:
                rows = {own: row for own, row in all_rows.items() if own.state in group}
                before = numberings.setdefault(tuple(rows), _numbered(list(rows), surviving))
                if rows and not maturity:
                    maturity, is_paid = times[-1], all(map(_is_payment, rows.values()))
                    payments = (
                        _listed({before[own]: self._flows.payments(rows[own]) for own in rows}) if is_paid else [()]
                    )
                    rows = {own: {(ANYWHERE, own): 1.0} for own in rows} if is_paid else rows
                    known[key] = self._events(rows, before, before if is_paid else {}), before
                else:
                    known[key] = self._events(rows, before, after), before
            of_date, after = known[key]
            events += [(time, event) for time in reversed(times) for event in of_date] if of_date else ()
        holdings = _listed({number: held[own] for own, number in after.items()}, 0.0)
        layers = max([len(payments), *[len(event) for of_date, _ in known.values() for event in of_date]])
        claim = Claim(
            tuple(payments),
            tuple(events[::-1]),
            tuple(holdings),
            barriers,
            rebate,
            self._settlement,
            frozenset(range(0, layers, 2) if surviving else ()),
            maturity,
            most_cash,
        )
        if len(claim.factors) > limits.FORMULAS:
            allowed = f"have too many unlike payments that are no fixed amounts: there may be {limits.FORMULAS}"
            raise InputError(f"{self._timetable.rule_set.source}rules", len(claim.factors), allowed)
        return claim

    def _barriers(self, group: set[State]) -> tuple[Box, float, set[State]]:
        """And the rebate; and the states that go on beyond them, if some do."""
        differences = self._layers.differences
        if len(found := {differences.of(own)[2:] for own in group}) == 1:
            ((barriers, rebate),) = found
            return barriers, self._notional * rebate, set()
        (barriers, rebate), *others = found - {(EVERYWHERE, 0.0)}
        if others or rebate or min(barriers.high) < math.inf:
            allowed = "may set a flag that a choice, an end or a reset then depends on only at lower levels"
            raise differences.refusal(f"{allowed}, and only if no other rule is continuous")
        return barriers, 0.0, {own for own in group if differences.of(own).barriers == EVERYWHERE}

    def _events(self, rows: Rows, before: Numbers, after: Numbers) -> list[Event]:
        """In the order in which they are made, going back. A gain needs its own sum first, and then its positive
        part."""
        wanted, events = {before[own]: row for own, row in rows.items()}, list[Event]()
        while True:
            items = dict.fromkeys(item for row in wanted.values() for _, item in row if type(item) in (Layer, Gain))
            if Gain not in map(type, items):
                events.append(tuple(_listed({number: self._flows.of(row, after) for number, row in wanted.items()})))
                break
            numbers = {item: number for number, item in enumerate(items)}
            events.append(tuple(_listed({number: self._flows.of(row, numbers) for number, row in wanted.items()})))
            events.append(tuple([(Flow(1.0, k, is_positive_part=type(own) is Gain),) for own, k in numbers.items()]))
            terms = {k: own.terms if type(own) is Gain else ((own, 1.0),) for own, k in numbers.items()}
            wanted = {k: {(ANYWHERE, item): amount for item, amount in own} for k, own in terms.items()}
        is_idle = before == after and all(own in ((), (Flow(1.0, k),)) for k, own in enumerate(events[0]))
        return [] if is_idle and not events[1:] else events[::-1]


def _is_payment(row: Row) -> bool:
    return not any(type(item) in (Gain, int) for _, item in row)


def _listed(by_number: Mapping[int, Any], missing: Any = ()) -> list[Any]:
    return [by_number.get(number, missing) for number in range(max(by_number, default=-1) + 1)]


def _numbered(layers: list[Layer], surviving: set[State]) -> Numbers:
    """If some go on beyond the barriers, those have the even numbers."""
    if not surviving:
        return {own: number for number, own in enumerate(layers)}
    sides = ([own for own in layers if (own.state in surviving) != is_odd] for is_odd in (False, True))
    return {own: 2 * k + is_odd for is_odd, side in enumerate(sides) for k, own in enumerate(side)}


def _groups(stages: list[Stage]) -> list[set[State]]:
    """Of the states whose layers are made from each other."""
    groups: dict[State, set[State]] = {}
    for rows in {id(rows): rows for _, rows in stages}.values():
        for layer, row in rows.items():
            group = groups.setdefault(layer.state, {layer.state})
            for other in layers_in(item for _, item in row):
                if other.state not in group:
                    group |= groups.get(other.state, {other.state})
                    groups |= dict.fromkeys(group, group)
    return list({id(own): own for own in groups.values()}.values())
