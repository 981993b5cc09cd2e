"""The risk report from Python."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ..book.book import Book
from ..book.header import BOOK
from ..book.sources import fixings_of, table_from
from ..book.table import ReadOptions
from ..driver.routes import Settings
from ..fitting.layouts import QUOTES
from ..market import Market, market_of
from ..market_file import MarketFile
from ..support import checks
from ..support.notebooks import columns_of, frame_of, html_of
from ..support.progress import progress_bar
from .output import check_format, write_report
from .scenarios import SCENARIOS, read_scenarios
from .sections import Section, sections, verdict
from .totals import Request, Totals
from .vega import refits_of

log = logging.getLogger("merton_gpu")


@dataclass(frozen=True, kw_only=True, repr=False)
class RiskReport:
    """`tables` has each section's rows, as dictionaries by column. `summary` says what the totals hold and lack."""

    title: str
    value: float
    summary: str
    _sections: tuple[Section, ...]

    @classmethod
    def of(cls, name: str, totals: Totals) -> "RiskReport":
        title = f"Risk of {name}" + (f" on {today}" if (today := totals.market.valuation_date) else "")
        return cls(title=title, value=totals.whole["value"], summary=verdict(totals), _sections=tuple(sections(totals)))

    @property
    def tables(self) -> dict[str, list[dict[str, Any]]]:
        return {own.name: [dict(zip(own.header, row, strict=True)) for row in own.rows] for own in self._sections}

    def __repr__(self) -> str:
        return f"<RiskReport by the PIDE and its adjoint. {self.title}: the value is {self.value:,.2f}. {self.summary}>"

    def to_frame(self, table: str = "positions") -> Any:
        """One of the `tables`, as a pandas DataFrame."""
        by_name = {own.name: own for own in self._sections}
        section = by_name[checks.choice("table", table, by_name)]
        return frame_of(columns_of(section.header, section.rows))

    def _repr_html_(self) -> str:
        shown = [
            own
            for own in self._sections
            if own.rows and own.name in ("problems", "book", "currencies", "assets", "scenarios")
        ]
        tables = (html_of(own.title, columns_of(own.header, own.rows), own.explanation) for own in shown)
        return html_of(self.title, {}, self.summary) + "".join(tables)

    def save(self, path: str | PathLike[str]) -> None:
        """As .html, .xlsx or .csv."""
        check_format(Path(path))
        write_report(Path(path), self.title, self._sections)


def request_for(
    market: MarketFile, settings: Settings, options: ReadOptions, quotes: Any, scenarios: Any, client: Any
) -> Request:
    shifts, refits, options = {}, None, ReadOptions(decimal=options.decimal, date_order=options.date_order)
    if scenarios is not None:
        shifts = read_scenarios(table_from(scenarios, options, SCENARIOS), market, options)
    if quotes is not None:
        refits = refits_of(table_from(quotes, options, QUOTES), market, options, _name_of(quotes), settings)
    return Request(settings, shifts, refits, client)


def _name_of(source: Any) -> str:
    return Path(source).name if isinstance(source, str | PathLike) else "the book"


def risk_report(
    book: Any,
    market: Market | str | PathLike[str],
    quotes: Any = None,
    scenarios: Any = None,
    *,
    fixings: Any = None,
    terms: Any = None,
    carry: Iterable[str] | str | None = None,
    tol: float | None = None,
    relative_tol: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
    valuation_date: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    progress: bool = False,
    client: Any = None,
) -> RiskReport:
    """The tables of docs/risk.md. The book, `quotes`, `scenarios` and `fixings` are each a file or a DataFrame."""
    settings = Settings.checked(tol, None, backend, workers, relative_tol)
    options = ReadOptions.checked(decimal, date_order, carry)
    market, table = market_of(market, valuation_date, options.date_order), table_from(book, options, BOOK)
    rows = Book(table, options, market=market, has_positions=True, fixings=fixings_of(fixings, options), terms=terms)
    request = request_for(market, settings, options, quotes, scenarios, client)
    request.check(rows)
    with progress_bar("Pricing", rows.length, shown=progress) as advance:
        totals = request.total(rows, (own for piece in request.pieces(rows, 0, advance) for own in piece))
    report = RiskReport.of(_name_of(book), totals)
    for line in [*totals.notes, *[report.summary] * bool(totals.problems)]:
        log.warning("%s", line)
    return report
