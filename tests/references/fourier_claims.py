"""Barriers, digitals and notes, under curves too, by Fourier series. It reads the term sheets for itself, and
shares nothing with the solver.

A value is a series on a periodic box in the log-prices. Between dates each term is multiplied by its characteristic
function, and a level's indicator multiplies the series by a Toeplitz matrix: both are exact. Only the number of terms
and the size of the box are not.
"""

import math
from functools import cache
from itertools import pairwise
from operator import mul
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import toeplitz

import merton_gpu as mg

_PER_YEAR = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_OVERSAMPLING = 3
_EVERYWHERE = (0.0, math.inf)
_MOST_WAVES = {2: 4000, 3: 100}


def times_of(schedule: Any, maturity: float) -> list[float]:
    if schedule == "maturity":
        return [maturity]
    if isinstance(schedule, str):
        times = maturity - np.arange(math.ceil(maturity * _PER_YEAR[schedule]) + 1) / _PER_YEAR[schedule]
        return sorted(times[times > 1e-9].tolist())
    return list(schedule)


def accrued(quoted: Any, time: float, power: int = 1) -> float:
    if not isinstance(quoted, mg.Curve):
        return quoted**power * time
    times, totals = (
        [0.0, *quoted.times],
        [0.0, *(v**power * t for t, v in zip(quoted.times, quoted.values, strict=True))],
    )
    k = min(int(np.searchsorted(times, time, "right")), len(times) - 1)
    return totals[k - 1] + (totals[k] - totals[k - 1]) * (time - times[k - 1]) / (times[k] - times[k - 1])


def matrix_of(rho: Any) -> np.ndarray:
    return np.array(rho if np.ndim(rho) else [[1, rho], [rho, 1]], float)


