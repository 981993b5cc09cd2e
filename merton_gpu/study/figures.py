"""The paper's four figures."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..method import SCHEME_NAMES
from ..option import payoff_value
from ..plots.figures import new_figure
from ..space.paper.assemble import grid
from .experiments import Measured
from .findings import grouped
from .sets import PAYOFFS, SETS

_MARKERS = dict(zip(SCHEME_NAMES, "osv^D*P", strict=False))
_ILLUSTRATED_M = 50


def grids() -> Any:
    figure, parameters = new_figure(10, 5.2), SETS[0]
    for axes, payoff in zip(figure.subplots(1, 2), PAYOFFS, strict=True):
        s_max = parameters.s_max(payoff)
        nodes = grid(parameters.option(payoff), 0, _ILLUSTRATED_M, s_max)
        axes.vlines(nodes, 0, s_max, linewidth=0.5)
        axes.hlines(nodes, 0, s_max, linewidth=0.5)
        axes.set(
            title=f"{payoff}, m = {_ILLUSTRATED_M}, K = 100",
            xlabel="s₁",
            ylabel="s₂",
            xlim=(0, s_max),
            ylim=(0, s_max),
            aspect=1,
        )
    return figure


def payoffs() -> Any:
    figure, parameters = new_figure(10, 4.6), SETS[0]
    for axes, payoff in zip(figure.subplots(1, 2, subplot_kw={"projection": "3d"}), PAYOFFS, strict=True):
        s1, s2 = np.meshgrid(*[np.linspace(0, parameters.s_max(payoff), 101)] * 2)
        axes.plot_surface(
            s1, s2, payoff_value(parameters.option(payoff), s1, s2), cmap="viridis", rcount=101, ccount=101
        )
        axes.set(title=f"{payoff}, K = 100", xlabel="s₁", ylabel="s₂", zlabel="payoff")
        axes.view_init(25, 35)
        axes.set_box_aspect(None, zoom=0.88)
    return figure


def _curves(axes: Any, errors: list[Measured], size: str) -> None:
    for (scheme,), own in grouped(errors, "scheme").items():
        if scheme in SCHEME_NAMES:
            sizes = [getattr(error, size) for error in own]
            axes.loglog(
                sizes,
                [e.error for e in own],
                marker=_MARKERS.get(scheme, "x"),
                markersize=5,
                linewidth=1,
                label=scheme.upper(),
            )
    best = min(
        (error for error in errors if getattr(error, size) == sizes[len(sizes) // 2]), key=lambda error: error.error
    )
    ends = np.array([sizes[0], sizes[-1]], float)
    axes.loglog(ends, 0.3 * best.error * (getattr(best, size) / ends) ** 2, "k--", linewidth=0.8, label="order 2")
    axes.grid(alpha=0.3)


def temporal(errors: list[Measured]) -> Any:
    sets = len(grouped(errors, "parameters"))
    figure = new_figure(10, 1 + 3.5 * sets)
    panels = figure.subplots(sets, len(PAYOFFS), sharex=True).T.flat
    for axes, ((payoff, name), own) in zip(panels, grouped(errors, "payoff", "parameters").items(), strict=True):
        _curves(axes, own, "n")
        axes.set(title=f"{payoff}, {name}", xlabel="N", ylabel="temporal error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.suptitle(f"Temporal error on the region of interest, m = {errors[0].m}, fast jump mesh")
    return figure


def total(errors: list[Measured]) -> Any:
    figure, by_set = new_figure(13, 4.8), grouped(errors, "parameters")
    last_fine = max(error.m for error in errors if error.jump_mesh != "fast")
    for axes, ((name,), own) in zip(figure.subplots(1, len(by_set), squeeze=False).flat, by_set.items(), strict=True):
        _curves(axes, own, "m")
        axes.axvspan(own[0].m, last_fine, color="0.92", zorder=0, label="Algorithm 1")
        axes.set(title=f"put-on-min, {name}", xlabel="m", ylabel="total error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=9)
    figure.suptitle(
        f"Total error on the region of interest, N = ⌈m/3⌉: Algorithm 1 up to m = {last_fine}, then the fast jump mesh"
    )
    return figure


ILLUSTRATIONS: dict[str, Callable[[], Any]] = {"grids": grids, "payoffs": payoffs}
CONVERGENCE: dict[str, Callable[[list[Measured]], Any]] = {"temporal": temporal, "total": total}
