"""From the sums that an adjoint leaves on the nodes to its moments: ∫ ⟨p, D v⟩ dt, for each difference operator D."""

import math
from typing import NamedTuple

import numpy as np

from ...support import records
from ...support.axes import DIMENSIONS, MOST_AXES, PAIRS
from ...support.compiled import compiled, leaf
from ...support.records import Table
from ..assembly import Assembly, Place
from ..discretisation import DIFFERENCES
from .grid import counts_of, logarithms
from .tables import Specification, cubics_of, intervals_of
from .volatility import add_by_cubics, local_factors


class Moments(NamedTuple):
    """Of one solve, in the order of its axes. Time is in maturities, and money in units of the scale."""

    value: float
    deltas: np.ndarray
    """These and the gammas have a row for each coefficient interval, from maturity back."""
    gammas: np.ndarray
    """Each node counts by its `local_factors`."""
    of_jumps: np.ndarray
    """The value, deltas and gammas of J v, and those of v, by the quadrature in time that the jumps have."""
    by_cubics: np.ndarray
    """The price's derivatives by the four coefficients of each of the solve's cubics."""
    cell: float
    """The largest share of `value` that a line of nodes beside the spot has: about a cell there over σ√T."""
    probes: np.ndarray
    """The price's derivative by each."""


def read_moments(
    specification: Specification, assembly: Assembly, sums: np.ndarray, intervals: int, probes: int
) -> Moments:
    """Of the assembly's first solve. `sums` has the shape (sums, n₃, n₁, n₂), and is overwritten."""
    place = records.record_at(assembly.places, 0)
    model, layout = specification.of(place.job)
    cubics = specification.contents["cubics"][place.job]
    discount, end = 1.0 if layout.is_discounted else math.exp(-model.rate), 1 + DIFFERENCES[model.axes] * intervals
    by_probes = discount * sums[end : end + probes].sum(axis=(1, 2, 3))
    for axis, plan in enumerate(layout.axes):  # What reaches a barrier does not move again.
        np.moveaxis(sums, DIMENSIONS[axis], 0)[[0] * plan.barrier_below + [-1] * plan.barrier_above] = 0.0
    by_cubics, differences = np.zeros((cubics["end"] - cubics["start"], 4)), DIFFERENCES[model.axes]
    if len(by_cubics):
        _weigh_by_local_vol(specification, assembly.places, assembly.data, sums[1:end], by_cubics)
    totals, shares = discount * sums.sum(axis=(1, 2, 3)), [0.0]
    by_interval, of_jumps = totals[1:end].reshape(-1, differences), totals[end + probes :].reshape(-1, 1 + differences)
    deltas, gammas = by_interval[:, : model.axes], by_interval[:, model.axes :]
    for axis, (line, plan, asset) in enumerate(zip(place.axes, layout.axes, model.assets, strict=True)):
        if plan.nodes and asset.moves and totals[0] > 0:
            lines = np.moveaxis(sums[0], DIMENSIONS[axis], 0).reshape(line.count, -1).sum(axis=1)
            above = np.searchsorted(assembly.data[line.nodes :][: line.count], 1.0)
            shares.append(discount * lines[max(above - 1, 0) : above + 1].max() / totals[0])
    return Moments(totals[0], deltas, gammas, of_jumps, discount * by_cubics, max(shares), by_probes)


@compiled
def _weigh_by_local_vol(
    specification: Specification, places: Table[Place], data: np.ndarray, sums: np.ndarray, by_cubics: np.ndarray
) -> None:
    place, axes = places[0], places[0].axis_count
    x = logarithms(place.axes[0], data), logarithms(place.axes[1], data), logarithms(place.axes[2], data)
    factors = np.ones((MOST_AXES, 2, max(counts_of(place))))
    for number in range(len(sums) // DIFFERENCES[axes]):
        interval, own = intervals_of(specification, place.job)[number], sums[number * DIFFERENCES[axes] :]
        by_factors, assets = np.zeros(factors.shape), interval.assets
        for k in range(axes):
            local = local_factors(cubics_of(specification, place.job, assets[k]), x[k])
            for i in range(len(x[k])):
                factors[k, 0, i], factors[k, 1, i] = local[0, i], local[1, i]
        for pair in range(DIFFERENCES[axes] - axes):
            (k, m), gamma = PAIRS[pair], own[axes + pair]
            row, covariance = int(k != m), interval.correlation[k][m] * assets[k].deviation * assets[m].deviation
            _scale_lines(factors[k, row], k, gamma)
            if k != m:
                _scale_lines(factors[m, row], m, gamma)
                _add_lines(covariance, gamma, m, by_factors[m, row])
            _add_lines(covariance / (2 - row), gamma, k, by_factors[k, row])
        for k in range(axes):
            cubics = cubics_of(specification, place.job, assets[k])
            for i in range(len(x[k])):  # Each term is in proportion to each of its factors.
                by_factors[k, 0, i], by_factors[k, 1, i] = (
                    by_factors[k, 0, i] / factors[k, 0, i],
                    by_factors[k, 1, i] / factors[k, 1, i],
                )
            if assets[k].quanto:
                _add_lines(-assets[k].quanto * assets[k].deviation, own[k], k, by_factors[k, 1])
            if len(cubics):
                add_by_cubics(cubics, x[k], by_factors[k], by_cubics[assets[k].cubics.start :])


@leaf
def _scale_lines(factors: np.ndarray, axis: int, field: np.ndarray) -> None:
    for p in range(field.shape[0]):
        for i in range(field.shape[1]):
            line = field[p, i]
            for j in range(len(line)):
                line[j] *= factors[j if axis == 1 else p if axis else i]


@leaf
def _add_lines(weight: float, field: np.ndarray, axis: int, totals: np.ndarray) -> None:
    """To each node of the axis, the weighted sum over the other axes."""
    for p in range(field.shape[0]):
        for i in range(field.shape[1]):
            line = field[p, i]
            for j in range(len(line)):
                totals[j if axis == 1 else p if axis else i] += weight * line[j]
