"""A term structure of rates, yields or volatilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .errors import InputError
from .support import checks, limits


@dataclass(frozen=True, kw_only=True, slots=True)
class Curve:
    """Values from today to each time, as they are quoted: zero rates, yields or diffusion volatilities.

    Between pillars value × t is linear, or for a volatility value² × t. The first value holds before
    the first pillar, and the last slope goes on past the last.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        times = checked_times(self.times, "a curve", "pillars")
        values = checks.numbers("values", self.values, -limits.AMOUNT, limits.AMOUNT)
        if len(values) != len(times):
            raise InputError("values", values, f"must have one entry for each of the {len(times)} times")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)

    def __call__(self, time: Any, *, volatility: bool = False) -> Any:
        """The value from today to a time, or to each of an array. Say if it is a `volatility`."""
        times = np.asarray(time)
        if times.dtype.kind not in "fiu" or not (np.isfinite(times) & (times >= 0)).all():
            raise InputError("time", time, "must be years from today, or an array of them")
        times, power = np.maximum(times, self.times[0]), 1 + volatility
        found = accrued(self, times, power) / times
        found = np.sqrt(found) if volatility else found
        return found if found.ndim else float(found)


def checked_times(given: Any, owner: str, parts: str) -> tuple[float, ...]:
    times = checks.numbers("times", given, 0.0, limits.AMOUNT)
    if not 1 <= len(times) <= limits.PILLARS:
        raise InputError("times", times, f"{owner} needs from 1 to {limits.PILLARS} {parts}, not {len(times)}")
    for earlier, later in pairwise((0.0, *times)):
        if later <= earlier:
            raise InputError("times", times, f"must rise from above 0, but {later:g} follows {earlier:g}")
    return times


def accrued(quoted: float | Curve, times: Any, power: int = 1) -> np.ndarray:
    """value^power × t at each time: the integral of the forward rate, or with a power of 2 the total variance."""
    times = np.asarray(times, float)
    if not isinstance(quoted, Curve):
        return quoted**power * times
    pillars = np.array((0.0, *quoted.times))
    totals = np.array((0.0, *quoted.values)) ** power * pillars
    last_slope = (totals[-1] - totals[-2]) / (pillars[-1] - pillars[-2])
    return np.interp(times, pillars, totals) + last_slope * np.maximum(times - pillars[-1], 0.0)


def forwards(quoted: float | Curve, times: Any, power: int = 1) -> np.ndarray:
    """The mean of value^power between each time and the next."""
    if not isinstance(quoted, Curve):
        return np.full(len(times) - 1, quoted**power)
    totals = accrued(quoted, times := np.asarray(times, float), power)
    return (totals[1:] - totals[:-1]) / (times[1:] - times[:-1])


def forward_weights(curve: Curve, times: Any) -> np.ndarray:
    """The matrix that makes `forwards` of the curve's values, raised to the same power."""
    pillars, times = np.array((0.0, *curve.times)), np.asarray(times, float)
    after, rows = np.searchsorted(pillars, times).clip(1, len(curve.times)), np.arange(len(times))
    weights, share = np.zeros((len(times), len(pillars))), (times - pillars[after - 1]) / np.diff(pillars)[after - 1]
    weights[rows, after - 1], weights[rows, after] = 1 - share, share
    return np.diff((weights * pillars)[:, 1:], axis=0) / np.diff(times)[:, None]


def shifted(quoted: float | Curve, amount: float) -> float | Curve:
    if not isinstance(quoted, Curve):
        return quoted + amount
    return Curve(times=quoted.times, values=tuple(value + amount for value in quoted.values))


def pillars_of(*quoted: Any) -> list[float]:
    """The times at which any of these curves or tables may change its forward value, and then one that is later."""
    times = [own.times for own in quoted if not isinstance(own, float)]
    return [*sorted({time for own in times for time in own[:-1]}), max((own[-1] for own in times), default=1.0)]


def of_forwards(times: Sequence[float], values: np.ndarray) -> float | Curve:
    """The rate that has these forward values between each time and the next, from today on."""
    if len(values) == 1:
        return float(values[0])
    return Curve(times=tuple(times[1:]), values=tuple((np.cumsum(values * np.diff(times)) / times[1:]).tolist()))
