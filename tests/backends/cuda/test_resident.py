"""The resident kernel: unlike solves in one launch, with the CPU's prices."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from benchmarks import launch as launch_benchmark
from merton_gpu import backends
from merton_gpu.backends.cuda import CudaBackend, pinned
from merton_gpu.backends.cuda.selfcheck import Solve, resident_disagreement
from merton_gpu.backends.selfcheck import TOLERANCES
from merton_gpu.benchmark import scenarios
from merton_gpu.benchmark.books import desk
from merton_gpu.contracts.contract import at_spot
from merton_gpu.dispatch import launches, rounds
from merton_gpu.dispatch.batches import shapes_of
from merton_gpu.driver import refinement
from merton_gpu.planning.runs import Outcome
from merton_gpu.space.assembly import batch_of
from merton_gpu.space.discretisation import MESH_SIZES

from ...helpers import EXAMPLE_BOOK, JUMPY, PLAIN, bits, numbers, option, phoenix, rows_of, run_cli, run_on_hostcuda
from ...references.contracts import extreme

RESIDENT = {"backend": "cuda-resident"}
TINY = mg.Method(nodes=12, steps=4)


def mixed_book():
    """Three styles, with dates of their own, and jumps that are random, of fixed size or absent."""
    bermudans = [case for case in desk(8, 1, "bermudan") if len(case[0].exercise_times) < 12][:2]
    models = PLAIN, replace(JUMPY, jump_vol=(0, 0))
    return [*desk(4, 2), *desk(2, 3, "american"), *bermudans, *((option(), model, (95, 105)) for model in models)]


def assert_as_on_the_cpu(cases, quotes, **settings):
    for case, theirs, ours in zip(cases, quotes, mg.price_many(cases, backend="numba", **settings), strict=True):
        assert (theirs.backend, theirs.nodes, theirs.steps) == ("cuda", ours.nodes, ours.steps)
        np.testing.assert_allclose(numbers(theirs), numbers(ours), rtol=0, atol=1e-11 * at_spot(*case).scale)


@pytest.fixture
def rounds_seen(monkeypatch):
    finish, seen = rounds.Dispatcher.finish, []
    monkeypatch.setattr(rounds.Dispatcher, "finish", lambda self, round_: seen.append(round_) or finish(self, round_))
    return seen


@pytest.mark.gpu
@pytest.mark.parametrize(("dtype", "threads"), [("float64", 256), ("float32", 256), ("float64", 64), ("float64", 160)])
def test_every_kernel_matches_numpy_on_odd_sizes(any_card, dtype, threads):
    nodes = (3, 3), (17, 8), (7, 37), (67, 65), (24, 259), (257, 9)
    solves = [Solve(own, terms=1 + k % 3) for k, own in enumerate(nodes)]
    solves += [Solve((9, 12), mesh) for mesh in zip(MESH_SIZES[:11], MESH_SIZES[10::-1], strict=True)]
    kernel, difference = resident_disagreement(backends.choose("cuda"), dtype, solves, threads)
    assert difference <= TOLERANCES[dtype], kernel


@pytest.mark.gpu
def test_the_longest_meshes_match_numpy_on_either_axis(any_card):
    solves = [Solve((9, 12), mesh) for size in MESH_SIZES[11:] for mesh in ((size, 24), (24, size))]
    kernel, difference = resident_disagreement(backends.choose("cuda"), "float64", solves, 128)
    assert difference <= TOLERANCES["float64"], kernel


@pytest.mark.gpu
def test_a_refined_book_of_unlike_contracts_has_the_cpus_prices(any_card):
    assert_as_on_the_cpu(mixed_book(), mg.price_many(mixed_book(), tol=0.1, **RESIDENT), tol=0.1)


@pytest.mark.gpu
@pytest.mark.parametrize("scheme", ["mcs", "mcs2", "sc2a"])
def test_each_adi_scheme_runs_in_it(any_card, take_route, scheme):
    take_route("mesh")
    method = replace(TINY, scheme=scheme, steps=8)
    assert_as_on_the_cpu(mixed_book(), mg.price_many(mixed_book(), method=method, **RESIDENT), method=method)


@pytest.mark.gpu
def test_surfaces_match_the_cpu(any_card):
    terms, region = option(exercise="american"), ((80, 120), (80, 120))
    theirs, ours = (mg.solve(terms, JUMPY, region, method=TINY, backend=name) for name in ("cuda-resident", "numba"))
    np.testing.assert_allclose(theirs.values, ours.values, rtol=0, atol=1e-9)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::merton_gpu.AccuracyWarning")
def test_contracts_at_the_edges_of_the_range_match_the_cpu(any_card):
    cases = [case for case in extreme(30, 5) if 0 < case[0].maturity < 5 and case[1].jump_intensity < 0.1]
    method = mg.Method(nodes=24, steps=6)
    theirs, ours = (mg.price_many(cases, method=method, backend=name) for name in ("cuda-resident", "numba"))
    assert len(cases) > 3
    for case, one, other in zip(cases, theirs, ours, strict=True):
        assert one.price == pytest.approx(other.price, rel=1e-9, abs=1e-9 * at_spot(*case).scale)


def test_a_round_is_one_launch_whatever_it_holds(card, rounds_seen, take_route):
    take_route("mesh")
    mg.price_many(mixed_book(), method=replace(TINY, steps=8), backend="cuda")
    assert len(set(shapes_of(rounds_seen[0].jobs, rounds_seen[0].runs))) > 5
    assert (len(rounds_seen), card.counts["kernel resident"], card.counts["waits"], card.calls) == (1, 1, 1, 4)


def test_the_longest_solves_go_first_and_the_next_launch_is_set_up_before_any_wait(card, monkeypatch):
    set_up, seen = launches.set_up, []

    def watched(jobs, runs, *rest):
        exercise = jobs.contracts[runs["job"][0]].option.exercise
        seen.append((card.counts["kernel resident"], card.counts["waits"], exercise))
        return set_up(jobs, runs, *rest)

    monkeypatch.setattr(launches, "set_up", watched)
    monkeypatch.setattr(launches, "MOST_SOLVES", 2)
    cases = [(option(exercise=style), PLAIN, (90 + k, 105)) for k in range(4) for style in ("european", "american")]
    assert_as_on_the_cpu(cases, mg.price_many(cases, method=TINY, **RESIDENT), method=TINY)
    assert seen == [(0, 0, "american"), (1, 0, "american"), (2, 0, "european"), (3, 1, "european")]


def test_small_grids_get_small_blocks_once_there_are_many(card, monkeypatch):
    launch, seen = CudaBackend.launch, []
    monkeypatch.setattr(CudaBackend, "launch", lambda *given: seen.append(given[4]) or launch(*given))
    cases = [*desk(2, 2), *desk(2, 2, "structured")]
    mg.price_many(cases[:1], tol=0.1, **RESIDENT)
    assert set(seen) == {256}
    monkeypatch.setitem(backends.choose("cuda").attributes, "MultiProcessorCount", 1)
    assert_as_on_the_cpu(cases, mg.price_many(cases, tol=0.1, **RESIDENT), tol=0.1)
    assert set(seen) >= {64, 128, 256}
    mg.price_many(cases[:2] * 4, method=mg.Method(nodes=48, steps=8), **RESIDENT)
    assert seen[-1] == 160


def test_under_a_watchdog_a_long_solve_is_many_short_kernels_with_the_same_bits(card, monkeypatch):
    case, method = (option(exercise="american"), JUMPY, (95, 105)), mg.Method(nodes=20, steps=30)
    whole = mg.price(*case, method=method, **RESIDENT)
    assert card.counts["kernel resident"] == 1
    monkeypatch.setitem(backends.choose("cuda").attributes, "KernelExecTimeout", 1)
    card.speeds = card.speeds | {"block_step": 0.1, "block": 0.0}  # Three seconds.
    assert bits(mg.price(*case, method=method, **RESIDENT)) == bits(whole)
    slices = card.counts["kernel resident"] - 1
    assert 3 / slices <= launches.LONGEST_KERNEL < 3 / (slices - 2) and card.counts["queries"] == slices - 1


def test_pinned_memory_is_taken_as_needed_and_given_back(card, monkeypatch):
    monkeypatch.setattr(pinned, "MOST_IDLE_BYTES", 300_000)
    backends.choose("cuda").release()
    pool, before = pinned.PinnedPool(backends.choose("cuda").libraries.cupy), card.pinned_memory.used
    view = pool.empty(2**17 + 1)[5:]
    pool.trim()
    assert 2**20 < card.pinned_memory.used - before < 1.2 * 2**20
    del view
    again = pool.empty(2**17)
    assert card.pinned_memory.used - before < 1.2 * 2**20
    del again, pool
    for name, nodes in ((backends.RESIDENT, 100), (backends.LIBRARIES, 200), (backends.RESIDENT, 200)):
        mg.price(option(), PLAIN, (95, 105), method=mg.Method(nodes=nodes, steps=1), backend=name)
        assert card.pinned_memory.used - before <= 300_000


def test_pinned_memory_that_an_earlier_book_left_makes_way_for_the_last_ones(card, monkeypatch):
    monkeypatch.setattr(pinned, "MOST_IDLE_BYTES", 300_000)
    pool = pinned.PinnedPool(backends.choose("cuda").libraries.cupy)
    earlier = [pool.empty(40_000, np.uint8) for _ in range(4)]
    del earlier
    pool.empty(200_000, np.uint8)
    pool.trim()
    held = card.pinned_memory.used
    again = pool.empty(200_000, np.uint8)
    assert (len(again), card.pinned_memory.used) == (200_000, held)


def test_launches_are_written_for_a_profiler(tmp_path, capsys):
    launch_benchmark.main(["--rows", "2", "--multiprocessors", "1", "-o", str(tmp_path)])
    folders = [path for path in tmp_path.iterdir() if path.is_dir()]
    assert {path.name.partition("-")[0] for path in folders} == {"european", "american", "structured"}
    read = set(re.findall(r'in \+ "([\w.]+)"', (tmp_path / "launch.cu").read_text()))
    for folder in folders:
        assert {path.name for path in folder.iterdir()} == read
        assert 8 * int((folder / "sizes.txt").read_text().split()[6]) == (folder / "expected.bin").stat().st_size


def test_threads_that_share_the_set_up_change_no_bit(card):
    one, two = (mg.price_many(desk(16), method=replace(TINY, steps=12), workers=n, **RESIDENT) for n in (1, 2))
    assert list(map(bits, one)) == list(map(bits, two))


def test_an_overflow_stays_in_its_own_block(card, monkeypatch, rounds_seen):
    set_up = launches.set_up

    def spoiled(*arguments):
        built = set_up(*arguments)
        batch_of(built.assembly.part(1)).initial[...] = np.nan
        return built

    monkeypatch.setattr(launches, "set_up", spoiled)
    with pytest.raises(mg.SolverError, match="overflowed"):
        mg.price_many([(option(), JUMPY, (95, 105))] * 3, method=TINY, **RESIDENT)
    assert rounds_seen[0].runs["outcome"].tolist() == [Outcome.FINITE, Outcome.NOT_FINITE, Outcome.FINITE]


def test_the_host_plans_and_judges_one_half_of_a_book_while_the_card_solves_the_other(card, monkeypatch):
    judge, seen = refinement.Refinements.judge, []

    def watched(piece, round_):
        seen.append((card.counts["kernel resident"], card.counts["waits"]))
        judge(piece, round_)

    monkeypatch.setattr(refinement, "_FEWEST_TO_OVERLAP", 4)
    monkeypatch.setattr(refinement.Refinements, "judge", watched)
    assert_as_on_the_cpu(desk(4), mg.price_many(desk(4), tol=0.1, **RESIDENT), tol=0.1)
    assert seen[0] == (2, 1)


def test_only_the_nodes_round_the_spot_come_back(card):
    mg.price(option(), JUMPY, (95, 105), method=mg.Method(nodes=96, steps=4), **RESIDENT)
    assert 0 < card.counts["bytes down"] < 8 * 96**2 / 4


@pytest.mark.parametrize(
    ("method", "reason"), [(mg.Method(scheme="cnab"), "cnab"), (mg.Method.paper(s_max=400), "Method.paper")]
)
def test_what_it_cannot_run_is_refused_if_it_is_forced(card, method, reason):
    with pytest.raises(mg.InputError, match=f"cannot run {reason}.*cuda-libraries"):
        mg.price(option(), PLAIN, (95, 105), method=method, **RESIDENT)


@pytest.mark.slow
def test_the_example_book_runs_through_it_and_matches_the_cpu(needs_hostcuda, capsys, tmp_path):
    arguments = "price", EXAMPLE_BOOK, "--tol", 0.03, "--backend"
    result = run_on_hostcuda("--counts", tmp_path / "counts.json", *arguments, "cuda")
    assert result.returncode == 0, result.stderr
    theirs, ours = rows_of(result.stdout), rows_of(run_cli(capsys, *arguments, "numba")[1])
    assert len(theirs) == len(list(csv.DictReader(EXAMPLE_BOOK.read_text(encoding="utf-8").splitlines())))
    assert [float(row["price"]) for row in theirs] == pytest.approx([float(row["price"]) for row in ours], abs=1e-9)
    counts = json.loads((tmp_path / "counts.json").read_text())
    # Two uploads, the kernel and a download.
    assert counts["calls"] == 4 * counts["kernel resident"] <= len(ours)


@pytest.mark.parametrize("product", [phoenix(), option(exercise="american")], ids=["note", "american"])
def test_revaluation_matches_the_cpu(backend, product):
    moves = scenarios.days((product, PLAIN, (98.0, 103.0)), 2, 0)
    theirs, ours = (mg.revalue(product, PLAIN, (98, 103), moves, tol=0.3, backend=name) for name in (backend, "numba"))
    assert np.abs(ours.profits).min() > 1e-2
    np.testing.assert_allclose(theirs.profits, ours.profits, rtol=0, atol=1e-8)
