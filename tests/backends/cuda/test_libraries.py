"""What the path through NVIDIA's libraries asks of the card, counted on its imitation."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda import CudaBackend, plans
from merton_gpu.dispatch import batches, launches
from merton_gpu.stepping import loop
from merton_gpu.stepping import march as marching
from merton_gpu.stepping.adjoint import Adjoint

from ...helpers import JUMPY, PLAIN, numbers, option, run_python
from ...hostcuda.card import CALLS

LIBRARIES = {"backend": backends.LIBRARIES}
FIXED_JUMPS = replace(JUMPY, jump_vol=(0, 0))
WAITS = ("uploads", "downloads", "waits")
HIDDEN = ("copies", "fills")


@pytest.fixture
def inside_loop(card, monkeypatch, take_route):
    """Prices, and returns the counts for the time loop alone."""
    take_route("mesh")
    march, counts = loop.march, Counter()

    def counted(*arguments):
        before = card.counts.copy()
        march(*arguments)
        counts.update(card.counts - before)

    monkeypatch.setattr(loop, "march", counted)

    def price(model, contracts=1, steps=4, scheme="mcs2", **terms):
        counts.clear()
        cases = [(option(**terms), model, (95 + shift / 100, 105)) for shift in range(contracts)]
        mg.price_many(cases, method=mg.Method(scheme=scheme, nodes=12, steps=steps), workers=1, **LIBRARIES)
        return counts.copy()

    return price


def assert_never_waits(counts):
    assert counts["launches"] > 0
    assert {name: counts[name] for name in WAITS + HIDDEN} == dict.fromkeys(WAITS + HIDDEN, 0)
    assert not [name for name in counts if "copy" in name]


@pytest.mark.parametrize("scheme", ["mcs", "mcs2", "sc2a"])
@pytest.mark.parametrize(
    "terms", [{}, {"exercise": "american"}, {"exercise": "bermudan", "exercise_times": (0.3, 0.6)}]
)
def test_the_loop_neither_transfers_nor_waits(inside_loop, scheme, terms):
    assert_never_waits(inside_loop(JUMPY, contracts=2, scheme=scheme, **terms))


@pytest.mark.parametrize("terms", [{"exercise": "american"}, {"exercise": "bermudan", "exercise_times": (0.3, 0.6)}])
def test_nor_does_the_adjoint(card, monkeypatch, terms):
    run, counts = Adjoint.run, Counter()

    def counted(*arguments):
        before = card.counts.copy()
        sums = run(*arguments)
        counts.update(card.counts - before)
        return sums

    monkeypatch.setattr(Adjoint, "run", counted)
    mg.sensitivities(option(**terms), JUMPY, (95, 105), method=mg.Method(nodes=12, steps=6), **LIBRARIES)
    assert_never_waits(counts)


@pytest.mark.slow
def test_an_imex_solve_reads_one_scalar_every_three_iterations(inside_loop):
    counts = inside_loop(JUMPY, contracts=2, scheme="cnab")
    iterations = counts["gtsv"] // 4
    assert counts["uploads"] == 0
    assert counts["bytes down"] == 8 * counts["downloads"] == 8 * iterations // 3


@pytest.mark.parametrize(
    ("model", "exercise", "calls", "ffts"),
    [
        (PLAIN, "european", 12, 0),
        (FIXED_JUMPS, "european", 17, 0),
        (JUMPY, "european", 25, 2),
        (PLAIN, "american", 26, 0),
    ],
)
def test_calls_per_step_are_few_and_independent_of_the_batch(inside_loop, model, exercise, calls, ffts):
    for contracts in (1, 5):
        one_step = inside_loop(model, contracts, 5, exercise=exercise) - inside_loop(
            model, contracts, 4, exercise=exercise
        )
        assert (sum(one_step[name] for name in CALLS), one_step["fft"]) == (calls, ffts)


def test_both_passes_of_a_level_run_before_anything_comes_down(card, monkeypatch):
    march, downloads = loop.march, []
    monkeypatch.setattr(
        loop, "march", lambda *arguments: (march(*arguments), downloads.append(card.counts["downloads"]))
    )
    mg.price(option(), PLAIN, (95, 105), tol=0.05, **LIBRARIES)
    assert downloads[::2] == downloads[1::2]


def test_the_papers_grid_is_pivoted_where_it_loses_dominance(card):
    case, method = (
        (option(maturity=4), replace(PLAIN, rate=0.4), (95, 105)),
        mg.Method.paper(nodes=20, steps=2, s_max=400),
    )
    assert mg.price(*case, method=method, backend="cuda").price == pytest.approx(
        mg.price(*case, method=method).price, abs=1e-10
    )
    assert card.counts["pivoted gtsv"] == card.counts["gtsv"] > 0


@pytest.mark.parametrize("path", [backends.LIBRARIES, backends.RESIDENT])
def test_batches_are_sized_from_free_memory_and_halved_if_that_was_wrong(card, path):
    cases = [(option(), PLAIN, (90 + shift, 105)) for shift in range(13)]
    settings = {"method": mg.Method(nodes=32, steps=2), "workers": 1}
    expected = list(map(numbers, mg.price_many(cases, backend="numpy", **settings)))
    card.capacity = card.device_memory.used + 500_000
    for claimed, runs_out in ((None, False), (2**30, True)):
        card.reported_free = claimed
        np.testing.assert_allclose(
            list(map(numbers, mg.price_many(cases, backend=path, **settings))), expected, atol=1e-10
        )
        assert (card.counts["out of memory"] > 0) == runs_out


@pytest.mark.parametrize("path", [backends.LIBRARIES, backends.RESIDENT])
def test_a_contract_that_never_fits_is_flagged(card, path):
    card.capacity = 1000
    with pytest.warns(mg.AccuracyWarning, match="not enough memory"):
        assert mg.price(option(), PLAIN, (95, 105), backend=path).error == np.inf


@pytest.mark.parametrize(("code", "raised"), [(2, mg.SolverError), (5, mg.BackendError)])
def test_a_library_error_is_out_of_memory_or_named(card, take_route, code, raised):
    take_route("mesh")
    card.errors["fft"] = code
    with pytest.raises(raised, match="memory" if code == 2 else "CUFFT_INTERNAL_ERROR"):
        mg.price(option(), JUMPY, (95, 105), method=mg.Method(nodes=12, steps=4), **LIBRARIES)


@pytest.mark.slow
def test_a_device_can_be_chosen(needs_hostcuda):
    """CuPy counts the devices once in a process."""
    result = run_python(
        "from tests import hostcuda; card = hostcuda.install(); card.devices = 2\n"
        "import merton_gpu as mg; from tests.helpers import *\n"
        "for path in ('cuda-libraries', 'cuda-resident'):\n"
        "    mg.price(option(), PLAIN, (95, 105), method=mg.Method(nodes=12, steps=2), backend=path + ':1')\n"
        "print(card.counts['on device 0'], card.counts['on device 1'] > 0)\n"
        "mg.price(option(), PLAIN, (95, 105), backend='cuda:2')"
    )
    assert result.stdout == "0 True\n" and "no device 2" in result.stderr


def test_plans_and_handles_outlive_the_threads_of_a_round(card, take_route, monkeypatch):
    take_route("mesh")
    monkeypatch.setattr(batches, "_WORK_FOR_THREADS", 0)
    cases = [(option(exercise=style), JUMPY, (95, 105)) for style in ("european", "american")]
    cases += [(option(exercise="bermudan", exercise_times=(date,)), JUMPY, (95, 105)) for date in (0.3, 0.7)]
    monkeypatch.setattr(backends.choose("cuda"), "_lanes", ThreadPoolExecutor(1))
    monkeypatch.setattr(backends.choose("cuda"), "_plans", plans.PlanPool(backends.choose("cuda").libraries))
    made = []
    for _ in range(3):
        card.counts.clear()
        mg.price_many(cases, method=mg.Method(nodes=12, steps=4), workers=2, **LIBRARIES)
        made.append((card.counts["plans"] > 0, card.counts["handles"]))
    assert made == [(True, 1), (False, 0), (False, 0)]


@pytest.mark.parametrize("model", [PLAIN, FIXED_JUMPS, JUMPY], ids=["no jumps", "quadrature", "mesh"])
@pytest.mark.parametrize("path", [backends.LIBRARIES, backends.RESIDENT])
def test_what_is_sent_at_once_stays_within_its_budget(card, take_route, monkeypatch, path, model):
    """33 nodes are the worst case for the workspace of gtsv."""
    take_route("mesh")
    budget, before = 2_000_000, card.device_memory.used
    monkeypatch.setattr(CudaBackend, "batch_bytes", lambda _: budget)
    monkeypatch.setattr(launches, "MOST_PENDING", 1)
    cases = [(option(), model, (90 + shift, 105)) for shift in range(24)]
    mg.price_many(cases, method=mg.Method(nodes=33, steps=4), backend=path, workers=1)
    assert 0.3 * budget < card.counts["most bytes"] - before <= budget


def test_a_planted_float_in_the_loop_is_caught(inside_loop, monkeypatch):
    update = marching._update_jump
    monkeypatch.setattr(marching, "_update_jump", lambda s: (update(s), float(s.on.array(s.value).max())))
    counts = inside_loop(PLAIN)
    with pytest.raises(AssertionError, match="downloads"):
        assert_never_waits(counts)
