"""python -m tests.hostcuda [--counts FILE] [--fail WHAT] ARGS… runs merton-gpu ARGS… on the imitation card."""

import argparse
import json
import sys
from pathlib import Path

from merton_gpu import cli

from . import install, obstacle

_BROKE_A_CONTRACT = 3


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.hostcuda", description=__doc__, allow_abbrev=False)
    parser.add_argument("--counts", type=Path, metavar="FILE", help="write what the card was asked to do, as JSON")
    parser.add_argument(
        "--fail",
        choices=("gtsv", "headers", "v100", "timeout"),
        help="gtsv returns an error, headers are missing, the card is old, or its watchdog stops the second launch",
    )
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="ARGS")
    options = parser.parse_args()
    if missing := obstacle():
        parser.error(f"this needs {missing}")
    card = install()
    card.damage(options.fail)
    try:
        code = cli.main(options.arguments)
    finally:
        if options.counts:
            options.counts.write_text(json.dumps({"calls": card.calls, **card.counts}, indent=2) + "\n")
    for violation in card.violations:
        print(f"hostcuda: {violation}", file=sys.stderr)
    return _BROKE_A_CONTRACT if card.violations else code


sys.exit(main())
