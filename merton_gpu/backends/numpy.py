"""The kernels in plain NumPy and SciPy: the statement that the other back ends are tested against."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import get_lapack_funcs

from ..space.discretisation import MIXED, OWN, RATE, SIGN, SPLIT, YIELDS, Convolution, Discretisation, Transfer
from ..support.axes import DIMENSIONS, unlike_pairs_of
from . import sparse
from .base import AMOUNTS, INITIAL, LAG_SIZE, STEP_SIZE, ZERO, Backend, Field, Terms, Weight, Workspace

Operator = Callable[[np.ndarray], np.ndarray]


class NumpyBackend(Backend):
    name = "numpy"

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        return NumpyWorkspace(problem, clock, fields, dtype)


class NumpyWorkspace(Workspace):
    xp = np

    def __init__(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str) -> None:
        self._fields = np.zeros((fields, *problem.initial.shape), dtype)
        self._fields[INITIAL] = problem.initial
        if problem.loaded is not None:
            self._fields[INITIAL + 1 :][: problem.loaded.shape[1]] = problem.loaded.swapaxes(0, 1)
        self._axes = len(problem.nodes)
        self._clock = self._at_all_nodes(clock)
        self._intervals = [problem.bands_by_interval(axis).astype(dtype) for axis in range(self._axes)]
        given = np.ones((*self._intervals[0].shape[:2], 1)) if problem.correlations is None else problem.correlations
        self._correlations = self._at_all_nodes(given)
        self._matrices = [sparse.block_diagonal(event.matrix, dtype) for event in problem.event_matrices]
        self._jumps = [[_jump_operator(part, dtype) for part in own] for own in problem.jump_operators]
        self._jump_loss = self._at_all_nodes(problem.jump_loss)
        if obstacle := problem.obstacle:
            self._first, self._lean = self._along_axis(obstacle.first, 0), self._along_axis(obstacle.lean, 0)
            self._second, self._stiffness = (
                self._along_axis(obstacle.second, 1),
                self._along_axis(obstacle.stiffness, 1),
            )
            self._third = self._along_axis(obstacle.third, 2) if self._axes > 2 else None
            self._mix = self._at_all_nodes(obstacle.mix.T)

    def _at_all_nodes(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.astype(self._fields.dtype).reshape(*numbers.shape, *[1] * self._axes)

    def _along_axis(self, lines: np.ndarray, axis: int) -> np.ndarray:
        return np.moveaxis(self._at_all_nodes(lines)[..., 0], 1, DIMENSIONS[axis])

    def array(self, field: Field) -> np.ndarray:
        return self._fields[field]

    @property
    def _bands(self) -> list[np.ndarray]:
        return [bands[:, self.interval] for bands in self._intervals]

    def _evaluate(self, weight: Weight) -> np.ndarray:
        now = self._clock[self.step]
        return weight.one + weight.dt * now[:, STEP_SIZE] + weight.lag * now[:, LAG_SIZE]

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        total = sum(self._evaluate(weight) * self._fields[field] for weight, field in terms)
        if operand is not None:
            values, bands = self._fields[operand], self._bands
            on_whole, on_split = (self._evaluate(own).reshape(-1, 1, 1) for own in (whole, split))
            for axis, rows in enumerate(bands):
                own = on_whole * rows[:, OWN:MIXED]
                own[:, 1:4] += on_split * rows[:, SPLIT:]
                total = total + _apply_band(axis, own, values)
            slopes = [
                _apply_band(axis, on_whole * rows[:, MIXED:SPLIT], values) for axis, rows in enumerate(bands[:-1])
            ]
            for pair, (k, m) in enumerate(unlike_pairs_of(self._axes)):
                inner = self._correlations[:, self.interval, pair] * slopes[k]
                total = total + _apply_band(m, bands[m][:, MIXED:SPLIT], inner)
        self._fields[out] = total

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        gtsv = get_lapack_funcs("gtsv", dtype=self._fields.dtype)
        for b, weight in enumerate(self._evaluate(Weight(dt=theta)).ravel()):
            values = self._fields[rhs, b]
            for dimension, bands in zip(DIMENSIONS, self._bands, strict=False):
                (below, centre, above), lines = -weight * bands[b, SPLIT:], values.swapaxes(0, dimension)
                *_, solution, singular = gtsv(below[1:], 1 + centre, above[:-1], lines.reshape(len(lines), -1))
                values = (solution * np.nan if singular else solution).reshape(lines.shape).swapaxes(0, dimension)
            self._fields[out, b] = values if onto is None else self._fields[onto, b] + values

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        values = self._fields[operand]
        self._fields[out] = sum(part(values) for part in self._jumps[transposed]) - self._jump_loss * values

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        blocks, values = self._matrices[matrix], self._fields[operand]
        if blocks.shape[1] == values.size:  # Each line has its own.
            self._fields[out] = (blocks @ values.ravel()).reshape(values.shape)
        else:
            lines = np.moveaxis(values, DIMENSIONS[axis], 1)
            product = blocks @ lines.reshape(blocks.shape[1], -1)
            self._fields[out] = np.moveaxis(product.reshape(lines.shape), 1, DIMENSIONS[axis])

    def _obstacle(self, on_strike: Any = 1, on_assets: Any = (1, 1, 1)) -> np.ndarray:
        """With the rate and the yields as factors, this is the carry."""
        (strike, *amounts), (total, lesser) = self._clock[self.step, :, AMOUNTS:].swapaxes(0, 1), self._mix[:SIGN]

        def mixed(a: np.ndarray, b: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return total * (first + second) + lesser * np.where(a > b, second, first)

        a, b = amounts[0] * self._first, amounts[1] * self._lean * self._second
        both = mixed(a, b, on_assets[0] * a, on_assets[1] * b)
        if self._third is not None:
            c, sign = amounts[2] * self._third, self._mix[SIGN]
            both = mixed(sign * mixed(a, b, a, b), c, sign * both, on_assets[2] * c)
        return both - on_strike * strike

    def _projected_step(self) -> np.ndarray:
        dt = self._evaluate(Weight(dt=1.0))
        return dt / np.sqrt(1 + dt * self._stiffness)

    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        obstacle, dt = self._obstacle(), self._projected_step()
        free = self._fields[value] - dt * self._fields[multiplier]
        carry = self._obstacle(self._mix[RATE], self._mix[YIELDS:]) - (0 if jump is None else self._fields[jump])
        bound = np.where(self._stiffness > 0, np.inf, 2 * dt * np.maximum(carry, 0))
        lift = np.where(obstacle > 0, np.clip(obstacle - free, 0, bound), 0)
        self._fields[value], self._fields[multiplier] = free + lift, lift / dt

    def project_transposed(self, value: Field, multiplier: Field, lifted: Field) -> None:
        dt = self._projected_step()
        free = np.where(self._fields[lifted] > 0, -self._fields[multiplier] / dt, self._fields[value])
        self._fields[value], self._fields[multiplier] = free, -dt * free

    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        self._fields[out] += self._evaluate(weight) * self._fields[first] * self._fields[second]

    def maximum(self, out: Field, operand: Field) -> None:
        gain = self._obstacle() - self._fields[operand]
        self._fields[out] = self._fields[operand] + np.maximum(gain, 0)
        inner, found = (slice(None), *[slice(1, -1)] * self._axes), []
        for dimension in DIMENSIONS[: self._axes]:
            before, after = (np.roll(gain, step, dimension)[inner] for step in (1, -1))
            found.append(_kink_excess(before, gain[inner], after))
        slopes, excesses = np.array(found).swapaxes(0, 1)
        shares = (slopes / slopes.max(axis=0)) ** 2
        self._fields[out][inner] += (shares * excesses).sum(axis=0) / shares.sum(axis=0)


def _apply_band(axis: int, band: np.ndarray, values: np.ndarray) -> np.ndarray:
    lines = values.swapaxes(1, DIMENSIONS[axis])
    weights, middle = band.reshape(*band.shape, *[1] * (values.ndim - 2)), band.shape[1] // 2
    total = weights[:, middle] * lines
    for reach in range(1, middle + 1):
        total[:, reach:] += weights[:, middle - reach, reach:] * lines[:, :-reach]
        total[:, :-reach] += weights[:, middle + reach, :-reach] * lines[:, reach:]
    return total.swapaxes(1, DIMENSIONS[axis])


def _kink_excess(before: np.ndarray, gain: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope along a line, and what averaging adds to the kink at the nearest root of the parabola through these."""
    slope = 0.5 * np.abs(after - before) + 1e-30
    at_root = np.sqrt(np.maximum(slope**2 - 2 * gain * (before + after - 2 * gain), 0))
    cells = 2 * np.abs(gain) / (slope + at_root)
    far, near = np.maximum(2 - cells, 0), np.maximum(1 - cells, 0)
    return slope, at_root * (far**3 * (far**2 / 120 - 1 / 36) - 4 * near**3 * (near**2 / 120 - 1 / 36))


