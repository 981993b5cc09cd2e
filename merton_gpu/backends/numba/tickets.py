"""How threads share a queue of kernel calls without leaving compiled code.

Each call is cut into parts, and the parts of all calls are numbered in order: these are the tickets.
A thread takes the next ticket once every part of the call before is finished. So a faster thread
takes more of them, and none waits for a thread that has not arrived.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...support.compiled import leaf
from .x86 import pause

TIRED_OF_WAITING = -1

_TAKEN, _FINISHED = 0, 1
# About as long as a sleep takes. The thread that is being waited for may need this core.
_MOST_SPINS = 2_000


def new_counters() -> np.ndarray:
    return np.zeros(2, np.int64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def _read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def _advance_from(_: Any, counters: Any, index: Any, seen: Any) -> Any:
    """Add one, and return true, unless another thread has changed the counter since it was `seen`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, old = _address(context, builder, signature, arguments), arguments[2]
        return builder.extract_value(builder.cmpxchg(address, old, builder.add(old, old.type(1)), "seq_cst"), 1)

    return types.boolean(counters, types.intp, types.int64), generate


@leaf
def take(counters: np.ndarray, parts: int) -> int:
    """The next ticket, or `TIRED_OF_WAITING`."""
    for _ in range(_MOST_SPINS):
        ticket = _read(counters, _TAKEN)
        if _read(counters, _FINISHED) >= ticket - ticket % parts and _advance_from(counters, _TAKEN, ticket):
            return ticket
        pause()
    return TIRED_OF_WAITING


@leaf
def finish(counters: np.ndarray) -> None:
    while not _advance_from(counters, _FINISHED, _read(counters, _FINISHED)):
        pause()
