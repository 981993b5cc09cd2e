"""European options with continuous barriers, jumps and cash dividends, by simulation in a flat market.

Between jumps and dividends a Brownian bridge gives the chance of not touching a level. That is exact for one level on
an asset, and for one on each if their diffusions are independent.
"""

import math

import numba
import numpy as np

import merton_gpu as mg

_STEPS = 16
"""They only say when a rebate is paid, which is taken to be in the middle of its step."""


def simulate(option: mg.Option, model: mg.Merton, spot: tuple, paths: int, seed: int = 0) -> tuple[float, float]:
    """The price and its standard error."""
    barrier, maturity = option.barrier, option.maturity
    paid = [dict(own) for own in model.cash_dividends]
    times = np.union1d(maturity * np.arange(1, _STEPS + 1) / _STEPS, [t for own in paid for t in own if t <= maturity])
    dividends = np.array([[own.get(time, 0.0) for own in paid] for time in times])
    sigma, mean, vol = (np.array(pair) for pair in (model.sigma, model.jump_mean, model.jump_vol))
    drift = model.rate - np.array(model.dividend) - sigma**2 / 2 - model.jump_intensity * np.expm1(mean + vol**2 / 2)
    levels = np.log([[own or 1e-300 for own in barrier.lower], [own or 1e300 for own in barrier.upper]])
    market = np.log(spot), drift, sigma, model.rho, model.jump_intensity, mean, vol, model.jump_rho, model.rate
    s1, s2, alive, death = _paths(np.random.default_rng(seed), paths, times, dividends, levels, market)

    name = option.payoff
    a1, a2 = np.multiply(option.weights, (0.5, 0.5) if "average" in name else (1, -1) if "spread" in name else (1, 1))
    combine = np.minimum if "min" in name else np.maximum if "max" in name else np.add
    gain = (1 if "call" in name else -1) * (combine(a1 * s1, a2 * s2) - option.strike)
    payoff, discount = option.digital * (gain > 0) if option.digital else gain.clip(0), math.exp(-model.rate * maturity)
    if barrier.knock == "in":
        values = discount * ((1 - alive) * payoff + alive * barrier.rebate)
    else:
        values = discount * alive * payoff + death * barrier.rebate
    return float(values.mean()), float(values.std() / math.sqrt(paths))


@numba.njit(nogil=True)
def _paths(
    random: np.random.Generator, paths: int, times: np.ndarray, dividends: np.ndarray, levels: np.ndarray, market: tuple
) -> np.ndarray:
    """Rows of the two last prices, the chance of being untouched, and the value of a unit paid at the touch."""
    start, drift, sigma, rho, intensity, mean, vol, jump_rho, rate = market
    results, x, normals = np.empty((4, paths)), np.empty(2), np.empty(2)
    for path in range(paths):
        x[:] = start
        now, alive, death, k = 0.0, 1.0, 0.0, 0
        next_jump = random.standard_exponential() / (intensity + 1e-300)
        while k < len(times):
            is_jump = next_jump < times[k]
            gap = min(next_jump, times[k]) - now
            _fill_normals(random, rho, normals)
            kept = 1.0
            for asset in range(2):
                before, variance = x[asset], sigma[asset] ** 2 * gap
                x[asset] += drift[asset] * gap + math.sqrt(variance) * normals[asset]
                for level in levels[:, asset]:
                    product = (before - level) * (x[asset] - level)
                    if product < 20 * variance:
                        kept *= -math.expm1(-2 * max(product, 0.0) / variance)
            if kept < 1:
                death, alive = death + alive * (1 - kept) * math.exp(-rate * (now + gap / 2)), alive * kept
            now += gap
            if is_jump:
                _fill_normals(random, jump_rho, normals)
                next_jump += random.standard_exponential() / intensity
            for asset in range(2):
                if is_jump:
                    x[asset] += mean[asset] + vol[asset] * normals[asset]
                elif dividends[k, asset]:
                    x[asset] = math.log(max(math.exp(x[asset]) - dividends[k, asset], 1e-200))
                if alive and not levels[0, asset] < x[asset] < levels[1, asset]:
                    death, alive = death + alive * math.exp(-rate * now), 0.0
            k += not is_jump
        results[0, path], results[1, path] = math.exp(x[0]), math.exp(x[1])
        results[2, path], results[3, path] = alive, death
    return results


@numba.njit(nogil=True)
def _fill_normals(random: np.random.Generator, rho: float, normals: np.ndarray) -> None:
    normals[0] = random.standard_normal()
    normals[1] = rho * normals[0] + math.sqrt(1 - rho**2) * random.standard_normal()
