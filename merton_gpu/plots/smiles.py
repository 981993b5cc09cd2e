"""The picture of a calibration: a panel for each asset and maturity."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .figures import new_figure

_MOST_PANELS = 48


class Smile(NamedTuple):
    asset: str
    maturity: str
    strikes: np.ndarray
    quoted: np.ndarray
    fitted: np.ndarray


def draw(smiles: Sequence[Smile], title: str) -> Any:
    """Past a few dozen smiles, those of an asset share a panel."""
    panels: dict[str, list[Smile]] = {}
    for smile in smiles:
        panels.setdefault(smile.asset + f", {smile.maturity}" * (len(smiles) <= _MOST_PANELS), []).append(smile)
    columns = min(len(panels), max(4, math.ceil(math.sqrt(len(panels)))))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(max(3.2 * columns, 7), 2.5 * rows + 1)
    for number, (name, own) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        for smile in own:
            lines = axes.plot(smile.strikes, 100 * smile.fitted, "-", marker="_" if len(smile.strikes) == 1 else "")
            lines += axes.plot(smile.strikes, 100 * smile.quoted, "o", color=lines[0].get_color(), markersize=3.5)
        axes.set_title(name, parse_math=False, fontsize=10)
    figure.legend(lines, ("fitted", "quoted"), loc="outside upper right", ncols=2)
    figure.suptitle(title, x=0.01, horizontalalignment="left")
    figure.supxlabel("strike")
    figure.supylabel("implied volatility, %")
    return figure
