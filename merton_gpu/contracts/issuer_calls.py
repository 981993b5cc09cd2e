"""The claim of a note that its issuer may call.

The issuer takes a minimum, which is not linear. So K and D are layers of one claim. With memory there is a pair of them
for each *state*: the sum s of the coupons up to the last one that was paid. With Sₖ the sum up to date k, a payment
there is Sₖ − s, and leads to the state Sₖ. A missed coupon leaves the state as it is, so a few may stand for all.
The value in the state Sₖ is then interpolated between them, before the call leaves its kink.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from itertools import accumulate

import numpy as np

from .claims import CASH, EVERYWHERE, Box, Claim, Event, Flow, Payment, States
from .note_terms import NoteTerms

_POINTS = 3
"""Of the interpolation."""
_DIGITS = 14
"""Of a difference of sums. Dates with the same coupon then share their event."""


def callable_claim(terms: NoteTerms, payments: tuple[tuple[Payment, ...], ...], states: int | None = None) -> Claim:
    """`payments` are those of K at maturity, and of D if there is one. With so many `states`, it is not exact."""
    return _Callable(terms, payments, states).claim()


def _between(above: Callable[[float], Box], low: float, high: float) -> list[tuple[float, Box]]:
    """The indicator of the performances from one level up to another, as amounts of boxes."""
    if low >= high or above(low) == above(high):
        return []
    return [(1.0, above(low)), (-1.0, above(high))][: 1 if high == math.inf else 2]


class _Callable:
    def __init__(self, terms: NoteTerms, payments: tuple[tuple[Payment, ...], ...], states: int | None) -> None:
        self._terms, self._payments, self._kinds = terms, payments, len(payments)
        self._is_continuous = len(payments) > 1 and terms.watched is None
        self._watched = set(terms.watched or ()) if len(payments) > 1 else set()
        self._dates, self._is_exact = list(terms.observations), states is None
        # Before each observation, and after the last.
        self._sums = [-terms.missed, *accumulate(own.coupon for own in terms.observations.values())]
        self._states = self._sums[:-1] if terms.remembers else [0.0]
        if states:
            self._states = np.linspace(self._sums[0], self._sums[-2], states).tolist()

    def _weights(self, number: int) -> dict[int, float]:
        """Of the states, for the value before this observation if no coupon is then missed."""
        if self._is_exact or not number:
            return {number * self._terms.remembers: 1.0}
        states, at = self._states, self._sums[number]
        nearest = sorted(range(len(states)), key=lambda state: abs(states[state] - at))[:_POINTS]
        return {
            state: math.prod(
                (at - states[other]) / (states[state] - states[other]) for other in nearest if other != state
            )
            for state in nearest
        }

    def _due(self, number: int, state: int) -> float:
        """At this observation, with what has been missed."""
        return self._sums[number + 1] - (self._states[state] if self._terms.remembers else self._sums[number])

    def claim(self) -> Claim:
        terms, kinds, events = self._terms, self._kinds, list[tuple[float, Event]]()
        watch, call = cache(self._knock_in), cache(self._issuer_call)
        weights = list(map(self._weights, range(len(self._dates))))
        for time in sorted({*self._dates, *self._watched, *terms.issuer_calls} - {terms.maturity}):
            number, is_observed = bisect_left(self._dates, time), time in terms.observations
            states, last = max(weights[number + is_observed]) + 1, list[Event]()
            if is_observed and not self._is_exact:
                states, last = states + 1, [self._interpolation(states, weights[number + 1])]
            of_date = [watch(states)] if time in self._watched else []
            if is_observed:
                of_date = [self._observation(number, max(weights[number]) + 1, states - 1, time in self._watched)]
            if time and time in terms.issuer_calls:
                of_date += call(states, terms.notional * terms.issuer_calls[time])
            events += [(time, event) for event in (*of_date, *last)]
        payments, layers = self._at_maturity(), kinds * (len(self._states) + (not self._is_exact))
        if terms.remembers:
            events.append((terms.maturity, self._with_missed_coupons()))
        layers = max(layers, len(payments))
        # Today's events would change which layers are held.
        may_thin = terms.remembers and self._is_exact and min(self._dates[0], *terms.issuer_calls, *self._watched) > 0
        return Claim(
            (*payments, *[()] * layers)[:layers],
            tuple(events),
            tuple(float(layer < kinds) for layer in range(layers)),
            terms.unharmed() if self._is_continuous else EVERYWHERE,
            settlement=terms.settlement,
            surviving=frozenset(range(0, layers, kinds) if self._is_continuous else ()),
            cash_bound=kinds * terms.most_cash,
            states=States(
                len(self._states), self._sums[-2] + terms.missed, partial(callable_claim, terms, self._payments)
            )
            if may_thin
            else None,
        )

    def _at_maturity(self) -> tuple[tuple[Payment, ...], ...]:
        """The states differ by a multiple of one payment, which is averaged once, in a layer of its own."""
        terms, (knocked, *spared) = self._terms, self._payments
        if terms.remembers:
            return *self._payments, (
                Payment(terms.notional, terms.above(terms.observations[terms.maturity].coupon_level)),
            )
        missed = (Payment(terms.notional * terms.missed),) if terms.missed and len(self._dates) == 1 else ()
        return knocked + missed, *spared

    def _with_missed_coupons(self) -> Event:
        missed = (self._sums[-2] - state for state in self._states)
        pairs = (((Flow(1.0, 0), Flow(own, self._kinds)), (Flow(1.0, 1),))[: self._kinds] for own in missed)
        return tuple(layer for pair in pairs for layer in pair)

    def _interpolation(self, states: int, weights: dict[int, float]) -> Event:
        """Going back, one more state follows these."""
        kinds = self._kinds
        more = (tuple(Flow(own, kinds * state + kind) for state, own in weights.items()) for kind in range(kinds))
        return *((Flow(1.0, layer),) for layer in range(kinds * states)), *more

    def _observation(self, number: int, states: int, if_paid: int, is_watched: bool) -> Event:
        """For so many states. A payment leads to the state `if_paid`."""
        terms, kinds = self._terms, self._kinds
        own, layers = terms.observations[self._dates[number]], []
        paying = terms.above(own.coupon_level)
        if_missed, if_not, redemptions = list[list[tuple[float, Box]]](), [], []
        for kind in range(kinds):
            above = partial(self._for_protection, is_watched=is_watched) if kind else terms.above
            paid_from = min(own.coupon_level, own.call_level) if terms.remembers else own.call_level
            if_missed.append(_between(above, 0.0, paid_from))
            paid = _between(above, paid_from, own.call_level)
            if_not.append([Flow(amount, kinds * if_paid + kind, box) for amount, box in paid])
        if own.call_level < math.inf:
            redemptions = [Flow(terms.notional * own.redemption, CASH, terms.above(own.call_level))]
        for state in range(states):
            due = terms.notional * round(self._due(number, state), _DIGITS)
            for kind in range(kinds):
                flows = [Flow(amount, kinds * state + kind, box) for amount, box in if_missed[kind]] + if_not[kind]
                layers.append(tuple(flows if kind else [*flows, *[Flow(due, CASH, paying)] * bool(due), *redemptions]))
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
