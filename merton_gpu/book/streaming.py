"""Pricing a book a piece at a time."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .. import backends
from ..contracts.contract import Contract
from ..driver import cluster
from ..driver.routes import UNCOMPILED_CONTRACT, Progress, Settings
from ..errors import InputError
from ..support import compiled
from .book import Book
from .columns import GREEK_ERRORS, INVALID, RESULTS, SENSITIVITIES
from .rows import Result, price_rows, price_rows_with_sensitivities

# A piece is what an interruption loses, and its size bounds both memory and the width of a batch.
_SECONDS_PER_PIECE = 5.0
_SMALLEST_PIECE, _LARGEST_PIECE, _LARGEST_WIDE_PIECE = 32, 1024, 16384


@dataclass(frozen=True)
class Pricing:
    settings: Settings
    sensitivities: bool = False
    client: Any = None
    greek_errors: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return RESULTS + GREEK_ERRORS * self.greek_errors + SENSITIVITIES * self.sensitivities

    def pieces(self, book: Book, skip: int = 0, progress: Progress | None = None) -> Iterator[list[Result]]:
        """The results of the rows after the first `skip`, in order."""
        pricer = price_rows_with_sensitivities if self.sensitivities else price_rows
        to_solve = 0 if self.settings.method.by_series or self.client else book.length - skip
        compiled.foresee(to_solve * UNCOMPILED_CONTRACT, is_spent=False)
        # A long book starts the card at once, which small pieces would put off.
        work = to_solve * cluster.WORK_OF_A_CONTRACT / self.settings.solver.workers
        wide = self.client is not None or self._has_card(work)
        rows, size = islice(book.rows(), skip, None), _LARGEST_PIECE if wide else _SMALLEST_PIECE
        while piece := [_parsed(book, cells) for _, cells in islice(rows, size)]:
            started = time.monotonic()
            contracts = [item for item in piece if isinstance(item, Contract)]
            priced = iter(cluster.apply(pricer, contracts, self.settings, self.client, progress))
            seconds = max(time.monotonic() - started, 1e-3)
            yield [self._wanted(next(priced)) if isinstance(item, Contract) else self._invalid(item) for item in piece]
            if progress:
                progress(len(piece) - len(contracts))
            wide = wide or self._has_card(0.0)
            size = int(size * min(_SECONDS_PER_PIECE / seconds, 4))
            size = min(max(size, _SMALLEST_PIECE), _LARGEST_WIDE_PIECE if wide else _LARGEST_PIECE)

    def _wanted(self, result: Result) -> Result:
        return result if self.greek_errors else result[: len(RESULTS)] + result[len(RESULTS) + len(GREEK_ERRORS) :]

    def _invalid(self, message: str) -> Result:
        return [{"status": INVALID, "message": message}.get(name) for name in self.columns]

    def _has_card(self, work_per_core: float) -> bool:
        return backends.card_for(self.settings.backend, work_per_core) is not None


def _parsed(book: Book, cells: Any) -> Contract | str:
    try:
        return book.contract(cells)
    except InputError as error:
        return str(error)
