"""The price's gradient: by each of `INPUTS`, then by each value of each volatility, and then by any probes.

An input changes only the operator, since the grid and its frame are held. With Λ = λT, and κ the mean jump in a price,

    L v = ½ Σ ρₖₗσₖσₗ sₖsₗ∂ₖₗ v + Σ (r − qₖ − quantoₖ σₖ − λκₖ) sₖ∂ₖ v − r v + J v,      J v = Λ (E v(s eʸ) − v).

A normal law's mean and covariance move E v as its first and half its second derivatives in ln s do (Price's theorem).
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..curve import Curve, forward_weights
from ..local_vol import LocalVol, by_values, row_at
from ..model import INPUTS, Merton, Quoted, averaged, mean_jump_return, mean_volatilities, pillars_within
from ..planning.inputs import interval_times
from ..planning.job import Jobs
from ..space.default.moments import Moments
from ..space.default.parity import holding_of
from ..space.default.tables import Parameters
from ..support.axes import pairs_of, unlike_pairs_of
from ..support.correlations import Correlation, matrix_of

SIGMA = 0


def place_of(model: Merton, name: str) -> int:
    """Of the first derivative by that field."""
    return [own for own, _ in INPUTS[model.assets]].index(name)


def values_of(sigma: Quoted) -> np.ndarray:
    """A table's are row by row."""
    return np.hstack(sigma.values if isinstance(sigma, Curve | LocalVol) else [sigma])


def count_of(sigma: Quoted) -> int:
    return sum(map(len, sigma.values)) if isinstance(sigma, LocalVol) else len(getattr(sigma, "values", [sigma]))


def spans_of(model: Merton) -> list[slice]:
    """Where each volatility's values are in a gradient."""
    return [slice(*own) for own in pairwise(accumulate(map(count_of, model.sigma), initial=len(INPUTS[model.assets])))]


def zero_gradient(model: Merton) -> np.ndarray:
    return np.zeros(spans_of(model)[-1].stop)


def _symmetric(gammas: np.ndarray, axes: int) -> np.ndarray:
    """With the last axis, which lists the `PAIRS`, made into two that come first."""
    matrix = np.empty((axes, axes, *gammas.shape[:-1]))
    for pair, (k, m) in enumerate(pairs_of(axes)):
        matrix[k, m] = matrix[m, k] = gammas[..., pair]
    return matrix


def _between(correlation: Correlation, axes: int) -> np.ndarray:
    """The matrix without its diagonal."""
    return matrix_of(correlation)[:axes, :axes] - np.eye(axes)


class _Forwards(NamedTuple):
    """A derivative by a volatility between each of the `times` and the next: one part by σ², and one by σ."""

    times: Sequence[float]
    by_variance: np.ndarray
    by_deviation: np.ndarray

    def by_values(self, sigma: float | Curve) -> np.ndarray:
        """Where a curve's forward volatility is zero, the second part has no derivative and is left out."""
        if not isinstance(sigma, Curve):
            return np.array([2 * sigma * self.by_variance.sum() + self.by_deviation.sum()])
        weights, values = forward_weights(sigma, self.times), np.array(sigma.values)
        twice = 2 * np.sqrt((weights @ values**2).clip(0))
        return 2 * values * ((self.by_variance + self.by_deviation / np.where(twice, twice, math.inf)) @ weights)


