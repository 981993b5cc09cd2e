"""The terms in which a product describes itself, so that nothing that solves needs to know what it is.

A product is a sum of pieces. A piece is the plain option, or a claim: one or more layers of value that start from
what they pay at maturity and, going back in time, are made anew from each other on the claim's dates.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import starmap
from operator import and_
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError
from ..support.axes import MOST_AXES
from ..support.checks import ByAsset
from .payoffs import Payoff
from .schedules import SAME_DATE

CASH, CASH_OR_EXERCISE = -1, -2
"""Sources of a flow that are no layer: its amount, or the greater of that and the option's payoff."""

_ON_LEVEL = 1e-12
"""A level is often a product of two decimals, which misses the spot that is typed for it by a rounding."""


class Box(NamedTuple):
    """Where all prices lie between their levels. A price on a level is inside only if the box `is_closed`."""

    low: tuple[float, ...] = (-math.inf,) * MOST_AXES
    high: tuple[float, ...] = (math.inf,) * MOST_AXES
    is_closed: bool = False

    @classmethod
    def of(cls, low: Sequence[float | None], high: Sequence[float | None] = (), is_closed: bool = False) -> "Box":
        """A level that is missing is none."""
        low, high = ((*levels, None, None, None)[:MOST_AXES] for levels in (low, high))
        return cls(
            tuple([-math.inf if own is None else own for own in low]),
            tuple([math.inf if own is None else own for own in high]),
            is_closed,
        )

    def holds(self, *prices: Any) -> Any:
        return reduce(and_, starmap(self.holds_along, enumerate(prices)))

    def holds_along(self, asset: int, price: Any) -> Any:
        low, high = self.low[asset], self.high[asset]
        if self.is_closed:
            return (price >= low * (1 - _ON_LEVEL)) & (price <= high * (1 + _ON_LEVEL))
        return (price > low * (1 + _ON_LEVEL)) & (price < high * (1 - _ON_LEVEL))

    def levels(self, asset: int) -> list[float]:
        return list(filter(math.isfinite, (self.low[asset], self.high[asset])))


EVERYWHERE = Box()


class Payment(NamedTuple):
    """At maturity, inside the box: the amount, times the payout if there is one."""

    amount: float
    box: Box = EVERYWHERE
    payout: Payoff | None = None

    def value(self, *prices: Any) -> Any:
        amount = self.amount * self.box.holds(*prices)
        return amount * self.payout.value(*prices) if self.payout else amount

    def delta(self, *prices: Any) -> np.ndarray:
        amount = self.amount * self.box.holds(*prices)
        return np.array(
            [amount * slope for slope in (self.payout.delta(*prices) if self.payout else [0.0] * len(prices))]
        )


class Flow(NamedTuple):
    """Inside the box, or else outside it, a layer gets the amount times its source's value just after the date."""

    amount: float
    source: int
    box: Box = EVERYWHERE
    is_outside: bool = False
    cap: float = math.inf
    """The source counts for at most this much cash. Not today, nor in a claim that can be exercised early."""


Event = tuple[tuple[Flow, ...], ...]
"""For each layer, the flows that add up to its value just before the date. Layers beyond those are not needed then."""


class Settlement(NamedTuple):
    """When each date's cash is paid, and how it is discounted."""

    lag: float = 0.0
    lags: tuple[tuple[float, float], ...] = ()
    """In its place: rising times, each with the lag of the dates up to it."""
    spread: float = 0.0
    """Added to the rate in discounting, and not in the forwards."""

    def lag_at(self, time: float) -> float:
        if not self.lags:
            return self.lag
        return self.lags[min(bisect_left(self.lags, (time * (1 - SAME_DATE),)), len(self.lags) - 1)][1]


AT_ONCE = Settlement()


class Receivable(NamedTuple):
    """Fixed by today's prices, and paid at that time."""

    time: float
    payment: Payment
    spread: float = 0.0


def knock_out(alive: Box, rebate: float, is_american: bool) -> Event:
    """For one layer. An American holder may exercise an instant before the date."""
    return ((Flow(1.0, 0, alive), Flow(rebate, CASH_OR_EXERCISE if is_american else CASH, alive, is_outside=True)),)


