import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.benchmark import books
from merton_gpu.driver.gradient import values_of
from merton_gpu.model import INPUTS, moved
from merton_gpu.stepping import adjoint, loop

from ..helpers import JUMPY, PLAIN, component, option
from ..references import boundary, contracts, fourier, fourier_claims, greeks, one_asset

SPOT = (95, 105)
SKEW = mg.LocalVol(times=(0.4, 1), prices=(60, 80, 95, 110, 130), values=((0.38, 0.29, 0.24, 0.2, 0.19),) * 2)
RAGGED = mg.LocalVol(times=(0.5, 1), prices=((100,), (70, 90, 120)), values=((0.3,), (0.36, 0.3, 0.27)))
CURVES = replace(
    JUMPY,
    sigma=(mg.Curve(times=(0.3, 2), values=(0.25, 0.2)), 0.3),
    rate=mg.Curve(times=(0.6, 2), values=(0.03, 0.05)),
    cash_dividends=(((0.45, 2.0),), ()),
)
NOTE = mg.WorstOfNote(
    notional=100,
    initial=(100, 100),
    maturity=1,
    observation_times="quarterly",
    coupon=0.03,
    coupon_level=0.75,
    call_level=1.05,
    memory=True,
    knock_in=0.65,
    knock_in_times="monthly",
)
CALLABLE = replace(NOTE, call_level=np.inf, issuer_call_times="quarterly", memory=False)
AMERICAN = option(exercise="american")
CASES = {
    "american": (AMERICAN, JUMPY),
    "ridge": (option("put-on-max", exercise="american"), JUMPY),
    "bermudan, curves": (option(exercise="bermudan", exercise_times=(0.3, 0.6)), CURVES),
    "american, curves": (AMERICAN, CURVES),
    "rebate": (option(barrier=mg.Barrier(lower=(70, 70), rebate=3)), JUMPY),
    "american barrier": (replace(AMERICAN, barrier=mg.Barrier(upper=(130, None))), JUMPY),
    "call, linear part out": (option("basket-call", maturity=4), JUMPY),
    "note": (NOTE, JUMPY),
    "note, paid at the end": (replace(NOTE, payment_times=(1, 1, 1, 1.5), funding_spread=0.02), JUMPY),
    "callable, continuous": (replace(CALLABLE, knock_in_times=None), JUMPY),
    "local volatility": (NOTE, replace(JUMPY, sigma=(SKEW, RAGGED))),
}


def gradient(risk):
    return np.array([component(risk, *one) for one in INPUTS[2]])


def difference(price, model, one, bump=2e-3):
    return (price(moved(model, one, bump)) - price(moved(model, one, -bump))) / (2 * bump)


@pytest.mark.parametrize("name", CASES)
def test_against_bumps_with_the_same_nodes_and_steps(name):
    (terms, model), method = CASES[name], mg.Method(nodes=64, steps=96)
    bumped = [difference(lambda own: mg.price(terms, own, SPOT, method=method).price, model, one) for one in INPUTS[2]]
    assert gradient(mg.sensitivities(terms, model, SPOT, method=method)) == pytest.approx(bumped, rel=0.02, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [NOTE, CALLABLE, replace(NOTE, payment_lag=0.25), option(barrier=mg.Barrier(lower=(75, 80), times="weekly"))],
    ids=["note", "callable", "lag", "weekly"],
)
def test_against_fourier_series(terms):
    risk = mg.sensitivities(terms, JUMPY, SPOT)
    exact = [difference(lambda own: fourier_claims.dated(terms, own, SPOT)[0], JUMPY, one) for one in INPUTS[2]]
    assert not risk.message and gradient(risk) == pytest.approx(exact, rel=0.01, abs=0.02)


def with_knot_moved(table, row, knot, amount):
    values = [list(own) for own in table.values]
    values[row][knot] += amount
    return replace(table, values=values)


def by_knots(price, table, bump=2e-3):
    knots = [(row, knot) for row, own in enumerate(table.values) for knot in range(len(own))]
    return np.array(
        [price(with_knot_moved(table, *own, bump)) - price(with_knot_moved(table, *own, -bump)) for own in knots]
    ) / (2 * bump)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"exercise": "american"},
        {"barrier": mg.Barrier(lower=(75, None))},
        {"barrier": mg.Barrier(lower=(75, None), times="monthly")},
    ],
    ids=["european", "american", "continuous", "monthly"],
)
def test_each_local_volatility_against_another_solver(changes):
    terms, model = option("basket-put", weights=(1, 0), **changes), replace(PLAIN, sigma=(SKEW, 0.3))
    exact = by_knots(lambda own: one_asset.with_doubt(terms, replace(model, sigma=(own, 0.3)), SPOT)[0][0], SKEW)
    first, second = (risk := mg.sensitivities(terms, model, SPOT)).local_vol
    assert second is None and first.shape == (2, 5) and first.sum() == pytest.approx(risk.sigma[0])
    assert first.ravel() == pytest.approx(exact, abs=0.02 * np.abs(exact).max())


def test_two_tables_with_jumps_against_bumps():
    terms, model = CASES["local volatility"]
    risk, method = mg.sensitivities(terms, model, SPOT), mg.Method(nodes=64, steps=96)
    assert [len(row) for row in risk.local_vol[1]] == [1, 3] and risk == mg.sensitivities(terms, model, SPOT)
    for asset, table in enumerate(model.sigma):

        def price(own, asset=asset):
            sigma = (own, RAGGED) if asset == 0 else (SKEW, own)
            return mg.price(terms, replace(model, sigma=sigma), SPOT, method=method).price

        bumped = by_knots(price, table)
        assert np.hstack(risk.local_vol[asset]) == pytest.approx(bumped, abs=0.02 * np.abs(bumped).max())
        assert len(bumped) == len(values_of(table))


