from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu.model import INPUTS, RANGES

from .helpers import JUMPY, PLAIN, component, moved, option
from .references.contracts import mild, typical


def assert_matches_the_reference(terms, model, spot):
    risk, step = mg.sensitivities(terms, model, spot, tol=1e-4), 1e-6
    for name, asset in INPUTS[2]:
        value, (low, high) = component(model, name, asset), RANGES[name]
        down, up = -step * (value > low), step * (value < high)
        below, above = (mg.reference_price(terms, moved(model, name, asset, move), spot) for move in (down, up))
        assert component(risk, name, asset) == pytest.approx((above - below) / (up - down), abs=1e-2), (name, asset)


@pytest.mark.parametrize("case", mild(10, seed=13) + typical(2, seed=14), ids=lambda case: case[0].payoff)
@pytest.mark.slow
def test_european_sensitivities_against_the_reference(case):
    assert_matches_the_reference(*case)


@pytest.mark.parametrize(
    "changes",
    [
        {"rho": 1},
        {"rho": -1},
        {"jump_rho": 1},
        {"jump_rho": 0, "rho": 0},
        {"sigma": (0, 0.3)},
        {"jump_vol": (0, 0.1)},
        {"jump_intensity": 0},
    ],
    ids=str,
)
def test_at_the_limit_of_a_parameter(changes):
    assert_matches_the_reference(option("spread-call", strike=5), replace(JUMPY, **changes), (100, 97))


def test_a_model_without_jumps():
    assert_matches_the_reference(option(), PLAIN, (95, 105))


@pytest.mark.parametrize(
    "terms",
    [
        option(exercise="american"),
        option("put-on-max", exercise="american"),
        option(exercise="bermudan", exercise_times=(0.3, 0.6)),
    ],
    ids=["american", "ridge", "bermudan"],
)
def test_early_exercise_against_wide_differences_of_prices(terms):
    risk, step = mg.sensitivities(terms, JUMPY, (95, 105), tol=3e-3), 0.02
    for name, asset in (("sigma", 0), ("rho", 0), ("dividend", 1), ("jump_mean", 0)):
        below, above = (
            mg.price(terms, moved(JUMPY, name, asset, move), (95, 105), tol=2e-3).price for move in (-step, step)
        )
        assert component(risk, name, asset) == pytest.approx((above - below) / (2 * step), rel=0.01, abs=0.1)


@pytest.mark.parametrize("terms", [option(exercise="american"), option(maturity=0)])
def test_an_exercised_option_has_none(terms):
    risk = mg.sensitivities(terms, JUMPY, (40, 130), tol=1e-2)
    assert [component(risk, *one) for one in INPUTS[2]] == [0] * 12


def test_fixed_numerics_and_what_is_refused():
    fixed, refined = (
        mg.sensitivities(option(), JUMPY, (95, 105), **how) for how in ({"method": mg.Method(nodes=80, steps=80)}, {})
    )
    assert fixed.sigma == pytest.approx(refined.sigma, abs=0.02)
    for method in (mg.Method(dtype="float32"), mg.Method.paper(s_max=500)):
        with pytest.raises(mg.InputError, match="sensitivities need"):
            mg.sensitivities(option(), JUMPY, (95, 105), method=method)
