import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import merton_gpu as mg

from ..helpers import EQUITY, PLAIN, moved, numbers, phoenix
from ..references import contracts, fourier_claims
from .test_local_vol import SKEWED

SPOT = (98.0, 103.0)
CALLABLE = phoenix(call_level=math.inf, coupon=0.03, issuer_call_times="quarterly", memory=False)
CONVERTIBLE = replace(CALLABLE, coupon=0.025, coupon_level=0.0, knock_in=0.7, knock_in_times=None)


def assert_as_fourier(note, model=EQUITY, spot=SPOT):
    (exact, doubt), quote = fourier_claims.with_doubt(note, model, spot), mg.price(note, model, spot)
    assert doubt[0] < 1e-3 and quote.price == pytest.approx(exact[0], abs=1e-3 + doubt[0])
    assert quote.delta == pytest.approx(exact[1:3], abs=2e-3)
    assert quote.theta == pytest.approx(exact[6], rel=0.02, abs=0.03)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"knock_in_times": "maturity", "first_call": 0.5},
        {"memory": True, "coupon_level": 0.9, "missed_coupons": 0.06, "knock_in_times": "monthly"},
        {"memory": True, "coupon_level": 1.05, "call_level": 1.0, "coupon": (0.02, 0.05, 0.03, 0.04)},
        {"memory": True, "coupon_level": 0.0, "missed_coupons": 0.06, "knocked_in": True},
        {"coupon_level": 0.6, "issuer_call_times": (0.1, 0.6), "call_premium": 0.002},
        {"funding_spread": 0.015, "payment_times": (0.26, 0.5, 0.78, 1.05), "participation": 0.3, "cap": 0.04},
    ],
)
def test_an_issuers_call(terms):
    assert_as_fourier(replace(CALLABLE, **terms))


@pytest.mark.parametrize(
    "terms",
    [
        {"coupon": 0.0, "call_premium": (0.02, 0.04, 0.06, 0.08), "first_call": 0.5},
        {"coupon_level": 0.95, "call_level": (1.0, 0.9, 0.85, 0.8)},
        {"participation": 1.5, "call_level": (1.1, 1.1, 1.1, math.inf)},
        {"participation": 2.0, "cap": 0.2, "buffer": 0.15, "knock_in": 0.85, "strike": 0.95, "call_level": math.inf},
        {"funding_spread": 0.02, "payment_lag": 0.1},
    ],
)
def test_the_other_terms(terms):
    assert_as_fourier(phoenix(**terms))


