"""Greeks where they are hardest: beside an exercise boundary, at the limits of the inputs, and hours from expiry."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.stats import norm

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.book.columns import GREEK_ERRORS, RESULTS
from merton_gpu.option import payoff_value
from merton_gpu.planning import job
from merton_gpu.support import limits

from ..helpers import EXAMPLE_BOOK, JUMPY, ONLY_PRICES, PLAIN, option, rows_of, run_cli
from ..references import boundary, fourier, greeks, one_asset
from ..references.contracts import coinciding, expiring
from ..references.lazily import pd


def put(spot, maturity, rate, sigma):
    terms = option("basket-put", maturity=maturity, exercise="american", weights=(1, 0))
    return terms, mg.Merton(sigma=(sigma, 0.2), rho=0.3, rate=rate), (spot, 100)


def assert_within_allowances(cases, right, **settings):
    ours = greeks.columns_of(cases, **settings)
    assert [row["status"] for row in ours] == ["ok"] * len(cases)
    assert [row["price"] for row in ours] == pytest.approx([row["price"] for row in right], abs=1e-3)
    verdicts = greeks.judge(ours, right)
    assert verdicts and not [one for one in verdicts if one.miss > 1]


EXCHANGE = option("spread-put", strike=0, maturity=0.25, exercise="american")


@pytest.mark.parametrize(
    "case",
    [
        put(75.95, 2, 0.11, 0.29),
        put(81.2, 1, 0.05, 0.2),
        put(78.91, 3, 0.04, 0.17),
        put(80, 1, 0.0001, 0.2),
        put(85.49, 5, 0.06, 0.15),
        put(91.56, 0.01923, 0.05, 0.3),
        (EXCHANGE, mg.Merton(sigma=(0.31, 0.32), rho=0.3, rate=0.04, dividend=(0, 0.06)), (74.43, 100)),
    ],
    ids=["0.009 deviations", "0.02 deviations", "three years", "rate near zero", "five years", "one week", "exchange"],
)
def test_beside_the_exercise_boundary_against_qdfp(case):
    assert_within_allowances([case], [boundary.qdfp_greeks(*case)])


@pytest.mark.slow
def test_a_seeded_slice_of_the_boundary_sweep():
    cases = boundary.aimed(8, 1, 0.02, 0.5)
    assert_within_allowances(cases, [boundary.qdfp_greeks(*case) for case in cases])


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
@pytest.mark.slow
@ONLY_PRICES
def test_a_hair_outside_the_boundary_the_quote_is_not_the_bare_payoff(tol):
    cases = boundary.aimed(8, 2, 5e-4, 1e-2)
    for case, quote in zip(cases, mg.price_many(cases, tol=tol), strict=True):
        assert not quote.shortfall and quote.price == pytest.approx(boundary.qdfp_price(*case), abs=tol)
        # Gamma jumps at the boundary. Two deviations in a hundred further out it is still much as it is here.
        terms, model, (s1, s2) = case
        away = -1 if terms.payoff == "basket-call" else 1
        gamma = boundary.qdfp_greeks(terms, model, (s1 * math.exp(away * 0.005 * terms.maturity**0.5), s2))["gamma11"]
        error = abs(quote.gamma[0][0] - gamma)
        assert error <= 0.1 * gamma or (error <= quote.gamma_error and ("gamma" in quote.doubts or tol > 1e-3))


@pytest.mark.slow
def test_clearly_inside_the_boundary_it_is_the_payoff_exactly():
    cases = boundary.aimed(8, 3, -0.05, -0.5)
    for (terms, _, spot), quote in zip(cases, mg.price_many(cases), strict=True):
        assert (quote.price, quote.gamma[0][0], quote.theta, quote.gamma_error) == (payoff_value(terms, *spot), 0, 0, 0)


def test_a_put_of_almost_no_volatility_is_the_perpetual_one():
    """Its boundary is a hundredth of a deviation away, and the drift leaves no time to matter."""
    quote, power = mg.price(*put(100, 1, 0.05, 0.001)), 2 * 0.05 / 0.001**2
    assert quote.delta[0] == pytest.approx(-((power / (1 + power)) ** (1 + power)), abs=2e-3)
    assert quote.theta == pytest.approx(0, abs=0.03) and quote.message == ""


@pytest.mark.parametrize(("sigma2", "rho", "d_rho"), [(0.3, 0.9997, -193.5), (0.295, 1, -279.64)])
def test_the_correlation_risk_of_an_exchange_option_near_one(sigma2, rho, d_rho):
    """By Margrabe's formula."""
    model = mg.Merton(sigma=(0.3, sigma2), rho=rho, rate=0.04, dividend=(0.04, 0.04))
    risk = mg.sensitivities(option("spread-call", strike=0, maturity=0.25), model, (80, 80))
    assert risk.rho == pytest.approx(d_rho, rel=0.01)


