"""The contract's terms, and what it pays."""

from dataclasses import dataclass, replace
from operator import mul
from types import NoneType
from typing import Any, ClassVar

from .barrier import Barrier, barrier_pieces, on_first_asset, untouched
from .contracts import schedules
from .contracts.claims import Box, Claim, Payment, Piece, Product
from .contracts.payoffs import AVERAGES, MIN, ON_ONE_ASSET, PAYOFFS, SUM, Payoff
from .contracts.schedules import SAME_DATE
from .errors import InputError
from .support import checks, limits
from .support.checks import ByAsset, ForEach
from .support.pickles import with_later_fields

EXERCISE_STYLES = ("european", "american", "bermudan")
_ONES = ForEach((1.0, 1.0))


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True)
class Option(Product):
    """An option on two or three assets, or a `call` or `put` on the first.

    `maturity` and `exercise_times` are in years from today; a Bermudan option can always be
    exercised at maturity, and its times that are past drop out. They may be given as a word, such as
    "monthly". `weights` multiply the prices before the payoff applies. With `digital`, that amount
    is paid at maturity wherever the payoff would be positive.
    """

    payoff: str
    strike: float
    maturity: float
    exercise: str = "european"
    exercise_times: tuple[float, ...] = ()
    weights: ByAsset = _ONES
    digital: float | None = None
    barrier: Barrier | None = None
    least_value: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        checked = {
            "payoff": checks.choice("payoff", self.payoff, PAYOFFS),
            "strike": checks.number("strike", self.strike, -limits.AMOUNT, limits.AMOUNT),
            "maturity": checks.number("maturity", self.maturity, 0.0, limits.MATURITY),
            "exercise": checks.choice("exercise", self.exercise, EXERCISE_STYLES),
            "weights": self._checked_weights(),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "exercise_times", self._checked_times())
        if self.digital is not None:
            object.__setattr__(self, "digital", checks.positive("digital", self.digital))
            self._require_european("a digital pays at maturity only")
        if self.barrier is not None:
            if checks.instance("barrier", self.barrier, Barrier).knock == "in":
                self._require_european(
                    "a knock-in is priced as the option less a knock-out, which fails for early exercise"
                )
            if self.payoff in ON_ONE_ASSET:
                object.__setattr__(self, "barrier", self._barrier_on_one_asset(self.barrier))
            if self.barrier.times is not None:
                schedules.listed("barrier.times", self.barrier.times, self.maturity)

    def _checked_weights(self) -> ByAsset:
        if self.payoff not in ON_ONE_ASSET:
            return checks.numbers_by_asset("weights", self.weights, 0.0, limits.AMOUNT)
        first, *others = checks.numbers_by_asset("weights", checks.repeated(self.weights), 0.0, limits.AMOUNT)
        self._refuse_others("weights", others, (0.0, 1.0, first))
        return first, *[0.0] * len(others)

    def _barrier_on_one_asset(self, barrier: Barrier) -> Barrier:
        for name, (first, *others) in (("lower", barrier.lower), ("upper", barrier.upper)):
            self._refuse_others(name, others, (None, first))
        return on_first_asset(barrier, len(self.weights))

    def _refuse_others(self, field: str, others: list[Any], harmless: tuple[Any, ...]) -> None:
        for asset, own in enumerate(others, start=1):
            if own not in harmless:
                raise InputError(
                    f"{field}[{asset}]", own, f"must be left out: a {self.payoff} is on the first asset alone"
                )

    def on_assets(self, assets: int) -> "Option":
        barrier = self.barrier
        if len(self.weights) == assets and (not barrier or len(barrier.lower) == assets):
            return self
        if self.payoff in ON_ONE_ASSET:
            return replace(self, weights=checks.repeated(self.weights[0], assets))
        if barrier:
            lower, upper = (checks.for_assets(name, getattr(barrier, name), assets) for name in ("lower", "upper"))
            barrier = replace(barrier, lower=lower, upper=upper)
        return replace(self, weights=checks.for_assets("weights", self.weights, assets), barrier=barrier)

    def later(self, years: float) -> "Option":
        barrier, times = self.barrier, schedules.later("exercise_times", self.exercise_times, self.maturity, years)
        if barrier and barrier.times:
            barrier = replace(barrier, times=schedules.later("times", barrier.times, self.maturity, years))
        return replace(self, maturity=max(self.maturity - years, 0.0), exercise_times=times, barrier=barrier)

    def on_one_asset(self) -> "Option":
        """A barrier keeps the grid from following the two. And on a kink between them, only the Greeks for a move of
        both exist."""
        combine, sign, weights, strike, _ = payout_of(self)
        is_on_kink = weights[0] == -weights[1] != 0 == strike if combine == SUM else weights[0] == weights[1] != 0
        if not (is_on_kink or (self.barrier and (self.weights[1] or untouched(self.barrier).levels(1)))):
            return self
        weight = (sum if combine == SUM else min if combine == MIN else max)(weights)
        sign, strike = (sign, strike) if weight >= 0 else (-sign, -strike)
        terms: dict[str, Any] = {
            "strike": strike,
            "weights": (abs(weight), 0.0),
            "barrier": self.barrier and on_first_asset(self.barrier, 2),
        }
        return replace(self, payoff="call" if sign > 0 else "put", **terms)

    def _require_european(self, reason: str) -> None:
        if self.exercise != "european":
            raise InputError("exercise", self.exercise, f"must be european: {reason}")

    def _checked_times(self) -> tuple[float, ...]:
        if self.exercise != "bermudan" and type(self.exercise_times) in (tuple, NoneType) and not self.exercise_times:
            return ()
        given = schedules.checked("exercise_times", () if self.exercise_times is None else self.exercise_times)
        if self.exercise != "bermudan":
            if given:
                raise InputError("exercise_times", given, 'is allowed only with exercise = "bermudan"')
            return ()
        if not 1 <= len(given) <= limits.EXERCISE_DATES:
            allowed = f"a Bermudan option needs from 1 to {limits.EXERCISE_DATES} dates, not {len(given)}"
            raise InputError("exercise_times", given, allowed)
        return schedules.to_come("exercise_times", given, self.maturity, limits.EXERCISE_DATES) or (self.maturity,)

    def plain(self) -> "Option":
        return self if self.digital is None and self.barrier is None else replace(self, digital=None, barrier=None)

    def pieces(self) -> tuple[Piece, ...]:
        paid = Payment(self.digital or 1.0, payout=payout_of(self))
        whole = Piece(1.0, Claim(((paid,),)) if self.digital else None)
        if self.barrier is None:
            return (whole,)
        return barrier_pieces(self.barrier, whole, paid, self.maturity, self.exercise == "american")

    def scale(self, spot: ByAsset) -> float:
        """The most that a digital pays. Else the largest of the strike's size and the weighted spots, or 1."""
        if self.digital:
            return max(self.digital, self.barrier.rebate if self.barrier else 0.0)
        return max(abs(self.strike), *map(mul, self.weights, spot)) or 1.0

    def title(self) -> str:
        kinds = [self.exercise.capitalize(), self.digital and "digital", self.barrier and f"knock-{self.barrier.knock}"]
        name = " ".join(kind for kind in kinds if isinstance(kind, str))
        return f"{name} {self.payoff}, strike {self.strike:g}, maturity {self.maturity:g} y"

    def levels(self) -> dict[str, set[Box]]:
        return {f"knock-{self.barrier.knock}": {untouched(self.barrier)}} if self.barrier else {}


def coefficients(option: Option) -> tuple[float, ...]:
    """The aₖ: what multiplies each price inside the payoff."""
    if option.payoff in AVERAGES:
        return tuple([weight / len(option.weights) for weight in option.weights])
    return tuple(map(mul, PAYOFFS[option.payoff].weights, option.weights))


def interior_dates(option: Option) -> tuple[float, ...]:
    """Bermudan dates strictly between today and maturity."""
    margin = option.maturity * SAME_DATE
    return tuple(date for date in option.exercise_times if margin < date < option.maturity - margin)


def exercisable_today(option: Option) -> bool:
    if option.exercise == "american" or option.maturity == 0:
        return True
    return bool(option.exercise_times) and option.exercise_times[0] <= option.maturity * SAME_DATE


def payout_of(option: Option) -> Payoff:
    payoff = PAYOFFS[option.payoff]
    return Payoff(payoff.combine, payoff.sign, coefficients(option), option.strike, option.digital is not None)


def payoff_value(option: Option, *prices: Any) -> Any:
    """What exercise pays; broadcasts."""
    return payout_of(option).value(*prices)


def payoff_delta(option: Option, *prices: Any) -> tuple[Any, ...]:
    return payout_of(option).delta(*prices)
