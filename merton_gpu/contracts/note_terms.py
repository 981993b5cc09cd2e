"""A note's terms from today on. It is the note as if knocked in, K, and what it is worth more while it is not, D."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .claims import EVERYWHERE, Box, Payment, Piece, Receivable, Settlement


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
    initial: tuple[float | None, ...]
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
        return self._box(level, is_closed=True) if level else EVERYWHERE

    def unharmed(self) -> Box:
        return self._box(self.knock_in or 0.0)

    def _box(self, level: float, is_closed: bool = False) -> Box:
        return Box.of([own and level * own for own in self.initial], is_closed=is_closed)

    def paying_nothing(self) -> "NoteTerms":
        """It is still called and knocked in as before, but for the issuer's call."""
        observations = {time: own._replace(coupon=0.0, redemption=0.0) for time, own in self.observations.items()}
        nothing: dict[str, Any] = {"principal": 0.0, "upside": (), "if_knocked_in": (), "if_spared": (), "missed": 0.0}
        return replace(self, observations=observations, issuer_calls={}, memory=False, **nothing)

    def ceiling(self) -> tuple[Piece, ...]:
        """What the issuer would pay to call it today, with today's coupon."""
        if 0.0 not in self.issuer_calls:
            return ()
        paid = [Payment(self.notional * self.issuer_calls[0.0])]
        if today := self.observations.get(0.0):
            paid.append(Payment(self.notional * (today.coupon + self.missed), self.above(today.coupon_level)))
        return tuple(Piece(1.0, Receivable(self.settlement.lag_at(0.0), own, self.settlement.spread)) for own in paid)

    def at_maturity(self) -> tuple[tuple[Payment, ...], tuple[Payment, ...]]:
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


def _negated(payment: Payment) -> Payment:
    return payment._replace(amount=-payment.amount)


def _both(first: Box, second: Box) -> Box:
    """Of two that lie above a performance."""
    return first if first.low[0] >= second.low[0] else second