def test_europeans_down_to_an_hour_from_expiry_against_the_series():
    model = mg.Merton(
        sigma=(0.2, 0.3),
        rho=0.95,
        rate=0.04,
        jump_intensity=2,
        jump_mean=(-0.1, -0.1),
        jump_vol=(0.15, 0.2),
        jump_rho=0.3,
    )
    cases = [(option("call-on-min", maturity=0.00034), model, (100, 100.2)), *expiring(20, 1)]
    assert_within_allowances(cases, greeks.columns_of(cases, mg.Method.series()), sensitivities=False)


def market(sigma, rho, rate, dividend, *jumps):
    names = "jump_intensity", "jump_mean", "jump_vol", "jump_rho"
    return mg.Merton(sigma=sigma, rho=rho, rate=rate, dividend=dividend, **dict(zip(names, jumps, strict=False)))


LEVELS_AGREE_ON_A_WRONG_GAMMA = {
    "a quadrature's ripples": (
        option("call-on-min", maturity=0.0382),
        market((0.154, 0.677), -0.3, 0.02, (0.049, 0.058), 1.82, (-0.104, -0.099), (0.335, 0.3), 1),
        (81.04, 112.23),
    ),
    "ripples under little diffusion": (
        option("call-on-min", maturity=0.0442),
        market((0.048, 0.19), -0.369, 0.06, (-0.006, 0.001), 0.797, (-0.155, 0.263), (0.218, 0.208), 1),
        (81.52, 100),
    ),
    "an edge carried to the spot": (
        option("spread-call", maturity=0.0627, weights=(2, 1)),
        market((0.001, 0.345), 0.777, 0.08, (0.068, -0.008), 77.4, (-0.01, 0.03), (2.6e-5, 0.0099), 1),
        (103.21, 74.69),
    ),
    "an edge carried along a still axis": (
        option("basket-call", maturity=8.26, weights=(0.6, 0.1)),
        market((0.21, 0), -0.775, 0.04, (0, 0.068), 0.275, (-0.159, -0.103), (0.009, 0), 0),
        (90.92, 100),
    ),
    "a jump mesh's ripples": (
        option("put-on-average", maturity=0.118),
        market((0.116, 0), -0.8, 0, (0.041, 0), 2.33, (-0.11, -0.09), (0.096, 0.13), -0.013),
        (70.25, 77.67),
    ),
    "a streak": (
        option("put-on-max", maturity=1.94),
        market((0.075, 0.393), 0.99998, 0.02, (0.002, -0.211), 0.0034, (-0.193, -0.191), (0.255, 0), 1),
        (103.21, 100),
    ),
    "the end of a kink": (
        option("put-on-average", maturity=7.5),
        market((0.129, 0.001), 0.3, 0.15, (0.05, 0), 2.41, (0, -0.238), (0.221, 0), 1),
        (73.79, 100),
    ),
    "the trail of a kink that is carried": (
        option("call-on-min", maturity=1.3),
        market((0.452, 0.00028), -0.99837, -0.01, (0.077, -0.032), 2.48, (0, 0.177), (0.455, 0.188), 0.37),
        (108.26, 108.88),
    ),
    "a sudden agreement after a large change": (
        option("call-on-min", maturity=0.04018),
        market((0.2228, 0.5549), -0.8966, 0, (-0.0006, 0.026), 2.7, (0.0888, -0.1231), (0.375, 0), -0.329),
        (91.435, 100),
    ),
    "near expiry": expiring(200, 2)[93],
}


