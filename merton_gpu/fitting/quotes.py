"""A table of one-asset European quotes, read as a book is."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..book.cells import Evidence, Notation, is_blank
from ..book.lookalikes import squeezed
from ..book.numbers import tidy
from ..book.table import Heading, ReadOptions, Table
from ..curve import accrued
from ..errors import InputError
from ..market import Market
from ..support import checks, limits
from .vanillas import black, implied_deviation

_NAMES = {
    "asset": ("asset", "underlying", "ticker", "symbol"),
    "maturity": ("maturity", "expiry", "expiration", "expirydate", "tenor"),
    "strike": ("strike", "strikeprice"),
    "implied_vol": ("impliedvol", "impliedvolatility", "iv"),
    "price": ("price",),
    "type": ("type", "callput", "putcall", "optiontype"),
}
_REQUIRED = "asset", "maturity", "strike"
_NEEDS = (*_REQUIRED, "and implied_vol or else price with type")
_SIGNS = {"call": 1, "c": 1, "put": -1, "p": -1}
_LEAST_TIME_VALUE = 1e-14


class Vanilla(NamedTuple):
    row: int
    asset: str
    key: str
    """Its maturity as a market file has it: a date if it has one."""
    maturity: float
    strike: float
    forward: float
    implied_vol: float

    @property
    def moneyness(self) -> float:
        return self.strike / self.forward


def _positions(header: Sequence[Any]) -> dict[str, int]:
    """A column under its own name goes before one under another."""
    keys = [squeezed(cell) for cell in header[: limits.COLUMNS]]
    found = {name: [keys.index(key) for key in own if key in keys] for name, own in _NAMES.items()}
    return {name: positions[0] for name, positions in found.items() if positions}


QUOTES = Heading(_NEEDS, lambda cells: len(_positions(cells)) >= len(_REQUIRED), lambda _: None)


def _checked_positions(header: Sequence[Any]) -> dict[str, int]:
    positions, keys = _positions(header), list(map(squeezed, header))
    missing = [name for name in _REQUIRED if name not in positions]
    if "implied_vol" not in positions:
        missing += ["implied_vol"] if "price" not in positions else ["type"] * ("type" not in positions)
    if missing:
        names = ", ".join(str(cell) for cell in header if cell is not None)
        raise InputError("header", names, f"lacks {', '.join(missing)}; quotes need {', '.join(_NEEDS)}")
    for position in positions.values():
        if keys.count(keys[position]) > 1:
            raise InputError("column", header[position], "appears twice; keep one")
        if "%" in str(header[position]):
            raise InputError(
                "column", header[position], "must hold fractions; write 0.2 or 20%, and no % in the header"
            )
    return positions


def read_quotes(table: Table, market: Market, options: ReadOptions) -> tuple[list[Vanilla], dict[int, str], list[str]]:
    """Those that can be used; by their rows, why the others cannot; and notes on the file."""
    positions, width, evidence = _checked_positions(table.header), len(table.header), Evidence()
    rows = [(line, cells) for line, cells in table.rows() if not all(map(is_blank, cells))]
    named = [
        {name: cells[k] for name, k in positions.items() if k < len(cells) and not is_blank(cells[k])}
        for _, cells in rows
    ]
    evidence.see((name, cell) for own in named for name, cell in own.items() if name not in ("asset", "type"))
    notation = evidence.notation(options.decimal, table.usual_decimal, market.valuation_date, options.date_order)
    quotes, unusable = [], {}
    for (line, cells), own in zip(rows, named, strict=True):
        try:
            if extra := [cell for cell in cells[width:] if not is_blank(cell)]:
                raise InputError("cells", extra, f"lie beyond the header's {width} columns")
            quotes.append(_quote(line, own, notation, market))
        except InputError as error:
            unusable[line] = str(error)
    idle = [str(cell) for k, cell in enumerate(table.header) if k not in positions.values() and not is_blank(cell)]
    return quotes, unusable, [*table.notes, *[f"not used in the fit: {', '.join(idle)}"] * bool(idle)]


def _quote(line: int, cells: Mapping[str, Any], notation: Notation, market: Market) -> Vanilla:
    for name in (
        *_REQUIRED,
        *(() if "implied_vol" in cells else ("price", "type") if "price" in cells else ("implied_vol",)),
    ):
        if name not in cells:
            raise InputError(name, "", "is required")
    asset = market.named("asset", tidy(cells["asset"]) if isinstance(cells["asset"], str) else cells["asset"])
    years, day = notation.maturity(cells["maturity"])
    maturity = checks.positive("maturity", checks.number("maturity", years, 0.0, limits.MATURITY))
    strike, forward = (
        checks.positive("strike", notation.number("strike", cells["strike"])),
        forward_of(market, asset, maturity),
    )
    if "implied_vol" in cells:
        given = notation.number("implied_vol", cells["implied_vol"])
        vol = checks.positive("implied_vol", checks.number("implied_vol", given, 0.0, limits.VOLATILITY, percent=True))
    else:
        sign = _SIGNS[checks.choice("type", squeezed(cells["type"]), _SIGNS)]
        discount, price = math.exp(-accrued(market.value("rate"), maturity)), notation.number("price", cells["price"])
        least, moneyness = discount * max(sign * (forward - strike), 0.0), np.array(strike / forward)
        most = least + discount * forward * float(black(moneyness, np.array(limits.VOLATILITY * maturity**0.5)))
        if not least + _LEAST_TIME_VALUE * forward < price < most:
            raise InputError("price", price, f"admits arbitrage: it must be above {least:.6g} and below {most:.6g}")
        vol = float(implied_deviation(moneyness, np.array((price - least) / (discount * forward)))) / maturity**0.5
    return Vanilla(line, asset, day.isoformat() if day else repr(maturity), maturity, strike, forward, vol)


def forward_of(market: Market, asset: str, maturity: float) -> float:
    def growth(time: float) -> float:
        return math.exp(accrued(market.value("rate"), time) - accrued(market.value("dividend", asset), time))

    paid = sum(amount / growth(time) for time, amount in market.value("cash_dividends", asset) if 0 < time <= maturity)
    if (spot := market.value("spot", asset)) <= paid:
        raise InputError("asset", asset, f"has no forward: its spot is {spot:g}, and its dividends are worth {paid:g}")
    return (spot - paid) * growth(maturity)
