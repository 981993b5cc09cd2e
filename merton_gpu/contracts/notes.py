"""A note's terms as claims. It is the note as if knocked in, K, and what it is worth more while it is not, D."""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from ..option import Option
from ..support.checks import Pair
from .claims import CASH, EVERYWHERE, Box, Claim, Event, Flow, Payment, Piece, Product, Receivable, Settlement

_VALUE, _MISSED = 0, 1
"""Without an issuer's call, K has these layers: with no coupon missed, and what one unit of missed coupon adds."""


class Observation(NamedTuple):
    coupon: float
    coupon_level: float
    call_level: float
    redemption: float
    """What a call pays."""


@dataclass(frozen=True, kw_only=True)
class NoteTerms:
    """From today on. Payments are in money, and all else is a fraction."""

    notional: float
    initial: tuple[float, float | None]
    observations: dict[float, Observation]
    """By rising time, up to the maturity."""
    issuer_calls: dict[float, float]
    """What each pays."""
    settlement: Settlement
    memory: bool = False
    missed: float = 0.0
    principal: float = 1.0
    upside: tuple[Payment, ...] = ()
    """Like the next two, it adds to the principal at maturity unless the note is called."""
    if_knocked_in: tuple[Payment, ...] = ()
    if_spared: tuple[Payment, ...] = ()
    knock_in: float | None = None
    """None if it cannot happen any more."""
    watched: tuple[float, ...] | None = None
    """None is always."""
    knocked_in: bool = False

    @property
    def maturity(self) -> float:
        return max(self.observations)

    @property
    def is_callable(self) -> bool:
        """After today. It is then not linear in what it pays."""
        return any(self.issuer_calls)

    def above(self, level: float) -> Box:
        return self._box(level)._replace(is_closed=True) if level else EVERYWHERE

    def unharmed(self) -> Box:
        return self._box(self.knock_in or 0.0)

    def _box(self, level: float) -> Box:
        first, second = self.initial
        return Box((level * first, level * second if second else -math.inf))

    def paying_nothing(self) -> "NoteTerms":
        """It is still called and knocked in as before, but for the issuer's call."""
        observations = {time: own._replace(coupon=0.0, redemption=0.0) for time, own in self.observations.items()}
        nothing: dict[str, Any] = {"principal": 0.0, "upside": (), "if_knocked_in": (), "if_spared": (), "missed": 0.0}
        return replace(self, observations=observations, issuer_calls={}, memory=False, **nothing)

    def pieces(self) -> tuple[Piece, ...]:
        knocked, spared = self._at_maturity()
        if self.is_callable:
            return (Piece(1.0, _Callable(self, knocked, spared).claim()),)
        return self._with_coupons(knocked), *([self._protection(spared)] if spared else [])

    def ceiling(self) -> tuple[Piece, ...]:
        """What the issuer would pay to call it today, with today's coupon."""
        if 0.0 not in self.issuer_calls:
            return ()
        paid = [Payment(self.notional * self.issuer_calls[0.0])]
        if today := self.observations.get(0.0):
            paid.append(Payment(self.notional * (today.coupon + self.missed), self.above(today.coupon_level)))
        return tuple(Piece(1.0, Receivable(self.settlement.lag_at(0.0), own, self.settlement.spread)) for own in paid)

    def _at_maturity(self) -> tuple[tuple[Payment, ...], tuple[Payment, ...]]:
        """What K and D pay. If only the maturity is watched, K has it all."""
        last = self.observations[self.maturity]
        called = self.above(last.call_level) if last.call_level < math.inf else None

        def unless_called(paid: tuple[Payment, ...], box: Box = EVERYWHERE) -> tuple[Payment, ...]:
            inside = tuple(own._replace(box=box) for own in paid if own.amount)
            return inside + tuple(_negated(own)._replace(box=_both(box, called)) for own in inside if called)

        is_spared = self.knock_in is None and not self.knocked_in
        knocked = (
            Payment(self.notional * self.principal),
            Payment(self.notional * last.coupon, self.above(last.coupon_level)),
            *unless_called(self.upside + (self.if_spared if is_spared else self.if_knocked_in)),
        )
        if called and last.redemption != self.principal:
            knocked += (Payment(self.notional * (last.redemption - self.principal), called),)
        if self.knock_in is None:
            return knocked, ()
        box = self.unharmed() if self.maturity in (self.watched or ()) else EVERYWHERE
        spared = unless_called((*map(_negated, self.if_knocked_in), *self.if_spared), box)
        return (knocked + spared, ()) if self.watched == (self.maturity,) else (knocked, spared)

    @property
    def remembers(self) -> bool:
        return self.memory and any(own.coupon_level for own in self.observations.values())

    @property
    def most_cash(self) -> float:
        """It pays every coupon at most, and is redeemed once."""
        dates, bonus = self.observations.values(), sum(own.amount for own in self.if_spared)
        redemption = max(self.principal, *(own.redemption for own in dates), *self.issuer_calls.values())
        return self.notional * (sum(own.coupon for own in dates) + self.missed + redemption) + bonus

    def _with_coupons(self, at_maturity: tuple[Payment, ...]) -> Piece:
        notional, (*earlier, (_, last)) = self.notional, self.observations.items()
        remembers = self.remembers or self.missed

        @cache
        def event(own: Observation) -> Event:
            paying, lower = self.above(own.coupon_level), self.above(min(own.coupon_level, own.call_level))
            value = [Flow(1.0, _VALUE), Flow(notional * own.coupon, CASH, paying)]
            if own.call_level < math.inf:
                value += [Flow(notional * own.redemption, CASH, self.above(own.call_level))]
                value += [Flow(-1.0, _VALUE, self.above(own.call_level))]
            if not remembers:
                return (tuple(value),)
            value.append(Flow(own.coupon, _MISSED, lower, is_outside=True))
            return tuple(value), (Flow(notional, CASH, paying), Flow(1.0, _MISSED, lower, is_outside=True))

        layers = 2 if remembers else 1
        payments = at_maturity, (Payment(notional, self.above(last.coupon_level)),)
        events, holdings = tuple([(time, event(own)) for time, own in earlier]), (1.0, self.missed)[:layers]
        return Piece(
            1.0, Claim(payments[:layers], events, holdings, settlement=self.settlement, cash_bound=self.most_cash)
        )

    def _protection(self, at_maturity: tuple[Payment, ...]) -> Piece:
        """D ends for nothing at a knock-in or a call."""
        unharmed, maturity = self.unharmed(), self.maturity
        calls = {time: own.call_level for time, own in self.observations.items() if own.call_level < math.inf}

        @cache
        def event(is_watched: bool, call_level: float | None) -> Event:
            kept = unharmed if is_watched else EVERYWHERE
            if call_level is None:
                return ((Flow(1.0, _VALUE, kept),),)
            called = self.above(call_level)
            return ((),) if called.low[0] <= kept.low[0] else ((Flow(1.0, _VALUE, kept), Flow(-1.0, _VALUE, called)),)

        dates = set(self.watched or ())
        times = sorted((dates | calls.keys()) - {maturity})
        events = tuple((time, event(time in dates, calls.get(time))) for time in times)
        barriers = unharmed if self.watched is None else EVERYWHERE
        return Piece(1.0, Claim((at_maturity,), events, barriers=barriers, settlement=self.settlement))


