"""An asset's fitted inputs after each of many moves: its quotes are moved, and fitted again.

What the fit changes is applied to the market's own inputs, so that no move changes nothing, whatever they were fitted
to. A local volatility that has no quotes stands for its own implied volatilities.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy.linalg import qr

from ..curve import Curve, forwards
from ..driver.routes import Progress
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
_OUTLIERS, _ROUNDS, _CLOSE = 0.04, 2, 2e-3
"""Of many moves, this share of the largest is fitted. So are this many for each term of a quadratic, which serves for
the rest if it misses their ln σ by no more than the last, in the root mean square."""
_SAME_KNOT, _SAME_TIME = 0.02, 1e-6


class Refitted(ABC):
    """`given` has the market's inputs that follow the quotes, by their names. A row that has others keeps them."""

    given: dict[str, Any]

    def __init__(
        self, smiles: Sequence[Sequence[Vanilla]], market: MarketFile, moves: Iterable[Move], progress: Progress | None
    ) -> None:
        asset, distinct = smiles[0][0].asset, [own for own in dict.fromkeys(moves) if not own.is_none]
        spot = market.value("spot", asset)
        growths = [spot * growth_of(market, asset, own[0].maturity) for own in smiles]

        def fitted(move: Move) -> np.ndarray:
            factor = min(max(move.spot, 1 / _FURTHEST), _FURTHEST)
            moved = [_moved(own, move, (factor - 1) * grown) for own, grown in zip(smiles, growths, strict=True)]
            if progress:
                progress(0)
            return self._fit(moved, market, factor * spot)

        today = fitted(Move())
        changes = _interpolated(lambda move: fitted(move) - today, distinct) if distinct else []
        self._changes = dict(zip(distinct, changes, strict=True)) | {Move(): np.zeros(len(today))}
        self._made: dict[Move, dict[str, Any]] = {}

    def after(self, move: Move) -> dict[str, Any]:
        """Like `given`. The rows of a book share them, as far as memory allows."""
        move = Move() if move.is_none else move
        if (found := self._made.get(move)) is None:
            found = self._inputs(self._changes[move])
            self._made.update({move: found} if len(self._made) < limits.TABLES_KEPT else {})
        return found

    @abstractmethod
    def _fit(self, smiles: Sequence[Sequence[Vanilla]], market: MarketFile, spot: float) -> np.ndarray:
        """The first call is for today."""

    @abstractmethod
    def _inputs(self, change: np.ndarray) -> dict[str, Any]:
        """After that change in what `_fit` gives."""


def _moved(smile: Sequence[Vanilla], move: Move, more_forward: float) -> list[Vanilla]:
    vols = move.applied(smile[0].maturity, np.array([own.implied_vol for own in smile])).tolist()
    forward = max(smile[0].forward + more_forward, smile[0].forward / _FURTHEST)
    return [own._replace(forward=forward, implied_vol=vol) for own, vol in zip(smile, vols, strict=True)]


class _Table(Refitted):
    """The market's table gains the rows and the knots of the fit's that it lacks."""

    def _fit(self, smiles: Sequence[Sequence[Vanilla]], market: MarketFile, spot: float) -> np.ndarray:
        table = local.table_of(smiles, local.fit_asset(smiles, market, market.value("jump_intensity"), spot=spot))
        if not hasattr(self, "given"):
            self.given = {"sigma": market.value("sigma", smiles[0][0].asset)}
            self._place(self.given["sigma"], table)
        return np.log([np.hstack(table.prices), np.hstack(table.values)]).ravel()

    def _place(self, given: LocalVol, fit: LocalVol) -> None:
        more = (own for own in fit.times[:-1] if np.abs(np.subtract(given.times, own)).min() > _SAME_TIME)
        self._times = tuple(sorted({*given.times, *more}))
        if fit.times[-1] > self._times[-1] + _SAME_TIME:
            self._times += fit.times[-1:]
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

    def _inputs(self, change: np.ndarray) -> dict[str, Any]:
        if self._is_given and not change.any():
            return self.given
        halves = change.reshape(2, -1)
        prices, values = self._rows * np.exp([np.interp(self._places, range(len(own)), own) for own in halves])
        both = prices.tolist(), values.clip(limits.LEAST_LOCAL_VOL, limits.VOLATILITY).tolist()
        prices, values = (tuple(tuple(own[start:end]) for start, end in pairwise(self._edges)) for own in both)
        return {"sigma": LocalVol(times=self._times, prices=prices, values=values)}