@pytest.mark.parametrize("case", LEVELS_AGREE_ON_A_WRONG_GAMMA.values(), ids=LEVELS_AGREE_ON_A_WRONG_GAMMA)
@pytest.mark.slow
def test_a_gamma_on_which_levels_can_agree_by_mistake_is_right_or_flagged(case):
    ours, right = (greeks.columns_of([case], method, sensitivities=False) for method in (None, mg.Method.series()))
    assert mg.price(*case, method=mg.Method.series()).backend == "series"
    assert "tol =" not in ours[0]["message"] and ours[0]["price"] == pytest.approx(right[0]["price"], abs=1e-3)
    assert not [one for one in greeks.judge(ours, right) if one.miss > 1 and not one.is_owned_up]


@pytest.mark.parametrize(
    ("payoff", "sigma", "jumps", "spot"),
    [
        ("call-on-average", 0.56, (0.51, (0.007, 0.007), (0.44, 0.44), 1), (100, 76.2)),
        ("put-on-average", 0.41, (2.99, (-0.108, -0.108), (0.084, 0.084), 1), (130.2, 128.5)),
    ],
)
def test_the_jump_risk_of_twins_whom_any_bump_parts(payoff, sigma, jumps, spot):
    cases = [(option(payoff, maturity=0.033), market((sigma, sigma), 1, 0.04, (0, 0), *jumps), spot)]
    assert_within_allowances(cases, greeks.columns_of(cases, mg.Method.series()))


def test_a_greek_that_misses_its_allowance_is_flagged_named_and_covered(monkeypatch):
    monkeypatch.setattr(limits, "GREEK_LEVELS", 0)
    monkeypatch.setattr(limits, "FIRST_GREEK_LEVELS", 0)
    scale = job._scale

    def for_the_price_alone(jobs, least_tol, parameters, layouts):
        scale(jobs, least_tol, parameters, layouts)
        layouts["tol"] = jobs["inputs"]["tol"]

    monkeypatch.setattr(job, "_scale", for_the_price_alone)
    cases = [(replace(terms, maturity=1e-4), replace(model, rho=0.98), (100, 100.1)) for terms, model, _ in desk(10, 1)]
    ours = greeks.columns_of(cases, sensitivities=False)
    missed = [one for one in greeks.judge(ours, greeks.columns_of(cases, mg.Method.series())) if one.miss > 1]
    assert missed and all(one.is_owned_up for one in missed)
    assert {ours[one.row]["status"] for one in missed} == {"not-converged"}
    with pytest.warns(mg.AccuracyWarning, match="some Greeks may be off"):
        quote = mg.price(*cases[missed[0].row])
    assert quote.doubts and not quote.converged and not quote.shortfall


def assert_as_on_one_asset(cases):
    right = [one_asset.as_columns(case[0], one_asset.with_doubt(*case)[0]) for case in cases]
    assert_within_allowances(cases, right, sensitivities=False)


def test_knock_ins_whose_parts_have_gammas_that_cancel():
    cases = coinciding(2000, 13)
    assert_as_on_one_asset([cases[row] for row in (243, 523, 871, 1263)])


