"""Solving checked contracts by whichever route the settings ask for: refined, fixed or the paper's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import backends
from ..contracts.contract import Contract, Relative, Tolerance
from ..contracts.events import event_dates
from ..contracts.pieces import beyond_closed_forms
from ..dispatch import placement
from ..dispatch.rounds import NUMPY_SPEED, Solver
from ..errors import BackendError, InputError, SolverError
from ..method import Method
from ..planning.job import period_ends, prepare
from ..planning.runs import Resolution, Run, fewest_steps, grids_of, plan_runs, steps_by_length
from ..quote import ErrorBudget
from ..space import sampling
from ..space.default.assemble import THETA
from ..space.gridded import Gridded
from ..stepping.clock import Timetable
from ..stepping.exercise import NO_SPLITTING, PAPER_SPLITTING
from ..stepping.loop import integrate
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..stepping.script import exercise_between
from ..support import checks, compiled
from ..support.host import usable_cores
from . import greeks, refinement
from .estimate import ROUNDING, Level, rounding_growth
from .greeks import Greeks
from .richardson import in_time

Progress = Callable[[float], None]
"""Called with the number of contracts newly done, which may be a fraction."""

UNCOMPILED_CONTRACT = 0.4
"""The seconds that a typical one takes."""

_REFINED = Method()
_MOST_WORKERS = 1024
# Fixed numerics have no tolerance, so the domain is cut for this one, relative to the scale.
_FIXED_DOMAIN_TOL = 1e-7


@dataclass(frozen=True)
class Settings:
    """Checked, and small enough to send to another process."""

    tol: Tolerance = None
    method: Method = _REFINED
    backend: str = "auto"
    workers: int | None = None
    refines_greeks: bool = True
    sharers: int = 1
    """How many threads of this process price pieces of the job, each with so many `workers`."""

    @classmethod
    def checked(
        cls, tol: Any = None, method: Any = None, backend: Any = "auto", workers: Any = None, relative_tol: Any = None
    ) -> "Settings":
        if relative_tol is not None:
            if tol is not None:
                raise InputError("relative_tol", relative_tol, "cannot be given with tol; give one or the other")
            tol = Relative(checks.positive("relative_tol", checks.number("relative_tol", relative_tol, 0.0, 1.0)))
        method = _REFINED if method is None else checks.instance("method", method, Method)
        if tol is not None and method.nodes is not None:
            raise InputError(
                "tol", tol, "cannot be given with a method of fixed nodes and steps; give one or the other"
            )
        return cls(
            tol if tol is None or isinstance(tol, Relative) else checks.positive("tol", tol),
            method,
            backends.check_name(backend),
            None if workers is None else checks.whole_number("workers", workers, 1, _MOST_WORKERS),
        )

    def for_price(self, tol: Tolerance) -> "Settings":
        """For a price to that tolerance, whose Greeks nobody reads."""
        return replace(self, tol=tol, refines_greeks=False)

    @property
    def solver(self) -> Solver:
        method = self.method
        stepping = Stepping(
            method.scheme, THETA, iterations=method.iterations, dtype=method.dtype, carry_has_jumps=True
        )
        # In float32 the recurrence would magnify rounding by the square of its degree.
        by_exponentials = method.exponential and (method.scheme, method.dtype) == ("mcs2", "float64")
        return Solver(self.backend, stepping, self.workers or usable_cores(), by_exponentials, self.sharers)


@dataclass(kw_only=True)
class Solved:
    """For a spot, `values` is a row of price, deltas, gammas and theta; for a region, the field on `grid`.

    It is None if nothing usable came out. All is in the contract's own units and order of assets.
    """

    values: np.ndarray | None
    grid: Gridded | None = None
    error: float = math.nan
    budget: ErrorBudget | None = None
    obstacle: str = ""
    """Why the result cannot be trusted; empty if it can."""
    backend: str
    method: str = "closed form"
    nodes: tuple[int, int] = (0, 0)
    steps: int = 0
    runs: tuple[Run, ...] = ()
    """The levels that `values` was made from."""
    greek_errors: tuple[float, ...] = (math.nan,) * 6
    doubts: tuple[str, ...] = ()
    """The Greeks that missed their allowances."""
    is_exercised: bool | None = None
    """Whether exercise today is clearly optimal, if refinement has looked."""

    def shortfall(self, tol: float) -> str:
        """The message for a result that cannot be trusted, or nothing."""
        if not self.obstacle or math.isnan(self.error):
            return self.obstacle
        return f"tol = {tol:.3g} was not met, the estimated error being {self.error:.3g}: {self.obstacle}"


def solve_all(contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None) -> list[Solved]:
    """The contracts are parts, and are all at a spot or all over a region."""
    if not contracts:
        return []
    compiled.foresee(len(contracts) * UNCOMPILED_CONTRACT, is_spent=False)
    if settings.method.s_max is not None:
        return [_solve_paper(contract, settings, progress) for contract in contracts]
    if settings.method.nodes is not None:
        return _solve_fixed(contracts, settings, progress)
    states = refinement.refine(contracts, settings.tol, settings.solver, progress, settings.refines_greeks)
    return [_refined(own, settings) for own in states]


def _refined(state: refinement.Refinement, settings: Settings) -> Solved:
    contract = state.job.contract
    if state.reading is None:
        solved = Solved(values=None, backend=backends.choose(settings.backend).name, method="")
    else:
        solved = _in_own_units(state.judged, state.reading, settings.method)
    solved.budget, solved.obstacle = state.budget.times(contract.scale), "" if state.converged else state.obstacle
    solved.error, solved.is_exercised = sum(solved.budget), state.is_exercised
    if state.greek_errors:
        solved.greek_errors, solved.doubts = state.greek_errors.in_units(contract), greeks.in_doubt(state.excesses)
    return solved


def _in_own_units(levels: Sequence[Level], reading: np.ndarray, method: Method, obstacle: str = "") -> Solved:
    run, outcome = levels[-1]
    contract, swapped, nodes = run.job.contract, run.job.parameters.swapped, run.resolution.nodes
    if outcome.fields is not None:
        values = contract.scale * in_time(outcome.fields)
    else:
        price, *on_grid = reading[: sampling.THETA + 1].tolist()
        values = np.array([contract.scale * price, *Greeks.of(on_grid, contract, swapped).in_units(contract)])
    return Solved(
        values=values,
        grid=outcome.grid,
        obstacle=obstacle,
        backend=outcome.backend,
        method="exponentials" if run.exponential else method.scheme.upper(),
        nodes=nodes[::-1] if swapped else nodes,
        steps=sum(run.passes[-1]),
        runs=tuple([level.run for level in levels]),
    )


def _check_finite(is_finite: bool) -> None:
    if not is_finite:
        raise SolverError("the solution overflowed; use more steps, or give tol in place of fixed numerics")


def _solve_fixed(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Solved]:
    method = settings.method
    assert method.nodes is not None and method.steps is not None
    jobs = prepare(contracts, [_FIXED_DOMAIN_TOL] * len(contracts), fixed=True)
    resolution = Resolution((method.nodes, method.nodes), method.steps, level=2)
    # The jump integral's error follows the grid's down.
    slack = min(max((75 / method.nodes) ** 4, 0.01), 100.0)
    # The mesh may round nearly as much as the steps do. Quadrature in its place can be a hundred times as slow.
    forgiven = 0.3 * ROUNDING[method.dtype] * rounding_growth(method.nodes)
    grids = grids_of(jobs, [resolution.nodes] * len(jobs))
    runs = plan_runs(jobs, [resolution] * len(jobs), grids, method.dtype, False, slack, forgiven)
    stable = fewest_steps(jobs, grids, SCHEMES[method.scheme].largest_jump_step)
    solved = []
    for run, least, outcome in zip(runs, stable, settings.solver.solve(runs, progress), strict=True):
        if outcome is None:
            raise SolverError(f"there is not enough memory for {method.nodes} × {method.nodes} nodes")
        _check_finite(outcome.is_finite)
        obstacle = ""
        if method.steps < least:
            obstacle = f"{method.steps} steps may be unstable here; use at least {math.ceil(least)}"
        elif math.isinf(run.job.layout.truncation):
            obstacle = "the prices can move further than the grid can reach"
        solved.append(_in_own_units([Level(run, outcome)], outcome.readings[0], method, obstacle))
    return solved


def refuse_for_paper(contract: Contract) -> None:
    if reason := beyond_closed_forms(contract):
        raise InputError("method", "Method.paper", f"the paper's discretisation cannot price {reason}")


def _solve_paper(contract: Contract, settings: Settings, progress: Progress | None) -> Solved:
    from ..space.paper import assemble as paper
    from ..space.paper import jumps as paper_jumps

    method, option = settings.method, contract.option
    assert method.nodes is not None and method.steps is not None and method.s_max is not None
    placement.refuse_resident(settings.backend, "Method.paper")
    furthest = max(map(max, contract.region)) if contract.region else max(contract.spot)
    if furthest > method.s_max:
        field = "region" if contract.region else "spot"
        raise InputError(
            field, getattr(contract, field), f"must lie within the grid, which ends at s_max = {method.s_max:g}"
        )
    ends = period_ends(event_dates(contract))
    script, splitting = (
        exercise_between(len(ends) - 1),
        PAPER_SPLITTING if option.exercise == "american" else NO_SPLITTING,
    )
    timetable = Timetable(np.array([ends]), (steps_by_length(ends, method.steps),), np.zeros(1), script)
    stepping = Stepping(method.scheme, paper.THETA, splitting, method.iterations, method.dtype)
    try:
        problem = paper.discretise(option, contract.model, method.nodes, method.s_max, method.jump_mesh)
        mesh_points = sum(2 * getattr(part, "multiplier", np.zeros(0)).size for part in problem.jumps)
        step_work, workers = problem.initial.size + 3 * mesh_points, settings.solver.workers
        compiled.foresee(method.steps * step_work / NUMPY_SPEED)
        try:
            cores = workers * settings.sharers
            backend = placement.for_one_batch(settings.backend, step_work, method.steps, stepping.dtype, cores)
            with backend.in_use():
                values, rates = integrate(backend, problem, stepping, timetable, workers)[0, 0]
        except BackendError as error:
            backends.give_up_card(settings.backend, error)
            backend = backends.choose(settings.backend)
            values, rates = integrate(backend, problem, stepping, timetable, workers)[0, 0]
    except MemoryError:
        raise SolverError(f'there is not enough memory for m = {method.nodes}; try jump_mesh="fast"') from None
    _check_finite(bool(np.isfinite(values).all()))
    grid = Gridded((problem.nodes[0][0], problem.nodes[1][0]), stencil=sampling.AMERICAN_STENCIL)
    if contract.region is None:
        spot = np.array(contract.spot[:1]), np.array(contract.spot[1:])
        theta = -grid.sample(rates, *spot)[0, sampling.PRICE] / option.maturity
        values = np.append(grid.sample(values, *spot)[0], theta)
    if progress:
        progress(1)
    nodes = method.nodes + 1, method.nodes + 1
    obstacle = paper_jumps.sampling_problem(contract.model, option.maturity, problem.jumps)
    return Solved(
        values=values,
        grid=grid,
        obstacle=obstacle,
        backend=backend.name,
        method=f"the paper's {method.scheme.upper()}",
        nodes=nodes,
        steps=sum(timetable.passes[0]),
    )
