import itertools
import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from benchmarks import suites
from merton_gpu.model import INPUTS

from ..helpers import ONLY_PRICES, THREE, THREE_SPOTS, barrier_option, component, moved, numbers, option, phoenix
from ..references import fourier_claims, greeks, peers, simulation

CENT = 1e-2
CALM = replace(THREE, jump_intensity=0)
NOTE = phoenix(initial=(100, 102, 97), maturity=0.75, memory=False)
SKEW = mg.LocalVol(times=(3.0,), prices=[(50, 80, 100, 130)], values=[(0.38, 0.27, 0.21, 0.17)])
CURVED = replace(
    CALM,
    sigma=(0.2, 0.3, mg.Curve(times=(0.3, 1.0), values=(0.32, 0.25))),
    rate=mg.Curve(times=(0.4, 1.0), values=(0.02, 0.04)),
)
PER_ASSET = "sigma", "dividend", "jump_mean", "jump_vol", "cash_dividends"


def of_assets(model, order):
    fields = {name: tuple(getattr(model, name)[k] for k in order) for name in PER_ASSET}
    for name in ("rho", "jump_rho"):
        matrix = np.array(getattr(model, name))[np.ix_(order, order)]
        fields[name] = matrix if len(order) > 2 else matrix[0, 1]
    return mg.Merton(rate=model.rate, jump_intensity=model.jump_intensity, **fields)


@pytest.mark.parametrize(
    ("product", "model"),
    [
        (option(), THREE),
        (option("call-on-min", weights=(1.1, 0.9, 1)), CURVED),
        (option("call-on-max", digital=10), THREE),
        (barrier_option("put-on-max", lower=(70, None, 80), upper=(None, 140, None), times=(0.5, 1), rebate=2), CALM),
        (barrier_option(lower=(75, 70, 80), knock="in", times=(0.5, 1)), CALM),
        (NOTE, CURVED),
        (replace(NOTE, memory=True, coupon_level=0.9, maturity=0.5), THREE),
        (replace(NOTE, issuer_call_times=(0.25,), call_level=math.inf, coupon=0.03, maturity=0.5), CALM),
        # A singular matrix leaves the jumps no part of their own, and so soon they are not smoothed.
        (option("call-on-max", maturity=0.1), replace(THREE, jump_rho=((1, 0.6, 0), (0.6, 1, 0.799), (0, 0.799, 1)))),
    ],
)
def test_prices_and_greeks_against_a_fourier_series(product, model):
    right, quote = fourier_claims.dated(product, model, THREE_SPOTS), mg.price(product, model, THREE_SPOTS)
    assert quote.converged and quote.price == pytest.approx(right[0], abs=CENT)
    verdicts = greeks.judge([greeks.row_of(quote)], [dict(zip(greeks.ON_THREE, right, strict=True))])
    assert len(verdicts) == 10 and max(own.miss for own in verdicts) <= 1


@pytest.mark.parametrize(
    ("product", "model"),
    [
        (option("basket-put", weights=(0.5, 0.2, 0.3)), THREE),
        (option("call-on-average", digital=10), THREE),
        pytest.param(
            option(),
            replace(CALM, rho=((1, 0.6, 0.8), (0.6, 1, 0), (0.8, 0, 1))),
            marks=[pytest.mark.slow, ONLY_PRICES],
        ),
        (replace(NOTE, knock_in=0.75, knock_in_times="daily"), THREE),
        (replace(NOTE, knock_in_times="maturity"), replace(THREE, sigma=(SKEW,) * 3)),
    ],
)
def test_prices_against_simulation(product, model):
    simulate = simulation.simulate_option if isinstance(product, mg.Option) else simulation.simulate
    (right, deviation), quote = simulate(product, model, THREE_SPOTS, 2**22), mg.price(product, model, THREE_SPOTS)
    assert not quote.shortfall and deviation < 0.3 * CENT and abs(quote.price - right) <= CENT + 3 * deviation


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in suites.SUITES if name.startswith("three")])
def test_a_sample_of_the_sweep(name):
    draw, reference = suites.SUITES[name]
    cases = [case for case in draw(0)[::9] if np.linalg.eigvalsh(case[1].rho)[0] > 0.01]
    values, doubts = np.array([reference(*case) for case in cases]).swapaxes(0, 1)
    found = suites.Suite(cases, values, doubts, "simulation" in name)
    verdict = suites.judge(found, mg.price_many(cases, tol=2 * CENT), 2 * CENT)
    assert not verdict.flagged and np.isfinite(verdict.misses).sum() >= 10 and np.nanmax(verdict.misses) <= 1


