"""What the set-up hands to a back end. Every array has a leading batch axis."""

from dataclasses import dataclass

import numpy as np

from ..support.axes import MOST_AXES

# Rows of `bands`. Entry [row + reach + d, i] multiplies the value at node i + d.
OWN = 0
"""Five rows: Aₖ, all the terms along this axis."""
MIXED = 5
"""Seven rows: this axis's factor of the mixed term. The kernels are faster where the outer two are zero, or all are."""
SPLIT = 12
"""Three rows: Lₖ, the tridiagonal operator that the sweeps invert."""
BAND_ROWS = 15
STENCILS = (OWN + 2, 2), (MIXED + 3, 3), (SPLIT + 1, 1)
"""The middle row of each, and its reach."""

DIFFERENCES = 0, 0, 5, 9
"""By the number of axes. The adjoint has bands for each sₖ∂ₖ, and then for sₖsₗ∂ₖₗ of each of the `PAIRS`."""

# Entries of an obstacle's `mix`, and of its amounts. Each ends with one for each asset.
TOTAL, LESSER, SIGN, RATE, YIELDS = range(5)
STRIKE, OF_ASSETS = range(2)
MIX_LENGTH, AMOUNTS_LENGTH = YIELDS + MOST_AXES, OF_ASSETS + MOST_AXES

MESH_MULTIPLE = 8
"""Every side of a jump mesh is a multiple of this."""
MESH_SIZES = np.array(
    [24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048, 3072, 4096]
)


@dataclass(frozen=True)
class Banded:
    """Matrices of the shape (batch, copies, outputs, inputs), each row of which is zero outside one range of columns.

    That range has `counts` columns from `firsts`, and its entries lie in `weights` from `starts`.
    """

    starts: np.ndarray
    firsts: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    inputs: int

    @classmethod
    def of(cls, dense: np.ndarray) -> "Banded":
        is_filled, columns = dense != 0, np.arange(dense.shape[-1])
        firsts = is_filled.argmax(axis=-1)
        counts = (len(columns) - is_filled[..., ::-1].argmax(axis=-1) - firsts) * is_filled.any(axis=-1)
        is_kept = (columns >= firsts[..., None]) & (columns < (firsts + counts)[..., None])
        return cls(counts.cumsum().reshape(counts.shape) - counts, firsts, counts, dense[is_kept], len(columns))

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.counts.shape, self.inputs

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, counted through all the matrices, the column and the weight of each entry, in that order."""
        counts = self.counts.ravel().astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        return rows, self.firsts.ravel()[rows] + places, self.weights[self.starts.ravel()[rows] + places]


@dataclass(frozen=True)
class Transfer:
    """The sum, over their copies, of the product of these factors, each of which acts along its axis."""

    factors: tuple[Banded, ...]

    @classmethod
    def of(cls, *dense: np.ndarray) -> "Transfer":
        return cls(tuple(map(Banded.of, dense)))

    @property
    def terms(self) -> int:
        return self.factors[0].shape[1]

    @property
    def outputs(self) -> tuple[int, ...]:
        return tuple(factor.shape[2] for factor in self.factors)


@dataclass(frozen=True)
class Along:
    """A square matrix that acts along one axis. It has one copy, or along the second of two axes one for each line."""

    axis: int
    matrix: Banded


@dataclass(frozen=True)
class Convolution:
    """On two axes only. To a mesh, through a circulant whose real 2-D transform is `multiplier`, and back."""

    to_mesh: Transfer
    multiplier: np.ndarray
    to_grid: Transfer


@dataclass(frozen=True)
class Obstacle:
    """Exercise at time t pays (total · (a + b) + lesser · min(a, b) − k)⁺, where

    a = a₁(t) first[i],  b = a₂(t) lean[i] second[j],  k = a₀(t),  `mix` = (total, lesser, sign, r, q₁, q₂, q₃).

    On three axes, sign times those two terms takes the place of a, and c = a₃(t) third[p] that of b.
    The aₖ start from `amounts`, and in each coefficient interval grow at the rates of a row of `growth`.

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
    third: np.ndarray
    """On two axes it has one entry, which is not read."""


@dataclass(frozen=True)
class Discretisation:
    """V′ = (Σ Aₖ + Σ ρₖₗ MₖMₗ) V + J V from V = `initial`, for t from 0 to 1: time is in maturities. A field has the
    shape (n₁, n₂) or (n₃, n₁, n₂).

    J V is the sum of `jumps` applied to V, less `jump_loss` · V.
    """

    nodes: tuple[np.ndarray, ...]
    """Prices, or for the default grid z = eˣ."""
    bands: tuple[np.ndarray, ...]
    """`BAND_ROWS` rows for each coefficient interval: a time over which the coefficients are constant."""
    initial: np.ndarray
    jumps: tuple[Transfer | Convolution, ...]
    jump_loss: np.ndarray
    obstacle: Obstacle | None = None
    event_matrices: tuple[Along, ...] = ()
    loaded: np.ndarray | None = None
    """Of shape (batch, fields, …): what the fields after the first start from, if not from zero."""
    transposed_jumps: tuple[Transfer | Convolution, ...] = ()
    """For the adjoint."""
    correlations: np.ndarray | None = None
    """On three axes: for each interval, the ρₖₗ of the `UNLIKE_PAIRS`. On two, M₁ has that factor."""

    @property
    def jump_operators(self) -> tuple[tuple[Transfer | Convolution, ...], ...]:
        return (self.jumps, self.transposed_jumps) if self.transposed_jumps else (self.jumps,)

    def bands_by_interval(self, axis: int) -> np.ndarray:
        """Of shape (batch, intervals, BAND_ROWS, nodes)."""
        batch, _, count = self.bands[axis].shape
        return self.bands[axis].reshape(batch, -1, BAND_ROWS, count)
