"""The planner: from contracts to their frames, the shapes of their grids and the scripts of their dates."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import DEFAULT_TOLERANCE, Contract
from ..contracts.events import EventDate, event_dates
from ..model import Merton, pillars_within
from ..space.default.obstacle import is_concave
from ..space.default.quadrature import LoadedFormula
from ..space.default.tables import Contents, Cubic, EventMatrix, FinalPayment, Layout, Parameters, Specification
from ..stepping.clock import PeriodTimes
from ..stepping.script import Script
from ..support import correlations, records
from ..support.axes import MOST_AXES
from ..support.compiled import compiled, leaf
from ..support.records import Range, Table
from . import tuning
from .axes import unsheared_layout
from .inputs import Inputs, fill_parameters, interval_rows, packed_inputs, with_cubics
from .periods import periods_of
from .runs import Run
from .script import write_events
from .shear import choose_frames
from .spectrum import keep_worthwhile, spectra
from .tables import Discontinuity, Job, Regularity, ScriptSizes, Tables
from .truncation import fill_domains

_FINEST_PLAN, _COARSEST_PLAN = 1e-11, 1e-3
_BY_ASSET = {"dividend_yield": "dividend"} | {name: name for name in ("sigma", "jump_mean", "jump_vol", "quanto")}
"""The model's field for each of these `Inputs`."""
_REST_OF_JOB = bytes(records.dtype_of(Job).itemsize - records.dtype_of(Inputs).itemsize)


class Schedule(NamedTuple):
    script: Script
    shares: tuple[int, ...]
    """Of the steps, for each period."""


class Details(NamedTuple):
    """What a job's dates add, the bytes being its rows of other tables."""

    dates: Sequence[EventDate]
    schedule: Schedule = Schedule(Script(), (1,))
    sizes: tuple[float, ...] = records.numbers_of(ScriptSizes())
    intervals: bytes = b""
    cubics: bytes = b""
    payments: bytes = b""
    matrices: bytes = b""
    periods: bytes = records.row(PeriodTimes(0.0, 1.0, 1, 0))
    amounts: bytes = b""
    discontinuities: bytes = b""
    formulas: tuple[LoadedFormula, ...] = ()


_NO_DETAILS = Details(())


@dataclass(slots=True)
class _Rows:
    """What its details add to a job's row, and its `Contents`."""

    script: ScriptSizes
    schedule: int
    periods: Range
    amounts: Range
    discontinuities: Range
    contents: Contents


_pack_rows = records.struct_of(_Rows).pack
_RAGGED = {  # In the order of those ranges.
    "periods": records.dtype_of(PeriodTimes),
    "amounts": np.dtype(float),
    "discontinuities": records.dtype_of(Discontinuity),
    "intervals": records.dtype_of(Parameters),
    "cubics": records.dtype_of(Cubic),
    "payments": records.dtype_of(FinalPayment),
    "matrices": records.dtype_of(EventMatrix),
}


@dataclass(frozen=True)
class Jobs:
    """A job for each of the `contracts`."""

    contracts: Sequence[Contract]
    details: dict[int, Details]
    """A plain option on two assets, at a spot in a flat market has none."""
    schedules: list[Schedule]
    tables: Tables
    amounts: np.ndarray
    points: np.ndarray | None = None
    """Those of the contracts, in x, with the shape (jobs, points, axes). The first is repeated to fill a row."""

    def dates_of(self, job: int) -> Sequence[EventDate]:
        return self.details[job].dates if job in self.details else event_dates(self.contracts[job])


def prepare(
    contracts: Sequence[Contract],
    tolerances: Sequence[float],
    steps: int | None = None,
    by_exponentials: bool = False,
    least_tol: float = 0.0,
) -> Jobs:
    """`tolerances` are relative to each contract's scale, and none is planned for less than `least_tol`. With fixed
    `steps` the caller sets the resolution."""
    dates = {
        job: event_dates(part) for job, part in enumerate(contracts) if part.claim or part.region or len(part.spot) > 2
    }
    rows = map(packed_inputs, contracts, tolerances, map(dates.get, range(len(contracts))))
    jobs = records.joined([_REST_OF_JOB.join([*rows, b""])], Job)
    jobs["is_fixed"] = steps is not None
    parameters, layouts = _frames(jobs, max(least_tol, _FINEST_PLAN), steps is not None)
    details = {}
    for job, own in dates.items():
        whole, planned = parameters[job : job + 1], layouts[job : job + 1]
        model, layout, discontinuities = (
            records.record_at(whole, 0),
            records.record_at(planned, 0),
            list[Discontinuity](),
        )
        if model.unsheared:
            layout, discontinuities = unsheared_layout(contracts[job], own, model, layout)
            records.array(planned).view(np.uint8).data[:] = records.row(layout)
        details[job] = _details(contracts[job], own, whole, model, layout, discontinuities, steps)
    prepared = _joined(contracts, details, jobs, parameters, layouts)
    _classify(jobs, parameters, layouts, by_exponentials)
    if len(able := jobs["by_exponentials"].nonzero()[0]):
        usual = records.blank(Run, len(able))
        usual["job"], usual["nodes"] = able, tuning.USUAL_NODES
        keep_worthwhile(prepared.tables, usual, spectra(prepared.tables.specification, usual))
    return prepared


