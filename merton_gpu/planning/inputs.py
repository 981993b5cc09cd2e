"""A part's numbers as the row of a table, and the scaled `Parameters` that compiled code makes of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..contracts.formulas import Formula
from ..contracts.payoffs import MAX, MIN, PAYOFFS, SUM, Payoff
from ..curve import forwards
from ..model import Merton, averaged
from ..option import coefficients, interior_dates, payout_of
from ..space.default.parity import DISPERSED
from ..space.default.tables import Parameters
from ..support import correlations, records
from ..support.axes import MOST_AXES, ByAxis, Matrix
from ..support.compiled import any_int, leaf
from ..support.records import Table
from .bounds import most_paid
from .local import write_cubics


@dataclass(slots=True)
class ClaimInputs:
    """What a claim or a region adds to a plain option at a spot."""

    half_widths: ByAxis[float]
    has_levels: ByAxis[bool]
    amount: float = 1.0
    """It multiplies the payoff."""
    cash: float = 0.0
    first_date: float = 1.0
    date_gap: float = 0.0
    dividends: float = 0.0
    """The largest of the assets' sums, over its spot."""
    dividend_dates: int = 0
    is_digital: bool = False
    closed_form: bool = True
    is_linear: bool = True
    """Whether nothing but the payoff makes its value, so that parity holds unless it is exercised early."""
    has_choices: bool = False
    has_events: bool = False
    has_local_vol: bool = False
    unsheared: bool = False
    has_oblique_steps: bool = False
    """Whether its dates leave steps that may cross the axes, and so run through wide cells."""
    has_points: bool = False


@dataclass(slots=True)
class Inputs:
    """In the contract's own units and order of assets. The model's are its averages over the life."""

    axes: int
    spot: ByAxis[float]
    weights: ByAxis[float]
    """The option's."""
    coefficients: ByAxis[float]
    """Of the payoff that shapes the value, whose `payoff_strike`, `combine` and `sign` follow."""
    payoff_strike: float
    combine: int
    sign: float
    sigma: ByAxis[float]
    dividend_yield: ByAxis[float]
    jump_mean: ByAxis[float]
    jump_vol: ByAxis[float]
    quanto: ByAxis[float]
    correlation: Matrix
    jump_correlation: Matrix
    rate: float
    jump_intensity: float
    maturity: float
    strike: float
    scale: float
    share: float
    tol: float
    """Relative to the scale."""
    early: bool
    american: bool
    claim: ClaimInputs


_pack = records.struct_of(Inputs).pack
_PLAIN = records.numbers_of(ClaimInputs([0.0] * MOST_AXES, [False] * MOST_AXES))


def packed_inputs(contract: Contract, tol: float, dates: Sequence[EventDate] | None) -> bytes:
    """A plain option on two assets in a flat market needs no `dates`."""
    option, model, claim = contract.option, contract.model, _PLAIN
    axes, quanto = len(contract.spot), model.quanto
    rest = (0.0,) * (MOST_AXES - axes)
    if dates is None:
        payoff = *coefficients(option), *rest, option.strike, *PAYOFFS[option.payoff][:2]
    else:
        (leading, amount), model = _leading_payoff(contract), averaged(contract.model_near_spot, option.maturity)
        payoff = *leading.weights[:axes], *rest, leading.strike, leading.combine, leading.sign
        claim = records.numbers_of(_claim_inputs(contract, dates, leading, amount, tol))
    return _pack(
        *(axes, *contract.spot, *rest, *option.weights, *rest, *payoff),
        *(model.sigma + rest + model.dividend + rest + model.jump_mean + rest + model.jump_vol + rest + quanto + rest),
        *(
            *correlations.flat_matrix(model.rho),
            *correlations.flat_matrix(model.jump_rho),
            model.rate,
            model.jump_intensity,
        ),
        *(option.maturity, option.strike, contract.scale, contract.share, tol),
        *(option.exercise != "european", option.exercise == "american", *claim),
    )


