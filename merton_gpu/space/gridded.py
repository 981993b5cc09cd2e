"""A grid's place among the prices, for reading values off it anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..contracts.contract import Contract
from ..support.axes import MOST_AXES, PAIRS, field_shape
from ..support.checks import ByAsset
from . import sampling

_FEWEST_PROBES, _MOST_PROBES = 13, 256
_MOST_PROBES_ON_THREE = 32


@dataclass(frozen=True)
class Gridded:
    """Nodes in z₁ = s₁ / unit₁, z₂ = (s₂ / unit₂) / z₁^shear and z₃ = s₃ / unit₃; `ridge` is a node of z₂, or −1."""

    nodes: tuple[np.ndarray, ...]
    unit: ByAsset = (1.0, 1.0)
    shear: float = 0.0
    ridge: int = -1
    stencil: int = sampling.SMOOTH_STENCIL
    first_ridge: int = -1
    """A node of z₁, as the next is of z₃."""
    third_ridge: int = -1

    def sample(self, values: np.ndarray, *prices: np.ndarray) -> np.ndarray:
        """A reading but for theta, for each point of these flat arrays."""
        (z1, z2, z3, *_), unit = (*self.nodes, np.ones(1)), (*self.unit, 1.0)[:MOST_AXES]
        points, ridges = np.stack(prices, axis=1) / self.unit, (self.first_ridge, self.ridge, self.third_ridge)
        readings = sampling.sample((z1, z2, z3), values, self.shear, ridges, self.stencil, points)
        readings /= (1.0, *unit, *(unit[k] * unit[m] for k, m in PAIRS))
        return readings

    def corners(self, values: np.ndarray, *prices: np.ndarray) -> list[np.ndarray]:
        """The value and then each price at the corners of each point's cell, each of shape (corners, points)."""
        z = [own / unit for own, unit in zip(prices, self.unit, strict=True)]
        z[1] = z[1] * z[0] ** -self.shear
        back = np.indices([2] * len(z)).reshape(len(z), -1, 1)
        at = [
            np.searchsorted(nodes, own).clip(1, len(nodes) - 1) - step
            for nodes, own, step in zip(self.nodes, z, back, strict=True)
        ]
        corners = [unit * nodes[index] for unit, nodes, index in zip(self.unit, self.nodes, at, strict=True)]
        corners[1] = corners[1] * self.nodes[0][at[0]] ** self.shear
        return [values[field_shape(at)], *corners]


def probe_points(contract: Contract, probes: Sequence[float], shear: float) -> list[np.ndarray]:
    """A lattice over the region, fine enough to meet the peaks of the error: the prices of each asset."""
    assert contract.region is not None
    sides, spacings = [], [min(probes[0], probes[1] / max(abs(shear), 1e-9)), *probes[1:]]
    most = _MOST_PROBES if sum(low < high for low, high in contract.region) == 2 else _MOST_PROBES_ON_THREE
    for (low, high), spacing in zip(contract.region, spacings, strict=False):
        count = int(min(max(np.log(high / low) / spacing + 2, _FEWEST_PROBES), most))
        sides.append(low * (high / low) ** (np.arange(count if low < high else 1) / (count - 1)))
    return [prices.ravel() for prices in np.meshgrid(*sides, indexing="ij")]
