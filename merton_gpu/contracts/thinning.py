"""A claim whose levels are watched every day, as one that is watched on far fewer dates.

Watching at intervals δ is like watching always at a level that lies βσ√δ further out in ln s (Broadie, Glasserman and
Kou), with an error of order δ. Dates that are Δ apart have that same error if the value beyond the level is multiplied
by θ = (δ − Δ) / (δ + Δ), and not by zero. Their continuous level then lies (β + Li½(θ) / √(2π)) σ√Δ further out. So
with the level moved to match, what is left is of order Δ^(3/2). docs/method.md derives this.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np

from ..curve import Curve, forwards
from ..local_vol import LocalVol, variances
from ..model import dividends_within
from ..support.axes import MOST_AXES
from .claims import CASH, EVERYWHERE, Box, Event, Flow, Payment
from .contract import Contract
from .schedules import SAME_DATE

_BETA = 0.5825971579390107
"""−ζ(½) / √(2π)."""
_OF_NEIGHBOURS, _OF_LAST_GAPS, _SOFTENING = 0.1035, 1.75, 0.3
"""Fitted to the exact walk on one asset, watched on weekdays with holidays."""
_NEARLY_EQUAL = 1.15
_SHARE_OF_SINGLE_DAYS, _LONGEST_HOLIDAY = (0.7, 0.82), 10.5
_DIGITS = 7
"""Of a level's logarithm. Dates that agree to so many share their event."""
_TERMS = np.arange(1, 25)
_EULER_WEIGHTS = 1 - np.cumsum([math.comb(len(_TERMS), k) for k in range(len(_TERMS))]) / 2 ** len(_TERMS)
"""They sum a series of alternating signs, however slowly its terms fall."""


class Spacing(NamedTuple):
    """What matters of a schedule."""

    interval: float
    """Equal gaps of this length have the same continuous level."""
    overrun: float
    """Its last gaps stop as many more paths as watching for so much longer would."""
    unevenness: float
    """The range of ∫ (√gap − √interval) dt, which that one level leaves out."""

    @classmethod
    def of(cls, gaps: np.ndarray) -> "Spacing":
        """A gap moves the level by βσ√gap (1 + 0.1035 Σ (neighbour − gap) / (neighbour + gap)) while it lasts. At the
        time u before the last date, the claim feels that as 1 / √u."""
        contrasts = np.zeros(len(gaps) + 1)
        contrasts[1:-1] = (gaps[1:] - gaps[:-1]) / (gaps[1:] + gaps[:-1])
        roots = np.sqrt(gaps) * (1 + _OF_NEIGHBOURS * (contrasts[1:] - contrasts[:-1]))
        mean, felt = roots @ gaps / gaps.sum(), np.sqrt(np.append(0, gaps[::-1].cumsum()) + _SOFTENING * gaps.min())
        overrun = _OF_LAST_GAPS * _BETA * (mean - roots[::-1]) @ (felt[1:] - felt[:-1])
        return cls(float(mean**2), float(overrun), float(np.ptp(((roots - mean) * gaps).cumsum())))


class Level(NamedTuple):
    asset: int
    inwards: int
    """1 for a lower level, and −1 for an upper one."""
    price: float


class Thinned(NamedTuple):
    contract: Contract
    interval: float
    shift: float
    """How far its levels have moved inwards in ln s, over σ."""


