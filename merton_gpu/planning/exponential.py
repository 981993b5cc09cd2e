"""Planning the steps of `stepping.exponential`: the degree of each, and where the jumps fall between them.

With constant coefficients A and J commute, so exp(Δt (A + J)) = exp(ΔtJ) exp(ΔtA) between two dates. They are split,
with an error of second order, only at a continuous barrier, under a local volatility, and where many short periods
share their jumps. Each level halves those intervals, so that error shows between the levels.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from ..space.default.frame import diffusion_law, shifts
from ..space.default.grid import axis_of, fill_nodes
from ..space.default.tables import Cubic, Grids, Parameters, cubics_of, intervals_of
from ..space.default.volatility import local_factors
from ..stepping.exponential import Step, Steps, chebyshev_coefficients
from ..stepping.script import Script
from ..support.compiled import any_int, compiled, helper
from ..support.records import Table
from . import tuning

_FIVE_POINT_RADIUS = 1.06 * 8 / 3
"""Times σ² / h². The mixed term adds at most 5%, at a correlation of ±1."""
_FIVE_POINT_SLOPE = 1.5
_LARGEST_PECLET = 1.5
"""In one step. Beyond it the polynomial would magnify its own rounding."""
_ANGLE_AT_BARRIER = 0.15
"""Times ρ⁴. Beside a continuous barrier the mixed term makes A's eigenvalues complex: measured on dense matrices,
arccos(1 + 2λ/Λ) has about this imaginary part."""
_LARGEST_JUMP = 1.3
"""A difference across a jump can exceed the value itself."""
_RUNG = 1.08
"""z and the errors are rounded to powers of this, so that the coefficients and programs are few."""
_ROUNDING = 2e-16
"""Times the square of a step's degree."""


class Exponential(NamedTuple):
    steps: Steps
    rows: np.ndarray
    """Of the clock: step sizes and lags."""
    products: int
    """With A, for each layer."""
    jump_products: int
    error: float
    """What the two series leave out."""


class Periods(NamedTuple):
    """What the levels of a job share. Time is in maturities, from maturity back."""

    lengths: list[float]
    intervals: list[int]
    shared: list[tuple[int, int]]
    """The ranges of periods that may share their jumps."""
    has_barriers: bool
    is_local: bool
    jumps: float
    relative_jump: float
    """The size of a jump over the deviation of half the life."""

    @property
    def spans(self) -> int:
        """The ranges of time that each get their own jump products: those that are `cut`, and `shared`."""
        return max(sum(self.cut) + len(self.shared), 1)

    @property
    def usual_length(self) -> float:
        """Half of the life is in periods that are no longer."""
        lengths = np.sort(self.lengths)
        return float(lengths[np.searchsorted(lengths.cumsum(), 0.5)])

    @property
    def cut(self) -> list[bool]:
        """Whether each period is cut into more steps from level to level, since A and J do not commute in it."""
        is_cut = [self.has_barriers or self.is_local] * len(self.lengths)
        for start, end in self.shared:
            is_cut[start:end] = [False] * (end - start)
        return is_cut


def periods_of(
    ends: Sequence[float], maturity: float, script: Script, has_barriers: bool, is_local: bool, own: Parameters
) -> Periods:
    """Jumps are shared across dates with the usual moves, or with none."""
    one_jump = np.square([(own.jump_mean1, own.jump_vol1), (own.jump_mean2, own.jump_vol2)]).sum(axis=1)
    whole, jumps = np.square([own.deviation1, own.deviation2]) + own.jumps * one_jump, own.jumps
    relative_jump = min(math.sqrt((2 * one_jump / (whole + 1e-300)).max()), _LARGEST_JUMP)
    lengths, shared = [round(end - start, 12) for start, end in pairwise(ends)], []
    if jumps and not has_barriers and len(lengths) >= tuning.FEWEST_SHARING:
        moves = [period.moves for period in script.periods]
        ((usual, _),) = Counter(moves[1:]).most_common(1)
        is_long = [length * max(maturity, jumps) > tuning.LONGEST_SHARING for length in lengths]
        starts = [k for k, made in enumerate(moves) if not k or made not in ((), usual) or is_long[k] or is_long[k - 1]]
        shared = [
            (start, end) for start, end in pairwise([*starts, len(moves)]) if end - start >= tuning.FEWEST_SHARING
        ]
    return Periods(
        lengths, [period.interval for period in script.periods], shared, has_barriers, is_local, jumps, relative_jump
    )


@helper
def _nodes(grids: Grids, solve: int, axis: int) -> np.ndarray:
    x = np.empty(grids.nodes[solve, axis])
    fill_nodes(axis_of(grids, solve, axis), x)
    return x


