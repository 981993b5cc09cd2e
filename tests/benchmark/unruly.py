"""A child process whose steps go wrong in every way."""

import ctypes
import os

from merton_gpu.benchmark.steps import FAILED, OK, Reporter


def wait_in_c_with_the_gil():
    ctypes.PyDLL(None).sleep(600)


ACTIONS = {"first": int, "hangs": wait_in_c_with_the_gil, "crashes": os.abort, "fails": int, "last": int}

reporter = Reporter()
reporter.plan(ACTIONS)
for name, action in ACTIONS.items():
    if name not in reporter.done:
        reporter.begin(name, reporter.arguments["seconds"])
        print(f"in {name}")
        action()
        reporter.end(FAILED if name == "fails" else OK, result=name)
