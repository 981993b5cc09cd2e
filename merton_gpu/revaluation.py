"""A product's profit in each of many scenarios."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot
from .driver.profits import profits_of
from .driver.quoting import quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .method import Method
from .model import Merton
from .quote import caution
from .support.collector import collecting_rarely
from .support.notebooks import Columns, Tabular


@dataclass(frozen=True, kw_only=True, slots=True, repr=False, eq=False)
class Revaluation(Tabular):
    """Today's `price`, and for each scenario its price less that. `errors` are the `profits`' estimated ones, and
    `error` is the largest. If the price or any profit missed its tolerance, `message` says which and why."""

    price: float
    profits: np.ndarray
    errors: np.ndarray
    error: float
    converged: bool = True
    message: str = ""

    def __repr__(self) -> str:
        spread = f", profits from {self.profits.min():.6g} to {self.profits.max():.6g}" if len(self.profits) else ""
        return f"<Revaluation in {len(self.profits)} scenarios: price {self.price:.7g}{spread}{caution(self)}>"

    def _columns(self) -> Columns:
        return {"profit": self.profits, "error": self.errors}


def revalue(
    product: Product,
    model: Merton,
    spot: Sequence[float] | float,
    scenarios: Iterable[tuple[Merton, Sequence[float] | float]],
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> Revaluation:
    """The profit in each of the `scenarios`, which are pairs of a model and a spot. No time passes in them.

    Each is within `tol`, whose default is that of today's `price`; or else an `AccuracyWarning` says why not.
    """
    today, settings = at_spot(product, model, spot), Settings.checked(tol, method, backend, workers, relative_tol)
    if isinstance(scenarios, str | bytes) or not isinstance(scenarios, Iterable):
        raise InputError("scenarios", scenarios, "must be a list of (model, spot)")
    with collecting_rarely():
        contracts = [_checked(index, own, product, today) for index, own in enumerate(scenarios)]
        (quote,) = quote_all([today], settings)
        profits, errors, shortfalls = profits_of(today, contracts, settings, quote)
    message = quote.shortfall
    if shortfalls:
        first = f"the first is scenarios[{min(shortfalls)}], in whose prices {shortfalls[min(shortfalls)]}"
        message = f"{len(shortfalls)} of {len(profits)} profits missed their tolerance; {first}"
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    error = float(errors.max(initial=0.0))
    return Revaluation(
        price=quote.price, profits=profits, errors=errors, error=error, converged=not message, message=message
    )


def _checked(index: int, scenario: Any, product: Product, today: Contract) -> Contract:
    try:
        model, spot = scenario
    except (TypeError, ValueError):
        raise InputError(f"scenarios[{index}]", scenario, "must be (model, spot)") from None
    try:
        if isinstance(model, Merton) and model.assets != today.model.assets:
            raise InputError("model.assets", model.assets, f"must be today's, {today.model.assets}")
        return at_spot(product, model, spot)
    except InputError as error:
        raise type(error)(f"scenarios[{index}].{error.field}", error.value, error.allowed) from None
