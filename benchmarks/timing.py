"""Timing and reporting, shared by the benchmarks."""

import json
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import merton_gpu as mg
from merton_gpu.cli.terminal import print_table
from merton_gpu.support.host import processor, usable_cores

T = TypeVar("T")


def once(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def timed(work: Callable[[], T], seconds: float = 1.0, warm_up: bool = True) -> tuple[float, T]:
    """The median time of as many calls as fit in `seconds`, and at least one; and the last result."""
    if warm_up:
        work()
    times: list[float] = []
    while sum(times) < seconds:
        taken, result = once(work)
        times.append(taken)
    return statistics.median(times), result


def in_turns(works: Sequence[Callable[[], Any]], rounds: int) -> tuple[np.ndarray, list[Any]]:
    """The times of each work, a column for each round; and the last results.

    A shared machine's speed drifts by more than a second thread gains. So take ratios within a round.
    """
    times, results = np.empty((len(works), rounds)), [None] * len(works)
    for column in range(rounds):
        for row in range(len(works))[:: -1 if column % 2 else 1]:
            times[row, column], results[row] = once(works[row])
    return times, results


def machine() -> dict[str, Any]:
    return {
        "processor": processor(),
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
