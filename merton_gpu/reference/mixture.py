"""European prices as a Poisson mixture of lognormal ones.

Given the number of jumps the two prices are jointly lognormal. Given also the normal variate z
behind the first, the payoff is piecewise linear in the second, and Black's formula takes its
expectation. That leaves one integral over z, which is split wherever its integrand may bend
sharply and taken by tanh-sinh quadrature, whose points crowd towards the splits.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..contracts.contract import at_spot, is_on_one_asset
from ..contracts.payoffs import MAX, PAYOFFS, SUM, Payoff
from ..contracts.pieces import beyond_closed_forms
from ..errors import InputError
from ..model import Merton, averaged, mean_jump_return
from ..option import Option, coefficients
from ..support import checks, limits
from .poisson import jump_counts

_TAIL = 8.5
_TERMS_AT_ONCE = 32
_STEP = 1 / 24
_ABSCISSAE = np.arange(-71, 72) * _STEP
_POINTS = 0.5 * (1 + np.tanh(0.5 * np.pi * np.sinh(_ABSCISSAE)))
_WEIGHTS = _STEP * 0.25 * np.pi * np.cosh(_ABSCISSAE) / np.cosh(0.5 * np.pi * np.sinh(_ABSCISSAE)) ** 2


class _Lognormals(NamedTuple):
    """Terms of the series, one to a row, each scaled by its discounted probability.

    Given z, the weighted prices have means `mean_k exp(loading_k z − loading_k² / 2)`, and the
    second keeps a log-deviation `residual`.
    """

    mean1: np.ndarray
    mean2: np.ndarray
    strike: np.ndarray
    loading1: np.ndarray
    loading2: np.ndarray
    residual: np.ndarray

    def given(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both means and the strike, times the normal density at z, which keeps them finite."""

        def density(centre: Any) -> np.ndarray:
            return np.exp(-0.5 * (z - centre) ** 2) / np.sqrt(2 * np.pi)

        return self.mean1 * density(self.loading1), self.mean2 * density(self.loading2), self.strike * density(0)


def reference_price(option: Option, model: Merton, spot: Any) -> Any:
    """The European price at `spot = (s1, s2)`: a float, or an array if s1 and s2 are arrays.

    On one asset the spot may be a number or an array.
    """
    if reason := beyond_closed_forms(at_spot(option, model, [1.0] * getattr(model, "assets", 2))):
        raise InputError("option", option.title(), f"the series cannot price {reason}; use price()")
    model = averaged(model, option.maturity)
    if option.exercise != "european":
        raise InputError("exercise", option.exercise, "the series prices only european options; use price()")
    is_one_price = is_on_one_asset(option, model) and not (isinstance(spot, tuple | list) and len(spot) == 2)
    s1, s2 = _checked_spots((spot, spot) if is_one_price else spot)
    counts, log_weights = jump_counts(model, option.maturity)
    prices = np.zeros(s1.size)
    total = s1.size * counts.size
    for start in range(0, total, _TERMS_AT_ONCE):
        which, term = np.divmod(np.arange(start, min(start + _TERMS_AT_ONCE, total)), counts.size)
        spots = s1.flat[which][:, None], s2.flat[which][:, None]
        terms = _lognormals(option, model, spots, counts[term, None], log_weights[term, None])
        np.add.at(prices, which, _expectation(PAYOFFS[option.payoff], terms))
    prices = np.maximum(prices, 0.0) + 0.0
    return prices.reshape(s1.shape) if s1.ndim else float(prices[0])


def _checked_spots(spot: Any) -> tuple[np.ndarray, np.ndarray]:
    allowed = "must be (s1, s2): two numbers, or two arrays of numbers that broadcast together"
    try:
        s1, s2 = np.broadcast_arrays(*checks.two("spot", spot, allowed))
    except ValueError:
        raise InputError("spot", spot, allowed) from None
    if s1.dtype.kind not in "fiu" or s2.dtype.kind not in "fiu":
        raise InputError("spot", spot, allowed)
    if s1.size:
        checks.pair("spot", (s1.min(), s2.min()), 0.0, limits.AMOUNT)
        checks.pair("spot", (s1.max(), s2.max()), 0.0, limits.AMOUNT)
    return s1.astype(float), s2.astype(float)


