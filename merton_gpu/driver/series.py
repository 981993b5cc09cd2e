"""Pricing by the series whatever it can price."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS
from ..contracts.pieces import beyond_closed_forms
from ..errors import InputError
from ..model import INPUTS, PER_ASSET
from ..option import coefficients, payout_of
from ..quote import ErrorBudget
from ..reference.lognormal import GREEKS_SETTLED
from ..reference.series import European, Sums, sum_series
from ..space.sampling import DELTA, GAMMA, THETA
from ..support import compiled, records
from ..support.threads import each_on_threads
from .greeks import units_of
from .routes import Settings
from .solved import Solved

BACKEND = "series"

_CONTRACTS_PER_SHARE = 64
_UNCOMPILED_CONTRACT = 0.02
"""Seconds."""


def sum_all(contracts: Sequence[Contract], settings: Settings) -> dict[int, Sums]:
    """By their indices, of those that it prices to the tolerance with all their Greeks."""
    wanted = {index: _record(own, settings) for index, own in enumerate(contracts) if suits(own)}
    if not wanted:
        return {}
    compiled.foresee(_UNCOMPILED_CONTRACT * len(wanted))
    table, sums = records.array(records.table(list(wanted.values()))), records.array(records.blank(Sums, len(wanted)))

    def fill(start: int) -> None:
        sum_series(table[start : start + _CONTRACTS_PER_SHARE], sums[start : start + _CONTRACTS_PER_SHARE])

    starts = range(0, len(table), _CONTRACTS_PER_SHARE)
    each_on_threads(fill, starts, settings.solver.workers)
    is_good = np.isfinite(sums.view(float).reshape(len(sums), -1)).all(axis=1) & (sums["error"] <= table["tol"])
    return {index: own for index, own, good in zip(wanted, records.records_of(sums), is_good, strict=True) if good}


def suits(contract: Contract) -> bool:
    """At a price of zero the Greeks are limits, which the solver takes."""
    option, claim = contract.option, contract.claim
    if len(contract.spot) > 2:
        raise InputError("method", "Method.series", f"the series cannot price {beyond_closed_forms(contract)}")
    is_payoff = not claim or (claim.is_payoff_of(payout_of(option)) and not (claim.boxes or claim.events))
    return option.exercise == "european" and is_payoff and contract.model.is_flat and all(contract.spot)


def _record(contract: Contract, settings: Settings) -> European:
    option, model, scale, (s1, s2) = contract.option, contract.model, contract.scale, contract.spot
    payoff, (a1, a2) = PAYOFFS[option.payoff], coefficients(option)
    terms = a1 * s1 / scale, a2 * s2 / scale, option.strike / scale, payoff.combine, payoff.sign, option.maturity
    diffusion = *model.sigma, model.rho, model.rate, *model.dividend
    jumps = model.jump_intensity, *model.jump_mean, *model.jump_vol, model.jump_rho
    fields: tuple[Any, ...] = *terms, *diffusion, *jumps, contract.tolerance(settings.tol) / scale
    return European(*fields)


def solve(contracts: Sequence[Contract], settings: Settings) -> dict[int, Solved]:
    """Those of `sum_all`."""
    if not (summed := sum_all(contracts, settings)):
        return {}
    spots, scales = [(*contracts[index].spot, 0.0) for index in summed], [contracts[index].scale for index in summed]
    values = [
        (one.price, one.slope1, one.slope2, 0, one.bend11, one.bend12, one.bend22, 0, 0, 0, one.theta)
        for one in summed.values()
    ]
    in_units = np.array(values) * units_of(spots, scales, 1.0) + 0.0
    errors = GREEKS_SETTLED * np.abs(in_units)
    for start, end in ((DELTA, GAMMA), (GAMMA, THETA)):
        errors[:, start:end] = errors[:, start:end].max(axis=1, keepdims=True)
    solved = {}
    for (index, sums), scale, row, greek_errors in zip(
        summed.items(), scales, in_units.tolist(), errors.tolist(), strict=True
    ):
        budget = ErrorBudget(truncation=scale * sums.error)
        solved[index] = Solved(
            row, BACKEND, "the series", error=budget.truncation, budget=budget, greek_errors=greek_errors
        )
    return solved


def to_gradient(contract: Contract, sums: Sums) -> np.ndarray:
    names = {"dividend": "yield", "jump_intensity": "intensity"}
    numbered = ((name, (asset or 0) + 1 if name in PER_ASSET else "") for name, asset in INPUTS[2])
    found = [getattr(sums, f"by_{names.get(name, name)}{number}") for name, number in numbered]
    return contract.scale * np.array([*found, sums.by_sigma1, sums.by_sigma2])
