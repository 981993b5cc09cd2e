"""The picture of a price surface. It is handed what to draw, and knows nothing of solving."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from ..errors import optional_module
from .figures import new_figure

POINTS = 241
"""Along each side."""

_TITLES = (
    *("Price", "Delta {0},  ∂v/∂{2}", "Delta {1},  ∂v/∂{3}"),
    *("Gamma {0}{0},  ∂²v/∂{2}²", "Gamma {0}{1},  ∂²v/∂{2}∂{3}", "Gamma {1}{1},  ∂²v/∂{3}²"),
)
_BOUNDARY = {"colors": "#d62728", "linewidths": 1.4}
_LEVELS = (
    {"color": "#ff7f0e", "linestyle": "--"},
    {"color": "#e377c2", "linestyle": ":"},
    {"color": "#d62728", "linestyle": "-."},
)


class Picture(NamedTuple):
    title: str
    s1: np.ndarray
    s2: np.ndarray
    readings: np.ndarray
    """The price, two deltas and three gammas, each at every (s1, s2)."""
    exercised: np.ndarray | None
    """None if the option cannot be exercised today."""
    levels: Mapping[str, Sequence[Sequence[float]]]
    """By name, those of each asset."""
    assets: tuple[int, int]
    """The numbers of the two that vary."""


def draw(picture: Picture) -> Any:
    _, s1, s2, readings, exercised, levels, (k, m) = picture
    names = [f"s{'₁₂₃'[asset]}" for asset in (k, m)]
    figure = new_figure(13, 7.8)
    for axes, title, values in zip(figure.subplots(2, 3).flat, _TITLES, readings, strict=True):
        # A few spikes on a kink must not take the whole colour scale.
        low, high = np.quantile(values, (0.002, 0.998))
        high = max(high, low + 1e-9 * max(abs(low), 1e-3))
        filled = axes.contourf(s1, s2, np.clip(values, low, high).T, levels=np.linspace(low, high, 21), cmap="viridis")
        ticks = optional_module("matplotlib.ticker", "plot").MaxNLocator(6)
        figure.colorbar(filled, ax=axes, ticks=ticks)
        axes.set(title=title.format(k + 1, m + 1, *names), xlabel=names[0], ylabel=names[1])
        if exercised is not None and exercised.any() and not exercised.all():
            axes.contour(s1, s2, exercised.T, levels=[0.5], **_BOUNDARY)
        marks = mark_levels(axes, levels, s1, s2)
    if marks:
        figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks))
    if exercised is not None:
        _shade_exercise(figure.axes[0], s1, s2, exercised)
    figure.suptitle(picture.title)
    return figure


def mark_levels(
    axes: Any, levels: Mapping[str, Sequence[Sequence[float]]], s1: np.ndarray, s2: np.ndarray
) -> dict[str, Any]:
    """Returns a line for each name that is in view."""
    marks = {}
    for (name, both), style in zip(levels.items(), cycle(_LEVELS)):
        for draw_line, own, prices in zip((axes.axvline, axes.axhline), both, (s1, s2), strict=True):
            for level in own:
                if prices[0] <= level <= prices[-1]:
                    marks[f"{name} level"] = draw_line(level, linewidth=1.3, **style)
    return marks


def _shade_exercise(axes: Any, s1: np.ndarray, s2: np.ndarray, exercised: np.ndarray) -> None:
    if exercised.any():
        axes.contourf(s1, s2, exercised.T, levels=[0.5, 1.5], colors="none", hatches=["//"])
    patch = optional_module("matplotlib.patches", "plot").Patch(
        facecolor="white", edgecolor=_BOUNDARY["colors"], hatch="//"
    )
    axes.legend([patch], ["exercise region" if exercised.any() else "no exercise here"], loc="upper right")
