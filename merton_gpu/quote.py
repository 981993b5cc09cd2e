"""One price, with its Greeks and what was run to get it."""

from dataclasses import dataclass

from .support.checks import Pair


@dataclass(frozen=True, kw_only=True, slots=True)
class Quote:
    """A price at one spot, in host floats.

    `error` is the estimated absolute error of `price`, and `converged` says whether it is within
    the tolerance; if not, `message` says why. Fixed numerics estimate nothing: `error` is NaN.
    `theta` is per year of calendar time. `nodes` and `steps` are those of the finest solve.
    """

    price: float
    error: float
    converged: bool
    delta: Pair
    gamma: tuple[Pair, Pair]
    theta: float
    backend: str
    nodes: tuple[int, int]
    steps: int
    message: str = ""
