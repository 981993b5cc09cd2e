"""From solved contracts to quotes: expiry, immediate exercise and prices of zero."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .. import backends
from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS, SUM
from ..contracts.pieces import Part
from ..dispatch.outcomes import EXERCISE_MARGIN
from ..option import exercisable_today, payoff_delta, payoff_value
from ..quote import Quote
from . import greeks, series
from .parts import by_parts, joined_quote
from .routes import Progress, Settings, Solved, refuse_for_paper, solve_all

# The grid is in ln s, so Greeks cannot be read at a price of zero, and just above it they are rounding.
_SMALLEST_SPOT_FOR_GREEKS = 1e-5


def quote_all(contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None) -> list[Quote]:
    """Never warns: a quote that missed its tolerance says so itself."""

    def join(whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, Quote]]) -> Quote:
        return joined_quote(whole, cash, solved, settings, backends.choose(settings.backend).name)

    for contract in contracts if settings.method.s_max else ():
        refuse_for_paper(contract)
    return by_parts(contracts, progress, lambda parts, report: _quote_parts(parts, settings, report), join)


def _quote_parts(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Quote]:
    summed = series.sum_all(contracts, settings) if settings.method.by_series else {}
    if progress and summed:
        progress(len(summed))
    rest = [contract for index, contract in enumerate(contracts) if index not in summed]
    solved = iter(_quote_by_solver(rest, settings, progress) if rest or not summed else [])
    return [series.to_quote(own, summed[k]) if k in summed else next(solved) for k, own in enumerate(contracts)]


def _quote_by_solver(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Quote]:
    backend = backends.choose(settings.backend).name
    alive = {index: contract for index, contract in enumerate(contracts) if contract.option.maturity > 0}
    lifted = {}
    if settings.method.s_max is None:
        lifted = {index: stand_in for index, contract in alive.items() if (stand_in := _lifted(contract))}
    solved = dict(zip(alive, solve_all(list(alive.values()), settings, progress), strict=True))
    for_greeks = dict(zip(lifted, solve_all(list(lifted.values()), settings), strict=True))
    quotes = []
    for index, contract in enumerate(contracts):
        if index not in solved:
            quotes.append(_exercised(contract, Solved(values=None, error=0.0, backend=backend), settings))
            continue
        quote = to_quote(contract, solved[index], settings)
        if index in lifted:
            near = to_quote(lifted[index], for_greeks[index], settings)
            quote = replace(
                quote,
                delta=near.delta,
                gamma=near.gamma,
                delta_error=near.delta_error,
                gamma_error=near.gamma_error,
                message=_message(contract, solved[index], settings, for_greeks[index].doubt),
            )
        quotes.append(quote)
    return quotes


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
    if (spot := (spots[0], spots[1])) == contract.spot:
        return None
    return replace(contract, spot=spot, scale=contract.scale if contract.claim else option.scale(spot))


def shortfall(contract: Contract, solved: Solved, settings: Settings) -> str:
    """The message for a result that cannot be trusted, or nothing."""
    if not solved.obstacle or math.isnan(solved.error):
        return solved.obstacle
    return greeks.shortfall(contract.tolerance(settings.tol), solved.error, solved.obstacle)


def _message(contract: Contract, solved: Solved, settings: Settings, doubt: str) -> str:
    return "; ".join(filter(None, (shortfall(contract, solved, settings), doubt)))


def is_payoff(contract: Contract, price: float, settings: Settings) -> bool:
    """Whether this price says that the option should be exercised today."""
    if not exercisable_today(contract.option):
        return False
    payoff = float(payoff_value(contract.option, *contract.spot))
    return payoff > 0 and price <= payoff + EXERCISE_MARGIN[settings.method.dtype] * contract.scale


def to_quote(contract: Contract, solved: Solved, settings: Settings) -> Quote:
    if solved.values is None:
        return _exercised(contract, solved, settings)
    price, delta1, delta2, gamma11, gamma12, gamma22, theta = (solved.values + 0.0).tolist()
    if solved.is_exercised or (solved.is_exercised is None and is_payoff(contract, price, settings)):
        return _exercised(contract, solved, settings)
    least = -math.inf if contract.claim else 0.0  # Only the sum of a product's parts cannot be negative.
    least = float(payoff_value(contract.option, *contract.spot)) if exercisable_today(contract.option) else least
    return Quote(
        price=max(price, least),
        error=solved.error,
        converged=not solved.obstacle,
        delta=(delta1, delta2),
        gamma=((gamma11, gamma12), (gamma12, gamma22)),
        theta=theta,
        backend=solved.backend,
        nodes=solved.nodes,
        steps=solved.steps,
        message=_message(contract, solved, settings, solved.doubt),
        delta_error=solved.greek_errors[0],
        gamma_error=solved.greek_errors[1],
        theta_error=solved.greek_errors[2],
    )


def _exercised(contract: Contract, solved: Solved, settings: Settings) -> Quote:
    """The payoff and its Greeks. It also stands in, with an infinite error, when nothing was solved."""
    delta1, delta2 = payoff_delta(contract.option, *contract.spot)
    greek_error = 0.0 if math.isfinite(solved.error) else solved.error
    return Quote(
        price=float(payoff_value(contract.option, *contract.spot)),
        error=solved.error,
        converged=not solved.obstacle,
        delta=(float(delta1), float(delta2)),
        gamma=((0.0, 0.0), (0.0, 0.0)),
        theta=0.0,
        backend=solved.backend,
        nodes=solved.nodes,
        steps=solved.steps,
        message=shortfall(contract, solved, settings),
        delta_error=greek_error,
        gamma_error=greek_error,
        theta_error=greek_error,
    )
