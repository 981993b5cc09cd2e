"""Any term sheet, written forwards as rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

from .contracts.claims import Box, Piece, Product
from .errors import InputError
from .model import Dividends, checked_dividends
from .rules.dating import settlement_of, timetable_of
from .rules.files import SUFFIX, TermFile
from .rules.names import checked_names
from .rules.product import RuleProduct, checked_initial, initial_for, units_of
from .rules.reach import refuse_idle_rules, refuse_percentages
from .rules.rule_set import Rule
from .rules.timetable import Timetable
from .support import checks, limits
from .support.checks import ByAsset


@dataclass(frozen=True, kw_only=True)
class Terms(Product):
    """A product on one to three assets, which pays what its `rules` say. docs/terms.md describes them.

    `state` has the flags and counts that they may set, with today's values. `parameters` are numbers, flags, schedules,
    or lists with an entry for each date of the rule that reads them, past ones included.

    Payments are `payment_lag` years late, or at `payment_times`, one for each date on which any rule may pay. They are
    discounted at the rate plus `funding_spread`. `owed` has the times and amounts that are fixed and unpaid. A trade
    that `is_live` may have rules that can no longer apply. Errors and titles use its `name`.
    """

    notional: float
    initial: Any
    maturity: float
    rules: Sequence[Rule]
    state: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    payment_lag: float = 0.0
    payment_times: tuple[float, ...] = ()
    funding_spread: float = 0.0
    owed: Dividends = ()
    is_live: bool = False
    name: str = ""

    @classmethod
    def load(cls, file: str | PathLike[str], **fields: Any) -> "Terms":
        """From a term file, or the name of one in the library. The keywords are the other fields, and any of the file's
        parameters and state."""
        found, given = TermFile.find(file), {**fields.get("parameters", {}), **fields.get("state", {}), **fields}
        parameters, state = found.overridden(given, others=cls.__dataclass_fields__.keys() - {"rules"})
        fields = {"name": found.name + SUFFIX, "is_live": not given.keys().isdisjoint(state)}
        fields |= {name: own for name, own in given.items() if name in cls.__dataclass_fields__}
        fields |= {"rules": found.rules, "parameters": parameters, "state": state}
        return cls(**fields)

    def __post_init__(self) -> None:
        self._check_fields()
        refuse_percentages(self.as_rules())  # What cannot be compiled is refused now.
        if not self.is_live and self._has_no_past:
            refuse_idle_rules(self.as_rules())

    def _check_fields(self) -> None:
        rules, parameters, state = checked_names(self._source, self.rules, self.parameters, self.state)
        paid = () if self.payment_times is None else self.payment_times
        checked = {
            "notional": checks.positive("notional", self.notional),
            "initial": checked_initial(self.initial),
            "maturity": checks.number("maturity", self.maturity, 0.0, limits.MATURITY),
            "rules": rules,
            "state": state,
            "parameters": parameters,
            "payment_lag": checks.number("payment_lag", self.payment_lag, 0.0, limits.PAYMENT_LAG),
            "payment_times": checks.numbers("payment_times", paid, -limits.AMOUNT, limits.AMOUNT),
            "funding_spread": checks.number("funding_spread", self.funding_spread, *limits.SPREADS, percent=True),
            "owed": checked_dividends("owed", self.owed),
            "is_live": checks.flag("is_live", self.is_live),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        units_of(self.notional, self.initial)
        if self.payment_times and self.payment_lag:
            raise InputError("payment_lag", self.payment_lag, "cannot be given with payment_times, which replace it")

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has compiled."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __hash__(self) -> int:
        return hash((self.notional, self.initial, self.maturity, self.rules, *self.parameters.items()))

    @property
    def _source(self) -> str:
        return f"{self.name}: " if self.name else ""

    @property
    def _has_no_past(self) -> bool:
        return all(own.times[0] > 0 for own in self.timetable.dates if own.times)

    @cached_property
    def timetable(self) -> Timetable:
        """With the past dates."""
        return timetable_of(self._source, self.rules, self.parameters, self.state, self.initial, self.maturity)

    @property
    def unknowns(self) -> list[str]:
        """What `implied` can solve for."""
        return [*(name for name, own in self.parameters.items() if type(own) is float), "funding_spread"]

    def as_rules(self) -> RuleProduct:
        return self._as_rules

    @cached_property
    def _as_rules(self) -> RuleProduct:
        settlement = settlement_of(self.timetable, self.payment_lag, self.payment_times, self.funding_spread)
        return RuleProduct(
            timetable=self.timetable if self._has_no_past else self.timetable.from_today(),
            state=self.state,
            notional=self.notional,
            settlement=settlement,
            owed=self.owed,
            name=self.name.removesuffix(SUFFIX) or "Terms",
        )

    def pieces(self) -> tuple[Piece, ...]:
        return self.as_rules().pieces()

    def choices(self) -> tuple[int, ...]:
        return self.as_rules().choices()

    def alternatives(self) -> list[tuple[Piece, ...]]:
        return self.as_rules().alternatives()

    def units(self) -> ByAsset:
        return self.as_rules().units()

    def scale(self, spot: ByAsset) -> float:
        return self.notional

    def title(self) -> str:
        return self.as_rules().title()

    def levels(self) -> dict[str, set[Box]]:
        return self.as_rules().levels()

    def later(self, years: float) -> RuleProduct:
        return self.as_rules().later(years)

    def on_assets(self, assets: int) -> "Terms":
        return self if len(self.initial) == assets else replace(self, initial=initial_for(self.initial, assets))