def _leading_payoff(contract: Contract) -> tuple[Payoff, float]:
    """The payoff that shapes the value, and what multiplies it. Of several it is one that bounds them all."""
    if contract.option.exercise != "european":
        return payout_of(contract.option), 1.0
    amounts = {payoff: own for payoff, own in contract.own_claim.paid.items() if isinstance(payoff, Payoff)}
    if len(amounts) == 1:
        ((payoff, amount),) = amounts.items()
        size = max(map(abs, (payoff.strike, *map(mul, payoff.weights, contract.spot))))
        return payoff, amount / size if payoff.is_digital and size else amount
    weights = tuple(
        sum(amount * abs(payoff.weights[k]) for payoff, amount in amounts.items()) for k in range(len(contract.spot))
    )
    strike = sum(amount * abs(payoff.strike) for payoff, amount in amounts.items())
    return Payoff(MAX if amounts else SUM, 1, weights, strike), 1.0


def dividends_on_payoff(contract: Contract, maturity: EventDate) -> tuple[float, ...]:
    """Those that the payments at maturity are after. An American holder exercises before any that only do harm."""
    if contract.option.exercise == "american" and any(maturity.dividends):
        payoff = payout_of(contract.option)
        losses = (payoff.sign * paid for paid in map(mul, payoff.weights, maturity.dividends))
        if min(losses) >= 0 and contract.own_claim.is_payoff_of(payoff):
            return (0.0,) * MOST_AXES
    return maturity.dividends


def _claim_inputs(
    contract: Contract, dates: Sequence[EventDate], payoff: Payoff, amount: float, tol: float
) -> ClaimInputs:
    """A level, a formula, a local volatility or a dividend acts along one asset's axis, which must then be unsheared.
    Only a ridge is worth a dividend across a sheared grid. Three axes are never sheared."""
    option, model, claim = contract.option, contract.model, contract.own_claim
    first, second, *_ = (date / option.maturity for date in (*interior_dates(option)[:2], *[option.maturity] * 2))
    on_payoff = dividends_on_payoff(contract, dates[0])
    paid = [date.dividends for date in dates if any(date.dividends)] if any(model.cash_dividends) else []
    sums = map(sum, zip(on_payoff, *paid[any(dates[0].dividends) :], strict=True))
    dividends = max(total / (spot or math.inf) for total, spot in zip(sums, contract.spot, strict=False))
    has_ridge = option.exercise == "american" and payoff.is_concave and all(contract.spot)
    is_on_three, region = model.assets > 2, contract.region or ()
    closed_form = (
        claim.is_payoff_of(payoff) and amount == 1 and not (payoff.is_digital or any(on_payoff) or is_on_three)
    )
    in_formulas, is_cut = (
        {k for own in claim.formulas for k in own.assets},
        claim.boxes or claim.formulas or claim.factors,
    )
    return ClaimInputs(
        half_widths=[math.log(region[k][1] / contract.spot[k]) if k < len(region) else 0.0 for k in range(MOST_AXES)],
        has_levels=[k < model.assets and bool(claim.levels(k) or in_formulas & {k}) for k in range(MOST_AXES)],
        amount=amount,
        cash=claim.most_cash / contract.scale + most_paid(contract, tol),
        first_date=first,
        date_gap=second - first,
        dividends=dividends,
        dividend_dates=len(paid),
        is_digital=payoff.is_digital,
        closed_form=closed_form,
        is_linear=closed_form and len(dates) == 2 and not (claim.boxes or claim.events or region or any(model.quanto)),
        has_choices=claim.has_choices,
        has_events=bool(claim.events),
        has_oblique_steps=any(isinstance(own, Formula) and own.assets[1:] for own in claim.factors),
        has_local_vol=model.has_local_vol,
        has_points=contract.points is not None,
        unsheared=is_on_three or bool(is_cut) or model.has_local_vol or (dividends > 0 and not has_ridge),
    )


@leaf
def _variance(inputs: Inputs, asset: int) -> float:
    return inputs.sigma[asset] ** 2 + inputs.jump_intensity * (
        inputs.jump_mean[asset] ** 2 + inputs.jump_vol[asset] ** 2
    )


@leaf
def _should_swap(inputs: Inputs) -> bool:
    """In a sheared frame the asset that moves most goes first, which keeps the shear small.

    With a ridge the shear is one, and it is the other asset whose sharper kink needs an axis.
    """
    if inputs.claim.unsheared or inputs.claim.half_widths[0] > 0:
        return False
    if inputs.american and inputs.combine == (MIN if inputs.sign > 0 else MAX):
        return inputs.sigma[1] < inputs.sigma[0]
    first, second = _variance(inputs, any_int(0)), _variance(inputs, any_int(1))
    return second * (inputs.weights[1] != 0) > first * (inputs.weights[0] != 0)


