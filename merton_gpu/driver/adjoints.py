"""Derivatives of a part's price by the model's inputs, from the adjoint on the levels that priced it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..local_vol import LocalVol
from ..model import INPUTS, Input, mean_jump_return
from ..planning.job import Jobs, gathered, with_intensities
from ..planning.runs import Outcome, Run
from ..planning.solves import adjoints_of, next_levels
from ..planning.tables import Regularity
from ..space.default.moments import Moments
from ..space.default.tables import Parameters
from ..space.sampling import PRICE
from ..stepping.schemes import SCHEMES
from ..support import limits, records
from . import estimate, greeks
from .gradient import gradient_of, spans_of, zero_gradient
from .quoting import is_payoff
from .richardson import in_time
from .routes import Settings, solve_all
from .solved import Solved

_FEWEST_PLANNED_JUMPS = 0.05
"""A grid that was planned for fewer would not resolve what one more jump adds."""
_FEWEST_JUMPS = 1e-9
"""The derivative by λ has J / λ."""
_MOST_LEVELS, _GROWTH, _MOST_GROWTH = 8, 1.5, 1.9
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
        errors = zip(INPUTS[whole.model.assets], self._beyond_allowances(whole, settings).tolist(), strict=False)
        return {one: error for one, error in errors if error}

    def doubts_of_tables(self, whole: Contract, settings: Settings) -> dict[Input, float]:
        """The largest such error among the values of each local volatility."""
        errors = self._beyond_allowances(whole, settings)
        return {
            ("local_vol", k): float(errors[span].max())
            for k, (sigma, span) in enumerate(zip(whole.model.sigma, spans_of(whole.model), strict=True))
            if isinstance(sigma, LocalVol) and errors[span].any()
        }

    def _beyond_allowances(self, whole: Contract, settings: Settings) -> np.ndarray:
        return np.where(self.errors <= self.allowances(whole, settings), 0.0, self.errors)


@dataclass
class Levels:
    """Of one part. The first of the `runs` have been solved, and have their `gradients`: a row for each pass."""

    found: Derivatives
    runs: list[Run] = field(default_factory=list)
    planned: Jobs | None = None
    """The jobs that the runs belong to."""
    solved: Jobs | None = None
    """The same, each with its own jump intensity where it was planned for another."""
    price: float = 0.0
    most: int = _MOST_LEVELS
    gradients: list[np.ndarray] = field(default_factory=list)

    @property
    def can_refine(self) -> bool:
        return len(self.gradients) < len(self.runs) and not self.found.message

    @property
    def needs_level(self) -> bool:
        """Whether the next must be planned: the price has no further one, or a far finer one."""
        done, nodes = len(self.gradients), [max(run.nodes) for run in self.runs]
        return 0 < done < self.most and (done == len(nodes) or nodes[done] > _MOST_GROWTH * nodes[done - 1])


def first_levels(parts: Sequence[tuple[Contract, Solved]], settings: Settings) -> list[Levels]:
    """Each part comes with its price, on whose two coarser levels it is solved. A plain European's levels are cheap,
    so it takes the finer two."""
    replanned = {index: more for index, (contract, _) in enumerate(parts) if (more := _with_more_jumps(contract))}
    grids = dict(zip(replanned, solve_all(list(replanned.values()), settings), strict=True))
    found, sources, intensities = [], list[tuple[Jobs, int]](), {}
    for index, (contract, price) in enumerate(parts):
        grid, tol = grids.get(index, price), contract.tolerance(settings.tol)
        found.append(
            Levels(Derivatives.exact(zero_gradient(contract.model), price.shortfall(tol) or grid.shortfall(tol)))
        )
        if grid.levels and not _is_exercised(contract, price, settings):
            jobs, table, indices = grid.levels
            runs = records.records_of(records.taken(table, indices))
            runs = runs[-2:] if jobs.tables.jobs["regularity"][runs[-1].job] == Regularity.SMOOTH else runs
            found[-1].runs, found[-1].price = [replace(run, job=len(sources)) for run in runs], price.values[PRICE]
            if index in grids:
                intensities[len(sources)] = max(contract.model.jump_intensity, _FEWEST_JUMPS / contract.option.maturity)
            sources.append((jobs, runs[-1].job))
    if sources:
        solved = with_intensities(planned := gathered(sources), intensities)
        for levels in found:
            levels.planned, levels.solved = planned, solved
    refine(found, settings, count=2)
    return found


def _is_exercised(contract: Contract, price: Solved, settings: Settings) -> bool:
    return price.is_exercised is not False and is_payoff(contract, price.values[PRICE], settings)


def _with_more_jumps(contract: Contract) -> Contract | None:
    """But not so many that their compensation, λTκ, would move the grid off the prices that matter."""
    model = contract.model
    jumps = _FEWEST_PLANNED_JUMPS / max(1.0, *(mean_jump_return(model, k) for k in range(model.assets)))
    least = min(jumps / contract.option.maturity, limits.JUMP_INTENSITY)
    if model.jump_intensity >= least or not (any(model.jump_mean) or any(model.jump_vol)):
        return None
    return replace(contract, model=replace(model, jump_intensity=least))


def refine(parts: Sequence[Levels], settings: Settings, count: int = 1) -> None:
    """By so many levels. Each then has another waiting, unless that would be too much work."""
    by_jobs = defaultdict[int, list[Levels]](list)
    for levels in parts:  # A product that was priced again has its runs in other tables.
        by_jobs[id(levels.planned)].append(levels)
    for alike in by_jobs.values():
        _refine_together(alike, settings, count)


def _refine_together(parts: Sequence[Levels], settings: Settings, count: int) -> None:
    asked = [(levels, run) for levels in parts for run in levels.runs[len(levels.gradients) :][:count]]
    if not asked:
        return
    method, solver, planned, jobs = settings.method, settings.solver, asked[0][0].planned, asked[0][0].solved
    assert planned and jobs
    runs = records.table([run for _, run in asked])
    if method.nodes and SCHEMES[method.scheme].largest_jump_step > SCHEMES[_SCHEME].largest_jump_step:
        runs["steps"] *= 2
    solver = replace(solver, stepping=replace(solver.stepping, scheme=_SCHEME))
    solved = solver.solve(jobs, adjoints_of(planned.tables, runs))
    for index, ((levels, run), outcome) in enumerate(zip(asked, runs["outcome"].tolist(), strict=True)):
        if outcome != Outcome.FINITE:
            problem = (
                "there is not enough memory for the adjoint"
                if outcome == Outcome.NO_MEMORY
                else "the adjoint overflows"
            )
            levels.found = levels.found._replace(message=levels.found.message or problem)
            continue
        model, moments = records.record_at(jobs.tables.specification.parameters, run.job), solved.moments[index]
        levels.gradients.append(np.array([gradient_of(jobs, run.job, model, one) for one in moments]))
        held = jobs.contracts[run.job].scale * moments[-1].value / levels.price if levels.price > 0 else 1.0
        levels.found = _estimated(levels, model, _error_from_boundary(moments[-1], held) if model.american else 0.0)
    if ended := [levels for levels in parts if not method.nodes and levels.needs_level]:
        last = records.table([levels.runs[len(levels.gradients) - 1] for levels in ended])
        for levels, run in zip(
            ended, records.records_of(next_levels(planned.tables, last, _GROWTH, method.dtype)), strict=True
        ):
            if run.work <= limits.ADJOINT_WORK * (limits.GREEK_WORK_ON_THREE if run.nodes[2] > 1 else 1):
                levels.runs[len(levels.gradients) :] = [run]


def _error_from_boundary(moments: Moments, held: float) -> float:
    """Relative. Beside an exercise boundary every derivative is in proportion to the distance from it, which the nodes
    round; and levels can agree by chance. The share of its life for which the option is `held` is about that distance
    over σ√T."""
    return _BOUNDARY_SHIFT * moments.cell * (1 / held - 1) if 0 < held < 1 else 0.0


def _estimated(levels: Levels, model: Parameters, relative_error: float) -> Derivatives:
    """The last level's. To that error is added one of second order, from the change since the level before."""
    count, gradients, gradient = len(levels.gradients), levels.gradients, in_time(levels.gradients[-1])
    if count == 1:
        return levels.found._replace(gradient=gradient)
    coarser, finer = levels.runs[count - 2 : count]
    ratio = (max(finer.nodes) - 2) / (max(coarser.nodes) - 2)
    safety = estimate.FACTORS.oscillating if (model.early or model.has_choices) and not model.american else _SAFETY
    changes = [(gradient - in_time(gradients[-2])) * safety / max(ratio**_ORDER - 1, 0.2), relative_error * gradient]
    if model.american:
        changes.append(_error_of_first_order(gradients[-2], gradients[-1], finer.steps / coarser.steps))
    return levels.found._replace(gradient=gradient, changes=np.array(changes))


def _error_of_first_order(coarser: np.ndarray, finer: np.ndarray, ratio: float) -> np.ndarray:
    """The multiplier's lag lets density through an exercise boundary. Of an error a / N² + b / N, extrapolation leaves
    b / 3N, which the changes between the passes of two levels show, if their steps are in a `ratio` above one."""
    before, last = coarser[-1] - coarser[0], finer[-1] - finer[0]
    return 2 / 3 * ((last - before / ratio**2) / (1 - 1 / ratio) if ratio > 1 else last)
