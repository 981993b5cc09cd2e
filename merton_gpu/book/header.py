"""Matching a header to the columns. A price must never ignore an input in silence."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, NamedTuple

from ..errors import InputError
from ..rules.files import TermFile
from ..support import limits
from .columns import (
    ASSETS,
    CURRENCY,
    DATES,
    DIVIDENDS,
    EXOTIC,
    GREEK_ERRORS,
    INPUTS,
    JUMP_COUNTS,
    JUMPS,
    NEEDLESS,
    NOTE,
    NOTE_PAYOFF,
    OF_A_POSITION,
    OF_THE_MARKET,
    OF_THE_MODEL,
    OF_THE_PAIR,
    OF_THE_THIRD,
    OPTION,
    PLAIN_INPUTS,
    REQUIRED,
    REQUIRED_ON_THREE,
    RESULTS,
    SENSITIVITIES,
    TARGET,
)
from .lookalikes import (
    further_asset,
    is_label,
    is_other_name,
    is_unsupported,
    looks_like,
    says_only_the_default,
    squeezed,
)
from .numbers import PLAIN
from .table import Heading

_RECOGNISED_FOR_A_HEADER = 3
_LONGEST_NAME = 64

_GREEKS = {"delta", "theta", "vega"}
_TELLING = set(map(squeezed, (*PLAIN_INPUTS, *ASSETS, "id")))
_WRITTEN, _GREEK_ERRORS = set(map(squeezed, RESULTS[3] + SENSITIVITIES[3])), set(map(squeezed, GREEK_ERRORS))


def looks_like_header(cells: Sequence[Any]) -> bool:
    names = [cell for cell in cells[: limits.COLUMNS] if isinstance(cell, str) and len(cell) <= _LONGEST_NAME]
    own = {squeezed(cell) for cell in names} & _TELLING
    others = (any(is_other_name(name, column) for name in names) for column in (*REQUIRED, *ASSETS))
    # A book of stocks needs only two columns.
    return bool(own) and len(own) + sum(others) + ("payoff" in own) >= _RECOGNISED_FOR_A_HEADER


def refuse_foreign_header(rows: Iterable[Sequence[Any]]) -> None:
    """If no row looks like a header, but one has names like a book's, say what that one lacks."""

    def likeness(cells: Sequence[Any]) -> int:
        names = [cell for cell in cells[: limits.COLUMNS] if isinstance(cell, str) and len(cell) <= _LONGEST_NAME]
        is_header = len(names) > 1 and not any(PLAIN.fullmatch(str(cell).strip()) for cell in cells)
        return is_header and sum(any(looks_like(name, column) for column in REQUIRED) for name in names)

    if likeness(best := max(rows, key=likeness, default=())):
        match_header(Names.of(best, Reading()), Contents())


BOOK = Heading("book", list(REQUIRED), looks_like_header, refuse_foreign_header)


class Reading(NamedTuple):
    """What a book is read with, and for."""

    has_market: bool = False
    has_model: bool = False
    has_fixings: bool = False
    has_positions: bool = False
    solve_for: str | None = None
    greek_errors: bool = False
    carry: tuple[str, ...] = ()
    """Columns to pass through unread."""
    has_currencies: bool = False
    of_term_files: tuple[str, ...] = ()
    """The further columns that those which the book names have."""

    @property
    def columns(self) -> list[str]:
        """With neither a market nor fixings, the assets' names are labels. So is the currency, unless the market
        names its own."""
        own = [name for name in INPUTS if name not in ASSETS or self.has_market or self.has_fixings]
        own = [name for name in own if name != CURRENCY or self.has_currencies]
        return [*own, *self.of_term_files, *[TARGET] * bool(self.solve_for), *OF_A_POSITION * self.has_positions]


@dataclass
class Contents:
    """What the rows of a book hold."""

    kinds: set[str] = field(default_factory=set)
    """Any of NOTE_PAYOFF, STOCK, FORWARD and OPTION."""
    term_files: dict[TermFile, None] = field(default_factory=dict)
    has_pairs: bool = False
    """Whether any row is on two assets or more."""
    has_triples: bool = False
    values: defaultdict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    """For each position at which some row has any, a few of them in lower case."""
    on_options: set[int] = field(default_factory=set)
    """The positions that a row which is no note fills."""


