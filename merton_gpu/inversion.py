"""The correlation or volatility that a price implies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from scipy.optimize import brentq, minimize_scalar

from .contracts.claims import Product
from .contracts.contract import at_spot
from .contracts.pieces import beyond_closed_forms
from .driver.quoting import quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .model import Input, Merton, averaged, value_of, with_value
from .reference.mixture import reference_price
from .support import checks, limits

_UNKNOWNS: dict[str, Input] = {"rho": ("rho", None), "sigma1": ("sigma", 0), "sigma2": ("sigma", 1)}
# The solver is slow towards the limits, so only the series goes to the outer ones.
_TRIED = {
    "rho": (-0.98, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 0.98),
    "sigma": (0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 1.5),
}
_OUTER = {"rho": (-1.0, 1.0), "sigma": (0.0, 2.5, limits.VOLATILITY)}
_SEARCH_SLACK = 100.0
_SERIES_SHARE, _SOLVER_SHARE = 1e-4, 0.05
"""Of the tolerance: a price this near is taken for the one that is sought."""


def implied(
    option: Product,
    model: Merton,
    spot: Sequence[float],
    price: float,
    solve_for: str = "rho",
    *,
    tol: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> float:
    """The `rho`, `sigma1` or `sigma2` at which the product has this price, to `tol`. A volatility is a flat one.

    The search spreads out from the model's own value, and returns the first that it finds: a barrier or a note may
    have two. If there is none, an `InputError` says which prices can be reached.
    """
    contract, price = at_spot(option, model, spot), checks.number("price", price, -limits.AMOUNT, limits.AMOUNT)
    one, settings = (
        _UNKNOWNS[checks.choice("solve_for", solve_for, _UNKNOWNS)],
        Settings.checked(tol, None, backend, workers),
    )
    tol = contract.tolerance(settings.tol)
    by_series = contract.option.exercise == "european" and not beyond_closed_forms(contract)
    near_enough = tol * (_SERIES_SHARE if by_series else _SOLVER_SHARE)

    @cache
    def priced(value: float, slack: float) -> tuple[float, float, str]:
        """The price, its error, and why it missed its tolerance if it did."""
        own = replace(contract, model=with_value(model, one, value))
        if by_series:
            return reference_price(own.option, own.model, own.spot), 0.0, ""
        (quote,) = quote_all([own], replace(settings, tol=slack * tol))
        return quote.price, quote.error, "" if quote.converged else quote.message

    def gap(value: float) -> float:
        """Roughly, as long as that leaves no doubt of its sign."""
        rough, error, _ = priced(value, _SEARCH_SLACK)
        found = (rough if abs(rough - price) > 3 * error else priced(value, 1.0)[0]) - price
        return 0.0 if abs(found) <= near_enough else found

    start = value_of(averaged(contract.model_near_spot, contract.option.maturity), one)
    tried = sorted({start, *_TRIED[one[0]], *_OUTER[one[0]] * by_series}, key=lambda value: abs(value - start))
    if all(abs(gap(value)) <= tol for value in tried):
        raise InputError(
            "solve_for", solve_for, f"cannot be told from this price, which it moves by less than {tol:.3g}"
        )
    end = next((value for value in tried if gap(value) * gap(start) <= 0), None)
    if end is None:  # The nearest price may lie between two that were tried.
        ordered = sorted(tried)
        best = min(range(len(ordered)), key=lambda index: abs(gap(ordered[index])))
        sides, sign = (
            (ordered[max(best - 1, 0)], ordered[min(best + 1, len(ordered) - 1)]),
            gap(start) / abs(gap(start)),
        )
        end = ordered[best]
        if 0 < best < len(ordered) - 1:
            end = minimize_scalar(lambda value: sign * gap(value), bounds=sides, options={"xatol": 2e-3}).x
        if gap(end) * sign > 0:
            reached = [price + gap(value) for value in (*tried, end)]
            tried_range = f"{solve_for} from {ordered[0]:g} to {ordered[-1]:g}"
            allowed = f"cannot be reached: {tried_range} gives prices from {min(reached):.6g} to {max(reached):.6g}"
            raise InputError("price", price, allowed)
    between = [value for value in tried if min(start, end) <= value <= max(start, end) and value != end]
    found = float(brentq(gap, between[-1], end, xtol=1e-12 if by_series else 1e-6) if between else end)
    reaches, _, problem = priced(found, 1.0)
    if problem or abs(reaches - price) > tol:
        problem = problem or f"the price there is {reaches:.7g}"
        warnings.warn(f"{solve_for} = {found:.6g} may be off: {problem}", AccuracyWarning, stacklevel=2)
    return found
