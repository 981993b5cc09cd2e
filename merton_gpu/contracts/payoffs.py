"""The payoffs, each (sign · (combine(a₁s₁, a₂s₂, …) − K))⁺."""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from ..support.axes import MOST_AXES, pairs_of

SUM, MIN, MAX = 0, 1, 2
_COMBINE = {SUM: np.add, MIN: np.minimum, MAX: np.maximum}


class Payoff(NamedTuple):
    """A digital one pays 1 wherever the other would pay anything."""

    combine: int
    sign: int
    weights: tuple[float, ...] = (1.0,) * MOST_AXES
    """The aₖ."""
    strike: float = 0.0
    is_digital: bool = False

    @property
    def is_concave(self) -> bool:
        """Whether it has a ridge where weighted prices are equal."""
        return self.combine == (MIN if self.sign > 0 else MAX) and min(self.weights) > 0

    def value(self, *prices: Any) -> Any:
        """Broadcasts."""
        gain = self.sign * (reduce(_COMBINE[self.combine], map(mul, self.weights, prices)) - self.strike)
        return (gain > 0) + 0.0 if self.is_digital else np.maximum(gain, 0.0) + 0.0

    def delta(self, *prices: Any) -> tuple[Any, ...]:
        """On a kink, the mean of its sides."""
        weighted = list(map(mul, self.weights, prices))
        level = reduce(_COMBINE[self.combine], weighted)
        slope = self.sign * np.heaviside(self.sign * (level - self.strike), 0.5) * (not self.is_digital)
        if self.combine == SUM:
            return tuple(slope * weight + 0.0 for weight in self.weights)
        ties = sum(1.0 * (price == level) for price in weighted)
        return tuple(slope * (price == level) / ties * a + 0.0 for price, a in zip(weighted, self.weights, strict=True))

    def derivatives(self, *prices: Any) -> tuple[Any, ...]:
        """The deltas, and then the gammas."""
        return *self.delta(*prices), *[0.0] * len(pairs_of(len(prices)))

    def levels(self, asset: int) -> list[float]:
        """The prices of this asset at which it may bend or step whatever the others are."""
        return [self.strike / self.weights[asset]] if self.weights[asset] else []


_SPREAD = 1.0, -1.0, -1.0

PAYOFFS = {
    "call-on-min": Payoff(MIN, +1),
    "put-on-min": Payoff(MIN, -1),
    "call-on-max": Payoff(MAX, +1),
    "put-on-max": Payoff(MAX, -1),
    "call-on-average": Payoff(SUM, +1),
    "put-on-average": Payoff(SUM, -1),
    "basket-call": Payoff(SUM, +1),
    "basket-put": Payoff(SUM, -1),
    "spread-call": Payoff(SUM, +1, _SPREAD),
    "spread-put": Payoff(SUM, -1, _SPREAD),
    "call": Payoff(SUM, +1),
    "put": Payoff(SUM, -1),
}
"""An option multiplies the weights by its own, and gives the strike."""
AVERAGES = "call-on-average", "put-on-average"
"""They divide by the number of assets too."""
ON_ONE_ASSET = "call", "put"
"""Only their first weight counts."""
ON_SEVERAL_ASSETS = tuple(name for name in PAYOFFS if name not in ON_ONE_ASSET)


def mix_of(combine: int, sign: float) -> tuple[float, float]:
    """The (total, lesser) for which sign · combine(a, b) = total · (a + b) + lesser · min(a, b)."""
    return 0.0 if combine == MIN else sign, sign if combine == MIN else -sign if combine == MAX else 0.0


class Payout:
    """What a surface that an earlier version pickled may hold in place of a `Payoff`."""

    def __new__(cls, combine: int, sign: int, a1: float, a2: float, strike: float, is_digital: bool) -> Any:
        return Payoff(combine, sign, (a1, a2), strike, is_digital)
