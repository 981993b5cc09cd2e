"""How the compiled kernels see memory.

Fields and jump meshes are planes in one flat array. A plane's rows and columns are padded to whole
vectors, a field has three more rows above and below, and a vector of zeros lies before the first field
and after the last. Every coefficient that refers to padding is zero, so no kernel has an edge case.

On three axes a field is a stack of such planes, and has one more before and after. A vector lies between each plane
and the next, so that they do not all compete for the same sets of the cache.
"""

from typing import NamedTuple

from ...support.compiled import leaf
from .simd import LANES

HALO = 3


class Patch(NamedTuple):
    """The padded shape of a plane, and the rows of it that this thread computes."""

    rows: int
    columns: int
    first: int
    last: int


class Stack(NamedTuple):
    """The planes of a field, `stride` apart, and those of them that this thread computes."""

    planes: int
    stride: int
    first: int
    last: int


@leaf
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@leaf
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    vectors = count // LANES
    return vectors * part // parts * LANES, vectors * (part + 1) // parts * LANES
