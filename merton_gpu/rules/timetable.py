"""Rules with their dates and numbers, from today on."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from ..contracts.schedules import SAME_DATE
from .rule_set import RuleSet

NO_PROBE = -1


class Step(NamedTuple):
    """A rule on one of its dates."""

    rule: int
    values: tuple[tuple[str, float], ...] = ()
    """Of the names that it reads and that change from date to date."""
    probe: int = NO_PROBE
    """It then pays one more amount, which is zero. The price's derivative by that gives the chance that it applies."""


Steps = tuple[Step, ...]
LAST = Step(-1)
"""It follows the steps of the last date, after which nothing is worth anything."""


class Dates(NamedTuple):
    """Of one rule. A continuous one has none."""

    times: tuple[float, ...] = ()
    """Rising. Those up to zero are all observed today."""
    values: Mapping[str, tuple[float, ...]] = {}
    """With an entry for each time."""
    first_probe: int = NO_PROBE

    def kept(self, start: int, end: int | None = None) -> "Dates":
        return Dates(self.times[start:end], {name: own[start:end] for name, own in self.values.items()})


@dataclass(frozen=True, kw_only=True)
class Timetable:
    """Like times of different rules are equal. No rule with a choice has the maturity."""

    rule_set: RuleSet
    dates: tuple[Dates, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    initial: tuple[float | None, ...]
    maturity: float

    def from_today(self) -> "Timetable":
        """For one whose times below zero are past."""
        return replace(self, dates=tuple([own.kept(bisect_left(own.times, 0.0)) for own in self.dates]))

    def after_today(self) -> "Timetable":
        margin = SAME_DATE * self.maturity
        return replace(self, dates=tuple([own.kept(bisect_right(own.times, margin)) for own in self.dates]))

    @cached_property
    def continuous(self) -> Steps:
        return tuple([Step(number) for number, rule in enumerate(self.rule_set.rules) if rule.is_continuous])

    @property
    def between_dates(self) -> Steps:
        """The continuous rules, as often as one may lead to another."""
        return self.continuous * len(self.continuous)

    @cached_property
    def steps(self) -> dict[float, Steps]:
        """By rising time, in the order of the rules."""
        due: dict[float, Steps] = {}
        for number, (times, values, probe) in enumerate(self.dates):
            if values or probe != NO_PROBE:
                for k, time in enumerate(times):
                    step = Step(
                        number, tuple([(name, own[k]) for name, own in values.items()]), probe + k * (probe >= 0)
                    )
                    due[time] = (*due.get(time, ()), step)
            else:
                alone = (Step(number),)
                due |= dict.fromkeys(times, alone) | {time: due[time] + alone for time in due.keys() & times}
        if self.continuous:
            due = {time: tuple(sorted(own + self.continuous)) for time, own in due.items()}
        return dict(sorted(due.items()))

    @cached_property
    def _times_today(self) -> list[float]:
        margin = SAME_DATE * self.maturity
        return [time for time in self.steps if time <= margin] if next(iter(self.steps), 1) <= margin else []

    @cached_property
    def today(self) -> Steps:
        return tuple([step for time in self._times_today for step in self.between_dates + self.steps[time]])

    @cached_property
    def runs(self) -> list[tuple[Steps, list[float]]]:
        """The dates after today. Those in a row that have the same steps are one run."""
        later = list(self.steps)[len(self._times_today) :]
        return [(steps, list(times)) for steps, times in groupby(later, self.steps.__getitem__)]
