"""Paths of two or three log-prices, a block at a time: Sobol points, a Brownian bridge on the principal components, and
jumps.

Steps between dates are exact under a flat volatility. Under a local one they are Taylor's of weak order two, and a jump
goes to the nearer end of its step. Single precision doubles the paths in a vector, and is ample for a cent.
"""

import math
from collections import deque
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import poisson

import merton_gpu as mg

from .fourier_claims import accrued, matrix_of
from .local_vol_simulation import volatilities
from .sobol import BLOCK, fast, hashed, inlined, normal, uniform

_JUMPS_FROM_POINTS, MOST_JUMPS = 3, 48
_DATES_BEFORE_JUMPS = 5
_LOWEST, _CELLS_IN_A_UNIT, _CELLS = -6.0, 1024, 9 * 1024
_LOG_PRICES = _LOWEST + np.arange(_CELLS) / _CELLS_IN_A_UNIT


class Market(NamedTuple):
    """Prices are over their spots. Today is the first of the `times`."""

    times: np.ndarray
    bridge: np.ndarray
    """In the order in which they are filled: a time, the two known ones round it, and its dimension for each factor."""
    weights: np.ndarray
    """For each of those, that of the later known time; and then the loadings, asset by asset."""
    drifts: np.ndarray
    """Up to each time, under a flat volatility."""
    tables: np.ndarray
    """Else a step adds a + bW + cW², and these are a, b and c, for each asset and cell of `_LOG_PRICES`."""
    table_of_step: np.ndarray
    jump_counts: np.ndarray
    """Their distribution function, on the scale of the points."""
    jump_law: np.ndarray
    """For each asset, the mean and its loadings."""
    jump_dimensions: np.ndarray
    """That of the count, and then for each of the first jumps that of its time. Those of its sizes follow."""
    dimensions: int
    assets: tuple[int, ...]
    """Their numbers. The length of a tuple is known to the compiler."""


class Block(NamedTuple):
    x: np.ndarray
    """The log-prices, of the shape (times, assets, paths)."""
    walks: np.ndarray
    """The same for the diffusion alone; under a local volatility, for the Brownian motions."""
    leaps: np.ndarray
    """What the jumps add in each half of each step."""
    counts: np.ndarray
    jumps: np.ndarray
    """For each path and each of its jumps: the time, and the sizes."""
    normals: np.ndarray


def principal(deviations: Any, rho: Any) -> np.ndarray:
    """Each asset's loadings on as many factors, of which the first has the most variance."""
    variances, vectors = np.linalg.eigh(np.outer(deviations, deviations) * matrix_of(rho))
    return (vectors * np.sqrt(variances.clip(0)))[:, ::-1]


