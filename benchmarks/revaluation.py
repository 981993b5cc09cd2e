"""Profits in many scenarios: their errors, and their speed beside another checkout's pricing of each.

    mkdir earlier && git archive 9c94ad2 | tar -x -C earlier
    python -m benchmarks.revaluation --earlier earlier

Without another checkout, it is this one's pricing. That is timed on a sample of the scenarios, and scaled.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import merton_gpu as mg
from merton_gpu.benchmark import books, scenarios
from merton_gpu.benchmark.books import Case
from merton_gpu.contracts.contract import at_spot
from merton_gpu.support.checks import ForEach
from tests.references import callable_notes, contracts, random_rules

from .speed import CENT, ONE_THREAD, book_of_notes, calibrated, fitted_skews
from .timing import once, report

Row = dict[str, Any]
DAYS, _SAMPLE, _CHECKED, _TIGHTER = 250, 10, 3, 12

FAMILIES: dict[str, Callable[[int], list[Case]]] = {
    "notes": partial(contracts.desk_notes, 20),
    "notes, daily": partial(contracts.desk_notes, 12, watched="daily"),
    "term sheets": partial(contracts.term_sheets, 20),
    "callable, one asset": partial(callable_notes.draw, 20),
    "barriers": partial(books.barriers, 20),
    "americans": partial(books.desk, 20, exercise="american"),
    "bermudans": partial(books.desk, 20, exercise="bermudan"),
    "coinciding dates": partial(contracts.coinciding, 30),
    "the same, rough local volatility": lambda seed: contracts.under_local_vol(contracts.coinciding(30, seed), seed),
    "notes, local volatility": lambda seed: contracts.under_local_vol(contracts.desk_notes(4, seed), seed, 0.05),
    "random rules": partial(random_rules.random_terms, 12, shares=(0.4, 0.6, 0)),
    "notes on three assets": lambda seed: books.with_a_third(books.notes(4, seed, ("maturity",)), seed),
}

# Only public names, so that any version can run it. The first call loads or compiles what it needs.
_EARLIER = """
import pickle, sys, time, merton_gpu as mg
for name, given, more in pickle.load(sys.stdin.buffer):
    start = time.perf_counter()
    getattr(mg, name)(*given, **more, backend="numba", workers=1)
    print(time.perf_counter() - start)
"""


def _timed_in(root: Path, calls: list[tuple[str, tuple[Any, ...], dict[str, Any]]]) -> list[float]:
    with subprocess.Popen(
        [sys.executable, "-c", _EARLIER], cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as worker:
        pickler = pickle.Pickler(worker.stdin)
        pickler.dispatch_table = {ForEach: lambda own: (tuple, ([*own],))}  # The other may not have that class.
        pickler.dump(calls)
        return list(map(float, worker.communicate()[0].split()))[1:]


def errors(seed: int, _: Path) -> Iterator[Row]:
    """To 1e-4 of the scale. The largest profits and those with the largest estimated errors are priced afresh."""
    for name, draw in FAMILIES.items():
        for kind, moves_of in (
            ("days", partial(scenarios.days, count=60)),
            ("crashes", partial(scenarios.crashes, count=36)),
        ):
            misses, flagged, cases = [], 0, draw(seed)
            for number, case in enumerate(cases):
                moves, tol = moves_of(case, seed=1000 * seed + number), 1e-4 * at_spot(*case).scale
                found = mg.revalue(*case, moves, tol=tol)
                chosen = list({k for own in (np.abs(found.profits), found.errors) for k in np.argsort(-own)[:_CHECKED]})
                tighter = tol / (_TIGHTER if len(case[2]) == 2 else _TIGHTER / 3)
                today, *others = mg.price_many([case, *((case[0], *moves[k]) for k in chosen)], tol=tighter)
                pairs = ((k, own) for k, own in zip(chosen, others, strict=True) if own.converged and today.converged)
                misses += [
                    abs(found.profits[k] - own.price + today.price) / tol for k, own in pairs if found.errors[k] <= tol
                ]
                flagged += int((found.errors > tol).sum())
            sizes = {"products": len(cases), "checked": len(misses), "flagged": flagged}
            yield {
                "family": name,
                "moves": kind,
                **sizes,
                "median error / tol": float(np.median(misses)),
                "largest": max(misses),
            }


def one_note(seed: int, earlier: Path) -> Iterator[Row]:
    """A year's days, each with its own tables, to a cent."""
    sigma, spot = fitted_skews()
    for watched in ("maturity", "daily"):
        cases = [
            (replace(note, initial=spot), replace(model, sigma=sigma, jump_intensity=0), spot)
            for note, model, _ in contracts.desk_notes(13, seed, watched)
        ]
        days = [scenarios.days(case, DAYS, number, rates=False) for number, case in enumerate(cases)]
        ours = np.array(
            [
                once(partial(mg.revalue, *case, own, tol=CENT, **ONE_THREAD))[0]
                for case, own in zip(cases, days, strict=True)
            ]
        )[1:]
        samples = [[(case[0], *one) for one in own[:_SAMPLE]] for case, own in zip(cases, days, strict=True)]
        theirs = (
            DAYS / _SAMPLE * np.array(_timed_in(earlier, [("price_many", (own,), {"tol": CENT}) for own in samples]))
        )
        yield _row(f"a note, knock-in: {watched}", ours, theirs)


