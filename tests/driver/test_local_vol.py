import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ncx2

import merton_gpu as mg
from merton_gpu.benchmark import books, scenarios
from merton_gpu.planning import solves

from ..helpers import EQUITY, PLAIN, barrier_option, moved, numbers, option, phoenix, rows_of, run_cli
from ..references import contracts, fourier_claims, local_vol_peers, local_vol_simulation, one_asset

SKEW = mg.LocalVol(
    times=(0.4, 2), prices=(40, 70, 100, 135), values=((0.45, 0.33, 0.18, 0.15), (0.38, 0.28, 0.17, 0.14))
)
SMILE = mg.LocalVol(times=(0.7,), prices=(50, 90, 120, 200), values=((0.5, 0.3, 0.24, 0.3),))
SKEWED = replace(EQUITY, sigma=(SKEW, SMILE))
SPOT = (98.0, 103.0)


def flat(value):
    return mg.LocalVol(times=(0.5, 1), prices=(50, 150), values=((value, value),) * 2)


def on_first(right, **terms):
    return option(f"basket-{right}", weights=(1, 0), **terms)


def test_the_table_is_scipys_pchip_in_logarithms_and_flat_beyond_its_ends():
    prices = np.geomspace(5, 900, 60)
    for time in (0.1, 0.4, 0.5, 9):
        assert SKEW(time, prices) == pytest.approx(local_vol_simulation.volatilities(SKEW, time, prices), rel=1e-12)
    assert pickle.loads(pickle.dumps(SKEWED)) == SKEWED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": (40, 70, 60, 135)}, "must rise, but 60 follows 70"),
        ({"values": ((45, 33, 18, 15),) * 2}, "values.0."),
        ({"values": ((0.2, 0.2),) * 2}, "one entry for each of the 4 prices"),
        ({"times": (2, 0.4)}, "times"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(mg.InputError, match=message):
        replace(SKEW, **change)


@pytest.mark.parametrize("payoff", ["put-on-min", "spread-call"])
def test_a_flat_table_gives_the_series(payoff):
    terms = option(payoff, strike=100 if "min" in payoff else 2)
    quote = mg.price(terms, replace(EQUITY, sigma=(flat(0.2), flat(0.3))), SPOT, tol=1e-4)
    assert quote.converged and quote.price == pytest.approx(mg.reference_price(terms, EQUITY, SPOT), abs=1e-4)


@pytest.mark.parametrize("strike", [60, 100, 140])
def test_constant_elasticity_of_variance(strike):
    """Schroder's formula. ln σ is linear in ln s, so two knots are exact."""
    beta, level, rate, maturity = 0.5, 0.25 * 100**0.5, 0.05, 1.5
    table = mg.LocalVol(times=(1,), prices=(0.5, 2000), values=([level * own ** (beta - 1) for own in (0.5, 2000)],))
    power = 2 * (1 - beta)
    scale = 2 * rate / (level**2 * power * math.expm1(rate * power * maturity))
    x, y = scale * 100**power * math.exp(rate * power * maturity), scale * strike**power
    exact = 100 * ncx2.sf(2 * y, 2 + 2 / power, 2 * x)
    exact -= strike * math.exp(-rate * maturity) * ncx2.cdf(2 * x, 2 / power, 2 * y)
    terms = on_first("call", strike=strike, maturity=maturity)
    quote = mg.price(terms, replace(PLAIN, sigma=(table, 0.3)), (100, 100), tol=1e-4)
    assert quote.converged and quote.price == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("rho", [-0.6, 0.9])
@pytest.mark.parametrize("times", [None, "quarterly", "continuous"])
def test_a_displaced_lognormal(rho, times):
    """Without carry s + 40 is lognormal, so every level and the strike move by 40."""
    prices = np.geomspace(4, 900, 200)
    tables = [mg.LocalVol(times=(1,), prices=prices, values=(own * (1 + 40 / prices),)) for own in (0.14, 0.18)]
    lognormal = mg.Merton(sigma=(0.14, 0.18), rho=rho, rate=0.03, dividend=(0.03, 0.03))

    def case(shift):
        barrier = times and mg.Barrier(lower=(70 + shift, 65 + shift), times=times, knock="in")
        return option(strike=100 + shift, barrier=barrier)

    shifted = case(40), lognormal, np.add(SPOT, 40)
    if times == "quarterly":
        exact = fourier_claims.with_doubt(*shifted)[0][0]
    else:  # A flat volatility's continuous barriers have their own closed forms.
        exact = mg.price(*shifted, tol=2e-4).price if times else mg.reference_price(*shifted)
    quote = mg.price(case(0), replace(lognormal, sigma=tables), SPOT, tol=1e-3)
    assert quote.converged and quote.price == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        on_first("put", strike=80),
        on_first("put", strike=105, exercise="american"),
        on_first("call", barrier=mg.Barrier(lower=(80, None), times="continuous")),
        on_first("put", barrier=mg.Barrier(upper=(115, None), times="continuous")),
    ],
)
def test_quantlibs_engines_on_one_asset(terms):
    model = replace(PLAIN, sigma=(SKEW, 0.3), dividend=(0.02, 0))
    coarse, fine = (local_vol_peers.on_first_asset(terms, model, 98, 800, steps) for steps in (730, 1460))
    assert mg.price(terms, model, SPOT, tol=5e-4).price == pytest.approx(2 * fine - coarse, abs=1.5e-3)


