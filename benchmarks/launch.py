"""Writes out launches of the resident kernel, with a harness that needs only nvcc, for a profiler or a simulator.

By default they are the first round of the desk's books, as the solver cuts it by the size of block. With
`--nodes` they are one contract on a fixed grid: two numbers of `--steps` then give the cost of a step.
"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import merton_gpu as mg
from merton_gpu.backends.cuda import kernels, resident
from merton_gpu.backends.numba import NumbaBackend
from merton_gpu.backends.selfcheck import TOLERANCES
from merton_gpu.benchmark.books import Case, desk
from merton_gpu.dispatch import launches
from merton_gpu.dispatch.programs import launch_of, set_up
from merton_gpu.dispatch.rounds import Dispatcher
from merton_gpu.driver.routes import Settings
from merton_gpu.planning.job import Jobs
from merton_gpu.planning.runs import Run
from merton_gpu.stepping.march import Stepping
from merton_gpu.support import records
from merton_gpu.support.records import Table

from .timing import report

_TABLES = (
    *("places", "parts", "matrices", "rows", "tasks", "scratches", "calls", "instructions", "terms"),
    *("clocks", "roots", "weights", "data"),
)
_JUMPS = {"jump_intensity": 0.6, "jump_mean": (-0.11, -0.16), "jump_vol": (0.15, 0.2), "jump_rho": 0.5}


class _Seen(Exception):
    """Ends pricing at its first round."""


def first_round(cases: list[Case], method: mg.Method) -> tuple[Jobs, Table[Run]]:
    def stop(_: Dispatcher, jobs: Jobs, runs: Table[Run], *__: Any) -> None:
        raise _Seen(jobs, runs)

    try:
        with patch.object(Dispatcher, "start", stop):
            mg.price_many(cases, method=method, backend="numba", workers=1)
    except _Seen as seen:
        return seen.args
    raise ValueError("these contracts need no solve")


def one_contract(kind: str) -> Case:
    model = mg.Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.04, **_JUMPS)
    option = mg.Option(payoff="put-on-min", strike=100, maturity=1, exercise=kind.replace("no-jumps", "european"))
    return option, replace(model, jump_intensity=0) if kind == "no-jumps" else model, (100, 100)


def write(folder: Path, jobs: Jobs, runs: Table[Run], stepping: Stepping, threads: int) -> dict[str, Any]:
    built = set_up(jobs, runs, stepping)
    launch = launch_of(jobs, runs, built, stepping)
    tables, *lengths = resident.arguments_of(built.assembly, launch, stepping.dtype)
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in zip(_TABLES, (*tables, built.assembly.data.astype(stepping.dtype)), strict=True):
        table.tofile(folder / f"{name}.bin")
    NumbaBackend().run(built.assembly, launch, stepping.dtype, 1).tofile(folder / "expected.bin")
    shared, tolerance = resident.shared_bytes(threads, stepping.dtype), 10 * TOLERANCES[stepping.dtype]
    sizes = len(runs), threads, shared, resident.SMALL_BLOCKS.get(threads, 0), *lengths, tolerance
    (folder / "sizes.txt").write_text(" ".join(map(str, sizes)) + "\n")
    sides = runs["nodes"].max(axis=1)
    return {
        "launch": folder.name,
        "blocks": len(runs),
        "threads": threads,
        "nodes a side": f"{min(sides)} to {max(sides)}",
        "steps": int(runs["all_steps"].sum()),
        "node updates": float(runs["work"].sum()),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200, help="of each of the desk's books, or copies of the contract")
    parser.add_argument("--multiprocessors", type=int, default=80, help="of the card that the round is cut for")
    parser.add_argument("--nodes", type=int)
    parser.add_argument("--steps", type=int, nargs="+", default=[8, 24])
    parser.add_argument("--contract", choices=("no-jumps", "european", "american"), default="european")
    parser.add_argument("--dtype", choices=TOLERANCES, default="float64")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/launches"))
    arguments = parser.parse_args(argv)
    method, output, rows = mg.Method(dtype=arguments.dtype), arguments.output, []
    books = {kind: (desk(arguments.rows, 0, kind), method) for kind in ("european", "american", "structured")}
    if nodes := arguments.nodes:
        cases, name = [one_contract(arguments.contract)] * arguments.rows, f"{arguments.contract}-{nodes}"
        books = {f"{name}-{steps}": (cases, replace(method, nodes=nodes, steps=steps)) for steps in arguments.steps}
    for name, (cases, own) in books.items():
        (jobs, runs), stepping = first_round(cases, own), Settings(method=own).solver.stepping
        longest_first = np.argsort(-runs["work"], kind="stable")
        for threads, indices in launches.by_block(runs["nodes"], longest_first, arguments.multiprocessors).items():
            rows.append(write(output / f"{name}-{threads}", jobs, records.taken(runs, indices), stepping, threads))
    (output / "kernels.cu").write_text(kernels.source(arguments.dtype), encoding="utf-8")
    shutil.copy(Path(__file__).with_suffix(".cu"), output)
    report(output, "launches", rows)


if __name__ == "__main__":
    main()
