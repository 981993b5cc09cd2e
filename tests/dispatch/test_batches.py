"""Small solves of unlike shapes are set up together, which must change no number."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.dispatch import batches
from merton_gpu.support import host

from ..helpers import EQUITY, JUMPY, PLAIN, barrier_option, numbers, option

SPOT = (95, 105)
ON_A_LINE = [replace(EQUITY, jump_rho=1.0, jump_vol=(vol, vol)) for vol in (0.03, 0.05, 0.12)]
ON_A_MESH = replace(JUMPY, jump_rho=-0.7, jump_vol=(0.4, 0.4))
EUROPEANS = [(option(), model, SPOT) for model in (PLAIN, ON_A_MESH, replace(JUMPY, jump_vol=(0, 0)), *ON_A_LINE)]
UNLIKE = [
    *EUROPEANS,
    (option(exercise="american"), PLAIN, SPOT),
    (option("basket-put", weights=(0.5, 0.5), exercise="american"), EQUITY, SPOT),
    (option(exercise="bermudan", exercise_times=(0.3, 0.6)), PLAIN, SPOT),
    (barrier_option(lower=(70, 70)), PLAIN, SPOT),
]


@pytest.fixture
def set_ups(monkeypatch):
    """The orders of each."""
    assemble, seen = batches.assemble, []
    monkeypatch.setattr(batches, "assemble", lambda orders, *rest: seen.append(orders) or assemble(orders, *rest))
    return seen


def test_the_levels_of_a_small_quote_are_set_up_at_once(set_ups):
    quote = mg.price(option(), PLAIN, SPOT, tol=1e-4)
    assert [len(np.unique(orders.nodes, axis=0)) for orders in set_ups] == [3]
    assert quote.price == pytest.approx(mg.reference_price(option(), PLAIN, SPOT), abs=1e-4)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_a_bundle_gives_what_each_solve_gives_alone(monkeypatch, set_ups, backend):
    monkeypatch.setattr(batches, "_WORK_OF_A_BUNDLE", np.inf)
    together = mg.price_many(UNLIKE, tol=0.03, backend=backend, workers=1)
    mixed = max(set_ups, key=lambda orders: len(orders.nodes))
    assert len(set(mixed.plans["points"])) > 2 and mixed.plans["size1"].any() and mixed.terms["early"].any()
    monkeypatch.setattr(batches, "_WORK_OF_A_BUNDLE", 0)
    for quote, case in zip(together, UNLIKE, strict=True):
        np.testing.assert_allclose(numbers(quote), numbers(mg.price(*case, tol=0.03, backend=backend)), atol=1e-11)
    for quote, case in zip(together, EUROPEANS, strict=False):
        assert quote.price == pytest.approx(mg.reference_price(*case), abs=0.03)


def test_a_bundle_that_runs_out_of_memory_is_taken_apart(monkeypatch):
    expected, assemble = mg.price_many(UNLIKE, tol=0.03), batches.assemble

    def one_at_most(orders, *rest):
        if len(orders.nodes) > 1:
            raise MemoryError
        return assemble(orders, *rest)

    monkeypatch.setattr(batches, "assemble", one_at_most)
    for quote, wanted in zip(mg.price_many(UNLIKE, tol=0.03), expected, strict=True):
        assert quote.converged and quote.price == pytest.approx(wanted.price, abs=1e-11)


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_a_containers_limit_bounds_the_memory(monkeypatch, tmp_path, file):
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).write_text("1000000\n")
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    with pytest.raises(mg.SolverError, match="not enough memory"):
        mg.price(option(), PLAIN, SPOT, method=mg.Method(nodes=200, steps=4))
    assert mg.price(option(), PLAIN, SPOT, tol=1e-2).converged
