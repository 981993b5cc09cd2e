"""The tables of a report, which every format shows alike."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from operator import attrgetter
from typing import Any, NamedTuple

from .. import __version__
from ..book.columns import OK, by_axis, by_pair
from ..curve import Curve
from ..local_vol import LocalVol
from ..support.dates import DAYS_IN_YEAR
from .ladders import SHIFTS
from .positions import Position
from .sticky import IN_WORDS, LOCAL_VOL
from .totals import Totals, in_words

ALL_TOGETHER = "all together"


class Section(NamedTuple):
    name: str
    title: str
    explanation: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """The first cell of each names it."""
    is_uniform: bool = False
    """Whether all its amounts are of one kind, and so are shown to the same digits."""


def attention(problems: Sequence[Position], count: int) -> Section:
    """Of so many rows. Its explanation says what the totals hold and lack."""
    lacking = sum(own.price is None for own in problems)
    flagged = sum(own.status != OK for own in problems) - lacking
    remarked = len(problems) - flagged - lacking
    remarks = (
        f"INCOMPLETE: {lacking} of {count} rows have no price, and are in no total." * bool(lacking),
        f"{flagged} of {count} rows missed a tolerance, and are in the totals as they are." * bool(flagged),
        f"{remarked} of {count} rows have a remark." * bool(remarked),
    )
    verdict = " ".join(filter(None, remarks)) or f"All {count} rows are priced to tolerance."
    rows = [(own.row, own.id, own.status, "no" if own.price is None else "yes", own.message) for own in problems]
    return Section(
        "problems", "Rows that need attention", verdict, ("row", "id", "status", "in the totals", "message"), rows
    )


def sections(totals: Totals, of_history: list[Section], of_scenarios: list[Section]) -> list[Section]:
    whole = totals.whole
    assets = [
        (name, own["delta"], own["gamma"], own["vega"], own["dividend"], own["units"])
        for name, own in sorted(totals.by_asset.items())
    ]
    pairs = [(" / ".join(pair), own["gamma"], own["correlation"]) for pair, own in sorted(totals.by_pair.items())]
    ladders = [(ALL_TOGETHER, *totals.ladders[None].tolist())]
    ladders += [(name, *totals.ladders[name].tolist()) for name in sorted(totals.by_asset)]
    return [
        attention(totals.problems, len(totals.positions)),
        Section(
            "book",
            "The book",
            "The value, the sum of its estimated errors, and its gain for a basis point on all rates, for a day, "
            "and for a tenth of a jump more in a year.",
            ("book", "value", "error", "rate 1bp", "theta 1d", "rows", "rows left out", "jump intensity 0.1"),
            [
                (
                    "total",
                    *(whole[key] for key in ("value", "error", "rate", "theta")),
                    len(totals.positions),
                    sum(own.price is None for own in totals.positions),
                    whole["jumps"],
                )
            ],
        ),
        *([_currencies(totals)] if totals.market.currency else []),
        Section(
            "assets",
            "By asset",
            "Cash delta is the gain for a 1% rise, Δ·s/100. Cash gamma is what a 1% rise adds to that, Γ·(s/100)². "
            "Vega is the gain for a point on the whole curve of the diffusion's volatility: it is not a vega to "
            "implied volatilities, and cannot size a hedge. Then come the gain for a basis point of dividend yield, "
            f"and the delta in units of the asset, which is how many to sell as a hedge. {_held_fixed(totals)}",
            ("asset", "cash delta 1%", "cash gamma 1%", "vega 1pt", "dividend 1bp", "delta units"),
            assets,
        ),
        *of_history,
        _vega(totals),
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
            is_uniform=True,
        ),
        *of_scenarios,
        _levels(totals),
        _positions(totals),
        _greeks(totals),
        _run(totals),
    ]


def _held_fixed(totals: Totals) -> str:
    if totals.sticky == LOCAL_VOL:
        return f"Every figure holds fixed {IN_WORDS[LOCAL_VOL]}, and the exchange rates."
    return (
        f"Deltas, scenarios and the history hold fixed {IN_WORDS[totals.sticky]}. Gammas, theta and the ladders hold "
        f"fixed {IN_WORDS[LOCAL_VOL]}. All hold the exchange rates."
    )


def _currencies(totals: Totals) -> Section:
    own, prices = totals.market.currency, totals.market.currencies
    rows = [
        (
            code,
            sums["value"] / prices[code],
            prices[code],
            sums["value"],
            sums["rate"],
            0.0 if code == own else sums["value"] / 100,
        )
        for code, sums in sorted(totals.by_currency.items())
    ]
    meaning = (
        f"The value of the rows that pay in each, and that value in {own}, as all other totals are. The last two are "
        "the gains for a basis point on its rates, which move its assets' forwards too, and for a 1% rise in its price."
    )
    return Section(
        "currencies", "By currency", meaning, ("currency", "own value", "fx", "value", "rate 1bp", "fx 1%"), rows
    )


def _positions(totals: Totals) -> Section:
    """A column that no row fills is left out."""
    unused = {name for name in ("asset3", "currency") if not any(getattr(own, name) for own in totals.positions)}
    names = [name for name in Position._fields[:-1] if name not in unused]
    converted = f", in {totals.market.currency}" * bool(totals.market.currency)
    rows = list(map(attrgetter(*names), totals.positions))
    return Section("positions", "Positions", f"The value is the quantity times the price{converted}.", names, rows)


def _vega(totals: Totals) -> Section:
    sums: defaultdict[tuple[str, str, str], float] = defaultdict(float)
    for (asset, maturity, strikes), vega in totals.vegas.items():
        for place in ((asset, "all", ""), (asset, maturity, ""), (asset, maturity, strikes)):
            sums[place] += vega
    meaning = "The gain for a point on the implied volatility of those quotes, the model being fitted again."
    return Section(
        "vega",
        "Vega to the quotes",
        meaning,
        ("asset", "maturity", "strike", "vega 1pt"),
        [(*place, own) for place, own in sums.items()],
    )


def _levels(totals: Totals) -> Section:
    today, rows = totals.market.valuation_date, []
    for own in totals.positions:
        if found := totals.levels.get(own.row):
            barrier = found.get("knock-in", found.get("knock-out"))
            shares = found.get("call"), found.get("coupon"), barrier, found["called"], found["knocked"]
            day = str(today + timedelta(round(found["next"] * DAYS_IN_YEAR))) if today else found["next"]
            rows.append((own.row, own.id, day, *(None if one is None else round(100 * one, 1) for one in shares)))
    return Section(
        "levels",
        "Notes and barriers",
        "The move of the spots that would reach the nearest level of each kind; and the risk-neutral chances of a "
        "call, and of ending knocked in or of touching an option's barrier. All are in per cent.",
        ("row", "id", "next date", "to call", "to coupon", "to barrier", "called", "knocked"),
        rows,
    )


def _greeks(totals: Totals) -> Section:
    axes = 2 + any(own.asset3 for own in totals.positions)
    crossed = ("gamma12", *by_pair("gamma", axes)[1:])
    names = (*by_axis("delta", axes), *by_axis("gamma", axes), *crossed, *by_axis("vega", axes))
    names += (*by_pair("correlation", axes), "rate", "theta")
    rows = [
        (own.row, own.id, *map(totals.greeks[own.row].get, names), in_words(totals.doubts[own.row]))
        for own in totals.positions
        if own.row in totals.greeks
    ]
    meaning = "In money, as in the totals. The numbers are those of each row's assets."
    return Section("greeks", "Greeks by position", meaning, ("row", "id", *names, "in doubt"), rows)


def _run(totals: Totals) -> Section:
    market = totals.market
    rows = [("valuation date", str(market.valuation_date or "none")), ("market's SHA-256", market.digest)]
    rows += [("merton-gpu", __version__), ("jumps a year", f"{market.value('jump_intensity'):g}")]
    rows.append(("sticky", totals.sticky))
    for name in sorted(totals.by_asset):
        spot, sigma = (market.value(key, name) if market.has(key, name) else None for key in ("spot", "sigma"))
        kind = {LocalVol: "a local volatility", Curve: "a curve of volatility", float: "a flat volatility"}.get(
            type(sigma)
        )
        rows.append((name, f"spot {spot or 'by row'}, {kind or 'volatility by row'}"))
    rows += [(f"note {number}", note) for number, note in enumerate(totals.notes, start=1)]
    return Section(
        "run", "What it was run on", "A filled cell of the book overrides the market.", ("input", "value"), rows
    )
