"""A position's profit and loss as its spots move: each alone, and then all together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract, over_region
from ..contracts.pieces import beyond_closed_forms
from ..driver.quoting import quote_all
from ..driver.routes import Settings
from ..errors import SolverError
from ..method import Method
from ..surface import surfaces_of

SHIFTS = np.arange(-30, 31, 5) / 100
SLACK = 10.0
"""A ladder's tolerance, as a multiple of the price's."""

_MOVES = {axes: 1 + np.vstack([np.eye(axes), np.ones(axes)])[:, None] * SHIFTS[:, None] for axes in (2, 3)}
"""Each has the shape (ladders, shifts, assets)."""
_TODAY = len(SHIFTS) // 2
_CHECKED = (-1, 0), (-1, len(SHIFTS) - 1)
"""Beside today's price."""
_CHECK_SLACK = 5.0
"""Their tolerance, as a multiple of the ladder's. They count with the errors that they then have."""


class Ladders(NamedTuple):
    profits: np.ndarray
    """Of shape (ladders, shifts)."""
    message: str = ""
    """Why they cannot be trusted."""


def ladders_of(contracts: Sequence[Contract], prices: Sequence[float], settings: Settings) -> list[Ladders]:
    """The series reprices a plain European faster than a surface is solved. The rest are read from one, and are
    repriced at every shift only if that fails its check."""
    found = []
    for contract, price in zip(contracts, prices, strict=True):
        method = Method.series() if len(contract.spot) == 2 else settings.method
        own = replace(settings, method=method).for_price(SLACK * contract.tolerance(settings.tol))
        found.append((_suits_surface(contract) and _from_surface(contract, price, own)) or _repriced(contract, own))
    return found


def _suits_surface(contract: Contract) -> bool:
    is_plain = contract.option.exercise == "european" and not beyond_closed_forms(contract)
    return not is_plain and all(contract.spot) and contract.option.maturity > 0


def _at(contract: Contract, move: np.ndarray) -> Contract:
    return replace(contract, spot=tuple((move * contract.spot).tolist()))


def _from_surface(contract: Contract, today: float, settings: Settings) -> Ladders | None:
    region, moves = np.outer(contract.spot, 1 + SHIFTS[[0, -1]]), _MOVES[len(contract.spot)]
    try:
        (surface,) = surfaces_of([over_region(contract.terms, contract.model, region)], settings)
    except SolverError:
        return None
    if not surface.converged:
        return None
    prices = surface(*np.moveaxis(moves * contract.spot, -1, 0))
    tol = contract.tolerance(settings.tol)
    checks = quote_all([_at(contract, moves[place]) for place in _CHECKED], settings.for_price(_CHECK_SLACK * tol))
    misses = [abs(prices[place] - own.price) - own.error for place, own in zip(_CHECKED, checks, strict=True)]
    agrees = max(abs(prices[0, _TODAY] - today) / 2, *misses) <= tol
    return Ladders(prices - prices[0, _TODAY]) if agrees else None


def _repriced(contract: Contract, settings: Settings) -> Ladders:
    moves = _MOVES[len(contract.spot)]
    quotes = quote_all([_at(contract, move) for move in moves.reshape(-1, len(contract.spot))], settings)
    prices = np.reshape([quote.price for quote in quotes], moves.shape[:2])
    return Ladders(prices - prices[0, _TODAY], next((quote.message for quote in quotes if not quote.converged), ""))