@dataclass(frozen=True)
class Variant(Product):
    """Some of what a note pays, for the chance of it or for its part in the price."""

    option: Option
    own: tuple[Piece, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "maturity", self.option.maturity)

    def plain(self) -> Option:
        return self.option

    def pieces(self) -> tuple[Piece, ...]:
        return self.own

    def scale(self, spot: Pair) -> float:
        return self.option.strike

    def title(self) -> str:
        return "Part of a note"

    def levels(self) -> dict[str, set[Box]]:
        return {"": {box for piece in self.own if isinstance(piece.claim, Claim) for box in piece.claim.boxes}}


def _negated(payment: Payment) -> Payment:
    return payment._replace(amount=-payment.amount)


def _both(first: Box, second: Box) -> Box:
    """Of two that lie above a performance."""
    return first if first.low[0] >= second.low[0] else second


class _Callable:
    """The issuer takes a minimum, which is not linear. So K and D are layers of one claim, and with memory there is
    a pair of them for each number of coupons that may have been missed in a row."""

    def __init__(self, terms: NoteTerms, knocked: tuple[Payment, ...], spared: tuple[Payment, ...]) -> None:
        self._terms, self._payments = terms, (knocked, spared) if spared else (knocked,)
        self._kinds, self._dates = len(self._payments), list(terms.observations)
        self._is_continuous = bool(spared) and terms.watched is None
        self._watched = set(terms.watched or ()) if spared else set()

    def _missed(self, number: int) -> tuple[float, ...]:
        """What may be missed before this observation: the last j coupons, and for all of them today's too."""
        if not self._terms.remembers:
            return (0.0 if number else self._terms.missed,)
        coupons = [own.coupon for own in self._terms.observations.values()][:number]
        return (*(sum(coupons[number - j :]) for j in range(number)), sum(coupons) + self._terms.missed)

    def claim(self) -> Claim:
        terms, kinds, events = self._terms, self._kinds, []
        watch, call = cache(self._knock_in), cache(self._issuer_call)
        for time in sorted({*self._dates, *self._watched, *terms.issuer_calls} - {terms.maturity}):
            number = bisect_left(self._dates, time)
            if is_observed := time in terms.observations:
                events.append((time, self._observation(number, terms.observations[time], time in self._watched)))
            states = 1 + (number + is_observed) * terms.remembers
            events += [(time, watch(states))] if time in self._watched and not is_observed else []
            if time and time in terms.issuer_calls:
                events += [(time, own) for own in call(states, terms.notional * terms.issuer_calls[time])]
        missed, last = self._missed(len(self._dates) - 1), terms.observations[terms.maturity]
        layers, payments = kinds * len(missed), list(self._payments)
        if terms.remembers:  # The states differ by a multiple of one payment, which is averaged once.
            payments += [(Payment(terms.notional, terms.above(last.coupon_level)),), *[()] * layers]
            layers = max(layers, kinds + 1)
            spread = (((Flow(1.0, 0), Flow(own, kinds)), (Flow(1.0, 1),))[:kinds] for own in missed)
            events.append((terms.maturity, tuple(layer for own in spread for layer in own)))
        elif missed[0]:
            payments[0] += (Payment(terms.notional * missed[0]),)
        return Claim(
            tuple(payments[:layers]),
            tuple(events),
            tuple(float(layer < kinds) for layer in range(layers)),
            terms.unharmed() if self._is_continuous else EVERYWHERE,
            settlement=terms.settlement,
            surviving=frozenset(range(0, layers, kinds) if self._is_continuous else ()),
            cash_bound=kinds * terms.most_cash,
        )

    def _observation(self, number: int, own: Observation, is_watched: bool) -> Event:
        terms, layers = self._terms, []
        for state, missed in enumerate(self._missed(number)):
            for kind in range(self._kinds):
                paid, unpaid = kind, self._kinds * (state + 1) * terms.remembers + kind
                changes = [(1.0, unpaid, 0.0), (-1.0, unpaid, min(own.coupon_level, own.call_level))]
                changes += [(1.0, paid, own.coupon_level), (-1.0, paid, own.call_level)] * (
                    own.coupon_level < own.call_level
                )
                if not kind:
                    changes += [(terms.notional * (own.coupon + missed), CASH, own.coupon_level)]
                    changes += [(terms.notional * own.redemption, CASH, own.call_level)]
                amounts: defaultdict[tuple[int, Box], float] = defaultdict(float)
                for amount, source, level in changes:
                    if level < math.inf:
                        amounts[source, self._for_protection(level, is_watched) if kind else terms.above(level)] += (
                            amount
                        )
                layers.append(tuple(Flow(amount, *place) for place, amount in amounts.items() if amount))
        return tuple(layers)

    def _for_protection(self, level: float, is_watched: bool) -> Box:
        """One cut for the level and the knock-in together: cutting a step again would lose the order."""
        if level > (self._terms.knock_in or 0.0) or not (is_watched or self._is_continuous):
            return self._terms.above(level)
        return self._terms.unharmed() if is_watched else EVERYWHERE

    def _knock_in(self, states: int) -> Event:
        boxes = EVERYWHERE, self._terms.unharmed()
        return tuple((Flow(1.0, layer, boxes[layer % 2]),) for layer in range(2 * states))

    def _issuer_call(self, states: int, paid: float) -> tuple[Event, ...]:
        """Going back, K′ = min(K, c) and D′ = min(K + D, c) − K′."""
        layers = range(self._kinds * states)
        capped = tuple((Flow(1.0, layer, cap=paid),) for layer in layers)
        if self._kinds == 1:
            return (capped,)
        less, plus = (
            tuple((Flow(1.0, layer), Flow(sign, layer - 1))[: 1 + layer % 2] for layer in layers)
            for sign in (-1.0, 1.0)
        )
        return less, capped, plus