@dataclass(frozen=True)
class Watch:
    """The dates on which a part's claim must be inside a box."""

    contract: Contract
    box: Box
    times: np.ndarray
    spacing: Spacing
    anchors: dict[float, list[Event]]
    """The dates that must stay, with their events: those on which more happens, and the maturity."""
    plain: list[Event]
    """For each of those, the event of the dates before it."""

    @property
    def levels(self) -> list[Level]:
        sides = ((1, self.box.low), (-1, self.box.high))
        return [Level(k, side, own) for side, prices in sides for k, own in enumerate(prices) if math.isfinite(own)]

    @property
    def span(self) -> float:
        """The mean time from one anchor to the next."""
        first, *later = self.anchors
        return (later[-1] - first) / len(later) if later else first

    def interval_to_next(self, level: Level, sigma: float) -> float:
        """Up to this Δ the level passes no other of a watched layer: it moves inwards by less than βσ(√Δ − √δ)."""
        firsts = [events[0] for events in self.anchors.values() if events]
        layers: list[Any] = [*zip(firsts, self.plain, strict=False), (self.contract.own_claim.payments, self.plain[-1])]
        watched = (
            own
            for event, plain in layers
            for own, before in zip(event, plain, strict=False)
            if before[0].box == self.box
        )
        prices = {price for box in {own.box for layer in watched for own in layer} for price in box.levels(level.asset)}
        distances = (level.inwards * math.log(own / level.price) for own in prices - {0.0})
        nearest = min((own for own in distances if own > 0), default=math.inf)
        return (nearest / (_BETA * sigma) + math.sqrt(self.spacing.interval)) ** 2

    def dates(self, interval: float) -> list[float] | None:
        """About so far apart. There are none if the anchors would leave them uneven."""
        first, *later = self.anchors
        spans = list(pairwise(self.anchors)) if later else [(0.0, first)]
        counts = [max(round((end - start) / interval), 1) for start, end in spans]
        gaps = [(end - start) / count for (start, end), count in zip(spans, counts, strict=True)]
        if max(gaps) > _NEARLY_EQUAL * min(gaps):
            return None
        pieces = [(first, gaps[0], max(round(first / gaps[0]), 1)), *zip(later, gaps, counts, strict=False)]
        return [end - back * gap for end, gap, count in pieces for back in reversed(range(count))]

    def thinned(self, dates: list[float]) -> Thinned:
        """Watched on these only. On the last, the value beyond the level is zero."""
        times, claim, daily = np.array(dates), self.contract.own_claim, self.spacing
        spacing = Spacing.of(times[1:] - times[:-1])
        theta = (daily.interval - spacing.interval) / (daily.interval + spacing.interval)
        outwards = _BETA + float(_EULER_WEIGHTS @ (theta**_TERMS / np.sqrt(2 * math.pi * _TERMS)))
        shift = outwards * math.sqrt(spacing.interval) - _BETA * math.sqrt(daily.interval)
        shifts = np.full(len(times), shift)
        # Just before a date, the density on its level is σ√(Δ / (2 − 2θ)) times the slope further in.
        shifts[-1] += (daily.overrun - spacing.overrun) * math.sqrt((1 - theta) / (2 * spacing.interval))
        *boxes, last = self._boxes(times, shifts)

        @cache
        def moved(event: Event, box: Box, theta: float) -> Event:
            return tuple(tuple([new for flow in layer for new in self._flows(flow, box, theta)]) for layer in event)

        anchors = list(self.anchors)
        events = [
            (time, moved(event, box, theta * (time < dates[-1])))
            for time, box in zip(dates, [*boxes, last], strict=True)
            for event in (self.anchors[time] if time in self.anchors else [self.plain[bisect_left(anchors, time)]])
        ]
        payments = tuple(
            tuple([own._replace(box=last) if own.box == self.box else own for own in layer]) for layer in claim.payments
        )
        thinned = replace(claim, events=tuple(events), payments=payments, cash_bound=claim.most_cash, states=None)
        return Thinned(replace(self.contract, claim=thinned), spacing.interval, shift)

    def _flows(self, flow: Flow, box: Box, theta: float) -> tuple[Flow, ...]:
        """The box's indicator becomes 1 inside, and θ outside."""
        if flow.box != self.box:
            return (flow,)
        if flow.is_outside or not theta:
            return (flow._replace(amount=(1 - theta) * flow.amount, box=box),)
        return flow._replace(box=box), flow._replace(amount=theta * flow.amount, box=box, is_outside=True)

    def _boxes(self, times: np.ndarray, shifts: np.ndarray) -> list[Box]:
        """A date stands for the time from half way to the one before, to half way to the next."""
        edges = np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, times[-1:]])
        bounds = np.repeat([[self.box.low, self.box.high]], len(times), axis=0)
        for level in self.levels:
            moves = level.inwards * shifts * self.volatilities(level, edges, shifts[0])
            for time, amount in dividends_within(self.contract.model, level.asset, times[-1]):
                # The true dates first see it half way through one of their gaps.
                seen = min(bisect_left(self.times, time * (1 - SAME_DATE)), len(self.times) - 1)
                middle = self.times[max(seen - 1, 0) : seen + 1].mean()
                date = min(bisect_left(edges, middle), len(times)) - 1
                after = (edges[date + 1] - middle) / (edges[date + 1] - edges[date])
                moves[date] += (after - (time * (1 - SAME_DATE) <= times[date])) * math.log1p(amount / level.price)
            bounds[:, int(level.inwards < 0), level.asset] *= np.exp(moves.round(_DIGITS))
        return [Box(tuple(low), tuple(high), self.box.is_closed) for low, high in bounds.tolist()]

    def volatilities(self, level: Level, edges: np.ndarray, shift: float) -> np.ndarray:
        """Between each of these times and the next, half way from the level to where such a shift puts it."""
        sigma, x = self.contract.model.sigma[level.asset], math.log(level.price)
        if isinstance(sigma, LocalVol):
            middles = x + level.inwards * shift / 2 * np.sqrt(variances(sigma, np.array(x)))
            totals = np.cumsum(np.diagonal(variances(sigma, middles)) * np.diff(sigma.times, prepend=0))
            sigma = Curve(times=sigma.times, values=tuple(np.sqrt(totals / sigma.times).tolist()))
        return np.sqrt(forwards(sigma, edges, 2).clip(0))


