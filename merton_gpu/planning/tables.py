"""A job: all that the solves of one part share, as the row of a table."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ..space.default.tables import Specification
from ..stepping.clock import PeriodTimes
from ..support.records import Range, Table
from .inputs import Inputs


class Regularity(IntEnum):
    """The classes of contract, by what limits the smoothness of the value, and so the order at which errors fall."""

    SMOOTH = 0
    """A European whose only kinks are its payoff's."""
    DATED = 1
    """A European with discontinuities or dividends on dates."""
    BARRIER = 2
    """A European with a continuous barrier."""
    CALLABLE = 3
    """A European that its issuer may call. Each call leaves a kink, which may lie within a cell of a level."""
    CALLABLE_ALIGNED = 4
    """The same with one asset that matters, so that nothing averages the kink over its places in a cell."""
    BERMUDAN = 5
    AMERICAN = 6
    ALIGNED = 7
    """An American at a spot whose exercise boundary lies nearly along a line of nodes, as on one asset."""
    RIDGE = 8
    """An American with a ridge on a line of nodes."""
    CROSSED_RIDGE = 9
    """An American with a ridge that crosses the nodes."""


@dataclass(slots=True)
class Discontinuity:
    """At a barrier or a trigger that the diffusion alone carries to the spot."""

    axis: int
    x: float
    width: float
    """Over which the diffusion smooths it."""
    probability: float
    """That no jump comes in between."""


@dataclass(slots=True)
class ScriptSizes:
    """What compiled code needs to know of a script. The defaults are those of one with no events."""

    layers: int = 1
    registers: int = 1
    shares: int = 1
    """Of all its periods."""
    has_source: bool = False
    spans: int = 1
    """With exponentials, the ranges of time that each get their own jump products."""
    usual_length: float = 1.0
    """Half of the life is in periods that are no longer."""


@dataclass(slots=True)
class Job:
    inputs: Inputs
    script: ScriptSizes
    schedule: int
    """The number of its script, with the shares of the steps."""
    periods: Range
    amounts: Range
    discontinuities: Range
    regularity: Regularity
    is_fixed: bool
    """Whether the caller sets the resolution."""
    by_exponentials: bool
    grading: float
    zoom: float
    """How many times its usual width the main concentration point has been narrowed to."""


class Tables(NamedTuple):
    """Row j of `jobs` belongs with job j of the specification."""

    jobs: Table[Job]
    specification: Specification
    periods: Table[PeriodTimes]
    discontinuities: Table[Discontinuity]
