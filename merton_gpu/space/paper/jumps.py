"""The jump integral on the paper's grid: its Algorithm 1, or the mesh sized by the density.

A price of zero stays zero, so the integral has four parts: over both prices for the interior,
over one for each of the edges s₁ = 0 and s₂ = 0, and over none at the origin.
"""

import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...model import Merton
from ...support import limits
from ...support.compiled import any_int, compiled
from ...support.host import available_bytes
from ..default.frame import Normal
from ..default.interpolant import cardinal_coefficients
from ..default.jump_mesh import fill_multiplier, fill_transfers
from ..discretisation import MESH_MULTIPLE, MESH_SIZES, Convolution, Transfer

# The mesh, its spectrum and inverse, the multiplier and the transform's own buffers.
_BYTES_PER_MESH_POINT = 48
_FAST_POINTS_PER_WIDTH = 2.0
# In widths of the density. The paper's own coarsest grids come near this, and get a warning.
_COARSEST_SAMPLING = 5.0
_HARMLESS_LEAK = 1e-4
# ln s for s = 0: so far down that the cell above it is linear in s to rounding.
_LOG_OF_ZERO = -45.0


class _Line(NamedTuple):
    """One axis of a mesh. A spacing of zero is the edge s = 0 alone, which no jump leaves."""

    to_mesh: np.ndarray
    to_grid: np.ndarray
    spacing: float


def jump_integral(
    model: Merton, maturity: float, nodes: tuple[np.ndarray, np.ndarray], jump_mesh: str
) -> tuple[Transfer | Convolution, ...]:
    if model.jump_intensity == 0:
        return ()
    if min(model.jump_vol) == 0 or abs(model.jump_rho) == 1:
        field = "jump_vol" if min(model.jump_vol) == 0 else "jump_rho"
        raise InputError(
            field, getattr(model, field), "Method.paper needs jumps with a density: jump_vol > 0, |jump_rho| < 1"
        )
    if jump_mesh == "fast":
        lines, multiplier = _fast_lines(model, nodes), _fast_multiplier
    else:
        lines, multiplier = _fine_lines(model, nodes), _sampled_multiplier
    edges = [_edge(len(s)) for s in nodes]
    jumps = model.jump_intensity * maturity
    parts: list[Transfer | Convolution] = [
        Convolution(
            Transfer.of(first.to_mesh[None, None], second.to_mesh[None, None]),
            multiplier(model, jumps, first, second)[None],
            Transfer.of(first.to_grid[None, None], second.to_grid[None, None]),
        )
        for first, second in ((lines[0], lines[1]), (edges[0], lines[1]), (lines[0], edges[1]))
    ]
    origin1, origin2 = ((edge.to_grid @ edge.to_mesh)[None, None] for edge in edges)
    return (*parts, Transfer.of(jumps * origin1, origin2))


def sampling_problem(model: Merton, maturity: float, parts: tuple[Transfer | Convolution, ...]) -> str:
    """Says so if the density, sampled on the mesh, sums to other than one: prices then leak or swell."""
    if not parts or not isinstance(parts[0], Convolution):
        return ""
    leak = parts[0].multiplier[0, 0, 0].real - model.jump_intensity * maturity
    if abs(leak) <= _HARMLESS_LEAK:
        return ""
    return (
        f"the mesh is too coarse for the jump density, which scales prices by {math.exp(leak):.4g}; "
        'use more nodes or jump_mesh="fast"'
    )


def _edge(count: int) -> _Line:
    """The same value all round a short circulant, which any density then leaves alone."""
    to_mesh = np.zeros((MESH_MULTIPLE, count))
    to_mesh[:, 0] = 1.0
    return _Line(to_mesh, to_mesh.T / MESH_MULTIPLE, 0.0)


def _width(model: Merton, asset: int) -> float:
    return model.jump_vol[asset] * math.sqrt(1 - model.jump_rho**2)


def _hat_weights(nodes: np.ndarray, points: np.ndarray, shape: tuple[int, int], first_row: int) -> np.ndarray:
    """Linear interpolation at `points`, as rows of a matrix."""
    cells = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    share = (points - nodes[cells]) / (nodes[cells + 1] - nodes[cells])
    matrix, rows = np.zeros(shape), first_row + np.arange(len(points))
    matrix[rows, cells], matrix[rows, cells + 1] = 1 - share, share
    return matrix


def log_mesh_size(s: np.ndarray) -> int:
    """M: the power of two that makes the mesh on [−ln s_max, ln s_max] finer than the grid in ln s."""
    return 2 ** max(math.floor(math.log2(2 * math.log(s[-1]) / np.diff(np.log(s[1:])).min())) + 1, 2)


