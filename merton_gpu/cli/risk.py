"""merton-gpu risk."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from .. import backends
from ..book.columns import OK
from ..driver import cluster
from ..report.api import RiskReport, request_for
from ..report.output import check_format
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
        check_output(output, **files)
        book, source = book_of(arguments, stack, output, has_positions=True)
        assert book.market is not None
        request = request_for(book.market, settings, options, files.get("quotes"), files.get("scenarios"), client)
        request.check(book)
        this_run = {"command": "risk"} | identity_of(book, source, settings, options)
        this_run |= {name: digest(files[name]) if name in files else None for name in ("quotes", "scenarios")}
        with journalled(book, source, output, this_run, arguments.resume, request.pieces) as journal:
            totals = request.total(book, journal.results())
            report = RiskReport.of(Path(arguments.book).name, totals)
            report.save(output)
    say_some([*totals.notes[len(book.notes) :], *(f"row {own.row}: {own.message}" for own in totals.problems)])
    say(f"wrote {output}: the value is {report.value:,.2f}. {report.summary}")
    return all(own.status == OK for own in totals.positions)
