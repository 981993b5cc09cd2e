"""Every kernel of a back end against NumPy's, on a tiny made-up batch of odd size."""

import numpy as np

from ..space.discretisation import BAND_ROWS, MIXED, OWN, SPLIT, Convolution, Discretisation, Obstacle, Transfer
from .base import CLOCK_COLUMNS, INITIAL, ONE, STEP_SIZE, Backend, Weight
from .numpy import NumpyBackend

TOLERANCES = {"float64": 1e-10, "float32": 2e-4}

_MESHES = (16, 8), (24, 40), (80, 48)
_FIELDS = 3


def disagreement(
    backend: Backend, dtype: str, shape: tuple[int, int, int] = (3, 11, 19), threads: int = 1
) -> tuple[str, float]:
    """The kernel that differs most from NumPy's, and by how much relative to its result."""
    random = np.random.default_rng(0)
    differences = {}
    for dominant in (True, False):
        problem = _made_up_problem(random, shape, dominant)
        clock = random.uniform(0.5, 1.0, (2, shape[0], CLOCK_COLUMNS))
        clock[:, :, STEP_SIZE] *= 0.5
        theirs, ours = _run(backend, problem, clock, dtype, threads), _run(NumpyBackend(), problem, clock, "float64", 1)
        for name, expected in ours.items():
            difference = np.abs(theirs[name] - expected).max() / max(np.abs(expected).max(), 1.0)
            differences[name if dominant else f"{name} with pivoting"] = float(np.nan_to_num(difference, nan=np.inf))
    return max(differences.items(), key=lambda item: item[1])


def _run(
    backend: Backend, problem: Discretisation, clock: np.ndarray, dtype: str, threads: int
) -> dict[str, np.ndarray]:
    results = {}
    with backend.active():
        on = backend.workspace(problem, clock, _FIELDS, dtype, threads)
        on.step = 1
        on.jump(1, INITIAL)
        results["the jump integral"] = on.download(1)
        terms = (Weight(0.3, -1.0, 0.5), INITIAL), (Weight(lag=-0.7), 1), (ONE, 2), (Weight(dt=0.2), 1)
        on.combine(2, terms, INITIAL, Weight(0.1, 0.5, -0.2), Weight(0.2, -0.4, 0.3))
        results["the stencil"] = on.download(2)
        on.sweep(1, 2, 0.4)
        results["the sweep"] = on.download(1)
        # Again with the same coefficients, which gtsv may have overwritten.
        on.sweep(1, 2, 0.4, onto=INITIAL)
        results["a second sweep"] = on.download(1)
        on.maximum(2, INITIAL)
        results["Bermudan exercise"] = on.download(2)
        on.project(INITIAL, 2)
        results["American exercise"], results["the exercise multiplier"] = on.download(INITIAL), on.download(2)
    return results


def _made_up_problem(random: np.random.Generator, shape: tuple[int, int, int], dominant: bool) -> Discretisation:
    batch, n1, n2 = shape

    def uniform(*size: int) -> np.ndarray:
        return random.uniform(-1, 1, (batch, *size))

    def transfer(terms: int, outputs: tuple[int, int], inputs: tuple[int, int]) -> Transfer:
        factors = (uniform(terms, rows, columns) for rows, columns in zip(outputs, inputs, strict=True))
        return Transfer(*(np.triu(np.tril(factor, 5), -7) / 3 for factor in factors))

    def bands(count: int) -> np.ndarray:
        rows = uniform(BAND_ROWS, count)
        drift = 0.0 if dominant else 10.0
        rows[:, SPLIT:] = np.abs(rows[:, SPLIT:]) * [[1], [-1], [1]] + [[-drift], [-2], [drift]]
        for centre, reach in ((OWN + 2, 2), (MIXED + 2, 2), (SPLIT + 1, 1)):
            for away in range(1, reach + 1):
                rows[:, centre - away, :away] = rows[:, centre + away, -away:] = 0.0
        return rows

    grid = n1, n2
    convolutions = [
        Convolution(transfer(1, mesh, grid), np.fft.rfft2(uniform(*mesh) / 20), transfer(1, grid, mesh))
        for mesh in _MESHES
    ]
    for convolution in convolutions[1:]:  # As on the default mesh; Algorithm 1 keeps this wavenumber.
        convolution.multiplier[:, convolution.multiplier.shape[1] // 2] = 0
    stiffness = np.maximum(uniform(n2) - 0.5, 0)
    return Discretisation(
        nodes=(uniform(n1), uniform(n2)),
        bands=(bands(n1), bands(n2)),
        initial=uniform(n1, n2),
        jumps=(*convolutions, transfer(3, grid, grid)),
        jump_loss=uniform(),
        obstacle=Obstacle(3 * uniform(n1), 3 * uniform(n1), uniform(n2), stiffness, uniform(5), uniform(3), uniform(3)),
    )
