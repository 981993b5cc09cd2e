"""Extrapolation, and the error of a level as seen from the levels before.

A level is one grid, passed through with N and with 2N steps. Errors are maxima over the probes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .batching import Pass
from .jobs import Run

_SAFETY = 1.5
# Two levels can agree by chance, so a larger gain than this from one refinement is not believed.
_LARGEST_GAIN = 8.0


class Convergence(NamedTuple):
    """The orders at which an exercise style's errors fall, as far as they can be relied on."""

    space_order: float
    time_order: float
    extrapolation: float
    """The share of (2N steps − N steps) that is added to the finer."""


CONVERGENCE = {
    "european": Convergence(4.0, 3.0, 1 / 3),
    "bermudan": Convergence(2.5, 2.0, 1 / 3),
    # The splitting's error falls with an order between one and two.
    "american": Convergence(2.0, 1.8, 0.4),
}


@dataclass(frozen=True)
class Level:
    run: Run
    answer: Pass
    """Extrapolated in time."""
    time_change: np.ndarray
    """In the answer's `reading`: 2N steps less N steps."""

    @classmethod
    def of(cls, run: Run, passes: list[Pass]) -> "Level":
        (few, many), share = passes, CONVERGENCE[run.job.contract.option.exercise].extrapolation
        change = many.reading - few.reading
        field = None if many.field is None else many.field + share * (many.field - few.field)
        return cls(run, many._replace(reading=many.reading + share * change, field=field), change)


class Estimate(NamedTuple):
    answer: Pass
    space: float
    time: float


def estimate(levels: list[Level]) -> Estimate:
    """The best answer that two or more levels give, and its errors."""
    exercise = levels[-1].run.job.contract.option.exercise
    answer, space, time = (_smooth if exercise == "european" else _irregular)(levels[-3:], CONVERGENCE[exercise])
    return Estimate(answer, _SAFETY * space, _SAFETY * time)


def _gain(coarse: Level, fine: Level, order: float) -> float:
    """How many times larger the coarser level's error in space should be."""
    pairs = list(zip(fine.run.resolution.nodes, coarse.run.resolution.nodes, strict=True))
    # Where the counts differ, the axis with more nodes is the one that has the error.
    finer, coarser = max(pairs)
    return ((finer - 2) / (coarser - 2)) ** order


def _smooth(levels: list[Level], rule: Convergence) -> Estimate:
    coarse, fine = levels[-2:]
    largest = fine.answer.largest
    # With an error a/N² + b/N³, extrapolation leaves −b/6N³, and N² · time_change is −3a/4 − 7b/8N.
    few, many = coarse.run.resolution.steps, fine.run.resolution.steps
    b = (fine.time_change * many**2 - coarse.time_change * few**2) / (0.875 * (1 / few - 1 / many))
    time = largest(b) / (6 * many**3)
    readings = [level.answer.reading + b / (6 * level.run.resolution.steps**3) for level in levels]
    gain = _gain(coarse, fine, rule.space_order)
    believed = min(gain, _LARGEST_GAIN) - 1
    space = largest(readings[-1] - readings[-2]) / believed
    if fine.answer.grid:
        return Estimate(fine.answer, space, time)
    # At a spot, extrapolate in space too. That gains a factor of ten or more, which a third level can show.
    best = readings[-1] + (readings[-1] - readings[-2]) / (gain - 1)
    if len(levels) == 3:
        earlier = readings[1] + (readings[1] - readings[0]) / (_gain(levels[0], coarse, rule.space_order) - 1)
        space = largest(best - earlier) / believed
    return Estimate(fine.answer._replace(reading=best), space, time)


def _irregular(levels: list[Level], rule: Convergence) -> Estimate:
    coarse, fine = levels[-2:]
    largest, gain = fine.answer.largest, _gain(coarse, fine, rule.space_order)
    space = largest(fine.answer.reading - coarse.answer.reading) / (min(gain, _LARGEST_GAIN) - 1)
    if len(levels) > 2:  # The error cannot have fallen much faster than its order.
        before = largest(coarse.answer.reading - levels[-3].answer.reading) / (
            _gain(levels[-3], coarse, rule.space_order) - 1
        )
        space = max(space, 0.5 * before / gain)
    # Extrapolation removes most of a second-order error in time, and less than half of a first-order one.
    earlier, change = largest(coarse.time_change) + 1e-300, largest(fine.time_change) + 1e-300
    order = math.log(earlier / change) / math.log(fine.run.resolution.steps / coarse.run.resolution.steps)
    return Estimate(fine.answer, space, change * (0.15 + 0.45 * min(max(2 - order, 0.0), 1.0)))
