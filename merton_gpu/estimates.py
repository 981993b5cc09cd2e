"""Extrapolation, and the error of a level as seen from the level before.

A level is one grid, passed through with N and with 2N steps. Errors are maxima over the probes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .batching import Pass
from .jobs import Run

_SURFACE_SAFETY = 1.5


class Convergence(NamedTuple):
    """The orders at which an exercise style's errors fall, as far as they can be relied on."""

    space_order: float
    time_order: float
    extrapolation: float
    """The share of (2N steps − N steps) that is added to the finer."""
    safety: float
    time_error: float = 0.0
    """The share of that difference that may remain."""


CONVERGENCE = {
    # A European price at a spot is then extrapolated in space, which gains another factor of five or so.
    "european": Convergence(4.0, 3.0, 1 / 3, safety=1.1),
    "bermudan": Convergence(2.5, 2.0, 1 / 3, safety=1.5, time_error=0.25),
    # The splitting's error falls with an order between one and two.
    "american": Convergence(2.0, 1.5, 0.5, safety=1.5, time_error=0.5),
}


@dataclass(frozen=True)
class Level:
    run: Run
    answer: Pass
    """Extrapolated in time."""
    time_change: np.ndarray
    """At the probes: 2N steps less N steps."""

    @classmethod
    def of(cls, run: Run, passes: list[Pass]) -> "Level":
        (few, many), share = passes, CONVERGENCE[run.job.contract.option.exercise].extrapolation
        change = many.probes - few.probes
        answer = many._replace(probes=many.probes + share * change, result=many.result + share * (many.result - few.result))
        return cls(run, answer, change)


class Estimate(NamedTuple):
    space: float
    time: float


def _growth(coarse: Level, fine: Level, order: float) -> float:
    """How many times larger the coarser level's error in space should be."""
    pairs = zip(fine.run.resolution.nodes, coarse.run.resolution.nodes, strict=True)
    return min((finer - 1) / (coarser - 1) for finer, coarser in pairs) ** order


def estimate(levels: list[Level]) -> Estimate:
    """Of the last level."""
    coarse, fine = levels[-2:]
    rule = CONVERGENCE[fine.run.job.contract.option.exercise]
    change = fine.answer.probes - coarse.answer.probes
    if rule.time_error:
        time = rule.time_error * np.abs(fine.time_change).max()
    else:
        # With an error a/N² + b/N³, extrapolation leaves −b/6N³, and N² · time_change is −3a/4 − 7b/8N.
        few, many = coarse.run.resolution.steps, fine.run.resolution.steps
        b = (fine.time_change * many**2 - coarse.time_change * few**2) / (0.875 * (1 / few - 1 / many))
        change = change - b / 6 * (few**-3 - many**-3)
        time = np.abs(b).max() / (6 * many**3)
    # Two levels can agree by chance, so a large gain from a large refinement is not believed.
    growth = _growth(coarse, fine, rule.space_order)
    space = np.abs(change).max() / (min(growth, 8.0) - 1)
    if rule.time_error and len(levels) > 2:
        earlier = np.abs(coarse.answer.probes - levels[-3].answer.probes).max()
        space = max(space, 0.5 * earlier / (_growth(levels[-3], coarse, rule.space_order) - 1) / growth)
    safety = max(rule.safety, _SURFACE_SAFETY) if fine.answer.grid else rule.safety
    return Estimate(safety * float(space), safety * float(time))


def best_answer(levels: list[Level], trusted: bool) -> Pass:
    """The last level; for a European spot whose error is `trusted`, extrapolated in space as well."""
    fine = levels[-1]
    if not trusted or fine.answer.grid or fine.run.job.contract.option.exercise != "european":
        return fine.answer
    coarse, growth = levels[-2], _growth(levels[-2], fine, 4.0)
    return fine.answer._replace(result=fine.answer.result + (fine.answer.result - coarse.answer.result) / (growth - 1))
