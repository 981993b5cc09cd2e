"""A contract as the compiled set-up sees it: scaled, and with its assets in the better order."""

import math

from ..contracts.contract import Contract
from ..contracts.payoffs import PAYOFFS
from ..model import Merton
from ..option import coefficients, interior_dates
from ..space.default.parity import DISPERSED
from ..space.default.records import Terms


def should_swap(contract: Contract) -> bool:
    """The asset that moves most goes first, which keeps the shear small.

    With a ridge the shear is one, and it is the other asset whose sharper kink needs an axis.
    """
    option, model, weights = contract.option, contract.model, contract.option.weights
    if contract.region:
        return False
    if option.exercise == "american" and option.payoff in ("call-on-min", "put-on-max"):
        return model.sigma[1] < model.sigma[0]
    return _variance(model, 1) * bool(weights[1]) > _variance(model, 0) * bool(weights[0])


def _variance(model: Merton, asset: int) -> float:
    return model.sigma[asset] ** 2 + model.jump_intensity * (model.jump_mean[asset] ** 2 + model.jump_vol[asset] ** 2)


def terms_of(contract: Contract, swapped: bool) -> Terms:
    option, model, scale = contract.option, contract.model, contract.scale
    maturity, payoff = option.maturity, PAYOFFS[option.payoff]
    assets, jumping = [], False
    for asset, coefficient in enumerate(coefficients(option)):
        amount = coefficient * contract.spot[asset] / scale
        half_width = math.log(contract.region[asset][1] / contract.spot[asset]) if contract.region else 0.0
        # An asset that the payoff ignores may as well stand still.
        moves = amount != 0
        jumps = moves and model.jump_intensity > 0
        mean, vol = model.jump_mean[asset] * jumps, model.jump_vol[asset] * jumps
        jumping |= mean != 0 or vol != 0
        deviation = model.sigma[asset] * maturity**0.5 * moves
        assets.append((amount, deviation, model.dividend[asset] * maturity, mean, vol, half_width))
    dispersion = maturity * max(_variance(model, 0), _variance(model, 1))
    dates = (*interior_dates(option)[:2], maturity, maturity)
    return Terms(
        *assets[swapped],
        *assets[not swapped],
        rho=model.rho,
        jump_rho=model.jump_rho,
        rate=model.rate * maturity,
        jumps=model.jump_intensity * maturity * jumping,
        strike=option.strike / scale,
        combine=payoff.combine,
        sign=payoff.sign,
        first_date=dates[0] / maturity,
        date_gap=(dates[1] - dates[0]) / maturity,
        early=option.exercise != "european",
        american=option.exercise == "american",
        parity=option.exercise == "european" and not contract.region and dispersion > DISPERSED,
        upright=False,
        swapped=swapped,
    )
