"""All that a report needs of one unit of each row, in plain lists and numbers, as a journal can keep them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..book.columns import by_axis, by_pair
from ..chances import call_and_knock_in
from ..contracts.claims import Claim
from ..contracts.contract import Contract
from ..driver.adjoints import Derivatives
from ..driver.derivatives import derivatives_of_all
from ..driver.routes import Progress, Settings
from ..model import INPUTS, Input
from ..quote import Quote
from ..support.axes import unlike_pairs_of
from ..support.dates import DAYS_IN_YEAR
from ..terms import Terms
from .profits import RowProfits
from .scenarios import Scenarios
from .sticky import Sticky
from .vega import Refits

PER_CENT, BASIS_POINT = 0.01, 1e-4

_UNITS: dict[Input, tuple[str, float]] = {
    **{("sigma", k): (name, PER_CENT) for k, name in enumerate(by_axis("vega"))},
    **{("dividend", k): (name, BASIS_POINT) for k, name in enumerate(by_axis("dividend"))},
    **{("rho", k): (name, PER_CENT) for k, name in enumerate(by_pair("correlation"))},
    ("rate", None): ("rate", BASIS_POINT),
    ("jump_intensity", None): ("jumps", 0.1),
}


class Measures(NamedTuple):
    price: float | None
    error: float
    greeks: dict[str, float]
    """In money, for the moves that the report states."""
    doubts: dict[str, float]
    """The estimated errors of those that may miss their allowances."""
    ladders: list[list[float]]
    scenarios: dict[str, float | None]
    vegas: list[tuple[int, float]]
    """By the number of a bucket of quotes."""
    levels: dict[str, float]
    failures: list[str]
    remarks: list[str]
    history: Sequence[float] = ()
    """The profit on each day; NaN if it has none."""


class Asked(NamedTuple):
    """Beside the price, the Greeks and the ladders."""

    scenarios: Scenarios = Scenarios()
    history: Scenarios = Scenarios()
    sticky: Sticky = Sticky()
    refits: Refits | None = None


def measure(
    asked: Asked, contracts: Sequence[Contract], settings: Settings, progress: Progress | None
) -> list[Measures]:
    (scenarios, history, sticky, refits), found = asked, []
    risks = derivatives_of_all(contracts, settings, is_in_doubt=partial(_is_in_doubt, refits))
    for contract, (quote, risk) in zip(contracts, risks, strict=True):
        greeks, doubts = _in_money(contract, quote)
        errors = risk.doubts(contract, settings)
        for one, derivative in zip(INPUTS[len(contract.spot)], risk.gradient.tolist(), strict=False):
            if one in _UNITS:
                name, unit = _UNITS[one]
                greeks[name] = unit * derivative
                doubts |= {name: unit * errors[one]} if one in errors else {}
        problems = {"sensitivities": risk.message}
        profits = RowProfits(contract, quote, sticky, settings, problems)
        ladders = profits.on_ladders()
        for name, added in profits.added_to_deltas().items():
            greeks[name] += added
        in_scenarios = profits.under(scenarios, "scenario")
        by_name = {
            name: None if math.isnan(own) else own for name, own in zip(scenarios.names, in_scenarios, strict=True)
        }
        by_day = profits.under(history, "move to")
        vegas = _vegas(refits, contract, risk, settings, doubts, problems) if refits else []
        levels = _levels(contract, settings, problems)
        failures = [f"for the {what}, {why}" for what, why in problems.items() if why]
        failures = [quote.shortfall] if quote.shortfall else failures
        price = None if math.isinf(quote.error) else quote.price
        own = vegas, levels, failures, contract.all_remarks, by_day
        found.append(Measures(price, quote.error, greeks, doubts, ladders, by_name, *own))
        if progress:
            progress(1)
    return found


def _is_in_doubt(refits: Refits | None, contract: Contract, risk: Derivatives, settings: Settings) -> bool:
    if not risk.doubts(contract, settings).keys().isdisjoint(_UNITS):
        return True
    return bool(
        refits
        and refits.model_of(contract) is contract.model
        and refits.vegas(contract, contract.model, risk, settings)[1]
    )


def _in_money(contract: Contract, quote: Quote) -> tuple[dict[str, float], dict[str, float]]:
    moves, pairs = [PER_CENT * own for own in contract.spot], unlike_pairs_of(len(contract.spot))
    units = {f"delta{k + 1}": own for k, own in enumerate(moves)} | {
        f"gamma{k + 1}": own**2 for k, own in enumerate(moves)
    }
    units |= {f"gamma{k + 1}{m + 1}": moves[k] * moves[m] for k, m in pairs} | {"theta": 1 / DAYS_IN_YEAR}
    values = (
        *quote.delta,
        *(row[k] for k, row in enumerate(quote.gamma)),
        *(quote.gamma[k][m] for k, m in pairs),
        quote.theta,
    )
    doubts = {
        name: unit * getattr(quote, f"{kind}_error")
        for name, unit in units.items()
        if (kind := name.rstrip("123")) in quote.doubts
    }
    return {name: unit * value for (name, unit), value in zip(units.items(), values, strict=True)}, doubts


def _vegas(
    refits: Refits,
    contract: Contract,
    risk: Derivatives,
    settings: Settings,
    doubts: dict[str, float],
    problems: dict[str, str],
) -> list[tuple[int, float]]:
    if (model := refits.model_of(contract)) is not contract.model:

        def is_in_doubt(_: Contract, found: Derivatives, settings: Settings) -> float:
            return refits.vegas(contract, model, found, settings)[1]

        ((_, risk),) = derivatives_of_all([replace(contract, model=model)], settings, None, is_in_doubt)
        problems["vega"] = risk.message
    values, doubt = refits.vegas(contract, model, risk, settings)
    doubts |= {"vega to the quotes": doubt} if doubt else {}
    return [(number, own) for number, own in enumerate(values.tolist()) if own]


def _levels(contract: Contract, settings: Settings, problems: dict[str, str]) -> dict[str, Any]:
    """For each kind of level, the move of the spots that would reach the nearest; and the chances."""
    found: dict[str, float] = {}
    for name, boxes in contract.terms.levels().items() if all(contract.spot) else ():
        moves = [
            binding(level / spot - 1 for level, spot in zip(side, contract.spot, strict=False))
            for box in boxes
            for binding, side in ((max, box.low), (min, box.high))
        ]
        if moves := [own for own in moves if math.isfinite(own)]:
            found[name] = min(moves, key=abs)
    if not (found or isinstance(contract.terms, Terms)):
        return {}
    claims = [piece.claim for piece in contract.terms.pieces() if isinstance(piece.claim, Claim)]
    found["next"] = min([contract.option.maturity, *(time for own in claims for time, _ in own.events if time >= 0)])
    found["next"] = getattr(contract.terms, "times", [found["next"]])[0]
    found["called"], found["knocked"], problems["chances"] = call_and_knock_in(contract, settings)
    return found
