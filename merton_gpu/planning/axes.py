"""An axis that belongs to one asset: how its barriers, triggers and dividends set its ends and concentration points.

Lengths are in x = ln(s / spot).
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, pairwise
from statistics import median
from typing import NamedTuple

from ..contracts.claims import CASH, EVERYWHERE, Box, Claim, Event
from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..contracts.formulas import Formula
from ..space.default.tables import MOST_POINTS, AxisPlan, Layout, Parameters, Point
from ..support.checks import Pair
from ..support.correlations import common_factors
from . import tuning
from .bounds import UNBOUNDED
from .path import Path, path_of
from .tables import Discontinuity
from .truncation import FURTHEST, largest_move

_NO_POINT = Point(0.0, 0.0)


class _Claim(NamedTuple):
    """What is planned for."""

    contract: Contract
    dates: Sequence[EventDate]
    events: list[tuple[Event, list[float]]]
    """Each with its times, since thousands of dates may share one."""
    tol: float
    """Of a price that is as large as all the cash that the claim can pay."""


class Levels(NamedTuple):
    """Those of one asset that are in reach, as prices."""

    lower: float | None
    """The continuous barriers."""
    upper: float | None
    triggers: dict[float, list[float]]
    """Each with its times."""

    @property
    def barriers(self) -> list[float]:
        return [level for level in (self.lower, self.upper) if level]


def unsheared_layout(
    contract: Contract, dates: Sequence[EventDate], parameters: Parameters, moving: Layout
) -> tuple[Layout, list[Discontinuity]]:
    """`moving` has the domain that a frame which follows the forwards would need."""
    claim, events = contract.own_claim, dict[int, tuple[Event, list[float]]]()
    for date in reversed(dates):
        for event in date.events:
            events.setdefault(id(event), (event, []))[1].append(date.time)
    part = _Claim(contract, dates, list(events.values()), moving.tol / (1 + parameters.cash))
    paths = [path_of(contract, dates, parameters, asset) for asset in range(parameters.axes)]
    domains = [
        _under_skew(part, path, _there_and_back(part, path, plan))
        for path, plan in zip(paths, moving.axes, strict=False)
    ]
    levels = [_levels_in_reach(part, path, domain) for path, domain in zip(paths, domains, strict=True)]
    has_barriers, has_levels = (
        any(own.barriers for own in levels),
        [bool(own.barriers or own.triggers) for own in levels],
    )
    axes, discontinuities, truncation = [], [], moving.truncation if parameters.cash < UNBOUNDED else math.inf
    for path, domain, own in zip(paths, domains, levels, strict=True):
        # An American's value on a barrier must not change with time.
        is_fixed = bool(own.barriers or own.triggers or path.skew or (parameters.american and has_barriers))
        is_fixed |= path.moves and bool(claim.formulas or claim.factors)  # One field then serves all dates.
        corners = (
            other for other, has in enumerate(has_levels) if has and has_levels[path.asset] and other != path.asset
        )
        rho = max((abs(parameters.correlation[path.asset][other]) for other in corners), default=0.0)
        narrowing = max(math.sqrt(1 - rho**2), tuning.CORNER_WIDTH)
        axes.append(
            _plan_axis(part, path, domain, own, is_fixed, narrowing, moving.tol) if path.moves else _idle_axis(path)
        )
        discontinuities += _discontinuities(part, path, own, is_fixed) if path.moves else []
        truncation = math.inf if path.skew and max(map(abs, domain)) >= FURTHEST else truncation
    has_edges = any(plan.barrier_below or plan.barrier_above for plan in axes)
    has_inner = any(plan.has_inner_barrier for plan in axes)
    factors = common_factors(contract.model.jump_rho) if len(axes) > 2 and parameters.jumps else moving.jump_factors
    return Layout(
        axes + moving.axes[len(axes) :], moving.tol, truncation, factors, has_barriers, has_edges, has_inner
    ), discontinuities


def _idle_axis(path: Path) -> AxisPlan:
    extent = tuning.LEAST_EXTENT + 2 * path.half_width  # `maximum` leaves the edges unlike the rest.
    points = [Point(0.0, 1.0), *[_NO_POINT] * (MOST_POINTS - 1)]
    return AxisPlan(-extent, extent, points, 1, 0, nodes=0.0, probe=tuning.PROBE_EXTENT * extent)


def _plan_axis(
    part: _Claim, path: Path, moving: Pair, levels: Levels, is_fixed: bool, narrowing: float, tol: float
) -> AxisPlan:
    has_inner_barrier = bool(levels.lower and part.contract.own_claim.surviving)
    x_min, x_max = _domain(part, path, moving, levels, is_fixed)
    if levels.lower:
        x_min = min(x_min, path.x(levels.lower) - path.smoothing) if has_inner_barrier else path.x(levels.lower)
    x_max = path.x(levels.upper) if levels.upper else x_max
    # The main point lies half way to where a path with no jump and no diffusion ends.
    end = max(path.after_dividends()[-1] - path.forwards[-1], -tuning.DEEPEST_CENTRE) + path.forwards[-1] * is_fixed
    centre = 0.5 * min(max(end, x_min), x_max)
    main = Point(
        centre,
        math.hypot(tuning.SPOT_WIDTH * narrowing**tuning.SPOT_NARROWING * path.smoothing, centre, path.half_width),
    )
    wanted = [
        *_at_barriers(part, path, levels),
        *_at_triggers(part, path, levels),
        *_at_dividends(part, path, levels, is_fixed),
    ]
    wanted = [Point(point.centre, point.width * path.stretch(point.centre)) for point in wanted]
    nearest = min([path.smoothing, *(math.hypot(point.centre, point.width) / tuning.TRIGGER_WIDTH for point in wanted)])
    probe = min(tuning.PROBE_WIDTHS * nearest, tuning.PROBE_EXTENT * (x_max - x_min))
    for level, times in levels.triggers.items():  # A step that is still sharp today matters only to spots beside it.
        if level and not path.half_width and abs(path.x(level)) >= tuning.NEAR_LEVEL * path.deviations(times[:1])[0]:
            probe = min(probe, tuning.PROBE_TO_LEVEL * abs(path.x(level)))
    wanted += [Point(0.0, tuning.SKEW_WIDTH * path.skew.scale_at_spot() / narrowing)] if path.skew else []
    points = _distinct(
        main, [Point(point.centre, narrowing * point.width) for point in wanted if x_min <= point.centre <= x_max]
    )
    length = sum(
        math.asinh((x_max - point.centre) / point.width) - math.asinh((x_min - point.centre) / point.width)
        for point in points
    )
    return AxisPlan(
        x_min,
        x_max,
        points=points + [_NO_POINT] * (MOST_POINTS - len(points)),
        point_count=len(points),
        main_point=points.index(main),
        nodes=tuning.NODES_PER_XI * length / math.sqrt(len(points)) * (tuning.USUAL_TOLERANCE / tol) ** 0.25,
        probe=probe * (tuning.AMERICAN_PROBE if part.contract.option.exercise == "american" else 1.0),
        is_fixed=is_fixed,
        barrier_below=bool(levels.lower) and not has_inner_barrier,
        barrier_above=bool(levels.upper),
        has_inner_barrier=has_inner_barrier,
        inner_barrier=path.x(levels.lower) if levels.lower and has_inner_barrier else 0.0,
    )


def _there_and_back(part: _Claim, path: Path, plan: AxisPlan) -> Pair:
    """Puts and cash do not depend on a price that stays above their levels and strikes. So the upper end matters only
    to paths that reach it and come back. With the decays u and v, and M the highest of those marks, their chance is

        exp(−uL − v (L − M) + max(ψ(u), ψ(−v))).

    Below the lowest mark the value changes by O(s / mark) at most, which is the same with v ≤ 1.
    """
    claim, down, up = part.contract.own_claim, plan.decay_below, plan.decay_above
    are_puts = all(own.sign < 0 and min(own.weights) >= 0 and not own.is_digital for own in claim.payouts)
    is_plain = part.contract.option.exercise == "european" and not (path.half_width or path.dividends)
    marks = [path.x(level) for level in _marks(claim, path.asset)] if path.moves else []
    if claim.formulas or not (up and are_puts and is_plain and marks):
        return plan.x_min, plan.x_max
    highest, lowest = max(max(marks) - min(path.forwards), 0.0), min(min(marks) - max(path.forwards), 0.0)
    x_max = (max(up * plan.x_max, -down * plan.x_min) + down * highest) / (up + down)
    x_min = plan.x_min if path.skew else (down * plan.x_min + lowest) / (down + 1)  # `Skew.depth` has its own.
    return max(x_min, plan.x_min), min(x_max, plan.x_max)


def _marks(claim: Claim, asset: int) -> list[float]:
    """Its levels and its strikes, as prices of that asset."""
    return [level for level in chain(claim.levels(asset), *(own.levels(asset) for own in claim.payouts)) if level > 0]


def _under_skew(part: _Claim, path: Path, moving: Pair) -> Pair:
    """A steep wing lengthens the domain."""
    if not path.skew:
        return moving
    edge = path.half_width
    lowest = min([-edge, *map(path.x, _marks(part.contract.own_claim, path.asset))])
    depth = path.skew.depth(
        -edge, -moving[0] - edge, lowest, math.log(2 * len(part.contract.spot) / (tuning.TRUNCATION_SHARE * part.tol))
    )
    return -edge - depth, edge + path.skew.reach(edge, 1, moving[1] - edge)


def _reach(path: Path, moving: Pair, is_fixed: bool) -> Pair:
    """Of the paths. An axis that is fixed must hold the forward's too, and dividends lead further down."""
    x_min, x_max = moving[0] + is_fixed * min(path.forwards), moving[1] + is_fixed * max(path.forwards)
    if paid := [amount * math.exp(-path.forwards[k] * (not is_fixed)) for k, amount in path.dividends.items()]:
        # Once a dividend can take nearly all, the grid goes down to where the next one surely does.
        floor = min(min(paid) * math.exp(tuning.BELOW_DIVIDENDS * x_min), 0.5 * math.exp(x_min))
        x_min = math.log(max(math.exp(x_min) - sum(paid), floor, math.exp(-FURTHEST)))
    return x_min, x_max


