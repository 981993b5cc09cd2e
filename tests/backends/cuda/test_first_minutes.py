"""A card's first use and its first books, as they happen: cold caches, 132 multiprocessors and CuPy's pool."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda import backend as cuda_backend
from merton_gpu.backends.cuda.plans import padded_batch
from merton_gpu.benchmark.books import desk
from merton_gpu.dispatch.rounds import Dispatcher
from merton_gpu.driver import cluster

from ...helpers import JUMPY, PLAIN, option, run_python

FIRST_PRICE = """
import json, merton_gpu as mg
from merton_gpu.dispatch import speeds
from merton_gpu.support import progress
from tests import hostcuda
from tests.helpers import PLAIN, option
progress._PATIENCE = 0.01  # A fast machine compiles before a user would wonder.
card = hostcuda.install()
import cupy
cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)
card.multiprocessors, card.speeds = 132, None
set_up, build, measure = [], speeds.set_up, speeds.measure
speeds.set_up = lambda *given: set_up.append(int(given[1]["nodes"].prod(axis=1).sum())) or build(*given)
def on_a_free_card(*arguments):
    card.is_free = True
    times, card.is_free = measure(*arguments), False
    return times
speeds.measure = on_a_free_card
quote = mg.price(option(), PLAIN, (95, 105), tol=0.05, backend="cuda")
print(json.dumps([quote.price, set_up]))
"""


@pytest.mark.slow
def test_a_first_price_says_what_it_waits_for_and_sets_up_few_solves_to_measure(needs_hostcuda, tmp_path):
    cold = {name: str(tmp_path / name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    first = run_python(FIRST_PRICE, env=os.environ | cold | {"CUPY_CACHE_IN_MEMORY": "1", "CUDA_CACHE_DISABLE": "1"})
    second = run_python(FIRST_PRICE, env=os.environ | cold)
    price, nodes = json.loads(first.stdout)
    assert price == pytest.approx(mg.reference_price(option(), PLAIN, (95, 105)), abs=0.05)
    assert "compiling its CUDA kernels" in first.stderr and "timing CUDA device 0" in first.stderr
    assert "compiling CPU code" not in first.stderr and len(nodes) == 8 and sum(nodes) < 100_000
    assert "timing" not in second.stderr and json.loads(second.stdout)[1] == []


@pytest.fixture
def large_card(card, pooled, monkeypatch):
    """It computes nothing: each round is launched on it, and then given the CPU's results."""
    finish = Dispatcher.finish

    def replayed(dispatcher, round_):
        solver, solved = dispatcher._solver, finish(dispatcher, round_)
        return solved if solver.backend == "numba" else replace(solver, backend="numba").solve(round_.jobs, round_.runs)

    monkeypatch.setattr(Dispatcher, "finish", replayed)
    monkeypatch.setitem(backends.choose("cuda").attributes, "MultiProcessorCount", 132)
    card.is_free, card.capacity = True, 80 * 2**30
    return card


@pytest.mark.slow
def test_a_second_book_of_notes_pins_nothing_and_the_first_leaves_the_card_nearly_empty(large_card, pooled):
    backends.choose("cuda").release()
    large_card.counts.clear()
    book, before = desk(160, 0, "structured") * 6, large_card.pinned_memory.used
    mg.price_many(book, tol=0.002, backend="cuda-resident", workers=1)
    assert large_card.counts["most bytes"] > 2**29 and large_card.counts["bytes pinned"] > 2**28
    assert pooled.total_bytes() <= cuda_backend.MOST_IDLE_BYTES and large_card.counts["pinned frees"] == 0
    large_card.counts.clear()
    mg.price_many(book, tol=0.002, backend="cuda-resident", workers=1)
    assert (large_card.counts["bytes pinned"], large_card.counts["pinned frees"]) == (0, 0)
    backends.choose("cuda").release()
    assert pooled.total_bytes() == 0 and large_card.pinned_memory.used <= before


