"""A report as one HTML page that needs no other file. It has no script, and all of a user's text is escaped."""

import math
from collections.abc import Sequence
from html import escape
from itertools import groupby
from typing import Any

from .ladders import SHIFTS
from .sections import Section

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .2rem } h3 { margin: 1rem 0 .2rem } p { margin: .2rem 0 .7rem; color: #4a5565 }
.wide { overflow: auto } @media screen { .long { max-height: 70vh } .long th { position: sticky; top: 0 } }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .55rem; border-bottom: 1px solid #dde2e8; text-align: left; unicode-bidi: isolate }
th { background: #f1f4f8 } .number { text-align: right; white-space: nowrap } .loss { color: #b3261e }
.alarm { border: 2px solid #b3261e; background: #fdf1f0; padding: 0 1rem 1rem } .alarm p { color: #b3261e }
.plots { display: flex; flex-wrap: wrap; gap: 1rem; margin-top: 1rem } figure { margin: 0; width: 290px }
figcaption { font-weight: 600; overflow-wrap: anywhere } svg text { font-size: 11px; fill: #4a5565 }
"""
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 272, 10, 150
_DIGITS = 5
_MOST_ROWS = 30
"""A longer table scrolls within the page, so that what follows it can be found."""


def page(title: str, sections: Sequence[Section]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(map(_section, sections))
    heading = f"<h1>{escape(title)}</h1>"
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>{heading}\n{body}\n</body></html>\n'


def _section(section: Section) -> str:
    explanation, rows = f"<p>{escape(section.explanation)}</p>", section.rows
    if not rows:
        return explanation if section.name == "problems" else ""
    if section.name == "vega":
        return f"<section><h2>{section.title}</h2>{explanation}{_heat_map(rows)}</section>"
    columns = list(zip(*rows, strict=True))
    is_ladder = section.name == "ladders"
    decimals = [_decimals([cell for row in rows for cell in row] if is_ladder else column) for column in columns]
    decimals[3:] = [1] * len(columns[3:]) if section.name == "levels" else decimals[3:]  # Those are in per cent.
    kinds = ["number" if any(isinstance(cell, int | float) for cell in column) else "" for column in columns]
    header = "".join(
        f'<th class="{kind}">{escape(name)}</th>' for name, kind in zip(section.header, kinds, strict=True)
    )
    body = "\n".join(f"<tr>{''.join(map(_cell, row, decimals, kinds))}</tr>" for row in rows)
    frame = "wide long" if len(rows) > _MOST_ROWS else "wide"
    plots = f'<div class="plots">{"".join(_plot(row[0], row[1:]) for row in rows)}</div>' if is_ladder else ""
    return (
        f'<section class="{"alarm" if section.name == "problems" else ""}"><h2>{section.title}</h2>{explanation}\n'
        f'<div class="{frame}"><table><tr>{header}</tr>\n{body}</table></div>{plots}</section>'
    )


def _heat_map(rows: Sequence[Sequence[Any]]) -> str:
    """A line for each maturity: its total, and then each strike's. Each asset has its own scale of colour."""
    parts = []
    for asset, group in groupby(rows, lambda row: row[0]):
        (*_, total), *own = group
        largest, decimals = (
            max(abs(row[3]) for row in own if row[2]) or 1.0,
            max(_decimals([row[3] for row in own]) - 3, 0),
        )
        parts.append(f'<h3>{escape(asset)}: {total:,.{decimals}f}</h3><div class="wide"><table>')
        for maturity, ((*_, whole), *strikes) in groupby(own, lambda row: row[1]):
            parts.append(f"<tr><th>{escape(maturity)}</th>{_cell(whole, decimals, 'number')}")
            for *_, strike, vega in strikes:
                colour = f"rgba({'214,72,60' if vega < 0 else '50,120,210'},{0.7 * abs(vega) / largest:.2f})"
                text = f"<small>{escape(strike)}</small><br>{round(vega, decimals) + 0.0:,.{decimals}f}"
                parts.append(f'<td class="number" style="background:{colour}">{text}</td>')
            parts.append("</tr>")
        parts.append("</table></div>")
    return "".join(parts)


def _decimals(cells: Sequence[Any]) -> int:
    """Enough to show the largest to a few digits, and the smallest to three, within reason."""
    sizes = [abs(cell) for cell in cells if isinstance(cell, float) and 0 < abs(cell) < math.inf]
    if all(size.is_integer() for size in sizes):
        return 0
    least = max(_DIGITS - 1 - math.floor(math.log10(max(sizes))), 0)
    return min(max(least, min(2 - math.floor(math.log10(min(sizes))), least + 2)), 12)


def _cell(value: Any, decimals: int, kind: str) -> str:
    if not isinstance(value, float):
        return f'<td class="{kind}">{escape("" if value is None else str(value))}</td>'
    rounded = round(value, decimals) + 0.0
    return f'<td class="number{" loss" * bool(rounded < 0)}">{rounded:,.{decimals}f}</td>'


def _plot(name: str, profits: Sequence[float]) -> str:
    low, high = min(profits), max(profits)

    def x(shift: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (shift - SHIFTS[0]) / (SHIFTS[-1] - SHIFTS[0]), 1)

    def y(profit: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * ((profit - low) / (high - low) if high > low else 0.5), 1)

    points = " ".join(f"{x(shift)},{y(profit)}" for shift, profit in zip(SHIFTS, profits, strict=True))
    marks = [
        f'<text x="{x(shift)}" y="{_BOTTOM + 16}" text-anchor="middle">{shift:.0%}</text>' for shift in SHIFTS[::3]
    ]
    labels = {y(own) + 4: f"{own:,.{_decimals([high - low])}f}" for own in (low, high)}
    marks += [f'<text x="{_LEFT - 6}" y="{at}" text-anchor="end">{label}</text>' for at, label in labels.items()]
    return (
        f'<figure><figcaption>{escape(name)}</figcaption><svg viewBox="0 0 290 172" role="img">'
        f'<path d="M{_LEFT},{y(0)}H{_RIGHT}M{x(0)},{_TOP}V{_BOTTOM}" stroke="#b8c0cc"/>'
        f'<polyline points="{points}" fill="none" stroke="#1f5fbf" stroke-width="2"/>{"".join(marks)}</svg></figure>'
    )
