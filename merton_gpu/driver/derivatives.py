"""Derivatives of any product's price by the model's inputs, from those of its parts."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part, cash_value, ceiling_of, is_averaged
from ..curve import Curve, forwards
from ..errors import InputError
from ..model import INPUTS, Input, pillars_within
from ..quote import Quote
from . import series
from .adjoints import LOCAL_VOLS, Derivatives, differentiate
from .gradient import RATE, SIGMA, through_averages, zero_gradient
from .parts import by_parts
from .quoting import is_called_today, quote_of, solve_parts
from .routes import Progress, Settings, Solved

_NO_VOLATILITY = 1e-4


def derivatives_of_all(
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None = None,
    inputs: Sequence[Input] = INPUTS + LOCAL_VOLS,
) -> list[tuple[Quote, Derivatives]]:
    """With the quotes that they come from. Only the derivatives by `inputs` are refined."""
    method = settings.method
    if method.s_max is not None:
        raise InputError("method", "Method.paper", "sensitivities need the default discretisation")
    if method.dtype != "float64":
        raise InputError("dtype", method.dtype, "sensitivities need float64: their differences drown in rounding")
    return by_parts(contracts, progress, partial(_of_parts, settings, inputs), partial(_joined, settings))


def _of_parts(
    settings: Settings, inputs: Sequence[Input], contracts: Sequence[Contract], progress: Progress | None
) -> list[tuple[Solved, Derivatives]]:
    report = progress and (lambda done: progress(done / 2))
    prices = solve_parts(settings, contracts, report)
    summed = series.sum_all(contracts, settings) if settings.method.by_series else {}
    found = {index: Derivatives.exact(series.to_gradient(contracts[index], own)) for index, own in summed.items()}
    rest = [index for index in range(len(contracts)) if index not in found]
    found |= zip(rest, differentiate([(contracts[k], prices[k]) for k in rest], settings, inputs), strict=True)
    if report and contracts:
        report(len(contracts))
    return [(price, found[index]) for index, price in enumerate(prices)]


def _joined(
    settings: Settings, whole: Contract, cash: Sequence[Part], solved: Sequence[tuple[Part, tuple[Solved, Derivatives]]]
) -> tuple[Quote, Derivatives]:
    quote = quote_of(settings, whole, cash, [(part, price) for part, (price, _) in solved])
    if is_called_today(whole, quote):
        cash, solved = ceiling_of(whole), []
    gradient, changes = zero_gradient(whole.model), []
    gradient[RATE] = -sum(part.lag * cash_value(part, whole, *whole.spot)[0] for part in cash)
    for part, (_, own) in solved:
        assert part.contract is not None
        rows = [own.gradient, *own.changes]
        rows = [through_averages(whole, row) for row in rows] if is_averaged(part.contract, whole) else rows
        gradient += part.amount * rows[0]
        changes += [part.amount * row for row in rows[1:]]
    for asset in _without_derivative(whole) if solved else ():
        changes.append(zero_gradient(whole.model))
        changes[-1][SIGMA + asset] = math.inf
    message = next((own.message for _, (_, own) in solved if own.message), "")
    return quote, Derivatives(gradient + 0.0, np.reshape(changes, (-1, len(gradient))), message)


def _without_derivative(whole: Contract) -> list[int]:
    """Where a curve's forward volatility is zero, a shift moves the covariance by its square root."""
    model, maturity = whole.model, whole.option.maturity
    curves = {asset: own for asset, own in enumerate(model.sigma) if isinstance(own, Curve)}
    if not (curves and model.rho and all(whole.matters) and maturity):
        return []
    times = [0.0, *pillars_within(model, maturity), maturity]
    return [asset for asset, own in curves.items() if forwards(own, times, 2)[1:].min(initial=1) < _NO_VOLATILITY**2]
