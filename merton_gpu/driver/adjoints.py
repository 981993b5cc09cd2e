"""Derivatives of a part's price by the model's inputs, from the adjoint on the levels that priced it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..local_vol import LocalVol
from ..model import INPUTS, Input, mean_jump_return
from ..planning import ladders
from ..planning.job import Job, with_model
from ..planning.regularity import Regularity
from ..planning.runs import Run, adjoints_of
from ..space.default.moments import Moments
from ..space.sampling import PRICE
from ..stepping.schemes import SCHEMES
from ..support import limits
from . import greeks
from .estimate import FACTORS
from .gradient import gradient_of, spans_of, zero_gradient
from .quoting import is_payoff
from .richardson import in_time
from .routes import Settings, Solved, solve_all

LOCAL_VOLS: tuple[Input, ...] = ("local_vol", 0), ("local_vol", 1)

_FEWEST_PLANNED_JUMPS = 0.05
"""A grid that was planned for fewer would not resolve what one more jump adds."""
_FEWEST_JUMPS = 1e-9
"""The derivative by λ has J / λ."""
_MOST_LEVELS, _GROWTH, _MOST_GROWTH = 5, 1.5, 1.9
_SCHEME = "mcs2"
"""Whatever the price's is: a tape cannot hold a solve that reads its residual back."""
_ORDER, _SAFETY = 2.0, 1.5
_BOUNDARY_SHIFT = 0.1
"""In cells. It covers nine in ten of the levels of the boundary sweep's seed 0, and the change covers the rest."""


class Derivatives(NamedTuple):
    gradient: np.ndarray
    changes: np.ndarray
    """Rows like it. The sizes of what they do to a derivative, in any direction, add up to its estimated error."""
    message: str = ""
    """Why the price, or the adjoint, cannot be trusted."""

    @classmethod
    def exact(cls, gradient: np.ndarray, message: str = "") -> "Derivatives":
        return cls(gradient, np.zeros((0, len(gradient))), message)

    @property
    def errors(self) -> np.ndarray:
        return np.abs(self.changes).sum(axis=0)

    def allowances(self, whole: Contract, settings: Settings) -> np.ndarray:
        """The values of a volatility are held to the largest."""
        sizes = np.abs(self.gradient)
        for span in spans_of(whole.model):
            sizes[span] = sizes[span].max()
        return greeks.sensitivity_allowances(sizes, whole, whole.tolerance(settings.tol))

    def doubts(self, whole: Contract, settings: Settings) -> dict[Input, float]:
        """The estimated errors that are beyond their allowances."""
        errors = np.where(self.errors <= self.allowances(whole, settings), 0.0, self.errors)
        tables = zip(LOCAL_VOLS, whole.model.sigma, spans_of(whole.model), strict=True)
        found = dict(zip(INPUTS, errors.tolist(), strict=False))
        found |= {one: float(errors[span].max()) for one, sigma, span in tables if isinstance(sigma, LocalVol)}
        return {one: error for one, error in found.items() if error}


@dataclass
class Levels:
    """Of one part. The first of the `runs` have been solved, and have their `gradients`: a row for each pass."""

    found: Derivatives
    runs: list[Run] = field(default_factory=list)
    job: Job | None = None
    """If the runs were planned for another model."""
    price: float = 0.0
    gradients: list[np.ndarray] = field(default_factory=list)

    @property
    def can_refine(self) -> bool:
        return len(self.gradients) < len(self.runs) and not self.found.message

    @property
    def needs_level(self) -> bool:
        """Whether the next must be planned: the price has no further one, or a far finer one."""
        done, nodes = len(self.gradients), [max(run.resolution.nodes) for run in self.runs]
        return 0 < done < _MOST_LEVELS and (done == len(nodes) or nodes[done] > _MOST_GROWTH * nodes[done - 1])


def first_levels(parts: Sequence[tuple[Contract, Solved]], settings: Settings) -> list[Levels]:
    """Each part comes with its price, on whose two coarser levels it is solved. A plain European's levels are cheap,
    so it takes the finer two."""
    replanned = {index: more for index, (contract, _) in enumerate(parts) if (more := _with_more_jumps(contract))}
    grids = dict(zip(replanned, solve_all(list(replanned.values()), settings), strict=True))
    found = []
    for index, (contract, price) in enumerate(parts):
        planned, tol = grids.get(index, price), contract.tolerance(settings.tol)
        own = Levels(Derivatives.exact(zero_gradient(contract.model), price.shortfall(tol) or planned.shortfall(tol)))
        if planned.runs and not _is_exercised(contract, price, settings):
            assert price.values is not None
            job, own.price = planned.runs[-1].job, price.values[PRICE]
            own.runs = list(planned.runs[-2:] if job.regularity is Regularity.SMOOTH else planned.runs)
            own.job = _with_own_jumps(job, contract) if index in grids else None
        found.append(own)
    refine(found, settings, count=2)
    return found


