"""Timing and reporting, shared by the benchmarks."""

import json
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import merton_gpu as mg
from merton_gpu.cli.terminal import print_table
from merton_gpu.host import usable_cores

T = TypeVar("T")


def timed(work: Callable[[], T], seconds: float = 1.0, warm_up: bool = True) -> tuple[float, T]:
    """The median time of as many calls as fit in `seconds`, and at least one; and the last result."""
    if warm_up:
        work()
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.processor()
    return {
        "processor": processor,
        "cores": usable_cores(),
        "python": platform.python_version(),
        "merton_gpu": mg.__version__,
    }


def report(folder: Path, name: str, rows: Sequence[dict[str, Any]], **more: Any) -> None:
    """Print the rows, and write them to NAME.json with a description of the machine."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps({"machine": machine(), "rows": rows, **more}, indent=2))
    header = list(rows[0])
    cells = [
        ["" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()]
        for row in rows
    ]
    print_table(header, cells, text_columns=[name for name in header if isinstance(rows[0][name], str)])
    print(f"\n{machine()}\nwritten to {folder}")
