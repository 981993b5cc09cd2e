"""From a chain's listings to European implied volatilities that can be fitted."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from statistics import median
from typing import NamedTuple

import numpy as np

from ..curve import accrued
from ..errors import InputError
from ..market_file import MarketFile
from ..support import checks, limits
from ..support.dates import DAYS_IN_YEAR
from .chains import Listing
from .vanillas import black, implied_deviation, vega

EXPIRING = 1.5 / DAYS_IN_YEAR
"""A day's error in the time would be as large as the time."""

_LEAST_TIME_VALUE = 1e-14
_PLACEHOLDER = 5e-3
"""Feeds write a volatility below this where they have none."""
_LEAST_HALF_SPREAD = 1e-3
"""In volatility. No one quote's tight market outweighs the rest."""
_PAIRS_FOR_PARITY = 7
_LEAST_WORTH, _LEAST_SHARE_OF_MONEY = 1e-4, 1e-2
"""Of the forward; or, near expiry, of an option at the money."""
_FURTHEST_STRIKES, _NEAREST_IF_ROUND_100, _LEAST_VOL_AT_THE_MONEY = 1.7, 1.1, 0.025
_GROSS_ARBITRAGE, _UNKNOWN_YIELD = 0.15, 0.1
"""Of the forward, and of it for each year: by so much a price may lie below what exercise would pay."""


class Vanilla(NamedTuple):
    row: int
    asset: str
    key: str
    """Its maturity as a market file has it: a date if it has one."""
    maturity: float
    strike: float
    forward: float
    implied_vol: float
    weight: float = 1.0
    """Of its squared misfit."""

    @property
    def moneyness(self) -> float:
        return self.strike / self.forward


def is_worthwhile(quotes: Sequence[Vanilla]) -> np.ndarray:
    """For each, whether it has enough time value to tell a volatility: a tick in a smaller one is many points."""
    strikes, deviations = np.array([(own.moneyness, own.implied_vol * own.maturity**0.5) for own in quotes]).T
    values, at_the_money = black(strikes, deviations + 1e-300), 0.4 * deviations
    return values >= np.minimum(_LEAST_WORTH, _LEAST_SHARE_OF_MONEY * at_the_money)


def growth_of(market: MarketFile, asset: str, time: float) -> float:
    return math.exp(accrued(market.rate_of(asset), time) - accrued(market.value("dividend", asset), time))


def forward_of(market: MarketFile, asset: str, maturity: float) -> float:
    due = [(time, amount) for time, amount in market.value("cash_dividends", asset) if 0 < time <= maturity]
    paid = sum(amount / growth_of(market, asset, time) for time, amount in due)
    if (spot := market.value("spot", asset)) <= paid:
        raise InputError("asset", asset, f"has no forward: its spot is {spot:g}, and its dividends are worth {paid:g}")
    return (spot - paid) * growth_of(market, asset, maturity)


def without_expiring(listings: Sequence[Listing], left_out: Counter[str]) -> list[Listing]:
    """Unless an asset has no others."""
    has_later = {own.asset for own in listings if own.maturity >= EXPIRING}
    kept = [own for own in listings if own.maturity >= EXPIRING or (own.maturity and own.asset not in has_later)]
    left_out["about to expire"] += len(listings) - len(kept)
    return kept


def check_strikes(listings: Sequence[Listing], market: MarketFile) -> None:
    strikes = defaultdict(list)
    for own in listings:
        strikes[own.asset].append(own.strike)
    for asset, listed in strikes.items():
        spot = market.value("spot", asset)
        # If they do not reach the spot, and centre on 100, they are more likely per cent of it.
        is_round_100 = min(listed) < 100 < max(listed) and abs(median(set(listed)) - 100) <= 10
        margin = _NEAREST_IF_ROUND_100 if is_round_100 else _FURTHEST_STRIKES
        if spot and not (min(listed) < margin * spot and max(listed) > spot / margin):
            remedy = (
                "if they are per cent of it, head their column moneyness"
                if is_round_100
                else "give both in the same money"
            )
            allowed = f"seem to be in other units than its spot, {spot:g}; {remedy}"
            raise InputError(f"the strikes of {asset}", f"{min(listed):g} to {max(listed):g}", allowed)