def _jump_operator(part: Transfer | Convolution, dtype: str) -> Operator:
    if isinstance(part, Transfer):
        return _transfer_operator(part, dtype)
    to_mesh, to_grid = _transfer_operator(part.to_mesh, dtype), _transfer_operator(part.to_grid, dtype)
    multiplier = part.multiplier.astype(np.result_type(dtype, np.complex64), copy=False)

    def convolve(values: np.ndarray) -> np.ndarray:
        mesh = to_mesh(values)
        return to_grid(scipy.fft.irfft2(scipy.fft.rfft2(mesh) * multiplier, s=mesh.shape[1:], overwrite_x=True))

    return convolve


def _transfer_operator(transfer: Transfer, dtype: str) -> Operator:
    """The first factor makes a copy for each term, and the last adds them up."""
    first, *between, last = transfer.factors
    matrices = (
        sparse.fan_out(first, dtype),
        *(sparse.block_diagonal(own, dtype) for own in between),
        sparse.fan_in(last, dtype),
    )

    def apply(values: np.ndarray) -> np.ndarray:
        for axis, (matrix, outputs) in enumerate(zip(matrices, transfer.outputs, strict=True)):
            lines = values.swapaxes(1, DIMENSIONS[axis])
            product = matrix @ lines.reshape(matrix.shape[1], -1)
            values = product.reshape(-1, outputs, *lines.shape[2:]).swapaxes(1, DIMENSIONS[axis])
        return values

    return apply
