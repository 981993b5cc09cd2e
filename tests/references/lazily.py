"""Packages that only some benchmarks and tests need, so that the GPU tests can be collected without them."""

from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith(("_", "pytest")):  # pytest asks this of all that a module of tests holds.
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


ql, pd, openpyxl = map(_Module, ("QuantLib", "pandas", "openpyxl"))
