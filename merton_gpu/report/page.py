"""What templates/risk.html shows of a report: its numbers as text, and the geometry of its plots."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from ..support.templates import render
from .charts import histogram, waterfall
from .ladders import SHIFTS
from .sections import Section

_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 272, 10, 150
_DIGITS, _WORST_DAYS = 5, 10


class _Cell(NamedTuple):
    text: str
    kind: str
    """Its classes of style."""


def page(title: str, sections: Sequence[Section]) -> str:
    return render("risk.html", title=title, sections=map(_section, sections))


def _section(section: Section) -> dict[str, Any]:
    rows, is_ladder = section.rows, section.name == "ladders"
    shown: dict[str, Any] = section._asdict() | {"rows": [], "heat_maps": [], "plots": [], "bars": None}
    if section.name == "history":
        known = sorted((own for own in rows if own[1] is not None), key=lambda own: own[1])
        rows, shown["bars"] = known[:_WORST_DAYS], histogram([own for _, own in known]) if known else None
        shown["explanation"] = (
            "How many moves gave each profit or loss; and the worst, by the date on which each ended."
        )
    elif section.name == "steps":
        shown["bars"] = waterfall([(name, actual) for name, actual, *_ in rows[:-1]], rows[-1][0])
    if section.name == "vega" or not rows:
        return shown | {"heat_maps": list(_heat_maps(rows))}
    columns = list(zip(*rows, strict=True))
    decimals = (
        [_decimals([cell for row in rows for cell in row])] * len(columns)
        if section.is_uniform
        else list(map(_decimals, columns))
    )
    decimals[3:] = [1] * len(columns[3:]) if section.name == "levels" else decimals[3:]  # Those are in per cent.
    kinds = ["number" if any(isinstance(cell, int | float) for cell in column) else "" for column in columns]
    return shown | {
        "header": list(map(_Cell, section.header, kinds)),
        "rows": [list(map(_cell, row, decimals, kinds)) for row in rows],
        "plots": [_plot(row[0], row[1:]) for row in rows if is_ladder],
    }


def _heat_maps(rows: Sequence[Sequence[Any]]) -> Iterator[dict[str, Any]]:
    """A line for each maturity: its total, and then each strike's. Each asset has its own scale of colour."""
    for asset, group in groupby(rows, lambda row: row[0]):
        (*_, total), *own = group
        largest = max(abs(row[3]) for row in own if row[2]) or 1.0
        decimals, lines = max(_decimals([row[3] for row in own]) - 3, 0), []
        for maturity, ((*_, whole), *strikes) in groupby(own, lambda row: row[1]):
            cells = [(strike, _cell(vega, decimals).text, _colour(vega / largest)) for *_, strike, vega in strikes]
            lines.append((maturity, _cell(whole, decimals), cells))
        yield {"asset": asset, "total": _cell(total, decimals).text, "lines": lines}


def _colour(share: float) -> str:
    return f"rgba({'214,72,60' if share < 0 else '50,120,210'},{0.7 * abs(share):.2f})"


def _decimals(cells: Sequence[Any]) -> int:
    """Enough to show the largest to a few digits, and the smallest to three, within reason."""
    sizes = [abs(cell) for cell in cells if isinstance(cell, float) and 0 < abs(cell) < math.inf]
    if all(size.is_integer() for size in sizes):
        return 0
    least = max(_DIGITS - 1 - math.floor(math.log10(max(sizes))), 0)
    return min(max(least, min(2 - math.floor(math.log10(min(sizes))), least + 2)), 12)


def _cell(value: Any, decimals: int, kind: str = "") -> _Cell:
    if not isinstance(value, float):
        return _Cell("" if value is None else str(value), kind)
    rounded = round(value, decimals) + 0.0
    return _Cell(f"{rounded:,.{decimals}f}", "number loss" if rounded < 0 else "number")


def _plot(name: str, profits: Sequence[float]) -> dict[str, Any]:
    low, high = min(profits), max(profits)

    def x(shift: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (shift - SHIFTS[0]) / (SHIFTS[-1] - SHIFTS[0]), 1)

    def y(profit: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * ((profit - low) / (high - low) if high > low else 0.5), 1)

    points = " ".join(f"{x(shift)},{y(profit)}" for shift, profit in zip(SHIFTS, profits, strict=True))
    labels = [(x(shift), _BOTTOM + 16.0, "middle", f"{shift:.0%}") for shift in SHIFTS[::3]]
    labels += [(_LEFT - 6, y(own) + 4, "end", f"{own:,.{_decimals([high - low])}f}") for own in {low, high}]
    return {
        "name": name,
        "axes": f"M{_LEFT},{y(0)}H{_RIGHT}M{x(0)},{_TOP}V{_BOTTOM}",
        "points": points,
        "labels": labels,
    }
