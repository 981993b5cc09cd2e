"""What an exercise boundary does to a price that neither the passes nor the levels need show.

Both errors are in proportion to the premium for early exercise. The constants are fitted against QdFp.
"""

import math

from ..planning.jobs import Run
from ..planning.ladders import is_aligned
from ..space.default.readout import PREMIUM
from .estimates import Estimate

_SPLITTING_ERROR, _LEFT_BY_EXTRAPOLATION = 0.03, 0.6
"""For each unit of premium and of Δt; and its share if the finer pass is relaxed more."""
_SHORT_STEP, _ORDER_IN_PROJECTIONS = 150.0, 1.7
"""Where nodes² / steps is below the first, a step spreads a correction over few cells, and that error fades."""
_SWING, _ALIGNED_SWING = 2.5, 12.0
"""For each unit of premium, over nodes². Across the grid the swings mostly average out; along it they do not."""
_ALIGNED_SAFETY = 2.0
"""On the differences between levels."""


def with_boundary_errors(run: Run, errors: Estimate) -> Estimate:
    if not run.job.terms.american or run.job.contract.region:
        return errors
    premium = float(errors.reading[PREMIUM])
    return errors._replace(
        space=_in_space(run, errors.space, premium), time=math.hypot(errors.time, premium * _splitting(run))
    )


def _in_space(run: Run, seen: float, premium: float) -> float:
    """The error swings with the boundary's place in its cell, so levels can agree by chance."""
    safety, swing = (_ALIGNED_SAFETY, _ALIGNED_SWING) if is_aligned(run.job) else (1.0, _SWING)
    return max(safety * seen, swing * premium / max(run.resolution.nodes) ** 2)


def _splitting(run: Run) -> float:
    """The multiplier lags behind the boundary. That error grows as the cells shrink, and opposes the scheme's."""
    (nodes, steps, _), (projections, fine, coarse) = run.resolution, run.job.splitting
    error = _SPLITTING_ERROR / (steps + _SHORT_STEP * (steps / max(nodes)) ** 2)
    return error * (2 / projections) ** _ORDER_IN_PROJECTIONS * (_LEFT_BY_EXTRAPOLATION if fine > coarse else 1.0)
