"""A note priced as a desk would simulate it: scrambled Sobol points and a Brownian bridge, in compiled code.

The points give the diffusion on the observation dates, the number of jumps and the first jumps. Between two dates the
bridge is halved, down to the knock-in's dates, only where the path may be near that level. The market is flat.
"""

import math
from collections import deque
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import ndtri
from scipy.stats import poisson, qmc

import merton_gpu as mg

from .fourier_claims import times_of

SCRAMBLES = 16
_JUMPS_FROM_POINTS, _MOST_JUMPS = 3, 200
_MISSED_E_FOLDS = 9.0
"""A bridge that touches the level with a probability below exp(−this) is taken not to."""


class _Market(NamedTuple):
    start: np.ndarray
    drift: np.ndarray
    sigma: np.ndarray
    rho: float
    jump_mean: np.ndarray
    jump_vol: np.ndarray
    jump_rho: float
    jump_counts: np.ndarray
    """Their distribution function."""


class _Sheet(NamedTuple):
    """Levels are logarithms. Time 0 comes first in `times`, and the `dates` of the observations index it."""

    times: np.ndarray
    floors: np.ndarray
    dates: np.ndarray
    bridge: np.ndarray
    """Rows of a date, and the two known ones round it, in the order in which the points fill them."""
    discounts: np.ndarray
    coupons: np.ndarray
    coupon_levels: np.ndarray
    call_levels: np.ndarray
    memory: bool
    strike: float
    bonus: float
    knocked_in: bool
    missed_coupons: float


def _bridge(count: int) -> np.ndarray:
    rows, waiting = [(count, 0, 0)], deque([(0, count)])
    while waiting:
        left, right = waiting.popleft()
        if (middle := (left + right) // 2) > left:
            rows.append((middle, left, right))
            waiting += (left, middle), (middle, right)
    return np.array(rows)


def _describe(note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float]) -> tuple[_Sheet, _Market]:
    observed, watched = (
        np.round(times_of(own, note.maturity), 9) for own in (note.observation_times, note.knock_in_times)
    )
    times = np.union1d([0.0, *observed], watched)
    coupons, *levels = (
        np.broadcast_to(own, len(observed)) * 1.0 for own in (note.coupon, note.coupon_level, note.call_level)
    )
    with np.errstate(divide="ignore"):
        sheet = _Sheet(
            times,
            np.where(np.isin(times, watched), math.log(note.knock_in), -np.inf),
            np.searchsorted(times, [0.0, *observed]),
            _bridge(len(observed)),
            note.notional * np.exp(-model.rate * (observed + note.payment_lag)),
            coupons,
            *np.log(levels),
            *(note.memory, note.strike, note.bonus, note.knocked_in, note.missed_coupons),
        )
    sigma, mean, vol = (np.array(pair) for pair in (model.sigma, model.jump_mean, model.jump_vol))
    drift = model.rate - np.array(model.dividend) - sigma**2 / 2 - model.jump_intensity * np.expm1(mean + vol**2 / 2)
    counts = poisson.cdf(np.arange(_MOST_JUMPS), model.jump_intensity * note.maturity)
    return sheet, _Market(
        np.log(np.divide(spot, note.initial)), drift, sigma, model.rho, mean, vol, model.jump_rho, counts
    )


