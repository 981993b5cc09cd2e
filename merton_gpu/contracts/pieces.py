"""Taking a contract apart into what must be solved, once today's events and the market's shape are known."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..curve import accrued, forwards
from ..model import Merton, averaged, dividends_within, pillars_within, with_spread
from .claims import EVERYWHERE, Box, Claim, Payment, Piece, Receivable
from .contract import Contract, unpaid_option
from .schedules import SAME_DATE

_SHARE_OF_DATES, _MOST_DATES = 0.22, 40
"""A claim with more dates costs more to refine, so its share of the tolerance grows with this power of them.
Many more than that are thinned, if the tolerance allows."""


class Zone(NamedTuple):
    """Today's prices that are inside the box, or else outside it; and in either case between the barriers."""

    box: Box = EVERYWHERE
    is_outside: bool = False
    barriers: Box = EVERYWHERE
    within: Any = None
    """Another zone that they must be in as well."""

    def holds(self, *prices: Any) -> Any:
        holds = (self.box.holds(*prices) != self.is_outside) & self.barriers.holds(*prices)
        return holds & self.within.holds(*prices) if self.within else holds


ANY_PRICES = Zone()


class Part(NamedTuple):
    """Within the zone a product holds this amount of a contract, or of a payment that is due `lag` from today."""

    amount: float
    zone: Zone
    contract: Contract | None = None
    payment: Payment = Payment(1.0)
    lag: float = 0.0
    spread: float = 0.0


def beyond_closed_forms(contract: Contract) -> str:
    """What the series and the paper's discretisation, which know one payoff in a flat market, cannot price in it."""
    if contract.model.assets > 2:
        return "three assets, since it is written for two"
    if contract.model.has_local_vol:
        return "under a local volatility"
    if contract.product:
        return "a digital, a barrier or a note"
    return "" if _needs_only_averages(contract) else "cash dividends, or early exercise under curves"


def _needs_only_averages(contract: Contract) -> bool:
    """Whether its plain option has the same price under the averages of the curves."""
    option, model = contract.option, contract.model
    if model.is_flat or model.has_local_vol:
        return model.is_flat
    has_dividends = any(
        dividends_within(model, asset, option.maturity) for asset in range(model.assets) if option.weights[asset]
    )
    return not has_dividends and (option.exercise == "european" or not pillars_within(model, option.maturity))


def parts_of(contract: Contract, pieces: Sequence[Piece] | None = None) -> list[Part]:
    """Each part's contract has a claim. They share the tolerance. The `pieces` are by default the product's.

    But a plain option in a flat market, with no dates, is its own part as it stands.
    """
    option = contract.option
    if contract.product is None and option.maturity and option.exercise != "bermudan" and contract.model.is_flat:
        return [Part(1.0, ANY_PRICES, contract)]
    pieces = contract.terms.pieces() if pieces is None else pieces
    if contract.region is None:
        pieces = [own._replace(zone=None) for own in pieces if not own.zone or own.zone.holds(*contract.spot)]
    parts = [part for piece in pieces for part in _parts(contract, piece) if part.amount]
    if contract.region is None:
        parts = [part for part in parts if part.zone is ANY_PRICES or part.zone.holds(*contract.spot)]
    else:
        parts = [part for part in parts if not part.contract or _meets(part.zone.barriers, contract)]
    dates = [1 + len(part.contract.own_claim.events) if part.contract else 0 for part in parts]
    costs = [min(count, _MOST_DATES) ** _SHARE_OF_DATES for count in dates]
    total = sum(abs(part.amount) * cost for part, cost in zip(parts, costs, strict=True)) / contract.share
    token = object() if len(dates) - dates.count(0) > 1 and contract.region is None else None
    for index, (part, cost) in enumerate(zip(parts, costs, strict=True)):
        if part.contract and (token or cost != total):
            share, allowances = cost / total, part.contract.allowances_times(cost / total / contract.share)
            own = replace(part.contract, share=share, whole=token, weight=abs(part.amount), allowances=allowances)
            parts[index] = part._replace(contract=own)
    return parts


def is_averaged(part: Contract, whole: Contract) -> bool:
    """Whether the part has the flat model with the whole's averages."""
    return part.model is not whole.model and not part.own_claim.settlement.spread


def _meets(barriers: Box, contract: Contract) -> bool:
    sides = zip(contract.region or (), barriers.low, barriers.high, strict=False)
    return all(side[0] < high and low < side[1] for side, low, high in sides)


def _parts(whole: Contract, piece: Piece) -> Iterator[Part]:
    (amount, claim, within), model = piece, whole.model
    zone = Zone(within=within) if within else ANY_PRICES
    if isinstance(claim, Receivable):
        yield Part(amount, zone, None, claim.payment, claim.time, claim.spread)
        return
    if claim is None:
        claim = whole.own_claim
        model = averaged(model, whole.option.maturity) if _needs_only_averages(whole) else model
    model = with_spread(model, claim.settlement.spread)
    if claim.barriers != EVERYWHERE:
        zone, beyond = Zone(barriers=claim.barriers, within=within), Zone(claim.barriers, True, within=within)
        yield Part(amount * claim.rebate * sum(claim.holdings), beyond)
        holdings = tuple(own * (layer in claim.surviving) for layer, own in enumerate(claim.holdings))
        if any(holdings):
            left = replace(claim, holdings=holdings, barriers=EVERYWHERE, surviving=frozenset())
            yield Part(amount, beyond, _part_of(whole, model, left))
    if whole.option.maturity:
        yield Part(amount, zone, _part_of(whole, model, claim))
    else:
        yield from (Part(amount, zone, None, payment) for payment in claim.payments[0])


def _part_of(whole: Contract, model: Merton, claim: Claim) -> Contract:
    option = whole.option
    if whole.product and not whole.product.plain():
        units = tuple([own * claim.reads(asset) for asset, own in enumerate(option.weights)])
        if units != option.weights or claim.maturity < option.maturity:
            option = unpaid_option(min(claim.maturity, option.maturity), whole.scale, units)
    claim.check(option.maturity, option.exercise == "european")
    allowances = whole.allowances_times(1.0)
    if allowances is not None:  # A reading's last entry is theta, times the maturity.
        allowances[-1] *= option.maturity / whole.option.maturity
    return Contract(option, model, whole.spot, whole.scale, whole.region, claim=claim, allowances=allowances)


@np.errstate(all="ignore")  # What has no finite value is flagged by its result.
def cash_value(part: Part, whole: Contract, *prices: Any) -> np.ndarray:
    """The value, the deltas, the gammas and theta of a part that needs no solve, were it all in its zone."""
    amount = part.amount * math.exp(-accrued(whole.model.rate, part.lag) - part.spread * part.lag)
    value = amount * part.payment.value(*prices)
    rate = forwards(whole.model.rate, (0.0, SAME_DATE))[0] + part.spread if part.lag else 0.0
    return np.array([value, *(amount * part.payment.derivatives(*prices)), rate * value])
