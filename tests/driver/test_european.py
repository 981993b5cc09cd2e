import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.reference.put_on_min import put_on_min_price
from merton_gpu.study.sets import SETS

from ..helpers import JUMPY, KNOWN_PRICES, PLAIN, numbers, option
from ..references.contracts import mild, typical


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("payoff", KNOWN_PRICES)
def test_the_papers_sets_meet_each_tolerance(payoff, tol):
    for parameters, known in zip(SETS, KNOWN_PRICES[payoff], strict=True):
        quote = mg.price(
            parameters.option(payoff), parameters.model, (0.9 * parameters.strike, 1.1 * parameters.strike), tol=tol
        )
        assert quote.converged and quote.error <= tol
        assert quote.price == pytest.approx(known, abs=tol)


@pytest.mark.parametrize(("tol", "count"), [(1e-2, 100), (1e-3, 50), (1e-4, 12)])
@pytest.mark.slow
def test_a_slice_of_the_random_sweep(tol, count):
    cases = typical(count) + mild(count)
    quotes = mg.price_many(cases, tol=tol)
    assert [quote.price for quote in quotes] == pytest.approx([mg.reference_price(*case) for case in cases], abs=tol)


@pytest.mark.parametrize(
    ("payoff", "published"),
    [("call-on-min", 2.9340), ("put-on-min", 3.5224), ("call-on-max", 8.0701), ("put-on-max", 1.2181)],
)
def test_haugs_table(payoff, published):
    """Haug, The Complete Guide to Option Pricing Formulas (1998), as tabulated in QuantLib's tests."""
    model = mg.Merton(sigma=(0.11, 0.16), rho=0.63, rate=0.05, dividend=(0.06, 0.09))
    assert mg.price(option(payoff, strike=98, maturity=0.5), model, (100, 105), tol=1e-5).price == pytest.approx(
        published, abs=1e-4
    )


@pytest.mark.parametrize(("kind", "signs"), [("basket", (1, 1)), ("spread", (1, -1))])
def test_put_call_parity(kind, signs):
    call, put = (
        mg.price(option(f"{kind}-{side}", strike=40, weights=(0.7, 0.3)), JUMPY, (95, 105), tol=1e-4)
        for side in ("call", "put")
    )
    forward_deltas = np.multiply(signs, (0.7, 0.3)) * np.exp(-np.array(JUMPY.dividend))
    assert call.price - put.price == pytest.approx(forward_deltas @ (95, 105) - 40 * np.exp(-JUMPY.rate), abs=2e-4)
    assert np.subtract(call.delta, put.delta) == pytest.approx(forward_deltas, abs=1e-5)


def reference_greeks(terms, model, spot):
    h, dt = 0.02, 1e-5
    v = mg.reference_price(terms, model, (spot[0] + h * np.array([[-1], [0], [1]]), spot[1] + h * np.array([-1, 0, 1])))
    cross = (v[2, 2] - v[2, 0] - v[0, 2] + v[0, 0]) / (4 * h * h)
    gamma = [[np.diff(v[:, 1], 2)[0] / h**2, cross], [cross, np.diff(v[1], 2)[0] / h**2]]
    sooner, later = (
        mg.reference_price(replace(terms, maturity=terms.maturity + move), model, spot) for move in (-dt, dt)
    )
    return [(v[2, 1] - v[0, 1]) / (2 * h), (v[1, 2] - v[1, 0]) / (2 * h)], gamma, (sooner - later) / (2 * dt)


def test_greeks_against_derivatives_of_the_reference():
    at_the_money = [
        (option(payoff, maturity=maturity), JUMPY, (100, 101))
        for payoff in ("put-on-min", "call-on-max")
        for maturity in (0.02, 1)
    ]
    cases = mild(20, seed=6) + typical(6, seed=6) + at_the_money
    for case, quote in zip(cases, mg.price_many(cases, tol=1e-4), strict=True):
        delta, gamma, theta = reference_greeks(*case)
        assert quote.delta == pytest.approx(delta, abs=1e-4)
        np.testing.assert_allclose(quote.gamma, gamma, atol=1e-4)
        assert quote.theta == pytest.approx(theta, abs=1e-2)


