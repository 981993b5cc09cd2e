"""Derivatives of the price by the model's inputs.

The price is refined to the tolerance once. Then all the bumped models are solved as one batch on
that same grid, steps and jump mesh, so that the discretisation error cancels in the differences.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .contracts.contract import Contract, at_spot
from .driver.estimates import Level, estimate
from .driver.quoting import shortfall, to_quote
from .driver.routes import Progress, Settings, in_own_units, solve_all
from .errors import AccuracyWarning, InputError
from .method import Method
from .model import PER_ASSET, RANGES, Merton
from .option import Option
from .planning.jobs import Run, tables
from .planning.layout import hold_ridges_still
from .planning.terms import terms_of
from .space.default.records import Layout
from .support import limits, records
from .support.checks import Pair

_BUMP = 3e-4
# A grid planned for fewer expected jumps than this would not resolve what one more jump adds.
_FEWEST_PLANNED_JUMPS = 0.05
_FEWEST_QUADRATURE_POINTS = 3

Input = tuple[str, int | None]
"""A field of the model, and the asset if it has one for each."""

INPUTS: tuple[Input, ...] = tuple(
    (name, asset) for name in RANGES for asset in ((0, 1) if name in PER_ASSET else (None,))
)


@dataclass(frozen=True, kw_only=True, slots=True)
class Sensitivities:
    """∂price/∂input under each input's name, per unit of it: divide by 100 for a percentage point.

    `converged` and `message` are those of the price on whose grid they were taken.
    """

    sigma: Pair
    rho: float
    rate: float
    dividend: Pair
    jump_intensity: float
    jump_mean: Pair
    jump_vol: Pair
    jump_rho: float
    converged: bool = True
    message: str = ""


def sensitivities(
    option: Option,
    model: Merton,
    spot: Sequence[float],
    *,
    tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> Sensitivities:
    """Differentiate the price at `spot` by every input of `model`. `tol` is that of the price."""
    (result,) = sensitivities_of_all([at_spot(option, model, spot)], Settings.checked(tol, method, backend, workers))
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def sensitivities_of_all(
    contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None
) -> list[Sensitivities]:
    if settings.method.s_max is not None:
        raise InputError("method", "Method.paper", "sensitivities need the default discretisation")
    if settings.method.dtype != "float64":
        raise InputError("dtype", settings.method.dtype, "sensitivities need float64: small bumps drown in rounding")
    alive = {index: contract for index, contract in enumerate(contracts) if contract.option.maturity > 0}
    solved = dict(zip(alive, solve_all([_planned(contract) for contract in alive.values()], settings), strict=True))
    bumps = [
        (index, one, weight, [_frozen_run(run, replace(alive[index], model=model)) for run in own.runs])
        for index, own in solved.items()
        if own.runs
        for one in INPUTS
        for weight, model in _difference_formula(alive[index], one)
    ]
    totals = [dict.fromkeys(INPUTS, 0.0) for _ in contracts]
    messages = {index: shortfall(alive[index], own, settings) for index, own in solved.items()}
    prices = _prices([runs for *_, runs in bumps], settings, progress and (lambda share: progress(share * len(alive))))
    first_prices: dict[tuple[int, Input], float] = {}
    for (index, one, weight, _), price in zip(bumps, prices, strict=True):
        if price is None:
            messages[index] = "there is not enough memory for the bumped solves"
        else:  # The weights sum to zero, so a price that does not move gives exactly zero.
            totals[index][one] += weight * (price - first_prices.setdefault((index, one), price))
    return [_collect(total, messages.get(index, "")) for index, total in enumerate(totals)]


def _has_jump_sizes(model: Merton) -> bool:
    return any(model.jump_mean) or any(model.jump_vol)


def _planned(contract: Contract) -> Contract:
    """The contract for which the grid is chosen."""
    model = contract.model
    least = min(_FEWEST_PLANNED_JUMPS / contract.option.maturity, limits.JUMP_INTENSITY)
    if _has_jump_sizes(model) and model.jump_intensity < least:
        return replace(contract, model=replace(model, jump_intensity=least))
    return contract


def _difference_formula(contract: Contract, one: Input) -> list[tuple[float, Merton]]:
    """Second-order weights and their models: central, or one-sided at a limit; none if it is zero."""
    model, (name, asset) = contract.model, one
    if name.startswith("jump") and not (_has_jump_sizes(model) and (model.jump_intensity or name == "jump_intensity")):
        return []
    given: Any = getattr(model, name)
    value, (low, high) = given if asset is None else given[asset], RANGES[name]
    bump = _BUMP
    if name == "jump_intensity":
        bump *= max(value, 1.0)
    elif name in ("rate", "dividend"):
        bump /= max(contract.option.maturity, 1.0)
    points = [(-1, -0.5), (1, 0.5)]
    if side := (value - bump < low) - (value + bump > high):
        points = [(0, -1.5 * side), (side, 2.0 * side), (2 * side, -0.5 * side)]
    formula = []
    for offset, weight in points:
        moved = value + offset * bump
        change: dict[str, Any] = {
            name: moved if asset is None else (moved, given[1]) if asset == 0 else (given[0], moved)
        }
        formula.append((weight / bump, replace(model, **change)))
    return formula


def _frozen_run(base: Run, contract: Contract) -> Run:
    terms = replace(terms_of(contract, base.job.terms.swapped), parity=base.job.terms.parity)
    job, plan = replace(base.job, contract=contract, terms=terms), base.plan
    if job.layout.has_ridge:
        own, layouts = tables([job])
        hold_ridges_still(own, layouts)
        job = replace(job, layout=records.records_of(Layout, layouts)[0])
    if plan.points:  # One point is exact without covariance, and blind to a bump that adds some.
        plan = replace(plan, points=max(plan.points, _FEWEST_QUADRATURE_POINTS))
    return base._replace(job=job, plan=plan)


def _prices(bumps: list[list[Run]], settings: Settings, progress: Progress | None) -> list[float | None]:
    """Each bump's price, made from its levels as the plain price was. `progress` gets shares of the whole."""
    runs = [run for levels in bumps for run in levels]
    outcomes = iter(
        settings.solver.solve(runs, progress and (lambda count: progress(count / len(runs)))) if runs else []
    )
    histories = [[Level(run, outcome) for run in own if (outcome := next(outcomes))] for own in bumps]
    whole = {index: levels for index, levels in enumerate(histories) if len(levels) == len(bumps[index])}
    prices = {
        index: to_quote(levels[0].run.job.contract, in_own_units(levels, best.reading), settings).price
        for (index, levels), best in zip(whole.items(), estimate(list(whole.values())), strict=True)
    }
    return [prices.get(index) for index in range(len(bumps))]


def _collect(totals: dict[Input, float], message: str) -> Sensitivities:
    fields: dict[str, Any] = {
        name: (totals[name, 0], totals[name, 1]) if name in PER_ASSET else totals[name, None] for name in RANGES
    }
    return Sensitivities(**fields, converged=not message, message=message)
