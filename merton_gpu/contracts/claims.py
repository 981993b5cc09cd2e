"""The terms in which a product describes itself, so that nothing that solves needs to know what it is.

A product is a sum of pieces. A piece is the plain option, or a claim: one or more layers of value that start from
what they pay at maturity and, going back in time, are made anew from each other on the claim's dates.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..support.checks import Pair
from .payoffs import Payout

if TYPE_CHECKING:
    from ..option import Option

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

    def before(self, drops: Pair) -> "Box":
        """The prices that are inside once they have dropped by these amounts, to zero at the least."""
        (low1, low2), (high1, high2), (drop1, drop2) = self.low, self.high, drops
        return Box((low1 + drop1, low2 + drop2), (high1 + drop1, high2 + drop2), self.is_closed)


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


@dataclass(frozen=True)
class Claim:
    """It is exercised as its product's plain option is, and has one layer if that can be early."""

    payments: tuple[tuple[Payment, ...], ...]
    """For each layer."""
    events: tuple[tuple[float, Event], ...] = ()
    """By their times, from today to before maturity."""
    holdings: tuple[float, ...] = (1.0,)
    """Of each layer, today."""
    walls: Box = EVERYWHERE
    """Leaving them at any time ends the claim, which then pays the `rebate`."""
    rebate: float = 0.0
    lag: float = 0.0
    """From each date until its cash is paid."""

    def _flows(self) -> list[Flow]:
        """Thousands of dates may share one event, which counts once."""
        events = {id(event): event for _, event in self.events}.values()
        return [flow for event in events for layer in event for flow in layer]

    @cached_property
    def boxes(self) -> set[Box]:
        """Those of its walls, events and payments."""
        dated = {flow.box for flow in self._flows()}
        return {self.walls, *dated, *(own.box for layer in self.payments for own in layer)} - {EVERYWHERE}

    @property
    def payouts(self) -> list[Payout]:
        return [own.payout for layer in self.payments for own in layer if own.payout]

    @property
    def most_cash(self) -> float:
        """The largest amount that a level can decide. A rebate is no part of the scale, and may dwarf it."""
        flows = [flow.amount for flow in self._flows() if flow.source <= CASH]
        return max(map(abs, (self.rebate, *flows, *(own.amount for own in self.payments[0] if not own.payout))))

    @property
    def has_levels(self) -> bool:
        return bool(self.boxes)

    @property
    def has_steps(self) -> bool:
        """In its value, where a plain option has only kinks."""
        return self.has_levels or any(own.payout and own.payout.is_digital for own in self.payments[0])


class Piece(NamedTuple):
    amount: float
    claim: Claim | None
    """None is the plain option."""


class Product(ABC):
    """What can be priced. A new kind says what it is made of, and needs nothing else."""

    __slots__ = ()

    maturity: float

    @abstractmethod
    def plain(self) -> "Option":
        """The plain option that it is nearest to, with its maturity and its exercise."""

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


def at_maturity(payments: tuple[Payment, ...], s1: Any, s2: Any) -> Any:
    return sum((payment.value(s1, s2) for payment in payments), np.zeros(np.broadcast(s1, s2).shape))
