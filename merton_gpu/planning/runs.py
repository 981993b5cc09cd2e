"""A run: one grid for one job, with its passes through time, as the row of a table."""

from dataclasses import dataclass
from enum import IntEnum

from ..space.default.frame import NO_SHIFT, diffusion_law, shifts
from ..space.default.obstacle import RELAXATION
from ..space.default.tables import Contents, JumpPlan, Layout, Parameters
from ..space.discretisation import BAND_ROWS
from ..support.axes import MOST_AXES, ByAxis
from ..support.compiled import leaf
from . import tuning
from .tables import Job, Regularity

# In updates of one node by one step on two axes. On three each costs twice as much.
_COST_OF_PROJECTION = 1.25
"""With the step that it repeats."""
_COST_OF_PRODUCT = 0.25
_COST_OF_ADJOINT = 4
"""In passes: one forwards, one from the checkpoints, one back, and the sums."""
_FIELDS_OF_A_SCHEME = 11
"""With its results."""
_ROWS_OF_A_MATRIX = 12
_WIDEST_USUAL_BAND = 64


class Outcome(IntEnum):
    UNSOLVED = 0
    FINITE = 1
    NOT_FINITE = 2
    NO_MEMORY = 3
    """Even alone it did not fit."""


@dataclass(slots=True)
class Unresolved:
    """The errors that comparing levels would miss, from features that the grid does not resolve."""

    price: float
    delta: float
    gamma: float
    theta: float


@dataclass(slots=True)
class Series:
    """The sizes of its exponentials, if it has any."""

    steps: int
    rows: int
    """Of the clock."""
    products: int
    """With A, for each layer."""
    jump_products: int
    error: float
    """What the two series leave out."""
    degrees: float
    """The root of the sum of the steps' squared degrees. A step rounds in proportion to its degree."""


@dataclass(slots=True)
class Run:
    job: int
    level: int
    """Of refinement, from 0."""
    nodes: ByAxis[int]
    steps: int
    """For each share of a period, in the first pass. With exponentials, the intervals of a span."""
    passes: int
    """A second has twice the steps."""
    by_exponentials: bool
    is_mapped: bool
    """Whether its differences are `MAPPED`. Only an unsheared grid needs them, and ADI's θ is set for five points."""
    is_adjoint: bool
    projections: int
    """This and the next three are its `Splitting`."""
    relaxation: float
    coarse_relaxation: float
    jump_stride: int

    plan: JumpPlan
    series: Series
    unresolved: Unresolved
    stable_steps: float
    """The fewest over the whole life."""
    last_steps: int
    """In its last pass. With exponentials a period counts as one."""
    all_steps: int
    """A product with A counts as one."""
    work: float
    """In updates of one node by one step without jumps."""
    set_up_bytes: float
    working_bytes: float

    outcome: Outcome
    backend: int
    """Which of `outcomes.BACKENDS` has solved it."""


@leaf
def begin_run(run: Run, number: int, job: Job, model: Parameters, level: int) -> None:
    """For the job of that number. Its nodes and its steps are still to be set."""
    run.job, run.level, run.by_exponentials = number, level, job.by_exponentials
    run.nodes[2] = 1
    run.is_mapped = job.by_exponentials and model.unsheared
    run.passes = 1 if job.is_fixed or job.by_exponentials else 2
    without_exercise(run)
    if model.american:
        has_ridge = job.regularity >= Regularity.RIDGE  # Its stiffness suits one relaxation only.
        run.projections = tuning.ZOOMED_PROJECTIONS if job.zoom < 1 else tuning.PROJECTIONS
        run.relaxation = RELAXATION if job.is_fixed or has_ridge else tuning.FINE_RELAXATION
        run.coarse_relaxation = RELAXATION
        if 0 < model.jumps < tuning.FEW_JUMPS and not job.is_fixed:
            run.jump_stride = tuning.RIDGE_JUMP_STRIDE if has_ridge else tuning.JUMP_STRIDE


@leaf
def without_exercise(run: Run) -> None:
    """Between the dates."""
    run.projections, run.relaxation, run.coarse_relaxation, run.jump_stride = 0, 1.0, 1.0, 1


@leaf
def most_nodes(run: Run) -> int:
    """Where the counts differ, the axis with more nodes is the one that has the error."""
    most = 0
    for k in range(MOST_AXES):
        most = max(most, run.nodes[k])
    return most


@leaf
def stable_steps(model: Parameters, layout: Layout, axis: int, cell: float, jump_step: float) -> float:
    """Equal steps that keep λΔt ≤ `jump_step` and |r| Δt ≤ ½ and, where convection along the axis outweighs diffusion,
    move it a cell at most."""
    variance = diffusion_law(model, layout.shear, NO_SHIFT).variance[axis]
    speed = abs(shifts(model, layout)[axis]) + 1e-300
    discounting = 2 * abs(model.rate) * layout.is_discounted
    return max(model.jumps / jump_step, speed / max(cell, 0.5 * variance / speed), discounting)


def work_of_product(axes: int, nodes: float) -> float:
    return _COST_OF_PRODUCT * (axes - 1) * nodes


_work_of_product = leaf(work_of_product)


@leaf
def count_work(run: Run, job: Job, contents: Contents) -> None:
    """And its steps and, roughly, its memory; once all else is planned."""
    plan, nodes, mesh, given = run.plan, 1.0, 1.0, 0.0
    rows = BAND_ROWS * max(contents.intervals.end - contents.intervals.start, 1)
    rows += _ROWS_OF_A_MATRIX * (contents.matrices.end - contents.matrices.start)
    axes = job.inputs.axes
    for k in range(axes):
        count, size = run.nodes[k], plan.mesh[k].size if k < 2 else 0
        nodes, mesh = nodes * count, mesh * size
        given += (
            count * (rows + plan.points * max(min(count, _WIDEST_USUAL_BAND), count / 2)) + _ROWS_OF_A_MATRIX * size
        )
    if run.by_exponentials:
        run.last_steps, run.all_steps = job.periods.end - job.periods.start, run.series.products
        per_step = _work_of_product(axes, nodes) + run.series.jump_products / run.all_steps * plan.cost
    else:
        run.last_steps = run.passes * run.steps * job.script.shares
        run.all_steps = run.last_steps * (run.passes + 1) // 2
        per_step = (axes - 1) * nodes * max(_COST_OF_PROJECTION * run.projections, 1.0) + plan.cost / run.jump_stride
    run.all_steps *= _COST_OF_ADJOINT if run.is_adjoint else 1
    run.work = per_step * run.all_steps * job.script.layers
    run.set_up_bytes = 8 * (
        (1 + run.is_adjoint) * (given + mesh) + (1 + contents.loaded_fields) * nodes + 5 * run.all_steps
    )
    fields = job.script.registers + job.script.layers + _FIELDS_OF_A_SCHEME
    run.working_bytes = 8 * (fields * nodes + (1 + run.is_adjoint) * (2 * given + 5 * mesh))
