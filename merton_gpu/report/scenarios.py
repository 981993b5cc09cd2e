"""The user's scenarios: reading them, and the contract that each makes of a row's."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..book.cells import Evidence, Notation, is_blank
from ..book.lookalikes import squeezed, squeezed_choice
from ..book.numbers import tidy
from ..book.table import Heading, ReadOptions, Table
from ..contracts.contract import Contract, at_spot
from ..contracts.hedges import Forward
from ..curve import accrued
from ..errors import InputError
from ..fitting.moves import Move
from ..market_file import MarketFile
from ..model import Merton, later, moved
from ..support import checks, correlations, dates, limits
from ..support.axes import unlike_pairs_of
from ..support.dates import DAYS_IN_YEAR
from .sticky import Sticky

_COLUMNS = "scenario", "factor", "item", "shift"
_TENOR, _OTHER_NAMES_OF_TENOR = "tenor", ("tenors", "maturity", "expiry", "term")
_OF_ONE_ASSET = "spot", "implied_vol"
_RANGES = {"spot": (-1, 10), "vol": (-1, 1), "rho": (-2, 2), "rate": (-1, 1), "dividend": (-1, 1), "days": (0, 3650)}
_RANGES["implied_vol"] = _RANGES["vol"]

SCENARIOS = Heading(
    "scenarios", _COLUMNS, lambda cells: {*_COLUMNS} - {"item"} <= set(map(squeezed, cells)), lambda _: None
)


class Shift(NamedTuple):
    factor: str
    names: frozenset[str]
    """An asset or a pair; none for all."""
    amount: float
    tenor: float = 0.0
    """In years, if an implied volatility has one."""


class Scenarios(NamedTuple):
    names: Sequence[str] = ()
    moves: Mapping[str, Sequence[Move]] = {}
    """For each asset of the book, in each scenario."""
    shifts: Sequence[Sequence[Shift]] = ()
    """In each, those that are no moves."""

    @classmethod
    def of(cls, shifts: Mapping[str, Sequence[Shift]], assets: Iterable[str]) -> "Scenarios":
        moves = {asset: [_move_of(asset, own) for own in shifts.values()] for asset in assets}
        return cls(
            list(shifts), moves, [[one for one in own if one.factor not in _OF_ONE_ASSET] for own in shifts.values()]
        )

    def contract_in(self, number: int, contract: Contract, sticky: Sticky) -> Contract:
        moves = [self.moves[name][number] for name in contract.assets]
        spot = [price * own.spot for price, own in zip(contract.spot, moves, strict=True)]
        return _shifted(self.shifts[number], contract, sticky.model_after(contract, moves), spot)


def _move_of(asset: str, shifts: Iterable[Shift]) -> Move:
    spot, added = 1.0, defaultdict[float, float](float)
    for factor, names, amount, tenor in shifts:
        if factor in _OF_ONE_ASSET and (not names or asset in names):
            if factor == "spot":
                spot *= 1 + amount
            else:
                added[tenor] += amount
    return Move(spot, added.pop(0.0, 0.0), tuple(sorted(added.items())))


def tenor_of(field: str, cell: Any, notation: Notation) -> float:
    """In years."""
    tenor = dates.tenor_in(tidy(cell) if isinstance(cell, str) else cell)
    years = tenor.years if tenor else notation.time(field, cell)[0]
    return checks.positive(field, checks.number(field, years, 0.0, limits.MATURITY))


def read_scenarios(table: Table, market: MarketFile, options: ReadOptions) -> dict[str, list[Shift]]:
    """A bad row refuses the file, since its scenario would be another."""
    keys = [_TENOR if (key := squeezed(cell)) in _OTHER_NAMES_OF_TENOR else key for cell in table.header]
    if not SCENARIOS.is_header(table.header):
        raise InputError("scenarios", ", ".join(map(str, table.header)), f"need the columns {', '.join(_COLUMNS)}")
    rows = [(line, cells) for line, cells in table.rows() if not all(map(is_blank, cells))]
    evidence, found, spellings = Evidence(), defaultdict(list), dict[str, str]()
    evidence.see(
        (key, cell) for _, cells in rows for key, cell in zip(keys, cells, strict=False) if key in ("shift", "tenor")
    )
    notation = evidence.notation(options.decimal, table.usual_decimal, market.valuation_date, options.date_order)
    for line, cells in rows:
        row = dict(zip(keys, cells, strict=False))
        try:
            if extra := [cell for cell in cells[len(keys) :] if not is_blank(cell)]:
                raise InputError("cells", extra, "lie beyond the header")
            if missing := [name for name in _COLUMNS if name != "item" and is_blank(row.get(name))]:
                raise InputError(missing[0], "", "is required")
            factor = squeezed_choice("factor", row["factor"], _RANGES)
            amount = checks.number("shift", notation.number("shift", row["shift"]), *_RANGES[factor], percent=True)
            name = spellings.setdefault(_normalised(row["scenario"]), str(row["scenario"]).strip())
            tenor = (
                0.0
                if is_blank(cell := row.get(_TENOR)) or squeezed(cell) == "all"
                else tenor_of(_TENOR, cell, notation)
            )
            if tenor and factor != "implied_vol":
                raise InputError(_TENOR, cell, f"must be empty for {factor}; only implied_vol has one")
            found[name].append(Shift(factor, _names(factor, row.get("item"), market), amount, tenor))
        except InputError as error:
            raise InputError(f"row {line} of the scenarios, {error.field}", error.value, error.allowed) from None
    if len(found) > limits.SCENARIOS:
        raise InputError("scenarios", len(found), f"may be at most {limits.SCENARIOS}")
    return dict(found)


def _normalised(name: Any) -> str:
    """In one case, spacing and Unicode form. Unlike `squeezed` it keeps signs and decimal marks: "spot -1.5%"."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).rstrip(".")


