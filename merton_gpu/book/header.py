"""Matching a header to the columns. A price must never ignore an input in silence."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

from ..errors import InputError
from ..support import limits
from .columns import (
    ASSETS,
    DATES,
    DIVIDENDS,
    EXOTIC,
    FURTHER_TERMS,
    GREEK_ERRORS,
    JUMPS,
    NOTE,
    OF_A_POSITION,
    OF_THE_MARKET,
    OF_THE_MODEL,
    OF_THE_PAIR,
    PLAIN_INPUTS,
    REQUIRED,
    RESULTS,
    SENSITIVITIES,
    TARGET,
)
from .lookalikes import is_term_we_lack, is_third_asset, is_unsupported, looks_like, says_only_the_default, squeezed
from .numbers import PLAIN
from .table import Heading

_RECOGNISED_FOR_A_HEADER = 3
_LONGEST_NAME = 64

THIRD, LACKING = "a third asset", "a term that is not supported"

_GREEKS = {"delta", "theta", "vega"}
_TELLING = set(map(squeezed, (*PLAIN_INPUTS, *ASSETS, "id")))
_WRITTEN, _GREEK_ERRORS = set(map(squeezed, RESULTS + SENSITIVITIES)), set(map(squeezed, GREEK_ERRORS))


def looks_like_header(cells: Sequence[Any]) -> bool:
    return len({squeezed(cell) for cell in cells} & _TELLING) >= _RECOGNISED_FOR_A_HEADER


def refuse_foreign_header(rows: Iterable[Sequence[Any]]) -> None:
    """If no row looks like a header, but one has names like a book's, say what that one lacks."""

    def likeness(cells: Sequence[Any]) -> int:
        names = [cell for cell in cells[: limits.COLUMNS] if isinstance(cell, str) and len(cell) <= _LONGEST_NAME]
        is_header = len(names) > 1 and not any(PLAIN.fullmatch(str(cell).strip()) for cell in cells)
        return is_header and sum(any(looks_like(name, column) for column in REQUIRED) for name in names)

    if likeness(best := max(rows, key=likeness, default=())):
        match_header(best, {})


BOOK = Heading("book", list(REQUIRED), looks_like_header, refuse_foreign_header)


def positions_of(cells: Sequence[Any], columns: Iterable[str]) -> dict[str, int]:
    """Of those of the columns that the header has."""
    keys = {squeezed(cell): position for position, cell in enumerate(cells[: limits.COLUMNS]) if cell is not None}
    return {name: keys[squeezed(name)] for name in columns if squeezed(name) in keys}


class Use(NamedTuple):
    """What a book holds and is read for, which decides the columns that count."""

    has_notes: bool = False
    has_options: bool = True
    has_market: bool = False
    has_positions: bool = False
    has_pairs: bool = True
    """Whether any row is on two assets."""
    has_dates: bool = False
    """Whether any row may have a schedule."""
    has_start: bool = False
    has_fixings: bool = False
    solve_for: str | None = None
    has_model: bool = False

    @property
    def required(self) -> list[str]:
        own = [name for name in REQUIRED if not (self.has_market and name in OF_THE_MARKET)]
        own = [name for name in own if not (self.has_model and name in OF_THE_MODEL)]
        own = [name for name in own if self.has_options or name != "strike"]
        own += [*ASSETS] * self.has_market + [TARGET] * bool(self.solve_for)
        own += ["notional", *["initial1", "initial2"] * (not self.has_start)] * self.has_notes
        return [name for name in own if self.has_pairs or name not in OF_THE_PAIR]

    @property
    def columns(self) -> list[str]:
        return [
            *PLAIN_INPUTS,
            *[*NOTE] * self.has_notes,
            *[*DATES] * (self.has_notes or self.has_dates),
            *[*ASSETS] * (self.has_market or self.has_fixings),
            *[TARGET] * bool(self.solve_for),
            *OF_A_POSITION * self.has_positions,
        ]


_OF_OPTIONS = Use()


@dataclass(frozen=True)
class Header:
    width: int
    inputs: dict[str, int]
    """The position of each column that prices depend on."""
    kept: dict[int, str]
    """The columns that go to the output: their positions and their names there."""
    notes: tuple[str, ...]
    suspect: dict[int, str]
    """Of the columns that are carried through, those that spoil a row that fills them: what each seems to be."""


