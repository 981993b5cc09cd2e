"""The kernels in plain NumPy and SciPy: the statement that the other back ends are tested against."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import get_lapack_funcs

from ..space.discretisation import MIXED, OWN, SPLIT, Convolution, Discretisation, Transfer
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
        self._clock = clock.astype(dtype)[..., None, None]
        self._intervals = [problem.bands_by_interval(axis).astype(dtype) for axis in (0, 1)]
        self._matrices = [sparse.block_diagonal(event.matrix, dtype) for event in problem.event_matrices]
        self._jumps = [[_jump_operator(part, dtype) for part in own] for own in problem.jump_operators]
        self._jump_loss = problem.jump_loss.astype(dtype)[:, None, None]
        if obstacle := problem.obstacle:
            self._first, self._lean = (part.astype(dtype)[:, :, None] for part in (obstacle.first, obstacle.lean))
            self._second, self._stiffness = (
                part.astype(dtype)[:, None, :] for part in (obstacle.second, obstacle.stiffness)
            )
            self._mix = obstacle.mix.astype(dtype).T[..., None, None]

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
            values, (bands1, bands2) = self._fields[operand], self._bands
            on_whole, on_split = self._evaluate(whole), self._evaluate(split)
            for axis, bands in enumerate(self._bands, start=1):
                own = on_whole * bands[:, OWN:MIXED]
                own[:, 1:4] += on_split * bands[:, SPLIT:]
                total = total + _apply_band(axis, own, values)
            inner = _apply_band(1, on_whole * bands1[:, MIXED:SPLIT], values)
            total = total + _apply_band(2, bands2[:, MIXED:SPLIT], inner)
        self._fields[out] = total

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        gtsv = get_lapack_funcs("gtsv", dtype=self._fields.dtype)
        for b, weight in enumerate(self._evaluate(Weight(dt=theta))):
            lines = self._fields[rhs, b]
            for bands in self._bands:
                below, centre, above = -weight * bands[b, SPLIT:]
                *_, solution, singular = gtsv(below[1:], 1 + centre, above[:-1], lines)
                lines = solution.T * np.nan if singular else solution.T
            self._fields[out, b] = lines if onto is None else self._fields[onto, b] + lines

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        values = self._fields[operand]
        self._fields[out] = sum(part(values) for part in self._jumps[transposed]) - self._jump_loss * values

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        blocks, values = self._matrices[matrix], self._fields[operand]
        if blocks.shape[1] == values.size:  # Each line has its own.
            self._fields[out] = (blocks @ values.ravel()).reshape(values.shape)
        else:
            lines = np.moveaxis(values, 1 + axis, 1)
            product = blocks @ lines.reshape(blocks.shape[1], -1)
            self._fields[out] = np.moveaxis(product.reshape(lines.shape), 1, 1 + axis)

    def _obstacle(self, on_first: Any = 1, on_second: Any = 1, on_strike: Any = 1) -> np.ndarray:
        """With the yields and the rate as factors, this is the carry."""
        amount1, amount2, strike = self._clock[self.step, :, AMOUNTS:].swapaxes(0, 1)
        a, b = amount1 * self._first, amount2 * self._lean * self._second
        first, second = on_first * a, on_second * b
        return self._mix[0] * (first + second) + self._mix[1] * np.where(a > b, second, first) - on_strike * strike

    def _projected_step(self) -> np.ndarray:
        dt = self._evaluate(Weight(dt=1.0))
        return dt / np.sqrt(1 + dt * self._stiffness)

    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        obstacle, dt = self._obstacle(), self._projected_step()
        free = self._fields[value] - dt * self._fields[multiplier]
        carry = self._obstacle(*self._mix[2:]) - (0 if jump is None else self._fields[jump])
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
        inner = gain[:, 1:-1, 1:-1]
        slope1, excess1 = _kink_excess(gain[:, :-2, 1:-1], inner, gain[:, 2:, 1:-1])
        slope2, excess2 = _kink_excess(gain[:, 1:-1, :-2], inner, gain[:, 1:-1, 2:])
        share = (slope1 / np.hypot(slope1, slope2)) ** 2
        self._fields[out, :, 1:-1, 1:-1] += share * excess1 + (1 - share) * excess2


def _apply_band(axis: int, band: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Along axis 1 or 2."""
    lines = values if axis == 1 else values.swapaxes(1, 2)
    weights, middle = band[..., None], band.shape[1] // 2
    total = weights[:, middle] * lines
    for reach in range(1, middle + 1):
        total[:, reach:] += weights[:, middle - reach, reach:] * lines[:, :-reach]
        total[:, :-reach] += weights[:, middle + reach, :-reach] * lines[:, reach:]
    return total if axis == 1 else total.swapaxes(1, 2)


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
    (batch, terms, rows_out, _), (_, _, columns_out, columns_in) = (factor.shape for factor in transfer.factors)
    left, right = sparse.fan_out(transfer.factors[0], dtype), sparse.fan_in(transfer.factors[1], dtype)

    def apply(values: np.ndarray) -> np.ndarray:
        half = (left @ values.reshape(-1, columns_in)).reshape(batch * terms, rows_out, columns_in)
        whole = right @ half.swapaxes(1, 2).reshape(-1, rows_out)
        return whole.reshape(batch, columns_out, rows_out).swapaxes(1, 2)

    return apply
