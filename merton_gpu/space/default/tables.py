"""What the default discretisation is built from, as records that compiled code reads.

Money is in units of the contract's scale, and time in maturities. With t the calendar time, the grid's coordinates are

    ln(sₖ / spotₖ) = xₖ + ∫ velocityₖ dt.

The velocities absorb the drift, so that it need not be resolved by nodes. A *sheared* frame, which exists on two axes
only, absorbs the correlation too: it adds shear · x₁ to ln(s₂ / spot₂). In x the model is again a Merton model.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, NamedTuple

from ...support.axes import ByAxis, Matrix
from ...support.compiled import helper
from ...support.records import Range, Table, record_at

MOST_POINTS = 9
"""Concentration points on an axis, with the main one."""


@dataclass(slots=True)
class Asset:
    amount: float
    """The payoff's signed, weighted spot."""
    deviation: float
    dividend_yield: float
    jump_mean: float
    jump_vol: float
    quanto: float
    """Times the deviation, it is the part of the yield that follows the volatility."""
    half_width: float
    """Of the region, in ln s."""
    moves: bool
    """Whether the price is above zero, and the value depends on it."""
    cubics: Range
    """Of an interval: those of its job's cubics that have the local volatility."""


@dataclass(slots=True)
class Parameters:
    """The model, over the life or over one coefficient interval; and the payoff that shapes the claim's value."""

    assets: ByAxis[Asset]
    axes: int
    correlation: Matrix
    jump_correlation: Matrix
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
    has_levels: bool
    """Barriers or triggers."""
    has_choices: bool
    """Whether a rule lets its holder or its issuer choose."""
    has_region: bool
    has_points: bool
    """Whether only some points of the region are read."""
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
    is_confined: bool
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
class Point:
    """A concentration point: it adds asinh((x − centre) / width) to the coordinate in which the nodes are even."""

    centre: float
    width: float


@dataclass(slots=True)
class AxisPlan:
    """A grid along one axis, short of its node count."""

    x_min: float
    x_max: float
    points: Annotated[list[Point], MOST_POINTS]
    point_count: int
    main_point: int
    """The one on the spot, or on the end of a ridge."""
    nodes: float
    """A first guess for `tol`; none if nothing moves along the axis."""
    probe: float
    """The distance over which the error changes."""
    shift: float = 0.0
    """How much of the jumps' drift the frame follows."""
    is_fixed: bool = False
    """Whether the velocity is zero, so that barriers and triggers stay where they are."""
    barrier_below: bool = False
    """Whether the grid ends on a continuous barrier there."""
    barrier_above: bool = False
    has_inner_barrier: bool = False
    """Whether some layers end at a lower barrier inside the grid. It is their ridge, at the x that follows."""
    inner_barrier: float = 0.0
    decay_below: float = 0.0
    """Of a bounded claim's first domain: the chance of reaching its end falls as exp(−this · distance)."""
    decay_above: float = 0.0


@dataclass(slots=True)
class Layout:
    axes: ByAxis[AxisPlan]
    tol: float
    truncation: float
    """A bound on what the domain's edges cost."""
    jump_factors: Annotated[list[ByAxis[float]], 2]
    """On three axes: the loadings of the jumps' correlations on two common factors."""
    is_discounted: bool = False
    """Whether the unknown is the value, so that cash keeps its size. Else it is the value compounded to maturity."""
    has_barriers: bool = False
    """Whether any axis ends on one."""
    has_inner_barriers: bool = False
    shear: float = 0.0
    """This and the rest are those of a sheared frame."""
    has_ridge: bool = False
    ridge: float = 0.0
    """An American call on the min or put on the max is exercised along the line where the two prices are
    equal, and has a kink there. Missing it by part of a cell is a first-order error, so the frame is
    chosen to keep it at this x₂, and a line of nodes is put on it."""
    steps: float = 0.0
    """A first guess for `tol`."""


@dataclass(slots=True)
class Mesh:
    size: int
    origin: float
    spacing: float


@dataclass(slots=True)
class JumpPlan:
    """A mesh, or else `points` of direct quadrature."""

    mesh: Annotated[list[Mesh], 2]
    points: int
    second_points: int
    """Those are all the pairs of a point of the first common factor, and one of so many of the second."""
    error: float
    gamma_error: float
    """What that error does to the second derivatives in ln s."""
    cost: float
    """In updates of one node by one step."""


@dataclass(slots=True)
class PaidPrice:
    """One asset's part in a payment. Its price is over its spot, and first loses the dividend."""

    low: float
    high: float
    dividend: float
    weight: float


@dataclass(slots=True)
class FinalPayment:
    """What a layer gets at maturity if every price is between its bounds."""

    layer: int
    amount: float
    prices: ByAxis[PaidPrice]
    combine: int = 0
    sign: float = 0.0
    """Zero for cash. Otherwise the amount multiplies this payoff."""
    strike: float = 0.0
    is_digital: bool = False


class Action(IntEnum):
    """What an event's matrix does along its axis."""

    CUT = 0
    """It keeps what lies between the bounds."""
    DIVIDEND = 1
    """It reads the value at the price less the dividend. A price stops at zero."""
    SHEARED_DIVIDEND = 2
    """The same along the second axis of a sheared frame, where both dividends act and each line has its own matrix."""
    INTERIOR = 3
    """It clears the nodes on and beyond barriers."""


@dataclass(slots=True)
class EventMatrix:
    """Prices are over their spots."""

    action: Action
    axis: int
    low: float
    high: float
    time: float
    """From maturity back."""
    dividends: ByAxis[float]


@dataclass(slots=True)
class Contents:
    """A job's rows in the other tables of a `Specification`."""

    intervals: Range
    """From maturity back. If there are none, the job's own parameters hold for the whole life."""
    cubics: Range
    payments: Range
    """By layer. There are none for a payoff that is averaged in closed form."""
    matrices: Range
    loaded_fields: int
    """How many fields after the first start from payments."""


class Specification(NamedTuple):
    """Of many jobs, each of which has one row of the first three tables."""

    parameters: Table[Parameters]
    layouts: Table[Layout]
    contents: Table[Contents]
    intervals: Table[Parameters]
    cubics: Table[Cubic]
    payments: Table[FinalPayment]
    matrices: Table[EventMatrix]

    def of(self, job: int) -> tuple[Parameters, Layout]:
        return record_at(self.parameters, job), record_at(self.layouts, job)


@helper
def intervals_of(specification: Specification, job: int) -> Table[Parameters]:
    rows = specification.contents[job].intervals
    if rows.end > rows.start:
        return specification.intervals[rows.start : rows.end]
    return specification.parameters[job : job + 1]


@helper
def cubics_of(specification: Specification, job: int, asset: Asset) -> Table[Cubic]:
    """For an asset of one of the job's intervals."""
    first = specification.contents[job].cubics.start
    return specification.cubics[first + asset.cubics.start : first + asset.cubics.end]
