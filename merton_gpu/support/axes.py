"""A grid has an axis for each asset, and so two or three. This says how values by axis are laid out.

A table has room for three. On two axes the third asset's entries are zero, and its axis has one node.
"""

from collections.abc import Sequence
from typing import Annotated, TypeVar

T = TypeVar("T")

MOST_AXES = 3
PAIRS = tuple((k, m) for m in range(MOST_AXES) for k in range(m + 1))
"""The upper triangle of a symmetric matrix, column by column, so that the pairs of two axes come first. Gammas are
listed in this order."""
UNLIKE_PAIRS = tuple((k, m) for k, m in PAIRS if k != m)
"""Correlations are listed in this order."""

ByAxis = Annotated[list[T], MOST_AXES]
"""A field of a record that has an entry for each axis."""
Matrix = ByAxis[ByAxis[float]]
Triple = tuple[float, float, float]

DIMENSIONS = -2, -1, -3
"""Of a field's array, that of each axis. A field is a plane of the first two axes for each node of the third."""


def pairs_of(axes: int) -> tuple[tuple[int, int], ...]:
    return PAIRS[: axes * (axes + 1) // 2]


def unlike_pairs_of(axes: int) -> tuple[tuple[int, int], ...]:
    return UNLIKE_PAIRS[: axes * (axes - 1) // 2]


def field_shape(by_axis: Sequence[T]) -> tuple[T, ...]:
    """These in the order of a field's dimensions."""
    return *by_axis[2:], *by_axis[:2]


def in_words(count: int) -> str:
    return ("one", "two", "three")[count - 1]
