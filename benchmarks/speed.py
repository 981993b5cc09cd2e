"""Each speed claim as a ratio measured side by side: a table, JSON and a plot of error against time.

Times are warm medians, and include set-up and the error estimate. No set-up or result is cached between calls.
"""

import argparse
import hashlib
import math
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas
from numpy.typing import ArrayLike

import merton_gpu as mg
from merton_gpu.backends.numba import NumbaBackend
from merton_gpu.benchmark import books
from merton_gpu.cli.ahead import compile_everything
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver.routes import Settings
from merton_gpu.model import averaged, moved, near_spot
from merton_gpu.planning.job import prepare
from merton_gpu.planning.solves import fixed_runs, plan_runs
from merton_gpu.plots.figures import new_figure, save
from merton_gpu.reference.put_on_min import put_on_min_price
from merton_gpu.study.sets import SETS, ParameterSet
from tests.references import contracts, local_vol_peers
from tests.references.index_notes import index_notes
from tests.references.peers import ENGINES, quantlib_price

from .timing import in_turns, once, report, timed

Row = dict[str, Any]
Panel = dict[str, list[tuple[float, float]]]
"""By label, points of (seconds, error)."""
Curves = dict[str, Panel]

PLAIN = mg.Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05)
PUT = mg.Option(payoff="put-on-min", strike=100, maturity=1.0)
SPOT = (95.0, 105.0)

ONE_THREAD: dict[str, Any] = {"backend": "numba", "workers": 1}
_QUOTES_IN_A_ROUND = 100
CENT = 1e-2
EXAMPLES = Path(__file__).parents[1] / "examples"


