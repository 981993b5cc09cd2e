"""Opening what an earlier version pickled."""

from dataclasses import fields
from typing import Any, TypeVar

T = TypeVar("T")


def with_later_fields(kind: type[T]) -> type[T]:
    """A frozen dataclass with slots is pickled as a list. Fields added at its end then take their defaults."""

    def set_state(self: Any, state: list[Any]) -> None:
        for position, field in enumerate(fields(self)):
            object.__setattr__(self, field.name, state[position] if position < len(state) else field.default)

    kind.__setstate__ = set_state  # type: ignore[attr-defined]
    return kind
