"""A note priced as an expert would simulate it, on scrambled Sobol points. It shares nothing with the solver.

Between two dates the bridge is halved, down to the knock-in's days, only where the path may be near that level. An
issuer calls by a rule that is fitted on other paths (Longstaff and Schwartz).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

import merton_gpu as mg

from . import sobol
from .fourier_claims import accrued, times_of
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
_BUMPED = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])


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
    rho: float
    memory: float
    strike: float
    bonus: float
    knocked_in: bool
    missed_coupons: float


class Simulation:
    """Of a note whose knock-in is watched on dates. An issuer's call needs it at maturity, and no memory."""

    def __init__(self, note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float]) -> None:
        observed = np.round(times_of(note.observation_times, note.maturity), 9)
        self._model, self._spot, self._start = model, np.array(spot), np.log(np.divide(spot, note.initial))
        self._market = market_of(model, spot, _times(observed, model))
        self._sheet = _sheet_of(note, model, self._market.times, observed)
        if self._sheet.is_callable.any():
            assert note.knock_in_times == "maturity" and not note.memory
            _fit_rules(self._sheet, self._start + _log_prices(self._market, *self._points(-1), _PILOT_PATHS // BLOCK))

    def _points(self, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
        random = np.random.default_rng([seed + 1, 17])
        return *sobol.scrambled(self._market.dimensions, random), int(random.integers(2**62))

    def _means(self, seed: int, paths: int, moves: np.ndarray, has_scores: bool = False) -> np.ndarray:
        starts = (self._start + moves).astype(np.float32)
        return _block_means(self._market, self._sheet, *self._points(seed), paths // BLOCK, starts, has_scores)

    def prices(self, seed: int, paths: int) -> np.ndarray:
        """The mean of each block of one scramble, as a column."""
        return self._means(seed, paths, np.zeros((1, 2)))

    def by_bumps(self, seed: int, paths: int) -> np.ndarray:
        """As `prices`, with two deltas and three gammas: by central differences on the same paths."""
        h = _BUMP * np.multiply(self._model.sigma, self._market.times[1] ** 0.5)
        price, up1, down1, up2, down2, up, down = self._means(seed, paths, h * _BUMPED).T
        bend1, bend2 = up1 + down1 - 2 * price, up2 + down2 - 2 * price
        slopes = np.column_stack([up1 - down1, up2 - down2]) / (2 * h)
        mixed = (up + down - 2 * price - bend1 - bend2) / 2
        return self._in_prices(price, slopes, np.array([[bend1, mixed], [mixed, bend2]]).T / np.outer(h, h))

    def by_scores(self, seed: int, paths: int) -> np.ndarray:
        """The same by the likelihood ratio of the first step, in which no knock-in may be near."""
        means, (first, second), rho = (
            self._means(seed, paths, np.zeros((1, 2)), True),
            self._model.sigma,
            self._model.rho,
        )
        covariance = self._market.times[1] * np.array(
            [[first**2, rho * first * second], [rho * first * second, second**2]]
        )
        price, inverse = means[:, 0], np.linalg.inv(covariance)
        excess = means[:, 1:7] - price.mean() * means[:, 7:13]  # The mean price is the control variate.
        bends = inverse @ excess[:, [[3, 4], [4, 5]]] @ inverse - excess[:, 0, None, None] * inverse
        return self._in_prices(price, excess[:, 1:3] @ inverse, bends)

    def _in_prices(self, price: np.ndarray, slopes: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """From derivatives by the log-prices."""
        gammas = (bends - slopes[:, None] * np.eye(2)) / np.outer(self._spot, self._spot)
        return np.column_stack([price, slopes / self._spot, gammas.reshape(-1, 4)[:, [0, 1, 3]]])


def simulate(note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float], paths: int) -> tuple[float, float]:
    """The price and its standard error, from `SCRAMBLES` that share the paths, a power of two each."""
    simulation = Simulation(note, model, spot)
    prices = [simulation.prices(seed, paths // SCRAMBLES).mean() for seed in range(SCRAMBLES)]
    return float(np.mean(prices)), float(np.std(prices, ddof=1) / math.sqrt(SCRAMBLES))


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
    return _Sheet(
        *(on_times(discounts, 0), on_times(note.coupon, 0), on_times(coupon_levels, 1e9), on_times(call_levels, 1e9)),
        np.isin(times, watched),
        np.zeros((len(times), _TERMS_OF_RULE), np.float32),
        np.isin(times, calls) & (times < times[-1]),
        *(deviations, np.searchsorted(days, times), days, math.log(note.knock_in), model.rho, float(note.memory)),
        *(note.strike, note.bonus, note.knocked_in, note.missed_coupons * note.memory),
    )


@inlined
def _terms(worst: np.float32, best: np.float32) -> tuple:
    """Of the issuer's rule. Both factors level off where the value does."""
    one = np.float32(1)
    u, g = worst / (np.float32(0.4) + abs(worst)), one / (one + np.float32(4) * (best - worst))
    return one + (u - u), u, u * u, u * u * u, g, g * u, g * u * u, g * g, g * g * u


def _fit_rules(sheet: _Sheet, x: np.ndarray) -> None:
    """From paths of the shape (paths, times, assets). Each fit weighs most those that the last leaves in doubt."""
    worst, best = x.min(axis=2).T, x.max(axis=2).T
    value = np.where(worst[-1] <= sheet.knock_in, np.minimum(np.exp(worst[-1]) / sheet.strike, 1), 1 + sheet.bonus)
    value = sheet.discounts[-1] * value
    for k in reversed(np.flatnonzero(sheet.discounts)):
        is_paid = worst[k] >= sheet.coupon_levels[k]
        if sheet.is_callable[k]:
            terms = np.column_stack(_terms.py_func(worst[k, is_paid], best[k, is_paid]))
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
        np.empty((blocks * BLOCK, len(market.times), 2)),
    )
    for number in range(blocks):
        fill_block(market, points, shift, key + number * BLOCK, block)
        for path in range(BLOCK):
            for k in range(len(market.times)):
                x[number * BLOCK + path, k, 0], x[number * BLOCK + path, k, 1] = (
                    block.x[k, 0, path],
                    block.x[k, 1, path],
                )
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
    """Of the value from each of the `starts`. Scores follow: with the first step's walks a and b, the means of 1, a, b,
    a², ab and b² times the value, and then alone."""
    block, points = blank_block(market), sobol.first_block(directions)
    means, state = np.zeros((blocks, len(starts) + 12 * has_scores)), np.empty((5, BLOCK), np.float32)
    stack = np.empty((int(math.log2(len(sheet.days))) + 3, 3))
    for number in range(blocks):
        fill_block(market, points, shift, key + number * BLOCK, block)
        for start in range(len(starts)):
            _pay_on_dates(sheet, block.x, starts[start, 0], starts[start, 1], state)
            means[number, start] = _redeem(sheet, block, starts[start], key + number * BLOCK, state, stack) / BLOCK
        if has_scores:
            _add_scores(block.walks[1, 0], block.walks[1, 1], state[0], means[number, 1:])
        sobol.advance(shift, directions, number)
    return means


@inlined
def _add_scores(first: np.ndarray, second: np.ndarray, values: np.ndarray, means: np.ndarray) -> None:
    for power in range(2):
        one = a = b = aa = ab = bb = 0.0
        for path in range(BLOCK):
            v, x, y = 1.0 if power else values[path], first[path], second[path]
            one, a, b, aa, ab, bb = one + v, a + v * x, b + v * y, aa + v * x * x, ab + v * x * y, bb + v * y * y
        for k, total in enumerate((one, a, b, aa, ab, bb)):
            means[6 * power + k] = total / BLOCK


@fast
def _pay_on_dates(sheet: _Sheet, x: np.ndarray, start1: np.float32, start2: np.float32, state: np.ndarray) -> None:
    """Leaves for each path what it is paid, whether it is alive, its lowest watched log-performance and its last."""
    paid, alive, lowest, worst, missed = state[0], state[1], state[2], state[3], state[4]
    zero, one, memory = np.float32(0), np.float32(1), np.float32(sheet.memory)
    for path in range(BLOCK):
        paid[path], alive[path], lowest[path], missed[path] = (
            0,
            1,
            -1e9 if sheet.knocked_in else 1e9,
            sheet.missed_coupons,
        )
    for k in range(1, len(x)):
        first, second, discount, coupon = x[k, 0], x[k, 1], sheet.discounts[k], sheet.coupons[k]
        if not (discount or sheet.is_watched[k]):
            continue
        paying, calling, unwatched = (
            sheet.coupon_levels[k],
            sheet.call_levels[k],
            np.float32(0 if sheet.is_watched[k] else 1e9),
        )
        for path in range(BLOCK):
            worst[path] = own = min(first[path] + start1, second[path] + start2)
            due, is_called = missed[path] + coupon, one if own >= calling else zero
            now = due if own >= paying else zero
            paid[path] += alive[path] * discount * (now + is_called)
            alive[path], missed[path] = alive[path] * (one - is_called), memory * (due - now)
            lowest[path] = min(lowest[path], own + unwatched)
        rule = sheet.rules[k]
        for path in range(BLOCK if sheet.is_callable[k] else 0):
            terms, gain = _terms(worst[path], max(first[path] + start1, second[path] + start2)), zero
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
    """Within a step, a and b are the heights above the level that the path would have without that step's jumps. The
    stack holds the day and the heights of each right end that is still to be reached."""
    days, count, apart = sheet.days, block.counts[path], math.sqrt(1 - sheet.rho**2)
    above1, above2 = start[0] - sheet.knock_in, start[1] - sheet.knock_in
    for k in range(len(sheet.places) - 1, 0, -1):
        left, sigma1, sigma2, top = sheet.places[k - 1], sheet.deviations[k, 0], sheet.deviations[k, 1], 0
        a, b, since = block.x[k - 1, 0, path] + above1, block.x[k - 1, 1, path] + above2, days[left]
        stack[0, 0] = sheet.places[k]
        stack[0, 1] = block.x[k, 0, path] + above1 - block.leaps[2 * k, 0, path] - block.leaps[2 * k + 1, 0, path]
        stack[0, 2] = block.x[k, 1, path] + above2 - block.leaps[2 * k, 1, path] - block.leaps[2 * k + 1, 1, path]
        jumps = count if block.leaps[2 * k, 0, path] or block.leaps[2 * k + 1, 0, path] else 0
        while top >= 0:
            right, end1, end2 = int(stack[top, 0]), stack[top, 1], stack[top, 2]
            least1, least2 = _jumps_at_least(block.jumps[path], jumps, since, days[left], days[right])
            reach = 0.5 * _MISSED_E_FOLDS * (days[right] - days[left])
            is_near = max(a + least1, 0.0) * (end1 + least1) < reach * sigma1**2
            if right - left < 2 or not (is_near or max(b + least2, 0.0) * (end2 + least2) < reach * sigma2**2):
                left, a, b, top = right, end1, end2, top - 1
                continue
            middle = (left + right) >> 1
            share, (one, two) = (days[middle] - days[left]) / (days[right] - days[left]), hashed(key + path, middle)
            deviation, z = math.sqrt(share * (days[right] - days[middle])), normal(one)
            end1 = a + share * (end1 - a) + deviation * sigma1 * z
            end2 = b + share * (end2 - b) + deviation * sigma2 * (sheet.rho * z + apart * normal(two))
            jumped1, jumped2 = _jumps_at_least(block.jumps[path], jumps, since, days[middle], days[middle])
            if min(end1 + jumped1, end2 + jumped2) <= 0:
                return True
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2] = middle, end1, end2
    return False


@inlined
def _jumps_at_least(jumps: np.ndarray, count: int, since: float, start: float, end: float) -> tuple[float, float]:
    """A lower bound, from the `start` to the `end`, on the sum of the jumps `since` then."""
    first = second = 0.0
    for jump in range(count):
        if since < jumps[jump, 0] <= end:
            most = 1e9 if jumps[jump, 0] <= start else 0.0
            first, second = first + min(jumps[jump, 1], most), second + min(jumps[jump, 2], most)
    return first, second
