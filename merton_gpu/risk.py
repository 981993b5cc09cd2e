"""Derivatives of the price by the model's inputs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot
from .driver import greeks
from .driver.adjoints import Derivatives
from .driver.derivatives import derivatives_of_all
from .driver.gradient import spans_of
from .driver.routes import Progress, Settings
from .errors import AccuracyWarning
from .local_vol import LocalVol
from .method import Method
from .model import INPUTS, PER_ASSET, PER_PAIR, RANGES, Input, Merton, Quoted, column_of, value_of
from .quote import caution
from .support.checks import ByAsset
from .support.correlations import Correlation, from_listed, listed
from .support.notebooks import Columns, Tabular
from .support.pickles import with_later_fields


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Sensitivities(Tabular):
    """∂price/∂input under each input's name, per unit of it: divide by 100 for a percentage point.

    On three assets those by the correlations are matrices, each entry being for moving that pair's correlation.

    They have `converged` if each is within its allowance, and the price on whose grid they were taken is within its
    tolerance. Otherwise `message` says which is not.
    """

    sigma: ByAsset
    rho: Correlation
    rate: float
    dividend: ByAsset
    jump_intensity: float
    jump_mean: ByAsset
    jump_vol: ByAsset
    jump_rho: Correlation
    converged: bool = True
    message: str = ""
    local_vol: tuple[Any, ...] = field(default=(None, None), compare=False)
    """For an asset with a `LocalVol`, an array like its `values`; or a tuple of arrays, if its rows are unequal."""
    method: str = field(default="", compare=False)

    def __repr__(self) -> str:
        some = "sigma ({}), rho {}, rate {}, …".format(
            *(", ".join(f"{one:.5g}" for one in own) for own in (self.sigma, listed(self.rho), [self.rate]))
        )
        return f"<Sensitivities{f' by {self.method}' * bool(self.method)}: {some}{caution(self)}>"

    def _columns(self) -> Columns:
        inputs = INPUTS[len(self.sigma)]
        return {"input": list(map(column_of, inputs)), "sensitivity": [value_of(self, one) for one in inputs]}


def sensitivities(
    option: Product,
    model: Merton,
    spot: Sequence[float] | float,
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> Sensitivities:
    """Differentiate the price at `spot` by every input of `model`. `tol` is that of the price."""
    (result,) = sensitivities_of_all(
        [at_spot(option, model, spot)], Settings.checked(tol, method, backend, workers, relative_tol)
    )
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=2)
    return result


def sensitivities_of_all(
    contracts: Sequence[Contract], settings: Settings, progress: Progress | None = None
) -> list[Sensitivities]:
    found = derivatives_of_all(contracts, settings, progress, _doubts_with_tables)
    return [
        collected(contract, own, settings, _doubts_with_tables(contract, own, settings))
        for contract, (_, own) in zip(contracts, found, strict=True)
    ]


def _doubts_with_tables(contract: Contract, derivatives: Derivatives, settings: Settings) -> dict[Input, float]:
    return derivatives.doubts(contract, settings) | derivatives.doubts_of_tables(contract, settings)


def collected(
    contract: Contract, derivatives: Derivatives, settings: Settings, doubts: dict[Input, float]
) -> Sensitivities:
    values: dict[str, list[float]] = {name: [] for name in RANGES}
    for (name, _), value in zip(INPUTS[contract.model.assets], derivatives.gradient.tolist(), strict=False):
        values[name].append(value)
    fields: dict[str, Any] = {
        name: tuple(own) if name in PER_ASSET else from_listed(own, 0.0) if name in PER_PAIR else own[0]
        for name, own in values.items()
    }
    spans = zip(contract.model.sigma, spans_of(contract.model), strict=True)
    tables = tuple(_like_table(sigma, derivatives.gradient[span]) for sigma, span in spans)
    message = "; ".join(filter(None, (derivatives.message, greeks.doubt_of_inputs(doubts))))
    fields["method"] = "the series" if settings.method.by_series and not len(derivatives.changes) else "the adjoint"
    return Sensitivities(**fields, converged=not message, message=message, local_vol=tables)


def _like_table(sigma: Quoted, values: np.ndarray) -> Any:
    if not isinstance(sigma, LocalVol):
        return None
    rows = np.split(values, np.cumsum([len(own) for own in sigma.values])[:-1])
    return np.array(rows) if len(set(map(len, rows))) == 1 else tuple(rows)
