"""Levels that are watched every day, priced on far fewer dates. The references watch every one."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from benchmarks import suites
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.contracts.thinning import Spacing, watch_of
from merton_gpu.driver import thinning
from merton_gpu.driver.routes import Settings, solve_all
from merton_gpu.driver.thinning import with_fewer_dates

from ..helpers import EQUITY, PLAIN, barrier_option, moved, order, part_of, phoenix
from ..references import callable_notes, contracts, fourier_claims, one_asset

CENT, SPOT = 1e-2, (100, 100)
WEEKDAYS = contracts.business_days(np.random.default_rng(0), 1)


def put(times="daily", maturity=1.0, level=70, **barrier):
    terms = {"weights": (1, 0), "maturity": maturity}
    return barrier_option("basket-put", terms, **{"lower": (level, None), "times": times} | barrier)


def is_thinned(product, model=EQUITY, spot=SPOT, tol=CENT):
    parts = [part.contract for part in parts_of(at_spot(product, model, spot)) if part.contract.claim]
    return any(with_fewer_dates(part, part.tolerance(tol)) for part in parts)


def test_the_error_is_of_order_one_and_a_half_in_the_interval():
    """A shift of the level alone would leave the order one."""
    watch, exact = watch_of(part_of(put(), PLAIN, SPOT), 1.0), fourier_claims.dated(put(), PLAIN, SPOT)[0]
    claims = [watch.thinned(watch.dates(1 / count)).contract for count in (8, 16, 32)]
    errors = [own.values[0] - exact for own in solve_all(claims, Settings.checked(tol=2e-5))]
    assert order(errors) == pytest.approx(1.5, abs=0.25) and abs(errors[0]) < 0.02


def test_equal_gaps_are_their_own_spacing():
    assert Spacing.of(np.full(50, 0.02)) == pytest.approx((0.02, 0, 0), abs=1e-12)


THINNED = {
    "down and out": (put(), EQUITY),
    "down and in": (put(knock="in"), EQUITY),
    "up and out, with a rebate": (put(level=None, upper=(135, None), rebate=5), EQUITY),
    "both sides": (put(upper=(140, None)), EQUITY),
    "business days": (put(WEEKDAYS, WEEKDAYS[-1]), PLAIN),
    "curves": contracts.under_curves([(put(), EQUITY, SPOT)])[0][:2],
    "a note": (phoenix(initial=100, knock_in=0.7, knock_in_times="daily"), EQUITY),
    "a live note": (phoenix(initial=100, maturity=1.6, knock_in_times="daily", missed_coupons=0.02), EQUITY),
}


@pytest.mark.parametrize(("product", "model"), THINNED.values(), ids=THINNED)
def test_against_a_fourier_series_on_every_date(product, model):
    quote, exact = mg.price(product, model, SPOT, tol=CENT), fourier_claims.dated(product, model, SPOT)
    assert is_thinned(product, model) and abs(quote.price - exact[0]) <= quote.error <= CENT
    assert sum(quote.budget) == pytest.approx(quote.error) and not quote.message
    assert quote.delta[0] == pytest.approx(exact[1], abs=2e-3)
    assert quote.gamma[0][0] == pytest.approx(exact[3], rel=0.05, abs=1e-4)


@pytest.mark.slow
def test_two_assets_against_a_fourier_series_on_every_date():
    times = tuple(np.arange(1, 127) / 252)
    case = phoenix(maturity=0.5, knock_in=0.7, knock_in_times=times), replace(EQUITY, rho=0.8), (98, 103)
    quote = mg.price(*case, tol=CENT)
    assert is_thinned(*case) and abs(quote.price - fourier_claims.dated(*case)[0]) <= quote.error <= CENT


@pytest.mark.parametrize("paid", [0.3, 0.305, 0.33, 0.5])
def test_a_dividend_counts_from_the_true_date_that_first_sees_it(paid):
    case = put(), replace(PLAIN, cash_dividends=([(paid, 0.7)], [])), SPOT
    quote = mg.price(*case, tol=CENT)
    assert is_thinned(*case) and abs(quote.price - one_asset.with_doubt(*case)[0][0]) <= quote.error <= CENT


def test_a_level_moves_by_the_local_volatility_beside_it():
    skew = mg.LocalVol(times=[1], prices=[40, 100, 200], values=[[0.4, 0.2, 0.14]])
    case = put(), replace(PLAIN, sigma=(skew, 0.3)), SPOT
    quote = mg.price(*case, tol=CENT)
    assert is_thinned(*case) and abs(quote.price - one_asset.with_doubt(*case)[0][0]) <= quote.error <= CENT


def test_vega_includes_the_move_of_the_level():
    up, down = (fourier_claims.dated(put(), moved(PLAIN, "sigma", 0, step), SPOT)[0] for step in (2e-3, -2e-3))
    assert mg.sensitivities(put(), PLAIN, SPOT, tol=CENT).sigma[0] == pytest.approx((up - down) / 4e-3, rel=0.01)


BUNCHED = tuple(day / 252 for day in range(1, 253) if day % 63 < 30 or day == 252)
NOT_THINNED = {
    "a spot beside the level": (put(level=97), EQUITY),
    "dates in bunches": (put(BUNCHED), EQUITY),
    "a late start": (put(tuple(np.arange(126, 253) / 252)), EQUITY),
    "an early end": (put(tuple(np.arange(1, 200) / 252)), EQUITY),
    "a strong drift": (put(level=90), replace(PLAIN, sigma=(0.03, 0.3), rate=-0.1)),
    "many jumps": (put(), replace(EQUITY, jump_intensity=30, jump_mean=(-0.01, 0), jump_vol=(0.02, 0.02))),
}


@pytest.mark.parametrize(("product", "model"), NOT_THINNED.values(), ids=NOT_THINNED)
def test_every_date_is_kept_where_the_expansion_fails(product, model):
    quote = mg.price(product, model, SPOT, tol=CENT)
    assert not is_thinned(product, model) and quote.converged
    assert quote.price == pytest.approx(fourier_claims.dated(product, model, SPOT)[0], abs=CENT)


@pytest.mark.parametrize(
    ("level", "memory", "is_expected"),
    [(0.695, True, True), (0.702, False, True), (0.72, True, True), (0.702, True, False)],
)
def test_the_level_may_not_move_past_one_on_which_a_watched_layer_steps(level, memory, is_expected):
    terms = {"knock_in": 0.7, "knock_in_times": "daily", "call_level": np.inf, "issuer_call_times": "quarterly"}
    case = phoenix(initial=100, coupon_level=level, memory=memory, **terms), PLAIN, SPOT
    quote = mg.price(*case, tol=CENT)
    assert is_thinned(*case) == is_expected
    assert abs(quote.price - callable_notes.with_doubt(*case, 384)[0][0]) <= quote.error <= CENT


def test_early_exercise_and_fixed_numerics_keep_every_date():
    assert not is_thinned(replace(put(), exercise="bermudan", exercise_times="monthly"))
    assert mg.price(put(), PLAIN, SPOT, method=mg.Method(nodes=24, steps=4)).steps >= 252


def test_a_pair_that_misses_gives_way_to_a_finer_one_and_then_to_every_date(monkeypatch):
    pair, spacings = thinning._pair, []

    def always_missing(*given):
        found = pair(*given)
        spacings.append(found and found.spacing)
        return found and replace(found, floor=1.01 * CENT)

    monkeypatch.setattr(thinning, "_pair", always_missing)
    quote = mg.price(put(maturity=2), PLAIN, SPOT, tol=CENT)
    assert spacings[1] < spacings[0] / 1.4 and spacings[-1] is None and quote.steps == 504
    assert abs(quote.price - fourier_claims.dated(put(maturity=2), PLAIN, SPOT)[0]) <= quote.error <= CENT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["daily, one asset", "daily, dividends and skews"])
def test_a_sweep(name):
    draw, reference = suites.SUITES[name]
    cases = [case for case in draw(1) if is_thinned(*case)][:16]
    found = suites.Suite(cases, *np.array([reference(*case) for case in cases]).swapaxes(0, 1))
    verdict = suites.judge(found, mg.price_many(cases, tol=CENT), CENT)
    assert np.isfinite(verdict.misses).sum() >= 14 and not verdict.flagged and np.nanmax(verdict.misses) <= 1


@pytest.mark.parametrize("paid", np.arange(5) / 5)
def test_a_tall_step_on_every_date_with_a_dividend_between_two(paid):
    """Its cells are nearly as wide as a day's deviation, so the error can swing with the level's place in its cell."""
    call = barrier_option(
        "basket-call", {"weights": (1, 0), "maturity": 0.57}, lower=(58, None), upper=(116, None), times="daily"
    )
    case = call, replace(PLAIN, sigma=(0.217, 0.3), cash_dividends=([((68 + paid) / 252, 1.8)], [])), (101.3, 100)
    exact = one_asset.with_doubt(*case)[0][0]
    for tol in (3e-3, 1e-3):
        quote = mg.price(*case, tol=tol)
        assert abs(quote.price - exact) <= quote.error <= tol
