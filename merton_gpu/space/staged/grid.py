"""A grid that is dense at several places: equal steps in ξ = Σ asinh((x − middle) / core)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...contracts.timeline import Stop
from ..default.records import Layout

_SERVED = 1.6
"""A focus is left out if a sharper one already gives it cells within this many times those it asks for."""
_MOST_FOCI = 8
_MARGIN = 3
_TABLE = np.linspace(-1, 1, 97)


class Focus(NamedTuple):
    middle: float
    core: float


class Blur(NamedTuple):
    """A step or a kink that the diffusion alone carries to the spot, and what missing it would cost."""

    middle: float
    width: float
    stake: float


class Staging(NamedTuple):
    """What a claim's plan adds to its `Layout`."""

    stops: Sequence[Stop]
    foci: tuple[tuple[Focus, ...], tuple[Focus, ...]]
    is_still: tuple[bool, bool]
    """Whether the axis is ln(s / spot) at all times, so that its levels stay where they are."""
    steps: tuple[int, ...]
    """In each stretch between stops, for each step of a resolution."""
    damped: tuple[bool, ...]
    """For each stretch, whether it starts from a step that its own first steps would leave ringing."""
    order: float
    """At which the error may be expected to fall with the cells."""
    blurs: tuple[tuple[Blur, ...], ...]
    tol: float

    @property
    def pillars(self) -> np.ndarray:
        """Where the epochs begin and end, from today on."""
        inner = (stop.time for stop in reversed(self.stops[1:-1]) if stop.is_pillar)
        return np.array([0.0, *inner, self.stops[0].time])


class Line:
    """The map between x and the fractional index of the nodes along an axis. It goes on beyond both ends."""

    def __init__(self, layout: Layout, staging: Staging, axis: int, count: int) -> None:
        self._middles, self._cores = np.array(foci_of(layout, staging, axis)).T[..., None]
        low, high = (-layout.low2, layout.high2) if axis else (-layout.low1, layout.high1)
        first, last = self._xi(np.array([low, high]))
        self.count, self.ridge, self._first, self.step = count, -1, first, (last - first) / (count - 1)
        if axis and layout.has_ridge:
            step = (last - first) / (count - 2)
            on_ridge = float(self._xi(np.array(layout.ridge)))
            if _MARGIN <= (node := math.ceil((on_ridge - first) / step)) <= count - 1 - _MARGIN:
                self.ridge, self._first, self.step = node, on_ridge - node * step, step
        self._length = high - low

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Of ξ and x."""
        reaches = np.arcsinh((self._length + np.abs(self._middles)) / self._cores) + _MARGIN * self.step
        x = np.sort(self._middles + self._cores * np.sinh(_TABLE * reaches), axis=None)
        return self._xi(x), x

    @cached_property
    def with_ghosts(self) -> np.ndarray:
        """The nodes, and two more at each end."""
        return self.coordinate(np.arange(-2.0, self.count + 2))

    @property
    def x(self) -> np.ndarray:
        return self.with_ghosts[2:-2]

    @property
    def finest(self) -> float:
        return min(map(self.spacing, self._middles.flat))

    def _xi(self, x: Any) -> np.ndarray:
        return np.arcsinh((np.ravel(x) - self._middles) / self._cores).sum(axis=0).reshape(np.shape(x))

    def spacing(self, x: float) -> float:
        return self.step / (1 / np.hypot(x - self._middles, self._cores)).sum()

    def position(self, x: Any) -> np.ndarray:
        return (self._xi(x) - self._first) / self.step

    def coordinate(self, positions: np.ndarray) -> np.ndarray:
        xi = self._first + self.step * positions
        if len(self._cores) == 1:
            return self._middles[0] + self._cores[0] * np.sinh(xi)
        x = np.interp(xi, *self._table)
        for _ in range(3):  # Newton's method.
            scaled = (x - self._middles) / self._cores
            x -= (np.arcsinh(scaled).sum(axis=0) - xi) / (1 / (self._cores * np.sqrt(1 + scaled * scaled))).sum(axis=0)
        return x


def foci_of(layout: Layout, staging: Staging, axis: int) -> list[Focus]:
    own = Focus(layout.middle2, layout.core2) if axis else Focus(layout.middle1, layout.core1)
    kept: list[Focus] = []
    for focus in sorted((own, *staging.foci[axis]), key=lambda focus: focus.core):
        is_served = any(math.hypot(other.core, other.middle - focus.middle) <= _SERVED * focus.core for other in kept)
        if not is_served and (len(kept) < _MOST_FOCI or focus is own):
            kept.append(focus)
    return kept
