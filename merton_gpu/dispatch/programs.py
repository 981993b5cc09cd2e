"""Setting runs up: their discretisations, their clocks and the programs that they follow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import CLOCK_COLUMNS, DISTINCT_TERMS
from ..backends.program import NONE, Call, Launch, Task, gaps_by_term, linked
from ..planning.exponential import StepPlan, plan_exponentials
from ..planning.job import Jobs
from ..planning.runs import Run
from ..planning.spectrum import spectra
from ..planning.tables import Job
from ..space.assembly import Allocate, Assembly
from ..space.default.assemble import THETA_ON_THREE, Grids, assemble
from ..space.default.differences import MAPPED
from ..space.default.quadrature import add_formulas
from ..stepping.clock import Timetable, fill_clocks, passes_of
from ..stepping.exercise import Splitting
from ..stepping.exponential import DIFFUSION, JUMPS, SERIES, Step, Steps
from ..stepping.loop import Loop, program_for
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..support import records
from ..support.borrowing import borrowed
from ..support.compiled import compiled, leaf
from ..support.records import Table

Key = tuple[Any, ...]


class SetUp(NamedTuple):
    """Of some runs. The last three have an entry for each, and one more for where the last run ends."""

    assembly: Assembly
    clocks: np.ndarray
    plans: Table[StepPlan]
    first_rows: np.ndarray
    """Of the clocks."""
    first_plans: np.ndarray
    series_rows: np.ndarray
    """In its own clock, the first row of the exponentials."""

    def steps_of(self, run: int, periods: int) -> Steps:
        steps: list[list[Step]] = [[] for _ in range(periods)]
        plans = records.array(self.plans)[self.first_plans[run] : self.first_plans[run + 1]]
        for period, *step in plans[["period", *Step._fields]].tolist():
            steps[period].append(Step(*step))
        return tuple(map(tuple, steps))


def set_up(
    jobs: Jobs,
    runs: Table[Run],
    stepping: Stepping,
    threads: int = 1,
    allocate: Allocate = np.empty,
    points: int = 0,
) -> SetUp:
    """Each quadrature is padded to at least so many `points`."""
    tables, numbers, plans = jobs.tables, runs["job"].copy(), runs["plan"].copy()
    terms = np.maximum(plans["points"], points) if points else plans["points"].copy()
    orders = np.where(runs["is_mapped"], MAPPED, SCHEMES[stepping.scheme].space_order)
    grids = Grids(numbers, runs["nodes"].copy(), orders, plans, terms, bool(runs["is_adjoint"][0]))
    assembly = assemble(tables.specification, grids, threads, allocate)
    for number, job in enumerate(numbers.tolist() if jobs.details else ()):
        if job in jobs.details and jobs.details[job].formulas:
            add_formulas(assembly, number, tables.specification.layouts, jobs.details[job].formulas)
    timetables, starts = records.blank(Timetable, len(runs)), np.zeros((3, len(runs) + 1), np.int64)
    _fill_timetables(tables.jobs, runs, stepping.scheme == "mcs2", timetables, *starts)
    first_rows, first_plans, series_rows = starts
    clocks, steps = np.zeros((first_rows[-1], CLOCK_COLUMNS)), records.blank(StepPlan, first_plans[-1])
    fill_clocks(timetables, tables.periods, jobs.amounts, assembly.places, assembly.data, clocks)
    if len(steps):
        chosen = records.taken(runs, indices := runs["by_exponentials"].nonzero()[0])
        bounds = spectra(tables.specification, chosen)
        plan_exponentials(tables, chosen, bounds, steps, clocks, (first_rows + series_rows)[indices])
    return SetUp(assembly, clocks, steps, first_rows, first_plans, series_rows)


@compiled
def _fill_timetables(
    jobs: Table[Job],
    runs: Table[Run],
    may_share_jumps: bool,
    timetables: Table[Timetable],
    first_rows: np.ndarray,
    first_plans: np.ndarray,
    series_rows: np.ndarray,
) -> None:
    for b in range(len(runs)):
        run, job, timetable = runs[b], jobs[runs[b].job], timetables[b]
        timetable.periods, timetable.amounts, timetable.grading = job.periods, job.amounts, job.grading
        timetable.steps, timetable.passes = 0 if run.by_exponentials else run.steps, run.passes
        timetable.jump_stride, timetable.first_row = run.jump_stride if may_share_jumps else 1, first_rows[b]
        series_rows[b] = job.amounts.end - job.amounts.start + run.last_steps * (run.passes + 1) // 2 + run.passes
        first_rows[b + 1] = first_rows[b] + series_rows[b] + run.series.rows
        first_plans[b + 1] = first_plans[b] + run.series.steps


def keys_of(jobs: Jobs, runs: Table[Run]) -> list[Key]:
    """Runs that agree in theirs make the same calls, whatever their sizes, but for the steps of their exponentials."""
    columns = (
        jobs.tables.jobs["schedule"][runs["job"]],
        runs["steps"] * ~runs["by_exponentials"],
        runs["plan"]["cost"] > 0,
        *(runs[name] for name in ("passes", "is_adjoint", *Splitting._fields)),
    )
    return list(zip(*[column.tolist() for column in columns], strict=True))


def loop_of(jobs: Jobs, key: Key, shared: Stepping, exponentials: Steps = ()) -> Loop:
    """If it is stepped by them and no `exponentials` are given, its program has gaps for them."""
    schedule, steps, has_jumps, passes, is_adjoint, *splitting, jump_stride = key[:9]
    (script, shares), stride = jobs.schedules[schedule], jump_stride if shared.scheme == "mcs2" else 1
    stepping = _with_splitting(shared, script.axes, *splitting, stride)
    return Loop(
        stepping, script, passes_of(shares, steps, passes), has_jumps, None if steps else exponentials, is_adjoint
    )


@lru_cache(64)
def _with_splitting(stepping: Stepping, axes: int, *splitting: Any) -> Stepping:
    return replace(stepping, theta=THETA_ON_THREE if axes > 2 else stepping.theta, splitting=Splitting(*splitting))


def numbered(keys: Sequence[Key]) -> tuple[np.ndarray, list[Key]]:
    """The number of each among the distinct ones, and those."""
    numbers: dict[Key, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys]), list(numbers)


def with_exponentials(jobs: Jobs, keys: Sequence[Key], built: SetUp) -> list[Key]:
    """Each followed by the `Steps` of its run."""
    counts = np.diff(built.first_plans).tolist()
    return [
        (*key, built.steps_of(run, len(jobs.schedules[key[0]].shares)) if counts[run] else ())
        for run, key in enumerate(keys)
    ]


def launch_of(jobs: Jobs, runs: Table[Run], built: SetUp, stepping: Stepping) -> Launch:
    """An adjoint's tape needs the exponentials' steps. Any other program is shared by all levels, and filled in."""
    keys, has_gaps = keys_of(jobs, runs), len(built.plans) and not runs["is_adjoint"][0]
    which, distinct = numbered(keys if has_gaps or not len(built.plans) else with_exponentials(jobs, keys, built))
    programs = [program_for(loop_of(jobs, key, stepping, *key[9:])) for key in distinct]
    launch = linked(programs, which, built.assembly.places, built.clocks, built.first_rows[:-1])
    if not has_gaps:
        return launch
    gaps = [gaps_by_term(program.gaps, SERIES) for program in programs]
    first_gaps, tasks = np.array([0, *accumulate(map(len, gaps))])[which], launch.tasks
    most = _most_calls(jobs.tables.jobs, runs, tasks, gaps[0].shape[-1])
    calls = records.concatenated([launch.calls, records.blank(Call, most)])
    end = _fill_gaps(
        tasks,
        np.concatenate(gaps),
        first_gaps,
        built.plans,
        built.first_plans,
        built.series_rows,
        calls,
        len(launch.calls),
    )
    return launch._replace(calls=calls[:end])


@compiled
def _most_calls(jobs: Table[Job], runs: Table[Run], tasks: Table[Task], of_a_jump: int) -> int:
    most = 0
    for b in range(len(runs)):
        series, layers = runs[b].series, jobs[runs[b].job].script.layers
        most += layers * (series.products + series.steps + of_a_jump * series.jump_products)
        most += tasks[b].calls_end - tasks[b].calls
    return most


@compiled
def _fill_gaps(
    tasks: Table[Task],
    gaps: np.ndarray,
    first_gaps: np.ndarray,
    plans: Table[StepPlan],
    first_plans: np.ndarray,
    series_rows: np.ndarray,
    calls: Table[Call],
    end: int,
) -> int:
    """Give each task that has gaps a copy of its calls, from `end`, with each period's steps in its gaps. Returns the
    new end."""
    gaps, calls = borrowed((gaps, calls))
    for b in range(len(tasks)):
        task, first, last, start = tasks[b], first_plans[b], first_plans[b + 1], end
        if first == last:
            continue
        for call in calls[task.calls : task.calls_end]:
            if call.instruction >= 0:
                calls[end], end = call, end + 1
                continue
            while plans[first].period < call.step:
                first += 1
            gap = gaps[first_gaps[b] + ~call.instruction]
            for step in plans[first:last]:
                if step.period > call.step:
                    break
                end = _add_series(gap[DIFFUSION], series_rows[b] + step.row, step.degree + 1, calls, end)
                end = _add_series(gap[JUMPS], series_rows[b] + step.jump_row, step.jump_terms, calls, end)
        task.calls, task.calls_end = start, end
    return end


@leaf
def _add_series(terms: np.ndarray, row: int, count: int, calls: Table[Call], end: int) -> int:
    for number in range(count):
        for instruction in terms[int(number == count - 1), min(number, DISTINCT_TERMS - 2 + number % 2)]:
            if instruction != NONE:
                calls[end].instruction, calls[end].step, end = instruction, row + number, end + 1
    return end
