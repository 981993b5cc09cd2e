"""A rule as a term sheet would say it."""

from collections.abc import Mapping

from ..contracts.expressions import COMPARISONS, PERFORMANCES, PRICES, Expression, Node, names_in
from .parsing import of_all
from .rule_set import OF_ASSETS, ParsedRule

_SIDES = {1: "the holder", -1: "the issuer"}
_WORDS = dict(
    zip(COMPARISONS, ("is below", "is at or below", "is above", "is at or above", "is", "is not"), strict=True)
)
_WORDS |= {"*": "×", "-": "−"}
_TURNED = str.maketrans("<>", "><")
_OF_ASSETS: dict[Expression, str] = {name: f"the performance of asset {name[1]}" for name in PERFORMANCES}
_OF_ASSETS |= {name: f"the price of asset {name[1]}" for name in PRICES}
_LEVELS = ("if",), ("or",), ("and",), ("not",), COMPARISONS, ("+", "-"), ("*", "/", "//", "%"), ("**",)
_BINDING = {operation: number for number, own in enumerate(_LEVELS) for operation in own}


def shown(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else f"{value:.10g}"


def rule_in_words(rule: ParsedRule, parameters: Mapping[str, float], assets: int) -> str:
    """With the values of these parameters in place of their names."""
    known = {own: f"the {name} performance" for name, own in of_all(assets).items()} | _OF_ASSETS
    known |= {name: shown(own) for name, own in parameters.items()}
    deeds = [f"pay the notional × {_in_words(rule.pay, known, _BINDING['*'])}"] * bool(rule.pay)
    deeds += [f"set {name} to {_in_words(own, known)}" for name, own in rule.sets] + ["end"] * rule.end
    conditions = [_in_words(rule.when, known, _BINDING["and"] * bool(rule.side))] * (rule.when is not True)
    conditions += [f"{_SIDES[rule.side]} chooses"] if rule.side else []
    return f"if {' and '.join(conditions)}: " * bool(conditions) + "; ".join(deeds)


def _in_words(expression: Expression, known: Mapping[Expression, str], binding: int = 0) -> str:
    """In brackets if it binds more loosely than that."""
    if expression in known or not isinstance(expression, Node):
        return known.get(expression) or (expression if isinstance(expression, str) else shown(expression))
    operation, operands = expression
    if operation not in _BINDING:
        return f"{operation}({', '.join(_in_words(own, known) for own in operands)})"
    if operation in COMPARISONS and [OF_ASSETS.isdisjoint(names_in(own)) for own in operands] == [True, False]:
        operation, operands = operation.translate(_TURNED), operands[::-1]
    own, is_tighter = _BINDING[operation], operation not in ("and", "or")
    first, *others = (
        _in_words(one, known, own + (is_tighter and (k > 0 or operation in ("if", "**"))))
        for k, one in enumerate(operands)
    )
    if operation == "if":
        text = f"{others[0]} if {first}, else {others[1]}"
    else:
        text = f"not {first}" if operation == "not" else f" {_WORDS.get(operation, operation)} ".join((first, *others))
    return f"({text})" if own < binding else text
