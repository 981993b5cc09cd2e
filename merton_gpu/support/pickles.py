"""Opening what an earlier version pickled."""

import sys
from dataclasses import fields
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")


def with_later_fields(kind: type[T]) -> type[T]:
    """A frozen dataclass with slots is pickled as a list. Fields added at its end then take their defaults."""

    def set_state(self: Any, state: list[Any]) -> None:
        for position, field in enumerate(fields(self)):
            object.__setattr__(self, field.name, state[position] if position < len(state) else field.default)

    kind.__setstate__ = set_state  # type: ignore[attr-defined]
    return kind


class _Discarded:
    """Stands in for an object of any class, and keeps nothing of it."""

    def __new__(cls, *_: Any) -> "_Discarded":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        """Nothing reads it."""


class _RetiredModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if not name[0].isupper():
            raise AttributeError(name)
        return _Discarded


def retire(*modules: str) -> None:
    """These are gone from the package. What a pickle holds of their classes is the solver's working state."""
    for name in (f"merton_gpu.{own}" for own in modules):
        sys.modules[name] = _RetiredModule(name)
