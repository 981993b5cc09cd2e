"""The errors of a solve's Greeks: what comparing its levels shows, and what the levels share."""

import math

from ..planning.jobs import Hidden, Job, Run
from .estimates import Estimate
from .greeks import Greeks, excesses

DISTRUST = 5.0
"""Greeks that miss their allowances may be far from their order, so their estimate assumes the first."""
_WARINESS = 3.0
"""Once a European's Greeks converge they are far inside their allowances. Within this factor they may have yet to."""
_DEGENERATE, _ROUGHNESS = 0.02, 4.0
"""Where the diffusion across some line is below this share of a price's spread, the Greeks have steps, and converge
at no order. Their errors then count this many times."""
_GAMMA_JUMP = 1.5
"""A bound, as a multiple of the gamma a few cells away."""

Judged = tuple[Greeks, tuple[float, float, float]]
"""The errors, and those of delta, gamma and theta over their allowances."""


def greek_errors(run: Run, errors: Estimate, hidden: Hidden, blurred: float, tol: float) -> Judged:
    """`run` is the finest level. Levels may agree on the wrong side of an exercise boundary, by `blurred` cells."""
    job, plan = run.job, run.plan
    slope, bend = hidden.slope + math.sqrt(plan.error * plan.bend_error), hidden.bend + plan.bend_error
    if blurred:
        slope, bend = slope + blurred * errors.cell * errors.nearby_bend, bend + _GAMMA_JUMP * errors.nearby_bend
    values, unseen = (
        Greeks.of(errors.greeks, job.contract, job.terms.swapped),
        (slope, slope, bend, bend, bend, hidden.theta),
    )
    roughness = _ROUGHNESS if _is_degenerate(job) else 1.0

    def judged(distrust: float) -> Judged:
        own = [distrust * roughness * seen + more for seen, more in zip(errors.greek_errors, unseen, strict=True)]
        own_errors = Greeks.of(own, job.contract, job.terms.swapped)
        return own_errors, excesses(values, own_errors, job.contract, tol / job.contract.share)

    trusting, is_wary = judged(1.0), not (job.terms.early or job.staging)
    worst = max(trusting[1])
    if is_wary and _WARINESS * worst > 1:
        worst = max(judged(_WARINESS)[1])
    return trusting if worst <= 1 else judged(DISTRUST)


def _is_degenerate(job: Job) -> bool:
    """Whether the diffusion leaves some direction of the prices all but unblurred."""
    terms = job.terms
    assets = (
        (terms.amount1, terms.deviation1, terms.jump_mean1, terms.jump_vol1),
        (terms.amount2, terms.deviation2, terms.jump_mean2, terms.jump_vol2),
    )
    moving = [
        (own, math.sqrt(own**2 + terms.jumps * (mean**2 + vol**2))) for amount, own, mean, vol in assets if amount
    ]
    across = math.sqrt(1 - abs(terms.rho)) if len(moving) == 2 else 1.0
    return bool(moving) and across * min(own for own, _ in moving) < _DEGENERATE * max(whole for _, whole in moving)
