"""A small market, a note on it, and the closes of its first weeks."""

import warnings
from datetime import date, timedelta

import merton_gpu as mg

from ..references.lazily import pd

START, TODAY = date(2026, 11, 2), date(2026, 12, 21)
TEXT = """valuation_date = 2026-12-21
rate = 0.03
assets = { AAA = { spot = 96.5, sigma = 0.2 }, BBB = { spot = 51.75, sigma = 0.3 } }
pairs = [{ assets = ["AAA", "BBB"], rho = 0.6 }]
"""
MARKET = mg.Market(text=TEXT)
NEW = {"payoff": "worst-of-note", "asset1": "AAA", "asset2": "BBB", "notional": 100, "start": TODAY, "maturity": "1y"}
NEW |= {"observation_times": "quarterly", "coupon": "2%", "knock_in": 0.7, "knock_in_times": "maturity"}
LIVE = NEW | {"start": START, "observation_times": "monthly", "coupon": "1%", "knock_in_times": "continuous"}
DAYS = [day for k in range((TODAY - START).days) if (day := START + timedelta(k)).weekday() < 5]
CLOSES = {"AAA": {day: 100 - k / 10 for k, day in enumerate(DAYS)}, "BBB": {d: 50 + k / 20 for k, d in enumerate(DAYS)}}


def long_frame(closes=CLOSES):
    rows = [(asset, day, close) for asset, own in closes.items() for day, close in own.items()]
    return pd.DataFrame(rows, columns=["asset", "date", "close"])


def note_of(row, **options):
    return MARKET.contract(**row, **options)[0]


def priced(*rows, market=MARKET, **options):
    with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
        return mg.price_frame(pd.DataFrame(rows), market=market, relative_tol=1e-3, **options)
