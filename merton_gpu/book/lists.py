"""Lists in one cell, as people, Python and pandas write them."""

import re
from typing import Any

from ..support.dates import as_words
from .numbers import PLAIN, tidy

_WRAPPED = re.compile(r"(?:array\()?\[(.*)\](?:, *dtype=\w+)?\)?|\{(.*)\}|\((.*[,; ].*|)\)", re.DOTALL)
_SCALAR = re.compile(r"""np\.(?:float|int)\d+\(([^()]*)\)|'([^']*)'|"([^"]*)\"""")
_GLUED = re.compile(r"\s*(:)\s*|\s+(%)")
_COMMA_AFTER_WORD = re.compile(r"(\d{4}-\d\d-\d\d|[-/.]\d\d?[-/.]\d{4}|[a-z]-\d{4}|\d[dwmy%]),(?=\S)", re.I)


def _inside(cell: str) -> str | None:
    """What brackets hold. One number in round ones is no list, but an accountant's negative."""
    if (wrapped := _WRAPPED.fullmatch(tidy(cell))) and not re.search(r"\)[,;| ]+\((?!.*np\.)", cell):
        return _SCALAR.sub(lambda scalar: "".join(scalar.groups("")), "".join(wrapped.groups(""))).strip().rstrip(",")
    return None


def _as_python_writes(inside: str, decimal: str | None) -> list[float] | None:
    """Such a list has decimal points, whatever the book has."""
    for separator in (r",\s+", r"\s+", *([","] if decimal == "." or "." in inside else [])):
        if all(PLAIN.fullmatch(item) or item == "inf" for item in re.split(separator, inside)):
            return list(map(float, re.split(separator, inside)))
    return None


def items_of(cell: Any, decimal: str | None) -> list[Any]:
    """Those that are text are written as the book's other cells are."""
    if not isinstance(cell, str):
        return list(cell.items()) if isinstance(cell, dict) else list(cell) if hasattr(cell, "__len__") else [cell]
    inside = _inside(cell)
    if inside == "" or not tidy(cell):
        return []
    if inside and (numbers := _as_python_writes(inside, decimal)):
        return numbers
    text = _COMMA_AFTER_WORD.sub(r"\1 ", _GLUED.sub(r"\1\2", as_words(inside or tidy(cell))))
    return re.split(r"\s*[;|]\s*|,?\s+", text)
