"""A round of runs, and what is read from the results that they leave."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..planning.job import Jobs
from ..planning.runs import Outcome, Run
from ..space import sampling
from ..space.assembly import Assembly
from ..space.default import readout
from ..space.default.moments import Moments, read_moments
from ..space.gridded import Gridded, probe_points
from ..stepping.adjoint import sums_of
from ..support import records
from ..support.axes import field_shape
from ..support.records import Table

EXERCISE_MARGIN = {"float64": 1e-11, "float32": 2e-7}
"""A price within this share of the scale above the payoff is the payoff."""
BACKENDS = "numpy", "numba", "cuda"


class Fields(NamedTuple):
    """The values on a grid after each pass."""

    grid: Gridded
    values: np.ndarray


class Round:
    """The runs are all at a spot, all at points, all over a region or all adjoints. Each gets its `outcome` when it is
    solved.

    All values are in units of the contract's scale. `readings` has for each run those of its first and its last pass,
    of which a region has only the prices at its points or its probes. `fields` and `moments` go by the runs' indices.
    """

    def __init__(self, jobs: Jobs, runs: Table[Run], dtype: str, on_solved: Callable[[int], None] | None) -> None:
        self.jobs, self.runs, self._margin, self._on_solved = jobs, runs, EXERCISE_MARGIN[dtype], on_solved
        if jobs.points is None:
            self._probes = {job: self._probes_of(job) for job in jobs.details if jobs.contracts[job].region}
            columns = max((readout.PROBES + len(own[0]) for own in self._probes.values()), default=readout.COLUMNS)
        else:
            self._probes, columns = {}, readout.PROBES + jobs.points.shape[1]
        self.readings, runs["outcome"] = np.zeros((len(runs), 2, columns)), Outcome.UNSOLVED
        self.fields: dict[int, Fields] = {}
        self.moments: dict[int, list[Moments]] = {}

    def _probes_of(self, job: int) -> list[np.ndarray]:
        contract, layout = self.jobs.contracts[job], records.record_at(self.jobs.tables.specification.layouts, job)
        alive = contract.own_claim.barriers
        prices = probe_points(contract, [plan.probe for plan in layout.axes], layout.shear)
        return list(map(np.clip, prices, alive.low, alive.high))

    def unsolved(self) -> np.ndarray:
        return (self.runs["outcome"] == Outcome.UNSOLVED).nonzero()[0]

    def give_up(self, indices: np.ndarray) -> None:
        self._finish(indices, Outcome.NO_MEMORY)

    def read(self, indices: np.ndarray, assembly: Assembly, results: np.ndarray, backend: str) -> None:
        """`results` is flat: for each of these runs, and each of its passes, its fields' windows."""
        with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
            if self.runs["is_adjoint"][0] or self._probes:
                read_one = self._read_region if self._probes else self._read_adjoint
                is_finite = np.empty(len(indices), bool)
                for number, index in enumerate(indices.tolist()):
                    found, results = read_one(index, assembly.part(number), results)
                    is_finite[number] = all(np.isfinite(array).all() for array in found)
            else:
                readings, passes = np.zeros((len(indices), *self.readings.shape[1:])), self.runs["passes"][indices]
                solved = self.jobs.tables.specification, assembly.places, assembly.data, results, passes
                if self.jobs.points is None:
                    readout.read_spots(*solved, self._margin, readings)
                else:
                    readout.read_points(*solved, self.jobs.points, readings)
                self.readings[indices], is_finite = readings, np.asarray(np.isfinite(readings).all(axis=(1, 2)))
        self.runs["backend"][indices] = BACKENDS.index(backend)
        self._finish(indices, np.where(is_finite, Outcome.FINITE.value, Outcome.NOT_FINITE.value))

    def _finish(self, indices: np.ndarray, outcomes: np.ndarray | Outcome) -> None:
        self.runs["outcome"][indices] = outcomes
        if self._on_solved:
            self._on_solved(len(indices))

    def _read_region(self, index: int, assembly: Assembly, results: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Returns what must be finite, and the results that follow."""
        place, passes = records.record_at(assembly.places, 0), self.runs["passes"][index]
        model, layout = self.jobs.tables.specification.of(place.job)
        nodes = tuple(assembly.data[axis.nodes :][: axis.count].copy() for axis in place.axes[: model.axes])
        (first, second, third), shape = place.axes, (passes, 2, *map(len, field_shape(nodes)))
        stencil = sampling.AMERICAN_STENCIL if model.american else sampling.SMOOTH_STENCIL
        grid = Gridded(
            nodes, self.jobs.contracts[place.job].spot, layout.shear, second.ridge, stencil, first.ridge, third.ridge
        )
        values = results[: math.prod(shape)].reshape(shape)[:, 0] * (
            1.0 if layout.is_discounted else math.exp(-model.rate)
        )
        prices = np.array([grid.sample(field, *self._probes[place.job])[:, sampling.PRICE] for field in values])
        self.fields[index] = Fields(grid, values)
        self.readings[index, :, readout.PROBES :][:, : prices.shape[1]] = prices
        return [values, prices], results[math.prod(shape) :]

    def _read_adjoint(self, index: int, assembly: Assembly, results: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        run = records.record_at(self.runs, index)
        script = self.jobs.schedules[self.jobs.tables.jobs["schedule"][run.job]].script
        shape = run.passes, sums_of(script, run.plan.cost > 0), *field_shape(run.nodes)
        sums = results[: math.prod(shape)].reshape(shape)
        self.moments[index] = [
            read_moments(self.jobs.tables.specification, assembly, one, script.intervals, script.probes) for one in sums
        ]
        return [moments.gammas for moments in self.moments[index]], results[math.prod(shape) :]