def _row(
    work: str,
    seconds: ArrayLike,
    error: float | None,
    other: str,
    theirs: ArrayLike,
    their_error: float | None,
    inverse: bool = False,
) -> Row:
    """Times may be one for each round. The ratio is theirs over ours, unless `inverse`."""
    ratios = np.divide(seconds, theirs) if inverse else np.divide(theirs, seconds)
    return {
        "work": work,
        "ms": 1e3 * float(np.median(seconds)),
        "error": error,
        "beside": other,
        "its ms": 1e3 * float(np.median(theirs)),
        "its error": their_error,
        "ratio": float(np.median(ratios)),
        "range": f"{ratios.min():.3g} to {ratios.max():.3g}" if ratios.size > 1 else "",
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
        yield _row(f"solve to 1e-3, {parameters.name}", *ours[1e-3], "Method.paper, m = 100", *theirs[100])


def _rival(option: mg.Option, exact: float, tol: float, panel: Panel) -> tuple[str, Callable[[], float]]:
    """European: each engine is refined until it meets `tol`, or is slower than the other that did."""
    sizes = [(n, n // 2) for n in range(50, 701, 50)] if option is PUT else [(n, 2 * n) for n in (50, 100, 200)]
    least = np.inf
    for engine in ENGINES if option is PUT else ENGINES[:1]:
        points = panel[f"QuantLib {engine}"] = []
        for size in sizes:
            work = partial(quantlib_price, option, PLAIN, SPOT, engine, *size)
            seconds, value = timed(work, 0.3, warm_up=False)
            points.append((seconds, abs(value - exact)))
            if seconds > least:
                break
            if abs(value - exact) <= tol or size == sizes[-1]:
                least, rival = seconds, (f"QuantLib {engine}, {size[0]} nodes, {size[1]} steps", work)
                break
    return rival


def against_quantlib(curves: Curves) -> Iterator[Row]:
    for option, tol, rounds in ((PUT, 1e-4, 31), (replace(PUT, exercise="american"), 1e-3, 5)):
        price = partial(mg.price, option, PLAIN, SPOT, **ONE_THREAD)
        exact = mg.reference_price(option, PLAIN, SPOT) if option is PUT else price(tol=tol / 10).price
        panel = curves[f"{option.exercise.capitalize()} put-on-min, no jumps"] = {"default": []}
        for own_tol in (10 * tol, tol, tol / (10 if option is PUT else 3)):
            seconds, quote = timed(partial(price, tol=own_tol))
            panel["default"].append((seconds, abs(quote.price - exact)))
        ours, (name, rival) = panel["default"][1], _rival(option, exact, tol, panel)
        # Finding the rival takes long enough for the machine's speed to drift, so the two are timed again, in turns.
        quotes = partial(_repeat, partial(price, tol=tol), _QUOTES_IN_A_ROUND)
        (mine, theirs), (_, value) = in_turns([quotes, rival], rounds)
        work = f"{option.exercise} to {tol:g}"
        yield _row(work, mine / _QUOTES_IN_A_ROUND, ours[1], name, theirs, abs(value - exact))
        if option is PUT:
            yield _row(work, *ours, "reference_price", timed(partial(mg.reference_price, PUT, PLAIN, SPOT))[0], 0.0)


def _repeat(work: Callable[[], Any], count: int) -> None:
    for _ in range(count):
        work()


def one_step(_: Curves) -> Iterator[Row]:
    """A surface is not sheared, so this step has its mixed term. The difference of two runs leaves out set-up."""
    solve = partial(mg.solve, PUT, PLAIN, SETS[0].region, **ONE_THREAD)
    source, target = np.ones((200, 200)), np.empty((200, 200))
    works = [partial(solve, method=mg.Method(nodes=200, steps=steps)) for steps in (100, 1100)]
    works[0]()
    (few, many, copies), _ = in_turns([*works, lambda: [np.copyto(target, source) for _ in range(10_000)]], 15)
    step, copy = (many - few) / 1000, copies / 10_000
    yield _row("one MCS2 step, 200² nodes", step, None, "copying the field", copy, None, inverse=True)


def a_book(_: Curves) -> Iterator[Row]:
    cases = contracts.typical(1000, seed=7)
    series, exact = once(lambda: np.array([mg.reference_price(*case) for case in cases]))

    def error_of(**settings: Any) -> float:
        return float(np.abs([quote.price for quote in mg.price_many(cases, tol=1e-3, **settings)] - exact).max())

    run, in_loop = NumbaBackend.run, []

    def stopwatch(*arguments: Any) -> Any:
        seconds, results = once(partial(run, *arguments))
        in_loop[-1] += seconds
        return results

    def on_one_thread() -> float:
        in_loop.append(0.0)
        with patch.object(NumbaBackend, "run", stopwatch):
            return error_of(**ONE_THREAD)

    mg.price_many(cases[:50], tol=1e-3, backend="numba")
    (one, two), errors = in_turns([on_one_thread, partial(error_of, backend="numba", workers=2)], 5)
    numpy = once(partial(error_of, backend="numpy", workers=2))
    work = "1,000 contracts to 1e-3"
    yield _row(f"{work}, two threads", two, errors[1], "one thread", one, errors[0])
    yield _row(f"{work}, two threads", two, errors[1], "NumPy, two threads", *numpy)
    yield _row(f"{work}, one thread", one, errors[0], "reference_price, no Greeks", series, 0.0)
    yield _row(f"{work}, one thread", one, errors[0], "its set-up and estimates", one - in_loop, None)
    desk = partial(mg.price_many, books.desk(1000, 7), backend="numba")
    (one, two), _quotes = in_turns([partial(desk, workers=workers) for workers in (1, 2)], 7)
    yield _row("1,000 desk Europeans, two threads", two, None, "one thread", one, None)


def the_series(_: Curves) -> Iterator[Row]:
    cases = books.desk(1000)
    exact = np.array([mg.reference_price(*case) for case in cases])
    works = [partial(mg.price_many, cases, method=method, **ONE_THREAD) for method in (mg.Method.series(), None)]
    (ours, theirs), results = in_turns(works, 3)
    errors = [float(np.abs([quote.price for quote in quotes] - exact).max()) for quotes in results]
    yield _row("1,000 desk Europeans by the series", ours, errors[0], "the solver", theirs, errors[1])


_PEAK_MEMORY = """
import merton_gpu as mg
from merton_gpu.study.sets import SETS
def solve(nodes):
    mg.solve(SETS[0].option(), SETS[0].model, SETS[0].region, method=mg.Method(nodes=nodes, steps=8), backend="numba")
    return int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]) * 1024
start = solve(64)
print((solve(1000) - start) / 8e6)
"""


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
    solve(method=mg.Method(nodes=200, steps=4))
    (one, two), surfaces = in_turns([partial(solve, workers=workers) for workers in (1, 2)], 11)
    errors = [_surface_error(surface, parameters) for surface in surfaces]
    yield _row("1000² nodes, 100 steps, two threads", two, errors[1], "one thread", one, errors[0])
    # What a second thread gives to work that shares nothing. Virtual cores often fall short of 2.
    with ThreadPoolExecutor(2) as pool:
        blocks = [bytes(2**25)] * 8
        (one, two), _ = in_turns([lambda each=each: list(each(hashlib.sha256, blocks)) for each in (map, pool.map)], 5)
    yield _row("control: SHA-256, two threads", two, None, "one thread", one, None)
    if sys.platform == "linux":
        fields = float(subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY]))
        yield _row("1000² nodes, peak memory", 1, None, "one field", fields, None) | dict.fromkeys(("ms", "its ms"))


def _stencil_pass(model: mg.Merton, spot: tuple[float, ...], nodes: int) -> float:
    """The seconds for each node, in the loop of a digital with no jumps. Its exponential is nothing but such passes."""
    jobs, run, times = prepare([at_spot(replace(PUT, digital=100), model, spot)], [1e-4]), NumbaBackend.run, []
    jobs.tables.jobs["by_exponentials"] = True
    runs = plan_runs(jobs.tables, fixed_runs(jobs.tables, nodes, 1), "float64")

    def stopwatch(*arguments: Any) -> np.ndarray:
        times.append(once(partial(run, *arguments)))
        return times[-1][1]

    with patch.object(NumbaBackend, "run", stopwatch):
        Settings.checked(**ONE_THREAD).solver.solve(jobs, runs)
    return times[0][0] / (runs["all_steps"][0] * runs["nodes"][0].prod())


def three_assets(_: Curves) -> Iterator[Row]:
    notes = books.with_a_third(contracts.desk_notes(12, 21), 21)
    _, model, spot = notes[0]
    pair = mg.Merton(sigma=model.sigma[:2], rho=model.rho[0][1], rate=model.rate)
    for nodes in (48, 336):  # The second has as many nodes in all.
        three, two = np.array(
            [(_stencil_pass(model, spot, 48), _stencil_pass(pair, spot[:2], nodes)) for _ in range(15)]
        ).T
        yield _row("a million nodes' pass, 48³", 1e6 * three, None, f"{nodes}²", 1e6 * two, None, inverse=True)
    works = [partial(mg.price, *case, tol=CENT, backend="numba", workers=own) for case in notes for own in (1, 2)]
    one, both = np.median(in_turns(works, 3)[0], axis=1).reshape(-1, 2).T
    yield _row("12 notes on three assets, each on two threads", both, None, "one thread", one, None)
    for name, (note, *market) in (("one layer", notes[1]), ("two layers", notes[4])):
        peak = _peak_bytes(partial(mg.price, note, *market, method=mg.Method(nodes=96, steps=32), **ONE_THREAD))
        row = _row(f"a note on 96³ nodes, {name}, peak memory", 1, None, "one field", peak / (8 * 96**3), None)
        yield row | dict.fromkeys(("ms", "its ms"))


def as_rules(_: Curves) -> Iterator[Row]:
    """Books of unlike Phoenixes, as notes and from the library's file. The time includes reading the rows."""
    random, count = np.random.default_rng(21), 100
    ranges = {"s1": (90, 105), "s2": (90, 105), "sigma1": (0.15, 0.3), "sigma2": (0.15, 0.3), "rho": (0.4, 0.85)}
    ranges |= {"coupon": (0.01, 0.03), "coupon_level": (0.65, 0.8), "knock_in": (0.5, 0.64)}
    book = {name: random.uniform(*own, count) for name, own in ranges.items()}
    book |= {"maturity": random.choice([1, 1.5, 2, 3], count), "notional": 100, "initial1": 100, "initial2": 100}
    book |= {"rate": 0.03, "observation_times": "quarterly", "call_level": 1.0, "memory": True}
    for watched, tol in product(("maturity", "daily"), (CENT, None)):
        frames = (book | {"knock_in_times": watched, "payoff": own} for own in ("phoenix", "worst-of-note"))
        (ours, theirs), _results = in_turns([partial(mg.price_frame, own, tol=tol, **ONE_THREAD) for own in frames], 5)
        name = f"a Phoenix as rules, knock-in {watched}, tol {tol}"
        yield _row(name, ours / count, None, "as a note", theirs / count, None, inverse=True)


def start_up(_: Curves) -> Iterator[Row]:
    flags = (
        "--payoff put-on-min --s1 90 --s2 110 --strike 100 --maturity 1 --rate 0.05 "
        "--sigma1 0.12 --sigma2 0.15 --rho 0.3 --jump-intensity 0.6 "
        "--jump-mean1 -0.1 --jump-mean2 0.1 --jump-vol1 0.17 --jump-vol2 0.13 --jump-rho -0.2"
    )
    for command, other, code in (
        ("--help", "starting Python", ""),
        (f"quote {flags}", "importing Numba", "import numba"),
    ):
        lines = [sys.executable, "-m", "merton_gpu", *command.split()], [sys.executable, "-c", code]
        works = [partial(subprocess.run, line, check=True, capture_output=True) for line in lines]
        works[0]()
        (ours, theirs), _results = in_turns(works, 9)
        yield _row(f"merton-gpu {command.split()[0]}", ours, None, other, theirs, None, inverse=True)
    book = Path(__file__).parents[1] / "examples" / "book.csv"
    for name, command in (
        ("quote", ["quote", *flags.split()]),
        ("quote, American", ["quote", *flags.split(), "--exercise", "american"]),
        ("price, the example book", ["price", book]),
    ):
        (ours, theirs), _results = in_turns([partial(_from_an_empty_cache, command), works[1]], 3)
        yield _row(f"{name}, empty cache", ours, None, "importing Numba", theirs, None, inverse=True)


def _from_an_empty_cache(command: list[Any]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, "-m", "merton_gpu", *command], check=True, capture_output=True, env=environment)


