"""Pricing a product again if its Greeks are in doubt.

At first each part holds its Greeks to the allowances of their own sizes, within small limits. But the parts' Greeks may
cancel, while their errors add up. So the next attempt shares out the whole's allowances, within the price's limits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..contracts.contract import Contract
from ..quote import Quote
from ..space.sampling import COLUMNS_ON, THETA
from ..support.axes import pairs_of
from . import greeks
from .requests import GreekEffort
from .routes import Progress, Settings

R = TypeVar("R")

_FURTHER_ATTEMPTS = 3
_AIM = 0.8
"""The share of the allowances that the parts are given, since those move with the Greeks."""


def until_greeks_settle(
    attempt: Callable[[Sequence[Contract], Settings, Progress | None], list[R]],
    quote_in: Callable[[R], Quote],
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None,
) -> list[R]:
    """Further attempts report no progress, but can be interrupted."""
    found, active = attempt(contracts, settings, progress), dict(enumerate(contracts))
    for _ in range(_FURTHER_ATTEMPTS):
        active = {
            index: stricter
            for index, own in active.items()
            if (quote := quote_in(found[index])).doubts and (stricter := _stricter(own, quote, settings))
        }
        if not active:
            break
        settings = replace(settings, greek_effort=GreekEffort.FULL)
        again = attempt(list(active.values()), settings, progress and (lambda _: progress(0)))
        for index, own in zip(active, again, strict=True):
            found[index] = found[index] if quote_in(own).shortfall else own
    return found


def _stricter(contract: Contract, quote: Quote, settings: Settings) -> Contract | None:
    """None if another attempt could do no better."""
    if quote.shortfall:
        return None
    if contract.product is None:  # It has one part, which is judged as the whole is.
        return None if settings.greek_effort is GreekEffort.FULL else contract
    allowed = np.array(greeks.allowances_of(values_of(quote), contract, contract.tolerance(settings.tol)))
    if contract.allowances is None:
        return replace(contract, allowances=_AIM * allowed)
    have_shrunk = (allowed < contract.allowances).any()
    return replace(contract, allowances=np.minimum(_AIM * allowed, contract.allowances)) if have_shrunk else None


def values_of(quote: Quote) -> list[float]:
    """In the places of a reading."""
    values, axes = np.zeros(THETA + 1), len(quote.delta)
    values[COLUMNS_ON[axes]] = quote.price, *quote.delta, *(quote.gamma[k][m] for k, m in pairs_of(axes))
    values[THETA] = quote.theta
    return values.tolist()