@helper
def _along_axis(x: np.ndarray, cubics: Table[Cubic], variance: float, shift: float) -> tuple[float, float]:
    """Its part of Λ; and what a local volatility adds to the squared Péclet number, at the node where that is most."""
    factors, radius, peclet = local_factors(cubics, x)[0], 0.0, 0.0
    for i in range(len(x)):
        cell = min(x[max(i, 1)] - x[max(i, 1) - 1], x[min(i + 1, len(x) - 1)] - x[min(i + 1, len(x) - 1) - 1])
        own, mean = variance * factors[i], shift + 0.5 * variance * factors[i]
        radius = max(radius, _FIVE_POINT_RADIUS * own / cell**2 + _FIVE_POINT_SLOPE * abs(mean) / cell)
        peclet = max(peclet, mean**2 / (own + 1e-100) - (shift + 0.5 * variance) ** 2 / (variance + 1e-100))
    return radius, peclet if len(cubics) else 0.0


@compiled
def spectra(grids: Grids) -> np.ndarray:
    """For each coefficient interval: Λ; and the squared Péclet number μᵀΣ⁻¹μ plus terms for growth and barriers."""
    bounds = np.empty((len(grids.intervals), 2))
    for b in range(len(grids.layouts)):
        layout, row = grids.layouts[b], grids.interval_starts[b]
        x1, x2 = _nodes(grids, b, any_int(0)), _nodes(grids, b, any_int(1))
        for interval in intervals_of(grids, b):
            shift1, shift2 = shifts(interval, layout)
            law, rate = diffusion_law(interval, layout.shear, shift1, shift2), interval.rate * layout.is_discounted
            radius1, more1 = _along_axis(x1, cubics_of(grids, b, interval, any_int(0)), law.variance1, shift1)
            radius2, more2 = _along_axis(x2, cubics_of(grids, b, interval, any_int(1)), law.variance2, shift2)
            bounds[row, 0] = radius = radius1 + radius2 + abs(rate)
            lean = law.covariance / (law.variance1 + 1e-100)
            across = max(law.variance2 - lean * law.covariance, 0.0) + 1e-100
            peclet = law.mean1**2 / (law.variance1 + 1e-100) + (law.mean2 - lean * law.mean1) ** 2 / across
            bounds[row, 1] = peclet + more1 + more2 + 2 * max(max(-shift1, 0.0) + max(-shift2, 0.0) - rate, 0.0)
            has_edges = layout.barrier_below1 or layout.barrier_above1 or layout.barrier_below2 or layout.barrier_above2
            if has_edges or layout.has_inner1 or layout.has_inner2:
                squared_rho = law.covariance**2 / (law.variance1 * law.variance2 + 1e-100)
                bounds[row, 1] += 0.5 * radius * (_ANGLE_AT_BARRIER * squared_rho**2) ** 2
            row += 1
    return bounds


def is_worthwhile(periods: Periods, spectrum: np.ndarray) -> bool:
    """On a grid of the usual size. Otherwise convection, frequent jumps or a few very fine cells favour ADI."""
    radii, peclets = spectrum[periods.intervals].T * periods.lengths
    pieces = np.maximum(peclets / _LARGEST_PECLET**2, np.multiply(periods.jumps, periods.lengths))
    return bool(pieces.max() <= tuning.MOST_PIECES and np.sqrt(radii).mean() <= tuning.MOST_STIFFNESS)


def _rounded_up(value: float) -> float:
    return _RUNG ** math.ceil(math.log(value, _RUNG))


def _jump_times(periods: Periods, steps: int) -> list[float]:
    """For each period, the δ of its jumps. Where they are shared, these are the weights of the trapezoidal rule on a
    few periods, which lie closer towards both ends."""
    times = np.array(periods.lengths)
    for start, end in periods.shared:
        lengths = times[start:end]
        count = steps * max(round(tuning.SPANS_IN_A_LIFE * lengths.sum()), 1)
        if count < end - start - 1:
            middles, even = lengths.cumsum() - lengths / 2, np.arange(count + 1) / count
            nodes = np.unique(np.rint((end - start - 1) * (even + np.sin(np.pi / 2 * even) ** 2) / 2).astype(int))
            lower, share = np.divmod(np.interp(middles, middles[nodes], np.arange(len(nodes))), 1)
            weights = np.bincount(
                np.append(lower, lower + 1).astype(int), np.append(1 - share, share) * np.tile(lengths, 2)
            )
            lengths[:], lengths[nodes] = 0.0, weights[: len(nodes)]
    return times.round(12).tolist()