def without_stale(listings: Sequence[Listing], market: MarketFile, unusable: dict[int, str]) -> list[Listing]:
    """Where one side of a strike is far below what exercise would pay, neither was quoted at this spot. If that is so
    at most strikes, it is the spot or the prices that are in other units, and other checks say so."""
    stale = {}
    for own in listings:
        if own.sign and (price := own.ask or price_of(own)):
            forward = market.value("spot", own.asset) * growth_of(market, own.asset, own.maturity)
            least = own.sign * (forward - own.strike) * math.exp(-accrued(market.rate_of(own.asset), own.maturity))
            if least - price > (_GROSS_ARBITRAGE + _UNKNOWN_YIELD * own.maturity) * forward:
                stale[own.asset, own.maturity, own.strike] = price, least
    if 2 * len(stale) > len({(own.asset, own.maturity, own.strike) for own in listings}):
        return list(listings)
    for own in listings:
        if found := stale.get((own.asset, own.maturity, own.strike)):
            why = "an option there costs {:g} and exercise would pay {:.6g}".format(*found)
            unusable[own.row] = f"strike = {own.strike:g}: {why}, so its quotes are stale, or from before a split"
    return [own for own in listings if (own.asset, own.maturity, own.strike) not in stale]


def yields_by_parity(listings: Sequence[Listing], market: MarketFile) -> dict[str, dict[str, float]]:
    """For each asset whose dividends the market does not give, the yield to each expiry that has both sides.

    F = K + (C − P) / discount, the median over the few strikes where the two prices are nearest.
    """
    sides: defaultdict[tuple[str, float, str], defaultdict[float, dict[int, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for own in listings:
        is_given = market.has("dividend", own.asset) or market.has("cash_dividends", own.asset)
        price = own.mid or own.price or (own.last if own.bid is None else None)
        if price and own.sign and not (is_given or own.is_american):
            sides[own.asset, own.maturity, own.key][own.strike][own.sign] = price
    yields: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for (asset, maturity, key), strikes in sorted(sides.items()):
        pairs = [(strike, both[1] - both[-1]) for strike, both in strikes.items() if len(both) == 2]
        if pairs := sorted(pairs, key=lambda pair: abs(pair[1]))[:_PAIRS_FOR_PARITY]:
            interest, spot = float(accrued(market.rate_of(asset), maturity)), market.value("spot", asset)
            forward = float(np.median([strike + gap * math.exp(interest) for strike, gap in pairs]))
            if not (forward > 0 and spot and abs(interest - math.log(forward / spot)) < limits.RATE * maturity):
                allowed = f"is far from put-call parity's forward to {key}, {forward:.6g}; check it, and the units"
                raise InputError(f"spot of {asset}", spot, allowed)
            yields[asset][key] = (interest - math.log(forward / spot)) / maturity
    return yields


def out_of_the_money(listings: Sequence[Listing], market: MarketFile, left_out: Counter[str]) -> list[Listing]:
    """Where both sides are listed. The other's time value is a small difference of large, wide prices."""
    forward = cache(lambda asset, maturity: forward_of(market, asset, maturity))
    listed = {(own.asset, own.maturity, own.strike, own.sign) for own in listings}
    kept = [
        own
        for own in listings
        if not own.sign
        or (own.asset, own.maturity, own.strike, -own.sign) not in listed
        or (own.strike >= forward(own.asset, own.maturity)) == (own.sign > 0)
    ]
    left_out["in the money beside the other side"] += len(listings) - len(kept)
    return kept


def price_of(listing: Listing) -> float | None:
    """None if its implied volatility is to be used. That has the vendor's forward in it, so a mid goes first."""
    if listing.sign and listing.mid:
        return listing.mid
    return None if (listing.implied_vol or 0.0) >= _PLACEHOLDER or not listing.sign else listing.price or listing.last


def with_markets(listings: Sequence[Listing], left_out: Counter[str]) -> list[Listing]:
    kept = []
    has_quotes = {(own.asset, own.maturity) for own in listings if own.mid}  # Feeds clear them all outside the hours.
    for own in listings:
        has_vol = (own.implied_vol or 0.0) >= _PLACEHOLDER
        is_empty = (own.bid, own.ask) != (None, None) and not own.mid and (own.asset, own.maturity) in has_quotes
        if own.implied_vol is not None and not has_vol and not (own.sign and (own.mid or own.price)):
            left_out["with a placeholder for a volatility"] += 1
        elif is_empty or not (has_vol or price_of(own)):
            left_out["with no market"] += 1
        elif own.weight == 0:
            left_out["with a weight of 0"] += 1
        else:
            kept.append(own)
    return kept


def vanillas_of(
    listings: Sequence[Listing], market: MarketFile, unusable: dict[int, str], left_out: Counter[str]
) -> list[Vanilla]:
    """The listings are European."""
    at_expiry = cache(
        lambda asset, time: (forward_of(market, asset, time), math.exp(-accrued(market.rate_of(asset), time)))
    )
    kept, rows = [], []
    for own in listings:
        try:
            rows.append(
                (*at_expiry(own.asset, own.maturity), own.maturity, own.strike, own.sign, price_of(own) or np.nan)
            )
            kept.append(own)
        except InputError as error:
            unusable[own.row] = str(error)
    forwards, discounts, times, strikes, signs, prices = np.reshape(rows, (-1, 6)).T
    moneyness, units = strikes / forwards, discounts * forwards
    least = discounts * np.maximum(signs * (forwards - strikes), 0.0)
    most = least + units * black(moneyness, limits.VOLATILITY * times**0.5)
    vols, is_priced = np.array([own.implied_vol or np.nan for own in kept]), np.isfinite(prices)
    is_sound = ~is_priced | ((least + _LEAST_TIME_VALUE * forwards < prices) & (prices < most))
    vols[is_priced] = (
        implied_deviation(moneyness[is_priced], ((prices - least) / units)[is_priced]) / times[is_priced] ** 0.5
    )
    _check_prices(kept, moneyness, np.where(is_priced, vols, np.nan), prices >= most)
    spreads = np.array([(own.ask or 0) - (own.bid or 0) if own.mid else np.nan for own in kept])
    half_spreads = 0.5 * spreads / (units * times**0.5 * vega(moneyness, vols * times**0.5) + 1e-300)
    weights = _weights(kept, np.minimum(half_spreads, limits.VOLATILITY))
    quotes = []
    for k, own in enumerate(kept):
        try:
            if not is_sound[k] and (own.price is None or own.mid):
                left_out["with a price that admits arbitrage"] += 1
                continue
            if not is_sound[k]:
                raise InputError(
                    "price", own.price, f"admits arbitrage: it must be above {least[k]:.6g} and below {most[k]:.6g}"
                )
            vol = checks.number("implied_vol", float(vols[k]), 0.0, limits.VOLATILITY, percent=True)
            quotes.append(
                Vanilla(own.row, own.asset, own.key, own.maturity, own.strike, float(forwards[k]), vol, weights[k])
            )
        except InputError as error:
            unusable[own.row] = str(error)
    return quotes


def _check_prices(listings: Sequence[Listing], moneyness: np.ndarray, vols: np.ndarray, too_high: np.ndarray) -> None:
    """Prices in shares of the spot leave next to no volatility at the money. Those in cents exceed every bound."""
    assets = np.array([own.asset for own in listings])
    for asset in dict.fromkeys(assets[np.isfinite(vols)].tolist()):
        own = (assets == asset) & np.isfinite(vols)
        nearest = np.argmin(np.abs(np.log(moneyness[own])))
        is_flat = vols[own][nearest] < min(_LEAST_VOL_AT_THE_MONEY, vols[own].max() / 3)
        if (
            is_flat
            or 2 * too_high[own].sum() > max(own.sum(), 2)
            or (too_high[own][nearest] and too_high[own].sum() > 2)
        ):
            found = (
                f"a volatility of {vols[own][nearest]:.2%} at the money" if is_flat else "more than the options can pay"
            )
            raise InputError(f"the prices of {asset}", found, "seem to be in other units than its spot and strikes")


def _weights(listings: Sequence[Listing], half_spreads: np.ndarray) -> list[float]:
    """Those given, or else 1 / (half the spread, in volatility)². A quote with neither has the median."""
    weights = np.array([own.weight or np.nan for own in listings])
    if np.isnan(weights).all():
        weights = 1 / (half_spreads**2 + _LEAST_HALF_SPREAD**2)
    is_known = np.isfinite(weights)
    weights = np.where(is_known, weights, np.median(weights[is_known]) if is_known.any() else 1.0)
    return (weights * len(weights) / (weights.sum() or 1.0)).tolist()