@leaf
def fill_parameters(inputs: Inputs, model: Parameters) -> None:
    claim, maturity, per_money = inputs.claim, inputs.maturity, inputs.claim.amount / inputs.scale
    model.swapped, is_jumping, most_variance = _should_swap(inputs), False, 0.0
    model.axes, model.has_region, model.has_points = inputs.axes, False, claim.has_points
    for k in range(inputs.axes):
        asset = model.assets[1 - k if model.swapped else k]
        # An asset that the value does not depend on may as well stand still.
        asset.moves = (inputs.weights[k] != 0 or claim.has_levels[k]) and inputs.spot[k] > 0
        jumps = asset.moves and inputs.jump_intensity > 0
        asset.amount, asset.half_width = inputs.coefficients[k] * inputs.spot[k] * per_money, claim.half_widths[k]
        asset.deviation = inputs.sigma[k] * math.sqrt(maturity) * asset.moves
        asset.dividend_yield, asset.quanto = inputs.dividend_yield[k] * maturity, inputs.quanto[k] * math.sqrt(maturity)
        asset.jump_mean, asset.jump_vol = inputs.jump_mean[k] * jumps, inputs.jump_vol[k] * jumps
        is_jumping = is_jumping or asset.jump_mean != 0 or asset.jump_vol != 0
        model.has_levels, model.has_region = (
            model.has_levels or claim.has_levels[k],
            model.has_region or asset.half_width > 0,
        )
        most_variance = max(most_variance, _variance(inputs, k))
        for m in range(inputs.axes):
            model.correlation[k][m] = inputs.correlation[k][m]
            model.jump_correlation[k][m] = inputs.jump_correlation[k][m]
    model.rate, model.jumps, model.duration = inputs.rate * maturity, inputs.jump_intensity * maturity * is_jumping, 1.0
    model.strike, model.combine, model.sign = inputs.payoff_strike * per_money, inputs.combine, inputs.sign
    model.cash, model.first_date, model.date_gap = claim.cash, claim.first_date, claim.date_gap
    model.has_choices, model.digital = claim.has_choices, claim.is_digital
    model.early, model.american, model.closed_form = inputs.early, inputs.american, claim.closed_form
    model.parity = claim.is_linear and not inputs.early and maturity * most_variance > DISPERSED
    model.unsheared = claim.unsheared


def interval_times(dates: Sequence[EventDate]) -> list[float]:
    """Today, the pillars of the curves and the maturity."""
    return [0.0, *(date.time for date in reversed(dates[1:-1]) if date.is_pillar), dates[0].time]


def interval_rows(
    contract: Contract, near: Merton, dates: Sequence[EventDate], whole: Table[Parameters], has_inner_barriers: bool
) -> np.ndarray:
    """Those of the coefficient intervals, from maturity back, under the model `near` the spot. There are none if the
    one row `whole` serves."""
    model, maturity = contract.model, dates[0].time
    times = [0.0, maturity] if model.is_flat else interval_times(dates)
    rows = records.array(whole).repeat(
        len(times) - (len(times) == 2 and not (model.has_local_vol or has_inner_barriers)) - 1
    )
    if len(rows) > 1:
        assets = rows["assets"][::-1, 1::-1] if rows["swapped"][0] else rows["assets"][::-1]
        rows["rate"], rows["duration"] = maturity * forwards(near.rate, times)[::-1], np.diff(times)[::-1] / maturity
        rows["correlation"] = correlations.matrix_of(near.rho)
        for k in range(model.assets):
            assets["dividend_yield"][:, k] = maturity * forwards(near.dividend[k], times)
            variances = maturity * forwards(near.sigma[k], times, 2).clip(0)
            assets["deviation"][:, k] = variances**0.5 * assets["moves"][:, k]
    return rows


def with_cubics(contract: Contract, rows: np.ndarray, has_inner_barriers: bool) -> tuple[bytes, bytes]:
    """The bytes of those rows, and of their cubics."""
    if not len(rows):
        return b"", b""
    rows = rows.copy()
    cubics, written = write_cubics(contract, rows), rows.tobytes()
    rows["duration"], rows["is_confined"] = 0.0, True
    return written + rows.tobytes() * has_inner_barriers, cubics
