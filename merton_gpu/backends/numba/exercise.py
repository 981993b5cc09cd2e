"""The early-exercise kernels. `shape` holds the obstacle's first, lean, second, stiffness and mix, end to end."""

import math

import numpy as np

from ...support.compiled import leaf
from ..base import AMOUNTS, STEP_SIZE
from .planes import Patch
from .simd import LANES, Vector, constant, load, spread, store, where_greater


@leaf
def _fill_steps(patch: Patch, now: np.ndarray, shape: np.ndarray, scratch: np.ndarray) -> None:
    """Three rows: each column's Δt, its inverse, and the least bound on its lift."""
    columns, stiffness = patch.columns, 2 * patch.rows + patch.columns
    for j in range(columns):
        scratch[j], scratch[columns + j], scratch[2 * columns + j] = now[STEP_SIZE], 1 / now[STEP_SIZE], 0.0
        if shape[stiffness + j] > 0:
            scratch[j] /= math.sqrt(1 + now[STEP_SIZE] * shape[stiffness + j])
            scratch[columns + j], scratch[2 * columns + j] = 1 / scratch[j], math.inf


@leaf
def project(
    memory: np.ndarray,
    patch: Patch,
    value: int,
    multiplier: int,
    jump: int,
    now: np.ndarray,
    shape: np.ndarray,
    scratch: np.ndarray,
) -> None:
    rows, columns = patch.rows, patch.columns
    mix = 2 * (rows + columns)
    _fill_steps(patch, now, shape, scratch)
    total, lesser, strike = spread(shape, mix), spread(shape, mix + 1), spread(now, AMOUNTS + 2)
    twice_dt, zero = 2 * now[STEP_SIZE], constant(memory, 0.0)
    yield2 = constant(memory, twice_dt * shape[mix + 3])
    interest = constant(memory, twice_dt * shape[mix + 4] * now[AMOUNTS + 2])
    for i in range(patch.first, patch.last):
        a = constant(memory, now[AMOUNTS] * shape[i])
        income1 = a * constant(memory, twice_dt * shape[mix + 2])
        unit = constant(memory, now[AMOUNTS + 1] * shape[rows + i])
        for j in range(0, columns, LANES):
            at, b = i * columns + j, unit * load(shape, 2 * rows + j)
            income2, least = b * yield2, load(scratch, 2 * columns + j)
            obstacle = total * (a + b) + lesser * where_greater(a, b, b, a) - strike
            bound = total * (income1 + income2) + lesser * where_greater(a, b, income2, income1) - interest
            if jump >= 0:
                bound = bound - constant(memory, twice_dt) * load(memory, jump + at)
            bound = where_greater(bound, least, bound, least)
            free = load(memory, value + at) - load(scratch, j) * load(memory, multiplier + at)
            lift = where_greater(obstacle, where_greater(free, zero, free, zero), obstacle - free, zero)
            lift = where_greater(lift, bound, bound, lift)
            store(memory, value + at, free + lift)
            store(memory, multiplier + at, lift * load(scratch, columns + j))


@leaf
def project_transposed(
    memory: np.ndarray,
    patch: Patch,
    value: int,
    multiplier: int,
    lifted: int,
    now: np.ndarray,
    shape: np.ndarray,
    scratch: np.ndarray,
) -> None:
    columns, zero = patch.columns, constant(memory, 0.0)
    _fill_steps(patch, now, shape, scratch)
    for i in range(patch.first, patch.last):
        for j in range(0, columns, LANES):
            at = i * columns + j
            of_lift = zero - load(memory, multiplier + at) * load(scratch, columns + j)
            free = where_greater(load(memory, lifted + at), zero, of_lift, load(memory, value + at))
            store(memory, value + at, free)
            store(memory, multiplier + at, zero - load(scratch, j) * free)


@leaf
def _fill_gains(
    memory: np.ndarray, patch: Patch, operand: int, now: np.ndarray, shape: np.ndarray, i: int, gains: np.ndarray
) -> None:
    rows, mix = patch.rows, 2 * (patch.rows + patch.columns)
    a, unit = constant(memory, now[AMOUNTS] * shape[i]), constant(memory, now[AMOUNTS + 1] * shape[rows + i])
    for j in range(0, patch.columns, LANES):
        b = unit * load(shape, 2 * rows + j)
        obstacle = spread(shape, mix) * (a + b) + spread(shape, mix + 1) * where_greater(a, b, b, a)
        store(gains, j, obstacle - spread(now, AMOUNTS + 2) - load(memory, operand + i * patch.columns + j))


@leaf
def _largest_change(before: Vector, gain: Vector, after: Vector, factor: Vector) -> Vector:
    """Squared. Within two cells the parabola through these changes by 3 up − down at most, or the reverse, and
    Cauchy's inequality bounds both with a `factor` of ten."""
    up, down = after - gain, gain - before
    return factor * (up * up + down * down)


@leaf
def _kink_excess(before: float, gain: float, after: float) -> tuple[float, float]:
    slope, bend = 0.5 * abs(after - before), before + after - 2 * gain
    at_root = math.sqrt(max(slope * slope - 2 * gain * bend, 0.0))
    if abs(gain) >= slope + at_root:
        return slope, 0.0
    far = 2 - 2 * abs(gain) / (slope + at_root)
    near = max(far - 1, 0.0)
    return slope, at_root * (far**3 * (far**2 / 120 - 1 / 36) - 4 * near**3 * (near**2 / 120 - 1 / 36))


@leaf
def maximum(
    memory: np.ndarray,
    patch: Patch,
    out: int,
    operand: int,
    now: np.ndarray,
    shape: np.ndarray,
    count1: int,
    count2: int,
    scratch: np.ndarray,
) -> None:
    """Three rows of the obstacle less the operand are kept in the scratch. Few nodes lie beside a kink."""
    columns, zero, ten = patch.columns, constant(memory, 0.0), constant(memory, 10.0)
    above, here, below = LANES, LANES + columns, LANES + 2 * columns
    last, reach = min(patch.last, count1), LANES + 3 * columns
    _fill_gains(memory, patch, operand, now, shape, max(patch.first - 1, 0), scratch[here:])
    _fill_gains(memory, patch, operand, now, shape, patch.first, scratch[below:])
    for i in range(patch.first, last):
        above, here, below = here, below, above
        _fill_gains(memory, patch, operand, now, shape, min(i + 1, count1 - 1), scratch[below:])
        for j in range(0, columns, LANES):
            at, gain = i * columns + j, load(scratch, here + j)
            store(memory, out + at, load(memory, operand + at) + where_greater(gain, zero, gain, zero))
            across = _largest_change(load(scratch, here + j - 1), gain, load(scratch, here + j + 1), ten)
            down = _largest_change(load(scratch, above + j), gain, load(scratch, below + j), ten)
            store(scratch, reach + j, where_greater(across, down, across, down) - gain * gain)
        for j in range(count2, columns):
            memory[out + i * columns + j] = 0.0
        for j in range(1, count2 - 1 if 0 < i < count1 - 1 else 0):
            if scratch[reach + j] > 0:
                own = scratch[here + j]
                slope1, excess1 = _kink_excess(scratch[above + j], own, scratch[below + j])
                slope2, excess2 = _kink_excess(scratch[here + j - 1], own, scratch[here + j + 1])
                weight1, weight2 = (slope1 + 1e-30) ** 2, (slope2 + 1e-30) ** 2
                memory[out + i * columns + j] += (weight1 * excess1 + weight2 * excess2) / (weight1 + weight2)