def test_a_spread_is_the_first_less_the_other_two():
    call, put = (mg.price(option(f"spread-{side}", strike=5), THREE, (210, 104, 101)) for side in ("call", "put"))
    forward = np.dot((210, -104, -101), np.exp(np.negative(THREE.dividend))) - 5 * math.exp(-THREE.rate)
    assert call.price - put.price == pytest.approx(forward, abs=call.error + put.error) and put.price > 10


def test_andersen_and_broadies_bermudan():
    """Their 95% interval, in Management Science 50 (2004), table 2."""
    call = option("call-on-max", maturity=3, exercise="bermudan", exercise_times=tuple(np.arange(1, 10) / 3))
    model = mg.Merton(sigma=(0.2, 0.2, 0.2), rho=0.0, rate=0.05, dividend=(0.1, 0.1, 0.1))
    assert 18.661 < mg.price(call, model, (100, 100, 100)).price < 18.699


@pytest.mark.slow
@pytest.mark.parametrize("payoff", ["put-on-min", "put-on-average", "call-on-max"])
def test_americans_against_quantlib(payoff):
    """Its error is of first order in the step, and of second in the cell. The European's is taken from it."""
    model = replace(CALM, dividend=(0.07, 0.06, 0.08)) if "call" in payoff else CALM
    american, european = option(payoff, exercise="american"), option(payoff)
    coarse, fine = (
        np.subtract(*(peers.quantlib_price(own, model, THREE_SPOTS, "Fdndim", *grid) for own in (american, european)))
        for grid in ((35, 25), (50, 50))
    )
    exact, premium = simulation.simulate_option(european, model, THREE_SPOTS, 2**23)[0], 2 * fine - coarse
    assert premium > 10 * CENT
    assert mg.price(american, model, THREE_SPOTS).price == pytest.approx(exact + premium, abs=CENT)


DIVIDENDS = replace(THREE, sigma=(0.2, SKEW, 0.25), cash_dividends=(((0.3, 2.0),), (), ((0.6, 3.0),)))


@pytest.mark.parametrize("idle", range(3))
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_an_idle_asset_gives_the_price_on_two(idle, exercise):
    kept, terms = [k for k in range(3) if k != idle], {"exercise": exercise, "payoff": "basket-put", "maturity": 0.7}
    three = mg.price(option(weights=0.5 * (np.arange(3) != idle), **terms), DIVIDENDS, THREE_SPOTS)
    two = mg.price(
        option(weights=(0.5, 0.5), **terms), of_assets(DIVIDENDS, kept), np.take(THREE_SPOTS, kept), tol=2e-3
    )
    assert three.price == pytest.approx(two.price, abs=CENT)
    assert three.delta == pytest.approx(np.insert(two.delta, idle, 0), abs=2e-3)


def test_an_asset_that_is_never_the_worst_gives_the_note_on_two():
    note = replace(NOTE, knock_in_times=None, memory=True)
    three = mg.price(replace(note, initial=(100, 102, 1)), THREE, THREE_SPOTS)
    two = mg.price(replace(note, initial=(100, 102)), of_assets(THREE, [0, 1]), THREE_SPOTS[:2], tol=2e-3)
    assert three.price == pytest.approx(two.price, abs=CENT)


