"""The columns of a book. No heavy imports: the command line builds its flags from these."""

REQUIRED = {
    "payoff": "call-on-min, put-on-min, call-on-max, put-on-max, call-on-average, put-on-average, "
    "basket-call, basket-put, spread-call or spread-put",
    "s1": "price of the first asset",
    "s2": "price of the second asset",
    "strike": "strike",
    "maturity": "years to maturity",
    "rate": "interest rate, continuously compounded",
    "sigma1": "volatility of the first asset",
    "sigma2": "volatility of the second asset",
    "rho": "correlation of the diffusions",
}
OPTIONAL = {
    "exercise": "european (default), american or bermudan",
    "exercise_times": "Bermudan dates, in years from today",
    "q1": "dividend yield of the first asset (default 0)",
    "q2": "dividend yield of the second asset (default 0)",
    "weight1": "multiplies the first price (default 1)",
    "weight2": "multiplies the second price (default 1)",
}
JUMPS = {
    "jump_intensity": "expected jumps a year",
    "jump_mean1": "mean jump of the first log-price",
    "jump_mean2": "mean jump of the second log-price",
    "jump_vol1": "standard deviation of the first jump",
    "jump_vol2": "standard deviation of the second jump",
    "jump_rho": "correlation of the jumps",
}
INPUTS = REQUIRED | OPTIONAL | JUMPS
NUMERIC = tuple(name for name in INPUTS if name not in ("payoff", "exercise", "exercise_times"))

RESULTS = ("price", "error", "delta1", "delta2", "gamma11", "gamma12", "gamma22", "theta", "status", "message")
GREEK_ERRORS = ("delta_error", "gamma_error", "theta_error")
MODEL_INPUTS = ("sigma1", "sigma2", "rho", "rate", "q1", "q2", *JUMPS)
SENSITIVITIES = tuple(f"d_{name}" for name in MODEL_INPUTS)

OK, NOT_CONVERGED, INVALID = "ok", "not-converged", "invalid"
