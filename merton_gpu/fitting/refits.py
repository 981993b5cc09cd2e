"""A market's fitted inputs after each of many moves of an asset: its quotes are moved, and fitted again.

What the fit changes is applied to the market's own inputs, so that no move changes nothing, whatever they were fitted
to. A local volatility that has no quotes stands for its own implied volatilities.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import accumulate, chain, combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from ..curve import Curve, forwards
from ..driver.routes import Progress
from ..local_vol import LocalVol, row_at
from ..market_file import MarketFile
from ..support import limits
from . import local
from .arbitrage import by_smile
from .fit import AssetFit, Key, fit_near
from .moves import SHORTEST, Move, times_for
from .quotes import Vanilla, growth_of

_FURTHEST = 4.0
"""A fit follows the spot only so many times up or down."""
_INNER, _ROUNDS, _CLOSE = (0.96, 0.85, 0.55), 2, 2e-3
"""A quadratic is tried on each of these shares of the moves, the smallest ones. It is fitted to so many for each of its
terms, and serves if it misses their logarithms by no more than the last, in the root mean square."""
_SAME_KNOT, _SAME_TIME = 0.02, 1e-6
_INTENSITY: Key = "jump_intensity", None
_LEAST_INTENSITY = 1e-3

Smiles = Sequence[Sequence[Vanilla]]


class _Changes(NamedTuple):
    """In what a fit gives, for each move. Those that were not `fitted` have their `terms` of a quadratic."""

    fitted: dict[Move, np.ndarray]
    terms: dict[Move, np.ndarray]
    coefficients: np.ndarray

    def after(self, move: Move) -> np.ndarray:
        return self.fitted[move] if move in self.fitted else self.terms[move] @ self.coefficients


class _Form(ABC):
    """The inputs that one fit gives, as a vector in which their changes are nearly linear."""

    given: dict[Key, Any]
    """The market's."""
    today: np.ndarray
    """The fit of today's quotes."""

    @abstractmethod
    def fit(self, smiles: Smiles, market: MarketFile, spot: float) -> np.ndarray:
        """With these quotes and this spot for one asset."""

    @abstractmethod
    def inputs(self, change: np.ndarray, assets: Iterable[str]) -> dict[Key, Any]:
        """The `given` ones that those assets have, after that change in the vector."""


class _Table(_Form):
    """The logarithms of its prices, and then of its values. The market's table gains the rows and the knots of the
    fit's that it lacks."""

    def __init__(self, smiles: Smiles, market: MarketFile, spot: float) -> None:
        given, fit = market.value("sigma", smiles[0][0].asset), self._table(smiles, market, spot)
        self.given, self.today = {("sigma", smiles[0][0].asset): given}, self._vector(fit)
        more = (own for own in fit.times if np.abs(np.subtract(given.times, own)).min() > _SAME_TIME)
        self._times = tuple(sorted({*given.times, *more}))
        starts, rows, places = np.cumsum([0, *map(len, fit.values)]), [], []
        for time in np.subtract(self._times, _SAME_TIME):
            own, row = np.log(given.prices_of(row_at(given, time))), row_at(fit, time)
            knots = np.log(fit.prices_of(row))
            logs = np.sort([*own, *knots[np.abs(knots[:, None] - own).min(axis=1) > _SAME_KNOT]])
            rows.append([np.exp(logs), given(time, np.exp(logs))])
            places.append(starts[row] + np.interp(logs, knots, range(len(knots))))
        self._rows, self._places = np.hstack(rows), np.concatenate(places)
        self._edges = np.cumsum([0, *map(len, places)]).tolist()
        self._is_given = self._times == given.times and self._edges[-1] == sum(map(len, given.values))

    @staticmethod
    def _table(smiles: Smiles, market: MarketFile, spot: float) -> LocalVol:
        return local.table_of(smiles, local.fit_asset(smiles, market, market.value("jump_intensity"), spot=spot))

    @staticmethod
    def _vector(table: LocalVol) -> np.ndarray:
        return np.log([np.hstack(table.prices), np.hstack(table.values)]).ravel()

    def fit(self, smiles: Smiles, market: MarketFile, spot: float) -> np.ndarray:
        return self._vector(self._table(smiles, market, spot))

    def inputs(self, change: np.ndarray, assets: Iterable[str]) -> dict[Key, Any]:
        if self._is_given and not change.any():
            return self.given
        halves = change.reshape(2, -1)
        prices, values = self._rows * np.exp([np.interp(self._places, np.arange(len(own)), own) for own in halves])
        both = prices.tolist(), values.clip(limits.LEAST_LOCAL_VOL, limits.VOLATILITY).tolist()
        prices, values = (tuple(tuple(own[start:end]) for start, end in pairwise(self._edges)) for own in both)
        return dict.fromkeys(self.given, LocalVol(times=self._times, prices=prices, values=values))


