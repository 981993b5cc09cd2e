"""Notes to a cent on 100, by the solver and by an expert's simulation, on one thread.

The simulation's time is that of one scramble with just enough paths for three standard errors to be within the
allowance. It is spared its set-up, its pilot and the paths that would tell it that error. Its biases, from the steps
under a local volatility, from an issuer's rule and from bumps, are forgiven.
"""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import Case, with_a_third
from merton_gpu.cli.ahead import compile_everything
from merton_gpu.rules.files import library_names
from tests.references import contracts, greeks, rules
from tests.references.simulation import Simulation
from tests.references.sobol import BLOCK

from .speed import CENT, ONE_THREAD, fitted_skews
from .timing import once, report

Row = dict[str, Any]

_SCRAMBLES, _PATHS, _HALVINGS = 24, 2**16, 5
_DELTA, _GAMMA = 2e-3, 0.05
"""The allowances at the default `tol`. A cent would allow ten times as much."""


class Simulated(NamedTuple):
    seconds: float
    price: float


def _simulated(run: Callable[[int, int], np.ndarray], allowances: Sequence[float]) -> Simulated:
    """A power of the paths is fitted to the deviation among scrambles. Its order is at least Monte Carlo's."""
    run(0, BLOCK)
    taken, blocks = once(lambda: np.array([run(seed, _PATHS) for seed in range(_SCRAMBLES)]))
    counts = _PATHS >> np.arange(_HALVINGS + 1)
    deviations = np.array([blocks[:, : count // BLOCK].mean(axis=1).std(axis=0, ddof=1) for count in counts])
    orders = np.maximum(-np.polyfit(np.log(counts), np.log(deviations), 1)[0], 0.5)
    heights = np.exp(np.mean(np.log(deviations[:3]) + np.outer(np.log(counts[:3]), orders), axis=0))
    paths = float(((3 * heights / allowances) ** (1 / orders)).max())
    return Simulated(paths * taken / (_SCRAMBLES * _PATHS), float(blocks[..., 0].mean()))


def _row(work: str, ours: Sequence[float], prices: Sequence[float], theirs: Sequence[Simulated]) -> Row:
    seconds, their_prices = np.transpose(theirs)
    ratios = seconds / ours
    return {
        "work": work,
        "median ms": 1e3 * float(np.median(ours)),
        "slowest ms": 1e3 * max(ours),
        "simulation's median ms": 1e3 * float(np.median(seconds)),
        "median ratio": float(np.median(ratios)),
        "worst ratio": float(ratios.min()),
        "slower on": int((ratios < 1).sum()),
        "largest difference": float(np.abs(their_prices - prices).max()),
        "Greeks beyond allowance": None,
    }


def _priced(product: Any, *market: Any) -> mg.Quote:
    """A copy of `Terms` is compiled afresh."""
    return mg.price(replace(product) if isinstance(product, mg.Terms) else product, *market, tol=CENT, **ONE_THREAD)


def _compared(work: str, cases: list[Case], has_greeks: bool = False, kind: Any = Simulation) -> Iterator[Row]:
    """Each note is priced once, so it is new to the caches. The solver's time includes its Greeks and its estimate."""
    ours, prices, alone, with_greeks, misses = [], [], [], [], 0
    for case in cases:
        mg.price(*contracts.desk_notes(1, 2**20)[0], tol=CENT, **ONE_THREAD)  # The simulation has had the processor.
        seconds, quote = once(partial(_priced, *case))
        simulation = kind(*case)
        ours.append(seconds)
        prices.append(quote.price)
        alone.append(_simulated(simulation.prices, [CENT]))
        if has_greeks:
            assets = len(quote.delta)
            allowances = [CENT, *[_DELTA] * assets, *[_GAMMA * np.abs(quote.gamma).max()] * math.comb(assets + 1, 2)]
            methods = simulation.by_scores, simulation.by_bumps
            with_greeks.append(min(_simulated(method, allowances) for method in methods))
            verdicts = greeks.judge(
                [greeks.row_of(quote)], [greeks.row_of(mg.price(*case, tol=CENT / 10, **ONE_THREAD))]
            )
            misses += any(own.miss > 1 for own in verdicts if own.greek != "theta")
    yield _row(work, ours, prices, alone)
    if has_greeks:
        yield _row(f"{work}, with deltas and gammas", ours, prices, with_greeks) | {"Greeks beyond allowance": misses}


def _notes(assets: int, count: int, seed: int, watched: str = "maturity") -> list[Case]:
    cases = contracts.desk_notes(count, seed, watched)
    return with_a_third(cases, seed) if assets > 2 else cases


def flat(assets: int, count: int, seed: int) -> Iterator[Row]:
    for watched in ("maturity", "daily"):
        yield from _compared(f"knock-in {watched}", _notes(assets, count, seed, watched), has_greeks=True)


def local(assets: int, count: int, seed: int) -> Iterator[Row]:
    skews, spot = fitted_skews(assets)
    for watched in ("maturity", "daily"):
        cases = [
            (replace(note, initial=100 * np.divide(spot, own)), replace(model, sigma=skews), spot)
            for note, model, own in _notes(assets, count, seed, watched)
        ]
        yield from _compared(f"local volatility, knock-in {watched}", cases)


def callable_notes(assets: int, count: int, seed: int) -> Iterator[Row]:
    terms: dict[str, Any] = {"memory": False, "call_level": math.inf, "bonus": 0.0}
    cases = [
        (
            replace(note, issuer_call_times=note.observation_times, coupon_level=np.min(note.coupon_level), **terms),
            *rest,
        )
        for note, *rest in _notes(assets, count, seed)
    ]
    yield from _compared("callable by the issuer", cases)


def library(assets: int, count: int, seed: int) -> Iterator[Row]:
    """Each term file with its defaults, in a third as many markets. Its simulation looks at every date. The accumulator
    buys for 100 over all its weeks."""
    for name in library_names():
        cases = []
        for note, *market in _notes(assets, count // 3, seed):
            notional = 100 / (52 * note.maturity if name == "accumulator" else 1)
            cases.append(
                (mg.Terms.load(name, notional=notional, initial=note.initial, maturity=note.maturity), *market)
            )
        yield from _compared(name, cases, kind=rules.Simulation)


PARTS = {"flat": flat, "local": local, "callable": callable_notes, "library": library}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--assets", type=int, choices=(2, 3), default=2)
    parser.add_argument("--notes", type=int, default=36)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    compile_everything()
    mg.price_many(contracts.desk_notes(24, 2**20, "daily"), tol=CENT, **ONE_THREAD)  # To load the compiled code.
    rows = [row for part in arguments.only for row in PARTS[part](arguments.assets, arguments.notes, arguments.seed)]
    report(arguments.output, "simulation", rows)


if __name__ == "__main__":
    main()
