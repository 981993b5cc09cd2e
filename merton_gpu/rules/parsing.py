"""From the text of an expression to its tree, with its names and types checked. Nothing is ever executed."""

import ast
import re
import warnings
from collections.abc import Mapping
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

from ..contracts.expressions import PERFORMANCES, PRICES, Expression, Node
from ..errors import InputError
from ..support import limits
from ..support.axes import in_words
from ..support.toml import nearest

NUMBER, FLAG, SCHEDULE = "number", "flag", "schedule"
COUNTER = "n"
OF_ALL_ASSETS = "worst", "best", "average"
FUNCTIONS = "min", "max", "abs", "sqrt", "exp", "log"
RESERVED = frozenset((*PRICES, *PERFORMANCES, *OF_ALL_ASSETS, *FUNCTIONS, COUNTER))

_OPERATIONS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}
_MEANT: dict[type, str] = {ast.BitXor: "**", ast.BitAnd: "and", ast.BitOr: "or", ast.Invert: "not"}
_AS_PRINTED = str.maketrans({"≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "−": "-", "–": "-"})
_PER_CENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+) ?%(?= ?(?:$|[-+*/<>=!),]|(?:and|or|if|else)\b))")
"""Python would read 100% + coupon as a remainder."""
_TOML_FLAGS = {"true": True, "false": False}
_GRAMMAR = f"there are arithmetic, comparisons, and, or, not, `a if c else b`, and {', '.join(FUNCTIONS)}"


class _Typed(NamedTuple):
    expression: Expression
    kind: str


def parse(field: str, text: str, wanted: str, kinds: Mapping[str, str], assets: int) -> Expression:
    """`kinds` are those of the parameters and the state."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(field, text, f"has {len(text)} characters, and may have {limits.EXPRESSION_LENGTH}")
    text = _PER_CENT.sub(r"\1e-2", " ".join(text.translate(_AS_PRINTED).split()))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        place = f" at character {min(error.offset, len(text))}" if error.offset else ""
        raise InputError(field, text, f"cannot be read{place}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError(field, text, "cannot be read as an expression") from None
    return _Parser(field, text, kinds, assets).of_kind(tree, wanted, 0)


class _Parser:
    def __init__(self, field: str, text: str, kinds: Mapping[str, str], assets: int) -> None:
        self._field, self._text, self._assets, self._size = field, text, assets, 0
        self._kinds = dict.fromkeys((*PRICES[:assets], *PERFORMANCES[:assets], *OF_ALL_ASSETS, COUNTER), NUMBER)
        self._kinds |= kinds

    def _error(self, node: ast.expr, problem: str) -> InputError:
        shown = ast.get_source_segment(self._text, node) or ""
        place = len(self._text.encode()[: node.col_offset].decode()) + 1
        return InputError(self._field, self._text, f"at character {place}, `{shown[:60]}` {problem}")

    def of_kind(self, node: ast.expr, wanted: str, depth: int) -> Expression:
        expression, kind = self._typed(node, depth)
        if kind != wanted:
            remedy = "compare it, as in `worst >= 0.7`" if wanted == FLAG else "write `a if this else b`"
            raise self._error(node, f"is a {kind}, where a {wanted} belongs; {remedy}")
        return expression

    def _typed(self, node: ast.expr, depth: int) -> _Typed:
        self._size, depth = self._size + 1, depth + 1
        if depth > limits.EXPRESSION_DEPTH or self._size > limits.EXPRESSION_LENGTH:
            raise self._error(node, f"is nested too deeply: there may be {limits.EXPRESSION_DEPTH} levels")
        operation = _OPERATIONS.get(type(getattr(node, "op", None)), "")

        def number(operand: ast.expr) -> Expression:
            return self._typed(operand, depth).expression

        match node:
            case ast.Constant(value=bool(flag)):
                return _Typed(flag, FLAG)
            case ast.Constant(value=int(given) | float(given)) if abs(given) <= limits.AMOUNT:
                return _Typed(float(given), NUMBER)
            case ast.Name():
                return self._name(node)
            case ast.BinOp() if operation:
                return _Typed(Node(operation, (number(node.left), number(node.right))), NUMBER)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return _Typed(Node("-" if isinstance(node.op, ast.USub) else "+", (0.0, number(node.operand))), NUMBER)
            case ast.UnaryOp(op=ast.Not()):
                return _Typed(Node("not", (self.of_kind(node.operand, FLAG, depth),)), FLAG)
            case ast.BoolOp():
                return _Typed(Node(operation, tuple(self.of_kind(own, FLAG, depth) for own in node.values)), FLAG)
            case ast.Compare() if all(type(own) in _OPERATIONS for own in node.ops):
                sides = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
                chain = tuple(Node(_OPERATIONS[type(own)], tuple(map(number, pair))) for own, pair in sides)
                return _Typed(Node("and", chain) if chain[1:] else chain[0], FLAG)
            case ast.IfExp():
                holds, (first, kind) = self.of_kind(node.test, FLAG, depth), self._typed(node.body, depth)
                return _Typed(Node("if", (holds, first, self.of_kind(node.orelse, kind, depth))), kind)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                self._check_call(node, name)
                return _Typed(Node(name, tuple(map(number, node.args))), NUMBER)
        meant = _MEANT.get(type(getattr(node, "op", None)))
        raise self._error(node, f"is not allowed; {f'write {meant}' if meant else _GRAMMAR}")

    def _check_call(self, node: ast.Call, name: str) -> None:
        if name not in FUNCTIONS:
            raise self._error(node.func, f"is no function; {nearest(name, FUNCTIONS)}")
        if not (len(node.args) >= 2 if name in ("min", "max") else len(node.args) == 1):
            raise self._error(node, f"must have {'two arguments or more' if name[0] == 'm' else 'one argument'}")

    def _name(self, node: ast.Name) -> _Typed:
        name = node.id
        if name in _TOML_FLAGS:
            return _Typed(_TOML_FLAGS[name], FLAG)
        if name in (*PRICES, *PERFORMANCES) and name not in self._kinds:
            count = f"{in_words(self._assets)} assets" if self._assets > 1 else "one asset"
            raise self._error(node, f"is of an asset that is not there: the initial prices are of {count}")
        if name not in self._kinds:
            known = [own for own, kind in self._kinds.items() if kind != SCHEDULE]
            raise self._error(node, f"is not a known name; {nearest(name, known)}")
        if self._kinds[name] == SCHEDULE:
            raise self._error(node, "is a schedule, which only `on` may name")
        return _Typed(of_all(self._assets).get(name, name), self._kinds[name])


def of_all(assets: int) -> dict[str, Expression]:
    """What each name in `OF_ALL_ASSETS` stands for."""
    each = PERFORMANCES[:assets]
    if assets == 1:
        return dict.fromkeys(OF_ALL_ASSETS, each[0])
    total = reduce(lambda a, b: Node("+", (a, b)), list[Expression](each))
    return {"worst": Node("min", each), "best": Node("max", each), "average": Node("/", (total, float(assets)))}
