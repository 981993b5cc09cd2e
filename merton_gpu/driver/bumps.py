"""Derivatives of the price by the model's inputs, from the solver.

The price is refined to the tolerance once. Then the bumped models are solved on those same grids, steps
and jump meshes, so that the discretisation error cancels. What remains of it shows between the levels.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..dispatch.outcomes import Outcome
from ..errors import InputError
from ..model import INPUTS, Input, Merton, averaged, moved
from ..option import payoff_value
from ..planning import ladders
from ..planning.job import with_model
from ..planning.regularity import Regularity
from ..planning.runs import Run, grids_of, plan_runs, work
from ..space.default.readout import PROBES
from ..space.sampling import PRICE
from ..support import limits
from . import greeks
from .estimate import Level, estimate
from .quoting import is_payoff
from .routes import Progress, Settings, solve_all

_BUMP, _SMALLEST_BUMP, _WIDEST_BUMP = 3e-4, 1e-6, 0.02
"""A smaller one magnifies the little steps that the set-up makes where one of its rules gives way to another."""
_SHARE_OF_SCALE = 0.02
"""A bump is at most this share of the distance over which the price bends in that input."""
_ZOOM_FOR_WHOLE_BUMP = 0.1
# A grid planned for fewer expected jumps than this would not resolve what one more jump adds.
_FEWEST_PLANNED_JUMPS = 0.05
# Nor would a quadrature, if one jump had no spread at all, hold the covariance that a bump gives it.
_LEAST_PLANNED_SHARE = 1e-3
_FEWEST_QUADRATURE_POINTS = 3
_SMOOTH_SAFETY = 8.0
"""Their estimate counts on the grid's fourth order, but a jump's derivative converges as its quadrature does."""
_DISCONTINUOUS_SLACK = 10.0
"""With discontinuities the derivatives meet their allowances on a much coarser grid than the price needs."""
_PROBES_DRAWN_IN = 0.25
_MOST_FURTHER_LEVELS = 2
_SHARE_OF_GREEK_WORK = 0.5
"""A further level is solved for some two dozen models."""


Formulas = dict[Input, list[tuple[float, Merton]]]
"""For each input, the weights of a difference and their models."""


class Derivatives(NamedTuple):
    values: dict[Input, float]
    message: str = ""
    """Why the price, or the bumped solves, cannot be trusted."""
    doubtful: dict[Input, float] | None = None
    """The estimated errors that are beyond their allowances."""
    errors: dict[Input, float] | None = None
    """All of them."""


@dataclass
class _Bumped:
    """One contract's differences. The history of an input has the difference quotient of each level's readings."""

    contract: Contract
    waiting: list[Run]
    formulas: Formulas
    message: str
    time_value: float = 0.0
    """Only beside an exercise boundary."""
    is_exercised: bool = False
    histories: dict[Input, list[Level]] = field(default_factory=dict)
    values: dict[Input, float] = field(default_factory=dict)
    errors: dict[Input, float] = field(default_factory=dict)
    doubtful: dict[Input, float] = field(default_factory=dict)


def differentiate(
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None,
    inputs: Sequence[Input],
    given: Sequence[Formulas] = (),
) -> list[Derivatives]:
    """The contracts are parts. Each may be `given` differences of its own, in place of those by the `inputs`."""
    states: list[_Bumped] = []
    for contract, solved in zip(contracts, solve_all(list(map(_planned, contracts)), settings), strict=True):
        zoom = solved.runs[-1].job.zoom if solved.runs else 1.0
        formulas = _formulas(contract, dict.fromkeys(inputs, _BUMP * min(zoom / _ZOOM_FOR_WHOLE_BUMP, 1.0)))
        formulas = given[len(states)] if given else formulas
        states.append(
            _Bumped(contract, list(solved.runs), formulas, solved.shortfall(contract.tolerance(settings.tol)))
        )
        if zoom < 1 and not given and solved.values is not None and not solved.is_exercised:
            states[-1].time_value = float(solved.values[PRICE] - payoff_value(contract.option, *contract.spot))
    _widen_bumps([state for state in states if state.time_value > 0], settings)
    for further in range(1 + _MOST_FURTHER_LEVELS):
        active = [state for state in states if state.waiting]
        share = progress and not further and (lambda done: progress(done * len(contracts)))
        _solve(active, settings, share or None)
        _judge(active, settings)
        doubted = [state for state in active if state.doubtful and not state.message]
        requests = [
            [ladders.next_level(state.histories[one][-1].run, 1.5, 1.5)]
            for state in doubted
            for one in list(state.doubtful)[:1]
        ]
        for state, (run,) in zip(doubted, ladders.runs_for(requests, settings.method.dtype), strict=True):
            state.formulas = {one: state.formulas[one] for one in state.doubtful}
            state.waiting = [run] if work(run) <= _SHARE_OF_GREEK_WORK * limits.GREEK_WORK else []
    return [
        Derivatives(dict.fromkeys(INPUTS, 0.0) | state.values, state.message, state.doubtful, state.errors)
        for state in states
    ]


def _widen_bumps(states: Sequence[_Bumped], settings: Settings) -> None:
    """Beside an exercise boundary the price's error swings as the boundary crosses each cell, and a small bump would
    differentiate that. The time value is a parabola there, so a bump that changes it by as much as itself moves the
    boundary half way to the spot, across several cells, and leaves a central difference exact."""
    pilots = [
        replace(state, waiting=state.waiting[:1], histories={}, values={}, errors={}, doubtful={}) for state in states
    ]
    _solve(pilots, settings, None)
    _judge(pilots, settings)
    for state, pilot in zip(states, pilots, strict=True):
        widest = {
            one: min(state.time_value / abs(value), _WIDEST_BUMP) if value else _BUMP
            for one, value in pilot.values.items()
        }
        state.formulas |= _formulas(state.contract, widest)


def _solve(states: Sequence[_Bumped], settings: Settings, progress: Progress | None) -> None:
    """Add the waiting levels to the histories. `progress` gets shares of the whole."""
    bumped = []
    for state in states:
        jobs = [
            [with_model(state.waiting[0].job, replace(state.contract, model=model)) for _, model in formula]
            for formula in state.formulas.values()
        ]
        bumped += [[base._replace(job=job) for job in own] for base in state.waiting for own in jobs]
    runs = _with_enough_points(bumped, settings.method.dtype)
    report = progress and (lambda count: progress(count / len(runs)))
    outcomes = iter(settings.solver.solve(runs, report) if runs else [])
    for state in states:
        for base in state.waiting:
            prices = []
            for one, formula in state.formulas.items():
                own = [outcome for _ in formula if (outcome := next(outcomes))]
                if len(own) < len(formula):
                    state.message = "there is not enough memory for the bumped solves"
                    continue
                state.histories.setdefault(one, []).append(Level(base, _quotient(formula, own)))
                prices += [outcome.readings[-1, PRICE] * state.contract.scale for outcome in own]
            state.is_exercised = bool(prices) and is_payoff(state.contract, max(prices), settings)
        state.waiting = []


def _quotient(formula: list[tuple[float, Merton]], outcomes: list[Outcome]) -> Outcome:
    # The weights sum to zero, so a price that does not move gives exactly zero.
    readings = sum(
        weight * (own.readings - outcomes[0].readings) for (weight, _), own in zip(formula, outcomes, strict=True)
    )
    readings = np.array(readings)
    # A level can be right at the spot by chance, so the probes count. But beside an exercise boundary they have
    # much larger errors than the spot, so they count as if they were nearer.
    at_spot = readings[:, PRICE, None]
    readings[:, PROBES:] = at_spot + _PROBES_DRAWN_IN * (readings[:, PROBES:] - at_spot)
    return outcomes[0]._replace(readings=readings)


def _judge(states: Sequence[_Bumped], settings: Settings) -> None:
    asked = [(state, one) for state in states for one in state.formulas if one in state.histories]
    for (state, one), best in zip(asked, estimate([state.histories[one] for state, one in asked]), strict=True):
        contract, value, error = state.contract, float(best.reading[PRICE]), best.space + best.time
        error *= _SMOOTH_SAFETY if state.histories[one][-1].run.job.regularity is Regularity.SMOOTH else 1.0
        state.values[one] = 0.0 if state.is_exercised else contract.scale * value + 0.0
        state.doubtful.pop(one, None)
        tol = contract.tolerance(settings.tol) / (contract.share * contract.scale)
        if settings.method.nodes is None and not state.is_exercised:
            state.errors[one] = contract.scale * error
            if not greeks.sensitivity_excess(value, error, contract, tol) <= contract.share:
                state.doubtful[one] = contract.scale * error


def _has_jump_sizes(model: Merton) -> bool:
    return any(model.jump_mean) or any(model.jump_vol)


def _planned(contract: Contract) -> Contract:
    """The contract for which the grid is chosen."""
    model = contract.model
    if contract.own_claim.has_steps and contract.option.exercise == "european":
        contract = replace(contract, share=_DISCONTINUOUS_SLACK * contract.share)
    least = min(_FEWEST_PLANNED_JUMPS / contract.option.maturity, limits.JUMP_INTENSITY)
    if not _has_jump_sizes(model):
        return contract
    vol1, vol2 = (max(own, _LEAST_PLANNED_SHARE * max(model.jump_vol)) for own in model.jump_vol)
    return replace(
        contract, model=replace(model, jump_intensity=max(model.jump_intensity, least), jump_vol=(vol1, vol2))
    )


def _bump(contract: Contract, one: Input, largest: float) -> float:
    """The price bends in an input over the distance at which the sharpest kink, or the carry, would feel it."""
    (name, _), model, option = one, averaged(contract.model_near_spot, contract.option.maturity), contract.option
    if name == "jump_intensity":
        return largest * max(model.jump_intensity, 1.0)
    sigmas = [sigma for sigma, matters in zip(model.sigma, contract.matters, strict=True) if matters]
    # The diffusion's volatility in the direction in which it is least.
    least = min(sigmas, default=0.0) * (math.sqrt(1 - abs(model.rho)) if len(sigmas) == 2 else 1.0)
    distance = math.inf
    if name == "rho":
        distance = 1 - abs(model.rho)
    elif name == "sigma":
        distance = least
    elif name in ("rate", "dividend"):
        largest /= max(option.maturity, 1.0)
        distance = least / math.sqrt(option.maturity)
        if option.exercise != "european":  # Exercise starts to pay where the carry passes zero.
            carries = zip((model.rate, *model.dividend), (option.strike, *option.weights), strict=True)
            distance = min(distance, max((abs(rate) for rate, amount in carries if amount), default=0.0))
    return max(min(_SHARE_OF_SCALE * distance, largest), _SMALLEST_BUMP)


def _formulas(contract: Contract, largest: dict[Input, float]) -> Formulas:
    return {
        one: difference_formula(contract.model, one, _bump(contract, one, bump))
        for one, bump in largest.items()
        if _can_matter(contract, one)
    }


def _can_matter(contract: Contract, one: Input) -> bool:
    model, (name, asset) = contract.model, one
    if name.startswith("jump") and not (_has_jump_sizes(model) and (model.jump_intensity or name == "jump_intensity")):
        return False
    return asset is None or contract.matters[asset]


def difference_formula(model: Merton, one: Input, bump: float) -> list[tuple[float, Merton]]:
    """Second-order weights and their models: central, or one-sided at a limit."""
    # The limit itself is left out: the set-up takes short cuts there, whose errors are not its neighbours'.
    for points in ({-1: -0.5, 1: 0.5}, {1: -2.5, 2: 4.0, 3: -1.5}):
        with suppress(InputError):
            return [(weight / bump, moved(model, one, offset * bump)) for offset, weight in points.items()]
    return [
        (weight / bump, moved(model, one, offset * bump)) for offset, weight in {-1: 2.5, -2: -4.0, -3: 1.5}.items()
    ]


def _with_enough_points(bumped: list[list[Run]], dtype: str) -> list[Run]:
    """Flattened. One point of quadrature is exact without covariance, and blind to a bump that adds some. For twins
    the slightest bump makes the whole jump a common factor. The runs of one difference keep equal points."""
    firsts = [runs[0] for runs in bumped if runs[0].plan.points]
    jobs, resolutions = [run.job for run in firsts], [run.resolution for run in firsts]
    grids = grids_of(jobs, [own.nodes for own in resolutions])
    replanned = iter(plan_runs(jobs, resolutions, grids, dtype, extrapolate=False) if firsts else [])
    flat = []
    for runs in bumped:
        plan = runs[0].plan
        if plan.points:
            plan = replace(plan, points=max(plan.points, next(replanned).plan.points, _FEWEST_QUADRATURE_POINTS))
        flat += [run._replace(plan=plan) for run in runs]
    return flat
