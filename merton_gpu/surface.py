"""Prices over a region of spots."""

import math
import sys
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from operator import or_
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .contracts.contract import Contract, Region, over_region
from .contracts.pieces import ANY_PRICES, Part, Zone, cash_value, ceiling_of
from .dispatch.outcomes import EXERCISE_MARGIN
from .driver.parts import by_parts
from .driver.quoting import summary
from .driver.routes import Settings, refuse_for_paper, solve_all
from .driver.solved import Solved
from .errors import InputError, SolverError
from .option import Option, exercisable_today, payoff_delta, payoff_value
from .plots import figures, surfaces
from .quote import ErrorBudget, in_words
from .space import gridded, sampling
from .support import pickles
from .support.notebooks import Columns, Tabular, html_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Pickle imports this module before any that a surface's state names. These are what earlier versions named.
sys.modules["merton_gpu.gridded"] = gridded
pickles.retire(
    "planning.jobs", "space.default.records", "space.staged.grid", "stepping.splitting", "contracts.timeline"
)

_NODES_AT_EXPIRY = 101
_POINTS_AT_ONCE = 2**14
_EDGE_SLACK = 1e-12


class _Sheet(NamedTuple):
    """A solved part."""

    amount: float
    zone: Zone
    grid: gridded.Gridded
    field: np.ndarray


def _sheet(part: Part, solved: Solved) -> _Sheet:
    assert solved.grid is not None and solved.values is not None
    return _Sheet(part.amount, part.zone, solved.grid, solved.values)


class Reading(NamedTuple):
    """Of a surface, at some points. `delta[k]` and `gamma[k, l]` have the shape of `price`."""

    price: Any
    delta: np.ndarray
    gamma: np.ndarray