class Names(NamedTuple):
    """A header's cells, and the position of each input among them."""

    cells: Sequence[Any]
    reading: Reading
    inputs: dict[str, int]
    carried: set[int]

    @classmethod
    def of(cls, cells: Sequence[Any], reading: Reading) -> "Names":
        if len(cells) > limits.COLUMNS:
            raise InputError("columns", len(cells), f"a book may have at most {limits.COLUMNS}")
        names = {position: str(cell).strip() for position, cell in enumerate(cells) if cell is not None}
        keys = {k: squeezed(name) or name for k, name in names.items()}
        known = {squeezed(own): own for own in reading.columns}
        for name in reading.carry:
            if (squeezed(name) or name) not in keys.values():
                raise InputError("carry", name, f"is no column of the book, which has {', '.join(names.values())}")
        carried = {k for k, key in keys.items() if key in {squeezed(own) or own for own in reading.carry}}
        first_seen: dict[str, int] = {}
        for position, key in keys.items():
            earlier = first_seen.setdefault(key, position)
            if key and earlier != position and (key in known or key == "id" or names[earlier] == names[position]):
                allowed = f"appears twice, as columns {earlier + 1} and {position + 1}; keep one"
                raise InputError("column", names[position], allowed)
        inputs = {known[key]: position for position, key in keys.items() if key in known and position not in carried}
        others = {k: name for k, name in names.items() if keys[k] not in known and k not in carried}
        for column in (own for own in reading.columns if own not in inputs):
            found = [k for k, name in others.items() if len(name) <= _LONGEST_NAME and is_other_name(name, column)]
            if len(found) > 1:
                allowed = f"both mean {column}; rename one to that, or name the other with --carry"
                raise InputError("columns", [names[k] for k in found[:2]], allowed)
            if found:
                inputs[column] = found[0]
        return cls(cells, reading, dict(sorted(inputs.items(), key=lambda own: own[1])), carried)

    def required(self, contents: Contents) -> list[str]:
        reading, kinds = self.reading, contents.kinds or {OPTION}
        spared = {*OF_THE_MARKET * reading.has_market, *OF_THE_MODEL * reading.has_model}
        spared |= set() if contents.has_pairs or not contents.kinds else {*OF_THE_PAIR}
        spared |= set() if contents.has_triples else OF_THE_THIRD
        spared |= set.intersection(*({*NEEDLESS[kind]} for kind in kinds))
        own = [*REQUIRED_ON_THREE, *[*ASSETS][:2] * reading.has_market, *[TARGET] * bool(reading.solve_for)]
        own += ["notional", *["initial1", "initial2"] * ("start" not in self.inputs)] * (NOTE_PAYOFF in kinds)
        return [name for name in own if name not in spared]


class Unknown(NamedTuple):
    """A column that is neither an input nor a label."""

    name: str
    asset: int
    """The third or a further one, if it seems to be of that; else 0."""
    is_like_a_term: bool
    """By its name alone."""
    nearest: str


@dataclass(frozen=True)
class Header:
    width: int
    inputs: dict[str, int]
    """The position of each column that prices depend on."""
    kept: dict[int, str]
    """The columns that go to the output: their positions and their names there."""
    notes: tuple[str, ...]
    unknown: dict[int, Unknown]


