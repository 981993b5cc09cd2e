"""merton-gpu flows."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from ..report.flows import flows_of
from ..support.progress import progress_bar
from .common import book_of, settings_of
from .statements import deliver, output_of


def run(arguments: Namespace) -> bool:
    settings, output = settings_of(arguments), output_of(arguments)
    with ExitStack() as stack:
        book, _ = book_of(arguments, stack, output, has_positions=True)
        with progress_bar("Pricing", book.length, shown=sys.stderr.isatty()) as advance:
            statement = flows_of(Path(arguments.book).name, book, settings, advance)
    return deliver(statement, output)