def _frames(jobs: Table[Job], least_tol: float, is_fixed: bool) -> tuple[Table[Parameters], Table[Layout]]:
    """The one choice of frame: sheared, or else with an axis for each asset, whose plans are then only domains."""
    claims = jobs["inputs"]["claim"]
    while True:
        parameters, layouts = records.blank(Parameters, len(jobs)), records.blank(Layout, len(jobs))
        _scale(jobs, least_tol, parameters, layouts)
        if len(unsheared := claims["unsheared"].nonzero()[0]):
            fill_domains(unsheared, parameters, layouts)
        if len(unsheared) == len(jobs):
            return parameters, layouts
        choose_frames((~claims["unsheared"]).nonzero()[0], parameters, layouts, is_fixed)
        if not len(too_deep := _make_room_for_dividends(claims["dividends"], layouts)):
            return parameters, layouts
        claims["unsheared"][too_deep] = True


def _make_room_for_dividends(dividends: np.ndarray, layouts: Table[Layout]) -> np.ndarray:
    """On the grids that are sheared for a ridge. Returns the jobs whose dividends could take all of a price."""
    if not len(paying := (layouts["has_ridge"] & (dividends > 0)).nonzero()[0]):
        return paying
    x_min, x_max = layouts["axes"]["x_min"], layouts["axes"]["x_max"]
    shares = dividends[paying] * np.exp(-tuning.RIDGE_DIVIDENDS * x_min[paying, 0])
    more = -np.log1p(-0.9 * shares.clip(max=1))
    x_min[paying] -= np.outer(more, (2, 1, 0))
    x_max[paying, 1] += more
    return paying[shares >= 1]


@compiled
def _scale(jobs: Table[Job], least_tol: float, parameters: Table[Parameters], layouts: Table[Layout]) -> None:
    for number in range(len(jobs)):
        job, model, layout = jobs[number], parameters[number], layouts[number]
        fill_parameters(job.inputs, model)
        layout.tol = job.inputs.tol
        if not job.is_fixed:
            layout.tol = min(max(layout.tol * _share_for_greeks(job.inputs, model), least_tol), _COARSEST_PLAN)
        layout.truncation = tuning.TRUNCATION_SHARE * layout.tol


@leaf
def _share_for_greeks(inputs: Inputs, model: Parameters) -> float:
    """Of `tol`, to plan for. A kink can be too narrow to matter to the price, and yet be the gamma."""
    width = min(inputs.sigma[0], inputs.sigma[1]) * math.sqrt(2 * (1 - abs(inputs.correlation[0][1])) * inputs.maturity)
    if model.axes > 2 or model.has_region or model.has_levels or not 0 < width < tuning.NARROW_KINK:
        return 1.0
    return min(
        max(width / tuning.NARROW_KINK, tuning.NARROWEST_KINK_SHARE) * max(DEFAULT_TOLERANCE / inputs.tol, 1.0), 1.0
    )


def _details(
    contract: Contract,
    dates: Sequence[EventDate],
    whole: Table[Parameters],
    parameters: Parameters,
    layout: Layout,
    discontinuities: Sequence[Discontinuity] = (),
    steps: int | None = None,
) -> Details:
    """`whole` has the one row of those `parameters`."""
    events = write_events(contract, dates, parameters, layout)
    periods, shares, sizes = periods_of(
        dates, events.script, layout, parameters.jumps, contract.model.has_local_vol, steps
    )
    intervals = interval_rows(contract, contract.model_near_spot, dates, whole, layout.has_inner_barriers)
    return Details(
        dates,
        Schedule(events.script, shares),
        records.numbers_of(sizes),
        *with_cubics(contract, intervals, layout.has_inner_barriers),
        events.payments,
        events.matrices,
        periods,
        np.array(events.amounts).tobytes(),
        records.rows(discontinuities),
        events.formulas,
    )


