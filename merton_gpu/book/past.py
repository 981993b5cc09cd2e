"""Running a product's rules over its past, by the closes of its assets or by what its row says."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from functools import partial
from typing import Any

from ..contracts.ended import Ended
from ..errors import InputError
from ..rules.forward import Paths
from ..rules.piecewise import CONSTANT, ONE
from ..rules.probes import is_final
from ..rules.product import Owed, RuleProduct, receivables
from ..rules.timetable import Step, Timetable
from ..rules.transitions import Transitions, changed
from ..rules.words import shown
from .history import Closes

_SAME_COUNT = 1e-4
_ROUNDING = 1e-9
"""In years."""


def unknown(field: str, past: str, example: str, has_start: bool) -> InputError:
    closes = "--fixings" if has_start else "the start and --fixings"
    return InputError(field, "", f"is needed, since {past}; write it, such as {example}, or give {closes}")


class Life:
    """The `timetable` has all the dates of the product as it was `issued`. Its times count from the start, if there is
    one. Part of today's state may be `typed`. Nobody is taken to have made a choice, which closes cannot show."""

    def __init__(
        self,
        timetable: Timetable,
        issued: RuleProduct,
        history: Closes,
        typed: Mapping[str, Any],
        counts_from: float = 0.0,
    ) -> None:
        """Payments that were due before the time `counts_from` are not worked out."""
        self._counts_from = counts_from
        self._timetable, self._issued, self._history, self._typed = timetable, issued, history, typed
        self._line, self._rule_set = history.timeline, timetable.rule_set
        self._since = self._line.time_of(self._line.start) if self._line.start else 0.0
        self._past = {time: own for time, own in timetable.steps.items() if time + self._since < -_ROUNDING}
        self._paid: dict[float, float] = {}
        self._changed_on: dict[str, date] = {}
        self.state = dict(issued.state)

    @property
    def owed(self) -> Owed:
        return tuple((time, own) for time, own in self._paid.items() if own)

    def run(self) -> Ended | None:
        """If it has not ended, this leaves its `state` and what is `owed`."""
        maturity, issued = self._timetable.maturity, self._issued
        if maturity + self._since < 0 and self._due(maturity) < self._counts_from:
            reason = f"its maturity was on {self._day(maturity)}"
        elif self._line.start and self._history.fixings:
            reason = self._by_closes()
        else:
            reason = self._by_row()
        if reason:
            return Ended(
                reason=reason,
                size=issued.notional,
                owed=receivables(issued.notional, self.owed, issued.settlement.spread),
            )
        self._history.check_spots(self._rule_set.assets)
        return None

    def _day(self, time: float) -> date:
        return self._line.day_of(time + self._since)

    def _due(self, time: float) -> float:
        """From today."""
        from_today = self._line.time_of(self._day(time)) if self._line.start else time
        return round(from_today + self._issued.settlement.lag_at(time), 12)

    def _by_closes(self) -> str:
        """Why it has ended, if it has."""
        timetable, line, paths = self._timetable, self._line, Paths(self._timetable, self.state)
        last, rules = self._day(timetable.maturity), self._rule_set.rules
        watched = self._history.days_watched(self._assets_read(), last) if timetable.continuous else {}
        dated = defaultdict[date, list[tuple[Step, float]]](list)
        for time, steps in sorted(self._past.items()):
            dated[self._day(time)] += [(step, self._due(time)) for step in steps]
        for day in sorted({*dated, *watched}):
            between = [(step, line.time_of(day)) for step in timetable.between_dates if day in watched]
            for step, due in (own for own in between + dated[day] if not rules[own[0].rule].side):
                rule = rules[step.rule]
                if day == last and rule.pay:
                    self._keep_typed_knock_ins(paths)
                self._apply(paths, step, day, due, is_open=watched.get(day, True) or not rule.is_continuous)
                if not (paths.is_alive or is_final(self._issued, step.rule)):
                    return f"it was {'called' if rule.pay else 'knocked out'} on {day}"
        if last < line.today:
            self._check_typed(paths, self._rule_set.knocked_in)
            return f"it matured on {last}"
        self._check_typed(paths, self._rule_set.state)
        found = self._known(paths, self._rule_set.state)
        self.state = {name: self._typed.get(name, own) for name, own in found.items()}
        return ""

    def _assets_read(self) -> set[int]:
        """By the continuous rules."""
        return {asset for step in self._timetable.continuous for asset in self._rule_set.assets_of(step.rule)}

    def _apply(self, paths: Paths, step: Step, day: date, due: float, is_open: bool) -> None:
        """A close is read only if it matters. Where it would only set state, a fault waits until that is read."""
        rule = self._rule_set.rules[step.rule]
        is_owed, before = bool(rule.pay) and due >= self._counts_from, dict(paths.state)
        if not (is_owed or rule.end or any(own is not paths.state[name] for name, own in rule.sets)):
            return
        is_typed = not (is_owed or rule.end) and all(name in self._typed for name, _ in rule.sets)
        may_skip = not is_open or (is_typed and step.rule in self._rule_set.watches)
        close = partial(self._history.latest if may_skip else self._history.close, day=day)
        try:
            _, paid = paths.apply(step, close, is_owed)
        except InputError as error:
            if is_owed or rule.end:
                raise
            paths.state |= {
                name: before[name] if isinstance(before[name], InputError) else error for name, _ in rule.sets
            }
            return
        self._paid |= {due: self._paid.get(due, 0.0) + float(paid)} if is_owed else {}
        self._changed_on |= {name: day for name, _ in rule.sets if paths.state[name] != before[name]}

    def _keep_typed_knock_ins(self, paths: Paths) -> None:
        """Closes cannot show a touch within a day."""
        paths.state |= self._rule_set.knocked_in.items() & self._typed.items()

    def _known(self, paths: Paths, names: Any) -> dict[str, Any]:
        for name in (own for own in names if isinstance(paths.state[own], InputError)):
            raise paths.state[name]
        return {name: (bool if name in self._rule_set.flags else float)(paths.state[name]) for name in names}

    def _check_typed(self, paths: Paths, names: Any) -> None:
        self._keep_typed_knock_ins(paths)
        for name, found in self._known(paths, [own for own in names if own in self._typed]).items():
            if abs(found - (typed := self._typed[name])) <= _SAME_COUNT:
                continue
            if name in self._rule_set.knocked_in and name in self._changed_on:
                allowed = (
                    f"but the closes show a knock-in on {self._changed_on[name]}; write {shown(found)}, or mend them"
                )
            else:
                allowed = f"but the closes show {shown(found)}; write that, leave it empty, or mend them"
            raise InputError(name, shown(typed) if isinstance(typed, bool) else typed, allowed)

    def _by_row(self) -> str:
        """What the past may have changed must be typed. A typed state says that the product is alive."""
        timetable, names, has_start = self._timetable, self._rule_set.state, bool(self._line.start)
        if timetable.maturity + self._since < 0:
            raise InputError(
                "maturity", str(self._day(timetable.maturity)), "has passed; --fixings would tell what is owed"
            )
        transitions = Transitions(timetable)
        state, hidden, doubts = transitions.state_of(self.state), dict[str, int](), dict[str, float]()
        dates = [*self._past.items(), *[(-self._since, timetable.continuous)] * (self._since < 0)]
        rules = self._rule_set.rules
        for time, step in ((time, own) for time, steps in dates for own in steps if not rules[own.rule].side):
            rule, (holds, paid, changes) = rules[step.rule], transitions.effect(step, state)
            is_known = hidden.keys().isdisjoint(self._rule_set.reads[step.rule])
            if is_known and not holds:
                continue
            if rule.end:
                doubts.setdefault("end", time)
                continue
            if rule.pay and self._due(time) >= 0:
                if not (is_known and holds == ONE and paid.keys() <= {CONSTANT}):
                    doubts.setdefault("pay", time)
                self._paid[self._due(time)] = self._paid.get(self._due(time), 0.0) + paid.get(CONSTANT, 0.0)
            after = {changed(state, own) for _, own in changes} | (set() if holds == ONE else {state})
            for name, _ in rule.sets:
                has_one_value = len({own[names.index(name)] for own in after}) == 1
                if is_known and has_one_value and (holds == ONE or name not in hidden):
                    hidden.pop(name, None)
                else:
                    hidden.setdefault(name, step.rule)
            state = min(after)
        for name in (own for own in names if own in hidden and own not in self._typed):
            past = "the knock-in has been watched" if name in self._rule_set.knocked_in else "an observation has passed"
            raise unknown(name, past, shown(self.state[name]), has_start)
        if "pay" in doubts:
            allowed = f"are needed, to tell whether the coupon of {self._when(doubts['pay'])} is still to be paid"
            raise InputError("--fixings", "", allowed)
        if "end" in doubts and not self._typed:
            reason = f"the note may have been called on {self._when(doubts['end'])}"
            if not names:
                raise InputError("--fixings", "", f"are needed{'' if has_start else ' with the start'}, since {reason}")
            raise unknown(
                names[0], f"{reason}, and a typed state says that it is alive", shown(self.state[names[0]]), has_start
            )
        self.state = dict(zip(names, state, strict=True)) | dict(self._typed)
        return ""

    def _when(self, time: float) -> str:
        return self._line.in_words(time + self._since)
