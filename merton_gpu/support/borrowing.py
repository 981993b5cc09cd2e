"""Arrays that compiled code passes about without counting references, each of which is an atomic instruction."""

from typing import Any, TypeVar

from .compiled import NUMBA_FAILURE

T = TypeVar("T")


def borrowed(arrays: T) -> T:
    """An array or a tuple of them, which Python passed in and so keeps alive. No view of them may be returned to it."""
    return arrays


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        for index, own in enumerate(kind):
            part = _without_owners(context, builder, own, builder.extract_value(value, index))
            value = builder.insert_value(value, part, index)
    elif isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        value = array._getvalue()
    return value


if not NUMBA_FAILURE:
    from numba import types
    from numba.extending import lower_builtin, type_callable

    type_callable(borrowed)(lambda _: lambda arrays: arrays)
    lower_builtin(borrowed, types.Any)(
        lambda context, builder, signature, given: _without_owners(context, builder, signature.args[0], given[0])
    )
