"""The nodes and steps of each level. They come from short ladders, so that unlike contracts fall into few batches."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from . import tuning
from .jobs import Job, Resolution, Run, fewest_steps, plan_runs

NODES = (10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024)
STEPS = tuple(base << doubling for doubling in range(15) for base in (4, 6))
_STAGED_STEPS = (1, 2, 3, *STEPS)
"""In each stretch of a claim."""


class Wish(NamedTuple):
    """For a level. `grant` rounds its steps up, and makes them stable."""

    job: Job
    nodes: tuple[int, int]
    steps: float
    level: int


def _rung(ladder: Sequence[int], at_least: float) -> int:
    return ladder[min(bisect_left(ladder, at_least), len(ladder) - 1)]


def _below(ladder: Sequence[int], value: int, rungs: int) -> int:
    return ladder[max(ladder.index(value) - rungs, 0)]


def first_levels(job: Job) -> list[Wish]:
    """Two or three, the coarsest first."""
    if job.staging:
        return _staged_levels(job)
    grids = _first_grids(job)
    many = _rung(STEPS, _first_steps(job, max(grids[-1])))
    rungs = 2 if job.terms.american and many >= tuning.WIDE_AMERICAN_STEPS else 1
    steps = [_below(STEPS, many, rungs)] * (len(grids) - 1) + [many]
    return [Wish(job, grid, steps[level], level) for level, grid in enumerate(grids)]


def _staged_levels(job: Job, least_nodes: float = 0.0) -> list[Wish]:
    """Always three, finer in space and time alike, so that the estimate can see the order."""
    assert job.staging is not None
    wanted = job.layout.nodes1, job.layout.nodes2
    most = _rung(NODES, min(max(*wanted, least_nodes, tuning.FEWEST_NODES), tuning.MOST_FIRST_NODES))
    steps = (
        tuning.STAGED_STEPS
        * (tuning.USUAL_TOLERANCE / job.staging.tol) ** 0.25
        / (len(job.dates) - 1) ** tuning.STAGED_STEPS_POWER
    )
    if job.terms.american:
        steps = max(steps, most / tuning.AMERICAN_NODES_PER_STEP / (len(job.dates) - 1) ** 0.5)
    many = _rung(_STAGED_STEPS, min(max(steps, tuning.FEWEST_STAGED_STEPS), tuning.MOST_FIRST_STEPS))
    wishes = []
    for level in range(3):
        count1, count2 = (_below(NODES, most, 4 - 2 * level) if own else NODES[0] for own in wanted)
        wishes.append(Wish(job, (count1, count2), _below(_STAGED_STEPS, many, 2 - level), level))
    return wishes


def is_aligned(job: Job) -> bool:
    """Whether it is a plain American at a spot whose exercise boundary lies nearly along a line of nodes."""
    fewest, most = sorted((job.layout.nodes1, job.layout.nodes2))
    return job.terms.american and not (job.contract.region or job.staging) and fewest <= tuning.SQUARE_ASPECT * most


def _first_grids(job: Job) -> list[tuple[int, int]]:
    """Square, unless an axis needs far fewer nodes. Levels are two rungs apart."""
    wanted = job.layout.nodes1, job.layout.nodes2
    most, levels = max(wanted), 2
    if job.contract.region:
        most *= tuning.REGION_NODES
    elif not job.terms.early and (most > tuning.TWO_LEVEL_NODES or job.terms.parity):
        # A third level lets the extrapolated price be trusted, which needs fewer nodes.
        most, levels = max(tuning.THREE_LEVEL_NODES * most**tuning.THREE_LEVEL_POWER, tuning.TWO_LEVEL_NODES), 3
    elif is_aligned(job):
        most, levels = max(tuning.ALIGNED_NODES * most, tuning.TWO_LEVEL_NODES), 3
    most = _rung(NODES, min(max(most, tuning.FEWEST_NODES), tuning.MOST_FIRST_NODES))
    half = max(_below(NODES, most, 3), min(most, 16 * levels))
    count1, count2 = (
        most if own > tuning.SQUARE_ASPECT * max(wanted) else half if own else 8 * levels for own in wanted
    )
    return [
        _without_idle_nodes(job, _below(NODES, count1, down), _below(NODES, count2, down))
        for down in range(2 * levels - 2, -1, -2)
    ]


def _without_idle_nodes(job: Job, count1: int, count2: int) -> tuple[int, int]:
    """An American on one asset is the same all along the other's axis, and has many steps to save on."""
    if not job.terms.american or all(job.contract.matters) or job.contract.region:
        return count1, count2
    return count1 if job.layout.nodes1 else NODES[0], count2 if job.layout.nodes2 else NODES[0]


def _first_steps(job: Job, nodes: int) -> float:
    if job.terms.american:
        nodes_per_step = tuning.RIDGE_NODES_PER_STEP if job.layout.has_ridge else tuning.AMERICAN_NODES_PER_STEP
    elif job.terms.early or job.contract.option.maturity <= tuning.SHORT_MATURITY:
        nodes_per_step = tuning.RIPPLED_NODES_PER_STEP
    else:
        nodes_per_step = tuning.NODES_PER_STEP
    steps = min(max(job.layout.steps, nodes / nodes_per_step), tuning.MOST_FIRST_STEPS)
    return max(steps, tuning.FEWEST_STEPS, tuning.STEPS_PER_DATE * (len(job.dates) - 1))


