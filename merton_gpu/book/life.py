"""What has happened to a trade between its start and today, by the closes of its assets."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple

from ..barrier import Barrier, untouched
from ..contracts.claims import Box, Product
from ..contracts.ended import Ended
from ..contracts.notes import NoteTerms
from ..errors import InputError
from ..note import WorstOfNote, receivables
from ..support.checks import Pair
from ..support.dates import DAYS_IN_YEAR
from .fixings import Fixings
from .timeline import Timeline

_OF_TIME = "observation_times", "knock_in_times", "issuer_call_times", "payment_times"


class History(NamedTuple):
    timeline: Timeline
    names: Sequence[str]
    fixings: Fixings | None

    def closes(self, day: date, assets: Collection[int] = (0, 1)) -> Pair:
        assert self.fixings is not None
        if not self.names:
            raise InputError("asset1", "", "is required, to find the row's closes among the fixings")
        remedy = "" if self.timeline.days.codes else "; if that was a holiday, give a calendar"
        first, second = (
            self.fixings.close(self.names[asset], day, remedy) if asset in assets else 1.0 for asset in (0, 1)
        )
        return first, second

    def is_inside(self, box: Box, day: date) -> bool:
        return bool(box.holds(*self.closes(day, [asset for asset in (0, 1) if box.levels(asset)])))

    def first_exit(self, box: Box, times: Sequence[float] | None, until: date) -> date | None:
        """Before today. Continuous watching sees only the closes."""
        line = self.timeline
        assert line.start is not None
        days = line.days.between(line.start, until) if times is None else sorted(map(line.day_of, times))
        past = (day for day in days if line.start <= day <= until and day < line.today)
        return next((day for day in past if not self.is_inside(box, day)), None)


def aged_barrier(barrier: Barrier, history: History, remarks: list[str]) -> Barrier:
    line, times = history.timeline, barrier.times
    assert line.start is not None
    if times == "maturity" or not (line.start < line.today if times is None else min(map(float, times)) < 0):
        return barrier
    if history.fixings is None:
        remarks.append("with no fixings, and barrier_touched empty, it is taken as untouched")
    elif day := history.first_exit(untouched(barrier), None if times is None else list(map(float, times)), line.today):
        remarks.append(f"the barrier was touched on {day}")
        return replace(barrier, touched=True)
    return barrier


def aged_note(terms: dict[str, Any], history: History, remarks: list[str]) -> Product:
    """`terms` are those of a `WorstOfNote`, with every date since the start. A state that they give stands."""
    line = history.timeline
    assert line.start is not None
    age = (line.today - line.start).days
    as_issued = WorstOfNote(**_seen_from_start(terms, age))
    walk = _Walk(as_issued.terms(), history, line.start, terms)
    if history.fixings is None:
        walk.check_without_fixings(remarks)
    ended = walk.run()
    owed = tuple((time, amount) for time, amount in walk.paid if time >= 0 and amount)
    if ended:
        size = as_issued.notional
        return Ended(reason=ended, size=size, owed=receivables(size, owed, as_issued.funding_spread))
    state: dict[str, Any] = {"knocked_in": walk.is_knocked_in(), "missed_coupons": walk.missed, "owed": owed}
    return WorstOfNote(**terms | state)


def _seen_from_start(terms: dict[str, Any], age: int) -> dict[str, Any]:
    def earlier(time: float) -> float:
        return (round(time * DAYS_IN_YEAR) + age) / DAYS_IN_YEAR

    moved: dict[str, Any] = {
        name: tuple(map(earlier, own)) for name in _OF_TIME if isinstance(own := terms.get(name), tuple)
    }
    moved |= {"maturity": earlier(terms["maturity"]), "missed_coupons": 0.0, "knocked_in": False}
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
        if "knocked_in" in self._given or self._terms.knock_in is None or self._history.fixings is None:
            return self._given.get("knocked_in", False)
        return bool(self._history.first_exit(self._terms.unharmed(), self._watched(), self._day(self._terms.maturity)))

    def check_without_fixings(self, remarks: list[str]) -> None:
        terms, watched, past = self._terms, self._watched(), self._past
        if terms.maturity in past and self._due(terms.maturity) >= 0:
            raise InputError(
                "maturity", str(self._day(terms.maturity)), "has passed; --fixings would tell what is owed"
            )
        has_watched = self._start < self._line.today if watched is None else min(watched, default=0) < 0
        doubts = {
            "not called": any(own.call_level < math.inf for own in past.values()),
            "not knocked in": terms.knock_in is not None and has_watched and "knocked_in" not in self._given,
            "with no coupon missed": terms.remembers and past and "missed_coupons" not in self._given,
            "with no coupon still to be paid": any(own.coupon_level and self._due(t) >= 0 for t, own in past.items()),
        }
        if (taken := [name for name, holds in doubts.items() if holds]) and terms.maturity not in past:
            remarks.append(f"with no fixings, it is taken as {', '.join(taken)}")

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
            closes = self._history.closes(self._day(terms.maturity), range(1 + bool(terms.initial[1])))
            paid = terms.upside + (terms.if_knocked_in if self.is_knocked_in() else terms.if_spared)
            amount = terms.principal + sum(float(own.value(*closes)) for own in paid) / terms.notional
            self.paid.append((self._due(terms.maturity), amount))
            return f"it matured on {self._day(terms.maturity)}"
        self.missed = self._given.get("missed_coupons", self.missed)
        return ""
