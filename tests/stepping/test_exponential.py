"""Stepping by exponentials, against the exponential function, a dense matrix, ADI and Fourier series."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import ive

import merton_gpu as mg
from benchmarks import suites
from merton_gpu import backends
from merton_gpu.backends.base import ONE
from merton_gpu.benchmark import books
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.dispatch import programs
from merton_gpu.dispatch.programs import set_up
from merton_gpu.driver.refinement import refine
from merton_gpu.driver.routes import Settings
from merton_gpu.planning import axes, job, solves, spectrum
from merton_gpu.planning.solves import fixed_runs, plan_runs
from merton_gpu.space.assembly import batch_of
from merton_gpu.stepping.exponential import chebyshev_coefficients
from merton_gpu.support import interpreted

from ..helpers import EQUITY, PLAIN, barrier_option, numbers, option, order, part_of, phoenix
from ..references import contracts, fourier_claims
from ..references.index_notes import index_notes

SPOT, CLOSE = (100, 100), replace(EQUITY, rho=0.95)
DAILY = barrier_option(lower=(75, 80), times="daily")


def planned(product, model, nodes, steps=8, tol=1e-6, spots=(SPOT,)):
    """A job for each spot, and a run for each job."""
    jobs = job.prepare([part_of(product, model, spot) for spot in spots], [tol] * len(spots), by_exponentials=True)
    runs = fixed_runs(jobs.tables, nodes, steps)
    runs["steps"] = steps
    return jobs, plan_runs(jobs.tables, runs, "float64")


def price_of(jobs, runs):
    return Settings.checked().solver.solve(jobs, runs).readings[0, -1, 0] * jobs.contracts[0].scale


def dense(jobs, runs):
    """A, column by column, from the NumPy kernels."""
    problem = batch_of(set_up(jobs, runs, Settings().solver.stepping).assembly)
    on, columns = backends.choose("numpy").workspace(problem, np.zeros((1, 1, 5)), 8, "float64", 1), []
    for unit in np.eye(problem.initial.size):
        on.array(0)[:] = unit.reshape(problem.initial.shape)
        on.combine(1, (), 0, whole=ONE)
        columns.append(on.array(1).ravel().copy())
    return problem, np.transpose(columns)


@pytest.mark.parametrize("z", [1e-3, 0.7, 40, 3e4])
@pytest.mark.parametrize(("error", "peclet"), [(1e-3, 0), (1e-9, 0), (1e-6, 1.5)])
def test_the_polynomial_is_the_exponential_on_the_parabola_of_the_spectrum(z, error, peclet):
    coefficients = interpreted.plain(chebyshev_coefficients)(z, error, peclet := min(peclet, z))
    decay = np.linspace(0, math.sqrt(2 * z), 500) ** 2
    eigenvalues = -decay + 1j * peclet * np.sqrt(2 * decay * np.maximum(1 - decay / (2 * z), 0))
    assert (
        np.abs(np.polynomial.chebyshev.chebval(1 + eigenvalues / z, coefficients) - np.exp(eigenvalues)).max()
        < 4 * error
    )
    assert coefficients[0] == pytest.approx(ive(0, z), abs=error)
    assert len(coefficients) < 12 + 2 * math.sqrt(2 * z * math.log(1 / error))


@pytest.mark.parametrize("rho", [-0.97, 0, 0.97])
@pytest.mark.parametrize("times", ["monthly", None])
def test_the_bound_on_the_spectrum_holds_and_is_close(rho, times):
    jobs, runs = planned(barrier_option(lower=(75, 80), times=times), replace(PLAIN, rho=rho), 28)
    ((bound, _),) = spectrum.spectra(jobs.tables.specification, runs)
    assert 0.4 * bound < np.abs(np.linalg.eigvals(dense(jobs, runs)[1])).max() < bound


def test_one_period_against_the_dense_exponential():
    jobs, runs = planned(option(digital=100), PLAIN, 20, tol=1e-8)
    problem, matrix = dense(jobs, runs)
    exact = (expm(matrix) @ problem.initial.ravel()).reshape(20, 20)
    at_spot = tuple(int(np.abs(axis[0] - 1).argmin()) for axis in problem.nodes)
    assert runs["by_exponentials"].all()
    assert price_of(jobs, runs) == pytest.approx(100 * math.exp(-PLAIN.rate) * exact[at_spot], abs=1e-7)


@pytest.mark.parametrize(
    "jumps", [{}, {"jump_mean": (-0.35, -0.2), "jump_vol": (0.02, 0.3), "jump_intensity": 3}], ids=str
)
@pytest.mark.parametrize(
    "product", [DAILY, phoenix(knock_in_times="maturity", maturity=0.5), option(digital=100, maturity=0.1)]
)
def test_what_the_series_leave_out_is_within_the_budget(product, jumps):
    jobs, runs = planned(product, replace(CLOSE, **jumps), 48, tol=1e-4)
    price, fine = price_of(jobs, runs), runs.copy()
    jobs.tables.specification.layouts["tol"] *= 1e-5
    plan_runs(jobs.tables, fine, "float64")["plan"] = runs["plan"]
    assert runs["series"]["products"] < fine["series"]["products"]
    assert abs(price - price_of(jobs, fine)) < runs["series"]["error"] * jobs.contracts[0].scale


def test_jumps_that_dates_share_leave_an_error_of_nearly_second_order():
    coarse, fine, exact = (price_of(*planned(DAILY, EQUITY, 32, steps)) for steps in (2, 4, 512))
    assert 2.6 < (coarse - exact) / (fine - exact) < 5


def test_at_a_barrier_gauss_points_keep_that_order_with_fewer_jumps():
    """There are steps^(2/3) of them, and their error is of third order at least."""
    solves = [planned(barrier_option(lower=(75, 80)), EQUITY, 32, steps) for steps in (2, 4, 8, 16, 512)]
    *prices, exact = (price_of(*own) for own in solves)
    assert 2 < order(np.subtract(prices, exact)) < 3
    assert solves[3][1]["series"]["products"] < 0.6 * 8 * solves[0][1]["series"]["products"]


@pytest.mark.parametrize(
    ("product", "model", "method", "is_used"),
    [
        (phoenix(), CLOSE, None, True),
        (option(exercise="bermudan", exercise_times="monthly"), CLOSE, None, True),
        (option(digital=1), CLOSE, None, True),
        (phoenix(), EQUITY, mg.Method(exponential=False), False),
        (phoenix(), EQUITY, mg.Method(scheme="mcs"), False),
        (phoenix(), EQUITY, mg.Method(dtype="float32"), True),
        (option(), EQUITY, None, False),
        (option(exercise="american"), EQUITY, None, False),
        (barrier_option(lower=(70, 70), rebate=3), EQUITY, None, False),
        pytest.param(
            barrier_option(lower=(70, 70), times="quarterly"),
            replace(PLAIN, sigma=(0.003, 0.3), rate=-0.3),
            None,
            False,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_who_is_stepped_by_exponentials(product, model, method, is_used):
    refined, *_ = refine(
        [parts_of(at_spot(product, model, (90, 90)))[0].contract], 0.3, Settings.checked(method=method).solver
    )
    assert set(refined.history.runs["by_exponentials"]) == {is_used}


@pytest.mark.parametrize(
    "product",
    [
        phoenix(knock_in_times="weekly"),
        phoenix(knock_in_times=None),
        option(exercise="bermudan", exercise_times="monthly", barrier=mg.Barrier(lower=(60, None), times="quarterly")),
    ],
    ids=["weekly", "continuous", "bermudan"],
)
def test_adi_agrees_under_curves_and_dividends(product):
    (case,) = contracts.under_curves([(product, EQUITY, SPOT)], dividends=True)
    ours, by_adi = (mg.price(*case, tol=5e-3, method=mg.Method(exponential=own)) for own in (True, False))
    assert 0 < abs(ours.price - by_adi.price) < ours.error + by_adi.error
    assert numbers(ours) == pytest.approx(numbers(by_adi), abs=0.01, rel=0.03)


@pytest.mark.parametrize("rho", [0.97, -0.97])
@pytest.mark.parametrize("upper", [None, 130])
def test_the_corner_of_continuous_barriers_without_jumps(rho, upper):
    case = barrier_option(terms={"maturity": 0.25}, lower=(85, 85), upper=(upper, None)), replace(PLAIN, rho=rho), SPOT
    ours, by_adi = (mg.price(*case, tol=0.01, method=mg.Method(exponential=own)) for own in (True, False))
    assert ours.price == pytest.approx(by_adi.price, abs=ours.error + by_adi.error)


@pytest.mark.parametrize("share", [0.3, 1e-3])
def test_adi_takes_over_if_the_polynomials_diverge(monkeypatch, share):
    note = phoenix(knock_in_times="maturity")
    for module in (solves, programs):
        monkeypatch.setattr(module, "spectra", lambda *given: spectrum.spectra(*given) * (share, 1))
    quote = mg.price(note, EQUITY, SPOT, tol=0.01)
    assert quote.method == "MCS2" and quote.price == pytest.approx(
        fourier_claims.dated(note, EQUITY, SPOT)[0], abs=0.01
    )


def test_every_back_end_takes_the_same_steps(backend):
    product = barrier_option(terms={"maturity": 0.3}, lower=(75, 80), times="weekly")
    jobs, runs = planned(product, CLOSE, 16, steps=1, tol=1e-3, spots=(SPOT, (97, 99)))
    assert jobs.tables.periods["sharing"].any()
    ours, theirs = (Settings.checked(backend=name).solver.solve(jobs, runs).readings for name in (backend, "numpy"))
    assert ours == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize(
    ("barrier", "model"),
    [({"lower": (80, 85)}, CLOSE), ({"upper": (120, 125), "rebate": 2}, replace(EQUITY, jump_mean=(0.2, -0.2)))],
    ids=["below", "above, with jumps back"],
)
def test_the_grid_ends_soon_behind_a_dated_knock_out(monkeypatch, barrier, model):
    case = barrier_option("call-on-max", {"maturity": 0.25}, times="weekly", **barrier), model, SPOT
    cut = planned(*case[:2], 16)[0].tables.specification.of(0)[1].axes[0]
    quote, (exact, doubt) = mg.price(*case), fourier_claims.with_doubt(*case)
    assert abs(quote.price - exact[0]) < quote.error + doubt[0]
    monkeypatch.setattr(axes, "largest_move", lambda *_: math.inf)
    whole = planned(*case[:2], 16)[0].tables.specification.of(0)[1].axes[0]
    assert cut.x_max - cut.x_min < whole.x_max - whole.x_min


# By Fourier series, computed apart from this project, and good to 1e-4.
INDEX_NOTES = {
    "quarterly, ρ 0.59": (101.995886, -0.0416833, 0.169153),
    "monthly, ρ 0.59": (97.966041, 0.12946, 0.252416),
    "quarterly, ρ 0.82": (102.771783, -0.108957, 0.0855782),
    "monthly, ρ 0.82": (98.406271, 0.0348624, 0.266672),
    "quarterly, ρ 0.95": (100.926766, 0.00766109, 0.112851),
    "monthly, ρ 0.95": (97.763588, 0.256296, 0.154656),
}


@pytest.mark.parametrize("tol", [1e-2, None])
@pytest.mark.parametrize("name", INDEX_NOTES)
def test_notes_on_correlated_indices(name, tol):
    quote, (price, *deltas) = mg.price(*index_notes()[name], tol=tol), INDEX_NOTES[name]
    assert quote.converged and quote.price == pytest.approx(price, abs=quote.error + 1e-4)
    assert quote.delta == pytest.approx(deltas, abs=quote.delta_error + 1e-5) and quote.delta_error < 5 * (tol or 1e-3)


def test_a_surface_and_the_sensitivities_at_a_high_correlation():
    note = phoenix(knock_in_times="maturity")
    surface = mg.solve(note, CLOSE, ((80, 110), (80, 110)), tol=0.02)
    for spot in ((80, 110), (85, 85), (104, 99)):
        assert surface(*spot) == pytest.approx(fourier_claims.dated(note, CLOSE, spot)[0], abs=0.02)
    low, high = (fourier_claims.dated(note, replace(CLOSE, rho=0.95 + move), SPOT)[0] for move in (-2e-3, 2e-3))
    assert mg.sensitivities(note, CLOSE, SPOT).rho == pytest.approx((high - low) / 4e-3, rel=0.05)


@pytest.mark.slow
def test_a_slice_of_the_sweep_at_high_correlations():
    cases = books.correlated(books.barriers(10, 8, ("quarterly",)) + books.notes(6, 8, ("maturity",)), 8)
    found = suites.Suite(cases, *np.swapaxes([fourier_claims.with_doubt(*case) for case in cases], 0, 1))
    for tol in (1e-2, None):
        verdict = suites.judge(found, mg.price_many(cases, tol=tol), tol)
        assert not verdict.flagged and verdict.misses.max() < 1


@pytest.mark.slow
def test_none_of_a_desks_structured_contracts_is_flagged():
    cases = books.desk(60, 2, "structured")
    assert max(case[1].rho for case in cases) == 0.97 and all(own.converged for own in mg.price_many(cases, tol=1e-2))


@pytest.mark.parametrize("seed", range(2))
def test_on_business_days_shared_jumps_have_no_bias(seed):
    """Weekdays that stood for weekends would leave this price about 0.01 too low, however many took jumps."""
    days, terms = contracts.business_days(np.random.default_rng(seed), 1), {"weights": (1, 0), "digital": 100}
    product = barrier_option("basket-call", terms | {"maturity": days[-1]}, lower=(85, None), times=days)
    model = replace(EQUITY, jump_intensity=1.2)
    coarse, fine, exact = (price_of(*planned(product, model, 48, steps)) for steps in (3, 6, 512))
    assert abs(fine + (fine - coarse) / 3 - exact) < 1e-3
    quote = mg.price(product, model, SPOT, tol=3e-3)
    assert abs(quote.price - fourier_claims.dated(product, model, SPOT)[0]) <= quote.error


@pytest.mark.parametrize("watched", ["maturity", "monthly"])
def test_in_single_precision_against_a_fourier_series(watched):
    note, single = phoenix(maturity=2, knock_in_times=watched), mg.Method(dtype="float32")
    quote, double = (mg.price(note, EQUITY, (98, 103), tol=1e-2, method=own) for own in (single, None))
    assert quote.converged and "exponentials" in repr(quote)
    assert abs(quote.price - fourier_claims.dated(note, EQUITY, (98, 103))[0]) <= quote.error
    assert 0 < abs(quote.price - double.price) <= quote.budget.rounding