def test_quantlibs_engine_on_two_assets():
    model = replace(PLAIN, sigma=(SKEW, SMILE))
    coarse, fine = (local_vol_peers.on_the_minimum(option(), model, SPOT, nodes, 100) for nodes in (60, 120))
    assert mg.price(option(), model, SPOT).price == pytest.approx((4 * fine - coarse) / 3, abs=5e-3)


def test_a_note_with_jumps_curves_and_dividends_against_simulation():
    rate = mg.Curve(times=(0.5, 2), values=(0.02, 0.04))
    case = phoenix(knock_in_times="maturity"), replace(SKEWED, rate=rate, cash_dividends=([(0.6, 3)], [])), SPOT
    exact, deviation = local_vol_simulation.simulate(*case, paths=100_000)
    assert mg.price(*case, tol=1e-2).price == pytest.approx(exact, abs=4 * deviation) and deviation < 0.06


@pytest.mark.parametrize("spot", [20.0, 100.0, 400.0])
def test_a_rough_table_from_5_to_200_per_cent_and_spots_beyond_its_ends(spot):
    values = (2.0, 0.6, 1.1, 0.3, 0.05, 0.25, 0.08), (0.9, 1.6, 0.2, 0.4, 0.12, 0.05, 0.3)
    table = mg.LocalVol(times=(0.2, 1), prices=(30, 55, 75, 92, 104, 120, 160), values=values)
    case = on_first("put", strike=spot), replace(PLAIN, sigma=(table, 0.3)), (spot, 100)
    exact, doubt = (one_asset.as_columns(case[0], own) for own in one_asset.with_doubt(*case))
    quote = mg.price(*case, tol=spot * 1e-4)
    assert quote.converged and quote.price == pytest.approx(exact["price"], abs=spot * 1e-4 + doubt["price"])
    assert quote.message or quote.delta[0] == pytest.approx(exact["delta1"], abs=0.02)


def test_knots_finer_than_the_cells_do_not_pass_for_convergence():
    """From 64 to 112 nodes its error stays above `tol`, and hardly changes."""
    case = contracts.under_local_vol(contracts.coinciding(400, 5), 5)[310]
    exact = one_asset.as_columns(case[0], one_asset.with_doubt(*case)[0])["price"]
    assert mg.price(*case, tol=1e-3).price == pytest.approx(exact, abs=1e-3)


def test_levels_that_agree_by_chance_under_a_rough_table_are_not_believed():
    """The knock-out's error is 0.028 on 40 nodes and 0.019 on 56, which looks like the end of a fall at order four."""
    case = contracts.under_local_vol(contracts.coinciding(400, 9), 9)[319]
    exact = one_asset.as_columns(case[0], one_asset.with_doubt(*case)[0])["price"]
    assert mg.price(*case, tol=1e-2).price == pytest.approx(exact, abs=1e-2)


