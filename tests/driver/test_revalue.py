"""Profits against independent prices, and against fresh ones at a far tighter tolerance."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.benchmark import books, scenarios
from merton_gpu.driver import other_models, profits

from ..helpers import EQUITY, PLAIN, THREE, THREE_SPOTS, barrier_option, moved, option, phoenix
from ..references import boundary, contracts, fourier_claims, one_asset

SPOT, CENT = (98.0, 103.0), 1e-2
SKEW = mg.LocalVol(
    times=(0.25, 1), prices=(50, 80, 100, 130), values=((0.45, 0.3, 0.2, 0.17), (0.36, 0.27, 0.21, 0.18))
)
LOCAL = replace(PLAIN, sigma=(SKEW, 0.25))
AMERICAN = option("basket-put", weights=(1, 0), exercise="american")
PRODUCTS = {
    "phoenix": phoenix(),
    "daily": phoenix(knock_in_times="daily"),
    "continuous": phoenix(knock_in_times=None),
    "callable": phoenix(call_level=None, issuer_call_times="quarterly"),
    "late": phoenix(payment_lag=0.1, funding_spread=0.02),
    "digital": option(digital=100),
    "american": option(exercise="american"),
    "european": option(),
}


def extremes(found):
    return {*np.argsort(found.profits)[[0, -1]].tolist(), int(found.errors.argmax()), 0}


def misses(case, moves, tol, price):
    found = mg.revalue(*case, moves, tol=tol)
    assert found.converged and found.error == found.errors.max() <= tol
    today = price(*case)
    return max(abs(found.profits[k] - price(case[0], *moves[k]) + today) for k in extremes(found)) / tol


def tightly(*case):
    return mg.price(*case, tol=CENT / 20).price


def by_fourier(*case):
    return fourier_claims.dated(*case)[0]


@pytest.mark.parametrize("draw", [scenarios.days, scenarios.crashes])
@pytest.mark.parametrize("name", ["phoenix", "callable", "late", "digital", "european"])
def test_profits_against_a_fourier_series(name, draw):
    case = PRODUCTS[name], EQUITY, SPOT
    assert misses(case, draw(case, 45, 1), CENT, by_fourier) <= 1


@pytest.mark.parametrize("draw", [scenarios.days, scenarios.crashes])
def test_an_americans_profits_against_quantlib(draw):
    case = AMERICAN, PLAIN, (85.0, 100.0)
    assert misses(case, draw(case, 45, 2), 2e-3, boundary.qdfp_price) <= 1


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_days_profits_under_a_local_volatility(name):
    case = PRODUCTS[name], LOCAL, SPOT
    assert misses(case, scenarios.days(case, 30, 3), CENT, tightly) <= 1


@pytest.mark.parametrize(("number", "draw", "count"), [(11, scenarios.days, 60), (0, scenarios.crashes, 45)])
def test_two_levels_that_agree_by_chance_are_not_believed(number, draw, count):
    case = contracts.under_local_vol(contracts.coinciding(20, 2), 2)[number]
    moves = draw(case, count, 2000 + number, *[2] * (draw is scenarios.days))
    found, today = mg.revalue(*case, moves, tol=CENT), one_asset.with_doubt(*case)[0][0]
    exact = [one_asset.with_doubt(case[0], *moves[k])[0][0] - today for k in (2, 31, 43)]
    assert found.profits[[2, 31, 43]] == pytest.approx(exact, abs=CENT)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [scenarios.days, scenarios.crashes])
def test_three_assets(draw):
    case = phoenix(initial=(100, 100, 100)), THREE, THREE_SPOTS
    assert misses(case, draw(case, 24, 4), 2 * CENT, by_fourier) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("case", [*books.barriers(12, 5), *contracts.term_sheets(8, 5), *contracts.coinciding(12, 5)])
def test_random_products(case):
    moves = [*scenarios.days(case, 30, 5, size=2), *scenarios.crashes(case, 12, 5)]
    assert misses(case, moves, CENT, tightly) <= 1


@pytest.mark.parametrize(
    "product",
    [
        barrier_option(lower=(95, None), rebate=3),
        barrier_option(lower=(95, None), knock="in"),
        barrier_option(lower=(95, None), times=(0, 0.5), rebate=3),
        phoenix(observation_times=(0, 0.5, 1), knock_in=0.95, coupon_level=0.96, knock_in_times=None, payment_lag=0.1),
        phoenix(observation_times=(0, 0.5, 1), call_level=None, issuer_call_times=(0, 0.5), coupon=0.035),
        phoenix(observation_times=(1 / 365, 0.5, 1)),
        option(exercise="bermudan", exercise_times=(0, 0.5, 1), strike=135),
        option(maturity=0),
    ],
)
def test_across_barriers_and_todays_dates(product):
    moves = [(moved(PLAIN, "rate", None, 1e-3 * (k % 3)), (90 + 0.45 * k, 103.0)) for k in range(30)]
    today, *exact = (
        own.price for own in mg.price_many([(product, *own) for own in ((PLAIN, SPOT), *moves)], tol=CENT / 5)
    )
    exact = np.subtract(exact, today)
    assert mg.revalue(product, PLAIN, SPOT, moves, tol=CENT).profits == pytest.approx(exact, abs=CENT)


@pytest.mark.parametrize(
    "other",
    [
        replace(PLAIN, sigma=(0.6, 0.3)),
        replace(PLAIN, sigma=(0.26, 0.39), rho=0.65),
        replace(
            PLAIN,
            sigma=(mg.Curve(times=(0.3, 1), values=(0.22, 0.21)), 0.3),
            rate=mg.Curve(times=(0.6, 2), values=(0.04, 0.05)),
        ),
        replace(PLAIN, cash_dividends=([(0.4, 3.0)], [])),
        replace(PLAIN, quanto=(0.03, 0.0)),
        replace(PLAIN, rate=0.3),
        LOCAL,
        EQUITY,
    ],
)
@pytest.mark.parametrize("name", ["late", "american"])
def test_a_model_of_another_kind(name, other):
    case = PRODUCTS[name], PLAIN, SPOT
    assert misses(case, [(other, (96 + k / 4, 101.0)) for k in range(14)], CENT, tightly) <= 1


@pytest.mark.parametrize("name", ["phoenix", "continuous", "digital", "american"])
def test_every_input_moves_at_once(name, monkeypatch):
    def model(a, b, c, d, e):
        jumps = {
            "jump_intensity": 0.5 + 0.14 * a,
            "jump_mean": (-0.1 - 0.009 * b, -0.12),
            "jump_vol": (0.12, 0.15 + 0.014 * c),
        }
        return replace(
            EQUITY,
            **jumps,
            rho=0.5 + 0.15 * d,
            dividend=(0.01 + 0.01 * e, 0.03),
            cash_dividends=([(0.4, 2 + 0.15 * a)], []),
        )

    moves = [(model(*own), (98 + 3 * own[0], 103.0)) for own in np.random.default_rng(6).uniform(-1, 1, (30, 5))]
    alone = []
    monkeypatch.setattr(
        profits, "quote_all", lambda *given, own=profits.quote_all: alone.extend(given[0]) or own(*given)
    )
    assert misses((PRODUCTS[name], model(0, 0, 0, 0, 0), SPOT), moves, CENT, tightly) <= 1 and len(alone) < 5


@pytest.mark.parametrize("name", PRODUCTS)
def test_no_shift_gives_exactly_zero_and_a_tiny_one_the_greeks(name):
    product, sizes = PRODUCTS[name], np.array([-1e-7, 1e-7, 1e-5, 1e-3])
    moves = [(replace(PLAIN), SPOT), *((PLAIN, (SPOT[0] + own, SPOT[1])) for own in sizes)]
    moves += [(moved(PLAIN, "sigma", 0, own), SPOT) for own in sizes]
    found, quote = mg.revalue(product, PLAIN, SPOT, moves, tol=CENT), mg.price(product, PLAIN, SPOT, tol=CENT)
    assert found.profits[0] == 0 and found.errors[0] == 0 and found.price == quote.price
    deltas, vegas = found.profits[1:].reshape(2, -1) / sizes
    assert deltas == pytest.approx([deltas[1]] * 4, rel=1e-3) and deltas[1] == pytest.approx(quote.delta[0], abs=5e-3)
    assert vegas == pytest.approx([vegas[1]] * 4, rel=0.02)
    assert vegas[1] == pytest.approx(mg.sensitivities(product, PLAIN, SPOT).sigma[0], rel=0.05)


def test_each_distinct_model_is_planned_once_and_moves_of_the_spots_need_none(monkeypatch):
    planned, priced = [], []
    monkeypatch.setattr(
        other_models,
        "on_grid_of",
        lambda *given, own=other_models.on_grid_of: planned.append(len(given[1])) or own(*given),
    )
    monkeypatch.setattr(profits, "quote_all", lambda *given: priced.append(given))
    models = PLAIN, *(moved(PLAIN, "sigma", 0, own) for own in (-0.01, 0.01))
    moves = [(replace(model), (95 + k / 10, 100.0)) for k in range(50) for model in models]
    assert mg.revalue(PRODUCTS["digital"], PLAIN, SPOT, moves, tol=CENT).converged
    assert planned == [1, 2] and not priced


def test_profits_that_miss_their_tolerance_say_so(monkeypatch):
    monkeypatch.setattr("merton_gpu.support.limits.REFINED_WORK", 3e6)
    moves = [(PLAIN, SPOT), (moved(PLAIN, "sigma", 0, 0.02), (90.0, 99.0))]
    with pytest.warns(mg.AccuracyWarning, match=r"1 of 2 profits .* scenarios\[1\].* limit on work"):
        found = mg.revalue(phoenix(), PLAIN, SPOT, moves, tol=1e-7)
    assert not found.converged and found.errors[1] > 1e-7 and "NOT CONVERGED" in repr(found).upper()


def test_fixed_numerics_give_differences_of_their_prices():
    method, moves = mg.Method(nodes=24, steps=8), [(EQUITY, (90.0, 99.0))]
    found = mg.revalue(option(), PLAIN, SPOT, moves, method=method)
    assert found.profits[0] == mg.price(option(), *moves[0], method=method).price - found.price
    assert found.converged and np.isnan(found.error)


def test_one_asset_a_spot_of_zero_and_no_scenarios():
    note, model = phoenix(initial=100), mg.Merton(sigma=0.25, rate=0.03)
    found = pickle.loads(pickle.dumps(mg.revalue(note, model, 100, iter([(model, 97), (model, 0)]), tol=CENT)))
    assert found.profits == pytest.approx([tightly(note, model, 97) - found.price, -found.price], abs=2 * CENT)
    assert list(found.to_frame()) == ["profit", "error"]
    assert mg.revalue(note, model, 100, []).profits.shape == (0,)


@pytest.mark.parametrize(
    ("moves", "field"),
    [
        (3, "scenarios"),
        ([PLAIN], "scenarios[0]"),
        ([(PLAIN, SPOT), (PLAIN, (-1, 100))], "scenarios[1].spot[0]"),
        ([(SPOT, PLAIN)], "scenarios[0].model"),
        ([(THREE, THREE_SPOTS)], "scenarios[0].model.assets"),
    ],
)
def test_a_bad_scenario_is_named(moves, field):
    with pytest.raises(mg.InputError) as raised:
        mg.revalue(option(), PLAIN, SPOT, moves)
    assert raised.value.field == field


def test_at_a_correlation_near_one_a_change_in_one_volatility_gets_its_own_grid():
    product, model, spot = contracts.extreme(150, 3)[85]
    case = replace(product, digital=1), model, spot
    assert misses(case, scenarios.days(case, 5, 85), 1e-3, lambda *own: mg.price(*own, tol=5e-5).price) <= 1
