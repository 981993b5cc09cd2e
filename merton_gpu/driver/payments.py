"""What a product is expected to pay on each date.

One adjoint gives, for each date that may pay, the present value W of all that comes after it. A date's payment is the
fall in W there, so the payments add up to the price on the adjoint's grid. The largest takes what that misses of the
quote.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..contracts.claims import CASH, CASH_OR_EXERCISE
from ..contracts.contract import Contract
from ..contracts.pieces import Part, cash_value, parts_of
from ..contracts.schedules import SAME_DATE, merged
from ..curve import accrued
from ..option import interior_dates
from ..quote import Quote
from ..support.dates import DAYS_IN_YEAR
from .probes import by_probes
from .quoting import decisions_of, is_payoff
from .routes import Settings

_WEEK, _MONTH, _MOST_WEEKS = 7 / DAYS_IN_YEAR, 1 / 12, 13
_NOTHING = 1e-9
_LEAST_TOLERANCE = {"bermudan": 1e-3, "american": 1e-2}
"""As a share of the scale; the first holds for any choice. A date's payment steps where a choice changes, while the
price only bends. And an American's boundary crosses the nodes one by one."""


class Payment(NamedTuple):
    time: float
    expected: float
    present_value: float


def payments_of(contract: Contract, quote: Quote, tol: float, settings: Settings) -> tuple[list[Payment], str]:
    """By rising time; and why they may miss `tol`, if they may. Their present values add up to the `quote`."""
    if contract.option.maturity and is_payoff(contract, quote.price, settings):
        return [Payment(0.0, quote.price, quote.price)], ""
    choice = sum(2**k for k, is_taken in enumerate(reversed(decisions_of(contract, settings))) if not is_taken)
    parts = parts_of(contract, contract.terms.alternatives()[choice])
    values, message = defaultdict[tuple[float, float], float](float), ""
    for part in (own for own in parts if not own.contract):
        values[part.lag, part.spread] += float(cash_value(part, contract, *contract.spot)[0])
    if solved := [own.contract for own in parts if own.contract]:
        (times,) = merged(SAME_DATE * contract.option.maturity, {time for own in solved for time in _paying_times(own)})
        times, settlement = sorted(set(times)), solved[0].own_claim.settlement
        falls = np.zeros(len(times))
        if len(times) > 1:
            falls, message = _falls(contract, parts, times, tol, settings)
            falls[np.abs(falls) < _NOTHING * contract.scale] = 0.0
        falls[np.abs(falls).argmax()] += quote.price - sum(values.values()) - falls.sum()
        for time, fall in zip(times, falls.tolist(), strict=True):
            values[time + settlement.lag_at(time), settlement.spread] += fall
    return [
        Payment(time, value * math.exp(accrued(contract.model.rate, time) + spread * time), value)
        for (time, spread), value in sorted(values.items())
        if value
    ], message


def _paying_times(part: Contract) -> list[float]:
    """What may be paid at any time counts at the end of its week, or in a longer life of its month."""
    claim, maturity = part.own_claim, part.option.maturity
    paying = {
        id(event)
        for event in claim.distinct_events
        if any(
            flow.source == CASH_OR_EXERCISE or (flow.source == CASH and flow.amount) for own in event for flow in own
        )
    }
    times = [maturity, *interior_dates(part.option), *(time for time, event in claim.events if id(event) in paying)]
    if claim.rebate or part.option.exercise == "american":
        period = _WEEK if maturity <= _MOST_WEEKS * _WEEK else _MONTH
        times += [round(k * period * DAYS_IN_YEAR) / DAYS_IN_YEAR for k in range(1, math.ceil(maturity / period - 0.2))]
    return times


def _falls(
    contract: Contract, parts: list[Part], times: list[float], tol: float, settings: Settings
) -> tuple[np.ndarray, str]:
    """Of W, at each of these times. A part has no mark where it pays nothing later."""
    marked, asked = [], tol
    for part in parts:
        if own := part.contract:
            marks = tuple(time for time in (0.0, *times) if time < own.option.maturity * (1 - 2 * SAME_DATE))
            marked.append(part._replace(contract=replace(own, claim=replace(own.own_claim, marks=marks))))
            least = _LEAST_TOLERANCE.get(own.option.exercise, _LEAST_TOLERANCE["bermudan"] * own.own_claim.has_choices)
            tol = max(tol, least * contract.scale)

    def read(later: np.ndarray) -> np.ndarray:
        return -np.diff(later, append=0.0) / contract.scale

    shares, message = by_probes(contract, marked, len(times), read, tol / contract.scale, settings)
    if settings.tol and tol > asked and not message:
        message = f"they may be off by {tol:.2g}, since they step where a choice changes, and {asked:.2g} was asked for"
    return contract.scale * shares, message
