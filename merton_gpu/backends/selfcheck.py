"""Every kernel of a back end against NumPy's, on a tiny made-up batch of odd size."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..space.discretisation import (
    AMOUNTS_LENGTH,
    BAND_ROWS,
    MESH_SIZES,
    MIX_LENGTH,
    MIXED,
    SPLIT,
    STENCILS,
    Along,
    Banded,
    Convolution,
    Discretisation,
    Obstacle,
    Transfer,
)
from ..support.axes import field_shape
from .base import CLOCK_COLUMNS, INITIAL, ONE, STEP_SIZE, Backend, Field, Weight, Workspace
from .numpy import NumpyBackend

TOLERANCES = {"float64": 1e-10, "float32": 2e-4}
FIELDS = 15

Calls = Callable[[Workspace], Mapping[str, Field]]
"""Makes kernel calls, and says which field holds what."""

_MESHES = (16, 8), (24, 40), (80, 48)


def every_kernel(on: Workspace, axes: int = 2) -> dict[str, Field]:
    on.step = 1
    # The adjoint's kernels read no other's result, so that a fault is named where it arises.
    on.jump(10, INITIAL, transposed=True)
    for copy in (11, 12, 13):
        on.combine(copy, ((Weight(one=copy / 7 - 1), INITIAL),))
    on.multiply(13, Weight(0.3, -1.0, 0.5), 11, INITIAL)
    on.jump(1, INITIAL)
    terms = (Weight(0.3, -1.0, 0.5), INITIAL), (Weight(lag=-0.7), 1), (ONE, 2), (Weight(dt=0.2), 1)
    on.combine(2, terms, INITIAL, Weight(0.1, 0.5, -0.2), Weight(0.2, -0.4, 0.3))
    on.sweep(3, 2, 0.4)
    # Again with the same coefficients, which gtsv may have overwritten; then with others, which may not be kept.
    on.sweep(4, 2, 0.4, onto=INITIAL)
    on.step = 0
    on.sweep(5, 2, 0.4)
    on.interval = 1  # The step is the same, so only the bands tell that the factors are stale.
    on.combine(9, (), INITIAL, ONE, ONE)
    on.sweep(8, 9, 0.4)
    on.along(9, 8, axes - 1, 2)
    on.along(14, 9, 0, 1)
    on.along(9, 14, 1, 0)
    on.interval = 0
    on.maximum(6, INITIAL)
    on.combine(7, ((ONE, 6),))
    on.project(INITIAL, 7, jump=1)
    on.step = 1
    on.project(INITIAL, 7)
    on.project_transposed(11, 12, 7)
    names = "the jump integral", "the stencil", "the sweep", "a second sweep", "a third sweep", "Bermudan exercise"
    later = "the exercise multiplier", "a step of another interval", "a matrix along an axis"
    adjoint = "the transposed jump integral", "the transposed projection", "the transposed multiplier", "the product"
    return dict(zip(("American exercise", *names, *later, *adjoint), range(FIELDS - 1), strict=True))


def disagreement(
    backend: Backend, dtype: str, shape: tuple[int, ...] = (3, 11, 19), threads: int = 1
) -> tuple[str, float]:
    """The kernel that differs most from NumPy's, and by how much relative to its result."""
    random = np.random.default_rng(0)
    found: dict[str, float] = {}
    for dominant in (True, False):
        problem, clock = made_up_problem(random, shape, dominant), made_up_clock(random, shape[0])
        calls = partial(every_kernel, axes=len(shape) - 1)
        results = results_of(calls, backend, problem, clock, dtype, threads)
        found |= differences(calls, problem, clock, list(results.values()), "" if dominant else " with pivoting")
    return worst(found)


def worst(found: Mapping[str, float]) -> tuple[str, float]:
    return max(found.items(), key=lambda item: item[1])


def results_of(
    calls: Calls, backend: Backend, problem: Discretisation, clock: np.ndarray, dtype: str, threads: int = 1
) -> dict[str, np.ndarray]:
    def work() -> dict[str, np.ndarray]:
        on = backend.workspace(problem, clock, FIELDS, dtype, threads)
        return {name: on.download(field) for name, field in calls(on).items()}

    return backend.perform(work)


