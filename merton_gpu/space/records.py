"""The records that the compiled set-up reads and writes, one to a contract.

Money is in units of the contract's scale, and time in maturities. The grid's coordinates are

    ln(s₁ / spot₁) = x₁ + velocity₁ τ,    ln(s₂ / spot₂) = x₂ + shear · x₁ + velocity₂ τ,

τ being calendar time. The velocities absorb the drift and the shear absorbs the correlation, so
that neither needs to be resolved by nodes. In x the model is again a Merton model.
"""

from collections.abc import Sequence

import numpy as np

from ..compiled import NUMBA_FAILURE
from ..contract import Contract
from ..model import Merton
from ..option import coefficients, interior_dates
from ..payoffs import PAYOFFS
from .parity import DISPERSED


def _record(names: str) -> np.dtype:
    return np.dtype([(name, float) for name in names.split()])


TERMS = _record(
    "amount1 deviation1 yield1 jump_mean1 jump_vol1 half_width1 "
    "amount2 deviation2 yield2 jump_mean2 jump_vol2 half_width2 "
    "rho jump_rho rate jumps strike combine sign early american parity swapped first_date date_gap"
)
"""The contract. `amount` is the signed, weighted spot and `half_width` that of the region in ln s.
For `parity` see the module of that name.
With `swapped`, the contract's second asset comes first here. A Bermudan option's first date is
`first_date` away and its second `date_gap` later."""

LAYOUT = _record(
    "shear shift1 shift2 core1 core2 low1 low2 high1 high2 "
    "nodes1 nodes2 steps probe1 probe2 has_ridge ridge truncation tol"
)
"""The grid, short of its node count: x = core · sinh ξ from −low to high. The frame follows
`shift` of the jumps' drift. `nodes` and `steps` are first guesses for `tol` (no nodes if nothing
moves along an axis), `probe` is the distance over which the error changes, and `truncation` bounds
what the domain's edges cost.

An American call on the min or put on the max is exercised along the line where the two prices are
equal, and has a kink there. Missing that `ridge` by part of a cell is a first-order error, so the
frame is chosen to hold it still at a fixed x₂, and a line of nodes is put on it."""

JUMP_PLAN = _record("size1 size2 origin1 origin2 spacing1 spacing2 points error cost")
"""A mesh of `size` points a side, or else `points` of direct quadrature; its error; and its
cost, in updates of one node by one step."""


Row = tuple[float, ...]
"""One record, as Python holds it between solves. These are the positions that Python reads."""


def _positions(dtype: np.dtype, names: str) -> list[int]:
    return [(dtype.names or ()).index(name) for name in names.split()]


JUMPS, PARITY, SWAPPED = _positions(TERMS, "jumps parity swapped")
NODES1, NODES2, STEPS, TRUNCATION = _positions(LAYOUT, "nodes1 nodes2 steps truncation")
SIZE1, SIZE2, POINTS, ERROR, COST = _positions(JUMP_PLAN, "size1 size2 points error cost")


def table(dtype: np.dtype, rows: Sequence[Row]) -> np.ndarray:
    # Numba gives any record its attributes; plain Python needs a recarray, which is slower.
    array = np.array(rows, dtype)
    return array.view(np.recarray) if NUMBA_FAILURE else array


def empty(dtype: np.dtype, count: int) -> np.ndarray:
    return table(dtype, [(0.0,) * len(dtype.names or ())] * count)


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


def terms_row(contract: Contract, swapped: bool) -> Row:
    option, model, scale = contract.option, contract.model, contract.scale
    maturity, payoff = option.maturity, PAYOFFS[option.payoff]
    assets, jumping = [], False
    for asset, coefficient in enumerate(coefficients(option)):
        amount = coefficient * contract.spot[asset] / scale
        half_width = float(np.log(contract.region[asset][1] / contract.spot[asset])) if contract.region else 0.0
        # An asset that the payoff ignores may as well stand still.
        moves = amount != 0
        jumps = moves and model.jump_intensity > 0
        mean, vol = model.jump_mean[asset] * jumps, model.jump_vol[asset] * jumps
        jumping |= mean != 0 or vol != 0
        deviation = model.sigma[asset] * maturity**0.5 * moves
        assets.append((amount, deviation, model.dividend[asset] * maturity, mean, vol, half_width))
    dispersion = maturity * max(_variance(model, 0), _variance(model, 1))
    dates = (*interior_dates(option)[:2], maturity, maturity)
    return (
        *assets[swapped],
        *assets[not swapped],
        model.rho,
        model.jump_rho,
        model.rate * maturity,
        model.jump_intensity * maturity * jumping,
        option.strike / scale,
        payoff.combine,
        payoff.sign,
        option.exercise != "european",
        option.exercise == "american",
        option.exercise == "european" and not contract.region and dispersion > DISPERSED,
        swapped,
        dates[0] / maturity,
        (dates[1] - dates[0]) / maturity,
    )
