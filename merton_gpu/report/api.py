"""The reports from Python."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

from ..book.book import Book
from ..book.header import BOOK
from ..book.sources import fixings_of, table_from
from ..book.table import ReadOptions
from ..driver.routes import Settings
from ..market import Market, market_of
from ..support import checks
from ..support.dates import checked_date
from ..support.notebooks import columns_of, frame_of, html_of
from ..support.progress import progress_bar
from .explain import explanation_of
from .flows import flows_of
from .output import check_format, write_report
from .profit_sections import of_history, of_scenarios
from .request import Request, Sources, name_of
from .sections import Section, sections
from .statement import Statement
from .totals import Totals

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
        tables = sections(totals, of_history(totals), of_scenarios(totals))
        return cls(title=title, value=totals.whole["value"], summary=tables[0].explanation, _sections=tuple(tables))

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
            if own.rows and own.name in ("problems", "book", "currencies", "assets", "var", "scenarios")
        ]
        tables = (html_of(own.title, columns_of(own.header, own.rows), own.explanation) for own in shown)
        return html_of(self.title, {}, self.summary) + "".join(tables)

    def save(self, path: str | PathLike[str]) -> None:
        """As .html, .xlsx or .csv."""
        check_format(Path(path))
        write_report(Path(path), self.title, self._sections)


def _positions(
    book: Any, market: Market | None, options: ReadOptions, fixings: Any, terms: Any, today: date | None = None
) -> Book:
    table, closes = table_from(book, options, BOOK), fixings_of(fixings, options)
    return Book(table, options, market=market, today=today, has_positions=True, fixings=closes, terms=terms)


def risk_report(
    book: Any,
    market: Market | str | PathLike[str],
    quotes: Any = None,
    scenarios: Any = None,
    *,
    history: Any = None,
    days: int | None = None,
    horizon: int | None = None,
    sticky: str | None = None,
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
    """The tables of docs/risk.md. The book, `quotes`, `scenarios`, `history` and `fixings` are each a file or a
    DataFrame."""
    settings = Settings.checked(tol, None, backend, workers, relative_tol)
    options = ReadOptions.checked(decimal, date_order, carry)
    rows = _positions(book, market_of(market, valuation_date, options.date_order), options, fixings, terms)
    request = Request.of(
        rows, Sources(quotes, scenarios, history, days, horizon, sticky), settings, options, client, progress
    )
    with progress_bar("Pricing", rows.length, shown=progress) as advance:
        totals = request.total(rows, (own for piece in request.pieces(rows, 0, advance) for own in piece))
    report = RiskReport.of(name_of(book), totals)
    for line in [*totals.notes, *[report.summary] * bool(totals.problems)]:
        log.warning("%s", line)
    return report


def _statement(found: Statement) -> Statement:
    if found.problems:
        log.warning("%s", found.summary)
    return found


def explain(
    book: Any,
    before: Market | str | PathLike[str],
    after: Market | str | PathLike[str],
    *,
    fixings: Any = None,
    terms: Any = None,
    carry: Iterable[str] | str | None = None,
    tol: float | None = None,
    relative_tol: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    progress: bool = False,
) -> Statement:
    """Each position's profit from one market to a later one, in steps. The book is as it stood in the first."""
    settings, options = (
        Settings.checked(tol, None, backend, workers, relative_tol),
        ReadOptions.checked(decimal, date_order, carry),
    )
    first, last = (
        _positions(book, market_of(own, None, options.date_order), options, fixings, terms) for own in (before, after)
    )
    with progress_bar("Pricing", first.length, shown=progress) as advance:
        return _statement(explanation_of(name_of(book), first, last, settings, advance))


def flows(
    book: Any,
    market: Market | str | PathLike[str] | None = None,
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
) -> Statement:
    """Each position's expected payments by date, and their present values."""
    settings, options = (
        Settings.checked(tol, None, backend, workers, relative_tol),
        ReadOptions.checked(decimal, date_order, carry),
    )
    given = None if market is None else market_of(market, valuation_date, options.date_order)
    rows = _positions(
        book, given, options, fixings, terms, checked_date("valuation_date", valuation_date, options.date_order)
    )
    with progress_bar("Pricing", rows.length, shown=progress) as advance:
        return _statement(flows_of(name_of(book), rows, settings, advance))
