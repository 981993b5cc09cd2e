"""Stepping by the exponentials of the operators, for a claim that is linear between its dates.

With A's spectrum near [−Λ, 0], z ≥ ΔtΛ/2 and X = I + ΔtA/z,

    exp(ΔtA) = Σ cₖ Tₖ(X),    c₀ = e⁻ᶻ I₀(z),    cₖ = 2 e⁻ᶻ Iₖ(z),

which takes about √(2z ln(1/ε)) products with A for an error ε, and no sweep. exp(δJ) is summed as Taylor's series.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..backends.base import ONE, Weight
from .schemes import DT, HALF_DT, MINUS_ONE
from .state import State

_TWO, _COEFFICIENT = Weight(one=2.0), Weight(lag=1.0)
_MOST_E_FOLDS = 40.0


class Step(NamedTuple):
    """exp(ΔtA) and then exp(δJ). Rows count from the first that follows the clock's steps."""

    row: int
    """From here, `degree` + 1 rows have 2Δt/z as their step size and cₖ as their lag."""
    degree: int
    jump_row: int = 0
    """Its step size is δ."""
    jump_terms: int = 0
    weight_row: int | None = None
    """For the adjoint: its step size is the weight of the step's end, in a quadrature over time."""


Steps = tuple[tuple[Step, ...], ...]
"""For each period. They hold no number of the contract's, so that like contracts share them."""


@lru_cache(1024)
def chebyshev_coefficients(z: float, error: float, peclet: float) -> np.ndarray:
    """At least three. Convection moves the spectrum off the real axis, where Tₖ grows as exp(k · peclet / √z).

    Two of them make up for the rest of the series in Σ cₖ = 1 and Σ k² cₖ = z, which are the exponential's value and
    slope at zero. So smooth functions gather no error from step to step.
    """
    count = 2 * math.ceil(math.sqrt(2 * z * _MOST_E_FOLDS) + _MOST_E_FOLDS / 2)
    coefficients = np.fft.rfft(np.exp(-2 * z * np.sin(np.pi * np.arange(count) / count) ** 2)).real * (2 / count)
    coefficients[0] /= 2
    coefficients = coefficients[: max(np.argmax(coefficients < 1e-15), 3)]
    growth = np.exp(math.asinh(peclet / math.sqrt(z)) * np.arange(len(coefficients)))
    tails = np.cumsum((coefficients * growth)[::-1])[::-1]
    kept = coefficients[: max(np.count_nonzero(tails > error), 3)].copy()
    degree, lower = len(kept) - 1, 3 * (len(kept) - 1) // 4
    value, slope = 1 - kept.sum(), z - kept @ np.arange(degree + 1) ** 2
    kept[-1] += (on_last := (slope - value * lower**2) / (degree**2 - lower**2))
    kept[lower] += value - on_last
    return kept


def take_step(s: State, step: Step, first_row: int) -> None:
    """In place."""
    on, row, jump_row = s.on, first_row + step.row, first_row + step.jump_row
    if step.degree:
        on.repeat((row, s.value, s.rhs, s.jump), lambda: _diffuse(s, row, step.degree))
    if s.has_jumps and step.jump_terms:
        on.repeat((jump_row, s.value, s.rhs, s.jump, s.confined), lambda: _jump(s, jump_row, step.jump_terms))


def _diffuse(s: State, row: int, degree: int) -> None:
    """Clenshaw's recurrence: bₖ = cₖ V + 2X bₖ₊₁ − bₖ₊₂, and then V ← c₀ V + X b₁ − b₂."""
    on, own, newer, older = s.on, (_COEFFICIENT, s.value), s.jump, s.rhs
    on.step = row + degree
    on.combine(older, (own,))
    on.step -= 1
    on.combine(newer, (own, (_TWO, older)), older, whole=DT)
    on.alternate(
        lambda: on.combine(older, (own, (_TWO, newer), (MINUS_ONE, older)), newer, whole=DT),
        lambda: on.combine(newer, (own, (_TWO, older), (MINUS_ONE, newer)), older, whole=DT),
        range(row + degree - 2, row, -1),
    )
    if degree % 2:
        newer, older = older, newer
    on.step = row
    on.combine(s.value, (own, (ONE, newer), (MINUS_ONE, older)), newer, whole=HALF_DT)


def _jump(s: State, row: int, terms: int) -> None:
    """Horner's rule: V ← V + δJ (V + ½δJ (V + …))."""
    inner, s.on.step = s.value, row
    for k in range(terms, 0, -1):
        s.take_jump(s.jump, inner)
        inner = s.rhs if k > 1 else s.value
        s.on.combine(inner, ((ONE, s.value), (Weight(dt=1 / k), s.jump)))
