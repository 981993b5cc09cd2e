"""All the figures of one unit of a row that need its price in other markets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..contracts.contract import Contract, Tolerance
from ..driver.profits import Profits, profits_of
from ..driver.routes import Settings
from ..errors import InputError
from ..fitting.moves import Move
from ..quote import Quote
from .ladders import SHIFTS, SLACK, rungs_of
from .scenarios import Scenarios
from .sticky import FOR_DELTA, LOCAL_VOL, Sticky

USUAL_TOLERANCE = {2: 1e-4, 3: 5e-4}
"""Of a profit, as a share of the row's scale, on so many assets. A day's loss at 99% is about 2e-2."""
_SHARE_FOR_DELTA = 0.3
_AT_ONCE = 1024
"""Scenarios, each of which holds its own model."""


def tolerance_of(contract: Contract, given: Tolerance) -> float:
    return contract.tolerance(given) if given else USUAL_TOLERANCE[len(contract.spot)] * contract.scale


class RowProfits:
    """What it cannot vouch for, it says in `problems`."""

    def __init__(
        self, contract: Contract, quote: Quote, sticky: Sticky, settings: Settings, problems: dict[str, str]
    ) -> None:
        self._contract, self._quote, self._sticky, self._settings = contract, quote, sticky, settings
        self._tol, self._problems = tolerance_of(contract, settings.tol), problems
        self._still = [Move()] * len(contract.spot)
        self._today = replace(contract, model=sticky.model_after(contract, self._still))
        """Its tables may have more knots, so that they can follow the quotes."""

    def _in(self, today: Contract, scenarios: Sequence[Contract], tol: float) -> Profits:
        quote = self._quote if today.model is self._contract.model else None
        return profits_of(today, scenarios, self._settings.for_price(tol), quote)

    def on_ladders(self) -> list[list[float]]:
        contract = self._contract
        found = self._in(contract, rungs_of(contract), SLACK * contract.tolerance(self._settings.tol))
        self._problems["ladders"] = next(iter(found.shortfalls.values()), "")
        return found.values.reshape(-1, len(SHIFTS)).tolist()

    def added_to_deltas(self) -> dict[str, float]:
        """To each cash delta, by the model's following a rise of 1%. An asset that is named twice counts once."""
        contract, names = self._contract, self._contract.assets
        assets = [] if self._sticky.name == LOCAL_VOL else [names.index(name) for name in dict.fromkeys(names)]
        moves = ([own if name == names[k] else Move() for name in names] for k in assets for own in FOR_DELTA)
        scenarios = [replace(contract, model=self._sticky.model_after(contract, own)) for own in moves]
        found = self._in(self._today, scenarios, _SHARE_FOR_DELTA * self._tol)
        self._problems["cash delta"] = next(iter(found.shortfalls.values()), "")
        return {
            f"delta{k + 1}": (up - down) / 2
            for k, (up, down) in zip(assets, found.values.reshape(-1, 2).tolist(), strict=True)
        }

    def under(self, scenarios: Scenarios, kind: str) -> list[float]:
        """NaN in one that it cannot be priced in."""
        profits, failures = np.full(len(scenarios.names), math.nan), dict[int, str]()
        for start in range(0, len(profits), _AT_ONCE):
            contracts = {}
            for number in range(start, min(start + _AT_ONCE, len(profits))):
                try:
                    contracts[number] = scenarios.contract_in(number, self._contract, self._sticky)
                except InputError as error:
                    failures[number] = str(error)
            found, numbers = self._in(self._today, list(contracts.values()), self._tol), list(contracts)
            profits[numbers] = np.where(np.isinf(found.errors), math.nan, found.values)
            failures |= {numbers[k]: why for k, why in found.shortfalls.items()}
        if failures:
            more = f" and {len(failures) - 1} more" * (len(failures) > 1)
            self._problems[f"{kind} {scenarios.names[min(failures)]}{more}"] = failures[min(failures)]
        return profits.tolist()
