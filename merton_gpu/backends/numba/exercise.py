"""The early-exercise kernels. `shape` holds the obstacle's first, lean, second, stiffness, mix and third, end to
end. Each works on the plane p of a stack, or with a negative p on the only one."""

import math

import numpy as np

from ...space.discretisation import LESSER, OF_ASSETS, RATE, SIGN, STRIKE, TOTAL, YIELDS
from ...support.compiled import leaf
from ..base import AMOUNTS, STEP_SIZE
from .planes import Patch
from .simd import LANES, Vector, constant, load, spread, store, where_greater

_STRIKE, _FIRST, _SECOND, _THIRD = AMOUNTS + STRIKE, *range(AMOUNTS + OF_ASSETS, AMOUNTS + OF_ASSETS + 3)


@leaf
def _mixed(mix: tuple[Vector, Vector], a: Vector, b: Vector, first: Vector, second: Vector) -> Vector:
    return mix[0] * (first + second) + mix[1] * where_greater(a, b, second, first)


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
    p: int,
    now: np.ndarray,
    shape: np.ndarray,
    scratch: np.ndarray,
) -> None:
    rows, columns = patch.rows, patch.columns
    mix = 2 * (rows + columns)
    _fill_steps(patch, now, shape, scratch)
    both, strike = (spread(shape, mix + TOTAL), spread(shape, mix + LESSER)), spread(now, _STRIKE)
    twice_dt, zero, sign = 2 * now[STEP_SIZE], constant(memory, 0.0), spread(shape, mix + SIGN)
    yield2 = constant(memory, twice_dt * shape[mix + YIELDS + 1])
    interest = constant(memory, twice_dt * shape[mix + RATE] * now[_STRIKE])
    c = constant(memory, now[_THIRD] * shape[mix + LANES + p])
    income3 = c * constant(memory, twice_dt * shape[mix + YIELDS + 2])
    for i in range(patch.first, patch.last):
        a = constant(memory, now[_FIRST] * shape[i])
        income1 = a * constant(memory, twice_dt * shape[mix + YIELDS])
        unit = constant(memory, now[_SECOND] * shape[rows + i])
        for j in range(0, columns, LANES):
            at, b = i * columns + j, unit * load(shape, 2 * rows + j)
            obstacle, bound = _mixed(both, a, b, a, b), _mixed(both, a, b, income1, b * yield2)
            if p >= 0:
                pair = sign * obstacle
                obstacle, bound = _mixed(both, pair, c, pair, c), _mixed(both, pair, c, sign * bound, income3)
            obstacle, bound, least = obstacle - strike, bound - interest, load(scratch, 2 * columns + j)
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
    memory: np.ndarray,
    patch: Patch,
    operand: int,
    now: np.ndarray,
    shape: np.ndarray,
    p: int,
    i: int,
    gains: np.ndarray,
) -> None:
    rows, mix = patch.rows, 2 * (patch.rows + patch.columns)
    a, unit = constant(memory, now[_FIRST] * shape[i]), constant(memory, now[_SECOND] * shape[rows + i])
    both, c = (
        (spread(shape, mix + TOTAL), spread(shape, mix + LESSER)),
        constant(memory, now[_THIRD] * shape[mix + LANES + p]),
    )
    for j in range(0, patch.columns, LANES):
        b = unit * load(shape, 2 * rows + j)
        obstacle = _mixed(both, a, b, a, b)
        if p >= 0:
            pair = spread(shape, mix + SIGN) * obstacle
            obstacle = _mixed(both, pair, c, pair, c)
        store(gains, j, obstacle - spread(now, _STRIKE) - load(memory, operand + i * patch.columns + j))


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
    counts: tuple[int, int, int],
    p: int,
    stride: int,
    scratch: np.ndarray,
) -> None:
    """Three rows of the obstacle less the operand are kept in the scratch, with those of the planes on either side,
    which are `stride` away. Few nodes lie beside a kink."""
    (count1, count2, count3), columns, zero, ten = counts, patch.columns, constant(memory, 0.0), constant(memory, 10.0)
    above, here, below = LANES, LANES + columns, LANES + 2 * columns
    reach, before, after = LANES + 3 * columns, LANES + 4 * columns, LANES + 5 * columns
    _fill_gains(memory, patch, operand, now, shape, p, max(patch.first - 1, 0), scratch[here:])
    _fill_gains(memory, patch, operand, now, shape, p, patch.first, scratch[below:])
    for i in range(patch.first, min(patch.last, count1)):
        above, here, below, is_inside = here, below, above, 0 < i < count1 - 1 and p != 0 and p != count3 - 1
        _fill_gains(memory, patch, operand, now, shape, p, min(i + 1, count1 - 1), scratch[below:])
        if p < 0:
            before = after = here
        elif is_inside:
            _fill_gains(memory, patch, operand - stride, now, shape, p - 1, i, scratch[before:])
            _fill_gains(memory, patch, operand + stride, now, shape, p + 1, i, scratch[after:])
        for j in range(0, columns, LANES):
            at, gain = i * columns + j, load(scratch, here + j)
            store(memory, out + at, load(memory, operand + at) + where_greater(gain, zero, gain, zero))
            across = _largest_change(load(scratch, here + j - 1), gain, load(scratch, here + j + 1), ten)
            down = _largest_change(load(scratch, above + j), gain, load(scratch, below + j), ten)
            deep = _largest_change(load(scratch, before + j), gain, load(scratch, after + j), ten)
            largest = where_greater(across, down, across, down)
            store(scratch, reach + j, where_greater(deep, largest, deep, largest) - gain * gain)
        for j in range(count2, columns):
            memory[out + i * columns + j] = 0.0
        for j in range(1, count2 - 1 if is_inside else 0):
            if scratch[reach + j] > 0:
                own = scratch[here + j]
                slope1, excess1 = _kink_excess(scratch[above + j], own, scratch[below + j])
                slope2, excess2 = _kink_excess(scratch[here + j - 1], own, scratch[here + j + 1])
                slope3, excess3 = _kink_excess(scratch[before + j], own, scratch[after + j]) if p > 0 else (0.0, 0.0)
                weight1, weight2, weight3 = (
                    (slope1 + 1e-30) ** 2,
                    (slope2 + 1e-30) ** 2,
                    (slope3 + 1e-30 * (p > 0)) ** 2,
                )
                excess = weight1 * excess1 + weight2 * excess2 + weight3 * excess3
                memory[out + i * columns + j] += excess / (weight1 + weight2 + weight3)
