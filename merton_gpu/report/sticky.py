"""What stays when a spot moves, and so what a move does to a row's model."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from ..contracts.contract import Contract
from ..contracts.hedges import Forward
from ..driver.routes import Progress
from ..fitting.moves import Move, curve_after
from ..fitting.quotes import Vanilla
from ..fitting.refits import Refitted, inputs_after, refitted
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
        seen = cls(name)._of_quotes
        known = (
            own for own in moves if market.has("sigma", own) and market.has("spot", own) and market.value("spot", own)
        )
        of_quotes, bumps = {own: list(map(seen, moves[own])) for own in known if longest}, list(map(seen, FOR_DELTA))
        are_still = all(own.is_none for own in chain(bumps, *of_quotes.values()))
        return cls(name, {} if are_still else refitted(of_quotes, bumps, quotes, market, longest, progress))

    def _of_quotes(self, move: Move) -> Move:
        """As a fit sees it."""
        return move if self.name == STRIKE else move._replace(spot=1.0)

    def model_after(self, contract: Contract, moves: Sequence[Move]) -> Merton:
        """There is one for each of the row's assets."""
        model = contract.model
        if not contract.option.maturity or (isinstance(contract.terms, Forward) and not any(model.quanto)):
            return model
        inputs = {(name, k): getattr(model, name)[k] for name in _OF_AN_ASSET for k in range(len(moves))}
        inputs["jump_intensity", -1], by_fit = model.jump_intensity, defaultdict[Refitted, dict[int, Move]](dict)
        for k, (name, move) in enumerate(zip(contract.assets, map(self._of_quotes, moves), strict=True)):
            if (fit := self.fits.get(name)) and fit.form.given["sigma", name] == model.sigma[k]:
                by_fit[fit][k] = move
            elif not (move.is_none or isinstance(model.sigma[k], LocalVol)):
                jumps = model.jump_intensity, model.jump_mean[k], model.jump_vol[k]
                inputs["sigma", k] = curve_after(move, model.sigma[k], jumps, contract.option.maturity)
        for fit, own in by_fit.items():
            after = inputs_after(fit, tuple({contract.assets[k]: move for k, move in own.items()}.items()))
            for (name, k), value in inputs.items():
                key = name, None if k < 0 else contract.assets[k]
                if (k < 0 or k in own) and key in after and fit.form.given[key] == value:  # A row's own cell stays.
                    inputs[name, k] = after[key]
        for k, move in enumerate(moves if self.name == MONEYNESS else ()):
            if isinstance(inputs["sigma", k], LocalVol) and move.spot not in (0, 1):
                inputs["sigma", k] = _with_prices_times(inputs["sigma", k], move.spot)
        fields: dict[str, Any] = {name: tuple(inputs[name, k] for k in range(len(moves))) for name in _OF_AN_ASSET}
        fields["jump_intensity"] = inputs["jump_intensity", -1]
        return model if all(getattr(model, name) == own for name, own in fields.items()) else replace(model, **fields)


@lru_cache(limits.TABLES_KEPT)
def _with_prices_times(table: LocalVol, factor: float) -> LocalVol:
    rows = map(table.prices_of, range(len(table.times)))
    return replace(table, prices=tuple(tuple([factor * price for price in own]) for own in rows))
