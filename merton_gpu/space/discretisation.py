"""What the set-up hands to a back end. Every array has a leading batch axis."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# Rows of `bands`. Entry [row + reach + d, i] multiplies the value at node i + d.
OWN = 0
"""Five rows: Aₖ, all the terms along this axis."""
MIXED = 5
"""Five rows: this axis's factor of the mixed term."""
SPLIT = 10
"""Three rows: Lₖ, the tridiagonal operator that the sweeps invert."""
BAND_ROWS = 13

DIFFERENCES = 5
"""The adjoint has bands for each of s₁∂₁, s₂∂₂, s₁²∂₁₁, s₁s₂∂₁₂ and s₂²∂₂₂."""

MESH_MULTIPLE = 8
"""Every side of a jump mesh is a multiple of this."""
MESH_SIZES = np.array(
    [24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048, 3072, 4096]
)


@lru_cache(64)
def roots_of_unity(size: int) -> np.ndarray:
    """For the back ends' own FFTs: real and imaginary parts side by side."""
    return np.exp(-2j * np.pi * np.arange(size) / size).view(float)


@dataclass(frozen=True)
class Remaps:
    """For each contract, square CSR matrices one below the other. They take a whole field, flattened, to another.

    The columns of a row are in order. Entries past the last row's end are zero.
    """

    weights: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Transfer:
    """X ↦ Σᵣ leftᵣ X rightᵣᵀ. The factors are banded, of shape (batch, terms, outputs, inputs)."""

    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class Convolution:
    """To a mesh, through a circulant whose real 2-D transform is `multiplier`, and back."""

    to_mesh: Transfer
    multiplier: np.ndarray
    to_grid: Transfer


@dataclass(frozen=True)
class Obstacle:
    """Exercise at time t pays (total · (a + b) + lesser · min(a, b) − k)⁺, where

    a = a₀(t) first[i],  b = a₁(t) lean[i] second[j],  k = a₂(t),  `mix` = (total, lesser, q₁, q₂, r).

    The three aₖ start from `amounts`, and in each coefficient interval grow at the rates of a row of `growth`.

    The carry, total · (q₁a + q₂b) + lesser · (q₁a or q₂b) − rk, bounds the rate at which exercise
    adds value, except on a ridge. If the yields count the jumps' growth, it is that rate plus J V.
    `stiffness[j]` is zero off the ridge, and on it a multiple of |L₂[j, j]|.
    """

    first: np.ndarray
    lean: np.ndarray
    second: np.ndarray
    stiffness: np.ndarray
    mix: np.ndarray
    amounts: np.ndarray
    growth: np.ndarray


@dataclass(frozen=True)
class Discretisation:
    """V′ = (A₁ + A₂ + M) V + J V from V = `initial`, for t from 0 to 1: time is in maturities.

    J V is the sum of `jumps` applied to V, less `jump_loss` · V.
    """

    nodes: tuple[np.ndarray, np.ndarray]
    """Prices, or for the default grid z = eˣ."""
    bands: tuple[np.ndarray, np.ndarray]
    """`BAND_ROWS` rows for each coefficient interval: a time over which the coefficients are constant."""
    initial: np.ndarray
    jumps: tuple[Transfer | Convolution, ...]
    jump_loss: np.ndarray
    obstacle: Obstacle | None = None
    remaps: Remaps | None = None
    loaded: np.ndarray | None = None
    """Of shape (batch, fields, n₁, n₂): what the fields after the first start from, if not from zero."""
    transposed_jumps: tuple[Transfer | Convolution, ...] = ()
    """For the adjoint."""

    @property
    def jump_operators(self) -> tuple[tuple[Transfer | Convolution, ...], ...]:
        return (self.jumps, self.transposed_jumps) if self.transposed_jumps else (self.jumps,)

    def bands_by_interval(self, axis: int) -> np.ndarray:
        """Of shape (batch, intervals, BAND_ROWS, nodes)."""
        batch, _, count = self.bands[axis].shape
        return self.bands[axis].reshape(batch, -1, BAND_ROWS, count)
