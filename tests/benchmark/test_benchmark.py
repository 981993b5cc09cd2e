"""`merton-gpu benchmark` and `make card`. Only that they run and report: an imitation's times mean nothing."""

import json
import os
import subprocess
import sys

import pytest

from merton_gpu.benchmark import measuring
from merton_gpu.benchmark.results import BENCHMARK, Results
from merton_gpu.benchmark.steps import Step, supervise
from merton_gpu.method import SCHEME_NAMES

from ..helpers import ROOT, run_cli, run_on_hostcuda, run_python

OPTIONAL = "QuantLib", "openpyxl", "pandas", "pyarrow", "dask", "distributed", "matplotlib", "xdist", "pynvml"


@pytest.fixture
def bare(tmp_path):
    """An environment in which no optional package can be imported."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(f"import sys\nsys.modules |= dict.fromkeys({OPTIONAL})\n")
    return os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}


def test_a_step_that_hangs_or_crashes_says_where_and_the_rest_go_on(monkeypatch):
    monkeypatch.chdir(ROOT)
    steps = {own.name: own for own in supervise("tests.benchmark.unruly", {"seconds": 0.5}, 300, lambda _: None)}
    assert [own.status for own in steps.values()] == ["ok", "hung", "failed", "failed", "ok"]
    assert "wait_in_c_with_the_gil" in steps["hangs"].output and "unruly.py" in steps["crashes"].output
    assert (steps["last"].output, steps["last"].result) == ("in last\n", "last")


def test_the_limit_on_time_cuts_a_step_short_and_names_those_that_are_left(monkeypatch):
    monkeypatch.chdir(ROOT)
    steps = list(supervise("tests.benchmark.unruly", {"seconds": 600}, 4, lambda _: None))
    assert [own.status for own in steps] == ["ok", *["out of time"] * 4]


def test_a_child_that_cannot_start_is_a_failure():
    (step,) = supervise("no_such_module", {}, 300, lambda _: None)
    assert step.status == "failed" and "No module named" in step.output


def test_results_are_on_disk_after_each_step_and_text_stays_text(tmp_path):
    Results(tmp_path, "card", {}).add(BENCHMARK, Step("<b>", "failed", output="<script>"))
    page, content = (tmp_path / "card.html").read_text("utf-8"), json.loads((tmp_path / "card.json").read_text())
    assert "&lt;script&gt;" in page and "<script" not in page and "Not finished" in page
    assert (content["finished"], content["summary"]) == (False, {"benchmark": "1 failed"})


def test_a_price_that_differs_from_numbas_fails_its_step():
    right = measuring.Priced(12.5, 1e-4, True, (48, 48))
    near, nan = right._replace(price=right.price + right.error), right._replace(price=float("nan"))
    problems = [
        measuring.compare([right, own], [right, right], [100, 100], "float64")[1]
        for own in (right, near._replace(resolution=(8, 8)), near, nan)
    ]
    assert problems[:2] == ["", ""] and all("contract 1" in own for own in problems[2:])


def test_with_no_card_it_compares_one_core_with_all(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.chdir(ROOT)
    code, out, _ = run_cli(capsys, "benchmark", "--quick", "--only", "sets", "-o", tmp_path)
    content = json.loads((tmp_path / "benchmark.json").read_text())
    assert code == 0 and "CUDA is unusable" in out and content["machine"]["card"] == "none"
    assert [own["backend"] for own in content["measurements"]] == ["numba, one core", "numba, all cores"] * 3
    one, both = content["measurements"][:2]
    assert (both["speed_over_one_core"], both["largest_difference"]) == (one["seconds"] / both["seconds"], 0)
    assert "the CPU alone" in (tmp_path / "benchmark.html").read_text("utf-8")


def test_no_gpu_test_is_lost_for_want_of_an_optional_package(bare):
    code = "import pytest; exit(pytest.main(['-m', 'gpu', '--collect-only', '-q', '-p', 'no:cacheprovider']))"
    without, whole = run_python(code, env=bare), run_python(code)
    found, expected = ([line for line in own.stdout.splitlines() if "::" in line] for own in (without, whole))
    assert without.returncode == 0 and found == expected and len(found) > 60


@pytest.mark.slow
def test_make_card_on_the_imitation_card_with_no_optional_package(needs_hostcuda, bare, tmp_path):
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\n[ "$1" = -c ] || set -- -m tests.hostcuda "$@"\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    command = ["make", "card", f"PYTHON={python}", f"CARD_ARGS=--quick --time-limit 1800 -o {tmp_path}"]
    result = subprocess.run(command, cwd=ROOT, env=bare, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stdout + result.stderr
    content = json.loads((tmp_path / "card.json").read_text())
    assert {own["status"] for own in content["steps"]} == {"ok"} and "imitation" in content["machine"]["card"]
    assert (
        sum(own["part"] == "tests" for own in content["steps"]) > 60
        and "cuda-resident" in content["steps"][0]["output"]
    )
    on_card = [own for own in content["measurements"] if own["backend"].startswith("cuda")]
    assert all(own["largest_difference"] < 1e-9 and own["speed_over_one_core"] > 0 for own in on_card)
    by_libraries = " ".join(own["workload"] for own in on_card if own["backend"] == "cuda-libraries")
    assert all(f"Set {k}, {scheme.upper()} on the paper" in by_libraries for k in (1, 2, 3) for scheme in SCHEME_NAMES)
    for path in ("cuda-resident", "cuda-libraries"):
        assert {"Notes", "Americans", "Europeans"} <= {
            own["workload"].split(",")[0] for own in on_card if own["backend"] == path
        }


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["gtsv", "timeout", "v100"])
def test_a_card_that_fails_stops_no_other_step(needs_hostcuda, tmp_path, failure):
    arguments = "--quick", "--only", "sets", "-k", "test_surfaces_match", "-o", tmp_path
    result = run_on_hostcuda("--fail", failure, "-m", "benchmarks.card", *arguments)
    content = json.loads((tmp_path / "card.json").read_text())
    measured = [own["backend"] for own in content["measurements"]]
    assert result.returncode == 1 and content["finished"] and measured.count("numba, all cores") == 3
    assert failure != "gtsv" or (measured.count("cuda-resident"), measured.count("cuda-libraries")) == (3, 0)
    said = {"gtsv": "EXECUTION_FAILED", "timeout": "watchdog", "v100": "cuda12"}[failure]
    assert any(
        said in own["output"] for own in content["steps"] if (own["part"], own["status"]) == (BENCHMARK, "failed")
    )
