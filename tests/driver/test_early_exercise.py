from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import merton_gpu as mg
from merton_gpu.option import payoff_value
from merton_gpu.study.sets import SETS

from ..helpers import JUMPY, ONLY_PRICES, PLAIN, option, swapped
from ..references.contracts import mild


def american(payoff="put-on-min", **terms):
    return option(payoff, exercise="american", **terms)


# Finite differences and Fourier time stepping, computed independently of this code, agree on these to 3e-4.
@pytest.mark.parametrize(
    ("index", "payoff", "spot", "known"),
    [
        (0, "put-on-min", (90, 90), 16.3909),
        (0, "put-on-min", (90, 110), 11.4425),
        (0, "put-on-min", (110, 110), 5.1322),
        (1, "put-on-average", (36, 36), 5.4066),
        (1, "put-on-average", (44, 40), 2.6697),
        (2, "put-on-min", (40, 40), 20.4039),
    ],
)
def test_american_prices_of_the_papers_sets(index, payoff, spot, known):
    assert mg.price(SETS[index].option(payoff, "american"), SETS[index].model, spot, tol=1e-3).price == pytest.approx(
        known, abs=1.3e-3
    )


def test_andersen_and_broadies_bermudan_max_call():
    """Their binomial value (Management Science, 2004), quoted second-hand as 13.902 ± 0.0025."""
    terms = option("call-on-max", maturity=3, exercise="bermudan", exercise_times=np.arange(1, 10) / 3)
    model = mg.Merton(sigma=(0.2, 0.2), rho=0, rate=0.05, dividend=(0.1, 0.1))
    assert mg.price(terms, model, (100, 100), tol=1e-3).price == pytest.approx(13.902, abs=3.5e-3)


def test_dhalluin_forsyth_and_vetzals_one_asset_put():
    model = mg.Merton(sigma=(0.15, 0.2), rho=0, rate=0.05, jump_intensity=0.1, jump_mean=(-0.9, 0), jump_vol=(0.45, 0))
    quote = mg.price(american("basket-put", maturity=0.25, weights=(1, 0)), model, (100, 100), tol=1e-4)
    assert quote.price == pytest.approx(3.241251, abs=2e-4)
    assert quote.delta[1] == quote.gamma[1][1] == 0


def test_one_bermudan_date_against_quadrature_of_the_series():
    """Today's price is the discounted mean of the larger of the payoff and the European price at the date."""
    terms, model, date = option("basket-put", weights=(1, 0)), replace(PLAIN, rate=0.08), 0.4
    z = np.linspace(-7, 7, 4001)
    spots = 97 * np.exp((0.08 - 0.02) * date + 0.2 * np.sqrt(date) * z)
    held = mg.reference_price(replace(terms, maturity=1 - date), model, (spots, 1))
    expected = (
        np.exp(-0.08 * date) * np.trapezoid(np.maximum(held, 100 - spots) * np.exp(-z * z / 2), z) / np.sqrt(2 * np.pi)
    )
    assert mg.price(
        replace(terms, exercise="bermudan", exercise_times=[date]), model, (97, 1), tol=1e-4
    ).price == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("exercise", ["american", "bermudan"])
@pytest.mark.slow
def test_a_slice_of_the_random_sweep(exercise):
    cases = mild(14, seed=11, exercise=exercise)
    loose, tight = ([quote.price for quote in mg.price_many(cases, tol=tol)] for tol in (2e-2, 2e-3))
    assert loose == pytest.approx(tight, abs=2e-2)


def test_more_rights_are_worth_more():
    tol, bermudans = 5e-3, mild(20, seed=12, exercise="bermudan")
    values = [
        np.array(
            [q.price for q in mg.price_many([(replace(terms, **style), *rest) for terms, *rest in bermudans], tol=tol)]
        )
        for style in (
            {"exercise": "european", "exercise_times": ()},
            {},
            {"exercise": "american", "exercise_times": ()},
        )
    ]
    assert (values[0] >= 0).all() and (np.diff(values, axis=0) >= -2 * tol).all()
    assert (values[2] >= [payoff_value(terms, *spot) for terms, _, spot in bermudans]).all()
    assert (values[2] - values[0]).max() > 1


@pytest.mark.parametrize(
    ("payoff", "rate", "dividend"),
    [("call-on-max", 0.05, 0), ("call-on-average", 0, 0), ("put-on-min", -0.02, 0), ("put-on-average", -0.01, 0.02)],
)
def test_options_that_are_never_exercised_early_equal_the_european(payoff, rate, dividend):
    model = replace(JUMPY, rate=rate, dividend=(dividend, dividend))
    assert mg.price(american(payoff), model, (95, 105), tol=1e-3).price == pytest.approx(
        mg.reference_price(option(payoff), model, (95, 105)), abs=1e-3
    )


