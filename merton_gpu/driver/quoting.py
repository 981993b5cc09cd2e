"""From solved parts to quotes: immediate exercise, prices of zero, and the sum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from operator import itemgetter, mul

import numpy as np

from .. import backends
from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS, SUM
from ..contracts.pieces import Part, cash_value, is_averaged
from ..dispatch.outcomes import EXERCISE_MARGIN
from ..model import Merton, averaged
from ..option import exercisable_today, payoff_delta, payoff_value
from ..quote import ErrorBudget, Quote
from ..space.sampling import COLUMNS_ON, DELTA, GAMMA, PRICE, THETA
from ..support.axes import MOST_AXES, PAIRS
from ..support.correlations import matrix_of
from . import greeks, series
from .pairs import solve_in_pairs
from .parts import by_parts
from .requests import GreekEffort
from .routes import Progress, Settings, refuse_for_paper, solve_all
from .settling import until_greeks_settle, values_of
from .solved import Solved
from .states import with_fewer_states
from .thinning import with_fewer_dates

# The grid is in ln s, so Greeks cannot be read at a price of zero, and just above it they are rounding.
_SMALLEST_SPOT_FOR_GREEKS = 1e-5
_OF_CASH = {axes: [*COLUMNS_ON[axes], THETA] for axes in (2, 3)}
"""The places of what `cash_value` gives."""
_ROWS_OF_GAMMA = {
    axes: [itemgetter(*(GAMMA + PAIRS.index((min(k, m), max(k, m))) for m in range(axes))) for k in range(axes)]
    for axes in (2, 3)
}
solve_cheaply = partial(solve_in_pairs, with_fewer_states, partial(solve_in_pairs, with_fewer_dates, solve_all))


def quote_all(contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None) -> list[Quote]:
    """Never warns: a quote that missed its tolerance says so itself."""
    for contract in contracts if settings.method.s_max else ():
        refuse_for_paper(contract)
    return until_greeks_settle(_quotes, lambda quote: quote, contracts, settings, progress)


def _quotes(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Quote]:
    join, choose = partial(quote_of, settings), partial(chosen_quote, settings)
    return by_parts(contracts, progress, partial(solve_parts, settings), join, choose)


def solve_parts(settings: Settings, contracts: Sequence[Contract], progress: Progress | None) -> list[Solved]:
    summed = series.solve(contracts, settings) if settings.method.by_series else {}
    if progress and summed:
        progress(len(summed))
    rest = [contract for index, contract in enumerate(contracts) if index not in summed]
    solved = list(map(partial(_with_exercise, settings), rest, solve_cheaply(rest, settings, progress)))
    lifted = {index: near for index, near in enumerate(map(_lifted, () if settings.method.s_max else rest)) if near}
    for (index, contract), near in zip(lifted.items(), solve_all(list(lifted.values()), settings), strict=True):
        solved[index] = _with_greeks_of(_with_exercise(settings, contract, near), solved[index])
    in_order = iter(solved)
    return [summed.get(index) or next(in_order) for index in range(len(contracts))] if summed else solved


def _lifted(contract: Contract) -> Contract | None:
    """The contract with any vanishing spot raised to where its Greeks can be read, if it has one."""
    option, weighted = contract.option, list(map(mul, contract.option.weights, contract.spot))
    if min(weighted) > _SMALLEST_SPOT_FOR_GREEKS * max(abs(option.strike), *weighted):
        return None
    spot, is_cornered = list(contract.spot), PAYOFFS[option.payoff].combine != SUM or option.strike == 0
    for asset, weight in enumerate(option.weights):
        kinks = [abs(option.strike), *(weighted[:asset] + weighted[asset + 1 :]) * is_cornered]
        if weight:
            nearest = min(filter(None, kinks), default=0.0 if spot[asset] else contract.scale)
            spot[asset] = max(spot[asset], _SMALLEST_SPOT_FOR_GREEKS * nearest / weight)
    return None if tuple(spot) == contract.spot else replace(contract, spot=tuple(spot), allowances=None)


def _with_greeks_of(near: Solved, solved: Solved) -> Solved:
    """The deltas and gammas."""
    values = [solved.values[PRICE], *near.values[DELTA:THETA], solved.values[THETA]]
    errors = *near.greek_errors[:THETA], solved.greek_errors[THETA]
    return replace(solved, values=values, greek_errors=errors, doubts=near.doubts)


def is_payoff(contract: Contract, price: float, settings: Settings) -> bool:
    """Whether this price says that the option should be exercised today."""
    if not exercisable_today(contract.option):
        return False
    payoff = float(payoff_value(contract.option, *contract.spot))
    return payoff > 0 and price <= payoff + EXERCISE_MARGIN[settings.method.dtype] * contract.scale


def _with_exercise(settings: Settings, contract: Contract, solved: Solved) -> Solved:
    """The payoff and its Greeks also stand in, with an infinite error, when nothing was solved."""
    option, spot = contract.option, contract.spot
    if solved.values is not None and not solved.is_exercised:
        if not exercisable_today(option):
            return solved
        if solved.is_exercised is False or not is_payoff(contract, solved.values[PRICE], settings):
            solved.values[PRICE] = max(solved.values[PRICE], float(payoff_value(option, *spot)))
            return solved
    values = [*map(float, (payoff_value(option, *spot), *payoff_delta(option, *spot))), *[0.0] * (THETA - len(spot))]
    errors = (0.0 if math.isfinite(solved.error) else solved.error,) * len(values)
    return replace(solved, values=values, greek_errors=errors, doubts=())


def quote_of(settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]) -> Quote:
    is_alone = len(solved) == 1 and not cash and solved[0][0].amount == 1
    is_alone = is_alone and (solved[0][0].contract is whole or whole.model.is_flat)
    total = solved[0][1] if is_alone else _sum(settings, whole, cash, solved)
    values, axes, terms = total.values, len(whole.spot), whole.terms
    errors = total.greek_errors
    shortfall = total.stop_reason and total.shortfall(whole.tolerance(settings.tol))
    largest = max(errors[DELTA:GAMMA]), max(errors[GAMMA:THETA]), errors[THETA]
    # At a price of zero a Greek has no size in money, so only its own refinement can judge it.
    is_judged = (is_alone and not whole.product) or (len(solved) == 1 and not all(whole.spot))
    doubts = total.doubts if is_judged else _doubts(settings, whole, total.values, errors, total.doubts)
    doubts = () if settings.greek_effort is GreekEffort.NONE else doubts
    doubt = greeks.doubt({kind: largest[greeks.KINDS.index(kind)] for kind in doubts}) if doubts else ""
    return Quote(
        price=max(values[PRICE], terms.least_value),
        error=total.error,
        converged=not (shortfall or doubts),
        delta=tuple(values[DELTA : DELTA + axes]),
        gamma=tuple([row(values) for row in _ROWS_OF_GAMMA[axes]]),
        theta=values[THETA],
        backend=total.backend,
        nodes=total.nodes or (0,) * axes,
        steps=total.steps,
        message="; ".join(filter(None, (shortfall, doubt, *whole.all_remarks))),
        delta_error=largest[0],
        gamma_error=largest[1],
        theta_error=largest[2],
        budget=total.budget,
        method=total.method,
        shortfall=shortfall,
        doubts=doubts,
    )


def _doubts(
    settings: Settings, whole: Contract, values: Sequence[float], errors: Sequence[float], known: tuple[str, ...]
) -> tuple[str, ...]:
    """Those that are `known` stand if the errors are not."""
    if not (any(errors[DELTA:]) and math.isfinite(sum(errors[DELTA:]))):
        return known
    allowed = greeks.allowances_of(values, whole, whole.tolerance(settings.tol))
    return greeks.in_doubt(greeks.excesses_of(errors, allowed, whole))


def is_taken(side: int, taken: Quote, declined: Quote) -> bool:
    """Of a choice today."""
    return side * (taken.price - declined.price) >= 0


def decisions_of(contract: Contract, settings: Settings) -> tuple[bool, ...]:
    """For each of today's choices, whether it is taken."""
    if not (count := len(contract.terms.choices())):
        return ()
    decisions = product((True, False), repeat=count)
    ((best, _),) = by_parts(
        [contract],
        None,
        partial(solve_parts, settings),
        lambda *parts: (next(decisions), quote_of(settings, *parts)),
        lambda _, side, taken, declined: taken if is_taken(side, taken[1], declined[1]) else declined,
    )
    return best


