"""Derivatives of any product's price by the model's inputs, from those of its parts."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part, cash_value, is_averaged
from ..curve import Curve, forwards
from ..errors import InputError
from ..model import pillars_within
from ..quote import Quote
from ..support.collector import collecting_rarely
from ..support.correlations import matrix_of
from . import series
from .adjoints import Derivatives, Levels, first_levels, refine
from .gradient import SIGMA, place_of, through_averages, zero_gradient
from .parts import by_parts
from .quoting import chosen_quote, is_taken, quote_of, solve_parts
from .routes import Progress, Settings
from .settling import until_greeks_settle
from .solved import Solved

_NO_VOLATILITY = 1e-4

IsInDoubt = Callable[[Contract, Derivatives, Settings], object]
Terms = list[tuple[float, Levels]]
"""A part's derivatives are the sum of these amounts of others."""


class _Whole(NamedTuple):
    contract: Contract
    quote: Quote
    known: Derivatives
    """What its cash adds."""
    parts: Sequence[tuple[Part, Levels]]

    def of_part(self, part: Part, levels: Levels) -> Derivatives:
        assert part.contract is not None
        rows = [levels.found.gradient, *levels.found.changes]
        if is_averaged(part.contract, self.contract):
            rows = [through_averages(self.contract, row) for row in rows]
        both = part.amount * np.array(rows)
        return Derivatives(both[0], both[1:], levels.found.message)

    def joined(self) -> Derivatives:
        terms = [self.known, *starmap(self.of_part, self.parts)]
        message = next((own.message for own in terms if own.message), "")
        return Derivatives(
            np.sum([own.gradient for own in terms], axis=0) + 0.0, np.vstack([own.changes for own in terms]), message
        )

    def worst_part(self, found: Derivatives, settings: Settings) -> Levels | None:
        """That with the largest errors, unless it can be refined no further."""
        allowances = found.allowances(self.contract, settings)
        _, levels = max(self.parts, key=lambda own: (self.of_part(*own).errors / allowances).max())
        return levels if levels.can_refine else None


@collecting_rarely()
def derivatives_of_all(
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None = None,
    is_in_doubt: IsInDoubt = lambda whole, found, settings: found.doubts(whole, settings),
) -> list[tuple[Quote, Derivatives]]:
    """With the quotes that they come from. Further levels follow for as long as they are in doubt."""
    if settings.method.s_max is not None:
        raise InputError("method", "Method.paper", "sensitivities need the default discretisation")
    if settings.method.dtype != "float64":
        raise InputError(
            "dtype", settings.method.dtype, "sensitivities need float64: their differences drown in rounding"
        )
    wholes = until_greeks_settle(_wholes, lambda own: own.quote, contracts, settings, progress)
    found, active = dict[int, Derivatives](), dict(enumerate(wholes))
    while active:
        found |= {index: own.joined() for index, own in active.items()}
        doubted = {
            index: levels
            for index, own in active.items()
            if own.parts and is_in_doubt(own.contract, _mendable(found[index]), settings)
            if (levels := own.worst_part(found[index], settings))
        }
        refine(list(doubted.values()), settings)
        active = {index: wholes[index] for index in doubted}
    return [(own.quote, found[index]) for index, own in enumerate(wholes)]


def _mendable(found: Derivatives) -> Derivatives:
    """No level helps a derivative that does not exist."""
    return found._replace(changes=np.where(np.isinf(found.changes), 0.0, found.changes))


def _wholes(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[_Whole]:
    join, choose = partial(_whole, settings), partial(_chosen, settings)
    return by_parts(contracts, progress, partial(_of_parts, settings), join, choose)


def _of_parts(
    settings: Settings, contracts: Sequence[Contract], progress: Progress | None
) -> list[tuple[Solved, Terms]]:
    report = progress and (lambda done: progress(done / 2))
    prices = solve_parts(settings, contracts, report)
    summed = series.sum_all(contracts, settings) if settings.method.by_series else {}
    found: dict[int, Terms] = {
        index: [(1.0, Levels(Derivatives.exact(series.to_gradient(contracts[index], own))))]
        for index, own in summed.items()
    }
    rest = {k: own.terms or [(1.0, contracts[k], own)] for k, own in enumerate(prices) if k not in found}
    levels = iter(first_levels([(part, price) for terms in rest.values() for _, part, price in terms], settings))
    found |= {index: [(amount, next(levels)) for amount, _, _ in terms] for index, terms in rest.items()}
    if report and contracts:
        report(len(contracts))
    return [(price, found[index]) for index, price in enumerate(prices)]


def _whole(
    settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, tuple[Solved, Terms]]]
) -> _Whole:
    quote = quote_of(settings, whole, cash, [(part, price) for part, (price, _) in solved])
    gradient, unbounded = zero_gradient(whole.model), _without_derivative(whole) if solved else []
    gradient[place_of(whole.model, "rate")] = -sum(part.lag * cash_value(part, whole, *whole.spot)[0] for part in cash)
    changes = np.zeros((len(unbounded), len(gradient)))
    changes[:, [SIGMA + asset for asset in unbounded]] = math.inf
    parts = [(part._replace(amount=part.amount * amount), own) for part, (_, terms) in solved for amount, own in terms]
    return _Whole(whole, quote, Derivatives(gradient, changes), parts)


def _chosen(settings: Settings, whole: Contract, side: int, taken: _Whole, declined: _Whole) -> _Whole:
    best = taken if is_taken(side, taken.quote, declined.quote) else declined
    return best._replace(quote=chosen_quote(settings, whole, side, taken.quote, declined.quote))


def _without_derivative(whole: Contract) -> list[int]:
    """Where a curve's forward volatility is zero, a shift moves a covariance or a quanto by its square root."""
    model, maturity = whole.model, whole.option.maturity
    curves = {asset: own for asset, own in enumerate(model.sigma) if isinstance(own, Curve)}
    is_tied = (matrix_of(model.rho)[: model.assets, : model.assets] - np.eye(model.assets) != 0) @ whole.matters
    curves = {
        asset: own for asset, own in curves.items() if whole.matters[asset] and (is_tied[asset] or model.quanto[asset])
    }
    if not (curves and maturity):
        return []
    times = [0.0, *pillars_within(model, maturity), maturity]
    return [asset for asset, own in curves.items() if forwards(own, times, 2)[1:].min(initial=1) < _NO_VOLATILITY**2]
