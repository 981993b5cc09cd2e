"""European prices with all their derivatives, as a Poisson mixture of lognormal prices, in compiled code.

A lognormal price depends on its variances as the heat equation says: ∂/∂v₁ is half the first bend, and
∂/∂covariance is the mixed one. So every sensitivity follows from each term's price, slopes and bends.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..contracts.payoffs import SUM
from ..support.compiled import compiled, leaf
from ..support.records import Table
from .lognormal import BEND11, BEND12, BEND22, ENTRIES, PRICE, SLOPE1, SLOPE2, Law, on_extreme, on_sum

_MOST_TERMS = 1e5
_COUNT_DEVIATIONS, _SPARE_COUNTS = 9.0, 25.0
_SHARE_OF_TERM = 0.02
"""Of the tolerance, for each of the few terms that matter. Many small ones share one such part."""
_NEGLIGIBLE = 1e-9
"""Terms below this share of the scale are left out even at a loose tolerance, for the Greeks' sake."""
_ROUNDING = 1e-14


@dataclass(slots=True)
class European:
    """Money is in units of the contract's scale."""

    amount1: float
    """The signed, weighted spot."""
    amount2: float
    strike: float
    combine: int
    sign: float
    maturity: float
    sigma1: float
    sigma2: float
    rho: float
    rate: float
    yield1: float
    yield2: float
    intensity: float
    jump_mean1: float
    jump_mean2: float
    jump_vol1: float
    jump_vol2: float
    jump_rho: float
    tol: float


@dataclass(slots=True)
class Sums:
    """Slopes are sₖ ∂/∂sₖ and bends sₖ sₗ ∂²/∂sₖ∂sₗ. `error` is infinite if the series cannot price the contract."""

    price: float
    error: float
    slope1: float
    slope2: float
    bend11: float
    bend12: float
    bend22: float
    theta: float
    by_sigma1: float
    by_sigma2: float
    by_rho: float
    by_rate: float
    by_yield1: float
    by_yield2: float
    by_intensity: float
    by_jump_mean1: float
    by_jump_mean2: float
    by_jump_vol1: float
    by_jump_vol2: float
    by_jump_rho: float


@compiled
def sum_series(contracts: Table[European], sums: Table[Sums]) -> None:
    term, scratch, plain, by_count = np.empty(ENTRIES), np.empty(ENTRIES), np.empty(ENTRIES), np.empty(ENTRIES)
    for index in range(len(contracts)):
        own = contracts[index]
        sums[index].error, one_more = _add_terms(own, term, scratch, plain, by_count)
        _differentiate(own, plain, by_count, one_more, sums[index])


@leaf
def _growths(own: European) -> tuple[float, float]:
    """ln(1 + κ) for each asset."""
    return own.jump_mean1 + 0.5 * own.jump_vol1**2, own.jump_mean2 + 0.5 * own.jump_vol2**2


@leaf
def _add_terms(
    own: European, term: np.ndarray, scratch: np.ndarray, plain: np.ndarray, by_count: np.ndarray
) -> tuple[float, float]:
    """Sum the terms, and those times their counts of jumps. Returns the error, and the price after one more jump."""
    expected, (growth1, growth2) = own.intensity * own.maturity, _growths(own)
    loss1 = own.yield1 * own.maturity + expected * math.expm1(growth1)
    loss2 = own.yield2 * own.maturity + expected * math.expm1(growth2)
    # With an asset as numéraire there are 1 + κ times as many jumps.
    fewest, most = expected * math.exp(min(growth1, growth2, 0.0)), expected * math.exp(max(growth1, growth2, 0.0))
    for entry in range(ENTRIES):
        plain[entry] = by_count[entry] = 0.0
    if not most < _MOST_TERMS:
        return math.inf, 0.0
    first = int(max(fewest - _COUNT_DEVIATIONS * math.sqrt(fewest) - _SPARE_COUNTS, 0.0))
    last = int(most + _COUNT_DEVIATIONS * math.sqrt(most) + _SPARE_COUNTS) if expected > 0 else 1
    error = one_more = 0.0
    for count in range(first, last + 1):
        # A term is scaled by the probability of its count or, if that is larger, of one fewer.
        fewer = count > expected
        lower = count - fewer
        log_weight = (lower * math.log(expected) if lower else 0.0) - expected - math.lgamma(lower + 1.0)
        share, share_of_fewer = (expected / count, 1.0) if fewer else (1.0, count / expected if count else 0.0)
        mean1 = own.amount1 * math.exp(log_weight + count * growth1 - loss1)
        mean2 = own.amount2 * math.exp(log_weight + count * growth2 - loss2)
        strike = own.strike * math.exp(log_weight - own.rate * own.maturity)
        size = abs(mean1) + abs(mean2) + abs(strike)
        if size < min(_SHARE_OF_TERM * own.tol / (last - first + 1), _NEGLIGIBLE):
            error += share * size
            continue
        law = _law(own, count, mean1 / size, mean2 / size, strike / size)
        if own.combine == SUM:
            miss = on_sum(
                law,
                own.sign,
                _SHARE_OF_TERM * own.tol / min(size * 2 * math.sqrt(most + 1), 1.0) / max(size, 1.0),
                term,
                scratch,
            )
        else:
            miss = on_extreme(law, own.combine, own.sign, term)
        if not miss < math.inf:
            return math.inf, 0.0
        error += share * size * (miss + _ROUNDING * (1 + count))
        one_more += share_of_fewer * size * term[PRICE]
        for entry in range(ENTRIES):
            plain[entry] += share * size * term[entry]
            by_count[entry] += count * share * size * term[entry]
    return error, one_more


