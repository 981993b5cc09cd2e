"""Early exercise, barriers, dividends and curves together, against a one-asset solver and against simulation."""

import math
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import JUMPY, PLAIN, barrier_option, option, phoenix
from ..references import barrier_simulation, contracts, greeks, one_asset

TOL = 1e-3


def case(right, exercise, maturity, spot, sigma, rate, dividend=0.0, paid=(), exercise_times=(), **barrier):
    def quoted(own):
        return mg.Curve(times=tuple(own), values=tuple(own.values())) if isinstance(own, dict) else own

    barrier |= {side: (barrier[side], None) for side in ("lower", "upper") if side in barrier}
    terms = {"maturity": maturity, "weights": (1, 0), "exercise": exercise, "exercise_times": exercise_times}
    model = mg.Merton(
        sigma=(quoted(sigma), 0.2),
        rho=0.5,
        rate=quoted(rate),
        dividend=(quoted(dividend), 0),
        cash_dividends=(paid, ()),
    )
    return option(f"basket-{right}", barrier=mg.Barrier(**barrier) if barrier else None, **terms), model, (spot, 100)


E, A = "european", "american"
# By Crank–Nicolson on 12,000 nodes, computed apart from this project, and good to 1e-4.
KNOWN = {
    "a dividend at maturity": (2.399111, case("put", E, 1, 100, 0.2, 0.03, 0, {1: 3}, lower=80)),
    "that is tomorrow": (2.634403, case("put", E, 0.003, 82, 0.2, 0.03, 0, {0.003: 3}, lower=80)),
    "dated, under curves": (
        36.232931,
        case(
            *("put", A, 3, 72.49, {0.9: 0.38, 2.4: 0.47348}, {0.6: -0.01, 2.1: 0.035}, {1.2: 0.092, 2.7: 0.053}),
            lower=70.4,
            times="quarterly",
        ),
    ),
    "beside the barrier": (
        31.015235,
        case("put", A, 1, 69.2, {0.3: 0.164, 0.8: 0.13366}, {0.02: -0.006, 0.7: 0.011}, 0, {0.796: 3.592}, lower=68.1),
    ),
    "a corridor": (5.648889, case("put", A, 3, 95, 0.104, 0.119, 0.067, {2.709: 5.181}, lower=91, upper=129.3)),
    "a call under curves": (
        20.227603,
        case("call", A, 3, 108.06, {0.9: 0.312, 2.4: 0.239928}, {0.6: 0.068, 2.1: 0.003}, 0.011),
    ),
    "dated, with a rebate": (
        6.078738,
        case("call", A, 0.5, 101.14, 0.108, 0.102, upper=105.6, times="quarterly", rebate=5.3),
    ),
    "a call's dividend at maturity": (3.351489, case("call", A, 0.25, 93.42, 0.285, 0.08, 0.01, {0.25: 0.693})),
    "a flat knock-out": (4.609072, case("put", A, 0.25, 96.44, 0.185, 0.105, lower=91.3)),
    "a dividend in three days": (1.049436, case("put", E, 0.05, 77.32, 0.108, 0.035, 0, {0.00822: 2.93}, lower=75)),
    "up and out": (1.650955, case("call", E, 1, 100, 0.27, 0.03, 0, {0.8: 0.7}, upper=129)),
    "down and out": (2.366499, case("put", E, 0.49863, 100, 0.33, 0.03, 0, {0.41096: 1.8}, lower=77)),
}


@pytest.mark.parametrize(("known", "contract"), KNOWN.values(), ids=KNOWN)
def test_known_values_and_that_the_reference_has_them_too(known, contract):
    assert one_asset.with_doubt(*contract)[0][0] == pytest.approx(known, abs=1e-4)
    assert mg.price(*contract, tol=TOL).price == pytest.approx(known, abs=TOL)


