"""The benchmark's child process: it times each workload on one core, on all, and by each path of CUDA."""

import pickle
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from ..backends.cuda import CudaBackend, open_device
from ..backends.cuda.libraries import BrokenDeviceError
from ..backends.cuda.telemetry import Telemetry
from ..cli.ahead import compile_everything
from ..contracts.contract import at_spot
from ..dispatch import speeds
from ..errors import AccuracyWarning, BackendError
from ..pricing import price_many
from ..revaluation import revalue
from .books import Case
from .results import ALL_CORES, COMPILING, ONE_CORE, STARTING_CUDA
from .steps import FAILED, OK, SKIPPED, Reporter
from .workloads import FULL, QUICK, Workload, workloads

AGREEMENT = {"float64": 1e-9, "float32": 1e-4}
"""Of a contract's scale, with Numba's price."""
_SECONDS_TO_START, _SECONDS_TO_MEASURE = 300.0, 90.0
_LEAST_SECONDS = 0.25
"""A shorter run is repeated. NVML's count of energy moves only every few tens of milliseconds."""
_WARMING_CONTRACTS = 4
_CACHED = type(lru_cache(abs))


class Priced(NamedTuple):
    price: float
    error: float
    converged: bool
    resolution: Any


class Timing(NamedTuple):
    seconds: float
    quotes: list[Priced]


class Benchmark:
    def __init__(self, reporter: Reporter) -> None:
        self._reporter, self._arguments = reporter, reporter.arguments
        self._card: CudaBackend | None = None

    def run(self) -> None:
        sizes, groups = QUICK if self._arguments["quick"] else FULL, self._arguments["only"]
        steps = {
            f"{own.name}: {runner}": partial(self._measure, number, own, runner)
            for number, own in enumerate(workloads(sizes, self._arguments["dtype"]))
            for runner in (ONE_CORE, ALL_CORES, *own.backends)
            if not groups or own.group in groups
        }
        self._reporter.plan([COMPILING, STARTING_CUDA, *steps])
        self._take(COMPILING, _SECONDS_TO_START, _compile)
        if self._reporter.done.get(STARTING_CUDA, OK) == OK:
            self._take(STARTING_CUDA, _SECONDS_TO_START / 2, self._start_cuda)
        steps = {name: own for name, own in steps.items() if self._card or own.args[-1] in (ONE_CORE, ALL_CORES)}
        self._reporter.plan(steps)
        for name, step in steps.items():
            if name not in self._reporter.done:
                self._take(name, _SECONDS_TO_MEASURE, step)

    def _take(self, name: str, seconds: float, step: Callable[[], tuple[str, str, Any]]) -> None:
        self._reporter.begin(name, seconds)
        try:
            self._reporter.end(*step())
        except Exception as error:
            self._reporter.end(FAILED, str(error) if isinstance(error, BackendError) else traceback.format_exc())

    def _start_cuda(self) -> tuple[str, str, Any]:
        try:
            card = open_device(self._arguments["device"])
        except BackendError as error:
            return FAILED if isinstance(error, BrokenDeviceError) else SKIPPED, str(error), None
        telemetry, measured, self._card = _telemetry_of(card), speeds.of(card, self._arguments["dtype"]), card
        facts = {
            "card": card.model,
            "multiprocessors": card.attributes["MultiProcessorCount"],
            "driver": telemetry.driver(),
            "CuPy": card.libraries.cupy.__version__,
            "timed on small solves": None if card.failures else measured.summary(),
            "energy": telemetry.failure and f"not measured: {telemetry.failure}",
        }
        return OK, "", {name: own for name, own in facts.items() if own}

    def _measure(self, number: int, workload: Workload, runner: str) -> tuple[str, str, Any]:
        card = self._card if runner.startswith("cuda") else None
        if card and runner in card.failures:
            return FAILED, card.failures[runner], None
        timing, used = self._time(workload, runner, card)
        # On disk, since a later child may need them.
        paths = {own: Path(self._arguments["folder"], f"{number} {own}") for own in (ONE_CORE, ALL_CORES)}
        if runner in paths:
            paths[runner].write_bytes(pickle.dumps((timing.seconds, list(map(tuple, timing.quotes)))))
        stored = {own: pickle.loads(path.read_bytes()) for own, path in paths.items() if path.exists()}
        baselines = {own: Timing(seconds, list(map(Priced._make, rows))) for own, (seconds, rows) in stored.items()}
        difference, problem = None, ""
        if baseline := next((own for name, own in baselines.items() if name != runner), None):
            scales = [at_spot(*case).scale for case in workload.draw(workload.contracts, self._arguments["seed"])]
            difference, problem = compare(timing.quotes, baseline.quotes, scales, workload.method.dtype)
        over_one, over_all = (baselines[own].seconds / timing.seconds if own in baselines else None for own in paths)
        figures = {
            "workload": workload.name,
            "contracts": workload.contracts,
            "backend": runner,
            "seconds": timing.seconds,
            "ms_per_contract": 1e3 * timing.seconds / workload.contracts,
            "speed_over_one_core": over_one,
            "speed_over_all_cores": None if runner == ONE_CORE else over_all,
            "largest_difference": difference,
            "flagged": sum(not quote.converged for quote in timing.quotes),
        }
        return FAILED if problem else OK, problem, figures | used

    def _time(self, workload: Workload, runner: str, card: CudaBackend | None) -> tuple[Timing, dict[str, Any]]:
        """And the card's memory and energy for one run."""
        backend, seed = f"{runner}:{card.device}" if card else "numba", self._arguments["seed"]
        settings: dict[str, Any] = {"method": workload.method, "relative_tol": workload.relative_tol}
        settings |= {"backend": backend, "workers": 1 if runner == ONE_CORE else None}
        energy = _telemetry_of(card).joules if card else lambda: None
        times, joules = list[float](), list[float]()
        if card:
            card.release()
            card.most_bytes = 0
        others = workload.draw(min(workload.contracts, _WARMING_CONTRACTS), seed + 1)
        price = _revalued if workload.are_scenarios else _priced
        price(others, **settings)  # It loads code, and starts the libraries.
        while sum(times) < _LEAST_SECONDS * (not self._arguments["quick"]) or not times:
            _forget_contracts()
            cases, before = workload.draw(workload.contracts, seed), energy()
            start = time.perf_counter()
            quotes = price(cases, **settings)
            times.append(time.perf_counter() - start)
            if before is not None and (after := energy()) is not None:
                joules.append(after - before)
        used = {
            "device_mib": card and card.most_bytes / 2**20,
            "device_joules": statistics.fmean(joules) if joules else None,
        }
        return Timing(statistics.median(times), quotes), used


