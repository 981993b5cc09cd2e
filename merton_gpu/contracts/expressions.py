"""Expressions as trees, and their values at given prices."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..support.axes import MOST_AXES

ON_LEVEL = 1e-12
"""A level is often a product of two decimals, which misses the price that is typed for it by a rounding."""

PRICES = tuple(f"s{k + 1}" for k in range(MOST_AXES))
PERFORMANCES = tuple(f"x{k + 1}" for k in range(MOST_AXES))
PAYOFF = "payoff"
"""An operation whose operands are an expression, and the `Payoff` that has the same value."""

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
}
COMPARISONS = "<", "<=", ">", ">=", "==", "!="


class Node(NamedTuple):
    """An operation of `ARITHMETIC` or `COMPARISONS`; or and, or, not, if, min, max, abs or `PAYOFF`. The operands of if
    are the condition and then its two values."""

    operation: str
    operands: tuple[Any, ...]


Expression = Node | str | float
"""A string is a name. A flag is True or False, and counts as 1 or 0."""
Lookup = Callable[[str], Any]
Decide = Callable[[Any], Any]
"""It is shown the truth of each comparison that may make a step or a kink, and returns the truth to go by."""


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, str):
        yield expression
    elif isinstance(expression, Node):
        for operand in expression.operands:
            yield from names_in(operand)


def evaluate(expression: Expression, lookup: Lookup, decide: Decide = lambda truth: truth) -> Any:
    """The names' values broadcast. Where a condition is one flag, what it rules out is not looked up. What has no value
    is NaN, so call it under `np.errstate`."""

    def value(own: Expression) -> Any:
        if not isinstance(own, Node):
            return lookup(own) if isinstance(own, str) else own
        operation, operands = own
        if operation == "if":
            if np.ndim(holds := value(operands[0])) == 0:
                return value(operands[1 if holds else 2])
            return np.where(holds, value(operands[1]), value(operands[2]))
        if operation in ("and", "or"):
            return reduce(lambda known, other: joined(operation, known, other), operands, operation == "and")
        if operation == PAYOFF:
            return value(operands[0])
        values = list(map(value, operands))
        return np.logical_not(*values) if operation == "not" else _operate(operation, values, decide)

    def joined(operation: str, known: Any, other: Expression) -> Any:
        if np.ndim(known) == 0 and known == (operation == "or"):
            return known
        return (np.logical_and if operation == "and" else np.logical_or)(known, value(other))

    return value(expression)


def _operate(operation: str, values: list[Any], decide: Decide) -> Any:
    values = [np.asarray(own, float) for own in values]
    if operation in COMPARISONS:
        return compare(operation, values[0], values[1], decide)
    if operation in ("min", "max"):
        beats = np.less if operation == "min" else np.greater
        return reduce(lambda a, b: np.where(decide(beats(a, b)) | np.isnan(a), a, b), values)
    if operation == "abs":
        return np.where(decide(values[0] < 0), -values[0], values[0])
    if operation in ("**", "/") or (operation == "*" and all(own.ndim for own in values)):
        for own in values:  # A condition on the result may hold only in a narrow band where one of these is zero.
            decide(own < 0)
    return ARITHMETIC[operation](*values)


def compare(operation: str, a: Any, b: Any, decide: Decide = lambda truth: truth) -> Any:
    """Numbers within `ON_LEVEL` of each other are equal."""
    if operation in ("==", "!="):
        return (compare(">=", a, b, decide) & compare("<=", a, b, decide)) == (operation == "==")
    if operation[0] == "<":
        return compare(operation.replace("<", ">"), b, a, decide)
    margin = ON_LEVEL * np.minimum(np.minimum(abs(a), abs(b)), np.finfo(float).max)
    return decide(a > b + margin if operation == ">" else a >= b - margin)


def text_of(expression: Expression) -> str:
    """As Python would read it."""
    if not isinstance(expression, Node):
        return expression if isinstance(expression, str | bool) and expression == str(expression) else f"{expression:g}"
    operation, operands = expression
    if operation.isalpha() and operation not in ("and", "or", "if"):
        return f"{operation}({', '.join(map(text_of, operands[:1] if operation == PAYOFF else operands))})"
    texts = [
        f"({text_of(own)})" if isinstance(own, Node) and own.operation not in ("min", "max") else text_of(own)
        for own in operands
    ]
    return "{1} if {0} else {2}".format(*texts) if operation == "if" else f" {operation} ".join(texts)
