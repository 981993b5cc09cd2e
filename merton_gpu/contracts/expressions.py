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
    return evaluator(lookup, decide)(expression)


def evaluator(lookup: Lookup, decide: Decide = lambda truth: truth) -> Callable[[Expression], Any]:
    """The names' values broadcast. A node that several expressions hold is evaluated once. Where a condition is one
    flag, what it rules out is not looked up. What has no value is NaN, so call it under `np.errstate`."""
    return _Evaluator(lookup, decide).value


class _Evaluator:
    def __init__(self, lookup: Lookup, decide: Decide) -> None:
        self._lookup, self._decide, self._known = lookup, decide, dict[int, Any]()

    def value(self, expression: Expression) -> Any:
        if not isinstance(expression, Node):
            return self._lookup(expression) if isinstance(expression, str) else expression
        if id(expression) not in self._known:
            self._known[id(expression)] = self._of_node(*expression)
        return self._known[id(expression)]

    def _of_node(self, operation: str, operands: tuple[Any, ...]) -> Any:
        first = self.value(operands[0])
        if operation == "if":
            if not _is_array(first):
                return self.value(operands[1 if first else 2])
            return np.where(first, self.value(operands[1]), self.value(operands[2]))
        if operation in ("and", "or"):
            for other in operands[1:]:
                if _is_array(first) or first != (operation == "or"):
                    first = (np.logical_and if operation == "and" else np.logical_or)(first, self.value(other))
            return first
        if operation in ("not", PAYOFF):
            return np.logical_not(first) if operation == "not" else first
        return _operate(operation, [np.asarray(self.value(own), float) for own in operands], self._decide)


def _is_array(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0


def _operate(operation: str, values: list[Any], decide: Decide) -> Any:
    if operation in COMPARISONS:
        return compare(operation, values[0], values[1], decide)
    if operation in ("min", "max"):
        beats = np.less if operation == "min" else np.greater
        return reduce(lambda a, b: np.where(decide(beats(a, b)) | np.isnan(a), a, b), values)
    if operation == "abs":
        return np.where(decide(values[0] < 0), -values[0], values[0])
    if operation in ("**", "/") or (operation == "*" and all(map(_is_array, values))):
        for own in values:  # A condition on the result may hold only in a narrow band where one of these is zero.
            decide(own < 0)
    return ARITHMETIC[operation](*values)


def compare(operation: str, a: Any, b: Any, decide: Decide = lambda truth: truth) -> Any:
    """Numbers within `ON_LEVEL` of each other are equal."""
    if operation in ("==", "!="):
        return (compare(">=", a, b, decide) & compare("<=", a, b, decide)) == (operation == "==")
    if operation[0] == "<":
        a, b = b, a
    margin = ON_LEVEL * np.minimum(abs(a if _is_array(b) else b), 1e300)
    return decide(a > b + margin if len(operation) == 1 else a >= b - margin)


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
