"""From solved parts to quotes: immediate exercise, prices of zero, and the sum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import backends
from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS, SUM
from ..contracts.pieces import Part, cash_value, ceiling_of, is_averaged
from ..dispatch.outcomes import EXERCISE_MARGIN
from ..model import Merton, averaged
from ..option import exercisable_today, payoff_delta, payoff_value
from ..quote import ErrorBudget, Quote
from . import greeks, series
from .greeks import Greeks
from .parts import by_parts
from .routes import Progress, Settings, Solved, refuse_for_paper, solve_all

# The grid is in ln s, so Greeks cannot be read at a price of zero, and just above it they are rounding.
_SMALLEST_SPOT_FOR_GREEKS = 1e-5


def quote_all(contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None) -> list[Quote]:
    """Never warns: a quote that missed its tolerance says so itself."""
    for contract in contracts if settings.method.s_max else ():
        refuse_for_paper(contract)
    return by_parts(contracts, progress, partial(solve_parts, settings), partial(quote_of, settings))


def solve_parts(settings: Settings, contracts: Sequence[Contract], progress: Progress | None) -> list[Solved]:
    summed = series.sum_all(contracts, settings) if settings.method.by_series else {}
    if progress and summed:
        progress(len(summed))
    found = {index: series.as_solved(contracts[index], own) for index, own in summed.items()}
    rest = {index: contract for index, contract in enumerate(contracts) if index not in found}
    for (index, contract), own in zip(rest.items(), solve_all(list(rest.values()), settings, progress), strict=True):
        found[index] = _with_exercise(contract, own, settings)
    lifted = {index: near for index in rest if not settings.method.s_max and (near := _lifted(rest[index]))}
    for (index, contract), own in zip(lifted.items(), solve_all(list(lifted.values()), settings), strict=True):
        found[index] = _with_greeks_of(_with_exercise(contract, own, settings), found[index])
    return [found[index] for index in range(len(contracts))]


def _lifted(contract: Contract) -> Contract | None:
    """The contract with any vanishing spot raised to where its Greeks can be read, if it has one."""
    option, spots = contract.option, list(contract.spot)
    for asset, weight in enumerate(option.weights):
        kinks = [abs(option.strike)]
        if PAYOFFS[option.payoff].combine != SUM or option.strike == 0:
            kinks.append(option.weights[1 - asset] * contract.spot[1 - asset])
        if weight:
            nearest = min((kink for kink in kinks if kink), default=0.0 if spots[asset] else contract.scale)
            spots[asset] = max(spots[asset], _SMALLEST_SPOT_FOR_GREEKS * nearest / weight)
    return None if (spot := (spots[0], spots[1])) == contract.spot else replace(contract, spot=spot)


def _with_greeks_of(near: Solved, solved: Solved) -> Solved:
    """The deltas and gammas."""
    assert near.values is not None and solved.values is not None
    values = np.concatenate([solved.values[:1], near.values[1:-1], solved.values[-1:]])
    errors = (*near.greek_errors[:-1], solved.greek_errors[-1])
    return replace(solved, values=values, greek_errors=errors, doubts=near.doubts)


def is_payoff(contract: Contract, price: float, settings: Settings) -> bool:
    """Whether this price says that the option should be exercised today."""
    if not exercisable_today(contract.option):
        return False
    payoff = float(payoff_value(contract.option, *contract.spot))
    return payoff > 0 and price <= payoff + EXERCISE_MARGIN[settings.method.dtype] * contract.scale


def _with_exercise(contract: Contract, solved: Solved, settings: Settings) -> Solved:
    """The payoff and its Greeks also stand in, with an infinite error, when nothing was solved."""
    option, spot = contract.option, contract.spot
    if solved.values is not None and not solved.is_exercised:
        if not exercisable_today(option):
            return solved
        if solved.is_exercised is False or not is_payoff(contract, solved.values[0], settings):
            solved.values[0] = max(solved.values[0], payoff_value(option, *spot))
            return solved
    values = np.array([payoff_value(option, *spot), *payoff_delta(option, *spot), 0.0, 0.0, 0.0, 0.0])
    errors = (0.0 if math.isfinite(solved.error) else solved.error,) * 6
    return replace(solved, values=values, greek_errors=errors, doubts=())


def quote_of(settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]) -> Quote:
    total = _with_ceiling(whole, _sum(settings, whole, cash, solved))
    assert total.values is not None
    price, delta1, delta2, gamma11, gamma12, gamma22, theta = (total.values + 0.0).tolist()
    errors = {
        "delta": max(total.greek_errors[:2]),
        "gamma": max(total.greek_errors[2:5]),
        "theta": total.greek_errors[5],
    }
    problems = (
        total.shortfall(whole.tolerance(settings.tol)),
        greeks.doubt({name: errors[name] for name in total.doubts}),
        *whole.all_remarks,
    )
    return Quote(
        price=max(price, whole.terms.least_value),
        error=total.error,
        converged=not total.obstacle,
        delta=(delta1, delta2),
        gamma=((gamma11, gamma12), (gamma12, gamma22)),
        theta=theta,
        backend=total.backend,
        nodes=total.nodes,
        steps=total.steps,
        message="; ".join(filter(None, problems)),
        delta_error=errors["delta"],
        gamma_error=errors["gamma"],
        theta_error=errors["theta"],
        budget=total.budget,
        method=total.method,
    )


def _with_ceiling(whole: Contract, total: Solved) -> Solved:
    if not (ceiling := ceiling_of(whole)):
        return total
    assert total.values is not None
    capped = np.zeros(7)
    capped[[0, 1, 2, 6]] = sum(cash_value(part, whole, *whole.spot) for part in ceiling)
    is_called, errors = total.values[0] > capped[0], total.greek_errors
    if abs(total.values[0] - capped[0]) < total.error:  # The Greeks may be those of either side.
        errors, doubts = tuple((np.abs(total.values - capped)[1:] + errors).tolist()), ("delta", "gamma", "theta")
        return replace(total, values=capped if is_called else total.values, greek_errors=errors, doubts=doubts)
    return replace(total, values=capped, greek_errors=(0.0,) * 6, doubts=()) if is_called else total


def is_called_today(contract: Contract, quote: Quote) -> bool:
    ceiling = [cash_value(part, contract, *contract.spot)[0] for part in ceiling_of(contract)]
    return bool(ceiling) and quote.price >= sum(ceiling) - 1e-12 * contract.scale


def summary(settings: Settings, whole: Contract, solved: Sequence[tuple[Part, Solved]]) -> Solved:
    """The finest of the solves, with the errors of all. A part may miss its share of `tol` if the sum meets it."""
    if not solved:
        return Solved(values=None, error=0.0, budget=ErrorBudget(), backend=backends.choose(settings.backend).name)
    finest = max((own for _, own in solved), key=lambda own: math.prod(own.nodes) * own.steps)
    error = sum(abs(part.amount) * own.error for part, own in solved)
    budgets = [own.budget.times(abs(part.amount)) for part, own in solved if own.budget]
    obstacle = next((own.obstacle for _, own in solved if own.obstacle), "")
    return replace(
        finest,
        error=error,
        budget=ErrorBudget(*map(sum, zip(*budgets, strict=True))) if budgets else None,
        obstacle="" if error <= whole.tolerance(settings.tol) else obstacle,
    )


def _sum(settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]) -> Solved:
    """The parts' errors add up, while their Greeks may cancel."""
    if len(solved) == 1 and not cash and solved[0][0].amount == 1 and whole.model.is_flat:
        return solved[0][1]
    values, errors, total = np.zeros(7), np.zeros(7), summary(settings, whole, solved)
    for part in cash:
        values[[0, 1, 2, 6]] += cash_value(part, whole, *whole.spot)
    for part, own in solved:
        assert part.contract is not None and own.values is not None
        own_values, own_errors = own.values.copy(), np.array([own.error, *own.greek_errors])
        if is_averaged(part.contract, whole):
            factors = _theta_factors(whole, part.contract.model)
            own_values[6] += factors @ own_values[:6]
            own_errors[6] += np.abs(factors) @ np.where(factors, own_errors[:6], 0.0)
        values, errors = values + part.amount * own_values, errors + abs(part.amount) * own_errors
    if len(solved) > 1 and np.isfinite(errors).all():
        (s1, s2), tol = whole.spot, whole.tolerance(settings.tol) / whole.scale
        units = np.array([s1, s2, s1 * s1, s1 * s2, s2 * s2, whole.option.maturity]) / whole.scale
        total.doubts = greeks.in_doubt(
            greeks.excesses(Greeks(*units * values[1:]), Greeks(*units * errors[1:]), whole, tol)
        )
    return replace(total, values=values, greek_errors=tuple(errors[1:].tolist()))


def _theta_factors(whole: Contract, flat: Merton) -> np.ndarray:
    """A European's price needs only the curves' averages, but its theta has today's rates and volatilities."""
    (s1, s2), rows = whole.spot, []
    for model in (flat, averaged(whole.model, 0.0)):
        (sigma1, sigma2), (q1, q2), rate = model.sigma, model.dividend, model.rate
        bends = 0.5 * (sigma1 * s1) ** 2, model.rho * sigma1 * sigma2 * s1 * s2, 0.5 * (sigma2 * s2) ** 2
        rows.append(np.array([-rate, (rate - q1) * s1, (rate - q2) * s2, *bends]))
    return rows[0] - rows[1]
