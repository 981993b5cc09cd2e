"""The ten payoffs, each (sign · (combine(a₁s₁, a₂s₂) − K))⁺."""

from typing import NamedTuple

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
}
