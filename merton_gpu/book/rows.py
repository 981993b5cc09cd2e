"""From a quote to the cells of a row."""

import math
from collections.abc import Sequence
from typing import Any

from ..contracts.contract import Contract
from ..driver.cluster import Pricer
from ..driver.derivatives import derivatives_of_all
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..inversion import solved_for, with_unknown
from ..quote import Quote
from ..risk import Sensitivities, collected
from ..support.axes import PAIRS
from .columns import NOT_CONVERGED, OK, RESULTS, SENSITIVITIES, TARGET

STATUS, MESSAGE = RESULTS.index("status"), RESULTS.index("message")

Result = list[Any]
"""The cells of the result columns; None where there is no value."""


def quote_result(quote: Quote) -> Result:
    """The columns `RESULTS` and `GREEK_ERRORS`."""
    numbers: Result = [quote.price, quote.error, *quote.delta, *[quote.gamma[k][m] for k, m in PAIRS], quote.theta]
    numbers += quote.delta_error, quote.gamma_error, quote.theta_error
    if not math.isfinite(sum(numbers)):  # With an infinite error nothing is known of the price.
        numbers = [None if math.isinf(quote.error) or math.isnan(number) else number for number in numbers]
    numbers[STATUS:STATUS] = OK if quote.converged else NOT_CONVERGED, quote.message
    return numbers


def sensitivity_result(risk: Sensitivities) -> Result:
    return [
        *risk.sigma,
        risk.rho,
        risk.rate,
        *risk.dividend,
        risk.jump_intensity,
        *risk.jump_mean,
        *risk.jump_vol,
        risk.jump_rho,
    ]


def price_rows(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Result]:
    return [quote_result(quote) for quote in quote_all(contracts, settings, progress)]


def solve_rows(
    term: str, pricer: Pricer[Result], contracts: Sequence[Contract], settings: Settings, progress: Progress | None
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
            result[STATUS], result[MESSAGE] = NOT_CONVERGED, problem
        results.append([*result, value])
    return results


def price_rows_with_sensitivities(
    contracts: Sequence[Contract], settings: Settings, progress: Progress | None
) -> list[Result]:
    results = []
    for contract, (quote, derivatives) in zip(
        contracts, derivatives_of_all(contracts, settings, progress), strict=True
    ):
        result, risk = quote_result(quote), collected(contract, derivatives, settings)
        if risk.message and result[STATUS] == OK:
            result[STATUS] = OK if risk.converged else NOT_CONVERGED
            result[MESSAGE] = "; ".join(filter(None, (result[MESSAGE], f"for the sensitivities, {risk.message}")))
        result += [None] * len(SENSITIVITIES) if result[0] is None else sensitivity_result(risk)
        results.append(result)
    return results
