"""Planning a claim: its frame, the places where its grid is dense, and the steps between its dates."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from statistics import median

import numpy as np

from ..contracts.claims import Claim
from ..contracts.contract import Contract
from ..contracts.timeline import Stop, stops_of
from ..curve import accrued, forwards
from ..model import averaged, mean_jump_return
from ..option import Option, payout_of
from ..space.default.records import Layout, Terms
from ..space.staged.grid import Blur, Focus, Line, Staging, foci_of
from ..support import records
from . import tuning
from .layout import TRUNCATION_SHARE, choose_layouts
from .reach import FURTHEST
from .terms import terms_of


def _claim(contract: Contract) -> Claim:
    assert contract.claim is not None
    return contract.claim


def staged_terms(contract: Contract) -> Terms:
    """Those of a plain option in a flat market that reaches as far as the claim does."""
    claim, option, scale = _claim(contract), contract.option, contract.scale
    if claim.has_levels:
        payouts = [own.payout for layer in claim.payments for own in layer if own.payout]
        grows = any(max(own.sign * own.a1, own.sign * own.a2) > 0 and not own.is_digital for own in payouts)
        weights = [float(matters and spot > 0) for matters, spot in zip(contract.matters, contract.spot, strict=True)]
        payoff = (("basket-put", "basket-call"), ("put-on-min", "call-on-max"))[all(weights)][grows]
        option = Option(payoff=payoff, strike=1.0, maturity=option.maturity, weights=(weights[0], weights[1]))
    plain = replace(contract, option=option, model=averaged(contract.model, option.maturity), claim=None)
    if option is not contract.option:
        region = contract.region and tuple(
            (low / spot, high / spot) for (low, high), spot in zip(contract.region, contract.spot, strict=True)
        )
        plain, scale = replace(plain, spot=(1.0, 1.0), region=region), 1.0  # type: ignore[arg-type]
    terms, exercise = terms_of(replace(plain, scale=scale), swapped=False), contract.option.exercise
    return replace(terms, parity=False, early=exercise != "european", american=exercise == "american")


def plan_stages(contract: Contract, tol: float, fixed: bool) -> tuple[Terms, Layout, Staging]:
    """Without levels or dividends the frame and the grid are those of the plain option."""
    claim, stops, terms = _claim(contract), stops_of(contract), staged_terms(contract)
    has_steps = claim.has_steps
    drops = [sum(stop.drops[asset] for stop in stops) / (contract.spot[asset] or math.inf) for asset in (0, 1)]
    is_concave = terms.american and payout_of(contract.option).is_concave
    spread = min(max(terms.deviation1, terms.deviation2, tuning.NARROWEST_STEP), 1.0)
    stake = max(claim.most_cash / contract.scale, 1.0)

    def layout_for(upright: bool) -> Layout:
        layouts = records.blank(Layout, 1)
        # A step in the value is worth a kink of unit slope over its blur.
        records.array(layouts)["tol"] = tol * (tuning.STEP_TOLERANCE * spread / stake if has_steps else 1.0)
        choose_layouts(records.table([replace(terms, upright=upright)]), layouts, fixed or upright)
        (layout,) = records.records_of(Layout, layouts)
        truncation = layout.truncation if math.isinf(layout.truncation) else TRUNCATION_SHARE * tol
        return replace(layout, tol=tol, truncation=truncation)

    is_upright = claim.has_levels or (any(drops) and not is_concave)
    layout = layout_for(is_upright)
    if any(drops) and not is_upright:
        is_upright = not max(drops) < math.exp(-tuning.RIDGE_DROPS * layout.low1)
        layout = layout_for(upright=True) if is_upright else _widened_for_drops(layout, max(drops))
    foci: list[tuple[Focus, ...]] = [(), ()]
    is_still = [False, False]
    blurs: tuple[tuple[Blur, ...], ...] = ()
    if is_upright:
        axes = [_Axis(contract, terms, layout, stops, asset) for asset in (0, 1)]
        # An American's value on a wall must not change with time.
        is_still = [axis.has_levels or (terms.american and any(any(own.walls) for own in axes)) for axis in axes]
        foci = [axis.fit(layout, still) for axis, still in zip(axes, is_still, strict=True)]
        blurs = tuple(axis.blurs(still) for axis, still in zip(axes, is_still, strict=True))
    elif has_steps:
        layout.nodes1, layout.nodes2 = tuning.DIGITAL_NODES * layout.nodes1, tuning.DIGITAL_NODES * layout.nodes2
    has_walls = layout.wall_below1 or layout.wall_above1 or layout.wall_below2 or layout.wall_above2
    order = tuning.EARLY_ORDER if terms.early else tuning.WALLED_ORDER if has_walls else tuning.DATED_ORDER
    order = tuning.CROSSED_RIDGE_ORDER if is_concave and is_upright else order
    damped = _damped(stops) if has_steps else (False,) * (len(stops) - 1)
    staging = Staging(
        stops, (foci[0], foci[1]), (is_still[0], is_still[1]), _share_steps(stops), damped, order, blurs, tol
    )
    if is_upright:
        layout.nodes1, layout.nodes2 = (_guess_nodes(layout, staging, axis, tol) for axis in (0, 1))
    return replace(terms, upright=is_upright), layout, staging


def _widened_for_drops(layout: Layout, drops: float) -> Layout:
    more = -math.log1p(-0.9 * drops * math.exp(tuning.RIDGE_DROPS * layout.low1))
    return replace(layout, low1=layout.low1 + 2 * more, low2=layout.low2 + more, high2=layout.high2 + more)


class _Axis:
    """One asset of an unsheared grid. Lengths are in x = ln(s / spot)."""

    def __init__(self, contract: Contract, terms: Terms, layout: Layout, stops: list[Stop], asset: int) -> None:
        self._contract, self._stops, self._number = contract, stops, asset + 1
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

        walls = _claim(contract).walls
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
        claim = _claim(self._contract)
        payouts = [own.payout for layer in claim.payments for own in layer if own.payout]
        if not claim.has_levels or any(own.sign > 0 or min(own.a1, own.a2) < 0 for own in payouts):
            return low, high
        prices = [level for box in claim.boxes for level in box.levels(self._asset)]
        prices += [own.strike / own[2 + self._asset] for own in payouts if own[2 + self._asset]]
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
        claim, maturity, asset = _claim(self._contract), self._stops[0].time, self._asset
        paid = [own for layer in claim.payments for own in layer]
        dates = {level: [maturity] for own in paid for level in own.box.levels(asset)}
        dates |= {own.payout.strike / a: [maturity] for own in paid if own.payout and (a := own.payout[2 + asset])}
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


def _guess_nodes(layout: Layout, staging: Staging, axis: int, tol: float) -> float:
    low, high, moves = (
        (layout.low2, layout.high2, layout.nodes2) if axis else (layout.low1, layout.high1, layout.nodes1)
    )
    foci = foci_of(layout, staging, axis)
    length = sum(math.asinh((high - middle) / core) + math.asinh((low + middle) / core) for middle, core in foci)
    return moves and tuning.STAGED_NODES * length / math.sqrt(len(foci)) * (tuning.USUAL_TOLERANCE / tol) ** 0.25


def _share_steps(stops: list[Stop]) -> tuple[int, ...]:
    """Each stretch starts from a step or a kink, whose error hardly depends on how long it is."""
    lengths = -np.diff([stop.time for stop in stops])
    typical = max(median(lengths.tolist()), lengths.mean() / 4)
    steps = np.maximum((lengths / typical) ** tuning.STRETCH_POWER, 1.0)
    steps[-1] *= tuning.LAST_STRETCH if len(steps) > 2 else 1
    return tuple(np.round(steps).astype(int).tolist())


def _damped(stops: list[Stop]) -> tuple[bool, ...]:
    """After the payments, after a drop, and wherever the cells were made for a much shorter stretch."""
    lengths = -np.diff([stop.time for stop in stops])
    is_long = lengths > tuning.DAMPED_STRETCH * min(lengths[-1], median(lengths.tolist()))
    return tuple(stop is stops[0] or any(stop.drops) or own for stop, own in zip(stops, is_long.tolist(), strict=False))


def stable_equal_steps(contract: Contract, layout: Layout, staging: Staging, nodes: tuple[int, int]) -> float:
    """Over the whole life, for the drift that a still axis leaves to its differences; and for the discounting."""
    model, maturity = contract.model, contract.option.maturity
    times = staging.pillars
    rates = forwards(model.rate, times)
    needed = 2 * maturity * np.abs(rates).max()
    for asset in (0, 1):
        if staging.is_still[asset] and contract.matters[asset]:
            drift = (
                rates - forwards(model.dividend[asset], times) - model.jump_intensity * mean_jump_return(model, asset)
            )
            speed = np.abs(drift) + 1e-300
            cell = Line(layout, staging, asset, nodes[asset]).finest
            needed = max(
                needed,
                (maturity * speed / np.maximum(cell, 0.5 * forwards(model.sigma[asset], times, 2) / speed)).max(),
            )
    return float(needed)
