"""A card that is there and fails says so. One that is absent is no failure."""

import re
import subprocess
import sys

import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda import libraries, resident
from merton_gpu.dispatch import launches, speeds

from ...helpers import EXAMPLE_BOOK, PLAIN, ROOT, option, rows_of, run_cli, run_on_hostcuda, write_book
from ...hostcuda.card import SPEEDS

TINY = mg.Method(nodes=12, steps=2)


def _without_nvrtc(card, patch):
    def missing():
        raise RuntimeError("libnvrtc.so was not found")

    patch.setattr("cupy.cuda.nvrtc.getSupportedArchs", missing)


@pytest.mark.parametrize(
    ("damage", "cause", "is_broken"),
    [
        (lambda card, patch: patch.setitem(sys.modules, "cupy", None), "CuPy is not installed", False),
        (lambda card, patch: patch.setattr("cupy.__version__", "13.6.0"), "older than 14.1", False),
        (lambda card, patch: setattr(card, "driver", 0), "no NVIDIA driver", False),
        (lambda card, patch: setattr(card, "devices", 0), "no device", False),
        (lambda card, patch: setattr(card, "driver", 12040), "too old", True),
        (_without_nvrtc, "library is missing", True),
    ],
)
@pytest.mark.slow
def test_each_reason_that_cuda_is_unusable_is_named(new_card, monkeypatch, capsys, damage, cause, is_broken):
    damage(new_card, monkeypatch)
    code, out, err = run_cli(capsys, "price", EXAMPLE_BOOK, "--backend", "cuda")
    assert (code, out) == (2, "")
    assert cause in err and "Remedy" in err
    assert run_cli(capsys, "doctor")[0] == is_broken


def test_an_old_cupy_is_a_failure_if_nvml_sees_a_card(new_card, monkeypatch, capsys):
    monkeypatch.setattr("cupy.__version__", "13.6.0")
    monkeypatch.setattr(libraries.Telemetry, "__init__", lambda self: vars(self).update(failure="", _nvml=None))
    assert run_cli(capsys, "doctor")[0] == 1


@pytest.mark.slow
def test_doctor_checks_a_working_device(card, capsys):
    code, out, _ = run_cli(capsys, "doctor")
    assert code == 0
    assert re.findall(r"(\S+) +ok:", out) == ["numpy", "numba", "cuda-resident", "cuda-libraries"]
    assert "float32: the resident kernel is as fast as 125 cores" in out


@pytest.mark.parametrize(
    "routine", ["missing", *(pytest.param(own, marks=pytest.mark.slow) for own in ("gtsv", "spmm", "fft"))]
)
def test_a_library_that_fails_leaves_the_resident_kernel_in_use(new_card, monkeypatch, capsys, caplog, routine):
    new_card.errors[routine] = 6
    if routine == "missing":
        monkeypatch.setitem(sys.modules, "cupyx.cusparse", None)
    code, out, _ = run_cli(capsys, "doctor")
    assert code == 1 and re.search("cuda-resident +ok", out) and re.search("cuda-libraries +FAILED", out)
    assert caplog.text.count("will not use cuda-libraries") == 1
    # These speeds would send all the work to the libraries.
    new_card.speeds = dict.fromkeys(SPEEDS, 1.0) | {"core": 10.0, "batch": 0.0, "library_step": 0.0, "libraries": 0.0}
    case, imex = (option(), PLAIN, (95, 105)), mg.Method(scheme="cnab", nodes=12, steps=2)
    expected = mg.price(*case, method=TINY, backend="numba").price
    for name in ("cuda", "cuda-resident"):
        assert mg.price(*case, method=TINY, backend=name).price == pytest.approx(expected, abs=1e-10)
    for name, method in (("cuda-libraries", TINY), ("cuda", imex), ("cuda", mg.Method.paper(nodes=12, s_max=400))):
        with pytest.raises(mg.BackendError, match="library is missing" if routine == "missing" else "device 0 failed"):
            mg.price(*case, method=method, backend=name)


