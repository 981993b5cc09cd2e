"""Terms against simulation, a lattice, closed forms, and the products that say the same."""

import math
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import merton_gpu as mg
from merton_gpu import Rule
from merton_gpu.rules.files import library_names
from merton_gpu.rules.words import rule_in_words
from merton_gpu.space.default import quadrature

from ..helpers import EQUITY, PLAIN, THREE, THREE_SPOTS, barrier_option, moved, numbers, option, phoenix
from ..references import callable_notes, fourier, fourier_claims, random_rules, rules

SPOT, ONE = (98.0, 94.0), mg.Merton(sigma=0.25, rate=0.03)
SKEW = mg.LocalVol(times=(2.0,), prices=(60.0, 100.0, 140.0), values=((0.36, 0.22, 0.17),))


def terms(*listed, initial=(100, 100), maturity=1, **fields):
    return mg.Terms(notional=100, initial=initial, maturity=maturity, rules=listed, **fields)


def at_maturity(pay, **fields):
    return terms(Rule(on="maturity", pay=pay), **fields)


def assert_as_simulated(product, model, spot, paths=2**20, tol=None, bias=0.0):
    quote, (mean, error) = mg.price(product, model, spot, tol=tol), rules.simulate(product, model, spot, paths)
    assert abs(quote.price - mean) <= (tol or (1e-2 if len(spot) > 2 else 1e-3)) + 4 * error + bias


BASKET = terms(
    Rule(on="quarterly", when="average >= 1", pay="1 + 0.03 * n", end=True),
    Rule(on="quarterly", when="x1 > x2", pay="0.02 * sqrt(x1)"),
    Rule(on="maturity", pay="1 if average > 0.8 else average"),
)


@pytest.mark.parametrize("name", library_names())
def test_the_library_against_simulation(name):
    watched = {
        own: "weekly"
        for own in ("watch_times", "knock_in_times")
        if own in mg.Terms.load(name, notional=1, initial=1, maturity=2).parameters
    }
    assert_as_simulated(
        mg.Terms.load(name, notional=100, initial=(100, 100), maturity=1.5, **watched), EQUITY, SPOT, 2**19
    )


@pytest.mark.parametrize("count", [8, pytest.param(80, marks=pytest.mark.slow)])
def test_random_rules_against_simulation(count):
    for case in random_rules.random_terms(count, seed=count, shares=(0.25, 0.7, 0.05)):
        assert_as_simulated(*case, 2**19)


@pytest.mark.parametrize("count", [3, pytest.param(25, marks=pytest.mark.slow)])
def test_random_choices_against_a_lattice(count):
    for product, model, spot in random_rules.random_choices(count, seed=count):
        exact, doubt = rules.by_induction(product, model.sigma[0], model.rate, spot[0])
        assert abs(mg.price(product, model, spot).price - exact) <= 1e-3 + doubt < 6e-3


def test_oblique_conditions_on_three_assets_and_under_a_skew():
    assert_as_simulated(replace(BASKET, initial=(100, 100, 100)), THREE, THREE_SPOTS)
    assert_as_simulated(BASKET, replace(EQUITY, sigma=(SKEW, SKEW)), SPOT, tol=5e-3, bias=5e-3)


def normal_log(weights, time=1.0):
    """The mean and the deviation of Σ weight × ln(performance) in `PLAIN`."""
    sigma, weights = np.array(PLAIN.sigma), np.array(weights)
    variance = weights @ (np.outer(sigma, sigma) * [[1, PLAIN.rho], [PLAIN.rho, 1]]) @ weights
    return weights @ (np.log(np.divide(SPOT, 100)) + (PLAIN.rate - sigma**2 / 2) * time), math.sqrt(variance * time)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.parametrize("weights", [(0.5, 0.5), (1, -1), (0.99, 0.01), (0.003, 1), (2, 0)], ids=str)
def test_a_step_along_any_line_meets_a_tight_tolerance(weights, tol):
    condition = "x1 ** {} * x2 ** {} > 1.02".format(*weights)
    product = terms(Rule(on=[0.5], when=condition, pay=1), Rule(on="maturity", when=condition, pay=0.5))
    chances = [norm.sf(math.log(1.02), *normal_log(weights, time)) * math.exp(-0.05 * time) for time in (0.5, 1.0)]
    assert mg.price(product, PLAIN, SPOT, tol=tol).price == pytest.approx(100 * chances[0] + 50 * chances[1], abs=tol)


