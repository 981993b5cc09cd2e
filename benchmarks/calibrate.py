"""Fits the factors of the error estimate on one seed, and reports on seeds that the fit did not see.

Each factor in turn is lowered, the others being as they are, until some price is wrong and not flagged, or some Greek
is wrong and not named. Exits with 1 if a factor in use is below the least that passed, or if an unseen seed has a miss.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.dispatch.outcomes import Round
from merton_gpu.dispatch.rounds import Dispatcher
from merton_gpu.driver import estimate
from merton_gpu.planning.job import Jobs
from merton_gpu.planning.runs import Run
from merton_gpu.support import records
from merton_gpu.support.records import Table
from tests.references import greeks

from .replay import Answers, keys_of
from .suites import SUITES, Suite, judge, suite
from .timing import report

LOWER, HIGHER = (0.75, 0.5, 0.25, 0.0), (1.25, 1.5, 2.0)
"""The shares of a factor's value in use that are tried, as that leaves no miss or does."""
_USUAL = [name for name in SUITES if name not in ("whole valid range", "continuous barriers")]


@contextmanager
def solving_each_run_once() -> Iterator[None]:
    """The factors decide which levels are asked for, and not what a level gives."""
    start, known = Dispatcher.start, Answers()

    def remembering(dispatcher: Dispatcher, jobs: Jobs, runs: Table[Run], _: object = None) -> Round:
        if new := [index for index, key in enumerate(keys_of(jobs, runs)) if key not in known]:
            known.record(dispatcher.finish(start(dispatcher, jobs, records.taken(runs, new))))
        return known.replay(Round(jobs, runs, "float64", None))

    with patch.object(Dispatcher, "start", remembering):
        yield


def outcome_of(found: Suite) -> dict[str, Any]:
    """At the default `tol`."""
    quotes = mg.price_many(found.cases)
    verdict, (kept, right) = judge(found, quotes, None), greeks.beyond_doubt(found.values, found.doubts)
    verdicts = greeks.judge([greeks.row_of(quotes[k]) for k in kept], right)
    unnamed = sum(one.miss > 1 and not one.is_owned_up for one in verdicts)
    return {
        "contracts": len(found.cases),
        "flagged": verdict.flagged,
        "wrong prices": int((verdict.misses > 1).sum()),
        "wrong Greeks": int(unnamed),
        "largest error / tol": float(np.nanmax(verdict.misses, initial=0)),
    }


def _has_miss(row: dict[str, Any]) -> bool:
    return bool(row["wrong prices"] or row["wrong Greeks"])


def _passes(suites: Sequence[Suite], **factors: float) -> bool:
    factors = {name: value or 1e-12 for name, value in factors.items()}  # Some are divided by.
    with patch.object(estimate, "FACTORS", estimate.FACTORS._replace(**factors)):
        return not any(_has_miss(outcome_of(found)) for found in suites)


def least_factors(suites: Sequence[Suite]) -> Iterator[float]:
    """Infinite if even the largest that is tried leaves a miss."""
    has_no_miss = _passes(suites)
    for name, in_use in estimate.FACTORS._asdict().items():
        values = [in_use * share for share in (LOWER if has_no_miss else HIGHER)]
        if has_no_miss:
            yield min(takewhile(lambda own, name=name: _passes(suites, **{name: own}), values), default=in_use)
        else:
            yield next((own for own in values if _passes(suites, **{name: own})), np.inf)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=_USUAL, metavar="SUITE")
    parser.add_argument("--fit", type=int, default=0, metavar="SEED")
    parser.add_argument("--unseen", type=int, nargs="+", default=[5], metavar="SEED")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    if arguments.fit in arguments.unseen:
        parser.error(f"--unseen has the seed of the fit, {arguments.fit}")
    with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning), solving_each_run_once():
        suites = [suite(name, arguments.fit) for name in arguments.only]
        factors = [
            {"factor": name, "in use": value, "least with no miss": least}
            for (name, value), least in zip(estimate.FACTORS._asdict().items(), least_factors(suites), strict=True)
        ]
        report(arguments.output, "factors", factors, seed=arguments.fit)
        unseen = [
            {"suite": name, "seed": seed, **outcome_of(suite(name, seed))}
            for name in arguments.only
            for seed in arguments.unseen
        ]
    report(arguments.output, "unseen", unseen)
    return int(any(row["in use"] < row["least with no miss"] for row in factors) or any(map(_has_miss, unseen)))


if __name__ == "__main__":
    sys.exit(main())
