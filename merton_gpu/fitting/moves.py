"""A move of one asset's spot and implied volatilities, and the curve of volatility that follows it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..curve import Curve, accrued
from ..support import limits
from .vanillas import black, implied_deviation, merton

SHORTEST = 1 / 12
"""In years. From there on, a move is followed at times that are at most twice the last."""
_LEAST_SHARE = 0.1
"""Of an implied volatility, and of a forward one: no move takes it lower."""
_FURTHEST = 4.0
"""In deviations. Beyond that a smile counts as flat."""
_NEWTON_STEPS = 6


class Move(NamedTuple):
    spot: float = 1.0
    """What multiplies it."""
    parallel: float = 0.0
    """It is added to every implied volatility."""
    by_tenor: tuple[tuple[float, float], ...] = ()
    """Rising times, each with what is added there."""

    def added(self, times: Any) -> np.ndarray:
        """Flat before the first tenor, linear between, and falling as 1 / √T beyond the last."""
        if not self.by_tenor:
            return np.full(np.shape(times), self.parallel)
        tenors, changes = zip(*self.by_tenor, strict=True)
        return self.parallel + np.interp(times, tenors, changes) * np.sqrt(
            np.minimum(tenors[-1] / np.asarray(times), 1)
        )

    def applied(self, times: Any, vols: np.ndarray) -> np.ndarray:
        return np.maximum(vols + self.added(times), _LEAST_SHARE * vols)

    @property
    def is_none(self) -> bool:
        return self.spot == 1 and not self.parallel and not any(change for _, change in self.by_tenor)


def times_for(known: Any, last: float) -> list[float]:
    """Those that are `known` before the last; and more where they are over twice the one before."""
    times = [0.0]
    for time in sorted({*(own for own in known if own < 0.98 * last), last}):
        start = max(times[-1], SHORTEST / 2)
        count = max(math.ceil(math.log2(time / start) - 0.1), 1)
        times += [start * (time / start) ** (k / count) for k in range(1, count)] + [time]
    return times[1:]


@lru_cache(4096)
def curve_after(move: Move, sigma: float | Curve, jumps: tuple[float, float, float], maturity: float) -> float | Curve:
    """The diffusion's volatility up to the maturity, with the `jumps` held: their intensity, mean and volatility.

    The implied volatility at the money becomes today's at that same strike, plus the move's.
    """
    has_jumps = jumps[0] and any(jumps[1:])
    if not (has_jumps or move.parallel or move.by_tenor):
        return sigma
    if not (has_jumps or move.by_tenor or isinstance(sigma, Curve)):
        return min(float(move.applied(maturity, np.array(sigma))), limits.VOLATILITY)
    times = np.array(times_for([*getattr(sigma, "times", ()), *dict(move.by_tenor)], maturity))
    roots, variances, ones = np.sqrt(times), accrued(sigma, times, 2), np.ones(len(times))
    if has_jumps:
        law: Any = jumps[0] * times, *jumps[1:]
        reach = _FURTHEST * np.sqrt(variances + 1e-12)
        strikes = np.exp(np.clip(math.log(move.spot + 1e-300), -reach, reach))
        implied = implied_deviation(strikes, merton(strikes, variances + 1e-16, *law)) / roots
        moved = _variances_for(black(ones, move.applied(times, implied) * roots), law)
    else:
        moved = move.applied(times, np.sqrt(variances) / roots) ** 2 * times
    spans, least = np.diff(times, prepend=0), _LEAST_SHARE**2 * np.diff(variances, prepend=0)
    totals = [0.0]
    for wanted, low, span in zip(moved.tolist(), least.tolist(), spans.tolist(), strict=True):
        totals.append(totals[-1] + min(max(wanted - totals[-1], low), limits.VOLATILITY**2 * span))
    return Curve(times=tuple(times.tolist()), values=tuple(np.sqrt(totals[1:] / times).tolist()))


def _variances_for(prices: np.ndarray, law: Any) -> np.ndarray:
    """The diffusion's, that give these prices at the money. Those rise with its deviation, and are nearly linear in
    it."""
    ones = np.ones(len(prices))
    deviations = implied_deviation(ones, prices)
    for _ in range(_NEWTON_STEPS):
        found, bumped = (merton(ones, (deviations * own) ** 2, *law) for own in (1, 1 + 1e-6))
        slopes = np.maximum((bumped - found) / (1e-6 * deviations), 1e-3)
        deviations = np.maximum(deviations - (found - prices) / slopes, deviations / 4)
    return deviations**2
