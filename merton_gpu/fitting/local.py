"""Fitting one asset's local volatility: a row for each expiry, one after another, by least squares in ln σ.

The knots depend on the strikes alone and the grid smoothly on the quotes, so the fit moves smoothly with the quotes.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import leastsq

from ..driver.routes import Progress
from ..local_vol import LocalVol, near_spot
from ..market_file import MarketFile
from ..plots.smiles import Fitted, beyond
from ..support import pchip
from .forward import NODES, ForwardEquation
from .quotes import Vanilla, forward_of
from .vanillas import black, implied_deviation, vega

FLOOR, CEILING = 0.02, 3.0

_MOST_KNOTS = 14
_SMOOTHNESS, _INERTIA, _BEYOND_BOUNDS = 0.018, 2e-3, 1.0
"""The misfit, over the volatility at the money, that a unit counts as: of a second difference in ln σ, of its change
from the first guess, and of its excess over a bound."""
_QUOTES_WORTH = 12
"""However many quotes an expiry has, they weigh no more than so many against those."""
_WING, _BELOW_STRIKES, _WING_SHARE, _LONGEST_WING = math.log(0.4), math.log(0.75), 0.5, 1.5
"""The lowest knot lies below these shares of the spot and of the lowest strike. ln σ goes on to it with that share of
its mean slope from the money, for at most so many times that distance. Above the quotes σ is flat: a smile that went on
rising there would leave no room for the calls of later expiries."""
_LEAST_PRICE = 1e-7
"""Of the forward. The grid's error would swamp a cheaper option."""
_BUMP, _SETTLED, _FIRST_STEP, _MOST_EVALUATIONS = 1e-7, 1e-5, 0.5, 80
_OUT_OF_EVALUATIONS = 5
_OWN_STRIKES, _LEAST_OWN_PRICE = np.linspace(-4, 2.5, _MOST_KNOTS), 2e-5
"""In deviations from the forward; and of the forward."""


class Tangents(NamedTuple):
    """A column for each change in the quotes: in the calls at a row's expiry, and in its ln σ."""

    calls: np.ndarray
    logs: np.ndarray


class Row(NamedTuple):
    key: str
    prices: np.ndarray
    values: np.ndarray
    implied_vols: np.ndarray
    """The model's, for each quote."""
    drawn: Fitted
    has_settled: bool
    follow: Callable[[np.ndarray, Tangents], Tangents]
    """Takes columns of changes in its quotes, and what they did to the row before."""

    def prices_at(self, bound: float) -> np.ndarray:
        """Those among the quotes' at which σ rests on this bound, or nearly."""
        inner = slice(1, None) if len(self.prices) > 1 else slice(None)
        return self.prices[inner][np.abs(np.log(self.values[inner] / bound)) < 0.2]


def fit_asset(
    smiles: Sequence[Sequence[Vanilla]],
    market: MarketFile,
    intensity: float,
    progress: Progress | None = None,
    spot: float | None = None,
) -> list[Row]:
    """`smiles` are by rising maturity, and each by rising strike. `progress` counts quotes. The `spot` is by default
    the market's."""
    spot = spot or market.value("spot", smiles[0][0].asset)
    equation = _equation_for(smiles, market, spot, intensity)
    rows: list[Row] = []
    calls, start = equation.initial(), 0.0
    for smile in smiles:
        row, calls = _fit_row(equation, smile, spot, calls, start, rows[-1] if rows else None)
        rows, start = [*rows, row], smile[0].maturity
        if progress:
            progress(len(smile))
    return rows


def _equation_for(
    smiles: Sequence[Sequence[Vanilla]], market: MarketFile, spot: float, intensity: float
) -> ForwardEquation:
    asset = smiles[0][0].asset
    first, last = (_level(own) * own[0].maturity ** 0.5 for own in (smiles[0], smiles[-1]))
    furthest = max(abs(math.log(own.strike / spot)) for smile in smiles for own in (smile[0], smile[-1]))
    jump = abs(market.value("jump_mean", asset)) + 5 * market.value("jump_vol", asset) if intensity else 0.0
    return ForwardEquation(market, asset, spot, 1.5 * first, furthest + 6 * last + jump + 0.2, intensity)


def table_of(smiles: Sequence[Sequence[Vanilla]], rows: Sequence[Row]) -> LocalVol:
    prices, values = (
        tuple(tuple(own.tolist()) for own in each) for each in zip(*(row[1:3] for row in rows), strict=True)
    )
    return LocalVol(times=tuple(own[0].maturity for own in smiles), prices=prices, values=values)


