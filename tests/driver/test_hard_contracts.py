"""Each kind of input on which option pricers are known to fail, and the limits."""

import math
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.payoffs import ON_SEVERAL_ASSETS
from merton_gpu.support import limits

from ..helpers import JUMPY, ONLY_PRICES, PLAIN, numbers, option, run_python
from ..references.contracts import extreme

TWINS = {
    "sigma": (0.25, 0.25),
    "rho": 1,
    "dividend": (0, 0),
    "jump_mean": (-0.1, -0.1),
    "jump_vol": (0.2, 0.2),
    "jump_rho": 1,
}

# Changes to the option, changes to the model, and the spot.
KINDS = {
    "expiry today": ({"maturity": 0}, {}, (104, 97)),
    "expiry in an hour": ({"maturity": 1 / 8760}, {}, (100.1, 99.9)),
    "expiry in a second": ({"maturity": 3e-8}, {}, (100, 100)),
    "expiry in decades": ({"maturity": 40}, {}, (104, 97)),
    "no volatility": ({}, {"sigma": (0, 0)}, (104, 97)),
    "nothing random": ({}, {"sigma": (0, 0), "jump_intensity": 0}, (104, 97)),
    "nothing random, on the kink": (
        {},
        {"sigma": (0, 0), "jump_intensity": 0, "rate": 0, "dividend": (0, 0)},
        (100, 100),
    ),
    "one asset without volatility": ({}, {"sigma": (0.3, 0)}, (104, 97)),
    "tiny volatility": ({}, {"sigma": (2e-4, 3e-3)}, (104, 97)),
    "volatility above 100%": ({"maturity": 3}, {"sigma": (1.5, 2.0)}, (104, 97)),
    "drift dominating": (
        {"maturity": 8, "strike": 600},
        {"sigma": (0.004, 0.01), "rate": 0.25, "jump_intensity": 0},
        (90, 102),
    ),
    "correlation 1": ({}, {"rho": 1}, (104, 97)),
    "correlation -1": ({}, {"rho": -1}, (104, 97)),
    "jump correlation 1": ({}, {"jump_rho": 1}, (104, 97)),
    "both correlations -1": ({}, {"rho": -1, "jump_rho": -1}, (104, 97)),
    "opposite correlations": ({}, {"rho": 1, "jump_rho": -1}, (104, 97)),
    "jumps on a line, little diffusion": (
        {"maturity": 0.1},
        {"sigma": (0.1, 0.15), "jump_vol": (0.3, 0.25), "jump_rho": 1},
        (104, 97),
    ),
    "twins": ({}, TWINS, (100, 100)),
    "near twins": ({}, TWINS | {"sigma": (0.25, 0.251), "rho": 0.9999}, (100, 100.1)),
    "tiny frequent jumps": (
        {},
        {"jump_intensity": 500, "jump_mean": (-0.002, 0.001), "jump_vol": (0.008, 0.01)},
        (104, 97),
    ),
    "rare huge jumps": (
        {"maturity": 0.2},
        {"jump_intensity": 0.01, "jump_mean": (-2.5, 1.0), "jump_vol": (0.5, 0.2)},
        (104, 97),
    ),
    "jumps of fixed size": ({}, {"jump_mean": (-0.3, 0.2), "jump_vol": (0, 0), "jump_intensity": 2}, (104, 97)),
    "fixed jumps near expiry": (
        {"maturity": 0.004},
        {"jump_mean": (-0.05, -0.2), "jump_vol": (0, 0), "jump_intensity": 5},
        (104, 97),
    ),
    "fixed jumps alone": ({}, {"sigma": (0, 0), "jump_vol": (0, 0)}, (104, 95)),
    "jumps of size zero": ({}, {"jump_intensity": 1500, "jump_mean": (0, 0), "jump_vol": (0, 0)}, (104, 97)),
    "jumps on one asset": ({}, {"jump_mean": (0, -0.2), "jump_vol": (0, 0.3)}, (104, 97)),
    "zero strike": ({"strike": 0}, {}, (104, 97)),
    "negative strike": ({"strike": -35}, {}, (104, 97)),
    "tiny units": ({"strike": 1e-30}, {}, (1.04e-30, 0.97e-30)),
    "huge units": ({"strike": 1e30}, {}, (1.04e30, 0.97e30)),
    "far from the strike": ({}, {}, (3e4, 3.1e4)),
    "far from each other": ({}, {}, (3e-4, 120)),
    "a spot of zero": ({}, {}, (0, 97)),
    "all zero": ({"strike": 0}, {}, (0, 0)),
    "a weight of zero": ({"weights": (0, 1)}, {}, (104, 97)),
    "negative rates": ({"maturity": 5}, {"rate": -0.06, "dividend": (-0.03, 0)}, (104, 97)),
}


def assert_well_formed(quote):
    assert np.isfinite(numbers(quote)).all() and math.copysign(1, quote.price) == 1


UNSMOOTHED = (
    *("nothing random, on the kink", "correlation -1", "both correlations -1", "opposite correlations"),
    *("jumps on a line, little diffusion", "fixed jumps alone"),
)
"""Some gamma of these is pursued to the limits, and then flagged."""


