"""The classes of contract, by what limits the smoothness of the value, and so the order at which errors fall."""

from enum import IntEnum

from ..contracts.contract import Contract
from ..space.default.tables import Layout, Parameters
from . import tuning


class Regularity(IntEnum):
    SMOOTH = 0
    """A European whose only kinks are its payoff's."""
    DATED = 1
    """A European with discontinuities or dividends on dates."""
    BARRIER = 2
    """A European with a continuous barrier."""
    CALLABLE = 3
    """A European that its issuer may call. Each call leaves a kink, which may lie within a cell of a level."""
    CALLABLE_ALIGNED = 4
    """The same with one asset that matters, so that nothing averages the kink over its places in a cell."""
    BERMUDAN = 5
    AMERICAN = 6
    ALIGNED = 7
    """An American at a spot whose exercise boundary lies nearly along a line of nodes, as on one asset."""
    RIDGE = 8
    """An American with a ridge on a line of nodes."""
    CROSSED_RIDGE = 9
    """An American with a ridge that crosses the nodes."""


def regularity_of(contract: Contract, own: Parameters, layout: Layout, has_ridge: bool) -> Regularity:
    if has_ridge:
        return Regularity.RIDGE if layout.has_ridge else Regularity.CROSSED_RIDGE
    fewest, most = sorted((layout.nodes1, layout.nodes2))
    is_aligned = fewest <= tuning.SQUARE_ASPECT * most or 0 in contract.option.weights
    if own.american:
        is_aligned |= own.strike == 0 and abs(layout.shear - 1) < tuning.SQUARE_ASPECT  # The boundary has s₁ ∝ s₂.
        return Regularity.ALIGNED if is_aligned and not contract.region else Regularity.AMERICAN
    if own.early:
        return Regularity.BERMUDAN
    if contract.own_claim.has_caps:
        return Regularity.CALLABLE_ALIGNED if is_aligned or not all(contract.matters) else Regularity.CALLABLE
    if layout.has_barriers or layout.has_inner_barriers:
        return Regularity.BARRIER
    return Regularity.DATED if own.unsheared or not own.closed_form else Regularity.SMOOTH
