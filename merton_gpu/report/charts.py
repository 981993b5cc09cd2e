"""The geometry of a page's bar charts."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

_LEFT, _RIGHT, _TOP, _BOTTOM = 50.0, 690.0, 22.0, 200.0
_BINS, _TICKS = 36, 7


class Bar(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    kind: str
    """Its class of style."""


def _money(value: float, size: float) -> str:
    """To three digits of the `size`."""
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 12) if size else 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _round_step(least: float) -> float:
    """1, 2 or 5 times a power of ten."""
    unit = 10.0 ** math.floor(math.log10(least))
    return next(unit * own for own in (1, 2, 5, 10) if unit * own >= least)


def histogram(profits: Sequence[float]) -> dict[str, Any]:
    """Zero is on the edge of a bin."""
    step = _round_step(max(max(profits) - min(profits), 1e-6 * max(map(abs, profits)), 1e-300) / _BINS)
    places = np.floor(np.divide(profits, step)).astype(int)
    first, counts = int(places.min()), np.bincount(places - places.min()).tolist()
    width, unit = (_RIGHT - _LEFT) / len(counts), (_BOTTOM - _TOP) / max(counts)
    bars = [
        Bar(_LEFT + k * width, _BOTTOM - unit * count, width - 1, unit * count, "loss" if first + k < 0 else "gain")
        for k, count in enumerate(counts)
        if count
    ]
    ticks = (k for k in range(len(counts) + 1) if (first + k) % round(_round_step(max(len(counts) / _TICKS, 1))) == 0)
    labels = [(_LEFT + k * width, _BOTTOM + 16, "middle", _money((first + k) * step, 100 * step)) for k in ticks]
    labels += [(_LEFT - 6, _BOTTOM - unit * count + 4, "end", str(count)) for count in (0, max(counts))]
    return {
        "name": "Histogram of profit and loss",
        "bars": bars,
        "labels": labels,
        "axes": f"M{_LEFT},{_BOTTOM}H{_RIGHT}",
    }


def waterfall(steps: Sequence[tuple[str, float]], last: str) -> dict[str, Any]:
    """Each step starts where the one before ended. The `last` bar is their sum."""
    levels = list(accumulate((own for _, own in steps), initial=0.0))
    spans = [*zip((name for name, _ in steps), levels, levels[1:], strict=False), (last, 0.0, levels[-1])]
    low, high, width = min(levels), max(levels), (_RIGHT - _LEFT) / len(spans)

    def y(level: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * ((level - low) / (high - low) if high > low else 0.5)

    bars, labels = [], list[tuple[float, float, str, str]]()
    for k, (name, start, end) in enumerate(spans):
        top, kind = y(max(start, end)), "total" if name == last else "loss" if end < start else "gain"
        bars.append(Bar(_LEFT + (k + 0.1) * width, top, 0.8 * width, max(y(min(start, end)) - top, 1.0), kind))
        middle = _LEFT + (k + 0.5) * width
        labels += (middle, top - 5, "middle", _money(end - start, high - low)), (middle, _BOTTOM + 16, "middle", name)
    return {"name": "Waterfall of the steps", "bars": bars, "labels": labels, "axes": f"M{_LEFT},{y(0):.1f}H{_RIGHT}"}
