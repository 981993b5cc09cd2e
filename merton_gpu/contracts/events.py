"""The dates between today and maturity on which something happens to a claim or to its market."""

from dataclasses import dataclass

from ..model import dividends_within, pillars_within
from ..option import interior_dates
from ..support.axes import MOST_AXES
from .claims import Event
from .contract import Contract
from .schedules import SAME_DATE, merged, snapped


@dataclass(slots=True)
class EventDate:
    """In calendar order: cash dividends are paid, the events see the prices, and a Bermudan holder may exercise."""

    time: float
    dividends: tuple[float, ...] = (0.0,) * MOST_AXES
    events: tuple[Event, ...] = ()
    may_exercise: bool = False
    is_pillar: bool = False
    mark: int | None = None
    """Its number among the claim's."""


def event_dates(contract: Contract) -> list[EventDate]:
    """From the maturity back to today, which are both among them. A period lies between each and the next."""
    maturity, model, claim = contract.option.maturity, contract.model, contract.own_claim
    events, marks = claim.events, claim.marks
    paid = [
        dividends_within(model, asset, maturity) if model.cash_dividends[asset] and contract.matters[asset] else ()
        for asset in range(model.assets)
    ]
    exercises, pillars = interior_dates(contract.option), () if model.is_flat else pillars_within(model, maturity)
    if not (events or exercises or pillars or any(paid) or marks):
        return [EventDate(maturity), EventDate(0.0)]
    of_events, *of_dividends = ([time for time, _ in own] for own in (events, *paid))
    if exercises or any(paid):  # What happens first on a date must not depend on how its times were rounded.
        exercises = tuple(time for time in snapped(exercises, of_events, maturity) if time < maturity)
        of_dividends = [snapped(own, (maturity, *of_events, *exercises), maturity) for own in of_dividends]
    _, of_events, *of_dividends, of_exercise, of_pillars, of_marks = merged(
        SAME_DATE * maturity, [maturity], of_events, *of_dividends, exercises, pillars, marks
    )
    dates = _Dates({time: EventDate(time) for time in (0.0, maturity)})
    for time, (_, event) in zip(of_events, events, strict=True):
        dates[time].events += (event,)
    for asset, times in enumerate(of_dividends):
        for time, (_, amount) in zip(times, paid[asset], strict=True):
            dates[time].dividends = tuple(own + amount * (k == asset) for k, own in enumerate(dates[time].dividends))
    for time in of_exercise:
        dates[time].may_exercise = True
    for time in of_pillars:
        dates[time].is_pillar = True
    for number, time in enumerate(of_marks):
        dates[time].mark = number
    return [dates[time] for time in sorted(dates, reverse=True)]


class _Dates(dict[float, EventDate]):
    def __missing__(self, time: float) -> EventDate:
        return self.setdefault(time, EventDate(time))