def _fine_lines(model: Merton, nodes: tuple[np.ndarray, np.ndarray]) -> list[_Line]:
    """Algorithm 1, steps 1 and 4. The circulant is twice the mesh, the second half zero."""
    s_max = float(nodes[0][-1])
    if min(s[1] for s in nodes) * s_max <= 2:
        allowed = "Algorithm 1 meshes only [1 / s_max, s_max], which misses nodes here; scale the prices up"
        raise InputError("s_max", s_max, f'{allowed}, or use jump_mesh="fast"')
    sizes = [log_mesh_size(s) for s in nodes]
    needed, available = _BYTES_PER_MESH_POINT * 4 * sizes[0] * sizes[1], available_bytes() / 2
    if needed > available:
        allowed = (
            f"Algorithm 1 would transform {2 * sizes[0]} × {2 * sizes[1]} points in {needed / 2**30:.1f} GiB, "
            f'and {available / 2**30:.1f} GiB can be spared; use fewer nodes or jump_mesh="fast"'
        )
        raise InputError("nodes", len(nodes[0]) - 1, allowed)
    lines = []
    for asset, (s, size) in enumerate(zip(nodes, sizes, strict=True)):
        spacing = 2 * math.log(s_max) / size
        if spacing > _COARSEST_SAMPLING * _width(model, asset):
            allowed = f"too narrow for Algorithm 1, whose spacing here is {spacing:.3g}"
            raise InputError("jump_vol", model.jump_vol, f'{allowed}; use more nodes or jump_mesh="fast"')
        mesh = np.exp(spacing * np.arange(1 - size // 2, size // 2 + 1))
        to_mesh = _hat_weights(s, mesh, (2 * size, len(s)), first_row=0)
        lines.append(_Line(to_mesh, _hat_weights(mesh, s[1:], (len(s), 2 * size), first_row=1), spacing))
    return lines


def _sampled_multiplier(model: Merton, jumps: float, first: _Line, second: _Line) -> np.ndarray:
    """Algorithm 1, step 2: the density at every offset between mesh points, laid round the circulant."""
    standardised, area = [], 1.0
    for asset, line in enumerate((first, second)):
        size = len(line.to_mesh)
        if line.spacing:
            offsets = line.spacing * size * np.fft.fftfreq(size)
            standardised.append((offsets - model.jump_mean[asset]) / model.jump_vol[asset])
            area *= line.spacing / (model.jump_vol[asset] * math.sqrt(2 * math.pi))
        else:
            standardised.append(np.zeros(size))
            area /= size
    rho = model.jump_rho if first.spacing and second.spacing else 0.0
    u, v = standardised[0][:, None], standardised[1]
    density = np.exp(-0.5 * ((u - rho * v) ** 2 / (1 - rho**2) + v**2))
    # Conjugated, because the integral is a correlation and not a convolution.
    return np.fft.rfft2(density).conj() * (jumps * area / math.sqrt(1 - rho**2))


def _fast_lines(model: Merton, nodes: tuple[np.ndarray, np.ndarray]) -> list[_Line]:
    """The same piecewise linear function as in Algorithm 1, zero beyond s_max."""
    lines = []
    for asset, s in enumerate(nodes):
        x = np.log(s[1:])
        spacing = _width(model, asset) / _FAST_POINTS_PER_WIDTH
        margin = abs(model.jump_mean[asset]) + 6 * model.jump_vol[asset] + 4 * spacing
        length = x[-1] - x[0] + 2 * margin
        if length / spacing > math.isqrt(limits.MESH_POINTS):
            raise InputError(
                "jump_vol", model.jump_vol, "too narrow for a mesh across the paper's grid; use the default"
            )
        size = int(MESH_SIZES[np.searchsorted(MESH_SIZES, length / spacing)])
        line = _Line(np.zeros((size, len(s))), np.zeros((len(s), size)), length / size)
        _fill_line(np.concatenate([x[:1] + _LOG_OF_ZERO, x]), x[0] - margin, line.spacing, line.to_mesh, line.to_grid)
        lines.append(line)
    return lines


@compiled
def _fill_line(x: np.ndarray, origin: float, spacing: float, to_mesh: np.ndarray, to_grid: np.ndarray) -> None:
    table = cardinal_coefficients(x, any_int(2), any_int(-1))
    fill_transfers(x, table, (-math.inf, x[-1]), 0.0, origin, spacing, -math.inf, to_mesh, to_grid)


def _fast_multiplier(model: Merton, jumps: float, first: _Line, second: _Line) -> np.ndarray:
    moves = np.array([first.spacing, second.spacing]) > 0
    (mean1, mean2), (vol1, vol2) = moves * model.jump_mean, moves * model.jump_vol
    multiplier = np.zeros((len(first.to_mesh), len(second.to_mesh) // 2 + 1), complex)
    law = mean1, mean2, vol1**2, vol2**2, model.jump_rho * vol1 * vol2
    _fill_multiplier(jumps, law, first.spacing or 1.0, second.spacing or 1.0, multiplier.view(float))
    return multiplier


@compiled
def _fill_multiplier(jumps: float, law: tuple[float, ...], spacing1: float, spacing2: float, out: np.ndarray) -> None:
    fill_multiplier(
        jumps, Normal((law[0], law[1], 0.0), (law[2], law[3], 0.0), law[4], (0.0, 0.0)), spacing1, spacing2, out
    )