@pytest.mark.parametrize("kind", ["note", "continuous", "bermudan"])
def test_permuting_the_assets_changes_nothing(kind):
    def priced(order):
        def own(values):
            return tuple(values[k] for k in order)

        product = {
            "note": replace(NOTE, initial=own(NOTE.initial)),
            "continuous": barrier_option(terms={"maturity": 0.7}, lower=own((70, None, 65))),
            "bermudan": option(weights=own((1, 0.9, 1.1)), exercise="bermudan", exercise_times=(0.5,), maturity=0.7),
        }[kind]
        quote = mg.price(product, of_assets(DIVIDENDS, order), own(THREE_SPOTS), tol=2 * CENT)
        return quote.price, *np.take(quote.delta, np.argsort(order))

    spread = np.ptp([priced(order) for order in list(itertools.permutations(range(3)))[::2]], axis=0)
    assert spread[0] <= 2 * CENT and spread[1:].max() <= 4e-3


@pytest.mark.parametrize("product", [option(), replace(NOTE, maturity=0.5)], ids=["european", "note"])
def test_every_sensitivity_against_differences_of_a_fourier_series(product):
    found, step = mg.sensitivities(product, THREE, THREE_SPOTS), 1e-3
    for name, number in INPUTS[3]:
        up, down = (
            fourier_claims.dated(product, moved(THREE, name, number, own), THREE_SPOTS, 0.7)[0] for own in (step, -step)
        )
        assert component(found, name, number) == pytest.approx((up - down) / (2 * step), rel=0.05, abs=0.03), name


def test_the_outlook_the_fair_coupon_and_an_implied_correlation():
    note = replace(NOTE, knock_in_times="maturity", maturity=0.5)
    called = fourier_claims.dated(
        option("call-on-min", digital=1, maturity=0.25, weights=100 / np.array(note.initial)), CALM, THREE_SPOTS
    )
    assert mg.outlook(note, CALM, THREE_SPOTS).called[0] == pytest.approx(called[0] * math.exp(0.01), abs=1e-3)
    coupon = mg.implied(note, CALM, THREE_SPOTS, 98, solve_for="coupon")
    assert fourier_claims.dated(replace(note, coupon=coupon), CALM, THREE_SPOTS)[0] == pytest.approx(98, abs=CENT)
    target, elsewhere = fourier_claims.dated(option(), CALM, THREE_SPOTS)[0], moved(CALM, "rho", 2, -0.3)
    found = mg.implied(option(), elsewhere, THREE_SPOTS, target, solve_for="rho23")
    assert found == pytest.approx(0.35, abs=0.01)


def test_a_surface_and_its_slice():
    surface = mg.solve(option(), CALM, ((90, 110), (95, 105), (101, 101)))
    for spot in ((92, 96, 101), THREE_SPOTS):
        assert surface(*spot) == pytest.approx(fourier_claims.dated(option(), CALM, spot)[0], abs=CENT)


def test_threads_that_share_a_solve_change_no_bit():
    one, two = (mg.price(NOTE, THREE, THREE_SPOTS, method=mg.Method(nodes=48, steps=6), workers=own) for own in (1, 2))
    assert (numbers(one) == numbers(two)).all()


def test_a_grid_beyond_the_memory_is_refused_before_it_is_allocated():
    tracemalloc.start()
    with pytest.raises(mg.SolverError, match="not enough memory for 2048 × 2048 × 2048 nodes"):
        mg.price(option(), THREE, THREE_SPOTS, method=mg.Method(nodes=2048, steps=4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mg.reference_price(option(), THREE, THREE_SPOTS), "three assets"),
        (lambda: mg.price(option(), THREE, THREE_SPOTS, method=mg.Method.series()), "three assets"),
        (lambda: mg.price(option(), THREE, THREE_SPOTS, method=mg.Method.paper(s_max=500)), "three assets"),
        (lambda: mg.price(option(), THREE, (*THREE_SPOTS, 100)), "fourth asset"),
        (lambda: phoenix(initial=(1, 2, 3, 4)), "fourth asset"),
        (lambda: mg.price(option(), THREE, (100, 100)), "each of the model's three assets"),
        (lambda: mg.price(phoenix(), THREE, THREE_SPOTS), "initial.*each of the model's three assets"),
        (lambda: replace(THREE, rho=-0.6), r"least eigenvalue.*-0\.2.*nearest.*-0\.4999"),
        (lambda: replace(THREE, jump_rho=((1, 0.5, 0), (0.4, 1, 0), (0, 0, 1))), "must equal jump_rho"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(mg.InputError, match=message):
        call()