def test_no_wave_grows_beside_a_ridge_on_a_fine_grid():
    terms = option("put-on-max", maturity=0.19, exercise="american")
    coarse, fine = (
        mg.sensitivities(terms, JUMPY, (114, 88), method=mg.Method(nodes=own, steps=own)) for own in (48, 192)
    )
    assert gradient(fine) == pytest.approx(gradient(coarse), rel=0.03, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "one"), [(78, ("jump_mean", 0)), (61, ("jump_mean", 1))])
def test_an_americans_few_steps_leave_an_error_of_second_order(row, one):
    """Extrapolated at first order, two levels agree on these while both are beyond the allowance."""
    terms, model, spot = books.desk(200, 2, "american")[row]
    exact = difference(lambda own: fourier.with_doubt(terms, own, spot, 512)[0][0], model, one, bump=0.01)
    assert mg.sensitivities(terms, model, spot).jump_mean[one[1]] == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_sensitivities_beside_an_exercise_boundary_keep_their_allowances_or_say_so():
    cases = boundary.aimed(12, 0, nearest=0.02, furthest=0.2)
    verdicts = greeks.judge(greeks.columns_of(cases), [boundary.qdfp_greeks(*case) for case in cases])
    own = [one for one in verdicts if one.greek.startswith("d_")]
    assert len(own) == 48 and not [one for one in own if one.miss > 1 and not one.is_owned_up]
    assert sum(one.is_owned_up for one in own) < 12


@pytest.mark.parametrize("row", [41, 61])
def test_a_bermudan_beside_a_continuous_barrier(row):
    """The first is so near that its chance to survive falls as 1 / √t. The other's first levels are too coarse to show
    their order."""
    terms, model, spot = contracts.coinciding(200, 5)[row]
    exact = difference(lambda own: one_asset.with_doubt(terms, own, spot)[0][0], model, ("rate", None))
    assert mg.sensitivities(terms, model, spot).rate == pytest.approx(exact, rel=0.05)


def test_huge_jumps_that_never_come_do_not_move_the_grid():
    terms = option("basket-call", maturity=0.06, weights=(0.6, 0.4))
    model = replace(PLAIN, sigma=(0.2, 0.53), rho=-0.8, jump_mean=(0.2, 4.5), jump_vol=(0.3, 0.3))
    exact, found = (mg.sensitivities(terms, model, (80.5, 122), method=own) for own in (mg.Method.series(), None))
    assert gradient(found) == pytest.approx(gradient(exact), rel=0.02, abs=0.01)


def test_the_jump_mesh_is_refined_for_its_bends():
    """A coarse mesh prices this digital, and leaves its derivative by a jump volatility equally wrong on every grid."""
    terms, model, spot = books.barriers(20, 0)[13]
    exact = difference(lambda own: fourier_claims.dated(terms, own, spot)[0], model, ("jump_vol", 0))
    assert mg.sensitivities(terms, model, spot).jump_vol[0] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("name", ["american, curves", "american barrier", "callable, continuous", "local volatility"])
def test_checkpoints_and_back_ends_change_nothing(name, monkeypatch):
    def solved(kept, backend):
        monkeypatch.setattr(adjoint, "_KEPT_AT_ONCE", kept)
        monkeypatch.setattr(loop, "_programs", loop._Programs())
        adjoint.adjoint_of.cache_clear()
        return gradient(mg.sensitivities(*CASES[name], SPOT, tol=0.1, backend=backend))

    whole = solved(10**6, "numba")
    assert solved(1, "numba").tolist() == whole.tolist()
    assert solved(1, "numpy") == pytest.approx(whole, rel=1e-6, abs=1e-6)


@pytest.mark.gpu
@pytest.mark.parametrize("path", ["cuda-resident", "cuda-libraries"])
@pytest.mark.parametrize(
    ("name", "route", "settings"),
    [
        ("ridge", "quadrature", {"method": mg.Method(nodes=14, steps=20)}),
        ("bermudan, curves", "mesh", {"method": mg.Method(nodes=12, steps=6)}),
        pytest.param("callable, continuous", "quadrature", {"tol": 1.0}, marks=pytest.mark.slow),
        pytest.param("local volatility", "mesh", {"tol": 1.0}, marks=pytest.mark.slow),
    ],
)
def test_a_card_gives_the_cpus(any_card, take_route, path, name, route, settings):
    take_route(route)
    theirs, ours = (mg.sensitivities(*CASES[name], SPOT, backend=own, **settings) for own in (path, "numba"))
    assert gradient(theirs) == pytest.approx(gradient(ours), rel=1e-6, abs=1e-6)


def test_memory_grows_as_the_root_of_the_steps():
    def peak(steps):
        tracemalloc.start()
        mg.sensitivities(AMERICAN, PLAIN, SPOT, method=mg.Method(nodes=96, steps=steps), backend="numba")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(1600) < 4.5 * peak(100)


def test_any_scheme_gives_them():
    found = [
        gradient(mg.sensitivities(AMERICAN, JUMPY, SPOT, method=mg.Method(scheme=own, nodes=40, steps=30)))
        for own in ("mcs2", "cnfi")
    ]
    assert found[1] == pytest.approx(found[0], rel=0.01)
