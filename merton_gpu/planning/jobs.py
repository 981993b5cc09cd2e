"""A contract made ready for the default discretisation, and the solves that are asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..option import interior_dates
from ..space.default.assemble import RELAXATION, Orders
from ..space.default.records import JumpPlan, Layout, Terms
from ..space.staged.grid import Line, Staging
from ..stepping.clock import longest_step
from ..stepping.splitting import Splitting
from ..support import records
from ..support.records import Table
from . import tuning
from .jump_plan import plan_jumps
from .layout import choose_layouts, stable_steps
from .stages import plan_stages, stable_equal_steps
from .terms import should_swap, terms_of
from .unresolved import unresolved_errors

MESH_PREFERENCE = 1.25
"""The jump mesh is kept up to this many times the direct quadrature's cost on a CPU. All back ends
must take the same route to give the same price, and FFTs suit a GPU better than sparse products."""
_COST_OF_PROJECTION = 1.25
"""With the step that it repeats."""
_NO_SPLITTING = Splitting(projections=0)


@dataclass(frozen=True, slots=True)
class Job:
    contract: Contract
    terms: Terms
    layout: Layout
    dates: tuple[float, ...]
    """Where the stretches of time begin and end, from 0 at maturity to 1 today."""
    grading: float
    splitting: Splitting
    focus: float = 1.0
    """How many times its usual width the grid's core has been narrowed to."""
    staging: Staging | None = None
    """If the contract has a claim."""
    jump_stride: int = 1
    """The steps that share a jump product, where the scheme extrapolates it anyway."""
    rows: tuple[bytes, bytes] = field(init=False, repr=False)
    """`terms` and `layout`, packed once for all the tables that they go into."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", (records.row(self.terms), records.row(self.layout)))


class Resolution(NamedTuple):
    nodes: tuple[int, int]
    steps: int
    level: int
    """How many times the jump integral has been refined."""


class Run(NamedTuple):
    """One grid for one job, with a pass through time for each entry of `passes`."""

    job: Job
    resolution: Resolution
    passes: tuple[tuple[int, ...], ...]
    plan: JumpPlan


def prepare(contracts: Sequence[Contract], tolerances: Sequence[float], fixed: bool) -> list[Job]:
    """`tolerances` are relative to each contract's scale."""
    if all(contract.claim is None for contract in contracts):
        return _prepare_plain(contracts, tolerances, fixed)
    plain = [(contract, tol) for contract, tol in zip(contracts, tolerances, strict=True) if contract.claim is None]
    jobs = iter(_prepare_plain([own for own, _ in plain], [tol for _, tol in plain], fixed) if plain else [])
    return [
        _prepare_claim(contract, tol, fixed) if contract.claim else next(jobs)
        for contract, tol in zip(contracts, tolerances, strict=True)
    ]


def _prepare_claim(contract: Contract, tol: float, fixed: bool) -> Job:
    terms, layout, staging = plan_stages(contract, tol, fixed)
    dates = tuple(1 - stop.time / contract.option.maturity for stop in staging.stops)
    grading = -tuning.EASING if terms.american else tuning.STAGED_GRADING
    return Job(contract, terms, layout, dates, grading, _splitting(terms, is_even=True), staging=staging)


def _prepare_plain(contracts: Sequence[Contract], tolerances: Sequence[float], fixed: bool) -> list[Job]:
    terms = [terms_of(contract, should_swap(contract)) for contract in contracts]
    layouts = records.blank(Layout, len(terms))
    records.array(layouts)["tol"] = tolerances
    choose_layouts(records.table(terms), layouts, fixed)
    return [
        Job(
            contract,
            own,
            layout,
            stretch_ends(contract),
            _grading(contract, own),
            _splitting(own, is_even=fixed or bool(layout.has_ridge)),
            jump_stride=1 if fixed else _jump_stride(own, layout),
        )
        for contract, own, layout in zip(contracts, terms, records.records_of(Layout, layouts), strict=True)
    ]


def stretch_ends(contract: Contract) -> tuple[float, ...]:
    option = contract.option
    return (0.0, *(1 - date / option.maturity for date in reversed(interior_dates(option))), 1.0)


def _grading(contract: Contract, terms: Terms) -> float:
    # Frequent jumps damp the kink themselves, and limit the longest step.
    stretches = len(interior_dates(contract.option)) + 1
    return -tuning.EASING if contract.option.exercise == "american" else stretches / (1 + terms.jumps / stretches)


def _splitting(terms: Terms, is_even: bool) -> Splitting:
    if not terms.american:
        return _NO_SPLITTING
    return Splitting(tuning.PROJECTIONS, RELAXATION if is_even else tuning.FINE_RELAXATION, RELAXATION)


def _jump_stride(terms: Terms, layout: Layout) -> int:
    """An American's steps are as short as its boundary needs, which is shorter than a few jumps do."""
    if not (terms.american and 0 < terms.jumps < tuning.FEW_JUMPS):
        return 1
    return tuning.RIDGE_JUMP_STRIDE if layout.has_ridge else tuning.JUMP_STRIDE