def test_a_negative_rate_makes_a_call_worth_exercising():
    quote = mg.price(
        american("call-on-average", strike=70, maturity=2),
        mg.Merton(sigma=(0.05, 0.04), rho=0.2, rate=-0.04),
        (100, 90),
    )
    assert (quote.price, quote.delta) == (25, (0.5, 0.5))


def test_put_call_symmetry_with_negative_rates():
    """An American call on s with strike K is a put on K with strike s, the rate and the yield trading places."""

    def value(side, spot, strike, rate, dividend):
        model = replace(PLAIN, rate=rate, dividend=(dividend, 0))
        return mg.price(
            american(f"basket-{side}", strike=strike, maturity=3, weights=(1, 0)), model, (spot, 1), tol=2e-4
        ).price

    assert value("call", 120, 100, -0.05, -0.02) == pytest.approx(value("put", 100, 120, -0.02, -0.05), abs=4e-4)


def test_an_exchange_option_is_a_put_in_units_of_the_first_asset():
    model = replace(PLAIN, dividend=(0.07, 0.02))
    ratio = mg.Merton(sigma=(np.sqrt(0.2**2 + 0.3**2 - 0.2 * 0.3), 0), rho=0, rate=0.07, dividend=(0.02, 0))
    exchange = mg.price(american("spread-call", strike=0), model, (100, 95), tol=3e-4)
    assert exchange.price == pytest.approx(
        mg.price(american("basket-put", weights=(1, 0)), ratio, (95, 1), tol=3e-4).price, abs=6e-4
    )


@pytest.mark.parametrize("spot", [(100, 93), (100, 99.9)])
def test_exercise_along_the_ridge_against_a_first_passage_formula(spot):
    """With no strike and a negative yield, the lower price gains by waiting until it meets the other.

    In units of the first asset the holder then gets 1, or else the ratio of the prices at maturity.
    """
    growth, deviation, start = 0.04, np.sqrt(0.2**2 + 0.3**2 - 0.2 * 0.3), np.log(spot[1] / spot[0])
    drift, x = growth - deviation**2 / 2, np.linspace(-3, 0, 200_001)
    reflected = np.exp(-2 * drift * start / deviation**2) * norm.pdf(x, drift - start, deviation)
    never_met = norm.pdf(x, drift + start, deviation) - reflected
    expected = spot[0] * (1 - np.trapezoid(never_met * (1 - np.exp(x)), x))
    quote = mg.price(american("call-on-min", strike=0), replace(PLAIN, dividend=(0, -growth)), spot, tol=3e-4)
    assert expected > spot[1]
    assert quote.price == pytest.approx(expected, abs=3e-4)


def test_inside_the_exercise_region_the_price_and_greeks_are_the_payoffs():
    quote = mg.price(american(), JUMPY, (40.1, 130))
    assert (quote.price, quote.delta, quote.gamma, quote.theta) == (100 - 40.1, (-1, 0), ((0, 0), (0, 0)), 0)


@ONLY_PRICES
def test_spots_next_to_the_exercise_boundary():
    cases = [(american("put-on-average"), PLAIN, (s, s)) for s in (77, 78.5, 79, 79.5, 81)]
    loose, tight = (np.array([quote.price for quote in mg.price_many(cases, tol=tol)]) for tol in (5e-3, 3e-4))
    premium = tight - [100 - spot[0] for _, _, spot in cases]
    assert premium[0] == 0 and premium[-1] > 0.05
    np.testing.assert_allclose(loose, tight, atol=5e-3, rtol=0)


@pytest.mark.parametrize("payoff", ["put-on-min", "put-on-max", "call-on-average"])
def test_swapping_the_assets_swaps_the_greeks(payoff):
    one, other = (
        mg.price(american(payoff), JUMPY, (95, 105), tol=1e-2),
        mg.price(american(payoff), swapped(JUMPY), (105, 95), tol=1e-2),
    )
    assert (one.price, *one.delta, *np.ravel(one.gamma)) == pytest.approx(
        (other.price, *other.delta[::-1], *np.ravel(other.gamma)[::-1]), abs=1e-9
    )


def test_greeks_in_the_holding_region_against_differences_of_prices():
    def value(s1=95.0, maturity=1.0):
        return mg.price(american(maturity=maturity), JUMPY, (s1, 105), tol=3e-4)

    quote, down, up = value(), value(93).price, value(97).price
    assert quote.delta[0] == pytest.approx((up - down) / 4, abs=1e-3)
    assert quote.gamma[0][0] == pytest.approx((up - 2 * quote.price + down) / 4, abs=2e-4)
    assert quote.theta == pytest.approx((value(maturity=0.97).price - value(maturity=1.03).price) / 0.06, abs=1e-2)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("payoff", ["put-on-min", "put-on-average"])
