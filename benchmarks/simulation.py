"""A note's term sheet followed path by path, in compiled code. It is exact between dates, for a flat market."""

import math

import numba
import numpy as np

import merton_gpu as mg

from .fourier_claims import times_of


def simulate(
    note: mg.WorstOfNote, model: mg.Merton, spot: tuple[float, float], paths: int, seed: int = 0
) -> tuple[float, float]:
    """The price and its standard error. The knock-in must be watched on dates."""
    dates = np.round(times_of(note.observation_times, note.maturity), 9)
    watched = np.round(times_of(note.knock_in_times, note.maturity), 9)
    times = np.union1d(dates, watched)
    terms = np.full((3, len(times)), np.nan)
    terms[:, np.isin(times, dates)] = [
        np.broadcast_to(own, len(dates)) for own in (note.coupon, note.coupon_level, note.call_level)
    ]
    sigma, mean, vol = (np.array(pair) for pair in (model.sigma, model.jump_mean, model.jump_vol))
    drift = model.rate - np.array(model.dividend) - sigma**2 / 2 - model.jump_intensity * np.expm1(mean + vol**2 / 2)
    floors = np.where(np.isin(times, watched), math.log(note.knock_in), -np.inf)
    market = (
        np.log(np.divide(spot, note.initial)),
        drift,
        sigma,
        model.rho,
        model.jump_intensity,
        mean,
        vol,
        model.jump_rho,
    )
    sheet = note.memory, note.strike, note.bonus, note.knocked_in, note.missed_coupons
    discounts = note.notional * np.exp(-model.rate * (times + note.payment_lag))
    paid = _paths(np.random.default_rng(seed), paths, times, discounts, floors, terms, market, sheet)
    return float(paid.mean()), float(paid.std() / math.sqrt(paths))


@numba.njit(fastmath={"contract"})
def _paths(
    random: np.random.Generator,
    paths: int,
    times: np.ndarray,
    discounts: np.ndarray,
    floors: np.ndarray,
    terms: np.ndarray,
    market: tuple,
    sheet: tuple,
) -> np.ndarray:
    start, drift, sigma, rho, intensity, mean, vol, jump_rho = market
    memory, strike, bonus, knocked_in, missed_coupons = sheet
    gaps, paid = times - np.append(0.0, times[:-1]), np.zeros(paths)
    roots, apart, jump_apart = np.sqrt(gaps), math.sqrt(1 - rho**2), math.sqrt(1 - jump_rho**2)
    for path in range(paths):
        x1, x2, is_knocked, missed = start[0], start[1], knocked_in, missed_coupons
        next_jump = random.standard_exponential() / (intensity + 1e-300)
        for k in range(len(times)):
            z = random.standard_normal()
            x1 += drift[0] * gaps[k] + sigma[0] * roots[k] * z
            x2 += drift[1] * gaps[k] + sigma[1] * roots[k] * (rho * z + apart * random.standard_normal())
            while next_jump < times[k]:
                z = random.standard_normal()
                x1 += mean[0] + vol[0] * z
                x2 += mean[1] + vol[1] * (jump_rho * z + jump_apart * random.standard_normal())
                next_jump += random.standard_exponential() / intensity
            is_knocked |= min(x1, x2) <= floors[k]
            if math.isnan(terms[0, k]):
                continue
            worst = math.exp(min(x1, x2))
            if worst >= terms[1, k]:
                paid[path] += discounts[k] * (terms[0, k] + memory * missed)
            missed = 0.0 if worst >= terms[1, k] else missed + terms[0, k]
            if worst >= terms[2, k]:
                paid[path] += discounts[k]
                break
            if k == len(times) - 1:
                paid[path] += discounts[k] * (min(worst / strike, 1.0) if is_knocked else 1 + bonus)
    return paid
