"""Stepping by the exponentials of the operators, for a claim that is linear between its dates.

With A's spectrum near [−Λ, 0], z ≥ ΔtΛ/2 and X = I + ΔtA/z,

    exp(ΔtA) = Σ cₖ Tₖ(X),    c₀ = e⁻ᶻ I₀(z),    cₖ = 2 e⁻ᶻ Iₖ(z),

which takes about √(2z ln(1/ε)) products with A for an error ε, and no sweep. exp(δJ) is summed as Taylor's series.
Each term of either series has a row of the clock, the highest first.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.base import ONE, SeriesTerm, Weight
from ..backends.program import Recorder
from ..support.compiled import helper
from .schemes import DT, HALF_DT, MINUS_ONE
from .state import State

NO_ROW = -1
DIFFUSION, JUMPS, SERIES = range(3)

_TWO, _COEFFICIENT = Weight(one=2.0), Weight(lag=1.0)
_MOST_E_FOLDS = 40.0


class Step(NamedTuple):
    """exp(ΔtA) and then exp(δJ). Rows count from the first that follows the clock's steps."""

    row: int
    """From here, `degree` + 1 rows have 2Δt/z as their step size and cₖ as their lag."""
    degree: int
    jump_row: int = 0
    """From here, `jump_terms` rows have δ / k as their step size."""
    jump_terms: int = 0
    weight_row: int = NO_ROW
    """For the adjoint: its step size is the weight of the step's end, in a quadrature over time."""


Steps = tuple[tuple[Step, ...], ...]
"""For each period."""


@helper
def chebyshev_coefficients(z: float, error: float, peclet: float) -> np.ndarray:
    """At least three. Convection moves the spectrum off the real axis, where Tₖ grows as exp(k · peclet / √z).

    The ratios Iₖ / Iₖ₋₁ come from Miller's recurrence, and Σ cₖ = 1 gives their scale. Two of the coefficients make up
    for the rest of the series in that sum and in Σ k² cₖ = z, which are the exponential's value and slope at zero. So
    smooth functions gather no error from step to step.
    """
    count = math.ceil(math.sqrt(2 * z * _MOST_E_FOLDS) + _MOST_E_FOLDS / 2)
    c, ratio, total = np.empty(count), 0.0, 0.0
    for k in range(count - 1, 0, -1):
        c[k] = ratio = z / (2 * k + z * ratio)
        total = ratio * (1 + total)
    c[0] = 1 / (1 + 2 * total)
    degree = 0
    while degree < count - 1 and (c[degree] >= 1e-15 or degree < 2):
        degree += 1
        c[degree] *= c[degree - 1] if degree > 1 else 2 * c[0]
    per_term = math.exp(math.asinh(peclet / math.sqrt(z)))
    growth, left_out = per_term**degree, 0.0
    while degree > 2 and left_out + c[degree] * growth <= error:
        degree, growth, left_out = degree - 1, growth / per_term, left_out + c[degree] * growth
    value, slope, lower = 1.0, z, 3 * degree // 4
    for k in range(degree + 1):
        value, slope = value - c[k], slope - k * k * c[k]
    on_last = (slope - value * lower**2) / (degree**2 - lower**2)
    c[degree], c[lower] = c[degree] + on_last, c[lower] + value - on_last
    return c[: degree + 1]


def _chebyshev_term(s: State, number: int, is_last: bool) -> None:
    """Clenshaw's recurrence: bₖ = cₖ V + 2X bₖ₊₁ − bₖ₊₂, and last V ← c₀ V + X b₁ − b₂."""
    own, (newer, older) = (_COEFFICIENT, s.value), (s.rhs, s.jump) if number % 2 else (s.jump, s.rhs)
    if is_last:
        s.on.combine(s.value, (own, (ONE, newer), (MINUS_ONE, older)), newer, whole=HALF_DT)
    elif number:
        s.on.combine(older, (own, (_TWO, newer), (MINUS_ONE, older))[: number + 1], newer, whole=DT)
    else:
        s.on.combine(older, (own,))


def _taylor_term(s: State, number: int, is_last: bool) -> None:
    """Horner's rule: V ← V + δJ (V + ½δJ (V + …))."""
    s.take_jump(s.jump, s.rhs if number else s.value)
    s.on.combine(s.value if is_last else s.rhs, ((ONE, s.value), (DT, s.jump)))


def take_step(s: State, step: Step, first_row: int) -> None:
    """In place."""
    row, jump_row = first_row + step.row, first_row + step.jump_row
    if step.degree:
        diffuse = partial(s.on.series, partial(_chebyshev_term, s), range(row, row + step.degree + 1))
        s.on.repeat((row, s.value, s.rhs, s.jump), diffuse)
    if s.has_jumps and step.jump_terms:
        jump = partial(s.on.series, partial(_taylor_term, s), range(jump_row, jump_row + step.jump_terms))
        s.on.repeat((jump_row, s.value, s.rhs, s.jump, s.confined), jump)


def leave_gap(s: State, period: int) -> None:
    """For the steps of a period, so that one program serves whatever their number and their degrees."""
    assert isinstance(s.on, Recorder)

    def series() -> tuple[SeriesTerm, SeriesTerm | None]:
        return partial(_chebyshev_term, s), partial(_taylor_term, s) if s.has_jumps else None

    s.on.leave_gap((s.value, s.rhs, s.jump, s.confined), series, period)
