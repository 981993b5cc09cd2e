"""Solving checked contracts by whichever route the settings ask for: refined, fixed or the paper's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import backends
from ..contracts.contract import Contract, Relative, Tolerance
from ..contracts.pieces import beyond_closed_forms
from ..dispatch.rounds import Solver
from ..errors import InputError, SolverError
from ..method import Method
from ..planning.job import prepare
from ..planning.runs import Outcome
from ..planning.solves import fixed_runs, plan_runs
from ..space import sampling
from ..space.default.assemble import THETA
from ..stepping.march import Stepping
from ..stepping.schemes import SCHEMES
from ..support import checks, compiled
from ..support.host import usable_cores
from .estimate import ROUNDING, rounding_growth
from .judging import StopReason
from .refinement import STOP_REASONS, refine
from .requests import GreekEffort
from .solved import OVERFLOWED, Solved, solved_by, units_of_jobs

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
    greek_effort: GreekEffort = GreekEffort.FIRST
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
        return replace(self, tol=tol, greek_effort=GreekEffort.NONE)

    @property
    def solver(self) -> Solver:
        method = self.method
        stepping = Stepping(
            method.scheme, THETA, iterations=method.iterations, dtype=method.dtype, carry_has_jumps=True
        )
        by_exponentials = method.exponential and method.scheme == "mcs2"
        return Solver(self.backend, stepping, self.workers or usable_cores(), by_exponentials, self.sharers)


def solve_all(contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None) -> list[Solved]:
    """The contracts are parts, and are all at a spot or all over a region."""
    if not contracts:
        return []
    compiled.foresee(len(contracts) * UNCOMPILED_CONTRACT, is_spent=False)
    if settings.method.s_max is not None:
        from .paper import solve_paper

        return [solve_paper(contract, settings.method, settings.solver, progress) for contract in contracts]
    if settings.method.nodes is not None:
        return _solve_fixed(contracts, settings, progress)
    pieces = refine(contracts, settings.tol, settings.solver, settings.greek_effort, progress)
    return [solved for piece in pieces for solved in piece.solved()]


def _solve_fixed(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Solved]:
    method = settings.method
    assert method.nodes is not None and method.steps is not None
    jobs = prepare(contracts, [_FIXED_DOMAIN_TOL] * len(contracts), method.steps)
    # The jump integral's error follows the grid's down.
    factor = min(max((75 / method.nodes) ** 4, 0.01), 100.0)
    # The mesh may round nearly as much as the steps do. Quadrature in its place can be a hundred times as slow.
    rounding = 0.3 * ROUNDING[method.dtype] * rounding_growth(method.nodes)
    runs = fixed_runs(jobs.tables, method.nodes, method.steps)
    plan_runs(jobs.tables, runs, method.dtype, factor, rounding, SCHEMES[method.scheme].largest_jump_step)
    found = settings.solver.solve(jobs, runs, progress)
    if (runs["outcome"] == Outcome.NO_MEMORY).any():
        grid = " × ".join([str(method.nodes)] * max(len(own.spot) for own in contracts))
        raise SolverError(f"there is not enough memory for {grid} nodes")
    if (runs["outcome"] == Outcome.NOT_FINITE).any():
        raise SolverError(OVERFLOWED)
    values = found.readings[:, 0, : sampling.THETA + 1] * units_of_jobs(jobs)
    solved = solved_by(jobs, runs, np.arange(len(runs))[:, None], values, found.fields, method.scheme)
    truncations = jobs.tables.specification.layouts["truncation"].tolist()
    for one, least, truncation in zip(solved, runs["stable_steps"].tolist(), truncations, strict=True):
        if method.steps < least:
            one.stop_reason = f"{method.steps} steps may be unstable here; use at least {math.ceil(least)}"
        elif math.isinf(truncation):
            one.stop_reason = STOP_REASONS[StopReason.OUT_OF_REACH]
    return solved


def refuse_for_paper(contract: Contract) -> None:
    if reason := beyond_closed_forms(contract):
        raise InputError("method", "Method.paper", f"the paper's discretisation cannot price {reason}")
