"""The nodes and steps of the refinement levels: a geometric sequence, rounded to sizes that suit the back ends.

Solves by a scheme at a spot are rounded to the short list `NODES`, so that unlike contracts share batches. The others
seldom could, and their finest level is only rounded up to the CPU kernels' vector length.
"""

import math

import numpy as np

from ..space.default.frame import largest_rho, moving_assets
from ..space.default.tables import Layout, Parameters
from ..support.compiled import any_int, leaf
from ..support.records import Table
from . import tuning
from .runs import Run, begin_run, most_nodes
from .tables import Job, Regularity

NODES = np.array([8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024])
STEPS = np.array([1, 2, 3, *(base << doubling for doubling in range(15) for base in (4, 6))])
LEVELS = 3
"""The fewest that show an order."""
_VECTOR = 8


@leaf
def rung(sizes: np.ndarray, at_least: float, below: int) -> int:
    """The first of the `sizes` that is large enough, or else the last; and then so many `below` that."""
    index = 0
    while index < len(sizes) - 1 and sizes[index] < at_least:
        index += 1
    return sizes[max(index - below, 0)]


@leaf
def _rounded_up(nodes: float, is_listed: bool) -> int:
    return rung(NODES, nodes, any_int(0)) if is_listed else min(_VECTOR * math.ceil(nodes / _VECTOR), NODES[-1])


@leaf
def _rounded(nodes: float, is_listed: bool, multiple: int) -> int:
    lower, upper = rung(NODES, nodes, any_int(1)), rung(NODES, nodes, any_int(0))
    return (
        (lower if nodes - lower < upper - nodes else upper)
        if is_listed
        else max(multiple * round(nodes / multiple), NODES[0])
    )


@leaf
def _set_nodes(run: Run, model: Parameters, axis: int, count: int) -> None:
    """Along the axis of an asset that does not matter, the value is constant. Some axis is always refined."""
    is_idle = not (model.assets[axis].moves or (model.has_region and not model.has_points))
    for asset in model.assets:
        if is_idle and asset.moves:
            count = NODES[0]
    run.nodes[axis] = count


@leaf
def first_levels(number: int, job: Job, model: Parameters, layout: Layout, fewer: int, runs: Table[Run]) -> None:
    """Fill three runs for the job of that number, the coarsest first, and all `fewer` rungs below the guess."""
    is_listed, guess = not (job.by_exponentials or model.has_region), 0.0
    for plan in layout.axes:
        guess = max(guess, plan.nodes)
    if job.by_exponentials:
        finest, steps = _guess_for_exponentials(job, model, layout, guess)
        ratio, last_rungs, first_rungs, fewer_steps = tuning.EXPONENTIAL_RATIO, 2, 2, 0
    else:
        finest, steps = _guess_for_scheme(job, model, layout, guess)
        is_wide = model.american and rung(STEPS, steps, any_int(0)) >= tuning.WIDE_AMERICAN_STEPS
        ratio, last_rungs, first_rungs, fewer_steps = tuning.LEVEL_RATIO, 1 + is_wide, 1, fewer
    for level in range(LEVELS):
        run, down = runs[level], LEVELS - 1 - level
        begin_run(run, number, job, model, level)
        run.steps = rung(STEPS, steps, fewer_steps + (down > 0) * last_rungs + (down > 1) * first_rungs)
        for k in range(model.axes):
            count = finest if job.by_exponentials else _share_of_nodes(job, layout.axes[k].nodes, guess, finest)
            count = (
                rung(NODES, count, fewer) if is_listed else _rounded_up(count / tuning.LEAST_GROWTH**fewer, is_listed)
            )
            _set_nodes(run, model, k, _rounded(count / ratio**down, is_listed, 4 if run.is_mapped else 2))


@leaf
def _guess_for_scheme(job: Job, model: Parameters, layout: Layout, guess: float) -> tuple[float, float]:
    """The nodes and the steps of the finest level."""
    ladder, is_smooth = tuning.LADDERS[job.regularity], job.regularity == Regularity.SMOOTH
    nodes, per_step = guess * (1.0 if model.has_region else ladder.nodes), ladder.nodes_per_step
    if is_smooth and not model.has_region:
        nodes = min(nodes, tuning.EXTRAPOLATED_NODES * nodes**tuning.EXTRAPOLATED_POWER)
    if is_smooth and job.inputs.maturity <= tuning.SHORT_MATURITY:
        per_step = tuning.SHORT_NODES_PER_STEP
    nodes = min(max(nodes, tuning.FEWEST_NODES), tuning.MOST_FIRST_NODES)
    if job.zoom < 1:  # A grid that is drawn in has more to cover in ξ.
        nodes = max(nodes, tuning.ZOOMED_NODES * job.zoom**-tuning.ZOOMED_NODES_POWER)
        per_step = tuning.ZOOMED_NODES_PER_STEP
    most = rung(NODES, nodes, any_int(0)) if guess else tuning.FLAT_NODES
    steps = min(max(layout.steps, most / per_step, tuning.FEWEST_STEPS), tuning.MOST_FIRST_STEPS)
    return nodes, max(steps / job.script.shares**ladder.period_power, STEPS[1])


