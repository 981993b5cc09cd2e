"""Extrapolation, and the error of a level as seen from the levels before, for many contracts at once.

A level is one grid, passed through with N and with 2N steps. Errors are maxima over the probes.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..dispatch.outcomes import Outcome
from ..planning.jobs import Job, Run
from ..space.default.readout import CELL, CLEARANCE, NEARBY_BEND, PROBES
from ..space.sampling import SLOPE1, THETA

_SAFETY = 1.5
# Two levels can agree by chance, so a larger gain than this from one refinement is not believed.
_LARGEST_GAIN = 8.0
_BERMUDAN_SAFETY = 3.0
"""Fitted against Fourier time stepping: each date leaves a kink, on which coarse levels can agree by chance."""
_LEVELS_COMPARED = 3
_LOWEST_ORDER = 1.0
_GREEKS = slice(SLOPE1, THETA + 1)


class Convergence(NamedTuple):
    """The orders at which an exercise style's errors fall, as far as they can be relied on."""

    space_order: float
    time_order: float
    extrapolation: float
    """The share of (2N steps − N steps) that is added to the finer."""


CONVERGENCE = {
    "european": Convergence(4.0, 3.0, 1 / 3),
    "bermudan": Convergence(2.5, 2.0, 1 / 3),
    "american": Convergence(2.5, 1.8, 1 / 3),
}


def convergence_of(job: Job) -> Convergence:
    rule = CONVERGENCE[job.contract.option.exercise]
    return rule._replace(space_order=job.staging.order, time_order=min(rule.time_order, 2.5)) if job.staging else rule


class Level(NamedTuple):
    run: Run
    outcome: Outcome


class Estimate(NamedTuple):
    """The best reading that the levels give, its errors, and its size. One level alone has infinite errors."""

    reading: np.ndarray
    space: float
    time: float
    size: float
    greeks: Sequence[float] = ()
    """At a spot: the reading's, and next their errors."""
    greek_errors: Sequence[float] = ()
    clearance: float = 0.0
    """The cells to an exercise boundary on the finest level, and on the one before. Zero if the passes disagree."""
    clearance_before: float = 0.0
    nearby_bend: float = 0.0
    cell: float = 0.0


class _Ladders(NamedTuple):
    """Alike histories. Each array has the axes (level, contract, column), the finest level last."""

    readings: np.ndarray
    """Extrapolated in time."""
    time_changes: np.ndarray
    """2N steps less N steps."""
    finer: np.ndarray
    """How many times closer the nodes are than on the level before. It is 1 for the first."""
    steps: np.ndarray
    at_spot: bool

    def largest(self, like_readings: np.ndarray) -> np.ndarray:
        """In size, over the probes."""
        return np.abs(like_readings[:, PROBES * self.at_spot :]).max(axis=1, keepdims=True)

    def gain(self, fine: int, order: float) -> np.ndarray:
        """How many times larger the error in space should be on the level before `fine`."""
        return self.finer[fine] ** order


def _finer(nodes: tuple[int, int], before: tuple[int, int]) -> float:
    """Where the counts differ, the axis with more nodes is the one that has the error."""
    count, earlier = max(zip(nodes, before, strict=True))
    return (count - 2) / (earlier - 2)


def in_time(passes: np.ndarray, exercise: str) -> np.ndarray:
    """Extrapolated from the two passes along the first axis. One pass is left as it is."""
    return passes[-1] + CONVERGENCE[exercise].extrapolation * (passes[-1] - passes[0])


def estimate(histories: Sequence[Sequence[Level]]) -> list[Estimate]:
    """A history is the levels of one contract, the coarsest first."""
    alike = defaultdict(list)
    for index, levels in enumerate(histories):
        run, outcome = levels[-1]
        style = run.job.contract.option.exercise, convergence_of(run.job), run.job.staging is not None
        alike[*style, min(len(levels), _LEVELS_COMPARED), outcome.readings.shape].append(index)
    estimates: dict[int, Estimate] = {}
    for (exercise, rule, has_claim, count, _), indices in alike.items():
        with np.errstate(all="ignore"):
            ladders = _stack([[histories[index][level] for index in indices] for level in range(-count, 0)], exercise)
            method = _staged if has_claim else {"european": _smooth, "bermudan": _dated, "american": _free}[exercise]
            readings, space, time = (_alone if count == 1 else method)(ladders, rule)
            columns = [own.ravel().tolist() for own in (_SAFETY * space, _SAFETY * time, ladders.largest(readings))]
            if ladders.at_spot and count > 1:
                columns += _greeks(ladders, readings, exercise, has_claim)
        estimates |= zip(indices, map(Estimate, readings, *columns), strict=True)
    return [estimates[index] for index in range(len(histories))]


def _stack(levels: list[list[Level]], exercise: str) -> _Ladders:
    passes = np.array([[level.outcome.readings for level in own] for own in levels]).transpose(2, 0, 1, 3)
    grids = [[run.resolution.nodes for run, _ in own] for own in levels]
    finer = np.array([list(map(_finer, own, before)) for before, own in pairwise([grids[0], *grids])])[:, :, None]
    steps = np.array([[run.resolution.steps for run, _ in own] for own in levels], float)[:, :, None]
    at_spot = levels[0][0].outcome.grid is None
    readings = in_time(passes, exercise)
    if at_spot:
        readings[:, :, CLEARANCE:PROBES] = passes[-1, :, :, CLEARANCE:PROBES]
        if exercise == "american":
            few, many = passes[0, :, :, CLEARANCE], passes[-1, :, :, CLEARANCE]
            readings[:, :, CLEARANCE] = np.where(few * many > 0, np.sign(many) * np.minimum(abs(few), abs(many)), 0)
            # The coarser pass leaves ripples in the Greeks that are far from second order.
            readings[:, :, _GREEKS] = passes[-1, :, :, _GREEKS]
    return _Ladders(readings, passes[-1] - passes[0], finer, steps, at_spot)


