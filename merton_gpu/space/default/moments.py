"""From the sums that an adjoint leaves on the nodes to its moments: ∫ ⟨p, D v⟩ dt, for each difference operator D."""

import math
from typing import NamedTuple

import numpy as np

from ...support.compiled import any_int, compiled
from ...support.records import Table
from ..assembly import Place
from .grid import logarithms
from .tables import Grids, cubics_of, intervals_of
from .volatility import add_by_cubics, local_factors


class Moments(NamedTuple):
    """Of one solve, in the order of its axes. Time is in maturities, and money in units of the scale."""

    value: float
    slopes: np.ndarray
    bends: np.ndarray
    """Three for each coefficient interval, from maturity back. Each node counts by its `local_factors`."""
    of_jumps: np.ndarray
    """All six for J v, and all six for v, by the quadrature in time that the jumps have."""
    by_cubics: np.ndarray
    """The price's derivatives by the four coefficients of each of the solve's cubics."""
    cell: float
    """The largest share of `value` that a line of nodes beside the spot has: about a cell there over σ√T."""


def read_moments(
    grids: Grids, places: Table[Place], solve: int, data: np.ndarray, sums: np.ndarray, intervals: int
) -> Moments:
    """`sums` has the shape (sums, n₁, n₂), and is overwritten. What reaches a barrier does not move again."""
    layout, parameters = (np.asarray(table)[solve] for table in (grids.layouts, grids.parameters))
    for axis, lines in enumerate((sums.swapaxes(0, 1), sums.transpose(2, 0, 1)), start=1):
        for side, edge in (("below", 0), ("above", -1)):
            if layout[f"barrier_{side}{axis}"]:
                lines[edge] = 0.0
    by_cubics = np.zeros((grids.cubic_starts[solve + 1] - grids.cubic_starts[solve], 4))
    if len(by_cubics):
        _weigh_by_local_vol(grids, places, solve, data, sums[3 : 3 + 3 * intervals], by_cubics)
    discount = 1.0 if layout["is_discounted"] else math.exp(-parameters["rate"])
    totals = discount * sums.sum(axis=(1, 2))
    bends, of_jumps = totals[3 : 3 + 3 * intervals].reshape(-1, 3), totals[3 + 3 * intervals :].reshape(-1, 6)
    place, shares = np.asarray(places)[solve], [0.0]
    for axis, lines in enumerate((sums[0].sum(axis=1), sums[0].sum(axis=0)), start=1):
        if layout[f"nodes{axis}"] and parameters[f"moves{axis}"] and totals[0] > 0:
            above = np.searchsorted(data[place[f"nodes{axis}"] :][: len(lines)], 1.0)
            shares.append(discount * lines[max(above - 1, 0) : above + 1].max() / totals[0])
    return Moments(totals[0], totals[1:3], bends, of_jumps, discount * by_cubics, max(shares))


@compiled
def _weigh_by_local_vol(
    grids: Grids, places: Table[Place], solve: int, data: np.ndarray, bends: np.ndarray, by_cubics: np.ndarray
) -> None:
    place = places[solve]
    x1, x2 = logarithms(place, any_int(0), data), logarithms(place, any_int(1), data)
    for number in range(len(bends) // 3):
        own, (bend11, bend12, bend22) = (
            intervals_of(grids, solve)[number],
            (bends[3 * number], bends[3 * number + 1], bends[3 * number + 2]),
        )
        cubics1, cubics2 = cubics_of(grids, solve, own, any_int(0)), cubics_of(grids, solve, own, any_int(1))
        first, second = local_factors(cubics1, x1), local_factors(cubics2, x2)
        by_first, by_second = np.zeros((2, len(x1))), np.zeros((2, len(x2)))
        covariance = own.rho * own.deviation1 * own.deviation2
        for i in range(len(x1)):
            for j in range(len(x2)):
                by_first[0, i] += 0.5 * own.deviation1**2 * bend11[i, j]
                by_second[0, j] += 0.5 * own.deviation2**2 * bend22[i, j]
                by_first[1, i] += covariance * second[1, j] * bend12[i, j]
                by_second[1, j] += covariance * first[1, i] * bend12[i, j]
                bend11[i, j] *= first[0, i]
                bend12[i, j] *= first[1, i] * second[1, j]
                bend22[i, j] *= second[0, j]
        if len(cubics1):
            add_by_cubics(cubics1, x1, by_first, by_cubics[own.cubics1 :])
        if len(cubics2):
            add_by_cubics(cubics2, x2, by_second, by_cubics[own.cubics2 :])