@pytest.mark.parametrize("weights", [(3, 0), (-2, 0), (2, -1.5)], ids=str)
def test_a_payment_may_grow_faster_than_the_prices(weights):
    mean, deviation = normal_log(weights)
    quote = mg.price(at_maturity("x1 ** {} * x2 ** {}".format(*weights)), PLAIN, SPOT)
    assert quote.price == pytest.approx(100 * math.exp(mean + deviation**2 / 2 - 0.05), abs=1e-3)
    assert quote.delta == pytest.approx(quote.price * np.divide(weights, SPOT), abs=2e-3)


def test_a_payment_with_no_mean_is_flagged():
    with pytest.warns(mg.AccuracyWarning):
        assert not mg.price(at_maturity("exp(x1)", maturity=5), PLAIN, SPOT).converged


def test_a_band_that_is_narrower_than_a_cell():
    mean, deviation = normal_log((0.5, 0.5))
    exact = 100 * math.exp(-0.05) * np.diff(norm.cdf(np.log([0.999, 1.001]), mean, deviation))[0]
    for condition in ("abs(sqrt(x1 * x2) - 1) < 0.001", "(sqrt(x1 * x2) - 1) ** 2 < 1e-6"):
        assert mg.price(at_maturity(f"1 if {condition} else 0"), PLAIN, SPOT).price == pytest.approx(exact, abs=1e-3)


def test_the_worst_performer_is_one_of_the_assets():
    found = [
        mg.price(at_maturity(f"1 if {own} else 0"), PLAIN, SPOT).price
        for own in ("x1 == worst", "x1 <= worst", "x1 < x2")
    ]
    assert found == pytest.approx([100 * math.exp(-0.05) * norm.cdf(0, *normal_log((1, -1)))] * 3, abs=1e-3)


def test_formulas_on_dates_under_dividends_and_curves():
    """A power of one asset steps where the asset does, but takes the way of formulas."""
    model = replace(
        EQUITY, rate=mg.Curve(times=(0.4, 1), values=(0.02, 0.04)), cash_dividends=(((0.25, 3), (1, 2)), ())
    )
    note = phoenix(memory=False, knock_in_times="maturity")
    product = terms(
        Rule(on="quarterly", when="worst ** 2 >= 0.49", pay=0.02),
        Rule(on="quarterly", when="log(worst) >= 0", pay=1, end=True),
        Rule(on="maturity", pay="1 if sqrt(worst) > sqrt(0.6) else worst"),
    )
    assert mg.price(product, model, SPOT).price == pytest.approx(mg.price(note, model, SPOT, tol=1e-4).price, abs=1e-3)


@pytest.mark.parametrize(
    ("pay", "payoff"),
    [
        ("max(1 - worst, 0)", "put-on-min"),
        ("max(best - 1, 0)", "call-on-max"),
        ("max(1 - average, 0)", "put-on-average"),
    ],
)
def test_a_holders_choice_is_a_bermudan(pay, payoff):
    product = terms(Rule(on="quarterly", choice="holder", pay=pay, end=True), Rule(on="maturity", pay=pay))
    values, doubts = fourier.with_doubt(
        option(payoff, exercise="bermudan", exercise_times="quarterly"), EQUITY, SPOT, 512
    )
    quote = mg.price(product, EQUITY, SPOT, tol=3e-3)
    assert abs(quote.price - values[0]) <= 3e-3 + doubts[0] < 6e-3
    assert quote.delta == pytest.approx(values[1:3], abs=3e-3)


def test_an_issuers_choice_is_a_callable_note():
    product = terms(
        Rule(on="monthly", when="worst <= 0.7", set={"hit": True}),
        Rule(
            on="quarterly", pay="0.02 * (1 + missed) * (worst >= 0.8)", set={"missed": "(missed + 1) * (worst < 0.8)"}
        ),
        Rule(on="quarterly", choice="issuer", pay=1, end=True),
        Rule(on="maturity", pay="min(worst, 1) if hit else 1"),
        initial=100,
        maturity=2,
        state={"hit": False, "missed": 0},
    )
    same = {"coupon_level": 0.8, "knock_in": 0.7, "knock_in_times": "monthly", "call_level": math.inf}
    note = phoenix(initial=100, maturity=2, issuer_call_times="quarterly", **same)
    exact = callable_notes.with_doubt(note, ONE, (90, 90))[0][0]
    assert mg.price(product, ONE, 90).price == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("spot", [70.0, 88.0, 100.0])
