"""What a book costs the host when the card costs nothing: the limit of what any card can gain.

Real CuPy runs over the driver of tests/hostcuda, which here copies and computes nothing. Each round is set up,
launched and read as usual, and then given the answers that the CPU recorded, so refinement takes its real course.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import Case, desk
from merton_gpu.dispatch import launches
from merton_gpu.dispatch.rounds import Solver
from tests import hostcuda

from .timing import in_turns, once, report

BOOKS = {"european": 1000, "american": 200, "structured": 40}


class Replay:
    """A book that has been priced once on the CPU."""

    def __init__(self, cases: list[Case]) -> None:
        self._cases, self._solve = cases, Solver.solve
        self._rounds: list[tuple[list[Any], list[Any]]] = []
        self.set_up_seconds: dict[int, list[float]] = {}

        def recording(solver: Solver, runs: list[Any], *rest: Any) -> list[Any]:
            self._rounds.append((runs, self._solve(solver, runs, *rest)))
            return self._rounds[-1][1]

        with patch.object(Solver, "solve", recording):
            self._prices = [quote.price for quote in self.on_cpu()]

    def on_cpu(self) -> list[mg.Quote]:
        return mg.price_many(self._cases, backend="numba", workers=1)

    def on_free_card(self, workers: int) -> None:
        rounds, set_up, spent = iter(self._rounds), launches.set_up, []

        def replaying(solver: Solver, runs: list[Any], *rest: Any) -> list[Any]:
            recorded, outcomes = next(rounds)
            if len(self._solve(solver, runs, *rest)) != len(recorded):
                raise RuntimeError("refinement has left its recorded course")
            return outcomes

        def stopwatch(*arguments: Any) -> Any:
            seconds, result = once(partial(set_up, *arguments))
            spent.append(seconds)
            return result

        with patch.object(Solver, "solve", replaying), patch.object(launches, "set_up", stopwatch):
            quotes = mg.price_many(self._cases, backend="cuda", workers=workers)
        if [quote.price for quote in quotes] != self._prices:
            raise RuntimeError("the replayed prices are not the recorded ones")
        self.set_up_seconds.setdefault(workers, []).append(sum(spent))


def measure(card: hostcuda.Card, cases: list[Case], rounds: int) -> dict[str, Any]:
    book = Replay(cases)
    book.on_free_card(1)
    before = card.calls
    book.on_free_card(1)
    calls = card.calls - before
    book.set_up_seconds.clear()
    (cpu, host, two), _ = in_turns([book.on_cpu, *(partial(book.on_free_card, workers) for workers in (1, 2))], rounds)
    return {
        "rows": len(cases),
        "calls": calls,
        "host_seconds": float(np.median(host)),
        "cpu_seconds": float(np.median(cpu)),
        "calls a row": calls / len(cases),
        "cpu / host": float(np.median(cpu / host)),
        "set-up's share": float(np.median(book.set_up_seconds[1] / host)),
        "set-up, two threads": float(np.median(np.divide(*(book.set_up_seconds[workers] for workers in (1, 2))))),
        "host, two threads": float(np.median(host / two)),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print the rows, calls and one thread's times as JSON")
    parser.add_argument("--rounds", type=int, default=3, help="times are medians over this many")
    parser.add_argument("--share", type=float, default=1.0, help="price only this share of each book")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    if missing := hostcuda.obstacle():
        parser.error(f"this needs {missing}")
    card = hostcuda.install()
    import cupy

    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)  # As on a real card.
    card.is_free = True
    warnings.simplefilter("ignore", mg.AccuracyWarning)
    books = {
        exercise: measure(card, desk(round(arguments.share * rows), 0, exercise), arguments.rounds)
        for exercise, rows in BOOKS.items()
    }
    if arguments.json:
        keys = "rows", "calls", "host_seconds", "cpu_seconds"
        print(json.dumps({name: {key: figures[key] for key in keys} for name, figures in books.items()}))
    else:
        report(arguments.output, "device_load", [{"book": name, **figures} for name, figures in books.items()])


if __name__ == "__main__":
    main()