def _levels_in_reach(part: _Claim, path: Path, moving: Pair) -> Levels:
    (x_min, x_max), asset, box = _reach(path, moving, is_fixed=True), path.asset, part.contract.own_claim.barriers
    may_fall_to_zero = sum(path.dividends.values()) >= math.exp(moving[0])

    def is_in_reach(level: float, may_fall: bool = may_fall_to_zero) -> bool:
        return path.moves and ((level > 0 and x_min < path.x(level) < x_max) or (may_fall and 0 <= level < path.spot))

    triggers: dict[float, list[float]] = {}
    for event, times in part.events:
        cuts = {
            own
            for layer in event
            for flow in layer
            for own in (flow.box, flow.factor)
            if isinstance(own, Box | Formula)
        }
        levels = {level for own in cuts for level in own.levels(asset)}
        for level in set(filter(is_in_reach, levels)):
            triggers.setdefault(level, []).extend(times)
    lower, upper = box.low[asset], box.high[asset]
    in_order = {level: sorted(times) for level, times in triggers.items()}
    return Levels(lower if is_in_reach(lower) else None, upper if is_in_reach(upper, False) else None, in_order)


def _domain(part: _Claim, path: Path, moving: Pair, levels: Levels, is_fixed: bool) -> Pair:
    """Short of the continuous barriers."""
    x_min, x_max = _reach(path, moving, is_fixed)
    if levels.triggers and part.contract.option.exercise == "european":
        paid = (own.box.levels(path.asset) for layer in part.contract.own_claim.payments for own in layer)
        marks = [*levels.triggers, *chain(*paid)]
        x_min = max(x_min, -_beyond_knock_out(part, path, -1, min(marks)))
        x_max = min(x_max, _beyond_knock_out(part, path, 1, max(marks)))
    return x_min, x_max


