"""Solving one contract by the paper's discretisation, which shares only the time loop."""

from collections.abc import Callable

import numpy as np

from .. import backends
from ..backends.base import CLOCK_COLUMNS
from ..contracts.contract import Contract
from ..contracts.events import event_dates
from ..dispatch import placement
from ..dispatch.rounds import NUMPY_SPEED, Solver
from ..errors import BackendError, InputError, SolverError
from ..method import Method
from ..planning.periods import period_ends, steps_by_length
from ..space import sampling
from ..space.assembly import Assembly, assembly_of, batch_of
from ..space.gridded import Gridded
from ..space.paper import assemble, jumps
from ..stepping.clock import PeriodTimes, Timetable, fill_clocks
from ..stepping.exercise import NO_SPLITTING, PAPER_SPLITTING
from ..stepping.loop import Loop, integrate
from ..stepping.march import Stepping
from ..stepping.script import exercise_between
from ..support import compiled, records
from ..support.records import Range
from .solved import OVERFLOWED, Solved


def solve_paper(contract: Contract, method: Method, solver: Solver, progress: Callable[[float], None] | None) -> Solved:
    option, model = contract.option, contract.model
    assert method.nodes is not None and method.steps is not None and method.s_max is not None
    placement.refuse_resident(solver.backend, "Method.paper")
    if (max(map(max, contract.region)) if contract.region else max(contract.spot)) > method.s_max:
        field = "region" if contract.region else "spot"
        raise InputError(
            field, getattr(contract, field), f"must lie within the grid, which ends at s_max = {method.s_max:g}"
        )
    splitting = PAPER_SPLITTING if option.exercise == "american" else NO_SPLITTING
    stepping = Stepping(method.scheme, assemble.THETA, splitting, method.iterations, method.dtype)
    ends = period_ends(event_dates(contract))
    steps = steps_by_length(ends, method.steps)
    try:
        assembly = assembly_of([assemble.discretise(option, model, method.nodes, method.s_max, method.jump_mesh)])
        values, rates, backend = _integrate(assembly, stepping, ends, steps, solver)
    except MemoryError:
        raise SolverError(f'there is not enough memory for m = {method.nodes}; try jump_mesh="fast"') from None
    if not np.isfinite(values).all():
        raise SolverError(OVERFLOWED)
    problem = batch_of(assembly)
    grid = Gridded((problem.nodes[0][0].copy(), problem.nodes[1][0].copy()), stencil=sampling.AMERICAN_STENCIL)
    if contract.region is None:
        spot = np.array(contract.spot)[:, None]
        theta = -grid.sample(rates, *spot)[0, sampling.PRICE] / option.maturity
        values = (np.append(grid.sample(values, *spot)[0], theta) + 0.0).tolist()
    if progress:
        progress(1)
    reason = jumps.sampling_problem(model, option.maturity, problem.jumps)
    name = f"the paper's {method.scheme.upper()}"
    return Solved(values, backend, name, problem.initial.shape[1:], sum(steps), grid, stop_reason=reason)


def _integrate(
    assembly: Assembly, stepping: Stepping, ends: list[float], steps: tuple[int, ...], solver: Solver
) -> tuple[np.ndarray, np.ndarray, str]:
    """The values, their time derivative, and the back end's name."""
    periods = records.table([PeriodTimes(*period, 0) for period in zip(ends, ends[1:], steps, strict=False)])
    timetable = Timetable(Range(0, len(steps)), Range(), grading=0.0, steps=1, passes=1, jump_stride=1, first_row=0)
    clocks, nodes = np.zeros((sum(steps) + 1, CLOCK_COLUMNS)), assembly.places["axes"]["count"][0]
    fill_clocks(records.table([timetable]), periods, np.zeros(0), assembly.places, assembly.data, clocks)
    loop = Loop(stepping, exercise_between(len(steps)), (steps,), has_jumps=bool(len(assembly.parts)))
    step_work = float(nodes.prod() + 3 * assembly.parts["mesh"].prod(axis=1).sum())
    compiled.foresee(sum(steps) * step_work / NUMPY_SPEED)
    try:
        backend = placement.for_one_batch(
            solver.backend, step_work, sum(steps), stepping.dtype, solver.workers * solver.sharers
        )
        with backend.in_use():
            results = integrate(backend, assembly, loop, clocks, solver.workers)
    except BackendError as error:
        backends.give_up_card(solver.backend, error)
        results = integrate(backend := backends.choose(solver.backend), assembly, loop, clocks, solver.workers)
    values, rates = results.reshape(2, *nodes[:2])
    return values, rates, backend.name
