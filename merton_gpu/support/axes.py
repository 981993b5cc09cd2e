"""A grid has an axis for each asset. This says how many, and how values by axis are laid out."""

from itertools import combinations_with_replacement
from typing import Annotated, TypeVar

T = TypeVar("T")

AXES = 2
PAIRS = tuple((k, m) for k, m in combinations_with_replacement(range(AXES), 2))
"""The upper triangle of a symmetric matrix, row by row. Gammas are listed in this order."""

ByAxis = Annotated[list[T], AXES]
"""A field of a record that has an entry for each axis."""
Matrix = ByAxis[ByAxis[float]]
