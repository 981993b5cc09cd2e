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
from ..support.dates import in_words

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
)
_DATES_LISTED = 12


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
            _, *later = product.terms().observations.values()
            if yearly := sum(own.coupon for own in later) / (product.maturity - product.times[0]):
                yield "coupon by the year", f"{100 * yearly:.3g}%"
        for own in (piece.claim for piece in product.pieces() if isinstance(piece.claim, Receivable)):
            yield "owed", f"{own.payment.amount:.10g} on {self._when(own.time)}"
        yield from (("remark", own) for own in self._contract.all_remarks)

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
            days = [self._when(time) for time in value if time >= 0]
            return f"{len(days)} dates from {days[0]} to {days[-1]}" if len(days) > _DATES_LISTED else " ".join(days)
        if isinstance(value, tuple):
            return " ".join("none" if own is None else f"{own:.10g}" for own in value)
        return "yes" if value is True else f"{value:.10g}" if isinstance(value, float) else str(value)

    def dates(self) -> list[list[str]]:
        """Of a note, in the `COLUMNS`."""
        if not isinstance(self._product, WorstOfNote):
            return []
        terms, rows = self._product.terms(), []
        for time in sorted(terms.observations.keys() | terms.issuer_calls.keys()):
            coupon, coupon_level, call_level, redemption = terms.observations.get(time, (0, 0, math.inf, 0))
            pays = terms.issuer_calls.get(time, redemption if call_level < math.inf else 0)
            levels = [
                f"{100 * own:.6g}%" if 0 < own < math.inf else "" for own in (coupon, coupon_level, call_level, pays)
            ]
            paid = self._when(time + terms.settlement.lag_at(time))
            rows.append([self._when(time), *levels[:3], "yes" * (time in terms.issuer_calls), levels[3], paid])
        return rows
