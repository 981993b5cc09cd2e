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
from ...support.compiled import fused, helper, leaf, unsigned
from .frame import Normal, jump_law
from .interpolant import GAUSS_POINTS, GAUSS_WEIGHTS, WIDEST_STENCIL, cell_of, weights_at
from .records import Terms

SPLINE_ORDER = 6
_NEGLIGIBLE = 1e-26


@leaf
def tilt_of(terms: Terms) -> float:
    """The mesh holds V / z₁^tilt."""
    return 1.0 if terms.combine == MIN and terms.sign > 0 and terms.strike >= 0 else 0.0


@leaf
def tilted_jumps(terms: Terms, shear: float) -> tuple[float, Normal]:
    """The expected number of jumps and their law, as what the mesh holds sees them."""
    law, tilt = jump_law(terms, shear), tilt_of(terms)
    mean1, mean2 = law.mean1 + tilt * law.variance1, law.mean2 + tilt * law.covariance
    jumps = terms.jumps * math.exp(0.5 * tilt * (law.mean1 + mean1))
    return jumps, Normal(mean1, mean2, law.variance1, law.variance2, law.covariance)


@fused
def _three_splines(u: float) -> tuple[float, float, float]:
    middle = 1 + u * (5 + u * (10 + u * (10 + u * (5 - 5 * u))))
    inner = 26 + u * (50 + u * (20 + u * (-20 + u * (-20 + 10 * u))))
    return u * u * (u * u) * u * (1 / 120), middle * (1 / 120), inner * (1 / 120)


@fused
def _splines(t: float, out: np.ndarray) -> None:
    """The six quintic B-splines that are alive at fraction t of a mesh cell, from the left."""
    out[0], out[1], out[2] = _three_splines(1 - t)
    out[5], out[4], out[3] = _three_splines(t)


@fused
def _fill_block(
    x: np.ndarray,
    table: np.ndarray,
    cell: int,
    piece: tuple[float, float],
    knot: tuple[float, float],
    tilt: float,
    block: np.ndarray,
) -> tuple[int, int]:
    """Leave in the first rows of `block` what each spline takes of each node, over a piece of one cell of both the
    grid and the mesh. Its last two rows are scratch. Returns the first node, and their number."""
    (start, end), (left, spacing), weights, splines = piece, knot, block[-1], block[-2]
    first = count = 0
    for point in range(len(GAUSS_POINTS)):
        at = start + (end - start) * GAUSS_POINTS[point]
        first, count = weights_at(x, table, cell, at, weights)
        _splines((at - left) / spacing, splines)
        mass = GAUSS_WEIGHTS[point] * (end - start) / spacing * (math.exp(-tilt * at) if tilt else 1.0)
        w0, w1, w2, w3, w4, w5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
        kept = 1.0 if point else 0.0
        for k in range(SPLINE_ORDER):
            share = splines[k] * mass
            block[k, 0], block[k, 1] = kept * block[k, 0] + share * w0, kept * block[k, 1] + share * w1
            block[k, 2], block[k, 3] = kept * block[k, 2] + share * w2, kept * block[k, 3] + share * w3
            block[k, 4], block[k, 5] = kept * block[k, 4] + share * w4, kept * block[k, 5] + share * w5
    return first, count


@helper
def fill_transfers(
    x: np.ndarray,
    table: np.ndarray,
    walls: tuple[float, float],
    tilt: float,
    origin: float,
    spacing: float,
    to_mesh: np.ndarray,
    to_grid: np.ndarray,
) -> None:
    """P and Q for one axis. The function is taken as zero beyond the `walls`."""
    size = len(to_mesh)
    block, splines = np.zeros((SPLINE_ORDER + 2, WIDEST_STENCIL)), np.empty(SPLINE_ORDER)
    cell = 0
    for knot in range(-3, size + 2):
        left = origin + knot * spacing
        start, right = max(left, walls[0]), min(left + spacing, walls[1])
        while start < right:
            cell = cell_of(x, start, cell)
            if cell < len(x) - 2 and start >= x[cell + 1]:
                cell += 1
            end = right if cell == len(x) - 2 else min(right, x[cell + 1])
            first, count = _fill_block(x, table, cell, (start, end), (left, spacing), tilt, block)
            for k in range(max(0, 2 - knot), min(SPLINE_ORDER, size + 2 - knot)):
                for j in range(count):
                    to_mesh[unsigned(knot - 2 + k), unsigned(first + j)] += block[unsigned(k), unsigned(j)]
            start = end
    for i in range(len(x)):
        position = (x[i] - origin) / spacing
        if 2 <= position < size - 3:
            knot = int(position)
            _splines(position - knot, splines)
            growth = math.exp(tilt * x[i]) if tilt else 1.0
            for k in range(SPLINE_ORDER):
                to_grid[i, knot - 2 + k] = splines[k] * growth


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
        factors[k] = _axis_factor(k, 2 * columns - 2, spacing2, law.mean2)[1]
    unit = math.pi / ((columns - 1) * spacing2)
    square = 0.5 * law.variance2 * unit * unit
    for i in range(size1):
        omega, factor = _axis_factor(i, size1, spacing1, law.mean1)
        _fill_row(
            jumps * factor,
            factors,
            0.5 * law.variance1 * omega * omega,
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
            value = bell * factor * factors[unsigned(k)]
            row[unsigned(2 * k)], row[unsigned(2 * k + 1)] = value.real, value.imag
            k, bell, ratio = k + way, bell * ratio, ratio * bend
