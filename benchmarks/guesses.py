"""The guesses of merton_gpu/planning against what seeded random contracts needed.

For each European contract, "needed" is the fewest nodes, or steps, from which one solve stays within a third of `tol`,
judged by the series. A ratio of 1 is a perfect guess. The last columns say what the guesses cost in the end.
Errors go as nodes⁻⁴ and steps⁻³, so to move a median ratio r to 1, divide SPACE_ERROR by r⁴ or the time errors by r³.
"""

import argparse
import ast
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.driver import refinement
from merton_gpu.driver.richardson import in_time
from merton_gpu.driver.routes import Settings
from merton_gpu.planning import ladder, tuning
from merton_gpu.planning.job import Jobs, gathered
from merton_gpu.planning.solves import fixed_runs, plan_runs
from merton_gpu.space.sampling import PRICE
from tests.references import contracts

from .timing import report

BOOKS = {"desk": desk, "mild": contracts.mild, "typical": contracts.typical}

_ROOT = Path(__file__).parents[1]
_NODES, _STEPS = ladder.NODES[2:14], ladder.STEPS[:10]


def needed(jobs: Jobs, exact: float, tol: float) -> tuple[int, int]:
    """For its one job. Each is found with plenty of the other, going down until the error is too large."""
    solver = Settings.checked().solver

    def error(nodes: int, steps: int) -> float:
        runs = fixed_runs(jobs.tables, nodes, steps)
        (readings,) = solver.solve(jobs, plan_runs(jobs.tables, runs, "float64")).readings
        return in_time(readings)[PRICE] * jobs.contracts[0].scale - exact

    def fewest(sizes: Sequence[int], errors: Any) -> int:
        failed = next((rung for rung in reversed(range(len(sizes) - 1)) if abs(errors(sizes[rung])) > tol / 3), -1)
        return sizes[failed + 1]

    nodes = fewest(_NODES, partial(error, steps=_STEPS[-3]))
    in_space = error(nodes, _STEPS[-1])
    return nodes, fewest(_STEPS, lambda steps: error(nodes, steps) - in_space)


def measure(book: str, exercise: str, count: int, tol: float, seed: int) -> dict[str, Any]:
    cases = BOOKS[book](count, seed, exercise)
    parts = [parts_of(at_spot(*case))[0].contract for case in cases]
    (refined,), spreads = refinement.refine(parts, tol, Settings(backend="numba").solver), ["", ""]
    if exercise == "european":
        layouts = refined.jobs.tables.specification.layouts
        guessed = np.column_stack([layouts["axes"]["nodes"].max(axis=1), layouts["steps"]])
        truth = [needed(gathered([(refined.jobs, k)]), mg.reference_price(*case), tol) for k, case in enumerate(cases)]
        spreads = [
            "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(r, (0.5, 0.1, 0.9))) for r in np.divide(guessed, truth).T
        ]
    return {
        "book": f"{book}, {exercise}",
        "nodes guessed / needed": spreads[0],
        "steps guessed / needed": spreads[1],
        "tried again": float(np.mean(refined.states["levels"] > ladder.LEVELS)),
        "mean work": float(refined.history.runs["work"].sum() / count),
    }


def with_values(source: str, changes: Mapping[str, str]) -> str:
    """The text of a module, each of these names being assigned another expression right after its own."""
    module, left = ast.parse(source), dict(changes)
    for statement in list(module.body):
        stored = [node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store]
        for name in filter(left.__contains__, stored if isinstance(statement, ast.Assign) else ()):
            module.body.insert(module.body.index(statement) + 1, ast.parse(f"{name} = {left.pop(name)}").body[0])
    if left:
        raise ValueError(f"planning/tuning.py has no {', '.join(left)}")
    return ast.unparse(module)


def _on_a_copy(source: str, arguments: Sequence[str]) -> None:
    """Compiled code and other modules take the numbers when they are loaded, so only a new process has them all."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("merton_gpu", "benchmarks", "tests"):
            shutil.copytree(_ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("__pycache__"))
        Path(folder, "merton_gpu", "planning", "tuning.py").write_text(source, encoding="utf-8")
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, "-m", __spec__.name, *arguments], cwd=folder, env=environment, check=True)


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
    if arguments.set:
        try:
            changes = {name: value for name, _, value in (setting.partition("=") for setting in arguments.set)}
            source = with_values(Path(tuning.__file__).read_text(encoding="utf-8"), changes)
        except (ValueError, SyntaxError) as error:
            parser.error(f"--set: {error}")
        lists = "--books", *arguments.books, "--styles", *arguments.styles, "-o", arguments.output.resolve()
        numbers = "--count", arguments.count, "--tol", arguments.tol, "--seed", arguments.seed
        return _on_a_copy(source, [*map(str, lists + numbers)])
    with warnings.catch_warnings(action="ignore"):
        work = [(book, style) for book in arguments.books for style in arguments.styles]
        rows = [measure(*own, arguments.count, arguments.tol, arguments.seed) for own in work]
    return report(arguments.output, "guesses", rows)


if __name__ == "__main__":
    main()