@pytest.mark.parametrize("count", [2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_slice_of_the_sweep(count):
    cases = contracts.term_sheets(count, 2)
    for case, quote in zip(cases, mg.price_many(cases, tol=3e-3), strict=True):
        exact, doubt = fourier_claims.with_doubt(*case)
        assert quote.price == pytest.approx(exact[0], abs=3e-3 + doubt[0]), case


@pytest.mark.parametrize("spot", [SPOT, (70.5, 90), (69, 90)])
@pytest.mark.parametrize("model", [replace(EQUITY, cash_dividends=([(0.4, 3), (1, 2)], [])), SKEWED])
def test_a_call_that_never_pays_leaves_a_continuous_knock_in_as_it_was(model, spot):
    """One grid with the barrier inside it, against two of which one ends there."""
    notes = replace(CONVERTIBLE, call_premium=1.0), replace(CONVERTIBLE, issuer_call_times=())
    inner, edge = (mg.price(own, model, spot, tol=3e-3) for own in notes)
    assert inner.price == pytest.approx(edge.price, abs=4e-3) and inner.delta == pytest.approx(edge.delta, abs=5e-3)
    assert inner.theta == pytest.approx(edge.theta, rel=0.03)


@pytest.mark.slow
def test_a_callable_note_with_a_continuous_knock_in_is_the_limit_of_dated_ones():
    note, model = replace(CONVERTIBLE, initial=100, knock_in=0.8), EQUITY
    exact, doubt = fourier_claims.continuous(lambda times: replace(note, knock_in_times=times), 1, model, SPOT)
    assert doubt < 1e-3 and mg.price(note, model, SPOT).price == pytest.approx(exact, abs=1e-3 + doubt)
    assert exact < mg.price(replace(note, issuer_call_times=()), model, SPOT).price - 0.3


@pytest.mark.parametrize("method", [mg.Method(nodes=24, steps=8), None])
@pytest.mark.parametrize("note", [replace(CONVERTIBLE, maturity=0.5), replace(CALLABLE, maturity=0.75, memory=True)])
def test_every_back_end_agrees_with_numpy(note, method, backend):
    note, tol = note if method else replace(note, initial=100), None if method else 0.1
    ours, plain = (mg.price(note, SKEWED, SPOT, method=method, tol=tol, backend=own) for own in (backend, "numpy"))
    assert numbers(ours) == pytest.approx(numbers(plain), abs=1e-7)


def test_the_issuer_decides_today_on_a_price_a_surface_and_the_sensitivities():
    dates = (0.0, 0.25, 0.5, 0.75, 1.0)
    note = replace(CALLABLE, observation_times=dates, issuer_call_times=dates, knock_in_times="maturity")
    later = replace(note, observation_times="quarterly", issuer_call_times="quarterly")
    surface = mg.solve(note, EQUITY, ((75, 130), (75, 130)), tol=1e-2)
    for spot, is_called in (((125, 125), True), ((80, 85), False)):
        held, quote = fourier_claims.dated(later, EQUITY, spot)[0], mg.price(note, EQUITY, spot)
        assert (held > 100) == is_called and quote.price == pytest.approx(3 + min(held, 100), abs=1e-3)
        assert surface(*spot) == pytest.approx(quote.price, abs=1e-2)
        assert (quote.delta == (0, 0)) == is_called == (mg.sensitivities(note, EQUITY, spot).sigma == (0, 0))
        assert mg.outlook(note, EQUITY, spot).called[0] == is_called


def test_a_surface_goes_on_through_an_inner_barrier():
    surface = mg.solve(CONVERTIBLE, PLAIN, ((60, 120), (60, 120)), tol=2e-2)
    for spot in ((65, 100), (70, 100), (71, 72), (110, 115)):
        assert surface(*spot) == pytest.approx(mg.price(CONVERTIBLE, PLAIN, spot, tol=5e-3).price, abs=2.5e-2)


@pytest.mark.parametrize(
    "product",
    [
        replace(CALLABLE, initial=100),
        mg.Option(payoff="put", strike=100, maturity=1, exercise="bermudan", exercise_times="quarterly"),
    ],
)
def test_a_surface_on_one_asset_covers_the_idle_axis(product):
    model = mg.Merton(sigma=0.2, rate=0.05, cash_dividends=[(0.4, 2)])
    surface = mg.solve(product, model, (70, 130), tol=1e-2)
    assert surface(90, [70, 130]) == pytest.approx(mg.price(product, model, 90).price, abs=1e-2)


def test_sensitivities_with_a_call_and_a_spread():
    note = replace(CALLABLE, funding_spread=0.01, knock_in_times="maturity", owed=[(0.5, 0.1)])
    found, bare = mg.sensitivities(note, EQUITY, SPOT), replace(note, owed=())
    for name, asset, value in (("sigma", 1, found.sigma[1]), ("rate", None, found.rate + 5 * math.exp(-0.03))):
        up, down = (fourier_claims.dated(bare, moved(EQUITY, name, asset, own), SPOT)[0] for own in (2e-3, -2e-3))
        assert value == pytest.approx((up - down) / 4e-3, rel=0.01)


def test_one_asset_however_it_is_written():
    model = mg.Merton(sigma=0.2, rate=0.05, dividend=0.01, jump_intensity=0.5, jump_mean=-0.1, jump_vol=0.12)
    note, twice = phoenix(initial=100), phoenix()
    assert_as_fourier(note)
    exact = mg.price(note, EQUITY, SPOT).price
    for quote in (mg.price(note, model, 98), mg.price(twice, model, (98, 98)), mg.price(note, EQUITY, 98)):
        assert quote.price == pytest.approx(exact, abs=1e-5) and quote.delta[1] == 0 and min(quote.nodes) == 8
    put = mg.Option(payoff="put", strike=100, maturity=1)
    weighted = replace(put, payoff="basket-put", weights=(1, 0))
    assert mg.price(put, model, 98).price == pytest.approx(mg.reference_price(weighted, EQUITY, SPOT), abs=1e-3)
    alone, both = (
        replace(put, payoff=own, weights=(1, 1), barrier=mg.Barrier(lower=80, times="monthly"))
        for own in ("put", "put-on-min")
    )
    exact = fourier_claims.dated(replace(weighted, barrier=alone.barrier), EQUITY, SPOT)[0]
    assert [mg.price(own, model, 98).price for own in (alone, both)] == pytest.approx([exact] * 2, abs=1e-3)
    assert pickle.loads(pickle.dumps((note, model))) == (note, model)
    paying = mg.Merton(sigma=0.2, rate=0.05, cash_dividends=[(0.3, 1), (0.6, 2)])
    assert paying.cash_dividends == (((0.3, 1), (0.6, 2)),) * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mg.price(phoenix(), PLAIN, 100), "two or three numbers"),
        (lambda: mg.price(phoenix(), PLAIN, (np.arange(90, 99), np.arange(90, 99))), "merton_gpu.solve"),
        (lambda: mg.price(phoenix(initial=100), PLAIN, np.arange(90, 99)), "merton_gpu.solve"),
        (lambda: mg.Merton(sigma=(0.2, 0.3), rate=0), "rho.*required for two or three assets"),
        (lambda: mg.Option(payoff="call", strike=1, maturity=1, weights=(1, 2)), "first asset alone"),
        (lambda: phoenix(missed_coupons=2), "looks like a count"),
        (lambda: phoenix(buffer=0.2, knock_in=None), "give a knock_in"),
        (lambda: phoenix(payment_times=(0.3, 0.4, 0.8, 1.1)), "after its observation"),
        (lambda: phoenix(payment_times=(0.3, 0.6, 0.8, 1.1), payment_lag=0.1), "cannot be given with"),
        (lambda: phoenix(issuer_call_times=(0.3,), call_premium=(0, 0.1, 0.2, 0.3)), "must be an observation"),
        (lambda: phoenix(issuer_call_times="annual", observation_times="daily"), "at most 130"),
        (lambda: mg.price(phoenix(), PLAIN, SPOT, tol=1, relative_tol=1e-3), "one or the other"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(mg.InputError, match=message):
        make()


def test_tolerances_follow_the_size():
    big = phoenix(notional=1e6)
    assert mg.price(big, PLAIN, SPOT, relative_tol=1e-4) == mg.price(big, PLAIN, SPOT, tol=100)
    unit = mg.Option(payoff="call", strike=0, maturity=0.25, digital=1, barrier=mg.Barrier(lower=5e4, upper=8e4))
    assert mg.price(unit, mg.Merton(sigma=0.5, rate=0.02), 66_000).error <= 1e-5


@pytest.mark.parametrize(
    ("note", "term"),
    [
        (phoenix(missed_coupons=0.04, funding_spread=0.01), "coupon"),
        (CALLABLE, "coupon"),
        (phoenix(), "knock_in"),
        (phoenix(participation=0.7, cap=0.3, call_level=math.inf), "participation"),
    ],
)
def test_a_term_is_found_from_its_price(note, term):
    price = fourier_claims.dated(note, EQUITY, SPOT)[0]
    found = mg.implied(replace(note, **{term: 0.8 * getattr(note, term)}), EQUITY, SPOT, price, solve_for=term)
    assert fourier_claims.dated(replace(note, **{term: found}), EQUITY, SPOT)[0] == pytest.approx(price, abs=2e-3)


def test_a_price_below_that_with_no_coupon_cannot_be_reached():
    with pytest.raises(mg.InputError, match="cannot be reached: a coupon from 0 to 1"):
        mg.implied(phoenix(), EQUITY, SPOT, 50, solve_for="coupon")


def test_the_outlook_is_that_of_simulated_paths():
    note, random, count = (
        phoenix(first_call=0.5, knock_in=0.8, funding_spread=0.02, payment_lag=0.1),
        np.random.default_rng(0),
        10**6,
    )
    sigma = np.array(PLAIN.sigma)
    steps = random.multivariate_normal((0, 0), [[1, 0.5], [0.5, 1]], (count, 4)) * sigma / 2 + (0.05 - sigma**2 / 2) / 4
    worst = (np.exp(steps.cumsum(axis=1)) * SPOT).min(axis=2) / 100
    calls = (worst >= 1) & (np.arange(4) > 0)
    ends = np.where(calls.any(axis=1), calls.argmax(axis=1), 4)
    found = mg.outlook(note, PLAIN, SPOT)
    assert found.times == (0.25, 0.5, 0.75, 1) and found.called == pytest.approx(
        np.bincount(ends)[:4] / count, abs=2e-3
    )
    assert found.knocked_in == pytest.approx(np.mean((ends == 4) & (worst.min(axis=1) <= 0.8)), abs=2e-3)
    assert found.life == pytest.approx(np.minimum(ends + 1, 4).mean() / 4, abs=2e-3)


def test_the_chance_of_an_issuers_first_call_is_that_of_passing_the_price_at_which_it_pays():
    note = replace(CALLABLE, initial=100, coupon=0.02, knock_in=0.75, call_premium=0.001)
    found, rest = mg.outlook(note, EQUITY, SPOT), replace(note, maturity=0.75)
    boundary = brentq(lambda own: fourier_claims.dated(rest, EQUITY, (own, 100))[0] - 100.1, 90, 130, xtol=1e-3)
    above = mg.Option(payoff="basket-call", strike=boundary, maturity=0.25, weights=(1, 0), digital=math.exp(0.05 / 4))
    assert found.called[0] == pytest.approx(fourier_claims.dated(above, EQUITY, SPOT)[0], abs=1e-3)
    assert 0.2 < sum(found.called) < 0.9 and found.called[-1] == 0 and 0.05 < found.knocked_in < 1 - sum(found.called)
