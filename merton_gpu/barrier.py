"""Barriers, and the claims that they make of an option."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .contracts import schedules
from .contracts.claims import CASH, CASH_OR_EXERCISE, Box, Claim, Flow, Payment, Piece
from .contracts.payoffs import Payout
from .contracts.schedules import Schedule
from .errors import InputError
from .support import checks, limits

if TYPE_CHECKING:
    from .option import Option

KNOCKS = ("out", "in")

Levels = tuple[float | None, float | None]


@dataclass(frozen=True, kw_only=True, slots=True)
class Barrier:
    """It is touched when either asset's own price is at or below its `lower` level, or at or above its `upper`.

    `times` is a schedule, or None to watch always. A knock-out pays its `rebate` when it dies, and a knock-in
    at maturity if it was never touched. `touched` says that it happened before today.
    """

    lower: Levels = (None, None)
    upper: Levels = (None, None)
    knock: str = "out"
    times: Schedule | None = None
    rebate: float = 0.0
    touched: bool = False

    def __post_init__(self) -> None:
        lower, upper = _checked_levels("lower", self.lower), _checked_levels("upper", self.upper)
        if lower == upper == (None, None):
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
    both = (None, None) if given is None else checks.two(field, given, "must be a level or None for each asset")
    first, second = (
        None if level is None else checks.positive(f"{field}[{asset}]", level) for asset, level in enumerate(both)
    )
    return first, second


def untouched(barrier: Barrier) -> Box:
    (low1, low2), (high1, high2) = barrier.lower, barrier.upper
    return Box((low1 or -math.inf, low2 or -math.inf), (high1 or math.inf, high2 or math.inf))


def barrier_pieces(
    barrier: Barrier, whole: Piece, payout: Payout, amount: float, option: "Option"
) -> tuple[Piece, ...]:
    """`whole` is the option without its barrier, which pays `amount` times `payout` at maturity."""
    paid = Payment(amount, payout=payout)
    if barrier.touched:
        return (whole,) if barrier.knock == "in" else ()
    if barrier.knock == "in":  # The option, less a knock-out that pays the difference from the rebate.
        return whole, Piece(-1.0, _knock_out(barrier, (paid, Payment(-barrier.rebate)), (), None, option.maturity))
    consolation, when_dead = Flow(barrier.rebate, CASH), [Payment(barrier.rebate)]
    if option.exercise == "american" and option.maturity > 0:  # The holder may exercise an instant before a date.
        consolation = Flow(barrier.rebate, CASH_OR_EXERCISE)
        when_dead.append(Payment(1.0, payout=payout._replace(strike=payout.strike + payout.sign * barrier.rebate)))
    return (Piece(1.0, _knock_out(barrier, (paid,), tuple(when_dead), consolation, option.maturity)),)


def _knock_out(
    barrier: Barrier,
    when_alive: tuple[Payment, ...],
    when_dead: tuple[Payment, ...],
    consolation: Flow | None,
    maturity: float,
) -> Claim:
    """If it dies at maturity it pays `when_dead`, and before that the `consolation`."""
    alive = untouched(barrier)
    if barrier.times is None:
        return Claim((when_alive,), walls=alive, rebate=consolation.amount if consolation else 0.0)
    times = schedules.to_come("times", barrier.times, maturity)
    if maturity in times:
        taken_back = tuple(own._replace(amount=-own.amount) for own in when_dead)
        when_alive = (*when_dead, *(own._replace(box=alive) for own in when_alive + taken_back))
    event = ((Flow(1.0, 0, alive), *([consolation._replace(box=alive, is_outside=True)] if consolation else [])),)
    return Claim((when_alive,), tuple((time, event) for time in times if time < maturity))
