"""The columns of a book. No heavy imports: the command line builds its flags from these."""

from ..support.axes import MOST_AXES, pairs_of


def by_axis(stem: str, axes: int = MOST_AXES) -> tuple[str, ...]:
    return tuple(f"{stem}{k + 1}" for k in range(axes))


def by_pair(stem: str, axes: int = MOST_AXES) -> tuple[str, ...]:
    return (stem, f"{stem}13", f"{stem}23") if axes > 2 else (stem,)


def _for_each_asset(stem: str, meaning: str) -> dict[str, str]:
    return {name: meaning.format(nth) for name, nth in zip(by_axis(stem), ("first", "second", "third"), strict=True)}


def _for_each_pair(stem: str, meaning: str) -> dict[str, str]:
    pairs = "first and second", "first and third", "second and third"
    return {name: meaning.format(nth) for name, nth in zip(by_pair(stem), pairs, strict=True)}


_NEEDED = {
    "payoff": "call-on-min, put-on-min, call-on-max, put-on-max, call-on-average, put-on-average, "
    "basket-call, basket-put, spread-call, spread-put, worst-of-note; "
    "on one asset call, put, stock or forward; or a term file's name",
    **_for_each_asset("s", "price of the {} asset"),
    "strike": "strike; for a note, a fraction of the initial prices (default 1)",
    "maturity": "years to maturity, a date, or a tenor such as 6m",
    "rate": "interest rate, continuously compounded; or a curve of TIME:VALUE",
    **_for_each_asset("sigma", "volatility of the {} asset's diffusion, or a curve"),
    **_for_each_pair("rho", "correlation of the {} assets' diffusions"),
}
REQUIRED = {name: meaning for name, meaning in _NEEDED.items() if not name.endswith("3")}
REQUIRED_ON_THREE = tuple(_NEEDED)
OPTIONAL = {
    "exercise": "european (default), american or bermudan",
    "exercise_times": "Bermudan dates: times, or daily, weekly, monthly, quarterly, semiannual, annual",
    **_for_each_asset("q", "dividend yield of the {} asset, or a curve (default 0)"),
    **_for_each_asset("weight", "multiplies the {} price (default 1)"),
}
JUMPS = {
    "jump_intensity": "expected jumps a year",
    **_for_each_asset("jump_mean", "mean jump of the {} log-price"),
    **_for_each_asset("jump_vol", "standard deviation of the {} jump"),
    **_for_each_pair("jump_rho", "correlation of the {} assets' jumps"),
}
JUMP_COUNTS = {3: "three", 6: "six", 10: "ten"}
"""Of those that a row on one, two or three assets has."""
PLAIN_INPUTS = _NEEDED | OPTIONAL | JUMPS

DIVIDENDS = _for_each_asset("cash_dividends", "TIME:AMOUNT of each of the {} asset's cash dividends")
BARRIER = {
    **_for_each_asset("barrier_lower", "touched at or below this price of the {} asset"),
    **_for_each_asset("barrier_upper", "touched at or above this price of the {} asset"),
    "barrier_knock": "out (default) or in",
    "barrier_times": "when it is watched: a schedule, maturity, or continuous (default)",
    "barrier_rebate": "paid when a knock-out dies, or at maturity by a knock-in that was never touched",
    "barrier_touched": "it was touched before today",
}
EXOTIC = {"digital": "pays this amount wherever the payoff would be positive"} | BARRIER
NOTE = {
    "notional": "what the note repays",
    **_for_each_asset("initial", "the {} asset's initial price"),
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
    "participation": "at maturity it also pays this share of the rise in the worst performance (default 0)",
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
CURRENCY = "currency"
ASSETS = _for_each_asset("asset", "the {} asset's name in the market file")
INPUTS = (
    PLAIN_INPUTS
    | DIVIDENDS
    | EXOTIC
    | NOTE
    | DATES
    | ASSETS
    | {CURRENCY: "what it pays in, if the market has currencies (default: the market's)"}
)

_SPOTS, _SIGMAS, _YIELDS = map(by_axis, ("s", "sigma", "q"))

NOTE_PAYOFF = "worst-of-note"
STOCK, FORWARD = HEDGES = "stock", "forward"
OPTION = "option"
NEEDLESS = {
    OPTION: (),
    NOTE_PAYOFF: ("strike",),
    FORWARD: (*_SIGMAS, "rho"),
    STOCK: ("strike", "maturity", "rate", *_SIGMAS, "rho"),
}
"""For each kind of row, the required columns that it does without."""
NOTE_STRIKE = "note strike"
"""What the strike is read as on a note's row, where it is a fraction and not money."""
QUANTITY, SIDE, MULTIPLIER = OF_A_POSITION = "quantity", "side", "multiplier"
TARGET = "target"
SOLVABLE = (
    *("coupon", "coupon_pa", "coupon_level", "call_level", "call_premium", "knock_in", "strike", "bonus"),
    *("participation", "cap", "buffer", "funding_spread"),
)
OF_ANY_NOTE = "notional", *by_axis("initial"), "payment_lag", "payment_times", "payment_calendar", "funding_spread"
"""A row whose payoff is a term file has these of a note's columns."""
OF_THE_MODEL = ("rate", *_SIGMAS, *by_pair("rho"), *_YIELDS, *JUMPS, *DIVIDENDS)
OF_THE_MARKET = (*_SPOTS, *OF_THE_MODEL)
OF_THE_PAIR = tuple(name for name in INPUTS if name.endswith(("2", "3", "rho")))
"""A row on one asset needs none of these."""
OF_THE_THIRD = frozenset(name for name in INPUTS if name.endswith("3"))

# How the cells are read. The rest are numbers.
WORDS = (SIDE, "payoff", "exercise", "barrier_knock", "calendar", "payment_calendar", CURRENCY, *ASSETS)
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
CURVES = ("rate", *_SIGMAS, *_YIELDS)
LISTS = (*SCHEDULES, *PER_DATE, *CURVES, *DIVIDENDS)
NUMERIC = tuple(name for name in INPUTS if name not in (*WORDS, *FLAGS, *SCHEDULES, *DIVIDENDS))
"""A cell of these may be one number."""
NUMBERS = frozenset(NUMERIC).difference(TIMES)
"""In a cell of these, plain digits are a number and never a date."""
_LEVELS = [name for name in BARRIER if name[-1].isdigit()]
MONEY = (
    *_SPOTS,
    "strike",
    "digital",
    "notional",
    *by_axis("initial"),
    "barrier_rebate",
    "price",
    *("last", "bid", "ask", "close"),
    QUANTITY,
    TARGET,
    *DIVIDENDS,
    *_LEVELS,
)

GAMMAS = tuple(f"gamma{k + 1}{m + 1}" for k, m in sorted(pairs_of(MOST_AXES)))
_RESULTS = ("price", "error", *by_axis("delta"), *GAMMAS, "theta", "status", "message")
GREEK_ERRORS = ("delta_error", "gamma_error", "theta_error")
_SENSITIVITIES = tuple(f"d_{name}" for name in (*_SIGMAS, *by_pair("rho"), "rate", *_YIELDS, *JUMPS))
RESULTS, SENSITIVITIES = (
    {2: tuple(name for name in names if "3" not in name), 3: names} for names in (_RESULTS, _SENSITIVITIES)
)
"""Of a book whose rows have at most so many assets."""

OK, NOT_CONVERGED, INVALID = "ok", "not-converged", "invalid"
