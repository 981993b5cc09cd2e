"""The price's gradient: by each of `INPUTS`, and then by each value of the first volatility and of the second.

An input changes only the operator, since the grid and its frame are held. With Λ = λT, and κ the mean jump in a price,

    L v = ½ Σ ρₖₗσₖσₗ sₖsₗ∂ₖₗ v + Σ (r − qₖ − λκₖ) sₖ∂ₖ v − r v + J v,      J v = Λ (E v(s eʸ) − v).

A normal law's mean and covariance move E v as its first and half its second derivatives in ln s do (Price's theorem).
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..curve import Curve, forward_weights, forwards
from ..local_vol import LocalVol, by_values, row_at
from ..model import INPUTS, Merton, Quoted, averaged, mean_jump_return, pillars_within
from ..planning.inputs import interval_times
from ..planning.job import Jobs
from ..space.default.moments import Moments
from ..space.default.parity import holding_of
from ..space.default.tables import Parameters
from ..space.sampling import DELTA, GAMMA, PRICE, THETA

SIGMA, RHO, RATE = (INPUTS.index(one) for one in (("sigma", 0), ("rho", None), ("rate", None)))
_SWAPPED = [PRICE, *range(DELTA, GAMMA)[::-1], *range(GAMMA, THETA)[::-1]]


def values_of(sigma: Quoted) -> np.ndarray:
    """A table's are row by row."""
    return np.hstack(sigma.values if isinstance(sigma, Curve | LocalVol) else [sigma])


def count_of(sigma: Quoted) -> int:
    return sum(map(len, sigma.values)) if isinstance(sigma, LocalVol) else len(getattr(sigma, "values", [sigma]))


def spans_of(model: Merton) -> tuple[slice, slice]:
    """Where each volatility's values are in a gradient."""
    middle = len(INPUTS) + count_of(model.sigma[0])
    return slice(len(INPUTS), middle), slice(middle, middle + count_of(model.sigma[1]))


def zero_gradient(model: Merton) -> np.ndarray:
    return np.zeros(spans_of(model)[1].stop)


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
    order = slice(None, None, -1 if scaled.swapped else 1)
    rows = slice(*specification.contents["intervals"][job].tolist())
    intervals = specification.intervals[rows] if rows.stop > rows.start else specification.parameters[job : job + 1]
    by_interval, assets = intervals["assets"][len(times) - 2 :: -1, order].T, scaled.assets[order]
    sigmas, moves = by_interval["deviation"] / math.sqrt(maturity), [asset.moves for asset in assets]
    gamma11, gamma12, gamma22 = maturity * moments.gammas[::-1, order].T
    by_volatilities = []
    for k, (sigma, gamma) in enumerate(zip(model.sigma, (gamma11, gamma22), strict=True)):
        if not moves[k]:
            by_volatilities.append(np.zeros(count_of(sigma)))
        elif isinstance(sigma, LocalVol):
            rows_of_table = [row_at(sigma, (start + end) / 2) for start, end in pairwise(times)]
            by_cubics = [moments.by_cubics[slice(*span)] for span in by_interval["cubics"][k].tolist()]
            by_volatilities.append(by_values(sigma, rows_of_table, by_cubics))
        else:
            by_volatilities.append(_Forwards(times, gamma / 2, model.rho * sigmas[1 - k] * gamma12).by_values(sigma))
    held = [holding_of(scaled, asset) * asset.amount * math.exp(-asset.dividend_yield) for asset in assets]
    deltas = moments.deltas[order] * moves
    by_inputs = [
        *(part.sum() for part in by_volatilities),
        (sigmas[0] * sigmas[1]) @ gamma12,
        maturity * (deltas.sum() - moments.value),
        *(-maturity * (deltas + held)),
        *(_by_jumps(model, scaled, moments, moves) if scaled.jumps else [0.0] * 6),
    ]
    return contract.scale * np.concatenate([by_inputs, *by_volatilities])


def _by_jumps(model: Merton, scaled: Parameters, moments: Moments, moves: Sequence[bool]) -> list[float]:
    """Λ E v is J v + Λ v, and the drift is compensated anew."""
    (jumped, plain), vols = moments.of_jumps[:, _SWAPPED] if scaled.swapped else moments.of_jumps, model.jump_vol
    drifts = [moving * scaled.jumps * mean_jump_return(model, k) * plain[DELTA + k] for k, moving in enumerate(moves)]
    by_means = [moving * jumped[DELTA + k] - drifts[k] for k, moving in enumerate(moves)]
    gamma11, gamma12, gamma22 = (jumped + scaled.jumps * plain)[GAMMA:] * (moves[0], all(moves), moves[1])
    by_vols = [
        vols[k] * (gamma + by_means[k]) + model.jump_rho * vols[1 - k] * gamma12
        for k, gamma in enumerate((gamma11, gamma22))
    ]
    by_intensity = (jumped[PRICE] - sum(drifts)) / model.jump_intensity
    return [by_intensity, *by_means, *by_vols, vols[0] * vols[1] * gamma12]


def through_averages(whole: Contract, of_flat: np.ndarray) -> np.ndarray:
    """From a gradient under the flat model that has the averages of the whole's. It keeps each variance, and the
    covariance."""
    model, maturity, gradient = whole.model, whole.option.maturity, zero_gradient(whole.model)
    flat, times = averaged(model, maturity), [0.0, *pillars_within(model, maturity), maturity]
    shares, gradient[: len(INPUTS)] = np.diff(times) / maturity, of_flat[: len(INPUTS)]
    ratios = [
        np.sqrt(forwards(own, times, 2).clip(0)) / mean if mean else np.ones(len(shares))
        for own, mean in zip(model.sigma, flat.sigma, strict=True)
    ]
    for asset, span in enumerate(spans_of(model)):
        mean, by_mean, of_other = flat.sigma[asset], of_flat[SIGMA + asset], shares * ratios[1 - asset]
        parts = 0 * shares, of_other * by_mean
        if mean:
            parts = (
                shares * (by_mean - flat.rho * of_flat[RHO] / mean) / (2 * mean),
                of_other * model.rho * of_flat[RHO] / mean,
            )
        gradient[span] = _Forwards(times, *parts).by_values(model.sigma[asset])
        gradient[SIGMA + asset] = gradient[span].sum()
    gradient[RHO] *= shares @ (ratios[0] * ratios[1])
    return gradient
