"""The contract's terms, and what it pays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .contracts.payoffs import MIN, PAYOFFS, SUM
from .errors import InputError
from .support import checks, limits
from .support.checks import Pair

EXERCISE_STYLES = ("european", "american", "bermudan")

# A date typed with nine or more digits may miss the maturity by its rounding.
_SAME_DATE = 1e-9


@dataclass(frozen=True, kw_only=True, slots=True)
class Option:
    """An option on two assets.

    `maturity` and `exercise_times` are in years from today; a Bermudan option can always be
    exercised at maturity, and its times that are past drop out. `weights` multiply the two
    prices before the payoff applies.
    """

    payoff: str
    strike: float
    maturity: float
    exercise: str = "european"
    exercise_times: tuple[float, ...] = ()
    weights: Pair = (1.0, 1.0)

    def __post_init__(self) -> None:
        checked = {
            "payoff": checks.choice("payoff", self.payoff, PAYOFFS),
            "strike": checks.number("strike", self.strike, -limits.AMOUNT, limits.AMOUNT),
            "maturity": checks.number("maturity", self.maturity, 0.0, limits.MATURITY),
            "exercise": checks.choice("exercise", self.exercise, EXERCISE_STYLES),
            "weights": checks.pair("weights", self.weights, 0.0, limits.AMOUNT),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "exercise_times", self._checked_times())

    def _checked_times(self) -> tuple[float, ...]:
        given: Any = () if self.exercise_times is None else self.exercise_times
        if isinstance(given, str | bytes) or not np.iterable(given):
            raise InputError("exercise_times", given, "must be a sequence of years from today")
        times = tuple(given)
        if self.exercise != "bermudan":
            if times:
                raise InputError("exercise_times", times, 'is allowed only with exercise = "bermudan"')
            return ()
        if not 1 <= len(times) <= limits.EXERCISE_DATES:
            allowed = f"a Bermudan option needs from 1 to {limits.EXERCISE_DATES} dates, not {len(times)}"
            raise InputError("exercise_times", times, allowed)
        dates = {self._checked_time(time) for time in times}
        return tuple(sorted(date for date in dates if date >= 0)) or (self.maturity,)

    def _checked_time(self, given: Any) -> float:
        """It may be past."""
        time = checks.number("exercise_times", given, -limits.AMOUNT, limits.AMOUNT)
        if time > self.maturity and not _differ_by_rounding(time, self.maturity):
            raise InputError("exercise_times", time, f"must be from 0 to {self.maturity:g}, the maturity, or past")
        return min(time, self.maturity)


def _differ_by_rounding(time: float, maturity: float) -> bool:
    """Whether the time is the maturity to two or more decimals, or the maturity is the time to three or more."""
    return time <= maturity * (1 + _SAME_DATE) or any(
        round(maturity, decimals) == time or round(time, decimals + 1) == maturity for decimals in range(2, 10)
    )


def coefficients(option: Option) -> Pair:
    """a₁ and a₂: what multiplies each price inside the payoff."""
    factors = PAYOFFS[option.payoff].factors
    return factors[0] * option.weights[0], factors[1] * option.weights[1]


def interior_dates(option: Option) -> tuple[float, ...]:
    """Bermudan dates strictly between today and maturity."""
    margin = option.maturity * _SAME_DATE
    return tuple(date for date in option.exercise_times if margin < date < option.maturity - margin)


def exercisable_today(option: Option) -> bool:
    if option.exercise == "american" or option.maturity == 0:
        return True
    return bool(option.exercise_times) and option.exercise_times[0] <= option.maturity * _SAME_DATE


def payoff_value(option: Option, s1: Any, s2: Any) -> Any:
    """What exercise pays at (s1, s2); broadcasts."""
    payoff, (a1, a2) = PAYOFFS[option.payoff], coefficients(option)
    combine = np.add if payoff.combine == SUM else np.minimum if payoff.combine == MIN else np.maximum
    return np.maximum(payoff.sign * (combine(a1 * s1, a2 * s2) - option.strike), 0.0) + 0.0


def payoff_delta(option: Option, s1: Any, s2: Any) -> tuple[Any, Any]:
    """The payoff's slopes; on a kink, the mean of its two sides."""
    payoff, (a1, a2) = PAYOFFS[option.payoff], coefficients(option)
    first, second = a1 * s1, a2 * s2
    if payoff.combine == SUM:
        share1 = share2 = 1.0
    else:
        share1 = np.heaviside(second - first if payoff.combine == MIN else first - second, 0.5)
        share2 = 1.0 - share1
    level = share1 * first + share2 * second
    slope = payoff.sign * np.heaviside(payoff.sign * (level - option.strike), 0.5)
    return slope * share1 * a1 + 0.0, slope * share2 * a2 + 0.0
