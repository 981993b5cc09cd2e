"""What other models add to a product's price, each solved on the grids of its own model.

On one grid the errors of like models largely cancel, so coarse levels meet a tolerance that would take the price itself
finer ones. A few models each take three levels or more. Many take two or more, and some of them one further, which
shows the error that all have for their size.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part
from ..model import Merton, scaled, with_spread
from ..option import exercisable_today, payoff_value
from ..planning.job import Jobs, on_grid_of
from ..planning.ladder import NODES
from ..planning.runs import Outcome, Run
from ..planning.solves import fixed_runs, plan_runs
from ..space.default.readout import PROBES
from ..support import limits, records
from .likeness import Sizes
from .refinement import Refinements
from .requests import GreekEffort
from .richardson import in_time
from .routes import Settings
from .states import with_fewer_states
from .thinning import with_fewer_dates

_LEVELS = 0.29, 0.42, 0.6, 0.85, 1.2, 1.7
"""Their nodes, as shares of those that the planner guesses for the price."""
_FEWEST_NODES, _NODE_MULTIPLE = 14, 4
_SAFETY_WITH_CHOICES = 2.0
_LEFT_BY_THINNING = 0.1
"""Of the correction for levels that are held still, where they would move with σ."""
_PROBE_DISTANCE = 0.3
"""In deviations: how far the probes lie from the spot. An error can vanish at one point by chance."""
_LEAST_LEFT = 0.25
"""Two levels can agree by chance, so this share of the change before counts too."""
_SAMPLED_MODELS, _ERROR_PER_CHANGE = 10, 1.6
"""So many models go a level further. The second times their change there is the error that they had."""
_RANKS = np.linspace(0.1, 1, _SAMPLED_MODELS) ** 0.5
"""Theirs among all, by size."""
_SPARE_REACH = 1.1
"""A grid is long enough for deviations that are so many times its own."""
_NARROWEST = 1e-3
"""The half width of a region, in ln s."""
_MODELS_AT_ONCE = 256


def at_points(part: Contract, points: np.ndarray) -> Contract:
    """Its spot stays at the centre of the region."""
    widths = np.exp(np.abs(np.log(points / part.spot)).max(axis=0).clip(_NARROWEST)).tolist()
    region = tuple((spot / width, spot * width) for spot, width in zip(part.spot, widths, strict=True))
    return replace(part, region=region, points=points)


def with_exercise(part: Contract, points: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The last axis of the `points` is by asset."""
    if not exercisable_today(part.option):
        return prices
    return np.maximum(prices, payoff_value(part.option, *np.moveaxis(points, -1, 0)))


class _Claim(NamedTuple):
    """One that is solved: a part, or a cheaper claim in its place."""

    amount: float
    in_correction: float
    """Its amount in the correction for thinning."""
    contract: Contract


def _claims(parts: Sequence[Part], spots: np.ndarray, tol: float) -> list[_Claim]:
    claims = list[_Claim]()
    for amount, _, part, *_ in parts:
        assert part is not None
        part = at_points(part, spots)
        part = pair.fine if (pair := with_fewer_states(part, part.tolerance(tol))) else part
        if pair := with_fewer_dates(part, part.tolerance(tol)):
            more = amount * pair.correction_of_derivatives
            claims += _Claim(amount + more, more, pair.fine), _Claim(-more, -more, pair.coarse)
        else:
            claims.append(_Claim(amount, 0.0, part))
    return claims


