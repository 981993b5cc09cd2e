"""What planning needs of a local volatility. All else goes by the curve of the volatility near the spot."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate, chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..contracts.contract import Contract
from ..curve import accrued
from ..local_vol import LocalVol, cubics, log_volatility, near_spot, row_at, variances
from ..option import payoff_value
from ..space.default.cuts import cardinal_function
from ..space.default.grid import axis_of, position_of, spacing_at
from ..space.default.tables import Layout
from ..support.compiled import compiled
from ..support.records import Table
from .truncation import FURTHEST

_DISTANCES = 0.02 * np.sinh(np.linspace(0, math.asinh(FURTHEST / 0.02), 160))
_X = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])
_ROUND_SPOT = np.linspace(-4, 4, 257)
_CARDINAL = np.array([cardinal_function(own) for own in _ROUND_SPOT[64:-64]])
_CARDINAL /= _CARDINAL.sum()
_SEEN_AT_SPOT = np.array([np.convolve(_CARDINAL, 32 * _CARDINAL * (np.arange(129) % 32 == k)) for k in range(0, 32, 4)])
"""The weights of the points `_ROUND_SPOT`, for eight places of the nodes."""
_WIDER_CELL = 1.3
_QUARTERS, _MOST_QUARTERS = _CARDINAL[::8] / _CARDINAL[::8].sum(), 400
_USUAL_GAMMA = 0.4
"""Times the deviation: that of a kink at the money."""
_ROUND_LEVEL = np.arange(-14, 15) / 4
"""In cells: one and a half on each side, and the two that the cardinal function reaches."""
_MISPLACED_MASS = 0.6
"""Times a · cell · density. Fitted to notes under rough tables."""
_STRIKE_FACTOR = 3.0
"""The factor for oscillating errors: a wave that the cells just resolve still travels at the wrong speed."""
_LEAST_STEP = 0.4
"""J over the scale is the payoff at the level, but at least that of a knock-in at 60%. For a digital it is 1."""
_NEAR_SPOT = np.linspace(-0.1, 0.1, 5)
_NEIGHBOURS = np.array([1, 4, 6, 4, 1]) / 16


def write_cubics(contract: Contract, intervals: np.ndarray) -> bytes:
    """As rows of `Cubic`, whose ranges this sets in the table of `intervals`."""
    maturity, written, count = contract.option.maturity, [], 0
    middles = maturity * (1 - intervals["duration"].cumsum() + intervals["duration"] / 2)
    for k, (table, spot) in enumerate(zip(contract.model.sigma, contract.spot, strict=True)):
        if isinstance(table, LocalVol) and (assets := intervals["assets"][:, k])["moves"][0]:
            rows = cubics(table)
            chosen = [rows[row_at(table, time)] for time in middles.tolist()]
            pieces, lengths = np.concatenate(chosen), list(map(len, chosen))
            pieces[:, 0] -= math.log(spot)
            pieces[:, 1] -= np.log(assets["deviation"] / maturity**0.5).repeat(lengths)
            edges = list(accumulate(lengths, initial=count))
            assets["cubics"]["start"], assets["cubics"]["end"], count = edges[:-1], edges[1:], edges[-1]
            written.append(pieces.tobytes())
    return b"".join(written)


def roughness_at_spot(contract: Contract, asset: int, cell: float) -> float:
    """Gamma times σ² is smooth. Each node sees an average of 1 / σ², and the spot an interpolant of those.

    This is how far that is from the spot's own 1 / σ², at the worst place of the spot in its cell. For one width of
    cell it can vanish by chance, so a wider one counts too.
    """
    table, spot = contract.model.sigma[asset], contract.spot[asset]
    if not (isinstance(table, LocalVol) and spot and contract.matters[asset]):
        return 0.0
    both = (log_volatility(table, 0, math.log(spot) + width * _ROUND_SPOT) for width in (cell, _WIDER_CELL * cell))
    return max(float(np.abs(_SEEN_AT_SPOT @ np.exp(-2 * (logs - logs[len(logs) // 2])) - 1).max()) for logs in both)


def unresolved_table(contract: Contract, asset: int, cell: float, gamma: float) -> float:
    """The price's error from detail that is finer than the cells, which stays the same until they resolve it.

    A wave of relative height a in 1 / σ², two cells long, leaves one of a · gamma · (cell / π)² in the value.
    """
    table, spot, maturity = contract.model.sigma[asset], contract.spot[asset], contract.option.maturity
    if not (isinstance(table, LocalVol) and spot and cell and contract.matters[asset]):
        return 0.0
    deviation = math.sqrt(accrued(near_spot(table, spot), maturity, 2))
    reach = len(_QUARTERS) // 2 + min(math.ceil(4 * deviation / cell), _MOST_QUARTERS)
    height = _heights(table, math.log(spot) + cell / 4 * np.arange(-reach, reach + 1), maturity)
    return float(height) * max(abs(gamma), _USUAL_GAMMA / deviation) * (cell / math.pi) ** 2


def unresolved_at_levels(contract: Contract, asset: int, layout: Table[Layout], nodes: int) -> float:
    """The same where the value is discontinuous, or has a kink. `layout` has the job's one row.

    The density has the wave too, which a cut does not see. So a discontinuity of height J leaves an error of about
    J · a · cell · density, of either sign at each level; and a strike one of a · density · (cell / π)².
    """
    table, spot, claim = contract.model.sigma[asset], contract.spot[asset], contract.own_claim
    if not (isinstance(table, LocalVol) and spot):
        return 0.0
    strikes = [own.levels(asset) for own in claim.payouts if own.is_digital]
    strikes += [own.levels(asset) for own in claim.formulas]
    x, cells, waves = _waves(
        contract, asset, layout, nodes, chain(*strikes, *(box.levels(asset) for box in claim.boxes - {claim.barriers}))
    )
    prices = (spot * np.exp(x) if k == asset else own for k, own in enumerate(contract.spot))
    steps = 1.0 if strikes else np.maximum(payoff_value(contract.option, *prices) / contract.scale, _LEAST_STEP)
    at_steps = _MISPLACED_MASS * float(np.linalg.norm(steps * waves * cells))
    kinks = chain(*(own.levels(asset) for own in claim.payouts if not own.is_digital))
    _, cells, waves = _waves(contract, asset, layout, nodes, kinks)
    return max(at_steps, _STRIKE_FACTOR * float(np.linalg.norm(waves * (cells / math.pi) ** 2)))


def _waves(
    contract: Contract, asset: int, layout: Table[Layout], nodes: int, prices: Iterable[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At those prices, of which the ones in one cell count once: x, the width of the cells, and a · density."""
    model, maturity, spot, table = (
        contract.model,
        contract.option.maturity,
        contract.spot[asset],
        contract.model.sigma[asset],
    )
    if not len(x := np.log(np.array(sorted({own for own in prices if own > 0})) / spot)):
        return x, x, x
    positions, cells = _places_on_axis(layout, asset, nodes, x)
    apart = np.unique(positions.round(), return_index=True)[1]
    x, cells = x[apart], cells[apart]
    heights = _heights(table, math.log(spot) + x[:, None] + cells[:, None] * _ROUND_LEVEL, maturity)
    variance = accrued(near_spot(table, spot), maturity, 2)
    variance += model.jump_intensity * maturity * (model.jump_mean[asset] ** 2 + model.jump_vol[asset] ** 2)
    half_width = math.log(contract.region[asset][1] / spot) if contract.region else 0.0
    densities = np.exp(-0.5 * (np.abs(x) - half_width).clip(0) ** 2 / variance) / math.sqrt(2 * math.pi * variance)
    return x, cells, heights * densities


