"""Taking a contract apart into what must be solved, once today's events and the market's shape are known."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..curve import accrued, forwards
from ..errors import InputError
from ..model import averaged, dividends_within, pillars_within, with_spread
from .claims import CASH, EVERYWHERE, Box, Claim, Event, Payment, Piece, Receivable
from .contract import Contract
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


def parts_of(contract: Contract) -> list[Part]:
    """Each part's contract has a claim whose events are all after today. They share the tolerance.

    But a plain option in a flat market, with no dates, is its own part as it stands.
    """
    option = contract.option
    if contract.product is None and option.maturity and option.exercise != "bermudan" and contract.model.is_flat:
        return [Part(1.0, ANY_PRICES, contract)]
    parts = [part for piece in contract.terms.pieces() for part in _parts(contract, piece) if part.amount]
    if contract.region is None:
        parts = _netted([part for part in parts if part.zone is ANY_PRICES or part.zone.holds(*contract.spot)])
    else:
        parts = [part for part in parts if not part.contract or _meets(part.zone.barriers, contract)]
    dates = [1 + len(part.contract.own_claim.events) if part.contract else 0 for part in parts]
    costs = [min(count, _MOST_DATES) ** _SHARE_OF_DATES for count in dates]
    total = sum(abs(part.amount) * cost for part, cost in zip(parts, costs, strict=True)) / contract.share
    token = object() if len(dates) - dates.count(0) > 1 and contract.region is None else None
    for index, (part, cost) in enumerate(zip(parts, costs, strict=True)):
        if part.contract and (token or cost != total):
            own = replace(part.contract, share=cost / total, whole=token, weight=abs(part.amount))
            parts[index] = part._replace(contract=own)
    return parts


def ceiling_of(contract: Contract) -> list[Part]:
    """The value is the lesser of theirs and that of its own parts, if there are any."""
    return [part for piece in contract.terms.ceiling() for part in _parts(contract, piece)]


def is_averaged(part: Contract, whole: Contract) -> bool:
    """Whether the part has the flat model with the whole's averages."""
    return part.model is not whole.model and not part.own_claim.settlement.spread


def _meets(barriers: Box, contract: Contract) -> bool:
    sides = zip(contract.region or (), barriers.low, barriers.high, strict=False)
    return all(side[0] < high and low < side[1] for side, low, high in sides)


def _parts(whole: Contract, piece: Piece) -> Iterator[Part]:
    option, model, claim = whole.option, whole.model, piece.claim
    if isinstance(claim, Receivable):
        yield Part(piece.amount, ANY_PRICES, None, claim.payment, claim.time, claim.spread)
        return
    if claim is None:
        claim = whole.own_claim
        model = averaged(model, option.maturity) if _needs_only_averages(whole) else model
    (today, later), zone = _split_events(claim, option.maturity), ANY_PRICES
    claim = claim if len(later) == len(claim.events) else replace(claim, events=later)
    model = with_spread(model, claim.settlement.spread)
    contract = Contract(option, model, whole.spot, whole.scale, whole.region, claim=claim)
    if claim.barriers != EVERYWHERE:
        zone, beyond = Zone(barriers=claim.barriers), Zone(claim.barriers, is_outside=True)
        yield Part(piece.amount * claim.rebate * sum(claim.holdings), beyond)
        if claim.surviving:
            holdings = tuple(own * (layer in claim.surviving) for layer, own in enumerate(claim.holdings))
            left = replace(claim, holdings=holdings, barriers=EVERYWHERE, surviving=frozenset())
            yield from _after_events(piece.amount, beyond, replace(contract, claim=left), today)
    yield from _after_events(piece.amount, zone, contract, today)


def _split_events(claim: Claim, maturity: float) -> tuple[list[Event], tuple[tuple[float, Event], ...]]:
    """Today's, in the order in which they happen, and those to come. Past ones drop out."""
    margin = SAME_DATE * maturity
    for time, _ in claim.events:
        if not time <= maturity + margin:
            raise InputError("events", time, f"a claim's dates must be at most its maturity, {maturity:g}")
    later = tuple([dated for dated in claim.events if dated[0] > margin])
    return [event for time, event in claim.events if 0 <= time <= margin], later


def _after_events(amount: float, zone: Zone, contract: Contract, events: list[Event]) -> Iterator[Part]:
    """What an amount of the contract has become, in this zone, once these events have seen today's prices."""
    claim = contract.own_claim
    if not events and contract.option.maturity:
        yield Part(amount, zone, contract)
        return
    lag, spread = claim.settlement.lag_at(0.0), claim.settlement.spread
    for layer, held in enumerate(claim.holdings):
        if not events:
            yield from (Part(amount * held, zone, None, payment, lag, spread) for payment in claim.payments[layer])
            continue
        for flow in events[0][layer] if held else ():
            share, inside = amount * held * flow.amount, Zone(flow.box, flow.is_outside, zone.barriers, zone)
            if flow.source <= CASH:
                yield Part(share, inside, lag=lag, spread=spread)
            else:
                holdings = tuple(float(own == flow.source) for own in range(len(claim.holdings)))
                source = replace(contract, claim=replace(claim, holdings=holdings))
                yield from _after_events(share, inside, source, events[1:])


def _netted(parts: list[Part]) -> list[Part]:
    """At one spot, holdings of the same layers are one solve, or none if they cancel."""
    if len(parts) == 1:
        return parts
    netted = [part for part in parts if not part.contract]
    holdings: dict[object, tuple[Contract, np.ndarray]] = {}
    for part in parts:
        if contract := part.contract:
            claim = contract.own_claim
            key = id(claim.payments), id(claim.events), claim.barriers, claim.rebate, claim.settlement
            sums = holdings.setdefault(key, (contract, np.zeros(len(claim.holdings))))[1]
            sums += part.amount * np.array(claim.holdings)
    for contract, sums in holdings.values():
        if sums.any():
            amount = float(sums[np.abs(sums).argmax()])
            held = replace(contract.own_claim, holdings=tuple((sums / amount).tolist()))
            netted.append(Part(amount, ANY_PRICES, replace(contract, claim=held)))
    return netted


def cash_value(part: Part, whole: Contract, *prices: Any) -> np.ndarray:
    """The value, the deltas and theta of a part that needs no solve, were it all in its zone."""
    amount = part.amount * math.exp(-accrued(whole.model.rate, part.lag) - part.spread * part.lag)
    value = amount * part.payment.value(*prices)
    rate = forwards(whole.model.rate, (0.0, SAME_DATE))[0] + part.spread if part.lag else 0.0
    return np.array([value, *(amount * part.payment.delta(*prices)), rate * value])