class _Grid:
    """Of one claim, for all the models."""

    def __init__(self, claim: Contract, own: Sizes, others: Sequence[Sizes], tol: float, settings: Settings) -> None:
        self._claim, self._solver = claim, settings.solver
        plan = self._planned(own.model, tol)
        shear = plan.jobs.tables.specification.layouts["shear"][0]
        ratios = np.max([one.in_frame(shear) for one in others], axis=0) / (own.in_frame(shear) + 1e-9)
        if (wider := ratios[claim.matters].max(initial=0.0) / _SPARE_REACH) > 1:
            plan = self._planned(replace(own.model, sigma=tuple(scaled(one, wider) for one in own.model.sigma)), tol)
        self._jobs, guesses = plan.jobs, plan.next_runs()
        self._guess: Run | None = records.record_at(guesses, len(guesses) - 1) if len(guesses) else None

    def _planned(self, model: Merton, tol: float) -> Refinements:
        return Refinements([self._under(model, self._claim.points)], tol, self._solver, GreekEffort.NONE)

    def _under(self, model: Merton, points: np.ndarray) -> Contract:
        return replace(self._claim, model=self._funded(model), points=points)

    def _funded(self, model: Merton) -> Merton:
        return with_spread(model, self._claim.own_claim.settlement.spread)

    def jobs_for(self, models: Sequence[Sizes], points: Sequence[np.ndarray]) -> Jobs:
        contracts = [self._under(own.model, at) for own, at in zip(models, points, strict=True)]
        near, averages = [self._funded(own.near) for own in models], [self._funded(own.average) for own in models]
        return on_grid_of(self._jobs, contracts, near, averages)

    def prices(self, jobs: Jobs, chosen: np.ndarray, share: float) -> np.ndarray:
        """A row for each of the chosen jobs, on the level with that share of the nodes. They are NaN if it fails."""
        assert jobs.points is not None
        if self._guess is None or math.isinf(self._jobs.tables.specification.layouts["truncation"][0]):
            return np.full((len(chosen), jobs.points.shape[1]), math.nan)
        guess, runs = self._guess, records.taken(fixed_runs(jobs.tables, 0, 1), chosen)
        rounded = _NODE_MULTIPLE * np.ceil(
            np.maximum(share * np.array(guess.nodes), _FEWEST_NODES * share / _LEVELS[0]) / _NODE_MULTIPLE
        )
        runs["nodes"] = np.where(np.array(guess.nodes) > NODES[0], rounded.clip(max=NODES[-1]), guess.nodes)
        runs["steps"] = math.ceil(guess.steps * share ** (1 + guess.by_exponentials))
        runs = plan_runs(jobs.tables, runs, self._solver.stepping.dtype)
        if runs["work"].max() > limits.REFINED_WORK or runs["last_steps"].max() > limits.STEPS:
            return np.full((len(chosen), jobs.points.shape[1]), math.nan)
        prices = self._claim.scale * in_time(self._solver.solve(jobs, runs).readings.swapaxes(0, 1))[:, PROBES:]
        return np.where(runs["outcome"][:, None] == Outcome.FINITE, prices, math.nan)


