"""One price, with its Greeks and what was run to get it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .support.axes import pairs_of
from .support.notebooks import Columns, Tabular
from .support.pickles import with_later_fields


class ErrorBudget(NamedTuple):
    """Where a price's estimated error comes from. The entries add up to it."""

    space: float = 0.0
    """The grid's cells."""
    time: float = 0.0
    """The steps; and daily dates or states of memory, where fewer stand for them."""
    truncation: float = 0.0
    """The domain's edges."""
    jumps: float = 0.0
    """The mesh or the quadrature of the jump integral."""
    exercise: float = 0.0
    """The splitting of American exercise from the steps."""
    rounding: float = 0.0

    def times(self, factor: float) -> "ErrorBudget":
        return ErrorBudget(*[factor * own for own in self])


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Quote(Tabular):
    """A price at one spot, in host floats.

    `error` is the estimated absolute error of `price`, and `budget` has its parts. Fixed numerics estimate nothing:
    `error` is NaN. The Greeks have estimated errors too, each the largest over its entries.
    `theta` is per year of calendar time. `method`, `nodes` and `steps` are those of the finest solve.

    It has `converged` if the price is within the tolerance and each Greek within its allowance. Otherwise `shortfall`
    says why the price is not, and `doubts` has those of "delta", "gamma" and "theta" that are not. `message` says both.
    """

    price: float
    error: float
    converged: bool
    delta: tuple[float, ...]
    gamma: tuple[tuple[float, ...], ...]
    theta: float
    backend: str
    nodes: tuple[int, ...]
    steps: int
    message: str = ""
    delta_error: float = math.nan
    gamma_error: float = math.nan
    theta_error: float = math.nan
    budget: ErrorBudget | None = None
    method: str = field(default="", compare=False)
    shortfall: str = field(default="", compare=False)
    doubts: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        error = "" if math.isnan(self.error) else f" ± {self.error:.1g}"
        return f"<Quote {self.price:.7g}{error}{in_words(self)}>"

    def _columns(self) -> Columns:
        numbers = {"price": self.price, "error": self.error} | {
            f"delta{k + 1}": own for k, own in enumerate(self.delta)
        }
        numbers |= {f"gamma{k + 1}{m + 1}": self.gamma[k][m] for k, m in pairs_of(len(self.delta))} | {
            "theta": self.theta
        }
        return {name: [own] for name, own in (numbers | {"converged": self.converged}).items()}


def in_words(result: Any) -> str:
    """What was run for a quote or a surface, and whether to heed its message."""
    grid = f" on {' × '.join(map(str, result.nodes))} nodes" * bool(result.steps)
    ran = f" by {result.method}" * bool(result.method) + grid + f", {result.backend}" * bool(grid)
    return ran + caution(result)


def caution(result: Any) -> str:
    return ", NOT CONVERGED" if not result.converged else ", see .message" * bool(result.message)
