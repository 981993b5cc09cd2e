"""The terms in which a product describes itself, so that nothing that solves needs to know what it is.

A product is a sum of pieces. A piece is the plain option, or a claim: one or more layers of value that start from
what they pay at maturity and, going back in time, are made anew from each other on the claim's dates.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..support.checks import Pair
from .payoffs import Payout

CASH, CASH_OR_EXERCISE = -1, -2
"""Sources of a flow that are no layer: its amount, or the greater of that and the option's payoff."""

_ON_LEVEL = 1e-12
"""A level is often a product of two decimals, which misses the spot that is typed for it by a rounding."""


class Box(NamedTuple):
    """Where both prices lie between their levels. A price on a level is inside only if the box `is_closed`."""

    low: Pair = (-math.inf, -math.inf)
    high: Pair = (math.inf, math.inf)
    is_closed: bool = False

    def holds(self, s1: Any, s2: Any) -> Any:
        return self.holds_along(0, s1) & self.holds_along(1, s2)

    def holds_along(self, asset: int, price: Any) -> Any:
        low, high = self.low[asset], self.high[asset]
        if self.is_closed:
            return (price >= low * (1 - _ON_LEVEL)) & (price <= high * (1 + _ON_LEVEL))
        return (price > low * (1 + _ON_LEVEL)) & (price < high * (1 - _ON_LEVEL))

    def levels(self, asset: int) -> list[float]:
        return [level for level in (self.low[asset], self.high[asset]) if math.isfinite(level)]


EVERYWHERE = Box()


class Payment(NamedTuple):
    """At maturity, inside the box: the amount, times the payout if there is one."""

    amount: float
    box: Box = EVERYWHERE
    payout: Payout | None = None

    def value(self, s1: Any, s2: Any) -> Any:
        amount = self.amount * self.box.holds(s1, s2)
        return amount * self.payout.value(s1, s2) if self.payout else amount

    def delta(self, s1: Any, s2: Any) -> np.ndarray:
        amount = self.amount * self.box.holds(s1, s2)
        return np.array([amount * slope for slope in (self.payout.delta(s1, s2) if self.payout else (0.0, 0.0))])


class Flow(NamedTuple):
    """Inside the box, or else outside it, a layer gets the amount times its source's value just after the date."""

    amount: float
    source: int
    box: Box = EVERYWHERE
    is_outside: bool = False


Event = tuple[tuple[Flow, ...], ...]
"""For each layer, the flows that add up to its value just before the date."""


def knock_out(alive: Box, rebate: float, is_american: bool) -> Event:
    """For one layer. An American holder may exercise an instant before the date."""
    return ((Flow(1.0, 0, alive), Flow(rebate, CASH_OR_EXERCISE if is_american else CASH, alive, is_outside=True)),)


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
    lag: float = 0.0
    """From each date until its cash is paid."""

    @cached_property
    def boxes(self) -> set[Box]:
        """Those of its barriers, events and payments."""
        boxes = {own.box for layer in self.payments for own in layer}
        for event in {id(event): event for _, event in self.events}.values():  # Thousands of dates may share one.
            boxes.update(flow.box for layer in event for flow in layer)
        return (boxes | {self.barriers}) - {EVERYWHERE}

    @property
    def payouts(self) -> list[Payout]:
        return [own.payout for layer in self.payments for own in layer if own.payout]

    @property
    def has_steps(self) -> bool:
        """Whether its value may be discontinuous."""
        return bool(self.boxes) or any(own.is_digital for own in self.payouts)

    def is_payoff_of(self, payout: Payout) -> bool:
        """Whether at maturity it pays just that."""
        return self.payments == (((1.0, EVERYWHERE, payout),),) and not self.lag

    def most_cash(self) -> float:
        """A bound on all that it pays in fixed amounts, digital ones included."""
        dated = (flow.amount for _, event in self.events for layer in event for flow in layer if flow.source <= CASH)
        last = (own.amount for layer in self.payments for own in layer if not own.payout or own.payout.is_digital)
        return sum(map(abs, (self.rebate, *dated, *last)))


class Piece(NamedTuple):
    amount: float
    claim: Claim | None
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
    def scale(self, spot: Pair) -> float:
        """The amount of money that the default tolerance is a share of."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def levels(self) -> dict[str, set[Box]]:
        """By name, what a picture should mark."""
