"""Everything that happens to a claim between today and maturity: its events, exercise dates, dividends and pillars."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..model import dividends_within, pillars_within
from ..option import interior_dates
from .claims import Event
from .contract import Contract
from .schedules import SAME_DATE


@dataclass(slots=True)
class Stop:
    """In calendar order: the prices drop, the event sees them, and a Bermudan holder may exercise."""

    time: float
    drops: tuple[float, float] = (0.0, 0.0)
    events: tuple[Event, ...] = ()
    may_exercise: bool = False
    is_pillar: bool = False


def stops_of(contract: Contract) -> list[Stop]:
    """From the maturity back to today, which are both among them."""
    maturity = contract.option.maturity
    stops = [Stop(maturity)]
    for own in sorted(_happenings(contract), key=lambda stop: -stop.time):
        last = stops[-1]
        if last.time - own.time > SAME_DATE * maturity:
            stops.append(own)
            continue
        last.drops = last.drops[0] + own.drops[0], last.drops[1] + own.drops[1]
        last.events += own.events
        last.may_exercise |= own.may_exercise
        last.is_pillar |= own.is_pillar
    return [*stops, Stop(0.0)]


def _happenings(contract: Contract) -> Iterator[Stop]:
    assert contract.claim is not None
    maturity = contract.option.maturity
    yield from (Stop(time, events=(event,)) for time, event in contract.claim.events)
    yield from (Stop(time, may_exercise=True) for time in interior_dates(contract.option))
    yield from (Stop(time, is_pillar=True) for time in pillars_within(contract.model, maturity))
    for asset in (0, 1):
        for time, amount in dividends_within(contract.model, asset, maturity) if contract.matters[asset] else ():
            yield Stop(time, (0.0, amount) if asset else (amount, 0.0))
