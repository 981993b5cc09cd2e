"""Bermudan and American prices by Fourier time stepping, which shares nothing with the solver but the payoff.

Between dates the value is convolved exactly, by its characteristic function, on a periodic lattice in the log-prices.
The lattice is turned so that no kink runs along it, which leaves little aliasing. An American price is the limit of
Bermudan ones, by Richardson's extrapolation.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

import merton_gpu as mg
from merton_gpu.option import payoff_value

_TURN = 0.4
_DEVIATIONS, _JUMP_DEVIATIONS = 6.0, 3.0
_DATES = np.array([8, 16, 32, 64, 128])


class Lattice(NamedTuple):
    points: int
    width: float
    """In radii of the ellipse that the prices should stay within."""


def bermudan(
    option: mg.Option, model: mg.Merton, spot: tuple[float, float], lattice: Lattice, dates: np.ndarray | None = None
) -> np.ndarray:
    """Price, two deltas, three gammas and theta of holding the option today. `dates` replace the option's own."""
    points = lattice.points
    maturity, intensity = option.maturity, model.jump_intensity
    sigma, mean, vol = (np.array(pair) for pair in (model.sigma, model.jump_mean, model.jump_vol))
    diffusion = np.outer(sigma, sigma) * [[1, model.rho], [model.rho, 1]]
    jump = np.outer(vol, vol) * [[1, model.jump_rho], [model.jump_rho, 1]]
    drift = model.rate - np.array(model.dividend) - 0.5 * sigma**2 - intensity * np.expm1(mean + 0.5 * vol**2)
    # The lattice covers an ellipse: that of the whole return, widened for the tails of a few jumps.
    one_jump = jump + np.outer(mean, mean)
    covered = _DEVIATIONS**2 * maturity * (diffusion + intensity * one_jump) + _JUMP_DEVIATIONS**2 * 4 * one_jump * (
        intensity > 0
    )
    basis = (
        np.linalg.cholesky(covered)
        @ [[np.cos(_TURN), -np.sin(_TURN)], [np.sin(_TURN), np.cos(_TURN)]]
        * lattice.width
        / points
    )
    index = scipy.fft.fftfreq(points, 1 / points)
    x = np.tensordot(basis, np.meshgrid(index, index, indexing="ij"), 1)
    waves = np.meshgrid(scipy.fft.fftfreq(points), scipy.fft.rfftfreq(points), indexing="ij")
    k = 2 * np.pi * np.tensordot(np.linalg.inv(basis).T, waves, 1)

    def spread(covariance: np.ndarray) -> np.ndarray:
        return 0.5 * np.einsum("aij,ab,bij->ij", k, covariance, k)

    exponent = 1j * np.tensordot(drift, k, 1) - spread(diffusion) - model.rate
    exponent += intensity * (np.exp(1j * np.tensordot(mean, k, 1) - spread(jump)) - 1)
    payoff = payoff_value(option, spot[0] * np.exp(x[0]), spot[1] * np.exp(x[1]))
    dates = np.array(option.exercise_times) if dates is None else dates
    times = [maturity, *sorted(dates[(dates > 0) & (dates < maturity * (1 - 1e-9))], reverse=True), 0.0]
    values, gap = payoff, np.inf
    for later, earlier in pairwise(times):
        if not np.isclose(later - earlier, gap, rtol=1e-12, atol=0):
            gap, step = later - earlier, np.exp((later - earlier) * exponent)
        spectrum = scipy.fft.rfft2(values) * step
        values = np.maximum(scipy.fft.irfft2(spectrum, payoff.shape), payoff)
    by1, by2 = 1j * k / np.reshape(spot, (2, 1, 1))
    factors = 1, by1, by2, by1 * (by1 - 1 / spot[0]), by1 * by2, by2 * (by2 - 1 / spot[1]), -exponent
    return np.array([scipy.fft.irfft2(factor * spectrum, payoff.shape)[0, 0] for factor in factors])


def american(
    option: mg.Option, model: mg.Merton, spot: tuple[float, float], lattice: Lattice
) -> tuple[np.ndarray, np.ndarray]:
    """As `bermudan`, for a spot well outside the exercise region; and how far the limit is in doubt.

    The error falls as powers of √Δt: from Δt on, or from √Δt on if exercise is along a ridge.
    """
    values = np.array([bermudan(option, model, spot, lattice, option.maturity * np.arange(n) / n) for n in _DATES])
    first = 1 if option.payoff in ("call-on-min", "put-on-max") else 2

    def limit(own: slice) -> np.ndarray:
        powers = [0, *range(first, first + len(_DATES[own]) - 1)]
        return np.linalg.solve(_DATES[own, None] ** (-0.5 * np.array(powers)), values[own])[0]

    best = limit(slice(1, None))
    return best, np.abs(best - limit(slice(-1)))


def with_doubt(
    option: mg.Option, model: mg.Merton, spot: tuple[float, float], points: int
) -> tuple[np.ndarray, np.ndarray]:
    """For either style. The doubt counts the change from a lattice that is both coarser and narrower."""
    lattices = Lattice(points * 5 // 8, 2.2), Lattice(points, 2.8)
    if option.exercise == "bermudan":
        rough, best = (bermudan(option, model, spot, lattice) for lattice in lattices)
        return best, np.abs(best - rough)
    (rough, _), (best, doubt) = (american(option, model, spot, lattice) for lattice in lattices)
    return best, doubt + np.abs(best - rough)
