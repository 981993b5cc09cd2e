"""The default discretisation, assembled for a batch of contracts."""

import math
from typing import Any

import numpy as np

from ..compiled import any_int, compiled, helper
from ..payoffs import MAX, MIN
from .differences import fill_bands
from .discretisation import BAND_ROWS, SPLIT, Convolution, Discretisation, Obstacle, Transfer
from .frame import bounded_exp, diffusion_law, jump_growth, jump_law, velocities
from .grid import axis_of, fill_nodes
from .interpolant import WIDEST_STENCIL, cardinal_coefficients
from .jump_mesh import fill_multiplier, fill_transfers, tilt_of, tilted_jumps
from .jump_plan import common_factor
from .jump_quadrature import fill_average, missed_growth, normal_rule, quadrature_points
from .smoothing import fill_payoff

THETA = 0.4
"""Five-point differences need more than the paper's 1/3; 1/2 would not damp the kinks."""

_RIDGE_STIFFNESS = 2.4
"""Makes Δt / √(1 + Δt · stiffness) a step's response to a source on the ridge. That is 1 for
Crank–Nicolson and larger for Craig–Sneyd on five points; with a third of this, long steps diverge."""


def discretise(terms: Any, layouts: Any, plans: Any, nodes: tuple[int, int], order: int) -> Discretisation:
    """The contracts must agree on their mesh's size, on whether they jump and on early exercise.

    The unknown is the undiscounted price, and −λV stays beside the integral, where the two cancel
    for smooth V: apart they leave a large time error at high intensity.
    """
    batch = len(terms)
    x1, x2, z1, z2 = (np.empty((batch, count)) for count in nodes * 2)
    bands1, bands2 = (np.empty((batch, BAND_ROWS, count)) for count in nodes)
    initial = np.empty((batch, *nodes))
    _fill_grids(terms, layouts, order, x1, x2, z1, z2, bands1, bands2, initial)
    return Discretisation(
        nodes=(z1, z2),
        bands=(bands1, bands2),
        initial=initial,
        jumps=_jumps(terms, layouts, plans, x1, x2),
        jump_loss=np.ascontiguousarray(terms["jumps"]),
        obstacle=_obstacle(terms, layouts, z1, z2, bands2) if terms["early"][0] else None,
    )


@compiled
def _fill_grids(
    terms: Any,
    layouts: Any,
    order: int,
    x1: np.ndarray,
    x2: np.ndarray,
    z1: np.ndarray,
    z2: np.ndarray,
    bands1: np.ndarray,
    bands2: np.ndarray,
    initial: np.ndarray,
) -> None:
    for b in range(len(terms)):
        layout = layouts[b]
        law = diffusion_law(terms[b], layout.shear, layout.shift1, layout.shift2)
        axis1, axis2 = axis_of(layout, any_int(0), x1.shape[1]), axis_of(layout, any_int(1), x2.shape[1])
        fill_nodes(axis1, x1[b], z1[b])
        fill_nodes(axis2, x2[b], z2[b])
        # What the shear leaves of the covariance may be rounding alone; a true zero is faster.
        negligible = abs(law.covariance) <= 1e-14 * math.sqrt(law.variance1) * terms[b].deviation2
        fill_bands(
            x1[b], law.variance1, -layout.shift1, 0.0 if negligible else law.covariance, order, axis1.pinned, bands1[b]
        )
        fill_bands(x2[b], law.variance2, -layout.shift2, 1.0, order, axis2.pinned, bands2[b])
        fill_payoff(terms[b], layout, axis1, axis2, z2[b], initial[b])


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