def _phoenix(maturity: float, watched: Any) -> mg.WorstOfNote:
    coupons = {"observation_times": "quarterly", "coupon": 0.02, "coupon_level": 0.7, "memory": True, "call_level": 1.0}
    return mg.WorstOfNote(
        notional=100, initial=(100, 100), maturity=maturity, knock_in=0.6, knock_in_times=watched, **coupons
    )


def _priced(note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float]) -> Callable[[], mg.Quote]:
    return partial(mg.price, note, model, spot, tol=CENT, **ONE_THREAD)


def the_notes(_: Curves) -> Iterator[Row]:
    """Each beside an easier one, in unlike markets of the desk's."""
    markets = [(model, spot) for _, model, spot in books.desk(8)]

    def compared(work: str, other: str, pairs: list[tuple[books.Case, books.Case]]) -> Row:
        times, _results = in_turns([_priced(*case) for pair in pairs for case in pair], 3)
        harder, easier = np.median(times, axis=1).reshape(-1, 2).T
        return _row(work, harder, None, other, easier, None, inverse=True)

    convertible = replace(_phoenix(1, None), coupon_level=0.0, call_level=math.inf, memory=False)
    pairs = [[(convertible, replace(model, rho=rho), spot) for rho in (0.9, 0.5)] for model, spot in markets]
    yield compared("reverse convertible, continuous, ρ 0.9", "ρ 0.5", pairs)

    flat = [(_phoenix(5, "daily"), *market) for market in markets]
    paid = [[(first + quarter / 4, 0.6) for quarter in range(20)] for first in (0.1, 0.2)]
    curved = [(note, replace(model, cash_dividends=paid), spot) for note, model, spot in contracts.under_curves(flat)]
    yield compared("five years, daily, curves and dividends", "a flat market", list(zip(curved, flat, strict=True)))

    schedules = [tuple(np.arange(1, count + 1) / count) for count in (2520, 252)]
    pairs = [[(_phoenix(1, times), *market) for times in schedules] for market in markets[:5]]
    yield compared("2,520 dates", "252 dates", pairs)
    print(f"peak MB of those: {[round(_peak_bytes(_priced(*own)) / 1e6, 1) for own in pairs[1]]}", file=sys.stderr)