def marked(kinds):
    return [pytest.param(kind, marks=[ONLY_PRICES, pytest.mark.slow] * (kind in UNSMOOTHED)) for kind in kinds]


@pytest.mark.parametrize("kind", marked(KINDS))
def test_every_payoff_is_right_at_the_default_tolerance(kind):
    terms, changes, spot = KINDS[kind]
    cases = [(option(payoff, **terms), replace(JUMPY, **changes), spot) for payoff in ON_SEVERAL_ASSETS]
    for case, quote in zip(cases, mg.price_many(cases), strict=True):
        assert_well_formed(quote)
        assert quote.price == pytest.approx(mg.reference_price(*case), abs=at_spot(*case).tolerance(None)), case[
            0
        ].payoff


@pytest.mark.parametrize(
    "kind",
    marked(kind for kind in KINDS if kind not in ("tiny frequent jumps", "expiry in decades", "volatility above 100%")),
)
def test_american_exercise_is_bounded_by_the_european_and_its_carry(kind):
    terms, changes, spot = KINDS[kind]
    case = option("put-on-average", **terms), replace(JUMPY, **changes), spot
    tol, european = 10 * at_spot(*case).tolerance(None), mg.reference_price(*case)
    quote = mg.price(replace(case[0], exercise="american"), *case[1:], tol=tol)
    assert_well_formed(quote)
    carry = case[0].maturity * (abs(case[1].rate * case[0].strike) + 0.04 * sum(spot))
    assert european - tol <= quote.price <= european + carry + tol


@pytest.mark.slow
@ONLY_PRICES
def test_an_american_put_with_nothing_random_is_exercised_at_the_best_time():
    times = np.linspace(0, 30, 300_001)
    best = (100 * np.exp(-0.03 * times) - 80 * np.exp(-0.08 * times)).max()
    model = mg.Merton(sigma=(0, 0), rho=0, rate=0.03, dividend=(0.08, 0.08))
    assert mg.price(option("put-on-average", maturity=30, exercise="american"), model, (80, 80)).price == pytest.approx(
        best, abs=1e-3
    )


def test_greeks_at_a_spot_of_zero_are_the_limits():
    at_zero = mg.price(option("basket-put"), JUMPY, (0, 97), tol=1e-4)
    values = [mg.reference_price(option("basket-put"), JUMPY, (s, 97)) for s in (0, 0.01, 0.02)]
    assert at_zero.delta[0] == pytest.approx((values[1] - values[0]) / 0.01, abs=1e-3)
    assert at_zero.gamma[0][0] == pytest.approx(np.diff(values, 2)[0] / 1e-4, abs=1e-3)


@pytest.mark.slow
def test_no_price_in_the_whole_valid_range_is_both_wrong_and_trusted(monkeypatch):
    monkeypatch.setattr(limits, "REFINED_WORK", 2e8)  # Giving up sooner keeps this quick.
    cases = extreme(200, seed=5)
    with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
        quotes = mg.price_many(cases)
    assert np.mean([not quote.shortfall for quote in quotes]) > 0.9
    for case, quote in zip(cases, quotes, strict=True):
        assert_well_formed(quote)
        assert ("was not met" in quote.message or "may be off" in quote.message) != quote.converged
        if not quote.shortfall:
            assert quote.price == pytest.approx(mg.reference_price(*case), abs=at_spot(*case).tolerance(None)), case


@pytest.mark.parametrize(
    ("terms", "model", "tol", "reason"),
    [
        (option(), JUMPY, 1e-15, "was not met"),
        (option(exercise="american"), PLAIN, 1e-9, "limit on work"),
        # One jump takes the second price to the strike, where nothing blurs the kink.
        (option(strike=108.3), replace(JUMPY, sigma=(0, 0), jump_vol=(0, 0)), 1e-4, "more than 1024 nodes"),
        (option(maturity=100), replace(PLAIN, sigma=(5, 5)), None, "further than the grid can reach"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_met_is_flagged_with_its_reason(terms, model, tol, reason):
    with pytest.warns(mg.AccuracyWarning, match=reason):
        quote = mg.price(terms, model, (95, 105), tol=tol)
    assert not quote.converged and reason in quote.message and quote.error > (tol or 1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on address space")
@pytest.mark.slow
def test_under_a_memory_and_time_cap_nothing_is_killed():
    result = run_python(
        "import resource, merton_gpu as mg; from tests.helpers import *\n"
        "mg.price(option(), JUMPY, (95, 105))\n"
        "size = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + 200 * 2**20\n"
        "resource.setrlimit(resource.RLIMIT_AS, (size, size)); resource.setrlimit(resource.RLIMIT_CPU, (100, 100))\n"
        "for method in (mg.Method(nodes=2048, steps=4), mg.Method.paper(nodes=500, s_max=500)):\n"
        "    try: mg.price(option(), JUMPY, (95, 105), method=method, workers=1)\n"
        "    except (mg.SolverError, mg.InputError) as error: print(error)\n"
        "print(mg.price(option(), JUMPY, (95, 105), tol=1e-13, workers=1).converged)"
    )
    fixed, algorithm, converged = result.stdout.splitlines()
    assert "not enough memory" in fixed and "GiB" in algorithm and converged == "False"
