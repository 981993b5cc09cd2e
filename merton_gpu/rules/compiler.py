"""From the layers that the rules need to claims. Layers that never mix are solved apart, each on its own grid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..contracts.claims import CASH, EVERYWHERE, FIRST_PROBE, Box, Claim, Event, Flow, Payment, Settlement, States
from ..contracts.expressions import Expression, text_of
from ..contracts.formulas import Formula
from ..errors import InputError
from ..support import limits
from .boxes import Weights, as_payoffs, boxes_of, formula_of, pole_in
from .layers import Layer, Layers, Row, Rows, Stage, layers_in
from .piecewise import ANYWHERE, add_to, sum_of
from .timetable import Timetable
from .transitions import Gain, State, Transitions

Numbers = dict[Any, int]
"""Of the layers that hold these items."""
Shapes = list[tuple[Weights, Box]]
"""The boxes that a row already has, each with its indicator. A rebate outside one uses it again."""


class Compiler:
    def __init__(self, timetable: Timetable, notional: float, settlement: Settlement) -> None:
        self._timetable, self._notional, self._settlement = timetable, notional, settlement
        self.transitions = Transitions(timetable, timetable.rule_set.sums)
        self._layers, self._initial = Layers(self.transitions), timetable.initial

    def claims(self, state: Mapping[str, Any]) -> list[Claim]:
        """Of the dates after today. They add up to the value in that state."""
        held = self._layers.holdings(state)
        stages = self._layers.stages(held)
        return [self._with_states(self._claim(stages, held, own), stages, held, own) for own in _groups(stages)]

    def _with_states(self, claim: Claim, stages: list[Stage], held: dict[Layer, float], group: set[State]) -> Claim:
        """If it has layers for each value of one sum."""
        if not (claim.has_choices and len(self.transitions.sums) == 1):
            return claim
        sums = [{own.point[1] for own in rows if own.point[0]} for _, rows in stages]
        if not (extent := max(max(own) - min(own) for own in sums if own)):
            return claim
        unit = max(self._paid_for_a_unit(steps, own) for steps, _ in self._timetable.runs for own in group)
        fewer = partial(self._with_fewer, held, group, extent)
        return replace(claim, states=States(max(map(len, sums)), extent * unit, fewer))

    def _paid_for_a_unit(self, steps: tuple[Any, ...], state: State) -> float:
        effects = (self.transitions.effect(step, state) for step in steps)
        return max((abs(own) for effect in effects for (_, _, count), own in effect.paid.items() if count), default=0.0)

    def _with_fewer(self, held: dict[Layer, float], group: set[State], extent: float, count: int) -> Claim:
        return self._claim(self._layers.stages(held, extent / (count - 1)), held, group)

    def _claim(self, stages: list[Stage], held: dict[Layer, float], group: set[State]) -> Claim:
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
                    payments = _listed({before[own]: self._payments(rows[own]) for own in rows}) if is_paid else [()]
                    rows = {own: {(ANYWHERE, own): 1.0} for own in rows} if is_paid else rows
                    known[key] = self._events(rows, before, before if is_paid else {}), before
                else:
                    known[key] = self._events(rows, before, after), before
            of_date, after = known[key]
            events += [(time, event) for time in reversed(times) for event in of_date] if of_date else ()
        holdings = _listed({number: held[own] for own, number in after.items()}, 0.0)
        claim = Claim(tuple(payments), tuple(events[::-1]), tuple(holdings), barriers, rebate, self._settlement)
        claim = replace(claim, maturity=maturity, surviving=frozenset(range(0, claim.layers, 2) if surviving else ()))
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
                events.append(tuple(_listed({number: self._flows(row, after) for number, row in wanted.items()})))
                break
            numbers = {item: number for number, item in enumerate(items)}
            events.append(tuple(_listed({number: self._flows(row, numbers) for number, row in wanted.items()})))
            events.append(tuple([(Flow(1.0, k, is_positive_part=type(own) is Gain),) for own, k in numbers.items()]))
            terms = {k: own.terms if type(own) is Gain else ((own, 1.0),) for own, k in numbers.items()}
            wanted = {k: {(ANYWHERE, item): amount for item, amount in own} for k, own in terms.items()}
        is_idle = before == after and all(own in ((), (Flow(1.0, k),)) for k, own in enumerate(events[0]))
        return [] if is_idle and not events[1:] else events[::-1]

    def _flows(self, row: Row, numbers: Numbers) -> tuple[Flow, ...]:
        flows, by_item, shapes = list[Flow](), _by_item(row), Shapes()
        cash = by_item.pop(None, {})
        for item, weights in by_item.items():
            if type(item) in (Layer, Gain):
                flows += self._cuts(weights, numbers[item], 1.0, shapes)
            elif type(item) is int:
                flows += self._cuts(weights, FIRST_PROBE - item, self._notional, shapes)
            else:
                flows += [
                    Flow(amount, CASH, box, factor=own) for amount, box, own in self._paid(item, weights, cash, shapes)
                ]
        return (*flows, *self._cuts(cash, CASH, self._notional, shapes))

    def _cuts(self, weights: Weights, source: int, unit: float, shapes: Shapes) -> list[Flow]:
        boxed = {orthant: amount for orthant, amount in weights.items() if not orthant[-1]}
        flows = [
            Flow(unit * amount, source, factor=Formula(self._formula({orthant: 1.0}, None)[1], self._initial))
            for orthant, amount in weights.items()
            if orthant[-1]
        ]
        self._check_amounts(weights)
        for shape, box in shapes if boxed else ():
            orthant = max(shape)
            rest, amount = dict(boxed), boxed.get(orthant, 0.0) / shape[orthant]
            for own, each in shape.items() if amount else ():
                add_to(rest, own, -amount * each)
            if amount and rest.keys() <= {ANYWHERE}:
                if rest.get(ANYWHERE) == -amount:
                    return [*flows, Flow(-unit * amount, source, box, is_outside=True)]
                return [*flows, Flow(unit * amount, source, box), *(Flow(unit * own, source) for own in rest.values())]
        return flows + [Flow(unit * amount, source, box) for amount, box in self._boxes(boxed, shapes)]

    def _boxes(self, weights: Weights, shapes: Shapes) -> list[tuple[float, Box]]:
        boxes = boxes_of(weights, self._initial)
        if len(boxes) == 1 and boxes[0][1] != EVERYWHERE:
            shapes.append(({own: each / boxes[0][0] for own, each in weights.items()}, boxes[0][1]))
        return boxes

    def _paid(self, item: Any, weights: Weights, cash: Weights, shapes: Shapes) -> Iterator[Payment]:
        """For an item that depends on the prices."""
        self._check_amounts(weights)
        if (payoffs := as_payoffs(item, weights, cash, self._initial)) is None:
            amount, expression = self._formula(weights, item)
            yield Payment(self._notional * amount, payout=Formula(expression, self._initial))
        for payoff, own in (payoffs or {}).items():
            yield from (Payment(self._notional * amount, box, payoff) for amount, box in self._boxes(own, shapes))

    def _payments(self, row: Row) -> tuple[Payment, ...]:
        """All that are formulas become one."""
        flows = self._flows(row, {})
        payments = [Payment(own.amount, own.box, own.factor) for own in flows if not own.is_outside]
        for own in (own for own in flows if own.is_outside):
            payments += Payment(own.amount), Payment(-own.amount, own.box)
        formulas = [(amount, own.expression) for amount, _, own in payments if isinstance(own, Formula)]
        exact = tuple([own for own in payments if not isinstance(own.payout, Formula)])
        if not formulas:
            return exact
        total = sum_of((amount / self._notional, own) for amount, own in formulas)
        return *exact, Payment(self._notional, payout=Formula(total, self._initial))

    def _check_amounts(self, weights: Weights) -> None:
        if not (total := sum(map(abs, weights.values()))) <= limits.SHARE_OF_A_RULE:
            allowed = f"pay or multiply by this, and may by {limits.SHARE_OF_A_RULE:g} at most"
            raise InputError(f"{self._timetable.rule_set.source}rules", total, allowed)

    def _formula(self, weights: Weights, item: Expression | None) -> tuple[float, Expression]:
        if pole := pole_in(weights, item):
            at = ", ".join(f"x{k + 1} = {pole[k]:.4g}" for k, own in enumerate(self._initial) if own)
            shown = item or next(own for orthant in weights for own, _ in orthant[-1])
            allowed = f"has no finite value at or beside {at}. Keep it from there with `when`, `if` or `max`"
            raise InputError(f"{self._timetable.rule_set.source}an expression", text_of(shown), allowed)
        return formula_of(weights, item)


def _by_item(row: Row) -> dict[Any, Weights]:
    found: dict[Any, Weights] = {}
    for (orthant, item), amount in row.items():
        found.setdefault(item, {})[orthant] = amount
    return found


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
