"""python -m tests.hostcuda [--counts FILE] [--fail WHAT] ARGS… runs merton-gpu ARGS… on the imitation card.

With -m MODULE before ARGS, it runs that module instead. The benchmark's child processes get the same card.
"""

import argparse
import json
import runpy
import sys
from pathlib import Path

from merton_gpu import cli
from merton_gpu.benchmark import steps

from . import install, obstacle

_BROKE_A_CONTRACT = 3


def _run_module(name, *arguments):
    sys.argv[1:] = arguments
    try:
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        return ending.code
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.hostcuda", description=__doc__, allow_abbrev=False)
    parser.add_argument("--counts", type=Path, metavar="FILE", help="write what the card was asked to do, as JSON")
    parser.add_argument(
        "--fail",
        choices=("gtsv", "headers", "v100", "timeout"),
        help="gtsv returns an error, headers are missing, the card is old, or its watchdog stops the second launch",
    )
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, metavar="MODULE", help="in place of merton-gpu")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="ARGS")
    options = parser.parse_args()
    if missing := obstacle():
        parser.error(f"this needs {missing}")
    card = install()
    card.damage(options.fail)
    steps.PYTHON += ["-m", "tests.hostcuda", *["--fail", options.fail] * bool(options.fail)]
    try:
        code = _run_module(*options.module) if options.module else cli.main(options.arguments)
    finally:
        if options.counts:
            options.counts.write_text(json.dumps({"calls": card.calls, **card.counts}, indent=2) + "\n")
    for violation in card.violations:
        print(f"hostcuda: {violation}", file=sys.stderr)
    return _BROKE_A_CONTRACT if card.violations else code


sys.exit(main())
