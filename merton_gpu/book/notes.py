"""From the cells of a row to a note."""

from typing import Any

from ..contracts import schedules
from ..contracts.claims import Product
from ..errors import InputError
from ..support import checks, limits
from ..support.dates import is_tenor
from . import slips
from .columns import NOTE_STRIKE, PER_DATE
from .history import History
from .life import aged_note, as_issued, refuse_unknown_past
from .numbers import tidy
from .row import Row
from .timeline import Timeline, business_days_in

_NUMBERS = "notional", "knock_in", "bonus", "missed_coupons", "participation", "cap", "buffer", "funding_spread"


def note_of(row: Row, history: History, assets: int, solve_for: str | None) -> tuple[Product, tuple[float, ...]]:
    """And, if its yearly coupon is to be solved for, the years that each coupon to come is paid for."""
    given, timeline = row.given, history.timeline
    row.require("notional", "is required for a note")
    terms = _as_typed(row, history, assets)
    slips.refuse_idle_terms(row, terms, solve_for)
    times = _observations(terms, timeline)
    terms |= payments_of(row, timeline, times)
    if timeline.start:
        for name in (*PER_DATE, "payment_times"):
            if isinstance(own := terms.get(name), tuple) and len(own) != len(times):
                allowed = (
                    f"must have an entry for each of the {len(times)} observations since the start; it has {len(own)}"
                )
                raise InputError(name, given[name], allowed)
    accruals = _read_coupon(row, terms, history, times, solve_for)
    try:
        note, age = as_issued(terms, timeline)
    except InputError as error:
        if error.field != "issuer_call_times" or not isinstance(error.value, float):
            raise
        since = timeline.time_of(timeline.start) if timeline.start else 0.0
        raise InputError(error.field, timeline.in_words(error.value + since), error.allowed) from None
    if "first_call" in given:
        slips.refuse_lost_calls(given["first_call"], timeline.first_call()[1], note, timeline, age)
    if not timeline.start:
        refuse_unknown_past(terms, times)
    return aged_note(terms, note, history) if timeline.start else note, accruals


def _as_typed(row: Row, history: History, assets: int) -> dict[str, Any]:
    """The fields of a `WorstOfNote` that the row fills, but for its payments."""
    given, notation, timeline = row.given, row.notation, history.timeline
    terms: dict[str, Any] = {name: row.number(name) for name in _NUMBERS if name in given}
    terms |= {name: row.flag(name) for name in ("memory", "knocked_in") if name in given}
    terms |= {name: notation.per_date(name, given[name]) for name in PER_DATE if name in given}
    terms |= {name: timeline.schedule(name) for name in ("observation_times", "knock_in_times", "issuer_call_times")}
    terms |= {"maturity": timeline.maturity, "initial": initial_of(row, history, assets)}
    if "strike" in given:
        terms["strike"] = notation.number(NOTE_STRIKE, given["strike"])
    if "first_call" in given:
        terms["first_call"] = timeline.first_call()[0]
    return {name: value for name, value in terms.items() if value is not None}


def _observations(terms: dict[str, Any], timeline: Timeline) -> tuple[float, ...]:
    """Past ones too, in the order in which they are typed, and with the maturity."""
    maturity, schedule = timeline.maturity, terms.get("observation_times", "maturity")
    if isinstance(schedule, str):
        checks.number("maturity", maturity, -limits.MATURITY if timeline.start else 0.0, limits.MATURITY)
        return schedules.listed("observation_times", schedules.checked("observation_times", schedule), maturity)
    if maturity > 0:
        schedule = schedules.listed("observation_times", schedule, maturity)
    if maturity > max(schedule) + 1e-9:
        slips.refuse_stated_maturity(timeline, schedule)
        return *schedule, maturity
    return schedule


def _read_coupon(
    row: Row, terms: dict[str, Any], history: History, times: tuple[float, ...], solve_for: str | None
) -> tuple[float, ...]:
    """Sets the coupons from a yearly rate, or checks that one coupon can be meant for every period."""
    given, timeline, rising = row.given, history.timeline, sorted(times)
    is_yearly, coupon = "coupon_pa" in given or solve_for == "coupon_pa", terms.get("coupon", 0.0)
    if "coupon_pa" in given and ("coupon" in given or solve_for == "coupon"):
        raise InputError("coupon_pa", given["coupon_pa"], "cannot be given with coupon, or when that is solved for")
    if not (is_yearly or solve_for == "coupon" or (isinstance(coupon, float) and coupon)):
        return ()
    periods = timeline.periods(rising, slips.looks_new(timeline, rising[0], history.spot, terms))
    if not is_yearly:
        if solve_for != "coupon":
            slips.refuse_yearly_coupon(given["coupon"], checks.number("coupon", coupon, 0, 1, percent=True), periods)
        slips.refuse_irregular_coupon(given.get("coupon", "solved for"), timeline, rising, periods)
        return ()
    if periods[0] is None and rising[0] >= 0:
        allowed = "needs the length of the first period; give the start, or name the frequency of the observations"
        raise InputError("coupon_pa", given.get("coupon_pa", ""), allowed)
    years = {time: own or 0.0 for time, own in zip(rising, periods, strict=True)}
    if "coupon_pa" in given:
        rate = checks.number("coupon_pa", row.number("coupon_pa"), 0.0, limits.SHARE_PAID, percent=True)
        terms["coupon"] = tuple(rate * years[time] for time in times)
    return tuple(years[time] for time in rising if time >= 0) if solve_for == "coupon_pa" else ()


def initial_of(row: Row, history: History, assets: int) -> tuple[float | None, ...]:
    def price(asset: int) -> float:
        name, line = f"initial{asset + 1}", history.timeline
        if name not in row.given and line.start and line.start == line.today:
            return history.spot[asset]
        if name not in row.given and line.start and history.fixings:
            return history.close(asset, line.start)
        row.require(name, "is required for a note, unless it has a start and there are fixings")
        history.check_initial(asset, initial := checks.positive(name, row.number(name)))
        return initial

    return tuple(map(price, range(assets))) if assets > 1 else (price(0), None)


def payments_of(row: Row, timeline: Timeline, times: tuple[float, ...]) -> dict[str, Any]:
    typed = timeline.listed("payment_times")
    if timeline.days.codes and len(typed) == len(times):  # An observation may have moved past its payment.
        typed = tuple(
            max(paid, time) if time - paid < schedules.FEW_DAYS else paid
            for paid, time in zip(typed, times, strict=True)
        )
    terms: dict[str, Any] = {"payment_times": typed} if typed else {}
    if (cell := row.given.get("payment_lag")) is None:
        return terms
    if (count := business_days_in(cell)) is not None:
        if typed:
            raise InputError("payment_lag", cell, "cannot be given with payment_times, which replace it")
        return {"payment_times": timeline.paid_on(times, count)}
    terms["payment_lag"], day = row.notation.time("payment_lag", cell)
    if not is_tenor(tidy(str(cell))):
        if day:
            raise InputError("payment_lag", str(day), "is a length of time: write years, a tenor such as 5d, or 3bd")
        slips.refuse_lag_in_days(cell, terms["payment_lag"])
    return terms
