"""Terms of a note's row that can be priced as they stand, but are surely not what its term sheet says."""

import math
from collections.abc import Mapping, Sequence
from statistics import median_high
from typing import Any

from ..contracts import schedules
from ..contracts.schedules import FEW_DAYS, STUB
from ..errors import InputError
from ..note import WorstOfNote
from ..support.dates import DAYS_IN_YEAR
from .row import Row
from .timeline import Timeline, business_days_in

_HIGHEST_YEARLY_COUPON = 0.5
_LONGEST_LAG_IN_YEARS = 0.25
_HALF_A_DAY = 0.5 / DAYS_IN_YEAR
_AS_AT_THE_START = 5e-3
ANY_TERM = "any"
"""In place of the term that is solved for, if `implied` may yet be asked for any."""
_CALLS = "call_level", "issuer_call_times"
_ACTS_THROUGH = {
    "knock_in_times": ("knock_in", "knocked_in"),
    "coupon_level": ("coupon", "coupon_pa"),
    "memory": ("coupon_level", "missed_coupons"),
    "missed_coupons": ("memory",),
    "cap": ("participation",),
    "call_premium": _CALLS,
    "first_call": _CALLS,
}
"""Each does nothing unless one of those is given too."""


def refuse_idle_terms(row: Row, terms: Mapping[str, Any], solve_for: str | None) -> None:
    """`terms` are the row's as they were read. A typed 0 says that a term is meant to be off, and a blank does not."""
    solved = ("coupon", "knock_in", "participation") if solve_for == ANY_TERM else (solve_for,)
    for name, needed in _ACTS_THROUGH.items():
        if terms.get(name) in (None, 0, math.inf):
            continue
        if not any(own in solved or (own in row.given and terms.get(own) is not False) for own in needed):
            remedy = f"give {'one' if needed[1:] else 'that'}, or leave this empty"
            raise InputError(name, row.given[name], f"does nothing without {' or '.join(needed)}; {remedy}")
    if "payment_calendar" in row.given and business_days_in(row.given.get("payment_lag")) is None:
        allowed = "does nothing without a payment_lag in business days, such as 3bd; give one, or leave this empty"
        raise InputError("payment_calendar", row.given["payment_calendar"], allowed)


def refuse_lag_in_days(cell: Any, years: float) -> None:
    """For a lag that is a bare number."""
    if years > _LONGEST_LAG_IN_YEARS:
        allowed = f"would be {years:g} years; for days write {years:g}d or {years:g}bd, and for years {years:g}y"
        raise InputError("payment_lag", cell, allowed)


def refuse_stated_maturity(timeline: Timeline, listed: Sequence[float]) -> None:
    """A term sheet's maturity is often the last payment, a few days after the last observation."""
    *_, before, last = -math.inf, *sorted(listed)
    if _HALF_A_DAY / 4 < (gap := timeline.maturity - last) < min(FEW_DAYS, (last - before) / 2):
        allowed = (
            f"is {gap * DAYS_IN_YEAR:.2g} days after the last of the observation_times, and would be one more. If it "
            f"is the last payment date, write the last observation, {timeline.in_words(last)}, and give payment_times"
        )
        raise InputError("maturity", timeline.in_words(timeline.maturity), allowed)


def refuse_irregular_coupon(
    cell: Any, timeline: Timeline, times: Sequence[float], periods: Sequence[float | None]
) -> None:
    """For one coupon on every date. A term sheet that lists its dates may count the first period from before the
    strike date, so there a short one is as meant."""
    if not (known := [own for own in periods if own is not None]):
        return
    usual = timeline.frequency.years if timeline.frequency else median_high(known)
    for k, (time, length) in enumerate(zip(times, periods, strict=True)):
        # The first period of a live trade is at least as long as what is left of it.
        excess = (time if length is None else length) - usual
        may_be_short = length is None or (k == 0 and timeline.start and not timeline.frequency)
        if (excess if may_be_short else abs(excess)) > FEW_DAYS:
            days = f"{(length or time) * DAYS_IN_YEAR:.0f} days, and not {usual * DAYS_IN_YEAR:.0f}"
            allowed = (
                f"would be paid whole for the period to {timeline.in_words(time)}, which has {days}. Give coupon_pa "
                f"to pay it pro rata, or a coupon for each observation{'' if timeline.start else '; or give the start'}"
            )
            raise InputError("coupon", cell, allowed)


def looks_new(timeline: Timeline, first: float, spot: Sequence[float], terms: Mapping[str, Any]) -> bool:
    """Whether a note with no start is taken for one that is struck today, its `first` observation being at that time.

    A live one may be at its initial prices by chance, so they must match the better the less odd its first period is.
    """
    if timeline.start or first <= 0 or terms.keys() & {"knocked_in", "missed_coupons"}:
        return False
    moved = max(abs(now / initial - 1) for now, initial in zip(spot, terms["initial"], strict=True) if initial)
    is_stub = timeline.frequency is not None and first < STUB * timeline.frequency.years
    return moved < _AS_AT_THE_START if is_stub else moved == 0


def refuse_yearly_coupon(cell: Any, coupon: float, periods: Sequence[float | None]) -> None:
    if (known := [own for own in periods if own]) and (yearly := coupon / median_high(known)) > _HIGHEST_YEARLY_COUPON:
        allowed = (
            f"is for one period, and comes to {yearly:.0%} a year. If it is a yearly rate, write it as coupon_pa; "
            f"if not, write {yearly:.6g} there"
        )
        raise InputError("coupon", cell, allowed)


def refuse_lost_calls(cell: Any, is_dated: bool, note: WorstOfNote, timeline: Timeline, today: float) -> None:
    """Of a `first_call`. The note's times count from its start, which is at the time −`today`."""
    levels = note.call_level if isinstance(note.call_level, tuple) else [note.call_level] * len(note.times)
    calls = {time for time, level in zip(note.times, levels, strict=True) if level < math.inf}
    calls |= {*schedules.to_come("issuer_call_times", note.issuer_call_times, note.maturity)} - {note.maturity}
    before = [time for time in calls if time < note.first_call - _HALF_A_DAY]
    if calls and len(before) == len(calls):
        unit = "" if is_dated else f". It is in years; for months write {cell}m"
        raise InputError("first_call", cell, f"comes after every date of a call, and would remove them all{unit}")
    following = min(calls.difference(before), default=math.inf) - note.first_call
    if is_dated and before and (gap := note.first_call - max(before)) < min(FEW_DAYS, following):
        lost, kept = (timeline.in_words(time - today) for time in (max(before), note.first_call + following))
        allowed = (
            f"is {gap * DAYS_IN_YEAR:.0f} days after the observation on {lost}, and would remove its call. If it is "
            f"that observation's payment date, write {lost}; if not, {kept}"
        )
        raise InputError("first_call", cell, allowed)