@leaf
def _law(own: European, count: int, mean1: float, mean2: float, strike: float) -> Law:
    deviation1 = math.sqrt(own.sigma1**2 * own.maturity + count * own.jump_vol1**2)
    deviation2 = math.sqrt(own.sigma2**2 * own.maturity + count * own.jump_vol2**2)
    covariance = own.rho * own.sigma1 * own.sigma2 * own.maturity + count * own.jump_rho * own.jump_vol1 * own.jump_vol2
    correlation = covariance / (deviation1 * deviation2) if deviation1 * deviation2 > 0 else 0.0
    return Law(mean1, mean2, strike, deviation1, deviation2, correlation)


@leaf
def _differentiate(own: European, plain: np.ndarray, by_count: np.ndarray, one_more: float, sums: Sums) -> None:
    price, slope1, slope2, maturity = plain[PRICE], plain[SLOPE1], plain[SLOPE2], own.maturity
    sums.price, sums.slope1, sums.slope2 = price, slope1, slope2
    sums.bend11, sums.bend12, sums.bend22 = plain[BEND11], plain[BEND12], plain[BEND22]
    sums.by_sigma1 = maturity * (own.sigma1 * sums.bend11 + own.rho * own.sigma2 * sums.bend12)
    sums.by_sigma2 = maturity * (own.sigma2 * sums.bend22 + own.rho * own.sigma1 * sums.bend12)
    sums.by_rho = maturity * own.sigma1 * own.sigma2 * sums.bend12
    sums.by_rate = maturity * (slope1 + slope2 - price)
    sums.by_yield1, sums.by_yield2 = -maturity * slope1, -maturity * slope2
    growth1, growth2 = _growths(own)
    sums.by_intensity = maturity * (one_more - price - math.expm1(growth1) * slope1 - math.expm1(growth2) * slope2)
    sums.by_jump_mean1 = by_count[SLOPE1] - own.intensity * maturity * math.exp(growth1) * slope1
    sums.by_jump_mean2 = by_count[SLOPE2] - own.intensity * maturity * math.exp(growth2) * slope2
    mixed = own.jump_rho * by_count[BEND12]
    sums.by_jump_vol1 = own.jump_vol1 * (sums.by_jump_mean1 + by_count[BEND11]) + own.jump_vol2 * mixed
    sums.by_jump_vol2 = own.jump_vol2 * (sums.by_jump_mean2 + by_count[BEND22]) + own.jump_vol1 * mixed
    sums.by_jump_rho = own.jump_vol1 * own.jump_vol2 * by_count[BEND12]
    # Time enters only through its products with the variances, the rates and the intensity.
    ageing = 0.5 * (own.sigma1 * sums.by_sigma1 + own.sigma2 * sums.by_sigma2) + own.rate * sums.by_rate
    ageing += own.yield1 * sums.by_yield1 + own.yield2 * sums.by_yield2 + own.intensity * sums.by_intensity
    sums.theta = -ageing / maturity
