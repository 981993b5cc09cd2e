"""Where solves run. These judge the rules, on the imitation card's made-up speeds."""

import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.benchmark.books import desk
from merton_gpu.dispatch import placement, speeds
from merton_gpu.driver import cluster, refinement
from merton_gpu.driver.routes import Settings
from merton_gpu.planning.job import gathered
from merton_gpu.support import records

from ..helpers import PLAIN, ROOT, numbers, option, part_of, planned, run_cli, write_book
from ..hostcuda.card import SPEEDS
from ..references.contracts import mild

CASE = option(), PLAIN, (95, 105)


def first_round(cases, tol=None):
    piece = refinement.Refinements([part_of(*case) for case in cases], tol, Settings.checked().solver)
    return piece.jobs, piece.next_runs()


def fixed(nodes, count=1, steps=50):
    return planned([part_of(*CASE)] * count, nodes, steps)


def together(first, second):
    jobs = gathered([(jobs, job) for jobs, _ in (first, second) for job in range(len(jobs.contracts))])
    second[1]["job"] += len(first[0].contracts)
    return jobs, records.concatenated([first[1], second[1]])


def placed(round_, backend="auto", workers=2, **method):
    stepping = Settings.checked(method=mg.Method(**method)).solver.stepping
    batches, resident, _ = placement.place(*round_, backend, stepping, workers)
    assert sorted([*resident, *(index for _, group in batches for index in group)]) == list(range(len(round_[1])))
    where = Counter(resident=len(resident))
    for own, group in batches:
        where["libraries" if own.is_device else "cores"] += len(group)
    return +where


@pytest.fixture
def started(card):
    assert backends.card_for("auto", backends.CUDA_START)
    return card


@pytest.mark.parametrize("book", [mild(1000), desk(1000), desk(200, 0, "american")], ids=["mild", "desk", "american"])
def test_auto_sends_an_ordinary_book_to_the_card(started, book):
    round_ = first_round(book, 1e-3)
    assert placed(round_)["resident"] > 0.95 * len(round_[1])


def test_auto_does_not_start_the_card_for_a_small_job_until_there_have_been_many(new_card, monkeypatch):
    asked = []
    monkeypatch.setattr(backends, "find_spec", lambda name: asked.append(name))
    round_ = first_round(desk(10))
    assert placed(round_) == {"cores": len(round_[1])} and not asked
    for _ in range(1000):
        placed(round_)
    assert asked == ["cupy"]


def test_auto_keeps_one_contract_on_the_cores_even_with_a_card_started(started):
    assert placed(first_round([CASE])).keys() == {"cores"}


def test_the_cores_take_the_few_long_solves_that_would_keep_the_card_waiting(started):
    round_ = together(fixed(260, steps=2000), first_round(desk(300)))
    assert placed(round_, workers=8) == {"cores": 1, "resident": len(round_[1]) - 1}
    assert placed(round_, "cuda", workers=8) == {"resident": len(round_[1])}


def test_a_card_gets_work_by_its_measured_speed(started):
    round_, shares = first_round(desk(200, 0, "american")), []
    for slower in (1, 30, 1e5):
        started.speeds = {name: own * (1 if name == "core" else slower) for name, own in SPEEDS.items()}
        shares.append(placed(round_, workers=4)["cores"] / len(round_[1]))
    assert shares[0] == 0 < shares[1] < shares[2] == 1


@pytest.mark.parametrize(
    ("nodes", "count", "scheme", "speeds", "path"),
    [
        (64, 100, "mcs2", {}, "resident"),
        (128, 1, "mcs2", {}, "resident"),
        (512, 1, "mcs2", {"libraries": 2e-10, "library_step": 2e-4}, "libraries"),
        (512, 1, "mcs2", {"library_step": 0.1}, "resident"),
        (128, 256, "mcs2", {"full_card": 1e-9}, "libraries"),
        (64, 100, "cnab", {}, "libraries"),
    ],
)
def test_the_faster_path_is_taken_unless_one_is_forced(card, nodes, count, scheme, speeds, path):
    round_, card.speeds = fixed(nodes, count), SPEEDS | speeds
    assert placed(round_, "cuda", scheme=scheme) == {path: count}
    assert placed(round_, "cuda-libraries", scheme=scheme) == {"libraries": count}
    assert placed(round_, "cuda-resident:0") == {"resident": count}


