"""The layouts in which closes are exported: a row for each, or a column for each asset under one header row or more."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import chain
from typing import Any, NamedTuple

from ..errors import InputError
from ..support import dates, limits
from .cells import is_blank
from .lookalikes import squeezed
from .numbers import tidy
from .table import Heading, Row, Table
from .vendors import names_of

_NAMES = names_of("asset", "date", "close", "adjusted", "other", "bid", "ask")
_ASSET, _DATE, _CLOSE = (*_NAMES["asset"], "name"), _NAMES["date"], _NAMES["close"]
_FIELDS = {name for meaning in ("close", "adjusted", "other", "bid", "ask") for name in _NAMES[meaning]}
_NO_CLOSE = re.compile(r"[.\-–]+|#?n/?a.*|#?null!?|nan|none|nd", re.I)
_NEEDS = "date", "and close with asset or else a column for each asset"


class Close(NamedTuple):
    """As its cells have it. One with the line 0 only says that there is such a column."""

    line: int
    asset: Any
    day: Any
    value: Any
    beyond: Sequence[Any] = ()
    """Any cells of its row that lie beyond the header."""


def _key(cell: Any) -> str:
    return "" if cell is None else squeezed(cell)


def _is_date(cell: Any) -> bool:
    cell = dates.from_compact(tidy(cell) if isinstance(cell, str) else cell)
    return isinstance(cell, date) or (isinstance(cell, str) and dates.looks_like_date(cell))


def _is_number(cell: Any) -> bool:
    return not _is_date(cell) and bool(re.fullmatch(r"\W{0,2}\d[\d.,' ]*(?:e[-+]?\d+)?\W{0,2}", str(cell).strip()))


def _has_closes(cells: Sequence[Any]) -> bool:
    some = cells[: limits.COLUMNS]
    return any(map(_is_date, some)) and any(map(_is_number, some))


def _is_header(cells: Sequence[Any]) -> bool:
    """Or, where no name says which column has the dates, the first row below it."""
    return len(cells) > 1 and (any(_key(cell) in _DATE for cell in cells[: limits.COLUMNS]) or _has_closes(cells))


CLOSES = Heading("fixings", _NEEDS, _is_header, lambda _: None)
HISTORY = CLOSES._replace(kind="history's closes")
"""Only their moves count, so adjusted ones will do where there are no others."""


def _first(keys: Sequence[str], names: Sequence[str]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def closes_in(table: Table, file_name: str, heading: Heading) -> Iterator[Close]:
    """`file_name` is the asset of a file that names none."""
    head = [*table.above, *_header_rows(table.header)]
    rows: Iterator[Row] = table.rows()
    if _has_closes(table.header) and not any(_key(cell) in _DATE for cell in table.header):
        rows = chain([(len(head), head.pop())], rows)
    first = None
    for first in rows:
        if any(map(_is_date, first[1][: limits.COLUMNS])) or sum(map(_is_number, first[1])) > 0:
            break
        head.append(first[1])
    else:
        first = None
    head = [row for row in head if not all(map(is_blank, row)) and not any(map(_is_date, row))]
    width = max(map(len, head), default=0)
    head = [[*row, *[None] * (width - len(row))] for row in head]
    columns = _columns(head, first[1] if first else (), file_name, heading)
    if heading is HISTORY:  # A column of volatilities that is empty must not pass for none.
        yield from (
            Close(0, name, None, None) for names, _, _ in columns if not isinstance(names, int) for name in names
        )
    for line, given in chain([first] if first else [], rows):
        cells = [*given, *[None] * (width - len(given))]
        beyond = [cell for cell in cells[width:] if not is_blank(cell)]
        for names, day, close in columns:
            cell = cells[close]
            is_missing = is_blank(cell) or (isinstance(cell, str) and _NO_CLOSE.fullmatch(tidy(cell)))
            is_text = not (_is_date(cells[day]) or _is_number(cells[close]))  # A footnote, or the header again.
            if beyond or not (is_missing or is_text):
                for name in [cells[names]] if isinstance(names, int) else names:
                    yield Close(line, name, cells[day], cells[close], beyond)


def _header_rows(header: Sequence[Any]) -> list[Sequence[Any]]:
    """A DataFrame may have a tuple of names for each column."""
    depth = max((len(own) for own in header if isinstance(own, tuple)), default=0)
    return [[own[level] if isinstance(own, tuple) else own for own in header] for level in range(depth)] or [header]


Column = tuple[int | list[Any], int, int]
"""The position of the assets' names, or the names of one asset; and the positions of the dates and of the closes."""


