"""Least squares in implied volatility, over each asset's forward volatilities and jumps and the common intensity."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..curve import Curve, accrued, forwards
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..market_file import MarketFile
from ..plots.smiles import Fitted, beyond
from ..support import limits
from .arbitrage import by_smile
from .quotes import Vanilla
from .solved import TOLERANCE, on_one_asset
from .vanillas import implied_deviation, merton, vega

VOLATILITY_FLOOR = 0.05
"""Of each forward volatility. With none, a barrier between two dates could be reached by jumps alone."""

LOWEST = {"intensity": 0.0, "mean": -2.0, "vol": 0.01, "forward": VOLATILITY_FLOOR}
HIGHEST = {"intensity": 20.0, "mean": 1.0, "vol": 1.0, "forward": 4.0}
_FIRST_INTENSITIES = 0.15, 0.7, 3.0
_BUMP, _MOST_EVALUATIONS = 1e-7, 200
_DIVIDEND_ROUNDS, _QUOTES_TO_START = 3, 3000
_GAIN_FROM_JUMPS = 1e-4
"""Of the misfit. Many tiny jumps are a diffusion, so a fit that gains less by them does without."""
_LEAST_PRICE = 100 * TOLERANCE
"""Of the forward. The solver's error would swamp the implied volatility of a cheaper option."""
_BUMP_FOR_HESSIAN, _ON_BOUND = 1e-4, 1e-5

Key = tuple[str, str | None]
"""An input of the model, by its name and its asset."""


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
    by_quotes: Callable[[np.ndarray], dict[Key, np.ndarray]]
    """What columns of changes in the quotes do to the values of each of the `inputs`."""

    @property
    def inputs(self) -> dict[Key, Any]:
        found: dict[Key, Any] = {("jump_intensity", None): self.intensity}
        return found | {(key, name): value for name, own in self.assets.items() for key, value in own._asdict().items()}

    def drawn(self, smile: Sequence[Vanilla], implied_vols: np.ndarray) -> Fitted:
        """By the series, and with what that misses at the quotes, whose fitted volatilities these are."""
        (sigma, mean, vol), time, forward = self.assets[smile[0].asset], smile[0].maturity, smile[0].forward
        quoted = np.array([own.strike for own in smile])
        strikes = beyond(quoted, forward, float(np.median(implied_vols)) * time**0.5)
        inputs = np.array([accrued(sigma, time, 2), self.intensity * time, mean, vol])
        prices = merton(strikes / forward, *inputs)
        vols, at_quotes = (
            implied_deviation(own / forward, merton(own / forward, *inputs)) / time**0.5 for own in (strikes, quoted)
        )
        vols = np.where(prices > 1e-9, vols + np.interp(strikes, quoted, implied_vols - at_quotes), np.nan)
        start = max([0.0, *(own for own in sigma.times if own < time)])
        return Fitted(strikes, vols, np.full(len(strikes), forwards(sigma, (start, time), 2)[0] ** 0.5))


