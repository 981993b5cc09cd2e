"""The errors of early exercise that neither the passes nor the levels need show."""

import pytest

import merton_gpu as mg
from benchmarks import boundary
from merton_gpu.benchmark.books import desk
from merton_gpu.driver.refinement import refine
from merton_gpu.driver.routes import Settings
from merton_gpu.planning import ladders

from ..helpers import option, part_of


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


def test_a_level_that_lacks_only_steps_gives_way_to_one_with_more_on_the_same_grid(monkeypatch):
    repeated, with_more_steps = [], ladders.with_more_steps
    monkeypatch.setattr(ladders, "with_more_steps", lambda run, by: repeated.append(run) or with_more_steps(run, by))
    contracts = [part_of(*case) for case in desk(40, 4, "american")]
    owners = {id(owner.job.contract): owner for owner in refine(contracts, 1e-3, Settings.checked().solver)}
    assert repeated and all(owner.converged for owner in owners.values())
    for run in repeated:
        kept = [level.run.resolution for level in owners[id(run.job.contract)].levels]
        (successor,) = (own for own in kept if own.nodes == run.resolution.nodes)
        assert successor.steps > run.resolution.steps


def test_an_error_that_the_premium_decides_is_a_plain_float():
    model = mg.Merton(sigma=(0.3, 0.2), rho=0, rate=0.1)
    quote = mg.price(option("basket-put", maturity=3, exercise="american", weights=(1, 0)), model, (100, 100))
    assert type(quote.error) is float and quote.converged is True
