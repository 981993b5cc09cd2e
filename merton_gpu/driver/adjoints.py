"""Derivatives of a part's price by the model's inputs, from the solver.

The price is refined to the tolerance. Then the adjoint runs on its two coarser levels, and on finer ones for as long
as the change from level to level puts a derivative in doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..local_vol import LocalVol
from ..model import INPUTS, Input
from ..planning import ladders
from ..planning.job import Job, with_model
from ..planning.regularity import Regularity
from ..planning.runs import Run, adjoints_of, work
from ..space.sampling import PRICE
from ..stepping.schemes import SCHEMES
from ..support import limits
from . import greeks
from .gradient import gradient_of, spans_of, zero_gradient
from .quoting import is_payoff
from .routes import Settings, Solved, solve_all

LOCAL_VOLS: tuple[Input, ...] = ("local_vol", 0), ("local_vol", 1)

_FEWEST_PLANNED_JUMPS = 0.05
"""A grid that was planned for fewer would not resolve what one more jump adds."""
_FEWEST_JUMPS = 1e-9
"""The derivative by λ has J / λ."""
_MOST_FURTHER_LEVELS = 2
_SCHEME = "mcs2"
"""Whatever the price's is: a tape cannot hold a solve that reads its residual back."""
_ORDER, _SAFETY = 2.0, 1.5


class Derivatives(NamedTuple):
    gradient: np.ndarray
    changes: np.ndarray
    """Rows like it. The sizes of what they do to a derivative, in any direction, add up to its estimated error."""
    message: str = ""
    """Why the price, or the adjoint, cannot be trusted."""

    @classmethod
    def exact(cls, gradient: np.ndarray, message: str = "") -> "Derivatives":
        return cls(gradient, np.zeros((0, len(gradient))), message)

    def doubts(self, contract: Contract, tol: float) -> dict[Input, float]:
        """The estimated errors that are beyond their allowances. A table's values are held to the largest."""
        sizes, errors, scale = np.abs(self.gradient), np.abs(self.changes).sum(axis=0), contract.scale
        found = dict(zip(INPUTS, zip(sizes.tolist(), errors.tolist(), strict=True), strict=False))
        for one, sigma, span in zip(LOCAL_VOLS, contract.model.sigma, spans_of(contract.model), strict=True):
            if isinstance(sigma, LocalVol):
                found[one] = sizes[span].max(), errors[span].max()
        return {
            one: error
            for one, (size, error) in found.items()
            if not greeks.sensitivity_excess(size / scale, error / scale, contract, tol / contract.share / scale)
            <= contract.share
        }


@dataclass
class _Levels:
    contract: Contract
    job: Job | None
    """If the runs were planned for another model."""
    runs: list[Run]
    """Those that are known, of which `gradients` has the first."""
    gradients: list[np.ndarray]
    found: Derivatives


def differentiate(
    parts: Sequence[tuple[Contract, Solved]], settings: Settings, inputs: Sequence[Input]
) -> list[Derivatives]:
    """Each comes with its price. Only `inputs` ask for further levels."""
    replanned = {index: own for index, (contract, _) in enumerate(parts) if (own := _with_more_jumps(contract))}
    grids = dict(zip(replanned, solve_all(list(replanned.values()), settings), strict=True))
    states = [_first(*part, grids.get(index), settings) for index, part in enumerate(parts)]
    active = [own for own in states if own.runs]
    for further in range(ladders.LEVELS + _MOST_FURTHER_LEVELS - 1):
        _solve(active, 1 if further else 2, settings)
        active = [own for own in active if not own.found.message and _is_in_doubt(own, inputs, settings)]
        _extend([own for own in active if len(own.runs) == len(own.gradients)], settings)
        active = [own for own in active if len(own.runs) > len(own.gradients)]
    return [own.found for own in states]


def _with_more_jumps(contract: Contract) -> Contract | None:
    model, least = contract.model, min(_FEWEST_PLANNED_JUMPS / contract.option.maturity, limits.JUMP_INTENSITY)
    if model.jump_intensity >= least or not (any(model.jump_mean) or any(model.jump_vol)):
        return None
    return replace(contract, model=replace(model, jump_intensity=least))


def _first(contract: Contract, price: Solved, replanned: Solved | None, settings: Settings) -> _Levels:
    """A plain European's levels are cheap, so it starts from the finer two."""
    runs, tol = list((replanned or price).runs), contract.tolerance(settings.tol)
    found = Derivatives.exact(
        zero_gradient(contract.model), price.shortfall(tol) or (replanned or price).shortfall(tol)
    )
    if (
        not runs
        or price.values is None
        or (price.is_exercised is not False and is_payoff(contract, price.values[PRICE], settings))
    ):
        return _Levels(contract, None, [], [], found)
    job = _as_given(runs[-1].job, contract) if replanned else None
    return _Levels(contract, job, runs[-2:] if runs[-1].job.regularity is Regularity.SMOOTH else runs, [], found)


def _as_given(job: Job, contract: Contract) -> Job:
    intensity = max(contract.model.jump_intensity, _FEWEST_JUMPS / contract.option.maturity)
    return with_model(job, replace(contract, model=replace(contract.model, jump_intensity=intensity)))


def _is_in_doubt(state: _Levels, inputs: Sequence[Input], settings: Settings) -> bool:
    return not state.found.doubts(state.contract, state.contract.tolerance(settings.tol)).keys().isdisjoint(inputs)


def _solve(states: Sequence[_Levels], levels: int, settings: Settings) -> None:
    asked = [
        (own, run._replace(job=own.job or run.job)) for own in states for run in own.runs[len(own.gradients) :][:levels]
    ]
    solver, runs = settings.solver, [run for _, run in asked]
    if settings.method.nodes and SCHEMES[settings.method.scheme].largest_jump_step > SCHEMES[_SCHEME].largest_jump_step:
        runs = [run._replace(passes=(tuple(2 * own for own in run.passes[0]),)) for run in runs]
    solver = replace(solver, stepping=replace(solver.stepping, scheme=_SCHEME))
    outcomes = solver.solve(adjoints_of(runs)) if runs else []
    for (state, run), outcome in zip(asked, outcomes, strict=True):
        if outcome is None or outcome.moments is None or not outcome.is_finite:
            problem = "the adjoint overflows" if outcome else "there is not enough memory for the adjoint"
            state.found = state.found._replace(message=problem)
            continue
        state.gradients.append(gradient := gradient_of(run.job, outcome.moments))
        state.found = state.found._replace(gradient=gradient)
        if len(state.gradients) > 1:
            before = state.runs[len(state.gradients) - 2]
            ratio = (max(run.resolution.nodes) - 2) / (max(before.resolution.nodes) - 2)
            change = (gradient - state.gradients[-2]) * _SAFETY / max(ratio**_ORDER - 1, 0.2)
            state.found = state.found._replace(changes=change[None])


def _extend(states: Sequence[_Levels], settings: Settings) -> None:
    requests = [[ladders.next_level(own.runs[-1], 1.5, 1.5)] for own in states]
    for state, (run,) in zip(states, ladders.runs_for(requests, settings.method.dtype), strict=True):
        state.runs += [run] * (work(run) <= limits.GREEK_WORK)
