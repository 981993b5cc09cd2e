"""Taking the linear part out of a European call.

When returns are very dispersed, a call's value comes from prices far above the likely ones, and a
grid would have to resolve both. But a holding of either asset has a known price. With that taken
out, the rest is bounded as a put is, or grows only like the lesser of the two prices.
"""

from ...contracts.payoffs import MIN, SUM
from ...support.compiled import leaf
from .tables import Asset, Parameters

BOUNDED, LIKE_THE_LESSER, LIKE_EITHER = range(3)

DISPERSED = 0.25
"""The variance of a log-return from which this is done. Below, small prices keep more digits without."""


def holding_of(model: Parameters, asset: Asset) -> float:
    """The multiple of its weighted price that is taken out of the payoff."""
    return model.sign if model.parity and model.combine != MIN and model.sign * asset.amount > 0 else 0.0


holding = leaf(holding_of)


@leaf
def growth_of_payoff(model: Parameters) -> int:
    """Of what is left of it."""
    rising = falling = False
    for asset in model.assets:
        rising, falling = rising or model.sign * asset.amount > 0, falling or model.sign * asset.amount < 0
    if model.digital or not rising:
        return BOUNDED
    if model.combine != MIN and not model.parity:
        return LIKE_EITHER
    return BOUNDED if model.combine == SUM and not falling else LIKE_THE_LESSER