def watch_of(contract: Contract, longest_gap: float) -> Watch | None:
    """If the part is watched all its life, at equal intervals or on business days, and cannot be exercised early."""
    claim, maturity = contract.own_claim, contract.option.maturity
    if (
        len(claim.events) * longest_gap < maturity
        or contract.option.exercise != "european"
        or claim.formulas
        or claim.factors
    ):
        return None
    boxes = {id(event): _box_watched_by(event) for event in claim.distinct_events}
    if len(watched := {box for box in boxes.values() if box}) != 1 or claim.barriers != EVERYWHERE:
        return None
    (box,) = watched
    if 0 in box.low + box.high:
        return None
    anchors: dict[float, list[Event]] = {time: [] for time, event in claim.events if not boxes[id(event)]}
    if not anchors.keys() >= set(claim.marks) - {0.0}:
        return None
    anchors[maturity], plain, times = [], dict[int, Event](), [0.0]
    passed = 0
    for time, event in claim.events:
        if time in anchors:
            passed += not anchors[time]
            anchors[time].append(event)
        elif plain.setdefault(passed, event) != event:
            return None
        if time > times[-1]:
            times.append(time)
    dates = np.array(times[1:] if anchors[maturity] else [*times[1:], maturity])
    gaps = dates[1:] - dates[:-1]
    if not (plain and plain.keys() >= set(range(1, len(anchors))) and _is_regular(dates[0], gaps)):
        return None
    first = next(iter(plain.values()))
    before = [plain.get(k, first) for k in range(len(anchors))]
    of_anchors: list[list[Any]] = [*anchors.values()]
    of_anchors[-1] = [*of_anchors[-1], claim.payments]
    if not all(map(_is_watched_on, repeat(box), of_anchors, before, [*before[1:], ()])):
        return None
    return Watch(contract, box, dates, Spacing.of(gaps), anchors, before)


def _box_watched_by(event: Event) -> Box | None:
    """If the event only ends some layers outside one box, perhaps for a rebate."""
    boxes = {flow.box for layer in event for flow in layer} - {EVERYWHERE}
    for number, layer in enumerate(event):
        is_rebate = all(flow.source == CASH and flow.is_outside for flow in layer[1:])
        if not (layer and layer[0] == Flow(1.0, number, layer[0].box) and is_rebate):
            return None
    return boxes.pop() if len(boxes) == 1 else None


def _is_watched_on(box: Box, events: list[Any], before: Event, after: Event) -> bool:
    """Whether a date with these events, or payments, watches the layers that the dates `before` it watch. No other
    layer may have the box's levels, or be made from one that the dates `after` it watch: that would start the watch
    afresh."""
    first, *others = events
    tainted = {number for number, layer in enumerate(after) if layer[0].box == box}
    for event in reversed(events):
        tainted = {k for k, layer in enumerate(event) if any(getattr(own, "source", CASH) in tainted for own in layer)}
    watched = {number for number, layer in enumerate(before) if layer[0].box == box}
    free = [own for k, layer in enumerate(first) if k not in watched for own in layer]
    free += [own for event in others for layer in event for own in layer]
    sides = {(k, level) for k in range(MOST_AXES) for level in box.levels(k)}
    return (
        tainted <= watched
        and any(own.box == box for layer in first for own in layer)
        and all(_moves_with(box, own) for k, layer in enumerate(first) if k in watched for own in layer)
        and not any(level in own.box.levels(k) for own in {own.box: own for own in free}.values() for k, level in sides)
    )


def _moves_with(box: Box, term: Flow | Payment) -> bool:
    """Whether the term is right when the box is moved: it has that box, or one that is clear inside it; or it is
    cash."""
    if term.box == EVERYWHERE:
        return term.source <= CASH and not term.factor if isinstance(term, Flow) else not term.payout
    sides = zip((*box.low, *term.box.high), (*term.box.low, *box.high), strict=True)
    return term.box == box or all(low < high or (low == high and math.isinf(low)) for low, high in sides)


def _is_regular(first: float, gaps: np.ndarray) -> bool:
    """Whether the dates are equally spaced from today on, or are business days. `Spacing` is right for these alone."""
    shortest, (least, most) = gaps.min(), _SHARE_OF_SINGLE_DAYS
    are_business_days = least <= np.mean(gaps < _NEARLY_EQUAL * shortest) <= most
    return bool(max(first, gaps.max()) < (_LONGEST_HOLIDAY if are_business_days else _NEARLY_EQUAL) * shortest)
