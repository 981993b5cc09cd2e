"""The correlation, volatility or term that a price implies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot
from .contracts.notes import Variant, pieces_of
from .contracts.pieces import beyond_closed_forms
from .driver.quoting import quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .model import INPUTS, Input, Merton, averaged, column_of, value_of, with_value
from .note import WorstOfNote
from .reference.mixture import reference_price
from .support import checks, correlations, limits

_OF_MODEL: dict[str, Input] = {column_of(one): one for one in INPUTS[3] if one[0] in ("rho", "sigma")}
_OF_NOTE = "coupon", "knock_in", "participation"
# The solver is slow towards the limits, so only the series goes to the outer ones.
_TRIED = {
    "rho": (-0.98, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 0.98),
    "sigma": (0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 1.5),
    "coupon": (0.0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.4, 1.0),
    "coupon_pa": (0.0, 0.02, 0.04, 0.08, 0.16, 0.4, 1.0),
    "knock_in": (0.0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, limits.LEVEL),
    "participation": (0.0, 0.5, 1.0, 2.0, 5.0, limits.PARTICIPATION),
}
_OUTER = {"rho": (-1.0, 1.0), "sigma": (0.0, 2.5, limits.VOLATILITY)}
_SEARCH_SLACK = 100.0
_USUAL_COUPONS = 0.08
"""In a year. The annuity is solved at this size, so that it is planned for as a note is."""
_GUESS_SHARE, _ANNUITY_SHARE = 0.85, 3.0
"""Of the tolerance."""
_ROUGHEST_ANNUITY, _MOST_GUESSES = 0.05, 5
_SERIES_SHARE, _SOLVER_SHARE = 1e-4, 0.05
"""Of the tolerance: a price this near is taken for the one that is sought."""


def implied(
    option: Product,
    model: Merton,
    spot: Sequence[float] | float,
    price: float,
    solve_for: str = "rho",
    *,
    tol: float | None = None,
    relative_tol: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
) -> float:
    """The `rho`, `sigma1` or `sigma2`, or a note's `coupon`, `knock_in` or `participation`, at which the product has
    this price, to `tol`. On three assets `rho` is that of the first two, and there are `rho13`, `rho23` and `sigma3`.
    A volatility is a flat one, and a coupon the same at every observation.

    The search spreads out from the present value, and returns the first that it finds: a barrier or a note may have
    two. If there is none, an `InputError` says which prices can be reached.
    """
    contract, price = at_spot(option, model, spot), checks.number("price", price, -limits.AMOUNT, limits.AMOUNT)
    solve_for = "sigma1" if solve_for == "sigma" and model.is_one_asset else solve_for
    of_model = [name for name, one in _OF_MODEL.items() if one in INPUTS[model.assets]]
    name = checks.choice("solve_for", solve_for, (*of_model, *_OF_NOTE))
    found, problem = solved_for(contract, price, name, Settings.checked(tol, None, backend, workers, relative_tol))
    if problem:
        warnings.warn(problem, AccuracyWarning, stacklevel=2)
    return found


def with_unknown(contract: Contract, name: str, value: float) -> Contract:
    if name in _OF_MODEL:
        return replace(contract, model=with_value(contract.model, _OF_MODEL[name], value))
    change: dict[str, Any] = {name: value}
    if name == "coupon_pa":
        change = {"coupon": tuple(min(value * years, 1.0) for years in contract.accruals)}
    return replace(contract, product=replace(_note_of(contract, name), **change))


def _note_of(contract: Contract, name: str) -> WorstOfNote:
    if not isinstance(contract.product, WorstOfNote):
        raise InputError("solve_for", name, "is a term of a live note, and this is none")
    return contract.product


def solved_for(contract: Contract, price: float, name: str, settings: Settings) -> tuple[float, str]:
    """And why it may be off, if it may."""
    is_linear = name in ("coupon", "coupon_pa") and not _note_of(contract, name).terms().issuer_calls
    found, problem = (
        _fair_coupon(contract, price, name, settings) if is_linear else _searched(contract, price, name, settings)
    )
    return found, problem and f"{name} = {found:.6g} may be off: {problem}"


def _fair_coupon(contract: Contract, price: float, name: str, settings: Settings) -> tuple[float, str]:
    """The price is linear in the coupon. So a guess is priced to the tolerance, and the rest of the way is by the
    annuity, which is the value of coupons of 1 alone. The nearer the guess, the less its error matters."""
    note, tol = _note_of(contract, "coupon"), contract.tolerance(settings.tol)
    terms, settings = note.terms(), settings.for_price(tol)
    weights = contract.accruals if name == "coupon_pa" else [1.0] * len(terms.observations)
    size = min(_USUAL_COUPONS * max(note.maturity, 1.0) / sum(weights), 1.0)
    guess = min(sum(own.coupon for own in terms.observations.values()) / sum(weights), 1.0) or size
    dates = zip(terms.paying_nothing().observations.items(), weights, strict=True)
    paid = {time: own._replace(coupon=size * weight) for (time, own), weight in dates}
    pieces = pieces_of(replace(terms.paying_nothing(), observations=paid, memory=note.memory))
    alone = replace(contract, product=Variant(note.plain(), pieces), share=_ANNUITY_SHARE)
    contract = replace(contract, share=_GUESS_SHARE)
    near, coupons = quote_all([with_unknown(contract, name, guess), alone], settings)
    if coupons.error > _ROUGHEST_ANNUITY * coupons.price:
        (coupons,) = quote_all([replace(alone, share=_ROUGHEST_ANNUITY * size)], settings)
    annuity, error = coupons.price / size, coupons.error / size
    if annuity <= max(tol, error):
        raise InputError("solve_for", "coupon", "cannot be told from this price: it is next to never paid")
    for guesses_left in reversed(range(_MOST_GUESSES)):
        found = min(max(guess + (price - near.price) / annuity, 0.0), 1.0)
        is_met = near.error + abs(found - guess) * error <= tol
        if is_met or not (near.converged and guesses_left):
            break
        (near,), guess = quote_all([with_unknown(contract, name, found)], settings), found
    bare = near.price - guess * annuity
    if not bare - tol <= price <= bare + annuity:
        reached = f"a coupon from 0 to 1 gives prices from {bare:.6g} to {bare + annuity:.6g}"
        raise InputError("price", price, f"cannot be reached: {reached}")
    return found, "" if is_met else f"tol = {tol:.3g} was not met"


def _searched(contract: Contract, price: float, solve_for: str, settings: Settings) -> tuple[float, str]:
    from scipy.optimize import brentq, minimize_scalar  # It is slow to import, and books seldom need it.

    tol, kind = contract.tolerance(settings.tol), solve_for.rstrip("123")
    by_series = contract.option.exercise == "european" and not beyond_closed_forms(contract)
    near_enough = tol * (_SERIES_SHARE if by_series else _SOLVER_SHARE)

    @cache
    def priced(value: float, slack: float) -> tuple[float, float, str]:
        """The price, its error, and why it missed its tolerance if it did."""
        own = with_unknown(contract, solve_for, value)
        if by_series:
            return reference_price(own.option, own.model, own.spot), 0.0, ""
        (quote,) = quote_all([own], settings.for_price(slack * tol))
        return quote.price, quote.error, "" if quote.converged else quote.message

    def gap(value: float) -> float:
        """Roughly, as long as that leaves no doubt of its sign."""
        rough, error, _ = priced(value, _SEARCH_SLACK)
        found = (rough if abs(rough - price) > 3 * error else priced(value, 1.0)[0]) - price
        return 0.0 if abs(found) <= near_enough else found

    if solve_for in _OF_MODEL:
        start = value_of(averaged(contract.model_near_spot, contract.option.maturity), _OF_MODEL[solve_for])
    else:
        start = float(np.mean(getattr(_note_of(contract, solve_for), solve_for, None) or _TRIED[kind][3]))
    # On three assets the other two correlations confine the third.
    middle, reach = correlations.range_of(contract.model.rho, _OF_MODEL[solve_for][1] or 0) if kind == "rho" else (0, 1)
    values = (middle + reach * value for value in (*_TRIED[kind], *_OUTER.get(kind, ()) * by_series))
    tried = sorted({start, *values}, key=lambda value: abs(value - start))
    if all(abs(gap(value)) <= tol for value in tried):
        raise InputError(
            "solve_for", solve_for, f"cannot be told from this price, which it moves by less than {tol:.3g}"
        )
    end = next((value for value in tried if gap(value) * gap(start) <= 0), None)
    if end is None:  # The nearest price may lie between two that were tried.
        ordered = sorted(tried)
        best = min(range(len(ordered)), key=lambda index: abs(gap(ordered[index])))
        sides = ordered[max(best - 1, 0)], ordered[min(best + 1, len(ordered) - 1)]
        sign = gap(start) / abs(gap(start))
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
        return found, problem or f"the price there is {reaches:.7g}"
    return found, ""
