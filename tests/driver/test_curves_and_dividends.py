import math
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import EQUITY, PLAIN, barrier_option, numbers, option, order
from ..references import fourier_claims
from ..references.lazily import ql

SPOT, TOL = (100, 100), 1e-3
ALONE = {"weights": (1, 0)}
RATES = mg.Curve(times=(0.2, 0.6, 2), values=(0.01, 0.05, 0.04))
VOLS = mg.Curve(times=(0.4, 0.8), values=(0.35, 0.28))
CURVED = replace(EQUITY, rate=RATES, sigma=(VOLS, 0.25), dividend=(0.01, mg.Curve(times=(0.5, 1), values=(0.04, 0.02))))


def paying(model, first, second=()):
    return replace(model, cash_dividends=(first, second))


def test_a_european_under_curves_is_one_under_their_averages_but_for_theta():
    early, late = 0.35, math.sqrt((0.28**2 * 0.8 - 0.35**2 * 0.4) / 0.4)
    sigma = math.sqrt(0.4 * early**2 + 0.6 * late**2)
    flat = replace(EQUITY, rate=0.03 + 0.4 * 0.05 / 1.4, sigma=(sigma, 0.25), dividend=(0.01, 0.02))
    flat = replace(flat, rho=0.5 * (0.4 * early + 0.6 * late) / sigma)
    exact = fourier_claims.dated(option(), CURVED, SPOT)[[0, 1, 2, 3, 4, 4, 5, 6]]
    assert mg.reference_price(option(), CURVED, SPOT) == pytest.approx(
        mg.reference_price(option(), flat, SPOT), abs=1e-9
    )
    assert numbers(mg.price(option(), CURVED, SPOT, method=mg.Method.series())) == pytest.approx(exact, abs=1e-4)
    # A barrier out of reach makes the solver step through every epoch.
    assert numbers(mg.price(barrier_option(lower=(1e-9, None)), CURVED, SPOT)) == pytest.approx(
        exact, abs=TOL, rel=2e-3
    )


@pytest.mark.parametrize("terms", [option(), barrier_option(lower=(70, 70), times=(0.5,))], ids=["plain", "barrier"])
def test_a_sensitivity_to_a_curve_is_to_a_parallel_shift(terms):
    def shifted(curve, step):
        return mg.Curve(times=curve.times, values=np.add(curve.values, step))

    found = mg.sensitivities(terms, CURVED, SPOT)
    for ours, change in (
        (found.sigma[0], lambda step: {"sigma": (shifted(VOLS, step), 0.25)}),
        (found.rate, lambda step: {"rate": shifted(RATES, step)}),
        (found.rho, lambda step: {"rho": 0.5 + step}),
    ):
        down, up = (fourier_claims.dated(terms, replace(CURVED, **change(step)), SPOT)[0] for step in (-1e-3, 1e-3))
        assert ours == pytest.approx((up - down) / 2e-3, rel=0.01, abs=0.01)


def test_a_stretch_of_no_forward_volatility():
    model = replace(EQUITY, sigma=(mg.Curve(times=(0.5, 0.7, 1), values=(0.3, 0.3 * math.sqrt(5 / 7), 0.3)), 0.3))
    terms = barrier_option(lower=(75, 70), times="quarterly")
    assert mg.price(terms, model, SPOT).price == pytest.approx(fourier_claims.dated(terms, model, SPOT)[0], abs=TOL)
    with pytest.warns(mg.AccuracyWarning, match="d_sigma1 by inf"):
        mg.sensitivities(option(), model, SPOT)


def by_quantlib(right, rates, dividends, nodes):
    """An American over 365 days, by finite differences in which the spot drops."""
    today, basis = ql.Date(1, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    days = [today + round(365 * time) for time in (0, *rates.times)]
    curve = ql.DiscountCurve(days, [1, *np.exp(-np.multiply(rates.times, rates.values))], basis)
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, basis))
    process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100)), ql.YieldTermStructureHandle(curve), vol)
    paid = ql.DividendVector([today + round(365 * time) for time, _ in dividends], [own for _, own in dividends])
    contract = ql.VanillaOption(
        ql.PlainVanillaPayoff(getattr(ql.Option, right.capitalize()), 100), ql.AmericanExercise(today, today + 365)
    )
    contract.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, nodes, nodes))
    return contract.NPV()


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("dividends", [[], [(0.4, 4.0)], [(1 / 365, 3.0), (0.8, 3.0)]], ids=["none", "one", "tomorrow"])
def test_americans_under_a_curve_and_round_dividends_against_quantlib(right, dividends):
    coarse, fine = (by_quantlib(right, RATES, dividends, nodes) for nodes in (730, 1460))
    quote = mg.price(
        option(f"basket-{right}", exercise="american", **ALONE), paying(replace(PLAIN, rate=RATES), dividends), SPOT
    )
    assert abs(fine - coarse) < 2 * TOL and abs(quote.price - fine) <= TOL + abs(fine - coarse)


