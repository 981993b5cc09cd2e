"""What `explain` and `flows` do with their tables."""

import io
import sys
from argparse import Namespace
from pathlib import Path

from ..report.output import check_format
from ..report.statement import Statement
from .terminal import say, say_some


def output_of(arguments: Namespace) -> Path | None:
    if arguments.output in (None, "-"):
        return None
    check_format(output := Path(arguments.output))
    return output


def deliver(statement: Statement, output: Path | None) -> bool:
    if output:
        statement.save(output)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        statement.write_csv(sys.stdout)
    say_some([f"row {row}: {message}" for row, message in statement.problems.items()])
    say(f"wrote {output}. " * bool(output) + statement.summary)
    return statement.converged
