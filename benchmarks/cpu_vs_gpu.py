"""Each back end that works here, on a desk's book: refined to `tol`, and then by grid and batch size.

A time covers set-up, the loop and the results' return, and ends when the device is idle. The first
call, which compiles and plans, is reported apart.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda.telemetry import Telemetry
from merton_gpu.plots.figures import new_figure, save

if __package__:
    from .contracts import desk
    from .timing import report
else:  # Run as a script.
    from contracts import desk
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


def measure(name: str, cases: list[Any], **settings: Any) -> tuple[dict[str, Any], np.ndarray]:
    card = device = None
    if name.startswith("cuda") or name == "auto":
        import cupy

        device = cupy.cuda.Device(0)
        card = Telemetry(device.pci_bus_id)

    def run() -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        quotes = mg.price_many(cases, backend=name, **settings)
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
    figure.suptitle("CPU and GPU" if backends.RESIDENT in names else "CPU back ends only: no GPU was available")
    save(figure, path)


def compare(work: dict[str, Any], names: list[str], cases: list[Any], **settings: Any) -> list[dict[str, Any]]:
    measured = {name: measure(name, cases, **settings) for name in names}
    return [
        {
            "backend": name,
            **work,
            "batch": len(cases),
            **figures,
            "times NumPy's speed": measured["numpy"][0]["warm ms"] / figures["warm ms"],
            "largest difference from NumPy": float(np.abs(prices - measured["numpy"][1]).max()),
        }
        for name, (figures, prices) in measured.items()
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--europeans", type=int, default=1000, help="rows of the desk book")
    parser.add_argument("--americans", type=int, default=200)
    parser.add_argument("--tol", type=float, help="for those books")
    parser.add_argument("--nodes", type=int, nargs="+", default=[48, 96, 192])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 256])
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    names, rows = available(), []
    has_card = "cuda" in names
    for exercise, count in (("european", arguments.europeans), ("american", arguments.americans)):
        settings = {"tol": arguments.tol, "method": mg.Method(dtype=arguments.dtype)}
        if cases := desk(count, 0, exercise):
            rows += compare({"book": exercise, "nodes": None}, names + ["auto"] * has_card, cases, **settings)
    paths = [name for name in names if name != "cuda"] + [backends.RESIDENT, backends.LIBRARIES] * has_card
    for nodes in arguments.nodes:
        method = mg.Method(nodes=nodes, steps=nodes // 2, dtype=arguments.dtype)
        for batch in arguments.batches:
            rows += compare({"book": "european", "nodes": nodes}, paths, desk(batch), method=method)
    report(arguments.output, "cpu_vs_gpu", rows, gpu=Telemetry().name() if has_card else None)
    plot([row for row in rows if row["nodes"]], arguments.output / "cpu_vs_gpu.png")


if __name__ == "__main__":
    main()
