"""A note's terms as claims: one for K and one for D, unless its issuer may call."""

import math
from dataclasses import dataclass

from ..option import Option
from ..support.checks import ByAsset
from .claims import CASH, EVERYWHERE, Box, Claim, Event, Flow, Payment, Piece, Product
from .issuer_calls import callable_claim
from .note_terms import NoteTerms, Observation

_VALUE, _MISSED = 0, 1
"""Without an issuer's call, K has these layers: with no coupon missed, and what one unit of missed coupon adds."""


def pieces_of(terms: NoteTerms) -> tuple[Piece, ...]:
    knocked, spared = terms.at_maturity()
    if terms.is_callable:
        return (Piece(1.0, callable_claim(terms, (knocked, spared) if spared else (knocked,))),)
    return Piece(1.0, _with_coupons(terms, knocked)), *([Piece(1.0, _protection(terms, spared))] if spared else [])


def _with_coupons(terms: NoteTerms, at_maturity: tuple[Payment, ...]) -> Claim:
    (*earlier, (_, last)), layers = terms.observations.items(), 2 if terms.remembers or terms.missed else 1
    alike = {own: _observation(terms, own, layers) for own in {own for _, own in earlier}}
    return Claim(
        (at_maturity, (Payment(terms.notional, terms.above(last.coupon_level)),))[:layers],
        tuple([(time, alike[own]) for time, own in earlier]),
        holdings=(1.0, terms.missed)[:layers],
        settlement=terms.settlement,
        cash_bound=terms.most_cash,
    )


def _observation(terms: NoteTerms, own: Observation, layers: int) -> Event:
    paying, called = terms.above(own.coupon_level), terms.above(own.call_level)
    value = [Flow(1.0, _VALUE), Flow(terms.notional * own.coupon, CASH, paying)]
    if own.call_level < math.inf:
        value += [Flow(terms.notional * own.redemption, CASH, called), Flow(-1.0, _VALUE, called)]
    if layers == 1:
        return (tuple(value),)
    lower = paying if own.coupon_level < own.call_level else called
    value.append(Flow(own.coupon, _MISSED, lower, is_outside=True))
    return tuple(value), (Flow(terms.notional, CASH, paying), Flow(1.0, _MISSED, lower, is_outside=True))


def _protection(terms: NoteTerms, at_maturity: tuple[Payment, ...]) -> Claim:
    """D ends for nothing at a knock-in or a call."""
    unharmed, watched = terms.unharmed(), terms.watched or ()
    events: dict[float, Event] = dict.fromkeys(watched, ((Flow(1.0, _VALUE, unharmed),),))
    alike: dict[Event, Event] = {}
    for time, own in terms.observations.items():
        if own.call_level < math.inf:
            kept, called = unharmed if time in events else EVERYWHERE, terms.above(own.call_level)
            flows = () if called.low[0] <= kept.low[0] else (Flow(1.0, _VALUE, kept), Flow(-1.0, _VALUE, called))
            events[time] = alike.setdefault((flows,), (flows,))
    events.pop(terms.maturity, None)
    barriers = unharmed if terms.watched is None else EVERYWHERE
    return Claim((at_maturity,), tuple(sorted(events.items())), barriers=barriers, settlement=terms.settlement)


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

    def scale(self, spot: ByAsset) -> float:
        return self.option.strike

    def title(self) -> str:
        return "Part of a note"

    def levels(self) -> dict[str, set[Box]]:
        return {"": {box for piece in self.own if isinstance(piece.claim, Claim) for box in piece.claim.boxes}}
