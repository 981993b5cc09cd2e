"""How far each Greek may be off, and what to say when it is. docs/accuracy.md states these allowances."""

import math
from collections.abc import MutableSequence, Sequence
from typing import Any

import numpy as np

from ..contracts.contract import DEFAULT_ON_THREE, DEFAULT_TOLERANCE, Contract
from ..model import Input, column_of
from ..space.sampling import DELTA, GAMMA, THETA
from ..support.axes import MOST_AXES, PAIRS

KINDS = "delta", "gamma", "theta"

_DELTA, _SHARE, _FLOOR = 2e-3, 0.05, 3e-4
_NEGLIGIBLE_GAMMA = 2e-4
"""Of the unit. Five per cent of a cash gamma below this is not worth refining for."""
_LEAST_UNIT = 0.4
"""The unit is the strike, or this share of the scale if that is more."""


def units_of(spot: Any, scale: Any, maturity: Any) -> np.ndarray:
    """What turns a reading into a price and its Greeks in the contract's units. All may have leading axes, and the spot
    has three prices."""
    spot = np.asarray(spot, float)
    units = np.empty((*spot.shape[:-1], THETA + 1))
    units[...] = np.asarray(scale)[..., None]
    with np.errstate(all="ignore"):
        per_price = np.where(spot, 1 / spot, 0.0)
        units[..., DELTA:GAMMA] *= per_price
        units[..., GAMMA:THETA] = units[..., [DELTA + k for k, _ in PAIRS]] * per_price[..., [m for _, m in PAIRS]]
        units[..., THETA] /= maturity
    return np.minimum(units, np.finfo(float).max)


def fill_allowances(
    values: Sequence[float],
    axes: int,
    spot: Sequence[float],
    weights: Sequence[float],
    strike: float,
    maturity: float,
    scale: float,
    tol: float,
    allowed: MutableSequence[float],
) -> None:
    """For the Greeks of a reading, in their places. Compiled code calls it too.

    `tol` is relative to the scale. A looser one than the default loosens the allowances with it.
    """
    unit = max(abs(strike) / scale, _LEAST_UNIT)
    factor = max(tol / (DEFAULT_ON_THREE if axes > 2 else DEFAULT_TOLERANCE), 1.0)
    largest = largest_in_units = 0.0
    are_alike = True
    for k in range(axes):
        allowed[DELTA + k] = factor * _DELTA * min(unit, weights[k] * spot[k] / scale or unit)
        are_alike = are_alike and 1e-100 * spot[0] < spot[k] < 1e100 * spot[0]
    # Each gamma is held to the largest, with or without units, whichever asks for more. The first pass finds those.
    for _ in range(2):
        for pair in range(axes * (axes + 1) // 2):
            k, m = PAIRS[pair]
            prices, size = spot[k] / spot[0] * (spot[m] / spot[0]) if are_alike else 1.0, abs(values[GAMMA + pair])
            largest, largest_in_units = max(largest, size), max(largest_in_units, size / prices)
            beside = min(largest, largest_in_units * prices)
            allowed[GAMMA + pair] = factor * max(_NEGLIGIBLE_GAMMA * unit, _SHARE * beside)
    allowed[THETA] = factor * max(_FLOOR * unit * maturity, _SHARE * abs(values[THETA]))


def excesses(errors: Sequence[float], allowed: Sequence[float], axes: int) -> tuple[float, float, float]:
    """The errors of a reading's delta, gamma and theta over their allowances. Compiled code calls it too."""
    delta = gamma = 0.0
    for k in range(DELTA, DELTA + axes):
        delta = max(delta, errors[k] / allowed[k])
    for k in range(GAMMA, GAMMA + axes * (axes + 1) // 2):
        gamma = max(gamma, errors[k] / allowed[k])
    return delta, gamma, errors[THETA] / allowed[THETA]


def in_doubt(excesses: Sequence[float]) -> tuple[str, ...]:
    return tuple([kind for kind, excess in zip(KINDS, excesses, strict=True) if not excess <= 1])


def as_reading(numbers: Sequence[float], contract: Contract) -> list[float]:
    """From a price and its Greeks in the contract's own units."""
    spot = (*contract.spot, 0.0)[:MOST_AXES]
    per_unit = 1.0, *spot, *[spot[k] * spot[m] for k, m in PAIRS], contract.option.maturity
    return [own * unit / contract.scale for own, unit in zip(numbers, per_unit, strict=True)]


def allowances_of(values: Sequence[float], contract: Contract, tol: float) -> list[float]:
    """As a reading, from `values` and `tol` in the contract's own units."""
    option, spot, scale, allowed = contract.option, contract.spot, contract.scale, [math.inf] * (THETA + 1)
    reading = as_reading(values, contract)
    fill_allowances(
        reading, len(spot), spot, option.weights, option.strike, option.maturity, scale, tol / scale, allowed
    )
    return allowed


def excesses_of(errors: Sequence[float], allowed: Sequence[float], contract: Contract) -> tuple[float, float, float]:
    """The `errors` are in the contract's own units."""
    return excesses(as_reading(errors, contract), allowed, len(contract.spot))


def sensitivity_allowances(sizes: np.ndarray, contract: Contract, tol: float) -> np.ndarray:
    """All three are in money."""
    unit = max(abs(contract.option.strike), _LEAST_UNIT * contract.scale)
    return np.maximum(_SHARE * sizes, _FLOOR * unit) * max(tol / contract.scale / contract.usual_tolerance, 1.0)


def doubt(errors: dict[str, float]) -> str:
    """The message for the Greeks of these names, whose errors are beyond their allowances."""
    listed = ", ".join(f"{name} by {error:.2g}" for name, error in errors.items())
    return f"some Greeks may be off: {listed}" if errors else ""


def doubt_of_inputs(errors: dict[Input, float]) -> str:
    return doubt({f"d_{column_of(one)}": error for one, error in errors.items()})