def _is_exercised(contract: Contract, price: Solved, settings: Settings) -> bool:
    assert price.values is not None
    return price.is_exercised is not False and is_payoff(contract, price.values[PRICE], settings)


def _with_more_jumps(contract: Contract) -> Contract | None:
    """But not so many that their compensation, λTκ, would move the grid off the prices that matter."""
    model = contract.model
    jumps = _FEWEST_PLANNED_JUMPS / max(1.0, mean_jump_return(model, 0), mean_jump_return(model, 1))
    least = min(jumps / contract.option.maturity, limits.JUMP_INTENSITY)
    if model.jump_intensity >= least or not (any(model.jump_mean) or any(model.jump_vol)):
        return None
    return replace(contract, model=replace(model, jump_intensity=least))


def _with_own_jumps(job: Job, contract: Contract) -> Job:
    intensity = max(contract.model.jump_intensity, _FEWEST_JUMPS / contract.option.maturity)
    return with_model(job, replace(contract, model=replace(contract.model, jump_intensity=intensity)))


def refine(parts: Sequence[Levels], settings: Settings, count: int = 1) -> None:
    """By so many levels. Each then has another waiting, unless that would be too much work."""
    asked = [(own, run) for own in parts for run in own.runs[len(own.gradients) :][:count]]
    if not asked:
        return
    method, solver, runs = settings.method, settings.solver, adjoints_of([run for _, run in asked])
    runs = [replace(run, job=own.job or run.job) for (own, _), run in zip(asked, runs, strict=True)]
    if method.nodes and SCHEMES[method.scheme].largest_jump_step > SCHEMES[_SCHEME].largest_jump_step:
        runs = [replace(run, passes=(tuple(2 * own for own in run.passes[0]),)) for run in runs]
    solver = replace(solver, stepping=replace(solver.stepping, scheme=_SCHEME))
    for (own, _), run, outcome in zip(asked, runs, solver.solve(runs), strict=True):
        if outcome is None or not outcome.is_finite:
            problem = "the adjoint overflows" if outcome else "there is not enough memory for the adjoint"
            own.found = own.found._replace(message=own.found.message or problem)
        else:
            own.gradients.append(np.array([gradient_of(run.job, one) for one in outcome.moments]))
            own.found = _estimated(own, _error_from_boundary(run.job, outcome.moments[-1], own.price))
    ended = [own for own in parts if not method.nodes and own.needs_level]
    requests = [[ladders.next_level(own.runs[len(own.gradients) - 1], _GROWTH, _GROWTH)] for own in ended]
    for own, (run,) in zip(ended, ladders.runs_for(requests, method.dtype), strict=True):
        if run.work <= limits.GREEK_WORK:
            own.runs[len(own.gradients) :] = [run]


def _error_from_boundary(job: Job, moments: Moments, price: float) -> float:
    """Relative. Beside an exercise boundary every derivative is in proportion to the distance from it, which the nodes
    round; and levels can agree by chance. The share of its life for which the option is held is about that distance
    over σ√T."""
    held = job.contract.scale * moments.value / price if job.parameters.american and price > 0 else 1.0
    return _BOUNDARY_SHIFT * moments.cell * (1 / held - 1) if 0 < held < 1 else 0.0


def _estimated(own: Levels, relative_error: float) -> Derivatives:
    """The last level's. To that error is added one of second order, from the change since the level before."""
    count, gradient = len(own.gradients), in_time(own.gradients[-1])
    if count == 1:
        return own.found._replace(gradient=gradient)
    coarser, finer = (run.resolution for run in own.runs[count - 2 : count])
    ratio = (max(finer.nodes) - 2) / (max(coarser.nodes) - 2)
    job = own.runs[-1].job
    safety = FACTORS.oscillating if job.has_obstacle and not job.parameters.american else _SAFETY
    change = (gradient - in_time(own.gradients[-2])) * safety / max(ratio**_ORDER - 1, 0.2)
    changes = [change, relative_error * gradient]
    if job.parameters.american:
        changes.append(_error_of_first_order(own.gradients[-2], own.gradients[-1], finer.steps / coarser.steps))
    return own.found._replace(gradient=gradient, changes=np.array(changes))


def _error_of_first_order(coarser: np.ndarray, finer: np.ndarray, ratio: float) -> np.ndarray:
    """The multiplier's lag lets density through an exercise boundary. Of an error a / N² + b / N, extrapolation leaves
    b / 3N, which the changes between the passes of two levels show, if their steps are in a `ratio` above one."""
    before, last = coarser[-1] - coarser[0], finer[-1] - finer[0]
    return 2 / 3 * ((last - before / ratio**2) / (1 - 1 / ratio) if ratio > 1 else last)
