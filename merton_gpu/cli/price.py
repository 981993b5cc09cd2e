"""merton-gpu price."""

import io
import sys
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from .. import backends
from ..book import output
from ..book.book import Book
from ..book.columns import GAMMAS, OK
from ..book.output import Priced
from ..book.rows import STATUS
from ..book.streaming import Pricing
from ..book.table import ReadOptions, in_pieces
from ..book.text_files import write_text
from ..driver import cluster
from ..errors import InputError
from ..support.collector import collecting_rarely
from ..support.progress import progress_bar
from .common import book_of, read_options, settings_of
from .resuming import identity_of, interrupt_on_termination, journalled
from .terminal import PROBLEMS_SHOWN, print_table, say, shown

_LONGEST_ID_SHOWN = 32


def run(arguments: Namespace) -> bool:
    settings, options = settings_of(arguments), read_options(arguments)
    destination = None if arguments.output in (None, "-") else Path(arguments.output)
    # A pipe or a device cannot be replaced whole, so it is written to as standard output is.
    to_file = destination is not None and (destination.is_file() or not destination.exists())
    if arguments.resume and not to_file:
        raise InputError("--resume", arguments.output, "needs -o OUT, the file of the interrupted run")
    with ExitStack() as stack:
        interrupt_on_termination(stack)
        client = stack.enter_context(cluster.connect(arguments.scheduler)) if arguments.scheduler else None
        if client is None:
            backends.choose(settings.backend)
        pricing = Pricing(settings, arguments.sensitivities, client, arguments.greek_errors, arguments.solve_for)
        use = {"greek_errors": pricing.greek_errors, "solve_for": pricing.solve_for}
        stack.enter_context(collecting_rarely())
        book, source = book_of(arguments, stack, destination if to_file else None, **use)
        tally = _Tally(STATUS[book.axes])
        if destination and to_file:
            _price_to_file(book, source, options, pricing, destination, arguments.resume, tally)
        elif destination:
            _price_to_stream(
                book, pricing, stack.enter_context(destination.open("w", encoding="utf-8", newline="")), tally
            )
        elif sys.stdout.isatty():
            _price_to_terminal(book, pricing, tally)
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            _price_to_stream(book, pricing, sys.stdout, tally)
    return tally.report()


class _Tally:
    """Counts the statuses as results go by, and keeps the first few problems."""

    def __init__(self, status: int) -> None:
        self._status = status
        self._statuses: Counter[str] = Counter()
        self._problems: dict[int, str] = {}
        self._doubted, self._first_doubt = 0, ""

    def count(self, priced: Priced) -> Priced:
        self._statuses.clear()
        self._doubted, status, message = 0, self._status, self._status + 1
        for rows, results in priced:
            self._statuses.update(result[status] for result in results)
            for (line, _), result in zip(rows, results, strict=True):
                if result[status] != OK and len(self._problems) < PROBLEMS_SHOWN:
                    self._problems[line] = result[message]
                elif result[status] == OK and result[message]:
                    self._doubted += 1
                    self._first_doubt = self._first_doubt or f"row {line}: {result[message]}"
            yield rows, results

    def report(self) -> bool:
        for line, message in self._problems.items():
            say(f"row {line}: {message}")
        if self._doubted:
            say(f"{self._doubted} of the rows that are ok have a message, such as {self._first_doubt}")
        counts = ", ".join(f"{count} {status}" for status, count in self._statuses.most_common())
        say(f"{self._statuses.total()} rows: {counts}" if counts else "the book has no rows")
        return not self._problems


def _results(book: Book, pricing: Pricing) -> Priced:
    with progress_bar("Pricing", book.length, shown=sys.stderr.isatty()) as advance:
        yield from pricing.pieces_with_rows(book, progress=advance)


def _price_to_stream(book: Book, pricing: Pricing, stream: TextIO, tally: _Tally) -> None:
    header = [*book.header.kept.values(), *pricing.columns(book)]
    write_text(stream, header, output.priced_rows(book, tally.count(_results(book, pricing))))


def _price_to_terminal(book: Book, pricing: Pricing, tally: _Tally) -> None:
    names = [*book.header.kept.values(), *pricing.columns(book)]
    labels = [name for name in ("id", "payoff") if name in names]
    # The gammas would not fit in 100 columns; messages go to standard error.
    numbers = [name for name in pricing.columns(book) if name not in ("status", "message", *GAMMAS)]
    rows = []
    for cells in output.priced_rows(book, tally.count(_results(book, pricing))):
        row = dict(zip(names, cells, strict=True))
        texts = [("" if row[name] is None else str(row[name]))[:_LONGEST_ID_SHOWN] for name in labels]
        rows.append(
            [*texts, *(shown(row[name], {"price": 7, "error": 2}.get(name, 4)) for name in numbers), row["status"]]
        )
    print_table([*labels, *numbers, "status"], rows, text_columns=[*labels, "status"])


def _price_to_file(
    book: Book, source: Path, options: ReadOptions, pricing: Pricing, destination: Path, resume: bool, tally: _Tally
) -> None:
    output.check_writable(destination, book)
    this_run = identity_of(book, source, pricing.settings, options) | {"sensitivities": pricing.sensitivities}
    this_run |= {"greek_errors": pricing.greek_errors or None, "solve_for": pricing.solve_for, "command": None}
    with journalled(book, source, destination, this_run, resume, pricing.pieces) as journal:

        def priced() -> Priced:
            return tally.count(zip(in_pieces(book.rows()), in_pieces(journal.results()), strict=True))

        output.write_book(destination, book, pricing.columns(book), priced)
