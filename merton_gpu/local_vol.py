"""A volatility that depends on the time and on the asset's own price."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from .curve import Curve, checked_times
from .errors import InputError
from .support import checks, limits, pchip

Rows = tuple[tuple[float, ...], ...]

_NEAR_SPOT, _WEIGHTS = np.linspace(-1, 1, 9), np.array([1, 2, 3, 4, 5, 4, 3, 2, 1]) / 25
_APART = 1024.0
"""More than the range of ln price."""


@dataclass(frozen=True, kw_only=True, slots=True)
class LocalVol:
    """The diffusion's volatility. Row i of `values` holds until `times[i]`, and the last for ever.

    `prices` is one list for all rows, or one for each. Within a row ln σ is SciPy's PCHIP in ln price, and flat beyond
    its ends. The table stays where it is when a spot moves.
    """

    times: tuple[float, ...]
    prices: tuple[float, ...] | Rows
    values: Rows

    def __post_init__(self) -> None:
        times, values = checked_times(self.times, "a table", "rows"), _rows("values", self.values)
        if len(values) != len(times):
            raise InputError("values", values, f"must have one row for each of the {len(times)} times")
        has_rows = np.iterable(self.prices) and any(
            np.iterable(own) and not isinstance(own, str) for own in self.prices
        )
        prices = _rows("prices", self.prices if has_rows else [self.prices])
        if has_rows and len(prices) != len(times):
            raise InputError("prices", prices, f"must be one list, or one for each of the {len(times)} times")
        for own in prices:
            if not (1 <= len(own) <= limits.KNOTS and own[0] > 0):
                raise InputError("prices", own, f"a row needs from 1 to {limits.KNOTS} of them, all above 0")
            if falls := [pair for pair in pairwise(own) if not pair[1] > pair[0] * (1 + 1e-9)]:
                raise InputError("prices", own, "must rise, but {1:g} follows {0:g}".format(*falls[0]))
        for number, row in enumerate(values):
            if len(row) != (count := len(prices[number * has_rows])):
                raise InputError(f"values[{number}]", row, f"must have one entry for each of the {count} prices")
            for value in row:
                checks.number(f"values[{number}]", value, limits.LEAST_LOCAL_VOL, limits.VOLATILITY, percent=True)
        for name, field in {"times": times, "prices": prices if has_rows else prices[0], "values": values}.items():
            object.__setattr__(self, name, field)

    def __call__(self, time: float, price: Any) -> Any:
        """At one time; a float, or an array like `price`."""
        with np.errstate(divide="ignore"):
            found = np.exp(log_volatility(self, row_at(self, time), np.log(np.asarray(price, float))))
        return found if found.ndim else float(found)

    def prices_of(self, row: int) -> tuple[float, ...]:
        own: Any = self.prices
        return own[row] if isinstance(own[0], tuple) else own


def _rows(field: str, given: Any) -> Rows:
    if isinstance(given, str | bytes | dict) or not np.iterable(given):
        raise InputError(field, given, "must be a list of rows, each a list of numbers")
    return tuple(checks.numbers(field, row, -limits.AMOUNT, limits.AMOUNT) for row in given)


def row_at(table: LocalVol, time: float) -> int:
    return min(bisect_left(table.times, time), len(table.times) - 1)


class _Cubics(NamedTuple):
    rows: list[np.ndarray]
    joined: np.ndarray
    """All rows end to end, transposed."""
    keys: np.ndarray
    """Where each of those pieces starts, plus its row's `offsets`, so that they rise."""
    offsets: np.ndarray
    """This and the next two are columns, with an entry for each row."""
    lowest: np.ndarray
    highest: np.ndarray


@lru_cache(limits.TABLES_KEPT)
def _cubics(table: LocalVol) -> _Cubics:
    counts = list(map(len, table.values))
    edges, prices = np.array([0, *accumulate(counts)]), map(table.prices_of, range(len(counts)))
    pieces, offsets = np.zeros((edges[-1], pchip.CUBE + 1)), _APART * np.arange(len(counts))
    pieces[:, : pchip.SLOPE] = np.log([list(chain(*prices)), list(chain(*table.values))]).T
    pchip.fill_cubics(pieces, edges[1:])
    knots, firsts, lasts = pieces[:, pchip.KNOT], edges[:-1], edges[1:] - 1
    pieces[lasts, pchip.SLOPE] = 0.0
    rows = [pieces[start:end] for start, end in pairwise(edges.tolist())]
    keys = knots + offsets.repeat(counts)
    return _Cubics(rows, pieces.T, keys, offsets[:, None], knots[firsts, None], knots[lasts, None])


def cubics(table: LocalVol) -> list[np.ndarray]:
    """For each row, ln σ in pieces: where in ln price each starts, and its coefficients from the constant up.

    The last piece is flat, and below the first its constant holds.
    """
    return _cubics(table).rows


