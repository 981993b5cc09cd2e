"""The tables of a report, which every format shows alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..book.columns import OK
from .ladders import SHIFTS
from .totals import Position, Totals

ALL_TOGETHER = "all together"


class Section(NamedTuple):
    name: str
    title: str
    explanation: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """The first cell of each names it."""


def verdict(totals: Totals) -> str:
    """What the totals hold and lack."""
    count, problems = len(totals.positions), totals.problems
    lacking = sum(own.price is None for own in problems)
    flagged = sum(own.status != OK for own in problems) - lacking
    doubted = len(problems) - flagged - lacking
    remarks = (
        f"INCOMPLETE: {lacking} of {count} rows have no price, and are in no total." * bool(lacking),
        f"{flagged} of {count} rows missed their tolerance, and are in the totals as they are." * bool(flagged),
        f"{doubted} of {count} rows have a Greek in doubt." * bool(doubted),
    )
    return " ".join(filter(None, remarks)) or f"All {count} rows are priced to tolerance."


def sections(totals: Totals) -> list[Section]:
    whole = totals.whole
    problems = [
        (own.row, own.id, own.status, "no" if own.price is None else "yes", own.message) for own in totals.problems
    ]
    assets = [(name, own["delta"], own["gamma"], own["vega"]) for name, own in sorted(totals.by_asset.items())]
    pairs = [(" / ".join(pair), own["gamma"], own["correlation"]) for pair, own in sorted(totals.by_pair.items())]
    ladders = [(ALL_TOGETHER, *totals.ladders[None].tolist())]
    ladders += [(name, *totals.ladders[name].tolist()) for name in sorted(totals.by_asset)]
    return [
        Section(
            "problems",
            "Rows that need attention",
            verdict(totals),
            ("row", "id", "status", "in the totals", "message"),
            problems,
        ),
        Section(
            "book",
            "The book",
            "The value, the sum of its estimated errors, and its gain for a basis point on all rates and for a day.",
            ("book", "value", "error", "rate 1bp", "theta 1d", "rows", "rows left out"),
            [
                (
                    "total",
                    *(whole[key] for key in ("value", "error", "rate", "theta")),
                    len(totals.positions),
                    sum(own.price is None for own in totals.positions),
                )
            ],
        ),
        Section(
            "assets",
            "By asset",
            "Cash delta is the gain for a 1% rise, Δ·s/100. Cash gamma is what a 1% rise adds to that, Γ·(s/100)². "
            "Vega is the gain for a point on the whole curve of the diffusion's volatility.",
            ("asset", "cash delta 1%", "cash gamma 1%", "vega 1pt"),
            assets,
        ),
        Section(
            "pairs",
            "By pair",
            "Cross gamma is what a 1% rise of either adds to the other's cash delta. "
            "Correlation risk is the gain for 0.01 on the diffusions' correlation.",
            ("pair", "cross gamma 1%", "correlation 1pt"),
            pairs,
        ),
        Section(
            "ladders",
            "Spot ladders",
            "Profit and loss if the spots moved now, all together or one alone, with nothing else changed.",
            ("asset", *(f"{shift:+.0%}" if shift else "0%" for shift in SHIFTS)),
            ladders,
        ),
        Section(
            "positions",
            "Positions",
            "The value is the quantity times the price.",
            Position._fields[:-1],
            [own[:-1] for own in totals.positions],
        ),
    ]
