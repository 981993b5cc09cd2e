"""A note priced as an expert would simulate it, on scrambled Sobol points. It shares nothing with the solver.

Between two dates the bridge is halved, down to the knock-in's days, only where the path may be near that level. An
issuer calls by a rule that is fitted on other paths (Longstaff and Schwartz).
"""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

import merton_gpu as mg

from . import sobol
from .fourier_claims import accrued, matrix_of, times_of
from .local_vol_simulation import volatilities
from .paths import Block, Market, blank_block, fill_block, market_of
from .sobol import BLOCK, fast, hashed, inlined, normal

SCRAMBLES = 16
STEPS_IN_A_YEAR = 24
"""Under a local volatility."""

_MISSED_E_FOLDS = 12.0
"""A bridge that touches the level with a probability below exp(−this) is taken not to."""
_PILOT_PATHS, _TERMS_OF_RULE = 2**16, 9
_FITS, _NEAR = 3, 0.01
_BUMP = 0.3
"""In deviations up to the first observation."""


class _Sheet(NamedTuple):
    """With an entry for each of the market's times. Levels are logarithms, and infinite where they do not apply."""

    discounts: np.ndarray
    """Times the notional. Zero where nothing is observed."""
    coupons: np.ndarray
    coupon_levels: np.ndarray
    call_levels: np.ndarray
    is_watched: np.ndarray
    rules: np.ndarray
    """The issuer calls where a payment is due, and these coefficients of `_terms` give a positive sum."""
    is_callable: np.ndarray
    deviations: np.ndarray
    """Of each asset in a year, beside the knock-in and in the step up to that time."""
    places: np.ndarray
    """Among the `days`."""
    days: np.ndarray
    """Those times, and the knock-in's between them."""
    knock_in: float
    loadings: np.ndarray
    """The Cholesky factor of the correlations."""
    memory: float
    strike: float
    bonus: float
    knocked_in: bool
    missed_coupons: float
    assets: tuple[int, ...]