def test_choices_today(spot):
    times = (0.0, 0.5)
    product = terms(
        Rule(on=times, choice="holder", when="not insured", pay=-0.04, set={"insured": True}),
        Rule(on=times, choice="issuer", pay="1.01 + 0.02 * x1 ** 2", end=True),
        Rule(on="maturity", pay="1.1 if insured else min(x1 + 0.15, 1.1)"),
        initial=100,
        state={"insured": False},
    )
    (exact, doubt), quote = rules.by_induction(product, 0.25, 0.03, spot), mg.price(product, ONE, spot)
    assert quote.price == pytest.approx(exact, abs=1e-3 + doubt)
    assert mg.solve(product, ONE, (65, 105), tol=5e-3)(spot, spot) == pytest.approx(exact, abs=5e-3 + doubt)
    up, down = (mg.price(product, replace(ONE, rate=0.03 + step), spot, tol=1e-4).price for step in (1e-3, -1e-3))
    assert mg.sensitivities(product, ONE, spot).rate == pytest.approx((up - down) / 2e-3, rel=0.05, abs=0.05)


def test_what_is_paid_today_has_its_greeks():
    quote = mg.price(at_maturity("sqrt(x1 * x2) if average > 0.96 else 0", maturity=0), PLAIN, (100, 92 + 1e-6))
    gamma = 25 * math.sqrt(0.92) * np.array([[-1e-4, 1 / 9200], [1 / 9200, -1 / 92**2]])
    assert quote.price == pytest.approx(100 * math.sqrt(0.92)) and quote.gamma == pytest.approx(gamma, rel=1e-5)
    assert quote.delta == pytest.approx((0.5 * math.sqrt(0.92), 0.5 / math.sqrt(0.92)))


def test_two_rules_may_both_hold_on_todays_level():
    product = terms(
        Rule(on=[0, 0.5], when="x1 >= 1", set={"count": "count + 1"}),
        Rule(on=[0], when="x1 <= 1", set={"count": "count + 2"}),
        Rule(on="maturity", pay="1 if count >= 3 else 0"),
        initial=100,
        state={"count": 0},
    )
    assert mg.price(product, ONE, 100).price == pytest.approx(100 * math.exp(-0.03), abs=1e-3)


CONTINUOUS = {
    "knock-out with a rebate": [Rule(on="continuous", when="worst <= 0.8 or best >= 1.3", pay=0.1, end=True)],
    "in and out": [
        Rule(on="continuous", when="worst <= 0.8", set={"low": True}),
        Rule(on="continuous", when="best >= 1.3", pay=0.9, end=True),
    ],
    "both sides": [
        Rule(on="continuous", when="worst <= 0.8", set={"low": True}),
        Rule(on="continuous", set={"high": "high or best >= 1.15"}),
    ],
    "a ladder": [
        Rule(on="continuous", when=f"best >= {1 + own}", set={"lock": f"max(lock, {own})"}) for own in (0.2, 0.1)
    ],
    "reset": [
        Rule(on="continuous", when="worst < 0.9", set={"low": True}),
        Rule(on=[0.25, 0.5, 0.75], pay="0 if low else 0.05", set={"low": False}),
    ],
    "a lizard": [
        Rule(on="continuous", when="worst < 0.85", set={"low": True}),
        Rule(on=[0.5], when="not low", pay=1.1, end=True),
    ],
}


@pytest.mark.parametrize("listed", CONTINUOUS.values(), ids=CONTINUOUS)
def test_continuous_rules(listed):
    last = Rule(on="maturity", pay="(min(x1, 1) if low else 1) + lock + 0.1 * high")
    product = terms(*listed, last, initial=100, state={"low": False, "high": False, "lock": 0})
    assert_as_simulated(product, ONE, (98.0, 98.0), 2**21, tol=2e-3)


def test_a_continuous_end_is_a_barrier_under_jumps():
    product = terms(
        Rule(on="continuous", when="s1 <= 75", pay=0.02, end=True), Rule(on="maturity", pay="max(x1 - 1, 0)")
    )
    same = barrier_option("basket-call", {"weights": (1, 0)}, lower=(75, None), rebate=2)
    assert mg.price(product, EQUITY, SPOT).price == pytest.approx(
        mg.price(same, EQUITY, SPOT, tol=1e-4).price, abs=1e-3
    )


