"""The correlation, volatility or term that a price implies."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .contracts.claims import Product
from .contracts.contract import Contract, at_spot
from .contracts.pieces import beyond_closed_forms
from .driver.quoting import quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .model import INPUTS, Input, Merton, averaged, column_of, value_of, with_value
from .note import WorstOfNote
from .reference.mixture import reference_price
from .support import checks, correlations, limits
from .terms import Terms

_OF_MODEL: dict[str, Input] = {column_of(one): one for one in INPUTS[3] if one[0] in ("rho", "sigma")}
_LEVELS = 0.0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, limits.LEVEL
_SHARES = 0.0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.4, 1.0
_OF_NOTE = {
    **dict.fromkeys(("coupon", "coupon_pa", "buffer"), _SHARES),
    **dict.fromkeys(("knock_in", "coupon_level", "call_level"), _LEVELS),
    **dict.fromkeys(("call_premium", "cap"), (*_SHARES, limits.LEVEL)),
    "strike": _LEVELS[1:],
    "bonus": (*_SHARES, limits.SHARE_PAID),
    "participation": (0.0, 0.5, 1.0, 2.0, 5.0, limits.PARTICIPATION),
    "funding_spread": (limits.SPREADS[0], -0.02, *_SHARES[:-2], limits.SPREADS[1]),
}
"""The values to try, of which the first and the last are the limits."""
_OF_PARAMETER = (*_SHARES, *_LEVELS, -0.1, -1.0)
_MULTIPLES = 0.5, 0.8, 1.25, 2.0, 5.0
"""Of a parameter's own value. They are tried too, since it may have any size."""
# The solver is slow towards the limits, so only the series goes to the outer ones.
_TRIED = {
    "rho": (-0.98, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 0.98),
    "sigma": (0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 1.5),
}
_OUTER = {"rho": (-1.0, 1.0), "sigma": (0.0, 2.5, limits.VOLATILITY)}
_SEARCH_SLACK = 100.0
_GUESS_SHARE, _FAR_SHARE = 0.85, 10.0
"""Of the tolerance: for the price at a guess, and for that at a value far from it."""
_FAR, _FURTHEST = 10.0, 0.2
"""That value is so many times the guess away, and at most so far."""
_ROUGHEST_SLOPE, _MOST_GUESSES = 0.05, 5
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
    """The `rho`, `sigma1` or `sigma2`, a term of a note or a parameter of `Terms`, at which the product has this price,
    to `tol`. On three assets `rho` is that of the first two, and there are `rho13`, `rho23` and `sigma3`. A volatility
    is a flat one, and a note's term the same at every observation.

    The search spreads out from the present value, and returns the first that it finds: a barrier or a note may have
    two. If there is none, an `InputError` says which prices can be reached.
    """
    contract, price = at_spot(option, model, spot), checks.number("price", price, -limits.AMOUNT, limits.AMOUNT)
    solve_for = "sigma1" if solve_for == "sigma" and model.is_one_asset else solve_for
    of_model = [name for name, one in _OF_MODEL.items() if one in INPUTS[model.assets]]
    of_product = option.unknowns if isinstance(option, Terms) else [own for own in _OF_NOTE if own != "coupon_pa"]
    name = checks.choice("solve_for", solve_for, (*of_model, *of_product))
    found, problem = solved_for(contract, price, name, Settings.checked(tol, None, backend, workers, relative_tol))
    if problem:
        warnings.warn(problem, AccuracyWarning, stacklevel=2)
    return found


def _is_of_model(contract: Contract, name: str) -> bool:
    return name in _OF_MODEL and name not in getattr(contract.product, "unknowns", ())


def _product_of(contract: Contract, name: str) -> WorstOfNote | Terms:
    if isinstance(product := contract.product, Terms):
        checks.choice("solve_for", name, product.unknowns)
    elif not (isinstance(product, WorstOfNote) and name in _OF_NOTE):
        raise InputError("solve_for", name, "is a term of a live note or of a term file, and this has none such")
    return product


def with_unknown(contract: Contract, name: str, value: float) -> Contract:
    if _is_of_model(contract, name):
        return replace(contract, model=with_value(contract.model, _OF_MODEL[name], value))
    product, change = _product_of(contract, name), dict[str, Any]({name: value})
    if name in getattr(product, "parameters", ()):
        change = {"parameters": {**getattr(product, "parameters", {}), name: value}, "is_live": True}
    elif name == "coupon_pa":
        change = {"coupon": tuple(min(value * years, 1.0) for years in contract.accruals)}
    return replace(contract, product=replace(product, **change))


