"""All that a few minutes on a card should yield: `doctor`, the GPU tests and the benchmark, on one page.

It needs the package's dependencies, CuPy and pytest, and no network.
"""

import argparse
import sys
import time

from merton_gpu.benchmark.steps import OUT_OF_TIME
from merton_gpu.cli import INTERRUPTED, NOTHING_DONE, SOME_FAILED, benchmark
from merton_gpu.cli.arguments import benchmark_flags
from merton_gpu.cli.terminal import say
from merton_gpu.errors import InputError

DOCTORS_SHARE, TESTS_SHARE = 0.4, 0.4
"""Of the time that is left when each begins. The benchmark has the rest. docs/gpu.md has the times that they need."""


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="make card", description=__doc__)
    benchmark_flags(parser)
    parser.add_argument("-k", default="", metavar="WORDS", help="only the tests that match, as for pytest")
    arguments = parser.parse_args(argv)
    try:
        deadline, results = benchmark.begin(arguments, "card")
        for part, share in (("doctor", DOCTORS_SHARE), ("tests", TESTS_SHARE)):
            job = {"part": part, "keywords": arguments.k}
            benchmark.run_part(results, part, "benchmarks.card_checks", job, share * (deadline - time.monotonic()))
        is_checked = not any(step.status == OUT_OF_TIME for _, step in results.steps)
        benchmark.run_benchmark(arguments, results, deadline - time.monotonic())
    except (InputError, OSError) as error:
        say(f"error: {error}")
        return NOTHING_DONE
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0 if benchmark.finish(results) and is_checked else SOME_FAILED


if __name__ == "__main__":
    sys.exit(main())
