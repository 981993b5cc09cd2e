"""Rules as they are written; and parsed, with all that can be checked without their dates and numbers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..contracts import schedules
from ..contracts.expressions import COMPARISONS, PERFORMANCES, PRICES, Expression, Node, names_in
from ..errors import InputError
from ..support import checks, limits
from ..support.toml import nearest
from .parsing import COUNTER, FLAG, NUMBER, parse

SIDES = {"holder": 1, "issuer": -1}
"""The sign of a gain to the holder that makes each side choose."""
OF_ASSETS = frozenset((*PRICES, *PERFORMANCES))

_ON_FLAGS = (*COMPARISONS, "and", "or", "not")


@dataclass(frozen=True, kw_only=True, slots=True)
class Rule:
    """On each date of the schedule `on`, `when` its condition holds, it pays the share `pay` of the notional, gives the
    state the values in `set`, and may `end` the product. With a `choice`, it applies only if the "holder" or the
    "issuer" gains by it.

    `on` may name a parameter. The expressions are text, and all see the state from before this rule.
    """

    on: Any
    when: str | bool = True
    pay: str | float = 0.0
    set: Mapping[str, str | float] = field(default_factory=dict)
    end: bool = False
    choice: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.set, Mapping) and all(isinstance(name, str) for name in self.set)):
            raise InputError("set", self.set, "must give names of the state their new values, as in { hit = true }")
        checked = {
            "on": as_word(self.on) if isinstance(self.on, str) else schedules.checked("on", self.on),
            "when": _constant_or_text("when", self.when),
            "pay": _constant_or_text("pay", self.pay),
            "set": {name: _constant_or_text(f"set.{name}", own) for name, own in self.set.items()},
            "end": checks.flag("end", self.end),
            "choice": None if self.choice is None else checks.choice("choice", as_word(str(self.choice)), SIDES),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash((self.on, self.when, self.pay, *self.set.items(), self.end, self.choice))

    def __eq__(self, other: object) -> bool:
        """True is not 1 here, since a flag and a number are checked differently."""
        return self is other or (type(other) is Rule and repr(self) == repr(other))


def as_word(text: str) -> str:
    """A schedule's or a side's name may be in any case. A parameter's may not."""
    return word if (word := text.strip().lower()) in (*schedules.WORDS, schedules.CONTINUOUS, *SIDES) else text.strip()


def _constant_or_text(name: str, given: Any) -> Any:
    if isinstance(given, str | bool | np.bool_):
        return str(given) if isinstance(given, str) else bool(given)
    if not isinstance(given, Real):
        raise InputError(name, given, "must be an expression in quotes, or a constant; a list belongs in a parameter")
    return checks.number(name, given, -limits.AMOUNT, limits.AMOUNT)


class ParsedRule(NamedTuple):
    place: str
    """How an error names it."""
    when: Expression = True
    pay: Expression = 0.0
    sets: tuple[tuple[str, Expression], ...] = ()
    end: bool = False
    side: int = 0
    """That of its choice, if it has one."""
    is_continuous: bool = False
    text: str = ""
    """Of its condition."""

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.when, self.pay, *(own for _, own in self.sets)

    @property
    def only_sets(self) -> bool:
        return not (self.pay or self.end or self.side)


@dataclass(frozen=True, eq=False)
class RuleKey:
    """A rule with the names of the state. It is hashed by its identity, which is quick."""

    rule: ParsedRule
    state: tuple[str, ...]
    flags: frozenset[str]


@dataclass(frozen=True)
class RuleSet:
    """What all rows of one file share."""

    rules: tuple[ParsedRule, ...]
    state: tuple[str, ...]
    flags: frozenset[str]
    """Those of the state."""
    source: str = ""
    """What an error's field starts with: the file, if there is one."""

    @cached_property
    def keys(self) -> tuple[RuleKey, ...]:
        return tuple(RuleKey(rule, self.state, self.flags) for rule in self.rules)

    @cached_property
    def reads(self) -> tuple[frozenset[str], ...]:
        """For each rule, the names in its expressions."""
        return tuple(frozenset(name for own in rule.expressions for name in names_in(own)) for rule in self.rules)

    @cached_property
    def assets(self) -> frozenset[int]:
        """Those that any rule reads."""
        return frozenset().union(*map(self.assets_of, range(len(self.rules))))

    def assets_of(self, rule: int) -> set[int]:
        return {int(name[1]) - 1 for name in self.reads[rule] & OF_ASSETS}

    @cached_property
    def sums(self) -> tuple[str, ...]:
        """The counts that are only added to, reset and paid on. But for choices, the value is linear in them."""
        continuous = (names | dict(rule.sets).keys() for rule, names in self._with_reads if rule.is_continuous)
        sums = set(self.state).difference(self.flags, *continuous)
        while others := {name for rule in self.rules for name in _not_linear(rule, sums)}:
            sums -= others
        return tuple(name for name in self.state if name in sums)

    @property
    def _with_reads(self) -> Iterator[tuple[ParsedRule, frozenset[str]]]:
        return zip(self.rules, self.reads, strict=True)

    @cached_property
    def watches(self) -> dict[int, dict[str, bool]]:
        """By their numbers, the rules that give flags one value at some prices, and no earlier one the other. Such a
        flag is then *knocked in*."""
        found, known = {}, dict[str, Any]()
        for number, rule in enumerate(self.rules):
            sets: dict[str, Any] = {name: own for name, own in rule.sets if isinstance(own, bool)}
            is_watch = sets and not (rule.end or rule.side or OF_ASSETS.isdisjoint(names_in(rule.when)))
            if is_watch and all(known.get(name, own) == own for name, own in sets.items()):
                found[number], known = sets, known | sets
        return found

    @cached_property
    def knocked_in(self) -> dict[str, bool]:
        return {name: own for sets in self.watches.values() for name, own in sets.items()}

    def is_linear_in(self, parameter: str) -> bool:
        """Whether the price is, if nobody has a choice."""
        given = {parameter}
        while more := {name for rule in self.rules for name, own in rule.sets if _read(own, given)} - given:
            given |= more
        return given <= {parameter, *self.sums} and not any(
            _read(rule.when, given) or _nonlinear(own, given, may_scale=True)
            for rule in self.rules
            for own in rule.expressions[1:]
        )


