"""Pictures of a surface."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, optional_module
from ..option import exercisable_today
from ..support.files import replacing

if TYPE_CHECKING:
    from ..surface import Surface

FORMATS = (".png", ".svg", ".pdf")

_POINTS = 241
_BOUNDARY = {"colors": "#d62728", "linewidths": 1.4}


def new_figure(width: float, height: float) -> Any:
    """A figure apart from pyplot, so that no screen is needed and no global state is touched."""
    return optional_module("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def check_format(path: str | PathLike[str]) -> Path:
    optional_module("matplotlib", "plot")
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError("output", str(path), f"must end in {', '.join(FORMATS)}")
    return Path(path)


def save(figure: Any, path: str | PathLike[str]) -> None:
    checked = check_format(path)
    with replacing(checked) as file:
        figure.savefig(file, format=checked.suffix[1:].lower(), dpi=110)


def plot_surface(surface: "Surface", path: str | PathLike[str] | None) -> Any:
    option = surface.option
    s1, s2 = (np.linspace(low, high, _POINTS) for low, high in surface.region)
    price, delta1, delta2, gamma11, gamma12, gamma22, exercised = surface._picture(s1[:, None], s2)
    panels = {
        "Price": price,
        "Delta 1,  ∂v/∂s₁": delta1,
        "Delta 2,  ∂v/∂s₂": delta2,
        "Gamma 11,  ∂²v/∂s₁²": gamma11,
        "Gamma 12,  ∂²v/∂s₁∂s₂": gamma12,
        "Gamma 22,  ∂²v/∂s₂²": gamma22,
    }
    figure = new_figure(13, 7.8)
    for axes, (title, values) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        # A few spikes on a kink must not take the whole colour scale.
        low, high = np.quantile(values, (0.002, 0.998))
        high = max(high, low + 1e-9 * max(abs(low), 1e-3))
        filled = axes.contourf(s1, s2, np.clip(values, low, high).T, levels=np.linspace(low, high, 21), cmap="viridis")
        ticks = optional_module("matplotlib.ticker", "plot").MaxNLocator(6)
        figure.colorbar(filled, ax=axes, ticks=ticks)
        axes.set(title=title, xlabel="s₁", ylabel="s₂")
        if exercised.any() and not exercised.all():
            axes.contour(s1, s2, exercised.T, levels=[0.5], **_BOUNDARY)
    if exercisable_today(option):
        _shade_exercise(figure.axes[0], s1, s2, exercised)
    accuracy = "fixed numerics" if np.isnan(surface.error) else f"estimated error {surface.error:.1g}"
    terms = f"strike {option.strike:g}, maturity {option.maturity:g} y"
    warning = "" if surface.converged else ", NOT CONVERGED"
    figure.suptitle(f"{option.exercise.capitalize()} {option.payoff}, {terms} ({accuracy}{warning})")
    if path is not None:
        save(figure, path)
    return figure


def _shade_exercise(axes: Any, s1: np.ndarray, s2: np.ndarray, exercised: np.ndarray) -> None:
    if exercised.any():
        axes.contourf(s1, s2, exercised.T, levels=[0.5, 1.5], colors="none", hatches=["//"])
    patch = optional_module("matplotlib.patches", "plot").Patch(
        facecolor="white", edgecolor=_BOUNDARY["colors"], hatch="//"
    )
    axes.legend([patch], ["exercise region" if exercised.any() else "no exercise here"], loc="upper right")