def match_header(
    cells: Sequence[Any], values: Mapping[int, Collection[str]], greek_errors: bool = False, use: Use = _OF_OPTIONS
) -> Header:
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
    filled = {key for position, key in keys.items() if position in values}
    columns = [*use.columns, *DIVIDENDS, *EXOTIC]
    known = {
        squeezed(name): name for name in (*columns, "id") if name not in DIVIDENDS | EXOTIC or squeezed(name) in filled
    }
    first_seen: dict[str, int] = {}
    for position, key in keys.items():
        if (earlier := first_seen.setdefault(key, position)) != position and (
            key in known or names[earlier] == names[position]
        ):
            raise InputError(
                "column", names[position], f"appears twice, as columns {earlier + 1} and {position + 1}; keep one"
            )
    inputs = {known[key]: position for position, key in keys.items() if key in known and key != "id"}
    is_result = all(squeezed(name) in first_seen for name in RESULTS)
    has_errors = greek_errors or (is_result and first_seen.keys() >= _GREEK_ERRORS)
    written = _WRITTEN | _GREEK_ERRORS if has_errors else _WRITTEN

    others = [position for position, key in keys.items() if key not in known and key not in written]
    missing = [name for name in columns if name not in inputs]
    further = [name for name in missing if name in FURTHER_TERMS or name == "start"]
    missing = [name for name in missing if name not in FURTHER_TERMS | DATES and (use.has_market or name not in ASSETS)]
    resembled = {position: _resembled(names[position], names, missing) for position in others}
    _refuse_missing(names, inputs, resembled, use.required)

    kept, carried, notes = {}, [], []
    for position, name in names.items():
        key = keys[position]
        if key in known:
            if "%" in name:
                raise InputError(
                    "column", name, "must hold fractions; write 0.05 or 5% in the cells, and no % in the header"
                )
            is_solved = known[key] == use.solve_for
            kept[position] = _unused_name(f"input_{known[key]}", names) if is_solved else known[key]
        elif key not in written:
            _refuse_lookalike(name, resembled[position], values.get(position, ()), use.required)
            kept[position] = name
            carried.append(name)
        elif not is_result:
            kept[position] = _unused_name(f"input_{name}", names)
            notes.append(f"column {name!r} has the name of a result, and is carried through as {kept[position]!r}")
    jumps = [name for name in JUMPS if use.has_pairs or name not in OF_THE_PAIR]
    if 0 < len(missing := [name for name in jumps if name not in inputs]) < len(jumps) and not (
        use.has_market or use.has_model
    ):
        allowed = f"lacks {', '.join(missing)}; give all {'six' if use.has_pairs else 'three'} jump columns or none"
        raise InputError("header", ", ".join(names.values()), allowed)
    if carried:
        notes.append(f"carried through, not used in pricing: {', '.join(carried)}")
    if is_result:
        notes.append("the book holds earlier results, which are replaced")
    suspect = {position: own for position in others if (own := _suspected(names[position], further))}
    return Header(
        len(cells), inputs, kept, tuple(notes), dict(sorted(suspect.items(), key=lambda own: own[1] != THIRD))
    )


def _suspected(name: str, missing: list[str]) -> str:
    if is_third_asset(name) or is_term_we_lack(name):
        return THIRD if is_third_asset(name) else LACKING
    return next((column for column in missing if looks_like(name, column)), "")


def _unused_name(name: str, names: dict[int, str]) -> str:
    return _unused_name(f"input_{name}", names) if name in names.values() else name


def _resembled(name: str, names: dict[int, str], missing: list[str]) -> list[str]:
    """The missing inputs that a column looks like."""
    # The paper's mean jump is γ. Beside another Greek, it is the Greek.
    if re.fullmatch("(gamma|γ)[12]*", squeezed(name)) and _GREEKS & set(map(squeezed, names.values())):
        return []
    return [column for column in missing if looks_like(name, column)]


def _refuse_lookalike(name: str, resembled: list[str], values: Collection[str], required: list[str]) -> None:
    if is_unsupported(name) and values:
        known = [*EXOTIC, *DIVIDENDS, *(name for name in NOTE if "notional" in required)]
        near = get_close_matches(name[:_LONGEST_NAME].lower(), known, n=1, cutoff=0.5)
        remedy = f"the nearest column is {near[0]}, or " if near else ""
        allowed = f"looks like a term that is not supported; {remedy}remove or rename it to price without it"
        raise InputError("column", name, allowed)
    for column in resembled:
        if column in required or (values and not says_only_the_default(name, column, values)):
            raise InputError(
                "column", name, f"looks like {column}, which is missing; rename it to that, or to something unlike it"
            )


def _refuse_missing(
    names: dict[int, str], inputs: dict[str, int], resembled: dict[int, list[str]], required: list[str]
) -> None:
    """One missing column that another looks like is left to be named as that."""
    missing = [name for name in required if name not in inputs]
    hints = [
        f"{names[position]!r} looks like {' or '.join(own)}"
        for position, columns in resembled.items()
        if (own := [column for column in columns if column in missing])
    ]
    if len(missing) > bool(hints):
        advice = f"{', '.join(hints)}. Required" if hints else "required"
        remedy = (
            ". A book of assets' names needs --market"
            if "asset1" in map(squeezed, names.values()) and "s1" in missing
            else ""
        )
        allowed = f"lacks {', '.join(missing)}; {advice} are {', '.join(required)}{remedy}"
        raise InputError("header", ", ".join(names.values()), allowed)
