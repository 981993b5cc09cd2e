"""What market files and term files share: their text, their tables and their percentages."""

import re
import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError
from .encodings import encoding_of

_DEEP_KEY = re.compile(
    r"(?:^|[{,\[])[ \t]*(?:(?:[\w-]{1,99}|\"[^\"\n]{0,99}\"|'[^'\n]{0,99}')[ \t]*\.[ \t]*){16}", re.MULTILINE
)
_BARE_KEY_WITH_POINT = re.compile(r"(?:^|[{,])\s*(\d+(?:\.\d+)+)\s*=", re.MULTILINE)
_PER_CENT = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*%\s*")


def text_of(field: str, path: str | PathLike[str], most_bytes: int) -> str:
    """TOML is UTF-8, but Windows saves it in other ways too."""
    with Path(path).open("rb") as file:
        raw = file.read(most_bytes + 1)
    if len(raw) > most_bytes:
        raise InputError(field, str(path), f"is larger than {most_bytes} bytes")
    text = raw.decode(encoding_of(raw) or "utf-8", "replace").removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parsed(field: str, text: str) -> dict[str, Any]:
    """What would take the parser minutes is refused first."""
    if found := _DEEP_KEY.search(re.sub(r"(?m)^[ \t]*#.*", "", text)):
        raise InputError(f"a key of the {field} file", found[0] + "...", "has more than 16 parts")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        bare = _BARE_KEY_WITH_POINT.search(text)
        remedy = f'; put a key with a point in quotation marks, as "{bare[1]}"' if bare else ""
        remedy += '; put a percentage in quotation marks, as "3%"' * bool(re.search(r"=\s*[\d.]+\s*%", text))
        raise InputError(field, str(error), f"is not valid TOML{remedy}") from None


def nearest(name: str, known: Collection[str]) -> str:
    by_case = {own.casefold(): own for own in known}
    near = get_close_matches(name[:100].casefold(), by_case, n=1, cutoff=0.0)
    return f"the nearest is {by_case[near[0]]}" if near else "it has none"


def table(place: str, given: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(place, given, "must be a table")
    for key in given if keys else ():
        if keys and key not in keys:
            raise InputError(f"a key of {place}", key, f"is not known; {nearest(key, keys)}, of {', '.join(keys)}")
    return given


def fraction(place: str, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if found := _PER_CENT.fullmatch(given):
        return float(f"{found[1]}e-2")
    raise InputError(place, given, 'is text; write a number without quotation marks, or a percentage such as "3%"')
