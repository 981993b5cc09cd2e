"""The solves that are asked of a job, and the tables that describe many of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, pairwise, starmap
from typing import NamedTuple

import numpy as np

from ..space.default.assemble import Claims, Specification
from ..space.default.tables import Cubic, EventMatrix, FinalPayment, Grids, JumpPlan, Layout, Parameters, Point
from ..stepping.clock import Passes, longest_step
from ..stepping.exercise import Splitting
from ..support import records
from . import tuning
from .exponential import Exponential, is_worthwhile, plan_exponential, spectra
from .job import Job, period_ends, periods_for_exponentials
from .jump_plan import plan_jumps
from .layout import stable_steps
from .unresolved import Discontinuity, unresolved_errors

MESH_PREFERENCE = 1.25
"""The jump mesh is kept up to this many times the direct quadrature's cost on a CPU. All back ends
must take the same route to give the same price, and FFTs suit a GPU better than sparse products."""
_COST_OF_PROJECTION = 1.25
"""With the step that it repeats."""
_COST_OF_PRODUCT = 0.25
_COST_OF_ADJOINT = 4
"""In passes: one forwards, one from the checkpoints, one back, and the sums."""


class Resolution(NamedTuple):
    nodes: tuple[int, int]
    steps: int
    level: int
    """The refinement level, from 0. From the third on, each refines the jump integral too."""


@dataclass(slots=True)
class Run:
    """One grid for one job, with a pass through time for each entry of `passes`."""

    job: Job
    resolution: Resolution
    passes: Passes
    plan: JumpPlan
    splitting: Splitting
    exponential: Exponential | None = None
    is_adjoint: bool = False
    steps: int = field(init=False)
    """In all of its passes. A product with A counts as one."""
    work: float = field(init=False)
    """In updates of one node by one step without jumps."""

    def __post_init__(self) -> None:
        count1, count2 = self.resolution.nodes
        if own := self.exponential:
            steps = own.products
            per_step = _COST_OF_PRODUCT * count1 * count2 + own.jump_products / steps * self.plan.cost
        else:
            steps, projections = sum(map(sum, self.passes)), self.splitting.projections
            per_step = count1 * count2 * (_COST_OF_PROJECTION * projections or 1.0)
            per_step += self.plan.cost / self.splitting.jump_stride
        self.steps = steps * _COST_OF_ADJOINT if self.is_adjoint else steps
        self.work = per_step * self.steps * self.job.events.script.layers


def grids_of(jobs: Sequence[Job], nodes: Sequence[tuple[int, int]]) -> Grids:
    parameters, layouts, points, intervals, cubics, _, _ = zip(*[job.rows for job in jobs], strict=True)
    return Grids(
        records.joined(parameters, Parameters),
        records.joined(layouts, Layout),
        np.fromiter(chain.from_iterable(nodes), np.int64).reshape(-1, 2),
        *records.ragged(list(chain.from_iterable(points)), Point),
        *records.ragged(intervals, Parameters),
        *records.ragged(cubics, Cubic),
    )


def _spectra_of(grids: Grids) -> list[np.ndarray]:
    return np.split(spectra(grids), grids.interval_starts[1:-1])


def choose_exponentials(jobs: Sequence[Job]) -> None:
    """For those jobs that they suit."""
    able = [(job, periods) for job in jobs if (periods := periods_for_exponentials(job))]
    grids = grids_of([job for job, _ in able], [(tuning.USUAL_NODES,) * 2] * len(able)) if able else None
    for (job, periods), spectrum in zip(able, _spectra_of(grids) if grids else (), strict=True):
        job.periods = periods if is_worthwhile(periods, spectrum) else None


def specification_of(runs: Sequence[Run]) -> Specification:
    jobs = [run.job for run in runs]
    claims = Claims(
        *records.ragged([job.rows.payments for job in jobs], FinalPayment),
        *records.ragged([job.rows.matrices for job in jobs], EventMatrix),
        np.array([job.events.script.loaded - 1 for job in jobs]),
    )
    grids = grids_of(jobs, [run.resolution.nodes for run in runs])
    return Specification(grids, records.table([run.plan for run in runs]), claims, runs[0].is_adjoint)


def fewest_steps(jobs: Sequence[Job], grids: Grids, largest_jump_step: float) -> list[float]:
    """Over the whole life, that keep each job stable on its grid."""
    equal_steps = zip(jobs, stable_steps(grids, largest_jump_step).tolist(), strict=True)
    return [steps * longest_step(job.grading) * job.splitting.jump_stride for job, steps in equal_steps]


def steps_by_length(ends: Sequence[float], steps: int) -> tuple[int, ...]:
    """At least one step for each period, and at least its share by length; so a few more in all."""
    return tuple(max(1, int(steps * (end - start) + 1 - 1e-6)) for start, end in pairwise(ends))


def plan_runs(
    jobs: Sequence[Job],
    resolutions: Sequence[Resolution],
    grids: Grids,
    dtype: str,
    extrapolate: bool,
    slack: float = 1.0,
    forgiven: float = 0.0,
) -> list[Run]:
    """With `extrapolate` the steps are for each share of a period, and a second pass takes twice as many. Without,
    they are for the whole life. `slack` and `forgiven` loosen the jump integral."""
    plans, levels = records.blank(JumpPlan, len(jobs)), np.array([max(own.level - 1, 0) for own in resolutions])
    plan_jumps(grids, levels, slack, float(np.finfo(dtype).eps), forgiven, MESH_PREFERENCE, plans)
    runs: list[Run] = []
    bounds = _spectra_of(grids) if extrapolate and any(job.periods for job in jobs) else []
    for job, resolution, plan in zip(jobs, resolutions, records.records_of(JumpPlan, plans), strict=True):
        exponential = None
        passes: Passes
        if extrapolate and job.periods:
            passes = ((1,) * len(job.shares),) * 2
            exponential = plan_exponential(
                job.periods, bounds[len(runs)], resolution.steps, _series_error(job, resolution)
            )
        elif extrapolate:
            passes = _two_passes(job.shares, resolution.steps)
        else:
            passes = (steps_by_length(period_ends(job.dates), resolution.steps),)
        runs.append(Run(job, resolution, passes, plan, job.splitting, exponential))
    return runs


@lru_cache(256)
def _two_passes(shares: tuple[int, ...], steps: int) -> Passes:
    return tuple(tuple(own * share for share in shares) for own in (steps, 2 * steps))


def _series_error(job: Job, resolution: Resolution) -> float:
    return tuning.SERIES_SHARE * job.layout.tol / 2 ** min(resolution.level, 4)


def adjoints_of(runs: Sequence[Run]) -> list[Run]:
    """On the same grids. The jump integral's error is larger in its bends, so here the second level refines it too."""
    grids = grids_of([run.job for run in runs], [run.resolution.nodes for run in runs])
    plans, levels = records.blank(JumpPlan, len(runs)), np.array([run.resolution.level for run in runs])
    plan_jumps(grids, levels, 1.0, float(np.finfo(float).eps), 0.0, MESH_PREFERENCE, plans)
    found, bounds = [], _spectra_of(grids) if any(run.exponential for run in runs) else []
    for index, (run, plan) in enumerate(zip(runs, records.records_of(JumpPlan, plans), strict=True)):
        job, resolution, splitting, exponential = run.job, run.resolution, run.splitting, run.exponential
        if job.periods:
            error = _series_error(job, resolution)
            exponential = plan_exponential(job.periods, bounds[index], resolution.steps, error, is_adjoint=True)
        if job.layout.has_ridge:  # No obstacle bounds the adjoint, and relaxed it would grow beside the ridge.
            splitting = splitting._replace(relaxation=1.0, coarse_relaxation=1.0)
        is_fixed = len(run.passes) == 1
        found.append(Run(job, resolution, run.passes, run.plan if is_fixed else plan, splitting, exponential, True))
    return found


class Unresolved(NamedTuple):
    """The errors that comparing levels would miss, from features that the grid does not resolve."""

    price: float
    slope: float
    bend: float
    theta: float


def unresolved_in(runs: Sequence[Run]) -> list[Unresolved]:
    grids = grids_of([run.job for run in runs], [run.resolution.nodes for run in runs])
    discontinuities = records.ragged([records.rows(run.job.discontinuities) for run in runs], Discontinuity)
    return list(starmap(Unresolved, unresolved_errors(grids, *discontinuities).tolist()))
