"""The classes of contract, by what limits the smoothness of the value, and so the order at which errors fall."""

from enum import IntEnum

from ..contracts.contract import Contract
from ..space.default.tables import Layout, Parameters
from . import tuning


class Regularity(IntEnum):
    SMOOTH = 0
    """A European whose only kinks are its payoff's."""
    DATED = 1
    """A European with discontinuities, dividends or an issuer's calls on dates."""
    BARRIER = 2
    """A European with a continuous barrier."""
    BERMUDAN = 3
    AMERICAN = 4
    ALIGNED = 5
    """An American at a spot whose exercise boundary lies nearly along a line of nodes, as on one asset."""
    RIDGE = 6
    """An American with a ridge on a line of nodes."""
    CROSSED_RIDGE = 7
    """An American with a ridge that crosses the nodes."""


def regularity_of(contract: Contract, own: Parameters, layout: Layout, has_ridge: bool) -> Regularity:
    if has_ridge:
        return Regularity.RIDGE if layout.has_ridge else Regularity.CROSSED_RIDGE
    if own.american:
        fewest, most = sorted((layout.nodes1, layout.nodes2))
        is_aligned = fewest <= tuning.SQUARE_ASPECT * most or 0 in contract.option.weights
        is_aligned |= own.strike == 0 and abs(layout.shear - 1) < tuning.SQUARE_ASPECT  # The boundary has s₁ ∝ s₂.
        return Regularity.ALIGNED if is_aligned and not contract.region else Regularity.AMERICAN
    if own.early:
        return Regularity.BERMUDAN
    if layout.has_barriers or layout.has_inner_barriers:
        return Regularity.BARRIER
    return Regularity.DATED if own.unsheared or not own.closed_form else Regularity.SMOOTH
