"""Putting a fit into the text of a market file, which keeps its comments and its order."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import tomlkit

from ..market import Market

DIGITS = 8

_HEADER = re.compile(r"[ \t]*\[")
_ROW_HEADER = re.compile(r"[ \t]*\[\[.*local_vol[\"' \t]*\]\]")
_COMMENT = re.compile(r"""(?:[^#"'\n]|"[^"\n]*"|'[^'\n]*')*(#.*)""")
_MARK = "#merton-gpu-local-vol-"

TableRow = tuple[str, Sequence[float], Sequence[float]]
"""Until when, the prices and the values."""


def curve(values: Mapping[str, float]) -> Any:
    table = tomlkit.inline_table()
    for key, value in values.items():
        table[key] = round(value, DIGITS)
    return table


def with_entries(market: Market, shared: Mapping[str, Any], by_asset: Mapping[str, Mapping[str, Any]]) -> Market:
    """An asset's `sigma` and `local_vol` replace each other. The second is a sequence of `TableRow`.

    Rows of local volatility are edited as text, since tomlkit loses the comments that follow an array of tables.
    """
    text, blocks = _without_rows(market.text)
    document: Any = tomlkit.parse(text)
    if market.valuation_date:
        document["valuation_date"] = market.valuation_date
    document.update(shared)
    rows: dict[str, str] = {}
    for name, entries in by_asset.items():
        table, new = document["assets"][name], dict(entries)
        is_inline = isinstance(table, tomlkit.items.InlineTable) or isinstance(
            document["assets"], tomlkit.items.InlineTable
        )
        if "local_vol" in new:
            written = [_row(*own) for own in new.pop("local_vol")]
            rows[name] = "" if is_inline else "".join(_as_block(name, own) for own in written)
            new |= (
                {"local_vol": tomlkit.value(f"[{', '.join('{' + ', '.join(own) + '}' for own in written)}]")}
                if is_inline
                else {}
            )
        if name in rows or "sigma" in new:
            rows.setdefault(name, "")
            for key in {"sigma", "local_vol"} & set(table) - new.keys():
                _remove(table, key)
        _update(table, new)
    return Market(text=_with_rows(tomlkit.dumps(document), blocks, rows), date_order=market.date_order)


def _row(key: str, prices: Sequence[float], values: Sequence[float]) -> list[str]:
    until = date.fromisoformat(key) if key[4:5] == "-" and key[:4].isdigit() else float(key)
    listed = (", ".join(repr(float(f"{own:.{DIGITS}g}")) for own in numbers) for numbers in (prices, values))
    return [f"until = {until}", *map("{} = [{}]".format, ("prices", "values"), listed)]


def _as_block(name: str, lines: Sequence[str]) -> str:
    return f"\n[[assets.{tomlkit.key(name).as_string()}.local_vol]]\n" + "".join(f"{own}\n" for own in lines)


def _without_rows(text: str) -> tuple[str, list[tuple[str, str]]]:
    """The text with a mark for each run of one asset's rows; and each run's asset and text."""
    kept: list[str] = []
    blocks: list[tuple[str, list[str]]] = []
    waiting: list[str] = []  # Blank lines and comments belong to what follows them.
    is_in_row = False
    for line in (text.removesuffix("\n") + "\n").splitlines(keepends=True):
        if not line.strip() or line.lstrip().startswith("#"):
            waiting.append(line)
            continue
        if _ROW_HEADER.match(line):
            (name,) = tomllib.loads(line)["assets"]
            if not (is_in_row and blocks[-1][0] == name):
                kept.append(f"{_MARK}{len(blocks)}\n")
                blocks.append((name, []))
            is_in_row = True
        elif _HEADER.match(line) and not re.match(r"[ \t]*\[[\d \t.,]*[\],#\n]", line):
            is_in_row = False
        (blocks[-1][1] if is_in_row else kept).extend([*waiting, line])
        waiting = []
    return "".join(kept + waiting), [(name, "".join(lines)) for name, lines in blocks]


def _with_rows(text: str, blocks: Sequence[tuple[str, str]], rows: Mapping[str, str]) -> str:
    """New rows stand where the old ones stood, below all their comments; or else at the end."""
    unplaced = dict(rows)

    def block(mark: re.Match[str]) -> str:
        name, old = blocks[int(mark[1])]
        if name not in rows:
            return old
        comments = "".join(f"{found[1]}\n" for line in old.splitlines() if (found := _COMMENT.match(line)))
        new = unplaced.pop(name, "")
        return f"\n{comments}{new[1:]}" if comments else new

    return re.sub(rf"{_MARK}(\d+)\n", block, text) + "".join(unplaced.values())


def _remove(table: Any, key: str) -> None:
    """Its comments stay, on lines of their own."""
    item = table.value.item(key) if isinstance(table, tomlkit.items.Table) else None
    text = item.as_string() + "\n" + item.trivia.comment if isinstance(item, tomlkit.items.Item) else ""
    del table[key]
    for line in text.splitlines():
        if found := _COMMENT.match(line):
            table.add(tomlkit.comment(found[1][1:].strip()))


def _update(table: Any, entries: dict[str, Any]) -> None:
    """Blank lines and comments that end a table belong to what follows it, so new keys go above them."""
    body, trailing = table.value.body if isinstance(table, tomlkit.items.Table) else [], []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    for key, value in entries.items():
        old = table.value.item(key) if key in table and isinstance(table, tomlkit.items.Table) else None
        table[key] = value
        if isinstance(old, tomlkit.items.Item) and not isinstance(old, tomlkit.items.Table):
            trivia = table.value.item(key).trivia
            trivia.comment, trivia.comment_ws, trivia.trail = (
                old.trivia.comment,
                old.trivia.comment_ws,
                old.trivia.trail,
            )
    body += reversed(trailing)