def chosen_quote(settings: Settings, whole: Contract, side: int, taken: Quote, declined: Quote) -> Quote:
    """If their errors leave the choice open, the price may have the error of either, and the Greeks be those of
    either."""
    best, other = (taken, declined) if is_taken(side, taken, declined) else (declined, taken)
    if unknown := [own for own in (taken, declined) if math.isinf(own.error)]:
        return unknown[0]
    if not (gap := abs(taken.price - declined.price)) < taken.error + declined.error or taken == declined:
        return best
    changes = (np.abs(np.subtract(getattr(best, kind), getattr(other, kind))).max() for kind in greeks.KINDS)
    errors = {
        kind: change + max(getattr(own, f"{kind}_error") for own in (best, other))
        for kind, change in zip(greeks.KINDS, changes, strict=True)
    }
    listed = [0.0, *[errors["delta"]] * (GAMMA - DELTA), *[errors["gamma"]] * (THETA - GAMMA), errors["theta"]]
    are_read = settings.greek_effort is not GreekEffort.NONE
    doubts = _doubts(settings, whole, values_of(best), listed, best.doubts + other.doubts) if are_read else ()
    worst = best if best.error >= other.error - gap else other
    doubt = greeks.doubt({kind: errors[kind] for kind in doubts})
    return replace(
        best,
        **{f"{kind}_error": float(own) for kind, own in errors.items()},  # type: ignore[arg-type]
        error=worst.error,
        budget=worst.budget,
        converged=not (worst.shortfall or doubts),
        shortfall=worst.shortfall,
        doubts=tuple(kind for kind in greeks.KINDS if kind in doubts),
        message="; ".join(filter(None, (worst.shortfall, doubt, *whole.all_remarks))),
    )


