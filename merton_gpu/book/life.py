"""What has happened to a trade between its start and today, by the closes of its assets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..barrier import Barrier, untouched
from ..contracts.claims import Product
from ..errors import InputError
from ..note import WorstOfNote
from ..support.dates import DAYS_IN_YEAR
from .history import History
from .past import Life, unknown
from .timeline import Timeline

_OF_TIME = "maturity", "observation_times", "knock_in_times", "issuer_call_times", "payment_times"


def aged_barrier(barrier: Barrier, is_typed: bool, history: History, remarks: list[str]) -> Barrier:
    """`is_typed` says whether the row fills barrier_touched."""
    line, times = history.timeline, barrier.times
    if barrier.touched or isinstance(times, str):
        return barrier
    if not (line.start and line.start < line.today if times is None else min(times) < 0):
        return barrier
    if not (line.start and history.fixings):
        if is_typed:
            return barrier
        raise unknown("barrier_touched", "the barrier has been watched", "no", bool(line.start))
    if not (day := history.first_exit(untouched(barrier), times, line.today, needs_all=not is_typed)):
        history.check_spots([asset for asset in range(len(history.spot)) if untouched(barrier).levels(asset)])
        return barrier
    if is_typed:
        raise InputError("barrier_touched", "no", f"but the closes show a touch on {day}; write yes, or mend them")
    remarks.append(f"the barrier was touched on {day}")
    return replace(barrier, touched=True)


def refuse_unknown_past(terms: dict[str, Any], times: Sequence[float]) -> None:
    """For a note with no start, whose typed dates show that it has a past."""
    if min(times) >= 0 and not isinstance(terms.get("knock_in_times"), tuple):
        return
    watched = terms.get("knock_in_times")
    paid = terms.get("payment_times") or [own + terms.get("payment_lag", 0) for own in times]
    if any(time < 0 <= own for time, own in zip(times, paid, strict=True)) and any(
        map(terms.get, ("coupon", "call_level"))
    ):
        allowed = "is needed with --fixings, since an observation has passed that may still have to pay"
        raise InputError("start", "", allowed)
    has_watched = min(times) < 0 if watched is None else isinstance(watched, tuple) and min(watched) < 0
    if "knock_in" in terms and has_watched and "knocked_in" not in terms:
        raise unknown("knocked_in", "the knock-in has been watched", "no", has_start=False)
    if terms.get("memory") and terms.get("coupon_level") and min(times) < 0 and "missed_coupons" not in terms:
        raise unknown("missed_coupons", "an observation has passed", "0", has_start=False)


def as_issued(terms: dict[str, Any], line: Timeline) -> tuple[WorstOfNote, float]:
    """The note on its start, if it has one; and the years since then."""
    if not line.start:
        return WorstOfNote(**terms), 0.0
    age, moved = -line.time_of(line.start), seen_from_start(terms, _OF_TIME, line)
    moved["missed_coupons"] = 0.0
    moved["knocked_in"] = "knock_in" not in terms and terms.get("knocked_in", False)
    moved |= {"first_call": terms["first_call"] + age} if "first_call" in terms else {}
    return WorstOfNote(**moved), age


def aged_note(terms: dict[str, Any], issued: WorstOfNote, history: History) -> Product:
    """`terms` are those of a `WorstOfNote`, with every date since the start."""
    rules = issued.as_rules()
    life = Life(rules.timetable, rules, history, {name: terms[name] for name in rules.state if name in terms})
    return life.run() or WorstOfNote(**terms | life.state, owed=life.owed)


def seen_from_start(terms: Mapping[str, Any], names: Iterable[str], line: Timeline) -> dict[str, Any]:
    """With the times that have these names counted from there."""
    assert line.start is not None
    age = (line.today - line.start).days

    def earlier(own: Any) -> Any:
        if isinstance(own, float):
            return (round(own * DAYS_IN_YEAR) + age) / DAYS_IN_YEAR
        return tuple(map(earlier, own)) if isinstance(own, tuple) else own

    return {**terms, **{name: earlier(terms[name]) for name in names if name in terms}}
