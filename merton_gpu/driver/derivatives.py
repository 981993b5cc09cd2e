"""Derivatives of any product's price by the model's inputs, from those of its parts."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..contracts.contract import Contract, at_spot
from ..contracts.ended import Ended
from ..contracts.pieces import Part, cash_value, is_averaged, parts_of
from ..curve import Curve, forwards
from ..errors import InputError
from ..model import INPUTS, Input, Merton, averaged, pillars_within, value_of, with_spread
from . import greeks, series
from .bumps import Derivatives, Formulas, difference_formula, differentiate
from .parts import by_parts
from .quoting import is_called_today, quote_all
from .routes import Progress, Settings

_AVERAGING_BUMP = 1e-6
_NO_VOLATILITY = 1e-4


def derivatives_of_all(
    contracts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None = None,
    inputs: Sequence[Input] = INPUTS,
) -> list[Derivatives]:
    """Only those by `inputs` are to be relied on."""
    if settings.method.s_max is not None:
        raise InputError("method", "Method.paper", "sensitivities need the default discretisation")
    if settings.method.dtype != "float64":
        raise InputError("dtype", settings.method.dtype, "sensitivities need float64: small bumps drown in rounding")
    contracts = [_as_decided(own, settings) if own.terms.ceiling() else own for own in contracts]
    solve = partial(_of_parts, settings=settings, inputs=inputs)
    return by_parts(contracts, progress, solve, partial(_joined, settings=settings, inputs=inputs))


def derivatives_along(
    whole: Contract, formulas: dict[int, list[tuple[float, Merton]]], settings: Settings
) -> tuple[dict[int, float], dict[int, float], str]:
    """Differences between models with the same rate and pillars: their values, their errors, and any problem."""

    def of_part(part: Contract, model: Merton) -> Merton:
        spread = part.own_claim.settlement.spread
        return averaged(model, whole.option.maturity) if is_averaged(part, whole) else with_spread(model, spread)

    whole = _as_decided(whole, settings) if whole.terms.ceiling() else whole
    parts = [(part.amount, part.contract) for part in parts_of(whole) if part.contract and formulas]
    given: list[Formulas] = [
        {("along", key): [(weight, of_part(part, model)) for weight, model in own] for key, own in formulas.items()}
        for _, part in parts
    ]
    found = differentiate([part for _, part in parts], settings, None, (), given)
    values, errors = dict.fromkeys(formulas, 0.0), dict.fromkeys(formulas, 0.0)
    for (amount, _), own in zip(parts, found, strict=True):
        for key in formulas:
            values[key] += amount * own.values.get(("along", key), 0.0)
            errors[key] += abs(amount) * (own.errors or {}).get(("along", key), 0.0)
    return values, errors, next((own.message for own in found if own.message), "")


def _as_decided(contract: Contract, settings: Settings) -> Contract:
    if not is_called_today(contract, quote_all([contract], settings)[0]):
        return contract
    called = Ended(reason="it is called today", size=contract.scale, owed=contract.terms.ceiling())
    return at_spot(called, contract.model, contract.spot)


def _of_parts(
    contracts: Sequence[Contract], progress: Progress | None, settings: Settings, inputs: Sequence[Input]
) -> list[Derivatives]:
    summed = series.sum_all(contracts, settings) if settings.method.by_series else {}
    found = {index: Derivatives(series.to_derivatives(contracts[index], own)) for index, own in summed.items()}
    if progress and found:
        progress(len(found))
    rest = {index: own for index, own in enumerate(contracts) if index not in found}
    found |= zip(rest, differentiate(list(rest.values()), settings, progress, inputs), strict=True)
    return [found[index] for index in range(len(contracts))]


def _joined(
    whole: Contract,
    cash: Sequence[Part],
    solved: Sequence[tuple[Part, Derivatives]],
    settings: Settings,
    inputs: Sequence[Input],
) -> Derivatives:
    values, errors = np.zeros((2, len(INPUTS)))
    values[INPUTS.index(("rate", None))] = -sum(part.lag * cash_value(part, whole, *whole.spot)[0] for part in cash)
    for part, own in solved:
        assert part.contract is not None
        chain = _through_averages(whole) if is_averaged(part.contract, whole) else np.eye(len(INPUTS))
        values += part.amount * chain @ [own.values[one] for one in INPUTS]
        errors += np.abs(part.amount * chain) @ [min((own.errors or {}).get(one, 0.0), 1e300) for one in INPUTS]
    errors[[INPUTS.index(one) for one in _without_derivative(whole)] if solved else []] = math.inf
    scale, tol = whole.scale, whole.tolerance(settings.tol)
    doubtful = {
        one: error
        for one, value, error in zip(INPUTS, values.tolist(), errors.tolist(), strict=True)
        if one in inputs and not greeks.sensitivity_excess(value / scale, error / scale, whole, tol / scale) <= 1
    }
    message = next((own.message for _, own in solved if own.message), "")
    return Derivatives(dict(zip(INPUTS, (values + 0.0).tolist(), strict=True)), message, doubtful)


def _through_averages(whole: Contract) -> np.ndarray:
    """How each input of the model, a row, moves each of the flat model that has its averages."""
    chain = np.eye(len(INPUTS))
    for row, one in enumerate(INPUTS):
        if one[0] in ("sigma", "rho"):
            formula = difference_formula(whole.model, one, _AVERAGING_BUMP)
            flats = [(weight, averaged(model, whole.option.maturity)) for weight, model in formula]
            for column, other in enumerate(INPUTS):
                chain[row, column] = sum(
                    weight * (value_of(flat, other) - value_of(flats[0][1], other)) for weight, flat in flats
                )
    return chain


def _without_derivative(whole: Contract) -> list[Input]:
    """Where a curve's forward volatility is zero, a shift moves the covariance by its square root."""
    model, maturity = whole.model, whole.option.maturity
    if not (model.rho and all(whole.matters) and maturity):
        return []
    times = [0.0, *pillars_within(model, maturity), maturity]
    curves = {asset: own for asset, own in enumerate(model.sigma) if isinstance(own, Curve)}
    return [
        ("sigma", asset)
        for asset, own in curves.items()
        if forwards(own, times, 2)[1:].min(initial=1) < _NO_VOLATILITY**2
    ]
