"""A market file as users hold it: it also reads a book's row."""

import logging
from os import PathLike
from typing import Any

from .book.sources import contract_in
from .market_file import MarketFile
from .model import Merton
from .support import checks
from .support.checks import ByAsset

log = logging.getLogger("merton_gpu")


class Market(MarketFile):
    """Made from the `text` of a market file, which docs/markets.md describes. A `valuation_date` overrides its own."""

    def contract(self, *, fixings: Any = None, terms: Any = None, **columns: Any) -> tuple[Any, Merton, ByAsset]:
        """The product, model and spot of a book's row, whose columns are the keywords."""
        product, model, spot, remarks = contract_in(self, columns, fixings, terms)
        for remark in remarks:
            log.warning("%s", remark)
        return product, model, spot


def market_of(given: Any, valuation_date: Any = None, date_order: str | None = None) -> Market:
    """From a `Market` or a path."""
    if isinstance(given, str | PathLike):
        return Market.load(given, valuation_date, date_order)
    market = checks.instance("market", given, Market)
    if valuation_date is None:
        return market
    return Market(text=market.text, valuation_date=valuation_date, date_order=date_order or market.date_order)
