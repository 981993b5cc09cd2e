"""Expressions as functions of the prices, in a form in which equal ones cancel.

Each is a sum of terms: a number × the indicator of an orthant × an item × a count. An *orthant* is where each
performance is above its level. Their indicators are independent, and the product of two is a third, so that any
condition on `worst`, `best` or one asset has one such sum. Any other comparison is one more coordinate with a level.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ..contracts.expressions import (
    ARITHMETIC,
    COMPARISONS,
    ON_LEVEL,
    PAYOFF,
    PERFORMANCES,
    PRICES,
    Expression,
    Node,
    compare,
)
from ..support import limits

Levels = tuple[tuple[Expression, float], ...]
Orthant = tuple[float, float, float, Levels]
"""The level of each performance, and then other expressions with theirs."""
Term = tuple[Orthant, Any, int]
"""The item is None for 1; or else an expression, or anything that only enters linearly. The count is the number from 1
of one of the `sums`, or 0 for none."""
Piecewise = dict[Term, float]
Value = Piecewise | float
"""A constant stays a number, or a flag."""

NO_LEVEL = -1.0
ANYWHERE: Orthant = NO_LEVEL, NO_LEVEL, NO_LEVEL, ()
CONSTANT: Term = ANYWHERE, None, 0
ONE: Piecewise = {CONSTANT: 1.0}

_DIGITS = 12
"""After the first. Levels that agree to so many are one."""
_ROUNDS = 10
"""Splitting into cases may take as long as so many of the largest products."""
_CANCELLED = 1e-12
"""Of an amount: a sum that is left with less is zero."""


_text = lru_cache(4096)(repr)


class NoValue(Exception):
    """An expression has no finite value at any prices, as 1 / 0 has not."""


class TooIntricate(Exception):
    """An expression has more than `limits.CASES` terms or cases."""


def rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}e}") + 0.0


def lifted(value: Value) -> Piecewise:
    return value if isinstance(value, dict) else ONE if value == 1 else {CONSTANT: float(value)} if value else {}


def add_to(total: dict[Any, float], key: Any, amount: float) -> None:
    if key not in total:
        total[key] = amount
    elif abs(left := total[key] + amount) < _CANCELLED * abs(amount):
        del total[key]
    else:
        total[key] = left


def plus(first: Piecewise, second: Piecewise, factor: float = 1.0) -> Piecewise:
    total = dict(first)
    for term, amount in second.items() if factor else ():
        if term in total:
            add_to(total, term, factor * amount)
        else:
            total[term] = factor * amount
    return total


def meet(first: Orthant, second: Orthant) -> Orthant:
    (a1, a2, a3, others), (b1, b2, b3, more) = first, second
    both = _higher(others, more) if others and more else others or more
    return a1 if a1 > b1 else b1, a2 if a2 > b2 else b2, a3 if a3 > b3 else b3, both


@lru_cache(4096)
def _higher(first: Levels, second: Levels) -> Levels:
    levels = dict(first)
    levels |= {own: max(level, levels.get(own, level)) for own, level in second}
    return tuple([(own, levels[own]) for own in sorted(levels, key=_text)])


def times(first: Piecewise, second: Piecewise) -> Piecewise:
    """At most one of them has counts."""
    if first is ONE or second is ONE:
        return second if first is ONE else first
    if len(first) * len(second) > limits.CASES:
        raise TooIntricate
    total: Piecewise = {}
    for (orthant, item, count), amount in first.items():
        for (other, second_item, second_count), factor in second.items():
            both = other if orthant is ANYWHERE else orthant if other is ANYWHERE else meet(orthant, other)
            own = second_item if item is None else item if second_item is None else Node("*", (item, second_item))
            add_to(total, (both, own, count + second_count), amount * factor)
    return total


def either(holds: Piecewise, first: Piecewise, second: Piecewise) -> Piecewise:
    if not second or first == second:
        return second or times(holds, first)
    return plus(second, times(holds, plus(first, second, -1.0)))


def cases(value: Piecewise) -> list[tuple[Piecewise, Piecewise]]:
    """Indicators that add up to 1, each with what the value is there, which has no orthant."""
    by_orthant: dict[Orthant, Piecewise] = {}
    for (orthant, item, count), amount in value.items():
        by_orthant.setdefault(orthant, {})[ANYWHERE, item, count] = amount
    found = [(ONE, by_orthant.pop(ANYWHERE, {}))]
    for orthant, more in by_orthant.items():
        by_value, indicator = dict[frozenset[Any], tuple[Piecewise, Piecewise]](), {(orthant, None, 0): 1.0}
        for region, own in found:
            inside = times(region, indicator)
            for part, there in ((inside, plus(own, more)), (plus(region, inside, -1.0), own)):
                if part:
                    known = by_value.get(key := frozenset(there.items()))
                    by_value[key] = plus(known[0], part) if known else part, there
        found = list(by_value.values())
        if len(by_orthant) * sum([len(region) for region, _ in found]) > _ROUNDS * limits.CASES:
            raise TooIntricate
    return found


def joined(parts: Iterable[tuple[Piecewise, Piecewise]]) -> Piecewise:
    """The inverse of `cases`."""
    total: Piecewise = {}
    for region, own in parts:
        for term, amount in times(region, own).items():
            add_to(total, term, amount)
    return total


def sum_of(terms: Iterable[tuple[float, Expression | None]]) -> Expression:
    """Σ amount × expression, in which None is 1."""
    each = [amount if own is None else own if amount == 1 else Node("*", (amount, own)) for amount, own in terms]
    while len(each) > 1:  # In pairs, which keeps the tree shallow.
        each = [
            Node("+", pair) if pair[1:] else pair[0] for k in range(0, len(each), 2) if (pair := (*each[k : k + 2],))
        ]
    return each[0] if each else 0.0


def _expression(smooth: Piecewise) -> Expression:
    return sum_of((amount, item) for (_, item, _), amount in smooth.items())


def _is_constant(value: Piecewise) -> bool:
    return not value or (len(value) == 1 and CONSTANT in value)


def extreme_of(item: Any) -> tuple[str, tuple[int, ...]] | None:
    """If it is the min or the max of some performances: which, and of which assets. One is the min of itself."""
    operation, names = item if isinstance(item, Node) else ("min", (item,))
    is_extreme = operation in ("min", "max") and all(own in PERFORMANCES for own in names)
    return (operation, tuple(map(PERFORMANCES.index, names))) if is_extreme else None


def above(assets: Iterable[int], level: float) -> Piecewise:
    """The indicator that all those performances are."""
    levels = [NO_LEVEL] * 3
    for asset in assets:
        levels[asset] = level
    return {((levels[0], levels[1], levels[2], ()), None, 0): 1.0}


class Algebra:
    """It gives an expression's `Value`. A price on a level has no chance, unless `keeps_ties` says that it is
    today's."""

    def __init__(self, initial: tuple[float | None, ...], keeps_ties: bool) -> None:
        self._keeps_ties, self._initial = keeps_ties, initial

    def _asset(self, name: str) -> Piecewise:
        asset = int(name[1]) - 1
        return {(ANYWHERE, PERFORMANCES[asset], 0): (name in PRICES and self._initial[asset]) or 1.0}

    def value(self, expression: Expression, names: Mapping[str, Value]) -> Value:
        if not isinstance(expression, Node):
            if not isinstance(expression, str):
                return expression
            return names[expression] if expression in names else self._asset(expression)
        operation, operands = expression
        if operation == "if":
            holds = self.value(operands[0], names)
            if not isinstance(holds, dict):
                return self.value(operands[1 if holds else 2], names)
            return either(holds, lifted(self.value(operands[1], names)), lifted(self.value(operands[2], names)))
        if operation == PAYOFF or (
            operation in ("min", "max") and operands[0] in PERFORMANCES and extreme_of(expression)
        ):
            return {(ANYWHERE, expression, 0): 1.0}
        values = [self.value(own, names) for own in operands]
        if dict not in map(type, values):
            return _of_constants(operation, values)
        found = self._operate(operation, list(map(lifted, values)))
        return found.get(CONSTANT, 0.0) if _is_constant(found) else found

    def _operate(self, operation: str, values: list[Piecewise]) -> Piecewise:
        first, last = values[0], values[-1]
        if operation in ("+", "-"):
            return plus(first, last, 1.0 if operation == "+" else -1.0)
        if operation in ("*", "and"):
            return reduce(times, values)
        if operation in COMPARISONS:
            return self._compared(operation, plus(first, last, -1.0))
        if operation == "or":
            return reduce(lambda a, b: plus(plus(a, b), times(a, b), -1.0), values)
        if operation == "not":
            return plus(ONE, first, -1.0)
        if operation == "abs":
            return self._operate("max", [first, plus({}, first, -1.0)])
        if operation in ("min", "max"):
            return reduce(lambda a, b: self._extreme(operation, a, b), values)
        if operation == "/":
            return times(first, joined((region, _applied("/", [ONE, own])) for region, own in cases(last)))
        if len(values) == 1:
            return joined((region, _applied(operation, [own])) for region, own in cases(first))
        pairs = ((times(one, other), [a, b]) for one, a in cases(first) for other, b in cases(last))
        return joined((region, _applied(operation, both)) for region, both in pairs)

    def _extreme(self, operation: str, first: Piecewise, second: Piecewise) -> Piecewise:
        for one, other in ((first, second), (second, first)):
            if math.isinf(other.get(CONSTANT, 0.0)):
                return one if (other[CONSTANT] > 0) == (operation == "min") else other
        is_above = self._compared(">", plus(first, second, -1.0))
        return either(is_above, *((second, first) if operation == "min" else (first, second)))

    def _compared(self, operation: str, difference: Piecewise) -> Piecewise:
        """The indicator that it stands so to zero."""
        if operation in ("==", "!="):
            equal = plus(self._compared(">=", difference), self._compared(">", difference), -1.0)
            return equal if operation == "==" else plus(ONE, equal, -1.0)
        if operation[0] == "<":
            return plus(ONE, self._compared(">" if operation == "<=" else ">=", difference), -1.0)
        return joined((region, self._positive(own, operation == ">")) for region, own in cases(difference))

    def _positive(self, smooth: Piecewise, is_strict: bool) -> Piecewise:
        constant = smooth.get(CONSTANT, 0.0)
        items = [(item, amount) for (_, item, _), amount in smooth.items() if item is not None and amount]
        if math.isnan(constant) or not math.isfinite(sum([amount for _, amount in items])):
            raise NoValue
        if not (items and math.isfinite(constant)):
            return ONE if constant > 0 or (constant == 0 and not is_strict) else {}
        if len(items) > 1:
            items.sort(key=repr)
        slope = items[0][1]
        level, is_strict = rounded(-constant / slope), is_strict == (slope > 0)
        if math.isinf(level):
            return ONE if constant > 0 else {}
        if len(items) == 1 and (extreme := extreme_of(items[0][0])):
            holds = self._extreme_above(*extreme, level, is_strict)
        else:  # Such an expression may equal its level over a whole region, as x1 − worst does.
            level += ON_LEVEL * (abs(level) or 1) * (1 if is_strict else -1)
            other = sum_of((rounded(amount / slope), item) for item, amount in items)
            holds = {((NO_LEVEL, NO_LEVEL, NO_LEVEL, ((other, level),)), None, 0): 1.0}
        return holds if slope > 0 else plus(ONE, holds, -1.0)

    def _extreme_above(self, operation: str, assets: tuple[int, ...], level: float, is_strict: bool) -> Piecewise:
        if level < 0 or (level == 0 and not is_strict):
            return ONE
        level *= 1 + self._keeps_ties * (ON_LEVEL if is_strict else -ON_LEVEL)
        if operation == "min":
            return above(assets, level)
        return self._operate("or", [above([asset], level) for asset in assets])


def _applied(operation: str, operands: list[Piecewise]) -> Piecewise:
    """To values that have no orthants. What has no value stays an expression, as a condition may yet rule it out."""
    if all(map(_is_constant, operands)):
        found = _of_constants(operation, [own.get(CONSTANT, 0.0) for own in operands])
        if math.isfinite(found):
            return lifted(found)
    return {(ANYWHERE, Node(operation, tuple(map(_expression, operands))), 0): 1.0}


def _of_constants(operation: str, values: list[Any]) -> Any:
    if operation in ("+", "-", "*"):
        first, second = values
        return first + second if operation == "+" else first - second if operation == "-" else first * second
    if operation in ("min", "max", "and", "or"):
        if any(map(math.isnan, values)):
            return math.nan
        return min(values) if operation in ("min", "and") else max(values)
    if operation in ("not", "abs"):
        return not values[0] if operation == "not" else abs(values[0])
    if operation in COMPARISONS:
        with np.errstate(all="ignore"):
            return bool(compare(operation, float(values[0]), float(values[1])))
    with np.errstate(all="ignore"):
        return float(ARITHMETIC[operation](*map(float, values)))
