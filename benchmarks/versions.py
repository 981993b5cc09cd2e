"""This checkout's speed on one thread beside another's. Each piece of work is done by both in turn.

mkdir earlier && git archive 9795153 | tar -x -C earlier
python -m benchmarks.versions earlier
"""

import argparse
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from merton_gpu.benchmark.books import Case, desk, notes
from merton_gpu.support.checks import ForEach
from tests.references.contracts import desk_notes
from tests.references.index_notes import index_notes

from .speed import PLAIN, PUT, SPOT
from .timing import report

# Only public names, so that any version can run it.
_WORKER = """
import pickle, sys, time, warnings, merton_gpu as mg
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    (cases, tol), start = pickle.load(sys.stdin.buffer), time.perf_counter()
    quotes = mg.price_many(cases, tol=tol, backend="numba", workers=1)
    print(time.perf_counter() - start, sum(not quote.converged for quote in quotes), flush=True)
"""

Work = list[tuple[list[Case], float | None]]


def _singly(cases: list[Case], tol: float | None = None) -> Work:
    return [([case], tol) for case in cases]


WORKS: dict[str, Callable[[int], Work]] = {
    "european": lambda seed: _singly(desk(400, seed)),
    "european-book": lambda seed: [(desk(1000, seed + book), None) for book in range(3)],
    "european-no-jumps": lambda _: _singly([(PUT, PLAIN, SPOT)] * 300, 1e-4),
    "american": lambda seed: _singly(desk(200, seed, "american")),
    "american-no-jumps": lambda _: _singly([(replace(PUT, exercise="american"), PLAIN, SPOT)] * 50),
    "bermudan": lambda seed: _singly(desk(100, seed, "bermudan")),
    "structured": lambda seed: _singly(desk(60, seed, "structured"), 1e-2),
    "notes": lambda seed: _singly(desk_notes(120, seed), 1e-2),
    "daily-notes": lambda seed: _singly(desk_notes(48, seed, "daily"), 1e-2),
    "note-books": lambda seed: [(desk_notes(40, seed + book), 1e-2) for book in range(4)],
    "daily-note-books": lambda seed: [(desk_notes(16, seed + book, "daily"), 1e-2) for book in range(4)],
    "index-notes": lambda _: _singly(list(index_notes().values()), 1e-2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=Path, help="the root of the other checkout")
    parser.add_argument("--only", nargs="+", choices=WORKS, default=WORKS)
    parser.add_argument("--rounds", type=int, default=3, help="each piece counts with its median time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments, rows = parser.parse_args(), []
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", _WORKER], cwd=root, **pipes))
            for root in (Path(__file__).parents[1], arguments.earlier)
        ]

        def ask(worker: subprocess.Popen[bytes], piece: object) -> list[float]:
            pickler = pickle.Pickler(worker.stdin)
            pickler.dispatch_table = {ForEach: lambda own: (tuple, ([*own],))}  # The other may not have that class.
            pickler.dump(piece)
            worker.stdin.flush()
            return list(map(float, worker.stdout.readline().split()))

        for name in arguments.only:
            pieces = WORKS[name](arguments.seed)
            for worker in workers:  # To load or compile what it needs.
                ask(worker, (desk(8) + desk(4, 0, "american") + notes(8), 1e-2))
            rounds = [[[ask(worker, own) for worker in workers] for own in pieces] for _ in range(arguments.rounds)]
            (ours, theirs), flagged = np.median(rounds, axis=0).T
            if name == "index-notes":
                print(dict(zip(index_notes(), (theirs / ours).round(1).tolist(), strict=True)), file=sys.stderr)
            rows.append(
                {
                    "work": name,
                    "mean ms": float(1e3 * ours.mean()),
                    "slowest ms": float(1e3 * ours.max()),
                    "earlier mean ms": float(1e3 * theirs.mean()),
                    "earlier slowest ms": float(1e3 * theirs.max()),
                    "speed": float(theirs.sum() / ours.sum()),
                    "median speed": float(np.median(theirs / ours)),
                    "least speed": float((theirs / ours).min()),
                    "flagged": "{:.0f}, earlier {:.0f}".format(*flagged.sum(axis=1)),
                }
            )
    report(arguments.output, "versions", rows)


if __name__ == "__main__":
    main()
