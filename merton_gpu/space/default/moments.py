"""From the sums that an adjoint leaves on the nodes to its moments: ∫ ⟨p, D v⟩ dt, for each difference operator D."""

import math
from typing import NamedTuple

import numpy as np

from ...support import records
from ...support.compiled import compiled
from ...support.records import Table
from ..assembly import Assembly, Place
from .frame import rho_of
from .grid import logarithms
from .tables import Specification, cubics_of, intervals_of
from .volatility import add_by_cubics, local_factors


class Moments(NamedTuple):
    """Of one solve, in the order of its axes. Time is in maturities, and money in units of the scale."""

    value: float
    deltas: np.ndarray
    gammas: np.ndarray
    """Three for each coefficient interval, from maturity back. Each node counts by its `local_factors`."""
    of_jumps: np.ndarray
    """All six for J v, and all six for v, by the quadrature in time that the jumps have."""
    by_cubics: np.ndarray
    """The price's derivatives by the four coefficients of each of the solve's cubics."""
    cell: float
    """The largest share of `value` that a line of nodes beside the spot has: about a cell there over σ√T."""


def read_moments(specification: Specification, assembly: Assembly, sums: np.ndarray, intervals: int) -> Moments:
    """Of the assembly's first solve. `sums` has the shape (sums, n₁, n₂), and is overwritten."""
    place = records.record_at(assembly.places, 0)
    model, layout = specification.of(place.job)
    cubics = specification.contents["cubics"][place.job]
    for axis, plan in enumerate(layout.axes):  # What reaches a barrier does not move again.
        np.moveaxis(sums, 1 + axis, 0)[[0] * plan.barrier_below + [-1] * plan.barrier_above] = 0.0
    by_cubics = np.zeros((cubics["end"] - cubics["start"], 4))
    if len(by_cubics):
        _weigh_by_local_vol(specification, assembly.places, assembly.data, sums[3 : 3 + 3 * intervals], by_cubics)
    discount = 1.0 if layout.is_discounted else math.exp(-model.rate)
    totals, shares = discount * sums.sum(axis=(1, 2)), [0.0]
    gammas, of_jumps = totals[3 : 3 + 3 * intervals].reshape(-1, 3), totals[3 + 3 * intervals :].reshape(-1, 6)
    for axis, (line, plan, asset) in enumerate(zip(place.axes, layout.axes, model.assets, strict=True)):
        if plan.nodes and asset.moves and totals[0] > 0:
            lines = np.moveaxis(sums[0], axis, 0).reshape(line.count, -1).sum(axis=1)
            above = np.searchsorted(assembly.data[line.nodes :][: line.count], 1.0)
            shares.append(discount * lines[max(above - 1, 0) : above + 1].max() / totals[0])
    return Moments(totals[0], totals[1:3], gammas, of_jumps, discount * by_cubics, max(shares))


@compiled
def _weigh_by_local_vol(
    specification: Specification, places: Table[Place], data: np.ndarray, gammas: np.ndarray, by_cubics: np.ndarray
) -> None:
    place = places[0]
    x1, x2 = logarithms(place.axes[0], data), logarithms(place.axes[1], data)
    for number in range(len(gammas) // 3):
        interval = intervals_of(specification, place.job)[number]
        asset1, asset2 = interval.assets[0], interval.assets[1]
        gamma11, gamma12, gamma22 = gammas[3 * number], gammas[3 * number + 1], gammas[3 * number + 2]
        cubics1, cubics2 = cubics_of(specification, place.job, asset1), cubics_of(specification, place.job, asset2)
        first, second = local_factors(cubics1, x1), local_factors(cubics2, x2)
        by_first, by_second = np.zeros((2, len(x1))), np.zeros((2, len(x2)))
        covariance = rho_of(interval) * asset1.deviation * asset2.deviation
        for i in range(len(x1)):
            for j in range(len(x2)):
                by_first[0, i] += 0.5 * asset1.deviation**2 * gamma11[i, j]
                by_second[0, j] += 0.5 * asset2.deviation**2 * gamma22[i, j]
                by_first[1, i] += covariance * second[1, j] * gamma12[i, j]
                by_second[1, j] += covariance * first[1, i] * gamma12[i, j]
                gamma11[i, j] *= first[0, i]
                gamma12[i, j] *= first[1, i] * second[1, j]
                gamma22[i, j] *= second[0, j]
        if len(cubics1):
            add_by_cubics(cubics1, x1, by_first, by_cubics[asset1.cubics.start :])
        if len(cubics2):
            add_by_cubics(cubics2, x2, by_second, by_cubics[asset2.cubics.start :])
