"""A contract in words and dates, as it was understood."""

import math
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from datetime import date
from typing import Any

from ..contracts.claims import Receivable
from ..contracts.contract import Contract
from ..contracts.ended import Ended
from ..note import WorstOfNote
from ..option import Option
from ..rules.dating import paying_times
from ..rules.product import RuleProduct
from ..rules.reach import reached
from ..rules.words import rule_in_words, shown
from ..support.dates import in_words
from ..terms import Terms

COLUMNS = "date", "coupon", "coupon level", "call level", "issuer's call", "a call pays", "paid"

_IN_THE_TABLE = (
    "observation_times",
    "coupon",
    "coupon_level",
    "call_level",
    "issuer_call_times",
    "call_premium",
    "first_call",
    "payment_times",
    "payment_lag",
    "owed",
    *("rules", "state", "parameters", "is_live", "name"),
)
_DATES_LISTED = 12


def _listed(items: list[str], kind: str) -> str:
    return f"{len(items)} {kind} from {items[0]} to {items[-1]}" if len(items) > _DATES_LISTED else " ".join(items)


class Description:
    """Times are dates if `today` is known, and else years."""

    def __init__(self, contract: Contract, today: date | None) -> None:
        self._contract, self._product, self._today = contract, contract.terms, today

    def _when(self, time: float) -> str:
        return in_words(time, self._today)

    def lines(self) -> Iterator[tuple[str, str]]:
        """The terms that are not at their defaults, what is owed, and any remarks."""
        product = self._product
        if not isinstance(product, Ended):
            yield from self._fields(product, "")
            yield "spot", self._shown("spot", self._contract.spot[: 1 if self._contract.model.is_one_asset else None])
        if isinstance(product, WorstOfNote) and len(product.times) > 1:
            later = [coupon for time, coupon, *_ in product.calendar() if time > product.times[0]]
            if yearly := sum(later) / (product.maturity - product.times[0]):
                yield "coupon by the year", f"{100 * yearly:.3g}%"
        if isinstance(product, Terms):
            yield from self._rules(product.as_rules())
        for own in (piece.claim for piece in product.pieces() if isinstance(piece.claim, Receivable)):
            if not own.payment.payout and not isinstance(product, Option):
                yield "owed", f"{own.payment.amount:.10g} on {self._when(own.time)}"
        yield from (("remark", own) for own in self._contract.all_remarks)

    def _rules(self, product: RuleProduct) -> Iterator[tuple[str, str]]:
        timetable, states = product.timetable, set().union(*(own for _, own in reached(product)))
        for place, (name, today) in enumerate(product.state.items()):
            later = "is added to and reset"
            if name not in timetable.rule_set.sums:
                values = list(map(shown, sorted({own[place] for own in states} - {today})))
                later = f"may become {_listed(values, 'values')}" if values else "stays so"
            yield f"state {name}", f"{shown(today)} today; it {later}"
        for number, (rule, dates) in enumerate(zip(timetable.rule_set.rules, timetable.dates, strict=True), start=1):
            yield f"rule {number}", rule_in_words(rule, timetable.parameters, sum(map(bool, product.initial)))
            yield (
                "  on",
                "every instant" if rule.is_continuous else self._shown("times", dates.times) or "no date to come",
            )
            yield from (
                (f"  {name}", _listed(list(map(shown, own)), "values")) for name, own in dates.values.items() if own
            )
        if product.settlement.lag or product.settlement.lags:
            paid = (time + product.settlement.lag_at(time) for time in paying_times(timetable))
            yield "paid on", self._shown("times", tuple(paid))

    def _fields(self, terms: Any, prefix: str) -> Iterator[tuple[str, str]]:
        for field in fields(terms):
            value = getattr(terms, field.name)
            is_watch = field.name == "times" or (field.name == "knock_in_times" and terms.knock_in is not None)
            if is_dataclass(value):
                yield from self._fields(value, f"{field.name}_")
            elif is_watch and value is None:
                yield prefix + field.name, "continuous"
            elif (field.default is MISSING or value != field.default) and field.name not in _IN_THE_TABLE:
                yield prefix + field.name, self._shown(field.name, value)

    def _shown(self, name: str, value: Any) -> str:
        if name == "maturity":
            return self._when(value)
        if name.endswith("times") and isinstance(value, tuple):
            return _listed([self._when(time) for time in value if time >= 0], "dates")
        if isinstance(value, tuple):
            return " ".join("none" if own is None else f"{own:.10g}" for own in value)
        return "yes" if value is True else f"{value:.10g}" if isinstance(value, float) else str(value)

    def dates(self) -> list[list[str]]:
        """Of a note, in the `COLUMNS`."""
        if not isinstance(self._product, WorstOfNote):
            return []
        settlement, rows = self._product.as_rules().settlement, []
        for time, coupon, coupon_level, call_level, by_issuer, pays in self._product.calendar():
            levels = [
                f"{100 * own:.6g}%" if 0 < own < math.inf else "" for own in (coupon, coupon_level, call_level, pays)
            ]
            paid = self._when(time + settlement.lag_at(time))
            rows.append([self._when(time), *levels[:3], "yes" * by_issuer, levels[3], paid])
        return rows
