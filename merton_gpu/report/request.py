"""What a report is to hold: its files read and checked against the book, and its rows measured piece by piece."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..book.book import Book
from ..book.closes import HISTORY
from ..book.sources import fixings_of, table_from
from ..book.table import ReadOptions
from ..calibration import read_quotes
from ..driver import cluster
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..fitting.chains import Defaults
from ..fitting.layouts import QUOTES
from ..fitting.quotes import Vanilla
from ..support import checks, limits
from ..support.progress import progress_bar
from . import history, sticky
from .measures import Asked, Measures, measure
from .positions import check_currencies, positions_of
from .scenarios import SCENARIOS, Scenarios, Shift, read_scenarios, refuse_negative_volatility
from .sticky import Sticky
from .totals import Totals
from .vega import refits_of

_ROWS_AT_ONCE, _PROFITS_AT_ONCE = 32, 1024
"""What an interrupted run may lose."""
_PIECES_FOR_A_CLUSTER = 16


class Sources(NamedTuple):
    """As the user gives them. Each table is a file or a DataFrame."""

    quotes: Any = None
    scenarios: Any = None
    history: Any = None
    days: Any = None
    horizon: Any = None
    sticky: Any = None


def name_of(source: Any) -> str:
    return Path(source).name if isinstance(source, str | PathLike) else "the book"


@dataclass(frozen=True)
class Request:
    settings: Settings
    asked: Asked
    notes: Sequence[str]
    identity: dict[str, Any]
    """What a run that goes on with this one must share with it, beside its files. Defaults without a history or quotes
    are None."""
    client: Any = None

    @classmethod
    def of(
        cls, book: Book, given: Sources, settings: Settings, options: ReadOptions, client: Any, shows_progress: bool
    ) -> "Request":
        """Whatever would spoil a total is refused before any row is priced."""
        assert book.market is not None
        check_currencies(book)
        market, options = book.market, ReadOptions(decimal=options.decimal, date_order=options.date_order)
        days, horizon = _checked_window(given)
        usual = sticky.LOCAL_VOL if given.quotes is None else sticky.STRIKE
        held = checks.choice("sticky", usual if given.sticky is None else given.sticky, sticky.IN_WORDS)
        shifts = (
            {}
            if given.scenarios is None
            else read_scenarios(table_from(given.scenarios, options, SCENARIOS), market, options)
        )
        closes = fixings_of(given.history, options, HISTORY)
        assets, longest = _survey(book, shifts) if shifts or closes or held != sticky.LOCAL_VOL else ([], 0.0)
        past, notes = history.read_history(closes, assets, days, horizon) if closes and assets else (Scenarios(), [])
        quotes, refits, scenarios = list[Vanilla](), None, Scenarios.of(shifts, assets)
        if given.quotes is not None:
            machine, table = (
                Settings(backend=settings.backend, workers=settings.workers),
                table_from(given.quotes, options, QUOTES),
            )
            quotes, market, unusable, _ = read_quotes(
                table, market, options, Defaults(file_name=name_of(given.quotes)), machine
            )
            refits = refits_of(quotes, market, machine)
            notes += [f"{len(unusable)} rows of the quotes cannot be read, and have no vega"] * bool(
                unusable
            ) + refits.notes
        moves = {name: [*scenarios.moves[name], *past.moves.get(name, ())] for name in assets}
        with progress_bar("Fitting", len(assets), shown=shows_progress and bool(assets)) as advance:
            asked = Asked(scenarios, past, Sticky.of(held, moves, quotes, market, longest, advance), refits)
        identity = {"history": closes and closes.digest, "days": closes and days, "horizon": closes and horizon}
        return cls(settings, asked, notes, identity | {"sticky": None if held == sticky.LOCAL_VOL else held}, client)

    def pieces(self, book: Book, skip: int = 0, progress: Progress | None = None) -> Iterator[list[Any]]:
        """For each row after the first `skip`, its measures, or None if it is invalid."""
        rows, pricer = islice(positions_of(book), skip, None), partial(measure, self.asked)
        count = len(self.asked.scenarios.names) + len(self.asked.history.names)
        size = min(_ROWS_AT_ONCE, -(-_PROFITS_AT_ONCE // (count or 1)))
        while piece := [own for _, own in islice(rows, size * (_PIECES_FOR_A_CLUSTER if self.client else 1))]:
            contracts = [own for own in piece if own]
            found = iter(cluster.apply(pricer, contracts, self.settings, self.client, progress, -(-size // 4)))
            yield [own and next(found) for own in piece]
            if progress:
                progress(len(piece) - len(contracts))

    def total(self, book: Book, measures: Iterable[Sequence[Any] | None]) -> Totals:
        assert book.market is not None
        scenarios, past, held, refits = self.asked
        totals = Totals(
            book.market,
            dict.fromkeys(scenarios.names, 0.0),
            dict.fromkeys(refits.buckets if refits else (), 0.0),
            [*book.notes, *self.notes],
            past.names,
            self.identity["horizon"],
            held.name,
            self.settings.tol,
        )
        for (position, contract), own in zip(positions_of(book), measures, strict=True):
            totals.positions.append(
                totals.add(position, contract.spot, Measures(*own)) if contract and own else position
            )
        return totals


def _checked_window(given: Sources) -> tuple[int, int]:
    for name in ("days", "horizon") if given.history is None else ():
        if getattr(given, name) is not None:
            raise InputError(name, getattr(given, name), "needs a history")
    days = checks.whole_number("days", history.DAYS if given.days is None else given.days, 1, limits.SCENARIOS)
    horizon = history.HORIZON if given.horizon is None else given.horizon
    return days, checks.whole_number("horizon", horizon, 1, limits.HORIZON)


def _survey(book: Book, shifts: dict[str, list[Shift]]) -> tuple[list[str], float]:
    """The assets of its valid rows, and their longest maturity."""
    falling = {
        name: own for name, own in shifts.items() if any(one.factor.endswith("vol") and one.amount < 0 for one in own)
    }
    assets, longest = dict[str, None](), 0.0
    for position, contract in positions_of(book):
        if contract:
            assets |= dict.fromkeys(contract.assets)
            longest = max(longest, contract.option.maturity)
            for name, own in falling.items():
                refuse_negative_volatility(name, own, contract, position.row)
    return list(assets), longest