def assert_as_the_reference(cases):
    """Every price and every Greek."""
    values = np.array([one_asset.with_doubt(*case)[0] for case in cases])
    ours = greeks.columns_of(cases, sensitivities=False)
    assert {row["status"] for row in ours} == {"ok"}
    misses = np.abs([row["price"] for row in ours] - values[:, 0]) / [1e-5 * own.scale(spot) for own, _, spot in cases]
    assert misses.max() <= 1, cases[misses.argmax()]
    right = [one_asset.as_columns(own, row) for (own, _, _), row in zip(cases, values, strict=True)]
    assert not [one for one in greeks.judge(ours, right) if one.miss > 1]


@pytest.mark.parametrize("count", [24, pytest.param(400, marks=pytest.mark.slow)])
def test_a_slice_of_the_sweep(count):
    assert_as_the_reference(contracts.coinciding(count, seed=count))


@pytest.mark.parametrize("count", [12, pytest.param(120, marks=pytest.mark.slow)])
def test_a_slice_of_the_sweep_with_jumps(count):
    assert_as_the_reference(contracts.with_jumps(contracts.coinciding(count, seed=count), seed=count))


def test_the_reference_has_mertons_series_under_jumps():
    contract = option("basket-call", maturity=2, weights=(1, 0)), JUMPY, (97, 100)
    assert one_asset.with_doubt(*contract)[0][0] == pytest.approx(mg.reference_price(*contract), abs=1e-5)


@pytest.mark.parametrize("right", ["put", "call"])
@pytest.mark.parametrize("times", [None, (1.0,), (0.5, 1.0)])
def test_an_american_whom_the_last_dividend_knocks_out_exercises_before_it(right, times):
    lower = 80 if right == "put" else 103
    assert_as_the_reference([case(right, A, 1, 105, 0.2, 0.0, 0, {0.5: 2, 1: 6}, lower=lower, times=times, rebate=1)])


@pytest.mark.parametrize("barrier", [{"lower": 80}, {"upper": 125}, {"lower": 80, "times": (0.5, 1)}])
@pytest.mark.parametrize("right", ["put", "call"])
def test_a_bermudan_knock_out_with_a_dividend_on_its_exercise_date_needs_no_more_than_its_neighbours(right, barrier):
    cases = [
        case(right, "bermudan", 1, 100, 0.25, 0.04, 0, {time: 3}, (0.25, 0.5, 0.75), **barrier)
        for time in (0.5, 0.4, 0.6)
    ]
    assert_as_the_reference(cases)
    on_the_date, *others = (quote.nodes[0] * quote.steps for quote in mg.price_many(cases))
    assert on_the_date <= 3 * max(others)


def test_a_dividend_at_maturity_knocks_a_note_in():
    """The second asset is far above its level, so the note is a bond less a knock-in put."""
    note = phoenix(maturity=0.05, coupon=0, call_level=math.inf, knock_in=0.7, knock_in_times=None, initial=(100, 1e-3))
    put = case("put", E, 0.05, 73, 0.2, 0.03, 0, {0.05: 5}, lower=70, knock="in")
    exact = 100 * math.exp(-0.03 * 0.05) - one_asset.with_doubt(*put)[0][0]
    assert exact < 80 and mg.price(note, *put[1:]).price == pytest.approx(exact, abs=TOL)


@pytest.mark.parametrize(
    ("maturity", "sigma", "rho", "rate"),
    [(2.7, (0.345, 0.281), 0.8, 0.033), (2.5, (0.291, 0.305), 0.86, 0.021), (1.6, (0.304, 0.283), 0.89, 0.044)],
)
def test_a_barrier_out_of_reach_does_not_move_the_price(maturity, sigma, rho, rate):
    terms, model = (
        barrier_option(terms={"maturity": maturity}, upper=(1e6, None)),
        replace(PLAIN, sigma=sigma, rho=rho, rate=rate),
    )
    exact = mg.reference_price(terms.plain(), model, (100, 100))
    assert mg.price(terms, model, (100, 100), tol=1e-4).price == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_continuous_barriers_with_jumps_against_simulation():
    cases = contracts.continuous_barriers(12, seed=1)
    means, errors = np.array([barrier_simulation.simulate(*case, 2_000_000) for case in cases]).T
    assert (np.abs([quote.price for quote in mg.price_many(cases, tol=3e-3)] - means) < 3e-3 + 3.5 * errors).all()
