"""The stretched grid x = core · sinh ξ, with a node on x = 0."""

import math

import numpy as np

from ..compiled import leaf

# The centre keeps a full stencil on both sides.
_MARGIN = 3


@leaf
def centre_and_step(core: float, low: float, high: float, count: int) -> tuple[int, float]:
    """The index of x = 0 and Δξ, for a grid that covers [−low, high]."""
    below, above = math.asinh(low / core), math.asinh(high / core)
    centre = min(max(int((count - 1) * below / (below + above) + 0.5), _MARGIN), count - 1 - _MARGIN)
    return centre, max(below / centre, above / (count - 1 - centre))


@leaf
def spacing_at(core: float, low: float, high: float, count: int, x: float) -> float:
    return centre_and_step(core, low, high, count)[1] * math.hypot(core, x)


@leaf
def fill_nodes(core: float, low: float, high: float, x: np.ndarray) -> None:
    centre, step = centre_and_step(core, low, high, len(x))
    for i in range(len(x)):
        x[i] = core * math.sinh((i - centre) * step)
