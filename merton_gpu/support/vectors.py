"""What Numba compiles sixes.py to. A six is a vector of four and one of two: wider ones slow some processors down."""

import operator
from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

_PARTS = {0: ir.VectorType(ir.DoubleType(), 4), 4: ir.VectorType(ir.DoubleType(), 2)}
"""By their first lanes."""
_BOTH = ir.LiteralStructType(_PARTS.values())
_INDEX = ir.IntType(32)
_OPERATIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}


class SixType(types.Type):
    """Of a six in compiled code."""


_SIX = SixType("six")
register_model(SixType)(partial(models.PrimitiveModel, be_type=_BOTH))


def _parts(builder: Any, six: Any) -> list[Any]:
    return [builder.extract_value(six, part) for part in range(len(_PARTS))]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return builder.insert_value(builder.insert_value(_BOTH(ir.Undefined), parts[0], 0), parts[1], 1)


def _lanes(builder: Any, six: Any) -> list[Any]:
    return [builder.extract_element(part, _INDEX(k)) for part in _parts(builder, six) for k in range(part.type.count)]


def _from_lanes(builder: Any, lanes: list[Any]) -> Any:
    parts = []
    for first, kind in _PARTS.items():
        part = kind(ir.Undefined)
        for k in range(kind.count):
            part = builder.insert_element(part, lanes[first + k], _INDEX(k))
        parts.append(part)
    return _joined(builder, parts)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    line = context.make_array(signature.args[0])(context, builder, arguments[0])
    start = builder.gep(line.data, [arguments[1]])
    return [builder.bitcast(builder.gep(start, [_INDEX(first)]), kind.as_pointer()) for first, kind in _PARTS.items()]


def _repeat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _from_lanes(builder, [arguments[0]] * 6)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _joined(builder, [builder.load(at, align=8) for at in _addresses(context, builder, signature, arguments)])


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    for part, at in zip(_parts(builder, arguments[2]), _addresses(context, builder, signature, arguments), strict=True):
        builder.store(part, at, align=8)
    return context.get_dummy_value()


def _sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes = _lanes(builder, arguments[0])
    return builder.fadd(reduce(builder.fadd, lanes[::2]), reduce(builder.fadd, lanes[1::2]))


def _shift(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _from_lanes(builder, [*_lanes(builder, arguments[0])[1:], ir.DoubleType()(0.0)])


def _operate(instruction: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    sides = [
        _parts(builder, value if kind == _SIX else _from_lanes(builder, [value] * 6))
        for kind, value in zip(signature.args, arguments, strict=True)
    ]
    return _joined(
        builder, [getattr(builder, instruction)(*pair, flags=["contract"]) for pair in zip(*sides, strict=True)]
    )


def _declare(function: Any, generate: Callable[..., Any], *signatures: Any) -> None:
    """Numba may not convert an argument to fit: a strided line or a float32 is an error."""
    results = {signature.args: signature.return_type for signature in signatures}

    @wraps(function)  # Numba reads the parameters' names.
    def result_for(*kinds: Any) -> Any:
        return results.get(tuple(map(types.unliteral, kinds)))

    type_callable(function)(lambda _: result_for)
    for kinds in results:
        lower_builtin(function, *kinds)(generate)


def compile_as_vectors(six_of: Any, load: Any, store: Any, sum_of: Any, shifted: Any) -> None:
    line, number = types.float64[::1], types.float64
    _declare(six_of, _repeat, _SIX(number))
    _declare(load, _load, _SIX(line, types.int64), _SIX(line.copy(readonly=True), types.int64))
    _declare(store, _store, types.none(line, types.int64, _SIX))
    _declare(sum_of, _sum, number(_SIX))
    _declare(shifted, _shift, _SIX(_SIX))
    for symbol, instruction in _OPERATIONS.items():
        _declare(symbol, partial(_operate, instruction), _SIX(_SIX, _SIX), _SIX(_SIX, number), _SIX(number, _SIX))
