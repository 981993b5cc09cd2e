"""Argument checks. Each returns the value in its plain form or raises `InputError`."""

import math
import operator
from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeVar

from ..errors import InputError
from . import limits
from .axes import MOST_AXES, in_words

Pair = tuple[float, float]
ByAsset = tuple[float, ...]
T = TypeVar("T")

_NO_SEQUENCES = str, bytes, set, frozenset, dict


class ArrayError(InputError):
    """An array where one value belongs."""

    def __str__(self) -> str:
        return f"{super().__str__()}; to price arrays of inputs, use merton_gpu.price_frame"


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def number(field: str, value: Any, low: float, high: float, *, percent: bool = False) -> float:
    """A finite real in [low, high]. `percent` marks fields that people type 100 times too large."""
    result = value
    if type(value) is not float:
        if is_array(value):
            raise ArrayError(field, value, f"must be a number from {low:g} to {high:g}")
        not_real = getattr(getattr(value, "dtype", None), "kind", "f") not in "fiu"
        if isinstance(value, str | bytes | bool) or not_real:
            raise InputError(field, value, f"must be a number from {low:g} to {high:g}")
        try:
            result = float(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(field, value, f"must be a number from {low:g} to {high:g}") from None
    if low <= result <= high:
        return result + 0.0
    if not math.isfinite(result):
        raise InputError(field, result, f"must be a finite number from {low:g} to {high:g}")
    allowed = f"must be from {low:g} to {high:g}"
    if percent and low <= result / 100 <= high:
        allowed += f"; it is a fraction, so for {result:g}% write {result / 100:g}"
    raise InputError(field, result, allowed)


def positive(field: str, value: Any) -> float:
    result = number(field, value, -limits.AMOUNT, limits.AMOUNT)
    if result <= 0:
        raise InputError(field, result, "must be above 0")
    return result


def two(field: str, value: Any, allowed: str) -> tuple[Any, Any]:
    """The two items of a sequence."""
    if not isinstance(value, _NO_SEQUENCES):
        try:
            first, second = value
        except (TypeError, ValueError):
            pass
        else:
            return first, second
    is_long = getattr(value, "ndim", 0) > 0 and len(value) > 2
    raise (ArrayError if is_long else InputError)(field, value, allowed)


class ForEach(tuple[Any, ...]):
    """One value that was given for every asset, however many there prove to be."""

    __slots__ = ()


def repeated(value: Any, assets: int = 2) -> Any:
    """One number as that of each asset."""
    return ForEach((value,) * assets) if isinstance(value, Real) else value


def by_asset(field: str, value: Any, allowed: str) -> tuple[Any, ...]:
    """The items of a sequence that has one for each of two or three assets."""
    if isinstance(value, _NO_SEQUENCES) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        raise InputError(field, value, allowed)
    items = value if isinstance(value, tuple) else tuple(islice(value, MOST_AXES + 1))
    if len(items) < 2:
        raise InputError(field, value, allowed)
    if len(items) > MOST_AXES:
        kind = ArrayError if getattr(value, "ndim", 0) > 0 else InputError
        raise kind(field, value, f"{allowed}; a fourth asset cannot be priced")
    return items


def numbers_by_asset(field: str, value: Any, low: float, high: float) -> tuple[float, ...]:
    items = by_asset(field, value, "must be two or three numbers, one for each asset")
    checked = tuple([number(f"{field}[{asset}]", own, low, high) for asset, own in enumerate(items)])
    return ForEach(checked) if type(value) is ForEach else checked


def for_assets(field: str, values: tuple[T, ...], assets: int) -> tuple[T, ...]:
    """As they are, if there is one for each of a model's assets."""
    if len(values) == assets:
        return values
    if type(values) is ForEach:
        return ForEach(values[:1] * assets)
    kind = ArrayError if field == "spot" else InputError
    raise kind(field, values, f"must have an entry for each of the model's {in_words(assets)} assets")


def pair(field: str, value: Any, low: float, high: float) -> Pair:
    first, second = two(field, value, "must be two numbers, one for each asset")
    return number(f"{field}[0]", first, low, high), number(f"{field}[1]", second, low, high)


def whole_number(field: str, value: Any, low: int, high: int) -> int:
    try:
        if not isinstance(value, bool) and low <= operator.index(value) <= high:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(field, value, f"must be a whole number from {low} to {high}")


def choice(field: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return str(value)
    allowed = f"must be one of {', '.join(options)}"
    if isinstance(value, str) and (near := get_close_matches(value[:100].lower(), options, n=1)):
        allowed += f"; did you mean {near[0]}?"
    raise (ArrayError if is_array(value) else InputError)(field, value, allowed)


def instance(field: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(field, value, f"must be a merton_gpu.{kind.__name__}")
    return value


def numbers(field: str, values: Any, low: float, high: float) -> tuple[float, ...]:
    if type(values) is tuple and not values:
        return values
    if not isinstance(values, str | bytes | dict):
        with suppress(TypeError):
            return tuple([number(field, value, low, high) for value in values])
    raise InputError(field, values, "must be a sequence of numbers")


def flag(field: str, value: Any) -> bool:
    if type(value) is bool:
        return value
    if isinstance(value, Integral) or getattr(getattr(value, "dtype", None), "kind", "") == "b":
        with suppress(ValueError):
            if value in (0, 1):
                return bool(value)
    raise InputError(field, value, "must be True or False")
