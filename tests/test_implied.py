from dataclasses import replace

import pytest

import merton_gpu as mg

from .helpers import EQUITY, PLAIN, barrier_option, option, phoenix
from .references import fourier_claims

SPOT = (100, 95)


@pytest.mark.parametrize(
    ("name", "value"), [("rho", -0.73), ("rho", 0.995), ("rho", 0.5), ("sigma1", 0.61), ("sigma2", 0.03)]
)
def test_a_plain_european(name, value):
    change = {"rho": {"rho": value}, "sigma1": {"sigma": (value, 0.3)}, "sigma2": {"sigma": (0.2, value)}}[name]
    price = mg.reference_price(option(), replace(EQUITY, **change), SPOT)
    assert mg.implied(option(), EQUITY, SPOT, price, solve_for=name) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("product", [phoenix(maturity=0.5), barrier_option(lower=(70, 70), times=(0.5,), knock="in")])
def test_any_product(product):
    price = fourier_claims.dated(product, replace(PLAIN, sigma=(0.2, 0.37)), SPOT)[0]
    assert mg.implied(product, PLAIN, SPOT, price, "sigma2", tol=3e-3) == pytest.approx(0.37, abs=3e-4)


def test_a_price_out_of_reach_is_told_the_range():
    low, high = (mg.reference_price(option(), replace(PLAIN, rho=rho), SPOT) for rho in (1, -1))
    with pytest.raises(mg.InputError, match=f"rho from -1 to 1 gives prices from {low:.6g} to {high:.6g}"):
        mg.implied(option(), PLAIN, SPOT, 50)


def test_an_input_that_the_price_cannot_tell():
    alone = option("basket-put", weights=(1, 0))
    with pytest.raises(mg.InputError, match="cannot be told"):
        mg.implied(alone, PLAIN, SPOT, mg.reference_price(alone, PLAIN, SPOT))
