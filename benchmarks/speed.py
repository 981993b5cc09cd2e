"""Each speed claim as a ratio measured side by side: a table, JSON and a plot of error against time.

Times are warm medians, and include set-up and the error estimate. Nothing is cached between calls.
"""

import argparse
import hashlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu import batching
from merton_gpu.plotting import new_figure, save
from merton_gpu.reference.put_on_min import put_on_min_price
from merton_gpu.study.sets import SETS, ParameterSet

from . import contracts
from .peers import ENGINES, quantlib_price
from .timing import report, timed

Row = dict[str, Any]
Curves = dict[str, dict[str, list[tuple[float, float]]]]
"""Panel, then label, then points of (seconds, error)."""

PLAIN = mg.Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05)
PUT = mg.Option(payoff="put-on-min", strike=100, maturity=1.0)
SPOT = (95.0, 105.0)

ONE_THREAD: dict[str, Any] = {"backend": "numba", "workers": 1}


def _row(
    work: str,
    seconds: float,
    error: float | None,
    other: str,
    theirs: float,
    their_error: float | None,
    target: str,
    ratio: float | None = None,
) -> Row:
    ratio = theirs / seconds if ratio is None else ratio
    return {
        "work": work,
        "ms": 1e3 * seconds,
        "error": error,
        "beside": other,
        "its ms": 1e3 * theirs,
        "its error": their_error,
        "ratio": ratio,
        "target": target,
    }


def _surface_error(surface: mg.Surface, parameters: ParameterSet) -> float:
    side = np.linspace(*parameters.region[0], 61)
    exact = put_on_min_price(parameters.model, parameters.strike, parameters.maturity, side[:, None], side)
    return float(np.abs(surface(side[:, None], side) - exact).max())


def against_the_paper(curves: Curves) -> Iterator[Row]:
    for parameters in SETS:
        solve = partial(mg.solve, parameters.option(), parameters.model, **ONE_THREAD)
        ours, theirs = {}, {}
        for tol in (1e-2, 1e-3, 1e-4):
            seconds, surface = timed(partial(solve, parameters.region, tol=tol))
            ours[tol] = seconds, _surface_error(surface, parameters)
        for m, steps in ((30, 20), (50, 34), (100, 68)):
            method = mg.Method.paper(nodes=m, steps=steps, s_max=parameters.s_max())
            seconds, surface = timed(partial(solve, method=method), warm_up=m < 100)
            theirs[m] = seconds, _surface_error(surface, parameters)
        curves[f"{parameters.name}, largest error on the region"] = {
            "default": list(ours.values()),
            "Method.paper": list(theirs.values()),
        }
        yield _row(f"solve to 1e-3, {parameters.name}", *ours[1e-3], "Method.paper, m = 100", *theirs[100], "≥ 200")