def gradient_of(jobs: Jobs, job: int, scaled: Parameters, moments: Moments) -> np.ndarray:
    contract, specification = jobs.contracts[job], jobs.tables.specification
    model, maturity, times = contract.model, contract.option.maturity, interval_times(jobs.dates_of(job))
    axes, order = model.assets, slice(1, None, -1) if scaled.swapped else slice(model.assets)
    rows = slice(*specification.contents["intervals"][job].tolist())
    intervals = specification.intervals[rows] if rows.stop > rows.start else specification.parameters[job : job + 1]
    by_interval, assets = intervals["assets"][len(times) - 2 :: -1, order].T, scaled.assets[order]
    sigmas, moves = by_interval["deviation"] / math.sqrt(maturity), np.array([bool(asset.moves) for asset in assets])
    gammas = maturity * _symmetric(moments.gammas[::-1], axes)[order, order]
    deltas, by_volatilities = maturity * (moments.deltas[::-1, order] * moves).T, []
    for k, (sigma, between) in enumerate(zip(model.sigma, _between(model.rho, axes), strict=True)):
        if not moves[k]:
            by_volatilities.append(np.zeros(count_of(sigma)))
        elif isinstance(sigma, LocalVol):
            rows_of_table = [row_at(sigma, (start + end) / 2) for start, end in pairwise(times)]
            by_cubics = [moments.by_cubics[slice(*span)] for span in by_interval["cubics"][k].tolist()]
            by_volatilities.append(by_values(sigma, rows_of_table, by_cubics))
        else:
            by_deviation = between @ (sigmas * gammas[k]) - model.quanto[k] * deltas[k]
            by_volatilities.append(_Forwards(times, gammas[k, k] / 2, by_deviation).by_values(sigma))
    held = [holding_of(scaled, asset) * asset.amount * math.exp(-asset.dividend_yield) for asset in assets]
    by_inputs = [
        *(part.sum() for part in by_volatilities),
        *((sigmas[k] * sigmas[m]) @ gammas[k, m] for k, m in unlike_pairs_of(axes)),
        deltas.sum() - maturity * moments.value,
        *(-deltas.sum(axis=1) - maturity * np.array(held)),
    ]
    by_jumps = (
        _by_jumps(model, scaled, moments, order, moves)
        if scaled.jumps
        else [0.0] * (len(INPUTS[axes]) - len(by_inputs))
    )
    return contract.scale * np.concatenate([by_inputs, by_jumps, *by_volatilities, moments.probes])


def _by_jumps(model: Merton, scaled: Parameters, moments: Moments, order: slice, moves: np.ndarray) -> list[float]:
    """Λ E v is J v + Λ v, and the drift is compensated anew."""
    (jumped, plain), axes, vols = moments.of_jumps, model.assets, np.array(model.jump_vol)
    returns = [mean_jump_return(model, k) for k in range(axes)]
    drifts = moves * scaled.jumps * returns * plain[1 : 1 + axes][order]
    by_means = moves * jumped[1 : 1 + axes][order] - drifts
    gammas = _symmetric((jumped + scaled.jumps * plain)[1 + axes :], axes)[order, order] * np.outer(moves, moves)
    by_vols = vols * (gammas.diagonal() + by_means) + (_between(model.jump_rho, axes) * gammas) @ vols
    by_correlations = (vols[k] * vols[m] * gammas[k, m] for k, m in unlike_pairs_of(axes))
    return [(jumped[0] - drifts.sum()) / model.jump_intensity, *by_means, *by_vols, *by_correlations]


def through_averages(whole: Contract, of_flat: np.ndarray) -> np.ndarray:
    """From a gradient under the flat model that has the averages of the whole's. It keeps each variance, each
    covariance and each quanto's drift."""
    model, maturity, gradient, axes = whole.model, whole.option.maturity, zero_gradient(whole.model), whole.model.assets
    flat, times = averaged(model, maturity), [0.0, *pillars_within(model, maturity), maturity]
    shares, gradient[: len(INPUTS[axes])] = np.diff(times) / maturity, of_flat[: len(INPUTS[axes])]
    ratios, by_rho = np.array(mean_volatilities(model, np.array(times))[1]), np.zeros((axes, axes))
    for place, (k, m) in enumerate(unlike_pairs_of(axes), start=place_of(model, "rho")):
        by_rho[k, m] = by_rho[m, k] = of_flat[place]
        gradient[place] *= shares @ (ratios[k] * ratios[m])
    of_means, of_forwards = (_between(own.rho, axes) * by_rho for own in (flat, model))
    for asset, span in enumerate(spans_of(model)):
        mean, by_mean = flat.sigma[asset], of_flat[SIGMA + asset]
        by_variance, by_deviation = 0.0, by_mean
        if mean:
            by_variance = (by_mean - of_means[asset].sum() / mean) / (2 * mean)
            by_deviation = of_forwards[asset] @ ratios / mean
        by_deviation += model.quanto[asset] * of_flat[place_of(model, "dividend") + asset]
        gradient[span] = _Forwards(times, shares * by_variance, shares * by_deviation).by_values(model.sigma[asset])
        gradient[SIGMA + asset] = gradient[span].sum()
    return gradient
