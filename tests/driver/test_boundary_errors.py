"""The errors of early exercise that neither the passes nor the levels need show."""

import pytest

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.driver.refinement import refine
from merton_gpu.driver.routes import Settings
from merton_gpu.support import records

from ..helpers import option, part_of
from ..references import boundary


def assert_within_tol_of_qdfp(cases, tol):
    quotes = mg.price_many(cases, tol=tol)
    assert all(quote.converged for quote in quotes)
    assert [quote.price for quote in quotes] == pytest.approx([boundary.qdfp_price(*case) for case in cases], abs=tol)


@pytest.mark.parametrize(("seed", "indices"), [(0, (305,)), (1, (9, 280, 291, 337)), (2, (107, 185)), (14, (406,))])
@pytest.mark.slow
def test_a_large_premium_or_a_boundary_along_the_grid(seed, indices):
    cases = boundary.held(max(indices) + 1, seed)
    assert_within_tol_of_qdfp([cases[index] for index in indices], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "tol"), [(1, 1e-3), (2, 1e-3), (3, 1e-2)])
def test_a_slice_of_the_sweep_away_from_the_boundary(seed, tol):
    assert_within_tol_of_qdfp(boundary.held(700, seed), tol)


def test_a_level_that_lacks_only_steps_gives_way_to_one_with_more_on_the_same_grid():
    contracts = [part_of(*case) for case in desk(40, 4, "american")]
    (refined,) = refine(contracts, 1e-3, Settings.checked().solver)
    runs, judged = records.records_of(refined.history.runs), refined.states["estimate"]["levels"]
    repeated = [
        (index, later)
        for index, run in enumerate(runs)
        for later in runs[index + 1 :]
        if (later.job, later.level, later.nodes) == (run.job, run.level, run.nodes) and run.level >= 2
    ]
    assert repeated and not any(solved.stop_reason for solved in refined.solved())
    for index, later in repeated:
        assert later.steps > runs[index].steps and index not in judged[later.job]


def test_an_error_that_the_premium_decides_is_a_plain_float():
    model = mg.Merton(sigma=(0.3, 0.2), rho=0, rate=0.1)
    quote = mg.price(option("basket-put", maturity=3, exercise="american", weights=(1, 0)), model, (100, 100))
    assert type(quote.error) is float and quote.converged is True
