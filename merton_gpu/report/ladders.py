"""A position's profit and loss as its spots move: the first alone, the second alone, and both."""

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

_MOVES = 1 + np.array([(1, 0), (0, 1), (1, 1)])[:, None] * SHIFTS[:, None]
"""Of shape (ladders, shifts, assets)."""
_TODAY = len(SHIFTS) // 2
_CHECKED = (2, 0), (2, len(SHIFTS) - 1)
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
        own = replace(settings, method=Method.series()).for_price(SLACK * contract.tolerance(settings.tol))
        found.append((_suits_surface(contract) and _from_surface(contract, price, own)) or _repriced(contract, own))
    return found


def _suits_surface(contract: Contract) -> bool:
    is_plain = contract.option.exercise == "european" and not beyond_closed_forms(contract)
    return not is_plain and all(contract.spot) and contract.option.maturity > 0


def _at(contract: Contract, move: np.ndarray) -> Contract:
    s1, s2 = (move * contract.spot).tolist()
    return replace(contract, spot=(s1, s2))


def _from_surface(contract: Contract, today: float, settings: Settings) -> Ladders | None:
    region = np.outer(contract.spot, 1 + SHIFTS[[0, -1]])
    try:
        (surface,) = surfaces_of([over_region(contract.terms, contract.model, region)], settings)
    except SolverError:
        return None
    if not surface.converged:
        return None
    prices = surface(*np.moveaxis(_MOVES * contract.spot, -1, 0))
    tol = contract.tolerance(settings.tol)
    checks = quote_all([_at(contract, _MOVES[place]) for place in _CHECKED], settings.for_price(_CHECK_SLACK * tol))
    misses = [abs(prices[place] - own.price) - own.error for place, own in zip(_CHECKED, checks, strict=True)]
    agrees = max(abs(prices[0, _TODAY] - today) / 2, *misses) <= tol
    return Ladders(prices - prices[0, _TODAY]) if agrees else None


def _repriced(contract: Contract, settings: Settings) -> Ladders:
    quotes = quote_all([_at(contract, move) for move in _MOVES.reshape(-1, 2)], settings)
    prices = np.reshape([quote.price for quote in quotes], _MOVES.shape[:2])
    return Ladders(prices - prices[0, _TODAY], next((quote.message for quote in quotes if not quote.converged), ""))
