"""Worst-of notes: autocallables, callable notes and barrier reverse convertibles."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from .contracts import schedules
from .contracts.claims import Box, Piece, Product, Settlement
from .contracts.schedules import FEW_DAYS, SAME_DATE, STUB, Schedule
from .errors import InputError
from .model import Dividends, checked_dividends
from .rules.parsing import FLAG, NUMBER
from .rules.product import RuleProduct, checked_initial, initial_for, units_of
from .rules.rule_set import Rule, RuleSet, rule_set_of
from .rules.timetable import Dates, Timetable
from .support import checks, limits
from .support.checks import ByAsset
from .support.dates import DAYS_IN_YEAR
from .support.pickles import with_later_fields

PerDate = float | tuple[float, ...]

_HIGHEST = {"coupon": 1.0, "coupon_level": limits.LEVEL, "call_level": limits.LEVEL, "call_premium": limits.LEVEL}
_NUMBERS = *_HIGHEST, "knock_in", "strike", "bonus", "buffer", "participation"
_BY_DATE = ("coupon", "coupon_level"), ("call_level", "call_premium")
_STATE = ("knocked_in", FLAG), ("missed_coupons", NUMBER)
_KNOCK_IN = Rule(on="dates", when="worst <= knock_in", set={"knocked_in": True})
_RULES = {
    "knock-in": _KNOCK_IN,
    "continuous knock-in": replace(_KNOCK_IN, on="continuous"),
    "coupon": Rule(on="dates", when="worst >= coupon_level", pay="coupon"),
    "coupon with memory": Rule(
        on="dates",
        pay="coupon + missed_coupons if worst >= coupon_level else 0",
        set={"missed_coupons": "0 if worst >= coupon_level else missed_coupons + coupon"},
    ),
    "call": Rule(on="dates", when="worst >= call_level", pay="1 + call_premium", end=True),
    "issuer's call": Rule(on="dates", choice="issuer", pay="redemption", end=True),
    "redemption": Rule(on="maturity", pay="min(worst / strike + buffer, 1) if knocked_in else 1 + bonus"),
    "participation": Rule(on="maturity", pay="min(participation * max(worst - 1, 0), cap)"),
}
"""`WorstOfNote.as_rules` picks among them, and gives each its dates."""


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True)
class WorstOfNote(Product):
    """A note on the worst performance w = min sₖ/initialₖ of two or three assets, or on one's if `initial` is a number.
    All but `notional` and the times are fractions.

    At each observation, the maturity always being one, it pays `coupon` if w ≥ `coupon_level`, with `memory` all
    those missed too. From `first_call` on it ends for 1 + `call_premium` if w ≥ `call_level`, or at one of
    `issuer_call_times` if that is cheaper for the issuer. Otherwise at maturity it pays 1 + `bonus`, or
    min(w / `strike` + `buffer`, 1) if w was at or below `knock_in` at any of `knock_in_times` (None: ever); and
    min(`participation` × (w − 1)⁺, `cap`).

    The coupon, its level and a call's are a number, or one for each observation. Those that are past drop out.
    Payments are `payment_lag` years late, or at `payment_times`, and are discounted at the rate plus `funding_spread`.
    A live trade has `knocked_in`, `missed_coupons`, and as `owed` the times and amounts that are fixed and unpaid.
    """

    notional: float
    initial: Any
    maturity: float
    observation_times: Schedule = "maturity"
    coupon: PerDate = 0.0
    coupon_level: PerDate = 0.0
    memory: bool = False
    call_level: PerDate = math.inf
    knock_in: float | None = None
    knock_in_times: Schedule | None = None
    strike: float = 1.0
    bonus: float = 0.0
    knocked_in: bool = False
    missed_coupons: float = 0.0
    payment_lag: float = 0.0
    issuer_call_times: Schedule = ()
    first_call: float = 0.0
    call_premium: PerDate = 0.0
    participation: float = 0.0
    cap: float | None = None
    buffer: float = 0.0
    funding_spread: float = 0.0
    payment_times: tuple[float, ...] = ()
    owed: Dividends = ()
    least_value: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        checked = {
            "notional": checks.positive("notional", self.notional),
            "initial": checked_initial(self.initial),
            "maturity": checks.number("maturity", self.maturity, 0.0, limits.MATURITY),
            "memory": checks.flag("memory", self.memory),
            "knock_in": None if self.knock_in is None else _fraction("knock_in", self.knock_in, limits.LEVEL),
            "knock_in_times": schedules.checked_watch("knock_in_times", self.knock_in_times),
            "strike": checks.positive("strike", _fraction("strike", self.strike, limits.LEVEL)),
            "bonus": _fraction("bonus", self.bonus, limits.SHARE_PAID),
            "knocked_in": checks.flag("knocked_in", self.knocked_in),
            "missed_coupons": _fraction("missed_coupons", self.missed_coupons, limits.SHARE_PAID),
            "payment_lag": checks.number("payment_lag", self.payment_lag, 0.0, limits.PAYMENT_LAG),
            "issuer_call_times": schedules.checked("issuer_call_times", _or_empty(self.issuer_call_times)),
            "first_call": checks.number("first_call", self.first_call, -limits.MATURITY, limits.MATURITY),
            "participation": _fraction("participation", self.participation, limits.PARTICIPATION),
            "cap": None if self.cap in (None, math.inf) else _fraction("cap", self.cap, limits.LEVEL),
            "buffer": _fraction("buffer", self.buffer, 1.0),
            "funding_spread": checks.number("funding_spread", self.funding_spread, *limits.SPREADS, percent=True),
            "payment_times": checks.numbers(
                "payment_times", _or_empty(self.payment_times), -limits.AMOUNT, limits.AMOUNT
            ),
            "owed": checked_dividends("owed", self.owed),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name, value in self._checked_observations().items():
            object.__setattr__(self, name, value)
        self._check_combinations()
        self._dates()
        self.units()

    def _checked_observations(self) -> dict[str, Any]:
        """The schedule and the lists beside it, in order and without what is past."""
        given = "maturity" if self.observation_times is None else self.observation_times
        schedule = schedules.checked("observation_times", given)
        times = schedules.listed("observation_times", schedule, self.maturity)
        if not isinstance(schedule, str) and len(set(*schedules.merged(SAME_DATE * self.maturity, times))) < len(times):
            raise InputError("observation_times", schedule, "names a time twice")
        if self.maturity not in times:
            self._check_last_period(sorted(times))
            times += (self.maturity,)
        checked: dict[str, Any] = {name: _per_date(name, getattr(self, name), len(times)) for name in _HIGHEST}
        if self.payment_times:
            checked["payment_times"] = paid = _one_for_each("payment_times", self.payment_times, len(times))
            for time, own in zip(times, paid, strict=True):
                if not -SAME_DATE <= own - time <= limits.PAYMENT_LAG:
                    raise InputError("payment_times", own, f"must be within a year after its observation, at {time:g}")
        if isinstance(schedule, str):  # Its times are in order, and none is past.
            return checked | {"observation_times": schedule}
        kept = sorted((index for index, time in enumerate(times) if time >= 0), key=times.__getitem__)
        checked |= {name: tuple(own[k] for k in kept) for name, own in checked.items() if isinstance(own, tuple)}
        return checked | {"observation_times": tuple(times[k] for k in kept)}

    def _check_last_period(self, listed: list[float]) -> None:
        """For observations that leave out the maturity."""
        *_, before, last = 0.0, 0.0, *listed
        if np.ndim(self.coupon) == 0 and self.coupon and self.maturity - last < min(FEW_DAYS, STUB * (last - before)):
            late = f"is {(self.maturity - last) * DAYS_IN_YEAR:.2g} days after the last observation"
            remedy = f"if it is only when that is paid, write {last:g}, and give a payment_lag"
            raise InputError("maturity", self.maturity, f"{late}, and would earn one more coupon; {remedy}")

    def _check_combinations(self) -> None:
        if self.payment_times and self.payment_lag:
            raise InputError("payment_lag", self.payment_lag, "cannot be given with payment_times, which replace it")
        if self.buffer and self.knock_in is None and not self.knocked_in:
            allowed = f"acts once the note is knocked in; give a knock_in, such as {1 - self.buffer:g} at maturity"
            raise InputError("buffer", self.buffer, allowed)
        if self.strike != 1 and self.knock_in is None and not self.knocked_in:
            allowed = (
                f"acts once the note is knocked in; for a plain put give a knock_in of {self.strike:g} at maturity"
            )
            raise InputError("strike", self.strike, allowed)
        if self.memory and self.missed_coupons and self.missed_coupons.is_integer():
            allowed = "looks like a count; it is a fraction of the notional, so write 4% for two coupons of 2%"
            raise InputError("missed_coupons", self.missed_coupons, allowed)
        if self.issuer_call_times and self.memory and len(self.times) > limits.CALLABLE_WITH_MEMORY:
            allowed = f"may be at most {limits.CALLABLE_WITH_MEMORY} for a note with both memory and an issuer's call"
            raise InputError("observation_times", len(self.times), allowed)

    @property
    def times(self) -> tuple[float, ...]:
        """Of the observations to come."""
        return schedules.listed("observation_times", self.observation_times, self.maturity)

    def _each(self, name: str) -> list[float]:
        own = getattr(self, name)
        return list(own) if isinstance(own, tuple) else [own] * len(self.times)

    def _may_call(self, time: float) -> bool:
        return time >= self.first_call - schedules.typed_margin(self.maturity)

    def _dates(self) -> tuple[tuple[float, ...], tuple[float, ...] | None, dict[float, float]]:
        """The observations, the times at which a knock-in is watched, and what each of the issuer's calls pays."""
        times, schedule = self.times, self.knock_in_times
        watched = () if schedule is None else schedules.to_come("knock_in_times", schedule, self.maturity)
        calls = schedules.to_come("issuer_call_times", self.issuer_call_times, self.maturity)
        if calls or (watched and watched != times[-1:]):
            calls = tuple(dict.fromkeys(schedules.snapped(calls, times, self.maturity)))
            watched = tuple(dict.fromkeys(schedules.snapped(watched, (*times, *calls), self.maturity)))
        premiums = self._each("call_premium") if calls else []
        calls = tuple(time for time in calls if time < self.maturity and self._may_call(time))
        for time in set(calls).difference(times):
            self._check_call_between_observations(time, times, premiums)
        return (
            times,
            None if schedule is None else watched,
            {own: 1 + premiums[bisect_left(times, own)] for own in calls},
        )

    def _check_call_between_observations(self, time: float, times: tuple[float, ...], premiums: list[float]) -> None:
        if len(set(premiums)) > 1:
            raise InputError("issuer_call_times", time, "must be an observation, since each has its call_premium")
        following, coupons = bisect_left(times, time), self._each("coupon")
        for index in range(max(following - 1, 0), following + 1) if time else ():
            if coupons[index] and times[index] and abs(gap := times[index] - time) < FEW_DAYS:
                days = f"{abs(gap) * DAYS_IN_YEAR:.2g} days {'before' if gap > 0 else 'after'} an observation"
                meant = "a notice date, and the call pays that coupon" if gap > 0 else "that observation's payment date"
                allowed = f"lies {days}. If it is {meant}, write the observation in its place"
                raise InputError("issuer_call_times", time, allowed)

    def as_rules(self) -> RuleProduct:
        times, watched, issuer_calls = self._dates()
        by_date = {name: own for name in _HIGHEST if isinstance(own := getattr(self, name), tuple)}
        parameters = {name: getattr(self, name) for name in _NUMBERS if name not in by_date}
        parameters |= {"cap": math.inf if self.cap is None else self.cap, "knock_in": self.knock_in or 0.0}
        first = next((k for k, time in enumerate(times) if self._may_call(time)), len(times))
        of_coupon, of_call = ({name: by_date[name] for name in own if name in by_date} for own in _BY_DATE)
        dates = {
            "continuous knock-in" if watched is None else "knock-in": Dates(watched or ()),
            "coupon with memory" if self.memory else "coupon": Dates(times, of_coupon),
            "call": Dates(times, of_call).kept(first),
            "issuer's call": Dates(tuple(issuer_calls), {"redemption": tuple(issuer_calls.values())}),
            "redemption": Dates(times[-1:]),
            "participation": Dates(times[-1:]),
        }
        is_spared = self.knock_in is None and not self.knocked_in
        is_idle = {
            "knock-in": is_spared,
            "continuous knock-in": is_spared,
            "coupon": self.coupon == 0,
            "call": self.call_level == math.inf,
            "issuer's call": not issuer_calls,
            "participation": not self.participation,
        }
        dates = {name: own for name, own in dates.items() if not is_idle.get(name)}
        rule_set = _rule_set(tuple(dates), sum(map(bool, self.initial)))
        lags = tuple((time, max(paid - time, 0.0)) for time, paid in zip(times, self.payment_times, strict=False))
        return RuleProduct(
            timetable=Timetable(
                rule_set=rule_set,
                dates=tuple(dates.values()),
                parameters=parameters,
                initial=self.initial,
                maturity=self.maturity,
            ),
            state={"knocked_in": self.knocked_in, "missed_coupons": self.missed_coupons * self.memory},
            notional=self.notional,
            settlement=Settlement(self.payment_lag, lags, self.funding_spread),
            owed=self.owed,
        )

    def pieces(self) -> tuple[Piece, ...]:
        return self.as_rules().pieces()

    def choices(self) -> tuple[int, ...]:
        return self.as_rules().choices() if isinstance(self.issuer_call_times, tuple) and self.issuer_call_times else ()

    def alternatives(self) -> list[tuple[Piece, ...]]:
        return self.as_rules().alternatives()

    def units(self) -> ByAsset:
        return units_of(self.notional, self.initial)

    def later(self, years: float) -> "WorstOfNote":
        if sum(time <= years for time in self.times) > 1:
            raise InputError("days", round(years * DAYS_IN_YEAR), "may pass at most one observation of a note")
        names = "observation_times", "knock_in_times", "issuer_call_times"
        times: dict[str, Any] = {
            name: schedules.later(name, own, self.maturity, years) for name in names if (own := getattr(self, name))
        }
        times |= {"maturity": max(self.maturity - years, 0.0), "first_call": self.first_call - years}
        times["payment_times"] = tuple(max(own - years, 0.0) for own in self.payment_times)
        return replace(self, **times, owed=tuple((max(time - years, 0.0), own) for time, own in self.owed if time >= 0))

    def on_one_asset(self) -> "WorstOfNote":
        return replace(self, initial=max(self.initial)) if self.initial[1] else self

    def on_assets(self, assets: int) -> "WorstOfNote":
        return self if len(self.initial) == assets else replace(self, initial=initial_for(self.initial, assets))

    def scale(self, spot: ByAsset) -> float:
        return self.notional

    def title(self) -> str:
        kind = "Worst-of note" if self.initial[1] else "Note on one asset"
        return f"{kind}, notional {self.notional:g}, maturity {self.maturity:g} y"

    def levels(self) -> dict[str, set[Box]]:
        times, watched, _ = self._dates()
        calls = {own for time, own in zip(times, self._each("call_level"), strict=True) if self._may_call(time)}
        coupons = {own for own, paid in zip(self._each("coupon_level"), self._each("coupon"), strict=True) if paid}
        is_over = self.knock_in is None or self.knocked_in or watched == ()
        levels = {
            "call": calls - {math.inf},
            "coupon": coupons,
            "knock-in": set() if is_over else {self.knock_in or 0.0},
        }
        return {
            name: {Box.of([own * price if own and price else None for price in self.initial]) for own in found}
            for name, found in levels.items()
        }

    def calendar(self) -> list[tuple[float, float, float, float, bool, float]]:
        """For each observation or call: its time, coupon, coupon level and call level; whether the issuer may call; and
        what a call pays."""
        times, _, by_issuer = self._dates()
        rows = {time: (time, 0.0, 0.0, math.inf, True, own) for time, own in by_issuer.items()}
        for time, coupon, level, call, premium in zip(times, *map(self._each, _HIGHEST), strict=True):
            call = call if self._may_call(time) else math.inf
            rows[time] = (
                time,
                coupon,
                level,
                call,
                time in by_issuer,
                (1 + premium) * (call < math.inf or time in by_issuer),
            )
        return sorted(rows.values())


