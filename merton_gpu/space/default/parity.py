"""Taking the linear part out of a European call.

When returns are very dispersed, a call's value comes from prices far above the likely ones, and a
grid would have to resolve both. But a holding of either asset has a known price. With that taken
out, the rest is bounded as a put is, or grows only like the lesser of the two prices.
"""

from ...contracts.payoffs import MIN, SUM
from ...support.compiled import leaf
from .records import Terms

BOUNDED, LIKE_THE_LESSER, LIKE_EITHER = range(3)

DISPERSED = 0.25
"""The variance of a log-return from which this is done. Below, small prices keep more digits without."""


@leaf
def holdings(terms: Terms) -> tuple[float, float]:
    """The multiples of the two weighted prices that are taken out of the payoff."""
    if not terms.parity or terms.combine == MIN:
        return 0.0, 0.0
    return terms.sign * (terms.sign * terms.amount1 > 0), terms.sign * (terms.sign * terms.amount2 > 0)


@leaf
def growth_of_payoff(terms: Terms) -> int:
    """Of what is left of it."""
    if terms.sign * terms.amount1 <= 0 and terms.sign * terms.amount2 <= 0:
        return BOUNDED
    if terms.combine != MIN and not terms.parity:
        return LIKE_EITHER
    return BOUNDED if terms.combine == SUM and terms.amount1 * terms.amount2 >= 0 else LIKE_THE_LESSER
