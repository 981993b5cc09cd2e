"""Achieved error against requested tolerance, on seeded random contracts.

Exits with 1 if a sweep misses its standard. Every price that is not flagged must be within tol, and no more may be
flagged than the sweep allows. Likewise every Greek must be within its allowance, or else be flagged by name.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import Case, desk
from merton_gpu.book.columns import OK
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.driver import series
from merton_gpu.driver.estimate import ROUNDING, rounding_growth
from merton_gpu.driver.routes import Settings
from merton_gpu.support import limits
from tests.references import boundary, contracts, greeks

from . import sensitivities
from .suites import SUITES, Suite, judge, suite
from .timing import report

Row = dict[str, Any]

_FLAGGED_GREEKS, _FLAGGED_OF_EXTREMES = 0.03, 0.06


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
        "within tol": float(np.mean(misses <= 1)) if len(misses) else None,
        "median error / tol": float(np.median(misses)) if len(misses) else None,
        "largest error / tol": float(misses.max(initial=0)),
        "seconds": time.perf_counter() - start,
        "passed": passed,
    }


def _sweep(name: str, found: Suite, tol: float | None, most_flagged: float = 0.0, **settings: Any) -> Row:
    start = time.perf_counter()
    verdict = judge(found, mg.price_many(found.cases, tol=tol, **settings), tol)
    for index in np.flatnonzero(verdict.misses > 1):
        print(f"{name}: {verdict.misses[index]:.2f} × tol for {found.cases[index]}", file=sys.stderr)
    misses, count = verdict.misses[np.isfinite(verdict.misses)], len(found.cases)
    passed = misses.max(initial=0) <= 1 and verdict.flagged <= most_flagged * count
    return _row(name, count, tol, misses, start, bool(passed), verdict.flagged, count - verdict.flagged - len(misses))


def _sweeps(names: Sequence[str], tols: Sequence[float | None], seed: int, most_flagged: float = 0.0) -> Iterator[Row]:
    """With the Greeks, if the reference has them."""
    for name in names:
        found = suite(name, seed)
        yield from (_sweep(name, found, tol, most_flagged) for tol in tols)
        if np.isfinite(found.values[:, 1]).any():
            yield _greeks_within_doubt(name, found)


def _greeks_within_doubt(name: str, found: Suite) -> Row:
    kept, right = greeks.beyond_doubt(found.values, found.doubts)
    return _greeks(name, [found.cases[k] for k in kept], right)


def _greeks(name: str, cases: list[Case], right: list[dict[str, float]], most_flagged: float = _FLAGGED_GREEKS) -> Row:
    """Here `tol` stands for each Greek's allowance."""
    start = time.perf_counter()
    ours = greeks.columns_of(cases, sensitivities=any(name.startswith("d_") for own in right for name in own))
    verdicts = greeks.judge(ours, right)
    misses = np.array([one.miss for one in verdicts if ours[one.row]["status"] == OK])
    unsaid = [one for one in verdicts if one.miss > 1 and not one.is_owned_up]
    for one in unsaid:
        print(f"{name}: {one} was not owned up to, for {cases[one.row]}", file=sys.stderr)
    flagged = sum(row["status"] != OK for row in ours)
    passed = flagged <= most_flagged * len(cases) and not unsaid
    return _row(f"{name}, Greeks", len(cases), None, misses, start, passed, flagged)


def at_the_boundary(seed: int) -> Iterator[Row]:
    """Against QdFp, by distance in σ√T."""
    names = [name for name in SUITES if "boundary" in name]
    yield from _sweeps(names, (1e-2, 1e-3), seed)
    cases = suite(names[0], seed).cases
    yield _greeks(names[0], cases, [boundary.qdfp_greeks(*case) for case in cases], most_flagged=0.05)
    cases = boundary.aimed(60, seed, nearest=3e-3, furthest=0.02)  # Any nearer, QdFp's bumps cross the boundary.
    right = [
        {name: own for name, own in boundary.qdfp_greeks(*case).items() if name in greeks.NUMBERS} for case in cases
    ]
    yield _greeks("boundary, 0.003 to 0.02", cases, right, most_flagged=0.05)


