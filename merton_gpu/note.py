"""Worst-of notes: autocallables and barrier reverse convertibles."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .contracts import schedules
from .contracts.claims import CASH, EVERYWHERE, Box, Claim, Event, Flow, Payment, Piece, Product
from .contracts.payoffs import MIN, Payout
from .contracts.schedules import Schedule
from .errors import InputError
from .option import Option
from .support import checks, limits
from .support.checks import Pair

PerDate = float | tuple[float, ...]

_HIGHEST = {"coupon": 1.0, "coupon_level": limits.LEVEL, "call_level": limits.LEVEL}
_VALUE, _MISSED = 0, 1
"""The layers: the note with no coupon missed, and what one unit of missed coupon adds."""


class _Observation(NamedTuple):
    coupon: float
    coupon_level: float
    call_level: float


@dataclass(frozen=True, kw_only=True, slots=True)
class WorstOfNote(Product):
    """A note on the worse performance w = min(s₁/initial₁, s₂/initial₂). All but `notional` are fractions.

    At each observation, the maturity always being one, it pays `coupon` if w ≥ `coupon_level`, with `memory` all
    those missed too; and if w ≥ `call_level` it pays the notional and ends. Otherwise at maturity it pays
    1 + `bonus`, or min(w / `strike`, 1) if w was at or below `knock_in` at any of `knock_in_times` (None: ever).

    The coupon and its two levels are a number, or one for each observation. Those that are past drop out.
    A live trade has `knocked_in` and `missed_coupons`. Every payment is `payment_lag` years late.
    """

    notional: float
    initial: Pair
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
    least_value: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        initial = checks.two("initial", self.initial, "must be two prices, one for each asset")
        checked = {
            "notional": checks.positive("notional", self.notional),
            "initial": tuple(checks.positive(f"initial[{asset}]", own) for asset, own in enumerate(initial)),
            "maturity": checks.number("maturity", self.maturity, 0.0, limits.MATURITY),
            "memory": checks.flag("memory", self.memory),
            "knock_in": None if self.knock_in is None else _fraction("knock_in", self.knock_in, limits.LEVEL),
            "knock_in_times": schedules.checked_watch("knock_in_times", self.knock_in_times),
            "strike": checks.positive("strike", _fraction("strike", self.strike, limits.LEVEL)),
            "bonus": _fraction("bonus", self.bonus, limits.SHARE_PAID),
            "knocked_in": checks.flag("knocked_in", self.knocked_in),
            "missed_coupons": _fraction("missed_coupons", self.missed_coupons, limits.SHARE_PAID),
            "payment_lag": checks.number("payment_lag", self.payment_lag, 0.0, limits.PAYMENT_LAG),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name, value in self._checked_observations().items():
            object.__setattr__(self, name, value)
        for time, (_, coupon_level, call_level) in self._observations().items():
            if call_level < coupon_level:
                allowed = f"must not be below coupon_level, which is {coupon_level:g} at the time {time:g}"
                raise InputError("call_level", call_level, allowed)
        self._watched()
        self.plain()

    def _checked_observations(self) -> dict[str, Any]:
        """The schedule and the lists beside it, in order and without what is past."""
        given = "maturity" if self.observation_times is None else self.observation_times
        schedule = schedules.checked("observation_times", given)
        times = schedules.listed("observation_times", schedule, self.maturity)
        if len(set(times)) < len(times):
            raise InputError("observation_times", schedule, "names a time twice")
        times += () if self.maturity in times else (self.maturity,)
        kept = sorted((index for index, time in enumerate(times) if time >= 0), key=times.__getitem__)
        checked: dict[str, Any] = {name: _per_date(name, getattr(self, name), len(times)) for name in _HIGHEST}
        checked |= {name: tuple(own[k] for k in kept) for name, own in checked.items() if isinstance(own, tuple)}
        return checked | {"observation_times": schedule if isinstance(schedule, str) else tuple(times[k] for k in kept)}

    def _observations(self) -> dict[float, _Observation]:
        times = schedules.listed("observation_times", self.observation_times, self.maturity)
        columns = (np.broadcast_to(getattr(self, name), len(times)).tolist() for name in _Observation._fields)
        return dict(zip(times, map(_Observation, *columns), strict=True))

    def _watched(self) -> tuple[float, ...] | None:
        if self.knock_in_times is None:
            return None
        return schedules.to_come("knock_in_times", self.knock_in_times, self.maturity)

    def plain(self) -> Option:
        weights = self.notional / self.initial[0], self.notional / self.initial[1]
        if max(weights) > limits.AMOUNT:
            raise InputError("initial", self.initial, f"must be at least the notional over {limits.AMOUNT:g}")
        return Option(payoff="put-on-min", strike=self.notional, maturity=self.maturity, weights=weights)

    def scale(self, spot: Pair) -> float:
        return self.notional

    def title(self) -> str:
        return f"Worst-of note, notional {self.notional:g}, maturity {self.maturity:g} y"

    def levels(self) -> dict[str, set[Box]]:
        dates, may_knock = self._observations().values(), self.knock_in is not None and not self.knocked_in
        return {
            "call": {self._above(own.call_level) for own in dates if own.call_level < math.inf},
            "coupon": {self._above(own.coupon_level) for own in dates if own.coupon},
            "knock-in": {self._unharmed()} if may_knock else set(),
        }

    def pieces(self) -> tuple[Piece, ...]:
        """The note as if knocked in, and a knock-out claim on what it is worth more while it is not."""
        observations, watched = self._observations(), self._watched()
        last = observations.pop(self.maturity)
        called = self._above(last.call_level) if last.call_level < math.inf else None
        put = Payout(MIN, -1, 1 / self.initial[0], 1 / self.initial[1], self.strike)
        loss, bonus = Payment(self.notional / self.strike, payout=put), Payment(self.notional * self.bonus)
        lost = loss._replace(amount=-loss.amount)

        def unless_called(paid: tuple[Payment, ...], box: Box = EVERYWHERE) -> tuple[Payment, ...]:
            inside = tuple(own._replace(box=box) for own in paid if own.amount)
            if called is None:
                return inside
            both = box if box.low[0] >= called.low[0] else called
            return inside + tuple(own._replace(amount=-own.amount, box=both) for own in inside)

        if self.knocked_in:
            return (self._with_coupons(unless_called((lost,)), last, observations),)
        if self.knock_in is None or watched == ():
            return (self._with_coupons(unless_called((bonus,)), last, observations),)
        spared = unless_called((loss, bonus), self._unharmed() if self.maturity in (watched or ()) else EVERYWHERE)
        if watched == (self.maturity,):
            return (self._with_coupons(unless_called((lost,)) + spared, last, observations),)
        return self._with_coupons(unless_called((lost,)), last, observations), self._protection(spared, observations)

    def _with_coupons(
        self, at_maturity: tuple[Payment, ...], last: _Observation, earlier: dict[float, _Observation]
    ) -> Piece:
        remembers = self.memory and any(own.coupon_level for own in (last, *earlier.values()))
        notional, missed = self.notional, self.missed_coupons * self.memory

        @cache
        def event(own: _Observation) -> Event:
            paying = self._above(own.coupon_level)
            value = [Flow(1.0, _VALUE), Flow(notional * own.coupon, CASH, paying)]
            if own.call_level < math.inf:
                value += [Flow(notional, CASH, self._above(own.call_level))]
                value += [Flow(-1.0, _VALUE, self._above(own.call_level))]
            if not (remembers or missed):
                return (tuple(value),)
            value.append(Flow(own.coupon, _MISSED, paying, is_outside=True))
            return tuple(value), (Flow(notional, CASH, paying), Flow(1.0, _MISSED, paying, is_outside=True))

        paying = self._above(last.coupon_level)
        value = (Payment(notional), Payment(notional * last.coupon, paying), *at_maturity)
        events = tuple((time, event(own)) for time, own in earlier.items())
        if remembers or missed:
            return Piece(1.0, Claim((value, (Payment(notional, paying),)), events, (1.0, missed), lag=self.payment_lag))
        return Piece(1.0, Claim((value,), events, lag=self.payment_lag))

    def _protection(self, at_maturity: tuple[Payment, ...], earlier: dict[float, _Observation]) -> Piece:
        """It ends for nothing at a knock-in or a call."""
        watched, unharmed = self._watched(), self._unharmed()
        calls = {time: own.call_level for time, own in earlier.items() if own.call_level < math.inf}

        @cache
        def event(is_watched: bool, call_level: float | None) -> Event:
            kept = unharmed if is_watched else EVERYWHERE
            if call_level is None:
                return ((Flow(1.0, _VALUE, kept),),)
            called = self._above(call_level)
            return ((),) if called.low[0] <= kept.low[0] else ((Flow(1.0, _VALUE, kept), Flow(-1.0, _VALUE, called)),)

        dates = set(watched or ()) - {self.maturity}
        events = tuple((time, event(time in dates, calls.get(time))) for time in sorted(dates | calls.keys()))
        barriers = unharmed if watched is None else EVERYWHERE
        return Piece(1.0, Claim((at_maturity,), events, barriers=barriers, lag=self.payment_lag))

    def _above(self, level: float) -> Box:
        return Box((level * self.initial[0], level * self.initial[1]), is_closed=True) if level else EVERYWHERE

    def _unharmed(self) -> Box:
        return Box(((self.knock_in or 0.0) * self.initial[0], (self.knock_in or 0.0) * self.initial[1]))


def _fraction(field: str, value: Any, highest: float) -> float:
    return checks.number(field, value, 0.0, highest, percent=True)


def _per_date(field: str, given: Any, dates: int) -> PerDate:
    def checked(value: Any) -> float:
        is_never = field == "call_level" and (value is None or (isinstance(value, float) and value == math.inf))
        return math.inf if is_never else _fraction(field, value, _HIGHEST[field])

    if isinstance(given, str | bytes) or not np.iterable(given):
        return checked(given)
    values = tuple(map(checked, given))
    if len(values) != dates:
        allowed = f"must be one number, or one for each of the {dates} observation times, the maturity included"
        raise InputError(field, values, f"{allowed}; it has {len(values)}")
    return values
