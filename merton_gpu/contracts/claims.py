"""The terms in which a product describes itself, so that nothing that solves needs to know what it is.

A product is a sum of pieces. A piece is the plain option, or a claim: one or more layers of value that start from
what they pay at maturity and, going back in time, are made anew from each other on the claim's dates.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import pairwise, starmap
from operator import and_, itemgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError
from ..support.axes import MOST_AXES
from ..support.checks import ByAsset
from .expressions import ON_LEVEL
from .formulas import Formula
from .payoffs import Payoff
from .schedules import SAME_DATE

CASH, CASH_OR_EXERCISE, FIRST_PROBE = -1, -2, -3
"""Sources of a flow that are no layer: its amount; the greater of that and the option's payoff; and from the last one
down, amounts that count as zero, and by each of which the adjoint gives the price's derivative."""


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
            return (price >= low * (1 - ON_LEVEL)) & (price <= high * (1 + ON_LEVEL))
        return (price > low * (1 + ON_LEVEL)) & (price < high * (1 - ON_LEVEL))

    def levels(self, asset: int) -> list[float]:
        return list(filter(math.isfinite, (self.low[asset], self.high[asset])))


EVERYWHERE = Box()


class Payment(NamedTuple):
    """Inside the box: the amount, times the payout if there is one. In a claim that is a `Payoff`, or a `Formula` with
    no box. What is fixed today may have any payout with a `value` and `derivatives`."""

    amount: float
    box: Box = EVERYWHERE
    payout: Any = None

    def value(self, *prices: Any) -> Any:
        amount = self.amount * self.box.holds(*prices)
        return amount * self.payout.value(*prices) if self.payout else amount

    def derivatives(self, *prices: Any) -> np.ndarray:
        """The deltas, and then the gammas."""
        amount, count = self.amount * self.box.holds(*prices), len(prices) * (len(prices) + 3) // 2
        return np.array([amount * own for own in (self.payout.derivatives(*prices) if self.payout else [0.0] * count)])


