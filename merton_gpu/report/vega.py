"""Vega to the quotes. The model is fitted again with some of them a little higher, and a little lower."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..book.table import ReadOptions, Table
from ..calibration import read_quotes
from ..contracts.contract import Contract
from ..fitting import local
from ..fitting.arbitrage import by_smile
from ..fitting.chains import Defaults
from ..fitting.fit import fit_quotes
from ..fitting.quotes import Vanilla
from ..local_vol import LocalVol
from ..market import Market
from ..model import Merton, value_of, with_value

_BUMP, _POINT = 1e-3, 0.01
_MOST_STRIKES = 12
"""A longer smile is cut into so many ranges of strikes."""
_SAME_FIT = 5e-3

Fitted = dict[tuple[str, str | None], Any]
"""Inputs of the model, by their names and assets."""


class Bucket(NamedTuple):
    asset: str
    maturity: str
    strikes: str


class Refits(NamedTuple):
    market: Fitted
    """What the market file has. A row that overrides it does not move with the quotes."""
    base: Fitted
    moved: dict[Bucket, tuple[Fitted, Fitted]]
    notes: list[str]

    def formulas(self, contract: Contract) -> tuple[Merton, dict[int, list[tuple[float, Merton]]]]:
        """The model as it is fitted here; and by the number of each bucket that matters, a difference for a point."""
        base, weight = self._model(contract, contract.model, self.base), _POINT / (2 * _BUMP)
        pairs = ([self._model(contract, base, own) for own in both] for both in self.moved.values())
        return base, {k: [(weight, up), (-weight, down)] for k, (up, down) in enumerate(pairs) if up != down}

    def _model(self, contract: Contract, model: Merton, fitted: Fitted) -> Merton:
        for (name, owner), value in fitted.items():
            for asset in [None] if owner is None else [k for k, own in enumerate(contract.assets) if own == owner]:
                if value_of(contract.model, (name, asset)) == self.market[name, owner]:
                    model = with_value(model, (name, asset), value)
        return model


def refits_of(table: Table, market: Market, options: ReadOptions, file_name: str) -> Refits:
    """Each asset by the model that the market has for it."""
    vanillas, market, unusable, _ = read_quotes(table, market, options, Defaults(file_name=file_name))
    is_local = {own.asset: isinstance(market.value("sigma", own.asset), LocalVol) for own in vanillas}
    groups = [([own for own in vanillas if own.asset == name], _local_fit) for name in is_local if is_local[name]]
    groups += [(rest, _merton_fit) for rest in [[own for own in vanillas if not is_local[own.asset]]] if rest]
    base: Fitted = {}
    moved = {}
    for quotes, fitter in groups:
        fit = fitter(quotes, market)
        base |= fit(np.zeros(len(quotes)))
        for smile in by_smile(quotes).values():
            first, strikes = quotes[smile[0]], np.unique([quotes[k].strike for k in smile])
            for low, high in (own[[0, -1]] for own in np.array_split(strikes, min(len(strikes), _MOST_STRIKES))):
                bump = np.zeros(len(quotes))
                bump[[k for k in smile if low <= quotes[k].strike <= high]] = _BUMP
                label = f"{low:.10g}" + f" to {high:.10g}" * bool(high > low)
                moved[Bucket(first.asset, first.key, label)] = fit(bump), fit(-bump)
    given: Fitted = {(name, owner): market.value(name, *filter(None, [owner])) for name, owner in base}
    notes = [f"{len(unusable)} rows of the quotes cannot be read, and have no vega"] * bool(unusable)
    if others := [name for name in is_local if not _is_alike(given["sigma", name], base["sigma", name])]:
        notes.append(f"the market is not the fit of the quotes of {', '.join(others)}; their vega is that of a new fit")
    return Refits(given, base, moved, notes)


def _is_alike(given: Any, fitted: Any) -> bool:
    first, second = (np.hstack(getattr(own, "values", [own])) for own in (given, fitted))
    return first.shape == second.shape and np.allclose(first, second, rtol=_SAME_FIT)


def _local_fit(quotes: Sequence[Vanilla], market: Market) -> Callable[[np.ndarray], Fitted]:
    smiles = list(by_smile(quotes).values())

    def fit(bump: np.ndarray) -> Fitted:
        moved = [[quotes[k]._replace(implied_vol=quotes[k].implied_vol + bump[k]) for k in own] for own in smiles]
        rows: Any = local.fit_asset(moved, market, market.value("jump_intensity"))
        times, prices, values = zip(
            *((own[0].maturity, *row[1:3]) for own, row in zip(moved, rows, strict=True)), strict=True
        )
        return {("sigma", quotes[0].asset): LocalVol(times=times, prices=prices, values=values)}

    return fit


def _merton_fit(quotes: Sequence[Vanilla], market: Market) -> Callable[[np.ndarray], Fitted]:
    held = market.value("jump_intensity") if market.others_that_jump({own.asset for own in quotes}) else None
    refit = fit_quotes(quotes, market, held, None).refit

    def fit(bump: np.ndarray) -> Fitted:
        found = refit(bump)
        inputs: Fitted = {("jump_intensity", None): found.intensity}
        return inputs | {
            (key, name): value for name, own in found.assets.items() for key, value in own._asdict().items()
        }

    return fit
