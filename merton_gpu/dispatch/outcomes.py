"""What a solve returns, read from the fields that it leaves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..planning.runs import Run
from ..space import sampling
from ..space.assembly import Assembly, Place
from ..space.default import readout
from ..space.default.moments import Moments, read_moments
from ..space.default.tables import Grids
from ..space.gridded import Gridded, probe_points
from ..stepping.adjoint import sums_of
from ..support import records

EXERCISE_MARGIN = {"float64": 1e-11, "float32": 2e-7}
"""A price within this share of the scale above the payoff is the payoff."""


class Outcome(NamedTuple):
    """Of one run, in units of the contract's scale. The arrays have an entry for each pass through time."""

    readings: np.ndarray
    """Each ends with the prices at the probes, points that are the same on every grid of a job."""
    backend: str
    is_finite: bool
    fields: np.ndarray | None = None
    """For a region, the values on `grid`."""
    grid: Gridded | None = None
    moments: Sequence[Moments] = ()
    """An adjoint has these, and no readings."""


def read(
    runs: Sequence[Run], grids: Grids, assembly: Assembly, fields: np.ndarray, backend: str, dtype: str
) -> list[Outcome]:
    """`fields` is flat: for each run, and each of its passes, the values and then their time derivative."""
    count = len(runs[0].passes)
    if runs[0].is_adjoint:
        return _read_adjoints(runs, grids, assembly, fields, backend)
    if runs[0].job.contract.region is None:
        readings = np.empty((len(runs), count, readout.COLUMNS))
        readout.read_spots(grids, assembly.places, assembly.data, fields, EXERCISE_MARGIN[dtype], readings)
        finite = map(bool, np.isfinite(readings).reshape(len(runs), -1).all(axis=1).flat)
        return [Outcome(own, backend, is_finite) for own, is_finite in zip(readings, finite, strict=True)]
    outcomes = []
    for index, (run, place) in enumerate(zip(runs, records.records_of(Place, assembly.places), strict=True)):
        own, fields = np.split(fields, [2 * count * place.count1 * place.count2])
        contract, parameters, layout = run.job.contract, run.job.parameters, run.job.layout
        z1, z2 = (axis[0].copy() for axis in assembly.part(index).batch(early=False).nodes)
        stencil = sampling.AMERICAN_STENCIL if parameters.american else sampling.SMOOTH_STENCIL
        grid = Gridded((z1, z2), contract.spot, layout.shear, place.ridge, stencil, place.first_ridge)
        alive = contract.own_claim.barriers
        points = map(np.clip, probe_points(contract, layout.probe1, layout.probe2, grid.shear), alive.low, alive.high)
        with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
            discount, (s1, s2) = 1.0 if layout.is_discounted else math.exp(-parameters.rate), points
            surfaces = discount * own.reshape(count, 2, len(z1), len(z2))[:, 0]
            readings = np.array([grid.sample(values, s1, s2)[:, sampling.PRICE] for values in surfaces])
        is_finite = bool(np.isfinite(readings).all() and np.isfinite(surfaces).all())
        outcomes.append(Outcome(readings, backend, is_finite, surfaces, grid))
    return outcomes


def _read_adjoints(
    runs: Sequence[Run], grids: Grids, assembly: Assembly, sums: np.ndarray, backend: str
) -> list[Outcome]:
    outcomes = []
    for index, run in enumerate(runs):
        intervals, passes = run.job.events.script.intervals, 1 if run.exponential else len(run.passes)
        shape = passes, sums_of(intervals, run.job.parameters.jumps > 0), *run.resolution.nodes
        own, sums = sums[: math.prod(shape)].reshape(shape), sums[math.prod(shape) :]
        with np.errstate(all="ignore"):
            moments = [read_moments(grids, assembly.places, index, assembly.data, one, intervals) for one in own]
        is_finite = all(np.isfinite(one.bends).all() for one in moments)
        outcomes.append(Outcome(np.zeros(0), backend, is_finite, moments=moments))
    return outcomes
