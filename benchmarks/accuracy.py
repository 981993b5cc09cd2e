"""Achieved error against requested tolerance, on seeded random contracts.

Exits with 1 if a sweep misses its standard. Unflagged prices must never be beyond 3 × tol; of the European
ones 99% must be within tol and none flagged, and of those with early exercise all. Of the Greeks
97% must be within their allowances, and the rest owned up to.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver import series
from merton_gpu.driver.refinement import ROUNDING, rounding_growth
from merton_gpu.driver.routes import Settings
from merton_gpu.option import payoff_value
from merton_gpu.support import limits
from merton_gpu.support.host import usable_cores

from . import boundary, contracts, fourier, fourier_claims, greeks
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
    for case, miss in zip(compress(cases, trusted & judged), misses, strict=True):
        if miss > 1:
            print(f"{name}: {miss:.2f} × tol for {case}", file=sys.stderr)
    passed = np.mean(misses <= 1) >= share and misses.max() <= 3 and (may_flag or trusted.all())
    flagged, unjudged = int((~trusted).sum()), int((trusted & ~np.asarray(judged)).sum())
    return _row(name, len(cases), tol, misses, start, bool(passed), flagged, unjudged)


def european(seed: int) -> Iterator[Row]:
    for name, cases in (("european", contracts.typical(500, seed)), ("european, mild", contracts.mild(500, seed))):
        exact = np.array([mg.reference_price(*case) for case in cases])
        for tol in (1e-2, 1e-3, 1e-4):
            yield _sweep(name, cases, exact, tol, 0.99, may_flag=False)


def early(exercise: str, seed: int) -> Iterator[Row]:
    """Against Fourier time stepping. A reference that is in doubt by over half of what is allowed can judge nothing."""
    cases = contracts.desk(40, seed, exercise) + contracts.mild(30, seed, exercise)
    with ThreadPoolExecutor(usable_cores()) as pool:
        points = 1280 if exercise == "bermudan" else 512
        values, doubts = map(
            np.array, zip(*pool.map(lambda case: fourier.with_doubt(*case, points), cases), strict=True)
        )
    if exercise == "american":  # Beside the exercise region the limit is not regular.
        payoffs = np.array([payoff_value(option, *spot) for option, _, spot in cases])
        doubts[(payoffs > 0) & (values[:, 0] < payoffs + 0.05)] = np.inf
    for tol in (1e-2, 1e-3):
        yield _sweep(exercise, cases, values[:, 0], tol, 1.0, may_flag=True, judged=doubts[:, 0] <= 0.5 * tol)
    yield _greeks_within_doubt(exercise, cases, values, doubts)


def structured(seed: int) -> Iterator[Row]:
    """Against Fourier series, which are exact between dates."""
    curved = contracts.under_curves(contracts.barriers(12, seed + 1) + contracts.notes(8, seed + 1), seed)
    for name, cases in {
        "barriers": contracts.barriers(100, seed),
        "notes": contracts.notes(40, seed),
        "both, under curves": curved,
    }.items():
        with ThreadPoolExecutor(usable_cores()) as pool:
            values, doubts = map(
                np.array, zip(*pool.map(lambda case: fourier_claims.with_doubt(*case), cases), strict=True)
            )
        for tol in (1e-2, 1e-3):
            yield _sweep(name, cases, values[:, 0], tol, 0.99, may_flag=False, judged=doubts[:, 0] <= 0.5 * tol)
        yield _greeks_within_doubt(name, cases, values, doubts)


def _greeks_within_doubt(name: str, cases: list[contracts.Case], values: np.ndarray, doubts: np.ndarray) -> Row:
    right, shaken = (
        [dict(zip(greeks.NUMBERS, own, strict=True), message="") for own in rows] for rows in (values, values + doubts)
    )
    kept = sorted(set(range(len(cases))) - {one.row for one in greeks.judge(shaken, right) if not one.miss <= 0.5})
    return _greeks(name, [cases[k] for k in kept], [right[k] for k in kept])


def _greeks(name: str, cases: list[contracts.Case], right: list[dict[str, float]]) -> Row:
    """Here `tol` stands for each Greek's allowance, and flagged for named in the message."""
    start = time.perf_counter()
    ours = greeks.columns_of(cases, sensitivities="d_rate" in right[0])
    verdicts = greeks.judge(ours, right)
    misses = np.array([one.miss for one in verdicts])
    unsaid = [one for one in verdicts if one.miss > 1 and not one.is_owned_up]
    for one in unsaid:
        print(f"{name}: {one} was not owned up to, for {cases[one.row]}", file=sys.stderr)
    passed = np.mean(misses <= 1) >= 0.97 and not unsaid
    return _row(
        f"{name}, Greeks", len(cases), None, misses, start, bool(passed), sum(bool(row["message"]) for row in ours)
    )


def at_the_boundary(seed: int) -> Iterator[Row]:
    """Against QdFp, by distance in σ√T."""
    for name, count, nearest, furthest in (
        ("0.02 to 0.5", 120, 0.02, 0.5),
        ("0.001 to 0.02", 60, 1e-3, 0.02),
        ("inside", 40, -1e-3, -0.3),
    ):
        cases = boundary.aimed(count, seed, nearest, furthest)
        exact = np.array([boundary.qdfp_price(*case) for case in cases])
        for tol in (1e-2, 1e-3):
            yield _sweep(f"boundary, {name}", cases, exact, tol, 1.0, may_flag=False)
        if nearest >= 0.02:
            yield _greeks(f"boundary, {name}", cases, [boundary.qdfp_greeks(*case) for case in cases])
    cases = boundary.held(1000, seed)
    exact = np.array([boundary.qdfp_price(*case) for case in cases])
    for tol in (1e-2, 1e-3):
        yield _sweep("away from the boundary", cases, exact, tol, 1.0, may_flag=False)


def european_greeks(seed: int) -> Iterator[Row]:
    """Against the series, wherever that prices."""
    books = {
        "desk": contracts.desk(100, seed),
        "typical": contracts.typical(20, seed),
        "expiring": contracts.expiring(150, seed),
    }
    books["whole valid range"] = contracts.on_a_strike_of_100(contracts.extreme(400, seed))
    for name, cases in books.items():
        summed = series.sum_all([at_spot(*case) for case in cases], Settings.checked())
        # The costliest are left out, since the sensitivities solve each some two dozen times.
        with patch.object(limits, "REFINED_WORK", 2e7), patch.object(limits, "GREEK_WORK", 2e7):
            quotes = mg.price_many([cases[k] for k in summed])
        cases = [cases[k] for k, quote in zip(summed, quotes, strict=True) if quote.converged]
        yield _greeks(name, cases, greeks.columns_of(cases, mg.Method.series()))


def by_series(seed: int) -> Iterator[Row]:
    for name, cases in (
        ("series", contracts.typical(500, seed)),
        ("series, whole valid range", contracts.extreme(1000, seed)),
    ):
        cases = [cases[k] for k in series.sum_all([at_spot(*case) for case in cases], Settings.checked())]
        exact = np.array([mg.reference_price(*case) for case in cases])
        yield _sweep(name, cases, exact, None, 1.0, may_flag=False, method=mg.Method.series())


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
    "boundary": at_the_boundary,
    "structured": structured,
    "greeks": european_greeks,
    "series": by_series,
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
    rows = []
    for row in (row for part in arguments.only for row in PARTS[part](arguments.seed)):
        print(*row.values(), sep=", ", file=sys.stderr)  # The whole takes long.
        rows.append(row)
    report(arguments.output, "accuracy", rows)
    return 0 if all(row["passed"] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
