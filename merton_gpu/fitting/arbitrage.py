"""Quotes that no model could match, because some trade in them costs less than nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..market_file import MarketFile
from .quotes import Vanilla
from .vanillas import black

_ROUNDING = 1e-7
"""Of the forward. A smaller gain is taken for the quotes' own rounding."""
_TWO_PRICES = 1e-3


class _Smile(NamedTuple):
    """One maturity's calls per unit of the forward, by rising strike."""

    quotes: list[Vanilla]
    strikes: np.ndarray
    calls: np.ndarray


def by_smile(quotes: Sequence[Vanilla]) -> dict[tuple[str, float], list[int]]:
    """The indices of each asset's quotes at each maturity, all in order."""
    smiles = defaultdict(list)
    for index in sorted(range(len(quotes)), key=lambda k: (quotes[k].asset, quotes[k].maturity, quotes[k].strike)):
        smiles[quotes[index].asset, quotes[index].maturity].append(index)
    return smiles


def arbitrages(quotes: Sequence[Vanilla], market: MarketFile) -> list[str]:
    found, smiles = [], {}
    for key, indices in by_smile(quotes).items():
        own = [quotes[index] for index in indices]
        twins = [(a, b) for a, b in pairwise(own) if a.strike == b.strike]
        found += [
            _named("two prices for one option", *pair)
            for pair in twins
            if abs(pair[0].implied_vol - pair[1].implied_vol) > _TWO_PRICES
        ]
        own = list({quote.strike: quote for quote in own}.values())
        strikes, deviations = np.array([(quote.moneyness, quote.implied_vol * quote.maturity**0.5) for quote in own]).T
        smiles[key] = _Smile(own, strikes, black(strikes, deviations) + np.maximum(1 - strikes, 0))
        found += _across_strikes(smiles[key])
    for ((asset, start), earlier), ((other, end), later) in pairwise(smiles.items()):
        # Across a cash dividend a later call may well be worth less.
        if asset == other and not any(start < time <= end for time, _ in market.value("cash_dividends", asset)):
            found += _across_maturities(earlier, later)
    return found


def _named(what: str, *quotes: Vanilla) -> str:
    listed = ", ".join(f"row {own.row} ({own.key}, strike {own.strike:g})" for own in quotes)
    return f"{quotes[0].asset}: {what}: {listed}"


def _across_strikes(smile: _Smile) -> Iterator[str]:
    quotes, strikes, calls = smile
    for k, (gap, change) in enumerate(zip(np.diff(strikes), np.diff(calls), strict=True)):
        if not -gap - _ROUNDING <= change <= _ROUNDING:
            yield _named(f"a {'call' if change > 0 else 'put'} spread has a negative price", *quotes[k : k + 2])
    for k in range(1, len(quotes) - 1):
        if calls[k] > np.interp(strikes[k], strikes[[k - 1, k + 1]], calls[[k - 1, k + 1]]) + _ROUNDING:
            yield _named("a butterfly has a negative price", *quotes[k - 1 : k + 2])


def _across_maturities(earlier: _Smile, later: _Smile) -> Iterator[str]:
    """A chord lies above the later calls, so one that is below an earlier call proves it."""
    chords = np.interp(earlier.strikes, np.append(0, later.strikes), np.append(1, later.calls))
    for k in np.flatnonzero(earlier.calls > chords + _ROUNDING):
        beside = int(np.searchsorted(later.strikes, earlier.strikes[k]))
        yield _named(
            "a calendar spread has a negative price", earlier.quotes[k], *later.quotes[max(beside - 1, 0) : beside + 1]
        )
