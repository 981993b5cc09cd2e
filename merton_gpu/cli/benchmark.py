"""merton-gpu benchmark."""

import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..benchmark.results import BENCHMARK, Results, in_words
from ..benchmark.steps import OK, OUT_OF_TIME, supervise
from ..support import checks
from .resuming import interrupt_on_termination
from .terminal import say

_A_DAY = 86_400


def run(arguments: Namespace) -> bool:
    deadline, results = begin(arguments, BENCHMARK)
    run_benchmark(arguments, results, deadline - time.monotonic())
    return finish(results)


def _settings_of(arguments: Namespace) -> dict[str, Any]:
    return {
        "seed": checks.whole_number("--seed", arguments.seed, 0, 2**31),
        "device": checks.whole_number("--device", arguments.device, 0, 9999),
        "dtype": arguments.dtype,
        "quick": arguments.quick,
        "only": arguments.only,
    }


def begin(arguments: Namespace, name: str) -> tuple[float, Results]:
    """The deadline, by `time.monotonic`; and the files of that name, still empty."""
    seconds = checks.number("--time-limit", arguments.time_limit, 5, _A_DAY)
    settings = {name: own for name, own in _settings_of(arguments).items() if own is not None}
    results = Results(Path(arguments.output), name, settings | {"time limit": seconds})
    say(f"writing {results.page} and its .json as results come, for {seconds:g} s at most")
    return time.monotonic() + seconds - 1, results  # A second is for starting and ending.


def run_benchmark(arguments: Namespace, results: Results, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run_part(
            results, BENCHMARK, "merton_gpu.benchmark.measuring", _settings_of(arguments) | {"folder": folder}, seconds
        )


def run_part(results: Results, part: str, module: str, arguments: Mapping[str, Any], seconds: float) -> None:
    with ExitStack() as stack:
        interrupt_on_termination(stack)
        steps = supervise(module, arguments, seconds, lambda line: print(line, file=sys.stderr))
        stack.callback(steps.close)  # That ends the child.
        for step in steps:
            results.add(part, step)
            if step.status != OUT_OF_TIME or step.seconds:
                print(in_words(step), flush=True)
            if step.status != OK and step.remark:
                print(step.remark, flush=True)


def finish(results: Results) -> bool:
    results.write(is_finished=True)
    for part, step in results.problems:
        say(f"{part}, {in_words(step)}")
    say("; ".join(f"{part}: {counts}" for part, counts in results.counts().items()))
    say(f"wrote {results.page} and {results.page.with_suffix('.json')}")
    return not results.problems
