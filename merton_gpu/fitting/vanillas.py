"""One-asset European prices, undiscounted and per unit of the forward.

All are of the option that is out of the money, which keeps the digits of a small time value.
"""

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

_HALVINGS, _NEWTON_STEPS = 16, 3
_LOWEST, _HIGHEST = 1e-8, 40.0
"""Deviations."""


def _black(forward: np.ndarray, strike: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    sign, upper = np.where(strike < 1, -1.0, 1.0), np.log(forward / strike) / deviation + 0.5 * deviation
    return sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))


def black(strike: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return _black(np.ones_like(strike), strike, deviation)


def vega(strike: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """For a unit of deviation."""
    return np.exp(-0.5 * (np.log(strike) / deviation - 0.5 * deviation) ** 2) / np.sqrt(2 * np.pi)


def implied_deviation(strike: np.ndarray, price: np.ndarray) -> np.ndarray:
    """By bisection, which cannot fail however flat the price is; and then by Newton's method within its bracket."""
    low, high = np.full_like(strike, _LOWEST), np.full_like(strike, _HIGHEST)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_below = black(strike, middle) < price
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    found = np.sqrt(low * high)
    for _ in range(_NEWTON_STEPS):
        found = np.clip(found - (black(strike, found) - price) / (vega(strike, found) + 1e-300), low, high)
    return found


def merton(
    strike: np.ndarray, variance: np.ndarray, jumps: np.ndarray, mean: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """Merton's series, for the diffusion's total variance and the expected number of jumps."""
    growth = mean + 0.5 * vol**2
    most = np.max(jumps * np.exp(np.maximum(growth, 0.0)))
    count = np.arange(int(most + 8 * np.sqrt(most)) + 14)[:, None]
    forward = np.exp((count * growth - jumps * np.expm1(growth)).clip(-600, 600))
    weights = np.exp(xlogy(count, jumps) - jumps - gammaln(count + 1))
    return (weights * _black(forward, strike, np.sqrt(variance + count * vol**2))).sum(axis=0)
