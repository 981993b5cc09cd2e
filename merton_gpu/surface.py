"""Prices over a region of spots."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import or_
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from . import backends
from .contracts.contract import Contract, Region
from .contracts.pieces import Part, paid
from .dispatch.outcomes import EXERCISE_MARGIN
from .driver.parts import by_parts
from .driver.quoting import shortfall
from .driver.routes import Settings, Solved, refuse_for_paper, solve_all
from .errors import InputError, SolverError
from .option import Option, exercisable_today, payoff_delta, payoff_value
from .plots import figures, surfaces
from .space import gridded, sampling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A surface pickled by version 0.1 names its grid's module so, and pickle imports this module first.
sys.modules["merton_gpu.gridded"] = gridded

_NODES_AT_EXPIRY = 101
_POINTS_AT_ONCE = 2**14
_EDGE_SLACK = 1e-12


class Surface:
    """`values[i, j]` is the price at `(s1[i], s2[j])`, and `surface(s1, s2)` the price anywhere between.

    Solved to a tolerance, the nodes span the region, and `error` is the largest over it. With fixed
    numerics they are the whole grid, whose outskirts are less accurate, and `error` is NaN.
    `delta[k]`, `gamma[k, l]` and `exercise_region` are arrays like `values`.
    """

    # A surface that was pickled before there were parts has neither.
    _whole: Contract | None = None
    _parts: Sequence[tuple[Part, Solved | None]] = ()

    def __init__(
        self,
        contract: Contract,
        solved: Solved,
        settings: Settings,
        parts: Sequence[tuple[Part, Solved | None]] | None = None,
    ) -> None:
        """With `parts`, `solved` has the finest of their grids and the sum of their errors."""
        assert contract.region is not None
        if parts is not None:
            self._whole, self._parts = contract, parts
        self.option: Any = contract.terms
        self.model = contract.model
        self.region: Region = contract.region
        self.error: float = solved.error
        self.converged: bool = not solved.obstacle
        self.message: str = shortfall(contract, solved, settings)
        self.backend: str = solved.backend
        self.nodes: tuple[int, int] = solved.nodes
        self.steps: int = solved.steps
        self._grid, self._field = solved.grid, solved.values
        self._margin = EXERCISE_MARGIN[settings.method.dtype] * contract.scale
        grid = solved.grid
        is_plain = parts is None or settings.method.s_max is not None
        whole_grid = is_plain and grid is not None and grid.shear == 0 and settings.method.nodes is not None
        self.s1, self.s2 = (self._axis(axis, whole_grid) for axis in (0, 1))
        if whole_grid and solved.values is not None and not exercisable_today(self._plain):
            # The paper's values stay as computed, negative or not: they are there to be studied.
            self.values = solved.values if settings.method.s_max else np.maximum(solved.values, 0.0) + 0.0
        else:
            self.values = self(self.s1[:, None], self.s2)

    @property
    def _plain(self) -> Option:
        return self._whole.option if self._whole else self.option

    @property
    def _may_exercise(self) -> bool:
        """At expiry a product's parts already pay what they should."""
        return exercisable_today(self._plain) and not (self._whole and self._whole.product and not self._plain.maturity)

    def _axis(self, axis: int, whole_grid: bool) -> np.ndarray:
        low, high = self.region[axis]
        if self._grid is None:
            return np.linspace(low, high, _NODES_AT_EXPIRY)
        nodes = self._grid.unit[axis] * self._grid.nodes[axis]
        if whole_grid:
            return nodes
        # A grid stops at a continuous barrier, and the region may not.
        density = len(nodes) / math.log(nodes[-1] / nodes[0])
        below, above = (
            np.geomspace(start, end, 2 + int(min(density * math.log(end / start), len(nodes))))
            if start < end
            else [start]
            for start, end in ((low, nodes[0]), (nodes[-1], high))
        )
        nodes = np.concatenate([below[:-1], nodes, above[1:]])
        middles = np.sqrt(nodes[:-1]) * np.sqrt(nodes[1:])
        return np.concatenate([[low], nodes[1:-1][(middles[:-1] > low) & (middles[1:] < high)], [high]])

    def __repr__(self) -> str:
        name = getattr(self.option, "payoff", type(self.option).__name__)
        return f"<Surface of {name}: {len(self.s1)} × {len(self.s2)} nodes, error {self.error:.2g}>"

    def __call__(self, s1: Any, s2: Any) -> Any:
        """A float, or an array of the broadcast shape."""
        prices = self._read(self._inside("s1", s1, self.s1), self._inside("s2", s2, self.s2), columns=1)[0]
        return prices if prices.ndim else float(prices)

    @property
    def delta(self) -> np.ndarray:
        return self._readings[sampling.SLOPE1 : sampling.SLOPE2 + 1]

    @property
    def gamma(self) -> np.ndarray:
        return self._readings[[[sampling.BEND11, sampling.BEND12], [sampling.BEND12, sampling.BEND22]]]

    @property
    def exercise_region(self) -> np.ndarray:
        """True where the option should be exercised today."""
        return self._exercised(self.values, self.s1[:, None], self.s2)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the price, the Greeks and the exercise region over `region`; save to `path` if given."""
        s1, s2 = (np.linspace(low, high, surfaces.POINTS) for low, high in self.region)
        readings = self._read(s1[:, None], s2, columns=sampling.THETA)
        exercised = self._exercised(readings[sampling.PRICE], s1[:, None], s2) if self._may_exercise else None
        accuracy = "fixed numerics" if np.isnan(self.error) else f"estimated error {self.error:.1g}"
        warning = "" if self.converged else ", NOT CONVERGED"
        levels = {
            name: [sorted({level for box in boxes for level in box.levels(asset)}) for asset in (0, 1)]
            for name, boxes in self.option.levels().items()
        }
        title = f"{self.option.title()} ({accuracy}{warning})"
        figure = surfaces.draw(surfaces.Picture(title, s1, s2, readings, exercised, levels))
        if path is not None:
            figures.save(figure, path)
        return figure

    def _exercised(self, prices: np.ndarray, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        payoff = payoff_value(self._plain, s1, s2)
        return (prices <= payoff + self._margin) & (payoff > 0) & self._may_exercise & self._is_alive(s1, s2)

    def _is_alive(self, s1: np.ndarray, s2: np.ndarray) -> Any:
        return self._whole is None or reduce(
            or_, (part.zone.holds(s1, s2) for part, _ in self._parts if part.contract), False
        )

    def _amid_exercise(self, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        """Cells exercised at every corner, on one flat piece of the payoff. Interpolation may overshoot in them."""
        if self._grid is None or self._field is None:
            return np.zeros(len(s1), bool)
        values, *corners = self._grid.corners(self._field, s1, s2)
        slopes = np.array(payoff_delta(self._plain, *corners))
        return self._exercised(values, *corners).all(axis=0) & (slopes == slopes[:, :1]).all(axis=(0, 1))

    @cached_property
    def _readings(self) -> np.ndarray:
        return self._read(self.s1[:, None], self.s2, columns=sampling.THETA)

    @staticmethod
    def _inside(name: str, value: Any, nodes: np.ndarray) -> np.ndarray:
        allowed = f"must be a number, or an array of them, on the grid: from {nodes[0]:g} to {nodes[-1]:g}"
        try:
            points = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(name, value, allowed) from None
        outside = ~((points >= nodes[0] * (1 - _EDGE_SLACK)) & (points <= nodes[-1] * (1 + _EDGE_SLACK)))
        if outside.any():
            raise InputError(name, float(points[outside][0]), allowed)
        return points

    def _read(self, s1: np.ndarray, s2: np.ndarray, columns: int) -> np.ndarray:
        try:
            s1, s2 = np.broadcast_arrays(s1, s2)
        except ValueError:
            raise InputError("s2.shape", s2.shape, f"must broadcast with the shape of s1, {s1.shape}") from None
        readings = np.empty((columns, s1.size))
        for start in range(0, s1.size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            readings[:, part] = self._read_flat(s1.flat[part], s2.flat[part]).T[:columns]
        return readings.reshape(columns, *s1.shape)

    def _read_flat(self, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        readings = np.zeros((len(s1), sampling.THETA))
        if self._whole is None and self._grid is not None and self._field is not None:
            readings = self._grid.sample(self._field, s1, s2)
        for part, solved in self._parts:
            assert self._whole is not None
            inside = np.broadcast_to(part.zone.holds(s1, s2), s1.shape)
            if solved is None:
                readings[inside, : sampling.BEND11] += paid(part, self._whole, s1[inside], s2[inside])[
                    : sampling.BEND11
                ].T
            elif solved.grid is not None and solved.values is not None:
                readings[inside] += part.amount * solved.grid.sample(solved.values, s1[inside], s2[inside])
        if self._may_exercise:
            exercised = self._exercised(readings[:, sampling.PRICE], s1, s2)
            exercised |= self._amid_exercise(s1, s2) & self._is_alive(s1, s2)
            points = s1[exercised], s2[exercised]
            readings[exercised] = 0.0
            parts = payoff_value(self._plain, *points), *payoff_delta(self._plain, *points)
            readings[exercised, : sampling.BEND11] = np.stack(parts, axis=1)
        np.clip(readings[:, sampling.PRICE], 0.0, math.inf, out=readings[:, sampling.PRICE])
        return readings + 0.0


def surfaces_of(contracts: Sequence[Contract], settings: Settings) -> list[Surface]:
    """Never warns: a surface that missed its tolerance says so itself."""
    nothing = Solved(values=None, error=0.0, backend=backends.choose(settings.backend).name)

    def solve(parts: Sequence[Contract], _: object) -> list[Any]:
        results = iter(solve_all([own for own in parts if own.option.maturity > 0], settings))
        found = [next(results) if own.option.maturity > 0 else nothing for own in parts]
        if failed := next((own for own in found if own.values is None and own is not nothing), None):
            raise SolverError(f"no surface could be computed: {failed.obstacle}")
        return found

    def join(whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]) -> Any:
        finest = max((own for _, own in solved), key=lambda own: math.prod(own.nodes) * own.steps, default=nothing)
        error = sum(abs(part.amount) * own.error for part, own in solved)
        obstacle = next((own.obstacle for _, own in solved if own.obstacle), "")
        summary = replace(
            finest, error=error + 0.0, obstacle="" if error <= whole.tolerance(settings.tol) else obstacle
        )
        return Surface(whole, summary, settings, [*solved, *((part, None) for part in cash)])

    for contract in contracts if settings.method.s_max else ():
        refuse_for_paper(contract)
    results = zip(contracts, by_parts(contracts, None, solve, join), strict=True)
    return [own if isinstance(own, Surface) else Surface(contract, own, settings) for contract, own in results]