def summary(settings: Settings, whole: Contract, solved: Sequence[tuple[Part, Solved]]) -> Solved:
    """The finest of the solves, with the errors of all. A part may miss its share of `tol` if the sum meets it."""
    if not solved:
        return Solved(None, backends.choose(settings.backend).name, error=0.0, budget=ErrorBudget())
    finest = max((one for _, one in solved), key=lambda one: math.prod(one.nodes) * one.steps)
    error = sum([abs(part.amount) * one.error for part, one in solved])
    budgets = [one.budget.times(abs(part.amount)) for part, one in solved if one.budget]
    budget = ErrorBudget(*map(sum, zip(*budgets, strict=True))) if budgets else None
    reason = (
        ""
        if error <= whole.tolerance(settings.tol)
        else next((one.stop_reason for _, one in solved if one.stop_reason), "")
    )
    return Solved(
        finest.values,
        finest.backend,
        finest.method,
        finest.nodes,
        finest.steps,
        finest.grid,
        error,
        budget,
        reason,
        doubts=finest.doubts,
    )


def _sum(settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Solved]]) -> Solved:
    """The parts' errors add up, while their Greeks may cancel."""
    values, errors, total = np.zeros(THETA + 1), np.zeros(THETA + 1), summary(settings, whole, solved)
    for part in cash:
        values[_OF_CASH[len(whole.spot)]] += cash_value(part, whole, *whole.spot)
    if not np.isfinite(values).all():
        values[:], total.error, total.stop_reason = 0.0, math.inf, "what it pays today has no finite value"
    for part, one in solved:
        assert part.contract is not None
        own_values, own_errors = np.array(one.values), np.array([one.error, *one.greek_errors[DELTA:]])
        if is_averaged(part.contract, whole):
            factors = _generator(part.contract.model, whole.spot) - _generator(averaged(whole.model, 0.0), whole.spot)
            own_values[THETA] += factors @ own_values[:THETA]
            own_errors[THETA] += np.abs(factors) @ np.where(factors, own_errors[:THETA], 0.0)
        values += part.amount * own_values
        errors += abs(part.amount) * own_errors
    total.values, total.greek_errors = (values + 0.0).tolist(), errors.tolist()
    return total


def _generator(model: Merton, spot: Sequence[float]) -> np.ndarray:
    """What multiplies the price, the deltas and the gammas in the diffusion's −theta. A European's price needs only the
    curves' averages, but its theta has today's rates and volatilities."""
    rest = [0.0] * (MOST_AXES - len(spot))
    deviations, matrix = [*map(mul, model.sigma, spot), *rest], matrix_of(model.rho)
    drifts = [(model.rate - dividend) * price for dividend, price in zip(model.dividend, spot, strict=True)] + rest
    return np.array(
        [-model.rate, *drifts, *((1 + (k != m)) / 2 * matrix[k, m] * deviations[k] * deviations[m] for k, m in PAIRS)]
    )
