"""The jump integral on a mesh sized by the jump density, as in particle-mesh Ewald.

P averages the interpolant against quintic B-splines on a uniform mesh in x, the circulant
multiplies its transform by λ φ(ω) / B̂(ω)², and Q evaluates the same splines at the nodes.

A transform spreads its errors evenly, so they scale with the largest value on the mesh. Where the
price is bounded by z₁, the mesh therefore holds V / z₁, whose jumps have a tilted law.
"""

import cmath
import math

import numpy as np

from ...contracts.payoffs import MIN
from ...support.compiled import fused, helper, inlined, leaf, unsigned
from ...support.sixes import Six, load, store
from .frame import Normal, jump_law
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS, cell_of, first_node, weights_at
from .tables import Parameters

SPLINE_ORDER = 6
_SPLINES = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)
"""A column for each quintic B-spline that is alive in a mesh cell, in powers of the position there."""
_NEGLIGIBLE = 1e-26


@leaf
def tilt_of(model: Parameters) -> float:
    """The mesh holds V / z₁^tilt."""
    return 1.0 if model.combine == MIN and model.sign > 0 and model.strike >= 0 and model.cash == 0 else 0.0


@leaf
def tilted_jumps(model: Parameters, shear: float) -> tuple[float, Normal]:
    """The expected number of jumps and their law, as what the mesh holds sees them."""
    (mean, variance, covariance, with_third), tilt = jump_law(model, shear), tilt_of(model)
    tilted = mean[0] + tilt * variance[0], mean[1] + tilt * covariance, 0.0
    return model.jumps * math.exp(0.5 * tilt * (mean[0] + tilted[0])), Normal(tilted, variance, covariance, with_third)


@inlined
def _splines(t: float) -> Six:
    values = load(_SPLINES[SPLINE_ORDER - 1], 0)
    for power in range(SPLINE_ORDER - 2, -1, -1):
        values = load(_SPLINES[power], 0) + t * values
    return values


@helper
def fill_transfers(
    x: np.ndarray,
    table: np.ndarray,
    support: tuple[float, float],
    tilt: float,
    origin: float,
    spacing: float,
    x_min: float,
    to_mesh: np.ndarray,
    to_grid: np.ndarray,
) -> None:
    """P and Q for one axis. The function is taken as zero outside its `support`."""
    _fill_to_mesh(x, table, support, tilt, origin, spacing, np.empty((2, len(GAUSS_POINTS), SPLINE_ORDER)), to_mesh)
    _fill_to_grid(x, tilt, origin, spacing, x_min, to_grid)


@fused
def _fill_to_mesh(
    x: np.ndarray,
    table: np.ndarray,
    support: tuple[float, float],
    tilt: float,
    origin: float,
    spacing: float,
    scratch: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """By Gauss, on the pieces that lie in one cell of both the grid and the mesh."""
    weights, splines, cell, per_spacing = scratch[0], scratch[1], 0, 1 / spacing
    for knot in range(-3, len(matrix) + 2):
        left = origin + knot * spacing
        start, right = max(left, support[0]), min(left + spacing, support[1])
        while start < right:
            cell = cell_of(x, start, cell)
            if cell < len(x) - 2 and start >= x[cell + 1]:
                cell += 1
            end = right if cell == len(x) - 2 else min(right, x[cell + 1])
            for point in range(len(GAUSS_POINTS)):
                at = start + (end - start) * GAUSS_POINTS[point]
                mass = GAUSS_WEIGHTS[point] * (end - start) * per_spacing * (math.exp(-tilt * at) if tilt else 1.0)
                store(weights[point], 0, weights_at(x, table, cell, at))
                store(splines[point], 0, mass * _splines((at - left) * per_spacing))
            first = first_node(x, cell)
            for k in range(max(0, 2 - knot), min(SPLINE_ORDER, len(matrix) + 2 - knot)):
                row = matrix[unsigned(knot - 2 + k)]
                sums = load(row, first)
                for point in range(len(GAUSS_POINTS)):
                    sums = sums + splines[point, unsigned(k)] * load(weights[point], 0)
                store(row, first, sums)
            start = end


@fused
def _fill_to_grid(x: np.ndarray, tilt: float, origin: float, spacing: float, x_min: float, matrix: np.ndarray) -> None:
    """The lowest node may lie a wide cell below the plan's `x_min`, where the mesh wraps round. A dividend reads the
    value at zero from it, so it is given the integral at `x_min`."""
    for i in range(len(x)):
        position = (max(x[i], x_min) - origin) / spacing
        if 2 <= position < matrix.shape[1] - 3:
            knot = int(position)
            store(matrix[i], knot - 2, _splines(position - knot) * (math.exp(tilt * x[i]) if tilt else 1.0))


@leaf
def _axis_factor(index: int, size: int, spacing: float, mean: float) -> tuple[float, complex]:
    """The wavenumber, and the phase of the mean jump over the splines' transform."""
    # The multiplier is complex at the Nyquist wavenumber, where real inverse FFTs disagree.
    if 2 * index == size:
        return 0.0, 0j
    half_angle = math.pi * (index if 2 * index < size else index - size) / size
    omega = 2 * half_angle / spacing
    spline = math.sin(half_angle) / half_angle if index else 1.0
    return omega, cmath.exp(1j * omega * mean) / spline ** (2 * SPLINE_ORDER)


@helper
def fill_multiplier(jumps: float, law: Normal, spacing1: float, spacing2: float, multiplier: np.ndarray) -> None:
    """`multiplier` starts as zero, and has real and imaginary parts side by side."""
    size1, columns = multiplier.shape[0], multiplier.shape[1] // 2
    factors = np.empty(columns, np.complex128)
    for k in range(columns):
        factors[k] = _axis_factor(k, 2 * columns - 2, spacing2, law.mean[1])[1]
    unit = math.pi / ((columns - 1) * spacing2)
    square = 0.5 * law.variance[1] * unit * unit
    for i in range(size1):
        omega, factor = _axis_factor(i, size1, spacing1, law.mean[0])
        _fill_row(
            jumps * factor,
            factors,
            0.5 * law.variance[0] * omega * omega,
            law.covariance * omega * unit,
            square,
            multiplier[i],
        )


@fused
def _fill_row(
    factor: complex, factors: np.ndarray, constant: float, linear: float, square: float, row: np.ndarray
) -> None:
    """Both factors times exp(−constant − linear · k − square · k²), by products outwards from its peak."""
    peak = int(min(max(0.5 - 0.5 * linear / (square + 1e-300), 0.0), len(factors) - 1.0))
    top, bend = math.exp(-constant - (linear + square * peak) * peak), math.exp(-2 * square)
    for way in (1, -1):
        k, bell, ratio = peak, top, math.exp(min(-way * (linear + 2 * square * peak) - square, 1.0))
        while 0 <= k < len(factors) and bell > _NEGLIGIBLE:
            value = factor * factors[unsigned(k)]
            row[unsigned(2 * k)], row[unsigned(2 * k + 1)] = bell * value.real, bell * value.imag
            k, bell, ratio = k + way, bell * ratio, ratio * bend
