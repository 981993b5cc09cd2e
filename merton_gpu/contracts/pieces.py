"""Taking a contract apart into what must be solved, once today's events and the market's shape are known."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..curve import accrued, forwards
from ..model import averaged, dividends_within, pillars_within
from ..option import payout_of
from .claims import CASH, EVERYWHERE, Box, Claim, Payment, Piece
from .contract import Contract
from .schedules import SAME_DATE


class Zone(NamedTuple):
    """Today's prices that are inside the box, or else outside it; and in either case inside the walls."""

    box: Box = EVERYWHERE
    is_outside: bool = False
    walls: Box = EVERYWHERE

    def holds(self, s1: Any, s2: Any) -> Any:
        return (self.box.holds(s1, s2) != self.is_outside) & self.walls.holds(s1, s2)


class Part(NamedTuple):
    """Within the zone a product holds this amount of a contract, or of a payment that is due `lag` from today."""

    amount: float
    zone: Zone
    contract: Contract | None = None
    payment: Payment = Payment(1.0)
    lag: float = 0.0


def is_simple(contract: Contract) -> bool:
    """A plain option in a flat market, which is its own only part."""
    return contract.product is None and contract.model.is_flat


def beyond_plain(contract: Contract) -> str:
    """What keeps it from being a plain option in a flat market, if anything does."""
    if contract.product:
        return "a digital, a barrier or a note"
    part = _parts(contract, Piece(1.0, None))[-1]
    return "cash dividends, or early exercise under curves" if part.contract and part.contract.claim else ""


def parts_of(contract: Contract) -> list[Part]:
    """Each part's contract is a plain option in a flat market, or has a claim. They share the tolerance."""
    pieces = contract.product.pieces() if contract.product else (Piece(1.0, None),)
    parts = [part for piece in pieces for part in _parts(contract, piece) if part.amount]
    if contract.region is None:
        parts = _joined([part for part in parts if part.zone.holds(*contract.spot)])
    else:
        parts = [part for part in parts if not part.contract or _meets(part.zone.walls, contract)]
    shares = sum(abs(part.amount) for part in parts if part.contract)
    return [
        part._replace(contract=replace(part.contract, share=1 / shares)) if part.contract else part for part in parts
    ]


def _meets(walls: Box, contract: Contract) -> bool:
    sides = zip(contract.region or (), walls.low, walls.high, strict=True)
    return all(side[0] < high and low < side[1] for side, low, high in sides)


def _parts(whole: Contract, piece: Piece) -> list[Part]:
    maturity, claim = whole.option.maturity, piece.claim
    own = replace(whole, product=None)
    if claim is None:
        has_dividends = any(dividends_within(whole.model, asset, maturity) for asset in (0, 1) if own.matters[asset])
        has_pillars = bool(pillars_within(whole.model, maturity))
        is_expired_part = maturity == 0 and whole.product is not None
        if not is_expired_part and not (has_dividends or (has_pillars and whole.option.exercise != "european")):
            return [Part(piece.amount, Zone(), replace(own, model=averaged(whole.model, maturity)))]
        claim = Claim(((Payment(1.0, payout=payout_of(whole.option)),),))
    inside = Zone(walls=claim.walls)
    parts = [Part(piece.amount * claim.rebate, Zone(claim.walls, is_outside=True), lag=claim.lag)]
    if maturity == 0:
        held = zip(claim.holdings, claim.payments, strict=True)
        return parts + [
            Part(piece.amount * count, inside, None, payment, claim.lag) for count, layer in held for payment in layer
        ]
    later = tuple(dated for dated in claim.events if dated[0] > SAME_DATE * maturity)
    if len(later) == len(claim.events):
        return [*parts, Part(piece.amount, inside, replace(own, claim=claim))]
    for count, flows in zip(claim.holdings, claim.events[0][1], strict=True):
        for flow in flows:
            amount, zone = piece.amount * count * flow.amount, Zone(flow.box, flow.is_outside, claim.walls)
            if flow.source <= CASH:
                parts.append(Part(amount, zone, lag=claim.lag))
            else:
                holdings = tuple(float(layer == flow.source) for layer in range(len(claim.holdings)))
                parts.append(Part(amount, zone, replace(own, claim=replace(claim, events=later, holdings=holdings))))
    return parts


def _joined(parts: list[Part]) -> list[Part]:
    """At one spot, holdings of the same layers are one solve, or none if they cancel."""
    joined: list[Part] = []
    holdings: dict[int, tuple[Contract, Claim, np.ndarray]] = {}
    for part in parts:
        if part.contract is None or (claim := part.contract.claim) is None:
            joined.append(part)
        else:
            sums = holdings.setdefault(id(claim.payments), (part.contract, claim, np.zeros(len(claim.holdings))))[2]
            sums += part.amount * np.array(claim.holdings)
    for contract, claim, sums in holdings.values():
        if sums.any():
            sign = math.copysign(1.0, sums[np.flatnonzero(sums)[0]])
            held = replace(claim, holdings=tuple((sign * sums).tolist()))
            joined.append(Part(sign, Zone(), replace(contract, claim=held)))
    return joined


def paid(part: Part, whole: Contract, s1: Any, s2: Any) -> np.ndarray:
    """The value, two deltas and theta of a part that needs no solve, were it all in its zone."""
    amount = part.amount * math.exp(-accrued(whole.model.rate, part.lag))
    value = amount * part.payment.value(s1, s2)
    rate = forwards(whole.model.rate, (0.0, SAME_DATE))[0] if part.lag else 0.0
    return np.array([value, *(amount * part.payment.delta(s1, s2)), rate * value])
