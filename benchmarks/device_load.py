"""What a book costs the host when the card costs nothing: the limit of what any card can gain.

Real CuPy runs over the driver of tests/hostcuda, which here copies and computes nothing. Each round is set up, launched
and read as usual, and then given the answers that another process found on the CPU, so refinement takes its real
course. Every book is new to both processes.

All time outside the package's compiled code counts as holding the GIL. With n threads a job then takes at least that
long, and at least its time on one thread over n.
"""

import argparse
import json
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.benchmark.workloads import notes_on_three
from merton_gpu.dispatch.outcomes import Round
from merton_gpu.dispatch.rounds import Dispatcher
from merton_gpu.support import compiled
from tests import hostcuda

from . import revaluation
from .replay import Answers
from .timing import once, report

BOOKS = {"european": 1000, "american": 200, "structured": 40, "three assets": 24, "history": 20}
CORES = 16
_FIRST_SEED = 100


class Timed(NamedTuple):
    seconds: float
    holding_gil: float
    prices: list[float]

    @property
    def on_all_cores(self) -> float:
        return max(self.holding_gil, self.seconds / CORES)


def _work(rows: int, seed: int, kind: str) -> Callable[..., list[float]]:
    """It takes the keywords of `price`."""
    if kind == "history":
        book, market, history = revaluation.desk(seed)
        risk = partial(mg.risk_report, book[:rows], market, history=history)
        return lambda **settings: [own["profit"] for own in risk(**settings).tables["history"]]
    cases, tol = (notes_on_three(rows, seed), 1e-2) if kind == "three assets" else (desk(rows, seed, kind), None)
    return lambda **settings: [own.price for own in mg.price_many(cases, tol=tol, **settings)]


def timed(work: Callable[..., list[float]], backend: str, after_round: Callable[[Round], Round]) -> Timed:
    """On one thread, and without the time of `after_round`."""
    finish, call, in_compiled_code, left_out = Dispatcher.finish, compiled.Tiered.__call__, [], []

    def stopwatch(times: list[float], function: Callable[..., Any], *arguments: Any) -> Any:
        seconds, result = once(partial(function, *arguments))
        times.append(seconds)
        return result

    with (
        patch.object(Dispatcher, "finish", lambda *given: stopwatch(left_out, after_round, finish(*given))),
        patch.object(compiled.Tiered, "__call__", lambda *given: stopwatch(in_compiled_code, call, *given)),
        warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning),
    ):
        seconds, prices = once(partial(work, backend=backend, workers=1))
    seconds -= sum(left_out)
    return Timed(seconds, seconds - sum(in_compiled_code), prices)


def on_cpu(rows: int, seed: int, exercise: str) -> tuple[Timed, Answers]:
    compiled.start_compiling()
    return timed(_work(rows, seed, exercise), "numba", (answers := Answers()).record), answers


def one_book(card: hostcuda.Card, other: Executor, rows: int, seed: int, exercise: str) -> dict[str, float]:
    cpu, answers = other.submit(on_cpu, rows, seed, exercise).result()
    calls, counts = card.calls, card.counts.copy()
    host = timed(_work(rows, seed, exercise), "cuda-resident", answers.replay)
    if host.prices != cpu.prices:
        raise RuntimeError("the replayed prices are not the recorded ones")
    calls, counts = card.calls - calls, card.counts - counts
    return {
        "calls": calls,
        "host_seconds": host.seconds,
        "cpu_seconds": cpu.seconds,
        "kB a row": (counts["bytes up"] + counts["bytes down"]) / rows / 1e3,
        "µs a row with the GIL, CPU": 1e6 * cpu.holding_gil / rows,
        "µs a row with the GIL, card": 1e6 * host.holding_gil / rows,
        "cpu / host": cpu.seconds / host.seconds,
        f"cpu / host on {CORES} cores": cpu.on_all_cores / host.on_all_cores,
    }


def measure(card: hostcuda.Card, other: Executor, rows: int, exercise: str, rounds: int) -> dict[str, Any]:
    """Medians. One book more comes first, to load the compiled code."""
    _, *books = (one_book(card, other, rows, _FIRST_SEED + seed, exercise) for seed in range(rounds + 1))
    medians = {name: float(np.median([book[name] for book in books])) for name in books[0]}
    return {"rows": rows} | medians | {"calls": round(medians["calls"])}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--only", nargs="+", choices=BOOKS, default=BOOKS)
    parser.add_argument("--rounds", type=int, default=5, help="figures are medians over so many books")
    parser.add_argument("--share", type=float, default=1.0, help="price only this share of each book")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    if missing := hostcuda.obstacle():
        parser.error(f"this needs {missing}")
    card = hostcuda.install()
    import cupy

    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)  # As on a real card.
    card.is_free = True
    compiled.start_compiling()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        books = {
            exercise: measure(card, other, round(arguments.share * rows), exercise, arguments.rounds)
            for exercise, rows in BOOKS.items()
            if exercise in arguments.only
        }
    if arguments.json:
        print(json.dumps(books))
    else:
        report(arguments.output, "device_load", [{"book": name, **figures} for name, figures in books.items()])


if __name__ == "__main__":
    main()
