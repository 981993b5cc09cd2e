"""What several commands make of their flags."""

from argparse import Namespace
from typing import Any

from ..book.columns import INPUTS
from ..book.rows import to_contract
from ..contracts.contract import Contract
from ..driver.routes import Settings
from ..errors import InputError
from ..method import Method


def settings_of(arguments: Namespace) -> Settings:
    method = Method(dtype=arguments.dtype, by_series=getattr(arguments, "method", "") == "series")
    return Settings.checked(arguments.tol, method, arguments.backend, arguments.workers)


def contract_of(arguments: Namespace, **defaults: Any) -> Contract:
    cells = defaults | {name: value for name in INPUTS if (value := getattr(arguments, name)) is not None}
    if "exercise_times" in cells:
        cells["exercise_times"] = " ".join(cells["exercise_times"])
    for name, cell in cells.items():
        is_list = name == "exercise_times" and cell.startswith(("[", "("))
        if isinstance(cell, str) and "," in cell.replace(", ", " ") and not is_list:
            raise InputError(name, cell, "must be written with a decimal point and no commas")
    return to_contract(cells, decimal=".")
