"""A product with probes: amounts of zero that it pays in the cases whose chances are wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from ..contracts.expressions import Node
from .product import RuleProduct
from .rule_set import ParsedRule
from .timetable import Dates


def probed(product: RuleProduct, state: Mapping[str, Any], times: Sequence[float], by_rule: bool) -> RuleProduct:
    """After today, in that state. Two rules follow its own: the first applies wherever it is still alive at those
    times, and the second where it is knocked in at maturity. Those have probes, as all do if it is `by_rule`.

    What it pays matters only to a choice.
    """
    timetable, rule_set = product.timetable.after_today(), product.timetable.rule_set
    has_choice = any(rule.side and dates.times for rule, dates in zip(rule_set.rules, timetable.dates, strict=True))
    rules = [
        rule._replace(pay=rule.pay if has_choice else 0.0, end=rule.end and not is_final(product, number))
        for number, rule in enumerate(rule_set.rules)
    ]
    flags = tuple(name if own else Node("not", (name,)) for name, own in rule_set.knocked_in.items())
    rules += ParsedRule("alive"), ParsedRule("knocked in", Node("or", (False, *flags)))
    dates = [*timetable.dates, Dates(tuple(times)), Dates((timetable.maturity,))]
    first = 0 if by_rule else len(timetable.dates)
    numbers = accumulate((len(own.times) for own in dates[first:]), initial=0)
    dates[first:] = [own._replace(first_probe=number) for own, number in zip(dates[first:], numbers, strict=False)]
    timetable = replace(timetable, rule_set=replace(rule_set, rules=tuple(rules)), dates=tuple(dates))
    return replace(product, timetable=timetable, state=state, owed=())


def is_final(product: RuleProduct, number: int) -> bool:
    """Whether that rule applies at maturity whatever happens. Its end is no call."""
    timetable = product.timetable
    return timetable.rule_set.rules[number].when is True and timetable.dates[number].times == (timetable.maturity,)