def _by_series(cases: list[Case]) -> list[Case]:
    """Those that the series prices."""
    alive = [case for case in cases if case[0].maturity]
    return [
        alive[k] for k in series.sum_all([parts_of(at_spot(*case))[0].contract for case in alive], Settings.checked())
    ]


def european_greeks(seed: int) -> Iterator[Row]:
    """Against the series, wherever that prices."""
    books = {
        "desk": desk(100, seed),
        "typical": contracts.typical(20, seed),
        "expiring": contracts.expiring(150, seed),
    }
    books["whole valid range"] = contracts.on_a_strike_of_100(contracts.extreme(400, seed))
    for name, cases in books.items():
        summed = _by_series(cases)
        # The costliest are left out, for the time that they take.
        with patch.object(limits, "REFINED_WORK", 2e7):
            quotes = mg.price_many(summed)
        cases = [case for case, quote in zip(summed, quotes, strict=True) if not quote.shortfall]
        most_flagged = _FLAGGED_OF_EXTREMES if name == "whole valid range" else _FLAGGED_GREEKS
        yield _greeks(name, cases, greeks.columns_of(cases, mg.Method.series()), most_flagged)


def other_sensitivities(seed: int) -> Iterator[Row]:
    for name in sensitivities.SWEEPS:
        yield _greeks(f"sensitivities, {name}", *sensitivities.sweep(name, seed))


def by_series(seed: int) -> Iterator[Row]:
    for name in ("european", "whole valid range"):
        found = suite(name, seed)
        summed = set(map(id, _by_series(found.cases)))
        kept = [index for index, case in enumerate(found.cases) if id(case) in summed]
        found = Suite([found.cases[index] for index in kept], found.values[kept], found.doubts[kept])
        yield _sweep(f"series, {name}", found, None, method=mg.Method.series())


def single_precision(seed: int) -> Iterator[Row]:
    for tol in (1e-2, 3e-3, 1e-3):
        yield _sweep("european, float32", suite("european", seed), tol, 1.0, method=mg.Method(dtype="float32"))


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
    "european": partial(_sweeps, ["european", "european, mild"], (1e-2, 1e-3, 1e-4), most_flagged=0.005),
    "american": partial(_sweeps, ["american"], (1e-2, 1e-3)),
    "bermudan": partial(_sweeps, ["bermudan"], (1e-2, 1e-3)),
    "boundary": at_the_boundary,
    "structured": partial(
        _sweeps, ["barriers", "notes", "term sheets", "both, under curves", "both, correlated"], (1e-2, 1e-3)
    ),
    "notes": partial(_sweeps, ["desk notes"], (1e-2, None)),
    "daily": partial(_sweeps, ["daily, one asset", "daily, dividends and skews"], (1e-2, 3e-3, None)),
    "thinning": partial(_sweeps, ["daily, two assets"], (3e-2, 1e-2)),
    "coinciding": partial(
        _sweeps, [name for name in SUITES if name.startswith("coinciding")], (1e-2, None), most_flagged=0.01
    ),
    "callable": partial(_sweeps, ["callable, one asset"], (None,), most_flagged=0.01),
    "continuous": partial(_sweeps, ["continuous barriers"], (1e-2,), most_flagged=0.01),
    "local": partial(_sweeps, [name for name in SUITES if name.startswith("local")], (1e-2, None), most_flagged=0.02),
    "three": partial(_sweeps, [name for name in SUITES if name.startswith("three")], (None,), most_flagged=0.02),
    "rules": partial(_sweeps, [name for name in SUITES if "rules" in name], (1e-2, None), most_flagged=0.02),
    "greeks": european_greeks,
    "sensitivities": other_sensitivities,
    "series": by_series,
    "extreme": partial(_sweeps, ["whole valid range"], (None,), most_flagged=_FLAGGED_OF_EXTREMES),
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
