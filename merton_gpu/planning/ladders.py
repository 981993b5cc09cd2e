"""The nodes and steps of each refinement level, from short ladders, so that unlike contracts share batches."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

from . import tuning
from .exponential import Periods
from .job import Job, period_ends
from .regularity import Regularity
from .runs import Resolution, Run, fewest_steps, grids_of, plan_runs

NODES = (8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024)
STEPS = (1, 2, 3, *(base << doubling for doubling in range(15) for base in (4, 6)))
_TWO_RUNGS = 1.6
"""The mean ratio of entries of `NODES` that are two apart."""
LEVELS = 3
"""The fewest that show an order."""


class Request(NamedTuple):
    """For a level. `runs_for` rounds its steps up, and makes them stable."""

    job: Job
    nodes: tuple[int, int]
    steps: float
    level: int


def _rung(ladder: Sequence[int], at_least: float) -> int:
    return ladder[min(bisect_left(ladder, at_least), len(ladder) - 1)]


def _below(ladder: Sequence[int], value: int, rungs: int) -> int:
    return ladder[max(ladder.index(value) - rungs, 0)]


def first_levels(job: Job, fewer: int = 0) -> list[Request]:
    """The coarsest first, and all `fewer` rungs below the guess. They are two rungs apart in space, and one or two
    in time."""
    if job.periods:
        return _first_exponential_levels(job, job.periods, fewer)
    guess, finest = tuning.FIRST_LEVELS[job.regularity.name], _first_nodes(job)
    per_step = tuning.ZOOMED_NODES_PER_STEP if job.zoom < 1 else guess.nodes_per_step
    if job.contract.option.maturity <= tuning.SHORT_MATURITY and job.regularity is Regularity.SMOOTH:
        per_step = tuning.SHORT_NODES_PER_STEP
    steps = min(max(job.layout.steps, max(finest) / per_step, tuning.FEWEST_STEPS), tuning.MOST_FIRST_STEPS)
    steps = _rung(STEPS, max(steps / sum(job.shares) ** guess.period_power, STEPS[1]))
    rungs = 2 if job.parameters.american and steps >= tuning.WIDE_AMERICAN_STEPS else 1
    requests = [Request(job, *own) for own in _down_the_ladders(finest, steps, rungs, fewer)]
    if job.contract.region and finest[0] == finest[1] and not fewer:
        return [own._replace(nodes=_for_surface(job, LEVELS - 1 - own.level)) for own in requests]
    return requests


@cache
def _down_the_ladders(finest: tuple[int, int], steps: int, rungs: int, fewer: int) -> list[Resolution]:
    """The steps of the finest two levels are `rungs` apart."""
    return [
        Resolution(
            (_below(NODES, finest[0], 2 * down + fewer), _below(NODES, finest[1], 2 * down + fewer)),
            _below(STEPS, steps, fewer + (rungs + down - 1 if down else 0)),
            level,
        )
        for level, down in enumerate(reversed(range(LEVELS)))
    ]


def _for_surface(job: Job, down: int) -> tuple[int, int]:
    """A surface shares no batch, so its nodes need not be on the ladder."""
    guess = tuning.REGION_NODES * max(job.layout.nodes1, job.layout.nodes2)
    finest, _ = _square_grid(job, min(max(guess, tuning.FEWEST_NODES), tuning.MOST_FIRST_NODES))
    count = 2 * round(finest / _TWO_RUNGS**down / 2)
    return count, count


def _first_exponential_levels(job: Job, periods: Periods, fewer: int) -> list[Request]:
    """The intervals between jump products fall as the square of the cells, so that all errors fall alike."""
    finest = max(_exponential_nodes(job), tuning.USUAL_NODES) * (tuning.LOCAL_NODES if periods.is_local else 1.0)
    finest = min(finest, tuning.MOST_FIRST_NODES) / tuning.LEAST_GROWTH**fewer
    finest = max(_square_grid(job, finest))
    intervals = tuning.JUMP_INTERVALS * math.sqrt(periods.jumps / job.layout.tol)
    steps = _rung(STEPS, max(intervals / max(periods.spans, tuning.SPANS_IN_A_LIFE), tuning.FEWEST_JUMP_INTERVALS))
    requests = []
    for level in range(LEVELS):
        down = LEVELS - 1 - level
        nodes = 2 * round(finest / tuning.LEVEL_RATIO**down / 2)
        requests.append(Request(job, _without_idle_nodes(job, nodes, nodes), _below(STEPS, steps, 2 * down), level))
    return requests


def _exponential_nodes(job: Job) -> float:
    layout = job.layout
    across = max(1 - job.parameters.rho**2, tuning.CORNER_WIDTH**2) if layout.is_fixed1 and layout.is_fixed2 else 1.0
    growth = (10 * tuning.USUAL_TOLERANCE / layout.tol) ** 0.1 * (1 + job.parameters.cash) ** tuning.CASH_POWER
    return (
        tuning.EXPONENTIAL_NODES * math.sqrt(max(layout.nodes1, layout.nodes2)) * growth / across**tuning.CORNER_POWER
    )


def _square_grid(job: Job, nodes: float) -> tuple[int, int]:
    """The next multiple of 8, the CPU kernels' vector length. For solves that seldom share a batch."""
    count = min(NODES[0] * math.ceil(nodes / NODES[0]), NODES[-1])
    return _without_idle_nodes(job, count, count)