class States(NamedTuple):
    """Of a claim that has layers for each value of a sum, on which it depends smoothly."""

    number: int
    extent: float
    """From the least sum to the greatest, as a share of the scale."""
    with_fewer: Callable[[int], "Claim"]
    """The claim with so many, between which it interpolates."""


@dataclass(frozen=True)
class Claim:
    """It is exercised as its product's plain option is, and has one layer if that can be early."""

    payments: tuple[tuple[Payment, ...], ...]
    """For each layer."""
    events: tuple[tuple[float, Event], ...] = ()
    """With their times, up to the maturity. Past ones drop out, and those of one date happen in this order."""
    holdings: tuple[float, ...] = (1.0,)
    """Of each layer, today."""
    barriers: Box = EVERYWHERE
    """Continuous ones. Leaving this box at any time ends each layer, which then pays the `rebate` at once."""
    rebate: float = 0.0
    settlement: Settlement = AT_ONCE
    surviving: frozenset[int] = frozenset()
    """Layers that go on beyond the barriers. Those are then lower ones with no rebate, inside the grid."""
    cash_bound: float = 0.0
    """In place of `most_cash`, if its layers exclude each other."""
    states: States | None = field(default=None, compare=False)

    @cached_property
    def has_caps(self) -> bool:
        return any(flow.cap < math.inf for event in self.distinct_events for layer in event for flow in layer)

    @cached_property
    def distinct_events(self) -> list[Event]:
        """Thousands of dates may share one."""
        return list({id(event): event for _, event in self.events}.values())

    @cached_property
    def boxes(self) -> set[Box]:
        """Those of its barriers, events and payments."""
        boxes = {own.box for layer in self.payments for own in layer}
        for event in self.distinct_events:
            boxes.update(flow.box for layer in event for flow in layer)
        return (boxes | {self.barriers}) - {EVERYWHERE}

    @property
    def payouts(self) -> list[Payoff]:
        return [own.payout for layer in self.payments for own in layer if own.payout]

    @property
    def has_steps(self) -> bool:
        """Whether its value may be discontinuous."""
        return bool(self.boxes) or any(own.is_digital for own in self.payouts)

    def is_payoff_of(self, payout: Payoff) -> bool:
        """Whether at maturity it pays just that."""
        return self.payments == (((1.0, EVERYWHERE, payout),),) and self.settlement == AT_ONCE

    @cached_property
    def most_cash(self) -> float:
        """A bound on all that it pays in fixed amounts, digital ones included."""
        if self.cash_bound:
            return self.cash_bound
        cash = {
            id(event): sum(abs(flow.amount) for layer in event for flow in layer if flow.source <= CASH)
            for event in self.distinct_events
        }
        dated = [cash[id(event)] for _, event in self.events] if any(cash.values()) else []
        last = (own.amount for layer in self.payments for own in layer if not own.payout or own.payout.is_digital)
        return sum(map(abs, (self.rebate, *dated, *last)))


class Piece(NamedTuple):
    amount: float
    claim: Claim | Receivable | None
    """None is the plain option."""


class Product(ABC):
    """What can be priced. A new kind says what it is made of, and needs nothing else."""

    __slots__ = ()

    maturity: float
    least_value: ClassVar[float] = -math.inf
    """A price is never quoted below this, whatever its error."""

    @abstractmethod
    def plain(self) -> Any:
        """The plain `Option` that it is nearest to, with its maturity and its exercise."""

    @abstractmethod
    def pieces(self) -> tuple[Piece, ...]: ...

    @abstractmethod
    def scale(self, spot: ByAsset) -> float:
        """The amount of money that the default tolerance is a share of."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def levels(self) -> dict[str, set[Box]]:
        """By name, what a picture should mark."""

    def ceiling(self) -> tuple[Piece, ...]:
        """The receivables for which the other side may end it today, if it may."""
        return ()

    def remarks(self, spot: ByAsset) -> Iterable[str]:
        """What a reader of its price should know."""
        return ()

    def later(self, years: float) -> "Product":
        """Once so much time has passed. A date on the way is observed at the end of it."""
        raise InputError("days", years, f"cannot pass for this product: {self.title()}")

    def on_one_asset(self) -> "Product":
        """For two assets that are one and the same: with all its terms on the first, if that is faster."""
        return self

    def on_assets(self, assets: int) -> "Product":
        """With its terms for each of a model's assets. It refuses a model that has too many or too few."""
        return self
