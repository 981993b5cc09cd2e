"""What the CUDA back end asks of the device, counted on the stand-in; and planted faults that it must catch."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda import kernels
from merton_gpu.backends.cuda.gtsv import Tridiagonal
from merton_gpu.backends.cuda.workspace import CudaWorkspace
from merton_gpu.stepping import loop

from .helpers import JUMPY, PLAIN, numbers, option, run_cli
from .standin.device import ContractViolation

FIXED_JUMPS = replace(JUMPY, jump_vol=(0, 0))
WAITS = ("uploads", "downloads", "synchronisations", "hidden copies")


@pytest.fixture
def inside_loop(standin, monkeypatch, take_route):
    """Prices on the stand-in, and returns the counts for the time loop alone."""
    take_route("mesh")
    march, counts = loop._march, Counter()

    def counted(*arguments):
        before = standin.counts.copy()
        march(*arguments)
        counts.update(standin.counts - before)

    monkeypatch.setattr(loop, "_march", counted)

    def price(model, contracts=1, steps=4, scheme="mcs2", **terms):
        counts.clear()
        cases = [(option(**terms), model, (95 + shift / 100, 105)) for shift in range(contracts)]
        mg.price_many(cases, method=mg.Method(scheme=scheme, nodes=12, steps=steps), backend="cuda", workers=1)
        return counts.copy()

    return price


def assert_never_waits(counts):
    assert counts["launches"] > 0
    assert {name: counts[name] for name in WAITS} == dict.fromkeys(WAITS, 0)


@pytest.mark.parametrize("scheme", ["mcs", "mcs2", "sc2a"])
@pytest.mark.parametrize(
    "terms", [{}, {"exercise": "american"}, {"exercise": "bermudan", "exercise_times": (0.3, 0.6)}]
)
def test_the_loop_neither_transfers_nor_waits(inside_loop, scheme, terms):
    assert_never_waits(inside_loop(JUMPY, contracts=2, scheme=scheme, **terms))


def test_an_imex_solve_reads_one_scalar_every_three_iterations(inside_loop):
    counts = inside_loop(JUMPY, contracts=2, scheme="cnab")
    iterations = counts["gtsv"] // 4
    assert counts["uploads"] == 0
    assert counts["bytes down"] == 8 * counts["downloads"] == 8 * iterations // 3


@pytest.mark.parametrize(
    ("model", "exercise", "launches", "ffts"),
    [
        (PLAIN, "european", 12, 0),
        (FIXED_JUMPS, "european", 17, 0),
        (JUMPY, "european", 25, 2),
        (PLAIN, "american", 26, 0),
    ],
)
def test_calls_per_step_are_few_and_independent_of_the_batch(inside_loop, model, exercise, launches, ffts):
    for contracts in (1, 5):
        one_step = inside_loop(model, contracts, 5, exercise=exercise) - inside_loop(
            model, contracts, 4, exercise=exercise
        )
        assert (one_step["launches"], one_step["fft"]) == (launches, ffts)


def test_both_passes_of_a_level_run_before_anything_comes_down(standin, monkeypatch):
    backends.choose("cuda")
    march, downloads = loop._march, []
    monkeypatch.setattr(
        loop, "_march", lambda *arguments: (march(*arguments), downloads.append(standin.counts["downloads"]))
    )
    mg.price(option(), PLAIN, (95, 105), tol=0.05, backend="cuda")
    assert downloads[::2] == downloads[1::2]


def test_the_papers_grid_is_pivoted_where_it_loses_dominance(standin):
    backends.choose("cuda")
    case, method = (
        (option(maturity=4), replace(PLAIN, rate=0.4), (95, 105)),
        mg.Method.paper(nodes=20, steps=2, s_max=400),
    )
    standin.counts.clear()
    assert mg.price(*case, method=method, backend="cuda").price == pytest.approx(
        mg.price(*case, method=method).price, abs=1e-10
    )
    assert standin.counts["pivoted gtsv"] == standin.counts["gtsv"] > 0


def test_batches_are_sized_from_free_memory_and_halved_if_that_was_wrong(standin):
    cases = [(option(), PLAIN, (90 + shift, 105)) for shift in range(13)]
    settings = {"method": mg.Method(nodes=32, steps=2), "workers": 1}
    expected = list(map(numbers, mg.price_many(cases, backend="numpy", **settings)))
    backends.choose("cuda")
    standin.capacity = 500_000
    for claimed, runs_out in ((None, False), (2**30, True)):
        standin.reported_free = claimed
        np.testing.assert_allclose(
            list(map(numbers, mg.price_many(cases, backend="cuda", **settings))), expected, atol=1e-10
        )
        assert (standin.counts["out of memory"] > 0) == runs_out


def test_a_contract_that_never_fits_is_flagged(standin):
    backends.choose("cuda")
    standin.capacity = 1000
    with pytest.warns(mg.AccuracyWarning, match="not enough memory"):
        assert mg.price(option(), PLAIN, (95, 105), backend="cuda").error == np.inf


@pytest.mark.parametrize(("code", "raised"), [(2, mg.SolverError), (5, mg.BackendError)])
def test_a_library_error_is_out_of_memory_or_named(standin, monkeypatch, take_route, code, raised):
    take_route("mesh")
    backends.choose("cuda")
    cupy = sys.modules["cupy"]

    def fail(mesh):
        raise cupy.cuda.cufft.CuFFTError(code)

    monkeypatch.setattr(cupy.fft, "rfft2", fail)
    with pytest.raises(raised, match="memory" if code == 2 else "CuFFTError 5"):
        mg.price(option(), JUMPY, (95, 105), method=mg.Method(nodes=12, steps=4), backend="cuda")


def test_a_device_can_be_chosen(standin):
    mg.price(option(), PLAIN, (95, 105), method=mg.Method(nodes=12, steps=2), backend="cuda:1")
    assert standin.counts["entered 1"] > 0 == standin.counts["entered 0"]
    with pytest.raises(mg.BackendError, match="no device 2"):
        backends.choose("cuda:2")


def test_auto_gives_the_gpu_only_wide_batches_of_a_large_job(standin, monkeypatch):
    cases = [(option(), PLAIN, (95, 105))] * 8 + [(option(exercise="american"), PLAIN, (95, 105))]

    def used():
        return [quote.backend for quote in mg.price_many(cases, method=mg.Method(nodes=12, steps=2), workers=1)]

    monkeypatch.setattr(backends, "GPU_WORTHWHILE_STEP", 1000)
    assert used() == ["numba"] * 9
    monkeypatch.setattr(backends, "GPU_WORTHWHILE_WORK", 2000)
    assert used() == ["cuda"] * 8 + ["numba"]


def _raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy", None), "CuPy is not installed"),
        (lambda patch, cupy: patch.setattr(cupy, "__version__", "13.6.0"), "older than 14.1"),
        (lambda patch, cupy: patch.setattr(cupy.cuda.runtime, "driverGetVersion", lambda: 0), "no NVIDIA driver"),
        (
            lambda patch, cupy: patch.setattr(
                cupy.cuda.runtime, "getDeviceCount", _raising(cupy.cuda.runtime.CUDARuntimeError(35))
            ),
            "too old",
        ),
        (
            lambda patch, cupy: patch.setattr(
                cupy.cuda.runtime, "getDeviceCount", _raising(cupy.cuda.runtime.CUDARuntimeError(100))
            ),
            "no device",
        ),
        (lambda patch, cupy: patch.delattr(cupy.cuda, "cusparse"), "library is missing"),
    ],
)
def test_each_reason_that_cuda_is_unusable_is_named(standin, monkeypatch, capsys, damage, cause):
    damage(monkeypatch, sys.modules["cupy"])
    code, out, err = run_cli(capsys, "price", "examples/book.csv", "--backend", "cuda")
    assert (code, out) == (2, "")
    assert cause in err and "Remedy" in err


def test_doctor_checks_a_working_device(standin, capsys):
    code, out, _ = run_cli(capsys, "doctor")
    assert code == 0
    assert "cuda   ok" in out and "numba  ok" in out


def plant_in_source(monkeypatch, good, bad):
    source = kernels.source
    assert good in source("float64")
    monkeypatch.setattr(kernels, "source", lambda dtype: source(dtype).replace(good, bad))


def test_planted_swapped_diagonals_are_caught(standin, monkeypatch):
    solve = Tridiagonal._call

    def with_swap(self, *arguments):
        self.diagonals = self.diagonals[::-1]
        solve(self, *arguments)

    monkeypatch.setattr(Tridiagonal, "_call", with_swap)
    with pytest.raises(ContractViolation, match=r"dl\[0\]"):
        backends.choose("cuda")


def test_a_planted_wrong_number_makes_the_first_use_refuse(standin, monkeypatch, capsys):
    plant_in_source(monkeypatch, "-weight * band[2 * rows]", "-weight * band[0]")
    with pytest.raises(mg.BackendError, match=r"failed its self-check.*sweep"):
        mg.price(option(), PLAIN, (95, 105), backend="cuda")
    assert run_cli(capsys, "doctor")[0] == 1


def test_a_planted_host_array_is_caught(standin, monkeypatch):
    upload = CudaWorkspace._upload
    monkeypatch.setattr(
        CudaWorkspace, "_upload", lambda self, array, *rest: array if array.ndim == 1 else upload(self, array, *rest)
    )
    with pytest.raises(ContractViolation, match=r"not <class 'numpy\.ndarray'>"):
        backends.choose("cuda")


def test_a_planted_stale_upper_diagonal_is_caught(standin, monkeypatch):
    # Written for the first sweep of the self-check only, and left as gtsv leaves it for the second.
    launch, seen = kernels.Kernels.launch, Counter()

    def stale(self, name, threads, *arguments):
        seen[name] += 1
        if name == "load_lines" and seen[name] > 2:
            arguments = (*arguments[:2], standin.allocate(threads, "float64"), *arguments[3:])
        launch(self, name, threads, *arguments)

    monkeypatch.setattr(kernels.Kernels, "launch", stale)
    with pytest.raises(ContractViolation, match="gtsv"):
        backends.choose("cuda")


def test_a_planted_float_in_the_loop_is_caught(inside_loop, monkeypatch):
    update = loop._update_jump
    monkeypatch.setattr(loop, "_update_jump", lambda s: (update(s), float(s.on.array(s.value).max())))
    counts = inside_loop(PLAIN)
    with pytest.raises(AssertionError, match="synchronisations"):
        assert_never_waits(counts)


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("if (at.i + d < 2 || at.i + d >= n1 + 2) continue;", "if (at.i + d < 2) continue;"),
        ("tile[TILE][TILE + 1]", "tile[TILE - 1][TILE + 1]"),
    ],
)
def test_a_planted_access_out_of_bounds_is_caught(standin, monkeypatch, good, bad):
    plant_in_source(monkeypatch, good, bad)
    with pytest.raises(ContractViolation, match="out of bounds"):
        backends.choose("cuda")


def test_a_planted_wrong_argument_type_is_caught(standin, monkeypatch):
    parameters = kernels.parameters
    monkeypatch.setattr(kernels, "parameters", lambda text: parameters(text.replace("index_t step", "int step")))
    with pytest.raises(ContractViolation, match="must be int64"):
        backends.choose("cuda")