def the_desk(_: Curves) -> Iterator[Row]:
    """Its barriers and notes, each priced once."""
    cases = books.desk(100, 0, "structured")
    for tol in (CENT, None):
        times, quotes = in_turns([partial(mg.price, *case, tol=tol, **ONE_THREAD) for case in cases], 1)
        work = f"100 barriers and notes, tol {tol or 'default'}, {sum(not own.converged for own in quotes)} flagged"
        for name, seconds in (("mean", times.mean()), ("slowest", times.max())):
            yield _row(f"{work}: {name}", seconds, None, "median", np.median(times), None, inverse=True)


def the_terms(_: Curves) -> Iterator[Row]:
    """The twelve notes on indices, each beside its twin."""

    def compared(work: str, other: str, pairs: list[Any], inverse: bool = True) -> Row:
        ours, twins = np.median(in_turns([own for pair in pairs for own in pair], 3)[0], axis=1).reshape(-1, 2).T
        return _row(work, ours, None, other, twins, None, inverse)

    cases = list(index_notes().values())
    for memory in (False, True):
        pairs = []
        for note, *market in cases:
            twin = replace(note, memory=memory, coupon_level=0.7, call_level=1.0)
            own = replace(twin, call_level=math.inf, issuer_call_times=note.observation_times)
            pairs.append((_priced(own, *market), _priced(twin, *market)))
        yield compared(f"issuer's call{', memory' * memory}", "autocallable", pairs)
    for tol in (CENT, None):
        price = partial(mg.price, tol=tol, **ONE_THREAD)
        pairs = [[partial(price, own, *rest) for own in (replace(note, initial=100), note)] for note, *rest in cases]
        yield compared(f"one asset, tol {tol or 'default'}", "two", pairs, inverse=False)
    fair = partial(mg.implied, price=98, solve_for="coupon", tol=CENT, **ONE_THREAD)
    yield compared("fair coupon", "price", [(partial(fair, *own), _priced(*own)) for own in cases])