def smiles_of(table: LocalVol, market: MarketFile, asset: str, times: Sequence[float]) -> list[list[Vanilla]]:
    """Quotes that have the table's own implied volatilities, under the market's jumps."""
    spot, smiles = market.value("spot", asset), []
    for time in times:
        forward, vol = forward_of(market, asset, time), float(near_spot(table, spot)(time, volatility=True))
        strikes = forward * np.exp(_OWN_STRIKES * vol * time**0.5)
        smiles.append([Vanilla(0, asset, "", time, own, forward, vol) for own in strikes.tolist()])
    equation = _equation_for(smiles, market, spot, market.value("jump_intensity"))
    calls, none, found = equation.initial(), np.zeros((NODES, 1)), []
    for smile, start in zip(smiles, (0.0, *times), strict=False):
        end, forward, moneyness = smile[0].maturity, smile[0].forward / spot, np.array([own.moneyness for own in smile])
        for span in pairwise([start, *(own for own in table.times[:-1] if start < own < end), end]):
            variance = table(sum(span) / 2, spot * np.exp(equation.x)) ** 2
            calls, _ = equation.stepper(*span)(calls, none, variance, none)
        prices = equation.reader(moneyness * forward) @ calls / forward - np.maximum(1 - moneyness, 0)
        vols, is_read = implied_deviation(moneyness, prices) / end**0.5, prices >= min(_LEAST_OWN_PRICE, prices.max())
        found.append(
            [own._replace(implied_vol=vol) for own, vol in compress(zip(smile, vols.tolist(), strict=True), is_read)]
        )
    return found


def by_quotes(rows: Sequence[Row], changes: Sequence[np.ndarray]) -> np.ndarray:
    """What columns of `changes` in each smile's volatilities do to the table's values, row by row."""
    tangents, found = Tangents(np.zeros((NODES, changes[0].shape[1])), changes[0][:0]), []
    for row, own in zip(rows, changes, strict=True):
        tangents = row.follow(own, tangents)
        found.append(row.values[:, None] * tangents.logs)
    return np.vstack(found)


def _level(smile: Sequence[Vanilla]) -> float:
    """Its volatility at the money."""
    return float(np.interp(1.0, [own.moneyness for own in smile], [own.implied_vol for own in smile]))


def _knots(x: np.ndarray) -> np.ndarray:
    """The strikes, if they are few; or else half way between even steps and even numbers of quotes."""
    x = np.unique(x.round(4))
    if len(x) <= _MOST_KNOTS and (len(x) < 3 or np.diff(x).min() > np.ptp(x) / (3 * _MOST_KNOTS)):
        return x
    shares = np.linspace(0, 1, min(len(x), _MOST_KNOTS))
    return (np.quantile(x, shares) + x[0] + shares * np.ptp(x)) / 2


def _with_wing(knots: np.ndarray, money: float) -> tuple[np.ndarray, np.ndarray]:
    """All knots, and the matrix that gives ln σ on them from that on these."""
    inner = np.eye(len(knots))
    if len(knots) == 1:
        return knots, inner
    wing, origin = min(_WING, knots[0] + _BELOW_STRIKES), np.clip(money, knots[0] + np.ptp(knots) / 2, knots[-1])
    share = _WING_SHARE * min((knots[0] - wing) / (origin - knots[0]), _LONGEST_WING)
    return np.append(wing, knots), np.vstack(
        [inner[0] + share * (inner[0] - [np.interp(origin, knots, own) for own in inner]), inner]
    )


