"""Whether another model is so like a contract's own that one grid suits both."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..local_vol import LocalVol, variances
from ..model import Merton, averaged, dividends_within, near_spot, with_curves
from ..support.correlations import listed

_SAMPLED = np.array([[0.0], [-2.5], [2.5]]) + np.linspace(-0.5, 0.5, 5)
"""In deviations: where local volatilities are compared."""
_EQUALLY = np.full(_SAMPLED.shape[1], 1 / _SAMPLED.shape[1])
_MOST_WIDER, _MOST_DRIFT, _MOST_CORRELATION = 1.4, 0.25, 0.2
"""How far like models differ: by a factor in each deviation; in each forward, over its deviation; in each
correlation."""
_MOST_IN_INTENSITY, _MOST_IN_SIZE = 0.3, 0.1
"""And relatively: in the jumps' intensity; and in their sizes, and the cash dividends."""
_NO_DEVIATION = 1e-7


class Sizes(NamedTuple):
    """What a model means for the grid of one contract."""

    model: Merton
    near: Merton
    """With a curve in place of each table. Any will do that is about right, since the table is divided by it."""
    average: Merton
    """Of that, over the life."""
    deviations: np.ndarray
    """For each asset: near the spot, and in each wing."""

    def in_frame(self, shear: float) -> np.ndarray:
        """The deviations along its axes."""
        if not shear:
            return self.deviations
        (first, second), (rho,) = self.deviations[:, 0], listed(self.average.rho)
        return np.array([[first], [math.hypot(rho * second - shear * first, math.sqrt(1 - rho**2) * second)]])


def sizes_of(model: Merton, contract: Contract, beside: Sizes | None = None) -> Sizes:
    """One that is `beside` another has the other's curves, and is sampled at the same prices."""
    maturity, tables = (
        contract.option.maturity,
        {k: own for k, own in enumerate(model.sigma) if isinstance(own, LocalVol)},
    )
    if beside:
        near = with_curves(
            model, tuple(beside.near.sigma[k] if k in tables else own for k, own in enumerate(model.sigma))
        )
    else:
        near = near_spot(model, contract.spot)
    average = beside.average if beside and near is beside.near else averaged(near, maturity)
    deviations = np.array([[own * math.sqrt(maturity)] * len(_SAMPLED) for own in average.sigma])
    for k, table in tables.items():
        ends = np.minimum((0.0, *table.times[:-1], math.inf), maturity)
        sampled = variances(table, math.log(contract.spot[k]) + _SAMPLED * deviations[k, 0])
        deviations[k] = np.sqrt((ends[1:] - ends[:-1]) @ (sampled @ _EQUALLY))
    return Sizes(model, near, average, deviations)


def are_alike(own: Sizes, other: Sizes, contract: Contract) -> bool:
    first, second, maturity = own.average, other.average, contract.option.maturity
    shears = [0.0]
    if first.assets == 2 and first.sigma[0] and all(contract.matters):  # Near ρ = ±1, little is left across the shear.
        shears.append(listed(first.rho)[0] * own.deviations[1, 0] / own.deviations[0, 0])
    for shear in shears:
        ratios = (other.in_frame(shear) + _NO_DEVIATION) / (own.in_frame(shear) + _NO_DEVIATION)
        if not all(1 / _MOST_WIDER <= ratio <= _MOST_WIDER for ratio in ratios.ravel().tolist()):
            return False
    for k, deviation in enumerate(own.deviations[:, 0].tolist()):
        drift = maturity * (second.rate - second.dividend[k] - first.rate + first.dividend[k])
        is_local = {isinstance(one.model.sigma[k], LocalVol) for one in (own, other)}
        paid = [sum(dividends_within(one.model, k, maturity), ()) for one in (own, other)]
        if abs(drift) > _MOST_DRIFT * deviation or len(is_local) > 1 or not _are_close(*paid):
            return False
    jumps = [(*one.jump_mean, *one.jump_vol, *listed(one.jump_rho)) for one in (first, second)]
    changes = (abs(a - b) for a, b in zip(listed(first.rho), listed(second.rho), strict=True))
    is_as_frequent = abs(second.jump_intensity - first.jump_intensity) <= _MOST_IN_INTENSITY * first.jump_intensity
    return is_as_frequent and _are_close(*jumps) and max(changes) <= _MOST_CORRELATION


def _are_close(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and all(
        abs(a - b) <= _MOST_IN_SIZE * abs(a) for a, b in zip(first, second, strict=True)
    )