class _Changes:
    """What other models change in a price, level by level. Its `points` are some probes, and then the spots."""

    def __init__(
        self,
        parts: Sequence[Part],
        own: Sizes,
        others: Sequence[Sizes],
        spots: np.ndarray,
        tol: float,
        settings: Settings,
    ) -> None:
        self._claims = claims = _claims(parts, spots, tol)
        self._grids = [_Grid(claim.contract, own, others, tol, settings) for claim in claims]
        corners = np.array(list(product((-1, 1), repeat=spots.shape[1])))
        probes = claims[0].contract.spot * np.exp(_PROBE_DISTANCE * own.deviations[:, 0] * corners)
        self.points, self.probes = np.vstack([probes, spots]), len(probes)
        self._own_jobs, self._own_prices = self.jobs_for([own], [self.points]), dict[float, np.ndarray]()
        contracts = [claim.contract for claim in claims]
        has_choices = any(one.own_claim.has_choices or one.option.exercise != "european" for one in contracts)
        self._safety = _SAFETY_WITH_CHOICES if has_choices else 1.0
        is_on_one = sum(map(any, zip(*(one.matters for one in contracts), strict=True))) < 2
        self._shares, self._tol = _LEVELS[is_on_one:], tol  # One axis costs little, and nothing averages its errors.

    def jobs_for(self, models: Sequence[Sizes], points: Sequence[np.ndarray]) -> list[Jobs]:
        return [grid.jobs_for(models, points) for grid in self._grids]

    def _prices(self, jobs: Sequence[Jobs], chosen: np.ndarray, points: np.ndarray, share: float) -> np.ndarray:
        """Of the whole, and of its correction."""
        each = zip(self._claims, self._grids, jobs, strict=True)
        found = [with_exercise(one.contract, points, grid.prices(its, chosen, share)) for one, grid, its in each]
        return np.tensordot(np.array([claim[:2] for claim in self._claims]).T, found, 1)

    def _on_level(self, jobs: Sequence[Jobs], chosen: np.ndarray, places: np.ndarray, share: float) -> np.ndarray:
        if share not in self._own_prices:
            self._own_prices[share] = self._prices(self._own_jobs, np.zeros(1, int), self.points, share)[:, 0]
        found = self._prices(jobs, chosen, self.points[places[chosen]], share)
        return found - self._own_prices[share][:, places[chosen]]

    def refined(self, models: Sequence[Sizes], places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each model's changes at its row of `places` among the points, and their one estimated error."""
        jobs, active = self.jobs_for(models, list(self.points[places])), np.arange(len(models))
        values, (gaps, errors) = np.full(places.shape, math.inf), np.full((2, len(models)), math.inf)
        for share, finer in zip_longest(self._shares, self._shares[1:]):
            change, correction = self._on_level(jobs, active, places, share)
            gap, values[active] = np.abs(change - values[active]).max(axis=1), change
            on_grid, gaps[active] = np.maximum(gap, _LEAST_LEFT * gaps[active]), gap
            if finer and len(active) > 2 * _SAMPLED_MODELS and np.isfinite(gap).all():
                sizes = np.sum([own / (own.max() or 1.0) + 1e-300 for own in (gap, np.abs(change).max(axis=1))], axis=0)
                sampled = np.argsort(sizes)[(_RANKS * (len(active) - 1)).astype(int)]
                further = np.abs(self._on_level(jobs, active[sampled], places, finer)[0] - change[sampled]).max(axis=1)
                on_grid = np.maximum(_ERROR_PER_CHANGE * (further / sizes[sampled]).max() * sizes, _LEAST_LEFT * gap)
            thinned = _LEFT_BY_THINNING * np.abs(correction).max(axis=1)
            errors[active] = error = self._safety * on_grid + thinned
            if not len(active := active[(error > self._tol) & ((thinned < self._tol) | np.isinf(error))]):
                break
        return values, errors[:, None]


def added_by_models(
    parts: Sequence[Part],
    own: Sizes,
    others: Sequence[Sizes],
    which: np.ndarray,
    spots: np.ndarray,
    tol: float,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the `spots`: the parts' price under the model `others[which]` less that under their `own`, and its
    estimated error. That may be above `tol`, or NaN."""
    changes = _Changes(parts, own, others, spots, tol, settings)
    added, errors = np.zeros((2, len(changes.points)))
    for models, places in _batches(which, changes.probes):
        added[places], errors[places] = changes.refined([others[k] for k in models], places)
    return added[changes.probes :], errors[changes.probes :]


def _batches(which: np.ndarray, shared: int) -> list[tuple[list[int], np.ndarray]]:
    """The models that have equally many spots. Each has a row of places: the `shared` first ones, and its spots'."""
    order = np.argsort(which, kind="stable")
    by_count: dict[int, list[np.ndarray]] = {}
    for places in np.split(order, np.diff(which[order]).nonzero()[0] + 1):
        by_count.setdefault(len(places), []).append(places)
    batches = (
        np.array(rows[start : start + _MODELS_AT_ONCE])
        for rows in by_count.values()
        for start in range(0, len(rows), _MODELS_AT_ONCE)
    )
    return [
        (which[own[:, 0]].tolist(), np.hstack([np.tile(range(shared), (len(own), 1)), shared + own])) for own in batches
    ]
