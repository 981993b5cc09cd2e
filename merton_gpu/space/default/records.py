"""What the default discretisation is built from: three records for each solve.

Money is in units of the contract's scale, and time in maturities. The grid's coordinates are

    ln(s₁ / spot₁) = x₁ + velocity₁ τ,    ln(s₂ / spot₂) = x₂ + shear · x₁ + velocity₂ τ,

τ being calendar time. The velocities absorb the drift and the shear absorbs the correlation, so
that neither needs to be resolved by nodes. In x the model is again a Merton model.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Terms:
    """The contract."""

    amount1: float
    """The signed, weighted spot."""
    deviation1: float
    yield1: float
    jump_mean1: float
    jump_vol1: float
    half_width1: float
    """Of the region, in ln s."""
    amount2: float
    deviation2: float
    yield2: float
    jump_mean2: float
    jump_vol2: float
    half_width2: float
    rho: float
    jump_rho: float
    rate: float
    jumps: float
    strike: float
    combine: int
    sign: float
    first_date: float
    """How far away a Bermudan option's first date is."""
    date_gap: float
    """From there to its second."""
    early: bool
    american: bool
    parity: bool
    """See the module of that name."""
    upright: bool
    """Each axis must belong to one asset: no shear."""
    swapped: bool
    """The contract's second asset comes first here."""


@dataclass(slots=True)
class Layout:
    """The grid, short of its node count: x = middle + core · sinh ξ from −low to high."""

    shear: float
    shift1: float
    """How much of the jumps' drift the frame follows."""
    shift2: float
    core1: float
    core2: float
    middle1: float
    """Where the grid is densest: on the spot, or on the end of a ridge."""
    middle2: float
    low1: float
    low2: float
    high1: float
    high2: float
    nodes1: float
    """A first guess for `tol`, as `steps` is; none if nothing moves along the axis."""
    nodes2: float
    steps: float
    probe1: float
    """The distance over which the error changes."""
    probe2: float
    ridge: float
    """An American call on the min or put on the max is exercised along the line where the two prices are
    equal, and has a kink there. Missing it by part of a cell is a first-order error, so the frame is
    chosen to hold it still at this x₂, and a line of nodes is put on it."""
    truncation: float
    """A bound on what the domain's edges cost."""
    tol: float
    has_ridge: bool
    wall_below1: bool
    """Whether the grid ends on a continuous barrier there."""
    wall_above1: bool
    wall_below2: bool
    wall_above2: bool

    @property
    def has_walls(self) -> bool:
        return self.wall_below1 or self.wall_above1 or self.wall_below2 or self.wall_above2


@dataclass(slots=True)
class JumpPlan:
    """A mesh of `size` points a side, or else `points` of direct quadrature."""

    size1: int
    size2: int
    origin1: float
    origin2: float
    spacing1: float
    spacing2: float
    points: int
    error: float
    bend_error: float
    """What that error does to the second derivatives in ln s."""
    cost: float
    """In updates of one node by one step."""
