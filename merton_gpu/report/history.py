"""A history's moves as scenarios: each asset's closes, and any series of its implied volatility."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from statistics import median

from ..book.fixings import VOLATILITY, Fixings, Series
from ..errors import InputError
from ..fitting.moves import Move
from ..support import dates, limits
from .scenarios import Scenarios

DAYS, HORIZON = 250, 1

_LONGEST_GAP, _USUAL_GAP = 15, 3
"""In days, between closes: the most that holidays explain, and the most for their median."""
_FEWEST_POINTS = 2.0
"""A series of volatilities whose median is above this is in points."""
_OTHER_UNITS = 10.0
"""A volatility does not change by this factor in a day."""
_NAMES_SHOWN = 8


def read_history(closes: Fixings, assets: Sequence[str], days: int, horizon: int) -> tuple[Scenarios, list[str]]:
    """The last so many moves, each named by the date on which it ended; and what should be remarked of them. They are
    between the dates that all the series have."""
    spots, vols = (
        {name: closes.of(name) for name in assets},
        {name: dict(_volatilities(closes, name)) for name in assets},
    )
    every = [*spots.values(), *(own for by_tenor in vols.values() for own in by_tenor.values())]
    window = _window(every, days + horizon)
    for series in spots.values():
        _refuse_split(series, window)
    moves = {}
    for name, series in spots.items():
        prices = list(map(series.close, window))
        levels = {tenor: _as_fractions(own, window) for tenor, own in sorted(vols[name].items())}
        moves[name] = [
            Move(
                prices[k + horizon] / prices[k], 0.0, tuple((t, own[k + horizon] - own[k]) for t, own in levels.items())
            )
            for k in range(days)
        ]
    names = list(map(str, window[horizon:]))
    return Scenarios(names, moves, [()] * days), list(
        _notes(closes, every, [own for own in assets if not vols[own]], window)
    )


def _volatilities(closes: Fixings, asset: str) -> Iterator[tuple[float, Series]]:
    tenors = set()
    for name in closes.names:
        if (found := VOLATILITY.fullmatch(name)) and closes.is_of(found[1], asset):
            tenor = dates.tenor_in(found[2])
            if not (tenor and 0 < tenor.years <= limits.MATURITY) or tenor.years in tenors:
                allowed = f"needs a tenor that no other series of {asset} has, as in {asset} vol 1m; or else remove it"
                raise _refusal(name.upper(), "a volatility", allowed)
            tenors.add(tenor.years)
            yield tenor.years, closes.of(asset + name[len(asset) :] if name.startswith(asset.casefold()) else name)


def _refusal(name: str, value: object, allowed: str) -> InputError:
    return InputError(f"the history of {name}", value, allowed)


def _window(every: Sequence[Series], count: int) -> list[date]:
    """The last so many dates that all have."""
    for series in every:
        if not series.listed:
            raise _refusal(series.name, None, f"is needed, but {series.why_none}")
        if len(series.listed) < count:
            allowed = f"closes are too few: --days and --horizon need {count}. Give more, or lower --days"
            raise _refusal(series.name, len(series.listed), allowed)
    last = max(own.listed[-1] for own in every)
    for series in every:
        if (last - series.listed[-1]).days > _LONGEST_GAP:
            raise _refusal(series.name, str(series.listed[-1]), f"ends on this date, and other series go on to {last}")
    window = sorted(set(every[0].listed).intersection(*(own.listed for own in every)))[-count:]
    if len(window) < count:
        sparse = min(every, key=lambda own: len(own.listed))
        allowed = f"closes are on dates that all series have, and --days and --horizon need {count}. Lower --days"
        raise _refusal(sparse.name, len(window), allowed)
    start, end = max(pairwise(window), key=lambda own: own[1] - own[0])
    if (end - start).days > _LONGEST_GAP:
        sparse = min(every, key=lambda own: len(own.days_between(start, end)))
        raise _refusal(sparse.name, str(start), f"has a gap from this date to {end}; fill it, or lower --days")
    if (usual := median((later - day).days for day, later in pairwise(window))) > _USUAL_GAP and count > 3:
        sparse = min(every, key=lambda own: len(own.days_between(window[0], window[-1])))
        raise _refusal(sparse.name, usual, "days usually lie between its closes, which must be daily")
    return window


def _refuse_split(series: Series, window: Sequence[date]) -> None:
    for day, before, close in series.sudden_moves:
        if window[0] < day <= window[-1]:
            allowed = (
                f"is {close / before:.3g} times the close before it, {before:g}, which may be a split or a change of "
                "units. Give all the closes in today's units; or if the move was real, put it in --scenarios"
            )
            raise _refusal(f"{series.name} on {day}", close, allowed)


def _as_fractions(series: Series, window: Sequence[date]) -> list[float]:
    levels = list(map(series.close, window))
    for day, (before, level) in zip(window[1:], pairwise(levels), strict=True):
        if not 1 / _OTHER_UNITS < level / before < _OTHER_UNITS:
            allowed = f"follows {before:g}, so the units seem to change. Write all in points, or all as fractions"
            raise _refusal(f"{series.name} on {day}", level, allowed)
    unit = 0.01 if median(levels) > _FEWEST_POINTS else 1.0
    if unit * max(levels) > limits.VOLATILITY:
        raise _refusal(
            series.name, max(levels), f"is no volatility: at most {100 * limits.VOLATILITY:g} points are allowed"
        )
    return [unit * own for own in levels]


def _notes(closes: Fixings, every: Sequence[Series], still: Sequence[str], window: Sequence[date]) -> Iterator[str]:
    if skipped := {day for own in every for day in own.days_between(window[0], window[-1])} - set(window):
        yield f"{len(skipped)} dates of the history are passed over, since not every series has a close on them"
    if still:
        yield f"the history has no series such as {still[0]} vol 1m for {_some(still)}, so only their spots move"
    if unused := [own.upper() for own in closes.names if not any(closes.is_of(own, one.name) for one in every)]:
        yield f"these series of the history are not used: {_some(unused)}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
