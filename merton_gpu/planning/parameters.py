"""A contract as compiled code sees it: scaled, and with its assets in the better order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..contracts.payoffs import MAX, SUM, Payout
from ..curve import forwards
from ..model import Merton, averaged
from ..option import interior_dates, payout_of
from ..space.default.parity import DISPERSED
from ..space.default.tables import Parameters


def should_swap(contract: Contract) -> bool:
    """For a grid that may be sheared. The asset that moves most goes first, which keeps the shear small.

    With a ridge the shear is one, and it is the other asset whose sharper kink needs an axis.
    """
    option = contract.option
    if contract.region:
        return False
    model, weights = averaged(contract.model, option.maturity), option.weights
    if option.exercise == "american" and option.payoff in ("call-on-min", "put-on-max"):
        return model.sigma[1] < model.sigma[0]
    return _variance(model, 1) * bool(weights[1]) > _variance(model, 0) * bool(weights[0])


def _variance(model: Merton, asset: int) -> float:
    return model.sigma[asset] ** 2 + model.jump_intensity * (model.jump_mean[asset] ** 2 + model.jump_vol[asset] ** 2)


def _leading_payout(contract: Contract) -> tuple[Payout, float]:
    """The payoff that shapes the value, and what multiplies it. Of several it is one that bounds them all."""
    if contract.option.exercise != "european":
        return payout_of(contract.option), 1.0
    amounts: dict[Payout, float] = {}
    for layer in contract.own_claim.payments:
        for amount, _, payout in layer:
            if payout:
                amounts[payout] = max(amounts.get(payout, 0.0), abs(amount))
    if len(amounts) == 1:
        ((payout, amount),) = amounts.items()
        size = max(abs(payout.strike), abs(payout.a1) * contract.spot[0], abs(payout.a2) * contract.spot[1])
        return payout, amount / size if payout.is_digital and size else amount
    a1, a2, strike = (
        sum(amount * abs(getattr(own, name)) for own, amount in amounts.items()) for name in ("a1", "a2", "strike")
    )
    return Payout(MAX if amounts else SUM, 1, a1, a2, strike), 1.0


def dividends_on_payoff(contract: Contract, maturity: EventDate) -> tuple[float, float]:
    """Those that the payments at maturity are after. An American holder exercises before any that only do harm."""
    if contract.option.exercise == "american" and any(maturity.dividends):
        payout = payout_of(contract.option)
        gains = (-payout.sign * a * own for a, own in zip((payout.a1, payout.a2), maturity.dividends, strict=True))
        if max(gains) <= 0 and contract.own_claim.is_payoff_of(payout):
            return 0.0, 0.0
    return maturity.dividends


def parameters_of(contract: Contract, dates: Sequence[EventDate], unsheared: bool, swapped: bool) -> Parameters:
    """With the model's averages over the life."""
    option, claim, (payout, amount) = contract.option, contract.own_claim, _leading_payout(contract)
    maturity, model, per_money = (
        option.maturity,
        averaged(contract.model_near_spot, option.maturity),
        amount / contract.scale,
    )
    assets, moving, jumping = [], [], False
    for asset, (coefficient, spot, matters) in enumerate(
        zip((payout.a1, payout.a2), contract.spot, contract.matters, strict=True)
    ):
        half_width = math.log(contract.region[asset][1] / spot) if contract.region else 0.0
        moves = matters and spot > 0  # Otherwise it may as well stand still.
        jumps = moves and model.jump_intensity > 0
        mean, vol = model.jump_mean[asset] * jumps, model.jump_vol[asset] * jumps
        jumping |= mean != 0 or vol != 0
        deviation = model.sigma[asset] * maturity**0.5 * moves
        assets.append(
            (coefficient * spot * per_money, deviation, model.dividend[asset] * maturity, mean, vol, half_width)
        )
        moving.append(moves)
    exercise_dates = (*interior_dates(option)[:2], maturity, maturity)
    closed_form = claim.is_payoff_of(payout) and not (payout.is_digital or any(dividends_on_payoff(contract, dates[0])))
    is_linear = closed_form and option.exercise == "european" and len(dates) == 2 and not (claim.boxes or claim.events)
    return Parameters(
        *assets[swapped],
        *assets[not swapped],
        rho=model.rho,
        jump_rho=model.jump_rho,
        rate=model.rate * maturity,
        jumps=model.jump_intensity * maturity * jumping,
        duration=1.0,
        strike=payout.strike * per_money,
        combine=payout.combine,
        sign=payout.sign,
        cash=claim.most_cash() / contract.scale,
        first_date=exercise_dates[0] / maturity,
        date_gap=(exercise_dates[1] - exercise_dates[0]) / maturity,
        moves1=moving[swapped],
        moves2=moving[not swapped],
        has_levels=bool(claim.boxes),
        digital=payout.is_digital,
        early=option.exercise != "european",
        american=option.exercise == "american",
        closed_form=closed_form,
        parity=is_linear
        and not contract.region
        and maturity * max(_variance(model, 0), _variance(model, 1)) > DISPERSED,
        unsheared=unsheared,
        swapped=swapped,
    )


def interval_times(dates: Sequence[EventDate]) -> list[float]:
    """Today, the pillars of the curves and the maturity."""
    return [0.0, *(date.time for date in reversed(dates[1:-1]) if date.is_pillar), dates[0].time]


def coefficient_intervals(contract: Contract, dates: Sequence[EventDate], whole: Parameters) -> list[Parameters]:
    """Between the pillars of the curves, from maturity back."""
    model, maturity, times = contract.model_near_spot, dates[0].time, interval_times(dates)
    if len(times) == 2:
        return [replace(whole) if contract.model.has_local_vol else whole]
    first, second = (1, 0) if whole.swapped else (0, 1)
    columns = {
        "rate": maturity * forwards(model.rate, times),
        "yield1": maturity * forwards(model.dividend[first], times),
        "yield2": maturity * forwards(model.dividend[second], times),
        "deviation1": (maturity * forwards(model.sigma[first], times, 2).clip(0)) ** 0.5 * whole.moves1,
        "deviation2": (maturity * forwards(model.sigma[second], times, 2).clip(0)) ** 0.5 * whole.moves2,
    }
    return [
        replace(
            whole, rho=model.rho, duration=(end - start) / maturity, **{name: own[k] for name, own in columns.items()}
        )
        for k, (start, end) in enumerate(pairwise(times))
    ][::-1]
