"""The user's scenarios: reading them, and the contract that each makes of a row's."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..book.cells import Evidence, is_blank
from ..book.lookalikes import squeezed, squeezed_choice
from ..book.numbers import tidy
from ..book.table import Heading, ReadOptions, Table
from ..contracts.contract import Contract, at_spot
from ..contracts.hedges import Forward
from ..errors import InputError
from ..market_file import MarketFile
from ..model import later, moved
from ..support import checks, correlations, limits
from ..support.axes import unlike_pairs_of
from ..support.dates import DAYS_IN_YEAR

_COLUMNS = "scenario", "factor", "item", "shift"
_RANGES = {"spot": (-1, 10), "vol": (-1, 1), "rho": (-2, 2), "rate": (-1, 1), "dividend": (-1, 1), "days": (0, 3650)}

SCENARIOS = Heading(
    "scenarios", _COLUMNS, lambda cells: {*_COLUMNS} - {"item"} <= set(map(squeezed, cells)), lambda _: None
)


class Shift(NamedTuple):
    factor: str
    names: frozenset[str]
    """An asset or a pair; none for all."""
    amount: float


Scenarios = dict[str, list[Shift]]


def read_scenarios(table: Table, market: MarketFile, options: ReadOptions) -> Scenarios:
    """A bad row refuses the file, since its scenario would be another."""
    keys = [squeezed(cell) for cell in table.header]
    if not SCENARIOS.is_header(table.header):
        raise InputError("scenarios", ", ".join(map(str, table.header)), f"need the columns {', '.join(_COLUMNS)}")
    rows = [(line, cells) for line, cells in table.rows() if not all(map(is_blank, cells))]
    evidence, found, spellings = Evidence(), defaultdict(list), dict[str, str]()
    evidence.see(("shift", cell) for _, cells in rows for cell in cells[keys.index("shift") :][:1])
    notation = evidence.notation(options.decimal, table.usual_decimal, None, None)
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
            found[name].append(Shift(factor, _names(factor, row.get("item"), market), amount))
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
    try:
        under([own for own in shifts if own.factor == "vol"], contract)
    except InputError as error:
        lowest = min(min(np.hstack(getattr(own, "values", [own])).tolist()) for own in contract.model.sigma)
        cause = f"takes a volatility of row {row} out of its range, the lowest being {lowest:.4g} now ({error})"
        raise InputError("scenario", name, f"{cause}; make the fall smaller") from None


def under(shifts: Sequence[Shift], contract: Contract) -> Contract:
    model, spot, product, names = contract.model, list(contract.spot), contract.terms, contract.assets
    for factor, items, amount in shifts:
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
                if factor == "spot":
                    spot[asset] *= 1 + amount
                else:
                    model = moved(model, ("sigma" if factor == "vol" else factor, asset), amount)
    return replace(at_spot(product, model, spot), scale=contract.scale)
