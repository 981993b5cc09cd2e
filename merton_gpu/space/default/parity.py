"""Taking the linear part out of a European call.

When returns are very dispersed, a call's value comes from prices far above the likely ones, and a
grid would have to resolve both. But a holding of either asset has a known price. With that taken
out, the rest is bounded as a put is, or grows only like the lesser of the two prices.
"""

from ...contracts.payoffs import MIN, SUM
from ...support.compiled import leaf
from .tables import Parameters

BOUNDED, LIKE_THE_LESSER, LIKE_EITHER = range(3)

DISPERSED = 0.25
"""The variance of a log-return from which this is done. Below, small prices keep more digits without."""


def holdings_of(own: Parameters) -> tuple[float, float]:
    """The multiples of the two weighted prices that are taken out of the payoff."""
    if not own.parity or own.combine == MIN:
        return 0.0, 0.0
    return own.sign * (own.sign * own.amount1 > 0), own.sign * (own.sign * own.amount2 > 0)


holdings = leaf(holdings_of)


@leaf
def growth_of_payoff(own: Parameters) -> int:
    """Of what is left of it."""
    if own.digital or (own.sign * own.amount1 <= 0 and own.sign * own.amount2 <= 0):
        return BOUNDED
    if own.combine != MIN and not own.parity:
        return LIKE_EITHER
    return BOUNDED if own.combine == SUM and own.amount1 * own.amount2 >= 0 else LIKE_THE_LESSER
