"""Three axes on a card."""

from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu import backends

from ...helpers import THREE, THREE_SPOTS, barrier_option, numbers, option, phoenix

SKEW = mg.LocalVol(times=(1.0,), prices=[(60, 100, 140)], values=[(0.32, 0.22, 0.18)])
NOTE = phoenix(initial=(100, 100, 100), maturity=0.5)
SMALL = mg.Method(nodes=10, steps=3)
CASES = {
    "european": (option(), THREE),
    "american, dividend": (
        option("put-on-average", exercise="american"),
        replace(THREE, cash_dividends=((), (), ((0.4, 3.0),))),
    ),
    "bermudan": (option("call-on-max", exercise="bermudan", exercise_times=(0.5,)), THREE),
    "continuous barrier": (barrier_option(lower=(70, None, 75), rebate=1), THREE),
    "callable, skew": (replace(NOTE, issuer_call_times=(0.25,)), replace(THREE, sigma=(0.2, 0.3, SKEW))),
}


@pytest.mark.parametrize("name", CASES)
def test_every_back_end_gives_numpys_numbers(backend, name):
    ours, right = (mg.price(*CASES[name], THREE_SPOTS, method=SMALL, backend=own) for own in (backend, "numpy"))
    assert numbers(ours) == pytest.approx(numbers(right), rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(("dtype", "allowed"), [("float64", 1e-9), ("float32", 1e-3)])
def test_and_by_exponentials(backend, dtype, allowed):
    case = option(digital=10), replace(THREE, jump_rho=0.3), THREE_SPOTS
    ours, right = mg.price(*case, tol=0.5, method=mg.Method(dtype=dtype), backend=backend), mg.price(*case, tol=0.5)
    assert ours.steps == 1 and ours.price == pytest.approx(right.price, abs=allowed)


def test_and_the_adjoints(backend):
    ours, right = (mg.sensitivities(NOTE, THREE, THREE_SPOTS, method=SMALL, backend=own) for own in (backend, "numpy"))
    assert (*ours.sigma, *ours.rho[2], *ours.jump_vol) == pytest.approx((*right.sigma, *right.rho[2], *right.jump_vol))


def test_unlike_solves_share_the_launches_of_one_graph(card):
    def counted(cases):
        card.counts.clear()
        quotes = mg.price_many(cases, method=mg.Method(nodes=8, steps=6), backend=backends.RESIDENT, workers=1)
        return [quote.price for quote in quotes], card.counts.copy()

    cases = [(*own, THREE_SPOTS) for own in CASES.values()]
    (together, counts), alone = counted(cases), [counted([case]) for case in cases]
    assert together == pytest.approx([prices[0] for prices, _ in alone], rel=1e-12)
    assert counts["kernel lockstep"] == max(own["kernel lockstep"] for _, own in alone)
    assert 0 < counts["graphs run"] < counts["kernel lockstep"] / 4


@pytest.mark.slow
def test_revaluation_reads_the_same_points(backend):
    model = replace(THREE, jump_intensity=0)
    moves = [(replace(model, rate=0.045), (95.0, 105.0, 99.0)), (model, (103.0, 107.0, 104.0))]
    ours, right = (
        mg.revalue(option(digital=10), model, THREE_SPOTS, moves, tol=0.2, backend=own) for own in (backend, "numba")
    )
    assert ours.profits == pytest.approx(right.profits, abs=1e-8) and abs(right.profits).min() > 1e-2
