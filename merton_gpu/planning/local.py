"""What planning needs of a local volatility. All else goes by the curve of the volatility near the spot."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..contracts.contract import Contract
from ..curve import accrued
from ..local_vol import LocalVol, cubics, near_spot, row_at, variances
from ..space.default.tables import Parameters
from .truncation import FURTHEST

_DISTANCES = 0.02 * np.sinh(np.linspace(0, math.asinh(FURTHEST / 0.02), 160))
_X = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])
_SQUARED_SPREAD = np.array([1, 4, 6, 4, 1]) / 16


def write_cubics(contract: Contract, intervals: Sequence[Parameters]) -> bytes:
    """As rows of `Cubic`, whose ranges this sets in the `intervals`."""
    maturity, written, count = contract.option.maturity, [], 0
    for axis, (table, spot) in enumerate(zip(contract.model.sigma, contract.spot, strict=True), start=1):
        end = 1.0
        for interval in intervals if isinstance(table, LocalVol) else ():
            if deviation := getattr(interval, f"deviation{axis}"):
                pieces = cubics(table)[row_at(table, maturity * (end - interval.duration / 2))]
                written.append(pieces - (math.log(spot), math.log(deviation / maturity**0.5), 0, 0, 0))
                setattr(interval, f"cubics{axis}", count)
                setattr(interval, f"cubics{axis}_end", count := count + len(pieces))
            end -= interval.duration
    return b"".join(own.tobytes() for own in written)


@lru_cache(256)
def _sampled(table: LocalVol, spot: float) -> np.ndarray:
    return variances(table, math.log(spot) + _X)


class Skew:
    """One asset's local volatility along x = ln(s / spot), beside that near the spot."""

    def __init__(self, table: LocalVol, spot: float, maturity: float, jump_variance: float) -> None:
        """`jump_variance` is what the jumps add over the life."""
        durations = np.diff(np.minimum((*table.times[:-1], math.inf), maturity), prepend=0)
        self._rows, self._is_used, self._jumps = _sampled(table, spot), durations > 0, jump_variance
        self._whole, self._usual = durations @ self._rows, float(accrued(near_spot(table, spot), maturity, 2))
        self._maturity = maturity

    def ratio(self, x: float) -> float:
        """Of the deviation over the life round x to the usual one. The narrower side counts for more."""
        near = np.interp(x + 0.15 * self._usual**0.5 * np.arange(-2, 3), _X, self._whole)
        return float(self._usual * (_SQUARED_SPREAD / near).sum()) ** -0.5

    def reach(self, start: float, direction: int, length: float, share: float = 1.0) -> float:
        """How far from `start` paths get as rarely as they would get `length` at the usual volatility.

        That is where ∫ dx / σ, with the jumps' variance in σ, is the same; and the drift of ∓σ²/2 takes them further.
        Within a `share` of the life below 1, the highest row counts.
        """
        totals = self._whole if share == 1 else self._maturity * self._rows[self._is_used].max(axis=0)
        along = np.interp(start + direction * _DISTANCES, _X, totals).clip(self._usual)
        slowness = np.sqrt((self._usual + self._jumps) / (along + self._jumps))
        covered = np.append(0, np.cumsum(np.diff(_DISTANCES) * np.minimum(slowness[1:], slowness[:-1])))
        further = float(np.interp(length, covered, _DISTANCES))
        return min(further + 0.5 * share * (along[_DISTANCES <= further].max() - self._usual), FURTHEST)