@cache
def _rule_set(names: tuple[str, ...], assets: int) -> RuleSet:
    numbers = tuple((name, NUMBER) for name in (*_NUMBERS, "cap", "redemption"))
    rules = tuple(map(_RULES.__getitem__, names))
    return rule_set_of(rules, tuple(own.on == schedules.CONTINUOUS for own in rules), _STATE, numbers, assets)


def _or_empty(given: Any) -> Any:
    return () if given is None else given


def _fraction(field: str, value: Any, highest: float) -> float:
    return checks.number(field, value, 0.0, highest, percent=True)


def _per_date(field: str, given: Any, dates: int) -> PerDate:
    def checked(value: Any) -> float:
        is_never = field == "call_level" and (value is None or (isinstance(value, float) and value == math.inf))
        return math.inf if is_never else _fraction(field, value, _HIGHEST[field])

    if isinstance(given, (float, str, bytes)) or not np.iterable(given):
        return checked(given)
    return _one_for_each(field, tuple(map(checked, given)), dates)


def _one_for_each(field: str, values: tuple[float, ...], dates: int) -> tuple[float, ...]:
    if len(values) != dates:
        allowed = f"one for each of the {dates} observation times, the maturity included; it has {len(values)}"
        remedy = ". If some have passed, drop their entries, or give a book's row its start" * (len(values) > dates)
        raise InputError(field, values, f"must be {'one number, or ' * (field in _HIGHEST)}{allowed}{remedy}")
    return values