class _Merton(Refitted):
    """The jumps' intensity is held, since other assets share it."""

    def _fit(self, smiles: Sequence[Sequence[Vanilla]], market: MarketFile, spot: float) -> np.ndarray:
        if is_today := not hasattr(self, "given"):
            self.given = {name: market.value(name, smiles[0][0].asset) for name in AssetFit._fields}
            self._near = AssetFit(**self.given)
        fit = fit_near([own for smile in smiles for own in smile], self._near, market.value("jump_intensity"))
        self._near = fit if is_today else self._near
        return np.append(0.5 * np.log(forwards(fit.sigma, (0.0, *fit.sigma.times), 2)), fit[1:])

    def _inputs(self, change: np.ndarray) -> dict[str, Any]:
        if not change.any():
            return self.given
        (sigma, mean, vol), pillars = self.given.values(), self._near.sigma.times
        times = np.array(sorted({0.0, *pillars, *getattr(sigma, "times", ())}))
        factors = np.exp(2 * change[np.searchsorted(pillars, times[1:]).clip(max=len(pillars) - 1)])
        variances = (factors * forwards(sigma, times, 2)).clip(0, limits.VOLATILITY**2)
        values = np.sqrt(np.cumsum(variances * np.diff(times)) / times[1:])
        curve = Curve(times=tuple(times[1:].tolist()), values=tuple(values.tolist()))
        return {"sigma": curve, "jump_mean": mean + change[-2], "jump_vol": max(vol + change[-1], 0.0)}


def refitted(
    asset: str,
    quotes: Sequence[Vanilla],
    market: MarketFile,
    moves: Sequence[Move],
    longest: float,
    progress: Progress | None = None,
) -> Refitted | None:
    """For maturities up to the `longest`. A curve that has no `quotes` needs no fit."""
    sigma, smiles = market.value("sigma", asset), [[quotes[k] for k in own] for own in by_smile(quotes).values()]
    if not isinstance(sigma, LocalVol):
        return _Merton(smiles, market, moves, progress) if smiles else None
    if not smiles:
        tenors = {tenor for move in moves for tenor, _ in move.by_tenor}
        smiles = local.smiles_of(sigma, market, asset, times_for(_spaced([*sigma.times, *tenors]), longest))
    return _Table(smiles, market, moves, progress)


def _spaced(times: Iterable[float]) -> list[float]:
    """Without those that lie within a fifth of the one before."""
    kept = [0.0]
    for time in sorted(times):
        kept += [time] * (time > max(1.2 * kept[-1], SHORTEST / 8))
    return kept[1:]


def _interpolated(exact: Callable[[Move], np.ndarray], moves: Sequence[Move]) -> list[np.ndarray]:
    """The changes for each move. A history's lie close together in a few dimensions, so a quadratic gives most."""
    tenors = sorted({tenor for move in moves for tenor, _ in move.by_tenor})
    shown = np.array([[np.log(max(own.spot, 1e-9)), own.parallel, *own.added(tenors)] for own in moves])
    vectors, sizes, _ = np.linalg.svd(shown, full_matrices=False)
    vectors = vectors[:, sizes > 1e-9 * sizes[0]]
    terms = np.array([*vectors.T, *(a * b for a, b in combinations_with_replacement(vectors.T, 2))]).T
    found, left, outliers = dict[int, np.ndarray](), np.argsort((vectors**2).sum(axis=1)), _OUTLIERS
    while len(left := left[: int((1 - outliers) * len(left))]) > 2 * _ROUNDS * terms.shape[1]:
        chosen: list[int] = []
        for _ in range(_ROUNDS):  # Pivoting picks those that span the most.
            others = np.setdiff1d(left, chosen)
            chosen += others[qr(terms[others].T, mode="r", pivoting=True)[1][: terms.shape[1]]].tolist()
        found |= {k: exact(moves[k]) for k in chosen if k not in found}
        coefficients = np.linalg.lstsq(terms[chosen], known := np.array([found[k] for k in chosen]))[0]
        if np.sqrt(np.mean((terms[chosen] @ coefficients - known) ** 2)) <= _CLOSE:
            found = {k: terms[k] @ coefficients for k in left.tolist()} | found
            break
        outliers = 3 * outliers if outliers < 1 / 6 else outliers
    return [found[k] if k in found else exact(move) for k, move in enumerate(moves)]