class _Problem:
    """The unknowns are the intensity, the assets' jump means, their jump volatilities, and the forward volatilities."""

    def __init__(self, quotes: Sequence[Vanilla], intensity: float | None) -> None:
        self.names = list(dict.fromkeys(quote.asset for quote in quotes))
        self.asset = np.array([self.names.index(quote.asset) for quote in quotes])
        self.strikes, self.times, self.vols = np.array(
            [(own.moneyness, own.maturity, own.implied_vol) for own in quotes]
        ).T
        self.roots = np.sqrt([own.weight for own in quotes])
        self.pillars = [np.unique(self.times[self.asset == number]) for number in range(len(self.names))]
        if (size := len(quotes) * (sum(map(len, self.pillars)) + 2 * len(self.names))) > limits.JACOBIAN:
            allowed = (
                f"may be at most {limits.JACOBIAN} for Merton's model; fit fewer assets at once, or a local volatility"
            )
            raise InputError("quotes times unknowns", size, allowed)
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
            np.repeat([own[name] for name in self._sizes], list(self._sizes.values())) for own in (LOWEST, HIGHEST)
        ]

    def parts(self, unknowns: np.ndarray) -> list[np.ndarray]:
        intensity, *rest = np.split(unknowns, np.cumsum(list(self._sizes.values()))[:-1])
        return [intensity if self.intensity is None else np.array([self.intensity]), *rest]

    def _inputs(self, unknowns: np.ndarray) -> np.ndarray:
        intensity, means, vols, diffusion = self.parts(unknowns)
        return np.array([self.spans @ diffusion**2, intensity * self.times, means[self.asset], vols[self.asset]])

    def _implied(self, inputs: np.ndarray) -> np.ndarray:
        return implied_deviation(self.strikes, merton(self.strikes, *inputs)) / np.sqrt(self.times)

    def misfit(self, unknowns: np.ndarray) -> np.ndarray:
        return self._implied(self._inputs(unknowns)) + self.offsets - self.vols

    def jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """A quote depends on four numbers alone, so four bumps serve for any number of assets."""
        inputs = self._inputs(unknowns)
        base, owns = merton(self.strikes, *inputs), np.eye(len(self.names))[self.asset]
        per_price = self.roots / (
            np.sqrt(self.times) * vega(self.strikes, implied_deviation(self.strikes, base)) + 1e-200
        )
        variance, jumps, mean, vol = (
            ((merton(self.strikes, *inputs + bump[:, None]) - base) * per_price)[:, None] / _BUMP
            for bump in _BUMP * np.eye(4)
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
        diffusion = np.repeat(0.8 * np.array(levels), [len(own) for own in self.pillars])
        return np.concatenate([[intensity], sides * sizes, sizes, diffusion]).clip(*self.bounds)

    def solve(self, start: np.ndarray) -> tuple[float, np.ndarray, bool]:
        tolerances = {"ftol": 1e-10, "xtol": 1e-10, "gtol": 1e-12}
        result = least_squares(
            lambda own: self.roots * self.misfit(own),
            start,
            self.jacobian,
            self.bounds,
            max_nfev=_MOST_EVALUATIONS,
            **tolerances,
        )
        return result.cost, result.x, result.success

    def fit(self, unknowns: np.ndarray, has_settled: bool) -> Fit:
        (intensity, means, vols, diffusion), assets = self.parts(unknowns), {}
        by_asset = np.split(diffusion, np.cumsum([len(own) for own in self.pillars])[:-1])
        for name, times, own, mean, vol in zip(self.names, self.pillars, by_asset, means, vols, strict=True):
            values = np.sqrt(np.cumsum(own**2 * np.diff(times, prepend=0)) / times)
            assets[name] = AssetFit(
                Curve(times=tuple(times), values=tuple(values)),
                *(float(size) if intensity[0] else 0.0 for size in (mean, vol)),
            )
        by_quotes = partial(self._by_quotes, unknowns)
        return Fit(float(intensity[0]), assets, self.misfit(unknowns) + self.vols, has_settled, by_quotes)

    def _unknowns_by_quotes(self, unknowns: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """With r the weighted misfits and J their Jacobian, Jᵀr stays zero for the unknowns that are off their bounds.
        The Hessian is JᵀJ + Σ rᵢ∇²rᵢ: the misfits are too large for Gauss–Newton's first term alone."""
        jacobian, misfits = self.jacobian(unknowns), self.roots * self.misfit(unknowns)
        room = np.minimum(unknowns - self.bounds[0], self.bounds[1] - unknowns)
        free = np.flatnonzero((room > _ON_BOUND) & jacobian.any(axis=0))
        bumps = np.diag(np.minimum(room, _BUMP_FOR_HESSIAN))[free]
        second_order = np.array(
            [
                misfits @ (self.jacobian(unknowns + own) - self.jacobian(unknowns - own)) / (2 * own.sum())
                for own in bumps
            ]
        ).reshape(len(free), len(unknowns))[:, free]
        own, found = jacobian[:, free], np.zeros((len(unknowns), changes.shape[1]))
        found[free] = np.linalg.lstsq(own.T @ own + (second_order + second_order.T) / 2, own.T * self.roots @ changes)[
            0
        ]
        return found

    def _by_quotes(self, unknowns: np.ndarray, changes: np.ndarray) -> dict[Key, np.ndarray]:
        ends = np.cumsum([1, len(self.names), len(self.names), *map(len, self.pillars)])[:-1]
        intensity, means, vols, *moves = np.split(self._unknowns_by_quotes(unknowns, changes), ends)
        found: dict[Key, np.ndarray] = {("jump_intensity", None): intensity}
        for k, (name, times, own) in enumerate(
            zip(self.names, self.pillars, np.split(unknowns, ends)[3:], strict=True)
        ):
            weighed = own * np.diff(times, prepend=0)
            found["sigma", name] = np.cumsum(weighed[:, None] * moves[k], axis=0)
            found["sigma", name] /= np.sqrt(times * np.cumsum(weighed * own))[:, None]
            found["jump_mean", name], found["jump_vol", name] = means[[k]], vols[[k]]
        return found


def fit_quotes(
    quotes: Sequence[Vanilla],
    market: MarketFile,
    intensity: float | None,
    settings: Settings,
    progress: Progress | None,
) -> Fit:
    """An `intensity` is held fixed. The series knows cash dividends only through the forward, so the solver prices
    what that misses, and the fit is repeated with it."""
    problem = _Problem(quotes, intensity)
    stride = -(-len(quotes) // _QUOTES_TO_START)  # A long chain is first fitted to some quotes of each smile.
    some = [quotes[k] for own in by_smile(quotes).values() for k in own[:: max(min(stride, len(own) // 5), 1)]]
    first = _Problem(sorted(some, key=lambda own: problem.names.index(own.asset)), intensity) if stride > 1 else problem
    trials = []
    for own in _FIRST_INTENSITIES if intensity is None else [intensity]:
        trials.append(first.solve(first.start(own)))
        if progress:
            progress(1 / (2 * len(_FIRST_INTENSITIES)))
    cost, unknowns, has_settled = min(trials, key=lambda trial: trial[0])
    if intensity is None:
        first.intensity = 0.0
        without = first.solve(first.start(0.0))
        if math.sqrt(without[0]) < math.sqrt(cost) + _GAIN_FROM_JUMPS * math.sqrt(len(first.vols) / 2):
            _, unknowns, has_settled = without
        else:
            first.intensity = None
        problem.intensity = first.intensity
    if first is not problem:
        _, unknowns, has_settled = problem.solve(unknowns)
    paying = [
        index
        for index, quote in enumerate(quotes)
        if any(0 < time <= quote.maturity and amount for time, amount in market.value("cash_dividends", quote.asset))
    ]
    uncorrected = unknowns
    for number in range(_DIVIDEND_ROUNDS if paying else 0):
        fit = problem.fit(unknowns, has_settled)
        solved = _by_solver([quotes[index] for index in paying], market, fit, settings)
        problem.offsets[paying] += np.nan_to_num(solved - fit.implied_vols[paying])
        # The first offsets are rough, and may have led to another local minimum.
        starts = [unknowns, uncorrected] if number else [unknowns]
        _, unknowns, has_settled = min(map(problem.solve, starts), key=lambda trial: trial[0])
    return problem.fit(unknowns, has_settled)


def fit_near(quotes: Sequence[Vanilla], near: Mapping[Key, Any], is_held: bool) -> Fit:
    """From inputs that are near, whose intensity may be held. Cash dividends count only through the forwards."""
    intensity = near["jump_intensity", None]
    problem = _Problem(quotes, intensity if is_held else None)
    start = [intensity, *(near[key, name] for key in ("jump_mean", "jump_vol") for name in problem.names)]
    for name, times in zip(problem.names, problem.pillars, strict=True):
        start += (forwards(near["sigma", name], (0.0, *times), 2).clip(0) ** 0.5).tolist()
    return problem.fit(*problem.solve(np.clip(start, *problem.bounds))[1:])


def _by_solver(quotes: Sequence[Vanilla], market: MarketFile, fit: Fit, settings: Settings) -> np.ndarray:
    """The implied volatilities, or NaN where the solver cannot tell one."""
    contracts = []
    for quote in quotes:
        (sigma, *jump), sign = fit.assets[quote.asset], -1 if quote.moneyness < 1 else 1
        contracts.append(on_one_asset(market, quote, sign, "european", sigma, fit.intensity, *jump))
    solved = quote_all(contracts, settings.for_price(TOLERANCE))
    prices = np.array([own.price if own.converged else 0.0 for own in solved])
    strikes, times = np.array([(quote.moneyness, quote.maturity) for quote in quotes]).T
    return np.where(prices > _LEAST_PRICE, implied_deviation(strikes, prices) / np.sqrt(times), np.nan)
