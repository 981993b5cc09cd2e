"""From the cells of a row to a note."""

from typing import Any

from ..contracts.claims import Product
from ..errors import InputError
from ..note import WorstOfNote
from ..support.checks import Pair
from ..support.dates import is_tenor
from .columns import NOTE_STRIKE, PER_DATE
from .life import History, aged_note
from .numbers import tidy
from .row import Row
from .timeline import Timeline, business_days_in

_NUMBERS = "notional", "knock_in", "bonus", "missed_coupons", "participation", "cap", "buffer", "funding_spread"


def note_of(row: Row, history: History, spot: Pair, assets: int) -> Product:
    given, notation, timeline = row.given, row.notation, history.timeline
    row.require("notional", "is required for a note")
    terms: dict[str, Any] = {name: row.number(name) for name in _NUMBERS}
    terms |= {name: row.flag(name) for name in ("memory", "knocked_in") if name in given}
    terms |= {name: notation.per_date(name, given[name]) for name in PER_DATE if name in given}
    terms |= {name: timeline.schedule(name) for name in ("observation_times", "knock_in_times", "issuer_call_times")}
    terms |= {"maturity": timeline.maturity, "initial": _initial(row, history, spot, assets)}
    if "strike" in given:
        terms["strike"] = notation.number(NOTE_STRIKE, given["strike"])
    if "first_call" in given:
        terms["first_call"] = timeline.first_call()
    listed = terms["observation_times"] if isinstance(terms["observation_times"], tuple) else ()
    times = listed if timeline.maturity <= max(listed, default=-1e9) + 1e-9 else (*listed, timeline.maturity)
    terms = {name: value for name, value in (terms | _payments(row, timeline, times)).items() if value is not None}
    if timeline.start:
        for name in (*PER_DATE, "payment_times"):
            if isinstance(own := terms.get(name), tuple) and len(own) != len(times):
                allowed = (
                    f"must have an entry for each of the {len(times)} observations since the start; it has {len(own)}"
                )
                raise InputError(name, given[name], allowed)
        return aged_note(terms, history, row.remarks)
    note = WorstOfNote(**terms)
    count = len(times) if listed else len(note.times)
    if longer := [name for name in PER_DATE if isinstance(own := terms.get(name), tuple) and len(own) > count]:
        row.remarks.append(
            f"only the last {count} entries of {' and '.join(longer)} are used, one for each observation"
        )
    if any(time < 0 <= paid for time, paid in zip(times, terms.get("payment_times", ())[-count:], strict=False)):
        row.remarks.append("what a past observation has still to pay is left out; give start and --fixings")
    return note


def _initial(row: Row, history: History, spot: Pair, assets: int) -> tuple[float, float | None]:
    def price(asset: int) -> float:
        name, line = f"initial{asset + 1}", history.timeline
        if name not in row.given and line.start and line.start == line.today:
            return spot[asset]
        if name not in row.given and line.start and history.fixings:
            return history.closes(line.start, [asset])[asset]
        row.require(name, "is required for a note, unless it has a start and there are fixings")
        return row.number(name)

    first, second = price(0), price(1) if assets == 2 else None
    return first, second


def _payments(row: Row, timeline: Timeline, times: tuple[float, ...]) -> dict[str, Any]:
    terms: dict[str, Any] = {"payment_times": timeline.listed("payment_times") or None}
    if (cell := row.given.get("payment_lag")) is None:
        return terms
    if (count := business_days_in(cell)) is not None:
        if terms["payment_times"]:
            raise InputError("payment_lag", cell, "cannot be given with payment_times, which replace it")
        return {"payment_times": timeline.paid_on(times, count)}
    terms["payment_lag"], day = row.notation.time("payment_lag", cell)
    if day and not is_tenor(tidy(str(cell))):
        raise InputError("payment_lag", str(day), "is a length of time: write years, a tenor such as 5d, or 3bd")
    return terms
