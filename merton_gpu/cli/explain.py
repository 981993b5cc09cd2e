"""merton-gpu explain."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from ..book.book import Book, read_table
from ..market import Market
from ..report.explain import explanation_of
from ..support.progress import progress_bar
from .common import book_of, check_output, read_options, settings_of
from .statements import deliver, output_of


def run(arguments: Namespace) -> bool:
    settings, options, output = settings_of(arguments), read_options(arguments), output_of(arguments)
    if output:
        check_output(output, **{"later market": arguments.to})
    with ExitStack() as stack:
        book, source = book_of(arguments, stack, output, has_positions=True)
        table, market = read_table(source, arguments.book, options), Market.load(arguments.to, None, options.date_order)
        then = Book(table, options, market=market, has_positions=True, fixings=book.fixings, terms=arguments.terms)
        with progress_bar("Pricing", book.length, shown=sys.stderr.isatty()) as advance:
            statement = explanation_of(Path(arguments.book).name, book, then, settings, advance)
    return deliver(statement, output)
