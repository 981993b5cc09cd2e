"""QuantLib's finite-difference basket engines, for the benchmark and the tests. They have no jumps."""

import merton_gpu as mg

from .fourier_claims import matrix_of
from .lazily import ql

ENGINES = ("Fdndim", "Fd2d")

_BASKETS = {
    "min": lambda payoff, _: ql.MinBasketPayoff(payoff),
    "max": lambda payoff, _: ql.MaxBasketPayoff(payoff),
    "average": lambda payoff, assets: ql.AverageBasketPayoff(payoff, assets),
}


def quantlib_price(
    option: mg.Option, model: mg.Merton, spot: tuple[float, ...], engine: str, nodes: int, steps: int
) -> float:
    """For calls and puts on the min, max and average, with dates that are whole days of a 360-day year."""
    today, days = ql.Date(1, 1, 2025), ql.Actual360()
    ql.Settings.instance().evaluationDate = today

    def curve(rate: float) -> "ql.YieldTermStructureHandle":
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))

    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(price)),
            curve(dividend),
            curve(model.rate),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, days)),
        )
        for price, dividend, sigma in zip(spot, model.dividend, model.sigma, strict=True)
    ]
    dates = [today + round(360 * years) for years in sorted({*option.exercise_times, option.maturity})]
    exercise = {
        "european": ql.EuropeanExercise(dates[-1]),
        "american": ql.AmericanExercise(today, dates[-1]),
        "bermudan": ql.BermudanExercise(dates),
    }[option.exercise]
    side, _, basket = option.payoff.split("-")
    plain = ql.PlainVanillaPayoff(ql.Option.Call if side == "call" else ql.Option.Put, option.strike)
    contract = ql.BasketOption(_BASKETS[basket](plain, len(spot)), exercise)
    if engine == "Fd2d":
        contract.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, model.rho, nodes, nodes, steps))
    else:
        correlation = ql.Matrix(matrix_of(model.rho).tolist())
        contract.setPricingEngine(ql.FdndimBlackScholesVanillaEngine(processes, correlation, nodes, steps))
    return contract.NPV()
