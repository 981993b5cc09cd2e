"""From the quotes and derivatives of a product's parts to those of the whole."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part, is_simple, paid, parts_of
from ..model import Merton, averaged
from ..quote import Quote
from . import greeks
from .greeks import Greeks
from .routes import Progress, Settings

T = TypeVar("T")

Solved = Sequence[tuple[Part, T]]
"""Each part that has a contract, with its result."""


def by_parts(
    contracts: Sequence[Contract],
    progress: Progress | None,
    solve: Callable[[Sequence[Contract], Progress | None], list[T]],
    join: Callable[[Contract, Sequence[Part], Solved[T]], T],
) -> list[T]:
    """Solve all parts of all contracts at once. `join` is also given the parts that need no solve."""
    if all(map(is_simple, contracts)):
        return solve(contracts, progress)
    parts = [None if is_simple(contract) else parts_of(contract) for contract in contracts]
    wanted = [
        part
        for contract, own in zip(contracts, parts, strict=True)
        for part in ([contract] if own is None else [part.contract for part in own if part.contract])
    ]
    report = (lambda done: progress(done * len(contracts) / len(wanted))) if progress and wanted else None
    results: Iterator[T] = iter(solve(wanted, report))
    if progress and not wanted:
        progress(len(contracts))
    return [
        next(results)
        if own is None
        else join(
            contract,
            [part for part in own if not part.contract],
            [(part, next(results)) for part in own if part.contract],
        )
        for contract, own in zip(contracts, parts, strict=True)
    ]


def joined_quote(
    whole: Contract, cash: Sequence[Part], solved: Solved[Quote], settings: Settings, backend: str
) -> Quote:
    values, errors = np.zeros(7), np.zeros(4)
    for part in cash:
        values[[0, 1, 2, 6]] += paid(part, whole, *whole.spot)
    for part, quote in solved:
        assert part.contract is not None
        (gamma11, gamma12), (_, gamma22) = quote.gamma
        own = np.array([quote.price, *quote.delta, gamma11, gamma12, gamma22, quote.theta])
        own_errors = np.array([quote.error, quote.delta_error, quote.gamma_error, quote.theta_error])
        if part.contract.claim is None and part.contract.model is not whole.model:
            factors = _theta_factors(whole, part.contract.model)
            own[6] += factors @ own[:6]
            own_errors[3] += np.abs(factors) @ _errors_by_entry(whole, own_errors)[:6]
        values, errors = values + part.amount * own, errors + abs(part.amount) * own_errors
    price, delta1, delta2, gamma11, gamma12, gamma22, theta = (values + 0.0).tolist()
    error, delta_error, gamma_error, theta_error = errors.tolist()
    quotes = [quote for _, quote in solved]
    finest = max(quotes, key=lambda quote: math.prod(quote.nodes) * quote.steps, default=None)
    quote = Quote(
        price=max(price, 0.0),
        error=error,
        converged=all(own.converged for own in quotes),
        delta=(delta1, delta2),
        gamma=((gamma11, gamma12), (gamma12, gamma22)),
        theta=theta,
        backend=finest.backend if finest else backend,
        nodes=finest.nodes if finest else (0, 0),
        steps=finest.steps if finest else 0,
        message=quotes[0].message if len(quotes) == 1 else "",
        delta_error=delta_error,
        gamma_error=gamma_error,
        theta_error=theta_error,
    )
    return quote if len(quotes) < 2 else _judged(whole, quote, quotes, settings)


def _judged(whole: Contract, quote: Quote, parts: Sequence[Quote], settings: Settings) -> Quote:
    """The parts' errors add up, while their Greeks may cancel."""
    tol, (s1, s2), scale = whole.tolerance(settings.tol), whole.spot, whole.scale
    problem = next((own.message.partition("; ")[0] for own in parts if not own.converged), "")
    if problem and not math.isnan(quote.error):
        problem = "" if quote.error <= tol else greeks.shortfall(tol, quote.error, problem.partition(": ")[2])
    doubt = ""
    if math.isfinite(quote.delta_error):
        (gamma11, gamma12), (_, gamma22) = quote.gamma
        units = np.array([s1, s2, s1 * s1, s1 * s2, s2 * s2, whole.option.maturity]) / scale
        values = Greeks(*units * [*quote.delta, gamma11, gamma12, gamma22, quote.theta])
        entries = _errors_by_entry(whole, [quote.error, quote.delta_error, quote.gamma_error, quote.theta_error])
        errors = Greeks(*units * entries[1:])
        named = {"delta": quote.delta_error, "gamma": quote.gamma_error, "theta": quote.theta_error}
        excesses = greeks.excesses(values, errors, whole, tol / scale)
        doubt = greeks.doubt(
            {name: named[name] for name, excess in zip(named, excesses, strict=True) if not excess <= 1}
        )
    return replace(quote, converged=not problem, message="; ".join(filter(None, (problem, doubt))))


def _errors_by_entry(whole: Contract, errors: Any) -> np.ndarray:
    """A quote's four errors spread over its seven numbers. Each is that of the asset with the smaller spot."""
    spots = [spot if spot and matters else math.inf for spot, matters in zip(whole.spot, whole.matters, strict=True)]
    first, second = (min(spots) / spot if spot < math.inf else 0.0 for spot in spots)
    shares = np.array([1, first, second, first * first, first * second, second * second, 1])
    return np.where(shares, np.take(errors, [0, 1, 1, 2, 2, 2, 3]), 0.0) * shares


def _theta_factors(whole: Contract, flat: Merton) -> np.ndarray:
    """A European's price needs only the curves' averages, but its theta has today's rates and volatilities."""
    (s1, s2), rows = whole.spot, []
    for model in (flat, averaged(whole.model, 0.0)):
        (sigma1, sigma2), (q1, q2), rate = model.sigma, model.dividend, model.rate
        bends = 0.5 * (sigma1 * s1) ** 2, model.rho * sigma1 * sigma2 * s1 * s2, 0.5 * (sigma2 * s2) ** 2
        rows.append(np.array([-rate, (rate - q1) * s1, (rate - q2) * s2, *bends]))
    return (rows[0] - rows[1]) * (whole.option.maturity > 0)
