"""The times of a desk's Americans on one thread, beside those of another checkout: each contract by both in turn.

mkdir earlier && git archive 1064481 | tar -x -C earlier
python -m benchmarks.americans earlier
"""

import argparse
import pickle
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from . import contracts
from .timing import report

# Only public names, so that any version can run it.
_WORKER = """
import pickle, sys, time, warnings, merton_gpu as mg
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    case, start = pickle.load(sys.stdin.buffer), time.perf_counter()
    quote = mg.price(*case, backend="numba", workers=1)
    print(time.perf_counter() - start, int(not quote.converged), flush=True)
"""
_WARM_UPS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=Path, help="the root of the other checkout")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments, rows = parser.parse_args(), []
    roots = {"this": Path(__file__).parents[1], "earlier": arguments.earlier}
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", _WORKER], cwd=root, **pipes))
            for root in roots.values()
        ]

        def ask(worker: subprocess.Popen[bytes], case: contracts.Case) -> list[float]:
            pickle.dump(case, worker.stdin)
            worker.stdin.flush()
            return list(map(float, worker.stdout.readline().split()))

        for seed in arguments.seeds:
            cases = contracts.desk(arguments.count, seed, "american")
            answers = [[ask(worker, case) for worker in workers] for case in cases[-_WARM_UPS:] + cases]
            seconds, flagged = np.array(answers[_WARM_UPS:]).T
            for name, own, missed in zip(roots, seconds, flagged, strict=True):
                times = {"median": np.median(own), "mean": own.mean(), "slowest": own.max()}
                rows.append(
                    {"version": name, "seed": seed, "flagged": int(missed.sum())}
                    | {f"{what} ms": float(1e3 * time) for what, time in times.items()}
                    | {f"{what} / earlier median": float(times[what] / np.median(seconds[1])) for what in times}
                )
    report(arguments.output, "americans", rows)


if __name__ == "__main__":
    main()
