"""The periods between a claim's event dates: their shares of the steps, and which may share their jumps."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, pairwise
from statistics import median

from ..contracts.events import EventDate
from ..space.default.tables import Layout
from ..stepping.clock import PeriodTimes
from ..stepping.script import Script
from ..support import records
from . import tuning
from .tables import ScriptSizes

_pack = records.struct_of(PeriodTimes).pack


def period_ends(dates: Sequence[EventDate]) -> list[float]:
    """From 0 at maturity to 1 today."""
    maturity = dates[0].time
    return [1 - date.time / maturity for date in dates]


def steps_by_length(ends: Sequence[float], steps: int) -> tuple[int, ...]:
    """At least one step for each period, and at least its share by length; so a few more in all."""
    return tuple(max(1, int(steps * (end - start) + 1 - 1e-6)) for start, end in pairwise(ends))


def _shares(lengths: list[float]) -> tuple[int, ...]:
    """Each period starts from a discontinuity or a kink, whose error hardly depends on how long the period is."""
    typical = max(median(lengths), 1 / len(lengths) / 4)
    shares = [(length / typical) ** tuning.PERIOD_POWER if length > typical else 1.0 for length in lengths]
    shares[-1] *= tuning.LAST_PERIOD if len(shares) > 2 else 1
    return tuple(map(round, shares))


def _sharing(script: Script, lengths: list[float], longest: float) -> list[int]:
    """For each period, how many from it may share their jumps: across dates with the usual moves, or with none."""
    moves, counts = [period.moves for period in script.periods], [0] * len(lengths)
    ((usual, _),) = Counter(moves[1:]).most_common(1)
    is_long = [length > longest for length in lengths]
    starts = [k for k, made in enumerate(moves) if not k or made not in ((), usual) or is_long[k] or is_long[k - 1]]
    for start, end in pairwise([*starts, len(moves)]):
        counts[start] = end - start if end - start >= tuning.FEWEST_SHARING else 0
    return counts


def periods_of(
    dates: Sequence[EventDate], script: Script, layout: Layout, jumps: float, is_local: bool, steps: int | None
) -> tuple[bytes, tuple[int, ...], ScriptSizes]:
    """Their rows and their shares. With fixed `steps`, several periods have those as their shares."""
    ends, has_barriers = period_ends(dates), layout.has_barriers or layout.has_inner_barriers
    lengths = [end - start for start, end in pairwise(ends)]
    shares = (1,) if len(lengths) == 1 else steps_by_length(ends, steps) if steps else _shares(lengths)
    sharing, usual_length = [0] * len(lengths), 1.0
    if jumps and not has_barriers and len(lengths) >= tuning.FEWEST_SHARING:
        sharing = _sharing(script, lengths, tuning.LONGEST_SHARING / max(dates[0].time, jumps))
    spans = len(sharing) - sharing.count(0) + (len(lengths) - sum(sharing)) * (has_barriers or is_local)
    if is_local:
        rising = sorted(lengths)
        usual_length = next(
            length for length, total in zip(rising, accumulate(rising), strict=True) if total >= 0.5 - 1e-12
        )
    rows = b"".join(map(_pack, ends, ends[1:], shares, [period.interval for period in script.periods], sharing))
    sizes = ScriptSizes(
        script.layers, script.registers, sum(shares), script.source is not None, max(spans, 1), usual_length
    )
    return rows, shares, sizes
