"""A vector of eight floats for Numba, as LLVM vector types.

LLVM's automatic vectoriser cannot keep a tile of sums in registers or transpose one, and on lines
of 50 nodes its alias checks and remainder loops cost more than the work. These vectors compile to
whatever the processor has: AVX-512, AVX2, SSE or NEON. Indices are flat and unchecked.
"""

import operator
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_INT = ir.IntType(32)


class Vector(Protocol):
    """What compiled code can do with one, beside the functions below."""

    def __add__(self, other: "Vector") -> "Vector": ...

    def __sub__(self, other: "Vector") -> "Vector": ...

    def __mul__(self, other: "Vector") -> "Vector": ...


Vectors = tuple[Vector, ...]


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, ir.VectorType(context.get_value_type(array_type.dtype), LANES).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _row_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    array, index, stride = arguments[:3]
    starts = [builder.add(index, builder.mul(stride, stride.type(row))) for row in range(LANES)]
    return [_address(context, builder, signature.args[0], array, start) for start in starts]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments[0], arguments[1]), align=4)

    return VectorType(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments[0], arguments[1]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, VectorType(array.dtype)), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [arguments[1]])))

    return VectorType(array.dtype)(array, types.intp), generate


@intrinsic
def constant(_: Any, like: Any, scalar: Any) -> Any:
    """A number in every lane, in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[1])

    return VectorType(like.dtype)(like, like.dtype), generate


@intrinsic
def shifts(_: Any, before: Any, here: Any, after: Any) -> Any:
    """Of three adjacent vectors, the seven that start within three places of the middle one.

    Loading them would take twice as long: all but one straddle two cache lines.
    """
    result = types.UniTuple(here, 7)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def straddling(first: int, lane: int) -> Any:
            return _shuffle(builder, arguments[first], arguments[first + 1], list(range(lane, lane + LANES)))

        return context.make_tuple(
            builder, result, [straddling(*divmod(LANES + shift, LANES)) for shift in range(-3, 4)]
        )

    return result(before, here, after), generate


@intrinsic
def load_tile(_: Any, array: Any, index: Any, stride: Any) -> Any:
    """A tile is a tuple of eight vectors: here, rows that lie `stride` apart."""
    tile = types.UniTuple(VectorType(array.dtype), LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _row_addresses(context, builder, signature, arguments)
        return context.make_tuple(builder, tile, [builder.load(address, align=4) for address in addresses])

    return tile(array, types.intp, types.intp), generate


@intrinsic
def store_tile(_: Any, array: Any, index: Any, stride: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for row, address in enumerate(_row_addresses(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[3], row), address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, tile), generate


@intrinsic
def add_tiles(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, tile) for tile in arguments), strict=True)
        return context.make_tuple(builder, left, [builder.fadd(*pair) for pair in pairs])

    return left(left, right), generate


@intrinsic
def transposed(_: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        for size in (4, 2, 1):  # Exchange the off-diagonal blocks of this size.
            upper = [lane - size + LANES if lane & size else lane for lane in range(LANES)]
            lower = [lane + size for lane in upper]
            rows = [
                _shuffle(builder, rows[k & ~size], rows[k | size], lower if k & size else upper) for k in range(LANES)
            ]
        return context.make_tuple(builder, tile, rows)

    return tile(tile), generate


@intrinsic
def where_greater(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return left(left, right, chosen, otherwise), generate


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _types(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, VectorType) and left == right else None

    @lower_builtin(operation, VectorType, VectorType)
    def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "contract" allows fused multiply-add, and no other change to the arithmetic.
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