def focused_levels(job: Job) -> list[Wish]:
    """The first two of a job whose grid has been drawn in, and so has more to cover in ξ."""
    if job.staging:
        return _staged_levels(job, tuning.FOCUSED_NODES * job.focus**-tuning.FOCUSED_NODES_POWER)
    *_, finest = first_levels(job)
    most = _rung(NODES, max(*finest.nodes, tuning.FOCUSED_NODES * job.focus**-tuning.FOCUSED_NODES_POWER))
    count1, count2 = most if job.layout.nodes1 else finest.nodes[0], most if job.layout.nodes2 else finest.nodes[1]
    steps = _rung(STEPS, max(finest.steps, most / tuning.FOCUSED_NODES_PER_STEP))
    coarser = _below(NODES, count1, 2), _below(NODES, count2, 2)
    return [Wish(job, coarser, _below(STEPS, steps, 1), 0), Wish(job, (count1, count2), steps, 1)]


def next_level(run: Run, finer: float, shorter: float) -> Wish:
    """With about that many times the nodes and the steps. Both always grow, so that the estimate sees both errors."""
    nodes, steps, level = run.resolution
    if run.job.staging:  # The estimate takes space and time to keep pace.
        finer = min(max(finer**tuning.AMERICAN_GROWTH_POWER, tuning.LEAST_AMERICAN_GROWTH), tuning.MOST_NODE_GROWTH)
        moving = zip(nodes, (run.job.layout.nodes1, run.job.layout.nodes2), strict=True)
        count1, count2 = (_rung(NODES, finer * count) if moves else count for count, moves in moving)
        return Wish(
            run.job, (count1, count2), steps * min(max(shorter, 0.9 * finer), tuning.MOST_STEP_GROWTH), level + 1
        )
    if run.job.terms.american:
        is_oblique = not (run.job.layout.has_ridge or is_aligned(run.job) or run.job.contract.region)
        least = tuning.LEAST_OBLIQUE_GROWTH if is_oblique else tuning.LEAST_AMERICAN_GROWTH
        finer, shorter = (max(own**tuning.AMERICAN_GROWTH_POWER, least) for own in (finer, shorter))
        shorter = max(shorter, min(finer, tuning.MOST_NODE_GROWTH))
    count1, count2 = (_rung(NODES, max(min(finer, tuning.MOST_NODE_GROWTH) * count, count + 1)) for count in nodes)
    return Wish(run.job, _without_idle_nodes(run.job, count1, count2), _grown(steps, shorter), level + 1)


def with_more_steps(run: Run, shorter: float) -> Wish:
    """To take the place of this level."""
    nodes, steps, level = run.resolution
    return Wish(run.job, nodes, _grown(steps, shorter), level)


def _grown(steps: int, shorter: float) -> float:
    return max(min(shorter, tuning.MOST_STEP_GROWTH) * steps, steps + 1)


def grant(wishes: Sequence[Sequence[Wish]], dtype: str) -> list[list[Run]]:
    """For each job, its levels. The last has more steps than those before, which share theirs."""
    flat = [wish for own in wishes for wish in own]
    if not flat:
        return [[] for _ in wishes]
    jobs = [wish.job for wish in flat]
    stable = iter(fewest_steps(jobs, [wish.nodes for wish in flat], tuning.LARGEST_JUMP_STEP))
    resolutions = []
    for own in filter(None, wishes):
        if own[0].job.staging:
            resolutions += _staged_resolutions(own, [next(stable) for _ in own])
            continue
        *earlier, many = (_rung(STEPS, max(wish.steps, next(stable))) for wish in own)
        few = max([*earlier, _below(STEPS, many, 2 if own[0].job.terms.american else 1)])
        steps = [few] * len(earlier) + [_rung(STEPS, max(many, few + bool(earlier)))]
        resolutions += [Resolution(wish.nodes, count, wish.level) for wish, count in zip(own, steps, strict=True)]
    runs = iter(plan_runs(jobs, resolutions, dtype, extrapolate=True))
    return [list(islice(runs, len(own))) for own in wishes]


def _staged_resolutions(wishes: Sequence[Wish], stable: Sequence[float]) -> list[Resolution]:
    """`stable` counts steps over the whole life. The last level has more than the one before."""
    job, resolutions, steps = wishes[0].job, [], 0
    assert job.staging is not None
    longest = max(
        (end - start) / share for (start, end), share in zip(pairwise(job.dates), job.staging.steps, strict=True)
    )
    for wish, least in zip(wishes, stable, strict=True):
        steps = _rung(_STAGED_STEPS, max(wish.steps, least * longest, steps + (wish is wishes[-1])))
        resolutions.append(Resolution(wish.nodes, steps, wish.level))
    return resolutions