def against_quantlib(curves: Curves) -> Iterator[Row]:
    american = replace(PUT, exercise="american")
    for option, tol in ((PUT, 1e-4), (american, 1e-3)):
        price = partial(mg.price, option, PLAIN, SPOT, **ONE_THREAD)
        exact = mg.reference_price(option, PLAIN, SPOT) if option is PUT else price(tol=tol / 10).price
        panel = curves[f"{option.exercise.capitalize()} put-on-min, no jumps"] = {"default": []}
        for own_tol in (10 * tol, tol, tol / (10 if option is PUT else 3)):
            seconds, quote = timed(partial(price, tol=own_tol))
            panel["default"].append((seconds, abs(quote.price - exact)))
        ours, best = panel["default"][1], ("", np.inf, np.inf)
        # European: each engine is refined until it meets `tol`, or is slower than the other that did.
        sizes = [(n, n // 2) for n in range(50, 701, 50)] if option is PUT else [(n, 2 * n) for n in (50, 100, 200)]
        for engine in ENGINES if option is PUT else ENGINES[:1]:
            panel[f"QuantLib {engine}"] = []
            for size in sizes:
                seconds, value = timed(partial(quantlib_price, option, PLAIN, SPOT, engine, *size), 0.3, warm_up=False)
                panel[f"QuantLib {engine}"].append((seconds, abs(value - exact)))
                if seconds > best[1]:
                    break
                if abs(value - exact) <= tol or size == sizes[-1]:
                    best = f"QuantLib {engine}, {size[0]} nodes, {size[1]} steps", seconds, abs(value - exact)
                    break
        yield _row(f"{option.exercise} to {tol:g}", *ours, *best, "≥ 50")
        if option is PUT:
            yield _row(
                "european to 0.0001",
                *ours,
                "reference_price",
                timed(partial(mg.reference_price, PUT, PLAIN, SPOT))[0],
                0.0,
                "",
            )


def one_step(_: Curves) -> Iterator[Row]:
    """A surface is not sheared, so this step has its mixed term. The difference of two runs leaves out set-up."""
    solve = partial(mg.solve, PUT, PLAIN, SETS[0].region, **ONE_THREAD)
    few, many = (timed(partial(solve, method=mg.Method(nodes=200, steps=steps)))[0] for steps in (100, 1100))
    source, target = np.ones((200, 200)), np.empty((200, 200))
    copy = timed(lambda: [np.copyto(target, source) for _ in range(1000)])[0] / 1000
    step = (many - few) / 1000
    yield _row("one MCS2 step, 200² nodes", step, None, "copying the field", copy, None, "≤ 25", step / copy)


def a_book(_: Curves) -> Iterator[Row]:
    cases = contracts.typical(1000, seed=7)
    series, exact = timed(lambda: np.array([mg.reference_price(*case) for case in cases]), warm_up=False)

    def price(**settings: Any) -> tuple[float, float]:
        seconds, quotes = timed(partial(mg.price_many, cases, tol=1e-3, **settings), warm_up=False)
        return seconds, float(np.abs([quote.price for quote in quotes] - exact).max())

    mg.price_many(cases[:50], tol=1e-3, backend="numba")
    integrate, in_loop = batching.integrate, []

    def stopwatch(*arguments: Any) -> Any:
        start = time.perf_counter()
        solutions = integrate(*arguments)
        in_loop.append(time.perf_counter() - start)
        return solutions

    with patch.object(batching, "integrate", stopwatch):
        one = price(**ONE_THREAD)
    two = price(backend="numba", workers=2)
    yield _row("1,000 contracts to 1e-3, two threads", *two, "one thread", *one, "≥ 1.7")
    yield _row(
        "1,000 contracts to 1e-3, two threads", *two, "NumPy, two threads", *price(backend="numpy", workers=2), "≥ 3"
    )
    yield _row("1,000 contracts to 1e-3, one thread", *one, "reference_price, no Greeks", series, 0.0, "")
    yield _row("1,000 contracts to 1e-3, one thread", *one, "its set-up and estimates", one[0] - sum(in_loop), None, "")


_PEAK_MEMORY = """
import merton_gpu as mg
from merton_gpu.study.sets import SETS
def solve(nodes):
    mg.solve(SETS[0].option(), SETS[0].model, SETS[0].region, method=mg.Method(nodes=nodes, steps=8), backend="numba")
    return int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]) * 1024
start = solve(64)
print((solve(1000) - start) / 8e6)
"""


def _two_cores() -> Row:
    """What a second thread gives to work that shares nothing. Virtual cores often fall short of 2."""
    blocks = [bytes(2**25)] * 8
    with ThreadPoolExecutor(2) as pool:
        two, one = (timed(lambda each=each: list(each(hashlib.sha256, blocks)), 3.0)[0] for each in (pool.map, map))
    return _row("control: SHA-256, two threads", two, None, "one thread", one, None, "")


def a_large_solve(_: Curves) -> Iterator[Row]:
    parameters = SETS[0]
    solve = partial(
        mg.solve,
        parameters.option(),
        parameters.model,
        parameters.region,
        method=mg.Method(nodes=1000, steps=100),
        backend="numba",
    )
    (two, surface), (one, _) = (timed(partial(solve, workers=workers), 3.0) for workers in (2, 1))
    error = _surface_error(surface, parameters)
    yield _row("1000² nodes, 100 steps, two threads", two, error, "one thread", one, error, "≥ 1.5")
    yield _two_cores()
    if sys.platform == "linux":
        fields = float(subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY]))
        yield _row("1000² nodes, peak memory", 0, None, "one field", 0, None, "≤ 16", fields) | {
            "ms": None,
            "its ms": None,
        }


def start_up(_: Curves) -> Iterator[Row]:
    def run(*arguments: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 3.0)[0]

    flags = (
        "--payoff put-on-min --s1 90 --s2 110 --strike 100 --maturity 1 --rate 0.05 "
        "--sigma1 0.12 --sigma2 0.15 --rho 0.3 --jump-intensity 0.6 "
        "--jump-mean1 -0.1 --jump-mean2 0.1 --jump-vol1 0.17 --jump-vol2 0.13 --jump-rho -0.2"
    )
    yield _row("merton-gpu --help", run("-m", "merton_gpu", "--help"), None, "starting Python", run("-c", ""), None, "")
    yield _row(
        "merton-gpu quote",
        run("-m", "merton_gpu", "quote", *flags.split()),
        None,
        "importing Numba",
        run("-c", "import numba"),
        None,
        "",
    )


PARTS: dict[str, Callable[[Curves], Iterator[Row]]] = {
    "paper": against_the_paper,
    "quantlib": against_quantlib,
    "step": one_step,
    "book": a_book,
    "large": a_large_solve,
    "start": start_up,
}


def plot(curves: Curves, path: Path) -> None:
    figure = new_figure(3.4 * len(curves), 3.8)
    for axes, (title, panel) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        for label, points in panel.items():
            axes.loglog(*zip(*points, strict=True), marker="o", markersize=4, label=label)
        axes.set(xlabel="seconds, one thread", ylabel="true error")
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    curves: Curves = {}
    rows = [row for part in arguments.only for row in PARTS[part](curves)]
    report(arguments.output, "speed", rows, curves=curves)
    if curves:
        plot(curves, arguments.output / "speed.png")


if __name__ == "__main__":
    main()
