"""The picture of a calibration: a panel for each asset and maturity."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .figures import new_figure

_MOST_PANELS = 48


class Fitted(NamedTuple):
    """The model's smile, and the diffusion's volatility since the expiry before."""

    strikes: np.ndarray
    implied_vols: np.ndarray
    diffusion: np.ndarray


def beyond(strikes: np.ndarray, forward: float, deviation: float) -> np.ndarray:
    """Where to draw a smile: well past its quotes, and down to a barrier at half the forward if that is in reach."""
    low = min(strikes[0] * math.exp(-deviation), forward * max(0.45, math.exp(-8 * deviation)))
    return np.geomspace(low, max(strikes[-1] * math.exp(0.5 * deviation), forward * math.exp(2 * deviation)), 120)


class Smile(NamedTuple):
    asset: str
    maturity: str
    strikes: np.ndarray
    quoted: np.ndarray
    fitted: np.ndarray
    curves: Fitted | None = None


def draw(smiles: Sequence[Smile], title: str) -> Any:
    """Past a few dozen smiles, those of an asset share a panel."""
    panels: dict[str, list[Smile]] = {}
    for smile in smiles:
        panels.setdefault(smile.asset + f", {smile.maturity}" * (len(smiles) <= _MOST_PANELS), []).append(smile)
    columns = min(len(panels), max(4, math.ceil(math.sqrt(len(panels)))))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(max(3.2 * columns, 10), 2.5 * rows + 1)
    for number, (name, own) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        for smile in own:
            strikes, vols, diffusion = smile.curves or (smile.strikes, smile.fitted, np.nan * smile.strikes)
            lines = axes.plot(strikes, 100 * vols, "-", zorder=3, linewidth=1.2)
            colours = ("black", "C1") if len(own) == 1 else (lines[0].get_color(),) * 2
            size = 3.5 if len(smile.strikes) < 40 else 1.5
            lines += axes.plot(smile.strikes, 100 * smile.quoted, "o", color=colours[0], markersize=size)
            lines += axes.plot(strikes, 100 * diffusion, "--", color=colours[1], linewidth=1)
        axes.set_title(name, parse_math=False, fontsize=10)
    figure.legend(lines, ("fitted", "quoted", "local volatility"), loc="outside upper right", ncols=3)
    figure.suptitle(title, x=0.01, horizontalalignment="left")
    figure.supxlabel("strike")
    figure.supylabel("volatility, %")
    return figure