@pytest.mark.parametrize(
    ("terms", "rate", "sigma", "dividends", "known"),
    [
        ({"strike": 50}, 0.06, 0.3, [(0.5, 7)], 46.22595217),
        ({"strike": 150}, 0.0, 0.3, [(0.9, 7)], 1.06252880),
        (
            {"strike": 70, "maturity": 7},
            0.06,
            0.25,
            list(zip(np.arange(7) + 0.9, (6, 6.5, 7, 7.5, 8, 8, 8), strict=True)),
            27.21393776,
        ),
    ],
)
def test_calls_published_by_healy(terms, rate, sigma, dividends, known):
    model = paying(replace(PLAIN, rate=rate, sigma=(sigma, 0)), dividends)
    assert mg.price(option("basket-call", **ALONE, **terms), model, SPOT).price == pytest.approx(known, abs=TOL)


@pytest.mark.parametrize("amount", [5, 110, 1e4])
def test_a_price_drops_to_zero_at_the_least(amount):
    """So what is left of the asset is a call on it, struck at the dividend."""
    asset = option("basket-call", strike=0, **ALONE)
    exact = mg.reference_price(replace(asset, strike=amount, maturity=0.5), EQUITY, SPOT) * math.exp(-0.01 * 0.5)
    assert mg.price(asset, paying(EQUITY, [(0.5, amount)]), SPOT).price == pytest.approx(exact, abs=TOL)


def test_a_dividend_at_maturity_counts_and_those_outside_the_life_do_not():
    call, model = option("call-on-max"), paying(EQUITY, [(-1, 9), (0, 9), (1, 5), (1.01, 9)], [(1, 5)])
    assert mg.price(call, model, SPOT).price == pytest.approx(
        mg.reference_price(replace(call, strike=105), EQUITY, SPOT), abs=TOL
    )
    american, model = option("basket-call", exercise="american", **ALONE), paying(PLAIN, [(1, 5)])
    assert mg.price(american, model, SPOT).price == pytest.approx(
        mg.reference_price(replace(american, exercise="european"), PLAIN, SPOT), abs=TOL
    )


@pytest.mark.parametrize("times", [None, (0.5,)])
def test_a_dividend_that_carries_the_price_through_a_barrier(times):
    """Nothing else can reach it, so the rebate is a digital on the price before the drop."""
    terms = barrier_option(
        "basket-put", ALONE | {"strike": 0, "maturity": 0.5 + 1e-7}, lower=(30, None), times=times, rebate=10
    )
    low, high = (
        mg.reference_price(option("basket-put", strike=100 + step, maturity=0.5, **ALONE), PLAIN, SPOT)
        for step in (-1e-3, 1e-3)
    )
    quote = mg.price(terms, paying(PLAIN, [(0.5, 70)]), SPOT, tol=1e-2 if times else 5e-2)
    assert quote.price == pytest.approx(10 * (high - low) / 2e-3, abs=1e-2 if times else 5e-2)


@pytest.mark.parametrize("payoff", ["call-on-min", "put-on-max"])
def test_a_ridge_keeps_its_order_under_dividends(payoff):
    """It is two, at the ridge's end. A ridge that had left its line of nodes would give one."""
    american, model = option(payoff, exercise="american", maturity=0.5), paying(PLAIN, [(0.2, 3)], [(0.3, 2)])
    prices = [
        mg.price(american, model, (104, 98), method=mg.Method(nodes=nodes, steps=4 * nodes)).price
        for nodes in (26, 50, 98, 194)
    ]
    assert order(np.diff(prices)) > 1.7


@pytest.mark.parametrize("payoff", ["call-on-min", "put-on-max"])
def test_dividends_beside_a_ridge_that_are_tiny_or_paid_at_once(payoff):
    """Tiny ones change nothing."""
    american = option(payoff, exercise="american", maturity=0.5)
    quote = mg.price(american, paying(PLAIN, [(0.2, 1e-6)], [(0.3, 1e-6)]), (104, 98))
    assert quote.price == pytest.approx(mg.price(american, PLAIN, (104, 98), tol=2e-4).price, abs=TOL)
    # Paid at once, they are a lower spot.
    quote = mg.price(american, paying(PLAIN, [(1e-7, 3)], [(1e-7, 2)]), (95, 101), tol=3e-3)
    assert quote.price == pytest.approx(mg.price(american, PLAIN, (92, 99)).price, abs=3e-3)
