"""What has happened to a trade between its start and today, by the closes of its assets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from ..barrier import Barrier, untouched
from ..contracts.claims import Product
from ..contracts.ended import Ended
from ..contracts.note_terms import NoteTerms
from ..errors import InputError
from ..note import WorstOfNote, receivables
from ..support.dates import DAYS_IN_YEAR
from .history import History
from .timeline import Timeline

_OF_TIME = "observation_times", "knock_in_times", "issuer_call_times", "payment_times"
_SAME_SHARE = 1e-4
"""Of the notional."""


def _unknown(field: str, past: str, example: str, has_start: bool) -> InputError:
    closes = "--fixings" if has_start else "the start and --fixings"
    return InputError(field, "", f"is needed, since {past}; write it, such as {example}, or give {closes}")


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
        raise _unknown("barrier_touched", "the barrier has been watched", "no", bool(line.start))
    if not (day := history.first_exit(untouched(barrier), times, line.today, needs_all=not is_typed)):
        history.check_spots(untouched(barrier))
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
        raise _unknown("knocked_in", "the knock-in has been watched", "no", has_start=False)
    if terms.get("memory") and terms.get("coupon_level") and min(times) < 0 and "missed_coupons" not in terms:
        raise _unknown("missed_coupons", "an observation has passed", "0", has_start=False)


def as_issued(terms: dict[str, Any], line: Timeline) -> tuple[WorstOfNote, float]:
    """The note on its start, if it has one; and the years since then."""
    if not line.start:
        return WorstOfNote(**terms), 0.0
    age = (line.today - line.start).days
    return WorstOfNote(**_seen_from_start(terms, age)), age / DAYS_IN_YEAR


def aged_note(terms: dict[str, Any], issued: WorstOfNote, history: History) -> Product:
    """`terms` are those of a `WorstOfNote`, with every date since the start."""
    line = history.timeline
    assert line.start is not None
    walk = _Walk(issued.terms(), history, line.start, terms)
    if history.fixings is None:
        walk.check_without_fixings()
    ended = walk.run()
    owed = tuple((time, amount) for time, amount in walk.paid if time >= 0 and amount)
    if ended:
        return Ended(reason=ended, size=issued.notional, owed=receivables(issued.notional, owed, issued.funding_spread))
    state: dict[str, Any] = {"knocked_in": walk.is_knocked_in(), "missed_coupons": walk.missed, "owed": owed}
    history.check_spots(issued.terms().above(1.0))
    return WorstOfNote(**terms | state)


def _seen_from_start(terms: dict[str, Any], age: int) -> dict[str, Any]:
    def earlier(time: float) -> float:
        return (round(time * DAYS_IN_YEAR) + age) / DAYS_IN_YEAR

    moved: dict[str, Any] = {
        name: tuple(map(earlier, own)) for name in _OF_TIME if isinstance(own := terms.get(name), tuple)
    }
    moved |= {"maturity": earlier(terms["maturity"]), "missed_coupons": 0.0}
    moved["knocked_in"] = "knock_in" not in terms and terms.get("knocked_in", False)
    return terms | moved | ({"first_call": terms["first_call"] + age / DAYS_IN_YEAR} if "first_call" in terms else {})


class _Walk:
    """Through the observations before today. Its `terms` have times from the start."""

    def __init__(self, terms: NoteTerms, history: History, start: date, given: dict[str, Any]) -> None:
        self._terms, self._history, self._start, self._given = terms, history, start, given
        self._line = history.timeline
        self._past = {time: own for time, own in terms.observations.items() if self._day(time) < self._line.today}
        self.paid: list[tuple[float, float]] = []
        """Times from today, and fractions of the notional."""
        self.missed = 0.0

    def _day(self, time: float) -> date:
        return self._start + timedelta(round(time * DAYS_IN_YEAR))

    def _due(self, time: float) -> float:
        return round(self._line.time_of(self._day(time)) + self._terms.settlement.lag_at(time), 12)

    def _reaches(self, level: float, time: float) -> bool:
        """Without fixings, only a level of zero is known to be reached."""
        if not level or level == math.inf or self._history.fixings is None:
            return not level
        return self._history.is_inside(self._terms.above(level), self._day(time))

    def _watched(self) -> list[float] | None:
        watched = self._terms.watched
        return None if watched is None else [self._line.time_of(self._day(time)) for time in watched]

    def is_knocked_in(self) -> bool:
        """A typed yes stands, since closes cannot show a touch within a day."""
        typed = self._given.get("knocked_in")
        if typed or self._terms.knock_in is None or self._history.fixings is None:
            return bool(typed)
        last = self._day(self._terms.maturity)
        day = self._history.first_exit(self._terms.unharmed(), self._watched(), last, needs_all=typed is None)
        if day and typed is not None:
            raise InputError("knocked_in", "no", f"but the closes show a knock-in on {day}; write yes, or mend them")
        return bool(day)

    def check_without_fixings(self) -> None:
        terms, watched, past, given = self._terms, self._watched(), self._past, self._given
        if terms.maturity in past:
            if self._due(terms.maturity) >= 0:
                raise InputError(
                    "maturity", str(self._day(terms.maturity)), "has passed; --fixings would tell what is owed"
                )
            return
        has_watched = self._start < self._line.today if watched is None else min(watched, default=0) < 0
        if terms.knock_in is not None and has_watched and "knocked_in" not in given:
            raise _unknown("knocked_in", "the knock-in has been watched", "no", has_start=True)
        if terms.remembers and past and "missed_coupons" not in given:
            raise _unknown("missed_coupons", "an observation has passed", "0", has_start=True)
        for time, own in past.items():
            if own.coupon and own.coupon_level and self._due(time) >= 0:
                allowed = f"are needed, to tell whether the coupon of {self._day(time)} is still to be paid"
                raise InputError("--fixings", "", allowed)
            if own.call_level < math.inf and not given.keys() & {"knocked_in", "missed_coupons"}:
                reason = f"the note may have been called on {self._day(time)}, and a typed state says that it is alive"
                raise _unknown("knocked_in", reason, "no", has_start=True)

    def run(self) -> str:
        """Why it has ended, if it has."""
        terms = self._terms
        if terms.maturity in self._past and self._due(terms.maturity) < 0:
            return f"its maturity was on {self._day(terms.maturity)}"
        counts_missed = terms.memory and self._history.fixings is not None
        for time, own in self._past.items():
            if (counts_missed or self._due(time) >= 0) and self._reaches(own.coupon_level, time):
                self.paid.append((self._due(time), own.coupon + self.missed))
                self.missed = 0.0
            else:
                self.missed += own.coupon * counts_missed
            if self._reaches(own.call_level, time):
                self.paid.append((self._due(time), own.redemption))
                return f"it was called on {self._day(time)}"
        if terms.maturity in self._past:
            last = self._day(terms.maturity)
            closes = [self._history.close(asset, last) if own else 1.0 for asset, own in enumerate(terms.initial)]
            paid = terms.upside + (terms.if_knocked_in if self.is_knocked_in() else terms.if_spared)
            amount = terms.principal + sum(float(own.value(*closes)) for own in paid) / terms.notional
            self.paid.append((self._due(terms.maturity), amount))
            return f"it matured on {self._day(terms.maturity)}"
        typed = self._given.get("missed_coupons", self.missed)
        if counts_missed and abs(typed - self.missed) > _SAME_SHARE:
            allowed = f"but the closes show {self.missed:.6g}; write that, leave it empty, or mend them"
            raise InputError("missed_coupons", typed, allowed)
        self.missed = typed
        return ""
