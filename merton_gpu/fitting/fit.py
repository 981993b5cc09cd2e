"""Least squares in implied volatility, over each asset's forward volatilities and jumps and the common intensity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..contracts.contract import at_spot
from ..curve import Curve, accrued
from ..driver.quoting import quote_all
from ..driver.routes import Settings
from ..market import Market
from ..model import Merton
from ..option import Option
from .quotes import Vanilla
from .vanillas import implied_deviation, merton

VOLATILITY_FLOOR = 0.05
"""Of each forward volatility. With none, a barrier between two dates could be reached by jumps alone."""

_LOWEST = {"intensity": 0.0, "mean": -2.0, "vol": 0.01, "forward": VOLATILITY_FLOOR}
_HIGHEST = {"intensity": 20.0, "mean": 1.0, "vol": 1.0, "forward": 4.0}
_FIRST_INTENSITIES = 0.15, 0.7, 3.0
_BUMP, _MOST_EVALUATIONS = 1e-7, 200
_DIVIDEND_ROUNDS, _SOLVER_TOLERANCE = 3, 2e-6
_LEAST_PRICE = 100 * _SOLVER_TOLERANCE
"""Of the forward. The solver's error would swamp the implied volatility of a cheaper option."""


class AssetFit(NamedTuple):
    sigma: Curve
    jump_mean: float
    jump_vol: float


class Fit(NamedTuple):
    intensity: float
    assets: dict[str, AssetFit]
    implied_vols: np.ndarray
    """The model's, for each quote."""
    has_settled: bool


class _Problem:
    """The unknowns are the intensity, the assets' jump means, their jump volatilities, and the forward volatilities."""

    def __init__(self, quotes: Sequence[Vanilla], intensity: float | None) -> None:
        self.names = list(dict.fromkeys(quote.asset for quote in quotes))
        self.asset = np.array([self.names.index(quote.asset) for quote in quotes])
        self.strikes, self.times, self.vols = np.array(
            [(own.moneyness, own.maturity, own.implied_vol) for own in quotes]
        ).T
        self.pillars = [np.unique(self.times[self.asset == number]) for number in range(len(self.names))]
        # How long each quote's life spends in each forward volatility's stretch.
        self.spans = np.hstack(
            [
                np.diff(own, prepend=0) * (own <= self.times[:, None]) * (self.asset == number)[:, None]
                for number, own in enumerate(self.pillars)
            ]
        )
        self.intensity, self.offsets = intensity, np.zeros(len(quotes))
        """`offsets` are what the series misses of each implied volatility."""
        self._sizes = {"intensity": 1, "mean": len(self.names), "vol": len(self.names), "forward": self.spans.shape[1]}
        self.bounds = [
            np.repeat([own[name] for name in self._sizes], list(self._sizes.values())) for own in (_LOWEST, _HIGHEST)
        ]

    def parts(self, unknowns: np.ndarray) -> list[np.ndarray]:
        intensity, *rest = np.split(unknowns, np.cumsum(list(self._sizes.values()))[:-1])
        return [intensity if self.intensity is None else np.array([self.intensity]), *rest]

    def _inputs(self, unknowns: np.ndarray) -> np.ndarray:
        intensity, means, vols, forwards = self.parts(unknowns)
        return np.array([self.spans @ forwards**2, intensity * self.times, means[self.asset], vols[self.asset]])

    def _implied(self, inputs: np.ndarray) -> np.ndarray:
        return implied_deviation(self.strikes, merton(self.strikes, *inputs)) / np.sqrt(self.times)

    def misfit(self, unknowns: np.ndarray) -> np.ndarray:
        return self._implied(self._inputs(unknowns)) + self.offsets - self.vols

    def jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """A quote depends on four numbers alone, so four bumps serve for any number of assets."""
        inputs = self._inputs(unknowns)
        base, owns = self._implied(inputs), np.eye(len(self.names))[self.asset]
        variance, jumps, mean, vol = (
            (self._implied(inputs + bump[:, None]) - base)[:, None] / _BUMP for bump in _BUMP * np.eye(4)
        )
        by_intensity = jumps * self.times[:, None] * (self.intensity is None)
        return np.hstack([by_intensity, mean * owns, vol * owns, variance * 2 * self.spans * self.parts(unknowns)[3]])

    def start(self, intensity: float) -> np.ndarray:
        """Jumps that make a third of the variance, on the side to which each smile leans."""
        levels, sides = [], []
        for number in range(len(self.names)):
            vols, strikes = self.vols[self.asset == number], np.log(self.strikes[self.asset == number])
            levels.append(np.median(vols))
            sides.append(math.copysign(1.0, (vols - vols.mean()) @ strikes - 1e-12))
        sizes = np.array(levels) / math.sqrt(6 * max(intensity, _FIRST_INTENSITIES[0]))
        forwards = np.repeat(0.8 * np.array(levels), [len(own) for own in self.pillars])
        return np.concatenate([[intensity], sides * sizes, sizes, forwards]).clip(*self.bounds)

    def solve(self, start: np.ndarray) -> tuple[float, np.ndarray, bool]:
        tolerances = {"ftol": 1e-10, "xtol": 1e-10, "gtol": 1e-12}
        result = least_squares(self.misfit, start, self.jacobian, self.bounds, max_nfev=_MOST_EVALUATIONS, **tolerances)
        return result.cost, result.x, result.success

    def fit(self, unknowns: np.ndarray, has_settled: bool) -> Fit:
        (intensity, means, vols, forwards), assets = self.parts(unknowns), {}
        by_asset = np.split(forwards, np.cumsum([len(own) for own in self.pillars])[:-1])
        for name, times, own, mean, vol in zip(self.names, self.pillars, by_asset, means, vols, strict=True):
            values = np.sqrt(np.cumsum(own**2 * np.diff(times, prepend=0)) / times)
            assets[name] = AssetFit(Curve(times=tuple(times), values=tuple(values)), float(mean), float(vol))
        return Fit(float(intensity[0]), assets, self.misfit(unknowns) + self.vols, has_settled)