def _joined(
    contracts: Sequence[Contract],
    details: dict[int, Details],
    jobs: Table[Job],
    parameters: Table[Parameters],
    layouts: Table[Layout],
) -> Jobs:
    """The tables that the details make. Each starts with the rows of a job that has none."""
    listed, numbers, rows = [_NO_DETAILS, *details.values()], dict[Schedule, int](), list[bytes]()
    starts = [0] * len(_RAGGED)
    for own in listed:
        ends = [
            start + len(getattr(own, name)) // kind.itemsize
            for start, (name, kind) in zip(starts, _RAGGED.items(), strict=True)
        ]
        ranges, starts = [edge for pair in zip(starts, ends, strict=True) for edge in pair], ends
        schedule = numbers.setdefault(own.schedule, len(numbers))
        rows.append(_pack_rows(*own.sizes, schedule, *ranges, own.schedule.script.loaded - 1))
    which, contents = np.zeros(len(jobs), np.int64), records.blank(Contents, len(jobs))
    which[list(details)] = range(1, len(listed))
    _fill_rows(records.joined(rows, _Rows), which, jobs, contents)
    periods, amounts, discontinuities, *others = (
        np.frombuffer(bytearray(b"".join([getattr(own, name) for own in listed])), kind)
        for name, kind in _RAGGED.items()
    )
    tables = Tables(jobs, Specification(parameters, layouts, contents, *others), periods, discontinuities)
    points = None if contracts[0].points is None else _points_in_frames(contracts, layouts)
    return Jobs(contracts, details, list(numbers), tables, amounts, points)


def _points_in_frames(contracts: Sequence[Contract], layouts: Table[Layout]) -> np.ndarray:
    """It sets each probe to the furthest of them, so that the window of the results holds them all."""
    points = np.ones((len(contracts), max(len(own.points) for own in contracts), MOST_AXES))
    for row, contract in zip(points, contracts, strict=True):
        own, axes = contract.points / contract.spot, len(contract.spot)
        row[:, :axes], row[: len(own), :axes] = own[0], own
    points = np.log(points)
    points[..., 1] -= layouts["shear"][:, None] * points[..., 0]
    layouts["axes"]["probe"] = np.abs(points).max(axis=1)
    return points


@compiled
def _fill_rows(rows: Table[_Rows], which: np.ndarray, jobs: Table[Job], contents: Table[Contents]) -> None:
    for number in range(len(jobs)):
        job, own = jobs[number], rows[which[number]]
        job.script, job.schedule, contents[number] = own.script, own.schedule, own.contents
        job.periods, job.amounts, job.discontinuities = own.periods, own.amounts, own.discontinuities


@compiled
def _classify(jobs: Table[Job], parameters: Table[Parameters], layouts: Table[Layout], by_exponentials: bool) -> None:
    """Exercise between the dates or a source rules exponentials out. With no discontinuity ADI is as good."""
    for number in range(len(jobs)):
        job, model, layout = jobs[number], parameters[number], layouts[number]
        layout.is_discounted = layout.is_discounted or job.inputs.claim.has_events
        job.regularity, job.zoom = _regularity(job.inputs, model, layout), 1.0
        # Frequent jumps damp a kink themselves, and limit the longest step.
        job.grading = (
            -tuning.EASING if model.american else 1 / (1 + model.jumps / (job.periods.end - job.periods.start))
        )
        is_ruled_out = model.american or job.script.has_source or job.regularity == Regularity.SMOOTH
        job.by_exponentials = by_exponentials and not is_ruled_out


@leaf
def _regularity(inputs: Inputs, model: Parameters, layout: Layout) -> Regularity:
    if is_concave(model):
        return Regularity.RIDGE if layout.has_ridge else Regularity.CROSSED_RIDGE
    most, resolved = max(layout.axes[0].nodes, layout.axes[1].nodes, layout.axes[2].nodes), 0
    for k in range(model.axes):
        resolved += layout.axes[k].nodes * (inputs.weights[k] != 0) > tuning.SQUARE_ASPECT * most
    is_aligned = resolved < 2
    if model.american:
        is_aligned |= model.strike == 0 and abs(layout.shear - 1) < tuning.SQUARE_ASPECT  # The boundary has s₁ ∝ s₂.
        return Regularity.ALIGNED if is_aligned and not model.has_region else Regularity.AMERICAN
    if model.early:
        return Regularity.BERMUDAN
    if model.has_choices:
        return Regularity.CALLABLE_ALIGNED if is_aligned else Regularity.CALLABLE
    if layout.has_barriers or layout.has_inner_barriers:
        return Regularity.BARRIER
    return Regularity.DATED if model.unsheared or not model.closed_form else Regularity.SMOOTH


