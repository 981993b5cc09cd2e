"""merton-gpu risk."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from .. import backends
from ..book.columns import OK
from ..report.output import check_format, write_report
from ..report.sections import verdict
from ..report.totals import total
from ..support.progress import progress_bar
from .common import book_of, settings_of
from .terminal import say, say_some


def run(arguments: Namespace) -> bool:
    settings, output = settings_of(arguments), Path(arguments.output)
    check_format(output)
    backends.choose(settings.backend)
    with ExitStack() as stack:
        book, _ = book_of(arguments, stack, output, has_positions=True)
        with progress_bar("Pricing", book.length, shown=sys.stderr.isatty()) as advance:
            totals = total(book, settings, advance)
    write_report(output, Path(arguments.book).name, totals)
    say_some([f"row {own.row}: {own.message}" for own in totals.problems])
    say(f"wrote {output}: the value is {totals.whole['value']:,.2f}. {verdict(totals)}")
    return all(own.status == OK for own in totals.positions)