@helper
def _interpolant(layout: Any, axis: int, x: np.ndarray) -> np.ndarray:
    return cardinal_coefficients(x, any_int(WIDEST_STENCIL), axis_of(layout, axis, len(x)).pinned)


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
        plan, layout = plans[b], layouts[b]
        table1, table2 = _interpolant(layout, any_int(0), x1[b]), _interpolant(layout, any_int(1), x2[b])
        fill_transfers(x1[b], table1, math.inf, tilt_of(terms[b]), plan.origin1, plan.spacing1, p1[b, 0], q1[b, 0])
        fill_transfers(x2[b], table2, math.inf, 0.0, plan.origin2, plan.spacing2, p2[b, 0], q2[b, 0])
        jumps, law = tilted_jumps(terms[b], layout.shear)
        fill_multiplier(jumps, law, plan.spacing1, plan.spacing2, multiplier[b])


@compiled
def _fill_quadratures(
    terms: Any, layouts: Any, plans: Any, x1: np.ndarray, x2: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    scratch = np.empty(WIDEST_STENCIL)
    for b in range(len(terms)):
        law, count = jump_law(terms[b], layouts[b].shear), int(plans[b].points)
        loadings = common_factor(terms[b], layouts[b].shear) if count > 1 else (0.0, 0.0)
        # Moving the means by what the rule misses keeps both prices martingales exactly.
        missed1 = missed_growth(count, loadings[0])
        missed2 = missed_growth(count, loadings[1] + layouts[b].shear * loadings[0]) - layouts[b].shear * missed1
        for axis in range(2):
            x, matrices = (x1[b], left[b]) if axis == 0 else (x2[b], right[b])
            mean, variance = (law.mean1 + missed1, law.variance1) if axis == 0 else (law.mean2 + missed2, law.variance2)
            deviation = math.sqrt(max(variance - loadings[axis] ** 2, 0.0))
            table = _interpolant(layouts[b], axis, x)
            quadrature = quadrature_points(x, table, deviation)
            for point in range(count):
                factor, weight = normal_rule(count, point)
                centre, total = mean + loadings[axis] * factor, terms[b].jumps * weight if axis == 0 else 1.0
                fill_average(x, table, quadrature, centre, deviation, total, scratch, matrices[point])


def _obstacle(terms: Any, layouts: Any, z1: np.ndarray, z2: np.ndarray, bands2: np.ndarray) -> Obstacle:
    mix, amounts, growth = np.empty((len(terms), 5)), np.empty((len(terms), 3)), np.empty((len(terms), 3))
    stiffness = np.zeros_like(z2)
    _fill_obstacles(terms, layouts, bands2, stiffness, mix, amounts, growth)
    return Obstacle(z1, z1 ** layouts["shear"][:, None], z2, stiffness, mix, amounts, growth)


@compiled
def _fill_obstacles(
    terms: Any,
    layouts: Any,
    bands2: np.ndarray,
    stiffness: np.ndarray,
    mix: np.ndarray,
    amounts: np.ndarray,
    growth: np.ndarray,
) -> None:
    for b in range(len(terms)):
        own = terms[b]
        velocity1, velocity2 = velocities(own, layouts[b])
        mix[b, 0] = 0.0 if own.combine == MIN else own.sign
        mix[b, 1] = own.sign if own.combine == MIN else -own.sign if own.combine == MAX else 0.0
        mix[b, 2], mix[b, 3], mix[b, 4] = own.yield1, own.yield2, own.rate
        if mix[b, 1] > 0:  # Jumps can only add to a convex payoff. This one they may wipe out.
            growth1, growth2 = jump_growth(own)
            mix[b, 2] += own.jumps + growth1
            mix[b, 3] += own.jumps + growth2
            mix[b, 4] += own.jumps
        ridge = axis_of(layouts[b], any_int(1), bands2.shape[2]).pinned
        if ridge >= 0:
            stiffness[b, ridge] = _RIDGE_STIFFNESS * abs(bands2[b, SPLIT + 1, ridge]) + 1e-30
        amounts[b, 0], growth[b, 0] = own.amount1 * bounded_exp(velocity1), own.rate - velocity1
        amounts[b, 1], growth[b, 1] = own.amount2 * bounded_exp(velocity2), own.rate - velocity2
        amounts[b, 2], growth[b, 2] = own.sign * own.strike, own.rate
