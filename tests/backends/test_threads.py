"""Threads that share one solve on the Numba back end."""

import threading

import numba
import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.numba import tickets, workspace
from merton_gpu.backends.selfcheck import TOLERANCES, disagreement
from merton_gpu.support import host

from ..helpers import JUMPY, PLAIN, numbers, option
from ..references.contracts import mild


@pytest.fixture
def helpers_seen(monkeypatch):
    """Shares even small fields, and collects the numbers of the threads that were asked to work."""
    monkeypatch.setattr(workspace, "NODES_PER_THREAD", 1)
    monkeypatch.setattr(workspace, "usable_cores", lambda: 9)
    work, seen = workspace.Solves._work, set()

    def recorded(self, *arguments):
        seen.add(arguments[-1])
        work(self, *arguments)

    monkeypatch.setattr(workspace.Solves, "_work", recorded)
    return seen


@pytest.mark.parametrize("shape", [(1, 251, 213), (3, 9, 37)])
def test_shared_kernels_match_numpy(helpers_seen, shape):
    kernel, difference = disagreement(backends.choose("numba"), "float64", shape, threads=3)
    assert difference <= TOLERANCES["float64"], kernel
    assert helpers_seen == {0, 1, 2}


@pytest.mark.parametrize("route", ["mesh", "quadrature"])
@pytest.mark.parametrize("exercise", ["european", "american", "bermudan"])
def test_the_number_of_threads_changes_no_bit(helpers_seen, take_route, exercise, route):
    take_route(route)
    case = mild(1, 3, exercise)[0][0], JUMPY, (95, 105)
    one, two, too_many = (
        numbers(mg.price(*case, method=mg.Method(nodes=70, steps=40), backend="numba", workers=workers))
        for workers in (1, 2, 9)
    )
    np.testing.assert_array_equal([two, too_many], [one, one])
    assert len(helpers_seen) == 9


@pytest.mark.parametrize("late", [0, 1])
def test_a_solve_does_not_wait_for_a_thread_that_has_not_arrived(helpers_seen, monkeypatch, late):
    case, method = (option(), JUMPY, (95, 105)), mg.Method(nodes=24, steps=8)
    expected = mg.price(*case, method=method, backend="numba", workers=1)
    work, done = workspace.Solves._work, threading.Semaphore(0)

    def one_after_the_other(self, *arguments):
        if arguments[-1] == late:
            assert done.acquire(timeout=30)
        work(self, *arguments)
        if arguments[-1] != late:
            done.release()

    monkeypatch.setattr(workspace.Solves, "_work", one_after_the_other)
    assert mg.price(*case, method=method, backend="numba", workers=2) == expected
    assert helpers_seen == {0, 1}


def test_no_part_of_a_call_is_taken_before_the_last_call_is_finished():
    take = numba.njit(lambda counters: tickets.take(counters, 2))
    finish = numba.njit(lambda counters: tickets.finish(counters))
    counters = tickets.new_counters()
    assert [take(counters), take(counters), take(counters)] == [0, 1, tickets.TIRED_OF_WAITING]
    finish(counters)
    assert take(counters) == tickets.TIRED_OF_WAITING
    finish(counters)
    assert [take(counters), take(counters), take(counters)] == [2, 3, tickets.TIRED_OF_WAITING]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000\n"}, 16),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "6400000 100000\n"}, 16),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    monkeypatch.setattr(host.os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert host.usable_cores() == cores


def test_the_caller_keeps_its_subnormal_numbers():
    mg.price(option(), PLAIN, (95, 105), tol=0.1, backend="numba", workers=1)
    assert (np.array([np.finfo(float).smallest_normal]) / 4).view(np.int64)[0] == 2**50
