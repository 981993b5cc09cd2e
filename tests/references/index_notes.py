"""Four ordinary notes on a pair of indices, at three correlations each."""

import merton_gpu as mg
from merton_gpu.benchmark.books import Case

_STEPS = 0.9, 0.9, 0.85, 0.85, 0.8, 0.75
_KINDS = {
    "quarterly": (3, "quarterly", "maturity"),
    "monthly": (5, "monthly", "maturity"),
    "daily": (1, "quarterly", "daily"),
    "step-down": (3, "semiannual", "daily"),
}
"""The maturity, the observations and when the knock-in is watched."""
# The kind, ρ, coupon, coupon level, knock-in, spots, rate, yields and volatilities; and λ, means, volatilities and ρ̂.
_ROWS = {
    ("quarterly", 0.59, 0.0268, 0.65, 0.56, (98.28, 98.42), 0.02, (0.025, 0.027), (0.19, 0.25)):
        (0.53, (-0.06, -0.11), (0.07, 0.13), 0.78),
    ("monthly", 0.59, 0.0075, 0.68, 0.61, (102.83, 101.44), 0.028, (0.001, 0.013), (0.2, 0.26)):
        (0.5, (-0.1, -0.15), (0.08, 0.11), 0.52),
    ("daily", 0.59, 0.0271, 0.67, 0.72, (103.62, 96.67), 0.044, (0.024, 0.007), (0.18, 0.22)):
        (0.22, (-0.11, -0.09), (0.09, 0.12), 0.67),
    ("step-down", 0.59, 0.0371, None, 0.46, (101.02, 102.91), 0.037, (0.027, 0.025), (0.19, 0.23)):
        (0.54, (-0.12, -0.11), (0.08, 0.15), 0.59),
    ("quarterly", 0.82, 0.0285, 0.7, 0.58, (101.02, 103.54), 0.03, (0.026, 0.027), (0.17, 0.23)):
        (0.45, (-0.09, -0.09), (0.06, 0.14), 0.53),
    ("monthly", 0.82, 0.0077, 0.72, 0.58, (103.36, 99.81), 0.022, (0.0, 0.004), (0.16, 0.28)):
        (0.32, (-0.14, -0.11), (0.08, 0.09), 0.62),
    ("daily", 0.82, 0.0252, 0.74, 0.67, (102.05, 96.28), 0.04, (0.027, 0.026), (0.17, 0.26)):
        (0.23, (-0.14, -0.13), (0.09, 0.13), 0.75),
    ("step-down", 0.82, 0.0363, None, 0.46, (100.82, 97.91), 0.044, (0.027, 0.008), (0.21, 0.26)):
        (0.62, (-0.09, -0.11), (0.08, 0.08), 0.87),
    ("quarterly", 0.95, 0.0255, 0.71, 0.63, (103.68, 100.93), 0.03, (0.012, 0.019), (0.18, 0.24)):
        (0.4, (-0.09, -0.06), (0.12, 0.09), 0.8),
    ("monthly", 0.95, 0.007, 0.66, 0.65, (99.17, 100.34), 0.022, (0.029, 0.025), (0.22, 0.21)):
        (0.44, (-0.11, -0.08), (0.1, 0.14), 0.51),
    ("daily", 0.95, 0.0238, 0.73, 0.68, (97.96, 97.19), 0.042, (0.026, 0.02), (0.17, 0.26)):
        (0.57, (-0.11, -0.1), (0.12, 0.15), 0.86),
    ("step-down", 0.95, 0.0435, None, 0.5, (96.38, 101.79), 0.024, (0.008, 0.016), (0.21, 0.27)):
        (0.65, (-0.11, -0.18), (0.11, 0.11), 0.61),
}  # fmt: skip


def index_notes() -> dict[str, Case]:
    cases = {}
    for (kind, rho, coupon, level, knock_in, spot, rate, yields, sigma), jumps in _ROWS.items():
        maturity, observed, watched = _KINDS[kind]
        note = mg.WorstOfNote(
            notional=100,
            initial=(100, 100),
            maturity=maturity,
            observation_times=observed,
            coupon=coupon,
            coupon_level=level or _STEPS,
            call_level=1 if level else _STEPS,
            memory=kind != "monthly",
            bonus=0 if level else 6 * coupon,
            knock_in=knock_in,
            knock_in_times=watched,
        )
        named = dict(zip(("jump_intensity", "jump_mean", "jump_vol", "jump_rho"), jumps, strict=True))
        cases[f"{kind}, ρ {rho}"] = note, mg.Merton(sigma=sigma, rho=rho, rate=rate, dividend=yields, **named), spot
    return cases
