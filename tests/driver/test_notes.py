"""Worst-of notes against their term sheets, followed path by path and by Fourier series."""

import math
from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu.contracts.claims import CASH, Box, Claim, Flow, Payment

from ..helpers import EQUITY, PLAIN, barrier_option, option, phoenix
from ..references import fourier_claims
from ..references.simulation import simulate

SPOT = (98, 94)
STEPS = (1.0, 0.9, 0.85, 0.8)
NOTES = {
    "memory": phoenix(),
    "no memory, geared, paid late": phoenix(memory=False, strike=0.8, payment_lag=0.1, knock_in_times="maturity"),
    "step-down": phoenix(coupon_level=STEPS, call_level=STEPS, bonus=0.1, coupon=(0.01, 0.02, 0.03, 0.04)),
    "live": phoenix(maturity=0.7, knocked_in=True, missed_coupons=0.04, call_level=(math.inf, 1, 1)),
    "levels that coincide": phoenix(coupon_level=0.8, knock_in=0.8, strike=0.8),
    "called below its knock-in": phoenix(coupon_level=0.5, call_level=(2, 0.7, 2, 0.7), knock_in=0.8),
}


@pytest.mark.parametrize("note", NOTES.values(), ids=NOTES)
def test_against_fourier_series(note):
    quote, exact = mg.price(note, EQUITY, SPOT), fourier_claims.dated(note, EQUITY, SPOT)
    assert abs(quote.price - exact[0]) <= 1e-3 and quote.delta == pytest.approx(exact[1:3], abs=2e-3)
    assert quote.theta == pytest.approx(exact[6], rel=0.05, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("note", [*NOTES.values(), phoenix(knock_in_times="daily")], ids=[*NOTES, "daily"])
def test_against_a_simulation_of_the_term_sheet(note):
    mean, error = simulate(note, EQUITY, SPOT, 2**22)
    assert abs(mg.price(note, EQUITY, SPOT, tol=3e-3).price - mean) < 3e-3 + 4 * error < 0.03


def test_a_reverse_convertible_is_a_bond_less_a_knock_in_put():
    note = phoenix(coupon_level=0, call_level=math.inf, memory=False, knock_in_times=None, initial=(100, 1e-3))
    bond = 100 * math.exp(-0.05) + sum(2 * math.exp(-0.05 * time) for time in (0.25, 0.5, 0.75, 1))
    put = mg.price(
        barrier_option("basket-put", {"weights": (1, 0)}, lower=(60, None), knock="in"), EQUITY, (80, 94), tol=1e-4
    )
    assert mg.price(note, EQUITY, (80, 94)).price == pytest.approx(bond - put.price, abs=1e-3)


def test_an_observation_today_is_settled_by_the_spot():
    note = phoenix(
        observation_times=(-0.25, 0, 0.5, 1), coupon=(0.5, 0.02, 0.02, 0.02), missed_coupons=0.04, payment_lag=0.1
    )
    later, paid = phoenix(observation_times=(0.5, 1), payment_lag=0.1), math.exp(-0.05 * 0.1)
    called = mg.price(note, EQUITY, (100, 120))
    assert (called.price, called.delta) == (pytest.approx(106 * paid), (0, 0))
    assert mg.sensitivities(note, EQUITY, (100, 120)).rate == pytest.approx(-0.1 * called.price)
    on_level, below = ((70, 90), later, 6 * paid), ((69, 90), replace(later, missed_coupons=0.06), 0)
    surface = mg.solve(note, EQUITY, ((65, 105), (85, 105)), tol=2e-2)
    for spot, rest, cash in (on_level, below):
        exact = cash + fourier_claims.dated(rest, EQUITY, spot)[0]
        assert mg.price(note, EQUITY, spot, tol=1e-2).price == pytest.approx(exact, abs=1e-2)
        assert surface(*spot) == pytest.approx(exact, abs=2e-2)
    assert surface(101, 101) == pytest.approx(called.price, rel=1e-15)


@pytest.mark.parametrize(("spot", "paid"), [((57, 100), 57), ((58, 100), 110), ((80, 90), 112), ((100, 100), 102)])
def test_at_maturity(spot, paid):
    """0.57 × 100 is below 57 in floating point."""
    assert mg.price(phoenix(maturity=0, knock_in=0.57, bonus=0.1), PLAIN, spot).price == pytest.approx(paid)


def test_a_worthless_asset_leaves_its_delta():
    quote = mg.price(phoenix(), PLAIN, (0, 100), tol=1e-2)
    assert quote.price == pytest.approx(0, abs=1e-2) and quote.delta[0] == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
def test_five_years_of_daily_dates_lie_between_weekly_and_continuous_watching():
    quotes = [
        mg.price(phoenix(maturity=5, knock_in_times=own), EQUITY, SPOT, tol=3e-4) for own in ("weekly", "daily", None)
    ]
    weekly, daily, always = (quote.price for quote in quotes)
    assert (daily - always) / (weekly - always) == pytest.approx(math.sqrt(52 / 252), abs=0.05)


def accrual(maturity, times, pay=1):
    rules = [mg.Rule(on=own, when="worst > 0.9", pay=pay) for own in (times, "maturity")]
    return mg.Terms(notional=1, initial=(100, 100), maturity=maturity, rules=rules)


def both_above(time):
    low, high = (
        mg.reference_price(option("call-on-min", strike=90 + step, maturity=time), EQUITY, SPOT)
        for step in (-1e-3, 1e-3)
    )
    return (low - high) / 2e-3


@pytest.mark.parametrize(
    ("maturity", "times"),
    [(1, (0.25, 0.5)), (1, (0.5, 1)), (1, (-0.5, -0.25, 0.5)), (1, (-1, 0, 0.25, 0.5)), (0, (-1, 0))],
    ids=["to come", "at maturity", "past", "today", "expiring"],
)
def test_a_new_product_needs_only_its_rules(maturity, times):
    exact = sum(both_above(time) for time in (*times, maturity) if time >= 0)
    assert mg.price(accrual(maturity, times), EQUITY, SPOT).price == pytest.approx(exact, abs=1e-5)


def test_a_new_product_may_be_worth_less_than_nothing():
    owed, exact = accrual(1.0, (0.5,), pay=-1), -both_above(0.5) - both_above(1)
    assert mg.price(owed, EQUITY, SPOT).price == pytest.approx(exact, abs=1e-5)
    assert mg.solve(owed, EQUITY, ((90, 110), (90, 110)), tol=1e-3)(*SPOT) == pytest.approx(exact, abs=1e-3)


PAID, KEPT = ((Payment(1.0),),), ((Flow(1.0, 0),),)


@pytest.mark.parametrize(
    ("claim", "message"),
    [
        (Claim(PAID, ((1.5, KEPT),)), "rise from today to its maturity"),
        (Claim(PAID, ((0.0, KEPT),)), "rise from today"),
        (Claim(PAID, ((0.6, KEPT), (0.5, KEPT))), "rise from today"),
        (Claim(PAID, ((0.5, ((Flow(1.0, 1),),)),)), "only the 1 layers"),
        (Claim(PAID, holdings=(1.0, 1.0)), "holdings"),
        (Claim(PAID, ((0.5, ((Flow(2.0, 0, is_positive_part=True),),)),)), "flow"),
        (Claim(PAID, ((0.5, ((Flow(math.inf, CASH),),)),)), "finite"),
        (Claim(PAID, barriers=Box.of([None], [120]), surviving=frozenset([0])), "lower ones"),
    ],
)
def test_a_claim_that_would_be_mispriced_is_refused(claim, message):
    with pytest.raises(mg.InputError, match=message):
        claim.check(1.0, is_european=True)