@pytest.mark.parametrize(
    ("maturity", "settings"),
    [(1, {"tol": 2e-3}), (1 / 52, {"tol": 2e-3}), (1, {"method": mg.Method(nodes=200, steps=25)})],
    ids=["year", "week", "few steps"],
)
def test_gamma_neither_oscillates_nor_goes_negative(exercise, payoff, maturity, settings):
    spots = 100 + np.sqrt(maturity) * np.linspace(-45, 40, 35)
    quotes = mg.price_many(
        [(option(payoff, exercise=exercise, maturity=maturity), JUMPY, (s, 100)) for s in spots], **settings
    )
    gamma = np.array([quote.gamma[0][0] for quote in quotes])
    assert gamma.min() > -2e-3 * gamma.max()
    # One hump, or one on each side of the diagonal kink.
    turns = np.diff(np.sign([step for step in np.diff(gamma) if abs(step) > 0.01 * gamma.max()]))
    assert np.count_nonzero(turns) <= (3 if payoff == "put-on-min" else 1)


def test_a_surface_agrees_with_quotes_and_shows_the_exercise_region():
    for payoff in ("put-on-min", "put-on-max"):
        surface = mg.solve(american(payoff), PLAIN, ((60, 140), (60, 140)), tol=2e-2)
        for spot in ((70, 130), (95, 97), (120, 81)):
            assert surface(*spot) == pytest.approx(mg.price(american(payoff), PLAIN, spot, tol=2e-3).price, abs=2e-2)
        payoffs = payoff_value(surface.option, surface.s1[:, None], surface.s2)
        assert (surface.values >= payoffs).all() and 0 < surface.exercise_region.mean() < 0.5
        assert (surface.values == payoffs)[surface.exercise_region].all() and not surface.gamma[
            :, :, surface.exercise_region
        ].any()


def test_the_exercise_region_has_no_holes_between_nodes():
    surface = mg.solve(american(), PLAIN, ((50, 150), (50, 150)), tol=2e-2)
    s1, s2 = np.linspace(50, 100, 501)[:, None], np.linspace(110, 150, 41)
    exercised = surface(s1, s2) == 100 - s1
    assert exercised[0].all() and (np.diff(exercised, axis=0).sum(axis=0) == 1).all()


def test_bermudan_dates_today_and_at_maturity():
    assert mg.price(option(exercise="bermudan", exercise_times=[0, 0.5]), PLAIN, (40, 130)).price == 60
    only_maturity = mg.price(option(exercise="bermudan", exercise_times=[1.0]), JUMPY, (95, 105))
    assert only_maturity.price == pytest.approx(mg.reference_price(option(), JUMPY, (95, 105)), abs=1e-3)


@pytest.mark.slow
def test_daily_exercise_is_nearly_american():
    daily, weekly = (
        mg.price(option(exercise="bermudan", exercise_times=np.arange(1, n + 1) / n), PLAIN, (95, 105), tol=3e-4).price
        for n in (250, 50)
    )
    assert daily + (daily - weekly) / 4 == pytest.approx(
        mg.price(american(), PLAIN, (95, 105), tol=3e-4).price, abs=1e-3
    )


@pytest.mark.parametrize(
    ("terms", "engine"),
    [
        (american(), "Fdndim"),
        (american("call-on-average"), "Fd2d"),
        (option("call-on-max", exercise="bermudan", exercise_times=(0.25, 0.5, 0.75)), "Fdndim"),
    ],
)
def test_quantlib_agrees_without_jumps(terms, engine):
    from ..references.peers import quantlib_price

    model = replace(PLAIN, dividend=(0.06, 0.04))
    few, many = (quantlib_price(terms, model, (95, 105), engine, 120, steps) for steps in (100, 200))
    theirs = 2 * many - few if terms.exercise == "american" else many
    assert mg.price(terms, model, (95, 105), tol=5e-4).price == pytest.approx(theirs, abs=3e-3)


@pytest.mark.parametrize("payoff", ["call-on-min", "put-on-max"])
@pytest.mark.parametrize("rho", [-0.9, 0.3, 0.9])
def test_the_ridge_is_stable_with_many_nodes_and_few_steps(payoff, rho):
    model = mg.Merton(sigma=(0.2, 0.65), rho=rho, rate=0.02, dividend=(0.02, 0.01))
    few, many = (
        mg.price(american(payoff), model, (102, 103), method=mg.Method(nodes=192, steps=steps)).price
        for steps in (24, 200)
    )
    assert few == pytest.approx(many, abs=2e-2)


@pytest.mark.parametrize("gap", [0.1, 1.0])
@pytest.mark.slow
def test_theta_beside_the_ridge_is_the_slope_in_maturity(gap):
    def quote(maturity):
        return mg.price(american("call-on-min", maturity=maturity), JUMPY, (120, 120 + gap), tol=2e-3)

    assert quote(1.0).theta == pytest.approx((quote(0.9).price - quote(1.1).price) / 0.2, abs=3e-2)