def simulate(
    note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float], paths: int, seed: int = 0
) -> tuple[float, float]:
    """The price and its standard error, from `SCRAMBLES` sets that share the paths, a power of two each.

    The knock-in must be watched on dates.
    """
    (sheet, market), random, prices = _describe(note, model, spot), np.random.default_rng(seed), []
    each, normals = max(paths // SCRAMBLES, 1), 2 * (len(sheet.bridge) + _JUMPS_FROM_POINTS)
    # The most telling come first: the end points, the number of jumps, the first jump, and the first midpoints.
    first = [normals, 0, 1, normals - 2, normals - 1, normals + 1]
    order = np.argsort(first + [own for own in range(normals + 1 + _JUMPS_FROM_POINTS) if own not in first])
    for _ in range(SCRAMBLES):
        engine, total = qmc.Sobol(len(order), seed=random), 0.0
        for _ in range(max(each >> 12, 1)):
            points = engine.random(min(each, 2**12))[:, order] + 2.0**-31
            total += _sum_over_paths(random, ndtri(points[:, :normals]), points[:, normals:], sheet, market)
        prices.append(total / each)
    return float(np.mean(prices)), float(np.std(prices, ddof=1) / math.sqrt(SCRAMBLES))


@numba.njit(fastmath={"contract"})
def _sum_over_paths(
    random: np.random.Generator, normals: np.ndarray, uniforms: np.ndarray, sheet: _Sheet, market: _Market
) -> float:
    times, dates, total = sheet.times, sheet.dates, 0.0
    walks, jumps, waiting = np.zeros((len(times), 2)), np.empty((_MOST_JUMPS, 3)), np.empty((64, 2), np.int64)
    may_bridge = np.isfinite(sheet.floors).sum() > np.isfinite(sheet.floors[dates]).sum()
    for path in range(len(normals)):
        z, count = normals[path], np.searchsorted(market.jump_counts, uniforms[path, 0])
        for k in range(count):
            if k < _JUMPS_FROM_POINTS:
                u, first, second = uniforms[path, 1 + k], z[-2 - 2 * k], z[-1 - 2 * k]
            else:
                u, first, second = random.random(), random.standard_normal(), random.standard_normal()
            second = market.jump_rho * first + math.sqrt(1 - market.jump_rho**2) * second
            jumps[k, 0], jumps[k, 1] = u * times[-1], market.jump_mean[0] + market.jump_vol[0] * first
            jumps[k, 2] = market.jump_mean[1] + market.jump_vol[1] * second
        for k in range(len(sheet.bridge)):
            middle, left, right = dates[sheet.bridge[k, 0]], dates[sheet.bridge[k, 1]], dates[sheet.bridge[k, 2]]
            _fill(walks, times, middle, left, right, z[2 * k], z[2 * k + 1], market.rho)
        total += _payments(random, walks, jumps[:count], may_bridge, waiting, sheet, market)
    return total


@numba.njit(inline="always")
def _fill(
    walks: np.ndarray, times: np.ndarray, middle: int, left: int, right: int, first: float, second: float, rho: float
) -> None:
    """Between two known times, or after one if they are the same."""
    share = (times[middle] - times[left]) / (times[right] - times[left]) if right > left else 0.0
    deviation = math.sqrt((times[middle] - times[left]) * (1 - share))
    walks[middle, 0] = (1 - share) * walks[left, 0] + share * walks[right, 0] + deviation * first
    second = rho * first + math.sqrt(1 - rho * rho) * second
    walks[middle, 1] = (1 - share) * walks[left, 1] + share * walks[right, 1] + deviation * second


@numba.njit(inline="always")
def _log_price(walks: np.ndarray, jumps: np.ndarray, times: np.ndarray, k: int, asset: int, market: _Market) -> float:
    x = market.start[asset] + market.drift[asset] * times[k] + market.sigma[asset] * walks[k, asset]
    for jump in range(len(jumps)):
        x += jumps[jump, 1 + asset] * (jumps[jump, 0] <= times[k])
    return x


@numba.njit(inline="always")
def _payments(
    random: np.random.Generator,
    walks: np.ndarray,
    jumps: np.ndarray,
    may_bridge: bool,
    waiting: np.ndarray,
    sheet: _Sheet,
    market: _Market,
) -> float:
    """The days are looked at last, and only if the knock-in would still change the payment."""
    paid, missed, is_knocked, times, worst = 0.0, sheet.missed_coupons, sheet.knocked_in, sheet.times, 0.0
    for k in range(len(sheet.coupons)):
        date = sheet.dates[k + 1]
        worst = min(_log_price(walks, jumps, times, date, 0, market), _log_price(walks, jumps, times, date, 1, market))
        is_knocked |= worst <= sheet.floors[date]
        if worst >= sheet.coupon_levels[k]:
            paid += sheet.discounts[k] * (sheet.coupons[k] + sheet.memory * missed)
        missed = 0.0 if worst >= sheet.coupon_levels[k] else missed + sheet.coupons[k]
        if worst >= sheet.call_levels[k]:
            return paid + sheet.discounts[k]
    if_knocked = min(math.exp(worst) / sheet.strike, 1.0)
    if may_bridge and not is_knocked and if_knocked != 1 + sheet.bonus:
        is_knocked = _touches(random, walks, jumps, waiting, sheet, market)
    return paid + sheet.discounts[-1] * (if_knocked if is_knocked else 1 + sheet.bonus)


@numba.njit(inline="always")
def _touches(
    random: np.random.Generator,
    walks: np.ndarray,
    jumps: np.ndarray,
    waiting: np.ndarray,
    sheet: _Sheet,
    market: _Market,
) -> bool:
    times, floor = sheet.times, sheet.floors.max()
    for period in range(len(sheet.coupons) - 1, -1, -1):
        waiting[0, 0], waiting[0, 1], size = sheet.dates[period], sheet.dates[period + 1], 1
        while size:
            size -= 1
            left, right, is_near = waiting[size, 0], waiting[size, 1], False
            for jump in range(len(jumps)):
                is_near |= times[left] < jumps[jump, 0] <= times[right]
            for asset in range(2):
                before = max(_log_price(walks, jumps, times, left, asset, market) - floor, 0.0)
                after = max(_log_price(walks, jumps, times, right, asset, market) - floor, 0.0)
                is_near |= 2 * before * after < _MISSED_E_FOLDS * market.sigma[asset] ** 2 * (
                    times[right] - times[left]
                )
            if not is_near or right - left < 2:
                continue
            middle = (left + right) // 2
            _fill(walks, times, middle, left, right, random.standard_normal(), random.standard_normal(), market.rho)
            for asset in range(2):
                if _log_price(walks, jumps, times, middle, asset, market) <= sheet.floors[middle]:
                    return True
            waiting[size, 1], waiting[size + 1, 0], waiting[size + 1, 1], size = middle, middle, right, size + 2
    return False
