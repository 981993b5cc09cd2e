"""merton-gpu risk."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from .. import backends
from ..book.closes import HISTORY
from ..book.columns import OK
from ..book.journal import Journal
from ..book.sources import files_of
from ..driver import cluster
from ..report.api import RiskReport
from ..report.output import check_format
from ..report.request import Request, Sources
from ..report.sticky import IN_WORDS, LOCAL_VOL
from .common import book_of, check_output, read_options, rereadable, settings_of
from .resuming import digest, identity_of, interrupt_on_termination, journalled
from .terminal import say, say_some


def run(arguments: Namespace) -> bool:
    settings, options, output = settings_of(arguments), read_options(arguments), Path(arguments.output)
    check_format(output)
    with ExitStack() as stack:
        interrupt_on_termination(stack)
        client = stack.enter_context(cluster.connect(arguments.scheduler)) if arguments.scheduler else None
        if client is None:
            backends.choose(settings.backend)
        files = {name: rereadable(own, stack) for name in ("quotes", "scenarios") if (own := getattr(arguments, name))}
        history = [rereadable(str(own), stack) for own in files_of(arguments.history or (), HISTORY)]
        check_output(output, **files)
        for path in history:
            check_output(output, history=path)
        book, source = book_of(arguments, stack, output, has_positions=True)
        given = {name: getattr(arguments, name) for name in ("days", "horizon", "sticky")}
        if arguments.resume and "quotes" in files and not arguments.sticky and Journal.lacks(output, "sticky"):
            say(f"the interrupted run held {IN_WORDS[LOCAL_VOL]}, so this goes on with --sticky {LOCAL_VOL}")
            given["sticky"] = LOCAL_VOL
        sources = Sources(**files, history=history or None, **given)
        request = Request.of(book, sources, settings, options, client, sys.stderr.isatty())
        this_run = {"command": "risk"} | identity_of(book, source, settings, options) | request.identity
        this_run |= {name: digest(files[name]) if name in files else None for name in ("quotes", "scenarios")}
        with journalled(book, source, output, this_run, arguments.resume, request.pieces) as journal:
            totals = request.total(book, journal.results())
            report = RiskReport.of(Path(arguments.book).name, totals)
            report.save(output)
    say_some([*totals.notes[len(book.notes) :], *(f"row {own.row}: {own.message}" for own in totals.problems)])
    say(f"wrote {output}: the value is {report.value:,.2f}. {report.summary}")
    return all(own.status == OK for own in totals.positions)