def test_gamma_and_theta_beside_a_continuous_barrier_under_jumps():
    """The value stays at zero on the barrier, so gamma balances the jumps there. The reference is the exponential of
    a dense generator in ln s, with the strike midway between two nodes."""
    sigma, rate, intensity, mean, vol, step = 0.25, 0.03, 3, 0.1, 0.15, math.log(100 / 80) / 55.5
    x = step * np.arange(1, 900)
    drift = rate - sigma**2 / 2 - intensity * math.expm1(mean + vol**2 / 2)
    generator = intensity * step * norm.pdf(x - x[:, None], mean, vol) - (rate + intensity) * np.eye(len(x))
    for away, weight in ((-1, 1), (0, -2), (1, 1)):
        generator += (sigma**2 / 2 * weight / step**2 + drift * away / (2 * step)) * np.eye(len(x), k=away)
    prices, propagator, cases, right = 80 * np.exp(x), expm(2 * generator), [], []
    model = market((sigma, 0.2), 0, rate, (0, 0), intensity, (mean, 0), (vol, 0), 0)
    for payoff, sign in (("basket-put", -1), ("basket-call", 1)):
        values = propagator @ np.maximum(sign * (prices - 100), 0)
        value, theta = (CubicSpline([80, *prices], [0, *own]) for own in (values, -generator @ values))
        for spot in (80.1, 80.5, 82):
            terms = option(payoff, maturity=2, weights=(1, 0), barrier=mg.Barrier(lower=(80, None)))
            cases.append((terms, model, (spot, 100)))
            right.append(one_asset.as_columns(terms, np.array([*(value(spot, k) for k in range(3)), theta(spot)])))
    assert_within_allowances(cases, right, sensitivities=False)


def test_an_american_exchange_option_spends_its_nodes_on_the_ratio_of_its_prices():
    case = EXCHANGE, replace(PLAIN, dividend=(0, 0.06)), (80, 100)
    quote = mg.price(*case, tol=1e-4)
    assert quote.price == pytest.approx(boundary.qdfp_price(*case), abs=1e-4) and max(quote.nodes) > 2 * min(
        quote.nodes
    )


def test_twins_on_the_kink_between_them_have_the_greeks_of_one_asset():
    twins, terms = mg.Merton(sigma=(0.2, 0.2), rho=1, rate=0.05), option("put-on-min", maturity=1)
    quote = mg.price(terms, twins, (100, 100))
    by_black_and_scholes = 5.573526, -0.363169, 0.018762
    assert quote.converged
    assert (quote.price, sum(quote.delta), np.sum(quote.gamma)) == pytest.approx(by_black_and_scholes, abs=1e-3)


@pytest.mark.slow
def test_rows_that_are_priced_again_for_their_greeks_keep_their_own_sensitivities():
    cases = [case for case in boundary.aimed(12, 13, 1e-3, 0.02) if case[0].payoff != "spread-put"]
    assert greeks.columns_of(cases) == [greeks.columns_of([case])[0] for case in cases]


def test_a_sensitivity_in_doubt_is_flagged(monkeypatch):
    monkeypatch.setattr(limits, "ADJOINT_WORK", 0)
    case = put(75.95, 2, 0.11, 0.29)
    with pytest.warns(mg.AccuracyWarning, match="d_rate by"):
        assert not mg.sensitivities(*case).converged
    assert mg.price(*case).converged and greeks.columns_of([case])[0]["status"] == "not-converged"


@pytest.mark.parametrize(("exercise", "index"), [("bermudan", 1), ("bermudan", 3), ("american", 1), ("american", 3)])
def test_early_exercise_with_jumps_against_fourier_time_stepping(exercise, index):
    case = desk(4, 0, exercise)[index]
    values, doubts = fourier.with_doubt(*case, 1024 if exercise == "bermudan" else 384)
    assert doubts[0] < 5e-4
    assert_within_allowances([case], [dict(zip(greeks.NUMBERS, values, strict=True))], sensitivities=False)


