"""The Poisson weights that both series sum over."""

import math

import numpy as np
from scipy.special import gammaln, xlogy

from ..errors import InputError
from ..model import Merton, mean_jump_return

_MOST_TERMS = 1e6
_NEGLIGIBLE_LOG_WEIGHT = -42.0


def jump_counts(model: Merton, maturity: float) -> tuple[np.ndarray, np.ndarray]:
    """The jump counts that matter, and the logarithms of their probabilities.

    Logarithms, because exp(−λT) underflows from λT = 746. A count matters if it is likely under
    the pricing measure or with either asset as numéraire, where the mean count is λT (1 + κ).
    """
    expected = model.jump_intensity * maturity
    means = [expected, *(expected * (1 + mean_jump_return(model, asset)) for asset in (0, 1))]
    if max(means) > _MOST_TERMS:
        allowed = f"with this intensity and maturity the series would need over {_MOST_TERMS:g} terms"
        raise InputError("jump_mean", model.jump_mean, allowed)
    counts = np.arange(int(max(means) + 10 * math.sqrt(max(means))) + 40, dtype=float)
    log_weights = [xlogy(counts, mean) - mean - gammaln(counts + 1) for mean in means]
    kept = np.max(log_weights, axis=0) > _NEGLIGIBLE_LOG_WEIGHT
    return counts[kept], log_weights[0][kept]