@lru_cache(256)
def _gauss_legendre(points: int) -> tuple[list[float], list[float]]:
    """On the unit interval: the gaps that its points leave, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (np.diff([-1, *nodes, 1]) / 2).round(13).tolist(), (weights / 2).round(13).tolist()


def _cuts(
    periods: Periods, pieces: int, is_split: bool, stiffness: float, is_adjoint: bool
) -> tuple[list[float], list[float]]:
    """As shares of a period: its diffusions, and the jumps that follow each. The adjoint takes its sums at those. They
    are constant in a period if the operators commute, and else need a quadrature that is dense at both ends."""
    points = round(math.sqrt(stiffness) / tuning.QUADRATURE_STIFFNESS)
    if is_adjoint and (periods.has_barriers or periods.is_local) and points:
        return _gauss_legendre(max(points, math.ceil(math.pi / 2 * (pieces - 1)) + 1))
    even = [1 / pieces] * pieces
    return [even[0] / 2, *even[1:], even[0] / 2] if is_split else even, even


def plan_exponential(
    periods: Periods, spectrum: np.ndarray, steps: int, error: float, is_adjoint: bool = False
) -> Exponential:
    """`error` is for the polynomials, and a multiple of it for the jumps' series.

    A period that is `cut` is cut into `steps`, or into more if it is long.

    A polynomial's error is in the short waves, which decay before today. So a period that lies many of its own
    lengths from today may have `slack` times the error.
    """
    writer, made, written = _Writer(periods, error), {}, []
    diffusion, jump = cache(writer.diffusion), cache(writer.jump)
    bounds, lengths = spectrum.tolist(), np.array(periods.lengths)
    periods_away = (1 - lengths.cumsum()) / lengths
    slacks = np.take(tuning.SLACKS, np.searchsorted(tuning.SLACKS[1:], periods_away / tuning.SLACK_DISTANCE))
    keys = periods.lengths, periods.intervals, _jump_times(periods, steps), periods.cut, slacks.tolist()
    for key in zip(*keys, [False] * (len(lengths) - 1) + [True], strict=True):
        if key not in made:
            length, interval, jump_time, is_cut, slack, is_last = key
            (radius, peclet), pieces = bounds[interval], 1
            if is_cut and periods.jumps:
                pieces = steps * max(round(tuning.SPANS_IN_A_LIFE * length), 1)
                if not periods.has_barriers:  # A pillar leaves no kink, and short periods need fewer than long ones.
                    pieces = min(pieces, math.ceil(steps * length / periods.usual_length - 1e-6))
            pieces = max(pieces, math.ceil(peclet * length / _LARGEST_PECLET**2), math.ceil(periods.jumps * jump_time))
            # Strang's splitting. Ending on a diffusion also damps the jump mesh's waves before the Greeks are read.
            is_split = bool(periods.jumps and (is_cut or is_last or (periods.is_local and jump_time)))
            sizes, shares = _cuts(periods, pieces, is_split, radius * length, is_adjoint)
            # Theta applies A to what the last step leaves.
            each = [slack] * (len(sizes) - 1) + [1 / max(length / pieces * radius, 1.0) if is_last else slack]
            diffusions = [diffusion(length * own, radius, peclet, each[k]) for k, own in enumerate(sizes)]
            jumps = [(*jump(jump_time * own), writer.time(length * own) if is_adjoint else None) for own in shares]
            made[key] = tuple(Step(*first, *then) for first, then in zip_longest(diffusions, jumps, fillvalue=()))
        written.append(made[key])
    counts = Counter(step for own in written for step in own)
    products, squares, jump_products = (
        sum(count * size(step) for step, count in counts.items())
        for size in (lambda step: step.degree, lambda step: step.degree**2, lambda step: step.jump_terms)
    )
    return Exponential(
        tuple(written),
        np.concatenate(writer.rows),
        products,
        jump_products,
        error + writer.left_out + _ROUNDING * squares,
    )


class _Writer:
    def __init__(self, periods: Periods, error: float) -> None:
        self.rows: list[np.ndarray] = []
        self._jumps, self._error, self._count = periods.jumps, error, 0
        self._relative_jump = periods.relative_jump
        self.left_out = 0.0
        self._diffusions: dict[tuple[float, ...], tuple[int, int]] = {}
        self._times: dict[float, int] = {}

    def _add(self, sizes: float, lags: np.ndarray) -> int:
        self.rows.append(np.empty((len(lags), 2)))
        self.rows[-1][:, 0], self.rows[-1][:, 1] = sizes, lags
        self._count += len(lags)
        return self._count - len(lags)

    def diffusion(self, size: float, radius: float, peclet: float, slack: float) -> tuple[int, int]:
        z, error = _rounded_up(max(size * radius / 2, 1e-3)), _rounded_up(min(slack * self._error, tuning.LARGEST_WAVE))
        key = size, z, error, math.ceil(4 * math.sqrt(peclet * size)) / 4
        if key not in self._diffusions:
            coefficients = chebyshev_coefficients(*key[1:])
            self._diffusions[key] = self._add(2 * size / z, coefficients), len(coefficients) - 1
        return self._diffusions[key]

    def jump(self, time: float) -> tuple[int, int]:
        """The first term left out is (λδ)ᵏ / k! times a kth difference of the value, and 1 / δ of them add up."""
        if not (expected := self._jumps * time):
            return 0, 0
        ratio = expected * self._relative_jump
        terms, left_out = 1, tuning.JUMP_DIFFERENCE * ratio**2 / 2
        while left_out > tuning.JUMP_SERIES_SHARES * self._error * time:
            terms, left_out = terms + 1, left_out * ratio / (terms + 2)
        self.left_out = max(self.left_out, left_out / time)
        return self.time(time), terms

    def time(self, length: float) -> int:
        if length not in self._times:
            self._times[length] = self._add(length, np.zeros(1))
        return self._times[length]
