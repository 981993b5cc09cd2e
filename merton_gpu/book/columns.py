"""The columns of a book. No heavy imports: the command line builds its flags from these."""

REQUIRED = {
    "payoff": "call-on-min, put-on-min, call-on-max, put-on-max, call-on-average, put-on-average, "
    "basket-call, basket-put, spread-call, spread-put, worst-of-note; or on one asset call, put, stock or forward",
    "s1": "price of the first asset",
    "s2": "price of the second asset",
    "strike": "strike; for a note, a fraction of the initial prices (default 1)",
    "maturity": "years to maturity, a date, or a tenor such as 6m",
    "rate": "interest rate, continuously compounded; or a curve of TIME:VALUE",
    "sigma1": "volatility of the first asset's diffusion, or a curve",
    "sigma2": "volatility of the second asset's diffusion, or a curve",
    "rho": "correlation of the diffusions",
}
OPTIONAL = {
    "exercise": "european (default), american or bermudan",
    "exercise_times": "Bermudan dates: times, or daily, weekly, monthly, quarterly, semiannual, annual",
    "q1": "dividend yield of the first asset, or a curve (default 0)",
    "q2": "dividend yield of the second asset, or a curve (default 0)",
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
PLAIN_INPUTS = REQUIRED | OPTIONAL | JUMPS

DIVIDENDS = {
    "cash_dividends1": "TIME:AMOUNT of each of the first asset's cash dividends",
    "cash_dividends2": "TIME:AMOUNT of each of the second asset's cash dividends",
}
BARRIER = {
    "barrier_lower1": "touched at or below this price of the first asset",
    "barrier_lower2": "touched at or below this price of the second asset",
    "barrier_upper1": "touched at or above this price of the first asset",
    "barrier_upper2": "touched at or above this price of the second asset",
    "barrier_knock": "out (default) or in",
    "barrier_times": "when it is watched: a schedule, maturity, or continuous (default)",
    "barrier_rebate": "paid when a knock-out dies, or at maturity by a knock-in that was never touched",
    "barrier_touched": "it was touched before today",
}
EXOTIC = {"digital": "pays this amount wherever the payoff would be positive"} | BARRIER
NOTE = {
    "notional": "what the note repays",
    "initial1": "the first asset's initial price",
    "initial2": "the second asset's initial price",
    "observation_times": "a schedule; the maturity is always one",
    "coupon": "for one period, as a fraction of the notional; or one for each observation",
    "coupon_pa": "in place of coupon: a yearly rate, paid for each period's length",
    "coupon_level": "the coupon is paid at or above this performance (default 0); or one for each observation",
    "memory": "missed coupons are paid later",
    "call_level": "the note is called at or above this performance (default never); or one for each, inf for never",
    "knock_in": "knocked in at or below this performance (default never)",
    "knock_in_times": "when that is watched: a schedule, maturity, or continuous (default)",
    "bonus": "paid at maturity beside the notional if not knocked in (default 0)",
    "knocked_in": "it was knocked in before today",
    "missed_coupons": "so far, as a fraction of the notional",
    "payment_lag": "delays every payment: years, a tenor such as 5d, or business days such as 3bd",
    "issuer_call_times": "a schedule on which the issuer may end the note (default never)",
    "first_call": "no call of either kind comes before this time",
    "call_premium": "a call pays the notional times 1 + this (default 0); or one for each observation",
    "participation": "at maturity it also pays this share of the rise in the worse performance (default 0)",
    "cap": "the most that the participation pays, as a fraction of the notional",
    "buffer": "if knocked in, so much of the loss is spared (default 0)",
    "funding_spread": "added to the rate in discounting (default 0)",
    "payment_times": "one for each observation, in place of payment_lag",
    "payment_calendar": "market codes for a payment_lag in business days (default: calendar)",
}
DATES = {
    "start": "the strike date. Schedules and tenors then count forward from it",
    "calendar": "market codes such as XNYS XECB. A schedule's dates move to the next day on which all are open",
    "confirmed_dates": "days on which the closes are right though they look wrong, as after a real crash",
}
ASSETS = {"asset1": "the first asset's name in the market file", "asset2": "the second asset's name in the market file"}
INPUTS = PLAIN_INPUTS | DIVIDENDS | EXOTIC | NOTE | DATES | ASSETS

NOTE_PAYOFF = "worst-of-note"
STOCK, FORWARD = HEDGES = "stock", "forward"
OPTION = "option"
NEEDLESS = {
    OPTION: (),
    NOTE_PAYOFF: ("strike",),
    FORWARD: ("sigma1", "sigma2", "rho"),
    STOCK: ("strike", "maturity", "rate", "sigma1", "sigma2", "rho"),
}
"""For each kind of row, the required columns that it does without."""
NOTE_STRIKE = "note strike"
"""What the strike is read as on a note's row, where it is a fraction and not money."""
QUANTITY, SIDE, MULTIPLIER = OF_A_POSITION = "quantity", "side", "multiplier"
TARGET = "target"
SOLVABLE = "coupon", "coupon_pa", "knock_in", "participation"
OF_THE_MODEL = ("rate", "sigma1", "sigma2", "rho", "q1", "q2", *JUMPS, *DIVIDENDS)
OF_THE_MARKET = ("s1", "s2", *OF_THE_MODEL)
OF_THE_PAIR = tuple(name for name in INPUTS if name.endswith(("2", "rho")))
"""A row on one asset needs none of these."""

# How the cells are read. The rest are numbers.
WORDS = (SIDE, "payoff", "exercise", "barrier_knock", "calendar", "payment_calendar", *ASSETS)
FLAGS = ("barrier_touched", "memory", "knocked_in")
TIMES = ("maturity", "payment_lag", "first_call", "start")
SCHEDULES = (
    "exercise_times",
    "barrier_times",
    "observation_times",
    "knock_in_times",
    "issuer_call_times",
    "payment_times",
    "confirmed_dates",
)
PER_DATE = ("coupon", "coupon_level", "call_level", "call_premium")
CURVES = ("rate", "sigma1", "sigma2", "q1", "q2")
LISTS = (*SCHEDULES, *PER_DATE, *CURVES, *DIVIDENDS)
NUMERIC = tuple(name for name in INPUTS if name not in (*WORDS, *FLAGS, *SCHEDULES, *DIVIDENDS))
"""A cell of these may be one number."""
_LEVELS = [name for name in BARRIER if name[-1].isdigit()]
MONEY = (
    "s1",
    "s2",
    "strike",
    "digital",
    "notional",
    "initial1",
    "initial2",
    "barrier_rebate",
    "price",
    *("last", "bid", "ask", "close"),
    QUANTITY,
    TARGET,
    *DIVIDENDS,
    *_LEVELS,
)

RESULTS = ("price", "error", "delta1", "delta2", "gamma11", "gamma12", "gamma22", "theta", "status", "message")
GREEK_ERRORS = ("delta_error", "gamma_error", "theta_error")
MODEL_INPUTS = ("sigma1", "sigma2", "rho", "rate", "q1", "q2", *JUMPS)
SENSITIVITIES = tuple(f"d_{name}" for name in MODEL_INPUTS)

OK, NOT_CONVERGED, INVALID = "ok", "not-converged", "invalid"
