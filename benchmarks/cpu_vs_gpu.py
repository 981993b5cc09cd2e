"""Each back end that works here, on a desk's book: refined to `tol`, and then by grid and batch size.

A time covers set-up, the loop and the results' return, and ends when the device is idle. The first
call, which compiles and plans, is reported apart.
"""

import argparse
import time
from base64 import b64encode
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda.telemetry import Telemetry
from merton_gpu.dispatch import speeds
from merton_gpu.plots.figures import new_figure, save

if __package__:
    from .contracts import desk
    from .timing import machine, report
else:  # Run as a script.
    from contracts import desk
    from timing import machine, report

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


def plot(rows: list[dict[str, Any]]) -> Any:
    """A panel for the books, and one for each grid."""
    grids = list(dict.fromkeys(row["nodes"] for row in rows if row["nodes"]))
    figure = new_figure(4 * (len(grids) + 1), 4)
    first, *others = figure.subplots(1, len(grids) + 1, squeeze=False)[0]
    colours = {name: f"C{k}" for k, name in enumerate(dict.fromkeys(row["backend"] for row in rows))}
    books = [row for row in rows if not row["nodes"]]
    labels = [f"{row['book']}, {row['backend']}" for row in books]
    first.barh(
        labels, [row["warm ms"] / row["batch"] for row in books], color=[colours[row["backend"]] for row in books]
    )
    first.set(title="The desk's books", xlabel="ms per contract", xscale="log")
    first.invert_yaxis()
    for axes, nodes in zip(others, grids, strict=True):
        for name, colour in colours.items():
            if own := [row for row in rows if (row["nodes"], row["backend"]) == (nodes, name)]:
                each = [row["warm ms"] / row["batch"] for row in own]
                axes.loglog([row["batch"] for row in own], each, marker="o", label=name, color=colour)
        axes.set(title=f"{nodes}² nodes", xlabel="contracts", ylabel="ms per contract")
        axes.legend()
    figure.suptitle("CPU and GPU" if backends.RESIDENT in colours else "CPU back ends only: no GPU was available")
    return figure


def page(rows: list[dict[str, Any]], facts: dict[str, Any], picture: Path) -> str:
    """All in one file, to send."""

    def table(lines: Iterable[Iterable[Any]]) -> str:
        cells = (
            ("" if own is None else f"{own:.3g}" if isinstance(own, float) else own for own in line) for line in lines
        )
        body = "".join(f"<tr>{''.join(f'<td>{escape(str(own))}</td>' for own in line)}</tr>" for line in cells)
        return f"<table>{body}</table>"

    style = "body{font:14px sans-serif;margin:2em} td{padding:2px 8px;border-bottom:1px solid #ddd} img{max-width:100%}"
    return (
        f'<!doctype html><meta charset="utf-8"><title>merton-gpu: CPU and GPU</title><style>{style}</style>'
        f"<h1>merton-gpu: CPU and GPU</h1>{table(facts.items())}<p>{escape(__doc__)}</p>"
        f'<img alt="Time for each contract" src="data:image/png;base64,{b64encode(picture.read_bytes()).decode()}">'
        f"{table([rows[0], *(row.values() for row in rows)])}\n"
    )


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
    parser.add_argument("--notes", type=int, default=40, help="barriers and notes, in turn")
    parser.add_argument("--tol", type=float, help="for those books")
    parser.add_argument("--nodes", type=int, nargs="+", default=[48, 96, 192])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 256])
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args(argv)
    names, rows = available(), []
    has_card = "cuda" in names
    counts = {"european": arguments.europeans, "american": arguments.americans, "structured": arguments.notes}
    for exercise, count in counts.items():
        settings = {"tol": arguments.tol, "method": mg.Method(dtype=arguments.dtype)}
        if cases := desk(count, 0, exercise):
            rows += compare(
                {"book": exercise.replace("structured", "notes"), "nodes": None},
                names + ["auto"] * has_card,
                cases,
                **settings,
            )
    paths = [name for name in names if name != "cuda"] + [backends.RESIDENT, backends.LIBRARIES] * has_card
    for nodes in arguments.nodes:
        method = mg.Method(nodes=nodes, steps=nodes // 2, dtype=arguments.dtype)
        for batch in arguments.batches:
            rows += compare({"book": "european", "nodes": nodes}, paths, desk(batch), method=method)
    report(arguments.output, "cpu_vs_gpu", rows, gpu=Telemetry().name() if has_card else None)
    facts = machine() | {"precision": arguments.dtype, "card": "none"}
    if has_card:
        facts |= {"card": Telemetry().name(), "driver": Telemetry().driver()}
        facts["measured"] = speeds.of(backends.choose("cuda"), arguments.dtype).summary()
    save(plot(rows), picture := arguments.output / "cpu_vs_gpu.png")
    picture.with_suffix(".html").write_text(page(rows, facts, picture), encoding="utf-8")
    print(f"{picture.with_suffix('.html')} has all of this on one page")


if __name__ == "__main__":
    main()