def _lognormals(
    option: Option, model: Merton, spots: tuple[np.ndarray, ...], counts: np.ndarray, log_weights: np.ndarray
) -> _Lognormals:
    maturity, sigma, jump_vol = option.maturity, model.sigma, model.jump_vol
    means, variances = [], []
    for asset, coefficient in enumerate(coefficients(option)):
        loss = model.dividend[asset] + model.jump_intensity * mean_jump_return(model, asset)
        growth = counts * (model.jump_mean[asset] + 0.5 * jump_vol[asset] ** 2) - loss * maturity
        means.append(coefficient * spots[asset] * np.exp(log_weights + growth))
        variances.append(sigma[asset] ** 2 * maturity + counts * jump_vol[asset] ** 2)
    covariance = model.rho * sigma[0] * sigma[1] * maturity + counts * model.jump_rho * jump_vol[0] * jump_vol[1]
    loading1 = np.sqrt(variances[0])
    divisor = np.where(loading1 > 0, loading1, 1.0)
    loading2 = covariance / divisor
    residual = np.sqrt(np.where(loading1 > 0, _determinant(model, maturity, counts), variances[1])) / divisor
    strike = option.strike * np.exp(log_weights - model.rate * maturity)
    return _Lognormals(means[0], means[1], strike, loading1, loading2, residual)


def _determinant(model: Merton, maturity: float, counts: np.ndarray) -> np.ndarray:
    """Of the log-returns' covariance, as a sum of terms that cannot cancel at correlations of ±1."""
    (sigma1, sigma2), (delta1, delta2) = model.sigma, model.jump_vol
    cross = (sigma1 * delta2 - sigma2 * delta1) ** 2
    cross += 2 * sigma1 * sigma2 * delta1 * delta2 * (1 - model.rho * model.jump_rho)
    return (
        (sigma1 * sigma2 * maturity) ** 2 * (1 - model.rho**2)
        + (delta1 * delta2 * counts) ** 2 * (1 - model.jump_rho**2)
        + cross * maturity * counts
    )


def _expectation(payoff: Payoff, terms: _Lognormals) -> np.ndarray:
    splits = _splits(payoff, terms)
    widths = np.diff(splits)[:, :, None]
    z = (splits[:, :-1, None] + widths * _POINTS).reshape(len(splits), -1)
    weights = (widths * _WEIGHTS).reshape(z.shape)
    return np.sum(weights * _conditional_payoff(payoff, *terms.given(z), terms.residual), axis=1)


def _conditional_payoff(
    payoff: Payoff, first: np.ndarray, second: np.ndarray, strike: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    sign = payoff.sign
    if payoff.combine == SUM:
        side = np.sign(payoff.weights[1])
        return _black(side * second, side * (strike - first), residual, sign * side)
    # Past `further`, in the payoff's direction, the second asset has overtaken the first.
    further = np.maximum(first, strike) if sign > 0 else np.minimum(first, strike)
    beyond = _black(second, further, residual, sign)
    if (payoff.combine == MAX) == (sign > 0):
        return sign * (further - strike) + beyond
    return _black(second, strike, residual, sign) - beyond


def _black(mean: np.ndarray, strike: np.ndarray, deviation: np.ndarray, sign: float) -> np.ndarray:
    """E (sign (S − strike))⁺ for lognormal S."""
    regular = (mean > 0) & (strike > 0) & (deviation > 0)
    with np.errstate(all="ignore"):
        d1 = (np.log(mean) - np.log(strike)) / deviation + 0.5 * deviation
        value = sign * (mean * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))
    return np.where(regular, value, np.maximum(sign * (mean - strike), 0.0))


def _splits(payoff: Payoff, terms: _Lognormals) -> np.ndarray:
    """Sorted values of z: the ends, the peaks of the three densities, and the kinks."""
    b1, b2 = terms.loading1, terms.loading2
    low, high = np.minimum(b2, 0) - _TAIL, np.maximum(b1, b2) + _TAIL
    with np.errstate(all="ignore"):
        log1 = np.log(np.abs(terms.mean1)) - 0.5 * b1**2
        log2 = np.log(np.abs(terms.mean2)) - 0.5 * b2**2
        log_strike = np.log(np.abs(terms.strike))
        kinks = [(log_strike - log1) / b1]
        if payoff.combine == SUM:
            turn = (log2 - log1 + np.log(np.abs(b2 / b1))) / (b1 - b2)
            turn = np.clip(np.nan_to_num(turn), low, high)
            kinks += [turn, _root(terms, np.hstack([low, turn]), np.hstack([turn, high]))]
        else:
            kinks += [(log_strike - log2) / b2, (log2 - log1) / (b1 - b2)]
    peaks = [np.zeros_like(b1), b1, b2]
    return np.sort(np.clip(np.nan_to_num(np.hstack([low, high, *peaks, *kinks])), low, high))


def _root(terms: _Lognormals, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Where the sum of the two means crosses the strike, on intervals where the sum is monotone."""

    def above(z: np.ndarray) -> np.ndarray:
        first, second, strike = terms.given(z)
        return first + second > strike

    starts_above = above(left)
    for _ in range(32):
        middle = 0.5 * (left + right)
        same = above(middle) == starts_above
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return left
