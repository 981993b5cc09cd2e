"""Planning the steps of `stepping.exponential`: the degree of each, and where the jumps fall between them.

With constant coefficients A and J commute, so exp(Δt (A + J)) = exp(ΔtJ) exp(ΔtA) between two dates. They are split
only at a continuous barrier, under a local volatility, and where many short periods share their jumps. Each level
shortens those intervals, so that the error of splitting shows between the levels.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.base import LAG_SIZE, STEP_SIZE
from ..space.default.tables import Layout, Parameters
from ..stepping.clock import PeriodTimes
from ..stepping.exponential import NO_ROW, chebyshev_coefficients
from ..support.compiled import compiled, helper, leaf, table_maker
from ..support.records import Table
from . import tuning
from .runs import Run, Series, count_work
from .spectrum import LARGEST_PECLET, PECLET, RADIUS
from .tables import Job, Tables

_LARGEST_JUMP = 1.3
"""A difference across a jump can exceed the value itself."""
_RUNG = 1.08
"""z and the errors are rounded up to powers of this, so that like steps have the same coefficients."""
_STEPS_COMPARED = 8
_WIDEST, _WIDEST_IN_ROOT = math.pi / 2, math.pi * 3**1.5 / 8
"""The widest gap between Gauss's points, over that between as many even ones."""


@dataclass(slots=True)
class StepPlan:
    """A `Step` of that period, and then what its rows of the clock are made from."""

    period: int
    row: int
    degree: int
    jump_row: int
    jump_terms: int
    weight_row: int
    size: float
    z: float
    error: float
    peclet: float
    jump_time: float
    weight: float


@dataclass(slots=True)
class _Cut:
    """A period has so many `steps`. All but the last of them end on a jump, and so does that unless it `is_split`."""

    steps: int
    pieces: int
    is_split: bool
    is_gaussian: bool
    """Whether the jumps fall on the points of Gauss's rule, and not evenly."""
    is_in_root: bool
    """Whether that rule is in the square root of the time from today."""
    jump_time: float
    """The δ of all its jumps."""


_blank_steps, _blank_cuts = table_maker(StepPlan), table_maker(_Cut)


@compiled
def plan_exponentials(
    tables: Tables, runs: Table[Run], spectra: np.ndarray, plans: Table[StepPlan], clocks: np.ndarray, rows: np.ndarray
) -> None:
    """Fill the `series` and the work of these runs. Once that is known, there may be room for all their `plans`, and
    for their rows of the `clocks`, from those `rows`."""
    specification, interval, planned = tables.specification, 0, 0
    for index in range(len(runs)):
        run, job = runs[index], tables.jobs[runs[index].job]
        model = specification.parameters[run.job]
        layout = specification.layouts[run.job]
        contents = specification.contents[run.job]
        periods = tables.periods[job.periods.start : job.periods.end]
        error = tuning.SERIES_SHARE * layout.tol / 2 ** min(run.level, 4)
        steps = _steps_of(run, job, model, layout, periods, spectra[interval:], error)
        _write_series(steps, model, error, run.series, clocks[rows[index] :] if len(clocks) else clocks)
        count_work(run, job, contents)
        for number in range(len(steps) if len(plans) else 0):
            plans[planned + number] = steps[number]
        interval, planned = interval + max(contents.intervals.end - contents.intervals.start, 1), planned + len(steps)


