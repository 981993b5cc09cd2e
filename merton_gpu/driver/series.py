"""Pricing by the series whatever it can price."""

from collections.abc import Sequence

import numpy as np

from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS
from ..model import INPUTS
from ..option import coefficients, payout_of
from ..quote import ErrorBudget
from ..reference.lognormal import GREEKS_SETTLED
from ..reference.series import European, Sums, sum_series
from ..support import compiled, records
from ..support.threads import each_on_threads
from .greeks import Greeks
from .routes import Settings, Solved

BACKEND = "series"

_CONTRACTS_PER_SHARE = 64
_UNCOMPILED_CONTRACT = 0.02
"""Seconds."""


def sum_all(contracts: Sequence[Contract], settings: Settings) -> dict[int, Sums]:
    """By their indices, of those that it prices to the tolerance with all their Greeks."""
    wanted = {index: _record(own, settings) for index, own in enumerate(contracts) if _suits(own)}
    if not wanted:
        return {}
    compiled.foresee(_UNCOMPILED_CONTRACT * len(wanted))
    table, sums = records.array(records.table(list(wanted.values()))), records.array(records.blank(Sums, len(wanted)))

    def fill(start: int) -> None:
        sum_series(table[start : start + _CONTRACTS_PER_SHARE], sums[start : start + _CONTRACTS_PER_SHARE])

    starts = range(0, len(table), _CONTRACTS_PER_SHARE)
    each_on_threads(fill, starts, settings.solver.workers)
    is_good = np.isfinite(sums.view(float).reshape(len(sums), -1)).all(axis=1) & (sums["error"] <= table["tol"])
    return {
        index: own for index, own, good in zip(wanted, records.records_of(Sums, sums), is_good, strict=True) if good
    }


def _suits(contract: Contract) -> bool:
    """At a price of zero the Greeks are limits, which the solver takes."""
    option, claim = contract.option, contract.own_claim
    is_payoff = claim.is_payoff_of(payout_of(option)) and not (claim.boxes or claim.events)
    return option.exercise == "european" and is_payoff and contract.model.is_flat and all(contract.spot)


def _record(contract: Contract, settings: Settings) -> European:
    option, model, scale, (s1, s2) = contract.option, contract.model, contract.scale, contract.spot
    payoff, (a1, a2) = PAYOFFS[option.payoff], coefficients(option)
    terms = a1 * s1 / scale, a2 * s2 / scale, option.strike / scale, payoff.combine, payoff.sign, option.maturity
    diffusion = *model.sigma, model.rho, model.rate, *model.dividend
    jumps = model.jump_intensity, *model.jump_mean, *model.jump_vol, model.jump_rho
    return European(*terms, *diffusion, *jumps, contract.tolerance(settings.tol) / scale)


def as_solved(contract: Contract, sums: Sums) -> Solved:
    theta, error = sums.theta * contract.option.maturity, contract.scale * sums.error
    greeks = Greeks(sums.slope1, sums.slope2, sums.bend11, sums.bend12, sums.bend22, theta).in_units(contract)
    delta, gamma = GREEKS_SETTLED * max(map(abs, greeks[:2])), GREEKS_SETTLED * max(map(abs, greeks[2:5]))
    return Solved(
        values=np.array([contract.scale * sums.price, *greeks]),
        error=error,
        budget=ErrorBudget(truncation=error),
        backend=BACKEND,
        method="the series",
        greek_errors=(delta, delta, gamma, gamma, gamma, GREEKS_SETTLED * abs(greeks[5])),
    )


def to_gradient(contract: Contract, sums: Sums) -> np.ndarray:
    names = {"dividend": "yield", "jump_intensity": "intensity"}
    found = [getattr(sums, f"by_{names.get(name, name)}{'' if asset is None else asset + 1}") for name, asset in INPUTS]
    return contract.scale * np.array([*found, sums.by_sigma1, sums.by_sigma2])