@leaf
def zoom(job: Job, layout: Layout, factor: float) -> None:
    """Draw its grid in on the spot, and its steps on today, to tell the spot from an exercise boundary."""
    job.zoom *= factor
    job.grading = -(tuning.EASING - math.log10(job.zoom))
    for k in range(job.inputs.axes):
        plan = layout.axes[k]
        main = plan.points[plan.main_point]
        # A point that lay elsewhere left wider cells at the spot. Cells that nothing crosses are left wide: narrow
        # ones would only magnify the rounding in the Greeks.
        main.width = factor * math.hypot(main.width, main.centre) if plan.nodes else main.width
        main.centre, plan.probe = 0.0, factor * plan.probe


def gathered(sources: Sequence[tuple[Jobs, int]]) -> Jobs:
    """Copies of these jobs as they now are, in one set of tables."""
    details = {number: jobs.details[job] for number, (jobs, job) in enumerate(sources) if job in jobs.details}
    rows = ((jobs.tables.jobs, *jobs.tables.specification[:2]) for jobs, _ in sources)
    slices = ([table[job : job + 1] for table in tables] for tables, (_, job) in zip(rows, sources, strict=True))
    jobs, parameters, layouts = map(records.concatenated, zip(*slices, strict=True))
    return _joined([own.contracts[job] for own, job in sources], details, jobs, parameters, layouts)


def with_intensities(jobs: Jobs, intensities: dict[int, float]) -> Jobs:
    """The same frames, grids and steps, with another jump intensity for some of the jobs."""
    copy = gathered([(jobs, job) for job in range(len(jobs.contracts))]) if intensities else jobs
    contracts, specification = list(copy.contracts), copy.tables.specification
    for job, intensity in intensities.items():
        contracts[job] = replace(contracts[job], model=replace(contracts[job].model, jump_intensity=intensity))
        specification.parameters["jumps"][job] = jumps = intensity * contracts[job].option.maturity
        specification.intervals["jumps"][slice(*specification.contents["intervals"][job].tolist())] = jumps
    return replace(copy, contracts=contracts)


def on_grid_of(
    planned: Jobs, contracts: Sequence[Contract], near: Sequence[Merton], averages: Sequence[Merton]
) -> Jobs:
    """The one `planned` job under each of these contracts' models. Each comes with a model `near` the spot, and that
    one's `averages` over the life. They keep the frame and the grid, and share the script unless their dates differ."""
    jobs, count = records.array(planned.tables.jobs).repeat(len(contracts)), len(contracts)
    inputs, axes = jobs["inputs"], len(contracts[0].spot)
    for column, name in _BY_ASSET.items():
        inputs[column][:, :axes] = [getattr(own, name) for own in averages]
    for column, name in (("correlation", "rho"), ("jump_correlation", "jump_rho")):
        inputs[column] = [correlations.matrix_of(getattr(own, name)) for own in averages]
    for name in ("rate", "jump_intensity"):
        inputs[name] = [getattr(own, name) for own in averages]
    parameters, layouts = records.blank(Parameters, count), records.array(planned.tables.specification.layouts)
    _scale(jobs, _FINEST_PLAN, parameters, records.blank(Layout, count))
    layout, settlement = records.record_at(layouts, 0), contracts[0].own_claim.settlement
    details, scripts, intervals = dict[int, Details](), dict[Hashable, Details](), dict[Hashable, np.ndarray]()
    for job, contract in enumerate(contracts):
        model, whole = contract.model, parameters[job : job + 1]
        rate = model.rate if settlement.lag or settlement.lags else None
        if (key := (*pillars_within(model, contract.option.maturity), model.cash_dividends, rate)) not in scripts:
            scripts[key] = _details(contract, event_dates(contract), whole, records.record_at(whole, 0), layout)
        if (rows := intervals.get(alike := (key, id(near[job])))) is None:
            rows = intervals[alike] = interval_rows(
                contract, near[job], scripts[key].dates, whole, layout.has_inner_barriers
            )
        written, cubics = with_cubics(contract, rows, layout.has_inner_barriers)
        details[job] = scripts[key]._replace(intervals=written, cubics=cubics)
    return _joined(contracts, details, jobs, parameters, layouts.repeat(count))