def test_a_strip_of_exercise_within_a_cell_of_a_barrier_is_found():
    """No node is exercised on the first levels, and all of them agree on a price that is too low."""
    case = contracts.under_local_vol(contracts.coinciding(400, 10), 10)[316]
    exact, quote = one_asset.as_columns(case[0], one_asset.with_doubt(*case)[0]), mg.price(*case)
    assert quote.price == pytest.approx(exact["price"], abs=quote.error) and quote.error < 1e-3
    assert quote.delta[0] == pytest.approx(exact["delta1"], abs=2e-3)
    assert "theta" in quote.doubts or quote.theta == pytest.approx(exact["theta"], abs=0.03)


def test_a_table_that_looks_smooth_at_one_width_of_cell_does_not_hide_an_error_in_gamma():
    case = contracts.under_local_vol(contracts.coinciding(400, 9), 9)[355]
    exact = one_asset.as_columns(case[0], one_asset.with_doubt(*case)[0])["gamma11"]
    assert mg.price(*case).gamma[0][0] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("count", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_a_slice_of_the_sweep(count):
    cases = contracts.under_local_vol(contracts.coinciding(count, 3), 3)
    for case, quote in zip(cases, mg.price_many(cases, tol=1e-2), strict=True):
        exact, doubt = (one_asset.as_columns(case[0], own)["price"] for own in one_asset.with_doubt(*case))
        assert quote.converged and quote.price == pytest.approx(exact, abs=1e-2 + doubt), case


@pytest.mark.slow
def test_a_sweep_on_two_assets_against_simulation():
    cases = contracts.under_local_vol(books.desk(8, 3), 3, 0.1)
    for case, quote in zip(cases, mg.price_many(cases, tol=1e-2), strict=True):
        exact, deviation = local_vol_simulation.simulate(*case, paths=100_000)
        assert quote.converged and quote.price == pytest.approx(exact, abs=1e-2 + 4 * deviation), case


@pytest.mark.parametrize("terms", [phoenix(maturity=0.5), option(exercise="american"), barrier_option(lower=(70, 70))])
def test_every_back_end_agrees_with_numpy(terms, backend):
    method = mg.Method(nodes=24, steps=6)
    ours, plain = (mg.price(terms, SKEWED, SPOT, method=method, backend=own) for own in (backend, "numpy"))
    assert numbers(ours) == pytest.approx(numbers(plain), abs=1e-8)


def test_the_table_stays_where_it_is_in_a_surface_and_in_delta():
    surface = mg.solve(option(), SKEWED, ((70, 130), (70, 130)), tol=1e-3)
    prices = [mg.price(option(), SKEWED, (own, 103), tol=1e-4).price for own in (75, 97, 99)]
    assert [surface(own, 103) for own in (75, 97, 99)] == pytest.approx(prices, abs=1.1e-3)
    assert mg.price(option(), SKEWED, SPOT).delta[0] == pytest.approx((prices[2] - prices[1]) / 2, abs=1e-3)


def test_the_sensitivity_sigma_is_to_a_parallel_shift():
    def shifted(step):
        table = replace(SKEW, values=np.add(SKEW.values, step))
        return one_asset.with_doubt(on_first("put"), replace(PLAIN, sigma=(table, SMILE)), SPOT)[0]

    up, down = (one_asset.as_columns(on_first("put"), shifted(step))["price"] for step in (0.005, -0.005))
    found = mg.sensitivities(on_first("put"), replace(PLAIN, sigma=(SKEW, SMILE)), SPOT)
    assert found.sigma == pytest.approx(((up - down) / 0.01, 0), rel=0.01, abs=1e-6)
    up, down = (mg.price(option(), moved(SKEWED, "rho", 0, own), SPOT, tol=1e-4).price for own in (0.02, -0.02))
    assert mg.sensitivities(option(), SKEWED, SPOT).rho == pytest.approx((up - down) / 0.04, rel=0.02)


def test_the_series_and_the_papers_method_say_why_they_refuse():
    for price in (
        mg.reference_price,
        lambda *case: mg.price(*case, method=mg.Method.paper(nodes=20, steps=10, s_max=500)),
    ):
        with pytest.raises(mg.InputError, match="local volatility"):
            price(option(), SKEWED, SPOT)


def test_the_series_flag_passes_such_rows_to_the_solver(tmp_path, capsys):
    (market := tmp_path / "market.toml").write_text(
        "rate = 0.05\n[assets.B]\nspot = 103\nsigma = 0.3\n[assets.A]\nspot = 98\n[[assets.A.local_vol]]\nuntil = 0.7\n"
        "prices = [50, 90, 120, 200]\nvalues = [0.5, 0.3, 0.24, 0.3]\n[[pairs]]\nassets = ['A', 'B']\nrho = 0.5\n"
    )
    (book := tmp_path / "book.csv").write_text("asset1,asset2,payoff,strike,maturity\nA,B,put-on-min,100,1\n")
    code, out, _ = run_cli(capsys, "price", book, "--market", market, "--method", "series")
    exact = mg.price(option(), replace(PLAIN, sigma=(SMILE, 0.3)), SPOT).price
    assert code == 0 and float(rows_of(out)[0]["price"]) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("nodes", range(40, 64, 4))
def test_a_dividend_reads_no_error_of_the_jump_mesh_from_the_foot_of_a_deep_grid(nodes, monkeypatch):
    """A wing of 200% takes the grid down to e⁻¹⁵ of the spot, where its cells are wider than the mesh's overhang."""
    wing = mg.LocalVol(times=[1], prices=[40, 60, 100, 150], values=[[2.0, 0.7, 0.2, 0.12]])
    paid = [(0.1 + half / 2, 1.5) for half in range(5)]
    case = option("call-on-max", maturity=2.5), replace(EQUITY, sigma=(wing, 0.3), cash_dividends=(paid, [])), SPOT
    prices = []
    for preference in (math.inf, 0):  # The mesh, and then direct quadrature.
        monkeypatch.setattr(solves, "MESH_PREFERENCE", float(preference))
        prices.append(mg.price(*case, method=mg.Method(nodes=nodes, steps=60)).price)
    assert prices[0] != prices[1] and prices[0] == pytest.approx(prices[1], abs=1e-3)


@pytest.mark.parametrize(
    ("level", "width", "side"), [(66, 1, 1), (70, 0.5, -1), (70, 1, -1), (70, 2, -1), (70, 0.5, 1)]
)
def test_a_spike_in_the_table_beside_a_step_in_the_value(level, width, side):
    """Its error is a cent or two on all of the first levels, which therefore agree."""
    prices = 40, *(level + width * (side + own) for own in (-1, 0, 1)), 100, 150
    table = mg.LocalVol(times=[1], prices=prices, values=[[0.4, 0.32, 0.4, 0.3, 0.25, 0.2]])
    put = barrier_option("basket-put", {"weights": (1, 0), "maturity": 1}, lower=(level, None), times="maturity")
    case = put, replace(PLAIN, sigma=(table, 0.3)), (100, 100)
    quote = mg.price(*case, tol=1e-2)
    assert abs(quote.price - one_asset.with_doubt(*case)[0][0]) <= quote.error <= 1e-2


def with_a_spike(level, width):
    prices = 30, level - 2 * width, level - width, level, 400
    table = mg.LocalVol(times=[1], prices=prices, values=[[0.3, 0.3, 0.384, 0.285, 0.3]])
    return replace(PLAIN, sigma=(table, 0.3))


@pytest.mark.parametrize("width", [0.5, 1])
def test_a_surface_with_such_a_spike_meets_tol(width):
    put = barrier_option("basket-put", {"weights": (1, 0), "maturity": 1}, lower=(70, None), times="maturity")
    surface = mg.solve(put, model := with_a_spike(70, width), region=((90, 110), (90, 110)), tol=1e-2)
    assert abs(surface(100, 100) - one_asset.with_doubt(put, model, (100, 100))[0][0]) <= surface.error <= 1e-2


def test_a_rough_table_at_a_strike_far_from_the_spot():
    case = contracts.under_local_vol(contracts.coinciding(30, 2), 2)[6]
    case = case[0], *scenarios.crashes(case, 45, 2006)[2]
    quote = mg.price(*case)
    assert quote.converged and quote.price == pytest.approx(one_asset.with_doubt(*case, effort=2)[0][0], abs=1e-3)
