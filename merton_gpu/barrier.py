"""Barriers, and the claims that they make of an option."""

from dataclasses import dataclass, replace
from typing import Any

from .contracts import schedules
from .contracts.claims import Box, Claim, Payment, Piece, knock_out
from .contracts.schedules import Schedule
from .errors import InputError
from .support import checks, limits
from .support.checks import ForEach

KNOCKS = ("out", "in")

Levels = tuple[float | None, ...]
_NO_LEVELS = ForEach((None, None))


@dataclass(frozen=True, kw_only=True, slots=True)
class Barrier:
    """It is touched when any asset's own price is at or below its `lower` level, or at or above its `upper`.

    One number is a level of every asset. `times` is a schedule, or None to watch always. A knock-out pays its
    `rebate` when it dies, and a knock-in at maturity if it was never touched. `touched` says that it
    happened before today.
    """

    lower: Levels = _NO_LEVELS
    upper: Levels = _NO_LEVELS
    knock: str = "out"
    times: Schedule | None = None
    rebate: float = 0.0
    touched: bool = False

    def __post_init__(self) -> None:
        lower, upper = _checked_levels("lower", self.lower), _checked_levels("upper", self.upper)
        if len(lower) != len(upper):
            assets = len(upper if type(lower) is ForEach else lower)
            if type(lower) is type(upper) is tuple:
                raise InputError("upper", upper, f"must have as many entries as lower, which has {assets}")
            lower, upper = checks.for_assets("lower", lower, assets), checks.for_assets("upper", upper, assets)
        if not any(lower + upper):
            raise InputError("lower", self.lower, "a barrier needs a lower or an upper level on at least one asset")
        for asset, (low, high) in enumerate(zip(lower, upper, strict=True)):
            if low is not None and high is not None and low >= high:
                raise InputError(f"lower[{asset}]", low, f"must be below the same asset's upper level, {high:g}")
        checked = {
            "lower": lower,
            "upper": upper,
            "knock": checks.choice("knock", self.knock, KNOCKS),
            "times": schedules.checked_watch("times", self.times),
            "rebate": checks.number("rebate", self.rebate, 0.0, limits.AMOUNT),
            "touched": checks.flag("touched", self.touched),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _checked_levels(field: str, given: Any) -> Levels:
    if given is None:
        return _NO_LEVELS
    each = checks.by_asset(field, checks.repeated(given), "must be a level or None for each asset")
    levels = tuple(None if own is None else checks.positive(f"{field}[{asset}]", own) for asset, own in enumerate(each))
    return ForEach(levels) if type(each) is ForEach or not any(levels) else levels


def untouched(barrier: Barrier) -> Box:
    return Box.of(barrier.lower, barrier.upper)


def on_first_asset(barrier: Barrier, assets: int) -> Barrier:
    """With the levels that one price would touch first, and none for the others."""
    lower, upper = (best(filter(None, own), default=None) for best, own in ((max, barrier.lower), (min, barrier.upper)))
    return replace(barrier, lower=(lower, None, None)[:assets], upper=(upper, None, None)[:assets])


def barrier_pieces(
    barrier: Barrier, whole: Piece, paid: Payment, maturity: float, is_american: bool
) -> tuple[Piece, ...]:
    """`whole` is the option without its barrier, and `paid` is what that pays at maturity."""
    if barrier.touched:
        return (whole,) if barrier.knock == "in" else ()
    if barrier.knock == "in":  # The option, less a knock-out that pays the difference from the rebate.
        return whole, Piece(-1.0, _knocked_out(barrier, (paid, Payment(-barrier.rebate)), 0.0, maturity, False))
    return (Piece(1.0, _knocked_out(barrier, (paid,), barrier.rebate, maturity, is_american)),)


def _knocked_out(
    barrier: Barrier, payments: tuple[Payment, ...], rebate: float, maturity: float, is_american: bool
) -> Claim:
    alive, payments = untouched(barrier), tuple(own for own in payments if own.amount)
    if barrier.times is None:
        return Claim((payments,), barriers=alive, rebate=rebate)
    times, event = schedules.to_come("times", barrier.times, maturity), knock_out(alive, rebate, is_american)
    if maturity in times and not is_american:  # A payment is averaged exactly where its kink meets its box.
        payments = (Payment(rebate), *(own._replace(box=alive) for own in (*payments, Payment(-rebate))))
        times = times[:-1]
    return Claim((payments,), tuple((time, event) for time in times))