def _beyond_knock_out(part: _Claim, path: Path, side: int, level: float) -> float:
    """How far the grid must go on this side, if dates end the claim beyond the level: no path comes back from there
    before the next of them, with the dividends on the way. Infinite if the maturity is not such a date."""

    def excludes(box: Box) -> bool:
        return box.high[path.asset] <= level if side > 0 else box.low[path.asset] >= level

    def ends(event: Event) -> bool:
        """A thinned date stands for such dates. It turns the sign of what lies beyond."""
        return all(
            (flow.source <= CASH and not flow.factor)
            or (excludes(flow.box) and not (flow.is_outside and flow.amount > 0))
            for layer in event
            for flow in layer
        )

    endings, maturity = [times for event, times in part.events if ends(event)], path.times[-1]
    paid = (one for layer in part.contract.own_claim.payments for one in layer if one.payout or one.box != EVERYWHERE)
    if not (level and (all(excludes(one.box) for one in paid) or any(times[-1] == maturity for times in endings))):
        return math.inf
    times, forwards = sorted({0.0, *chain(*endings), maturity}), dict(zip(path.times, path.forwards, strict=True))
    gap = max(end - start for start, end in pairwise(times))
    variance, drift = (
        max(abs(total[end] - total[start]) for start, end in pairwise(times)) for total in (path.variances, forwards)
    )
    way_back = largest_move(part.contract.model_near_spot, path.asset, -side, gap, variance, drift, part.tol)
    if path.skew:
        way_back = path.skew.reach(path.x(level), side, way_back, min(gap / maturity, 1.0))
    reach = max(side * path.x(level), path.half_width) + way_back
    if side < 0 or not path.dividends:
        return reach
    by_gap = defaultdict[int, float](float)
    for number, amount in path.dividends.items():
        by_gap[bisect_left(times, path.times[number])] += amount
    return reach + math.log1p(max(by_gap.values()) * path.spot / level)


