"""The price's derivatives by a product's probes, all of which one adjoint gives."""

from collections.abc import Callable, Sequence

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part
from .adjoints import first_levels, refine
from .gradient import zero_gradient
from .judging import MOST_LEVELS
from .routes import Settings, solve_all
from .thinning import with_fewer_dates

_SHARE_OF_THINNING = 0.25
_SHARE_WITH_CHOICES = 0.02
"""Of the tolerance, for the price whose levels the adjoint starts from. A chance steps where a choice changes, and the
price only bends there."""


def by_probes(
    contract: Contract,
    whole: Sequence[Part],
    count: int,
    read: Callable[[np.ndarray], np.ndarray],
    tol: float,
    settings: Settings,
) -> tuple[np.ndarray, str]:
    """What the linear function `read` makes of so many derivatives of the `whole`, to within `tol`; and why that may be
    off, if it may."""
    terms = list[tuple[float, Contract]]()
    for amount, _, part, *_ in whole:
        if part and part.own_claim.probes:
            pair = with_fewer_dates(part, _SHARE_OF_THINNING * tol * contract.scale)
            shares = ((1 + pair.correction, pair.fine), (-pair.correction, pair.coarse)) if pair else ((1.0, part),)
            terms += [(amount * share, own) for share, own in shares]
    parts, nothing = [own for _, own in terms], read(np.zeros(count))
    has_choices = any(own.own_claim.has_choices for own in parts)
    settings = settings.for_price(tol * contract.scale * (_SHARE_WITH_CHOICES if has_choices else 1.0))
    levels = first_levels(list(zip(parts, solve_all(parts, settings), strict=True)), settings)
    for own in levels:
        own.most = MOST_LEVELS

    def of_row(term: tuple[float, Contract], row: np.ndarray) -> np.ndarray:
        own = row[len(zero_gradient(term[1].model)) :]
        return term[0] * read(np.pad(own, (0, count - len(own))))

    while True:
        pairs = list(zip(terms, levels, strict=True))
        errors = [sum((abs(of_row(term, row)) for row in own.found.changes), nothing) for term, own in pairs]
        worst = np.argmax(total := sum(errors, nothing))
        able = [(each[worst], own) for each, own in zip(errors, levels, strict=True) if own.can_refine and each[worst]]
        if total[worst] <= tol or not able:
            break
        refine([max(able, key=lambda own: own[0])[1]], settings)
    found = sum((of_row(term, own.found.gradient) for term, own in pairs), nothing)
    missed = "" if total[worst] <= tol else f"they may be off by {total[worst]:.2g}, where {tol:.2g} is allowed"
    return found, next((own.found.message for own in levels if own.found.message), missed)