class Flow(NamedTuple):
    """Inside the box, or else outside it, a layer gets the amount times its source's value just after the date."""

    amount: float
    source: int
    box: Box = EVERYWHERE
    is_outside: bool = False
    is_positive_part: bool = False
    """Whether the layer is just that of its source. A claim that can be exercised early has no such flow."""
    factor: Payoff | Formula | None = None
    """It multiplies the amount, as a payout does."""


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
    """For each layer, at maturity."""
    events: tuple[tuple[float, Event], ...] = ()
    """With their times, which are after today and do not fall. Those of one date happen in this order."""
    holdings: tuple[float, ...] = (1.0,)
    """Of each layer, today."""
    barriers: Box = EVERYWHERE
    """Continuous ones. Leaving this box at any time ends each layer, which then pays the `rebate` at once."""
    rebate: float = 0.0
    settlement: Settlement = AT_ONCE
    surviving: frozenset[int] = frozenset()
    """Layers that go on beyond the barriers. Those are then lower ones with no rebate, inside the grid."""
    maturity: float = math.inf
    """If it is before its product's."""
    cash_bound: float = 0.0
    """A bound on `most_cash`, if one is known."""
    states: States | None = field(default=None, compare=False)
    marks: tuple[float, ...] = ()
    """Rising times from today and before its maturity, each with a probe in proportion to the value just after it. The
    derivative by that is the present value of all that is paid later. Its flows then have no probes."""

    def check(self, maturity: float, is_european: bool) -> None:
        """A claim that breaks these rules could have a wrong price with a small estimated error."""
        times, layers = list(map(itemgetter(0), self.events)), len(self.holdings)
        if times and not (times[0] > 0 and times[-1] <= maturity * (1 + SAME_DATE) and times == sorted(times)):
            raise InputError("events", times, f"a claim's dates must rise from today to its maturity, {maturity:g}")
        events: list[Any] = [*map(itemgetter(1), self.events), self.payments]
        for event, after in {(id(a), id(b)): (a, b) for a, b in pairwise(events)}.values():
            if any(flow.source >= len(after) for layer in event for flow in layer):
                raise InputError("events", event, f"may read only the {len(after)} layers that there are after it")
        if layers != len(events[0]):
            raise InputError("holdings", self.holdings, f"must be of the {len(events[0])} layers that there are today")
        if not (is_european or (self.layers == 1 and not (self.has_choices or self.factors))):
            raise InputError("events", self.layers, "must have one layer, no choice and no factor for early exercise")
        if self.surviving and (self.rebate or min(self.barriers.high) < math.inf):
            raise InputError("barriers", self.barriers, "must be lower ones with no rebate, if some layers survive")
        for flow in self._flows:
            is_plain = flow[2:4] == (EVERYWHERE, False) and flow.amount == 1 and flow.source >= 0 and not flow.factor
            if (
                not math.isfinite(flow.amount)
                or (flow.is_positive_part and not is_plain)
                or (flow.factor and flow.is_outside)
            ):
                raise InputError("flow", flow, "must be finite, and may not join a box to a choice or a factor so")

    @cached_property
    def distinct_events(self) -> list[Event]:
        """Thousands of dates may share one."""
        return list({id(event): event for _, event in self.events}.values())

    @cached_property
    def _flows(self) -> list[Flow]:
        return [flow for event in self.distinct_events for layer in event for flow in layer]

    @cached_property
    def layers(self) -> int:
        """The most that it has at any time."""
        return max(map(len, (self.payments, *self.distinct_events)))

    @cached_property
    def has_choices(self) -> bool:
        return any(flow.is_positive_part for flow in self._flows)

    @cached_property
    def probes(self) -> int:
        return len(self.marks) or FIRST_PROBE + 1 - min([FIRST_PROBE + 1, *[flow.source for flow in self._flows]])

    @cached_property
    def boxes(self) -> set[Box]:
        """Those of its barriers, events and payments."""
        boxes = {own.box for layer in (*self.payments, self._flows) for own in layer}  # type: ignore[attr-defined]
        return (boxes | {self.barriers}) - {EVERYWHERE}

    @cached_property
    def factors(self) -> set[Payoff | Formula]:
        return {flow.factor for flow in self._flows if flow.factor}

    @cached_property
    def payouts(self) -> list[Payoff]:
        """Those of its payments and its flows, but for the `formulas`."""
        return [own for own in self._all_payouts() if isinstance(own, Payoff)]

    @cached_property
    def formulas(self) -> list[Formula]:
        return [own for own in self._all_payouts() if isinstance(own, Formula)]

    def _all_payouts(self) -> Iterator[Any]:
        yield from (own.payout for layer in self.payments for own in layer)
        yield from self.factors

    def levels(self, asset: int) -> set[float]:
        """The prices of that asset at which its boxes and its formulas step."""
        return self._levels[asset]

    @cached_property
    def _levels(self) -> list[set[float]]:
        sides = list(zip(*[side for box in self.boxes for side in box[:2]], strict=True)) or [()] * MOST_AXES
        of_formulas = ([level for own in self.formulas for level in own.levels(k)] for k in range(MOST_AXES))
        return [{*one, *other} - {-math.inf, math.inf} for one, other in zip(sides, of_formulas, strict=True)]

    def reads(self, asset: int) -> bool:
        is_paid = any(own.weights[asset] for own in self.payouts) or any(asset in own.assets for own in self.formulas)
        return is_paid or bool(self.levels(asset))

    @property
    def has_steps(self) -> bool:
        """Whether its value may be discontinuous."""
        return bool(self.boxes or self.formulas) or any(own.is_digital for own in self.payouts)

    def is_payoff_of(self, payout: Payoff) -> bool:
        """Whether at maturity it pays just that, and on its dates nothing that varies."""
        return self.payments == (((1.0, EVERYWHERE, payout),),) and self.settlement == AT_ONCE and not self.factors

    @cached_property
    def paid(self) -> dict[Payoff | Formula | None, float]:
        """For each payout, and for cash, a bound on how much of it is paid in all."""
        counts = Counter(map(id, map(itemgetter(1), self.events)))
        by_date: list[tuple[int, Any]] = [(1, [[(own.amount, own.payout) for own in layer] for layer in self.payments])]
        for event in self.distinct_events:
            layers = [[(own.amount, own.factor) for own in layer if own.source <= CASH] for layer in event]
            by_date.append((counts[id(event)], layers))
        found: dict[Payoff | Formula | None, float] = {}
        for count, layers in by_date:
            most: dict[Any, float] = {}
            for layer in filter(None, layers):
                for payout in dict.fromkeys(own for _, own in layer):
                    most[payout] = max(most.get(payout, 0.0), sum([abs(a) for a, own in layer if own == payout]))
            found |= {payout: found.get(payout, 0.0) + count * amount for payout, amount in most.items()}
        most_held = max([1.0, *map(abs, self.holdings), *[abs(own.amount) for own in self._flows if own.source >= 0]])
        return {payout: most_held * amount for payout, amount in found.items()}

    @cached_property
    def most_cash(self) -> float:
        """A bound on all that it pays in fixed amounts, digital ones included."""
        fixed = (own for payout, own in self.paid.items() if not payout or getattr(payout, "is_digital", False))
        return min(self.cash_bound or math.inf, abs(self.rebate) + sum(fixed))


class Piece(NamedTuple):
    amount: float
    claim: Claim | Receivable | None
    """None is the plain option."""
    zone: Any = None
    """If only some of today's prices lead to it: what says, by its method `holds`, whether given ones do."""


class Product(ABC):
    """What can be priced."""

    __slots__ = ()

    maturity: float
    least_value: ClassVar[float] = -math.inf
    """A price is never quoted below this, whatever its error."""

    @abstractmethod
    def pieces(self) -> tuple[Piece, ...]:
        """If there are `choices`, with all of them declined."""

    @abstractmethod
    def scale(self, spot: ByAsset) -> float:
        """The amount of money that the default tolerance is a share of."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def levels(self) -> dict[str, set[Box]]:
        """By name, what a picture should mark."""

    def plain(self) -> Any:
        """The plain `Option` that it is a variation of, if there is one. Its claims are exercised as that is."""
        return None

    def units(self) -> ByAsset:
        """If there is no such option: how many of each asset make up its scale, by which the Greeks are judged."""
        return 0.0, 0.0

    def choices(self) -> tuple[int, ...]:
        """Those to be made today, in order: 1 for the holder's, and −1 for the issuer's."""
        return ()

    def alternatives(self) -> list[tuple[Piece, ...]]:
        """The pieces for each way of making them. Taking comes before declining, and the last choice varies first."""
        return [self.pieces()]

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
