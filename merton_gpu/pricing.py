"""The pricing functions."""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot, check_terms, over_region
from .driver import cluster
from .driver.quoting import quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .method import Method
from .model import Merton
from .quote import Quote
from .support.progress import progress_bar
from .surface import Surface, surfaces_of

if TYPE_CHECKING:
    from distributed import Client


def price(
    option: Product,
    model: Merton,
    spot: Sequence[float] | float,
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> Quote:
    """Solve the PIDE for the price and its Greeks at `spot`, which has a price for each asset.

    `tol` is absolute, in the price's currency; by default 1e-5 times a note's notional, a digital's amount, or
    the largest of an option's strike and weighted spots, and on three assets 1e-4 times. `relative_tol` is another
    share of that. If it cannot be met, an `AccuracyWarning` says why.
    """
    (quote,) = quote_all([at_spot(option, model, spot)], Settings.checked(tol, method, backend, workers, relative_tol))
    if not quote.converged:
        warnings.warn(quote.message, AccuracyWarning, stacklevel=2)
    return quote


def price_many(
    contracts: Iterable[tuple[Product, Merton, Sequence[float]]],
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool = False,
    client: "Client | None" = None,
) -> list[Quote]:
    """Price `(option, model, spot)` triples in batches. The quotes are in the same order.

    `workers` is the number of threads, by default all cores. With a Dask `client` the batches go
    to its workers instead, and each of them chooses its own back end.
    """
    settings = Settings.checked(tol, method, backend, workers, relative_tol)
    try:
        items = iter(contracts)
    except TypeError:
        raise InputError("contracts", contracts, "must be a list of (option, model, spot)") from None
    checked = [_checked_item(index, item) for index, item in enumerate(items)]
    with progress_bar("Pricing", len(checked), shown=progress) as advance:
        quotes = cluster.apply(quote_all, checked, settings, client, advance)
    if missed := [index for index, quote in enumerate(quotes) if not quote.converged]:
        first = f"the first is contracts[{missed[0]}]: {quotes[missed[0]].message}"
        warnings.warn(f"{len(missed)} of {len(quotes)} quotes did not converge; {first}", AccuracyWarning, stacklevel=2)
    return quotes


def _checked_item(index: int, item: Any) -> Contract:
    try:
        option, model, spot = item
    except (TypeError, ValueError):
        raise InputError(f"contracts[{index}]", item, "must be (option, model, spot)") from None
    try:
        return at_spot(option, model, spot)
    except InputError as error:
        raise type(error)(f"contracts[{index}].{error.field}", error.value, error.allowed) from None


def solve(
    option: Product,
    model: Merton,
    region: Sequence[Sequence[float]] | None = None,
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    method: Method | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> Surface:
    """Solve the PIDE for all spots in `region = ((low1, high1), (low2, high2))`.

    On three assets it has a third range. One of them may have no width, which makes a slice.

    `tol` holds over the whole region; its default is that of `price` at the region's centre.
    With `Method.paper` the region may be left out.
    """
    settings = Settings.checked(tol, method, backend, workers, relative_tol)
    if region is None and (s_max := settings.method.s_max):
        check_terms(option, model)
        # The paper's region of interest; it sets only what `plot` shows.
        high = min(1.5 * abs(getattr(option, "strike", 0.0)), s_max) or s_max
        region = ((high / 3, high), (high / 3, high))
    (surface,) = surfaces_of([over_region(option, model, region)], settings)
    if not surface.converged:
        warnings.warn(surface.message, AccuracyWarning, stacklevel=2)
    return surface