@compiled
def _places_on_axis(layout: Table[Layout], axis: int, nodes: int, x: np.ndarray) -> np.ndarray:
    """Its two rows are each point's fractional node, and the width of the cells there."""
    line, places = axis_of(layout[0], axis, nodes), np.empty((2, len(x)))
    for k in range(len(x)):
        places[0, k], places[1, k] = position_of(line, x[k]), spacing_at(line, x[k])
    return places


def _heights(table: LocalVol, logs: np.ndarray, maturity: float) -> np.ndarray:
    """For each line of ln s in quarter cells, the largest relative gap a between 1 / σ² and its average over the
    cardinal function; as a mean over the life."""
    inverses = 1 / variances(table, logs.ravel()).reshape(-1, *logs.shape)
    windows = sliding_window_view(inverses, len(_QUARTERS), axis=-1)
    heights = np.abs(windows @ _QUARTERS / windows[..., len(_QUARTERS) // 2] - 1).clip(max=1).max(axis=-1)
    return _durations(table, maturity) / maturity @ heights


def _durations(table: LocalVol, maturity: float) -> np.ndarray:
    """For how long each row is in force."""
    return np.diff(np.minimum((*table.times[:-1], math.inf), maturity), prepend=0)


@lru_cache(256)
def _sampled(table: LocalVol, spot: float) -> np.ndarray:
    return variances(table, math.log(spot) + _X)


class Skew:
    """One asset's local volatility along x = ln(s / spot), beside that near the spot."""

    def __init__(self, table: LocalVol, spot: float, maturity: float, jump_variance: float) -> None:
        """`jump_variance` is what the jumps add over the life."""
        durations = _durations(table, maturity)
        self._rows, self._is_used, self._jumps = _sampled(table, spot), durations > 0, jump_variance
        self._whole, self._usual = durations @ self._rows, float(accrued(near_spot(table, spot), maturity, 2))
        self._maturity = maturity

    def ratio(self, x: float) -> float:
        """Of the deviation over the life round x to the usual one. The narrower side counts for more."""
        near = np.interp(x + 0.15 * self._usual**0.5 * np.arange(-2, 3), _X, self._whole)
        return float(self._usual * (_NEIGHBOURS / near).sum()) ** -0.5

    def scale_at_spot(self) -> float:
        """The distance over which the first row's σ changes by the factor e, at its steepest near the spot."""
        near = np.interp(_NEAR_SPOT, _X, self._rows[0])
        return 2 * float(_NEAR_SPOT[1] - _NEAR_SPOT[0]) / (float(np.abs(np.log(near[1:] / near[:-1])).max()) + 1e-300)

    def _covered(self, start: float, direction: int, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each distance, ∫ dx / σ in units of the usual σ, both with the jumps' variance; and the total variance."""
        along = np.interp(start + direction * _DISTANCES, _X, totals).clip(self._usual)
        slowness = np.sqrt((self._usual + self._jumps) / (along + self._jumps))
        return np.append(0, np.cumsum(np.diff(_DISTANCES) * np.minimum(slowness[1:], slowness[:-1]))), along

    def reach(self, start: float, direction: int, length: float, share: float = 1.0) -> float:
        """How far from `start` paths get as rarely as they would get `length` at the usual volatility.

        That is where ∫ dx / σ is the same; and the drift of ∓σ²/2 takes them further. Within a `share` of the life
        below 1, the highest row counts.
        """
        totals = self._whole if share == 1 else self._maturity * self._rows[self._is_used].max(axis=0)
        covered, along = self._covered(start, direction, totals)
        further = float(np.interp(length, covered, _DISTANCES))
        return min(further + 0.5 * share * (along[further >= _DISTANCES].max() - self._usual), FURTHEST)

    def depth(self, start: float, length: float, lowest_level: float, e_folds: float) -> float:
        """As `reach`, downwards. Below its lowest level a value is linear in s but for O(s / level), so each unit of x
        there saves one of the `e_folds` of probability. A steep skew would else ask for prices of a millionth."""
        covered, along = self._covered(start, -1, self._whole)
        drift = 0.5 * (np.maximum.accumulate(along) - self._usual)
        rarity = np.interp(_DISTANCES - drift, _DISTANCES, covered) / length
        gained = np.maximum.accumulate(rarity**2 + np.maximum(_DISTANCES - start + lowest_level, 0) / e_folds)
        return max(float(np.interp(1.0, gained + 1e-12 * _DISTANCES, _DISTANCES)), length)
