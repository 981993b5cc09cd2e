"""The `Pair` for a claim with many states: it is solved with a few, and with fewer than half of those."""

import math
from dataclasses import dataclass, replace

from ..contracts.contract import Contract
from . import estimate
from .pairs import Pair

_ORDER = 3.0
_FIRST_FLOOR = 0.15
"""Of the tolerance."""
_COARSER = 2.5
_FEWEST_GAPS = 3, 6
"""Of the coarse claim and of the fine."""
_LEAST_SAVING = 2.0
"""In states. With less, two solves cost what the one does."""


@dataclass(frozen=True, kw_only=True)
class _FewerStates(Pair):
    def with_spacing(self, spacing: float) -> Pair | None:
        return _pair(self.part, self.tol, spacing)


def with_fewer_states(part: Contract, tol: float) -> Pair | None:
    return _pair(part, tol, (_FIRST_FLOOR * tol / (estimate.FACTORS.states * part.scale)) ** (1 / _ORDER))


def _pair(part: Contract, tol: float, spacing: float) -> Pair | None:
    states = part.own_claim.states
    if not (states and states.extent > 0):
        return None
    gaps = max(math.ceil(states.extent / spacing), _FEWEST_GAPS[1])
    if _LEAST_SAVING * (gaps + 1) > states.number:
        return None
    fewer = max(round(gaps / _COARSER), _FEWEST_GAPS[0])
    return _FewerStates(
        part=part,
        tol=tol,
        fine=replace(part, claim=states.with_fewer(gaps + 1)),
        coarse=replace(part, claim=states.with_fewer(fewer + 1)),
        spacing=states.extent / gaps,
        order=_ORDER,
        doubt=estimate.FACTORS.oscillating / ((gaps / fewer) ** _ORDER - 1),
        floor=estimate.FACTORS.states * part.scale * (states.extent / gaps) ** _ORDER,
    )
