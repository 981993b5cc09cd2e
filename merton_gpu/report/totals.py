"""A book's positions, priced and totalled in the market's currency: by asset, by pair and by currency."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..book.columns import NOT_CONVERGED, OK, by_pair
from ..contracts.contract import Tolerance
from ..market_file import MarketFile
from ..support.axes import unlike_pairs_of
from .ladders import SHIFTS
from .measures import PER_CENT, Measures
from .positions import Position
from .sticky import LOCAL_VOL
from .vega import Bucket


def _sums() -> defaultdict[Any, float]:
    return defaultdict(float)


@dataclass
class Totals:
    market: MarketFile
    scenarios: dict[str, float | None] = field(default_factory=dict)
    """None if a row lacks it."""
    vegas: dict[Bucket, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    days: Sequence[str] = ()
    """Of the history."""
    horizon: int = 1
    sticky: str = LOCAL_VOL
    tol: Tolerance = None
    positions: list[Position] = field(default_factory=list)
    greeks: dict[int, dict[str, float]] = field(default_factory=dict)
    """By row, as the next four are."""
    doubts: dict[int, dict[str, float]] = field(default_factory=dict)
    levels: dict[int, dict[str, float]] = field(default_factory=dict)
    in_scenarios: dict[int, list[float | None]] = field(default_factory=dict)
    history: dict[int, np.ndarray] = field(default_factory=dict)
    whole: defaultdict[str, float] = field(default_factory=_sums)
    by_asset: defaultdict[str, defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    by_pair: defaultdict[tuple[str, str], defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    by_currency: defaultdict[str, defaultdict[str, float]] = field(default_factory=lambda: defaultdict(_sums))
    ladders: defaultdict[str | None, np.ndarray] = field(
        default_factory=lambda: defaultdict(partial(np.zeros, len(SHIFTS)))
    )
    """By asset, and under None for all together."""

    @property
    def problems(self) -> list[Position]:
        """The worst first."""
        listed = [own for own in self.positions if own.status != OK or own.message]
        return sorted(listed, key=lambda own: (own.price is not None, own.status == OK))

    def add(self, position: Position, spot: Sequence[float], unit: Measures) -> Position:
        quantity = (position.quantity or 0.0) * self.market.currencies.get(position.currency, 1.0)
        doubts = {name: abs(quantity) * own for name, own in unit.doubts.items() if quantity and unit.price is not None}
        message = "; ".join(filter(None, (*unit.failures, in_words(doubts), *unit.remarks, position.message)))
        position = position._replace(status=NOT_CONVERGED if unit.failures or doubts else OK, message=message)
        if unit.price is None:
            return position
        names, buckets = (
            [name for name in (position.asset1, position.asset2, position.asset3) if name],
            list(self.vegas),
        )
        greeks = self.greeks[position.row] = {name: quantity * own + 0.0 for name, own in unit.greeks.items()}
        self.doubts[position.row] = doubts
        self.levels[position.row] = unit.levels
        self.whole["value"] += quantity * unit.price
        self.whole["error"] += abs(quantity) * unit.error
        for name in ("rate", "theta", "jumps"):
            self.whole[name] += greeks[name]
        for asset, name in enumerate(names, start=1):
            for kind in ("delta", "gamma", "vega", "dividend"):
                self.by_asset[name][kind] += greeks[f"{kind}{asset}"]
            if (
                one_per_cent := PER_CENT
                * spot[asset - 1]
                * self.market.currencies.get(self.market.currency_of(name), 1.0)
            ):
                self.by_asset[name]["units"] += greeks[f"delta{asset}"] / one_per_cent
            # Its yield holds the rate that the row pays in, less its own.
            self.by_currency[position.currency]["rate"] += greeks[f"dividend{asset}"]
            self.by_currency[self.market.currency_of(name)]["rate"] -= greeks[f"dividend{asset}"]
        self.by_currency[position.currency]["rate"] += greeks["rate"]
        self.by_currency[position.currency]["value"] += quantity * unit.price
        profits = {name: None if own is None else quantity * own + 0.0 for name, own in unit.scenarios.items()}
        for name, profit in profits.items():
            so_far = self.scenarios[name]
            self.scenarios[name] = None if profit is None or so_far is None else so_far + profit
        self.in_scenarios[position.row], self.history[position.row] = (
            list(profits.values()),
            quantity * np.array(unit.history),
        )
        for number, vega in unit.vegas:
            self.vegas[buckets[number]] += quantity * vega
        *alone, together = quantity * np.array(unit.ladders)
        self.ladders[None] += together
        for (k, m), correlation in zip(unlike_pairs_of(len(names)), by_pair("correlation"), strict=False):
            if names[k] == names[m]:
                self.by_asset[names[k]]["gamma"] += 2 * greeks[f"gamma{k + 1}{m + 1}"]
            else:
                pair = self.by_pair[min(names[k], names[m]), max(names[k], names[m])]
                pair["gamma"] += greeks[f"gamma{k + 1}{m + 1}"]
                pair["correlation"] += greeks[correlation]
        # The two prices of one asset can only move together.
        for name, ladder in [(names[0], together)] if len(set(names)) == 1 else zip(names, alone, strict=True):
            self.ladders[name] += ladder
        return position._replace(price=unit.price, value=quantity * unit.price)


def in_words(doubts: dict[str, float]) -> str:
    return ", ".join(f"{name} may be off by {error:.2g} in money" for name, error in doubts.items())
