"""Derivatives of the price by the model's inputs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot
from .driver import greeks
from .driver.bumps import Derivatives
from .driver.derivatives import derivatives_of_all
from .driver.routes import Progress, Settings
from .errors import AccuracyWarning
from .method import Method
from .model import PER_ASSET, RANGES, Merton, column_of
from .support.checks import Pair


@dataclass(frozen=True, kw_only=True, slots=True)
class Sensitivities:
    """∂price/∂input under each input's name, per unit of it: divide by 100 for a percentage point.

    `converged` is that of the price on whose grid they were taken. `message` says why if it is false, and
    names any derivative whose estimated error is beyond its allowance.
    """

    sigma: Pair
    rho: float
    rate: float
    dividend: Pair
    jump_intensity: float
    jump_mean: Pair
    jump_vol: Pair
    jump_rho: float
    converged: bool = True
    message: str = ""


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
    return [_collect(own) for own in derivatives_of_all(contracts, settings, progress)]


def _collect(derivatives: Derivatives) -> Sensitivities:
    values, problem, doubtful, _ = derivatives
    fields: dict[str, Any] = {
        name: (values[name, 0], values[name, 1]) if name in PER_ASSET else values[name, None] for name in RANGES
    }
    doubt = greeks.doubt({f"d_{column_of(one)}": error for one, error in (doubtful or {}).items()})
    return Sensitivities(**fields, converged=not problem, message="; ".join(filter(None, (problem, doubt))))
