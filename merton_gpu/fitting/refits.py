"""An asset's fitted inputs after each of many moves: its quotes are moved, and fitted again.

What the fit changes is applied to the market's own inputs, so that no move changes nothing, whatever they were fitted
to. A local volatility that has no quotes stands for its own implied volatilities.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from ..curve import Curve, forwards
from ..local_vol import LocalVol, row_at
from ..market_file import MarketFile
from ..support import limits
from . import local
from .arbitrage import by_smile
from .fit import AssetFit, fit_near
from .moves import SHORTEST, Move, times_for
from .quotes import Vanilla, growth_of

_FURTHEST = 4.0
"""A fit follows the spot only so many times up or down."""
_INNER, _ROUNDS, _CLOSE = (0.96, 0.85, 0.55), 2, 2e-3
"""A quadratic is tried on each of these shares of the moves, the smallest ones. It is fitted to so many for each of its
terms, and serves if it misses their logarithms by no more than the last, in the root mean square."""
_SAME_KNOT, _SAME_TIME = 0.02, 1e-6

Smiles = Sequence[Sequence[Vanilla]]


class _Changes(NamedTuple):
    """In what a fit gives, for each move. Those that were not `fitted` have their `terms` of a quadratic."""

    fitted: dict[Move, np.ndarray]
    terms: dict[Move, np.ndarray]
    coefficients: np.ndarray

    def after(self, move: Move) -> np.ndarray:
        return self.fitted[move] if move in self.fitted else self.terms[move] @ self.coefficients


class _Form(ABC):
    """One asset's inputs as a vector, in which a fit's changes are nearly linear."""

    given: dict[str, Any]
    """The market's, by their names."""
    today: np.ndarray
    """The fit of today's quotes."""

    @abstractmethod
    def fit(self, smiles: Smiles, market: MarketFile, spot: float) -> np.ndarray: ...

    @abstractmethod
    def inputs(self, change: np.ndarray) -> dict[str, Any]:
        """The `given` ones, after that change in the vector."""


class _Table(_Form):
    """The logarithms of its prices, and then of its values. The market's table gains the rows and the knots of the
    fit's that it lacks."""

    def __init__(self, smiles: Smiles, market: MarketFile, spot: float) -> None:
        given, fit = market.value("sigma", smiles[0][0].asset), self._table(smiles, market, spot)
        self.given, self.today = {"sigma": given}, self._vector(fit)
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

    def inputs(self, change: np.ndarray) -> dict[str, Any]:
        if self._is_given and not change.any():
            return self.given
        halves = change.reshape(2, -1)
        prices, values = self._rows * np.exp([np.interp(self._places, np.arange(len(own)), own) for own in halves])
        both = prices.tolist(), values.clip(limits.LEAST_LOCAL_VOL, limits.VOLATILITY).tolist()
        prices, values = (tuple(tuple(own[start:end]) for start, end in pairwise(self._edges)) for own in both)
        return {"sigma": LocalVol(times=self._times, prices=prices, values=values)}


class _Merton(_Form):
    """The logarithms of its forward volatilities, and then its jumps' mean and volatility. Their intensity is held,
    since other assets share it."""

    def __init__(self, smiles: Smiles, market: MarketFile, spot: float) -> None:
        self.given = {name: market.value(name, smiles[0][0].asset) for name in AssetFit._fields}
        self._near = fit_near(list(chain(*smiles)), AssetFit(**self.given), market.value("jump_intensity"))
        self.today = self.fit(smiles, market, spot)

    def fit(self, smiles: Smiles, market: MarketFile, spot: float) -> np.ndarray:
        fit = fit_near(list(chain(*smiles)), self._near, market.value("jump_intensity"))
        return np.append(0.5 * np.log(forwards(fit.sigma, (0.0, *fit.sigma.times), 2)), fit[1:])

    def inputs(self, change: np.ndarray) -> dict[str, Any]:
        if not change.any():
            return self.given
        (sigma, mean, vol), pillars = self.given.values(), self._near.sigma.times
        times = np.array(sorted({0.0, *pillars, *getattr(sigma, "times", ())}))
        factors = np.exp(2 * change[np.searchsorted(pillars, times[1:]).clip(max=len(pillars) - 1)])
        variances = (factors * forwards(sigma, times, 2)).clip(0, limits.VOLATILITY**2)
        values = np.sqrt(np.cumsum(variances * np.diff(times)) / times[1:])
        curve = Curve(times=tuple(times[1:].tolist()), values=tuple(values.tolist()))
        return {"sigma": curve, "jump_mean": mean + change[-2], "jump_vol": max(vol + change[-1], 0.0)}


@dataclass(frozen=True, eq=False)
class Refitted:
    _form: _Form
    _changes: _Changes

    @property
    def given(self) -> dict[str, Any]:
        """The market's inputs that follow the quotes, by their names."""
        return self._form.given

    def after(self, move: Move) -> dict[str, Any]:
        return _inputs_after(self, Move() if move.is_none else move)


@lru_cache(limits.TABLES_KEPT)
def _inputs_after(fits: Refitted, move: Move) -> dict[str, Any]:
    """The rows of a book share them."""
    return fits._form.inputs(fits._changes.after(move))


def refitted(
    asset: str,
    quotes: Sequence[Vanilla],
    market: MarketFile,
    moves: Sequence[Move],
    bumps: Sequence[Move],
    longest: float,
) -> Refitted | None:
    """For maturities up to the `longest`. The `bumps` are moves too, and are never interpolated. A curve that has no
    `quotes` needs no fit."""
    sigma, spot = market.value("sigma", asset), market.value("spot", asset)
    smiles = [[quotes[k] for k in own] for own in by_smile(quotes).values()]
    if not (smiles or isinstance(sigma, LocalVol)):
        return None
    if not smiles:
        tenors = {tenor for move in moves for tenor, _ in move.by_tenor}
        smiles = local.smiles_of(sigma, market, asset, times_for(_spaced([*sigma.times, *tenors]), longest))
    form = (_Table if isinstance(sigma, LocalVol) else _Merton)(smiles, market, spot)
    growths = [spot * growth_of(market, asset, own[0].maturity) for own in smiles]

    def change(move: Move) -> np.ndarray:
        factor = min(max(move.spot, 1 / _FURTHEST), _FURTHEST)
        moved = [_moved(own, move, (factor - 1) * grown) for own, grown in zip(smiles, growths, strict=True)]
        return form.fit(moved, market, factor * spot) - form.today

    changes = _interpolated(change, [own for own in dict.fromkeys(moves) if not own.is_none])
    changes.fitted.update({own: change(own) for own in bumps if not own.is_none} | {Move(): 0 * form.today})
    return Refitted(form, changes)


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
