"""Seeded scenarios, each with its own model."""

import math
from dataclasses import replace

import numpy as np

from ..local_vol import LocalVol
from ..model import Merton, Quoted, moved, scaled
from .books import Case

Scenario = tuple[Merton, tuple[float, ...]]

_DAILY_MOVE, _DEGREES, _CORRELATION = 0.009, 4, 0.8
_VOL_FOR_SPOT, _VOL_ALONE = -2.0, 0.012
"""The relative change in a year's volatility: for a unit in ln s, and the deviation of the rest."""


def _bumped(sigma: Quoted, change: float, spot: float) -> Quoted:
    """A table's change falls as 1 / √t from a month on, and is larger above the spot."""
    if not isinstance(sigma, LocalVol):
        return scaled(sigma, math.exp(change))
    rows = (
        (
            np.array(values),
            change * max(time, 1 / 12) ** -0.5 * (1 + np.tanh(np.log(np.divide(sigma.prices_of(k), spot)))),
        )
        for k, (time, values) in enumerate(zip(sigma.times, sigma.values, strict=True))
    )
    return replace(sigma, values=tuple(tuple((own * np.exp(logs)).clip(0.01, 3).tolist()) for own, logs in rows))


def _scenario(case: Case, moves: np.ndarray, changes: np.ndarray, rate: float) -> Scenario:
    _, model, spot = case
    if model.is_one_asset:
        moves, changes = moves[[0, 0]], changes[[0, 0]]
    sigma = tuple(map(_bumped, model.sigma, changes.tolist(), spot))
    return moved(replace(model, sigma=sigma), ("rate", None), rate), tuple((spot * np.exp(moves)).tolist())


def days(case: Case, count: int, seed: int, size: float = 1.0, rates: bool = True) -> list[Scenario]:
    """One day's moves with fat tails, times the `size`. Volatilities rise as spots fall."""
    random, assets = np.random.default_rng([seed, 37]), case[1].assets
    common, own, alone = size * random.standard_t(_DEGREES, (3, count, assets)).clip(-8, 8)
    moves = _DAILY_MOVE * (math.sqrt(_CORRELATION) * common[:, :1] + math.sqrt(1 - _CORRELATION) * own)
    changes, shifts = _VOL_FOR_SPOT * moves + _VOL_ALONE * alone, random.normal(0, 5e-4 * size * rates, count).tolist()
    return [_scenario(case, *each) for each in zip(moves, changes, shifts, strict=True)]


def crashes(case: Case, count: int, seed: int) -> list[Scenario]:
    """Spots from −50% to +20%, in a third of which the model stays as it is."""
    random, assets = np.random.default_rng([seed, 38]), case[1].assets
    moves = random.uniform(-0.6, 0.1, (count, 1)) + random.uniform(-0.1, 0.1, (count, assets))
    changes = -moves * random.uniform(0, 1.2, (count, assets))
    found = [_scenario(case, *each, random.normal(0, 0.004)) for each in zip(moves, changes, strict=True)]
    return [(model if k % 3 else case[1], spot) for k, (model, spot) in enumerate(found)]
