"""A bound on what a claim's formulas pay, where paths go. They may grow in any way, so it is found by sampling."""

import math

import numpy as np

from ..contracts.contract import Contract
from ..contracts.formulas import Formula
from ..curve import accrued
from ..model import mean_jump_return
from .truncation import FURTHEST, largest_move

_ROUNDS = 8
_SETTLED = 2.0
"""A bound that grows by no more than this factor as the range widens for it is taken for the last."""
UNBOUNDED = 1e100


def most_paid(contract: Contract, tol: float) -> float:
    """Over the scale, as `tol` is. The larger the bound, the further the rare paths that matter go; so it is a fixed
    point, or `UNBOUNDED`."""
    paid = {own: amount for own, amount in contract.own_claim.paid.items() if isinstance(own, Formula)}
    bound = 0.0
    for _ in range(_ROUNDS if paid else 0):
        ranges = [_range(contract, asset, tol / (1 + bound)) for asset in range(len(contract.spot))]
        before = bound
        bound = sum(amount * np.abs(own.sampled(ranges)).max() for own, amount in paid.items()) / contract.scale
        if bound <= _SETTLED * (1 + before):
            return float(bound)
        if not bound < UNBOUNDED:
            break
    return UNBOUNDED * bool(paid)


def _range(contract: Contract, asset: int, tol: float) -> tuple[float, float]:
    model, maturity = contract.model_near_spot, contract.option.maturity
    drift = abs(float(accrued(model.rate, maturity) - accrued(model.dividend[asset], maturity)))
    drift += abs(model.jump_intensity * maturity * mean_jump_return(model, asset))
    variance = float(accrued(model.sigma[asset], maturity, 2))
    down, up = (min(largest_move(model, asset, side, maturity, variance, drift, tol), FURTHEST) for side in (-1, 1))
    low, high = contract.region[asset] if contract.region else (contract.spot[asset],) * 2
    return max(low, 1e-100) * math.exp(-down), max(high, 1e-100) * math.exp(up)
