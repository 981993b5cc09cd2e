"""A product that is a timetable of rules. Term files, notes and dated barriers all make one."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..contracts.claims import AT_ONCE, Box, Claim, Payment, Piece, Product, Receivable, Settlement
from ..errors import InputError
from ..support import checks, limits
from ..support.checks import ByAsset
from .boxes import box_of
from .compiler import Compiler
from .forward import InState, Today
from .piecewise import ANYWHERE, TooIntricate
from .timetable import Timetable
from .transitions import Transitions

Owed = tuple[tuple[float, float], ...]
"""Times, and shares of the notional that are fixed but not yet paid."""


@dataclass(frozen=True, kw_only=True)
class RuleProduct(Product):
    timetable: Timetable
    state: Mapping[str, Any] = field(default_factory=dict)
    notional: float = 1.0
    settlement: Settlement = AT_ONCE
    owed: Owed = ()
    name: str = "Terms"

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has compiled."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def maturity(self) -> float:  # type: ignore[override]
        return self.timetable.maturity

    @property
    def initial(self) -> tuple[float | None, ...]:
        return self.timetable.initial

    def as_rules(self) -> "RuleProduct":
        return self

    @cached_property
    def compiler(self) -> Compiler:
        return Compiler(self.timetable, self.notional, self.settlement)

    def choices(self) -> tuple[int, ...]:
        rules = self.timetable.rule_set.rules
        sides = tuple([side for step in self.timetable.today if (side := rules[step.rule].side)])
        if len(sides) > limits.CHOICES_TODAY:
            raise InputError("choices today", len(sides), f"may be at most {limits.CHOICES_TODAY}")
        return sides

    def pieces(self) -> tuple[Piece, ...]:
        return self.alternatives()[-1]

    def alternatives(self) -> list[tuple[Piece, ...]]:
        return self._alternatives

    @cached_property
    def _alternatives(self) -> list[tuple[Piece, ...]]:
        owed = receivables(self.notional, self.owed, self.settlement.spread)
        try:
            return [(*self._pieces(own), *owed) for own in product((True, False), repeat=len(self.choices()))]
        except TooIntricate:
            raise too_intricate(self.timetable) from None

    def _pieces(self, decisions: tuple[bool, ...]) -> Iterator[Piece]:
        timetable, settlement = self.timetable, self.settlement
        if not timetable.today:
            yield from (Piece(1.0, claim) for claim in self._claims(self.state))
            return
        today, transitions = Today(timetable, self.state, decisions), Transitions(timetable, keeps_ties=True)
        if any(timetable.rule_set.rules[step.rule].pay for step in today.steps):
            yield Piece(
                1.0, Receivable(settlement.lag_at(0.0), Payment(self.notional, payout=today), settlement.spread)
            )
        for values in transitions.states_after(today.steps, transitions.state_of(self.state)):
            state = dict(zip(timetable.rule_set.state, values, strict=True))
            yield from (Piece(1.0, claim, InState(today, state)) for claim in self._claims(state))

    def _claims(self, state: Mapping[str, Any]) -> list[Claim]:
        return self.compiler.claims(state) if self.timetable.runs else []

    def scale(self, spot: ByAsset) -> float:
        return self.notional

    def units(self) -> ByAsset:
        assets = self.timetable.rule_set.assets
        return tuple([own * (k in assets) for k, own in enumerate(units_of(self.notional, self.initial))])

    def title(self) -> str:
        return f"{self.name}, notional {self.notional:g}, maturity {self.maturity:g} y"

    def levels(self) -> dict[str, set[Box]]:
        """Those of the rules in today's state, named by what each rule does."""
        timetable, transitions, found = self.timetable, self.compiler.transitions, dict[str, set[Box]]()
        state, rule_set = transitions.state_of(self.state), timetable.rule_set
        for step in {*timetable.continuous, *(step for steps in timetable.steps.values() for step in steps)}:
            rule, (holds, paid, changes) = rule_set.rules[step.rule], transitions.effect(step, state)
            is_last = timetable.dates[step.rule].times == (self.maturity,)
            name = (
                "knock-in"
                if step.rule in rule_set.watches
                else "maturity"
                if is_last
                else "call"
                if rule.end
                else "coupon"
            )
            orthants = {own for value in (holds, paid, *(region for region, _ in changes)) for own, _, _ in value}
            found.setdefault(name, set()).update(
                box_of(own, self.initial) for own in orthants - {ANYWHERE} if not own[-1]
            )
        return found

    def later(self, years: float) -> "RuleProduct":
        """A rule with a choice has only the last of the dates on the way."""
        timetable, settlement, dates = self.timetable, self.settlement, []
        for rule, own in zip(timetable.rule_set.rules, timetable.dates, strict=True):
            kept = own.kept(max(bisect_right(own.times, years) - 1, 0) if rule.side else 0)
            dates.append(kept._replace(times=tuple(time - years for time in kept.times)))
        return replace(
            self,
            timetable=replace(timetable, dates=tuple(dates), maturity=max(self.maturity - years, 0.0)),
            settlement=settlement._replace(lags=tuple((time - years, lag) for time, lag in settlement.lags)),
            owed=tuple((max(time - years, 0.0), own) for time, own in self.owed if time >= 0),
        )

    def on_assets(self, assets: int) -> "RuleProduct":
        if len(self.initial) == assets:
            return self
        return replace(self, timetable=replace(self.timetable, initial=initial_for(self.initial, assets)))


def checked_initial(given: Any) -> tuple[float | None, ...]:
    """One asset's is followed by None."""
    allowed = "must be one price, or one for each of two or three assets"
    first, *others = (given, None) if np.isscalar(given) else checks.by_asset("initial", given, allowed)
    is_on_one = all(own is None for own in others)
    prices = enumerate([first] if is_on_one else [first, *others])
    return *(checks.positive(f"initial[{asset}]", own) for asset, own in prices), *others * is_on_one


def units_of(notional: float, initial: tuple[float | None, ...]) -> ByAsset:
    units = tuple([notional / own if own else 0.0 for own in initial])
    if max(units) > limits.AMOUNT:
        raise InputError("initial", initial, f"must be at least the notional over {limits.AMOUNT:g}")
    return units


def initial_for(initial: tuple[float | None, ...], assets: int) -> tuple[float | None, ...]:
    """On a model of so many."""
    return checks.for_assets("initial", initial, assets) if initial[1] else (initial[0], None, None)[:assets]


def too_intricate(timetable: Timetable) -> InputError:
    allowed = f"have too many cases on one date: they may expand to {limits.CASES} terms"
    return InputError(f"{timetable.rule_set.source}rules", len(timetable.rule_set.rules), allowed)


def receivables(notional: float, owed: Owed, spread: float) -> tuple[Piece, ...]:
    return tuple([Piece(1.0, Receivable(time, Payment(notional * own), spread)) for time, own in owed if time >= 0])
