"""The planner: from a contract to its frame, the shape of its grid and the script of its dates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from ..contracts.contract import Contract
from ..contracts.events import EventDate, event_dates
from ..option import payout_of
from ..space.default.obstacle import RELAXATION
from ..space.default.tables import Layout, Parameters, Point
from ..stepping.exercise import NO_SPLITTING, Splitting
from ..support import records
from . import tuning
from .axes import AssetAxis, distinct
from .exponential import Periods, periods_of
from .layout import choose_layouts
from .local import write_cubics
from .parameters import coefficient_intervals, dividends_on_payoff, parameters_of, should_swap
from .regularity import Regularity, regularity_of
from .script import Events, write_events
from .unresolved import Discontinuity


class Rows(NamedTuple):
    """A job's records, packed once for all the tables that they go into."""

    parameters: bytes
    layout: bytes
    points: tuple[bytes, bytes]
    intervals: bytes
    cubics: bytes
    payments: bytes
    matrices: bytes


@dataclass(slots=True)
class Job:
    """All that the solves of one contract share."""

    contract: Contract
    dates: Sequence[EventDate]
    parameters: Parameters
    layout: Layout
    points: Sequence[Sequence[Point]]
    """For each axis, its concentration points beside the layout's."""
    discontinuities: Sequence[Discontinuity]
    regularity: Regularity
    shares: tuple[int, ...]
    """The steps of each period, for each step of a resolution."""
    grading: float
    splitting: Splitting
    zoom: float = 1.0
    """How many times its usual width the main concentration point has been narrowed to."""
    periods: Periods | None = None
    """If it is stepped by exponentials."""
    events: Events = field(init=False, repr=False)
    rows: Rows = field(init=False, repr=False)

    def __post_init__(self) -> None:
        contract, own, layout = self.contract, self.parameters, self.layout
        self.events = write_events(contract, self.dates, own, layout)
        mains = Point(layout.centre1, layout.width1), Point(layout.centre2, layout.width2)
        first, second = [
            records.rows(distinct([main, *more])) if more else records.row(main)
            for main, more in zip(mains, self.points, strict=True)
        ]
        intervals = coefficient_intervals(contract, self.dates, own)
        cubics = write_cubics(contract, intervals) if contract.model.has_local_vol else b""
        if layout.has_inner_barriers:
            intervals = intervals + [replace(own, duration=0.0, is_confined=True) for own in intervals]
        payments, matrices = records.rows(self.events.payments), records.rows(self.events.matrices)
        whole = records.row(own)
        by_interval = whole if intervals == [own] else records.rows(intervals)
        self.rows = Rows(whole, records.row(layout), (first, second), by_interval, cubics, payments, matrices)

    @property
    def has_obstacle(self) -> bool:
        return self.parameters.early or self.contract.own_claim.has_caps


def periods_for_exponentials(job: Job) -> Periods | None:
    """None if exercise between the dates or a source rules them out, or if ADI has no discontinuity to damp."""
    script = job.events.script
    if job.parameters.american or script.source is not None or job.regularity is Regularity.SMOOTH:
        return None
    return periods_of(
        period_ends(job.dates),
        job.dates[0].time,
        script,
        job.layout.has_barriers or job.layout.has_inner_barriers,
        job.contract.model.has_local_vol,
        job.parameters,
    )


def period_ends(dates: Sequence[EventDate]) -> list[float]:
    """From 0 at maturity to 1 today."""
    return [1 - date.time / dates[0].time for date in dates]


def delays_of(job: Job) -> list[float]:
    """For each period, in maturities: the lag of the payments at its end, less the lag of those at its start."""
    lags = [job.contract.own_claim.settlement.lag_at(date.time) / job.dates[0].time for date in job.dates[:-1]]
    return [later - earlier for later, earlier in pairwise([*lags, 0.0])]


def prepare(contracts: Sequence[Contract], tolerances: Sequence[float], fixed: bool) -> list[Job]:
    """`tolerances` are relative to each contract's scale. With `fixed` numerics the caller sets the resolution."""
    dates = [event_dates(contract) for contract in contracts]
    parameters = list(map(_parameters, contracts, dates))
    layouts = _layouts(parameters, tolerances, fixed)
    return [_job(*own, fixed) for own in zip(contracts, dates, parameters, layouts, strict=True)]


def _has_ridge(contract: Contract) -> bool:
    return contract.option.exercise == "american" and payout_of(contract.option).is_concave and all(contract.spot)


def _dividends(contract: Contract, dates: Sequence[EventDate]) -> float:
    """The larger of the two assets' sums, over its spot."""
    if not any(contract.model.cash_dividends):
        return 0.0
    paid = [dividends_on_payoff(contract, dates[0]), *(date.dividends for date in dates[1:])]
    return max(sum(own) / (spot or math.inf) for own, spot in zip(zip(*paid, strict=True), contract.spot, strict=True))


