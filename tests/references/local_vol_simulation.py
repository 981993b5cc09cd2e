"""European options and notes under a local volatility, by simulation. It shares nothing with the solver.

Log-Euler steps have a bias of first order. Each path is taken twice, with the same noise and with steps twice as long,
and twice the first less the second has none (Talay and Tubaro). Nothing is watched between the dates.
"""

import math
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from scipy.interpolate import PchipInterpolator

import merton_gpu as mg
from merton_gpu.option import payoff_value

from .fourier_claims import accrued, times_of

_X = np.linspace(-8, 8, 8001)
_STEPS_IN_A_YEAR = 48


def volatilities(table: mg.LocalVol, time: float, prices: np.ndarray) -> np.ndarray:
    """Straight from the definition."""
    row = min(int(np.searchsorted(table.times, time)), len(table.times) - 1)
    knots = np.log(table.prices[row] if np.ndim(table.prices[0]) else table.prices)
    if len(knots) == 1:
        return np.full(len(prices), table.values[row][0])
    return np.exp(PchipInterpolator(knots, np.log(table.values[row]))(np.log(prices).clip(knots[0], knots[-1])))


@numba.njit(nogil=True)
def _diffuse(
    x: np.ndarray, sigma: np.ndarray, rho: float, drift: np.ndarray, dt: float, jumps: np.ndarray, random: Any
) -> None:
    """One long step and two short ones, of `x[0]` and `x[1]`. The jumps come between the short ones."""
    for path in range(x.shape[1]):
        a, b, c, d = (
            random.standard_normal(),
            random.standard_normal(),
            random.standard_normal(),
            random.standard_normal(),
        )
        noises = (a, c), (rho * a + math.sqrt(1 - rho**2) * b, rho * c + math.sqrt(1 - rho**2) * d)
        for asset in range(2):
            first, second = noises[asset]
            for kind, size, noise, jump in (
                (0, dt, (first + second) / math.sqrt(2), 1),
                (1, dt / 2, first, 1),
                (1, dt / 2, second, 0),
            ):
                position = min(max((x[kind, path, asset] - _X[0]) / (_X[1] - _X[0]), 0.0), len(_X) - 1.001)
                own = sigma[asset, int(position)] + position % 1 * (
                    sigma[asset, int(position) + 1] - sigma[asset, int(position)]
                )
                x[kind, path, asset] += (
                    (drift[asset] - own**2 / 2) * size + own * math.sqrt(size) * noise + jump * jumps[path, asset]
                )


def _prices_on(dates: list[float], model: mg.Merton, spot: Any, paths: int, seed: int) -> dict[float, np.ndarray]:
    """Of shape (kinds of step, paths, assets). Both assets have a local volatility."""
    random, x, found = np.random.default_rng(seed), np.zeros((2, paths, 2)), {}
    paid = [dict(own) for own in model.cash_dividends]
    changes = {time for table in model.sigma for time in table.times} | paid[0].keys() | paid[1].keys()
    times = sorted({0.0, *dates, *(time for time in changes if time < max(dates))})
    mean, vol = np.array(model.jump_mean), np.array(model.jump_vol)
    lean = np.array([[1, model.jump_rho], [0, math.sqrt(1 - model.jump_rho**2)]])
    for start, end in pairwise(times):
        sigma = np.array(
            [
                volatilities(table, (start + end) / 2, own * np.exp(_X))
                for table, own in zip(model.sigma, spot, strict=True)
            ]
        )
        rate, *yields = (
            (accrued(own, end) - accrued(own, start)) / (end - start) for own in (model.rate, *model.dividend)
        )
        drift, count = (
            rate - np.array(yields) - model.jump_intensity * np.expm1(mean + vol**2 / 2),
            math.ceil(_STEPS_IN_A_YEAR * (end - start)),
        )
        for _ in range(count):
            jumps, counts = (
                np.zeros((paths, 2)),
                random.poisson(model.jump_intensity * (end - start) / count, (paths, 1)),
            )
            hit = np.flatnonzero(counts)
            jumps[hit] = counts[hit] * mean + np.sqrt(counts[hit]) * vol * (
                random.standard_normal((len(hit), 2)) @ lean
            )
            _diffuse(x, sigma, model.rho, drift, (end - start) / count, jumps, random)
        prices = np.maximum(np.exp(x) * spot - [own.get(end, 0.0) for own in paid], 1e-9)
        x, found[end] = np.log(prices / spot), prices
    return found


def simulate(product: Any, model: mg.Merton, spot: Any, paths: int, seed: int = 0) -> tuple[float, float]:
    """The price and its standard error: of a plain European, or of a new Phoenix whose knock-in is seen at maturity."""
    is_note, maturity = isinstance(product, mg.WorstOfNote), product.maturity
    dates = times_of(product.observation_times, maturity) if is_note else [maturity]
    prices = _prices_on(dates, model, spot, paths, seed)
    if is_note:
        values, alive, missed = np.zeros((2, paths)), np.ones((2, paths)), np.zeros((2, paths))
        for date in dates:
            worst = (prices[date] / product.initial).min(axis=2)
            pays, is_called = worst >= product.coupon_level, worst >= product.call_level
            last = np.where(worst <= product.knock_in, np.minimum(worst / product.strike, 1), 1) * (date == dates[-1])
            flow = pays * (product.coupon + missed) + np.where(is_called, 1, last)
            values += product.notional * math.exp(-accrued(model.rate, date + product.payment_lag)) * alive * flow
            alive, missed = alive * ~is_called, product.memory * ~pays * (missed + product.coupon)
    else:
        values = math.exp(-accrued(model.rate, maturity)) * payoff_value(product, *np.moveaxis(prices[maturity], -1, 0))
    unbiased = 2 * values[1] - values[0]
    return float(unbiased.mean()), float(unbiased.std() / math.sqrt(paths))