def interpolator(knots: np.ndarray, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From columns of values on the knots to their PCHIP at the points, flat beyond the ends."""
    if len(knots) == 1:
        return lambda values: np.repeat(values, len(points), axis=0)
    units = np.eye(2 * len(knots))
    basis = CubicHermiteSpline(knots, units[: len(knots)], units[len(knots) :])(points.clip(knots[0], knots[-1]))
    return lambda values: basis @ np.concatenate([values, _slopes(knots, values)])


def _slopes(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    lines = np.zeros((*values.T.shape, pchip.CUBE + 1))
    lines[..., pchip.KNOT], lines[..., pchip.VALUE] = knots, values.T
    pchip.fill_cubics(lines.reshape(values.size, -1), len(knots) * np.arange(1, len(lines) + 1))
    return lines[..., pchip.SLOPE].T


def _second_differences(knots: np.ndarray) -> np.ndarray:
    """The changes of slope, times the mean cell."""
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    return np.diff(slopes, axis=0) * np.ptp(knots) / max(len(knots) - 1, 1)


def _linear(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix of `np.interp`."""
    return np.array([np.interp(points, knots, own) for own in np.eye(len(knots))]).T


class _Trial(NamedTuple):
    """Of one ln σ on a row's knots, by which `tangents` and `jacobian` are."""

    calls: np.ndarray
    tangents: np.ndarray
    variance: np.ndarray
    prices: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray


def _fit_row(
    equation: ForwardEquation,
    smile: Sequence[Vanilla],
    spot: float,
    calls: np.ndarray,
    start: float,
    before: Row | None,
) -> tuple[Row, np.ndarray]:
    strikes, vols, weights = np.array([(own.strike / spot, own.implied_vol, own.weight) for own in smile]).T
    forward, root = smile[0].forward / spot, smile[0].maturity ** 0.5
    moneyness, knots, bounds = strikes / forward, _knots(np.log(strikes)), np.log([FLOOR, CEILING])
    all_knots, spread = _with_wing(knots, math.log(forward))
    advance, reader = equation.stepper(start, smile[0].maturity), equation.reader(strikes)
    # The logarithm of the price out of the money is nearly linear in the implied volatility, and needs no inverting.
    quoted, intrinsic = black(moneyness, vols * root), np.maximum(1 - moneyness, 0)
    floor, scales = _LEAST_PRICE + 1e-3 * quoted, np.sqrt(weights / weights.mean() * min(_QUOTES_WORTH / len(smile), 1))
    scales *= (quoted + floor) / (root * vega(moneyness, vols * root) + 100 * _LEAST_PRICE)
    guess = np.log(np.interp(knots, np.log(strikes), vols))
    if before:
        guess = (guess + np.interp(knots, np.log(before.prices / spot), np.log(before.values))) / 2
    guess, level, latest = guess.clip(bounds[0] + 0.1, bounds[1] - 0.1), _level(smile), {}
    units, on_nodes = np.eye(len(knots), len(knots) + 1, 1), interpolator(all_knots, equation.x)
    penalties = level * np.vstack([_SMOOTHNESS * _second_differences(knots), _INERTIA * units[:, 1:]])
    aims = np.append(np.zeros(len(penalties) - len(knots)), level * _INERTIA * guess)

    def solved(logs: np.ndarray) -> _Trial:
        if logs.tobytes() not in latest:
            both = on_nodes((spread @ (logs[:, None] + _BUMP * units)).clip(*bounds))
            variance = np.exp(2 * both[:, 0])
            changes = 2 * variance[:, None] * (both[:, 1:] - both[:, :1]) / _BUMP
            after, tangents = advance(calls, np.zeros_like(changes), variance, changes)
            prices = np.maximum(reader @ after / forward - intrinsic + floor, 0.1 * floor)
            misfits = scales * np.log(prices / (quoted + floor))
            slopes = (scales / (forward * prices))[:, None] * (reader @ tangents)
            excess, stiffness = logs - logs.clip(*bounds), level * _BEYOND_BOUNDS
            residuals = np.concatenate([misfits, penalties @ logs - aims, stiffness * excess])
            jacobian = np.concatenate([slopes, penalties, np.diag(stiffness * (excess != 0))])
            latest[logs.tobytes()] = _Trial(after, tangents, variance, prices, residuals, jacobian)
        return latest[logs.tobytes()]

    def follow(changes: np.ndarray, earlier: Tangents) -> Tangents:
        """One step of Gauss–Newton from the fit."""
        best, moved = solved(found), np.zeros((len(solved(found).residuals), changes.shape[1]))
        _, carried = advance(calls, earlier.calls, best.variance, np.zeros_like(earlier.calls))
        of_quotes = (root * vega(moneyness, vols * root) / (quoted + floor))[:, None] * changes
        moved[: len(smile)] = scales[:, None] * (reader @ carried / (forward * best.prices)[:, None] - of_quotes)
        reading = _linear(knots, np.log(strikes))
        guesses = reading @ changes / (reading @ vols)[:, None]
        if before:
            guesses = (guesses + _linear(knots, np.log(before.prices / spot)) @ earlier.logs) / 2
        moved[-2 * len(knots) : -len(knots)] = -level * _INERTIA * guesses
        step = -np.linalg.lstsq(best.jacobian, moved)[0]
        return Tangents(carried + best.tangents @ step, (logs == spread @ found)[:, None] * (spread @ step))

    found, *_, status = leastsq(
        lambda logs: solved(logs).residuals,
        guess,
        (),
        lambda logs: solved(logs).jacobian,
        True,
        ftol=_SETTLED,
        xtol=_SETTLED,
        maxfev=_MOST_EVALUATIONS,
        diag=np.ones(len(knots)),
        factor=_FIRST_STEP,
    )
    after, logs, wide = solved(found).calls, (spread @ found).clip(*bounds), beyond(strikes, forward, level * root)
    everywhere = np.concatenate([strikes, wide]) / forward
    prices = equation.reader(everywhere * forward) @ after / forward - np.maximum(1 - everywhere, 0)
    fitted, of_wide = np.split(implied_deviation(everywhere, prices) / root, [len(strikes)])
    of_wide[prices[len(strikes) :] < 10 * _LEAST_PRICE] = np.nan
    drawn = Fitted(spot * wide, of_wide, np.exp(np.interp(np.log(wide), equation.x, on_nodes(logs[:, None])[:, 0])))
    has_settled = status != _OUT_OF_EVALUATIONS
    return Row(smile[0].key, spot * np.exp(all_knots), np.exp(logs), fitted, drawn, has_settled, follow), after
