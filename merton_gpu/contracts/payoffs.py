"""The payoffs, each (sign · (combine(a₁s₁, a₂s₂) − K))⁺."""

from typing import Any, NamedTuple

import numpy as np

SUM, MIN, MAX = 0, 1, 2


class Payoff(NamedTuple):
    combine: int
    sign: int
    factors: tuple[float, float] = (1.0, 1.0)
    """Times the option's weights, these give a₁ and a₂."""


PAYOFFS = {
    "call-on-min": Payoff(MIN, +1),
    "put-on-min": Payoff(MIN, -1),
    "call-on-max": Payoff(MAX, +1),
    "put-on-max": Payoff(MAX, -1),
    "call-on-average": Payoff(SUM, +1, (0.5, 0.5)),
    "put-on-average": Payoff(SUM, -1, (0.5, 0.5)),
    "basket-call": Payoff(SUM, +1),
    "basket-put": Payoff(SUM, -1),
    "spread-call": Payoff(SUM, +1, (1.0, -1.0)),
    "spread-put": Payoff(SUM, -1, (1.0, -1.0)),
    "call": Payoff(SUM, +1),
    "put": Payoff(SUM, -1),
}
ON_ONE_ASSET = "call", "put"
"""Their second weight is zero."""
ON_TWO_ASSETS = tuple(name for name in PAYOFFS if name not in ON_ONE_ASSET)


def mix_of(combine: int, sign: float) -> tuple[float, float]:
    """The (total, lesser) for which sign · combine(a, b) = total · (a + b) + lesser · min(a, b)."""
    return 0.0 if combine == MIN else sign, sign if combine == MIN else -sign if combine == MAX else 0.0


class Payout(NamedTuple):
    """A payoff with its numbers. A digital one pays 1 wherever the other would pay anything."""

    combine: int
    sign: int
    a1: float
    a2: float
    strike: float
    is_digital: bool = False

    @property
    def is_concave(self) -> bool:
        """Whether it has a ridge where the two weighted prices are equal."""
        return self.combine == (MIN if self.sign > 0 else MAX) and self.a1 > 0 and self.a2 > 0

    def value(self, s1: Any, s2: Any) -> Any:
        """Broadcasts."""
        combine = np.add if self.combine == SUM else np.minimum if self.combine == MIN else np.maximum
        gain = self.sign * (combine(self.a1 * s1, self.a2 * s2) - self.strike)
        return (gain > 0) + 0.0 if self.is_digital else np.maximum(gain, 0.0) + 0.0

    def delta(self, s1: Any, s2: Any) -> tuple[Any, Any]:
        """On a kink, the mean of its two sides."""
        first, second = self.a1 * s1, self.a2 * s2
        if self.combine == SUM:
            share1 = share2 = 1.0
        else:
            share1 = np.heaviside(second - first if self.combine == MIN else first - second, 0.5)
            share2 = 1.0 - share1
        level = share1 * first + share2 * second
        slope = self.sign * np.heaviside(self.sign * (level - self.strike), 0.5) * (not self.is_digital)
        return slope * share1 * self.a1 + 0.0, slope * share2 * self.a2 + 0.0

    def levels(self, asset: int) -> list[float]:
        """The prices of this asset at which it may bend or step whatever the other's is."""
        weight = (self.a1, self.a2)[asset]
        return [self.strike / weight] if weight else []