def _parameters(contract: Contract, dates: Sequence[EventDate]) -> Parameters:
    """A level, a local volatility or a dividend acts along one asset's axis. Only a ridge is worth a dividend across
    a sheared grid."""
    unsheared = (
        bool(contract.own_claim.boxes)
        or contract.model.has_local_vol
        or (_dividends(contract, dates) > 0 and not _has_ridge(contract))
    )
    return parameters_of(contract, dates, unsheared, swapped=not unsheared and should_swap(contract))


def _layouts(parameters: Sequence[Parameters], tolerances: Sequence[float], fixed: bool) -> list[Layout]:
    layouts = records.blank(Layout, len(parameters))
    records.array(layouts)["tol"] = tolerances
    choose_layouts(records.table(parameters), layouts, fixed)
    return records.records_of(Layout, layouts)


def _job(contract: Contract, dates: Sequence[EventDate], own: Parameters, layout: Layout, fixed: bool) -> Job:
    if layout.has_ridge and (dividends := _dividends(contract, dates)):
        share = dividends * math.exp(tuning.RIDGE_DIVIDENDS * layout.low1)
        if share < 1:
            more = -math.log1p(-0.9 * share)
            layout.low1, layout.low2, layout.high2 = layout.low1 + 2 * more, layout.low2 + more, layout.high2 + more
        else:
            own = parameters_of(contract, dates, unsheared=True, swapped=False)
            (layout,) = _layouts([own], [layout.tol], fixed)
    axes = [AssetAxis(contract, own, layout, dates, asset) for asset in (0, 1) if own.unsheared]
    has_barriers, discontinuities = any(any(axis.barriers) for axis in axes), []
    points: list[list[Point]] = [[], []]
    has_corners = all(axis.has_levels for axis in axes)
    narrowing = max(math.sqrt(1 - own.rho**2), tuning.CORNER_WIDTH) if has_corners else 1.0
    for number, axis in enumerate(axes):
        # An American's value on a barrier must not change with time.
        is_fixed = axis.has_levels or bool(axis.skew) or (own.american and has_barriers and axis.moves)
        points[number] = axis.fit(layout, is_fixed, narrowing)
        discontinuities += axis.discontinuities(is_fixed)
    layout.is_discounted = has_barriers or bool(contract.own_claim.events)
    regularity, periods = regularity_of(contract, own, layout, _has_ridge(contract)), len(dates) - 1
    # Frequent jumps damp a kink themselves, and limit the longest step.
    grading = -tuning.EASING if own.american else 1 / (1 + own.jumps / periods)
    splitting = _splitting(own, regularity, fixed)
    return Job(contract, dates, own, layout, points, discontinuities, regularity, _shares(dates), grading, splitting)


def _shares(dates: Sequence[EventDate]) -> tuple[int, ...]:
    """Each period starts from a discontinuity or a kink, whose error hardly depends on how long the period is."""
    if len(dates) == 2:
        return (1,)
    lengths = [later.time - earlier.time for later, earlier in pairwise(dates)]
    typical = max(median(lengths), dates[0].time / len(lengths) / 4)
    shares = [max(own / typical, 1.0) ** tuning.PERIOD_POWER for own in lengths]
    shares[-1] *= tuning.LAST_PERIOD if len(shares) > 2 else 1
    return tuple(map(round, shares))


def _splitting(own: Parameters, regularity: Regularity, fixed: bool) -> Splitting:
    if not own.american:
        return NO_SPLITTING
    has_ridge = regularity >= Regularity.RIDGE
    stride = tuning.RIDGE_JUMP_STRIDE if has_ridge else tuning.JUMP_STRIDE
    return Splitting(
        tuning.PROJECTIONS,
        RELAXATION if fixed or has_ridge else tuning.FINE_RELAXATION,
        RELAXATION,
        stride if 0 < own.jumps < tuning.FEW_JUMPS and not fixed else 1,
    )


def zoomed(job: Job, factor: float) -> Job:
    """With its grid drawn in on the spot, and its steps on today, to tell the spot from an exercise boundary."""
    layout, zoom = job.layout, job.zoom * factor
    # A concentration point that lay elsewhere left wider cells at the spot.
    width1, width2 = (
        factor * math.hypot(layout.width1, layout.centre1),
        factor * math.hypot(layout.width2, layout.centre2),
    )
    # Cells that nothing crosses are left wide: narrow ones would only magnify the rounding in the Greeks.
    width1, width2 = width1 if layout.nodes1 else layout.width1, width2 if layout.nodes2 else layout.width2
    layout = replace(layout, probe1=factor * layout.probe1, probe2=factor * layout.probe2)
    layout = replace(layout, width1=width1, width2=width2, centre1=0.0, centre2=0.0)
    grading = -(tuning.EASING - tuning.EASING_FOR_ZOOM * math.log10(zoom))
    splitting = job.splitting._replace(projections=tuning.ZOOMED_PROJECTIONS)
    return replace(job, layout=layout, grading=grading, splitting=splitting, zoom=zoom)


def with_model(job: Job, contract: Contract) -> Job:
    """The same frame, grid and steps for a slightly different model."""
    old = job.parameters
    parameters = replace(parameters_of(contract, job.dates, old.unsheared, old.swapped), parity=old.parity)
    return replace(job, contract=contract, parameters=parameters)