@helper
def _steps_of(
    run: Run,
    job: Job,
    model: Parameters,
    layout: Layout,
    periods: Table[PeriodTimes],
    spectrum: np.ndarray,
    error: float,
) -> Table[StepPlan]:
    cuts, found, shared_until = _blank_cuts(len(periods)), 0, 0
    for number in range(len(periods)):
        cuts[number].jump_time = _length(periods[number])
    for number in range(len(periods)):
        period, is_last = periods[number], number == len(periods) - 1
        if period.sharing:
            shared_until = number + period.sharing
            _share_jumps(periods[number:shared_until], run.steps, cuts[number:])
        _fill_cut(run, job, model, layout, period, spectrum, number < shared_until, is_last, cuts[number])
        found += cuts[number].steps
    steps, found = _blank_steps(found), 0
    for number in range(len(periods)):
        period, cut = periods[number], cuts[number]
        length, radius, peclet = _length(period), spectrum[period.interval, RADIUS], spectrum[period.interval, PECLET]
        for index in range(cut.steps):
            step, (size, share), factor = steps[found + index], _shares(cut, index), _decay_factor(period)
            if found + index == len(steps) - 1:  # Theta applies A to what the last step leaves.
                factor = 1 / max(length / cut.pieces * radius, 1.0)
            step.period, step.size, step.jump_time = number, length * size, _tidy(cut.jump_time) * share
            step.z = _rounded_up(max(step.size * radius / 2, 1e-3))
            step.error = _rounded_up(min(factor * error, tuning.LARGEST_WAVE))
            step.peclet, step.weight = math.ceil(4 * math.sqrt(peclet * step.size)) / 4, length * share * run.is_adjoint
        found += cut.steps
    return steps


@leaf
def _tidy(time: float) -> float:
    """So that periods that are meant to be equal are."""
    return round(time * 1e12) / 1e12


@leaf
def _length(period: PeriodTimes) -> float:
    return _tidy(period.end - period.start)


@leaf
def _rounded_up(value: float) -> float:
    return _RUNG ** float(math.ceil(math.log(value) / math.log(_RUNG)))


@leaf
def _decay_factor(period: PeriodTimes) -> float:
    """A polynomial's error is in the short waves, which decay before today. So it may be this many times as large."""
    periods_away, factor = (1 - period.end) / _length(period), 1.0
    for larger in tuning.DECAY_FACTORS:
        factor = larger if larger < periods_away / tuning.DECAY_PERIODS else factor
    return factor


@helper
def _share_jumps(periods: Table[PeriodTimes], intervals: int, cuts: Table[_Cut]) -> None:
    """What a jump is worth varies smoothly only among like periods. A weekday standing for a weekend would leave an
    error of first order in the gaps, which no level would show."""
    count = intervals * max(round(tuning.SPANS_IN_A_LIFE * _tidy(periods[-1].end - periods[0].start)), 1)
    waiting, alike, left = np.arange(len(periods)), np.empty(len(periods), np.int64), len(periods)
    while left:
        first, found, others = waiting[0], 0, 0
        for at in range(left):
            if _are_alike(periods, first, waiting[at]):
                alike[found], found = waiting[at], found + 1
            else:
                waiting[others], others = waiting[at], others + 1
        _share_among(periods, alike[:found], count, cuts)
        left = others


@leaf
def _are_alike(periods: Table[PeriodTimes], one: int, other: int) -> bool:
    """In their own lengths, and in those of their neighbours."""
    for away in range(-1, 2):
        first = periods[min(max(one + away, 0), len(periods) - 1)]
        second = periods[min(max(other + away, 0), len(periods) - 1)]
        if abs(_length(first) - _length(second)) > tuning.LIKE_LENGTHS * _length(first):
            return False
    return True


@leaf
def _share_among(periods: Table[PeriodTimes], numbers: np.ndarray, count: int, cuts: Table[_Cut]) -> None:
    """A few of those take all, with the weights of the trapezoidal rule. They lie closer towards both ends."""
    last, lower = len(numbers) - 1, 0
    for k in range(1, count + 1 if count < last else 0):
        upper = round(last * (k / count + math.sin(math.pi / 2 * (k / count)) ** 2) / 2)
        before, after = numbers[lower], numbers[upper]
        start, end = periods[before].start + periods[before].end, periods[after].start + periods[after].end
        for between in numbers[lower + 1 : upper]:
            share = (periods[between].start + periods[between].end - start) / (end - start)
            cuts[before].jump_time += (1 - share) * cuts[between].jump_time
            cuts[after].jump_time += share * cuts[between].jump_time
            cuts[between].jump_time = 0.0
        lower = upper