def _first_nodes(job: Job) -> tuple[int, int]:
    """Square, unless an axis needs far fewer nodes."""
    wanted = job.layout.nodes1, job.layout.nodes2
    most = max(wanted) * (
        tuning.REGION_NODES if job.contract.region else tuning.FIRST_LEVELS[job.regularity.name].nodes
    )
    if job.regularity is Regularity.SMOOTH and not job.contract.region:  # Extrapolation in space needs fewer.
        most = min(most, tuning.EXTRAPOLATED_NODES * most**tuning.EXTRAPOLATED_POWER)
    most = min(max(most, tuning.FEWEST_NODES), tuning.MOST_FIRST_NODES)
    if job.zoom < 1:  # A grid that is drawn in has more to cover in ξ.
        most = max(most, tuning.ZOOMED_NODES * job.zoom**-tuning.ZOOMED_NODES_POWER)
    most = _rung(NODES, most)
    half = most if job.zoom < 1 else max(_below(NODES, most, 3), min(most, tuning.FEWEST_NODES + 8))
    count1, count2 = (
        most if own > tuning.SQUARE_ASPECT * max(wanted) else half if own else tuning.FLAT_NODES for own in wanted
    )
    return _without_idle_nodes(job, count1, count2)


def _without_idle_nodes(job: Job, count1: int, count2: int) -> tuple[int, int]:
    """Along the axis of an asset that does not matter, the value is constant. One axis is always refined."""
    if job.contract.region or not (job.parameters.moves1 or job.parameters.moves2):
        return count1, count2
    return count1 if job.parameters.moves1 else NODES[0], count2 if job.parameters.moves2 else NODES[0]


def next_level(run: Run, finer: float, shorter: float) -> Request:
    """For errors that ask for that many times the nodes and the steps. Both grow, so that the estimate sees both."""
    (nodes, steps, level), job = run.resolution, run.job
    if job.periods:
        finer = min(max(finer, tuning.LEAST_GROWTH), tuning.MOST_NODE_GROWTH)
        grown = finer**2 * steps * (tuning.LOCAL_STEPS if job.periods.is_local else 1.0)
        return Request(job, _square_grid(job, finer * max(nodes)), max(grown, steps + 1), level + 1)
    least = tuning.FIRST_LEVELS[job.regularity.name].least_growth if level < LEVELS else tuning.LEAST_LATER_GROWTH
    finer = min(max(finer**tuning.GROWTH_POWER, least), tuning.MOST_NODE_GROWTH)
    if job.regularity is not Regularity.SMOOTH:  # Ripples from discontinuities need the steps to keep pace.
        shorter = max(shorter**tuning.GROWTH_POWER, finer)
    count1, count2 = (_rung(NODES, max(finer * count, count + 1)) for count in nodes)
    return Request(job, _without_idle_nodes(job, count1, count2), _grown(steps, shorter), level + 1)


def with_more_steps(run: Run, shorter: float) -> Request:
    """To take the place of this level."""
    nodes, steps, level = run.resolution
    return Request(run.job, nodes, _grown(steps, shorter), level)


def _grown(steps: int, shorter: float) -> float:
    return max(min(shorter, tuning.MOST_STEP_GROWTH) * steps, steps + 1)


def _longest_share(job: Job) -> float:
    """Of the life: the most that a period has for each of its shares of the steps."""
    if len(job.shares) == 1:
        return 1 / job.shares[0]
    periods = zip(pairwise(period_ends(job.dates)), job.shares, strict=True)
    return max((end - start) / share for (start, end), share in periods)


@lru_cache(1024)
def _rising(wanted: tuple[int, ...], may_be_far_apart: bool) -> list[int]:
    """At least those steps. They never fall, and the last level has more than the one before."""
    found = [0]
    for down, least in zip(reversed(range(len(wanted))), wanted, strict=True):
        near_last = 0 if may_be_far_apart else _below(STEPS, wanted[-1], down + 1)
        found.append(_rung(STEPS, max(least, near_last, found[-1] + (not down))))
    return found[1:]


def runs_for(requests: Sequence[Sequence[Request]], dtype: str) -> list[list[Run]]:
    """For each job, its levels. The last has more steps than the one before."""
    flat = [request for own in requests for request in own]
    if not flat:
        return [[] for _ in requests]
    jobs = [request.job for request in flat]
    grids, resolutions = grids_of(jobs, [request.nodes for request in flat]), []
    stable = iter(fewest_steps(jobs, grids, tuning.LARGEST_JUMP_STEP))
    for own in filter(None, requests):
        job = own[0].job
        longest = 0.0 if job.periods else _longest_share(job)
        wanted = tuple([_rung(STEPS, max(request.steps, next(stable) * longest)) for request in own])
        for request, steps in zip(own, _rising(wanted, bool(job.periods)), strict=True):
            resolutions.append(Resolution(request.nodes, steps, request.level))
    runs = iter(plan_runs(jobs, resolutions, grids, dtype, extrapolate=True))
    return [list(islice(runs, len(own))) for own in requests]
