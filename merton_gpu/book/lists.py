"""Lists of times in one cell, as people, Python and pandas write them."""

import re
from typing import Any

from .numbers import PLAIN, parse_number, tidy

_WRAPPED = re.compile(r"(?:array\()?\[(.*)\](?:, *dtype=\w+)?\)?|\{(.*)\}|\((.*[,; ].*|)\)", re.DOTALL)
_SCALAR = re.compile(r"""np\.(?:float|int)\d+\(([^()]*)\)|'([^']*)'|"([^"]*)\"""")


def _inside(cell: str) -> str | None:
    """What brackets hold. One number in round ones is no list, but an accountant's negative."""
    if (wrapped := _WRAPPED.fullmatch(tidy(cell))) and not re.search(r"\)[,;| ]+\((?!.*np\.)", cell):
        return _SCALAR.sub(lambda scalar: "".join(scalar.groups("")), "".join(wrapped.groups(""))).strip().rstrip(",")
    return None


def _as_python_writes(cell: str, decimal: str | None) -> list[str] | None:
    """Such a list has decimal points, whatever the book has."""
    if inside := _inside(cell):
        for separator in (r",\s+", r"\s+", *([","] if decimal == "." or "." in inside else [])):
            if all(map(PLAIN.fullmatch, items := re.split(separator, inside))):
                return items
    return None


def split_times(cell: str) -> list[str]:
    """Those that are written as the book's other numbers are."""
    inside = _inside(cell)
    if inside == "" or _as_python_writes(cell, None):
        return []
    return re.split(r"\s*[;|]\s*|,?\s+", inside or tidy(cell))


def parse_times(cell: Any, decimal: str | None) -> tuple[float, ...]:
    if cell is None or (isinstance(cell, str) and not tidy(cell)):
        return ()
    if isinstance(cell, str) and (items := _as_python_writes(cell, decimal)):
        return tuple(map(float, items))
    listed = split_times(cell) if isinstance(cell, str) else cell if hasattr(cell, "__len__") else [cell]
    return tuple(parse_number("exercise_times", item, decimal) for item in listed)
