"""Notes on one asset that their issuer may call: seeded random ones, and a solver of their own.

It shares nothing with the library's. The values lie on thousands of equal cells in ln s, and go from date to date by
the exact characteristic function. A continuous knock-in is a sine series, so it is for a model without jumps.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

import merton_gpu as mg
from merton_gpu.benchmark.books import Case, log_uniform

from .fourier_claims import times_of

_DECIMALS = 9
_TYPED = 5e-6
"""The observations have six decimals, and miss the other dates of their day by less than this."""


def draw(count: int, seed: int = 0) -> list[Case]:
    """On 100, for up to five years. Half are live, with a first period of any length; and half have memory."""
    random = np.random.default_rng([seed, 14])
    return [_one(random) for _ in range(count)]


def _one(random: np.random.Generator) -> Case:
    uniform, period = random.uniform, float(random.choice([1 / 12, 0.25, 0.25, 0.25, 0.5, 0.5, 1]))
    first = period if uniform() < 0.5 else period * log_uniform(random, 0.03, 1)
    times = np.round(first + period * np.arange(random.integers(2, min(13, int(5 / period) + 1))), 6).tolist()
    watched = random.choice(["maturity", "maturity", "continuous", "continuous", "monthly", "observed", "daily"])
    watched = "weekly" if watched == "daily" and times[-1] > 2 else str(watched)
    terms: dict[str, Any] = {
        "coupon": period * uniform(0.02, 0.16),
        "coupon_level": float(random.choice([0, 0.6, 0.7, 0.8, 0.9, 1])),
        "memory": uniform() < 0.55,
        "knock_in": float(random.choice([0.5, 0.6, 0.65, 0.7, 0.8])),
        "knock_in_times": times if watched == "observed" else watched,
    }
    for chance, own in (
        (0.2, {"call_level": uniform(1, 1.2)}),
        (0.2, {"first_call": times[len(times) // 3]}),
        (0.2, {"call_premium": uniform(0, 0.05)}),
        (0.2, {"bonus": uniform(0, 0.2)}),
        (0.15, {"buffer": 0.1}),
        (0.15, {"participation": uniform(0.5, 3), "cap": 0.3 if uniform() < 0.5 else None}),
    ):
        terms |= own if uniform() < chance else {}
    note = mg.WorstOfNote(
        notional=100, initial=100, maturity=times[-1], observation_times=times, issuer_call_times=times[:-1], **terms
    )
    model = mg.Merton(sigma=uniform(0.12, 0.5), rate=uniform(0, 0.06), dividend=uniform(0, 0.03))
    if watched != "continuous" and uniform() < 0.25:
        model = replace(model, jump_intensity=uniform(0.1, 1), jump_mean=uniform(-0.2, 0), jump_vol=uniform(0.05, 0.2))
    if uniform() < 0.15:
        paid = [(time, uniform(0.5, 1.5)) for time in np.arange(first % 0.25 or 0.25, times[-1] + 1e-9, 0.25)]
        model = replace(model, cash_dividends=(paid, paid))
    spot = uniform(60, 125)
    return note, model, (spot, spot)


class _Cells:
    """Their faces lie on the knock-in, and x = ln(s / initial)."""

    def __init__(self, note: mg.WorstOfNote, model: mg.Merton, spot: float, count: int) -> None:
        self.model, sigma, mean, vol = model, model.sigma[0], model.jump_mean[0], model.jump_vol[0]
        jumps, self.barrier = model.jump_intensity, math.log(note.knock_in or 1.0)
        self.drift = model.rate - model.dividend[0] - sigma**2 / 2 - jumps * math.expm1(mean + vol**2 / 2)
        reach = 7 * math.sqrt((sigma**2 + jumps * (mean**2 + vol**2)) * note.maturity) + 8 * vol * bool(jumps)
        centre = math.log(spot / note.initial[0])
        low = min(centre, self.barrier) - reach - 3 * bool(model.cash_dividends[0])
        self.width = (max(centre, self.barrier) + reach - low) / count
        self.below = round((self.barrier - low) / self.width)
        self.x = self.barrier + self.width * (np.arange(count) - self.below + 0.5)

    def above(self, level: float) -> Any:
        """The share of each cell."""
        return ((self.x - math.log(level)) / self.width + 0.5).clip(0, 1) if level else 1.0

    def step_back(self, values: np.ndarray, years: float) -> np.ndarray:
        """They are mirrored at the ends, which lie too far away to matter."""
        model, count = self.model, len(self.x)
        k = np.pi * np.arange(count + 1) / (count * self.width)
        jump = np.exp(1j * k * model.jump_mean[0] - (k * model.jump_vol[0]) ** 2 / 2) - 1
        exponent = 1j * k * self.drift - (k * model.sigma[0]) ** 2 / 2 + model.jump_intensity * jump - model.rate
        return fft.irfft(fft.rfft(np.hstack([values, values[:, ::-1]])) * np.exp(years * exponent))[:, :count]

    def step_back_untouched(self, values: np.ndarray, years: float) -> np.ndarray:
        """What they are worth on the paths that stay above the knock-in. A tilt by exp(μx / σ²) removes the drift."""
        variance, x = self.model.sigma[0] ** 2, self.x[self.below :]
        tilt = np.exp(self.drift / variance * (x - self.barrier))
        k = np.pi * np.arange(1, len(x) + 1) / (len(x) * self.width)
        decay = np.exp(-years * (variance * k**2 / 2 + self.drift**2 / (2 * variance) + self.model.rate))
        return np.pad(fft.idst(fft.dst(values[:, self.below :] * tilt) * decay) / tilt, ((0, 0), (self.below, 0)))


def _solve(note: mg.WorstOfNote, model: mg.Merton, spot: float, count: int) -> np.ndarray:
    """Price, delta and gamma. Row j of the values is for j coupons missed."""
    cells, maturity, is_continuous = _Cells(note, model, spot, count), note.maturity, note.knock_in_times is None

    observed = sorted(times_of(note.observation_times, maturity))

    def date_of(time: float, known: Iterable[float]) -> float:
        return next((own for own in known if abs(own - time) < _TYPED), round(time, _DECIMALS))

    watched, calls = (
        {date_of(time, (0.0, *observed)) for time in times_of(own, maturity)} if own else set()
        for own in (note.knock_in_times, note.issuer_call_times)
    )
    dividends = {date_of(time, {*observed, *watched}): own / note.initial[0] for time, own in model.cash_dividends[0]}
    w, redemption = np.exp(cells.x), 1 + note.call_premium
    upside = np.minimum(note.participation * np.maximum(w - 1, 0), note.cap or np.inf)
    knocked, spared = (
        np.tile(own + upside, (1 + len(observed) * note.memory, 1))
        for own in (np.minimum(w / note.strike + note.buffer, 1), 1 + note.bonus)
    )

    def before(date: float, values: np.ndarray) -> np.ndarray:
        """The coupon, then an automatic call, then the issuer's."""
        may_call = date >= note.first_call - 1e-9
        if date in calls and may_call and date < observed[-1]:
            values = np.minimum(values, redemption)
        if date not in observed:
            return values
        paying, called = cells.above(note.coupon_level), cells.above(note.call_level) * may_call
        missed = np.arange(len(values) - note.memory)[:, None]
        rest = paying * values[0] + (1 - paying) * values[int(note.memory) :]
        rest += called * (redemption - values[0]) if note.call_level < math.inf else 0.0
        return paying * note.coupon * (1 + missed) + rest

    for date, earlier in pairwise(sorted({0.0, *observed, *watched, *calls, *dividends}, reverse=True)):
        knocked, spared = before(date, knocked), before(date, spared)
        if date in watched or is_continuous:
            spared = np.where(cells.x > cells.barrier, spared, knocked)
        if date in dividends:
            # A cell's value is its mean, so the integral is what may be interpolated across a step.
            faces = np.append(cells.x, cells.x[-1] + cells.width) - cells.width / 2
            moved = np.log(np.maximum(np.exp(faces) - dividends[date], math.exp(faces[0])))
            knocked, spared = (np.array([_means(own, faces, moved) for own in rows]) for rows in (knocked, spared))
        more = (cells.step_back_untouched if is_continuous else cells.step_back)(spared - knocked, date - earlier)
        knocked = cells.step_back(knocked, date - earlier)
        spared = knocked + more
    x = math.log(spot / note.initial[0])
    is_knocked = (is_continuous or 0.0 in watched) and x <= cells.barrier
    nearest = np.argsort(np.abs(cells.x - x) + 1e9 * (is_continuous and not is_knocked) * (cells.x < cells.barrier))[:5]
    cubic = np.polynomial.Polynomial.fit(
        w[nearest] * note.initial[0], (knocked if is_knocked else spared)[0, nearest], 3
    )
    return note.notional * np.array([cubic.deriv(order)(spot) for order in range(3)])


def _means(values: np.ndarray, faces: np.ndarray, moved: np.ndarray) -> np.ndarray:
    integral = np.interp(moved, faces, np.append(0, np.cumsum((values - values[0]) * np.diff(faces))))
    return values[0] + np.diff(integral) / np.maximum(np.diff(moved), 1e-300)


def with_doubt(note: mg.WorstOfNote, model: mg.Merton, spot: Any, count: int = 1536) -> tuple[np.ndarray, np.ndarray]:
    """Price, delta and gamma, extrapolated from two and four times so many cells; and their change from half that."""
    coarse, middle, fine = (_solve(note, model, spot[0], own * count) for own in (1, 2, 4))
    before, best = middle + (middle - coarse) / 3, fine + (fine - middle) / 3
    return best, np.abs(best - before)
