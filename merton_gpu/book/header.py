"""Matching a header to the columns. A price must never ignore an input in silence."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

from ..errors import InputError
from ..support import limits
from .columns import INPUTS, JUMPS, REQUIRED, RESULTS, SENSITIVITIES

_RECOGNISED_FOR_A_HEADER = 3

# Patterns over squeezed names. A digit in the name picks the asset; with none it stands for both.
_SYNONYMS = {
    "payoff": "(option|product|contract)?type|product|payout|callput|putcall",
    "s": "spot(price)?|s0?|(underlying|asset|stock)(price)?|price",
    "strike": "k|strikeprice|exerciseprice",
    "maturity": "t|ttm|tenor|expiry|expiration|years|timeto(maturity|expiry)",
    "rate": "r|interest(rate)?|riskfree(rate)?",
    "sigma": "sigma|σ|vola?|volatility",
    "rho": "ρ|corr|correlation",
    "exercise": "(exercise|option|ex)?style|(exercise|ex)type|(is)?(american|bermudan)|earlyexercise",
    "exercise_times": "(exercise|ex|bermudan)(dates?|times?|schedule)",
    "q": "q|(div|dividends?)(yields?|rate)?|yields?",
    "weight": "w|wt|weights?",
    "jump_intensity": "lambda|λ|intensity|jumps|jump(rate|lambda|frequency|freq)",
    "jump_mean": "gamma|γ|jump(mean|mu|size)|muj(ump)?|meanjump",
    "jump_vol": "δ|jump(vol|volatility|sigma|std|stdev|sd)|sigmaj(ump)?",
    "jump_rho": "rhohat|rhoj(ump)?|jumpcorr(elation)?",
}
_UNSUPPORTED = re.compile(
    ".*(barrier|knockin|knockout|rebate|lookback|quanto|autocall|cliquet).*"
    "|(cap|floor|asian|digital|binary|averaging|fixing|repo|borrow|cashdividend|discretedividend)(s|level|rate|dates?|cost)?[12]?"
    "|(s|spot|sigma|vol|q|weight|jumpmean|jumpvol)[3-9]|rho(13|23)|strike[12]"
)


def squeezed(name: Any) -> str:
    """Letters and digits alone, in lower case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


_KNOWN = {squeezed(name): name for name in (*INPUTS, "id")}
_WRITTEN = {squeezed(name) for name in (*RESULTS, *SENSITIVITIES)}


def looks_like_header(cells: Sequence[Any]) -> bool:
    return len({squeezed(cell) for cell in cells} & _KNOWN.keys()) >= _RECOGNISED_FOR_A_HEADER


@dataclass(frozen=True)
class Header:
    width: int
    inputs: dict[str, int]
    """The position of each column that prices depend on."""
    kept: dict[int, str]
    """The columns that go to the output: their positions and their names there."""
    notes: tuple[str, ...]


def match_header(cells: Sequence[Any], filled: set[int]) -> Header:
    """`filled` are the positions at which some row has a value."""
    if len(cells) > limits.COLUMNS:
        raise InputError("columns", len(cells), f"a book may have at most {limits.COLUMNS}")
    names = {
        position: name or f"unnamed {position + 1}"
        for position, cell in enumerate(cells)
        if (name := "" if cell is None else str(cell).strip()) or position in filled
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

    kept, carried, notes = {}, [], []
    for position, name in names.items():
        key = keys[position]
        if key in _KNOWN:
            if "%" in name:
                raise InputError(
                    "column", name, "must hold fractions; write 0.05 or 5% in the cells, and no % in the header"
                )
            kept[position] = _KNOWN[key]
        elif key not in _WRITTEN:
            _refuse_lookalike(name, key, inputs)
            kept[position] = name
            carried.append(name)
        elif not is_result:
            kept[position] = _unused_name(f"input_{name}", names)
            notes.append(f"column {name!r} has the name of a result, and is carried through as {kept[position]!r}")
    if missing := [name for name in REQUIRED if name not in inputs]:
        raise InputError(
            "header", ", ".join(names.values()), f"lacks {', '.join(missing)}; required are {', '.join(REQUIRED)}"
        )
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


def _refuse_lookalike(name: str, key: str, present: dict[str, int]) -> None:
    if _UNSUPPORTED.fullmatch(key):
        raise InputError(
            "column", name, "looks like a term that is not supported; remove or rename it to price without it"
        )
    stem, digit = re.sub("[12]", "", key), re.sub("[^12]", "", key)
    # As in "Q1 (annual)" or "weight 1 [units]".
    without_unit = squeezed(re.sub(r"[(\[].*", "", name))
    for column in INPUTS:
        if column in present:
            continue
        synonym = digit in ("", "12", column[-1]) and re.fullmatch(_SYNONYMS[column.rstrip("12")], stem)
        if synonym or without_unit == squeezed(column) or _is_misspelling(key, squeezed(column)):
            raise InputError(
                "column", name, f"looks like {column}, which is missing; rename it to that, or to something unlike it"
            )


def _is_misspelling(key: str, column: str) -> bool:
    if sorted(key) == sorted(column) or key == column.replace("1", "l"):
        return True
    return len(column) > 3 and SequenceMatcher(None, key, column).ratio() >= 0.82
