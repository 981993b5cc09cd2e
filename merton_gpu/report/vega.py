"""Vega to the quotes: the price's gradient by the model's inputs, times the fit's Jacobian by the quotes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..driver.adjoints import Derivatives
from ..driver.gradient import spans_of, values_of
from ..driver.routes import Settings
from ..fitting import local
from ..fitting.arbitrage import by_smile
from ..fitting.fit import Key, fit_quotes
from ..fitting.quotes import Vanilla
from ..local_vol import LocalVol
from ..market_file import MarketFile
from ..model import INPUTS, Input, Merton, value_of, with_value

_POINT = 0.01
_MOST_STRIKES = 12
"""A longer smile is cut into so many ranges of strikes."""
_SAME_FIT, _SHARE_OF_VEGA = 5e-3, 0.05


class Bucket(NamedTuple):
    asset: str
    maturity: str
    strikes: str


class Fitted(NamedTuple):
    """One input."""

    given: Any
    """What the market file has. A row that overrides it does not move with the quotes."""
    value: Any
    jacobian: np.ndarray
    """Of its values, for a point on each bucket from the `first`."""
    first: int

    @property
    def is_given(self) -> bool:
        first, second = values_of(self.given), values_of(self.value)
        is_alike = first.shape == second.shape and np.allclose(first, second, rtol=_SAME_FIT)
        return is_alike and type(self.given) is type(self.value)


class Refits(NamedTuple):
    buckets: list[Bucket]
    fitted: dict[Key, Fitted]
    notes: list[str]

    def moved_in(self, contract: Contract) -> dict[Input, Fitted]:
        return {
            (name, asset): own
            for (name, owner), own in self.fitted.items()
            for asset in ([None] if owner is None else [k for k, one in enumerate(contract.assets) if one == owner])
            if value_of(contract.model, (name, asset)) == own.given
        }

    def model_of(self, contract: Contract) -> Merton:
        """Its own, unless the market is not the fit of the quotes."""
        model, moved = contract.model, self.moved_in(contract)
        for one, own in () if all(own.is_given for own in moved.values()) else moved.items():
            model = with_value(model, one, own.value)
        return model

    def vegas(
        self, contract: Contract, model: Merton, risk: Derivatives, settings: Settings
    ) -> tuple[np.ndarray, float]:
        """For each bucket, from derivatives under that model. Also the largest estimated error of a bucket, a
        maturity or an asset that is beyond its share of the gross vega; or zero."""
        rows = np.vstack([risk.gradient, np.nan_to_num(risk.changes)])
        found = np.zeros((len(rows), len(self.buckets)))
        for (name, asset), own in self.moved_in(contract).items():
            entries = spans_of(model)[asset or 0] if name == "sigma" else [INPUTS[model.assets].index((name, asset))]
            found[:, own.first : own.first + own.jacobian.shape[1]] += rows[:, entries] @ own.jacobian
        by_maturity, by_asset = (np.add.reduceat(found, self._firsts(depth), axis=1) for depth in (2, 1))
        doubt, tol = 0.0, contract.tolerance(settings.tol)
        for sums, beside in ((found, found), (by_maturity, by_maturity), (by_asset, by_maturity)):
            if (error := float(np.abs(sums[1:]).sum(axis=0).max())) > max(
                _SHARE_OF_VEGA * np.abs(beside[0]).sum(), tol
            ):
                doubt = max(doubt, error)
        return found[0], doubt

    def _firsts(self, depth: int) -> list[int]:
        """Of the buckets of each asset, or with a depth of 2 of each smile."""
        return [k for k, own in enumerate(self.buckets) if not k or own[:depth] != self.buckets[k - 1][:depth]]


def refits_of(vanillas: Sequence[Vanilla], market: MarketFile, settings: Settings) -> Refits:
    """Each asset by the model that the market has for it."""
    is_local = {own.asset: isinstance(market.value("sigma", own.asset), LocalVol) for own in vanillas}
    groups: list[tuple[list[Vanilla], Any]] = [
        ([own for own in vanillas if own.asset == name], _local_fit) for name in is_local if is_local[name]
    ]
    groups += [
        (rest, partial(_merton_fit, settings))
        for rest in [[own for own in vanillas if not is_local[own.asset]]]
        if rest
    ]
    buckets: list[Bucket] = []
    fitted = {}
    for quotes, fitter in groups:
        members = _buckets(quotes)
        changes = np.zeros((len(quotes), len(members)))
        for column, own in enumerate(members.values()):
            changes[own, column] = 1.0
        for (name, owner), (value, jacobian) in fitter(quotes, market, changes).items():
            given = market.value(name, *filter(None, [owner]))
            fitted[name, owner] = Fitted(given, value, _POINT * jacobian, len(buckets))
        buckets += members
    notes = []
    if others := [name for name in is_local if not fitted["sigma", name].is_given]:
        notes.append(f"the market is not the fit of the quotes of {', '.join(others)}; their vega is that of a new fit")
    return Refits(buckets, fitted, notes)


def _buckets(quotes: Sequence[Vanilla]) -> dict[Bucket, list[int]]:
    found = {}
    for smile in by_smile(quotes).values():
        first, strikes = quotes[smile[0]], np.unique([quotes[k].strike for k in smile])
        for low, high in (own[[0, -1]] for own in np.array_split(strikes, min(len(strikes), _MOST_STRIKES))):
            label = f"{low:.10g}" + f" to {high:.10g}" * bool(high > low)
            found[Bucket(first.asset, first.key, label)] = [k for k in smile if low <= quotes[k].strike <= high]
    return found


def _local_fit(quotes: Sequence[Vanilla], market: MarketFile, changes: np.ndarray) -> dict[Key, tuple[Any, np.ndarray]]:
    """Each input, and what the columns of `changes` in the quotes do to its values."""
    smiles = list(by_smile(quotes).values())
    listed = [[quotes[k] for k in own] for own in smiles]
    rows = local.fit_asset(listed, market, market.value("jump_intensity"))
    jacobian = local.by_quotes(rows, [changes[own] for own in smiles])
    return {("sigma", quotes[0].asset): (local.table_of(listed, rows), jacobian)}


def _merton_fit(
    settings: Settings, quotes: Sequence[Vanilla], market: MarketFile, changes: np.ndarray
) -> dict[Key, tuple[Any, np.ndarray]]:
    held = market.value("jump_intensity") if market.others_that_jump({own.asset for own in quotes}) else None
    fit = fit_quotes(quotes, market, held, settings, None)
    jacobians = fit.by_quotes(changes)
    return {key: (value, jacobians[key]) for key, value in fit.inputs.items()}
