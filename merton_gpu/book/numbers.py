"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, wraps
from numbers import Real
from typing import Any, TypeVar

from ..errors import InputError
from .columns import MONEY

PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")

T = TypeVar("T")

_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
CURRENCY_SIGNS = "$€£¥₹"
_LONGEST = 100
_PARTS = re.compile(r"([+-]?) ?([0-9.,' ]*[0-9][.,]?)(?:[eE]([+-]?[0-9]{1,4}))? ?(%?)")
_PLAIN_CHARACTERS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None, "\u200e": None})


def _digits_pattern(mark: str, separators: str) -> re.Pattern[str]:
    # Groups of three, or the Indian two before the last three.
    grouped = "|".join(
        rf"[1-9][0-9]{{0,2}}(?:(?:{s}[0-9]{{3}})*|(?:{s}[0-9]{{2}})*){s}[0-9]{{3}}" for s in map(re.escape, separators)
    )
    return re.compile(rf"({grouped}|[0-9]*)(?:{re.escape(mark)}([0-9]*))?")


_DIGITS = {".": _digits_pattern(".", ",' "), ",": _digits_pattern(",", ".' ")}


def tidy(text: str) -> str:
    """Without odd spaces, odd minus signs, or the marks that make a spreadsheet keep a cell as text."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_PLAIN_CHARACTERS))
    text = text.strip().removeprefix("'")
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


def once_for_each(read: Callable[[Any], T]) -> Callable[[Any], T]:
    """For what reads a cell. A book repeats its words, so short ones are remembered."""
    remembering = lru_cache(1024)(read)
    return wraps(read)(lambda cell: (remembering if type(cell) is str and len(cell) <= _LONGEST else read)(cell))


def plain_numbers(cells: Sequence[Any]) -> list[float | None] | None:
    """If each cell is text that is `PLAIN` or empty."""
    with suppress(TypeError, ValueError):
        if not _NOT_PLAIN.search("".join(cells)):
            return list(map(float, cells)) if all(cells) else [float(cell) if cell else None for cell in cells]
    return None


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the text."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if len(text) > _LONGEST or not (parts := _PARTS.fullmatch(text)):
        return {}
    sign, digits, exponent, percent = parts.groups()
    readings = {}
    for mark, pattern in _DIGITS.items():
        if (match := pattern.fullmatch(digits)) and (match[1].isdigit() or not match[1] or not exponent):
            whole = re.sub("[^0-9]", "", match[1])
            readings[mark] = float(f"{sign}0{whole}.{match[2] or 0}e{int(exponent or 0) - 2 * len(percent)}")
    return readings


def _without_currency(text: str) -> str:
    return re.sub(f"^([-+(]?)[{CURRENCY_SIGNS}] ?| ?[{CURRENCY_SIGNS}]$", r"\1", text)


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    found = (_readings(_without_currency(tidy(cell))) for cell in cells if isinstance(cell, str) and not cell.isdigit())
    return {mark for readings in found if len(readings) == 1 for mark in readings}


def parse_number(column: str, cell: Any, decimal: str | None, is_time: bool = False) -> float:
    """`decimal` is the book's decimal mark, or None if that is not known."""
    if type(cell) in (float, int) or (isinstance(cell, Real | Decimal) and not isinstance(cell, bool)):
        return float(cell)
    unit = " of years, a date such as 2028-01-21, or a tenor such as 6m" if is_time else ""
    if not isinstance(cell, str):
        raise InputError(column, str(cell), f"must be a number{unit}")
    if decimal == "." and PLAIN.fullmatch(cell):
        return float(cell)
    text = tidy(cell)
    if "%" in text and (column in MONEY or is_time):
        raise InputError(column, cell, "must be a number, not a percentage")
    readings = _readings(_without_currency(text) if column in MONEY else text)
    if not readings:
        raise InputError(column, cell, f"must be a finite number{unit}")
    if decimal in readings:
        return readings[decimal]
    if decimal is not None:
        raise InputError(column, cell, f"must be a number with the decimal mark {decimal!r}; --decimal sets the mark")
    if len(values := set(readings.values())) > 1:
        either = " or ".join(f"{value:g}" for value in sorted(values))
        raise InputError(column, cell, f"may mean {either}; settle it with --decimal point or --decimal comma")
    return values.pop()
