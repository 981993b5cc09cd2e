"""Pricing a book a piece at a time."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any

from .. import backends
from ..contracts.contract import Contract
from ..driver import cluster
from ..driver.routes import UNCOMPILED_CONTRACT, Progress, Settings
from ..support import compiled
from .book import Book
from .columns import GREEK_ERRORS, INVALID, RESULTS, SENSITIVITIES
from .rows import Result, price_rows, price_rows_with_sensitivities, solve_rows
from .table import Row

# A piece is what an interruption loses, and its size bounds both memory and the width of a batch.
_SECONDS_PER_PIECE = 5.0
_SMALLEST_PIECE, _LARGEST_PIECE, _LARGEST_WIDE_PIECE = 32, 1024, 16384


@dataclass(frozen=True)
class Pricing:
    settings: Settings
    sensitivities: bool = False
    client: Any = None
    greek_errors: bool = False
    solve_for: str | None = None

    def columns(self, book: Book) -> tuple[str, ...]:
        solved = (self.solve_for,) if self.solve_for else ()
        return (
            RESULTS[book.axes]
            + GREEK_ERRORS * self.greek_errors
            + SENSITIVITIES[book.axes] * self.sensitivities
            + solved
        )

    def pieces(self, book: Book, skip: int = 0, progress: Progress | None = None) -> Iterator[list[Result]]:
        """The results of the rows after the first `skip`, in order."""
        return map(itemgetter(1), self.pieces_with_rows(book, skip, progress))

    def pieces_with_rows(
        self, book: Book, skip: int = 0, progress: Progress | None = None
    ) -> Iterator[tuple[list[Row], list[Result]]]:
        pricer: cluster.Pricer[Any] = partial(
            price_rows_with_sensitivities if self.sensitivities else price_rows, book.axes
        )
        pricer = partial(solve_rows, book.axes, self.solve_for, pricer) if self.solve_for else pricer
        to_solve = 0 if self.settings.method.by_series or self.client else book.length - skip
        compiled.foresee(to_solve * UNCOMPILED_CONTRACT, is_spent=False)
        # A long book starts the card at once, which small pieces would put off.
        work = to_solve * cluster.WORK_OF_A_CONTRACT / self.settings.solver.workers
        wide = self.client is not None or self._has_card(work)
        rows, size = islice(book.rows(), skip, None), _LARGEST_PIECE if wide else _SMALLEST_PIECE
        while piece := list(islice(rows, size)):
            started = time.monotonic()
            results = self._results(book, book.contracts([cells for _, cells in piece]), pricer, progress)
            seconds = max(time.monotonic() - started, 1e-3)
            yield piece, results
            del piece, results  # Else two pieces would be held at once.
            wide = wide or self._has_card(0.0)
            size = int(size * min(_SECONDS_PER_PIECE / seconds, 4))
            size = min(max(size, _SMALLEST_PIECE), _LARGEST_WIDE_PIECE if wide else _LARGEST_PIECE)

    def _results(
        self, book: Book, parsed: list[Contract | str], pricer: cluster.Pricer[Any], progress: Progress | None
    ) -> list[Result]:
        contracts = [item for item in parsed if isinstance(item, Contract)]
        priced = iter(cluster.apply(pricer, contracts, self.settings, self.client, progress))
        if progress:
            progress(len(parsed) - len(contracts))
        results = (next(priced) if isinstance(item, Contract) else item for item in parsed)
        return [
            self._invalid(book, result) if isinstance(result, str) else self._wanted(book, result) for result in results
        ]

    def _wanted(self, book: Book, result: Result) -> Result:
        if not self.greek_errors:
            del result[len(RESULTS[book.axes]) : len(RESULTS[book.axes]) + len(GREEK_ERRORS)]
        return result

    def _invalid(self, book: Book, message: str) -> Result:
        return [{"status": INVALID, "message": message}.get(name) for name in self.columns(book)]

    def _has_card(self, work_per_core: float) -> bool:
        return backends.card_for(self.settings.backend, work_per_core, is_spent=False) is not None
