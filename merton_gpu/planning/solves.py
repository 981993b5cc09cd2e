"""Planning a table of runs whose nodes are chosen: their stable steps, jump integrals, exponentials and work."""

import numpy as np

from ..backends.base import CLOCK_COLUMNS
from ..space.default.grid import axes_of, finest_spacing
from ..space.default.tables import intervals_of
from ..stepping.clock import longest_step
from ..support import records
from ..support.axes import MOST_AXES
from ..support.borrowing import borrowed
from ..support.compiled import any_int, compiled
from ..support.records import Table
from . import ladder, tuning
from .exponential import StepPlan, plan_exponentials
from .jump_plan import Allowance, common_shares, plan_jumps
from .kinks import find_kinks
from .runs import Run, begin_run, count_work, stable_steps
from .spectrum import spectra
from .tables import Tables
from .unresolved import fill_unresolved

MESH_PREFERENCE = 1.25
"""The jump mesh is kept up to this many times the direct quadrature's cost on a CPU. All back ends
must take the same route to give the same price, and FFTs suit a GPU better than sparse products."""

_EPSILONS = {dtype: float(np.finfo(dtype).eps) for dtype in ("float64", "float32")}


def plan_runs(
    tables: Tables,
    runs: Table[Run],
    dtype: str,
    factor: float = 1.0,
    rounding: float = 0.0,
    jump_step: float = tuning.LARGEST_JUMP_STEP,
) -> Table[Run]:
    """In place. A job's runs lie together, the coarsest first. `factor` and `rounding` loosen the jump integral, and
    `jump_step` is the scheme's largest λΔt."""
    _plan(tables, runs, Allowance(factor, rounding, _EPSILONS[dtype], MESH_PREFERENCE), jump_step)
    if len(indices := runs["by_exponentials"].nonzero()[0]):
        chosen = records.taken(runs, indices)
        no_plans = records.blank(StepPlan, 0)
        no_clocks = np.zeros((0, CLOCK_COLUMNS))
        plan_exponentials(tables, chosen, spectra(tables.specification, chosen), no_plans, no_clocks, indices)
        records.array(runs).put(indices, records.array(chosen))
    return runs


@compiled
def _plan(tables: Tables, runs: Table[Run], allowance: Allowance, jump_step: float) -> None:
    (jobs, specification, periods, discontinuities), start = borrowed(tables), 0
    while start < len(runs):
        number, end = runs[start].job, start + 1
        while end < len(runs) and runs[end].job == number:
            end += 1
        job, model, layout = jobs[number], specification.parameters[number], specification.layouts[number]
        kinks, levels, start = find_kinks(model, layout.tol), runs[start:end], end
        shares = common_shares(model, layout, kinks)
        steps = discontinuities[job.discontinuities.start : job.discontinuities.end]
        for run in levels:
            axes, fewest = axes_of(layout, (run.nodes[0], run.nodes[1], run.nodes[2])), 0.0
            for interval in intervals_of(specification, number):
                for k in range(model.axes):
                    fewest = max(fewest, stable_steps(interval, layout, k, finest_spacing(axes[k]), jump_step))
            run.stable_steps = fewest * longest_step(job.grading) * run.jump_stride
            if model.jumps > 0 and not (run.is_adjoint and job.is_fixed):
                plan_jumps(model, layout, axes, kinks, shares, allowance, run)
            if run.level >= ladder.LEVELS - 1 and not (run.is_adjoint or job.is_fixed):  # Only those are judged.
                fill_unresolved(model, layout, axes, kinks, steps, run.unresolved)
        longest = 0.0
        for period in periods[job.periods.start : job.periods.start if job.by_exponentials else job.periods.end]:
            longest = max(longest, (period.end - period.start) / period.share)
        if not (job.is_fixed or levels[0].is_adjoint):
            ladder.make_stable(levels, longest)
        for run in levels:
            if not run.by_exponentials:
                count_work(run, job, specification.contents[number])


def fixed_runs(tables: Tables, nodes: int, steps: int) -> Table[Run]:
    """One for each job, still to be planned. A job with several periods has its steps as their shares."""
    runs = records.blank(Run, len(tables.jobs))
    _begin_all(tables, runs)
    runs["nodes"] = np.where(np.arange(MOST_AXES) < tables.jobs["inputs"]["axes"][:, None], nodes, 1)
    runs["steps"] = np.where(tables.jobs["script"]["shares"] > 1, 1, steps)
    return runs


@compiled
def _begin_all(tables: Tables, runs: Table[Run]) -> None:
    for number in range(len(runs)):
        begin_run(runs[number], number, tables.jobs[number], tables.specification.parameters[number], any_int(2))


def next_levels(tables: Tables, last: Table[Run], growth: float, dtype: str) -> Table[Run]:
    """One for each of these runs, of which no two have the same job."""
    runs = records.blank(Run, len(last))
    _fill_next_levels(tables, last, growth, runs)
    return plan_runs(tables, runs, dtype)


@compiled
def _fill_next_levels(tables: Tables, last: Table[Run], growth: float, runs: Table[Run]) -> None:
    for index in range(len(runs)):
        job = last[index].job
        ladder.next_level(
            last[index], tables.jobs[job], tables.specification.parameters[job], growth, growth, runs[index]
        )


def adjoints_of(tables: Tables, runs: Table[Run]) -> Table[Run]:
    """In place, on the same grids."""
    runs["is_adjoint"] = True
    # No obstacle bounds the adjoint, and relaxed it would grow beside a ridge.
    has_ridge = tables.specification.layouts["has_ridge"][runs["job"]]
    runs["relaxation"][has_ridge] = runs["coarse_relaxation"][has_ridge] = 1.0
    return plan_runs(tables, runs, "float64")
