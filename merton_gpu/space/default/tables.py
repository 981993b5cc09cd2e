"""What the default discretisation is built from, as records that compiled code reads.

Money is in units of the contract's scale, and time in maturities. The grid's coordinates are

    ln(s₁ / spot₁) = x₁ + ∫ velocity₁ dt,    ln(s₂ / spot₂) = x₂ + shear · x₁ + ∫ velocity₂ dt,

t being calendar time. The velocities absorb the drift and the shear absorbs the correlation, so
that neither needs to be resolved by nodes. In x the model is again a Merton model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.compiled import helper, leaf
from ...support.records import Table


@dataclass(slots=True)
class Parameters:
    """The model, over the life or over one coefficient interval; and the payoff that shapes the claim's value."""

    amount1: float
    """The payoff's signed, weighted spot."""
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
    duration: float
    strike: float
    combine: int
    sign: float
    cash: float
    """A bound on what the claim pays in fixed amounts."""
    first_date: float
    """How far away a Bermudan option's first date is."""
    date_gap: float
    """From there to its second."""
    moves1: bool
    """Whether the price is above zero, and the value depends on it."""
    moves2: bool
    has_levels: bool
    """Barriers or triggers."""
    digital: bool
    early: bool
    american: bool
    closed_form: bool
    """Whether the initial values are just the payoff, whose averages `smoothing` has in closed form."""
    parity: bool
    """See the module of that name."""
    unsheared: bool
    """Each axis must belong to one asset."""
    swapped: bool
    """The contract's second asset comes first here."""
    cubics1: int = 0
    """Of an interval: the range of its solve's `Grids.cubics` that has the local volatility along each axis."""
    cubics1_end: int = 0
    cubics2: int = 0
    cubics2_end: int = 0
    is_confined: bool = False
    """Of an interval: it has no duration, and repeats another for the layers that end at an inner barrier."""


@dataclass(slots=True)
class Cubic:
    """From x = `start` to the next: ln of the local volatility over its interval's own, in powers of x − start."""

    start: float
    constant: float
    linear: float
    square: float
    cube: float


@dataclass(slots=True)
class Layout:
    """The frame, and a grid from −low to high, short of its node count."""

    shear: float
    shift1: float
    """How much of the jumps' drift the frame follows."""
    shift2: float
    centre1: float
    """The grid's main concentration point: on the spot, or on the end of a ridge."""
    centre2: float
    width1: float
    width2: float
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
    chosen to keep it at this x₂, and a line of nodes is put on it."""
    truncation: float
    """A bound on what the domain's edges cost."""
    tol: float
    has_ridge: bool
    is_fixed1: bool
    """Whether the velocity is zero, so that barriers and triggers stay where they are."""
    is_fixed2: bool
    is_discounted: bool
    """Whether the unknown is the value, so that cash keeps its size. Else it is the value compounded to maturity."""
    barrier_below1: bool
    """Whether the grid ends on a continuous barrier there."""
    barrier_above1: bool
    barrier_below2: bool
    barrier_above2: bool
    has_inner1: bool = False
    """Whether some layers end at a lower barrier inside the grid. It is their ridge, at the x that follows."""
    has_inner2: bool = False
    inner1: float = 0.0
    inner2: float = 0.0

    @property
    def has_inner_barriers(self) -> bool:
        return self.has_inner1 or self.has_inner2

    @property
    def has_barriers(self) -> bool:
        return self.barrier_below1 or self.barrier_above1 or self.barrier_below2 or self.barrier_above2


@leaf
def barriers_of(layout: Layout, axis: int) -> tuple[bool, bool]:
    return (layout.barrier_below2, layout.barrier_above2) if axis else (layout.barrier_below1, layout.barrier_above1)


@leaf
def has_inner_barrier(layout: Layout, axis: int) -> bool:
    return layout.has_inner2 if axis else layout.has_inner1


@dataclass(slots=True)
class Point:
    """A concentration point: it adds asinh((x − centre) / width) to the coordinate in which the nodes are even."""

    centre: float
    width: float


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


@dataclass(slots=True)
class FinalPayment:
    """What a layer gets at maturity between the bounds. Prices are over their spots, and first lose the dividends."""

    layer: int
    amount: float
    low1: float
    high1: float
    dividend1: float
    low2: float
    high2: float
    dividend2: float
    combine: int = 0
    sign: float = 0.0
    """Zero for cash. Otherwise the amount multiplies this `Payout`."""
    a1: float = 0.0
    a2: float = 0.0
    strike: float = 0.0
    is_digital: bool = False


CUT, DIVIDEND1, DIVIDEND2, INTERIOR = range(4)


@dataclass(slots=True)
class EventMatrix:
    """A sparse matrix that an event date needs; `remaps` says what each kind does. Prices are over their spots."""

    kind: int
    time: float = 0.0
    """From maturity back."""
    dividend1: float = 0.0
    dividend2: float = 0.0
    low1: float = 0.0
    high1: float = 0.0
    low2: float = 0.0
    high2: float = 0.0


class Grids(NamedTuple):
    """For many solves. Each has a row of `parameters`, `layouts` and `nodes`, and a range of rows of the others."""

    parameters: Table[Parameters]
    layouts: Table[Layout]
    nodes: np.ndarray
    points: Table[Point]
    point_starts: np.ndarray
    """One for each axis of each solve."""
    intervals: Table[Parameters]
    """From maturity back."""
    interval_starts: np.ndarray
    cubics: Table[Cubic]
    cubic_starts: np.ndarray


@helper
def intervals_of(grids: Grids, solve: int) -> Table[Parameters]:
    return grids.intervals[grids.interval_starts[solve] : grids.interval_starts[solve + 1]]


@helper
def cubics_of(grids: Grids, solve: int, interval: Parameters, axis: int) -> Table[Cubic]:
    start, end = (interval.cubics2, interval.cubics2_end) if axis else (interval.cubics1, interval.cubics1_end)
    return grids.cubics[grids.cubic_starts[solve] + start : grids.cubic_starts[solve] + end]