def match_header(found: Names, contents: Contents) -> Header:
    """The Greeks' errors count as results only if they are to be written, or are all there beside the others."""
    reading, inputs, required = found.reading, found.inputs, found.required(contents)
    names = {
        position: name or f"unnamed {position + 1}"
        for position, cell in enumerate(found.cells)
        if (name := "" if cell is None else str(cell).strip()) or position in contents.values
    }
    keys = {position: squeezed(name) for position, name in names.items()}
    read_as = {k: own for own, k in inputs.items()}
    is_result = {*map(squeezed, RESULTS[2])} <= {*keys.values()}
    has_errors = reading.greek_errors or (is_result and {*keys.values()} >= _GREEK_ERRORS)
    written = _WRITTEN | _GREEK_ERRORS if has_errors else _WRITTEN
    others = [k for k, key in keys.items() if k not in read_as and key not in written and k not in found.carried]
    missing = [name for name in reading.columns if name not in inputs and (reading.has_market or name not in ASSETS)]
    missing = [name for name in missing if contents.has_triples or name not in OF_THE_THIRD]
    resembled = {position: _resembled(names[position], names, missing) for position in others}
    _refuse_missing(names, inputs, resembled, required)
    kept, carried, notes = {}, [], []
    for position, name in names.items():
        if column := read_as.get(position):
            is_read = column not in NOTE or NOTE_PAYOFF in contents.kinds
            if "%" in name and is_read:
                allowed = "must hold fractions; write 0.05 or 5% in the cells, and no % in the header"
                raise InputError("column", name, allowed)
            own_name = column if is_read and keys[position] == squeezed(column) else name
            kept[position] = _unused_name(f"input_{column}", names) if column == reading.solve_for else own_name
        elif keys[position] not in written:
            if position in resembled:
                _refuse_lookalike(name, resembled[position], position, contents, required)
            kept[position] = "id" if keys[position] == "id" else name
            carried += [name] * (keys[position] != "id" and position not in found.carried)
        elif not is_result:
            kept[position] = _unused_name(f"input_{name}", names)
            notes.append(f"column {name!r} has the name of a result, and is carried through as {kept[position]!r}")
    jumps = [name for name in JUMPS if contents.has_pairs or not contents.kinds or name not in OF_THE_PAIR]
    has_third = contents.has_triples and any(name in inputs for name in OF_THE_THIRD.intersection(JUMPS))
    jumps = [name for name in jumps if has_third or name not in OF_THE_THIRD]  # Else only its rows can lack them.
    lacking = [name for name in jumps if name not in inputs]
    if 0 < len(lacking) < len(jumps) and not (reading.has_market or reading.has_model):
        allowed = f"lacks {', '.join(lacking)}; give all {JUMP_COUNTS[len(jumps)]} jump columns or none"
        raise InputError("header", ", ".join(names.values()), allowed)
    if carried:
        notes.append(f"carried through, not used in pricing: {', '.join(carried)}")
    if is_result:
        notes.append("the book holds earlier results, which are replaced")
    unknown = {
        k: _unknown(names[k], resembled[k], reading.of_term_files)
        for k in others
        if not is_label(names[k]) and keys[k] not in ("asset1", "asset2")
    }
    by_cause = sorted(unknown.items(), key=lambda own: -own[1].asset)
    return Header(len(found.cells), inputs, kept, tuple(notes), dict(by_cause))


def _unknown(name: str, resembled: list[str], more: Sequence[str]) -> Unknown:
    terms = [column for column in resembled if column in NOTE or column in DATES]
    near = terms or get_close_matches(name[:_LONGEST_NAME].lower(), [*NOTE, *DATES, *more], n=1, cutoff=0.6)
    return Unknown(name, further_asset(name), bool(terms) or is_unsupported(name), next(iter(near), ""))


def _unused_name(name: str, names: dict[int, str]) -> str:
    return _unused_name(f"input_{name}", names) if name in names.values() else name


def _resembled(name: str, names: dict[int, str], missing: list[str]) -> list[str]:
    """The missing inputs that a column looks like."""
    # The paper's mean jump is γ. Beside another Greek, it is the Greek.
    if re.fullmatch("(gamma|γ)[12]*", squeezed(name)) and _GREEKS & set(map(squeezed, names.values())):
        return []
    return [column for column in missing if looks_like(name, column)]


def _refuse_lookalike(name: str, resembled: list[str], position: int, contents: Contents, required: list[str]) -> None:
    """A note's terms are left to its rows, where any column that we do not know may be one."""
    if is_unsupported(name) and position in contents.on_options:
        near = get_close_matches(name[:_LONGEST_NAME].lower(), [*EXOTIC, *DIVIDENDS], n=1, cutoff=0.5)
        remedy = f"the nearest column is {near[0]}, or " if near else ""
        allowed = f"looks like a term that is not supported; {remedy}name it with --carry to price without it"
        raise InputError("column", name, allowed)
    values = contents.values.get(position, ())
    for column in resembled:
        is_ignored = column not in NOTE | DATES and values and not says_only_the_default(name, column, values)
        if column in required or is_ignored:
            allowed = f"looks like {column}, which is missing; rename it to that, or name it with --carry"
            raise InputError("column", name, allowed)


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
