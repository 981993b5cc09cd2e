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
from .contracts.pieces import ANY_PRICES, Part, Zone, cash_value, parts_of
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
from .support.axes import PAIRS, pairs_of
from .support.notebooks import Columns, Tabular, html_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Pickle imports this module before any that a surface's state names. These are what earlier versions named.
sys.modules["merton_gpu.gridded"] = gridded
pickles.retire(
    "planning.jobs", "space.default.records", "space.staged.grid", "stepping.splitting", "contracts.timeline"
)

_NODES_AT_EXPIRY = {2: 101, 3: 41}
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
    """`values[i, j]` is the price at `(s1[i], s2[j])`, and `surface(s1, s2)` the price anywhere between. On three
    assets there is `s3` too, and a third index.

    Solved to a tolerance, the nodes span the region, and `error` is the largest over it. With fixed
    numerics they are the whole grid, whose outskirts are less accurate, and `error` is NaN.
    `delta[k]`, `gamma[k, l]` and `exercise_region` are arrays like `values`.
    """

    method = ""
    s1: np.ndarray
    s2: np.ndarray
    s3: np.ndarray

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
        self.nodes: tuple[int, ...] = finest.nodes or (0,) * len(whole.spot)
        self.steps: int = finest.steps
        self._whole, self._cash, self._sheets = whole, list(cash), [_sheet(*own) for own in solved]
        self._choices: list[tuple[int, Surface]] = []
        """Those of today: whose each is, and the surface if it is taken."""
        self._grid, self._field = finest.grid, finest.values
        self._margin = EXERCISE_MARGIN[settings.method.dtype] * whole.scale
        is_one_grid = not cash and [part[:2] for part, _ in solved] == [(1, ANY_PRICES)]
        whole_grid = is_one_grid and settings.method.nodes is not None and not (self._grid and self._grid.shear)
        whole_grid = whole_grid and all(low < high for low, high in self.region)
        for axis in range(len(self.region)):
            setattr(self, f"s{axis + 1}", self._axis(axis, whole_grid))
        if whole_grid and self._field is not None and not exercisable_today(self._plain):
            # The paper's values stay as computed, negative or not: they are there to be studied.
            least = -math.inf if settings.method.s_max else self.option.least_value
            self.values = (
                np.maximum(np.moveaxis(self._field, 0, -1) if self._field.ndim > 2 else self._field, least) + 0.0
            )
        else:
            self.values = self(*np.ix_(*self._sides))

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
        if "_choices" not in state:  # A note's call is the only one that they knew, and leaves only cash.
            whole = state["_whole"]
            taken = (
                Surface(Settings(), whole, parts_of(whole, whole.terms.alternatives()[0]), [])
                for _ in whole.terms.choices()
            )
            state["_choices"] = [(-1, own) for own in taken]
        vars(self).update(state)

    @staticmethod
    def _chosen(side: int, taken: "Surface", declined: "Surface") -> "Surface":
        declined._choices.append((side, taken))
        for name in ("error", "budget", "converged", "message") if taken.error > declined.error else ():
            setattr(declined, name, getattr(taken, name))
        declined.values = declined(*np.ix_(*declined._sides))
        return declined

    @property
    def _sides(self) -> list[np.ndarray]:
        return [getattr(self, f"s{axis + 1}") for axis in range(len(self.region))]

    @property
    def _plain(self) -> Option:
        return self._whole.option

    @property
    def _may_exercise(self) -> bool:
        """At expiry a product's parts already pay what they should."""
        return exercisable_today(self._plain) and not (self._whole.product and not self._plain.maturity)

    def _axis(self, axis: int, whole_grid: bool) -> np.ndarray:
        low, high = self.region[axis]
        if self._grid is None or low == high:
            return np.linspace(low, high, _NODES_AT_EXPIRY[len(self.region)] if low < high else 1)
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
        return self._columns_at(self._sides) | {"price": self.values.ravel()}

    def _columns_at(self, sides: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        prices, numbers = np.meshgrid(*sides, indexing="ij"), range(1, len(sides) + 1)
        names = [*(f"s{k}" for k in numbers), "price", *(f"delta{k}" for k in numbers)]
        names += [f"gamma{k + 1}{m + 1}" for k, m in pairs_of(len(sides))]
        readings = self._read(prices, sampling.COLUMNS_ON[len(sides)])
        return {name: own.ravel() for name, own in zip(names, (*prices, *readings), strict=True)}

    def _repr_html_(self) -> str:
        sides = [np.unique(np.linspace(low, high, 3)) for low, high in self.region]
        return html_of(repr(self).strip("<>"), self._columns_at(sides), self.message)

    def __call__(self, s1: Any, s2: Any, s3: Any = None) -> Any:
        """A float, or an array of the broadcast shape."""
        (prices,) = self._read(self._points(s1, s2, s3), [sampling.PRICE])
        return prices if prices.ndim else float(prices)

    def greeks(self, s1: Any, s2: Any, s3: Any = None) -> Reading:
        """The price, deltas and gammas anywhere on the grid. The points broadcast."""
        return self._reading(self._points(s1, s2, s3))

    def _points(self, *prices: Any) -> list[np.ndarray]:
        """The third price of a slice across it may be left out."""
        sides = self._sides
        if len(sides) == 2 and prices[2] is not None:
            raise InputError("s3", prices[2], "must be left out: this surface is on two assets")
        given = *prices[:2], sides[-1][0] if prices[2] is None and len(sides[-1]) == 1 else prices[2]
        return [self._inside(f"s{axis + 1}", given[axis], side) for axis, side in enumerate(sides)]

    def _reading(self, prices: Sequence[np.ndarray]) -> Reading:
        axes = range(len(prices))
        price, *others = self._read(prices, sampling.COLUMNS_ON[len(prices)])
        gamma = np.array([[others[len(axes) + PAIRS.index((min(k, m), max(k, m)))] for m in axes] for k in axes])
        return Reading(price if price.ndim else float(price), np.array(others[: len(axes)]), gamma)

    @property
    def delta(self) -> np.ndarray:
        return self._at_nodes.delta

    @property
    def gamma(self) -> np.ndarray:
        return self._at_nodes.gamma

    @property
    def exercise_region(self) -> np.ndarray:
        """True where the option should be exercised today."""
        return self._exercised(self.values, *np.ix_(*self._sides))

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the price, the Greeks and the exercise region over `region`; save to `path` if given. On three assets
        it must be a slice."""
        if len(assets := [k for k, (low, high) in enumerate(self.region) if low < high]) > 2:
            raise InputError("region", self.region, "can be drawn only as a slice; give one asset a range of no width")
        (k, m), prices = assets, [np.array(low) for low, _ in self.region]
        s1, s2 = (np.linspace(*self.region[asset], surfaces.POINTS) for asset in assets)
        prices[k], prices[m] = s1[:, None], s2
        gammas = (sampling.GAMMA + PAIRS.index(pair) for pair in ((k, k), (k, m), (m, m)))
        readings = self._read(prices, [sampling.PRICE, sampling.DELTA + k, sampling.DELTA + m, *gammas])
        exercised = self._exercised(readings[0], *prices) if self._may_exercise else None
        fixed = "".join(f", s{own + 1} = {low:g}" for own, (low, high) in enumerate(self.region) if low == high)
        accuracy = "fixed numerics" if np.isnan(self.error) else f"estimated error {self.error:.1g}"
        warning = "" if self.converged else ", NOT CONVERGED"
        levels = {
            name: [sorted({level for box in boxes for level in box.levels(asset)}) for asset in assets]
            for name, boxes in self.option.levels().items()
        }
        title = f"{self.option.title()}{fixed} ({accuracy}{warning})"
        figure = surfaces.draw(surfaces.Picture(title, s1, s2, readings, exercised, levels, (k, m)))
        if path is not None:
            figures.save(figure, path)
        return figure

    def _exercised(self, values: np.ndarray, *prices: np.ndarray) -> np.ndarray:
        payoff = payoff_value(self._plain, *prices)
        return (values <= payoff + self._margin) & (payoff > 0) & self._may_exercise & self._is_alive(*prices)

    def _is_alive(self, *prices: np.ndarray) -> Any:
        return self._whole.product is None or reduce(or_, (own.zone.holds(*prices) for own in self._sheets), False)

    def _amid_exercise(self, *prices: np.ndarray) -> np.ndarray:
        """Cells exercised at every corner, on one flat piece of the payoff. Interpolation may overshoot in them."""
        if self._grid is None or self._field is None:
            return np.zeros(len(prices[0]), bool)
        values, *corners = self._grid.corners(self._field, *prices)
        slopes = np.array(payoff_delta(self._plain, *corners))
        return self._exercised(values, *corners).all(axis=0) & (slopes == slopes[:, :1]).all(axis=(0, 1))

    @cached_property
    def _at_nodes(self) -> Reading:
        return self._reading(np.ix_(*self._sides))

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

    def _read(self, prices: Sequence[np.ndarray], columns: list[int]) -> np.ndarray:
        try:
            prices = np.broadcast_arrays(*prices)
        except ValueError:
            others = " and ".join(f"s{axis + 1}, {own.shape}" for axis, own in enumerate(prices[:-1]))
            field = f"s{len(prices)}.shape"
            raise InputError(field, prices[-1].shape, f"must broadcast with the shape of {others}") from None
        readings = np.empty((len(columns), prices[0].size))
        for start in range(0, prices[0].size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            readings[:, part] = self._read_flat(np.array([own.flat[part] for own in prices])).T[columns]
        return readings.reshape(len(columns), *prices[0].shape)

    def _read_flat(self, prices: np.ndarray) -> np.ndarray:
        """`prices` has a row for each asset."""
        count, slopes, columns = prices.shape[1], sampling.DELTA + len(prices), sampling.COLUMNS_ON[len(prices)]
        readings = np.zeros((count, sampling.THETA))
        for part in self._cash:
            inside = np.broadcast_to(part.zone.holds(*prices), count)
            readings[np.ix_(inside, np.array(columns))] += cash_value(part, self._whole, *prices[:, inside])[:-1].T
        for amount, zone, grid, field in self._sheets:
            inside = np.broadcast_to(zone.holds(*prices), count)
            readings[inside] += amount * grid.sample(field, *prices[:, inside])
        for side, taken in self._choices:
            other = taken._read_flat(prices)
            readings = np.where(side * (other[:, :1] - readings[:, :1]) >= 0, other, readings)
        if self._may_exercise:
            exercised = self._exercised(readings[:, sampling.PRICE], *prices)
            exercised |= self._amid_exercise(*prices) & self._is_alive(*prices)
            points, readings[exercised] = prices[:, exercised], 0.0
            parts = payoff_value(self._plain, *points), *payoff_delta(self._plain, *points)
            readings[exercised, :slopes] = np.stack(parts, axis=1)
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
    return by_parts(contracts, None, solve, partial(Surface, settings), lambda _, *sides: Surface._chosen(*sides))
