"""A rule as a term sheet would say it."""

from collections.abc import Mapping

from ..contracts.expressions import COMPARISONS, PERFORMANCES, PRICES, Expression, Node
from .piecewise import extreme_of
from .rule_set import ParsedRule

_SIDES = {1: "the holder", -1: "the issuer"}
_COMPARED = dict(
    zip(COMPARISONS, ("is below", "is at or below", "is above", "is at or above", "is", "is not"), strict=True)
)
_SIGNS = {"*": "×", "-": "−"}
_NAMES = {name: f"the performance of asset {name[1]}" for name in PERFORMANCES}
_NAMES |= {name: f"the price of asset {name[1]}" for name in PRICES}
_LEVELS = ("if",), ("or",), ("and",), ("not",), COMPARISONS, ("+", "-"), ("*", "/", "//", "%"), ("**",)
_BINDING = {operation: number for number, own in enumerate(_LEVELS) for operation in own}


def shown(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else f"{value:.10g}"


def rule_in_words(rule: ParsedRule, parameters: Mapping[str, float]) -> str:
    """With the values of these parameters in place of their names."""

    def words(expression: Expression) -> str:
        return _in_words(expression, parameters)

    deeds = [f"pay the notional × {_in_words(rule.pay, parameters, _BINDING['*'])}"] * bool(rule.pay)
    deeds += [f"set {name} to {words(own)}" for name, own in rule.sets] + ["end"] * rule.end
    conditions = [words(rule.when)] * (rule.when is not True)
    conditions += [f"{_SIDES[rule.side]} chooses"] if rule.side else []
    return f"if {' and '.join(conditions)}: " * bool(conditions) + "; ".join(deeds)


def _in_words(expression: Expression, parameters: Mapping[str, float], binding: int = 0) -> str:
    """In brackets if it binds more loosely than that."""
    if isinstance(expression, str):
        return shown(parameters[expression]) if expression in parameters else _NAMES.get(expression, expression)
    if not isinstance(expression, Node):
        return shown(expression)
    operation, operands = expression
    if extreme := extreme_of(expression):
        of_assets = " and ".join(", ".join(str(asset + 1) for asset in extreme[1]).rsplit(", ", 1))
        return f"the {'worst' if operation == 'min' else 'best'} performance of assets {of_assets}"
    if operation not in _BINDING:
        return f"{operation}({', '.join(_in_words(own, parameters) for own in operands)})"
    own = _BINDING[operation]
    first, *others = (
        _in_words(one, parameters, own + (k > 0 or operation in ("if", "**"))) for k, one in enumerate(operands)
    )
    if operation == "if":
        text = f"{others[0]} if {first}, else {others[1]}"
    elif operation == "not":
        text = f"not {first}"
    else:
        text = f" {_COMPARED.get(operation, _SIGNS.get(operation, operation))} ".join((first, *others))
    return f"({text})" if own < binding else text
