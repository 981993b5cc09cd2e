from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import merton_gpu as mg
from merton_gpu.reference.put_on_min import bivariate_normal, put_on_min_price
from merton_gpu.study.sets import SETS

from ..helpers import JUMPY, KNOWN_PRICES, PLAIN, option, swapped
from ..references.contracts import extreme, typical


@pytest.mark.parametrize("payoff", KNOWN_PRICES)
def test_known_prices_of_the_papers_sets(payoff):
    prices = [mg.reference_price(s.option(payoff), s.model, (0.9 * s.strike, 1.1 * s.strike)) for s in SETS]
    assert prices == pytest.approx(KNOWN_PRICES[payoff], abs=1e-9)


def test_the_mixture_agrees_with_appendix_b():
    for terms, model, spot in typical(40, seed=1):
        formula = put_on_min_price(model, 100, terms.maturity, *spot)
        assert mg.reference_price(option(maturity=terms.maturity), model, spot) == pytest.approx(formula, abs=1e-10)


@pytest.mark.parametrize("point", [(0.3, -1.2, 0.6), (0.0, 0.7, -0.8), (0.0, 0.0, 0.5), (-2.0, 0.0, 0.1)])
def test_bivariate_normal(point):
    h, k, rho = point
    assert bivariate_normal(h, k, rho) == pytest.approx(
        multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf([h, k]), abs=1e-7
    )


@pytest.mark.parametrize(
    ("spot", "published"), [((100, 90), 12.02172742565), ((100, 100), 5.978528810579), ((90, 100), 2.021727425648)]
)
def test_benchop_problem_6(spot, published):
    """von Sydow et al., "BENCHOP - The BENCHmarking project in option pricing" (2015)."""
    model = mg.Merton(sigma=(0.15, 0.15), rho=0.5, rate=0.03)
    assert mg.reference_price(option("spread-call", strike=0), model, spot) == pytest.approx(published, abs=1e-9)


@pytest.mark.parametrize("rho", [-1, -0.999999, 0.3, 0.999999, 1])
def test_margrabes_formula(rho):
    deviation = np.sqrt(0.2**2 + 0.3**2 - 2 * rho * 0.2 * 0.3)
    d = np.log(100 / 97) / deviation + deviation / 2
    price = mg.reference_price(option("spread-call", strike=0), replace(PLAIN, rho=rho), (100, 97))
    assert price == pytest.approx(100 * norm.cdf(d) - 97 * norm.cdf(d - deviation), abs=1e-10)


def test_a_basket_with_two_kinks_against_direct_integration():
    def integrand(z):
        return max(100 - 50 * np.exp(0.03 + 0.2 * z) - 45 * np.exp(0.005 - 0.3 * z), 0) * norm.pdf(z)

    direct = np.exp(-0.05) * quad(integrand, -3, 3, epsabs=1e-12, epsrel=1e-12, limit=500)[0]
    assert mg.reference_price(option("put-on-average"), replace(PLAIN, rho=-1), (100, 90)) == pytest.approx(
        direct, abs=1e-9
    )


def test_parities_tie_all_ten_payoffs_together():
    for terms, model, spot in typical(6, seed=2):

        def value(payoff, terms=terms, model=model, spot=spot, strike=100):
            return mg.reference_price(option(payoff, maturity=terms.maturity, strike=strike), model, spot)

        first, second = np.array(spot) * np.exp(-np.array(model.dividend) * terms.maturity)
        cash, lesser = 100 * np.exp(-model.rate * terms.maturity), first - value("spread-call", strike=0)
        forwards = {"on-min": lesser, "on-max": first + second - lesser, "on-average": (first + second) / 2}
        for kind, forward in forwards.items():
            assert value(f"call-{kind}") - value(f"put-{kind}") == pytest.approx(forward - cash, abs=1e-9)
        for kind, forward in {"basket": first + second, "spread": first - second}.items():
            assert value(f"{kind}-call") - value(f"{kind}-put") == pytest.approx(forward - cash, abs=1e-9)


@pytest.mark.slow
def test_conditioning_on_either_asset_gives_the_same_price_over_the_whole_range():
    for terms, model, spot in extreme(150, seed=3):
        mirror = replace(terms, weights=terms.weights[::-1])
        if terms.payoff.startswith("spread"):
            mirror = replace(
                mirror, payoff="spread-put" if "call" in terms.payoff else "spread-call", strike=-terms.strike
            )
        scale = max(abs(terms.strike), *np.multiply(spot, terms.weights))
        price = mg.reference_price(terms, model, spot)
        assert mg.reference_price(mirror, swapped(model), spot[::-1]) == pytest.approx(
            price, rel=1e-10, abs=1e-11 * scale
        )


def test_poisson_weights_do_not_underflow():
    idle = replace(PLAIN, jump_intensity=800)
    assert mg.reference_price(option(), idle, (100, 100)) == pytest.approx(
        mg.reference_price(option(), PLAIN, (100, 100)), abs=1e-9
    )


def test_spots_broadcast():
    prices = mg.reference_price(option(), JUMPY, (np.array([[90], [110]]), [80, 100, 120]))
    assert prices.shape == (2, 3)
    assert prices[1, 2] == pytest.approx(mg.reference_price(option(), JUMPY, (110, 120)), abs=1e-13)


def test_early_exercise_is_refused():
    with pytest.raises(mg.InputError, match="only european"):
        mg.reference_price(option(exercise="american"), JUMPY, (100, 100))
