"""The filled cells of one row, and what is remarked while they are read."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from .cells import Notation, is_blank


def filled(cells: Mapping[str, Any]) -> dict[str, Any]:
    return {name: cell for name, cell in cells.items() if not is_blank(cell)}


class Row:
    def __init__(self, given: Mapping[str, Any], notation: Notation) -> None:
        self.given, self.notation = given, notation
        self.remarks: list[str] = []

    def require(self, name: str, allowed: str = "is required") -> None:
        if name not in self.given:
            raise InputError(name, "", allowed)

    def number(self, name: str, default: Any = None) -> Any:
        return self.notation.number(name, self.given[name]) if name in self.given else default

    def flag(self, name: str) -> bool:
        return name in self.given and self.notation.flag(name, self.given[name])
