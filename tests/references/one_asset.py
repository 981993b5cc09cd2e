"""Puts and calls on one asset, with early exercise, barriers, cash dividends, curves, a local volatility and jumps,
by a solver of their own.

It shares nothing with the library's: three-point differences in ln s on thousands of nodes, BDF2 in time, and the
complementarity problem of each step solved exactly by policy iteration. The jump integral is extrapolated from the
last two steps.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import norm

import merton_gpu as mg

from .fourier_claims import accrued, times_of
from .local_vol_simulation import volatilities

_DECIMALS = 9


class _Jumps(NamedTuple):
    """λ E v. A normal jump is the sum of two of half the variance, and between them the values lie on an even mesh. A
    row for each node has its weights on the points from its first."""

    first_to: np.ndarray
    to_mesh: np.ndarray
    outside: np.ndarray
    """What the prices beyond the nodes add to the mesh."""
    first_from: np.ndarray
    from_mesh: np.ndarray


@numba.njit(nogil=True)
def _jumped(jumps: _Jumps, values: np.ndarray) -> np.ndarray:
    mesh, found = jumps.outside.copy(), np.zeros(len(values))
    for i, first in enumerate(jumps.first_to):
        for k, weight in enumerate(jumps.to_mesh[i]):
            mesh[first + k] += weight * values[i]
    for i, first in enumerate(jumps.first_from):
        for k, weight in enumerate(jumps.from_mesh[i]):
            found[i] += weight * mesh[first + k]
    return found


def _jumps_on(x: np.ndarray, intensity: float, mean: float, vol: float, beyond: Any) -> _Jumps:
    """`beyond` gives the values at prices outside the nodes."""
    if not intensity:
        return _Jumps(np.zeros(0, int), np.zeros((0, 0)), np.zeros(0), np.zeros(0, int), np.zeros((0, 0)))
    further, spacing = np.linspace(0, abs(mean) + 7 * vol, 1000), vol / 2
    origin = x[0] - 2 * further[-1]

    def rows(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = ((centres - origin) / spacing).astype(int) - 9
        return first, norm.pdf(origin + spacing * (first[:, None] + np.arange(20)), centres[:, None], vol / 2**0.5)

    def by_trapezoids(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, densities = rows(points)
        return first, densities * np.convolve(np.diff(points), (0.5, 0.5))[:, None]

    outside = np.zeros(math.ceil((x[-1] + 2 * further[-1] - origin) / spacing))
    for points in (x[0] - further[::-1], x[-1] + further):
        first, weights = by_trapezoids(points)
        np.add.at(outside, first[:, None] + np.arange(20), weights * beyond(np.exp(points))[:, None])
    first, densities = rows(x + mean)
    return _Jumps(*by_trapezoids(x), outside, first, intensity * spacing * densities)


@numba.njit(nogil=True)
def _march(values: np.ndarray, bands: np.ndarray, jumps: _Jumps, steps: np.ndarray, obstacle: np.ndarray) -> np.ndarray:
    """In place, with the ends held. Returns the time derivative at the end."""
    count = len(values)
    older, rhs, upper, new = values.copy(), values.copy(), np.zeros(count), values.copy()
    exercised, rate = np.zeros(count, np.bool_), np.zeros(count)
    jumped, source = np.zeros(count), np.zeros(count)
    for step, dt in enumerate(steps):
        ratio = dt / steps[step - 1] if step > 1 else 0.0
        lead = (1 + 2 * ratio) / (1 + ratio) / dt
        earlier, jumped = jumped, _jumped(jumps, values)
        for i in range(count):
            source[i] = (1 + ratio) * jumped[i] - ratio * earlier[i] if 0 < i < count - 1 else 0.0
            rhs[i] = ((1 + ratio) * values[i] - ratio**2 / (1 + ratio) * older[i]) / dt + source[i]
        if bands[1, 0]:  # A price this low stays so, and what it pays is only discounted.
            new[0] = max(rhs[0] / (lead - bands[1, 0]), obstacle[0])
        for _ in range(count):
            for i in range(1, count - 1):
                pivot = 1 / (lead - bands[1, i] - bands[0, i] * upper[i - 1])
                upper[i] = 0.0 if exercised[i] else bands[2, i] * pivot
                new[i] = obstacle[i] if exercised[i] else (rhs[i] + bands[0, i] * new[i - 1]) * pivot
            for i in range(count - 2, 0, -1):
                new[i] += upper[i] * new[i + 1]
            is_settled = True
            for i in range(1, count - 1):
                gain = rhs[i] + bands[0, i] * new[i - 1] + (bands[1, i] - lead) * new[i] + bands[2, i] * new[i + 1]
                if gain > 1e-12 * (lead - bands[1, i]) if exercised[i] else new[i] < obstacle[i] - 1e-12:
                    exercised[i], is_settled = not exercised[i], False
            if is_settled:
                break
        for i in range(count):
            rate[i], older[i], values[i] = lead * new[i] - rhs[i] + source[i], values[i], new[i]
    return rate


def _grid(low: float, high: float, points: list[float], width: float, count: int) -> np.ndarray:
    """Equal steps in Σ asinh((x − point) / width), blended with equal steps in x."""
    fine = np.linspace(low, high, 40 * count)
    xi = np.mean([np.arcsinh((fine - point) / width) for point in points], axis=0) + 4 * fine / (high - low)
    return CubicSpline(xi, fine)(np.linspace(xi[0], xi[-1], count))


def _bands(x: np.ndarray, variance: Any, rate: float, dividend: float) -> np.ndarray:
    down, up, drift = np.diff(x)[:-1], np.diff(x)[1:], rate - dividend - variance / 2
    below, above = (variance - drift * up) / (down * (down + up)), (variance + drift * down) / (up * (down + up))
    return np.pad([below, -below - above - rate, above], ((0, 0), (1, 1)))


def _knock_out(option: mg.Option, model: mg.Merton, spot: Any, effort: int, offset: float = 0.0) -> np.ndarray:
    """Price, delta, gamma and theta. The payoff at maturity is less `offset`."""
    asset, maturity, barrier = option.weights.index(1), option.maturity, option.barrier
    spot, sigma, sign = spot[asset], model.sigma[asset], 1 if option.payoff == "basket-call" else -1
    lower, upper = (barrier.lower[asset] or 0.0, barrier.upper[asset] or math.inf) if barrier else (0.0, math.inf)
    rebate, is_continuous = barrier.rebate if barrier else 0.0, bool(barrier) and barrier.times is None
    watched = {round(own, _DECIMALS) for own in times_of(barrier.times, maturity)} if barrier and barrier.times else ()
    exercise_dates = {round(own, _DECIMALS) for own in option.exercise_times}
    dividends = {round(time, _DECIMALS): own for time, own in model.cash_dividends[asset] if time <= maturity + 1e-9}
    curves = [own for own in (sigma, model.rate, model.dividend[asset]) if hasattr(own, "times")]
    pillars = {round(time, _DECIMALS) for own in curves for time in own.times if time < maturity}
    dates = sorted({0.0, round(maturity, _DECIMALS), *watched, *exercise_dates, *dividends, *pillars}, reverse=True)

    is_local = isinstance(sigma, mg.LocalVol)
    deviation = sigma(maturity, spot) * maturity**0.5 if is_local else math.sqrt(accrued(sigma, maturity, 2))
    intensity, mean, vol = model.jump_intensity, model.jump_mean[asset], model.jump_vol[asset]
    compensator = intensity * math.expm1(mean + vol**2 / 2)
    reach = 7 * (max(map(max, sigma.values)) * maturity**0.5 if is_local else deviation) + 0.15 * maturity
    reach += 6 * math.hypot(mean, vol) * math.sqrt(intensity * maturity + 1) if intensity else 0.0
    low = math.log(
        max(spot * math.exp(-reach) - sum(dividends.values()), 1e-5 if is_local else 0.5, lower * is_continuous)
    )
    high = math.log(min(spot * math.exp(min(reach, 9.0)), upper if is_continuous else math.inf))
    levels = [math.log(own) for own in (spot, lower, upper) if 0 < own < math.inf]
    width = 0.5 * deviation * math.sqrt(-np.diff(dates).max() / maturity)
    x = _grid(low, high, [own for own in levels if low <= own <= high], width, 1500 * effort)
    s, faces = np.exp(x), np.exp(np.concatenate([x[:1], 0.5 * (x[1:] + x[:-1]), x[-1:]]))
    on_barrier = [end for end, level in ((0, lower), (-1, upper)) if is_continuous and abs(s[end] - level) < 1e-9]

    def payoff(prices: np.ndarray) -> np.ndarray:
        return np.maximum(sign * (prices - option.strike), 0.0)

    obstacle = payoff(s) if option.exercise == "american" else np.full_like(s, -np.inf)
    when_dead = np.maximum(obstacle, rebate)

    def beyond(prices: np.ndarray) -> np.ndarray:
        """No holder can exercise just before a jump. Far from any barrier the payoff will do."""
        is_dead = is_continuous & ((prices <= lower * (1 + 1e-9)) | (prices >= upper * (1 - 1e-9)))
        return np.where(is_dead, rebate, payoff(prices))

    def before(date: float, after: Any) -> np.ndarray:
        """In calendar order: an American's exercise, the dividend, the barrier, a Bermudan's exercise."""
        paid = dividends.get(date, 0.0)
        prices = np.maximum(s - paid, 0.0)
        values = np.maximum(after(prices), payoff(prices) if date in exercise_dates else obstacle)
        if date in watched or (is_continuous and paid):
            alive = np.diff(faces.clip(lower and lower + paid, upper + paid)) / np.diff(faces)
            values = alive * values + (1 - alive) * when_dead
        values[on_barrier] = when_dead[on_barrier]
        return values

    def at_maturity(prices: np.ndarray) -> np.ndarray:
        """The strike's cell has the average of its kink."""
        gains, cells = sign * (prices - option.strike), np.diff(faces)
        return np.where(abs(gains) < cells / 2, (gains + cells / 2) ** 2 / (2 * cells), payoff(prices)) - offset

    values, jumps = before(dates[0], at_maturity), _jumps_on(x, intensity, mean, vol, beyond)
    for end, start in pairwise(dates):
        count = effort * math.ceil(
            100 * ((end - start) / maturity) ** 0.3 * (1 + 1.5 * (option.exercise == "american"))
            + 30 * intensity * (end - start)
        )
        forwards = [
            (accrued(own, end, power) - accrued(own, start, power)) / (end - start)
            for own, power in ((0.0 if is_local else sigma, 2), (model.rate, 1), (model.dividend[asset], 1))
        ]
        if is_local:
            forwards[0] = volatilities(sigma, (start + end) / 2, s[1:-1]) ** 2
        steps = (end - start) * np.diff(np.linspace(0, 1, count + 1) ** 2)
        bands = _bands(x, forwards[0], forwards[1] + intensity, forwards[2] + intensity + compensator)
        bands[1, 0] = 0.0 if 0 in on_barrier else -forwards[1]
        rates = _march(values, bands, jumps, steps, obstacle)
        if start:
            # What is solved for is smooth up to a barrier, whatever is paid on it.
            values = before(start, lambda prices, values=values: np.interp(prices, s, values))
    spline = CubicSpline(s, values)
    return np.array([spline(spot), spline(spot, 1), spline(spot, 2), -np.interp(spot, s, rates)])


def _solve(option: mg.Option, model: mg.Merton, spot: Any, effort: int) -> np.ndarray:
    barrier = option.barrier
    if not (barrier and barrier.knock == "in"):
        return _knock_out(option, model, spot, effort)
    knock_out = replace(option, barrier=replace(barrier, knock="out", rebate=0))
    whole = _knock_out(replace(option, barrier=None), model, spot, effort)
    return whole - _knock_out(knock_out, model, spot, effort, barrier.rebate)


def with_doubt(option: mg.Option, model: mg.Merton, spot: Any, effort: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Price, delta, gamma and theta, by Richardson from half the nodes and steps; and the size of that correction.

    The option is a basket put or call with weights (1, 0) or (0, 1), and its barrier is on that asset.
    """
    coarse, fine = (_solve(option, model, spot, own) for own in (effort, 2 * effort))
    return fine + (fine - coarse) / 3, np.abs(fine - coarse) / 3


def as_columns(option: mg.Option, values: np.ndarray) -> dict[str, float]:
    """Under the names of a book's."""
    asset = option.weights.index(1) + 1
    return dict(zip(("price", f"delta{asset}", f"gamma{asset}{asset}", "theta"), values.tolist(), strict=True))
