"""The function through a line of nodes, and what is built from it, against functions that it must reproduce."""

import numba
import numpy as np
import pytest
from scipy.interpolate import BSpline

from merton_gpu.benchmark.books import desk
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.dispatch.programs import set_up
from merton_gpu.driver.refinement import Refinements
from merton_gpu.driver.routes import Settings
from merton_gpu.space.assembly import batch_of
from merton_gpu.space.default.events import fill_reading
from merton_gpu.space.default.interpolant import cardinal_coefficients
from merton_gpu.space.paper.jumps import _fill_line

from ..helpers import part_of


def line(count, reach=2.0):
    return 0.3 * np.sinh(np.linspace(-reach, 1.3 * reach, count))


@numba.njit
def read(x, values, points, ridge=-1):
    table, weights, found = cardinal_coefficients(x, np.int64(6), np.int64(ridge)), np.empty(6), np.zeros(len(points))
    for k, point in enumerate(points):
        first = fill_reading(x, table, np.exp(point), k, weights)
        for m in range(6):
            found[k] += weights[m] * values[first + m]
    return found


@pytest.mark.parametrize("x", [line(8), line(40), line(10, reach=3.5), 1e-6 * line(20)])
def test_it_passes_through_the_nodes_and_is_exact_for_lines_in_the_price(x):
    values, points = np.cos(np.arange(len(x))), np.linspace(x[0] - 1e-6, x[-1] + 1e-6, 500)
    np.testing.assert_allclose(read(x, values, x), values, atol=1e-7)
    np.testing.assert_allclose(read(x, 2 + 3 * np.exp(x), points), 2 + 3 * np.exp(points), rtol=1e-10)


@pytest.mark.parametrize(("cells_from_end", "degree"), [(1, 2), (2, 4)])
def test_it_is_exact_for_polynomials_in_the_logarithm_as_far_as_its_stencil_allows(cells_from_end, degree):
    x = line(16)
    points = np.linspace(x[cells_from_end] + 1e-9, x[-1 - cells_from_end] - 1e-9, 300)
    np.testing.assert_allclose(read(x, (x - 0.1) ** degree, points), (points - 0.1) ** degree, atol=1e-10)


@pytest.mark.parametrize("ridge", [3, 8, 12])
def test_it_does_not_reach_across_a_ridge(ridge):
    x = line(16)
    points, kink = np.linspace(x[0], x[-1], 300), np.exp(x[ridge])
    np.testing.assert_allclose(read(x, abs(np.exp(x) - kink), points, ridge), abs(np.exp(points) - kink), atol=1e-10)


def test_the_mesh_is_read_by_quintic_b_splines():
    x, origin, spacing, size = line(12), -2.0, 0.2, 26
    to_mesh, to_grid = np.zeros((size, len(x))), np.zeros((len(x), size))
    _fill_line(x, origin, spacing, to_mesh, to_grid)
    spline = BSpline.basis_element(np.arange(-3, 4), extrapolate=False)
    expected = np.nan_to_num(spline((x[:, None] - origin) / spacing - np.arange(size)))
    np.testing.assert_allclose(to_grid, expected, atol=1e-14)
    # A spline's transform is sinc⁶, and so its average of eˣ is known.
    centres = origin + spacing * np.arange(size)
    inside = centres + 3 * spacing < x[-1]
    averages = np.exp(centres) * (np.sinh(spacing / 2) / (spacing / 2)) ** 6
    np.testing.assert_allclose((to_mesh @ np.exp(x))[inside], averages[inside], rtol=1e-8)


def test_threads_assemble_the_same_numbers():
    contracts = [part_of(*case) for case in desk(12) + desk(12, 1, "american")]
    contracts += [part.contract for case in desk(6, 0, "structured") for part in parts_of(at_spot(*case))]
    piece = Refinements(contracts, None, solver := Settings.checked().solver)
    runs = piece.next_runs()
    alone, shared = (
        set_up(piece.jobs, runs, solver.stepping, threads, lambda count: np.full(count, 7e77)).assembly
        for threads in (1, 3)
    )
    assert len(alone.data) > 200_000 and (alone.data == 7e77).sum() <= len(runs)  # Only padding is left unwritten.
    np.testing.assert_array_equal(shared.data, alone.data)
    assert shared.places["weights"].any()
    for solve in range(len(runs)):
        np.testing.assert_equal(*(matrices_of(batch_of(own.part(solve))) for own in (alone, shared)))


def matrices_of(problem):
    transfers = [own for part in problem.jumps for own in ([part] if hasattr(part, "factors") else [part.to_mesh])]
    banded = [*(event.matrix for event in problem.event_matrices), *(one for own in transfers for one in own.factors)]
    return [matrix.entries() for matrix in banded]