def market_of(model: mg.Merton, spot: tuple[float, ...], times: np.ndarray) -> Market:
    """All volatilities are flat, or all are local. The steps end on their rows' times."""
    last, is_local, n = len(times) - 1, model.has_local_vol, len(spot)
    loadings = principal(np.ones(n) if is_local else model.sigma, model.rho).ravel()
    bridge, weights, waiting = [(last, 0, 0)], [(0.0, *times[-1] ** 0.5 * loadings)], deque([(0, last)])
    while waiting:
        left, right = waiting.popleft()
        if (middle := (left + right) // 2) > left:
            share = (times[middle] - times[left]) / (times[right] - times[left])
            bridge.append((middle, left, right))
            weights.append((share, *math.sqrt(share * (times[right] - times[middle])) * loadings))
            waiting += (left, middle), (middle, right)
    # The most telling dimensions come first: the end, the number of jumps, a few more times, and the first jumps.
    has_jumps, early = int(model.jump_intensity > 0), n * min(last, _DATES_BEFORE_JUMPS)
    dimensions = np.arange(n * last)
    dimensions += has_jumps * ((dimensions >= n) + (n + 1) * _JUMPS_FROM_POINTS * (dimensions >= early))
    mean, vol = np.array(model.jump_mean), np.array(model.jump_vol)
    growths = np.array([[accrued(model.rate, time) - accrued(own, time) for own in model.dividend] for time in times])
    growths -= np.outer(times, model.jump_intensity * np.expm1(mean + vol**2 / 2))
    tables, table_of_step = _tables(model, spot, times, growths) if is_local else (np.zeros((0, n, 0, 3)), [0])
    return Market(
        times,
        np.column_stack([bridge, dimensions.reshape(-1, n)]),
        np.array(weights, np.float32),
        (growths - (0 if is_local else np.outer(times, np.square(model.sigma)) / 2)).astype(np.float32),
        np.array(tables, np.float32),
        np.array(table_of_step),
        (2**32 * poisson.cdf(np.arange(MOST_JUMPS * has_jumps), model.jump_intensity * times[-1])).astype(np.int64),
        np.column_stack([mean, principal(vol, model.jump_rho)]),
        np.array([n, *(early + 1 + (n + 1) * np.arange(_JUMPS_FROM_POINTS))]),
        n * last + has_jumps * (1 + (n + 1) * _JUMPS_FROM_POINTS),
        tuple(range(n)),
    )


def _tables(
    model: mg.Merton, spot: tuple[float, ...], times: np.ndarray, growths: np.ndarray
) -> tuple[list[list[np.ndarray]], list[int]]:
    """With dx = μ dt + σ dW and the generator L, a step h adds

    μh + σW + ½σσ′(W² − h) + ½(Lσ + σμ′)hW + ½ Lμ h².
    """

    @cache
    def table(asset: int, row_ends: float, h: float, growth: float) -> np.ndarray:
        sigma = volatilities(model.sigma[asset], row_ends, spot[asset] * np.exp(_LOG_PRICES))
        mu = growth - sigma**2 / 2
        slope, of_mu = (np.gradient(own) * _CELLS_IN_A_UNIT for own in (sigma, mu))
        on_sigma, on_mu = (mu * own + sigma**2 / 2 * np.gradient(own) * _CELLS_IN_A_UNIT for own in (slope, of_mu))
        constant = (mu - sigma * slope / 2) * h + on_mu * h**2 / 2
        return np.column_stack([constant, sigma + (on_sigma + sigma * of_mu) * h / 2, sigma * slope / 2])

    numbers, of_step = dict[tuple, int](), [0]
    for (start, end), rises in zip(pairwise(times), np.diff(growths, axis=0), strict=True):
        rows = (next((time for time in own.times if time > (start + end) / 2), own.times[-1]) for own in model.sigma)
        key = tuple(
            (row, round(end - start, 9), round(rise / (end - start), 9)) for row, rise in zip(rows, rises, strict=True)
        )
        of_step.append(numbers.setdefault(key, len(numbers)))
    return [[table(asset, *own) for asset, own in enumerate(key)] for key in numbers], of_step


@fast
def blank_block(market: Market) -> Block:
    steps, n = len(market.times), len(market.assets)
    return Block(
        np.zeros((steps, n, BLOCK), np.float32),
        np.zeros((steps, n, BLOCK), np.float32),
        np.zeros((2 * steps, n, BLOCK), np.float32),
        np.zeros(BLOCK, np.int64),
        np.zeros((BLOCK, MOST_JUMPS, 1 + n)),
        np.zeros((n, BLOCK), np.float32),
    )


@fast
def fill_block(market: Market, points: np.ndarray, shift: np.ndarray, key: int, block: Block) -> None:
    """`key` is that of its first path, for what the points do not give."""
    _fill_walks(market, points, shift, block.walks, block.normals)
    if len(market.jump_counts):
        _fill_jumps(market, points, shift, key, block)
    for k in range(1, len(market.times)):
        for asset in range(len(market.assets)):
            x, before, walk, walked = (
                block.x[k, asset],
                block.x[k - 1, asset],
                block.walks[k, asset],
                block.walks[k - 1, asset],
            )
            early, late = block.leaps[2 * k, asset], block.leaps[2 * k + 1, asset]
            if len(market.tables):
                table = market.tables[market.table_of_step[k], asset]
                for path in range(BLOCK):
                    start, w = before[path] + early[path], walk[path] - walked[path]
                    cell = np.uint32(min(max((start - np.float32(_LOWEST)) * _CELLS_IN_A_UNIT + 0.5, 0), _CELLS - 1))
                    x[path] = start + table[cell, 0] + (table[cell, 1] + table[cell, 2] * w) * w + late[path]
            else:
                drift = market.drifts[k, asset] - market.drifts[k - 1, asset]
                for path in range(BLOCK):
                    x[path] = before[path] + drift + (walk[path] - walked[path]) + early[path] + late[path]


@inlined
def _fill_walks(market: Market, points: np.ndarray, shift: np.ndarray, walks: np.ndarray, normals: np.ndarray) -> None:
    first, second, third, n = normals[0], normals[1], normals[-1], len(market.assets)
    for row in range(len(market.bridge)):
        for factor in range(len(market.assets)):
            dimension = market.bridge[row, 3 + factor]
            own, moved, out = points[dimension], shift[dimension], normals[factor]
            for path in range(BLOCK):
                out[path] = normal(np.uint32(own[path] ^ moved))
        for asset in range(len(market.assets)):
            middle, left = walks[market.bridge[row, 0], asset], walks[market.bridge[row, 1], asset]
            right, share = walks[market.bridge[row, 2], asset], market.weights[row, 0]
            on_first, on_second = market.weights[row, 1 + n * asset], market.weights[row, 2 + n * asset]
            on_third = market.weights[row, n + n * asset]
            for path in range(BLOCK):
                between = left[path] + share * (right[path] - left[path])
                between += on_first * first[path] + on_second * second[path]
                middle[path] = between + on_third * third[path] if n > 2 else between


@inlined
def _fill_jumps(market: Market, points: np.ndarray, shift: np.ndarray, key: int, block: Block) -> None:
    times, law, of_count, leaps = market.times, market.jump_law, market.jump_dimensions[0], block.leaps.ravel()
    n = len(market.assets)
    for at in range(len(leaps)):
        leaps[at] = 0.0
    for path in range(BLOCK):
        point, count = np.int64(points[of_count, path] ^ shift[of_count]), 0
        while count < MOST_JUMPS and point >= market.jump_counts[count]:
            if count < _JUMPS_FROM_POINTS:
                own = market.jump_dimensions[1 + count]
                when = np.uint32(points[own, path] ^ shift[own])
                one = np.uint32(points[own + 1, path] ^ shift[own + 1])
                two = np.uint32(points[own + 2, path] ^ shift[own + 2])
                three = np.uint32(points[own + n, path] ^ shift[own + n])
            else:
                (when, three), (one, two) = hashed(key + path, -2 * count), hashed(key + path, -2 * count - 1)
            time = times[-1] * uniform(when)
            k = min(int(uniform(when) * (len(times) - 1)) + 1, len(times) - 1)
            while times[k] < time:
                k += 1
            while times[k - 1] >= time:
                k -= 1
            half, block.jumps[path, count, 0] = 2 * k + (2 * time > times[k - 1] + times[k]), time
            for asset in range(len(market.assets)):
                size = law[asset, 0] + law[asset, 1] * normal(one) + law[asset, 2] * normal(two)
                size += law[asset, n] * normal(three) if n > 2 else 0.0
                block.jumps[path, count, 1 + asset] = size
                block.leaps[half, asset, path] += size
            count += 1
        block.counts[path] = count