def fit_quotes(quotes: Sequence[Vanilla], market: Market, intensity: float | None = None) -> Fit:
    """An `intensity` is held fixed. The series knows cash dividends only through the forward, so the solver prices
    what that misses, and the fit is repeated with it."""
    problem = _Problem(quotes, intensity)
    trials = [problem.solve(problem.start(own)) for own in (_FIRST_INTENSITIES if intensity is None else [intensity])]
    _, unknowns, has_settled = min(trials, key=lambda trial: trial[0])
    paying = [
        index
        for index, quote in enumerate(quotes)
        if any(0 < time <= quote.maturity and amount for time, amount in market.value("cash_dividends", quote.asset))
    ]
    for _ in range(_DIVIDEND_ROUNDS if paying else 0):
        fit = problem.fit(unknowns, has_settled)
        solved = _by_solver([quotes[index] for index in paying], market, fit)
        problem.offsets[paying] += np.nan_to_num(solved - fit.implied_vols[paying])
        _, unknowns, has_settled = problem.solve(unknowns)
    return problem.fit(unknowns, has_settled)


def _by_solver(quotes: Sequence[Vanilla], market: Market, fit: Fit) -> np.ndarray:
    """The implied volatilities, or NaN where the solver cannot tell one."""
    contracts, rate = [], market.value("rate")
    for quote in quotes:
        own, unit = fit.assets[quote.asset], quote.forward * math.exp(-accrued(rate, quote.maturity))
        model = Merton(
            sigma=(own.sigma, 0.0),
            rho=0.0,
            rate=rate,
            dividend=(market.value("dividend", quote.asset), 0.0),
            jump_intensity=fit.intensity,
            jump_mean=(own.jump_mean, 0.0),
            jump_vol=(own.jump_vol, 0.0),
            cash_dividends=(market.value("cash_dividends", quote.asset), ()),
        )
        payoff = "basket-put" if quote.moneyness < 1 else "basket-call"
        option = Option(payoff=payoff, strike=quote.strike / unit, maturity=quote.maturity, weights=(1 / unit, 0))
        contracts.append(at_spot(option, model, (market.value("spot", quote.asset), 0.0)))
    prices = np.array(
        [own.price if own.converged else 0.0 for own in quote_all(contracts, Settings(_SOLVER_TOLERANCE))]
    )
    strikes, times = np.array([(quote.moneyness, quote.maturity) for quote in quotes]).T
    return np.where(prices > _LEAST_PRICE, implied_deviation(strikes, prices) / np.sqrt(times), np.nan)
