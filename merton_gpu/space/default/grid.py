"""The nodes along an axis: equal steps in ξ = Σ asinh((x − centre) / width), a sum over its concentration points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.compiled import any_int, helper, leaf
from ..assembly import NO_RIDGE, AxisPlace, Place
from .tables import Layout, Point

# ξ = 0 and a ridge keep a full stencil on both sides.
_MARGIN = 3
_NEAR, _NEAREST = 1e-5, 1e-7
"""In ξ. From so near, a step of Newton's method leaves less than the square."""
_FAR = 1e6
"""In x: beyond any grid, and near enough for a product over all points to stay finite."""


class Axis(NamedTuple):
    """Node i lies at ξ = (i − origin) · step. The map goes on beyond both ends."""

    points: Sequence[Point]
    origin: float
    step: float
    ridge: int
    """The node on the layout's ridge or inner barrier, or `NO_RIDGE`."""


Axes = tuple[Axis, Axis, Axis]


@leaf
def _xi(points: Sequence[Point], x: float) -> float:
    total = 0.0
    for k in range(len(points)):
        total += math.asinh((x - points[k].centre) / points[k].width)
    return total


@leaf
def _density(points: Sequence[Point], x: float) -> float:
    """dξ/dx."""
    total = 0.0
    for k in range(len(points)):
        total += 1 / math.hypot(x - points[k].centre, points[k].width)
    return total


@leaf
def _quick_xi(points: Sequence[Point], x: float) -> tuple[float, float]:
    """ξ and dξ/dx, to an absolute rounding. One logarithm of a product is far cheaper than a sum of asinh."""
    product, density = 1.0, 0.0
    for k in range(len(points)):
        away, width = x - points[k].centre, points[k].width
        radius = math.sqrt(away * away + width * width)
        product *= (away + radius) / width if away > 0 else width / (radius - away)
        density += 1 / radius
    return math.log(product), density


@leaf
def axis_of(layout: Layout, axis: int, count: int) -> Axis:
    """It covers the plan's domain, with a node on each barrier, or on the ridge, or else at ξ = 0."""
    plan = layout.axes[axis]
    points = plan.points[: plan.point_count]
    below, above = -_xi(points, plan.x_min), _xi(points, plan.x_max)
    if plan.barrier_below or plan.barrier_above:
        step = (below + above) / (count - 1)
        return Axis(points, below / step, step, NO_RIDGE)
    # With a cell to spare the step is the same multiple of 1 / (count − 2) on every level, as
    # extrapolation needs, wherever the origin falls.
    step = (below + above) / (count - 2)
    anchor = _xi(points, plan.inner_barrier) if plan.has_inner_barrier else 0.0
    below, above = below + anchor, above - anchor
    origin = min(max(int(below / step) + 1, _MARGIN), count - 1 - _MARGIN)
    step = max(step, below / origin, above / (count - 1 - origin))
    if plan.has_inner_barrier:
        return Axis(points, origin - anchor / step, step, origin)
    if axis == 1 and layout.has_ridge:
        offset = _xi(points, layout.ridge) / step
        if _MARGIN <= origin + offset <= count - 1 - _MARGIN:
            ridge = int(origin + offset + 0.5)
            return Axis(points, ridge - offset, step, ridge)
    return Axis(points, float(origin), step, NO_RIDGE)


@leaf
def axes_of(layout: Layout, counts: tuple[int, int, int]) -> Axes:
    """On two, the second stands in for the third."""
    first, second = axis_of(layout, any_int(0), counts[0]), axis_of(layout, any_int(1), counts[1])
    return first, second, axis_of(layout, any_int(2), counts[2]) if counts[2] > 1 else second


@leaf
def counts_of(place: Place) -> tuple[int, int, int]:
    return place.axes[0].count, place.axes[1].count, place.axes[2].count