class Simulation:
    """Of a note whose knock-in is watched on dates. An issuer's call needs it at maturity, and no memory."""

    def __init__(self, note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, ...]) -> None:
        observed = np.round(times_of(note.observation_times, note.maturity), 9)
        self._model, self._spot, self._start = model, np.array(spot), np.log(np.divide(spot, note.initial))
        self._market = market_of(model, spot, _times(observed, model))
        self._sheet = _sheet_of(note, model, self._market.times, observed)
        if self._sheet.is_callable.any():
            assert note.knock_in_times == "maturity" and not note.memory
            _fit_rules(
                self._sheet, self._start + _log_prices(self._market, *_points(self._market, -1), _PILOT_PATHS // BLOCK)
            )

    def _means(self, seed: int, paths: int, moves: np.ndarray, has_scores: bool = False) -> np.ndarray:
        starts = (self._start + moves).astype(np.float32)
        return _block_means(self._market, self._sheet, *_points(self._market, seed), paths // BLOCK, starts, has_scores)

    def prices(self, seed: int, paths: int) -> np.ndarray:
        """The mean of each block of one scramble, as a column."""
        return self._means(seed, paths, np.zeros((1, len(self._spot))))

    def by_bumps(self, seed: int, paths: int) -> np.ndarray:
        """As `prices`, with the deltas and the gammas: by central differences on the same paths."""
        h, n = _BUMP * np.multiply(self._model.sigma, self._market.times[1] ** 0.5), len(self._spot)
        pairs, each = list(combinations(range(n), 2)), np.eye(n)
        moves = h * np.vstack([each, *(each[k] + each[m] for k, m in pairs)])
        price, ups, downs = np.split(
            self._means(seed, paths, np.vstack([0 * h, moves, -moves])), [1, 1 + len(moves)], 1
        )
        along = ups + downs - 2 * price
        bends = along[:, :n, None] * each
        for number, (k, m) in enumerate(pairs):
            bends[:, k, m] = bends[:, m, k] = (along[:, n + number] - along[:, k] - along[:, m]) / 2
        return self._in_prices(price[:, 0], (ups - downs)[:, :n] / (2 * h), bends / np.outer(h, h))

    def by_scores(self, seed: int, paths: int) -> np.ndarray:
        """The same by the likelihood ratio of the first step, in which no knock-in may be near."""
        sigma, n = self._model.sigma, len(self._spot)
        means = self._means(seed, paths, np.zeros((1, n)), True)
        price, (valued, alone) = means[:, 0], np.moveaxis(means[:, 1:].reshape(-1, 2, n + 1, n + 1), 1, 0)
        inverse = np.linalg.inv(self._market.times[1] * np.outer(sigma, sigma) * matrix_of(self._model.rho))
        excess = valued - price.mean() * alone  # The mean price is the control variate.
        bends = inverse @ excess[:, 1:, 1:] @ inverse - excess[:, :1, :1] * inverse
        return self._in_prices(price, excess[:, 0, 1:] @ inverse, bends)

    def _in_prices(self, price: np.ndarray, slopes: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """From derivatives by the log-prices. The gammas are the upper triangle, row by row."""
        gammas = (bends - slopes[:, None] * np.eye(len(self._spot))) / np.outer(self._spot, self._spot)
        return np.column_stack([price, slopes / self._spot, gammas[:, *np.triu_indices(len(self._spot))]])


def simulate(note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, ...], paths: int) -> tuple[float, float]:
    """The price and its standard error, from `SCRAMBLES` that share the paths, a power of two each."""
    simulation = Simulation(note, model, spot)
    prices = [simulation.prices(seed, paths // SCRAMBLES).mean() for seed in range(SCRAMBLES)]
    return _with_error(prices)


def simulate_option(option: mg.Option, model: mg.Merton, spot: tuple[float, ...], paths: int) -> tuple[float, float]:
    """The same for a European option with no barrier, on the minimum, the maximum or a sum of any number of assets."""
    market, name, prices = market_of(model, spot, np.array([0.0, option.maturity])), option.payoff, []
    combine = np.min if "min" in name else np.max if "max" in name else np.mean if "average" in name else np.sum
    for seed in range(SCRAMBLES):
        x = _log_prices(market, *_points(market, seed), paths // SCRAMBLES // BLOCK)[:, -1]
        weighted = np.exp(x) * spot * np.resize(option.weights, len(spot))
        gain = (1 if "call" in name else -1) * (combine(weighted, axis=1) - option.strike)
        payoff = option.digital * (gain > 0) if option.digital else gain.clip(0)
        prices.append(math.exp(-accrued(model.rate, option.maturity)) * payoff.mean())
    return _with_error(prices)


def _with_error(prices: list[float]) -> tuple[float, float]:
    return float(np.mean(prices)), float(np.std(prices, ddof=1) / math.sqrt(len(prices)))


def _points(market: Market, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    random = np.random.default_rng([seed + 1, 17])
    return *sobol.scrambled(market.dimensions, random), int(random.integers(2**62))


def _times(observed: np.ndarray, model: mg.Merton) -> np.ndarray:
    if not model.has_local_vol:
        return np.append(0.0, observed)
    dates = np.union1d([0.0, *observed], [time for table in model.sigma for time in table.times if time < observed[-1]])
    steps = (np.linspace(*ends, math.ceil(STEPS_IN_A_YEAR * np.ptp(ends) - 0.2) + 1)[1:-1] for ends in pairwise(dates))
    return np.union1d(dates, np.concatenate(list(steps)))


def _sheet_of(note: mg.WorstOfNote, model: mg.Merton, times: np.ndarray, observed: np.ndarray) -> _Sheet:
    def on_times(values: object, elsewhere: float) -> np.ndarray:
        row = np.full(len(times), elsewhere, np.float32)
        row[np.searchsorted(times, observed)] = values
        return row

    watched, calls = (
        np.round(times_of(own, note.maturity), 9) for own in (note.knock_in_times, note.issuer_call_times)
    )
    days, deviations = (
        np.union1d(times, watched),
        np.tile(model.sigma, (len(times), 1)) if not model.has_local_vol else None,
    )
    if deviations is None:
        levels = note.knock_in * np.array(note.initial)[:, None]
        deviations = np.array(
            [
                [volatilities(own, time - 1e-9, level)[0] for own, level in zip(model.sigma, levels, strict=True)]
                for time in times
            ]
        )
    discounts = [note.notional * math.exp(-accrued(model.rate, time + note.payment_lag)) for time in observed]
    with np.errstate(divide="ignore"):
        coupon_levels, call_levels = (np.log(own).clip(-1e9, 1e9) for own in (note.coupon_level, note.call_level))
    loadings = np.linalg.cholesky(matrix_of(model.rho) + 1e-12 * np.eye(len(model.sigma)))
    return _Sheet(
        *(on_times(discounts, 0), on_times(note.coupon, 0), on_times(coupon_levels, 1e9), on_times(call_levels, 1e9)),
        np.isin(times, watched),
        np.zeros((len(times), _TERMS_OF_RULE), np.float32),
        np.isin(times, calls) & (times < times[-1]),
        *(deviations, np.searchsorted(days, times), days, math.log(note.knock_in), loadings, float(note.memory)),
        *(note.strike, note.bonus, note.knocked_in, note.missed_coupons * note.memory, tuple(range(len(loadings)))),
    )


@inlined
def _terms(worst: np.float32, runner_up: np.float32) -> tuple:
    """Of the issuer's rule. Both factors level off where the value does."""
    one = np.float32(1)
    u, g = worst / (np.float32(0.4) + abs(worst)), one / (one + np.float32(4) * (runner_up - worst))
    return one + (u - u), u, u * u, u * u * u, g, g * u, g * u * u, g * g, g * g * u


def _fit_rules(sheet: _Sheet, x: np.ndarray) -> None:
    """From paths of the shape (paths, times, assets). Each fit weighs most those that the last leaves in doubt."""
    worst, runner_up = np.sort(x).T[:2]
    value = np.where(worst[-1] <= sheet.knock_in, np.minimum(np.exp(worst[-1]) / sheet.strike, 1), 1 + sheet.bonus)
    value = sheet.discounts[-1] * value
    for k in reversed(np.flatnonzero(sheet.discounts)):
        is_paid = worst[k] >= sheet.coupon_levels[k]
        if sheet.is_callable[k]:
            terms = np.column_stack(_terms.py_func(worst[k, is_paid], runner_up[k, is_paid]))
            gain, weights = value[is_paid] - sheet.discounts[k], np.ones(len(terms))
            for _ in range(_FITS):
                weighted = terms.T * weights
                fitted = terms @ (rule := np.linalg.lstsq(weighted @ terms, weighted @ gain, rcond=1e-12)[0])
                weights, sheet.rules[k] = (np.abs(fitted) + _NEAR * sheet.discounts[k]) ** -2, rule
            value[np.flatnonzero(is_paid)[fitted > 0]] = sheet.discounts[k]
        value = np.where(worst[k] >= sheet.call_levels[k], sheet.discounts[k], value)
        value += sheet.discounts[k] * sheet.coupons[k] * is_paid


@fast
def _log_prices(market: Market, directions: np.ndarray, shift: np.ndarray, key: int, blocks: int) -> np.ndarray:
    block, points, x = (
        blank_block(market),
        sobol.first_block(directions),
        np.empty((blocks * BLOCK, len(market.times), len(market.assets))),
    )
    for number in range(blocks):
        fill_block(market, points, shift, key + number * BLOCK, block)
        for path in range(BLOCK):
            for k in range(len(market.times)):
                for asset in market.assets:
                    x[number * BLOCK + path, k, asset] = block.x[k, asset, path]
        sobol.advance(shift, directions, number)
    return x


@fast
def _block_means(
    market: Market,
    sheet: _Sheet,
    directions: np.ndarray,
    shift: np.ndarray,
    key: int,
    blocks: int,
    starts: np.ndarray,
    has_scores: bool,
) -> np.ndarray:
    """Of the value from each of the `starts`. Scores follow: with w = (1, the first step's walks), the mean of w wᵀ
    times the value, and then alone."""
    block, points = blank_block(market), sobol.first_block(directions)
    means, state = (
        np.zeros((blocks, len(starts) + 2 * (1 + len(market.assets)) ** 2 * has_scores)),
        np.empty((5, BLOCK), np.float32),
    )
    ones = np.ones(BLOCK, np.float32)
    stack = np.empty((int(math.log2(len(sheet.days))) + 3, 4))
    for number in range(blocks):
        fill_block(market, points, shift, key + number * BLOCK, block)
        for start in range(len(starts)):
            _pay_on_dates(sheet, block.x, starts[start], state)
            means[number, start] = _redeem(sheet, block, starts[start], key + number * BLOCK, state, stack) / BLOCK
        if has_scores:
            _add_scores(block.walks[1], state[0], ones, means[number, 1:])
        sobol.advance(shift, directions, number)
    return means


@inlined
def _add_scores(walks: np.ndarray, values: np.ndarray, ones: np.ndarray, means: np.ndarray) -> None:
    size = 1 + len(walks)
    for k in range(size):
        for m in range(k + 1):
            first, second = walks[k - 1] if k else ones, walks[m - 1] if m else ones
            valued = alone = np.float32(0)
            for path in range(BLOCK):
                valued, alone = valued + values[path] * first[path] * second[path], alone + first[path] * second[path]
            means[k * size + m] = means[m * size + k] = valued / BLOCK
            means[(size + k) * size + m] = means[(size + m) * size + k] = alone / BLOCK


@fast
def _pay_on_dates(sheet: _Sheet, x: np.ndarray, start: np.ndarray, state: np.ndarray) -> None:
    """Leaves for each path what it is paid, whether it is alive, its lowest watched log-performance and its last."""
    paid, alive, lowest, worst, missed = state[0], state[1], state[2], state[3], state[4]
    zero, one, memory = np.float32(0), np.float32(1), np.float32(sheet.memory)
    start1, start2, start3, has_third = start[0], start[1], start[-1], len(sheet.assets) > 2
    for path in range(BLOCK):
        paid[path], alive[path], lowest[path], missed[path] = (
            0,
            1,
            -1e9 if sheet.knocked_in else 1e9,
            sheet.missed_coupons,
        )
    for k in range(1, len(x)):
        first, second, third, discount, coupon = x[k, 0], x[k, 1], x[k, -1], sheet.discounts[k], sheet.coupons[k]
        if not (discount or sheet.is_watched[k]):
            continue
        paying, calling, unwatched = (
            sheet.coupon_levels[k],
            sheet.call_levels[k],
            np.float32(0 if sheet.is_watched[k] else 1e9),
        )
        for path in range(BLOCK):
            own = min(first[path] + start1, second[path] + start2)
            worst[path] = own = min(own, third[path] + start3) if has_third else own
            due, is_called = missed[path] + coupon, one if own >= calling else zero
            now = due if own >= paying else zero
            paid[path] += alive[path] * discount * (now + is_called)
            alive[path], missed[path] = alive[path] * (one - is_called), memory * (due - now)
            lowest[path] = min(lowest[path], own + unwatched)
        rule = sheet.rules[k]
        for path in range(BLOCK if sheet.is_callable[k] else 0):
            a, b, c = first[path] + start1, second[path] + start2, third[path] + start3
            terms, gain = _terms(worst[path], max(min(a, b), min(max(a, b), c)) if has_third else max(a, b)), zero
            for term in range(_TERMS_OF_RULE):
                gain += rule[term] * terms[term]
            is_called = one if (gain > 0) & (worst[path] >= paying) else zero
            paid[path], alive[path] = paid[path] + alive[path] * discount * is_called, alive[path] * (one - is_called)


@fast
def _redeem(sheet: _Sheet, block: Block, start: np.ndarray, key: int, state: np.ndarray, stack: np.ndarray) -> float:
    """Returns the sum of all payments. The days are looked at only if a knock-in would change the payment."""
    paid, alive, lowest, worst = state[0], state[1], state[2], state[3]
    spared, has_days, total = 1 + sheet.bonus, len(sheet.days) > len(sheet.places), 0.0
    for path in range(BLOCK):
        if alive[path]:
            is_knocked = lowest[path] <= sheet.knock_in
            knocked = min(math.exp(worst[path]) / sheet.strike, 1.0) if is_knocked or has_days else spared
            if has_days and not is_knocked and knocked != spared:
                is_knocked = _touches(sheet, block, start, key, path, stack)
            paid[path] += sheet.discounts[-1] * (knocked if is_knocked else spared)
        total += paid[path]
    return total


@inlined
def _touches(sheet: _Sheet, block: Block, start: np.ndarray, key: int, path: int, stack: np.ndarray) -> bool:
    """Within a step, a, b and c are the heights above the level that the path would have without that step's jumps.
    The stack holds the day and the heights of each right end that is still to be reached. On two assets c is idle."""
    days, count, loadings, has_third = sheet.days, block.counts[path], sheet.loadings, len(sheet.assets) > 2
    above1, above2, above3 = start[0] - sheet.knock_in, start[1] - sheet.knock_in, start[-1] - sheet.knock_in
    for k in range(len(sheet.places) - 1, 0, -1):
        left, top, (sigma1, sigma2) = sheet.places[k - 1], 0, (sheet.deviations[k, 0], sheet.deviations[k, 1])
        a, b, since = block.x[k - 1, 0, path] + above1, block.x[k - 1, 1, path] + above2, days[left]
        c, sigma3, stack[0, 0] = block.x[k - 1, -1, path] + above3, sheet.deviations[k, -1], sheet.places[k]
        for asset in sheet.assets:
            leap = block.leaps[2 * k, asset, path] + block.leaps[2 * k + 1, asset, path]
            stack[0, 1 + asset] = block.x[k, asset, path] + start[asset] - sheet.knock_in - leap
        jumps = count if block.leaps[2 * k, 0, path] or block.leaps[2 * k + 1, 0, path] else 0
        while top >= 0:
            right, end1, end2, end3 = int(stack[top, 0]), stack[top, 1], stack[top, 2], stack[top, 3]
            least1, least2, least3 = _jumps_at_least(block.jumps[path], jumps, since, days[left], days[right])
            reach = 0.5 * _MISSED_E_FOLDS * (days[right] - days[left])
            is_near = (
                max(a + least1, 0.0) * (end1 + least1) < reach * sigma1**2
                or max(b + least2, 0.0) * (end2 + least2) < reach * sigma2**2
                or (has_third and max(c + least3, 0.0) * (end3 + least3) < reach * sigma3**2)
            )
            if right - left < 2 or not is_near:
                left, a, b, c, top = right, end1, end2, end3, top - 1
                continue
            middle = (left + right) >> 1
            share, (one, two) = (days[middle] - days[left]) / (days[right] - days[left]), hashed(key + path, middle)
            deviation, y, z = math.sqrt(share * (days[right] - days[middle])), normal(one), normal(two)
            end1 = a + share * (end1 - a) + deviation * sigma1 * y
            end2 = b + share * (end2 - b) + deviation * sigma2 * (loadings[1, 0] * y + loadings[1, 1] * z)
            if has_third:
                own = normal(hashed(key + path, len(days) + middle)[0])
                walk = loadings[2, 0] * y + loadings[2, 1] * z + loadings[2, 2] * own
                end3 = c + share * (end3 - c) + deviation * sigma3 * walk
            jumped1, jumped2, jumped3 = _jumps_at_least(block.jumps[path], jumps, since, days[middle], days[middle])
            if min(end1 + jumped1, end2 + jumped2) <= 0 or (has_third and end3 + jumped3 <= 0):
                return True
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = middle, end1, end2, end3
    return False


@inlined
def _jumps_at_least(jumps: np.ndarray, count: int, since: float, start: float, end: float) -> tuple[float, ...]:
    """A lower bound, from the `start` to the `end`, on the sum of the jumps `since` then."""
    first = second = third = 0.0
    for jump in range(count):
        if since < jumps[jump, 0] <= end:
            most = 1e9 if jumps[jump, 0] <= start else 0.0
            first, second = first + min(jumps[jump, 1], most), second + min(jumps[jump, 2], most)
            third += min(jumps[jump, -1], most)
    return first, second, third