def _priced(cases: list[Case], **settings: Any) -> list[Priced]:
    return [
        Priced(own.price, own.error, own.converged, (own.nodes, own.steps)) for own in price_many(cases, **settings)
    ]


def _revalued(cases: list[Case], **settings: Any) -> list[Priced]:
    """Each price is a profit. Its error, to two digits, tells how far it was refined."""
    found = revalue(*cases[0], [own[1:] for own in cases], **settings)
    each = zip(found.profits.tolist(), found.errors.tolist(), strict=True)
    return [Priced(profit, error, found.converged, f"{error:.2g}") for profit, error in each]


def _compile() -> tuple[str, str, Any]:
    compile_everything()
    return OK, "", None


def _telemetry_of(card: CudaBackend) -> Telemetry:
    return Telemetry(card.libraries.cupy.cuda.Device(card.device).pci_bus_id)


def _forget_contracts() -> None:
    """Empty the bounded caches, which hold what was worked out for earlier contracts. So each run meets a new book."""
    for name, module in list(sys.modules.items()):
        for thing in vars(module).values() if name.startswith("merton_gpu.") else ():
            if isinstance(thing, _CACHED) and thing.cache_parameters()["maxsize"]:
                thing.cache_clear()


def compare(quotes: list[Priced], expected: list[Priced], scales: list[float], dtype: str) -> tuple[float, str]:
    """The largest difference of a price, as a share of its scale; and the first that is too large, if any is."""
    differences, problems = [], []
    for index, (ours, theirs, scale) in enumerate(zip(quotes, expected, scales, strict=True)):
        # Rounding may tip refinement to another level. Then the two agree only within their errors.
        refined_apart = ours.resolution != theirs.resolution
        allowed = AGREEMENT[dtype] * scale + (ours.error + theirs.error if refined_apart else 0.0)
        differences.append(abs(ours.price - theirs.price) / scale)
        if not abs(ours.price - theirs.price) <= allowed:
            problems.append(f"contract {index} has the price {ours.price!r}, and on Numba {theirs.price!r}")
    return max(differences), f"{len(problems)} of the prices disagree: {problems[0]}" if problems else ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)  # They are counted.
    Benchmark(Reporter()).run()
