"""Term files, and the library of them that ships with the package."""

import hashlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..support import limits, toml
from ..support.axes import MOST_AXES
from .dating import parsed
from .names import checked_names, checked_value, kind_of
from .parsing import NUMBER
from .rule_set import Rule

FORMAT = 1
LIBRARY = Path(__file__).with_name("library")
SUFFIX = ".toml"

_TOP = "format", "parameters", "state", "rules"
_OF_A_RULE = tuple(own.name for own in fields(Rule))


@dataclass(frozen=True, eq=False)
class TermFile:
    """`parameters` and `state` have their defaults."""

    name: str
    rules: tuple[Rule, ...]
    parameters: Mapping[str, Any]
    state: Mapping[str, Any]
    digest: str

    @classmethod
    def find(cls, given: str | PathLike[str]) -> "TermFile":
        """By its path, or by its name in the library."""
        if given in library_names() and not Path(given).is_file():
            return from_library(str(given))
        if not (Path(given).suffix or Path(given).is_file()):
            allowed = f"is no file, nor in the library; {toml.nearest(str(given), library_names())}"
            raise InputError("terms", str(given), allowed)
        return cls.load(Path(given))

    @classmethod
    def load(cls, path: Path) -> "TermFile":
        source, text = f"{path.name}: ", toml.text_of("terms", path, limits.TERM_FILE)
        top = toml.parsed(path.name, text)
        if (version := top.get("format", FORMAT)) != FORMAT:
            raise InputError(
                f"{source}format", version, f"this version of merton-gpu reads term files of format {FORMAT}"
            )
        toml.table(path.name, top, _TOP)
        if not isinstance(listed := top.get("rules"), list) or not 0 < len(listed) <= limits.RULES:
            raise InputError(
                f"{source}rules", listed, f"must be 1 to {limits.RULES} tables that each start with [[rules]]"
            )
        rules = [_rule(f"{source}rule {number}", own) for number, own in enumerate(listed, start=1)]
        defaults = {
            name: _with_fractions(source + name, own) if kind_of(name, own, rules) == NUMBER else own
            for name, own in toml.table(f"{source}parameters", top.get("parameters", {})).items()
        }
        checked = checked_names(source, rules, defaults, top.get("state", {}))
        parsed(source, *checked, MOST_AXES)
        return cls(path.stem, *checked, hashlib.sha256(text.encode()).hexdigest())

    @property
    def source(self) -> str:
        return f"{self.name}{SUFFIX}: "

    @property
    def names(self) -> tuple[str, ...]:
        return *self.parameters, *self.state

    def kind_of(self, name: str) -> str:
        """Of a parameter or of a name of the state."""
        return kind_of(name, self.parameters.get(name, self.state.get(name)), self.rules)

    def overridden(self, given: Mapping[str, Any], others: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters and the state. The names that are `given` must be among them, or among the `others`."""
        for name in given.keys() - {*self.parameters, *self.state, *others}:
            known = toml.nearest(name, [*self.parameters, *self.state, *others])
            raise InputError(name, given[name], f"is no parameter or state of {self.name}; {known}")
        first, second = (
            {
                name: checked_value(name, given[name], self.kind_of(name)) if name in given else own
                for name, own in table.items()
            }
            for table in (self.parameters, self.state)
        )
        return first, second


def _with_fractions(place: str, given: Any) -> Any:
    """A number or a percentage may be in quotation marks. Other text is left to be refused."""
    if isinstance(given, list):
        return [_with_fractions(place, own) if isinstance(own, str) else own for own in given]
    with suppress(ValueError):
        given = float(given) if isinstance(given, str) else given
    return toml.fraction(place, given) if isinstance(given, str) and "%" in given else given


def _rule(place: str, given: Any) -> Rule:
    if "on" not in toml.table(place, given, _OF_A_RULE):
        raise InputError(f"{place}, on", None, 'is missing; it is the schedule, such as "quarterly" or "maturity"')
    try:
        return Rule(**given)
    except InputError as error:
        raise InputError(f"{place}, {error.field}", error.value, error.allowed) from None


@cache
def library_names() -> list[str]:
    return sorted(own.stem for own in LIBRARY.glob(f"*{SUFFIX}"))


@cache
def from_library(name: str) -> TermFile:
    return TermFile.load(LIBRARY / (name + SUFFIX))
