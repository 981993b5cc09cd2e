"""From a quote to the cells of a row."""

import math
from collections.abc import Sequence
from typing import Any

from ..contracts.contract import Contract
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..quote import Quote
from ..risk import Sensitivities, sensitivities_of_all
from .columns import NOT_CONVERGED, OK, RESULTS, SENSITIVITIES

STATUS, MESSAGE = RESULTS.index("status"), RESULTS.index("message")

Result = list[Any]
"""The cells of the result columns; None where there is no value."""


def quote_result(quote: Quote) -> Result:
    """The columns `RESULTS` and `GREEK_ERRORS`."""
    (gamma11, gamma12), (_, gamma22) = quote.gamma
    numbers: Result = [quote.price, quote.error, *quote.delta, gamma11, gamma12, gamma22, quote.theta]
    errors = quote.delta_error, quote.gamma_error, quote.theta_error
    cells: Result = [*numbers, OK if quote.converged else NOT_CONVERGED, quote.message, *errors]
    is_unknown = math.isinf(quote.error)  # Nothing is known of the price.
    return [cell if isinstance(cell, str) else None if is_unknown or cell != cell else cell for cell in cells]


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


def price_rows_with_sensitivities(
    contracts: Sequence[Contract], settings: Settings, progress: Progress | None
) -> list[Result]:
    results = price_rows(contracts, settings, None)
    for result, risk in zip(results, sensitivities_of_all(contracts, settings, progress), strict=True):
        if risk.message and result[STATUS] == OK:
            result[STATUS] = OK if risk.converged else NOT_CONVERGED
            result[MESSAGE] = "; ".join(filter(None, (result[MESSAGE], f"for the sensitivities, {risk.message}")))
        result += [None] * len(SENSITIVITIES) if result[0] is None else sensitivity_result(risk)
    return results
