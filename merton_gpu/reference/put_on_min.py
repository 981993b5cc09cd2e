"""The put-on-the-min series in bivariate normal probabilities (Boen and in 't Hout, Appendix B)."""

from typing import Any

import numpy as np
from scipy.special import ndtr, owens_t

from ..model import Merton, mean_jump_return
from .poisson import jump_counts


def put_on_min_price(model: Merton, strike: float, maturity: float, s1: Any, s2: Any) -> Any:
    """Needs positive spots, strike and maturity, and correlations inside (−1, 1). Broadcasts."""
    sigma, delta = model.sigma, model.jump_vol
    price = 0.0
    for n, log_weight in zip(*jump_counts(model, maturity), strict=True):
        deviation = [np.sqrt(sigma[k] ** 2 * maturity + n * delta[k] ** 2) for k in (0, 1)]
        covariance = model.rho * sigma[0] * sigma[1] * maturity + n * model.jump_rho * delta[0] * delta[1]
        apart = np.sqrt(deviation[0] ** 2 + deviation[1] ** 2 - 2 * covariance)
        log_forward = [
            np.log(spot)
            + (model.rate - model.dividend[k] - model.jump_intensity * mean_jump_return(model, k)) * maturity
            + n * (model.jump_mean[k] + 0.5 * delta[k] ** 2)
            for k, spot in enumerate((s1, s2))
        ]
        b = [(log_forward[k] - np.log(strike)) / deviation[k] - 0.5 * deviation[k] for k in (0, 1)]
        log_discount = log_weight - model.rate * maturity
        both_above = bivariate_normal(b[0], b[1], covariance / (deviation[0] * deviation[1]))
        price += strike * np.exp(log_discount) * (1 - both_above)
        for k in (0, 1):
            is_lower = (log_forward[1 - k] - log_forward[k]) / apart - 0.5 * apart
            correlation = (deviation[k] - covariance / deviation[k]) / apart
            exercised = bivariate_normal(is_lower, -b[k] - deviation[k], correlation)
            price -= np.exp(log_discount + log_forward[k]) * exercised
    return price


def bivariate_normal(h: Any, k: Any, correlation: float) -> Any:
    """P(X ≤ h, Y ≤ k) for standard normals, through Owen's T function."""
    # The identity divides by h and k, and is continuous at zero.
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    root = np.sqrt(1 - correlation**2)
    return (
        0.5 * (ndtr(h) + ndtr(k))
        - owens_t(h, (k - correlation * h) / (h * root))
        - owens_t(k, (h - correlation * k) / (k * root))
        - 0.5 * (h * k < 0)
    )
