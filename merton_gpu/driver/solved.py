"""What the solves of one part come to, in the contract's own units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..contracts.contract import Contract
from ..dispatch.outcomes import BACKENDS, Fields
from ..planning.job import Jobs
from ..planning.runs import Run
from ..quote import ErrorBudget
from ..space.gridded import Gridded
from ..space.sampling import THETA
from ..support.records import Table
from .greeks import units_of
from .richardson import in_time

OVERFLOWED = "the solution overflowed; use more steps, or give tol in place of fixed numerics"


@dataclass
class Solved:
    """For a spot, `values` has the price, deltas, gammas and theta; for a region, it is the field on `grid`. For
    points it has their prices, which unless it can be exercised early are less the first one's.

    It is None if nothing usable came out.
    """

    values: Any
    backend: str
    method: str = "closed form"
    nodes: tuple[int, ...] = ()
    steps: int = 0
    grid: Gridded | None = None
    error: float = math.nan
    budget: ErrorBudget | None = None
    stop_reason: str = ""
    """Why the result cannot be trusted; empty if it can."""
    greek_errors: Any = (math.nan,) * (THETA + 1)
    """In the places of the `values`."""
    doubts: tuple[str, ...] = ()
    """The Greeks that missed their allowances."""
    is_exercised: bool | None = None
    """Whether exercise today is clearly optimal, if refinement has looked."""
    levels: tuple[Jobs, Table[Run], list[int]] | None = None
    """The indices of the runs that `values` was made from, the coarsest first."""
    terms: tuple[tuple[float, Contract, "Solved"], ...] = ()
    """If other claims were solved in its place: those, each with its amount in a derivative by the model's inputs."""

    def shortfall(self, tol: float) -> str:
        """The message for a result that cannot be trusted, or nothing."""
        if not self.stop_reason or math.isnan(self.error):
            return self.stop_reason
        return f"tol = {tol:.3g} was not met, the estimated error being {self.error:.3g}: {self.stop_reason}"


def units_of_jobs(jobs: Jobs) -> np.ndarray:
    inputs = jobs.tables.jobs["inputs"]
    return units_of(inputs["spot"], inputs["scale"], inputs["maturity"])


def solved_by(
    jobs: Jobs, runs: Table[Run], levels: np.ndarray, values: np.ndarray, fields: Mapping[int, Fields], scheme: str
) -> list[Solved]:
    """For each job, from its row of `levels`, and its `values` at a spot or else the `fields` of its finest level."""
    finest, methods = levels[:, -1], (scheme.upper(), "exponentials")
    nodes = runs["nodes"][finest]
    nodes = np.where(jobs.tables.specification.parameters["swapped"][:, None], nodes[:, [1, 0, 2]], nodes)
    columns = (runs[name][finest].tolist() for name in ("backend", "by_exponentials", "last_steps"))
    solved = [
        Solved(
            row,
            BACKENDS[backend],
            methods[by_exponentials],
            tuple(counts[: 2 + (counts[2] > 1)]),
            steps,
            levels=(jobs, runs, indices),
        )
        for row, counts, indices, backend, by_exponentials, steps in zip(
            (values + 0.0).tolist(), nodes.tolist(), levels.tolist(), *columns, strict=True
        )
    ]
    for one, index, contract in zip(solved, finest.tolist() if fields else (), jobs.contracts, strict=False):
        if index in fields:
            one.grid, one.values = fields[index].grid, contract.scale * in_time(fields[index].values)
    return solved