def _start_and_others(contract: Contract, name: str) -> tuple[float, Sequence[float]]:
    """For a term or a parameter: its present value, and those to try."""
    product = _product_of(contract, name)
    if isinstance(product, Terms) and name in product.parameters:
        start = own if math.isfinite(own := product.parameters[name]) else 1.0
        return start, [
            own for own in (*_OF_PARAMETER, *(start * k for k in _MULTIPLES)) if _is_valid(contract, name, own)
        ]
    given = np.sum(product.coupon) / sum(contract.accruals) if name == "coupon_pa" else getattr(product, name)  # type: ignore[union-attr]
    others, start = _OF_NOTE[name], float(np.mean(given or math.nan))
    return start if others[0] <= start <= others[-1] else others[3], others


def _is_valid(contract: Contract, name: str, value: float) -> bool:
    """A parameter may be a divisor, or lead to too many states."""
    try:
        with_unknown(contract, name, value)
    except InputError:
        return False
    return True


def solved_for(contract: Contract, price: float, name: str, settings: Settings) -> tuple[float, str]:
    """And why it may be off, if it may."""
    found, problem = (_by_slope if _is_linear(contract, name) else _searched)(contract, price, name, settings)
    return found, problem and f"{name} = {found:.6g} may be off: {problem}"


def _is_linear(contract: Contract, name: str) -> bool:
    if _is_of_model(contract, name) or name == "funding_spread":
        return False
    typical = _start_and_others(contract, name)[0] if isinstance(contract.product, WorstOfNote) else None
    product = _product_of(contract if typical is None else with_unknown(contract, name, typical), name)
    rule_set = product.as_rules().timetable.rule_set
    return rule_set.is_linear_in(name.removesuffix("_pa")) and not any(rule.side for rule in rule_set.rules)


def _by_slope(contract: Contract, price: float, name: str, settings: Settings) -> tuple[float, str]:
    """The price is linear in the unknown. So a guess is priced to the tolerance, and the rest of the way is by the
    slope, which a rough price far from there gives. The nearer the guess, the less the slope's error matters."""
    tol, (guess, others) = contract.tolerance(settings.tol), _start_and_others(contract, name)
    low, high = (others[0], others[-1]) if isinstance(contract.product, WorstOfNote) else (-math.inf, math.inf)
    step = max(min(_FAR * (abs(guess) or _SHARES[2]), _FURTHEST), abs(guess))
    step, settings = (
        min(step, high - guess) if high - guess > guess - low or guess + step < high else low - guess,
        settings.for_price(tol),
    )
    contract, away = replace(contract, share=_GUESS_SHARE), with_unknown(contract, name, guess + step)
    near, far = quote_all([with_unknown(contract, name, guess), replace(away, share=_FAR_SHARE)], settings)
    if near.error + far.error > _ROUGHEST_SLOPE * abs(far.price - near.price):
        (far,) = quote_all([replace(away, share=_GUESS_SHARE)], settings)
    slope, error = (far.price - near.price) / step, (near.error + far.error) / abs(step)
    if abs(slope) <= max(tol, error):
        raise InputError("solve_for", name, "cannot be told from this price: it is next to never paid")
    for guesses_left in reversed(range(_MOST_GUESSES)):
        found = min(max(guess + (price - near.price) / slope, low), high)
        is_met = near.error + abs(found - guess) * error <= tol
        if is_met or not (near.converged and guesses_left):
            break
        (near,), guess = quote_all([with_unknown(contract, name, found)], settings), found
    least, most = sorted(near.price + (own - guess) * slope for own in (low, high))
    if not least - tol <= price <= most + tol:
        reached = f"a {name} from {low:g} to {high:g} gives prices from {least:.6g} to {most:.6g}"
        raise InputError("price", price, f"cannot be reached: {reached}")
    return found, "" if is_met else f"tol = {tol:.3g} was not met"


def _searched(contract: Contract, price: float, solve_for: str, settings: Settings) -> tuple[float, str]:
    from scipy.optimize import brentq, minimize_scalar  # It is slow to import, and books seldom need it.

    tol = contract.tolerance(settings.tol)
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

    if _is_of_model(contract, solve_for):
        start = value_of(averaged(contract.model_near_spot, contract.option.maturity), one := _OF_MODEL[solve_for])
        # On three assets the other two correlations confine the third.
        middle, reach = correlations.range_of(contract.model.rho, one[1] or 0) if one[0] == "rho" else (0, 1)
        values: Sequence[float] = [middle + reach * own for own in (*_TRIED[one[0]], *_OUTER[one[0]] * by_series)]
    else:
        start, values = _start_and_others(contract, solve_for)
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
