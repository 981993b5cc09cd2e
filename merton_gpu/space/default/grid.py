"""The stretched grid x = core · sinh ξ."""

import math
from typing import NamedTuple

import numpy as np

from ...support.compiled import leaf
from .records import Layout

# x = 0 keeps a full stencil on both sides.
_MARGIN = 3


class Axis(NamedTuple):
    """Node i lies at middle + core · sinh((i − centre) · step)."""

    middle: float
    core: float
    centre: float
    step: float
    pinned: int
    """The node on the layout's ridge, or −1."""


@leaf
def axis_of(layout: Layout, axis: int, count: int) -> Axis:
    """Covers [−low, high], with a node on the ridge if there is one, and else on x = 0."""
    core, low, high = (
        (layout.core1, layout.low1, layout.high1) if axis == 0 else (layout.core2, layout.low2, layout.high2)
    )
    middle = layout.middle2 if axis == 1 else layout.middle1
    below, above = math.asinh((low + middle) / core), math.asinh((high - middle) / core)
    # With a cell to spare the step is the same multiple of 1 / (count − 2) on every level, as
    # extrapolation needs, wherever the centre falls.
    step = (below + above) / (count - 2)
    centre = min(max(int(below / step) + 1, _MARGIN), count - 1 - _MARGIN)
    step = max(step, below / centre, above / (count - 1 - centre))
    if axis == 1 and layout.has_ridge:
        offset = math.asinh((layout.ridge - middle) / core) / step
        if _MARGIN <= centre + offset <= count - 1 - _MARGIN:
            pinned = int(centre + offset + 0.5)
            return Axis(middle, core, pinned - offset, step, pinned)
    return Axis(middle, core, float(centre), step, -1)


@leaf
def coordinate(axis: Axis, position: float) -> float:
    return axis.middle + axis.core * math.sinh((position - axis.centre) * axis.step)


@leaf
def position_of(axis: Axis, x: float) -> float:
    """The inverse of `quick_coordinate`."""
    x -= axis.middle
    xi = math.log((abs(x) + math.sqrt(x * x + axis.core * axis.core)) / axis.core)
    return axis.centre + math.copysign(xi, x) / axis.step


@leaf
def quick_coordinate(axis: Axis, position: float) -> float:
    """`coordinate`, with an absolute error of one rounding and not a relative one. `exp` is four times as fast."""
    growth = math.exp((position - axis.centre) * axis.step)
    return axis.middle + 0.5 * axis.core * (growth - 1 / growth)


@leaf
def spacing_at(axis: Axis, x: float) -> float:
    return axis.step * math.hypot(axis.core, x - axis.middle)


@leaf
def fill_nodes(axis: Axis, x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = coordinate(axis, float(i))
