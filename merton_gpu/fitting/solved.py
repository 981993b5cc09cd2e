"""Quotes that need the solver: American ones, and those across a cash dividend."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..contracts.contract import Contract, at_spot
from ..curve import accrued
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..market_file import MarketFile
from ..model import Merton
from ..option import Option
from .chains import Listing
from .quotes import forward_of, price_of
from .vanillas import black, implied_deviation, vega

TOLERANCE = 2e-6
"""Of the discounted forward."""
_AMERICAN_TOLERANCE, _MOST_ROUNDS = 1e-5, 8
_LOWEST, _HIGHEST = 0.02, 3.0
_LEAST_TIME_VALUE = 10 * _AMERICAN_TOLERANCE


def unit_of(market: MarketFile, asset: str, maturity: float) -> float:
    return forward_of(market, asset, maturity) * math.exp(-accrued(market.rate_of(asset), maturity))


def on_one_asset(market: MarketFile, quote: Any, sign: int, exercise: str, sigma: Any, *jumps: float) -> Contract:
    """For a unit of the discounted forward. `jumps` are their intensity, mean and volatility."""
    asset, (intensity, mean, vol) = quote.asset, jumps or (0.0, 0.0, 0.0)
    model = Merton(
        sigma=(sigma, 0.0),
        rho=0.0,
        rate=market.rate_of(asset),
        dividend=(market.value("dividend", asset), 0.0),
        jump_intensity=intensity,
        jump_mean=(mean, 0.0),
        jump_vol=(vol, 0.0),
        cash_dividends=(market.value("cash_dividends", asset), ()),
    )
    unit, payoff = unit_of(market, asset, quote.maturity), "basket-call" if sign > 0 else "basket-put"
    option = Option(
        payoff=payoff, strike=quote.strike / unit, maturity=quote.maturity, weights=(1 / unit, 0), exercise=exercise
    )
    return at_spot(option, model, (market.value("spot", asset), 0.0))


def as_european(
    listings: Sequence[Listing],
    market: MarketFile,
    left_out: Counter[str],
    settings: Settings,
    progress: Progress | None,
) -> list[Listing]:
    """An American price loses its premium for early exercise, at the flat volatility that gives that price.

    An implied volatility stays as it is: vendors take theirs from an American model.
    """
    american = [own for own in listings if own.is_american and price_of(own)]
    if not american:
        return list(listings)
    units = np.array([unit_of(market, own.asset, own.maturity) for own in american])
    signs, roots = np.array([(own.sign, own.maturity**0.5) for own in american]).T
    strikes = np.array([own.strike / forward_of(market, own.asset, own.maturity) for own in american])
    targets, intrinsic = np.array([price_of(own) for own in american]) / units, np.maximum(signs * (1 - strikes), 0)
    now = np.array([max(own.sign * (market.value("spot", own.asset) - own.strike), 0.0) for own in american]) / units

    def solved(indices: np.ndarray, exercise: str) -> np.ndarray:
        contracts = [on_one_asset(market, american[k], american[k].sign, exercise, vols[k]) for k in indices]
        share = progress and (lambda done: progress(done / (_MOST_ROUNDS * len(american))))
        return np.array(
            [own.price for own in quote_all(contracts, settings.for_price(_AMERICAN_TOLERANCE), share or None)]
        )

    # Taken as European the price gives too high a volatility, so the secant comes down on the root from above.
    vols = (implied_deviation(strikes, targets - intrinsic) / roots).clip(_LOWEST, _HIGHEST)
    slopes, before = roots * vega(strikes, vols * roots), np.full((2, len(american)), np.nan)
    has_time_value = targets > np.maximum(intrinsic, now) + _LEAST_TIME_VALUE * (np.maximum(intrinsic, now) > 0)
    active, is_settled = np.flatnonzero(has_time_value), np.zeros(len(american), bool)
    for _ in range(_MOST_ROUNDS):
        gaps = solved(active, "american") - targets[active]
        with np.errstate(all="ignore"):
            secants = (gaps - before[1, active]) / (vols[active] - before[0, active])
        slopes[active], before[:, active] = np.where(secants > 0, secants, slopes[active]), (vols[active], gaps)
        steps = (gaps / (slopes[active] + 1e-300)).clip(-0.5 * vols[active], 0.5 * vols[active])
        vols[active] = (vols[active] - steps).clip(_LOWEST, _HIGHEST)
        is_settled[active] = np.abs(gaps) < 3 * _AMERICAN_TOLERANCE
        if not len(active := active[~is_settled[active]]):
            break
    prices = black(strikes, vols * roots) + intrinsic
    paying = np.flatnonzero(is_settled & [bool(market.value("cash_dividends", own.asset)) for own in american])
    prices[paying] = solved(paying, "european")
    left_out["American, and worth little more than exercise"] += int((~is_settled).sum())
    european = {
        id(own): replace(own, price=price, implied_vol=None, is_american=False)
        for own, price, is_kept in zip(american, (prices * units).tolist(), is_settled, strict=True)
        if is_kept
    }
    return [
        european.get(id(own), own) for own in listings if id(own) in european or not (own.is_american and price_of(own))
    ]
