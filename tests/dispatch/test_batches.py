"""Small solves of unlike shapes are set up together, which must change no number."""

import threading
import time
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.dispatch import batches
from merton_gpu.driver import cluster
from merton_gpu.driver.routes import Settings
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
    """The runs of each."""
    set_up, seen = batches.set_up, []
    monkeypatch.setattr(batches, "set_up", lambda *own, **more: seen.append(own[1]) or set_up(*own, **more))
    return seen


def test_the_levels_of_a_small_quote_are_set_up_at_once(set_ups):
    quote = mg.price(option(), PLAIN, SPOT, tol=1e-4, backend="numba")
    assert [len(np.unique(own["nodes"], axis=0)) for own in set_ups] == [3]
    assert quote.price == pytest.approx(mg.reference_price(option(), PLAIN, SPOT), abs=1e-4)


def test_a_batch_of_unlike_solves_gives_what_each_gives_alone(set_ups):
    together = mg.price_many(UNLIKE, tol=0.03, backend="numba", workers=1)
    plans = set_ups[0]["plan"]
    assert len(set(plans["points"])) > 2 and plans["mesh"]["size"].any() and set_ups[0]["projections"].any()
    for quote, case in zip(together, UNLIKE, strict=True):
        np.testing.assert_allclose(numbers(quote), numbers(mg.price(*case, tol=0.03, backend="numpy")), atol=1e-9)
    for quote, case in zip(together, EUROPEANS, strict=False):
        assert quote.price == pytest.approx(mg.reference_price(*case), abs=0.03)


def test_solves_that_make_the_same_calls_on_other_arrays_are_not_stepped_together(batch_backend):
    """An American's level without exercise beside a European's; and dividends on a sheared grid and on a plain one."""
    paying = replace(PLAIN, cash_dividends=([(0.5, 1)], [(0.5, 1)]))
    styles = "european", "american", "european"
    plain = [(option("put-on-average", exercise=style, maturity=0.1), PLAIN, SPOT) for style in styles]
    with_dividends = [(option(name, exercise="american"), paying, SPOT) for name in ("put-on-min", "put-on-max") * 2]
    for cases, settings in ((plain, {"tol": 0.1}), (with_dividends, {"method": mg.Method(nodes=12, steps=4)})):
        for backend in ("numpy", batch_backend):
            for quote, case in zip(mg.price_many(cases, backend=backend, workers=1, **settings), cases, strict=True):
                assert numbers(quote) == pytest.approx(numbers(mg.price(*case, backend="numba", **settings)), abs=1e-9)


def test_a_batch_that_runs_out_of_memory_is_taken_apart(monkeypatch):
    expected, set_up = mg.price_many(UNLIKE, tol=0.03), batches.set_up

    def one_at_most(jobs, runs, *rest):
        if len(runs) > 1:
            raise MemoryError
        return set_up(jobs, runs, *rest)

    monkeypatch.setattr(batches, "set_up", one_at_most)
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


def test_a_long_list_is_cut_among_threads_in_order_and_a_failure_stops_them_all(monkeypatch):
    monkeypatch.setattr(cluster, "_FEWEST_PER_THREAD", 20)
    cases = desk(70)
    shared, alone = ([quote.price for quote in mg.price_many(cases, tol=0.05, workers=own)] for own in (2, 1))
    assert shared == pytest.approx(alone, abs=1e-12)
    begun, stopped = threading.Event(), []

    def pricer(piece, settings, progress):
        assert settings.workers == 1
        if piece[0] == 0:
            begun.wait(10)
            raise KeyboardInterrupt
        begun.set()
        with pytest.raises(CancelledError):
            for _ in range(10_000):
                progress(0)
                time.sleep(1e-3)
        stopped.append(piece)
        return []

    with pytest.raises(KeyboardInterrupt):
        cluster.apply(pricer, range(70), Settings.checked(backend="numpy", workers=2), None, None)
    assert stopped
