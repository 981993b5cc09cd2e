"""Giving rules their dates, and the entries of their lists."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from ..contracts import schedules
from ..contracts.claims import Settlement
from ..contracts.schedules import CONTINUOUS, SAME_DATE
from ..errors import InputError
from ..support import limits
from .names import kind_of
from .parsing import COUNTER, SCHEDULE
from .rule_set import Rule, RuleSet, rule_set_of
from .timetable import Dates, Timetable


def schedule_of(rule: Rule, parameters: Mapping[str, Any]) -> Any:
    return parameters.get(rule.on, rule.on) if isinstance(rule.on, str) else rule.on


def _times(
    source: str, rules: Sequence[Rule], parameters: Mapping[str, Any], maturity: float
) -> list[tuple[float, ...]]:
    """For each rule, with the past ones. Times of different schedules that are meant for one date become equal."""
    listed: dict[Any, tuple[float, ...]] = {CONTINUOUS: ()}
    for number, rule in enumerate(rules, start=1):
        if (schedule := schedule_of(rule, parameters)) not in listed:
            field = source + (rule.on if rule.on is not schedule else f"rule {number}, on")
            listed[schedule] = times = (
                schedules.listed(field, schedule, maturity) if maturity >= 0 or isinstance(schedule, str) else schedule
            )
            if not isinstance(schedule, str) and any(b - a <= SAME_DATE * maturity for a, b in pairwise(times)):
                raise InputError(field, schedule, "must rise, and name no time twice")
    known: set[float] = set()
    for schedule in sorted(listed, key=lambda own: (not isinstance(own, str), len(listed[own]))):
        if known and listed[schedule] != (maturity,):
            snapped = schedules.snapped(listed[schedule], known, maturity)
            listed[schedule] = tuple(snapped) if len(set(snapped)) == len(snapped) else listed[schedule]
        known.update(listed[schedule])
    if len(known) > limits.DATES:
        raise InputError(f"{source}rules", len(known), f"may have at most {limits.DATES} dates in all")
    return [listed[schedule_of(rule, parameters)] for rule in rules]


def parsed(
    source: str, rules: Sequence[Rule], parameters: Mapping[str, Any], state: Mapping[str, Any], assets: int
) -> RuleSet:
    """It is made once for all products that have the same rules and kinds of names."""
    kinds = [tuple([(name, kind_of(name, own, rules)) for name, own in table.items()]) for table in (state, parameters)]
    continuous = tuple([schedule_of(rule, parameters) == CONTINUOUS for rule in rules])
    return rule_set_of(tuple(rules), continuous, *kinds, assets, source)


def timetable_of(
    source: str,
    rules: Sequence[Rule],
    parameters: Mapping[str, Any],
    state: Mapping[str, Any],
    initial: tuple[float | None, ...],
    maturity: float,
) -> Timetable:
    """With the past dates."""
    rule_set, all_dates = parsed(source, rules, parameters, state, sum(map(bool, initial))), []
    numbers = {name: own for name, own in parameters.items() if kind_of(name, own, rules) != SCHEDULE}
    lists = {name: own for name, own in numbers.items() if isinstance(own, tuple)}
    for rule, reads, own_times in zip(
        rule_set.rules, rule_set.reads, _times(source, rules, parameters, maturity), strict=True
    ):
        values = {name: own for name, own in lists.items() if name in reads}
        for name, own in values.items():
            if len(own) != len(own_times) or rule.is_continuous:
                dates = f"or have an entry for each of the {len(own_times)} dates of {rule.place.removeprefix(source)}"
                dates = f"since {rule.place.removeprefix(source)} is continuous" if rule.is_continuous else dates
                raise InputError(source + name, own, f"must be one number, {dates}; it has {len(own)}")
        values |= {COUNTER: tuple(map(float, range(1, len(own_times) + 1)))} if COUNTER in reads else {}
        dates_of_rule = Dates(own_times, values)
        all_dates.append(dates_of_rule.kept(0, -1) if rule.side and maturity in own_times[-1:] else dates_of_rule)
    scalars = {name: own for name, own in numbers.items() if name not in lists}
    return Timetable(rule_set=rule_set, dates=tuple(all_dates), parameters=scalars, initial=initial, maturity=maturity)


def paying_times(timetable: Timetable) -> list[float]:
    """The dates on which any rule may pay."""
    rules = zip(timetable.rule_set.rules, timetable.dates, strict=True)
    return sorted({time for rule, dates in rules if rule.pay for time in dates.times})


def settlement_of(timetable: Timetable, lag: float, paid: tuple[float, ...], spread: float) -> Settlement:
    for rule in timetable.rule_set.rules if lag or paid else ():
        if rule.is_continuous and rule.pay:
            raise InputError(f"{rule.place}, on", CONTINUOUS, "pays its rebate at once, so no payment may be late")
    times = paying_times(timetable) if paid else []
    if len(paid) != len(times):
        allowed = f"must have an entry for each of the {len(times)} dates on which a rule may pay; it has {len(paid)}"
        raise InputError("payment_times", paid, allowed)
    for time, own in zip(times, paid, strict=True):
        if not -SAME_DATE <= own - time <= limits.PAYMENT_LAG:
            raise InputError("payment_times", own, f"must be within a year after its date, at {time:g}")
    return Settlement(lag, tuple([(time, max(own - time, 0.0)) for time, own in zip(times, paid, strict=True)]), spread)
