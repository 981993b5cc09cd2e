"""Prices over a region of spots."""

import math
import sys
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .contracts.contract import Contract, Region
from .dispatch.outcomes import EXERCISE_MARGIN
from .driver.quoting import shortfall
from .driver.routes import Settings, Solved
from .errors import InputError, SolverError
from .option import exercisable_today, payoff_delta, payoff_value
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

    def __init__(self, contract: Contract, solved: Solved, settings: Settings) -> None:
        assert contract.region is not None
        if solved.values is None and contract.option.maturity > 0:
            raise SolverError(f"no surface could be computed: {solved.obstacle}")
        self.option, self.model = contract.option, contract.model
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
        whole_grid = grid is not None and grid.shear == 0 and settings.method.nodes is not None
        self.s1, self.s2 = (self._axis(axis, whole_grid) for axis in (0, 1))
        if whole_grid and solved.values is not None and not exercisable_today(self.option):
            # The paper's values stay as computed, negative or not: they are there to be studied.
            self.values = solved.values if settings.method.s_max else np.maximum(solved.values, 0.0) + 0.0
        else:
            self.values = self(self.s1[:, None], self.s2)

    def _axis(self, axis: int, whole_grid: bool) -> np.ndarray:
        low, high = self.region[axis]
        if self._grid is None:
            return np.linspace(low, high, _NODES_AT_EXPIRY)
        nodes = self._grid.unit[axis] * self._grid.nodes[axis]
        if whole_grid:
            return nodes
        middles = np.sqrt(nodes[:-1]) * np.sqrt(nodes[1:])
        return np.concatenate([[low], nodes[1:-1][(middles[:-1] > low) & (middles[1:] < high)], [high]])

    def __repr__(self) -> str:
        return f"<Surface of {self.option.payoff}: {len(self.s1)} × {len(self.s2)} nodes, error {self.error:.2g}>"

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
        option = self.option
        s1, s2 = (np.linspace(low, high, surfaces.POINTS) for low, high in self.region)
        readings = self._read(s1[:, None], s2, columns=sampling.THETA)
        exercised = self._exercised(readings[sampling.PRICE], s1[:, None], s2) if exercisable_today(option) else None
        accuracy = "fixed numerics" if np.isnan(self.error) else f"estimated error {self.error:.1g}"
        terms = f"strike {option.strike:g}, maturity {option.maturity:g} y"
        warning = "" if self.converged else ", NOT CONVERGED"
        title = f"{option.exercise.capitalize()} {option.payoff}, {terms} ({accuracy}{warning})"
        figure = surfaces.draw(surfaces.Picture(title, s1, s2, readings, exercised))
        if path is not None:
            figures.save(figure, path)
        return figure

    def _exercised(self, prices: np.ndarray, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        payoff = payoff_value(self.option, s1, s2)
        return (prices <= payoff + self._margin) & (payoff > 0) & exercisable_today(self.option)

    def _amid_exercise(self, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        """Cells exercised at every corner, on one flat piece of the payoff. Interpolation may overshoot in them."""
        if self._grid is None or self._field is None:
            return np.zeros(len(s1), bool)
        values, *corners = self._grid.corners(self._field, s1, s2)
        slopes = np.array(payoff_delta(self.option, *corners))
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
        if self._grid is None or self._field is None:
            readings = np.zeros((len(s1), sampling.THETA))
        else:
            readings = self._grid.sample(self._field, s1, s2)
        if exercisable_today(self.option):
            exercised = self._exercised(readings[:, sampling.PRICE], s1, s2) | self._amid_exercise(s1, s2)
            points = s1[exercised], s2[exercised]
            readings[exercised] = 0.0
            parts = payoff_value(self.option, *points), *payoff_delta(self.option, *points)
            readings[exercised, : sampling.BEND11] = np.stack(parts, axis=1)
        np.clip(readings[:, sampling.PRICE], 0.0, math.inf, out=readings[:, sampling.PRICE])
        return readings + 0.0