def _columns(head: Sequence[Sequence[Any]], first: Sequence[Any], file_name: str, heading: Heading) -> list[Column]:
    kind, closes = heading.kind, (*_CLOSE, *(_NAMES["adjusted"] if heading is HISTORY else ()))
    shown = ", ".join(str(cell) for cell in (head[-1] if head else first) if not is_blank(cell))
    for row in reversed(head):
        keys = list(map(_key, row))
        asset, day, close = (_first(keys, names) for names in (_ASSET, _DATE, closes))
        if asset is not None and day is not None:
            if close is None:
                raise _lacks_close(kind, shown, keys)
            if keys.count(keys[close]) > 1:
                raise InputError("column", row[close], f"appears twice in the {kind}; keep one")
            return [(asset, day, close)]
    width = len(head[0]) if head else 0
    days = [
        k for k in range(width) if (k < len(first) and _is_date(first[k])) or any(_key(row[k]) in _DATE for row in head)
    ]
    if not days:
        raise InputError(kind, shown, f"lack a header that names {', '.join(_NEEDS)}")
    fields, names = _labels(head, days)
    best: dict[tuple[Any, ...], int] = {}
    unlabelled = not any(fields)
    for k in (k for k in range(width) if k not in days and (fields[k] in closes or (names[k] and unlabelled))):
        own = tuple(names[k]) or (file_name,)
        if own not in best or (fields[k] and closes.index(fields[k]) < closes.index(fields[best[own]])):
            best[own] = k
        elif fields[k] == fields[best[own]]:
            raise InputError("column", own[0], f"appears twice in the {kind}; keep one")
    if not best:
        raise _lacks_close(kind, shown, fields)
    if ("",) in best:
        raise InputError(kind, shown, "name no asset; add a column asset, or name the column of closes after it")
    return [(list(own), max((day for day in days if day < k), default=days[0]), k) for own, k in best.items()]


def _lacks_close(kind: str, shown: str, keys: Sequence[str]) -> InputError:
    if set(keys) & set(_NAMES["adjusted"]):
        allowed = "have only adjusted closes, and a trade is observed on unadjusted ones; add a column close"
        return InputError(kind, shown, allowed)
    return InputError(kind, shown, "lack close, or a column for each asset")


def _labels(head: Sequence[Sequence[Any]], days: Sequence[int]) -> tuple[list[str], list[list[Any]]]:
    """For each column, its field, such as close; and what else stands above it, of which one is its asset."""
    width = len(head[0])
    others = [k for k in range(width) if k not in days]
    fields, names = [""] * width, [list[Any]() for _ in range(width)]
    rows = [part for row in head for part in _split(row, others)]
    of_fields = [_is_of_fields([_key(row[k]) for k in others if not is_blank(row[k])]) for row in rows]
    for row, is_of_fields in zip(rows, of_fields, strict=True):
        label = None
        for k in range(width):
            # A merged cell is filled in its first column only. That may be one of several columns of dates.
            if k in others or len(days) > 1:
                label = label if is_blank(row[k]) and any(of_fields) and len(rows) > 1 else row[k]
            if k in days or is_blank(label):
                continue
            if is_of_fields:
                fields[k] = _key(label) if _key(label) in _FIELDS or not fields[k] else fields[k]
            else:
                names[k].append(label)
    return fields, names


def _is_of_fields(keys: Sequence[str]) -> bool:
    """LOW and OPEN are tickers too."""
    has_close = any(key in _CLOSE or key in _NAMES["adjusted"] for key in keys)
    return has_close or 2 * sum(key in _FIELDS for key in keys) > max(len(keys), 2)


def _split(row: Sequence[Any], others: Sequence[int]) -> list[list[Any]]:
    """A row of names such as KESTA.Close or Close_KESTA, as a row of assets and one of fields."""
    pairs: list[tuple[Any, Any]] = [(None, None)] * len(row)
    for k in others:
        text = "" if is_blank(row[k]) or _key(row[k]) in _FIELDS else str(row[k]).strip()
        cuts = [(text[: mark.start()], text[mark.end() :]) for mark in re.finditer(r"[ ._]+", text[:200])]
        both_ways = [*cuts, *((after, before) for before, after in reversed(cuts))]
        pairs[k] = next((own for own in both_ways if _key(own[1]) in _FIELDS), pairs[k])
    is_split = 2 * sum(field is not None for _, field in pairs) > len(others) and any(
        _key(own) in _CLOSE for _, own in pairs
    )
    return [list(own) for own in zip(*pairs, strict=True)] if is_split else [list(row)]