def _names(factor: str, item: Any, market: MarketFile) -> frozenset[str]:
    if is_blank(item) or (squeezed(item) == "all" and item not in market.assets):
        return frozenset()
    if factor in ("rate", "days"):
        raise InputError("item", item, f"must be all for {factor}")
    if factor != "rho":
        return frozenset([market.named("item", tidy(item) if isinstance(item, str) else item)])
    sides = str(item).split(" / " if " / " in str(item) else "/")
    if len(names := frozenset(market.named("item", own) for own in sides)) != 2:
        raise InputError("item", item, "must be a pair such as A / B, or all")
    return names


def refuse_negative_volatility(name: str, shifts: Sequence[Shift], contract: Contract, row: int) -> None:
    model, maturity = contract.model, contract.option.maturity
    try:
        _shifted([own for own in shifts if own.factor == "vol"], contract, model, contract.spot)
    except InputError as error:
        lowest = min(min(np.hstack(getattr(own, "values", [own])).tolist()) for own in model.sigma)
        cause = f"takes a volatility of row {row} out of its range, the lowest being {lowest:.4g} now ({error})"
        raise InputError("scenario", name, f"{cause}; make the fall smaller") from None
    for k, asset in enumerate(contract.assets if maturity and not isinstance(contract.terms, Forward) else ()):
        of_jumps = model.jump_intensity * (model.jump_mean[k] ** 2 + model.jump_vol[k] ** 2)
        level = float(accrued(contract.model_near_spot.sigma[k], maturity, 2) / maturity + of_jumps) ** 0.5
        if (added := _move_of(asset, shifts).added(maturity)) < 0 and level + added <= 0:
            cause = f"takes the implied volatility of {asset} in row {row} below zero, from about {level:.3g}"
            raise InputError("scenario", name, f"{cause}; make the fall smaller")


def _shifted(shifts: Sequence[Shift], contract: Contract, model: Merton, spot: Sequence[float]) -> Contract:
    product, names = contract.terms, contract.assets
    for factor, items, amount, _ in shifts:
        assets = [asset for asset, name in enumerate(names) if not items or name in items]
        if factor == "days":
            model, product = later(model, amount / DAYS_IN_YEAR), product.later(amount / DAYS_IN_YEAR)
        elif factor == "rate":
            model = moved(model, ("rate", None), amount)
        elif factor == "rho":
            pairs = zip(correlations.listed(model.rho), unlike_pairs_of(len(names)), strict=True)
            shifted = [rho + amount * ({k, m} <= {*assets} and names[k] != names[m]) for rho, (k, m) in pairs]
            model = replace(model, rho=correlations.from_listed(correlations.nearest(shifted)))
        elif factor != "vol" or not isinstance(product, Forward) or any(model.quanto):
            for asset in assets:
                model = moved(model, ("sigma" if factor == "vol" else factor, asset), amount)
    return at_spot(product, model, spot)
