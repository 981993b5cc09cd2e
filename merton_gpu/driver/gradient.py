"""The price's gradient: by each of `INPUTS`, and then by each value of the first volatility and of the second.

An input changes only the operator, since the grid and its frame are held. With Λ = λT, and κ the mean jump in a price,

    L v = ½ Σ ρₖₗσₖσₗ sₖsₗ∂ₖₗ v + Σ (r − qₖ − λκₖ) sₖ∂ₖ v − r v + J v,      J v = Λ (E v(s eʸ) − v).

A normal law's mean and covariance move E v as its slopes and half its bends in ln s do (Price's theorem).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..curve import Curve, forward_weights, forwards
from ..local_vol import LocalVol, by_values, row_at
from ..model import INPUTS, Merton, Quoted, averaged, mean_jump_return, pillars_within
from ..planning.job import Job
from ..planning.parameters import interval_times
from ..space.default.moments import Moments
from ..space.default.parity import holdings_of
from ..space.default.tables import Parameters
from ..space.sampling import BEND11, BEND12, BEND22, PRICE, SLOPE1, SLOPE2
from ..support import records

SIGMA, RHO, RATE = (INPUTS.index(one) for one in (("sigma", 0), ("rho", None), ("rate", None)))
_SWAPPED = [PRICE, SLOPE2, SLOPE1, BEND22, BEND12, BEND11]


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


def gradient_of(job: Job, moments: Moments) -> np.ndarray:
    contract, own, (model, maturity) = job.contract, job.parameters, (job.contract.model, job.contract.option.maturity)
    times, order = interval_times(job.dates), slice(None, None, -1 if own.swapped else 1)
    intervals = np.frombuffer(job.rows.intervals, records.dtype_of(Parameters))[len(times) - 2 :: -1]
    sigmas = [intervals[f"deviation{axis}"] / math.sqrt(maturity) for axis in (1, 2)][order]
    moves, slopes = [own.moves1, own.moves2][order], moments.slopes[order].tolist()
    bend11, bend12, bend22 = maturity * moments.bends[::-1, order].T
    by_volatilities = []
    for asset, (sigma, bend) in enumerate(zip(model.sigma, (bend11, bend22), strict=True)):
        if not moves[asset]:
            by_volatilities.append(np.zeros(count_of(sigma)))
        elif isinstance(sigma, LocalVol):
            spans = zip(intervals[f"cubics{asset + 1}"], intervals[f"cubics{asset + 1}_end"], strict=True)
            rows = [row_at(sigma, (times[k] + times[k + 1]) / 2) for k in range(len(intervals))]
            by_volatilities.append(by_values(sigma, rows, [moments.by_cubics[slice(*span)] for span in spans]))
        else:
            by_volatilities.append(_Forwards(times, bend / 2, model.rho * sigmas[1 - asset] * bend12).by_values(sigma))
    amounts = [own.amount1 * math.exp(-own.yield1), own.amount2 * math.exp(-own.yield2)][order]
    held = [share * amount for share, amount in zip(list(holdings_of(own))[order], amounts, strict=True)]
    slopes = [slope * moving for slope, moving in zip(slopes, moves, strict=True)]
    by_inputs = [
        *(part.sum() for part in by_volatilities),
        (sigmas[0] * sigmas[1]) @ bend12,
        maturity * (sum(slopes) - moments.value),
        *(-maturity * (slope + amount) for slope, amount in zip(slopes, held, strict=True)),
        *(_by_jumps(job, moments, moves) if own.jumps else [0.0] * 6),
    ]
    return contract.scale * np.concatenate([by_inputs, *by_volatilities])


def _by_jumps(job: Job, moments: Moments, moves: Sequence[bool]) -> list[float]:
    """Λ E v is J v + Λ v, and the drift is compensated anew."""
    model, jumps = job.contract.model, job.parameters.jumps
    growths, vols = [mean_jump_return(model, asset) for asset in (0, 1)], model.jump_vol
    jumped, plain = moments.of_jumps[:, _SWAPPED] if job.parameters.swapped else moments.of_jumps
    drifts = [moves[k] * jumps * growths[k] * plain[SLOPE1 + k] for k in (0, 1)]
    by_means = [moves[k] * jumped[SLOPE1 + k] - drifts[k] for k in (0, 1)]
    bend11, bend12, bend22 = (jumped + jumps * plain)[BEND11:] * (moves[0], all(moves), moves[1])
    by_vols = [
        vols[k] * (bend + by_means[k]) + model.jump_rho * vols[1 - k] * bend12
        for k, bend in enumerate((bend11, bend22))
    ]
    by_intensity = (jumped[PRICE] - sum(drifts)) / model.jump_intensity
    return [by_intensity, *by_means, *by_vols, vols[0] * vols[1] * bend12]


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
