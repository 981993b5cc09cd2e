"""Telling a user, on standard error, what a long wait is for."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("merton_gpu")

_PATIENCE = 2.0
"""Seconds."""


@contextmanager
def progress_bar(label: str, total: float | None, shown: bool) -> Iterator[Callable[[float], None] | None]:
    """Yields a function that advances the bar, or None if it is not shown."""
    if not shown:
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(label, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
        bar.update(task, total=1, completed=1)


@contextmanager
def announced(message: str) -> Iterator[None]:
    """Logs the message if the body takes long enough for a user to wonder."""
    timer = threading.Timer(_PATIENCE, log.warning, ("%s", message))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