@cache
def calibrated() -> mg.Calibration:
    return mg.calibrate(EXAMPLES / "quotes.csv", EXAMPLES / "market.toml", model="local-vol")


def fitted_skews(assets: int = 2) -> tuple[Any, tuple[float, ...]]:
    """The local volatilities that the example's quotes give its indices, and their spots."""
    market, names = calibrated().market, ("BETA", "GAMMA", "ALPHA")[:assets]
    return market.model(*names).sigma, market.spot(*names)


def under_local_vol(_: Curves) -> Iterator[Row]:
    """The flat volatilities are those at the spot."""
    fit, (skews, spot) = calibrated(), fitted_skews()
    for name, share in (("no jumps", 0), ("jumps", 1)):
        cases = []
        for note, model, _spot in index_notes().values():
            local = replace(model, sigma=skews, jump_intensity=share * model.jump_intensity)
            flat = replace(model, sigma=averaged(near_spot(local, spot), note.maturity).sigma)
            flat = replace(flat, jump_intensity=local.jump_intensity)
            cases += [_priced(replace(note, initial=spot), own, spot) for own in (local, flat)]
        harder, easier = np.median(in_turns(cases, 3)[0], axis=1).reshape(-1, 2).T
        yield _row(f"12 notes, local volatility, {name}", harder, None, "flat", easier, None, inverse=True)

    # QuantLib's engine has no weights, so both assets start at one price.
    scaled = [
        replace(own, prices=[np.multiply(row, 100 / s) for row in own.prices])
        for own, s in zip(skews, spot, strict=True)
    ]
    case = PUT, replace(PLAIN, sigma=scaled), (100.0, 100.0)
    exact = mg.price(*case, tol=1e-5).price
    rival = partial(local_vol_peers.on_the_minimum, *case, 200, 100)
    (mine, theirs), (quote, value) = in_turns([partial(mg.price, *case, tol=1e-3, **ONE_THREAD), rival], 3)
    errors = abs(quote.price - exact), abs(value - exact)
    yield _row("European, local volatility", mine, errors[0], "QuantLib, 200 nodes, 100 steps", theirs, errors[1])

    quotes = pandas.read_csv(EXAMPLES / "quotes.csv").query("asset == 'BETA'")
    ours = partial(mg.calibrate, quotes, mg.Market.load(EXAMPLES / "market.toml"), model="local-vol")
    (mine, theirs), (own, misfit) = in_turns([ours, partial(local_vol_peers.andreasen_huge, fit, "BETA")], 5)
    mean = float(np.mean([abs(quote.misfit) for quote in own.quotes]))
    yield _row("fitting 36 quotes", mine, mean, "QuantLib's Andreasen–Huge", theirs, misfit)


def _with_200_volatilities(case: books.Case) -> books.Case:
    """Ten rows of ten prices for each asset, with a skew that flattens in time."""
    (terms, model, spot), x = case, np.linspace(-0.7, 0.35, 10)
    times = terms.maturity * np.arange(1, 11) / 10
    tables = [
        mg.LocalVol(times=times, prices=own * np.exp(x), values=sigma * np.exp(-np.outer((1 + times) ** -0.5, x)))
        for sigma, own in zip(model.sigma, spot, strict=True)
    ]
    return terms, replace(model, sigma=tables), spot


def _twin(case: books.Case) -> books.Case:
    terms, model, spot = case
    return terms, moved(moved(model, ("sigma", 0), 1e-9), ("sigma", 1), 1e-9), spot


