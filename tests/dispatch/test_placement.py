"""Where solves run. These judge the rules; the figures behind them are projections."""

import json
import subprocess
import sys
from collections import Counter

import pytest

import merton_gpu as mg
from benchmarks.contracts import desk, mild
from merton_gpu import backends
from merton_gpu.book import streaming
from merton_gpu.dispatch import placement
from merton_gpu.driver import refinement
from merton_gpu.driver.routes import Settings
from merton_gpu.planning.job import prepare
from merton_gpu.planning.runs import work

from ..helpers import PLAIN, ROOT, fixed_run, numbers, option, part_of, run_cli, write_book

CASE = option(), PLAIN, (95, 105)


def first_round(cases, tol=None):
    return [run for _, run in refinement.start([part_of(*case) for case in cases], tol, Settings.checked().solver)]


def fixed(nodes, count=1, steps=50):
    (job,) = prepare([part_of(*CASE)], [1e-7], fixed=True)
    return [fixed_run(job, nodes, steps)] * count


def placed(runs, backend="auto", workers=2, **method):
    stepping = Settings.checked(method=mg.Method(**method)).solver.stepping
    batches, resident, _ = placement.place(runs, list(map(work, runs)), backend, stepping, workers)
    assert sorted(resident + [index for _, group in batches for index in group]) == list(range(len(runs)))
    where = Counter(resident=len(resident))
    for own, group in batches:
        where["libraries" if own.is_device else "cores"] += len(group)
    return +where


@pytest.mark.parametrize("book", [mild(1000), desk(1000), desk(200, 0, "american")], ids=["mild", "desk", "american"])
def test_auto_sends_an_ordinary_book_to_the_card(card, book):
    runs = first_round(book, 1e-3)
    assert placed(runs)["resident"] > 0.95 * len(runs)


def test_auto_does_not_start_the_card_for_a_small_job_until_there_have_been_many(new_card, monkeypatch):
    asked = []
    monkeypatch.setattr(backends, "find_spec", lambda name: asked.append(name))
    runs = first_round(desk(10))
    assert placed(runs) == {"cores": len(runs)} and not asked
    for _ in range(200):
        placed(runs)
    assert asked == ["cupy"]


def test_auto_keeps_one_contract_on_the_cores_even_with_a_card_started(card):
    placed(first_round(desk(1000)))
    assert placed(first_round([CASE])).keys() == {"cores"}


def test_the_cores_take_the_few_long_solves_that_would_keep_the_card_waiting(card):
    placed(first_round(desk(1000)))
    runs = fixed(400, steps=2000) + first_round(desk(300))
    assert placed(runs, workers=8) == {"cores": 1, "resident": len(runs) - 1}
    assert placed(runs, "cuda", workers=8) == {"resident": len(runs)}


def test_a_card_that_is_slow_in_double_precision_gets_less_of_it(card, monkeypatch):
    attributes = {"MultiProcessorCount": 20, "SingleToDoublePrecisionPerfRatio": 64}
    monkeypatch.setattr(backends.choose("cuda"), "attributes", attributes)
    runs = first_round(desk(200, 0, "american"))
    assert placed(runs, workers=4)["cores"] > placed(runs, workers=4, dtype="float32")["cores"]


@pytest.mark.parametrize(
    ("nodes", "count", "scheme", "path"),
    [
        (64, 100, "mcs2", "resident"),
        (512, 1, "mcs2", "resident"),
        (640, 1, "mcs2", "libraries"),
        (128, 256, "mcs2", "libraries"),
        (64, 100, "cnab", "libraries"),
    ],
)
def test_large_grids_wide_batches_and_imex_go_to_the_libraries_unless_a_path_is_forced(
    card, nodes, count, scheme, path
):
    runs = fixed(nodes, count)
    assert placed(runs, "cuda", scheme=scheme) == {path: count}
    assert placed(runs, "cuda-libraries", scheme=scheme) == {"libraries": count}
    assert placed(runs, "cuda-resident:0") == {"resident": count}


def test_auto_gives_the_libraries_only_batches_wide_enough_to_repay_their_calls(card):
    runs = fixed(64, 200, steps=500) + fixed(32)
    assert placed(runs, scheme="cnab") == {"libraries": 200, "cores": 1}


def test_a_shared_round_gives_every_contract_its_own_price(card, monkeypatch):
    monkeypatch.setattr(backends, "CUDA_START", 0)
    monkeypatch.setattr(placement, "_kept_on_cores", lambda *_: 2)
    cases = [(option(exercise=style), PLAIN, (90 + k, 105)) for k in range(2) for style in ("european", "american")]
    shared, alone = (mg.price_many(cases, method=mg.Method(nodes=12, steps=4), backend=b) for b in ("auto", "numba"))
    assert [quote.backend for quote in shared] == ["cuda", "numba"] * 2
    for one, other in zip(shared, alone, strict=True):
        assert numbers(one) == pytest.approx(numbers(other), abs=1e-10)


@pytest.mark.parametrize(("rows", "first_piece"), [(40, 32), (1100, 1024)])
def test_the_command_takes_wide_pieces_of_a_long_book_if_there_is_a_card(
    card, capsys, monkeypatch, tmp_path, rows, first_piece
):
    pieces, pricer = [], streaming.price_rows
    monkeypatch.setattr(streaming, "price_rows", lambda own, *rest: pieces.append(len(own)) or pricer(own, *rest))
    assert run_cli(capsys, "price", write_book(tmp_path / "book.csv", rows, maturity=0), "--workers", 2)[0] == 0
    assert pieces[0] == first_piece


@pytest.mark.slow
def test_the_device_load_benchmark_stays_within_its_calls(needs_hostcuda):
    command = [sys.executable, "-m", "benchmarks.device_load", "--json", "--rounds", "1"]
    books = json.loads(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)
    # Four calls for a launch, whatever its dates: one in each round.
    assert 0 < books.pop("structured")["calls"] <= 4 * 8
    assert {name: book["rows"] for name, book in books.items()} == {"european": 1000, "american": 200}
    for book in books.values():
        assert book.keys() == {"rows", "calls", "host_seconds", "cpu_seconds"}
        assert 0 < book["calls"] <= 0.2 * book["rows"]
