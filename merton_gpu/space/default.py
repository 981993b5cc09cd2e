"""The default discretisation, assembled for a batch of contracts."""

import math
from typing import Any

import numpy as np

from ..compiled import compiled
from ..payoffs import MAX, MIN
from .differences import fill_bands
from .discretisation import BAND_ROWS, Convolution, Discretisation, Obstacle, Transfer
from .frame import bounded_exp, diffusion_law, jump_law, velocities
from .grid import fill_nodes
from .interpolant import WIDEST_STENCIL, cardinal_coefficients
from .jump_mesh import fill_multiplier, fill_transfers
from .jump_plan import common_factor
from .jump_quadrature import HERMITE, fill_average, quadrature_points
from .smoothing import fill_payoff


def discretise(terms: Any, layouts: Any, plans: Any, nodes: tuple[int, int], order: int) -> Discretisation:
    """The contracts must agree on their mesh's size, on whether they jump and on early exercise.

    The unknown is the undiscounted price, and −λV stays beside the integral, where the two cancel
    for smooth V: apart they leave a large time error at high intensity.
    """
    batch = len(terms)
    x1, x2 = (np.empty((batch, count)) for count in nodes)
    bands1, bands2 = (np.empty((batch, BAND_ROWS, count)) for count in nodes)
    initial = np.empty((batch, *nodes))
    _fill_grids(terms, layouts, order, x1, x2, bands1, bands2, initial)
    return Discretisation(
        nodes=(x1, x2),
        bands=(bands1, bands2),
        initial=initial,
        jumps=_jumps(terms, layouts, plans, x1, x2),
        jump_loss=np.ascontiguousarray(terms["jumps"]),
        obstacle=_obstacle(terms, layouts, x1, x2) if terms["early"][0] else None,
    )


@compiled
def _fill_grids(
    terms: Any,
    layouts: Any,
    order: int,
    x1: np.ndarray,
    x2: np.ndarray,
    bands1: np.ndarray,
    bands2: np.ndarray,
    initial: np.ndarray,
) -> None:
    for b in range(len(terms)):
        layout = layouts[b]
        law = diffusion_law(terms[b], layout.shear, layout.shift1, layout.shift2)
        fill_nodes(layout.core1, layout.low1, layout.high1, x1[b])
        fill_nodes(layout.core2, layout.low2, layout.high2, x2[b])
        # What the shear leaves of the covariance may be rounding alone; a true zero is faster.
        negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance1) * terms[b].deviation2
        fill_bands(x1[b], law.variance1, -layout.shift1, 0.0 if negligible else law.covariance, order, bands1[b])
        fill_bands(x2[b], law.variance2, -layout.shift2, 1.0, order, bands2[b])
        fill_payoff(terms[b], layout, x1[b], x2[b], initial[b])


def _jumps(terms: Any, layouts: Any, plans: Any, x1: np.ndarray, x2: np.ndarray) -> tuple[Transfer | Convolution, ...]:
    batch, nodes = len(terms), (x1.shape[1], x2.shape[1])
    sizes = int(plans["size1"][0]), int(plans["size2"][0])
    if sizes[0]:
        to_mesh = Transfer(*(np.zeros((batch, 1, size, count)) for size, count in zip(sizes, nodes, strict=True)))
        to_grid = Transfer(*(np.zeros((batch, 1, count, size)) for size, count in zip(sizes, nodes, strict=True)))
        multiplier = np.zeros((batch, sizes[0], sizes[1] // 2 + 1), complex)
        factors = to_mesh.left, to_mesh.right, to_grid.left, to_grid.right
        _fill_convolutions(terms, layouts, plans, x1, x2, *factors, multiplier)
        return (Convolution(to_mesh, multiplier, to_grid),)
    if points := int(plans["points"].max()):
        direct = Transfer(*(np.zeros((batch, points, count, count)) for count in nodes))
        _fill_quadratures(terms, layouts, plans, x1, x2, direct.left, direct.right)
        return (direct,)
    return ()


@compiled
def _fill_convolutions(
    terms: Any,
    layouts: Any,
    plans: Any,
    x1: np.ndarray,
    x2: np.ndarray,
    p1: np.ndarray,
    p2: np.ndarray,
    q1: np.ndarray,
    q2: np.ndarray,
    multiplier: np.ndarray,
) -> None:
    for b in range(len(terms)):
        plan, stencil = plans[b], np.int64(WIDEST_STENCIL)
        fill_transfers(x1[b], stencil, math.inf, plan.origin1, plan.spacing1, p1[b, 0], q1[b, 0])
        fill_transfers(x2[b], stencil, math.inf, plan.origin2, plan.spacing2, p2[b, 0], q2[b, 0])
        law = jump_law(terms[b], layouts[b].shear)
        fill_multiplier(terms[b].jumps, law, plan.spacing1, plan.spacing2, multiplier[b])


@compiled
def _fill_quadratures(
    terms: Any, layouts: Any, plans: Any, x1: np.ndarray, x2: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    scratch = np.empty(WIDEST_STENCIL)
    for b in range(len(terms)):
        law, count = jump_law(terms[b], layouts[b].shear), int(plans[b].points)
        loadings = common_factor(terms[b], layouts[b].shear) if count > 1 else (0.0, 0.0)
        for axis in range(2):
            x, matrices = (x1[b], left[b]) if axis == 0 else (x2[b], right[b])
            mean, variance = (law.mean1, law.variance1) if axis == 0 else (law.mean2, law.variance2)
            deviation = math.sqrt(max(variance - loadings[axis] ** 2, 0.0))
            table = cardinal_coefficients(x, np.int64(WIDEST_STENCIL))
            quadrature = quadrature_points(x, table, deviation)
            for point in range(count):
                total = terms[b].jumps * HERMITE[count, 1, point] if axis == 0 else 1.0
                centre = mean + loadings[axis] * HERMITE[count, 0, point]
                fill_average(x, table, quadrature, centre, deviation, total, scratch, matrices[point])


def _obstacle(terms: Any, layouts: Any, x1: np.ndarray, x2: np.ndarray) -> Obstacle:
    mix, amounts, growth = np.empty((len(terms), 2)), np.empty((len(terms), 3)), np.empty((len(terms), 3))
    _fill_obstacles(terms, layouts, mix, amounts, growth)
    return Obstacle(np.exp(x1), np.exp(layouts["shear"][:, None] * x1), np.exp(x2), mix, amounts, growth)


@compiled
def _fill_obstacles(terms: Any, layouts: Any, mix: np.ndarray, amounts: np.ndarray, growth: np.ndarray) -> None:
    for b in range(len(terms)):
        own = terms[b]
        velocity1, velocity2 = velocities(own, layouts[b])
        mix[b, 0] = 0.0 if own.combine == MIN else own.sign
        mix[b, 1] = own.sign if own.combine == MIN else -own.sign if own.combine == MAX else 0.0
        amounts[b, 0], growth[b, 0] = own.amount1 * bounded_exp(velocity1), own.rate - velocity1
        amounts[b, 1], growth[b, 1] = own.amount2 * bounded_exp(velocity2), own.rate - velocity2
        amounts[b, 2], growth[b, 2] = own.sign * own.strike, own.rate
