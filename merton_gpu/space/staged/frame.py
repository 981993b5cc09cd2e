"""A claim's grid as it moves through time, and its difference bands in each epoch of the model's curves."""

import math
from typing import Any

import numpy as np

from ...contracts.contract import Contract
from ...curve import forwards
from ...support import records
from ...support.compiled import any_int, compiled
from ...support.records import Table
from ..default.differences import fill_bands
from ..default.frame import diffusion_law, forward_growth, hold_ridge_still, velocities
from ..default.records import Layout, Terms
from ..discretisation import BAND_ROWS, OWN, SPLIT
from .grid import Line, Staging


class Frame:
    """s₁ = unit₁(t) z₁ and s₂ = unit₂(t) z₂ z₁^shear, t years from today. Epochs count from today."""

    def __init__(
        self, contract: Contract, terms: Terms, layout: Layout, staging: Staging, nodes: tuple[int, int], order: int
    ) -> None:
        self.spot, self.maturity, self.shear = contract.spot, contract.option.maturity, layout.shear
        self.lines = Line(layout, staging, 0, nodes[0]), Line(layout, staging, 1, nodes[1])
        self.nodes = np.exp(self.lines[0].x), np.exp(self.lines[1].x)
        self.inner = (
            slice(int(layout.wall_below1), nodes[0] - layout.wall_above1),
            slice(int(layout.wall_below2), nodes[1] - layout.wall_above2),
        )
        """The nodes that are solved for. The others lie on walls."""
        self.has_walls = layout.has_walls
        self.pillars = staging.pillars
        self.epochs = _terms_by_epoch(contract, terms, self.pillars)
        count = len(self.epochs)
        self.bands = np.zeros((count, BAND_ROWS, nodes[0])), np.zeros((count, BAND_ROWS, nodes[1]))
        self.velocities = np.empty((count, 2))
        layouts, (line1, line2) = records.array(records.table([layout])).repeat(count), self.lines
        _fill_epochs(
            self.epochs, layouts, staging.is_still, line1.x, line2.x, line2.ridge, order, *self.bands, self.velocities
        )
        for bands in self.bands:  # The unknown is the discounted value, so that cash needs no scaling.
            bands[:, [OWN + 2, SPLIT + 1]] -= 0.5 * self.epochs["rate"][:, None, None]
        self._moves = np.cumsum([(0.0, 0.0), *(self.velocities * np.diff(self.pillars)[:, None])], axis=0)

    def units(self, time: Any) -> list[Any]:
        moves = (np.interp(time, self.pillars, own) / self.maturity for own in self._moves.T)
        return [spot * np.exp(move) for spot, move in zip(self.spot, moves, strict=True)]

    def position(self, asset: int, price: float, unit: float) -> float:
        """The fractional node at which the price is `unit` times z. It is infinite for one that no z gives."""
        if unit > 0 and 0 < price / unit < math.inf:
            return float(self.lines[asset].position(math.log(price / unit)))
        return math.inf if price > 0 else -math.inf

    def prices(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """At the nodes; they broadcast."""
        (unit1, unit2), z1 = self.units(time), self.nodes[0][:, None]
        return unit1 * z1, unit2 * self.nodes[1] * z1**self.shear


def _terms_by_epoch(contract: Contract, terms: Terms, pillars: np.ndarray) -> np.ndarray:
    model, maturity = contract.model, contract.option.maturity
    epochs = records.array(records.table([terms])).repeat(len(pillars) - 1)
    epochs["rho"], epochs["rate"] = model.rho, maturity * forwards(model.rate, pillars)
    for asset in (0, 1):
        moves = contract.matters[asset] and contract.spot[asset] > 0
        epochs[f"deviation{asset + 1}"] = np.sqrt(maturity * forwards(model.sigma[asset], pillars, 2).clip(0)) * moves
        epochs[f"yield{asset + 1}"] = maturity * forwards(model.dividend[asset], pillars) if moves else epochs["rate"]
    return epochs


@compiled
def _fill_epochs(
    terms: Table[Terms],
    layouts: Table[Layout],
    is_still: tuple[bool, bool],
    x1: np.ndarray,
    x2: np.ndarray,
    ridge: int,
    order: int,
    bands1: np.ndarray,
    bands2: np.ndarray,
    speeds: np.ndarray,
) -> None:
    for epoch in range(len(terms)):
        own, layout = terms[epoch], layouts[epoch]
        growth1, growth2 = forward_growth(own)
        if is_still[0]:
            layout.shift1 = -growth1
        if is_still[1]:
            layout.shift2 = -growth2
        if layout.has_ridge:
            hold_ridge_still(own, layout)
        law = diffusion_law(own, layout.shear, layout.shift1, layout.shift2)
        negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance1) * own.deviation2
        fill_bands(
            x1, law.variance1, -layout.shift1, 0.0 if negligible else law.covariance, order, any_int(-1), bands1[epoch]
        )
        fill_bands(x2, law.variance2, -layout.shift2, 1.0, order, ridge, bands2[epoch])
        speeds[epoch, 0], speeds[epoch, 1] = velocities(own, layout)
