"""Seeded Americans that reduce to one asset, and QuantLib's QdFp engine as their reference.

QdFp is the fixed-point method of Andersen, Lake and Offengenden. Its Greeks here are differences of its prices.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

import merton_gpu as mg
from merton_gpu.benchmark.books import Case

from .lazily import ql


def _put(spot: float, strike: float, rate: float, dividend: float, sigma: float, maturity: float) -> float:
    """Time is scaled so that the maturity is one year, whatever the calendar."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, own * maturity, days)) for own in (dividend, rate))
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), sigma * maturity**0.5, days)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, volatility)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return option.NPV()


def _volatility(option: mg.Option, model: mg.Merton) -> float:
    sigma1, sigma2 = model.sigma
    return np.sqrt(sigma1**2 + sigma2**2 - 2 * model.rho * sigma1 * sigma2) if option.payoff == "spread-put" else sigma1


def qdfp_price(option: mg.Option, model: mg.Merton, spot: tuple[float, float]) -> float:
    """Of a put or a call on the first asset alone, or of the option to exchange the first asset for the second."""
    first, sigma = (spot[0], model.dividend[0]), _volatility(option, model)
    other = (spot[1], model.dividend[1]) if option.payoff == "spread-put" else (option.strike, model.rate)
    given, received = (other, first) if option.payoff == "basket-call" else (first, other)
    return _put(given[0], received[0], received[1], given[1], sigma, option.maturity)


def qdfp_greeks(option: mg.Option, model: mg.Merton, spot: tuple[float, float]) -> dict[str, float]:
    """Under the names of a book's columns. The bumps move the boundary by about 0.002 σ√T."""
    (s1, s2), maturity, price = spot, option.maturity, qdfp_price(option, model, spot)
    step = 2e-3 * s1 * _volatility(option, model) * maturity**0.5
    down, up = (qdfp_price(option, model, (s1 + move, s2)) for move in (-step, step))
    sooner, later = (qdfp_price(replace(option, maturity=maturity * factor), model, spot) for factor in (0.998, 1.002))
    greeks = {"price": price, "delta1": (up - down) / (2 * step), "gamma11": (up - 2 * price + down) / step**2}
    greeks["theta"] = (sooner - later) / (0.004 * maturity)
    for column, name, bump in (
        ("sigma1", "sigma", 1e-4),
        ("q1", "dividend", 2e-5),
        ("rate", "rate", 2e-5),
        ("rho", "rho", 1e-4),
    ):
        value = getattr(model, name)
        moved = [(value[0] + move, value[1]) if column != name else value + move for move in (-bump, bump)]
        below, above = (qdfp_price(option, replace(model, **{name: own}), spot) for own in moved)
        greeks[f"d_{column}"] = (above - below) / (2 * bump)
    return greeks


def _boundary(option: mg.Option, model: mg.Merton, side: int) -> float:
    """How far into the money it lies, in the logarithm of the spot. The time value is a parabola beside it, and is
    followed from where it is well above the engine's noise."""

    def time_value_less(level: float, depth: float) -> float:
        s1 = 100 * np.exp(side * depth)
        return qdfp_price(option, model, (s1, 100)) - abs(s1 - 100) - level

    near, far = (brentq(partial(time_value_less, level), 0, 2.5, xtol=1e-6) for level in (1e-4, 4e-4))
    return 2 * near - far


def _drawn(random: np.random.Generator, index: int, most_sigma: float) -> tuple[mg.Option, mg.Merton, int]:
    """Puts, exchange options and calls in turn, each with the direction in which its first spot goes into the money."""
    payoff = ("basket-put", "spread-put", "basket-put", "basket-call")[index % 4]
    high, low = random.uniform(0.02, 0.11), random.uniform(0.001, 0.015)
    rate, dividend = {"basket-put": (high, (low, 0)), "spread-put": (0.04, (low, high))}.get(payoff, (low, (high, 0)))
    model = mg.Merton(
        sigma=tuple(random.uniform(0.12, most_sigma, 2)), rho=random.uniform(-0.3, 0.7), rate=rate, dividend=dividend
    )
    terms = {"strike": 0} if payoff == "spread-put" else {"strike": 100, "weights": (1, 0)}
    option = mg.Option(
        payoff=payoff, maturity=np.exp(random.uniform(np.log(0.02), np.log(5))), exercise="american", **terms
    )
    return option, model, 1 if payoff == "basket-call" else -1


def aimed(count: int, seed: int, nearest: float, furthest: float) -> list[Case]:
    """Each spot is outside the boundary by a number of σ√T that is uniform in its logarithm between these two; or
    inside, if they are negative."""
    random, cases = np.random.default_rng([seed, 4]), []
    for index in range(count):
        option, model, side = _drawn(random, index, 0.45)
        distance = (
            nearest * (furthest / nearest) ** random.uniform() * _volatility(option, model) * option.maturity**0.5
        )
        cases.append((option, model, (float(100 * np.exp(side * (_boundary(option, model, side) - distance))), 100.0)))
    return cases


def held(count: int, seed: int) -> list[Case]:
    """Away from the boundary, where the first levels are often the last. Spots are from σ√T out of the money to 1.5 σ√T
    in it, with a time value of a cent or more. A third have volatilities up to 1.2, and σ√T is at most 1.3."""
    random, cases = np.random.default_rng([seed, 6]), []
    while len(cases) < count:
        option, model, side = _drawn(random, len(cases), 0.5 if len(cases) % 3 else 1.2)
        deviation = _volatility(option, model) * option.maturity**0.5
        spot = float(100 * np.exp(side * deviation * random.uniform(-1, 1.5))), 100.0
        if deviation <= 1.3 and qdfp_price(option, model, spot) > max(side * (spot[0] - 100), 0) + 0.01:
            cases.append((option, model, spot))
    return cases
