"""Matching a header to the columns. A price must never ignore an input in silence."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..support import limits
from .columns import GREEK_ERRORS, INPUTS, JUMPS, REQUIRED, RESULTS, SENSITIVITIES
from .lookalikes import is_unsupported, looks_like, says_only_the_default, squeezed
from .numbers import PLAIN

_RECOGNISED_FOR_A_HEADER = 3
_LONGEST_NAME = 64

_GREEKS = {"delta", "theta", "vega"}
_KNOWN = {squeezed(name): name for name in (*INPUTS, "id")}
_WRITTEN, _GREEK_ERRORS = set(map(squeezed, RESULTS + SENSITIVITIES)), set(map(squeezed, GREEK_ERRORS))


def looks_like_header(cells: Sequence[Any]) -> bool:
    return len({squeezed(cell) for cell in cells} & _KNOWN.keys()) >= _RECOGNISED_FOR_A_HEADER


def refuse_foreign_header(rows: Iterable[Sequence[Any]]) -> None:
    """If no row looks like a header, but one has names like a book's, say what that one lacks."""

    def likeness(cells: Sequence[Any]) -> int:
        names = [cell for cell in cells[: limits.COLUMNS] if isinstance(cell, str) and len(cell) <= _LONGEST_NAME]
        is_header = len(names) > 1 and not any(PLAIN.fullmatch(str(cell).strip()) for cell in cells)
        return is_header and sum(any(looks_like(name, column) for column in REQUIRED) for name in names)

    if likeness(best := max(rows, key=likeness, default=())):
        match_header(best, {})


@dataclass(frozen=True)
class Header:
    width: int
    inputs: dict[str, int]
    """The position of each column that prices depend on."""
    kept: dict[int, str]
    """The columns that go to the output: their positions and their names there."""
    notes: tuple[str, ...]


def match_header(cells: Sequence[Any], values: Mapping[int, Collection[str]], greek_errors: bool = False) -> Header:
    """`values` has, for each position at which some row has any, a few of them in lower case.

    Books have long had columns of any name. So the Greeks' errors count as results only if they are to be
    written, or are all there beside the others.
    """
    if len(cells) > limits.COLUMNS:
        raise InputError("columns", len(cells), f"a book may have at most {limits.COLUMNS}")
    names = {
        position: name or f"unnamed {position + 1}"
        for position, cell in enumerate(cells)
        if (name := "" if cell is None else str(cell).strip()) or position in values
    }
    keys = {position: squeezed(name) or name for position, name in names.items()}
    first_seen: dict[str, int] = {}
    for position, key in keys.items():
        if (earlier := first_seen.setdefault(key, position)) != position and (
            key in _KNOWN or names[earlier] == names[position]
        ):
            raise InputError(
                "column", names[position], f"appears twice, as columns {earlier + 1} and {position + 1}; keep one"
            )
    inputs = {_KNOWN[key]: position for position, key in keys.items() if key in _KNOWN and key != "id"}
    is_result = all(squeezed(name) in first_seen for name in RESULTS)
    has_errors = greek_errors or (is_result and first_seen.keys() >= _GREEK_ERRORS)
    written = _WRITTEN | _GREEK_ERRORS if has_errors else _WRITTEN

    others = [position for position, key in keys.items() if key not in _KNOWN and key not in written]
    resembled = {position: _resembled(names[position], names, inputs) for position in others}
    _refuse_missing(names, inputs, resembled)

    kept, carried, notes = {}, [], []
    for position, name in names.items():
        key = keys[position]
        if key in _KNOWN:
            if "%" in name:
                raise InputError(
                    "column", name, "must hold fractions; write 0.05 or 5% in the cells, and no % in the header"
                )
            kept[position] = _KNOWN[key]
        elif key not in written:
            _refuse_lookalike(name, resembled[position], values.get(position, ()))
            kept[position] = name
            carried.append(name)
        elif not is_result:
            kept[position] = _unused_name(f"input_{name}", names)
            notes.append(f"column {name!r} has the name of a result, and is carried through as {kept[position]!r}")
    if 0 < len(missing := [name for name in JUMPS if name not in inputs]) < len(JUMPS):
        raise InputError(
            "header", ", ".join(names.values()), f"lacks {', '.join(missing)}; give all six jump columns or none"
        )
    if carried:
        notes.append(f"carried through, not used in pricing: {', '.join(carried)}")
    if is_result:
        notes.append("the book holds earlier results, which are replaced")
    return Header(len(cells), inputs, kept, tuple(notes))


def _unused_name(name: str, names: dict[int, str]) -> str:
    return _unused_name(f"input_{name}", names) if name in names.values() else name


def _resembled(name: str, names: dict[int, str], inputs: dict[str, int]) -> list[str]:
    """The missing inputs that a column looks like."""
    # The paper's mean jump is γ. Beside another Greek, it is the Greek.
    if re.fullmatch("(gamma|γ)[12]*", squeezed(name)) and _GREEKS & set(map(squeezed, names.values())):
        return []
    return [column for column in INPUTS if column not in inputs and looks_like(name, column)]


def _refuse_lookalike(name: str, resembled: list[str], values: Collection[str]) -> None:
    if is_unsupported(name) and values:
        raise InputError(
            "column", name, "looks like a term that is not supported; remove or rename it to price without it"
        )
    for column in resembled:
        if column in REQUIRED or (values and not says_only_the_default(name, column, values)):
            raise InputError(
                "column", name, f"looks like {column}, which is missing; rename it to that, or to something unlike it"
            )


def _refuse_missing(names: dict[int, str], inputs: dict[str, int], resembled: dict[int, list[str]]) -> None:
    """One missing column that another looks like is left to be named as that."""
    missing = [name for name in REQUIRED if name not in inputs]
    hints = [
        f"{names[position]!r} looks like {' or '.join(own)}"
        for position, columns in resembled.items()
        if (own := [column for column in columns if column in missing])
    ]
    if len(missing) > bool(hints):
        advice = f"{', '.join(hints)}. Required" if hints else "required"
        raise InputError(
            "header", ", ".join(names.values()), f"lacks {', '.join(missing)}; {advice} are {', '.join(REQUIRED)}"
        )
