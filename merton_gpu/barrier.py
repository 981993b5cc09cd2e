"""Barriers, and the claims that they make of an option."""

from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

from .contracts import schedules
from .contracts.claims import Box, Claim, Payment, Piece, Receivable, knock_out
from .contracts.expressions import PAYOFF, PRICES, Node
from .contracts.payoffs import MAX, MIN, SUM, Payoff
from .contracts.schedules import Schedule
from .errors import InputError
from .rules.piecewise import sum_of
from .rules.product import RuleProduct
from .rules.rule_set import ParsedRule, RuleSet
from .rules.timetable import Dates, Timetable
from .support import checks, limits
from .support.checks import ForEach

KNOCKS = ("out", "in")

Levels = tuple[float | None, ...]
_NO_LEVELS = ForEach((None, None))
_EXTREMES = {MIN: "min", MAX: "max"}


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
    if barrier.times is None:
        if barrier.knock == "out":
            return (Piece(1.0, Claim(((paid,),), barriers=untouched(barrier), rebate=barrier.rebate)),)
        payments = (paid, Payment(-barrier.rebate))[: 2 if barrier.rebate else 1]
        return whole, Piece(-1.0, Claim((payments,), barriers=untouched(barrier)))  # The option, less a knock-out.
    times = schedules.to_come("times", barrier.times, maturity)
    if is_american and maturity:
        return _american(barrier, paid, times)
    pieces = _as_rules(barrier, paid, times, maturity).pieces()
    is_whole = [
        isinstance(own.claim, Claim) and own.claim.payments == ((paid,),) and not own.claim.events for own in pieces
    ]
    return tuple(whole._replace(zone=own.zone) if flag else own for own, flag in zip(pieces, is_whole, strict=True))


def _as_rules(barrier: Barrier, paid: Payment, times: tuple[float, ...], maturity: float) -> RuleProduct:
    sides = [*zip(repeat("<="), PRICES, barrier.lower), *zip(repeat(">="), PRICES, barrier.upper)]
    touches = Node("or", tuple(Node(side, (price, level)) for side, price, level in sides if level))
    payoff = Node("*", (paid.amount, _expression_of(paid.payout)))
    if barrier.knock == "out":
        rules = ParsedRule("barrier", touches, barrier.rebate, end=True), ParsedRule("payoff", pay=payoff)
    else:
        last = ParsedRule("payoff", pay=Node("if", ("touched", payoff, barrier.rebate)))
        rules = ParsedRule("barrier", touches, sets=(("touched", True),)), last
    timetable = Timetable(
        rule_set=RuleSet(rules, ("touched",), frozenset(["touched"])),
        dates=(Dates(times), Dates((maturity,))),
        initial=(1.0,) * len(barrier.lower),
        maturity=maturity,
    )
    return RuleProduct(timetable=timetable, state={"touched": False})


def _expression_of(payoff: Payoff) -> Node:
    weighted = tuple(Node("*", own) for own in zip(payoff.weights, PRICES, strict=False))
    level = sum_of((1, own) for own in weighted) if payoff.combine == SUM else Node(_EXTREMES[payoff.combine], weighted)
    gain = Node("*", (float(payoff.sign), Node("-", (level, payoff.strike))))
    return Node(PAYOFF, (Node(">" if payoff.is_digital else "max", (gain, 0.0)), payoff))


def _american(barrier: Barrier, paid: Payment, times: tuple[float, ...]) -> tuple[Piece, ...]:
    """No rule can say that its holder may exercise an instant before each date."""
    alive = untouched(barrier)
    event = knock_out(alive, barrier.rebate, is_american=True)
    claim = Claim(((paid,),), tuple((time, event) for time in times if time))
    if 0 not in times:
        return (Piece(1.0, claim),)
    rebate = Payment(barrier.rebate), Payment(-barrier.rebate, alive)
    return Piece(1.0, claim, alive), *(Piece(1.0, Receivable(0.0, own)) for own in rebate)