@leaf
def coordinate(axis: Axis, position: float) -> float:
    """By Newton's method in the first point's own term y, on which ξ has a slope of at least 1."""
    points, xi = axis.points, (position - axis.origin) * axis.step
    centre, width = points[0].centre, points[0].width
    y, low, high, before = xi / len(points), -math.inf, math.inf, math.inf
    x = centre + width * math.sinh(y)
    for _ in range(100 if len(points) > 1 else 0):
        excess, density = _quick_xi(points, x)
        excess -= xi
        if abs(excess) < 1e-12 or high - low < 1e-14:
            break
        low, high = (max(low, y - 1.001 * excess), y) if excess > 0 else (y, min(high, y - 1.001 * excess))
        y -= excess / (math.sqrt((x - centre) ** 2 + width * width) * density)
        if not (low < y < high and abs(excess) < 0.5 * before):
            y = 0.5 * (low + high)
        growth, before = math.exp(y), abs(excess)
        x = centre + 0.5 * width * (growth - 1 / growth)
    return x


@leaf
def quick_coordinate(axis: Axis, position: float) -> float:
    """`coordinate`, with an absolute error of one rounding and not a relative one. `exp` is four times as fast."""
    if len(axis.points) > 1:
        return coordinate(axis, position)
    growth = math.exp((position - axis.origin) * axis.step)
    return axis.points[0].centre + 0.5 * axis.points[0].width * (growth - 1 / growth)


@leaf
def between_nodes(x: np.ndarray, position: float) -> float:
    """By the cubic through the four nearest."""
    first = min(max(int(position) - 1, 0), len(x) - 4)
    one = x[first + 1] - x[first]
    two = x[first + 2] - x[first + 1]
    three = x[first + 3] - x[first + 2]
    t = position - first
    return x[first] + t * (one + (t - 1) / 2 * (two - one + (t - 2) / 3 * (three - 2 * two + one)))


@leaf
def _from_guess(axis: Axis, x: float, position: float, within: float) -> float:
    """`quick_coordinate`, by Newton's method from a close guess, until ξ is off by less than the square of `within`."""
    for _ in range(4 if len(axis.points) > 1 else 0):
        xi, density = _quick_xi(axis.points, x)
        excess = xi - (position - axis.origin) * axis.step
        x -= excess / density
        if abs(excess) < within:
            return x
    return quick_coordinate(axis, position)


@leaf
def coordinate_between(axis: Axis, nodes: np.ndarray, position: float) -> float:
    """`quick_coordinate`, once the nodes are known."""
    return _from_guess(axis, between_nodes(nodes, position), position, _NEAR)


@leaf
def position_of(axis: Axis, x: float) -> float:
    """The inverse of `quick_coordinate`."""
    return axis.origin + _quick_xi(axis.points, x)[0] / axis.step


@leaf
def position_of_price(axis: Axis, z: float) -> float:
    """Far off the grid for a z of zero or less, or of infinity."""
    return position_of(axis, min(math.log(z), _FAR) if z > 0 else -_FAR)


@leaf
def spacing_at(axis: Axis, x: float) -> float:
    return axis.step / _density(axis.points, x)


@leaf
def finest_spacing(axis: Axis) -> float:
    finest = math.inf
    for k in range(len(axis.points)):
        finest = min(finest, spacing_at(axis, axis.points[k].centre))
    return finest


@leaf
def fill_nodes(axis: Axis, x: np.ndarray) -> None:
    """The cells' widths are nearly a geometric sequence, which gives each node's guess."""
    for i in range(len(x)):
        if i < 3 or len(axis.points) == 1:
            x[i] = coordinate(axis, float(i))
        else:
            x[i] = _from_guess(axis, x[i - 1] + (x[i - 1] - x[i - 2]) ** 2 / (x[i - 2] - x[i - 3]), float(i), _NEAREST)


@helper
def logarithms(place: AxisPlace, data: np.ndarray) -> np.ndarray:
    """Of the nodes along an axis."""
    x = np.empty(place.count)
    for i in range(len(x)):
        x[i] = math.log(data[place.nodes + i])
    return x
