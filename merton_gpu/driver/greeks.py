"""How far each Greek may be off, and what to say when it is. docs/accuracy.md states these allowances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..contracts.contract import DEFAULT_TOLERANCE, Contract

_DELTA, _SHARE, _FLOOR = 2e-3, 0.05, 3e-4
_NEGLIGIBLE_BEND = 2e-4
"""Of the unit. Five per cent of a gamma below this is not worth refining for."""
_SPREAD_OVER_STRIKE = 2.5
"""The unit is the strike, as long as the scale is no more than this many times it."""


class Greeks(NamedTuple):
    """Or their errors, in the contract's order of assets and without units: slopes are sₖ ∂v/∂sₖ, bends
    sₖ sₗ ∂²v/∂sₖ∂sₗ and theta is per maturity, all over the contract's scale."""

    slope1: float
    slope2: float
    bend11: float
    bend12: float
    bend22: float
    theta: float

    @classmethod
    def of(cls, on_grid: Sequence[float], contract: Contract, swapped: bool) -> "Greeks":
        """The Greeks of an asset that the price does not depend on would be rounding alone."""
        slope1, slope2, bend11, bend12, bend22, theta = on_grid
        if swapped:
            slope1, slope2, bend11, bend22 = slope2, slope1, bend22, bend11
        (s1, s2), (w1, w2) = contract.spot, contract.matters
        if not (s1 and w1):
            slope1 = bend11 = bend12 = 0.0
        if not (s2 and w2):
            slope2 = bend22 = bend12 = 0.0
        return cls(slope1, slope2, bend11, bend12, bend22, theta)

    def in_units(self, contract: Contract) -> tuple[float, float, float, float, float, float]:
        """Two deltas, three gammas and theta."""
        (s1, s2), scale = contract.spot, contract.scale
        per1, per2 = 1 / s1 if s1 else 0.0, 1 / s2 if s2 else 0.0
        return (
            scale * self.slope1 * per1,
            scale * self.slope2 * per2,
            scale * self.bend11 * per1 * per1,
            scale * self.bend12 * per1 * per2,
            scale * self.bend22 * per2 * per2,
            scale * self.theta / contract.option.maturity,
        )


def _unit(contract: Contract, scale: float) -> float:
    return max(abs(contract.option.strike) / scale, 1 / _SPREAD_OVER_STRIKE)


def _slack(tol: float) -> float:
    """`tol` is relative to the scale. A looser one than the default loosens the allowances with it."""
    return max(tol / DEFAULT_TOLERANCE, 1.0)


def excesses(greeks: Greeks, errors: Greeks, contract: Contract, tol: float) -> tuple[float, float, float]:
    """The errors of delta, gamma and theta over their allowances."""
    scale, (s1, s2), (w1, w2) = contract.scale, contract.spot, contract.option.weights
    unit, slack = _unit(contract, scale), _slack(tol)
    delta = max(
        errors.slope1 and errors.slope1 / min(unit, w1 * s1 / scale or unit),
        errors.slope2 and errors.slope2 / min(unit, w2 * s2 / scale or unit),
    )
    # Each gamma is held to the largest, with or without units, whichever asks for more.
    ratio = s1 / s2 if 1e-100 * s2 < s1 < 1e100 * s2 else 1.0
    bend11, bend12, bend22 = abs(greeks.bend11), abs(greeks.bend12), abs(greeks.bend22)
    largest, mixed = max(bend11, bend12, bend22), max(bend11 / ratio, bend12, bend22 * ratio)
    gamma = max(
        error / max(_SHARE * min(largest, like), _NEGLIGIBLE_BEND * unit)
        for error, like in ((errors.bend11, mixed * ratio), (errors.bend12, mixed), (errors.bend22, mixed / ratio))
    )
    theta = errors.theta / max(_SHARE * abs(greeks.theta), _FLOOR * unit * contract.option.maturity)
    return delta / (_DELTA * slack), gamma / slack, theta / slack


def in_doubt(excesses: Sequence[float]) -> tuple[str, ...]:
    return tuple([name for name, own in zip(("delta", "gamma", "theta"), excesses, strict=True) if not own <= 1])


def sensitivity_allowances(sizes: np.ndarray, contract: Contract, tol: float) -> np.ndarray:
    """All three are in money."""
    scale = contract.scale
    return np.maximum(_SHARE * sizes, _FLOOR * scale * _unit(contract, scale)) * _slack(tol / scale)


DOUBT = "some Greeks may be off"


def doubt(errors: dict[str, float]) -> str:
    """The message for the Greeks of these names, whose errors are beyond their allowances."""
    listed = ", ".join(f"{name} by {error:.2g}" for name, error in errors.items())
    return f"{DOUBT}: {listed}" if errors else ""