class _Merton(_Form):
    """Of all the assets that have quotes and no table, since they share the intensity. First comes its logarithm. Each
    asset then has its jumps' mean and volatility, and the logarithms of its forward volatilities."""

    def __init__(self, quotes: Sequence[Vanilla], market: MarketFile) -> None:
        self._quotes, names = quotes, dict.fromkeys(own.asset for own in quotes)
        self.given = {(key, name): market.value(key, name) for name in names for key in AssetFit._fields}
        self.given[_INTENSITY] = market.value("jump_intensity")
        self._is_held = bool(market.others_that_jump(names)) or not self.given[_INTENSITY]
        self._near = fit_near(quotes, self.given, self._is_held).inputs
        ends = list(accumulate((2 + len(self._near["sigma", name].times) for name in names), initial=1))
        self._spans = dict(zip(names, map(slice, ends, ends[1:]), strict=True))
        self.today = self._vector(quotes)

    def _vector(self, quotes: Sequence[Vanilla]) -> np.ndarray:
        fit = fit_near(quotes, self._near, self._is_held)
        each = (fit.assets[name] for name in self._spans)
        parts = ([mean, vol, *0.5 * np.log(forwards(sigma, (0.0, *sigma.times), 2))] for sigma, mean, vol in each)
        return np.hstack([np.log(fit.intensity + _LEAST_INTENSITY), *parts])

    def fit(self, smiles: Smiles, market: MarketFile, spot: float) -> np.ndarray:
        return self._vector([*chain(*smiles), *(own for own in self._quotes if own.asset != smiles[0][0].asset)])

    def inputs(self, change: np.ndarray, assets: Iterable[str]) -> dict[Key, Any]:
        if not change.any():
            return self.given
        found = {_INTENSITY: self.given[_INTENSITY] * math.exp(change[0])}
        for name in assets:
            (mean, vol), logs = change[self._spans[name]][:2].tolist(), change[self._spans[name]][2:]
            sigma, pillars = self.given["sigma", name], self._near["sigma", name].times
            times = np.array(sorted({0.0, *pillars, *getattr(sigma, "times", ())}))
            factors = np.exp(2 * logs[np.searchsorted(pillars, times[1:]).clip(max=len(pillars) - 1)])
            variances = (factors * forwards(sigma, times, 2)).clip(0, limits.VOLATILITY**2)
            values = np.sqrt(np.cumsum(variances * np.diff(times)) / times[1:])
            found["sigma", name] = Curve(times=tuple(times[1:].tolist()), values=tuple(values.tolist()))
            found["jump_mean", name] = self.given["jump_mean", name] + mean
            found["jump_vol", name] = max(self.given["jump_vol", name] + vol, 0.0)
        return found


@dataclass(frozen=True, eq=False)
class Refitted:
    """One fit, with what each move of each of its assets changes. The changes of several assets add up."""

    form: _Form
    changes: dict[str, _Changes]


@lru_cache(limits.TABLES_KEPT)
def inputs_after(fit: Refitted, moves: tuple[tuple[str, Move], ...]) -> dict[Key, Any]:
    """Those of these assets, after their moves. The rows of a book share them."""
    changes = (fit.changes[name].after(move) for name, move in moves if not move.is_none)
    return fit.form.inputs(sum(changes, 0 * fit.form.today), dict(moves))


