"""The price's derivatives by a product's probes, all of which one adjoint gives."""

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import parts_of
from .adjoints import first_levels, refine
from .gradient import zero_gradient
from .routes import Settings, solve_all
from .thinning import with_fewer_dates

_SHARE_OF_THINNING = 0.25


def by_probes(contract: Contract, units: np.ndarray, tol: float, settings: Settings) -> tuple[np.ndarray, str]:
    """Each times its entry of the `units`, to within `tol`; and why they may be off, if they may."""
    settings, terms = settings.for_price(tol * contract.scale), list[tuple[float, Contract]]()
    for amount, _, part, *_ in parts_of(contract):
        if part and part.own_claim.probes:
            pair = with_fewer_dates(part, _SHARE_OF_THINNING * tol * contract.scale)
            shares = ((1 + pair.correction, pair.fine), (-pair.correction, pair.coarse)) if pair else ((1.0, part),)
            terms += [(amount * share, own) for share, own in shares]
    parts, first = [own for _, own in terms], len(zero_gradient(contract.model))
    levels = first_levels(list(zip(parts, solve_all(parts, settings), strict=True)), settings)

    def of_probes(row: np.ndarray) -> np.ndarray:
        return units * np.pad(row[first:], (0, first + len(units) - len(row)))

    while True:
        errors = [abs(amount) * of_probes(own.found.errors) for (amount, _), own in zip(terms, levels, strict=True)]
        worst = np.argmax(total := sum(errors, 0 * units))
        able = [(each[worst], own) for each, own in zip(errors, levels, strict=True) if own.can_refine and each[worst]]
        if total[worst] <= tol or not able:
            break
        refine([max(able, key=lambda own: own[0])[1]], settings)
    found = sum(
        (amount * of_probes(own.found.gradient) for (amount, _), own in zip(terms, levels, strict=True)), 0 * units
    )
    missed = "" if total[worst] <= tol else f"the chances may be off by {total[worst]:.2g}"
    return found, next((own.found.message for own in levels if own.found.message), missed)