@leaf
def _share_of_nodes(job: Job, own: float, guess: float, finest: float) -> float:
    """For an axis with its `own` guess. The grid is square, unless an axis needs far fewer."""
    if not own:
        return tuning.FLAT_NODES
    if own > tuning.SQUARE_ASPECT * guess or job.zoom < 1:
        return finest
    return max(rung(NODES, finest, any_int(3)), min(finest, tuning.FEWEST_NODES + _VECTOR))


@leaf
def _guess_for_exponentials(job: Job, model: Parameters, layout: Layout, guess: float) -> tuple[float, float]:
    """The nodes of the finest level, and its intervals between jump products. Those fall as the square of the cells,
    so that all errors fall alike."""
    has_corner = int(layout.axes[0].is_fixed) + int(layout.axes[1].is_fixed) + int(layout.axes[2].is_fixed) >= 2
    across = max(1 - largest_rho(model) ** 2, tuning.CORNER_WIDTH**2) if has_corner else 1.0
    # With one asset that matters, few nodes would save next to nothing.
    is_tight = model.unsheared and moving_assets(model) >= 2
    nodes, of_guess, of_tol, fewest = tuning.TIGHT_GUESS if is_tight else tuning.WIDE_GUESS
    nodes *= guess**of_guess * (10 * tuning.USUAL_TOLERANCE / layout.tol) ** of_tol / across**tuning.CORNER_POWER
    if is_tight:
        nodes *= tuning.REGION_NODES if model.has_region else 1.0
        deviation = math.inf
        for asset in model.assets:
            deviation = max(min(deviation, asset.deviation), tuning.USUAL_DEVIATION) if asset.moves else deviation
        nodes *= (tuning.USUAL_DEVIATION / deviation) ** (tuning.SURVIVAL_POWER * max(1 - model.cash, 0.0))
    paying = min(job.periods.end - job.periods.start, tuning.MOST_PAYING)
    nodes *= paying ** (tuning.PAYING_POWER * min(model.cash, 1.0))
    local = tuning.LESSER_LOCAL_NODES if is_tight and model.cash < 1 else tuning.LOCAL_NODES
    nodes *= max(local * job.inputs.claim.has_local_vol, tuning.CALLABLE_NODES * model.has_choices, 1.0)
    least = fewest * (local if job.inputs.claim.has_local_vol and not is_tight else 1.0)
    intervals = (
        tuning.JUMP_INTERVALS * math.sqrt(model.jumps / layout.tol) / max(job.script.spans, tuning.SPANS_IN_A_LIFE)
    )
    return min(max(nodes, least), tuning.MOST_FIRST_NODES), max(intervals, tuning.FEWEST_JUMP_INTERVALS)


@leaf
def next_level(last: Run, job: Job, model: Parameters, finer: float, shorter: float, run: Run) -> None:
    """For errors that ask for that many times the nodes and the steps. Both grow, so that the estimate sees both."""
    begin_run(run, last.job, job, model, last.level + 1)
    least = tuning.LEAST_GROWTH if job.by_exponentials else tuning.LADDERS[job.regularity].least_growth
    least = least if last.level < LEVELS else tuning.LEAST_LATER_GROWTH
    finer = min(max(finer**tuning.GROWTH_POWER, least), tuning.MOST_NODE_GROWTH)
    if job.by_exponentials:
        shorter = finer**2
    elif job.regularity != Regularity.SMOOTH:  # Ripples from discontinuities need the steps to keep pace.
        shorter = max(shorter**tuning.GROWTH_POWER, finer)
    run.steps = _more_steps(last.steps, shorter)
    for k in range(model.axes):
        count = most_nodes(last) if job.by_exponentials else last.nodes[k]
        _set_nodes(run, model, k, _rounded_up(max(finer * count, count + 1), not job.by_exponentials))


@leaf
def with_more_steps(last: Run, job: Job, model: Parameters, shorter: float, run: Run) -> None:
    """To take the place of that level."""
    begin_run(run, last.job, job, model, last.level)
    run.steps = _more_steps(last.steps, shorter)
    for k in range(model.axes):
        run.nodes[k] = last.nodes[k]


@leaf
def _more_steps(steps: int, shorter: float) -> int:
    return rung(STEPS, max(min(shorter, tuning.MOST_STEP_GROWTH) * steps, steps + 1), any_int(0))


@leaf
def make_stable(levels: Table[Run], longest_share: float) -> None:
    """Raise the steps of a job's new levels until each is stable, given the most of the life that a period has for
    each of its shares. They never fall, stay near the last level's, and the last has more than the one before."""
    before, last = 0, max(levels[-1].steps, levels[-1].stable_steps * longest_share)
    for index in range(len(levels)):
        run, down = levels[index], len(levels) - 1 - index
        near_last = 0 if run.by_exponentials else rung(STEPS, last, down + 1)
        least = max(run.steps, run.stable_steps * longest_share, near_last, before + (down == 0))
        before = run.steps = rung(STEPS, least, any_int(0))
