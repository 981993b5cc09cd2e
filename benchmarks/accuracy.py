"""Achieved error against requested tolerance, on seeded random contracts.

Exits with 1 if a sweep misses its standard. Unflagged prices must never be beyond 3 × tol; of the
European ones 99% must be within tol and none flagged, and of those with early exercise 97%.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver.refinement import ROUNDING, rounding_growth

from . import contracts
from .timing import report

Row = dict[str, Any]


def _row(
    name: str,
    count: int,
    tol: float | None,
    misses: np.ndarray,
    start: float,
    passed: bool,
    flagged: int = 0,
    unjudged: int = 0,
) -> Row:
    return {
        "sweep": name,
        "contracts": count,
        "tol": tol,
        "flagged": flagged,
        "no reference": unjudged,
        "within tol": float(np.mean(misses <= 1)),
        "median error / tol": float(np.median(misses)),
        "largest error / tol": float(misses.max()),
        "seconds": time.perf_counter() - start,
        "passed": passed,
    }


def _sweep(
    name: str,
    cases: list[contracts.Case],
    exact: np.ndarray,
    tol: float | None,
    share: float,
    may_flag: bool,
    judged: np.ndarray | bool = True,
    **settings: Any,
) -> Row:
    start = time.perf_counter()
    quotes = mg.price_many(cases, tol=tol, **settings)
    trusted = np.array([quote.converged for quote in quotes])
    misses = (np.abs([quote.price for quote in quotes] - exact) / [at_spot(*case).tolerance(tol) for case in cases])[
        trusted & judged
    ]
    passed = np.mean(misses <= 1) >= share and misses.max() <= 3 and (may_flag or trusted.all())
    flagged, unjudged = int((~trusted).sum()), int((trusted & ~np.asarray(judged)).sum())
    return _row(name, len(cases), tol, misses, start, bool(passed), flagged, unjudged)


def european(seed: int) -> Iterator[Row]:
    for name, cases in (("european", contracts.typical(500, seed)), ("european, mild", contracts.mild(500, seed))):
        exact = np.array([mg.reference_price(*case) for case in cases])
        for tol in (1e-2, 1e-3, 1e-4):
            yield _sweep(name, cases, exact, tol, 0.99, may_flag=False)


def early(exercise: str, seed: int) -> Iterator[Row]:
    """Against a solve to 1e-4. One that gave up, with an error above `tol`, can judge nothing."""
    cases = contracts.mild(70, seed, exercise) + contracts.typical(30, seed, exercise)
    exact, doubt = np.array([(quote.price, quote.error) for quote in mg.price_many(cases, tol=1e-4)]).T
    for tol in (1e-2, 1e-3):
        yield _sweep(exercise, cases, exact, tol, 0.97, may_flag=True, judged=doubt <= tol)


def extreme(seed: int) -> Iterator[Row]:
    cases = contracts.extreme(1000, seed)
    yield _sweep(
        "whole valid range", cases, np.array([mg.reference_price(*case) for case in cases]), None, 1.0, may_flag=True
    )


def single_precision(seed: int) -> Iterator[Row]:
    cases = contracts.typical(500, seed)
    exact = np.array([mg.reference_price(*case) for case in cases])
    for tol in (1e-2, 3e-3, 1e-3):
        yield _sweep("european, float32", cases, exact, tol, 0.99, may_flag=True, method=mg.Method(dtype="float32"))


def rounding(seed: int) -> Iterator[Row]:
    """The same solve in both precisions. The `tol` here is the floor that float32 is allowed."""
    cases = contracts.mild(100, seed) + contracts.typical(50, seed) + contracts.mild(50, seed, "american")
    for nodes in (64, 192):
        exact = np.array(
            [quote.price for quote in mg.price_many(cases, method=mg.Method(nodes=nodes, steps=2 * nodes))]
        )
        start = time.perf_counter()
        quotes = mg.price_many(cases, method=mg.Method(nodes=nodes, steps=2 * nodes, dtype="float32"))
        sizes = np.maximum(exact, [at_spot(*case).scale for case in cases])
        floors = ROUNDING["float32"] * rounding_growth(nodes) * sizes
        misses = np.abs([quote.price for quote in quotes] - exact) / floors
        yield _row(f"float32, {nodes} nodes", len(cases), None, misses, start, bool(misses.max() <= 1))


PARTS: dict[str, Callable[[int], Iterator[Row]]] = {
    "european": european,
    "american": partial(early, "american"),
    "bermudan": partial(early, "bermudan"),
    "extreme": extreme,
    "float32": single_precision,
    "rounding": rounding,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mg.AccuracyWarning)
    rows = [row for part in arguments.only for row in PARTS[part](arguments.seed)]
    report(arguments.output, "accuracy", rows)
    return 0 if all(row["passed"] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
