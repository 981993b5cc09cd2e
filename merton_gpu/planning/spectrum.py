"""Bounds on the spectrum of the differential operator A, which say whether exponentials should step, and how."""

import math

import numpy as np

from ..space.default.frame import diffusion_law, largest_rho, shifts
from ..space.default.grid import axis_of, fill_nodes
from ..space.default.tables import Cubic, Layout, Parameters, Specification, cubics_of, intervals_of
from ..space.default.volatility import local_factors
from ..stepping.clock import PeriodTimes
from ..support.compiled import compiled, helper, leaf
from ..support.records import Table
from . import tuning
from .runs import Run
from .tables import Tables

RADIUS, PECLET = range(2)
LARGEST_PECLET = 1.5
"""In one step. Beyond it the polynomial would magnify its own rounding."""

_FIVE_POINT_RADIUS = 8 / 3
"""Times σ² / h²."""
_NARROW_MIXED, _WIDE_MIXED, _MARGIN = 0.04, 0.18, 0.02
"""The mixed term adds at most this share: on five points, and on seven times (Σ |ρ|)² over the other axes."""
_FIVE_POINT_SLOPE = 1.5
_ANGLE_AT_BARRIER = 0.15
"""Times ρ⁴. Beside a continuous barrier the mixed term makes A's eigenvalues complex: measured on dense matrices,
arccos(1 + 2λ/Λ) has about this imaginary part."""


@compiled
def spectra(specification: Specification, runs: Table[Run]) -> np.ndarray:
    """For each run and each of its coefficient intervals: Λ; and the squared Péclet number μᵀΣ⁻¹μ, plus terms for
    growth and barriers."""
    row = 0
    for run in runs:
        row += len(intervals_of(specification, run.job))
    bounds, row = np.zeros((row, 2)), 0
    for run in runs:
        layout, intervals = specification.layouts[run.job], intervals_of(specification, run.job)
        for k in range(intervals[0].axes):
            x = np.empty(run.nodes[k])
            fill_nodes(axis_of(layout, k, len(x)), x)
            for number in range(len(intervals)):
                cubics = cubics_of(specification, run.job, intervals[number].assets[k])
                _add_axis(intervals[number], layout, k, x, cubics, run.is_mapped, bounds[row + number])
        for interval in intervals:
            _add_rest(interval, layout, bounds[row])
            row += 1
    return bounds


@helper
def _add_axis(
    interval: Parameters,
    layout: Layout,
    axis: int,
    x: np.ndarray,
    cubics: Table[Cubic],
    is_mapped: bool,
    bound: np.ndarray,
) -> None:
    """Its part of Λ; and what a local volatility adds to the squared Péclet number, at the node where that is most."""
    both = shifts(interval, layout)
    variance, shift = diffusion_law(interval, layout.shear, both).variance[axis], both[axis]
    asset, rho = interval.assets[axis], 0.0
    for other in range(interval.axes):
        rho += abs(interval.correlation[axis][other]) * (other != axis)
    per_variance = _FIVE_POINT_RADIUS * (1 + _MARGIN + (_WIDE_MIXED * rho**2 if is_mapped else _NARROW_MIXED))
    factors, radius, peclet = local_factors(cubics, x)[0], 0.0, 0.0
    for i in range(len(x)):
        cell = min(x[max(i, 1)] - x[max(i, 1) - 1], x[min(i + 1, len(x) - 1)] - x[min(i + 1, len(x) - 1) - 1])
        local, mean = variance * factors[i], shift + 0.5 * variance * factors[i]
        mean += asset.quanto * asset.deviation * (math.sqrt(factors[i]) - 1)
        radius = max(radius, per_variance * local / cell**2 + _FIVE_POINT_SLOPE * abs(mean) / cell)
        peclet = max(peclet, mean**2 / (local + 1e-100) - (shift + 0.5 * variance) ** 2 / (variance + 1e-100))
    bound[RADIUS] += radius
    bound[PECLET] += peclet if len(cubics) else 0.0