@leaf
def _fill_cut(
    run: Run,
    job: Job,
    model: Parameters,
    layout: Layout,
    period: PeriodTimes,
    spectrum: np.ndarray,
    is_shared: bool,
    is_last: bool,
    cut: _Cut,
) -> None:
    """Where the operators do not commute, the jumps fall on the points of Gauss's rule (Laskar and Robutel).
    One point is Strang's splitting. The adjoint takes its sums there, which are constant if they do commute."""
    has_barriers, is_local = layout.has_barriers or layout.has_inner_barriers, job.inputs.claim.has_local_vol
    length, points, is_refined = _length(period), 0, (has_barriers or is_local) and not is_shared
    if is_refined and model.jumps:
        points = _gauss_points(run, job, length, has_barriers)
    if run.is_adjoint and (has_barriers or is_local):
        points = max(points, round(math.sqrt(spectrum[period.interval, RADIUS] * length) / tuning.QUADRATURE_STIFFNESS))
    # The chance to survive beside a barrier falls as 1 / √t, for which the rule in t is only of first order.
    cut.is_in_root = run.is_adjoint and has_barriers and is_last and points > 1
    points += cut.is_in_root * run.level  # So that its error shows, even between levels of nearly as many nodes.
    convected = math.ceil(spectrum[period.interval, PECLET] * length / LARGEST_PECLET**2)
    cut.pieces, cut.is_gaussian = max(convected, math.ceil(model.jumps * cut.jump_time), 1), points > 0
    # Ending on a diffusion also damps the jump mesh's waves before the Greeks are read.
    cut.is_split = cut.is_gaussian or (model.jumps > 0 and (is_last or (is_local and cut.jump_time > 0)))
    widest = _WIDEST_IN_ROOT if cut.is_in_root else _WIDEST
    cut.steps = cut.is_split + (
        max(points, math.ceil(widest * (cut.pieces - 1)) + 1) if cut.is_gaussian else cut.pieces
    )


@leaf
def _gauss_points(run: Run, job: Job, length: float, has_barriers: bool) -> int:
    """In place of equal intervals, whose error is of second order. Theirs is of third order at a barrier, and else of
    fourth. They grow from level to level, so that it shows."""
    intervals = run.steps * max(round(tuning.SPANS_IN_A_LIFE * length), 1)
    if has_barriers:
        return math.ceil(intervals ** (2 / 3) - 1e-6)
    # A pillar leaves no kink, and short periods need fewer than long ones.
    intervals = min(intervals, math.ceil(run.steps * length / job.script.usual_length - 1e-6))
    return min(max(round(math.sqrt(intervals)), run.level), intervals)


@leaf
def _shares(cut: _Cut, index: int) -> tuple[float, float]:
    """Of the period: this step's diffusion, and the jumps that follow it."""
    is_last = index == cut.steps - 1
    if not cut.is_gaussian:
        is_half = cut.is_split and (index == 0 or is_last)
        return (0.5 if is_half else 1.0) / cut.pieces, 0.0 if cut.is_split and is_last else 1 / cut.pieces
    point, weight = (1.0, 0.0) if is_last else _point_of(cut, index)
    return _tidy(point - (_point_of(cut, index - 1)[0] if index else 0.0)), _tidy(weight)


@leaf
def _point_of(cut: _Cut, index: int) -> tuple[float, float]:
    """With its weight. The period runs towards today, so the rule in √t has t = (1 − u)²."""
    u, weight = _gauss_legendre(cut.steps - 1, index)
    return (1 - (1 - u) ** 2, 2 * (1 - u) * weight) if cut.is_in_root else (u, weight)