@pytest.mark.parametrize(("broken", "used"), [("gtsv", "kernel resident"), ("resident", "gtsv")])
def test_auto_measures_and_uses_the_path_that_works(new_card, monkeypatch, tmp_path, broken, used):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(backends, "CUDA_START", 0)
    monkeypatch.setattr(speeds, "shortest_time", lambda task: 1e-3)
    monkeypatch.setattr(speeds, "measure_core", lambda *_: 1.0)
    new_card.speeds, new_card.multiprocessors, new_card.errors = None, 1, {broken: 6}
    if broken == "resident":
        monkeypatch.setattr(resident.Started, "results", lambda self: 1 / 0)
    quote = mg.price(option(), PLAIN, (95, 105), method=TINY)
    assert quote.backend == "cuda" and [own for own in ("kernel resident", "gtsv") if new_card.counts[own]] == [used]
    assert quote.price == pytest.approx(mg.price(option(), PLAIN, (95, 105), method=TINY, backend="numba").price)
    new_card.catch_up_everywhere()


@pytest.mark.slow
def test_a_library_that_fails_after_the_first_use_fails_doctor_too(card, capsys):
    card.errors["gtsv"] = 6
    assert run_cli(capsys, "doctor")[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failure", "said"), [("gtsv", "EXECUTION_FAILED"), ("headers", "brings the CUDA headers"), ("v100", '".[cuda12]"')]
)
def test_the_command_on_a_broken_card(needs_hostcuda, tmp_path, failure, said):
    doctor = run_on_hostcuda("--fail", failure, "doctor")
    assert doctor.returncode == 1 and said in doctor.stdout
    auto = run_on_hostcuda(
        "--fail", failure, "price", write_book(tmp_path / "book.csv", 1300), "--tol", 0.1, "--workers", 1
    )
    assert (
        auto.returncode == 0
        and ("will not use" if failure == "gtsv" else "using the CPU") in auto.stderr
        and said in auto.stderr
    )
    assert "Traceback" not in doctor.stderr + auto.stderr


@pytest.mark.parametrize("method", [TINY, mg.Method.paper(nodes=12, steps=2, s_max=400)], ids=["default", "paper"])
def test_auto_finishes_on_the_cpu_when_the_card_fails_in_mid_run(card, monkeypatch, caplog, method):
    monkeypatch.setattr(backends, "CUDA_START", 0)
    monkeypatch.setattr(launches, "MOST_SOLVES", 2)
    card.speeds = card.speeds | {"core": 1.0}
    card.launches_to_timeout, card.errors = 5, {"gtsv": 6}
    cases = [(option(), PLAIN, (90 + k, 105)) for k in range(12)]
    quotes = [*mg.price_many(cases, method=method), mg.price(*cases[0], method=method)]
    expected = mg.price_many([*cases, cases[0]], method=method, backend="numba")
    assert [quote.price for quote in quotes] == pytest.approx([quote.price for quote in expected], abs=1e-10)
    assert {quote.backend for quote in quotes} == ({"cuda", "numba"} if method is TINY else {"numba"})
    assert caplog.text.count("finishing on the CPU") == 1


def test_a_named_card_that_its_watchdog_stops_says_so(card):
    card.launches_to_timeout = 1
    with pytest.raises(mg.BackendError, match=r"watchdog stopped a kernel.*Remedy"):
        mg.price(option(), PLAIN, (95, 105), method=TINY, backend="cuda")


@pytest.mark.slow
def test_the_command_under_a_watchdog_that_strikes(needs_hostcuda, tmp_path):
    arguments = "--fail", "timeout", "price", write_book(tmp_path / "book.csv", 1300), "--tol", 0.1, "--workers", 1
    auto, named = run_on_hostcuda(*arguments), run_on_hostcuda(*arguments, "--backend", "cuda")
    assert auto.returncode == 0 and auto.stderr.count("finishing on the CPU") == 1
    assert [row["status"] for row in rows_of(auto.stdout)] == ["ok"] * 1300
    assert named.returncode == 2 and "watchdog" in named.stderr and "Traceback" not in auto.stderr + named.stderr


@pytest.mark.slow
def test_the_gpu_tests_fail_on_a_broken_card(needs_hostcuda):
    code = (
        "import pytest; from tests import hostcuda; hostcuda.install().damage('gtsv')\n"
        "exit(pytest.main(['-m', 'gpu', '-q', '--tb=line', '-p', 'no:cacheprovider', '--maxfail=3']))"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 1 and "3 failed" in result.stdout and "skipped" not in result.stdout