def book_of_notes(market: mg.Market, names: tuple[str, ...], strikes: tuple[float, ...]) -> pandas.DataFrame:
    """The twelve on indices at these strikes, on each pair of these assets in turn."""
    rows, pairs = [], list(combinations(names, 2))
    for number, ((note, _, _), struck) in enumerate(product(index_notes().values(), strikes)):
        pair = pairs[number % len(pairs)]
        terms = "notional", "maturity", "observation_times", "coupon", "memory", "bonus", "knock_in", "knock_in_times"
        row = {"payoff": "worst-of-note", "asset1": pair[0], "asset2": pair[1]}
        row |= {f"initial{k}": struck * own for k, own in enumerate(market.spot(*pair), start=1)}
        row |= {
            name: " ".join(map(str, np.ravel(getattr(note, name)))) for name in (*terms, "coupon_level", "call_level")
        }
        rows.append(row)
    return pandas.DataFrame(rows)


def the_sensitivities(_: Curves) -> Iterator[Row]:
    """A contract is new to the caches only once, so the price is that of a twin. The two go first in turn."""
    americans, notes = books.desk(100, 1, "american"), list(index_notes().values())
    # Under a local volatility the ridge crosses the nodes, and the price alone takes seconds.
    without_ridge = [case for case in americans if case[0].payoff not in ("put-on-max", "call-on-min")][:30]
    for name, cases, tol in (
        ("desk Americans", americans, None),
        ("notes", notes, None),
        ("notes, to a cent", notes, CENT),
        ("Americans, 200 local volatilities", list(map(_with_200_volatilities, without_ridge)), None),
        ("notes to a cent, 200 local volatilities", list(map(_with_200_volatilities, notes)), CENT),
    ):
        times = np.empty((2, len(cases)))
        for number, case in enumerate(cases):
            works = partial(mg.sensitivities, *case), partial(mg.price, *_twin(case))
            for row in (number % 2, 1 - number % 2):
                times[row, number] = once(partial(works[row], tol=tol, **ONE_THREAD))[0]
        ours, prices = times
        yield _row(f"sensitivities, {name}", ours, None, "price", prices, None, inverse=True)
        yield _row("the same, in all", ours.sum(), None, "price", prices.sum(), None, inverse=True)


def the_report(_: Curves) -> Iterator[Row]:
    """The two commands, so that neither finds the other's caches."""
    quotes = EXAMPLES / "quotes.csv"
    with tempfile.TemporaryDirectory() as folder:
        book, fitted, output = (Path(folder, name) for name in ("book.csv", "fitted.toml", "output.csv"))
        (market := calibrated().market).save(fitted)
        common = book, "--market", fitted, "--backend", "numba", "--workers", "1", "-o", output
        books_of_notes = (("ALPHA", "BETA", "GAMMA"), (0.95, 1.0, 1.05)), (("BETA", "GAMMA"), (1.0,))
        for (names, strikes), flags in product(books_of_notes, ((), ("--tol", str(CENT)))):
            (notes := book_of_notes(market, names, strikes)).to_csv(book, index=False)
            lines = [
                [sys.executable, "-m", "merton_gpu", *own, *common, *flags]
                for own in (["risk", "--quotes", quotes], ["price"])
            ]
            (ours, prices), _results = in_turns(
                [partial(subprocess.run, own, check=True, capture_output=True) for own in lines], 1
            )
            yield _row(
                " ".join([f"risk of {len(notes)} notes", *flags]), ours, None, "price", prices, None, inverse=True
            )


def _peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


PARTS: dict[str, Callable[[Curves], Iterator[Row]]] = {
    "paper": against_the_paper,
    "quantlib": against_quantlib,
    "step": one_step,
    "book": a_book,
    "series": the_series,
    "notes": the_notes,
    "desk": the_desk,
    "terms": the_terms,
    "rules": as_rules,
    "local": under_local_vol,
    "sensitivities": the_sensitivities,
    "report": the_report,
    "large": a_large_solve,
    "three": three_assets,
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
    compile_everything()
    curves: Curves = {}
    rows: list[Row] = []
    for part in arguments.only:
        print(f"measuring: {part}", file=sys.stderr)
        rows += PARTS[part](curves)
    report(arguments.output, "speed", rows, curves=curves)
    if curves:
        plot(curves, arguments.output / "speed.png")


if __name__ == "__main__":
    main()