def refitted(
    moves: Mapping[str, Sequence[Move]],
    bumps: Sequence[Move],
    quotes: Sequence[Vanilla],
    market: MarketFile,
    longest: float,
    progress: Progress | None,
) -> dict[str, Refitted]:
    """By asset, for maturities up to the `longest`. The `bumps` are moves of each, and are never interpolated. A curve
    that has no `quotes` needs no fit."""
    on_curves = [own for own in quotes if not isinstance(market.value("sigma", own.asset), LocalVol)]
    shared, found = cache(lambda: Refitted(_Merton(on_curves, market), {})), {}
    for asset, own in moves.items():
        sigma, listed = market.value("sigma", asset), [one for one in quotes if one.asset == asset]
        smiles = [[listed[k] for k in indices] for indices in by_smile(listed).values()]
        if isinstance(sigma, LocalVol) and not all(move.is_none for move in (*own, *bumps)):
            tenors = {tenor for move in own for tenor, _ in move.by_tenor}
            smiles = smiles or local.smiles_of(
                sigma, market, asset, times_for(_spaced([*sigma.times, *tenors]), longest)
            )
            found[asset] = Refitted(_Table(smiles, market, market.value("spot", asset)), {})
        elif smiles and not isinstance(sigma, LocalVol):
            found[asset] = shared()
        if asset in found:
            change = partial(_change, found[asset].form, smiles, market)
            changes = found[asset].changes[asset] = _interpolated(
                change, [one for one in dict.fromkeys(own) if not one.is_none]
            )
            changes.fitted.update({move: change(move) for move in bumps if not move.is_none})
        if progress:
            progress(1)
    return found


def _change(form: _Form, smiles: Smiles, market: MarketFile, move: Move) -> np.ndarray:
    asset, factor = smiles[0][0].asset, min(max(move.spot, 1 / _FURTHEST), _FURTHEST)
    spot = market.value("spot", asset)
    moved = [_moved(own, move, (factor - 1) * spot * growth_of(market, asset, own[0].maturity)) for own in smiles]
    return form.fit(moved, market, factor * spot) - form.today


def _moved(smile: Sequence[Vanilla], move: Move, more_forward: float) -> list[Vanilla]:
    vols = move.applied(smile[0].maturity, np.array([own.implied_vol for own in smile])).tolist()
    forward = max(smile[0].forward + more_forward, smile[0].forward / _FURTHEST)
    return [own._replace(forward=forward, implied_vol=vol) for own, vol in zip(smile, vols, strict=True)]


def _spaced(times: Iterable[float]) -> list[float]:
    """Without those that lie within a fifth of the one before, or within a few days of today."""
    kept = [0.0]
    for time in sorted(times):
        kept += [time] * (time > max(1.2 * kept[-1], SHORTEST / 8))
    return kept[1:]


def _interpolated(exact: Callable[[Move], np.ndarray], moves: Sequence[Move]) -> _Changes:
    """A history's moves lie close together in a few dimensions, so a quadratic gives most."""
    if not moves:
        return _Changes({}, {}, np.zeros(0))
    tenors = sorted({tenor for move in moves for tenor, _ in move.by_tenor})
    shown = np.array([[np.log(max(own.spot, 1 / _FURTHEST)), own.parallel, *own.added(tenors)] for own in moves])
    vectors, sizes, _ = np.linalg.svd(shown, full_matrices=False)
    vectors = vectors[:, sizes > 1e-9 * sizes[0]]
    terms = np.array([*vectors.T, *(a * b for a, b in combinations_with_replacement(vectors.T, 2))]).T
    fitted, inner, coefficients = dict[Move, np.ndarray](), dict[Move, np.ndarray](), np.zeros(0)
    for share in _INNER:
        left, chosen = np.argsort((vectors**2).sum(axis=1))[: int(share * len(moves))], list[int]()
        if len(left) <= 2 * _ROUNDS * terms.shape[1]:
            break
        for _ in range(_ROUNDS):  # Pivoting picks those that span the most.
            others = np.setdiff1d(left, chosen)
            chosen += others[qr(terms[others].T, mode="r", pivoting=True)[1][: terms.shape[1]]].tolist()
        fitted |= {moves[k]: exact(moves[k]) for k in chosen if moves[k] not in fitted}
        coefficients = np.linalg.lstsq(terms[chosen], known := np.array([fitted[moves[k]] for k in chosen]))[0]
        if np.sqrt(np.mean((terms[chosen] @ coefficients - known) ** 2)) <= _CLOSE:
            inner = {moves[k]: terms[k] for k in left.tolist()}
            break
    return _Changes(
        fitted | {own: exact(own) for own in moves if not (own in fitted or own in inner)}, inner, coefficients
    )