class Series:
    """Functions of the prices, as arrays of coefficients. An asset that is not `used` has one term."""

    def __init__(self, model: mg.Merton, spot: Any, maturity: float, gap: float, effort: float, used: Any) -> None:
        self.model, self.spot, self.halves, self.waves = model, spot, [], []
        for asset, correlations in enumerate(matrix_of(model.rho) - np.eye(len(spot))):
            variance = accrued(model.sigma[asset], maturity, 2)
            one_jump = (model.jump_mean[asset] ** 2 + model.jump_vol[asset] ** 2) * (model.jump_intensity > 0)
            thinness = max(1 - max(correlations**2) * all(used), 0.3)
            half = effort * math.sqrt(36 * (variance + model.jump_intensity * maturity * one_jump) + 40 * one_jump)
            count = (
                math.ceil(effort * 5 * half / (math.pi * math.sqrt(variance * thinness * gap / maturity))) * used[asset]
            )
            if count > _MOST_WAVES[len(spot)]:
                raise MemoryError(f"a gap of {gap:g} years needs {count} waves")
            self.halves.append(half)
            self.waves.append(np.pi / half * np.arange(-count, count + 1))
        self._mesh = np.meshgrid(*self.waves, indexing="ij", sparse=True)
        self.one = math.prod(waves == 0 for waves in self._mesh) + 0j
        self._sides: dict[Any, np.ndarray] = {}

    def _x(self, asset: int, price: Any) -> Any:
        return np.log(np.maximum(np.divide(price, self.spot[asset]), 1e-300)).clip(
            -self.halves[asset], self.halves[asset]
        )

    def _integral(self, asset: int, exponents: np.ndarray, low: Any, high: Any) -> np.ndarray:
        """The mean over the box of exp(exponent · x), between two prices."""
        a, b, safe = self._x(asset, low), self._x(asset, high), np.where(exponents == 0, 1, exponents)
        return np.where(exponents == 0, b - a, (np.exp(safe * b) - np.exp(safe * a)) / safe) / (2 * self.halves[asset])

    def inside(self, values: np.ndarray, box: Any) -> np.ndarray:
        for asset, side in enumerate(box):
            if (asset, side) not in self._sides:
                column = self._integral(asset, -1j * (self.waves[asset] - self.waves[asset][0]), *side)
                self._sides[asset, side] = toeplitz(column)
            values = np.tensordot(values, self._sides[asset, side], (-len(box), 1))  # That axis goes last.
        return values

    def of_extreme(self, function: Any, breaks: Any, scales: Any, box: Any, side: int = 1) -> np.ndarray:
        """In the box, of u, the least of three prices over their scales, or with a `side` of −1 the greatest. It is
        linear between the breaks. f(u) = ∫ 1{u > l} df(l), and each of those indicators is that of a box."""
        centres, levels = np.log(np.divide(self.spot, scales)), np.append(breaks, np.divide(np.transpose(box), scales))
        low, high = min(centres - self.halves), max(centres + self.halves)
        x = np.linspace(low, high, sum(map(len, self.waves)) // 4 + 10)
        ends = np.exp(np.unique(np.append(x, np.log(levels.clip(1e-300)).clip(low, high)).round(10)))[::side]
        near, far = (function(ends[:-1] + share * np.diff(ends)) + 0 * ends[1:] for share in (0.25, 0.75))
        steps = 1.5 * near - 0.5 * far - np.append(0, 1.5 * far - 0.5 * near)[:-1]
        within = ends[:-1, None] + np.outer(np.diff(ends), 0.5 + 0.5 * _POINTS)
        levels, masses = np.append(ends[:-1], within)[:, None], np.append(steps, np.outer(far - near, _WEIGHTS))
        levels, masses, factors = levels[np.abs(masses) > 1e-13], masses[np.abs(masses) > 1e-13], []
        for asset, (bottom, top) in enumerate(box):
            cut = (levels * scales[asset]).clip(bottom, top)
            factors.append(self._integral(asset, -1j * self.waves[asset], *((cut, top) if side > 0 else (bottom, cut))))
        return np.array([(factors[1].T * masses * first) @ factors[2] for first in factors[0].T])

    def of(self, function: Any, breaks1: list[float], breaks2: Any) -> np.ndarray:
        """Given s₁ the function is linear in s₂ between `breaks2(s₁)`, and it is smooth in s₁ between `breaks1`."""
        half = self.halves[0]
        ends = np.union1d(
            np.linspace(-half, half, max(len(self.waves[0]), len(self.waves[1])) // 2 + 40), self._x(0, breaks1)
        )
        x = (ends[:-1, None] + np.outer(np.diff(ends), 0.5 + 0.5 * _POINTS)).reshape(-1, 1)
        s1, limits = self.spot[0] * np.exp(x), self.spot[1] * np.exp([-self.halves[1], self.halves[1]])
        edges = np.sort(np.hstack([own + 0 * s1 for own in (*limits, *breaks2(s1))]).clip(*limits))
        lines = 0
        for low, high in pairwise(edges.T[..., None]):
            near, far = (function(s1, low + share * (high - low)) for share in (0.25, 0.75))
            slope = np.where(high - low > 1e-9 * low, 2 * (far - near) / (high - low + 1e-300), 0.0)
            lines = lines + (near - slope * (0.75 * low + 0.25 * high)) * self._integral(
                1, -1j * self.waves[1], low, high
            )
            lines = lines + slope * self.spot[1] * self._integral(1, 1 - 1j * self.waves[1], low, high)
        weights = np.outer(np.diff(ends), _WEIGHTS).ravel() / (4 * half)
        return (np.exp(-1j * np.outer(self.waves[0], x)) * weights) @ lines

    def at_most(self, values: np.ndarray, most: float) -> np.ndarray:
        """The minimum is taken on a fine grid. It leaves only a kink, so little of it is aliased."""
        shape = [scipy.fft.next_fast_len(_OVERSAMPLING * len(own)) if len(own) > 1 else 1 for own in self.waves]
        place = np.ix_(*(np.arange(len(own)) - len(own) // 2 for own in self.waves))
        padded = np.zeros(shape, complex)
        padded[place] = values
        on_grid = scipy.fft.irfftn(padded[..., : shape[-1] // 2 + 1], shape, norm="forward")
        return values - scipy.fft.fftn(np.maximum(on_grid - most, 0), norm="forward")[place]

    def exponent(self, start: float, end: float) -> np.ndarray:
        """Of the discounted expectation over this time."""
        model, mesh = self.model, self._mesh
        pillars = {t for own in model.sigma if isinstance(own, mg.Curve) for t in own.times if start < t < end}
        times = [start, *sorted(pillars), end]
        deviations = np.sqrt(np.diff([[accrued(own, t, 2) for t in times] for own in model.sigma]).clip(0))
        covariance = deviations @ deviations.T * matrix_of(model.rho)
        rate, jumps = accrued(model.rate, end) - accrued(model.rate, start), model.jump_intensity * (end - start)
        yields = np.array([accrued(q, end) - accrued(q, start) for q in model.dividend])
        mean, vol = np.array(model.jump_mean), np.array(model.jump_vol)

        def normal(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
            spread = sum(k * sum(map(mul, row, mesh)) for k, row in zip(mesh, covariances, strict=True))
            return 1j * sum(map(mul, means, mesh)) - spread / 2

        drift = rate - yields - np.diag(covariance) / 2 - jumps * np.expm1(mean + vol**2 / 2)
        jump = np.exp(normal(mean, np.outer(vol, vol) * matrix_of(model.jump_rho))) if jumps else 1
        return normal(drift, covariance) + jumps * (jump - 1) - rate

    def back(self, values: np.ndarray, start: float, end: float) -> np.ndarray:
        return values * np.exp(self.exponent(start, end))

    def today(self, values: np.ndarray) -> np.ndarray:
        """The price, the deltas, the upper triangle of the gammas row by row, and theta."""
        by = [1j * k / price for k, price in zip(self._mesh, self.spot, strict=True)]
        gammas = [by[k] * (by[m] - (k == m) / self.spot[k]) for k, m in zip(*np.triu_indices(len(by)), strict=True)]
        return np.array([(own * values).sum().real for own in (1, *by, *gammas, -self.exponent(0, 1e-7) / 1e-7)])


def _is_inside(box: Any, s1: Any, s2: Any) -> Any:
    return (box[0][0] < s1) & (s1 < box[0][1]) & (box[1][0] < s2) & (s2 < box[1][1])


def _shortest(times: list[float]) -> float:
    return float(np.diff([0.0, *sorted({round(time, 9) for time in times})]).min())


def _option(option: mg.Option, model: mg.Merton, spot: Any, effort: float) -> np.ndarray:
    barrier, maturity, strike, name = option.barrier, option.maturity, option.strike, option.payoff
    everywhere = (_EVERYWHERE,) * len(spot)
    times, alive, rebate = [], everywhere, 0.0
    if barrier:
        times, rebate = times_of(barrier.times, maturity), barrier.rebate
        alive = tuple((low or 0.0, high or math.inf) for low, high in zip(barrier.lower, barrier.upper, strict=True))
    a1, a2 = np.multiply(
        option.weights[:2], (0.5, 0.5) if "average" in name else (1, -1) if "spread" in name else (1, 1)
    )
    combine = np.minimum if "min" in name else np.maximum if "max" in name else np.add
    used = True, bool(a2) or alive[1] != _EVERYWHERE, True
    series = Series(model, spot, maturity, _shortest([*times, maturity]), effort, used)

    def payoff(underlying: Any) -> Any:
        gain = (1 if "call" in name else -1) * (underlying - strike)
        return option.digital * (gain > 0) if option.digital else np.maximum(gain, 0)

    def at_maturity(if_alive: Any, if_touched: Any) -> np.ndarray:
        box = alive if maturity in times else everywhere
        if len(spot) > 2:
            scales, side = 1 / np.resize(option.weights, 3), {np.minimum: 1, np.maximum: -1}[combine]
            inner = series.of_extreme(lambda u: if_alive(u) - if_touched(u), [strike], scales, box, side)
            return inner + series.of_extreme(if_touched, [strike], scales, everywhere, side)
        crossings = [own / a1 for level in box[1] if level < math.inf for own in (strike - a2 * level, a2 * level)]
        return series.of(
            lambda s1, s2: np.where(
                _is_inside(box, s1, s2), *(own(combine(a1 * s1, a2 * s2)) for own in (if_alive, if_touched))
            ),
            [*box[0], strike / a1, *crossings],
            lambda s1: [*box[1], *((strike / a2, a1 * s1 / a2, (strike - a1 * s1) / a2) if a2 else ())],
        )

    knocks_in = bool(barrier) and barrier.knock == "in"
    layers = (lambda _: rebate, payoff) if knocks_in else (payoff, lambda _: rebate)
    values, touched = at_maturity(*layers), at_maturity(layers[1], layers[1])
    for later, earlier in pairwise([maturity, *sorted(set(times) - {maturity}, reverse=True), 0.0]):
        growth = np.exp(series.exponent(earlier, later))
        values, touched = values * growth, touched * growth if knocks_in else rebate * series.one
        if earlier:
            values = touched + series.inside(values - touched, alive)
    return series.today(values)


def _note(note: mg.WorstOfNote, model: mg.Merton, spot: Any, effort: float) -> np.ndarray:
    """The states are whether it is knocked in, and how much coupon has been missed. Each is carried on its own."""
    maturity, (initial1, initial2, *third), notional = note.maturity, note.initial, note.notional
    dates = [round(time, 9) for time in times_of(note.observation_times, maturity)]
    watched = {round(time, 9) for time in times_of(note.knock_in_times, maturity)} if note.knock_in else set()
    calls = {round(time, 9) for time in times_of(note.issuer_call_times, maturity)} - {dates[-1]}
    calls = {time for time in calls if time > note.first_call - 1e-8}
    coupons, coupon_levels, call_levels, premiums = (
        np.broadcast_to(own, len(dates)) for own in (note.coupon, note.coupon_level, note.call_level, note.call_premium)
    )
    call_levels = np.where(np.array(dates) > note.first_call - 1e-8, call_levels, math.inf)
    lags = np.subtract(note.payment_times, dates) if note.payment_times else np.full(len(dates), note.payment_lag)
    # A call leaves a kink, whose fine terms are lost before the cut that follows. So there are more of them.
    gap = _shortest([*dates, *watched, *calls])
    gap = min(gap, _shortest(dates) / (4 if initial2 else 100)) if calls else gap
    series = Series(model, spot, maturity, gap, effort, (True, bool(initial2), True))
    second = initial2 or 1e-200  # Then it is never the worse.
    initials = initial1, second, *(third or [second] * (len(spot) - 2))

    def above(level: float) -> Any:
        return [(level * own, math.inf) for own in initials]

    def unit(time: float) -> float:
        """The notional, due on this date."""
        lag = lags[np.searchsorted(dates, round(time, 9))]
        interest = accrued(model.rate, time + lag) - accrued(model.rate, time) + note.funding_spread * lag
        return notional * math.exp(-interest)

    @cache
    def at_maturity(is_knocked: bool, missed: float) -> np.ndarray:
        def paid(worst: Any) -> Any:
            knocked = is_knocked | ((worst <= (note.knock_in or 0)) & (dates[-1] in watched))
            principal = np.where(knocked, np.minimum(worst / note.strike + note.buffer, 1), 1 + note.bonus)
            principal += np.minimum(
                note.participation * np.maximum(worst - 1, 0), math.inf if note.cap is None else note.cap
            )
            principal = np.where(worst >= call_levels[-1], 1 + premiums[-1], principal)
            return (coupons[-1] + missed) * (worst >= coupon_levels[-1]) + principal

        levels = [note.knock_in or 0, note.strike * (1 - note.buffer), coupon_levels[-1], call_levels[-1]]
        levels = np.array(levels + [1, 1 + (note.cap or 0) / (note.participation or 1)] * bool(note.participation))
        if len(spot) > 2:
            return unit(maturity) * series.of_extreme(paid, levels, initials, above(0.0))
        return unit(maturity) * series.of(
            lambda s1, s2: paid(np.minimum(s1 / initial1, s2 / second)),
            levels * initial1,
            lambda s1: [*levels * second, s1 * second / initial1],
        )

    def amounts(k: int) -> list[float]:
        """Missed before observation k. Without an issuer's call the value is linear in that, so two are enough."""
        if not (calls and note.memory):
            return [0.0, 1.0] if note.memory else [0.0]
        return [0.0] * bool(k) + [own + coupons[k - 1] for own in amounts(k - 1)] if k else [note.missed_coupons]

    def observed(after: np.ndarray, time: float, floor: float = 0.0) -> np.ndarray:
        """Where w is above `floor`. A series is cut once only: cutting a step again would lose its fine terms."""
        if time not in dates:
            return series.inside(after, above(floor)) if floor else after
        k, cash = dates.index(time), unit(time) * series.one
        due = np.reshape(amounts(k), (-1, *[1] * len(spot))) + coupons[k]
        unpaid = after if not note.memory else after[1:] if calls else after[:1] + due * (after[1:] - after[:1])
        lower = min(coupon_levels[k], call_levels[k])
        changes = unpaid, after[:1] - unpaid, due * cash, (1 + premiums[k]) * cash - after[:1]
        levels = 0.0, lower, coupon_levels[k], call_levels[k]
        return sum(series.inside(own, above(max(level, floor))) for own, level in zip(changes, levels, strict=True))

    values = [
        np.array(
            [
                at_maturity(own, 0.0) + (missed and missed * (at_maturity(own, 1.0) - at_maturity(own, 0.0)))
                for missed in amounts(len(dates) - 1)
            ]
        )
        for own in (False, True)
    ]
    for later, earlier in pairwise([*sorted({*dates, *watched, *calls}, reverse=True), 0.0]):
        growth = np.exp(series.exponent(earlier, later) - note.funding_spread * (later - earlier))
        spared, knocked = (own * growth for own in values)
        if earlier in calls:
            most = unit(earlier) * (1 + premiums[np.searchsorted(dates, earlier)])
            spared, knocked = (np.array([series.at_most(one, most) for one in own]) for own in (spared, knocked))
        values = [observed(knocked, earlier)] * 2
        if earlier in watched:
            values[0] = values[1] + observed(spared, earlier, note.knock_in) - observed(knocked, earlier, note.knock_in)
        else:
            values[0] = observed(spared, earlier)
    none, *one = values[int(note.knocked_in)]
    found = series.today(none + note.missed_coupons * (one[0] - none) if one else none)
    return found + np.eye(len(found))[-1] * note.funding_spread * found[0]


def dated(product: Any, model: mg.Merton, spot: Any, effort: float = 1.0) -> np.ndarray:
    """`Series.today` of a European product whose levels are watched on dates after today. On three assets an option
    must be on the minimum or the maximum."""
    return (_note if isinstance(product, mg.WorstOfNote) else _option)(product, model, spot, effort)


def with_doubt(product: Any, model: mg.Merton, spot: Any) -> tuple[np.ndarray, np.ndarray]:
    """The doubt is the change from a smaller box with fewer terms. It is infinite if they would not fit in memory."""
    try:
        best = dated(product, model, spot, 1.1)
    except MemoryError:
        count = math.comb(len(spot) + 2, 2) + 1
        return np.zeros(count), np.full(count, np.inf)
    # On three assets at a high ρ the error oscillates, and two efforts may agree by chance.
    return best, np.max([abs(best - dated(product, model, spot, own)) for own in (0.95, 0.8)[: len(spot) - 1]], axis=0)


def continuous(watched_on: Any, maturity: float, model: mg.Merton, spot: Any, fewest: int = 32) -> tuple[float, float]:
    """The price of `watched_on(times)` in the limit of frequent times, by Richardson in √Δt; and its doubt."""
    counts = fewest * 2 ** np.arange(6)
    prices = [dated(watched_on(tuple(maturity * np.arange(1, n + 1) / n)), model, spot)[0] for n in counts]
    best, rough = (np.polyfit(counts[own] ** -0.5, prices[own], 4)[-1] for own in (slice(1, None), slice(-1)))
    return best, abs(best - rough)
