"""SciPy's PCHIP, for many short lines at once. Each scenario has a table of its own, so its set-up must be cheap."""

from typing import Any

import numpy as np

from .compiled import compiled, leaf

KNOT, VALUE, SLOPE, SQUARE, CUBE = range(5)
"""The columns of a table of cubics: where each starts, and its coefficients from the constant up."""


def hermite(gap: Any, chord: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """The coefficients of the square and of the cube, from the slopes at both ends."""
    excess = (first + second - 2 * chord) / gap
    return (chord - first) / gap - excess, excess / gap


_hermite = leaf(hermite)


@compiled
def fill_cubics(cubics: np.ndarray, ends: np.ndarray) -> None:
    """From their knots and values. The lines lie end to end, and the last knot of each gets only its slope."""
    start = 0
    for end in ends:
        for k in range(start, end if end > start + 1 else 0):
            cubics[k, SLOPE] = _slope(cubics, k, start, end)
        for k in range(start, end - 1):
            gap, chord = _gap_and_chord(cubics, k)
            cubics[k, SQUARE], cubics[k, CUBE] = _hermite(gap, chord, cubics[k, SLOPE], cubics[k + 1, SLOPE])
        start = end


@leaf
def _gap_and_chord(cubics: np.ndarray, k: int) -> tuple[float, float]:
    gap = cubics[k + 1, KNOT] - cubics[k, KNOT]
    return gap, (cubics[k + 1, VALUE] - cubics[k, VALUE]) / gap


@leaf
def _slope(cubics: np.ndarray, k: int, start: int, end: int) -> float:
    """A weighted harmonic mean of the chords. At an end it is a parabola's slope, within 0 and 3 times the chord."""
    if end == start + 2:
        return _gap_and_chord(cubics, start)[1]
    if k == start or k == end - 1:
        gap, chord = _gap_and_chord(cubics, min(k, end - 2))
        next_gap, next_chord = _gap_and_chord(cubics, k + 1 if k == start else k - 2)
        slope = chord + (chord - next_chord) * gap / (gap + next_gap)
        return min(max(slope, min(3 * chord, 0.0)), max(3 * chord, 0.0))
    (left, before), (right, after) = _gap_and_chord(cubics, k - 1), _gap_and_chord(cubics, k)
    if not before * after > 0:
        return 0.0
    return 3 * (left + right) * (before * after) / ((2 * right + left) * after + (right + 2 * left) * before)