def _at_barriers(part: _Claim, path: Path, levels: Levels) -> list[Point]:
    """Beside one, drift and diffusion balance within σ² / drift. A dividend reads what later dates left there."""
    if not levels.barriers:
        return []
    usual = tuning.BARRIER_WIDTH * path.smoothing
    layer = path.deviation**2 / (max(path.forwards) - min(path.forwards) + 1e-300)
    widths = (
        max(min(usual, layer), tuning.LEAST_SMOOTHING * usual),
        *(_after_dividend(part, path, k) for k in path.dividends),
    )
    return [Point(path.x(level), min(widths)) for level in levels.barriers]


def _after_dividend(part: _Claim, path: Path, number: int) -> float:
    """The concentration width for the step that the next payment or exercise leaves at a barrier."""
    paid, maturity = path.times[number], path.times[-1]
    ends = (date.time for date in part.dates if date.events or date.may_exercise or date.time == maturity)
    end = min((time for time in ends if time > paid), default=None)
    return tuning.TRIGGER_WIDTH * path.deviation_between(paid, end) if end else math.inf


def _at_triggers(part: _Claim, path: Path, levels: Levels) -> list[Point]:
    """A discontinuity diffuses until the date before, and the last of them until today. So does a new kink."""
    has_choices, exercise, points = part.contract.own_claim.has_choices, part.contract.option.exercise, []
    for level, times in levels.triggers.items():
        if level:
            x, widths = path.x(level), path.deviations(times)
            points.append(
                Point(x, (tuning.CALLED_WIDTH if has_choices else tuning.TRIGGER_WIDTH) * median(widths[1:] or widths))
            )
            if abs(x) < path.half_width + tuning.NEAR_LEVEL * widths[0]:
                points.append(Point(x, tuning.TRIGGER_WIDTH * widths[0]))
    for date in reversed(part.dates) if (has_choices or exercise != "european") and not path.half_width else ():
        has_choice = any(flow.is_positive_part for event in date.events for layer in event for flow in layer)
        if date.may_exercise or has_choice or (exercise == "american" and any(date.dividends)):
            return [*points, Point(0.0, tuning.TRIGGER_WIDTH * path.deviation_between(0.0, date.time))]
    return points


def _at_dividends(part: _Claim, path: Path, levels: Levels, is_fixed: bool) -> list[Point]:
    """A dividend makes a kink where it takes all, and raises the levels of its date."""
    points = []
    for number, dividend in list(path.dividends.items())[: tuning.DIVIDENDS_RESOLVED]:
        width = path.deviation_between(0.0, path.times[number])
        for level in (0.0, *filter(None, [levels.lower]), *levels.triggers):
            x = math.log(level / path.spot + dividend) - path.forwards[number] * (not is_fixed)
            if abs(x) < path.half_width + tuning.NEAR_LEVEL * (width if level else max(width, path.spread) / 2):
                gap = path.deviation_between(path.times[number - 1], path.times[number]) if level else width
                at_barrier = min(tuning.BARRIER_WIDTH * gap, _after_dividend(part, path, number))
                points.append(
                    Point(x, at_barrier if level in (levels.lower, levels.upper) else tuning.TRIGGER_WIDTH * gap)
                )
    return points


def _distinct(main: Point, others: Sequence[Point]) -> list[Point]:
    """The main one, and those that no sharper one gives nearly the cells that they ask for. The sharpest is first."""
    kept: list[Point] = []
    for point in sorted([main, *others], key=lambda point: point.width):
        widths = (math.hypot(other.width, other.centre - point.centre) for other in kept)
        if point is main or (
            len(kept) < MOST_POINTS - 1 and all(own > tuning.DISTINCT_WIDTHS * point.width for own in widths)
        ):
            kept.append(point)
    return kept


def _discontinuities(part: _Claim, path: Path, levels: Levels, is_fixed: bool) -> list[Discontinuity]:
    """At the levels that lie on the path of the forward, where no jump smooths them."""
    maturity, forwards = path.times[-1], path.after_dividends()
    boxes = {payment.box for layer in part.contract.own_claim.payments for payment in layer}
    cuts: list[Box | Formula] = [*boxes, *part.contract.own_claim.formulas]
    at_maturity = [*(level for own in cuts for level in own.levels(path.asset)), *levels.barriers]
    margin = path.half_width + tuning.NEAR_LEVEL * path.deviation + tuning.NARROWEST_SMOOTHING
    lowest, highest = min(forwards) - margin, max(forwards) + margin
    return [
        Discontinuity(
            path.asset,
            x - path.forwards[-1] * (not is_fixed),
            median(path.deviations(times, is_floored=False)) * path.stretch(x),
            math.exp(-part.contract.model.jump_intensity * maturity),
        )
        for level, times in ({level: [maturity] for level in at_maturity} | levels.triggers).items()
        if level > 0 and lowest <= (x := path.x(level)) <= highest
    ]
