"""Correlations: one number on two assets, and a matrix on three."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks
from .axes import MOST_AXES, UNLIKE_PAIRS, in_words

Correlation = Any
"""A float, or three rows of three."""

_ROUNDING = 1e-10
"""Of an eigenvalue, and of a matrix's symmetry and diagonal."""
_DIGITS = 4
"""Of the nearest matrix in a message."""
_PROJECTIONS = 200


def listed(correlation: Correlation) -> tuple[float, ...]:
    """That of each of the `UNLIKE_PAIRS` that there are."""
    return (correlation,) if type(correlation) is float else tuple([correlation[k][m] for k, m in UNLIKE_PAIRS])


def from_listed(values: Sequence[float], diagonal: float = 1.0) -> Correlation:
    if len(values) == 1:
        return values[0]
    a, b, c = values
    return (diagonal, a, b), (a, diagonal, c), (b, c, diagonal)


def flat_matrix(correlation: Correlation) -> tuple[float, ...]:
    """Row by row, of three assets. A third that is missing is independent."""
    if type(correlation) is float:
        return 1.0, correlation, 0.0, correlation, 1.0, 0.0, 0.0, 0.0, 1.0
    return *correlation[0], *correlation[1], *correlation[2]


def matrix_of(correlation: Correlation) -> np.ndarray:
    return np.reshape(flat_matrix(correlation), (MOST_AXES, MOST_AXES))


def checked(field: str, given: Any, assets: int) -> Correlation:
    """From a matrix, or one number for all pairs."""
    if checks.is_array(given) and all(map(checks.is_array, rows := list(np.asarray(given, object)))) and rows:
        values = _of_rows(field, given, rows, assets)
    elif checks.is_array(given) and assets > 2:
        raise InputError(field, given, "must be three rows of three numbers, or one number for all pairs")
    else:
        values = [checked_one(field, given)] * math.comb(assets, 2)
    correlation = from_listed(values)
    if assets > 2 and (least := np.linalg.eigvalsh(correlation)[0]) < -_ROUNDING:
        allowed = f"must be positive semidefinite, and its least eigenvalue is {least:.3g}"
        raise InputError(field, correlation, f"{allowed}; the nearest matrix that is, is {_shown(nearest(values))}")
    return correlation


def _of_rows(field: str, given: Any, rows: list[Any], assets: int) -> list[float]:
    if {len(rows), *map(len, rows)} != {assets}:
        raise InputError(field, given, f"must be {assets} × {assets} for {in_words(assets)} assets, or one number")
    matrix = [[checked_one(f"{field}[{k}][{m}]", own) for m, own in enumerate(row)] for k, row in enumerate(rows)]
    for k, m in np.ndindex(assets, assets):
        if abs(matrix[k][m] - (1.0 if k == m else matrix[m][k])) > _rounding_of(rows[k][m]):
            allowed = "must be 1" if k == m else f"must equal {field}[{m}][{k}], which is {matrix[m][k]:g}"
            raise InputError(f"{field}[{k}][{m}]", matrix[k][m], allowed)
    return [matrix[k][m] for k, m in UNLIKE_PAIRS if m < assets]


def _rounding_of(number: Any) -> float:
    return 8 * float(np.finfo(np.float32 if isinstance(number, np.float32) else float).eps)


def checked_one(field: str, given: Any) -> float:
    """A computed correlation can overshoot ±1 by a few roundings in its own precision."""
    if isinstance(given, float | np.float32) and 0 < abs(float(given)) - 1 <= _rounding_of(given):
        return math.copysign(1.0, given)
    return checks.number(field, given, -1.0, 1.0, percent=True)


def nearest(values: Sequence[float]) -> list[float]:
    """The listed correlations of the nearest positive semidefinite matrix, by Higham's alternating projections."""
    if len(values) == 1:
        return [min(max(values[0], -1.0), 1.0)]
    matrix, correction = np.array(from_listed(values)), 0.0
    if np.linalg.eigvalsh(matrix)[0] >= -_ROUNDING:
        return np.clip(values, -1.0, 1.0).tolist()
    for _ in range(_PROJECTIONS):
        eigenvalues, vectors = np.linalg.eigh(before := matrix - correction)
        semidefinite = vectors * eigenvalues.clip(0) @ vectors.T
        matrix, correction = semidefinite + np.diag(1 - semidefinite.diagonal()), semidefinite - before
    scales = np.sqrt(semidefinite.diagonal())
    return [float(np.clip(semidefinite[k, m] / (scales[k] * scales[m]), -1, 1)) for k, m in UNLIKE_PAIRS]


def _shown(values: list[float]) -> Correlation:
    """Rounded, and drawn in so far that it is accepted as it is shown."""
    shown, factor = from_listed([round(own, _DIGITS) for own in values]), 1 - 2 * 10.0**-_DIGITS
    return shown if np.linalg.eigvalsh(shown)[0] >= 0 else from_listed([round(factor * own, _DIGITS) for own in values])


def range_of(correlation: Correlation, pair: int) -> tuple[float, float]:
    """The middle and the half-width of the values that one of the listed may take while the others stay."""
    others = [own for number, own in enumerate(listed(correlation)) if number != pair] or [0.0, 0.0]
    return others[0] * others[1], math.sqrt((1 - others[0] ** 2) * (1 - others[1] ** 2))


def common_factors(correlation: Correlation) -> list[list[float]]:
    """Loadings f and g, by asset, for which the matrix of three is f fᵀ + g gᵀ + a diagonal that is not negative.

    Most have one factor, with f₁² = ρ₁₂ρ₁₃ / ρ₂₃. Else the diagonal is the least eigenvalue.
    """
    a, b, c = listed(correlation)
    if a * b * c > 0 and max(squares := (a * b / c, a * c / b, b * c / a)) <= 1:
        return [[math.copysign(own**0.5, sign) for own, sign in zip(squares, (1, a, b), strict=True)], [0.0] * 3]
    if (a, b, c).count(0) >= 2:
        rho = a + b + c
        signs = (1, rho, 0) if a else (1, 0, rho) if b else (0, 1, rho)
        return [[abs(rho) ** 0.5 * float(np.sign(sign)) for sign in signs], [0.0] * 3]
    eigenvalues, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(eigenvalues - eigenvalues[0]))[:, :0:-1].T.tolist()
