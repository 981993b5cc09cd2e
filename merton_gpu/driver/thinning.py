"""The `Pair` for a claim that is watched every day: its dates are thinned to Δ apart, and to two or three times that.

The error is of order Δ^(3/2), so the two give a correction.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..contracts.contract import Contract
from ..contracts.thinning import Level, Watch, watch_of
from ..curve import accrued
from ..local_vol import LocalVol
from ..model import dividends_within, mean_jump_return
from . import estimate
from .pairs import Pair

_ORDER = 1.5
_FIRST_FLOOR, _LARGEST_FLOOR = 0.1, 0.35
"""Of the tolerance: what the first Δ leaves to the error that the correction may miss; and the most for all such."""
_FEWEST_THINNED = 3.5
"""True dates for each that is kept. With fewer, two solves cost what the one does."""
_FEWEST_COARSE_DATES = 4
_CLEAR_OF_LEVEL = 2.5
"""In deviations of the coarser interval: the least distance of the spot."""
_MOST_DRIFT, _MOST_JUMPS = 0.3, 0.4
"""In that interval; the first in its deviations."""
_ACROSS_LEVEL = -1.0, 0.0, 1.0, 2.0
_MOST_BEND = 0.06
"""Of a local volatility there: the second differences of ln σ, at steps of half a deviation."""


@dataclass(frozen=True, kw_only=True)
class _FewerDates(Pair):
    watch: Watch

    def with_spacing(self, spacing: float) -> Pair | None:
        return _pair(self.watch, self.tol, spacing)


def with_fewer_dates(part: Contract, tol: float) -> Pair | None:
    interval = part.option.maturity * (_FIRST_FLOOR * tol / (estimate.FACTORS.thinning * part.scale)) ** (1 / _ORDER)
    watch = watch_of(part, interval / _FEWEST_THINNED)
    return _pair(watch, tol, interval) if watch else None


def _pair(watch: Watch, tol: float, interval: float) -> Pair | None:
    least, span = _FEWEST_THINNED * watch.spacing.interval, watch.span
    if interval < least or not (longest := min(_longest_interval(watch, own, 3 * interval) for own in watch.levels)):
        return None
    fewer = max(math.ceil(span / longest - 0.1), 1)
    count = max(round(span / interval), 2 * fewer)
    if span / count < least or (floor := _floor(watch, span / count)) > _LARGEST_FLOOR * tol:
        return None
    if not ((few := watch.dates(span / fewer)) and (many := watch.dates(span / count))):
        return None
    coarse, fine = watch.thinned(few), watch.thinned(many)
    of_daily, of_fine, of_coarse = (own.interval**_ORDER for own in (watch.spacing, fine, coarse))
    correction = (of_fine - of_daily) / (of_coarse - of_fine)
    return _FewerDates(
        part=watch.contract,
        tol=tol,
        fine=fine.contract,
        coarse=coarse.contract,
        spacing=fine.interval,
        order=_ORDER,
        correction=correction,
        doubt=estimate.FACTORS.discontinuous * correction,
        floor=floor,
        # The adjoint holds the levels still, where they move with σ. That error is in proportion to their shift.
        correction_of_derivatives=fine.shift / (coarse.shift - fine.shift),
        watch=watch,
    )


def _longest_interval(watch: Watch, level: Level, longest: float) -> float:
    """Up to the one given, for which the value and the density are smooth across the level. It is zero if none is."""
    contract, asset = watch.contract, level.asset
    model, maturity = contract.model_near_spot, contract.option.maturity
    longest = min(longest, maturity / _FEWEST_COARSE_DATES, _MOST_JUMPS / (model.jump_intensity + 1e-300))
    edges = np.linspace(0, maturity, 1 + round(maturity / longest))
    sigmas = watch.volatilities(level, edges, 0.0)
    paid = sum(amount for _, amount in dividends_within(model, asset, longest)) * (level.inwards > 0)
    spots = [contract.spot[asset]] if contract.points is None else contract.points[:, asset]
    nearest = min(spots) if level.inwards > 0 else max(spots)
    if not (sigmas.min() > 0 and nearest > paid):
        return 0.0
    early = max(sigmas[0], math.sqrt(accrued(model.sigma[asset], longest, 2) / longest))
    distance = max(level.inwards * math.log((nearest - paid) / level.price), 0.0) / early
    growth = float(accrued(model.rate, maturity) - accrued(model.dividend[asset], maturity)) / maturity
    drift = abs(growth - model.jump_intensity * mean_jump_return(model, asset)) / sigmas.min() + sigmas.max() / 2
    longest = min(longest, (distance / _CLEAR_OF_LEVEL) ** 2, (_MOST_DRIFT / drift) ** 2)
    longest = min(longest, watch.interval_to_next(level, sigmas.max()))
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
