"""The two-asset Merton jump-diffusion model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .support import checks, limits
from .support.checks import Pair

RANGES = {
    "sigma": (0.0, limits.VOLATILITY),
    "rho": (-1.0, 1.0),
    "rate": (-limits.RATE, limits.RATE),
    "dividend": (-limits.RATE, limits.RATE),
    "jump_intensity": (0.0, limits.JUMP_INTENSITY),
    "jump_mean": (-limits.JUMP_MEAN, limits.JUMP_MEAN),
    "jump_vol": (0.0, limits.JUMP_VOL),
    "jump_rho": (-1.0, 1.0),
}
PER_ASSET = frozenset({"sigma", "dividend", "jump_mean", "jump_vol"})

Input = tuple[str, int | None]
"""A field of the model, and the asset if it has one for each."""

INPUTS: tuple[Input, ...] = tuple(
    (name, asset) for name in RANGES for asset in ((0, 1) if name in PER_ASSET else (None,))
)


@dataclass(frozen=True, kw_only=True, slots=True)
class Merton:
    """Two lognormal assets that jump together.

    Volatilities, rates and yields are annual fractions, continuously compounded. Jumps arrive
    `jump_intensity` times a year and add to the log-prices a bivariate normal with means
    `jump_mean`, standard deviations `jump_vol` and correlation `jump_rho`.
    """

    sigma: Pair
    rho: float
    rate: float
    dividend: Pair = (0.0, 0.0)
    jump_intensity: float = 0.0
    jump_mean: Pair = (0.0, 0.0)
    jump_vol: Pair = (0.0, 0.0)
    jump_rho: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            check = checks.pair if name in PER_ASSET else checks.number
            given = _within_one(getattr(self, name)) if name.endswith("rho") else getattr(self, name)
            value = check(name, given, low, high, percent=name != "jump_intensity")
            object.__setattr__(self, name, value)


def column_of(one: Input) -> str:
    """Its name in a book."""
    name, asset = one
    return name if asset is None else f"{'q' if name == 'dividend' else name}{asset + 1}"


def _within_one(correlation: Any) -> Any:
    """A computed correlation can overshoot ±1 by a few roundings in its own precision."""
    precision = np.float32 if isinstance(correlation, np.float32) else float
    if isinstance(correlation, float | np.float32) and 0 < abs(float(correlation)) - 1 <= 8 * np.finfo(precision).eps:
        return math.copysign(1.0, correlation)
    return correlation


def mean_jump_return(model: Merton, asset: int) -> float:
    """κ, the expected relative size of a jump."""
    return math.expm1(model.jump_mean[asset] + 0.5 * model.jump_vol[asset] ** 2)
