"""Making a figure, and saving it whole."""

from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError, optional_module
from ..support.files import replacing

FORMATS = (".png", ".svg", ".pdf")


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
