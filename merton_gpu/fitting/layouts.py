"""The layouts in which option chains are exported: a row for each quote, calls beside puts, or a matrix."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..book.cells import is_blank
from ..book.lookalikes import squeezed
from ..book.numbers import tidy
from ..book.table import Heading
from ..book.vendors import names_of
from ..errors import InputError
from ..support import dates, limits

_SHARED = names_of("asset", "root", "date", "maturity", "strike", "moneyness", "exercise")
_OF_A_SIDE = names_of("implied_vol", "price", "last", "bid", "ask", "weight", "type", "contract")
_IN_THOUSANDTHS = names_of("in_thousandths")["in_thousandths"]
_PREFIXES = ("call", "put"), ("c", "p")
_VALUES = "implied_vol", "price", "last", "bid"
_NEEDS = "asset", "maturity", "strike", "and implied_vol or else price with type"
_NOTHING = "-", "--", "n/a", "na", "nan"
_STRIKE = re.compile(r"\d[\d.,' ]*%?")

Cells = dict[str, Any]


class Layout(NamedTuple):
    quotes_in: Callable[[Sequence[Any]], Iterator[Cells]]
    """From a row of the file, the filled cells of each of its quotes, by name."""
    used: set[int]
    has_per_cent: bool
    """Whether the header says that the volatilities are in per cent."""
    may_be_in_thousandths: bool = False
    """Whether the file is of a vendor that writes strikes so."""


def _positions(keys: Sequence[str], names: dict[str, tuple[str, ...]], among: range) -> dict[str, int]:
    """A column under its own name goes before one under another."""
    found = {name: [k for key in own for k in among if keys[k] == key] for name, own in names.items()}
    return {name: positions[0] for name, positions in found.items() if positions}


def _is_date(cell: Any) -> bool:
    return (
        hasattr(cell, "year") or dates.is_tenor(cell) or (isinstance(cell, str) and dates.looks_like_date(tidy(cell)))
    )


def _across(header: Sequence[Any], keys: Sequence[str]) -> tuple[str, list[int]] | None:
    """For a matrix, what its header lists, and where."""
    shared = _positions(keys, _SHARED, range(len(keys)))
    if _positions(keys, _OF_A_SIDE, range(len(keys))):
        return None
    expiries = [k for k in range(1, len(keys)) if _is_date(header[k])]
    strikes = [k for k in range(1, len(keys)) if _STRIKE.fullmatch(tidy(str(header[k])))]
    is_corner = not keys[0] or any(word in keys[0] for word in ("strike", "expir", "matur", "tenor"))
    if expiries and not strikes and ("strike" in shared or (is_corner and len(expiries) > 1)):
        return "maturity", expiries
    if len(strikes) > 1 and ("maturity" in shared or is_corner):
        return "strike", strikes
    return None


def _is_header(cells: Sequence[Any]) -> bool:
    keys = ["" if cell is None else squeezed(cell) for cell in cells[: limits.COLUMNS]]
    found = _positions([re.sub("^(call|put)(?=.{2})", "", key) for key in keys], _SHARED | _OF_A_SIDE, range(len(keys)))
    found.pop("date", None)  # A title may have one.
    has_value = bool(found.keys() & {"strike", "contract"} and found.keys() & _VALUES)
    return len(found) >= 3 or has_value or (len(keys) > 1 and _across(cells, keys) is not None)


def _refuse_foreign(rows: Iterable[Sequence[Any]]) -> None:
    """Say what the row with the most names of ours lacks."""

    def names(cells: Sequence[Any]) -> int:
        keys = [squeezed(cell) for cell in cells if isinstance(cell, str)]
        return len(_positions(keys, _SHARED | _OF_A_SIDE, range(len(keys)))) * (len(keys) > 1)

    if names(best := max(rows, key=names, default=())):
        layout_of(best, has_maturity=False)


QUOTES = Heading("quotes", _NEEDS, _is_header, _refuse_foreign)


def _filled(cells: Sequence[Any], positions: dict[str, int]) -> Cells:
    found = ((name, cells[k]) for name, k in positions.items() if k < len(cells) and not is_blank(cells[k]))
    return {
        name: cell for name, cell in found if name in ("asset", "root") or str(cell).strip().lower() not in _NOTHING
    }


def layout_of(header: Sequence[Any], has_maturity: bool) -> Layout:
    """`has_maturity` says that one is known for quotes that have none."""
    keys = ["" if cell is None else squeezed(cell) for cell in header[: limits.COLUMNS]]
    everywhere = range(len(keys))
    shared = _positions(keys, _SHARED, everywhere)
    if matrix := _across(header, keys):
        return _matrix(header, shared, *matrix)
    is_relative = "%" in str(header[shared["strike"]]) if "strike" in shared else "moneyness" in shared
    if (moneyness := shared.pop("moneyness", None)) is not None:
        shared.setdefault("strike", moneyness)
    sides = _sides(keys, shared.get("strike"))
    for positions in (shared, *sides.values()):
        for position in positions.values():
            if keys.count(keys[position]) > (1 if positions is shared else len(sides)):
                raise InputError("column", header[position], "appears twice; keep one")
    names = shared.keys() | {name for own in sides.values() for name in own} | ({"type"} if len(sides) > 1 else set())
    has_contract = "contract" in names or "symbol" in keys
    missing = [name for name in ("maturity", "strike") if name not in names and not has_contract]
    missing = [name for name in missing if name == "strike" or not has_maturity]
    if "implied_vol" not in names:
        missing += ["type"] * ("type" not in names and not has_contract) if names & {*_VALUES} else ["implied_vol"]
    if missing:
        listed = ", ".join(str(cell) for cell in header if cell is not None)
        remedy = "; --maturity gives one to all quotes" * ("maturity" in missing)
        raise InputError("header", listed, f"lacks {', '.join(missing)}; quotes need {', '.join(_NEEDS)}{remedy}")

    def quotes_in(cells: Sequence[Any]) -> Iterator[Cells]:
        common = _filled(cells, shared) | ({"is_relative": True} if is_relative else {})
        for side, positions in sides.items():
            yield common | _filled(cells, positions) | ({"type": side, "is_listed": True} if side else {})

    vols = [own["implied_vol"] for own in sides.values() if "implied_vol" in own]
    used = {position for own in (shared, *sides.values()) for position in own.values()}
    return Layout(quotes_in, used, any("%" in str(header[k]) for k in vols), not set(keys).isdisjoint(_IN_THOUSANDTHS))


def _sides(keys: Sequence[str], strike: int | None) -> dict[str, dict[str, int]]:
    """The columns of the calls and of the puts; or, under no name, those of the one quote in a row."""
    everywhere = range(len(keys))
    for prefixes in _PREFIXES:
        stems = ([key.removeprefix(own) if key.startswith(own) else "" for key in keys] for own in prefixes)
        calls, puts = (_positions(own, _OF_A_SIDE, everywhere) for own in stems)
        if calls.keys() & _VALUES and puts.keys() & _VALUES:
            return {"call": calls, "put": puts}
    if strike is not None:
        # pandas numbers a name's second column.
        plain = [key.removesuffix("1") for key in keys]
        left, right = (_positions(plain, _OF_A_SIDE, own) for own in (range(strike), range(strike + 1, len(keys))))
        if left.keys() & right.keys() & {*_VALUES} and "type" not in left | right:
            return {"put": left, "call": right} if "puts" in keys[:strike] else {"call": left, "put": right}
    return {"": _positions(keys, _OF_A_SIDE, everywhere)}


def _matrix(header: Sequence[Any], shared: dict[str, int], listed: str, positions: list[int]) -> Layout:
    down = "strike" if listed == "maturity" else "maturity"
    shared = {name: k for name, k in shared.items() if name not in (listed, "moneyness")} | {down: shared.get(down, 0)}

    def quotes_in(cells: Sequence[Any]) -> Iterator[Cells]:
        common = _filled(cells, shared)
        for position in positions:
            if own := _filled(cells, {"implied_vol": position}):
                yield common | own | {listed: header[position], "is_in_matrix": True}

    return Layout(quotes_in, {*shared.values(), *positions}, False)