def test_a_daily_watch_that_starts_afresh_is_not_thinned():
    product = terms(
        Rule(on="daily", when="x1 < 0.85", set={"clean": False}),
        Rule(on="quarterly", pay="0.05 * clean", set={"clean": True}),
        initial=100,
        state={"clean": True},
    )
    days = np.arange(1, 253) / 252
    periods = (mg.Barrier(lower=85, times=tuple(own)) for own in days.reshape(4, -1))
    digitals = (option("call", strike=0, maturity=own.times[-1], digital=5, barrier=own) for own in periods)
    exact = sum(fourier_claims.dated(own, ONE, (100, 100))[0] for own in digitals)
    assert mg.price(product, ONE, 100, tol=1e-2).price == pytest.approx(exact, abs=1e-3)


def test_every_back_end_agrees(backend):
    chosen = replace(BASKET, rules=[Rule(on=[0.5], choice="holder", pay="best", end=True), *BASKET.rules])
    method = mg.Method(nodes=16, steps=4)
    found, plain = (mg.price(chosen, EQUITY, SPOT, method=method, backend=own) for own in (backend, "numpy"))
    assert numbers(found) == pytest.approx(numbers(plain), rel=1e-8, abs=1e-9)
    risks = (mg.sensitivities(BASKET, EQUITY, SPOT, method=method, backend=own).sigma for own in (backend, "numpy"))
    assert next(risks) == pytest.approx(next(risks), rel=1e-7)


def test_sensitivities_and_surfaces_of_an_oblique_condition():
    found, quote = mg.sensitivities(BASKET, EQUITY, SPOT), mg.price(BASKET, EQUITY, SPOT)
    for name, asset, own in [
        ("sigma", 0, found.sigma[0]),
        ("rho", 0, found.rho),
        ("jump_mean", 1, found.jump_mean[1]),
    ]:
        up, down = (mg.price(BASKET, moved(EQUITY, name, asset, step), SPOT, tol=2e-4).price for step in (0.01, -0.01))
        assert own == pytest.approx((up - down) / 0.02, rel=0.02, abs=0.02)
    reading = mg.solve(BASKET, EQUITY, ((90, 105), (90, 105)), tol=5e-3).greeks(*SPOT)
    assert reading.price == pytest.approx(quote.price, abs=6e-3) and reading.delta == pytest.approx(
        quote.delta, abs=2e-3
    )


def test_the_library_phoenix_is_the_note_and_has_its_layers():
    product = mg.Terms.load(
        "phoenix", notional=100, initial=(100, 100), maturity=1, knock_in_times="quarterly", missed=2
    )
    exact = fourier_claims.dated(phoenix(missed_coupons=0.04), EQUITY, SPOT)[0]
    assert mg.price(product, EQUITY, SPOT).price == pytest.approx(exact, abs=1e-3)
    assert sorted(piece.claim.layers for piece in product.pieces()) == [1, 2]


def test_terms_are_values():
    copy = pickle.loads(pickle.dumps(BASKET))
    assert copy == BASKET and hash(copy) == hash(BASKET) and b"Compiler" not in pickle.dumps(BASKET)
    assert mg.price(copy, PLAIN, SPOT, tol=0.1).price == mg.price(BASKET, PLAIN, SPOT, tol=0.1).price


def test_the_chance_that_each_rule_applies():
    product = replace(
        BASKET, rules=[Rule(on="monthly", when="worst < 0.8", set={"hit": True}), *BASKET.rules], state={"hit": False}
    )
    found, count, sigma = mg.outlook(product, PLAIN, SPOT), 10**6, np.array(PLAIN.sigma)
    steps = np.random.default_rng(0).multivariate_normal((0, 0), [[1, 0.5], [0.5, 1]], (count, 12))
    x = np.exp((steps * sigma / 12**0.5 + (0.05 - sigma**2 / 2) / 12).cumsum(axis=1)) * SPOT / 100
    calls = (x.mean(axis=2) >= 1) & (np.arange(12) % 3 == 2)
    after = calls.cumsum(axis=1) == 0
    before = np.column_stack([np.ones(count, bool), after[:, :-1]])
    hits = before & (x.min(axis=2) < 0.8)
    exact = hits, (before & calls)[:, 2::3], (after & (x[..., 0] > x[..., 1]))[:, 2::3], after[:, -1:]
    for chances, own in zip(found.rules, exact, strict=True):
        assert list(chances.values()) == pytest.approx(own.mean(axis=0), abs=2.5e-3)
    assert found.called == pytest.approx(exact[1].mean(axis=0), abs=2.5e-3)
    assert found.knocked_in == pytest.approx(np.mean(hits.any(axis=1) & after[:, -1]), abs=2.5e-3)
    assert list(found.to_frame().columns) == ["time", "called", "rule 1", "rule 2", "rule 3", "rule 4"]


