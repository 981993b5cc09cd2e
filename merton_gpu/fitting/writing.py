"""Putting a fit into the text of a market file, which keeps its comments and its order."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import takewhile
from typing import Any, TypeVar

from ..market_file import MarketFile

DIGITS = 8

TableRow = tuple[str, Sequence[float], Sequence[float]]
"""Until when, the prices and the values."""

M = TypeVar("M", bound=MarketFile)


def curve(values: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value, DIGITS) for key, value in values.items()}


def with_entries(market: M, shared: Mapping[str, Any], by_asset: Mapping[str, Mapping[str, Any]]) -> M:
    """An asset's `sigma` and `local_vol` replace each other. The second is a sequence of `TableRow`."""
    import tomlkit

    def inline(entries: Mapping[str, Any]) -> Any:
        (table := tomlkit.inline_table()).update(entries)
        return table

    document: Any = tomlkit.parse(market.text.removesuffix("\n") + "\n")
    if market.valuation_date:
        document["valuation_date"] = market.valuation_date
    document.update(shared)
    for name, entries in by_asset.items():
        table, comments = document["assets"][name], list[str]()
        body = table.value.body if isinstance(table, tomlkit.items.Table) else []
        # Comments at the end of a table speak of the next one, so they stay at the end.
        last = [body.pop() for _ in list(takewhile(lambda own: own[0] is None, reversed(body)))]
        for key in ("sigma", "local_vol") if entries.keys() & {"sigma", "local_vol"} else ():
            if key in table and not (key == "sigma" and key in entries):
                comments += _comments(table[key])
                del table[key]
        for key, value in entries.items():
            if key == "local_vol":
                rows = tomlkit.array()
                rows.extend(inline(_row(*own)) for own in value)
                value = rows.multiline(not isinstance(table, tomlkit.items.InlineTable))
            table[key] = inline(value) if isinstance(value, dict) else value
        for comment in comments:
            (table if isinstance(table, tomlkit.items.Table) else document).add(tomlkit.comment(comment.lstrip("# ")))
        body.extend(reversed(last))
    return type(market)(text=tomlkit.dumps(document), date_order=market.date_order)


def _row(key: str, prices: Sequence[float], values: Sequence[float]) -> dict[str, Any]:
    until = date.fromisoformat(key) if key[4:5] == "-" and key[:4].isdigit() else float(key)
    prices, values = ([float(f"{own:.{DIGITS}g}") for own in numbers] for numbers in (prices, values))
    return {"until": until, "prices": prices, "values": values}


def _comments(item: Any) -> Iterator[str]:
    """Those on an entry that is to be removed, and within it. It holds only numbers and dates, so a # starts one."""
    from tomlkit.items import AoT

    if isinstance(item, AoT):  # The text of an array of tables lacks their headers.
        text = "".join(f"{row.trivia.comment}\n{row.as_string()}" for row in item)
    else:
        text = item.as_string()
    for line in f"{text} {item.trivia.comment}".splitlines():
        if "#" in line:
            yield line[line.index("#") :].strip()