@leaf
def _add_rest(interval: Parameters, layout: Layout, bound: np.ndarray) -> None:
    shift, rate = shifts(interval, layout), interval.rate * layout.is_discounted
    mean, variance, covariance, (with_first, with_second) = diffusion_law(interval, layout.shear, shift)
    regression = covariance / (variance[0] + 1e-100)
    residual = max(variance[1] - regression * covariance, 0.0) + 1e-100
    second = mean[1] - regression * mean[0]
    bound[RADIUS] += abs(rate)
    bound[PECLET] += mean[0] ** 2 / (variance[0] + 1e-100) + second**2 / residual
    if interval.axes > 2:  # The next step of Cholesky's elimination.
        on_first, left = with_first / (variance[0] + 1e-100), with_second - regression * with_first
        on_second = left / residual if residual > 1e-12 * variance[1] + 1e-99 else 0.0
        last = max(variance[2] - on_first * with_first - on_second * left, 0.0) + 1e-100
        bound[PECLET] += (mean[2] - on_first * mean[0] - on_second * second) ** 2 / last
    bound[PECLET] += 2 * max(max(-shift[0], 0.0) + max(-shift[1], 0.0) + max(-shift[2], 0.0) - rate, 0.0)
    if layout.has_barriers or layout.has_inner_barriers:
        squared_rho = covariance**2 / (variance[0] * variance[1] + 1e-100)
        squared_rho = largest_rho(interval) ** 2 if interval.axes > 2 else squared_rho
        bound[PECLET] += 0.5 * bound[RADIUS] * (_ANGLE_AT_BARRIER * squared_rho**2) ** 2


@compiled
def keep_worthwhile(tables: Tables, runs: Table[Run], bounds: np.ndarray) -> None:
    """The jobs of these runs, on grids of the usual size, keep exponentials unless convection, frequent jumps, a few
    very fine cells or a barrier beside the spot favour ADI."""
    row = 0
    for run in runs:
        job, contents = tables.jobs[run.job], tables.specification.contents[run.job]
        model, layout = tables.specification.parameters[run.job], tables.specification.layouts[run.job]
        periods = tables.periods[job.periods.start : job.periods.end]
        job.by_exponentials = _is_worthwhile(periods, model.jumps, bounds[row:]) and not (
            model.jumps and not model.has_region and _is_beside_barrier(periods, model, layout)
        )
        row += max(contents.intervals.end - contents.intervals.start, 1)


@leaf
def _is_beside_barrier(periods: Table[PeriodTimes], model: Parameters, layout: Layout) -> bool:
    """At a distance d from a barrier, gamma balances the jumps of the next d² / σ² years. If that is a small part of a
    period, no level splits the jumps finely enough to show the error."""
    reached = math.inf
    for k in range(model.axes):
        axis, variance = layout.axes[k], model.assets[k].deviation ** 2 + 1e-300
        if axis.barrier_below or axis.has_inner_barrier:
            reached = min(reached, (axis.x_min if axis.barrier_below else axis.inner_barrier) ** 2 / variance)
        if axis.barrier_above:
            reached = min(reached, axis.x_max**2 / variance)
    longest = 0.0
    for period in periods:
        length = period.end - period.start
        longest = max(longest, length) if 1 - period.end < tuning.SPLIT_RESOLUTION * length else longest
    return reached < tuning.SPLIT_RESOLUTION * longest


@leaf
def _is_worthwhile(periods: Table[PeriodTimes], jumps: float, bounds: np.ndarray) -> bool:
    stiffness = 0.0
    for period in periods:
        length = period.end - period.start
        if not length * max(bounds[period.interval, PECLET] / LARGEST_PECLET**2, jumps) <= tuning.MOST_PIECES:
            return False
        stiffness += math.sqrt(bounds[period.interval, RADIUS] * length) / len(periods)
    return stiffness <= tuning.MOST_STIFFNESS