@pytest.fixture
def unmeasured(card, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(speeds, "_known", {})
    card.speeds = None
    return backends.choose("cuda")


def test_speeds_are_measured_once_for_a_kind_of_machine_and_a_version(unmeasured, monkeypatch, tmp_path):
    measured, (core, *rest) = [], SPEEDS.values()
    monkeypatch.setattr(speeds, "measure", lambda *_: measured.append(1) or rest)
    monkeypatch.setattr(speeds, "measure_core", lambda *_: core)

    def measurements_in_a_new_process(dtype="float64"):
        speeds._known.clear()
        assert speeds.of(unmeasured, dtype) == speeds.of(unmeasured, dtype) == speeds.Speeds(**SPEEDS)
        return len(measured)

    assert [measurements_in_a_new_process() for _ in range(2)] == [1, 1]
    # Another container, with its card in another slot and its CPU code not yet compiled.
    monkeypatch.setattr("platform.node", lambda: "another")
    monkeypatch.setitem(unmeasured.attributes, "PciBusId", 77)
    monkeypatch.setattr(backends, "_numba_is_ready", lambda: False)
    assert measurements_in_a_new_process() == 1
    for count, damaged in enumerate(("", "[1, 2]", "{}", json.dumps([*rest[:-1], -1])), start=2):
        for kept in tmp_path.glob("merton_gpu/*.json"):
            kept.write_text(damaged)
        assert measurements_in_a_new_process() == count
    assert measurements_in_a_new_process("float32") == 6
    monkeypatch.setattr(speeds, "__version__", "99")
    assert measurements_in_a_new_process() == 7
    monkeypatch.setitem(unmeasured.attributes, "MultiProcessorCount", 7)
    assert measurements_in_a_new_process() == 8


def test_the_fit_tells_the_three_costs_apart():
    for sizes in (speeds._IN_A_BLOCK, speeds._IN_LIBRARIES):
        samples = [speeds._sample(*size, "float64") for size in sizes]
        found = speeds._fitted(samples, lambda sample: 1e-3 + 2e-5 * sample.steps + 3e-9 * sample.work)
        assert found == pytest.approx([1e-3, 2e-5, 3e-9])


@pytest.mark.slow
def test_the_imitation_card_is_timed_on_both_paths_and_found_slow(card, unmeasured, monkeypatch):
    monkeypatch.setattr(speeds, "_REPEATS", 2)  # The core's first call loads its code.
    monkeypatch.setitem(unmeasured.attributes, "MultiProcessorCount", 1)
    monkeypatch.setattr(backends, "CUDA_START", 0)
    round_ = first_round(desk(50))
    assert placed(round_)["cores"] > 0.5 * len(round_[1])
    assert card.counts["kernel resident"] == 8 and card.counts["gtsv"] > 0


def test_auto_gives_the_libraries_only_batches_wide_enough_to_repay_their_calls(started):
    round_ = together(fixed(64, 200, steps=500), fixed(32))
    assert placed(round_, scheme="cnab") == {"libraries": 200, "cores": 1}


def test_a_shared_round_gives_every_contract_its_own_price(card, monkeypatch):
    monkeypatch.setattr(backends, "CUDA_START", 0)
    monkeypatch.setattr(placement, "_shared_out", lambda *_, **__: np.eye(2, dtype=bool))
    cases = [(option(exercise=style), PLAIN, (90 + k, 105)) for k in range(2) for style in ("european", "american")]
    shared, alone = (mg.price_many(cases, method=mg.Method(nodes=12, steps=4), backend=b) for b in ("auto", "numba"))
    assert [quote.backend for quote in shared] == ["cuda", "numba"] * 2
    for one, other in zip(shared, alone, strict=True):
        assert numbers(one) == pytest.approx(numbers(other), abs=1e-10)


@pytest.mark.parametrize(("rows", "first_piece"), [(40, 32), (2600, 1024)])
def test_the_command_takes_wide_pieces_of_a_long_book_if_there_is_a_card(
    card, capsys, monkeypatch, tmp_path, rows, first_piece
):
    pieces, apply = [], cluster.apply
    monkeypatch.setattr(cluster, "apply", lambda *given: pieces.append(len(given[1])) or apply(*given))
    assert run_cli(capsys, "price", write_book(tmp_path / "book.csv", rows, maturity=0), "--workers", 2)[0] == 0
    assert pieces[0] == first_piece


@pytest.mark.slow
def test_the_device_load_benchmark_stays_within_its_calls(needs_hostcuda):
    command = [sys.executable, "-m", "benchmarks.device_load", "--json", "--rounds", "1"]
    books = json.loads(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)
    assert books.pop("history")["calls"] < 20 * 250  # Fewer than one for a profit.
    assert books.pop("three assets")["calls"] < 1000  # Its graphs hold tens of thousands of launches.
    assert all(book["calls"] <= 0.1 * book["rows"] + 60 for book in books.values())  # Four for a launch.
    european, note = books["european"], books["structured"]
    assert 8 * 32**2 < 1e3 * european["kB a row"] < 120_000 and european["kB a row"] < note["kB a row"] < 3000