class Surface(Tabular):
    """`values[i, j]` is the price at `(s1[i], s2[j])`, and `surface(s1, s2)` the price anywhere between.

    Solved to a tolerance, the nodes span the region, and `error` is the largest over it. With fixed
    numerics they are the whole grid, whose outskirts are less accurate, and `error` is NaN.
    `delta[k]`, `gamma[k, l]` and `exercise_region` are arrays like `values`.
    """

    method = ""

    def __init__(
        self, settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]
    ) -> None:
        assert whole.region is not None
        finest = summary(settings, whole, solved)
        self.option: Any = whole.terms
        self.model = whole.model
        self.region: Region = whole.region
        self.error: float = finest.error
        self.budget: ErrorBudget | None = finest.budget
        self.converged: bool = not finest.stop_reason
        self.message: str = finest.shortfall(whole.tolerance(settings.tol))
        self.backend: str = finest.backend
        self.method = finest.method
        self.nodes: tuple[int, ...] = finest.nodes
        self.steps: int = finest.steps
        self._whole, self._cash, self._sheets = whole, list(cash), [_sheet(*own) for own in solved]
        self._grid, self._field = finest.grid, finest.values
        self._margin = EXERCISE_MARGIN[settings.method.dtype] * whole.scale
        is_one_grid = not cash and [part[:2] for part, _ in solved] == [(1, ANY_PRICES)]
        whole_grid = is_one_grid and settings.method.nodes is not None and not (self._grid and self._grid.shear)
        self.s1, self.s2 = (self._axis(axis, whole_grid) for axis in (0, 1))
        if whole_grid and self._field is not None and not exercisable_today(self._plain):
            # The paper's values stay as computed, negative or not: they are there to be studied.
            least = -math.inf if settings.method.s_max else self.option.least_value
            self.values = np.maximum(self._field, least) + 0.0
        else:
            self.values = self(self.s1[:, None], self.s2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier versions kept each part's whole solve, or of a plain option only its field."""
        if "_sheets" not in state:
            parts = state.pop("_parts", ())
            state |= {"budget": None, "_cash": [part for part, solved in parts if solved is None]}
            state["_sheets"] = [_sheet(part, solved) for part, solved in parts if solved and solved.grid]
            if state.get("_whole") is None:
                state["_whole"] = over_region(state["option"], state["model"], state["region"])
                if state["_grid"] is not None:
                    state["_sheets"] = [_Sheet(1.0, ANY_PRICES, state["_grid"], state["_field"])]
        vars(self).update(state)

    @property
    def _plain(self) -> Option:
        return self._whole.option

    @property
    def _may_exercise(self) -> bool:
        """At expiry a product's parts already pay what they should."""
        return exercisable_today(self._plain) and not (self._whole.product and not self._plain.maturity)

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
        error = "" if math.isnan(self.error) else f" ± {self.error:.1g}"
        return f"<Surface of {name}{error}{in_words(self)}>"

    def _columns(self) -> Columns:
        return self._columns_at(self.s1, self.s2) | {"price": self.values.ravel()}

    def _columns_at(self, side1: np.ndarray, side2: np.ndarray) -> dict[str, np.ndarray]:
        s1, s2 = np.meshgrid(side1, side2, indexing="ij")
        names = "s1", "s2", "price", "delta1", "delta2", "gamma11", "gamma12", "gamma22"
        return {
            name: own.ravel() for name, own in zip(names, (s1, s2, *self._read(s1, s2, sampling.THETA)), strict=True)
        }

    def _repr_html_(self) -> str:
        sides = (np.linspace(low, high, 3) for low, high in self.region)
        return html_of(repr(self).strip("<>"), self._columns_at(*sides), self.message)

    def __call__(self, s1: Any, s2: Any) -> Any:
        """A float, or an array of the broadcast shape."""
        prices = self._read(self._inside("s1", s1, self.s1), self._inside("s2", s2, self.s2), columns=1)[0]
        return prices if prices.ndim else float(prices)

    def greeks(self, s1: Any, s2: Any) -> Reading:
        """The price, deltas and gammas anywhere on the grid. The points broadcast."""
        return self._reading(self._inside("s1", s1, self.s1), self._inside("s2", s2, self.s2))

    def _reading(self, s1: np.ndarray, s2: np.ndarray) -> Reading:
        price, delta1, delta2, gamma11, gamma12, gamma22 = self._read(s1, s2, columns=sampling.THETA)
        gamma = np.array([[gamma11, gamma12], [gamma12, gamma22]])
        return Reading(price if price.ndim else float(price), np.array([delta1, delta2]), gamma)

    @property
    def delta(self) -> np.ndarray:
        return self._at_nodes.delta

    @property
    def gamma(self) -> np.ndarray:
        return self._at_nodes.gamma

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
        return self._whole.product is None or reduce(or_, (own.zone.holds(s1, s2) for own in self._sheets), False)

    def _amid_exercise(self, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        """Cells exercised at every corner, on one flat piece of the payoff. Interpolation may overshoot in them."""
        if self._grid is None or self._field is None:
            return np.zeros(len(s1), bool)
        values, *corners = self._grid.corners(self._field, s1, s2)
        slopes = np.array(payoff_delta(self._plain, *corners))
        return self._exercised(values, *corners).all(axis=0) & (slopes == slopes[:, :1]).all(axis=(0, 1))

    @cached_property
    def _at_nodes(self) -> Reading:
        return self._reading(self.s1[:, None], self.s2)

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
        for part in self._cash:
            inside = np.broadcast_to(part.zone.holds(s1, s2), s1.shape)
            readings[inside, : sampling.GAMMA] += cash_value(part, self._whole, s1[inside], s2[inside])[:-1].T
        for amount, zone, grid, field in self._sheets:
            inside = np.broadcast_to(zone.holds(s1, s2), s1.shape)
            readings[inside] += amount * grid.sample(field, s1[inside], s2[inside])
        if ceiling := ceiling_of(self._whole):
            capped = np.zeros_like(readings)
            capped[:, : sampling.GAMMA] = sum(cash_value(part, self._whole, s1, s2)[:-1].T for part in ceiling)
            readings = np.where(readings[:, :1] > capped[:, :1], capped, readings)
        if self._may_exercise:
            exercised = self._exercised(readings[:, sampling.PRICE], s1, s2)
            exercised |= self._amid_exercise(s1, s2) & self._is_alive(s1, s2)
            points = s1[exercised], s2[exercised]
            readings[exercised] = 0.0
            parts = payoff_value(self._plain, *points), *payoff_delta(self._plain, *points)
            readings[exercised, : sampling.GAMMA] = np.stack(parts, axis=1)
        np.clip(readings[:, sampling.PRICE], self.option.least_value, math.inf, out=readings[:, sampling.PRICE])
        return readings + 0.0


def surfaces_of(contracts: Sequence[Contract], settings: Settings) -> list[Surface]:
    """Never warns: a surface that missed its tolerance says so itself."""

    def solve(parts: Sequence[Contract], _: object) -> list[Solved]:
        found = solve_all(parts, settings)
        if failed := next((own for own in found if own.values is None), None):
            raise SolverError(f"no surface could be computed: {failed.stop_reason}")
        return found

    for contract in contracts if settings.method.s_max else ():
        refuse_for_paper(contract)
    return by_parts(contracts, None, solve, partial(Surface, settings))
