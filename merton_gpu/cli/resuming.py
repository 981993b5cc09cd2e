"""A long run that keeps a journal beside its output, so that `--resume` can go on with it."""

import hashlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..book.book import Book
from ..book.journal import Journal
from ..book.table import ReadOptions
from ..contracts.contract import Relative
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..support.progress import progress_bar
from .terminal import say


def interrupt_on_termination(stack: ExitStack) -> None:
    if threading.current_thread() is threading.main_thread():
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def identity_of(book: Book, source: Path, settings: Settings, options: ReadOptions) -> dict[str, Any]:
    """What a run must share with the one that it goes on with. An entry that an older journal lacks counts as None."""
    tol, relative_tol = (None, settings.tol.share) if isinstance(settings.tol, Relative) else (settings.tol, None)
    return {
        "book": digest(source),
        "tol": tol,
        "backend": settings.backend,
        "dtype": settings.method.dtype,
        **asdict(options),
        "carry": sorted(options.carry) or None,
        "method": "series" if settings.method.by_series else None,
        "relative_tol": relative_tol,
        "fixings": book.fixings and book.fixings.digest,
        "terms": book.library.digest,
        "market": book.market and book.market.digest,
        "valuation_date": (today := book.notation.calendar.today) and today.isoformat(),
    }


@contextmanager
def journalled(
    book: Book,
    source: Path,
    destination: Path,
    this_run: dict[str, Any],
    resume: bool,
    pieces: Callable[[Book, int, Progress | None], Iterator[list[Any]]],
) -> Iterator[Journal]:
    """With every row in it. It is removed once the caller has written the output."""
    if Journal.path_for(destination).resolve() == source.resolve():
        raise InputError("output", str(destination), "would keep its journal where the book is; write to another file")
    journal, disposable = Journal(destination), False
    try:
        if resume and not journal.is_empty:
            journal.resume(this_run)
            say(f"resuming after {journal.rows} of {book.length} rows")
        else:
            if resume or not journal.is_empty:
                say(
                    "there is nothing to resume; starting afresh"
                    if resume
                    else "starting afresh over an interrupted run"
                )
            disposable = True
            journal.begin(this_run)
        with progress_bar("Pricing", book.length - journal.rows, shown=sys.stderr.isatty()) as advance:
            for piece in pieces(book, journal.rows, advance):
                disposable = False  # First, or a signal just after the write would discard it.
                journal.append(piece)
        if digest(source) != this_run["book"]:
            disposable = True
            raise InputError("book", str(source), "changed while it was being priced; nothing is written")
        yield journal
        disposable = True
    finally:
        if journal.rows and not disposable:
            say(f"{journal.rows} of {book.length} rows are saved in {journal.path}; go on with --resume")
        journal.close(remove=disposable)
