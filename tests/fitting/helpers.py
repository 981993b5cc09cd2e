import math
from datetime import date

from scipy.stats import norm

import merton_gpu as mg

TODAY, EXPIRIES = date(2026, 12, 21), (date(2027, 3, 19), date(2027, 6, 18), date(2027, 12, 17))
STRIKES = 70, 80, 90, 95, 100, 105, 110, 120
SPOTS = "valuation_date = 2026-12-21\nrate = 0.03\n\n[assets.AAA]\nspot = 100\n"
MARKET = mg.Market(text=SPOTS + "dividend = 0.01\n")


def years(expiry):
    return (expiry - TODAY).days / 365


def smile(expiry, strike):
    """Gatheral and Jacquier's SSVI, which admits no arbitrage."""
    total, k = 0.04 * years(expiry), math.log(strike / 100) - 0.02 * years(expiry)
    x = 0.9 * k / total**0.45
    return math.sqrt(total / 2 * (1 - 0.7 * x + math.sqrt((x - 0.7) ** 2 + 0.51)) / years(expiry))


def black(expiry, strike, sign, vol=None):
    forward, deviation = 100 * math.exp(0.02 * years(expiry)), (vol or smile(expiry, strike)) * years(expiry) ** 0.5
    d = math.log(forward / strike) / deviation + deviation / 2
    undiscounted = sign * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - deviation)))
    return math.exp(-0.03 * years(expiry)) * undiscounted


def lines(header, row):
    return header + "\n" + "".join(row(expiry, strike) + "\n" for expiry in EXPIRIES for strike in STRIKES)


VOLS = lines("maturity,strike,implied_vol", lambda expiry, strike: f"{expiry},{strike},{smile(expiry, strike):.8f}")


def fitted(tmp_path, text, market=MARKET, name="quotes.csv", model="local-vol", **options):
    (tmp_path / name).write_text(text)
    return mg.calibrate(tmp_path / name, market, model=model, **options)
