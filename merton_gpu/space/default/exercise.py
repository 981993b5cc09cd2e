"""What today's values say of an American option's exercise region."""

import math
from typing import NamedTuple

import numpy as np

from ...support.compiled import leaf
from ..assembly import Place
from .frame import velocities, whole_moments
from .grid import Axis, position_of
from .records import Layout, Terms

FAR = 4.0
"""In cells from the boundary. The widest stencil then stays on its own side."""
ON_RIDGE = 1e-7


def _normal_spiral(count: int, radius: float) -> np.ndarray:
    """Rows of two standard normals and a weight. The points are even in the plane, so the tails have many."""
    radii, angles = radius * np.sqrt((np.arange(count) + 0.5) / count), np.pi * (3 - 5**0.5) * np.arange(count)
    weights = np.exp(-0.5 * radii**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), weights / weights.sum()])


_SPIRAL = _normal_spiral(96, 3.0)


class _Payoff(NamedTuple):
    """Today's, as in `Obstacle`."""

    total: float
    lesser: float
    amount1: float
    amount2: float
    strike: float
    margin: float


@leaf
def _todays_payoff(place: Place, data: np.ndarray, margin: float) -> _Payoff:
    mix, amounts, growth = (
        data[place.obstacle + 2 * (place.count1 + place.count2) :],
        data[place.amounts :],
        data[place.growth :],
    )
    amount1, amount2, cash = amounts[0] * math.exp(growth[0]), amounts[1] * math.exp(growth[1]), math.exp(growth[2])
    return _Payoff(mix[0], mix[1], amount1, amount2, amounts[2] * cash, margin * cash)


@leaf
def _assets_at(payoff: _Payoff, place: Place, data: np.ndarray, i: int, j: int) -> tuple[float, float]:
    first, second = data[place.obstacle :], data[place.obstacle + 2 * place.count1 :]
    return payoff.amount1 * first[i], payoff.amount2 * first[place.count1 + i] * second[j]


@leaf
def _is_exercised(payoff: _Payoff, a: float, b: float, value: float) -> bool:
    paid = payoff.total * (a + b) + payoff.lesser * min(a, b) - payoff.strike
    return paid > 0 and value <= paid + payoff.margin


@leaf
def clearance(place: Place, axis1: Axis, axis2: Axis, data: np.ndarray, values: np.ndarray, margin: float) -> float:
    """A ridge is no boundary for a spot beside it, as no stencil crosses it. For a spot on it, only its end is."""
    row, column, ridge = position_of(axis1, 0.0), position_of(axis2, 0.0), axis2.pinned
    left, right = max(int(column - FAR) + 1, 0), min(int(column + FAR), place.count2 - 1)
    if ridge >= 0 and abs(column - ridge) <= ON_RIDGE:
        left = right = ridge
    elif ridge >= 0:
        left, right = (max(left, ridge + 1), right) if column > ridge else (left, min(right, ridge - 1))
    payoff = _todays_payoff(place, data, margin)
    to_held = to_exercised = FAR
    for i in range(max(int(row - FAR) + 1, 0), min(int(row + FAR), place.count1 - 1) + 1):
        for j in range(left, right + 1):
            a, b = _assets_at(payoff, place, data, i, j)
            cells = round(64 * max(abs(i - row), abs(j - column))) / 64
            if _is_exercised(payoff, a, b, values[i * place.count2 + j]):
                to_exercised = min(to_exercised, cells)
            else:
                to_held = min(to_held, cells)
    return to_exercised if to_held <= to_exercised else -to_held


@leaf
def _nearest_node(axis: Axis, count: int, x: float) -> int:
    return int(min(max(position_of(axis, x) + 0.5, 0.0), count - 1.0))


@leaf
def rough_premium(
    terms: Terms,
    layout: Layout,
    place: Place,
    axes: tuple[Axis, Axis],
    data: np.ndarray,
    values: np.ndarray,
    margin: float,
) -> float:
    """Of early exercise off the ridge, to a factor of about two: the payoff's carry over the life, wherever prices that
    move normally for as long would be exercised today."""
    whole, (velocity1, velocity2) = whole_moments(terms, layout), velocities(terms, layout)
    mean1, mean2 = velocity1 + whole.mean1, velocity2 - layout.shear * velocity1 + whole.mean2
    deviation = math.sqrt(whole.variance1) + 1e-100
    loading = whole.covariance / deviation
    rest = math.sqrt(max(whole.variance2 - loading**2, 0.0))
    payoff, premium = _todays_payoff(place, data, margin), 0.0
    for point in range(len(_SPIRAL)):
        z1, z2, weight = _SPIRAL[point, 0], _SPIRAL[point, 1], _SPIRAL[point, 2]
        i = _nearest_node(axes[0], place.count1, mean1 + deviation * z1)
        j = _nearest_node(axes[1], place.count2, mean2 + loading * z1 + rest * z2)
        a, b = _assets_at(payoff, place, data, i, j)
        if j != axes[1].pinned and _is_exercised(payoff, a, b, values[i * place.count2 + j]):
            income1, income2 = terms.yield1 * a, terms.yield2 * b
            carry = payoff.total * (income1 + income2) + payoff.lesser * (income2 if a > b else income1)
            premium += weight * max(carry - terms.rate * payoff.strike, 0.0)
    return premium * math.exp(-terms.rate)
