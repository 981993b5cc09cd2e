"""The dates between today and maturity on which something happens to a claim or to its market."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..model import dividends_within, pillars_within
from ..option import interior_dates
from .claims import Event
from .contract import Contract
from .schedules import SAME_DATE


@dataclass(slots=True)
class EventDate:
    """In calendar order: cash dividends are paid, the events see the prices, and a Bermudan holder may exercise."""

    time: float
    dividends: tuple[float, float] = (0.0, 0.0)
    events: tuple[Event, ...] = ()
    may_exercise: bool = False
    is_pillar: bool = False


def event_dates(contract: Contract) -> list[EventDate]:
    """From the maturity back to today, which are both among them. A period lies between each and the next."""
    maturity = contract.option.maturity
    dates = [EventDate(maturity)]
    for own in sorted(_unmerged(contract), key=lambda date: -date.time):
        last = dates[-1]
        if last.time - own.time > SAME_DATE * maturity:
            dates.append(own)
            continue
        last.dividends = last.dividends[0] + own.dividends[0], last.dividends[1] + own.dividends[1]
        last.events += own.events
        last.may_exercise |= own.may_exercise
        last.is_pillar |= own.is_pillar
    return [*dates, EventDate(0.0)]


def _unmerged(contract: Contract) -> Iterator[EventDate]:
    maturity = contract.option.maturity
    for time, event in contract.own_claim.events:
        yield EventDate(time, events=(event,))
    for time in interior_dates(contract.option):
        yield EventDate(time, may_exercise=True)
    if contract.model.is_flat:
        return
    for time in pillars_within(contract.model, maturity):
        yield EventDate(time, is_pillar=True)
    for asset in (0, 1):
        for time, amount in dividends_within(contract.model, asset, maturity):
            if contract.matters[asset]:
                yield EventDate(time, (0.0, amount) if asset else (amount, 0.0))
