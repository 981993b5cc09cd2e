"""QuantLib under a local volatility: its finite differences, and Andreasen and Huge's calibration. No jumps."""

from collections.abc import Sequence

import numpy as np

import merton_gpu as mg

from .fourier_claims import accrued
from .lazily import ql


def day_of(years: float) -> "ql.Date":
    return ql.Date(1, 1, 2025) + round(365 * years)


def _curve(quoted: float | mg.Curve) -> "ql.YieldTermStructureHandle":
    times = [0.0, *getattr(quoted, "times", ()), 50.0]
    discounts = [float(np.exp(-accrued(quoted, time))) for time in times]
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve([day_of(time) for time in times], discounts, ql.Actual365Fixed())
    )


def process(model: mg.Merton, asset: int, spot: float) -> "ql.GeneralizedBlackScholesProcess":
    """QuantLib interpolates linearly, so it gets the table on many prices, and each row at both its ends."""
    ql.Settings.instance().evaluationDate = day_of(0)
    table, prices = model.sigma[asset], spot * np.exp(np.linspace(-4, 4, 1601))
    ends = [*table.times[:-1], 50.0]
    times = [time for start, end in zip([0.0, *ends], ends, strict=False) for time in (start + 1e-7, end)]
    values = ql.Matrix(np.array([table(time, prices) for time in times]).T.tolist())
    local = ql.LocalVolTermStructureHandle(
        ql.FixedLocalVolSurface(day_of(0), times, prices.tolist(), values, ql.Actual365Fixed())
    )
    # This sets only how far its grid goes.
    black = ql.BlackConstantVol(day_of(0), ql.NullCalendar(), 1.5 * table(times[-1], 0.8 * spot), ql.Actual365Fixed())
    market = ql.QuoteHandle(ql.SimpleQuote(spot)), _curve(model.dividend[asset]), _curve(model.rate)
    return ql.GeneralizedBlackScholesProcess(*market, ql.BlackVolTermStructureHandle(black), local)


def _terms(option: mg.Option) -> "tuple[ql.PlainVanillaPayoff, ql.Exercise]":
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if "call" in option.payoff else ql.Option.Put, option.strike)
    last = day_of(option.maturity)
    return payoff, ql.AmericanExercise(day_of(0), last) if option.exercise == "american" else ql.EuropeanExercise(last)


def on_first_asset(option: mg.Option, model: mg.Merton, spot: float, nodes: int, steps: int) -> float:
    """European or American, or with one continuous knock-out barrier."""
    settings = process(model, 0, spot), steps, nodes, 2, ql.FdmSchemeDesc.Douglas(), True
    if barrier := option.barrier:
        kind, level = (
            (ql.Barrier.DownOut, barrier.lower[0]) if barrier.lower[0] else (ql.Barrier.UpOut, barrier.upper[0])
        )
        contract = ql.BarrierOption(kind, level, barrier.rebate, *_terms(option))
        contract.setPricingEngine(ql.FdBlackScholesBarrierEngine(*settings))
    else:
        contract = ql.VanillaOption(*_terms(option))
        contract.setPricingEngine(ql.FdBlackScholesVanillaEngine(*settings))
    return contract.NPV()


def on_the_minimum(option: mg.Option, model: mg.Merton, spot: Sequence[float], nodes: int, steps: int) -> float:
    payoff, exercise = _terms(option)
    contract, both = ql.BasketOption(ql.MinBasketPayoff(payoff), exercise), [process(model, k, spot[k]) for k in (0, 1)]
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    contract.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*both, model.rho, nodes, nodes, steps, 0, scheme, True))
    return contract.NPV()


def andreasen_huge(fit: mg.Calibration, asset: str) -> float:
    """Its mean misfit on that fit's quotes, in volatility points, with QuantLib's defaults."""
    ql.Settings.instance().evaluationDate = day_of(0)
    market, chain = fit.market, ql.CalibrationSet()
    for own in fit.quotes:
        if own.asset == asset:
            years = (np.datetime64(own.maturity) - np.datetime64(market.valuation_date)).astype(int) / 365
            payoff = ql.PlainVanillaPayoff(
                ql.Option.Call if own.strike > market.value("spot", asset) else ql.Option.Put, own.strike
            )
            chain.push_back(
                (ql.VanillaOption(payoff, ql.EuropeanExercise(day_of(years))), ql.SimpleQuote(own.implied_vol))
            )
    spot = ql.QuoteHandle(ql.SimpleQuote(market.value("spot", asset)))
    fitted = ql.AndreasenHugeVolatilityInterpl(
        chain, spot, _curve(market.value("rate")), _curve(market.value("dividend", asset))
    )
    return 100 * fitted.calibrationError().third()