def _read(expression: Expression, names: set[str]) -> set[str]:
    return names.intersection(names_in(expression))


def _not_linear(rule: ParsedRule, sums: set[str]) -> set[str]:
    """Those of the `sums` that this rule shows to be none."""
    found = _read(rule.when, sums) | _nonlinear(rule.pay, sums, may_scale=True)
    for name, own in rule.sets:
        found |= _nonlinear(own, sums, may_scale=False) if name in sums else _read(own, sums)
    return found


def _nonlinear(expression: Expression, names: set[str], may_scale: bool) -> set[str]:
    """Those of the names that keep it from being linear in them all."""
    if not isinstance(expression, Node):
        return set()
    operation, operands = expression
    reading = [number for number, own in enumerate(operands) if _read(own, names)]
    is_scaled = may_scale and (len(reading) == 1 if operation == "*" else operation == "/" and reading == [0])
    if not (is_scaled or operation in ("+", "-", "if")):
        return _read(expression, names)
    return set().union(*(_nonlinear(own, names, may_scale) for own in operands))


def _varies(expression: Expression) -> bool:
    """Whether it can take infinitely many values as the prices change."""
    if not isinstance(expression, Node):
        return expression in OF_ASSETS
    return expression.operation not in _ON_FLAGS and any(map(_varies, expression.operands))


def _has_endless_steps(expression: Expression) -> bool:
    return isinstance(expression, Node) and any(
        map(_varies if expression.operation in ("//", "%") else _has_endless_steps, expression.operands)
    )


@lru_cache(256)
def rule_set_of(
    rules: tuple[Rule, ...],
    continuous: tuple[bool, ...],
    state: tuple[tuple[str, str], ...],
    parameters: tuple[tuple[str, str], ...],
    assets: int,
    source: str = "",
) -> RuleSet:
    """The state and the parameters are names with their kinds. Of the schedules, only which are `continuous`
    matters."""
    kinds = dict(state + parameters)
    parsed = (
        _parsed(f"{source}rule {k + 1}", rule, continuous[k], kinds, dict(state), assets)
        for k, rule in enumerate(rules)
    )
    return RuleSet(tuple(parsed), tuple(dict(state)), frozenset(name for name, kind in state if kind == FLAG), source)


def _parsed(
    place: str, rule: Rule, is_continuous: bool, kinds: Mapping[str, str], state: Mapping[str, str], assets: int
) -> ParsedRule:
    def expression(name: str, given: str | float, kind: str) -> Expression:
        found = parse(f"{place}, {name}", str(given), kind, kinds, assets)
        if _has_endless_steps(found):
            raise InputError(f"{place}, {name}", given, "may not take // or % of a price, which has endless steps")
        if name.startswith("set") and _varies(found):
            allowed = (
                "is not finite: it would have a value for every price, as a running average or maximum has. State is "
                "flags and counts, so only its conditions may read the prices"
            )
            raise InputError(f"{place}, {name}", given, allowed)
        return found

    for name in rule.set.keys() - state.keys():
        raise InputError(f"{place}, set", name, f"is no name of the state; {nearest(name, state)}")
    sets = tuple((name, expression(f"set.{name}", own, state[name])) for name, own in rule.set.items())
    when, pay = expression("when", rule.when, FLAG), expression("pay", rule.pay, NUMBER)
    parsed = ParsedRule(
        place, when, pay, sets, rule.end, SIDES.get(rule.choice or "", 0), is_continuous, str(rule.when)
    )
    if not (rule.pay or sets or rule.end):
        raise InputError(place, rule.when, "does nothing; give it pay, set or end")
    if parsed.is_continuous:
        _check_continuous(parsed)
    return parsed


def _check_continuous(parsed: ParsedRule) -> None:
    remedy = "; or write daily"
    if parsed.side or any(COUNTER in names_in(own) for own in parsed.expressions):
        allowed = f"is for a rule with no choice, which does not count its dates by {COUNTER}"
        raise InputError(f"{parsed.place}, on", schedules.CONTINUOUS, allowed + remedy)
    if parsed.pay and not (parsed.end and OF_ASSETS.isdisjoint(names_in(parsed.pay))):
        allowed = "is for a rule that sets state or ends. It may pay only a fixed rebate as it ends"
        raise InputError(f"{parsed.place}, on", schedules.CONTINUOUS, allowed + remedy)
