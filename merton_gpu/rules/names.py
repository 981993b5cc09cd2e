"""A product's parameters and state, checked."""

import keyword
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..contracts import schedules
from ..contracts.schedules import CONTINUOUS, WORDS
from ..errors import InputError
from ..support import checks, limits
from ..support.toml import nearest
from .parsing import FLAG, NUMBER, RESERVED, SCHEDULE
from .rule_set import Rule, as_word

_TAKEN = RESERVED | {"maturity", CONTINUOUS, "true", "false"}
_LONGEST_NAME = 64


def kind_of(name: str, value: Any, rules: Sequence[Rule]) -> str:
    return (
        SCHEDULE if any(rule.on == name for rule in rules) else FLAG if isinstance(value, bool | np.bool_) else NUMBER
    )


def checked_names(
    source: str, rules: Any, parameters: Any, state: Any
) -> tuple[tuple[Rule, ...], dict[str, Any], dict[str, Any]]:
    """All three in their plain forms. `source` starts each error's field."""
    if not (
        isinstance(rules, Sequence) and all(isinstance(own, Rule) for own in rules) and 0 < len(rules) <= limits.RULES
    ):
        raise InputError(f"{source}rules", rules, f"must be a list of 1 to {limits.RULES} of merton_gpu.Rule")
    for table, given in (("parameters", parameters), ("state", state)):
        if not isinstance(given, Mapping) or len(given) > limits.NAMES:
            raise InputError(source + table, given, f"must give at most {limits.NAMES} names their values")
        for name in given:
            _check_name(f"{source}a name of the {table}", name, parameters if given is state else ())
    named = [*WORDS, CONTINUOUS, *parameters]
    for number, rule in enumerate(rules, start=1):
        if isinstance(rule.on, str) and rule.on not in named:
            allowed = f"must be a list of years, a parameter that holds a schedule, {', '.join(WORDS)} or {CONTINUOUS}"
            raise InputError(f"{source}rule {number}, on", rule.on, f"{allowed}; {nearest(rule.on, named)}")
    parameters = {
        name: checked_value(source + name, own, kind_of(name, own, rules)) for name, own in parameters.items()
    }
    state = {name: _checked_state(source + name, own) for name, own in state.items()}
    return tuple(rules), parameters, state


def _check_name(field: str, name: Any, others: Any) -> None:
    if not (isinstance(name, str) and name.isidentifier() and name.isascii() and len(name) <= _LONGEST_NAME):
        raise InputError(field, name, "must be letters, digits and _, as in knock_in")
    if name in _TAKEN or keyword.iskeyword(name) or name in others:
        raise InputError(field, name, "has another meaning already; choose another")


def checked_value(field: str, given: Any, kind: str) -> Any:
    """Of a parameter. A number may be infinite, for a level that is never reached."""
    if kind == FLAG:
        return checks.flag(field, given)
    if kind == SCHEDULE:
        given = as_word(given) if isinstance(given, str) else given
        is_continuous = given is None or (isinstance(given, str) and given == CONTINUOUS)
        return CONTINUOUS if is_continuous else schedules.checked(field, [given] if isinstance(given, Real) else given)
    if isinstance(given, str):
        raise InputError(field, given, "must be a number or a list of them; a schedule must be named by a rule's `on`")
    if checks.is_array(given) and len(given) > limits.DATES:
        raise InputError(field, given, f"may have at most {limits.DATES} entries")
    return tuple([_number(field, own) for own in given]) if checks.is_array(given) else _number(field, given)


def _number(field: str, given: Any) -> float:
    is_infinite = isinstance(given, float) and math.isinf(given)
    return float(given) if is_infinite else checks.number(field, given, -limits.AMOUNT, limits.AMOUNT)


def _checked_state(field: str, given: Any) -> bool | float:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, Real):
        raise InputError(field, given, "must be a flag or a count, such as false or 0")
    return checks.number(field, given, -limits.SHARE_OF_A_RULE, limits.SHARE_OF_A_RULE)