Errors = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The best readings, and as columns their errors in space and in time."""


def _alone(ladders: _Ladders, rule: Convergence) -> Errors:
    unknown = np.full_like(ladders.steps[-1], np.inf)
    return ladders.readings[-1], unknown, unknown


def _smooth(ladders: _Ladders, rule: Convergence) -> Errors:
    largest, (few, many), (earlier, change) = ladders.largest, ladders.steps[-2:], ladders.time_changes[-2:]
    # With an error a/N² + b/N³, extrapolation leaves −b/6N³, and N² · time_change is −3a/4 − 7b/8N.
    b = (change * many**2 - earlier * few**2) / (0.875 * (1 / few - 1 / many))
    time = largest(b) / (6 * many**3)
    readings = ladders.readings + b / (6 * ladders.steps**3)
    gain = ladders.gain(-1, rule.space_order)
    believed = np.minimum(gain, _LARGEST_GAIN) - 1
    space = largest(readings[-1] - readings[-2]) / believed
    if not ladders.at_spot:
        return ladders.readings[-1], space, time
    # At a spot, extrapolate in space too. That gains a factor of ten or more, which a third level can show.
    best = readings[-1] + (readings[-1] - readings[-2]) / (gain - 1)
    if len(readings) == 3:
        before = readings[1] + (readings[1] - readings[0]) / (ladders.gain(1, rule.space_order) - 1)
        space = largest(best - before) / believed
    return best, space, time


def _left_of_earlier_error(ladders: _Ladders, change: np.ndarray, order: float) -> np.ndarray:
    """It cannot have fallen much faster than its order since this `change`, between the first two of three levels."""
    return 0.5 * change / (ladders.gain(1, order) - 1) / ladders.gain(2, order)


def _irregular_in_space(ladders: _Ladders, rule: Convergence) -> np.ndarray:
    largest, readings, gain = ladders.largest, ladders.readings, ladders.gain(-1, rule.space_order)
    space = largest(readings[-1] - readings[-2]) / (np.minimum(gain, _LARGEST_GAIN) - 1)
    if len(readings) == 3:
        space = np.maximum(space, _left_of_earlier_error(ladders, largest(readings[1] - readings[0]), rule.space_order))
    return space


def _dated(ladders: _Ladders, rule: Convergence) -> Errors:
    # Extrapolation removes most of a second-order error in time, and less than half of a first-order one.
    earlier, change = (ladders.largest(own) + 1e-300 for own in ladders.time_changes[-2:])
    order = np.log(earlier / change) / np.log(ladders.steps[-1] / ladders.steps[-2])
    time = change * (0.15 + 0.45 * np.clip(2 - order, 0.0, 1.0))
    return ladders.readings[-1], _BERMUDAN_SAFETY * _irregular_in_space(ladders, rule), _BERMUDAN_SAFETY * time


def _free(ladders: _Ladders, rule: Convergence) -> Errors:
    # Extrapolation leaves what is not of second order. That shows as N² · time_change differing between the levels.
    (earlier, change), ratio = ladders.time_changes[-2:], ladders.steps[-2] / ladders.steps[-1]
    time = 0.2 * ladders.largest(change - earlier * ratio**2) / (1 - ratio) + 0.02 * ladders.largest(change)
    return ladders.readings[-1], _irregular_in_space(ladders, rule), time


def _staged(ladders: _Ladders, rule: Convergence) -> Errors:
    """A claim's order depends on its corners and on how its steps are blurred, so three levels must bear it out."""
    readings, _, time = _free(ladders, rule)
    time = 0.5 * time  # The levels differ in their steps too, so the rest shows between them.
    if len(ladders.readings) < _LEVELS_COMPARED:
        return readings, np.full_like(time, np.inf), time
    before, last = (ladders.largest(change) + 1e-300 for change in np.diff(ladders.readings, axis=0))
    # The order that turns the first change into the second, were the levels equally far apart.
    apart = np.log(ladders.gain(1, 1.0)) + 1e-9
    stretched = (ladders.gain(2, 1.0) - 1) / (ladders.gain(1, 1.0) - 1 + 1e-9)
    order = np.clip(np.log(before * stretched / last + 1e-300) / apart, _LOWEST_ORDER, rule.space_order)
    gain = np.minimum(ladders.gain(2, 1.0) ** order, _LARGEST_GAIN) + 1e-9
    return readings, np.maximum(last / (gain - 1), 0.5 * before / (np.expm1(order * apart) * gain)), time


def _greeks(ladders: _Ladders, best: np.ndarray, exercise: str, has_claim: bool) -> list[list[Any]]:
    """The later fields of each `Estimate`. Allowances are wide, so the Greeks' orders are taken to be low."""
    coarse, fine = ladders.readings[-2:]
    order = 3.0 if exercise == "european" else 2.0
    gain = np.minimum(ladders.gain(-1, order), _LARGEST_GAIN)
    space = np.abs(fine - coarse) / (gain - 1)
    if exercise == "european" and not has_claim and len(ladders.readings) == 3:
        space = np.maximum(space, _left_of_earlier_error(ladders, np.abs(coarse - ladders.readings[0]), order))
    errors = _SAFETY * (space + np.abs(ladders.time_changes[-1]) / 3)
    columns = (
        best[:, _GREEKS],
        errors[:, _GREEKS],
        fine[:, CLEARANCE],
        coarse[:, CLEARANCE],
        fine[:, NEARBY_BEND],
        fine[:, CELL],
    )
    return [own.tolist() for own in columns]
