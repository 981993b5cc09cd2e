"""Each back end that works here, over grid size and batch size: a table, JSON and a plot.

A time covers set-up, the loop and the results' return, and ends when the device is idle. The first
call, which compiles and plans, is reported apart.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda.telemetry import Telemetry
from merton_gpu.plotting import new_figure, save
from merton_gpu.study.sets import SETS

if __package__:
    from .timing import report
else:  # Run as a script.
    from timing import report

_SHORTEST_MEASUREMENT = 0.5
"""Seconds. NVML's energy counter moves only every few tens of milliseconds."""


def available() -> list[str]:
    names = []
    for name in ("numpy", "numba", "cuda"):
        try:
            names.append(backends.choose(name).name)
        except mg.BackendError as error:
            print(f"{name} is not measured. {error}")
    return names


def measure(name: str, cases: list[Any], method: mg.Method) -> tuple[dict[str, Any], np.ndarray]:
    card = device = None
    if name == "cuda":
        import cupy

        device = cupy.cuda.Device(0)
        card = Telemetry(device.pci_bus_id)

    def run() -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        quotes = mg.price_many(cases, method=method, backend=name)
        if device:
            device.synchronize()
        return time.perf_counter() - start, np.array([quote.price for quote in quotes])

    first, prices = run()
    before, times = card.joules() if card else None, []
    while sum(times) < _SHORTEST_MEASUREMENT:
        times.append(run()[0])
    after, used = (card.joules(), card.used_bytes()) if card else (None, None)
    figures = {
        "first ms": 1e3 * first,
        "warm ms": 1e3 * float(np.median(times)),
        # CuPy's pool keeps what it has used, so this is a high-water mark.
        "device MiB": None if used is None else used / 2**20,
        "device J": None if before is None or after is None else (after - before) / len(times),
    }
    return figures, prices


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    grids, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("nodes", "backend"))
    figure = new_figure(4 * len(grids), 4)
    for axes, nodes in zip(figure.subplots(1, len(grids), squeeze=False)[0], grids, strict=True):
        for name in names:
            own = [row for row in rows if (row["nodes"], row["backend"]) == (nodes, name)]
            axes.loglog(
                [row["batch"] for row in own], [row["warm ms"] / row["batch"] for row in own], marker="o", label=name
            )
        axes.set(title=f"{nodes}² nodes", xlabel="contracts", ylabel="ms per contract")
        axes.legend()
    figure.suptitle("CPU and GPU" if "cuda" in names else "CPU back ends only: no GPU was available")
    save(figure, path)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[48, 96, 192])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 256])
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    names, rows, parameters = available(), [], SETS[0]
    for nodes in arguments.nodes:
        method = mg.Method(nodes=nodes, steps=nodes // 2, dtype=arguments.dtype)
        for batch in arguments.batches:
            strikes = np.linspace(90, 110, batch)
            cases = [(replace(parameters.option(), strike=strike), parameters.model, (100, 100)) for strike in strikes]
            measured = {name: measure(name, cases, method) for name in names}
            for name, (figures, prices) in measured.items():
                comparison = {
                    "times NumPy's speed": measured["numpy"][0]["warm ms"] / figures["warm ms"],
                    "largest difference from NumPy": float(np.abs(prices - measured["numpy"][1]).max()),
                }
                rows.append({"backend": name, "nodes": nodes, "batch": batch, **figures, **comparison})
    report(arguments.output, "cpu_vs_gpu", rows, gpu=Telemetry().name() if "cuda" in names else None)
    plot(rows, arguments.output / "cpu_vs_gpu.png")


if __name__ == "__main__":
    main()
