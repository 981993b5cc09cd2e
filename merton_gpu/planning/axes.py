"""One axis of a claim's unsheared grid: how far it reaches, its walls, and where it is dense."""

import math
from collections import defaultdict
from itertools import pairwise
from statistics import median

import numpy as np

from ..contracts.contract import Contract
from ..contracts.timeline import Stop
from ..curve import accrued
from ..model import mean_jump_return
from ..space.default.records import Layout, Terms
from ..space.staged.grid import Blur, Focus
from . import tuning
from .reach import FURTHEST


class AxisPlanner:
    """Lengths are in x = ln(s / spot)."""

    def __init__(self, contract: Contract, terms: Terms, layout: Layout, stops: list[Stop], asset: int) -> None:
        assert contract.claim is not None
        self._contract, self._claim, self._stops, self._number = contract, contract.claim, stops, asset + 1
        self._asset, self._spot, model = asset, contract.spot[asset], contract.model
        self._moves = contract.matters[asset] and self._spot > 0
        self._half_width = terms.half_width2 if asset else terms.half_width1
        self._blur = terms.deviation2 if asset else terms.deviation1
        one_jump = math.hypot(model.jump_mean[asset], model.jump_vol[asset])
        self._spread = math.hypot(self._blur, one_jump * math.sqrt(terms.jumps))
        self._low, self._high = (layout.low2, layout.high2) if asset else (layout.low1, layout.high1)
        times = np.array([stop.time for stop in reversed(stops)])
        self._variances = dict(zip(times.tolist(), accrued(model.sigma[asset], times, 2).tolist(), strict=True))
        self._path = accrued(model.rate, times) - accrued(model.dividend[asset], times)
        self._path -= model.jump_intensity * mean_jump_return(model, asset) * times
        self._drops = np.array([stop.drops[asset] for stop in reversed(stops)]) / (self._spot or math.inf)
        lowest, highest = self._extent(is_still=True)

        def is_in_reach(level: float) -> bool:
            return self._moves and level > 0 and -lowest < math.log(level / self._spot) < highest

        walls = self._claim.walls
        self.walls = [level if is_in_reach(level) else None for level in (walls.low[asset], walls.high[asset])]
        self._dates: defaultdict[float, list[float]] = defaultdict(list)
        levels: dict[int, set[float]] = {}
        for stop in reversed(stops):
            for event in stop.events:
                if id(event) not in levels:
                    own = {level for layer in event for flow in layer for level in flow.box.levels(asset)}
                    levels[id(event)] = {
                        level for level in own if is_in_reach(level) or (level == 0 and self._drops.any())
                    }
                for level in levels[id(event)]:
                    self._dates[level].append(stop.time)
        self.has_levels = bool(self._dates) or any(self.walls)

    def _extent(self, is_still: bool) -> tuple[float, float]:
        path = self._path * is_still
        low, high = self._low - path.min(), self._high + path.max()
        if self._drops.any():
            drops = self._drops * np.exp(path - self._path)
            # Once a dividend can take nearly all, the grid goes down to where the next one surely does.
            floor = min(drops[drops > 0].min() * math.exp(-tuning.BELOW_DROPS * low), 0.5 * math.exp(-low))
            low = -math.log(max(math.exp(-low) - drops.sum(), floor, math.exp(-FURTHEST)))
        return low, high

    def _trimmed(self, low: float, high: float) -> tuple[float, float]:
        """Beyond a put's levels and strikes the value is linear, so an edge costs only the paths that come back."""
        claim = self._claim
        if not claim.has_levels or any(own.sign > 0 or min(own.a1, own.a2) < 0 for own in claim.payouts):
            return low, high
        prices = [level for box in claim.boxes for level in box.levels(self._asset)]
        prices += [level for own in claim.payouts for level in own.levels(self._asset)]
        features = [self._x(price + self._spot * self._drops.sum()) for price in prices if price > 0]
        top = max([self._half_width, *(x for x in features if x < high)]) + np.ptp(self._path)
        bottom = max([self._half_width, *(-x for x in features if -x < low)]) + np.ptp(self._path)
        low = low if self._drops.any() else min(low, bottom + tuning.ONE_WAY * (low - bottom))
        return low, min(high, top + tuning.ONE_WAY * (high - top))

    def fit(self, layout: Layout, is_still: bool) -> tuple[Focus, ...]:
        """Set this axis of the layout. Returns its further foci."""
        if not self._moves:
            self._set(layout, low=tuning.LEAST_REACH, high=tuning.LEAST_REACH, core=1.0, middle=0.0, nodes=0.0)
            return ()
        (low, high), (floor, ceiling) = self._extent(is_still), self.walls
        low, high = self._trimmed(low, high)
        low, high = -self._x(floor) if floor else low, self._x(ceiling) if ceiling else high
        # Where a path with no jump and no diffusion ends.
        left = max(1 - (self._drops * np.exp(-self._path)).sum(), math.exp(-tuning.DEEPEST_FOCUS))
        end = min(max(self._path[-1] * is_still + math.log(left), -low), high)
        blur = max(self._blur, tuning.LEAST_BLUR * self._spread, tuning.NARROWEST_STEP)
        core = math.hypot(tuning.SPOT_CORE * blur, 0.5 * end, self._half_width)
        foci = [*self._at_walls(blur), *self._at_dates(blur), *self._at_drops(is_still, blur)]
        probe = tuning.PROBE_WIDTHS * min([blur, *(math.hypot(*focus) / tuning.DATE_CORE for focus in foci)])
        probe = min(probe, tuning.PROBE_REACH * (low + high)) * (tuning.AMERICAN_PROBE if self._is_american else 1.0)
        self._set(layout, low=low, high=high, core=core, middle=0.5 * end, nodes=1.0, probe=probe)
        self._set(layout, wall_below=floor is not None, wall_above=ceiling is not None)
        return tuple(focus for focus in foci if -low <= focus.middle <= high)

    def blurs(self, is_still: bool) -> tuple[Blur, ...]:
        """Levels and strikes that lie on the path of the forward, where no jump blurs them."""
        if not self._moves:
            return ()
        claim, maturity, asset = self._claim, self._stops[0].time, self._asset
        dates = {level: [maturity] for layer in claim.payments for own in layer for level in own.box.levels(asset)}
        dates |= {level: [maturity] for own in claim.payouts for level in own.levels(asset)}
        dates |= {level: [maturity] for level in self.walls if level} | self._dates
        left = np.maximum(1 - np.cumsum(self._drops * np.exp(-self._path)), 1e-300)
        path, reach = (
            self._path + np.log(left),
            self._half_width + tuning.NEAR_LEVEL * self._blur + tuning.NARROWEST_STEP,
        )
        stake = math.exp(-self._contract.model.jump_intensity * maturity)
        return tuple(
            Blur(
                self._x(level) - self._path[-1] * (not is_still),
                median(self._deviation(start, end, 0.0) for start, end in pairwise((0.0, *times))),
                stake * (1.0 if claim.has_steps else max(self._blur, tuning.NARROWEST_STEP)),
            )
            for level, times in dates.items()
            if level > 0 and path.min() - reach <= self._x(level) <= path.max() + reach
        )

    @property
    def _is_american(self) -> bool:
        return self._contract.option.exercise == "american"

    def _set(self, layout: Layout, **values: float) -> None:
        for name, value in values.items():
            setattr(layout, f"{name}{self._number}", value)

    def _x(self, price: float) -> float:
        return math.log(price / self._spot)

    def _deviation(self, start: float, end: float, blur: float) -> float:
        """Of the diffusion, but no less than a share of what `blur` would make it."""
        least = tuning.LEAST_BLUR * blur * math.sqrt((end - start) / self._stops[0].time)
        return max(math.sqrt(max(self._variances[end] - self._variances[start], 0.0)), least)

    def _at_walls(self, blur: float) -> list[Focus]:
        layer = self._blur**2 / (np.ptp(self._path) + 1e-300)  # Where the drift meets the diffusion.
        core = max(min(tuning.WALL_CORE * blur, layer), tuning.LEAST_BLUR * tuning.WALL_CORE * blur)
        return [Focus(self._x(level), core) for level in self.walls if level]

    def _at_dates(self, blur: float) -> list[Focus]:
        """A level's step is blurred until the date before, and the last of them until today."""
        foci = []
        for level, times in self._dates.items():
            widths = [self._deviation(start, end, blur) for start, end in pairwise((0.0, *times))]
            if level:
                foci.append(Focus(self._x(level), tuning.DATE_CORE * median(widths[1:] or widths)))
                if abs(self._x(level)) < self._half_width + tuning.NEAR_LEVEL * widths[0]:
                    foci.append(Focus(self._x(level), tuning.DATE_CORE * widths[0]))
        first = next(
            (stop for stop in reversed(self._stops) if stop.may_exercise or (self._is_american and any(stop.drops))),
            None,
        )
        if first and not self._half_width:
            foci.append(Focus(0.0, tuning.DATE_CORE * self._deviation(0.0, first.time, blur)))
        return foci

    def _at_drops(self, is_still: bool, blur: float) -> list[Focus]:
        """A dividend makes a kink where it takes all, and moves those of the levels up."""
        foci, times = [], list(self._variances)
        for index in np.flatnonzero(self._drops)[: tuning.DROPS_FOCUSED]:
            drop, moved = self._drops[index], self._path[index] * (not is_still)
            width = self._deviation(0.0, times[index], blur)
            for level in (0.0, *filter(None, self.walls[:1]), *self._dates):
                at = math.log(level / self._spot + drop) - moved
                if abs(at) < self._half_width + tuning.NEAR_LEVEL * (width if level else max(width, self._spread) / 2):
                    gap = self._deviation(times[index - 1], times[index], blur) if level else width
                    foci.append(Focus(at, (tuning.WALL_CORE if level in self.walls else tuning.DATE_CORE) * gap))
        return foci
