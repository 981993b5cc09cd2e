"""Instructions that only x86 processors need. On others these functions do nothing."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

FLUSH_SUBNORMALS = 0x8040
"""The bits of the floating-point mode that make subnormal results, and inputs, zero."""

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _emit(builder: Any, name: str, *addresses: Any) -> None:
    if _IS_X86:
        pointers = [builder.bitcast(address, cgutils.voidptr_t) for address in addresses]
        signature = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), pointers)


@intrinsic
def has_wide_registers(_: Any) -> Any:
    """Whether the code is being compiled for AVX-512, where a vector takes one register of 32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, "+avx512f" in context.codegen().magic_tuple()[2])

    return types.boolean(), generate


@intrinsic
def pause(_: Any) -> Any:
    """Leave the core to its other hardware thread for a moment."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit(builder, "sse2.pause")
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def align_stack(_: Any) -> Any:
    """For a function that spills vectors. LLVM may leave them across cache lines, at up to twice the cost."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _IS_X86:
            slot = cgutils.alloca_once(builder, cgutils.int8_t)
            slot.align = 64
            # An empty instruction that uses the slot, so that it is not optimised away.
            builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def float_mode(_: Any) -> Any:
    """Of this thread."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mode = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
        _emit(builder, "sse.stmxcsr", mode)
        return builder.load(mode)

    return types.uint32(), generate


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit(builder, "sse.ldmxcsr", cgutils.alloca_once_value(builder, arguments[0]))
        return context.get_dummy_value()

    return types.void(types.uint32), generate