def differences(
    calls: Calls, problem: Discretisation, clock: np.ndarray, results: Sequence[np.ndarray], remark: str
) -> dict[str, float]:
    """Of `results` from NumPy's, each relative to its size."""
    expected = results_of(calls, NumpyBackend(), problem, clock, "float64")
    return {
        name + remark: float(np.nan_to_num(np.abs(theirs - ours).max() / max(np.abs(ours).max(), 1.0), nan=np.inf))
        for (name, ours), theirs in zip(expected.items(), results, strict=True)
    }


def made_up_clock(random: np.random.Generator, batch: int) -> np.ndarray:
    clock = random.uniform(0.5, 1.0, (2, batch, CLOCK_COLUMNS))
    clock[:, :, STEP_SIZE] *= 0.5
    return clock


def made_up_problem(
    random: np.random.Generator,
    shape: tuple[int, ...],
    dominant: bool,
    meshes: Sequence[tuple[int, int]] = _MESHES,
    direct_terms: int = 3,
) -> Discretisation:
    """`shape` has the contracts, and then the nodes of each axis."""
    batch, grid = shape[0], shape[1:]
    (n1, n2, n3), meshes = (*grid, 1)[:3], meshes if len(grid) == 2 else ()

    def uniform(*size: int) -> np.ndarray:
        return random.uniform(-1, 1, (batch, *size))

    def transfer(terms: int, outputs: tuple[int, ...], inputs: tuple[int, ...]) -> Transfer:
        factors = (uniform(terms, rows, columns) for rows, columns in zip(outputs, inputs, strict=True))
        return Transfer.of(*(np.triu(np.tril(factor, 5), -7) / 3 for factor in factors))

    def bands(count: int) -> np.ndarray:
        rows = uniform(BAND_ROWS, count)
        drift = 0.0 if dominant else 10.0
        rows[:, SPLIT:] = np.abs(rows[:, SPLIT:]) * [[1], [-1], [1]] + [[-drift], [-2], [drift]]
        rows[1::2, (MIXED, SPLIT - 1)] = 0.0  # The kernels have a path of their own for five points.
        for centre, reach in STENCILS:
            for away in range(1, reach + 1):
                rows[:, centre - away, :away] = rows[:, centre + away, -away:] = 0.0
        return rows

    def along(axis: int, copies: int) -> Along:
        """Rows of none to three entries, anywhere."""
        count, rows = shape[1 + axis], (batch, copies, shape[1 + axis])
        counts, firsts = random.integers(0, 4, rows), random.integers(0, count - 2, rows)
        starts = counts.cumsum().reshape(rows) - counts
        return Along(axis, Banded(starts, firsts, counts, random.uniform(-1, 1, counts.sum()), count))

    def jumps() -> tuple[Transfer | Convolution, ...]:
        convolutions = [
            Convolution(transfer(1, mesh, grid), np.fft.rfft2(uniform(*mesh) / 20), transfer(1, grid, mesh))
            for mesh in meshes
        ]
        for (size, _), convolution in zip(meshes, convolutions, strict=True):
            if size in MESH_SIZES:  # As on the default mesh; Algorithm 1 keeps this wavenumber.
                convolution.multiplier[:, size // 2] = 0
        return *convolutions, *([transfer(direct_terms, grid, grid)] if direct_terms else [])

    stiffness = np.maximum(uniform(n2) - 0.5, 0)
    return Discretisation(
        nodes=tuple(map(uniform, grid)),
        bands=tuple(np.hstack([bands(count), bands(count)]) for count in grid),
        initial=uniform(*field_shape(grid)),
        jumps=jumps(),
        jump_loss=uniform(),
        obstacle=Obstacle(
            3 * uniform(n1),
            3 * uniform(n1),
            uniform(n2),
            stiffness,
            uniform(MIX_LENGTH),
            uniform(AMOUNTS_LENGTH),
            uniform(2, AMOUNTS_LENGTH),
            3 * uniform(n3),
        ),
        event_matrices=(along(1, 1), along(0, 1), along(1, n1) if len(grid) == 2 else along(2, 1)),
        loaded=uniform(2, *field_shape(grid)),
        transposed_jumps=jumps(),
        correlations=uniform(2, 3) if len(grid) > 2 else None,
    )