def test_the_life_of_a_product_that_may_end_at_any_time():
    product = terms(
        Rule(on="continuous", when="x1 >= 1.1", end=True), Rule(on="maturity", pay=1, end=True), initial=100
    )
    found, drift, level = mg.outlook(product, ONE, 100), 0.03 - 0.25**2 / 2, math.log(1.1)
    times = np.array(found.times)
    below, mirrored = (norm.cdf((side * level - drift * times) / (0.25 * times**0.5)) for side in (1, -1))
    alive = below - math.exp(2 * drift * level / 0.25**2) * mirrored
    assert 1 - np.cumsum(found.called) == pytest.approx(alive, abs=1e-3) and len(times) == 52


@pytest.mark.parametrize(
    ("name", "value"), [("coupon", 0.031), ("knock_in", 0.72), ("star_level", 1.2), ("funding_spread", 0.01)]
)
def test_any_parameter_can_be_solved_for(name, value):
    def product(**given):
        return mg.Terms.load("one-star", notional=100, initial=(100, 100), maturity=2, **given)

    price = mg.price(product(**{name: value}), EQUITY, SPOT, tol=1e-4).price
    found = mg.implied(product(), EQUITY, SPOT, price, solve_for=name)
    assert found == pytest.approx(value, rel=0.02)
    assert mg.price(product(**{name: found}), EQUITY, SPOT, tol=1e-4).price == pytest.approx(price, abs=1.2e-3)


@pytest.mark.parametrize(
    ("name", "value"), [("bonus", 0.07), ("coupon_level", 0.8), ("strike", 0.9), ("call_premium", 0.02)]
)
def test_so_can_any_term_of_a_note(name, value):
    price = fourier_claims.dated(phoenix(**{name: value}), EQUITY, SPOT)[0]
    assert mg.implied(phoenix(), EQUITY, SPOT, price, solve_for=name) == pytest.approx(value, abs=2e-3)


def test_rules_in_words():
    product = terms(
        Rule(on=[0.5], when="0.8 < average <= level or not hit", choice="issuer", pay="1 - (x1 - s2 / 50)", end=True),
        Rule(on="maturity", pay="(2 if hit else 1) * min(worst, best) ** 2", set={"hit": "not (hit and n > 1)"}),
        state={"hit": False},
        parameters={"level": 1.1},
    )
    assert [rule_in_words(own, {"level": 1.1}, 2) for own in product.timetable.rule_set.rules] == [
        "if (the average performance is above 0.8 and the average performance is at or below 1.1 or not hit) and the "
        "issuer chooses: pay the notional × (1 − (the performance of asset 1 − the price of asset 2 / 50)); end",
        "pay the notional × (2 if hit, else 1) × min(the worst performance, the best performance) ** 2; "
        "set hit to not (hit and n is above 1)",
    ]


def test_every_back_end_agrees_on_three_assets(backend):
    product, method = replace(BASKET, initial=(100, 100, 100), maturity=0.5), mg.Method(nodes=10, steps=2)
    found, plain = (mg.price(product, THREE, THREE_SPOTS, method=method, backend=own) for own in (backend, "numpy"))
    assert numbers(found) == pytest.approx(numbers(plain), rel=1e-8, abs=1e-9)


def test_a_week_may_pass_over_daily_choices():
    product = terms(Rule(on="daily", choice="issuer", pay=1, end=True), Rule(on="maturity", pay=1.1), maturity=0.1)
    assert mg.price(product.later(7 / 365), PLAIN, SPOT).price == pytest.approx(
        100 * math.exp(-0.05 * (0.1 - 1 / 252 - 7 / 365))
    )


def test_formulas_on_three_assets_are_averaged_in_slabs_that_bound_their_memory(monkeypatch):
    coupons = (Rule(on="semiannual", when=f"average > {level}", pay=0.01) for level in (0.7, 0.8, 0.9, 1))
    case = terms(*coupons, initial=(100, 100, 100)), THREE, THREE_SPOTS
    monkeypatch.setattr(quadrature, "_POINTS_AT_ONCE", 2**12)

    def price_and_peak(values):
        monkeypatch.setattr(quadrature, "_VALUES_AT_ONCE", values)
        tracemalloc.start()
        try:
            return mg.price(*case, method=mg.Method(nodes=20, steps=2)).price, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, (whole, most), (in_slabs, least) = map(price_and_peak, (2**30, 2**30, 2**12))
    # The breaks are bisected to 3e-8 of a cell, in sections that depend on how many there are.
    assert in_slabs == pytest.approx(whole, abs=1e-6) and least < most / 2
