"""A row's product on a later date, and what it has paid on the way.

A price includes what is due on its own date. So the first date's payments count as paid, and the last date's do not.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from ..barrier import untouched
from ..contracts import schedules
from ..contracts.claims import Product, Receivable
from ..contracts.contract import Contract
from ..contracts.ended import Ended
from ..contracts.hedges import Forward
from ..errors import InputError
from ..option import Option, payout_of
from ..rules.product import RuleProduct, receivables
from ..support.checks import ByAsset
from ..support.dates import DAYS_IN_YEAR, in_words
from .fixings import Fixings
from .past import Life

_SATURDAY, _LONGEST_HOLIDAY = 5, 10
_ROUNDING = 1e-9
"""In years."""


@dataclass(frozen=True)
class Between:
    """The `Closes` of a row's assets from the `start` to `today`. Those two days have their markets' spots, and the
    days between them the `given` closes."""

    start: date
    today: date
    names: Sequence[str]
    spots: tuple[ByAsset, ByAsset]
    given: Fixings | None
    fixings = True

    @property
    def timeline(self) -> "Between":
        return self

    @property
    def years(self) -> float:
        return -self.time_of(self.start)

    def day_of(self, time: float) -> date:
        return self.today + timedelta(round(time * DAYS_IN_YEAR))

    def time_of(self, day: date) -> float:
        return (day - self.today).days / DAYS_IN_YEAR

    def in_words(self, time: float) -> str:
        return in_words(time, self.today)

    def close(self, asset: int, day: date) -> float:
        """A weekend has Friday's."""
        if not self.start < day < self.today:
            return self.spots[day > self.start][asset]
        if day.weekday() >= _SATURDAY and not (self.given and self.given.of(self.names[asset]).has(day)):
            return self.close(asset, day - timedelta(1))
        if not self.given:
            raise InputError(
                "--fixings", "", f"are needed, since the trade depends on the close of {self.names[asset]} on {day}"
            )
        return self.given.of(self.names[asset]).close(day)

    def latest(self, asset: int, day: date) -> float:
        """On a holiday, the one before."""
        series = self.given and self.start < day < self.today and self.given.of(self.names[asset])
        if series and (days := series.days_between(day - timedelta(_LONGEST_HOLIDAY), day + timedelta(1))):
            return self.close(asset, days[-1])
        return self.close(asset, day)

    def days_watched(self, assets: Iterable[int], until: date) -> dict[date, bool]:
        """No calendar says which are open, so each may be a holiday."""
        count = min((until - self.start).days + 1, (self.today - self.start).days)
        return dict.fromkeys((self.start + timedelta(k) for k in range(count)), False)

    def check_spots(self, assets: Iterable[int]) -> None:
        """Both markets are the user's own."""

    def prices(self, time: float, assets: Iterable[int], is_dated: bool = True) -> list[float]:
        """So long after the start. Only those of the `assets` are read."""
        day, wanted = self.day_of(time - self.years), set(assets)
        read = self.close if is_dated else self.latest
        return [read(k, day) if k in wanted else own for k, own in enumerate(self.spots[0])]


def aged(contract: Contract, closes: Between) -> tuple[Product, float]:
    """Nobody is taken to have exercised or called, which closes cannot show."""
    product: Any = contract.terms
    if not closes.years:
        return product, 0.0
    if isinstance(product, Option):
        return _option(product, contract.scale, closes)
    if isinstance(product, Forward):
        return _forward(product, contract, closes)
    if isinstance(product, Ended):
        due = [
            (own.time, own.payment.amount, own.spread)
            for piece in product.owed
            if isinstance(own := piece.claim, Receivable)
        ]
        owed, paid = _split([(time - closes.years, amount) for time, amount, _ in due])
        return replace(product, owed=receivables(1.0, owed, due[0][2] if due else 0.0)), paid
    return _rules(product.as_rules(), closes)


def _split(amounts: Sequence[tuple[float, float]]) -> tuple[tuple[tuple[float, float], ...], float]:
    """Those that are still to come, and the sum of the others."""
    to_come = tuple((max(time, 0.0), own) for time, own in amounts if time > -_ROUNDING)
    return to_come, sum(own for time, own in amounts if time <= -_ROUNDING)


def _rules(product: RuleProduct, closes: Between) -> tuple[Product, float]:
    life = Life(product.timetable, product, closes, {}, counts_from=-closes.years - _ROUNDING)
    ended = life.run()
    owed, paid = _split([*life.owed, *((time - closes.years, own) for time, own in product.owed if time >= 0)])
    if ended or product.maturity < closes.years - _ROUNDING:
        due = receivables(product.notional, owed, product.settlement.spread)
        return Ended(
            reason=ended.reason if ended else "it has matured", size=product.notional, owed=due
        ), product.notional * paid
    later = product.later(closes.years)
    return replace(later, timetable=later.timetable.from_today(), state=life.state, owed=owed), product.notional * paid


def _forward(product: Forward, contract: Contract, closes: Between) -> tuple[Product, float]:
    if product.is_stock:
        paid = sum(amount for time, amount in contract.model.cash_dividends[0] if 0 < time <= closes.years + _ROUNDING)
        return product, product.weight * paid
    if product.maturity > closes.years - _ROUNDING:
        return product.later(closes.years), 0.0
    paid = product.weight * closes.prices(product.maturity, [0])[0] - product.strike
    return Ended(reason="it has expired", size=contract.scale), paid


def _option(option: Option, scale: float, closes: Between) -> tuple[Product, float]:
    barrier, years = option.barrier, closes.years
    if barrier and (barrier.touched or _is_touched(option, closes)):
        if barrier.knock == "out":
            return Ended(reason="it was knocked out", size=scale), 0.0 if barrier.touched else barrier.rebate
        barrier = replace(barrier, touched=True)
    if option.maturity < years - _ROUNDING:
        if barrier and barrier.knock == "in" and not barrier.touched:
            return Ended(reason="it has expired", size=scale), barrier.rebate
        prices = closes.prices(option.maturity, (k for k, own in enumerate(option.weights) if own))
        return Ended(reason="it has expired", size=scale), (option.digital or 1.0) * float(
            payout_of(option).value(*prices)
        )
    if barrier and isinstance(barrier.times, tuple):
        barrier = replace(barrier, times=tuple(time - years for time in barrier.times))
    times = tuple(time - years for time in option.exercise_times)
    return replace(option, maturity=max(option.maturity - years, 0.0), exercise_times=times, barrier=barrier), 0.0


def _is_touched(option: Option, closes: Between) -> bool:
    assert option.barrier is not None
    box, schedule = untouched(option.barrier), option.barrier.times
    assets = [k for k in range(len(option.weights)) if box.levels(k)]
    if schedule is None:
        days = closes.days_watched(assets, closes.day_of(option.maturity - closes.years))
        times: Iterable[float] = (closes.time_of(day) + closes.years for day in days)
    else:
        times = (own for own in schedules.to_come("times", schedule, option.maturity) if own < closes.years - _ROUNDING)
    return not all(box.holds(*closes.prices(time, assets, isinstance(schedule, tuple))) for time in times)
