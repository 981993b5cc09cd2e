"""From the cells of a row to a contract, and from a quote to cells."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..contracts.contract import Contract, at_spot
from ..contracts.payoffs import PAYOFFS
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..errors import InputError
from ..model import Merton
from ..option import EXERCISE_STYLES, Option
from ..quote import Quote
from ..risk import Sensitivities, sensitivities_of_all
from ..support import limits
from .columns import JUMPS, NOT_CONVERGED, NUMERIC, OK, REQUIRED, RESULTS, SENSITIVITIES
from .lists import parse_times
from .lookalikes import squeezed
from .numbers import parse_number, tidy

_NAMES = {
    "payoff": {squeezed(name): name for name in PAYOFFS},
    "exercise": {word: style for style in EXERCISE_STYLES for word in (style, style[0])},
}
_STEMS = {"spot": "s", "dividend": "q", "weights": "weight"}

STATUS, MESSAGE = RESULTS.index("status"), RESULTS.index("message")

Result = list[Any]
"""The cells of the result columns; None where there is no value."""


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not tidy(cell))


def to_contract(cells: Mapping[str, Any], decimal: str | None) -> Contract:
    """`cells` go by column name. Errors name the column."""
    given = {name: cell for name, cell in cells.items() if not is_blank(cell)}
    for name in REQUIRED:
        if name not in given:
            raise InputError(name, "", "is required")
    numbers = {name: parse_number(name, given[name], decimal) for name in NUMERIC if name in given}
    if any(numbers.get(name) for name in JUMPS) and numbers.get("jump_intensity") != 0:
        for name in JUMPS:
            if name not in given:
                raise InputError(name, "", "is required with the other jump inputs: give all six or none")

    def pair(stem: str, default: float = 0.0) -> tuple[float, float]:
        return numbers.get(f"{stem}1", default), numbers.get(f"{stem}2", default)

    def word(name: str) -> Any:
        cell = given.get(name, "european")
        return _NAMES[name].get(squeezed(cell), cell)

    try:
        option = Option(
            payoff=word("payoff"),
            strike=numbers["strike"],
            maturity=numbers["maturity"],
            exercise=word("exercise"),
            exercise_times=parse_times(given.get("exercise_times"), decimal),
            weights=pair("weight", 1.0),
        )
        model = Merton(
            sigma=pair("sigma"),
            rho=numbers["rho"],
            rate=numbers["rate"],
            dividend=pair("q"),
            jump_intensity=numbers.get("jump_intensity", 0.0),
            jump_mean=pair("jump_mean"),
            jump_vol=pair("jump_vol"),
            jump_rho=numbers.get("jump_rho", 0.0),
        )
        return at_spot(option, model, pair("s"))
    except InputError as error:
        stem, _, asset = error.field.rstrip("]").partition("[")
        column = f"{_STEMS.get(stem, stem)}{int(asset) + 1}" if asset else stem
        raise InputError(column, error.value, error.allowed) from None


def check_lengths(names: Mapping[int, str], cells: Sequence[Any]) -> None:
    for position, name in names.items():
        cell = cells[position]
        # A long list of dates is limited by their number instead.
        if isinstance(cell, str) and len(cell) > limits.FIELD_LENGTH and name != "exercise_times":
            raise InputError(name, cell, f"has {len(cell)} characters; a cell may have {limits.FIELD_LENGTH}")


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
