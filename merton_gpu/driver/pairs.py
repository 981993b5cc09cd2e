"""Solving a costly part as a pair of cheaper claims, whose difference shows how far the finer one is from it.

If that is too far, a finer pair follows, and at last the part itself. Fixed numerics always solve the part itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ..contracts.contract import Contract, Tolerance, wholes_of
from ..quote import ErrorBudget
from ..space.sampling import PRICE
from . import greeks
from .routes import Progress, Settings
from .solved import Solved

Solve = Callable[[Sequence[Contract], Settings, Progress | None], list[Solved]]

_FINE_SHARE, _COARSE_SHARE = 0.5, 0.25
"""Of the tolerance, for the grids of the two. They seldom use it all."""
_OWN_SHARE = 1 - _FINE_SHARE - _COARSE_SHARE
_LEAST_GAIN = 1.5
"""A finer pair has spacings that are at least so many times shorter."""


@dataclass(frozen=True, kw_only=True)
class Pair(ABC):
    """With d the value of the fine claim less that of the coarse, the part is worth the fine one plus `correction` · d.
    Beside the errors of the grids, that is off by at most `doubt` · |d| + `floor`."""

    part: Contract
    tol: float
    fine: Contract
    coarse: Contract
    spacing: float
    """That of the fine claim. Its error goes as this to the power `order`."""
    order: float
    correction: float = 0.0
    doubt: float
    floor: float
    correction_of_derivatives: float = 0.0

    @abstractmethod
    def with_spacing(self, spacing: float) -> "Pair | None":
        """Or a shorter one, if that would pay and can be trusted."""

    @property
    def _weight(self) -> float:
        """Of each grid's error in d."""
        return self.correction or self.doubt

    def claims(self) -> list[Contract]:
        part, weight, whole = self.part, self._weight, self.part.whole or object()
        shares = _FINE_SHARE / (1 + weight), min(_COARSE_SHARE / weight, 1.0)
        return [
            replace(
                claim,
                share=share * part.share,
                whole=whole,
                weight=own * part.weight,
                allowances=part.allowances_times(share),
            )
            for claim, share, own in zip((self.fine, self.coarse), shares, (1 + weight, weight), strict=True)
        ]

    def with_tolerance(self, factor: float) -> "Pair":
        return replace(self, part=replace(self.part, share=factor * self.part.share), tol=factor * self.tol)

    def joined(self, fine: Solved, coarse: Solved) -> Solved:
        if not (fine.budget and coarse.budget and fine.error + coarse.error < np.inf):
            return replace(fine, error=np.inf, stop_reason=fine.stop_reason or coarse.stop_reason)
        change, weight, on_fine = np.subtract(fine.values, coarse.values), self._weight, self.correction_of_derivatives
        values, left = (fine.values + self.correction * change).tolist(), self.doubt * np.abs(change)
        budget = ErrorBudget(*((1 + weight) * np.array(fine.budget) + weight * np.array(coarse.budget)).tolist())
        at_spot = self.part.points is None
        budget = budget._replace(time=budget.time + float(left[PRICE] if at_spot else left.max()) + self.floor)
        if at_spot:
            errors = (
                (1 + weight) * np.array(fine.greek_errors) + weight * np.array(coarse.greek_errors) + left
            ).tolist()
            fine = replace(fine, greek_errors=errors)
        sides = zip((1 + on_fine, -on_fine), self.claims(), (fine, coarse), strict=True)
        return replace(
            fine,
            values=values,
            error=sum(budget),
            budget=budget,
            stop_reason="" if sum(budget) <= self.tol else fine.stop_reason or coarse.stop_reason,
            terms=tuple(
                (amount * own, leaf, result)
                for amount, claim, solved in sides
                for own, leaf, result in (solved.terms or ((1.0, claim, solved),) if amount else ())
            ),
        )

    def finer(self, joined: Solved, fine: Solved, coarse: Solved) -> "Pair | None":
        """For one that is not good enough."""
        if joined.stop_reason or not joined.budget:
            return None
        excess = max(joined.budget.time / (_OWN_SHARE * self.tol), self._excess_in_greeks(fine, coarse))
        pair = self.with_spacing(self.spacing / max(excess ** (1 / self.order), _LEAST_GAIN))
        return replace(pair, part=self.part) if pair else None

    def is_good_enough(self, joined: Solved, fine: Solved, coarse: Solved) -> bool:
        if self.part.allowances is None or not joined.error <= self.tol:
            return joined.error <= self.tol
        excess = max(greeks.excesses_of(joined.greek_errors, self.part.allowances, self.part))
        return excess <= 1 or self._excess_in_greeks(fine, coarse) <= 1

    def _excess_in_greeks(self, fine: Solved, coarse: Solved) -> float:
        """Of the errors that the pair itself makes, over their share of the part's allowances."""
        if self.part.allowances is None:
            return 0.0
        left = (self.doubt * np.abs(np.subtract(fine.values, coarse.values))).tolist()
        return max(greeks.excesses_of(left, self.part.allowances_times(_OWN_SHARE), self.part))


def solve_in_pairs(
    first_pair: Callable[[Contract, float], Pair | None],
    solve: Solve,
    parts: Sequence[Contract],
    settings: Settings,
    progress: Progress | None,
) -> list[Solved]:
    """`first_pair` is given a part and its tolerance."""
    is_refined = settings.method.nodes is None and settings.method.s_max is None
    pairs = {
        k: first_pair(part, part.tolerance(settings.tol)) for k, part in enumerate(parts) if part.claim and is_refined
    }
    if not any(pairs.values()):
        return solve(parts, settings, progress)
    parts, solved, waiting = list(parts), dict[int, Solved](), list(range(len(parts)))
    while waiting:
        asked = [pair.claims() if (pair := pairs.get(index)) else [parts[index]] for index in waiting]
        claims = [claim for own in asked for claim in own]
        share = 0.0 if solved else len(parts) / len(claims)  # Later rounds report no progress, but can be interrupted.
        results = iter(solve(claims, settings, partial(_report, progress, share) if progress else None))
        found = {index: list(islice(results, len(own))) for index, own in zip(waiting, asked, strict=True)}
        for whole in () if solved else wholes_of(parts):
            _leave_rest_to_pairs(whole, parts, pairs, found, settings.tol)
        waiting = []
        for index, own in found.items():
            solved[index] = pair.joined(*own) if (pair := pairs.get(index)) else own[0]
            if pair and not pair.is_good_enough(solved[index], *own):
                parts[index], pairs[index] = pair.part, pair.finer(solved[index], *own)
                waiting.append(index)
    return [solved[index] for index in range(len(parts))]


def _leave_rest_to_pairs(
    whole: range,
    parts: Sequence[Contract],
    pairs: dict[int, Pair | None],
    found: dict[int, list[Solved]],
    tol: Tolerance,
) -> None:
    """The pairs of a product get its `tol` less the errors of its other parts, which may be above their shares."""
    paired = {index: pair for index in whole if (pair := pairs.get(index))}
    spare = sum(
        parts[index].weight * (parts[index].tolerance(tol) - found[index][0].error)
        for index in whole
        if index not in paired and not found[index][0].stop_reason
    )
    theirs = sum(pair.part.weight * pair.tol for pair in paired.values())
    pairs.update({index: pair.with_tolerance(1 + spare / theirs) for index, pair in paired.items()})


def _report(progress: Progress, share: float, done: float) -> None:
    progress(share * done)