def test_an_idle_card_gives_its_memory_back(card, pooled, monkeypatch):
    monkeypatch.setattr(cuda_backend, "IDLE_SECONDS", 0.0)
    with (backend := backends.choose("cuda")).in_use():
        mg.price(option(), PLAIN, (95, 105), method=mg.Method(nodes=12, steps=2), backend="cuda")
        backend.release()
        assert pooled.total_bytes() > 0 and (held := card.pinned_memory.used) > 0
    backend._idle_timer.join()
    assert pooled.total_bytes() == 0 and card.pinned_memory.used < held


@pytest.mark.slow
def test_a_second_book_of_americans_makes_no_plan_again(large_card):
    made = []
    for seed in (0, 0, 1):
        large_card.counts.clear()
        mg.price_many(desk(200, seed, "american"), tol=0.05, backend="cuda-libraries", workers=1)
        made.append(large_card.counts["plans"])
    assert made[0] > 32 and made[1] == 0 and made[2] < made[0] / 2


def test_batches_of_nearly_one_size_share_plans_and_have_the_cpus_prices(card, pooled, take_route):
    take_route("mesh")
    assert [padded_batch(count) for count in (1, 2, 3, 4, 5, 7, 9, 13, 100)] == [1, 2, 3, 4, 6, 8, 12, 16, 128]
    for count in (5, 6):
        cases, method = (
            [(option(strike=100 + k / 99), JUMPY, (95, 105)) for k in range(count)],
            mg.Method(nodes=14, steps=4),
        )
        card.counts.clear()
        theirs, ours = (mg.price_many(cases, method=method, backend=name) for name in ("cuda-libraries", "numba"))
        assert [own.price for own in theirs] == pytest.approx([own.price for own in ours], abs=1e-10)
    assert card.counts["fft"] > 0 and card.counts["plans"] == 0


def test_threads_count_their_work_once_and_as_that_of_all_the_cores(new_card, monkeypatch):
    monkeypatch.setattr(cluster, "_FEWEST_PER_THREAD", 1)
    monkeypatch.setattr(cluster, "_BYTES_PER_THREAD", 1)
    asked = []
    for workers in (1, 16):
        monkeypatch.setattr(backends, "_asked_of_cores", 0.0)
        assert {own.backend for own in mg.price_many(desk(200), workers=workers)} == {"numba"}
        asked.append(backends._asked_of_cores)
    assert asked[0] == pytest.approx(16 * asked[1])


def test_while_one_thread_starts_the_card_the_others_go_on(card, monkeypatch):
    named, is_starting, may_end = backends._named_card, threading.Event(), threading.Event()

    def slowly(name):
        is_starting.set()
        assert may_end.wait(60)
        return named(name)

    monkeypatch.setattr(backends, "_named_card", slowly)
    with ThreadPoolExecutor(1) as pool:
        started = pool.submit(backends.card_for, "auto", backends.CUDA_START)
        assert is_starting.wait(60)
        assert mg.price(option(), PLAIN, (95, 105)).backend == "numba"
        may_end.set()
    assert started.result() is backends.card_for("auto", 0) is not None


FORK = """
import gc, os, sys, merton_gpu as mg
from concurrent.futures import ThreadPoolExecutor
from tests import hostcuda
from tests.helpers import JUMPY, option
card = hostcuda.install()
import cupy
cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)
from merton_gpu import backends
backends.CUDA_START, card.speeds = 0, card.speeds | {"core": 1.0}
def price(backend):
    return mg.price(option(), JUMPY, (95, 105), method=mg.Method(nodes=12, steps=4), backend=backend).backend
print(price("auto"), ThreadPoolExecutor(1).submit(price, "cuda-libraries").result(), flush=True)
card.counts.clear()
if os.fork():
    os.wait()
    print(price("auto"))
    sys.exit()
try:
    price("cuda")
except mg.BackendError as error:
    print(error)
on_auto = price("auto")
gc.collect()
print(on_auto, dict(card.counts))
"""


@pytest.mark.slow
def test_a_forked_child_leaves_cuda_alone_and_says_why(needs_hostcuda):
    result = run_python(FORK)
    before, error, in_child, after = result.stdout.splitlines()
    assert (before, in_child, after) == ("cuda cuda", "numba {}", "cuda")
    assert "forked" in error and "spawn" in error and "nvidia-smi" not in error
    assert "using the CPU" in result.stderr and "Traceback" not in result.stderr
