"""A grid's place in the plane of the two prices, for reading values off it anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..contracts.contract import Contract
from ..support.checks import Pair
from . import sampling

_FEWEST_PROBES, _MOST_PROBES = 13, 256


@dataclass(frozen=True)
class Gridded:
    """Nodes in z₁ = s₁ / unit₁ and z₂ = (s₂ / unit₂) / z₁^shear; `ridge` is a node of z₂, or −1."""

    nodes: tuple[np.ndarray, np.ndarray]
    unit: Pair = (1.0, 1.0)
    shear: float = 0.0
    ridge: int = -1
    stencil: int = sampling.SMOOTH_STENCIL
    first_ridge: int = -1
    """A node of z₁."""

    def sample(self, values: np.ndarray, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
        """A row of price, two deltas and three gammas for each point of two flat arrays."""
        unit1, unit2 = self.unit
        points = np.array([s1 / unit1, s2 / unit2])
        readings = sampling.sample(
            *self.nodes, values, self.shear, (self.first_ridge, self.ridge), self.stencil, points
        )
        readings /= (1.0, unit1, unit2, unit1 * unit1, unit1 * unit2, unit2 * unit2)
        return readings

    def corners(self, values: np.ndarray, s1: np.ndarray, s2: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, s₁ and s₂ at the corners of each point's cell, each of shape (4, points)."""
        (nodes1, nodes2), (unit1, unit2) = self.nodes, self.unit
        z1 = s1 / unit1
        z2 = s2 / unit2 * z1**-self.shear
        i = np.searchsorted(nodes1, z1).clip(1, len(nodes1) - 1) - np.array([[0], [0], [1], [1]])
        j = np.searchsorted(nodes2, z2).clip(1, len(nodes2) - 1) - np.array([[0], [1], [0], [1]])
        return values[i, j], unit1 * nodes1[i], unit2 * nodes2[j] * nodes1[i] ** self.shear


def probe_points(contract: Contract, probes: Sequence[float], shear: float) -> list[np.ndarray]:
    """A lattice over the region, fine enough to meet the peaks of the error: the prices of each asset."""
    assert contract.region is not None
    sides, spacings = [], [min(probes[0], probes[1] / max(abs(shear), 1e-9)), *probes[1:]]
    for (low, high), spacing in zip(contract.region, spacings, strict=True):
        count = int(min(max(np.log(high / low) / spacing + 2, _FEWEST_PROBES), _MOST_PROBES))
        sides.append(low * (high / low) ** (np.arange(count) / (count - 1)))
    return [prices.ravel() for prices in np.meshgrid(*sides, indexing="ij")]
