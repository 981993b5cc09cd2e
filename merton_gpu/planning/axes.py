"""An axis that belongs to one asset: how its barriers, triggers and dividends set its ends and concentration points."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from statistics import median

import numpy as np

from ..contracts.claims import CASH, EVERYWHERE, Box, Event
from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..curve import accrued
from ..local_vol import LocalVol
from ..model import mean_jump_return
from ..space.default.tables import Layout, Parameters, Point
from . import tuning
from .local import Skew
from .truncation import EDGES, FURTHEST, largest_move
from .unresolved import Discontinuity


class AssetAxis:
    """Lengths are in x = ln(s / spot). The layout comes with the domain that a frame with the forward needs."""

    def __init__(
        self, contract: Contract, parameters: Parameters, layout: Layout, dates: Sequence[EventDate], asset: int
    ) -> None:
        self._contract, self._claim, self._dates, self._asset = contract, contract.own_claim, dates, asset
        self._spot, self._is_american, model = contract.spot[asset], parameters.american, contract.model_near_spot
        self.moves = parameters.moves2 if asset else parameters.moves1
        self._cash = parameters.cash
        self._half_width = parameters.half_width2 if asset else parameters.half_width1
        self._deviation = parameters.deviation2 if asset else parameters.deviation1
        one_jump = math.hypot(model.jump_mean[asset], model.jump_vol[asset])
        self._spread = math.hypot(self._deviation, one_jump * math.sqrt(parameters.jumps))
        # No grid is made for a narrower deviation than this.
        self._smoothing = max(self._deviation, tuning.LEAST_SMOOTHING * self._spread, tuning.NARROWEST_SMOOTHING)
        self._low, self._high = (layout.low2, layout.high2) if asset else (layout.low1, layout.high1)
        self.skew, table = None, contract.model.sigma[asset]
        if self.moves and isinstance(table, LocalVol):
            self.skew = Skew(table, self._spot, dates[0].time, parameters.jumps * one_jump**2)
            edge, e_folds = (
                self._half_width,
                math.log(EDGES * (1 + self._cash) / (tuning.TRUNCATION_SHARE * layout.tol)),
            )
            marks = [level for box in self._claim.boxes for level in box.levels(asset)]
            marks += [level for payout in self._claim.payouts for level in payout.levels(asset)]
            lowest = min([-edge, *(self._x(level) for level in marks if level > 0)])
            self._low = edge + self.skew.depth(-edge, self._low - edge, lowest, e_folds)
            self._high = edge + self.skew.reach(edge, 1, self._high - edge)
            if max(self._low, self._high) >= FURTHEST:
                layout.truncation = math.inf
        times = np.array([date.time for date in reversed(dates)])
        self._variances = dict(zip(times.tolist(), accrued(model.sigma[asset], times, 2).tolist(), strict=True))
        self._forward = accrued(model.rate, times) - accrued(model.dividend[asset], times)
        self._forward -= model.jump_intensity * mean_jump_return(model, asset) * times
        self._dividends = np.array([date.dividends[asset] for date in reversed(dates)]) / (self._spot or math.inf)
        lowest, highest = self._extent(is_fixed=True)

        def is_in_reach(level: float) -> bool:
            return self.moves and level > 0 and -lowest < self._x(level) < highest

        box = self._claim.barriers
        self.barriers = [
            box.low[asset] if is_in_reach(box.low[asset]) or self._may_fall_to(box.low[asset]) else None,
            box.high[asset] if is_in_reach(box.high[asset]) else None,
        ]
        self._trigger_dates: defaultdict[float, list[float]] = defaultdict(list)
        triggers: dict[int, set[float]] = {}
        for date in reversed(dates):
            for event in date.events:
                if id(event) not in triggers:
                    levels = {level for layer in event for flow in layer for level in flow.box.levels(asset)}
                    triggers[id(event)] = {own for own in levels if is_in_reach(own) or self._may_fall_to(own)}
                for level in triggers[id(event)]:
                    self._trigger_dates[level].append(date.time)
        self.has_levels = bool(self._trigger_dates) or any(self.barriers)

    def _may_fall_to(self, level: float) -> bool:
        """Dividends may take a price below the grid, and as far as zero."""
        return self.moves and 0 <= level < self._spot and self._dividends.sum() >= math.exp(-self._low)

    def _extent(self, is_fixed: bool) -> tuple[float, float]:
        forward = self._forward * is_fixed
        low, high = self._low - forward.min(), self._high + forward.max()
        if self._dividends.any():
            dividends = self._dividends * np.exp(forward - self._forward)
            # Once a dividend can take nearly all, the grid goes down to where the next one surely does.
            floor = min(dividends[dividends > 0].min() * math.exp(-tuning.BELOW_DIVIDENDS * low), 0.5 * math.exp(-low))
            low = -math.log(max(math.exp(-low) - dividends.sum(), floor, math.exp(-FURTHEST)))
        return low, high

    def _beyond_knock_out(self, side: int, tol: float) -> float:
        """How far the grid must go on this side, if dates end the claim beyond a level: no path comes back from there
        before the next of them. Infinite if the maturity is not such a date."""
        if not self._trigger_dates or (side > 0 and self._dividends.any()):
            return math.inf
        asset, level = self._asset, side * max(side * own for own in self._trigger_dates)

        def excludes(box: Box) -> bool:
            return box.high[asset] <= level if side > 0 else box.low[asset] >= level

        @cache
        def ends(event: Event) -> bool:
            return all(
                own.source == CASH or (excludes(own.box) and not own.is_outside) for layer in event for own in layer
            )

        is_ending = np.array([any(map(ends, date.events)) for date in reversed(self._dates)])
        is_ending[0] = True
        paid = (own for layer in self._claim.payments for own in layer if own.payout or own.box != EVERYWHERE)
        is_ending[-1] |= all(excludes(own.box) for own in paid)
        if not (level and is_ending[-1]):
            return math.inf
        times, variances = (np.array(list(own))[is_ending] for own in (self._variances, self._variances.values()))
        gap, variance, drift = (np.abs(np.diff(own)).max() for own in (times, variances, self._forward[is_ending]))
        way_back = largest_move(
            self._contract.model_near_spot, asset, -side, gap, variance, drift, tol / (1 + self._cash)
        )
        if self.skew:
            way_back = self.skew.reach(self._x(level), side, way_back, min(gap / times[-1], 1.0))
        return max(side * self._x(level), self._half_width) + way_back

    def fit(self, layout: Layout, is_fixed: bool, narrowing: float) -> list[Point]:
        """Set this axis of the layout. Returns its concentration points beside the main one, times `narrowing`."""
        if not self.moves:
            extent = tuning.LEAST_EXTENT + 2 * self._half_width  # `maximum` leaves the edges unlike the rest.
            self._set(layout, low=extent, high=extent, width=1.0, centre=0.0, nodes=0.0)
            return []
        (low, high), (lower, upper) = self._extent(is_fixed), self.barriers
        if is_fixed and self._contract.option.exercise == "european":
            low, high = (
                min(low, self._beyond_knock_out(-1, layout.tol)),
                min(high, self._beyond_knock_out(1, layout.tol)),
            )
        if lower and self._claim.surviving:
            inner, lower = self._x(lower), None
            low = max(low, self._smoothing - inner)
            self._set(layout, has_inner=True, inner=inner)
        low, high = -self._x(lower) if lower else low, self._x(upper) if upper else high
        # Where a path with no jump and no diffusion ends.
        left = max(1 - (self._dividends * np.exp(-self._forward)).sum(), math.exp(-tuning.DEEPEST_CENTRE))
        end = min(max(self._forward[-1] * is_fixed + math.log(left), -low), high)
        width = math.hypot(
            tuning.SPOT_WIDTH * narrowing**tuning.SPOT_NARROWING * self._smoothing, 0.5 * end, self._half_width
        )
        points = [*self._at_barriers(), *self._at_triggers(), *self._at_dividends(is_fixed)]
        if self.skew:
            points = [Point(own.centre, own.width * self.skew.ratio(own.centre)) for own in points]
        nearest = min([self._smoothing, *(math.hypot(own.centre, own.width) / tuning.TRIGGER_WIDTH for own in points)])
        probe = min(tuning.PROBE_WIDTHS * nearest, tuning.PROBE_EXTENT * (low + high))
        probe *= tuning.AMERICAN_PROBE if self._is_american else 1.0
        self._set(layout, low=low, high=high, width=width, centre=0.5 * end, probe=probe, is_fixed=is_fixed)
        self._set(layout, barrier_below=bool(lower), barrier_above=bool(upper))
        points = [Point(own.centre, narrowing * own.width) for own in points if -low <= own.centre <= high]
        kept = distinct([Point(0.5 * end, width), *points])
        length = sum(
            math.asinh((high - own.centre) / own.width) + math.asinh((low + own.centre) / own.width) for own in kept
        )
        nodes = tuning.NODES_PER_XI * length / math.sqrt(len(kept)) * (tuning.USUAL_TOLERANCE / layout.tol) ** 0.25
        self._set(layout, nodes=nodes)
        return points

    def discontinuities(self, is_fixed: bool) -> list[Discontinuity]:
        """At the levels that lie on the path of the forward, where no jump smooths them."""
        if not self.moves:
            return []
        maturity, asset = self._dates[0].time, self._asset
        dates = {
            level: [maturity] for layer in self._claim.payments for own in layer for level in own.box.levels(asset)
        }
        dates |= {level: [maturity] for level in self.barriers if level} | self._trigger_dates
        path = self._forward + np.log(np.maximum(1 - np.cumsum(self._dividends * np.exp(-self._forward)), 1e-300))
        margin = self._half_width + tuning.NEAR_LEVEL * self._deviation + tuning.NARROWEST_SMOOTHING
        return [
            Discontinuity(
                asset,
                self._x(level) - self._forward[-1] * (not is_fixed),
                median(self._deviations_between(times, floor=False))
                * (self.skew.ratio(self._x(level)) if self.skew else 1.0),
                math.exp(-self._contract.model.jump_intensity * maturity),
            )
            for level, times in dates.items()
            if level > 0 and path.min() - margin <= self._x(level) <= path.max() + margin
        ]

    def _set(self, layout: Layout, **values: float) -> None:
        for name, value in values.items():
            setattr(layout, f"{name}{self._asset + 1}", value)

    def _x(self, price: float) -> float:
        return math.log(price / self._spot)

    def _deviations_between(self, times: Sequence[float], floor: bool = True) -> list[float]:
        """From today to the first, and from each to the next."""
        variances = np.diff([0.0, *map(self._variances.__getitem__, times)])
        least = floor * (tuning.LEAST_SMOOTHING * self._smoothing) ** 2 / self._dates[0].time * np.diff([0.0, *times])
        return np.sqrt(np.maximum(variances, least)).tolist()

    def _deviation_between(self, start: float, end: float) -> float:
        return self._deviations_between((start, end))[-1]

    def _at_barriers(self) -> list[Point]:
        """Beside one, drift and diffusion balance within σ² / drift. A dividend reads what later dates left there."""
        usual, layer = tuning.BARRIER_WIDTH * self._smoothing, self._deviation**2 / (np.ptp(self._forward) + 1e-300)
        width = max(min(usual, layer), tuning.LEAST_SMOOTHING * usual)
        width = min(
            [width, *map(self._after_dividend, np.flatnonzero(self._dividends).tolist() if any(self.barriers) else ())]
        )
        return [Point(self._x(level), width) for level in self.barriers if level]

    def _after_dividend(self, index: int) -> float:
        """The concentration width for the step that the next payment or exercise leaves at a barrier."""
        *_, maturity = times = list(self._variances)
        ends = [date.time for date in self._dates if date.events or date.may_exercise or date.time == maturity]
        end = min((own for own in ends if own > times[index]), default=None)
        return tuning.TRIGGER_WIDTH * self._deviation_between(times[index], end) if end else math.inf

    def _at_triggers(self) -> list[Point]:
        """A discontinuity diffuses until the date before, and the last of them until today. So does a new kink."""
        points, usual = [], tuning.CALLED_WIDTH if self._claim.has_caps else tuning.TRIGGER_WIDTH
        for level, times in self._trigger_dates.items():
            widths = self._deviations_between(times)
            if level:
                points.append(Point(self._x(level), usual * median(widths[1:] or widths)))
                if abs(self._x(level)) < self._half_width + tuning.NEAR_LEVEL * widths[0]:
                    points.append(Point(self._x(level), tuning.TRIGGER_WIDTH * widths[0]))
        for date in () if self._half_width else reversed(self._dates):
            is_capped = self._claim.has_caps and any(own.cap < math.inf for event in date.events for own in event[0])
            if date.may_exercise or is_capped or (self._is_american and any(date.dividends)):
                return [*points, Point(0.0, tuning.TRIGGER_WIDTH * self._deviation_between(0.0, date.time))]
        return points

    def _at_dividends(self, is_fixed: bool) -> list[Point]:
        """A dividend makes a kink where it takes all, and raises the levels of its date."""
        points, times = [], list(self._variances)
        for index in np.flatnonzero(self._dividends)[: tuning.DIVIDENDS_RESOLVED]:
            dividend, moved = self._dividends[index], self._forward[index] * (not is_fixed)
            width = self._deviation_between(0.0, times[index])
            for level in (0.0, *filter(None, self.barriers[:1]), *self._trigger_dates):
                at = math.log(level / self._spot + dividend) - moved
                if abs(at) < self._half_width + tuning.NEAR_LEVEL * (width if level else max(width, self._spread) / 2):
                    gap = self._deviation_between(times[index - 1], times[index]) if level else width
                    at_barrier = min(tuning.BARRIER_WIDTH * gap, self._after_dividend(index))
                    points.append(Point(at, at_barrier if level in self.barriers else tuning.TRIGGER_WIDTH * gap))
        return points


def distinct(points: Sequence[Point]) -> list[Point]:
    """The main one, which is the first; and those that no sharper one gives nearly the cells that they ask for."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: point.width):
        widths = (math.hypot(other.width, other.centre - point.centre) for other in kept)
        is_needed = all(own > tuning.DISTINCT_WIDTHS * point.width for own in widths)
        if point is points[0] or (is_needed and len(kept) < tuning.MOST_POINTS):
            kept.append(point)
    return kept
