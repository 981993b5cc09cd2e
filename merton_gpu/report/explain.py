"""A book's profit from one market to a later one, position by position and step by step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..book.ageing import Between, aged
from ..book.book import Book
from ..book.columns import NOT_CONVERGED, OK
from ..book.row import filled
from ..book.table import in_pieces
from ..book.terms import market_in
from ..contracts.contract import Contract, at_spot
from ..contracts.hedges import Forward
from ..driver import cluster
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..market_file import MarketFile
from ..model import later
from .positions import Position, check_currencies, positions_of
from .sections import Section
from .statement import Statement
from .steps import STEPS, Change, Explained, explained

_AMOUNTS = "before", "after", "cash", *STEPS, "predicted", "unexplained", *(f"predicted_{own}" for own in STEPS)


def explanation_of(name: str, book: Book, then: Book, settings: Settings, progress: Progress | None) -> Statement:
    """`then` is the same table, read in the later market. Only its markets count, since a tenor or a typed state
    would mean another trade there."""
    first, last = book.market, then.market
    assert first and last
    check_currencies(book)
    _check_markets(first, last)
    positions, amounts = [], list[Any]()
    for piece in in_pieces(_changes(book, then)):
        found = iter(cluster.apply(explained, [own for _, own in piece if own], settings, None, progress))
        for position, change in piece:
            if change:
                unit = next(found)
                position = position._replace(
                    price=unit.after, status=NOT_CONVERGED if unit.failures else OK, message="; ".join(unit.failures)
                )
            positions.append(position)
            amounts.append(_in_money(position, change.cash, unit, first, last) if change else [None] * len(_AMOUNTS))
    rows = [
        (own.id, *numbers, own.row, own.status, own.message) for own, numbers in zip(positions, amounts, strict=True)
    ]
    total = dict(
        zip(
            _AMOUNTS,
            np.sum([[0.0] * len(_AMOUNTS), *(own for own in amounts if own[0] is not None)], axis=0).tolist(),
            strict=True,
        )
    )
    meaning = "The steps add up to after − before + cash. Then comes what the Greeks predicted, in all and by step."
    table = Section("positions", "By position", meaning, ("id", *_AMOUNTS, "row", "status", "message"), rows, True)
    dates = f" from {first.valuation_date} to {last.valuation_date}" * bool(first.valuation_date)
    return Statement.of(f"Profit of {name}{dates}", positions, [_steps(total, last.currency)], table)


def _check_markets(first: MarketFile, last: MarketFile) -> None:
    start, end = first.valuation_date, last.valuation_date
    if bool(start) != bool(end) or (start and end and end < start):
        allowed = (
            f"must not be before the first market's, {start}"
            if start and end
            else "must be in both markets, or in neither"
        )
        raise InputError("valuation_date", end and str(end), allowed)
    if first.currency != last.currency:
        raise InputError(
            "currency", last.currency, f"must be that of the first market, {first.currency or 'which has none'}"
        )


def _changes(book: Book, then: Book) -> Iterator[tuple[Position, Change | None]]:
    for (position, contract), (_, cells) in zip(positions_of(book), book.rows(), strict=True):
        try:
            yield position, _change(position, contract, filled(book.named(cells)), book, then) if contract else None
        except InputError as error:
            yield position._replace(message=f"on the way to the later market, {error}"), None


def _change(position: Position, contract: Contract, cells: dict[str, Any], book: Book, then: Book) -> Change:
    first, last = book.market, then.market
    assert first and last
    (old, _), (new, spot) = (
        market_in(cells, own.notation, market, own.library) for own, market in ((book, first), (then, last))
    )
    if isinstance(contract.terms, Forward) and contract.terms.is_stock:  # Its price needs none, but it is paid them.
        paid = first.value("cash_dividends", contract.assets[0])
        contract = replace(contract, model=replace(contract.model, cash_dividends=(paid, paid)))
    product, cash, years = contract.terms, 0.0, 0.0
    if first.valuation_date and last.valuation_date:
        closes = Between(
            first.valuation_date, last.valuation_date, contract.assets, (contract.spot, spot), book.fixings
        )
        (product, cash), years = aged(contract, closes), closes.years
    models = new, replace(later(old, years) if years else old, rate=new.rate)
    if last.currency:
        names, currency = (
            [last.named("asset", own) for own in contract.assets],
            last.currency_named("currency", position.currency),
        )
        models = last.paid_in(currency, models[0], names), last.paid_in(currency, models[1], names)
    return Change(contract, at_spot(product, models[0], spot), years, cash, models[1].dividend)


def _in_money(position: Position, cash: float, unit: Explained, first: MarketFile, last: MarketFile) -> Sequence[Any]:
    """An exchange rate is a spot too. It moves first, so that all else is at the later one."""
    old, new = ((position.quantity or 0.0) * own.currencies.get(position.currency, 1.0) for own in (first, last))
    steps, predicted = new * np.array([unit.steps, unit.predicted])
    for each in (steps, predicted):
        each[STEPS.index("spots")] += (new - old) * unit.before
    values = old * unit.before, new * unit.after, new * cash
    return (np.array([*values, *steps, predicted.sum(), steps.sum() - predicted.sum(), *predicted]) + 0.0).tolist()


def _steps(total: dict[str, float], currency: str) -> Section:
    pairs = [(own, total[own], total[f"predicted_{own}"]) for own in STEPS]
    pairs.append(("profit", total["predicted"] + total["unexplained"], total["predicted"]))
    meaning = (
        "The book was worth {before:,.2f} and is worth {after:,.2f}, and has paid {cash:,.2f}".format(**total)
        + f", all in {currency}" * bool(currency)
        + ". Each step moves its inputs to the later market's, and keeps the steps before it. So a local volatility "
        "stays where it is while the spots move. The Greeks are those of the first market, with the cross terms "
        "between the spots and its other inputs."
    )
    rows = [(name, actual, predicted, actual - predicted) for name, actual, predicted in pairs]
    return Section("steps", "Step by step", meaning, ("step", "profit", "predicted", "unexplained"), rows, True)