def test_a_price_does_not_depend_on_its_neighbours_or_on_threads():
    cases = mild(30, seed=8) + mild(5, 8, "american") + mild(5, 8, "bermudan")
    together = mg.price_many(cases, tol=1e-2, workers=2)
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda case: mg.price(*case, tol=1e-2, workers=1), cases))
    assert [(q.nodes, q.steps) for q in together] == [(q.nodes, q.steps) for q in alone]
    np.testing.assert_allclose(list(map(numbers, together)), list(map(numbers, alone)), rtol=0, atol=1e-11)


@pytest.mark.parametrize("parameters", SETS, ids=lambda s: s.name)
def test_a_surface_meets_its_tolerance_all_over_the_region(parameters):
    surface = mg.solve(parameters.option(), parameters.model, parameters.region, tol=1e-3)
    assert surface.converged and surface.error <= 1e-3
    assert (surface.s1[0], surface.s1[-1]) == (surface.s2[0], surface.s2[-1]) == parameters.region[0]
    between = np.linspace(*parameters.region[0], 47)
    for s1, s2, values in (
        (surface.s1, surface.s2, surface.values),
        (between, between, surface(between[:, None], between)),
    ):
        np.testing.assert_allclose(
            values,
            put_on_min_price(parameters.model, parameters.strike, parameters.maturity, s1[:, None], s2),
            atol=1e-3,
            rtol=0,
        )


def test_surfaces_of_every_payoff():
    side = np.linspace(70, 140, 6)
    for terms, model, _ in mild(20, seed=9):
        surface = mg.solve(terms, model, ((70, 140), (70, 140)), tol=3e-3)
        np.testing.assert_allclose(
            surface(side[:, None], side), mg.reference_price(terms, model, (side[:, None], side)), atol=3e-3, rtol=0
        )


def test_a_surfaces_greeks_are_the_references():
    surface = mg.solve(option("call-on-max"), replace(JUMPY, rho=0.9), ((80, 120), (70, 130)), tol=1e-4)
    i, j = len(surface.s1) // 3, len(surface.s2) // 2
    delta, gamma, _ = reference_greeks(surface.option, surface.model, (surface.s1[i], surface.s2[j]))
    np.testing.assert_allclose(surface.delta[:, i, j], delta, atol=1e-4)
    np.testing.assert_allclose(surface.gamma[:, :, i, j], gamma, atol=1e-4)
    assert not surface.exercise_region.any()


@pytest.mark.parametrize(
    "point", [(79, 100), (100, 131), (np.nan, 100), ([90, 200], 100), ("a", 100), ([90, 91], [90, 91, 92])]
)
def test_a_surface_refuses_points_outside_it(point):
    with pytest.raises(mg.InputError, match=r"s[12]"):
        mg.solve(option(), PLAIN, ((80, 120), (70, 130)), tol=0.1)(*point)


def test_inputs_and_results_survive_pickling():
    terms = option(exercise="bermudan", exercise_times=[0.5])
    items = (
        terms,
        JUMPY,
        mg.Method.paper(s_max=500),
        mg.price(terms, JUMPY, (95, 105), tol=0.1),
        mg.sensitivities(option(), PLAIN, (95, 105), tol=0.1),
    )
    assert pickle.loads(pickle.dumps(items)) == items
    surface = mg.solve(terms, JUMPY, ((80, 120), (80, 120)), tol=0.1)
    assert pickle.loads(pickle.dumps(surface))(95, 105) == surface(95, 105)
    assert str(pickle.loads(pickle.dumps(mg.InputError("rho", 2, "no")))) == "rho = 2: no"


def test_price_many_takes_any_iterable_and_shows_progress(capsys):
    assert mg.price_many([]) == []
    quotes = mg.price_many(((option(), PLAIN, np.array([s, 100])) for s in (90, 110)), tol=0.1, progress=True)
    assert quotes[0].price > quotes[1].price
    assert "100%" in capsys.readouterr().err