def focused(job: Job, factor: float) -> Job:
    """With its grid drawn in on the spot, and its steps on today, to tell the spot from an exercise boundary."""
    layout, focus = job.layout, job.focus * factor
    # A core that lay elsewhere had wider cells at the spot.
    core1, core2 = factor * math.hypot(layout.core1, layout.middle1), factor * math.hypot(layout.core2, layout.middle2)
    # Cells that nothing crosses are left wide: narrow ones would only magnify the rounding in the Greeks.
    core1, core2 = core1 if layout.nodes1 else layout.core1, core2 if layout.nodes2 else layout.core2
    layout = replace(layout, probe1=factor * layout.probe1, probe2=factor * layout.probe2)
    layout = replace(layout, core1=core1, core2=core2, middle1=0.0, middle2=0.0)
    grading = -(tuning.EASING - tuning.EASING_FOR_FOCUS * math.log10(focus))
    splitting = job.splitting._replace(projections=tuning.FOCUSED_PROJECTIONS)
    return replace(job, layout=layout, grading=grading, splitting=splitting, focus=focus)


def tables(jobs: Sequence[Job]) -> tuple[Table[Terms], Table[Layout]]:
    return records.joined([job.rows[0] for job in jobs], Terms), records.joined([job.rows[1] for job in jobs], Layout)


def orders_for(runs: Sequence[Run]) -> Orders:
    plans, nodes = records.table([run.plan for run in runs]), np.array([run.resolution.nodes for run in runs])
    return Orders(*tables([run.job for run in runs]), plans, nodes)


def fewest_steps(jobs: Sequence[Job], nodes: Sequence[tuple[int, int]], largest_jump_step: float) -> list[float]:
    """That keep each job stable on its grid."""
    equal_steps = stable_steps(*tables(jobs), np.array(nodes), largest_jump_step).tolist()
    for index, job in enumerate(jobs):
        if job.staging:
            equal_steps[index] = max(
                equal_steps[index], stable_equal_steps(job.contract, job.layout, job.staging, nodes[index])
            )
    return [steps * longest_step(job.grading) * job.jump_stride for job, steps in zip(jobs, equal_steps, strict=True)]


def share_steps(dates: tuple[float, ...], steps: int) -> tuple[int, ...]:
    """At least one step for each stretch, and at least its share by length; so a few more in all."""
    return tuple(max(1, int(steps * (end - start) + 1 - 1e-6)) for start, end in pairwise(dates))


def plan_runs(
    jobs: Sequence[Job],
    resolutions: Sequence[Resolution],
    dtype: str,
    extrapolate: bool,
    slack: float = 1.0,
    forgiven: float = 0.0,
) -> list[Run]:
    """With `extrapolate`, a second pass takes twice the steps. `slack` and `forgiven` loosen the jump integral."""
    plans = records.blank(JumpPlan, len(jobs))
    # A claim has a level more, below those that refine the jump integral.
    nodes, levels = (
        np.array([r.nodes for r in resolutions]),
        np.array([max(r.level - bool(job.staging), 0) for job, r in zip(jobs, resolutions, strict=True)]),
    )
    plan_jumps(*tables(jobs), nodes, levels, slack, float(np.finfo(dtype).eps), forgiven, MESH_PREFERENCE, plans)
    runs = []
    for job, resolution, plan in zip(jobs, resolutions, records.records_of(JumpPlan, plans), strict=True):
        if job.staging and extrapolate:
            counts = tuple(resolution.steps * share for share in job.staging.steps)
        else:
            counts = share_steps(job.dates, resolution.steps)
        passes = (counts, tuple(2 * count for count in counts)) if extrapolate else (counts,)
        runs.append(Run(job, resolution, passes, plan))
    return runs


class Hidden(NamedTuple):
    """What comparing two levels would miss, from kinks that the grid does not resolve."""

    price: float
    slope: float
    bend: float
    theta: float


def hidden_errors(runs: Sequence[Run]) -> list[Hidden]:
    nodes = np.array([run.resolution.nodes for run in runs])
    found = starmap(Hidden, unresolved_errors(*tables([run.job for run in runs]), nodes).tolist())
    return [_hidden_in_claim(run, own) if run.job.staging else own for run, own in zip(runs, found, strict=True)]


def _hidden_in_claim(run: Run, as_plain: Hidden) -> Hidden:
    job, staging = run.job, run.job.staging
    assert staging is not None and job.contract.claim is not None
    if not job.terms.upright:  # A digital's price is the plain option's slope.
        return Hidden(as_plain.slope, as_plain.bend, as_plain.bend, 0.0) if job.contract.claim.has_steps else as_plain
    missed = 0.0
    for axis, blurs in enumerate(staging.blurs):
        line = Line(job.layout, staging, axis, run.resolution.nodes[axis])
        missed += sum(blur.stake * max(1 - blur.width / line.spacing(blur.middle), 0.0) for blur in blurs)
    return Hidden(tuning.UNRESOLVED_ERROR * missed, missed, missed, missed)


def work(run: Run) -> float:
    """In updates of one node by one step without jumps."""
    nodes = run.resolution.nodes[0] * run.resolution.nodes[1]
    per_step = (
        nodes * max(_COST_OF_PROJECTION * run.job.splitting.projections, 1.0) + run.plan.cost / run.job.jump_stride
    )
    claim = run.job.contract.claim
    return per_step * sum(map(sum, run.passes)) * (len(claim.payments) if claim else 1)