def _slopes_by_chords(gaps: np.ndarray, own: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """What columns of `changes` in these chords do to PCHIP's slopes."""
    if len(own) == 1:
        return np.repeat(changes, 2, axis=0)
    found = np.zeros((len(own) + 1, changes.shape[1]))
    before, after = (2 * gaps[1:] + gaps[:-1]) * own[1:], (gaps[1:] + 2 * gaps[:-1]) * own[:-1]
    scale = np.divide(3 * (gaps[:-1] + gaps[1:]), (before + after) ** 2, np.zeros(len(after)), where=before * after > 0)
    found[1:-1] = (scale * before * own[1:])[:, None] * changes[:-1] + (scale * after * own[:-1])[:, None] * changes[1:]
    for end, inner in ((0, 1), (-1, -2)):
        share = gaps[end] / (gaps[end] + gaps[inner])
        slope, change = (both[end] + share * (both[end] - both[inner]) for both in (own, changes))
        found[end] = 0.0 if slope * own[end] < 0 else 3 * changes[end] if abs(slope) > 3 * abs(own[end]) else change
    return found


@lru_cache(256)
def _cubics_by_values(table: LocalVol) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each row: the four knots that each of its cubics depends on, and the coefficients' derivatives by their
    ln σ. Knots that are four apart share no cubic, so they move together."""
    rows = []
    for pieces in cubics(table):
        knots, own = np.arange(len(pieces))[:, None], np.zeros((len(pieces), 4, 4))
        own[:, 0] = knots % 4 == np.arange(4)
        if len(pieces) > 1:
            gaps = np.diff(pieces[:, :1], axis=0)
            chords = np.diff(own[:, 0], axis=0) / gaps
            slopes = _slopes_by_chords(gaps[:, 0], np.diff(pieces[:, 1]) / gaps[:, 0], chords)
            own[:-1, 1] = slopes[:-1]
            own[:-1, 2], own[:-1, 3] = pchip.hermite(gaps, chords, slopes[:-1], slopes[1:])
        rows.append(((knots - 1 + (np.arange(4) - knots + 1) % 4).clip(0, len(pieces) - 1).ravel(), own))
    return rows


def by_values(table: LocalVol, rows: Sequence[int], by_cubics: Sequence[np.ndarray]) -> np.ndarray:
    """From derivatives by the coefficients of the `cubics` of these rows, those by all values, row by row."""
    found, chains = [np.zeros(len(own)) for own in table.values], _cubics_by_values(table)
    for row, own in zip(rows, by_cubics, strict=True):
        knots, derivatives = chains[row]
        found[row] += np.bincount(knots, (own[:, None] @ derivatives).ravel()) / table.values[row]
    return np.concatenate(found)


def _evaluate(table: LocalVol, log_prices: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """ln σ, with a row for each of those rows. The prices are one line for all, or a line for each."""
    _, joined, keys, offsets, lowest, highest = _cubics(table)
    within = np.minimum(np.maximum(log_prices, lowest[rows]), highest[rows])
    start, constant, linear, square, cube = joined[:, keys.searchsorted(within + offsets[rows], "right") - 1]
    past = within - start
    return constant + past * (linear + past * (square + past * cube))


def log_volatility(table: LocalVol, row: int, log_prices: np.ndarray) -> np.ndarray:
    return _evaluate(table, log_prices.ravel(), slice(row, row + 1)).reshape(log_prices.shape)


def variances(table: LocalVol, log_prices: np.ndarray) -> np.ndarray:
    """σ², with a row for each of the table's."""
    return np.exp(2 * _evaluate(table, log_prices.ravel())).reshape(len(table.times), *log_prices.shape)


@lru_cache(limits.TABLES_KEPT)
def near_spot(table: LocalVol, spot: float) -> Curve:
    """The curve whose forward volatility is each row's mean within a deviation of the spot: what planning goes by."""
    centre, times = np.log(max(spot, 1e-300)), np.array((0.0, *table.times))
    roots = np.sqrt(times[1:, None])
    deviations = np.exp(_evaluate(table, centre + 0.1 * roots * _NEAR_SPOT) @ _WEIGHTS)[:, None] * roots
    forward = np.exp(2 * _evaluate(table, centre + deviations * _NEAR_SPOT) @ _WEIGHTS)
    totals = np.cumsum(forward * (times[1:] - times[:-1]))
    return Curve(times=table.times, values=tuple(np.sqrt(totals / table.times).clip(max=limits.VOLATILITY).tolist()))


def shifted(table: LocalVol, amount: float) -> LocalVol:
    values = tuple(tuple(own + amount for own in row) for row in table.values)
    return LocalVol(times=table.times, prices=table.prices, values=values)