def test_signs_and_bounds_that_hold_for_any_american():
    cases = desk(40, 2, "american") + [(option(exercise="american"), JUMPY, (s, 130)) for s in np.linspace(60, 80, 9)]
    for (terms, model, spot), quote in zip(cases, mg.price_many(cases), strict=True):
        european = mg.price(replace(terms, exercise="european"), model, spot, method=mg.Method.series())
        assert quote.converged and quote.price >= max(european.price - 1e-3, payoff_value(terms, *spot))
        assert quote.theta <= quote.theta_error
        side = 1 if "call" in terms.payoff else -1
        assert side * quote.delta[0] >= -quote.delta_error
        if terms.payoff not in ("call-on-min", "put-on-max"):  # Convex.
            assert np.linalg.eigvalsh(quote.gamma).min() >= -2 * quote.gamma_error


@pytest.mark.slow
def test_no_american_of_a_desk_needs_a_large_grid_or_is_flagged():
    """A fifth of them have a ridge."""
    quotes = mg.price_many(desk(200, 0, "american"))
    assert not any(quote.message for quote in quotes) and max(quote.nodes[0] for quote in quotes) <= 192


def test_a_tighter_tolerance_never_gives_a_worse_price(monkeypatch):
    monkeypatch.setattr(limits, "REFINED_WORK", 3e7)
    case = EXCHANGE, replace(PLAIN, dividend=(0, 0.06)), (90, 100)
    with pytest.warns(mg.AccuracyWarning, match="limit on work"):
        quotes = [mg.price(*case, tol=tol) for tol in (1e-2, 1e-3, 1e-6, 1e-10)]
    errors = np.abs([quote.price - boundary.qdfp_price(*case) for quote in quotes])
    assert errors[2:].max() <= errors[:2].min() and min(quote.nodes[0] for quote in quotes[2:]) > 2 * quotes[1].nodes[0]


def test_the_errors_of_the_greeks_are_written_if_asked_for(capsys, tmp_path):
    frame = pd.read_csv(EXAMPLE_BOOK).head(2).assign(delta_error="theirs")
    plain, asked = mg.price_frame(frame), mg.price_frame(frame, greek_errors=True)
    assert plain["delta_error"].tolist() == asked["input_delta_error"].tolist() == ["theirs"] * 2
    assert list(asked)[-13:] == [*RESULTS[2], *GREEK_ERRORS] and (asked[list(GREEK_ERRORS)] > 0).all(axis=None)
    asked.to_csv(tmp_path / "result.csv", index=False)
    again = rows_of(run_cli(capsys, "price", tmp_path / "result.csv", "--greek-errors")[1])
    assert list(again[0]) == list(asked) and float(again[0]["theta_error"]) == pytest.approx(asked["theta_error"][0])
    assert "theta_error" not in run_cli(capsys, "price", tmp_path / "result.csv")[1]


def test_a_greek_that_does_not_exist_is_flagged_by_the_commands(capsys, tmp_path):
    """With no volatility, the spot is on the payoff's kink."""
    row = {"payoff": "basket-call", "s1": 60, "s2": 40, "strike": 100, "maturity": 1, "rate": 0}
    row |= {"sigma1": 0, "sigma2": 0, "rho": 0}
    flags = [word for name, value in row.items() for word in (f"--{name}", value)]
    code, out, err = run_cli(capsys, "quote", *flags, "--greek-errors", "--json")
    assert code == 1 and "gamma by" in err and json.loads(out)["gamma_error"] > 1
    pd.DataFrame([row]).to_csv(tmp_path / "book.csv", index=False)
    code, out, err = run_cli(capsys, "price", tmp_path / "book.csv")
    assert code == 1 and "row 2: some Greeks may be off" in err and rows_of(out)[0]["status"] == "not-converged"


@pytest.mark.parametrize(("index", "by_fourier"), [(22, 6.138988), (29, 8.458265), (36, 9.06084)])
def test_bermudans_whose_coarse_levels_agree_by_chance(index, by_fourier):
    quote = mg.price(*desk(40, 0, "bermudan")[index], tol=1e-3)
    assert quote.converged and quote.price == pytest.approx(by_fourier, abs=quote.error)
