"""From a layer's value just before a date to its flows, or at maturity its payments."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from ..contracts.claims import CASH, EVERYWHERE, FIRST_PROBE, Box, Flow, Payment
from ..contracts.expressions import Expression, text_of
from ..contracts.formulas import Formula
from ..errors import InputError
from ..support import limits
from .boxes import Weights, as_payoffs, boxes_of, formula_of, pole_in
from .layers import Layer, Row
from .piecewise import ANYWHERE, CONSTANT, Orthant, add_to, sum_of
from .transitions import Gain, Transitions

Numbers = dict[Any, int]
"""Of the layers that hold these items."""


class _Shape(NamedTuple):
    """A box that a row already has, with its indicator. A rebate outside it uses it again."""

    indicator: tuple[tuple[Orthant, float], ...]
    box: Box


class _Cut(NamedTuple):
    """A flow, short of its source."""

    amount: float
    box: Box = EVERYWHERE
    is_outside: bool = False
    factor: Formula | None = None


class Flows:
    def __init__(self, transitions: Transitions, notional: float) -> None:
        self._transitions, self._notional = transitions, notional
        self._initial, self._source = transitions.timetable.initial, transitions.timetable.rule_set.source
        self._known: dict[tuple[Any, ...], tuple[list[_Cut], _Shape | None]] = {}

    @cached_property
    def _watched(self) -> set[Orthant]:
        """Those that a knock-in must stay in. Each keeps a box of its own, so that its dates can be thinned."""
        watches = self._transitions.timetable.rule_set.watches
        sides = (own.holds.keys() - {CONSTANT} for step, own in self._transitions.effects() if step.rule in watches)
        return {orthant for own in sides if len(own) == 1 for orthant, _, _ in own}

    def of(self, row: Row, numbers: Numbers) -> tuple[Flow, ...]:
        by_item: dict[Any, Weights] = {}
        for (orthant, item), amount in row.items():
            by_item.setdefault(item, {})[orthant] = amount
        flows, cash, shape = list[Flow](), by_item.pop(None, {}), None
        for item, weights in (*by_item.items(), (None, cash)):
            if type(item) is Layer or type(item) is Gain:
                source, unit = numbers[item], 1.0
            elif item is None or type(item) is int:
                source, unit = CASH if item is None else FIRST_PROBE - item, self._notional
            else:
                for payout, cuts, own in self._payouts(item, weights, cash):
                    flows += [Flow(self._notional * cut.amount, CASH, cut.box, factor=payout) for cut in cuts]
                    shape = shape or own
                continue
            cuts, own = self._cuts(weights, shape, is_cash=item is None)
            flows += [Flow(unit * amount, source, box, side, False, factor) for amount, box, side, factor in cuts]
            shape = shape or own
        return tuple(flows)

    def payments(self, row: Row) -> tuple[Payment, ...]:
        """All that are formulas become one."""
        payments, formulas = list[Payment](), list[tuple[float, Expression | None]]()
        for amount, _, box, is_outside, _, payout in self.of(row, {}):
            if isinstance(payout, Formula):
                formulas.append((amount / self._notional, payout.expression))
            else:
                payments += (Payment(amount), Payment(-amount, box)) if is_outside else (Payment(amount, box, payout),)
        if formulas:
            payments.append(Payment(self._notional, payout=Formula(sum_of(formulas), self._initial)))
        return tuple(payments)

    def _payouts(self, item: Any, weights: Weights, cash: Weights) -> Iterator[tuple[Any, list[_Cut], _Shape | None]]:
        """For an item that depends on the prices."""
        self._check_amounts(weights)
        if (payoffs := as_payoffs(item, weights, cash, self._initial)) is None:
            amount, formula = self._formula(weights, item)
            yield formula, [_Cut(amount)], None
        yield from ((payoff, *self._cuts(own, None)) for payoff, own in (payoffs or {}).items())

    def _cuts(self, weights: Weights, shape: _Shape | None, is_cash: bool = False) -> tuple[list[_Cut], _Shape | None]:
        """And their own shape, if they are one box. Many layers have the same weights.

        The amounts of cash often change from date to date, so there each orthant that is no box has its own formula.
        """
        if (found := self._known.get(key := (shape, is_cash, *weights.items()))) is None:
            self._check_amounts(weights)
            boxed = {orthant: amount for orthant, amount in weights.items() if not orthant[-1]}
            others = [{own: weights[own]} for own in weights if own not in boxed]
            if others and not is_cash:
                boxed = {ANYWHERE: weights[ANYWHERE]} if ANYWHERE in weights else {}
                others = [{own: amount for own, amount in weights.items() if own not in boxed}]
            cuts = (shape and _by_shape(boxed, shape)) or [
                _Cut(*own) for own in boxes_of(boxed, self._initial, self._watched)
            ]
            is_box = len(cuts) == 1 and cuts[0].box != EVERYWHERE and not cuts[0].is_outside
            own = _Shape(tuple([(k, a / cuts[0].amount) for k, a in boxed.items()]), cuts[0].box) if is_box else None
            cuts += [_Cut(amount, factor=formula) for amount, formula in map(self._formula, others)]
            found = self._known[key] = cuts, own
        return found

    def _check_amounts(self, weights: Weights) -> None:
        if not (total := sum(map(abs, weights.values()))) <= limits.SHARE_OF_A_RULE:
            allowed = f"pay or multiply by this, and may by {limits.SHARE_OF_A_RULE:g} at most"
            raise InputError(f"{self._source}rules", total, allowed)

    def _formula(self, weights: Weights, item: Expression | None = None) -> tuple[float, Formula]:
        if pole := pole_in(weights, item):
            at = ", ".join(f"x{k + 1} = {pole[k]:.4g}" for k, own in enumerate(self._initial) if own)
            shown = item or next(own for orthant in weights for own, _ in orthant[-1])
            allowed = f"has no finite value at or beside {at}. Keep it from there with `when`, `if` or `max`"
            raise InputError(f"{self._source}an expression", text_of(shown), allowed)
        amount, expression = formula_of(weights, item)
        return amount, Formula(expression, self._initial)


def _by_shape(weights: Weights, shape: _Shape) -> list[_Cut]:
    """If they are a constant and a multiple of its indicator."""
    (orthant, each), rest = max(shape.indicator), dict(weights)
    amount = weights.get(orthant, 0.0) / each
    for own, each in shape.indicator if amount else ():
        add_to(rest, own, -amount * each)
    if not (amount and rest.keys() <= {ANYWHERE}):
        return []
    if rest.get(ANYWHERE) == -amount:
        return [_Cut(-amount, shape.box, is_outside=True)]
    return [_Cut(amount, shape.box), *map(_Cut, rest.values())]
