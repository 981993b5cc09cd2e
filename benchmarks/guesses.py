"""The guesses of merton_gpu/planning against what seeded random contracts needed.

For each European contract, "needed" is the fewest nodes, or steps, from which one solve stays within a third of `tol`,
judged by the series. A ratio of 1 is a perfect guess. The last columns say what the guesses cost in the end.
Errors go as nodes⁻⁴ and steps⁻³, so to move a median ratio r to 1, divide SPACE_ERROR by r⁴ or the time errors by r³.
"""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from merton_gpu.driver.estimates import Level, estimate

import merton_gpu as mg
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver import refinement
from merton_gpu.driver.routes import Settings
from merton_gpu.planning import jobs, ladders, tuning
from merton_gpu.support import interpreted

from . import contracts
from .timing import report

BOOKS = {"desk": contracts.desk, "mild": contracts.mild, "typical": contracts.typical}

_NODES, _STEPS = ladders.NODES[2:14], ladders.STEPS[:10]


def needed(job: jobs.Job, exact: float, tol: float) -> tuple[int, int]:
    """Each is found with plenty of the other, going down until the error is too large."""
    solver = Settings.checked(backend="numba").solver

    def error(nodes: int, steps: int) -> float:
        stable = jobs.fewest_steps([job], [(nodes, nodes)], tuning.LARGEST_JUMP_STEP)[0]
        resolution = jobs.Resolution((nodes, nodes), max(steps, int(stable) + 1), level=2)
        runs = jobs.plan_runs([job], [resolution], "float64", extrapolate=True)
        return estimate([[Level(runs[0], solver.solve(runs)[0])]])[0].reading[0] * job.contract.scale - exact

    def fewest(ladder: Sequence[int], errors: Any) -> int:
        failed = next((rung for rung in reversed(range(len(ladder) - 1)) if abs(errors(ladder[rung])) > tol / 3), -1)
        return ladder[failed + 1]

    nodes = fewest(_NODES, partial(error, steps=_STEPS[-3]))
    in_space = error(nodes, _STEPS[-1])
    return nodes, fewest(_STEPS, lambda steps: error(nodes, steps) - in_space)


def measure(book: str, exercise: str, count: int, tol: float, seed: int) -> dict[str, Any]:
    cases = BOOKS[book](count, seed, exercise)
    own = [at_spot(*case) for case in cases]
    states = refinement.refine(own, tol, Settings.checked(backend="numba").solver)
    first_levels = [
        sum(owner.job.contract is one for owner, _ in refinement.start([one], tol, "float64")) for one in own
    ]
    spreads = ["", ""]
    if exercise == "european":
        guessed = [(max(state.job.layout.nodes1, state.job.layout.nodes2), state.job.layout.steps) for state in states]
        truth = [needed(state.job, mg.reference_price(*case), tol) for state, case in zip(states, cases, strict=True)]
        spreads = [
            "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(r, (0.5, 0.1, 0.9))) for r in np.divide(guessed, truth).T
        ]
    return {
        "book": f"{book}, {exercise}",
        "nodes guessed / needed": spreads[0],
        "steps guessed / needed": spreads[1],
        "tried again": float(np.mean([len(state.levels) > n for state, n in zip(states, first_levels, strict=True)])),
        "mean work": float(np.mean([sum(jobs.work(level.run) for level in state.levels) for state in states])),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--books", nargs="+", choices=BOOKS, default=BOOKS)
    parser.add_argument("--styles", nargs="+", default=["european", "american", "bermudan"])
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="NAME=VALUE", help="other values for planning/tuning.py"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    changes = dict(setting.split("=") for setting in arguments.set)
    if unknown := changes.keys() - vars(tuning).keys():
        parser.error(f"planning/tuning.py has no {', '.join(unknown)}")

    def choose_layouts(*tables: Any, function: Any = jobs.choose_layouts.__wrapped__) -> None:
        """Uncompiled, and with the changes in force only meanwhile, so that none gets into cached code."""
        with patch.dict(vars(tuning), {name: float(value) for name, value in changes.items()}):
            interpreted.call(function, tables)

    with warnings.catch_warnings(action="ignore"), patch.object(jobs, "choose_layouts", choose_layouts):
        work = [(book, style) for book in arguments.books for style in arguments.styles]
        rows = [measure(*own, arguments.count, arguments.tol, arguments.seed) for own in work]
    report(arguments.output, "guesses", rows, changes=changes)


if __name__ == "__main__":
    main()