@leaf
def _gauss_legendre(points: int, index: int) -> tuple[float, float]:
    """A point and its weight on the unit interval, by Newton's method on Legendre's polynomial."""
    x, slope = -math.cos(math.pi * (index + 0.75) / (points + 0.5)), 0.0
    for _ in range(5):
        value, before = x, 1.0
        for k in range(2, points + 1):
            value, before = ((2 * k - 1) * x * value - (k - 1) * before) / k, value
        slope = points * (before - x * value) / (1 - x * x)
        x -= value / slope
    return (1 + x) / 2, 1 / ((1 - x * x) * slope**2)


@leaf
def _jump_terms(model: Parameters, time: float, error: float) -> tuple[int, float]:
    """And what they leave out. The first term left out is (λδ)ᵏ / k! times a kth difference of the value, and 1 / δ of
    them add up. That difference goes with the size of a jump over the deviation of half the life."""
    size = 0.0
    for asset in model.assets:
        square = asset.jump_mean**2 + asset.jump_vol**2
        size = max(size, 2 * square / (asset.deviation**2 + model.jumps * square + 1e-300))
    ratio = model.jumps * time * min(math.sqrt(size), _LARGEST_JUMP)
    terms, left_out = 1, tuning.JUMP_DIFFERENCE * ratio**2 / 2
    while left_out > tuning.JUMP_SERIES_SHARES * error * time:
        terms, left_out = terms + 1, left_out * ratio / (terms + 2)
    return terms, left_out / time


@leaf
def _earlier_twin(steps: Table[StepPlan], number: int) -> int:
    """A recent step with the same diffusion, or −1."""
    step = steps[number]
    for earlier in range(number - 1, max(number - 1 - _STEPS_COMPARED, -1), -1):
        other = steps[earlier]
        if (other.size, other.z, other.error, other.peclet) == (step.size, step.z, step.error, step.peclet):
            return earlier
    return -1


@helper
def _write_series(steps: Table[StepPlan], model: Parameters, error: float, series: Series, clock: np.ndarray) -> None:
    """Give each step its degree, its terms and its rows, and write those if there is a `clock`."""
    row = series.products = series.jump_products = 0
    squares = of_jumps = 0.0
    for number in range(len(steps)):
        step, twin = steps[number], _earlier_twin(steps, number)
        if twin >= 0:
            step.row, step.degree = steps[twin].row, steps[twin].degree
        else:
            coefficients = chebyshev_coefficients(step.z, step.error, step.peclet)
            step.row, step.degree, row = row, len(coefficients) - 1, row + len(coefficients)
            for k in range(len(coefficients) if len(clock) else 0):
                clock[row - 1 - k, STEP_SIZE], clock[row - 1 - k, LAG_SIZE] = 2 * step.size / step.z, coefficients[k]
        if twin >= 0 and (steps[twin].jump_time, steps[twin].weight) == (step.jump_time, step.weight):
            other = steps[twin]
            step.jump_row, step.jump_terms, step.weight_row = other.jump_row, other.jump_terms, other.weight_row
        else:
            step.jump_terms, left_out = (
                _jump_terms(model, step.jump_time, error) if model.jumps * step.jump_time else (0, 0.0)
            )
            step.jump_row, row, of_jumps = row, row + step.jump_terms, max(of_jumps, left_out)
            for k in range(1, step.jump_terms + 1 if len(clock) else 0):
                clock[row - k, STEP_SIZE] = step.jump_time / k
            step.weight_row, row = row if step.weight else NO_ROW, row + (step.weight > 0)
            if step.weight and len(clock):
                clock[step.weight_row, STEP_SIZE] = step.weight
        series.products, series.jump_products = series.products + step.degree, series.jump_products + step.jump_terms
        squares += step.degree**2
    series.steps, series.rows, series.error, series.degrees = len(steps), row, error + of_jumps, math.sqrt(squares)
