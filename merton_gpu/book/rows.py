"""From a quote to the cells of a row."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..contracts.contract import Contract
from ..driver.cluster import Pricer
from ..driver.derivatives import derivatives_of_all
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..inversion import solved_for, with_unknown
from ..model import INPUTS, value_of
from ..quote import Quote
from ..risk import Sensitivities, collected
from ..support.axes import pairs_of
from .columns import GREEK_ERRORS, NOT_CONVERGED, OK, RESULTS, SENSITIVITIES, TARGET

STATUS = {axes: names.index("status") for axes, names in RESULTS.items()}
"""For a book on so many assets. The message follows it."""
Result = list[Any]
"""The cells of the result columns; None where there is no value."""

_GAMMAS = {axes: sorted(pairs_of(axes)) for axes in RESULTS}


def _widened(cells: Result, names: Mapping[int, tuple[str, ...]], more: tuple[str, ...] = ()) -> Result:
    """Those of a row on two assets, in a book that has three."""
    return list(map(dict(zip(names[2] + more, cells, strict=True)).get, names[3] + more))


def quote_result(quote: Quote, axes: int) -> Result:
    """The columns `RESULTS` and `GREEK_ERRORS`."""
    own = len(quote.delta)
    numbers: Result = [
        quote.price,
        quote.error,
        *quote.delta,
        *[quote.gamma[k][m] for k, m in _GAMMAS[own]],
        quote.theta,
    ]
    numbers += quote.delta_error, quote.gamma_error, quote.theta_error
    if not math.isfinite(sum(numbers)):  # With an infinite error nothing is known of the price.
        numbers = [None if math.isinf(quote.error) or math.isnan(number) else number for number in numbers]
    numbers[STATUS[own] : STATUS[own]] = OK if quote.converged else NOT_CONVERGED, quote.message
    return numbers if own == axes else _widened(numbers, RESULTS, GREEK_ERRORS)


def sensitivity_result(risk: Sensitivities, axes: int) -> Result:
    cells = [value_of(risk, one) for one in INPUTS[len(risk.sigma)]]
    return cells if len(risk.sigma) == axes else _widened(cells, SENSITIVITIES)


def price_rows(axes: int, contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Result]:
    return [quote_result(quote, axes) for quote in quote_all(contracts, settings, progress)]


def solve_rows(
    axes: int,
    term: str,
    pricer: Pricer[Result],
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None,
) -> list[Result | str]:
    """Each row priced at the term that gives its target, and then that term; or why there is none."""
    results: list[Result | str] = []
    for contract in contracts:
        try:
            if contract.target is None:
                raise InputError(TARGET, "", f"is required: the price at which to solve for {term}")
            value, problem = solved_for(contract, contract.target, term, settings)
        except InputError as error:
            results.append(str(error))
            continue
        (result,) = pricer([with_unknown(contract, term, value)], settings, progress)
        if problem:
            result[STATUS[axes] : STATUS[axes] + 2] = NOT_CONVERGED, problem
        results.append([*result, value])
    return results


def price_rows_with_sensitivities(
    axes: int, contracts: Sequence[Contract], settings: Settings, progress: Progress | None
) -> list[Result]:
    results, status, message = [], STATUS[axes], STATUS[axes] + 1
    for contract, (quote, derivatives) in zip(
        contracts, derivatives_of_all(contracts, settings, progress), strict=True
    ):
        result = quote_result(quote, axes)
        risk = collected(contract, derivatives, settings, derivatives.doubts(contract, settings))
        if not (risk.converged or quote.shortfall):
            result[status] = NOT_CONVERGED
            result[message] = "; ".join(filter(None, (result[message], f"for the sensitivities, {risk.message}")))
        result += [None] * len(SENSITIVITIES[axes]) if result[0] is None else sensitivity_result(risk, axes)
        results.append(result)
    return results
