"""What can go wrong, as exceptions and one warning."""

from importlib import import_module
from types import ModuleType

_LONGEST_VALUE_SHOWN = 60


class InputError(ValueError):
    """Bad input. `field`, `value` and `allowed` say which, what was received and what would do."""

    def __init__(self, field: str, value: object, allowed: str) -> None:
        super().__init__(field, value, allowed)
        self.field, self.value, self.allowed = field, value, allowed

    def __str__(self) -> str:
        shown = repr(self.value)
        if len(shown) > _LONGEST_VALUE_SHOWN:
            shown = shown[:_LONGEST_VALUE_SHOWN] + "..."
        return f"{self.field} = {shown}: {self.allowed}"


class BackendError(RuntimeError):
    """A back end or optional package cannot run here. The message gives the cause and the remedy."""


class SolverError(RuntimeError):
    """A solve with fixed numerics broke down, so there is no number to return."""


class AccuracyWarning(UserWarning):
    """A price missed its tolerance, or a Greek its allowance; the result's `converged` is false."""


def optional_module(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra supplies it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise BackendError(
            f"this needs {name.partition('.')[0]}, which cannot be imported ({error}); "
            f'install the "{extra}" extra: pip install ".[{extra}]" in a clone'
        ) from error
