"""Solving a part that is watched every day on fewer dates, with the error of that in its estimate.

It is solved with dates that are Δ apart, and with dates two or three times as far apart. The error is of order
Δ^(3/2), so the two give a correction. If that is too large the dates are thinned less, and at last not at all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..contracts.contract import Contract
from ..contracts.thinning import Level, Thinned, Watch, watch_of
from ..curve import accrued
from ..local_vol import LocalVol
from ..model import dividends_within, mean_jump_return
from ..quote import ErrorBudget
from ..space.sampling import PRICE
from . import estimate, greeks
from .routes import Progress, Settings, solve_all
from .solved import Solved

_ORDER = 1.5
_FINE_SHARE, _COARSE_SHARE = 0.6, 0.15
"""Of the tolerance, for the grids of the two. They seldom use it all."""
_FIRST_FLOOR, _LARGEST_FLOOR = 0.1, 0.35
"""Of the tolerance: what the first Δ leaves to the error that the correction may miss; and the most for all such."""
_FEWEST_THINNED = 3.5
"""True dates for each that is kept. With fewer, two solves cost what the one does."""
_FEWEST_COARSE_DATES = 4
_CLEAR_OF_LEVEL = 2.5
"""In deviations of the coarser interval: the least distance of the spot."""
_MOST_DRIFT, _MOST_JUMPS = 0.3, 0.4
"""In that interval; the first in its deviations."""
_ACROSS_LEVEL = -2.0, 0.0, 2.0, 4.0
_MOST_BEND = 0.06
"""Of a local volatility there: the second differences of ln σ, at steps of one deviation."""


@dataclass
class _Pair:
    watch: Watch
    tol: float
    coarse: Thinned
    fine: Thinned

    @property
    def weight(self) -> float:
        """Of the difference between the two, in the correction."""
        daily, fine, coarse = (own.interval**_ORDER for own in (self.watch.spacing, self.fine, self.coarse))
        return (fine - daily) / (coarse - fine)

    def contracts(self) -> list[Contract]:
        shares = (self.fine, _FINE_SHARE / (1 + self.weight)), (self.coarse, _COARSE_SHARE / self.weight)
        return [replace(own.contract, share=min(share, 1.0) * own.contract.share) for own, share in shares]


def solve_watched(contracts: Sequence[Contract], settings: Settings, progress: Progress | None) -> list[Solved]:
    """As `solve_all`, at a spot. Fixed numerics keep every date."""
    is_refined = settings.method.nodes is None and settings.method.s_max is None
    watches = {index: own for index, own in enumerate(map(watch_of, contracts if is_refined else ())) if own}
    pairs = {index: _first_pair(own, own.contract.tolerance(settings.tol)) for index, own in watches.items()}
    if not any(pairs.values()):
        return solve_all(contracts, settings, progress)
    solved, waiting = dict[int, Solved](), list(range(len(contracts)))
    while waiting:
        asked = [pair.contracts() if (pair := pairs.get(index)) else [contracts[index]] for index in waiting]
        parts, share = [part for own in asked for part in own], 0.0 if solved else len(asked) / sum(map(len, asked))
        results = iter(solve_all(parts, settings, progress and partial(_report, progress, share)))
        left = []
        for index, own in zip(waiting, asked, strict=True):
            found = [next(results) for _ in own]
            solved[index] = _corrected(pair, own, *found) if (pair := pairs.get(index)) else found[0]
            if pair and not solved[index].error <= pair.tol:
                pairs[index] = _finer_pair(pair, solved[index])
                left.append(index)
        waiting = left
    return [solved[index] for index in range(len(contracts))]


def _report(progress: Progress, share: float, done: float) -> None:
    progress(share * done)


def _first_pair(watch: Watch, tol: float) -> _Pair | None:
    contract = watch.contract
    share_of_life = (_FIRST_FLOOR * tol / (estimate.FACTORS.thinning * contract.scale)) ** (1 / _ORDER)
    return _pair(watch, tol, share_of_life * contract.option.maturity)


def _finer_pair(pair: _Pair, solved: Solved) -> _Pair | None:
    assert solved.budget
    excess = solved.budget.time / ((1 - _FINE_SHARE - _COARSE_SHARE) * pair.tol)
    if solved.stop_reason or not excess < math.inf:
        return None
    return _pair(pair.watch, pair.tol, pair.fine.interval / max(excess ** (1 / _ORDER), 1.5))


def _pair(watch: Watch, tol: float, interval: float) -> _Pair | None:
    """With the finer dates about so far apart, or closer; if that would pay and can be trusted."""
    least, span = _FEWEST_THINNED * watch.spacing.interval, watch.span
    if interval < least or not (longest := min(_longest_interval(watch, own, 3 * interval) for own in watch.levels)):
        return None
    coarse = math.ceil(span / longest - 0.1)
    fine = max(round(span / interval), 2 * coarse)
    if span / fine < least or _floor(watch, span / fine) > _LARGEST_FLOOR * tol:
        return None
    few, many = watch.dates(span / coarse), watch.dates(span / fine)
    return _Pair(watch, tol, watch.thinned(few), watch.thinned(many)) if few and many else None


def _longest_interval(watch: Watch, level: Level, longest: float) -> float:
    """Up to the one given, for which the value and the density are smooth across the level. It is zero if none is."""
    contract, asset = watch.contract, level.asset
    model, maturity = contract.model_near_spot, contract.option.maturity
    longest = min(longest, maturity / _FEWEST_COARSE_DATES, _MOST_JUMPS / (model.jump_intensity + 1e-300))
    edges = np.linspace(0, maturity, 1 + round(maturity / longest))
    sigmas = watch.volatilities(level, edges, 0.0)
    paid = sum(amount for _, amount in dividends_within(model, asset, longest)) * (level.inwards > 0)
    if not (sigmas.min() > 0 and contract.spot[asset] > paid):
        return 0.0
    early = max(sigmas[0], math.sqrt(accrued(model.sigma[asset], longest, 2) / longest))
    distance = max(level.inwards * math.log((contract.spot[asset] - paid) / level.price), 0.0) / early
    growth = float(accrued(model.rate, maturity) - accrued(model.dividend[asset], maturity)) / maturity
    drift = abs(growth - model.jump_intensity * mean_jump_return(model, asset)) / sigmas.min() + sigmas.max() / 2
    longest = min(longest, (distance / _CLEAR_OF_LEVEL) ** 2, (_MOST_DRIFT / drift) ** 2)
    if isinstance(contract.model.sigma[asset], LocalVol):
        across = np.log([watch.volatilities(level, edges, own * math.sqrt(longest)) for own in _ACROSS_LEVEL])
        return longest * (np.abs(np.diff(across, 2, axis=0)).max(axis=0).mean() < _MOST_BEND)
    return longest


def _floor(watch: Watch, interval: float) -> float:
    """The error that the correction may miss: where its terms cancel, from uneven days, and from cash dividends.

    A level that is off by ε for the time t moves the price by about scale · εt / (σ T^(3/2)).
    """
    contract, factors = watch.contract, estimate.FACTORS
    model, maturity, squares = contract.model, contract.option.maturity, 0.0
    for level in watch.levels:
        if paid := dividends_within(model, level.asset, maturity):
            (sigma,) = watch.volatilities(level, np.array([0.0, maturity]), 0.0)
            squares += sum((amount / (level.price * sigma)) ** 2 for _, amount in paid)
    misplaced = factors.uneven_days * (watch.spacing.unevenness + squares * math.sqrt(interval))
    return contract.scale * (factors.thinning * interval**_ORDER + misplaced) / maturity**_ORDER


def _corrected(pair: _Pair, contracts: Sequence[Contract], fine: Solved, coarse: Solved) -> Solved:
    if fine.values is None or coarse.values is None or not (fine.budget and coarse.budget):
        return replace(fine, error=math.inf, budget=ErrorBudget(time=math.inf))
    weight, part = pair.weight, pair.watch.contract
    corrections = weight * np.subtract(fine.values, coarse.values)
    left = estimate.FACTORS.discontinuous * np.abs(corrections)
    left[PRICE] += _floor(pair.watch, pair.fine.interval)
    budget = ErrorBudget(
        *[(1 + weight) * own + weight * other for own, other in zip(fine.budget, coarse.budget, strict=True)]
    )
    budget = budget._replace(time=budget.time + float(left[PRICE]))
    values = (fine.values + corrections).tolist()
    errors = ((1 + weight) * np.array(fine.greek_errors) + weight * np.array(coarse.greek_errors) + left).tolist()
    # The adjoint holds the levels still, where they move with σ. That error is in proportion to their shift.
    by_shift = pair.fine.shift / (pair.coarse.shift - pair.fine.shift)
    return replace(
        fine,
        values=values,
        error=sum(budget),
        budget=budget,
        stop_reason="" if sum(budget) <= pair.tol else fine.stop_reason or coarse.stop_reason,
        greek_errors=errors,
        doubts=greeks.doubts_of(values, errors, part, pair.tol / part.share),
        terms=((1 + by_shift, contracts[0], fine), (-by_shift, contracts[1], coarse)),
    )
