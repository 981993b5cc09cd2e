"""A vector of eight floats for Numba, as LLVM vector types.

LLVM's automatic vectoriser cannot keep a tile of sums in registers or transpose one, and on lines
of 50 nodes its alias checks and remainder loops cost more than the work. These vectors compile to
whatever the processor has: AVX-512, AVX2, SSE or NEON. Indices are flat and unchecked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, ir.VectorType(context.get_value_type(array_type.dtype), lanes).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Of four vectors of four."""
    pairs = [_shuffle(builder, rows[k], rows[k + 1], lanes) for k in (0, 2) for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])]
    return [_shuffle(builder, pairs[k], pairs[k + 2], lanes) for lanes in ([0, 1, 4, 5], [2, 3, 6, 7]) for k in (0, 1)]


def _row_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    array, index, stride = arguments[:3]
    starts = [builder.add(index, builder.mul(stride, stride.type(row))) for row in range(LANES)]
    return [_address(context, builder, signature.args[0], array, start, 4) for start in starts]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments[0], arguments[1], LANES), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments[0], arguments[1], LANES), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [arguments[1]])))

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def constant(_: Any, like: Any, scalar: Any) -> Any:
    """A number in every lane, in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[1])

    return Vector(like.dtype)(like, like.dtype), generate


@intrinsic
def load_columns(_: Any, array: Any, index: Any, stride: Any) -> Any:
    """Four adjacent columns of eight rows, each as a vector."""
    result = types.UniTuple(Vector(array.dtype), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.load(address, align=4) for address in _row_addresses(context, builder, signature, arguments)]
        halves = zip(_transpose(builder, rows[:4]), _transpose(builder, rows[4:]), strict=True)
        return context.make_tuple(builder, result, [_shuffle(builder, *pair, list(range(LANES))) for pair in halves])

    return result(array, types.intp, types.intp), generate


@intrinsic
def store_columns(_: Any, array: Any, index: Any, stride: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [builder.extract_value(arguments[3], column) for column in range(4)]
        rows = []
        for lanes in ([0, 1, 2, 3], [4, 5, 6, 7]):
            rows += _transpose(builder, [_shuffle(builder, vector, vector, lanes) for vector in vectors])
        for row, address in zip(rows, _row_addresses(context, builder, signature, arguments), strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, columns), generate


@intrinsic
def where_greater(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return left(left, right, chosen, otherwise), generate


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _types(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(operation, Vector, Vector)
    def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "contract" allows fused multiply-add, and no other change to the arithmetic.
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