def desk(seed: int) -> tuple[pandas.DataFrame, mg.Market, pandas.DataFrame]:
    """Twelve notes on two indices and eight hedges; their market; and a history with a volatility for each."""
    market, names, random = calibrated().market, ("BETA", "GAMMA"), np.random.default_rng(seed)
    spots = dict(zip(names, market.spot(*names), strict=True))
    hedges = [
        {"payoff": "put", "asset1": name, "strike": share * spot, "maturity": 1}
        for name, spot in spots.items()
        for share in (0.6, 0.75, 0.9)
    ]
    hedges += (
        {"payoff": "stock", "asset1": "BETA"},
        {"payoff": "forward", "asset1": "GAMMA", "strike": 33000, "maturity": 1},
    )
    book = pandas.concat([book_of_notes(market, names, (1.0,)), pandas.DataFrame(hedges)], ignore_index=True)
    shocks = random.standard_t(4, (DAYS + 1, 5)).clip(-8, 8)
    moves = 0.007 * (0.9 * shocks[:, :1] + 0.45 * shocks[:, 1:3])
    levels = np.hstack(
        [
            100 * np.exp(moves.cumsum(axis=0)),
            20 * np.exp(0.5 * np.sin(2 * (0.03 * shocks[:, 3:] - 5 * moves).cumsum(axis=0))),
        ]
    )
    days = pandas.bdate_range("2025-12-01", periods=DAYS + 1).rename("date")
    return book, market, pandas.DataFrame(levels, days, [*names, *(f"{name} vol 1m" for name in names)])


def a_book(seed: int, earlier: Path) -> Iterator[Row]:
    """The whole report. The other has no history, so it gets each day's spots as scenarios; and in the second row, in
    place of the implied volatilities, what they add at a year."""
    book, market, history = desk(seed)
    mg.risk_report(book[:1], market, history=history, days=30, **ONE_THREAD)
    moves = {"spot": history.iloc[:, :2].pct_change(), "vol": history.iloc[:, 2:].diff() / 100 / 12**0.5}
    with tempfile.TemporaryDirectory() as folder:
        positions, shifts, fitted = (Path(folder, name) for name in ("book.csv", "shifts.csv", "market.toml"))
        book[:-2].to_csv(positions, index=False)  # The other may know no linear hedges, and no currencies.
        fitted.write_text(_without_currencies(market), encoding="utf-8")
        for factors in (["spot"], ["spot", "vol"]):
            closes = history.iloc[:, : 2 * len(factors)]
            ours = once(partial(mg.risk_report, book, market, history=closes, **ONE_THREAD))[0]
            rows = [
                (str(day), factor, name.split()[0], moves[factor][name].iloc[day])
                for day in range(1, 1 + _SAMPLE)
                for factor in factors
                for name in moves[factor]
            ]
            pandas.DataFrame(rows, columns=["scenario", "factor", "item", "shift"]).to_csv(shifts, index=False)
            calls = [("risk_report", (positions, fitted), more) for more in ({}, {}, {"scenarios": shifts})]
            without, with_some = _timed_in(earlier, calls)
            theirs = without + (with_some - without) * DAYS / _SAMPLE
            yield _row(f"risk --history, 20 rows: {' and '.join(factors)}", np.array([ours]), np.array([theirs]))


def _without_currencies(market: mg.Market) -> str:
    import tomlkit

    document = tomlkit.parse(market.text)
    for table in (document, *document["assets"].values()):
        for key in {"currency", "currencies", "quanto"}.intersection(table):
            del table[key]
    return tomlkit.dumps(document)


def _row(work: str, ours: np.ndarray, theirs: np.ndarray) -> Row:
    times = {"median s": np.median(ours), "slowest s": ours.max(), "each priced, s": np.median(theirs)}
    ratios = {
        "median speed": np.median(theirs / ours),
        "least": (theirs / ours).min(),
        "greatest": (theirs / ours).max(),
    }
    return {"work": work} | {name: float(own) for name, own in (times | ratios).items()}


PARTS = {"errors": errors, "note": one_note, "book": a_book}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earlier", type=Path, default=Path(__file__).parents[1], help="the root of another checkout")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments, has_missed = parser.parse_args(), False
    warnings.simplefilter("ignore", mg.AccuracyWarning)
    for part in arguments.only:
        rows = list(PARTS[part](arguments.seed, arguments.earlier))
        report(arguments.output, f"revaluation-{part}", rows)
        has_missed |= any(row.get("largest", 0) > 1 for row in rows)
    return int(has_missed)


if __name__ == "__main__":
    sys.exit(main())
