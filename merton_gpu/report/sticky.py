"""What stays when a spot moves, and so what a move does to a row's model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ..contracts.contract import Contract
from ..contracts.hedges import Forward
from ..driver.routes import Progress
from ..fitting.moves import Move, curve_after
from ..fitting.quotes import Vanilla
from ..fitting.refits import Refitted, refitted
from ..local_vol import LocalVol
from ..market_file import MarketFile
from ..model import Merton
from ..support import limits

STRIKE, MONEYNESS, LOCAL_VOL = "strike", "moneyness", "local-vol"
IN_WORDS = {
    STRIKE: "the implied volatility of each strike",
    MONEYNESS: "the implied volatility of each strike over the spot",
    LOCAL_VOL: "the model, with any local volatility where it is",
}
"""What each holds fixed."""
FOR_DELTA = Move(1.01), Move(0.99)

_OF_AN_ASSET = "sigma", "jump_mean", "jump_vol"


class Sticky(NamedTuple):
    name: str = LOCAL_VOL
    fits: Mapping[str, Refitted] = {}
    """By asset, for each move that it is to have."""

    @classmethod
    def of(
        cls,
        name: str,
        moves: Mapping[str, Iterable[Move]],
        quotes: Sequence[Vanilla],
        market: MarketFile,
        longest: float,
        progress: Progress | None,
    ) -> "Sticky":
        """For the `moves` of each asset, and maturities up to the `longest`."""
        sticky, fits = cls(name), {}
        for asset, own in moves.items():
            seen, bumps = (list(map(sticky._of_quotes, each)) for each in (own, FOR_DELTA))
            has_inputs = market.has("sigma", asset) and market.has("spot", asset) and market.value("spot", asset)
            if has_inputs and longest and not all(one.is_none for one in seen + bumps):
                fits[asset] = refitted(
                    asset, [one for one in quotes if one.asset == asset], market, seen, bumps, longest
                )
            if progress:
                progress(1)
        return cls(name, {asset: own for asset, own in fits.items() if own})

    def _of_quotes(self, move: Move) -> Move:
        """As a fit sees it."""
        return move if self.name == STRIKE else move._replace(spot=1.0)

    def model_after(self, contract: Contract, moves: Sequence[Move]) -> Merton:
        """There is one for each of the row's assets."""
        model = contract.model
        if not contract.option.maturity or (isinstance(contract.terms, Forward) and not any(model.quanto)):
            return model
        inputs = [self._inputs(contract, k, move) for k, move in enumerate(moves)]
        fields: dict[str, Any] = {name: tuple(own[name] for own in inputs) for name in _OF_AN_ASSET}
        return model if all(getattr(model, name) == own for name, own in fields.items()) else replace(model, **fields)

    def _inputs(self, contract: Contract, asset: int, move: Move) -> dict[str, Any]:
        model, fit, seen = contract.model, self.fits.get(contract.assets[asset]), self._of_quotes(move)
        own = {name: getattr(model, name)[asset] for name in _OF_AN_ASSET}
        if fit and fit.given["sigma"] == own["sigma"]:
            own |= {name: value for name, value in fit.after(seen).items() if fit.given[name] == own[name]}
        elif not (seen.is_none or isinstance(own["sigma"], LocalVol)):
            jumps = model.jump_intensity, own["jump_mean"], own["jump_vol"]
            own["sigma"] = curve_after(seen, own["sigma"], jumps, contract.option.maturity)
        if self.name == MONEYNESS and isinstance(own["sigma"], LocalVol) and move.spot not in (0, 1):
            own["sigma"] = _with_prices_times(own["sigma"], move.spot)
        return own


@lru_cache(limits.TABLES_KEPT)
def _with_prices_times(table: LocalVol, factor: float) -> LocalVol:
    rows = map(table.prices_of, range(len(table.times)))
    return replace(table, prices=tuple(tuple([factor * price for price in own]) for own in rows))
