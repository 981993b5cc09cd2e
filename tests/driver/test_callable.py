"""Notes that their issuer may call, against solvers that share nothing with the library's."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.driver.states import with_fewer_states

from ..helpers import PLAIN, part_of
from ..references import callable_notes, fourier_claims


def callable_note(times, **terms):
    usual = {"notional": 100, "initial": 100, "maturity": times[-1], "knock_in_times": "maturity", "memory": True}
    return mg.WorstOfNote(**usual | terms, observation_times=times, issuer_call_times=times[:-1])


QUARTERS = 0.15, 0.4, 0.65, 0.9, 1.15, 1.4, 1.65, 1.9
# By finite differences on 8,000 and 16,000 nodes, to 3e-5: the note, spot, volatility, rate, yield and price.
KNOWN = {
    "a typed date that misses a named one by a rounding": (
        callable_note(QUARTERS, coupon=0.03, coupon_level=0.7, knock_in=0.6, knock_in_times="quarterly"),
        *(65, 0.2, 0.03, 0, 82.228546),
    ),
    "a kink beside the coupon's level": (
        callable_note((0.5, 1, 1.5), coupon=0.0565, coupon_level=0.8, knock_in=0.5),
        *(88.96, 0.344, 0.027, 0.002, 98.086978),
    ),
    "levels that agree by chance": (
        callable_note((1, 2, 3, 4, 5), coupon=0.141, coupon_level=1, knock_in=0.8),
        *(65.31, 0.308, 0.049, 0.019, 65.189791),
    ),
    "an error that stays the same": (
        callable_note(
            tuple(np.arange(5) / 4 + 0.0235), coupon=0.0065, coupon_level=0.7, knock_in=0.65, knock_in_times=None
        ),
        *(112.18, 0.477, 0.043, 0.011, 88.055784),
    ),
    "a steep kink": (
        callable_note(
            tuple(np.arange(9) / 4 + 0.05375),
            coupon=0.0103,
            coupon_level=0.9,
            knock_in=0.5,
            memory=False,
            bonus=0.191,
            participation=3,
        ),
        *(92.85, 0.186, 0.022, 0.025, 99.447007),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_prices(name):
    note, spot, sigma, rate, dividend, price = KNOWN[name]
    model = mg.Merton(sigma=sigma, rate=rate, dividend=dividend)
    quote = mg.price(note, model, spot)
    assert quote.converged and quote.price == pytest.approx(price, abs=1e-3)
    assert callable_notes.with_doubt(note, model, (spot, spot))[0][0] == pytest.approx(price, abs=1e-4)


def test_a_known_price_on_two_assets():
    """By a Fourier series, to 1e-4."""
    terms = {"coupon": 0.03, "coupon_level": 0.7, "knock_in": 0.6, "knock_in_times": "quarterly"}
    model = mg.Merton(sigma=(0.2, 0.25), rho=0.6, rate=0.03)
    quote = mg.price(callable_note(QUARTERS[:6], initial=(100, 100), **terms), model, (68, 90))
    assert quote.converged and quote.price == pytest.approx(86.519413, abs=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"call_level": 1.1, "first_call": 1},
        {"knock_in_times": None},
        {"knock_in_times": "monthly", "coupon_level": 0.95},
    ],
    ids=["plain", "an automatic call too", "continuous", "seldom paid"],
)
def test_a_few_states_of_memory_stand_for_all(terms):
    note = callable_note(
        tuple(np.arange(1, 37) / 12), **{"coupon": 0.008, "coupon_level": 0.8, "knock_in": 0.6} | terms
    )
    case = note, mg.Merton(sigma=0.25, rate=0.03), (85, 85)
    part, quote = part_of(*case), mg.price(*case, tol=1e-2)
    assert with_fewer_states(part, 1e-2).fine.claim.layers < part.claim.layers / 2
    assert abs(quote.price - callable_notes.with_doubt(*case)[0][0]) <= quote.error <= 1e-2


def test_so_they_do_with_uneven_and_missed_coupons():
    terms = {
        "coupon": tuple(np.linspace(0.002, 0.02, 20)),
        "missed_coupons": 0.03,
        "coupon_level": 0.8,
        "knock_in": 0.6,
    }
    case = callable_note(tuple(np.arange(1, 21) / 12), **terms), mg.Merton(sigma=0.25, rate=0.03), (85, 85)
    quote = mg.price(*case, tol=1e-2)
    assert with_fewer_states(part_of(*case), 1e-2)
    assert abs(quote.price - fourier_claims.dated(*case)[0]) <= quote.error <= 1e-2


@pytest.mark.slow
def test_random_notes_meet_the_tolerance():
    cases = callable_notes.draw(150, seed=1)
    values, doubts = np.array([callable_notes.with_doubt(*case) for case in cases])[:, :, 0].T
    quotes = mg.price_many(cases)
    assert all(quote.converged for quote in quotes) and np.median(doubts) < 5e-5
    assert (np.abs([quote.price for quote in quotes] - values) <= 1e-3 + doubts).all()


def products(schedule, maturity):
    note = {"notional": 100, "initial": (100, 100), "maturity": maturity, "coupon": 0.03, "coupon_level": 0.8}
    note |= {"memory": True, "knock_in": 0.7}
    for typed in ("observation_times", "knock_in_times", "issuer_call_times"):
        times = dict.fromkeys(("observation_times", "knock_in_times", "issuer_call_times"), "monthly")
        yield mg.WorstOfNote(**note, **times | {typed: schedule})
    yield mg.WorstOfNote(**note, observation_times="monthly", call_level=1, knock_in_times=schedule)
    put = {"payoff": "put-on-min", "strike": 100, "maturity": maturity}
    yield mg.Option(**put, barrier=mg.Barrier(lower=75, times=schedule))
    barrier = mg.Barrier(lower=75, times="monthly")
    yield mg.Option(**put, barrier=barrier, exercise="bermudan", exercise_times=listed(schedule, maturity))


def listed(schedule, maturity):
    return [maturity - k / 12 for k in range(4)][::-1] if isinstance(schedule, str) else schedule


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decimals", [5, 15])
def test_typed_and_named_schedules_agree_for_every_product(seed, decimals):
    """With a dividend on a date, which must come before all else on it however each time is rounded."""
    maturity = round(np.random.default_rng(seed).uniform(0.28, 0.33), 3)
    exact = listed("monthly", maturity)
    typed = [round(time, decimals) for time in exact]
    prices = []
    for schedule, paid in (("monthly", exact[1]), (typed, exact[1]), ("monthly", typed[1])):
        model = replace(PLAIN, cash_dividends=([(paid, 3)], []))
        cases = [(own, model, (82, 95)) for own in products(schedule, maturity)]
        prices.append([quote.price for quote in mg.price_many(cases, tol=0.01)])
    assert prices[1] == pytest.approx(prices[0], abs=0.01) and prices[2] == pytest.approx(prices[0], abs=0.01)


@pytest.mark.parametrize(
    "terms",
    [
        {
            "payoff": "worst-of-note",
            "notional": 100,
            "coupon": 0.03,
            "coupon_level": 0.8,
            "memory": "yes",
            "knock_in": 0.7,
        }
        | dict.fromkeys(("observation_times", "knock_in_times", "issuer_call_times"), ...),
        {"payoff": "put", "strike": 100, "barrier_lower1": 80, "barrier_times": ...},
        {"payoff": "put", "strike": 100, "exercise": "bermudan", "exercise_times": ...},
    ],
)
def test_dates_tenors_and_frequencies_agree_on_a_calendar(terms):
    market = mg.Market(text="valuation_date = 2026-12-21\nrate = 0.03\nassets.A = { spot = 90, sigma = 0.3 }\n")
    schedules = "quarterly", "every 3m", "3m 6m 9m 1y", "2027-03-21 2027-06-21 2027-09-21 2027-12-21"
    row, dated = terms | {"asset1": "A", "start": "2026-12-21", "maturity": "1y", "calendar": "XNYS"}, set()
    for first in range(len(schedules)):
        columns = [name for name, own in terms.items() if own is ...]
        dated.add(market.contract(**row | {name: schedules[(first + k) % 4] for k, name in enumerate(columns)})[0])
    assert len(dated) == 1
