"""The term files that a book's payoffs may name: the user's, and then those that ship with the package."""

import hashlib
from collections.abc import Iterable
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from ..contracts.payoffs import PAYOFFS
from ..errors import InputError
from ..rules.files import SUFFIX, TermFile, from_library, library_names
from ..rules.parsing import FLAG, NUMBER, SCHEDULE
from .columns import (
    EXOTIC,
    GREEK_ERRORS,
    HEDGES,
    INPUTS,
    NOTE,
    NOTE_PAYOFF,
    OF_A_POSITION,
    OF_ANY_NOTE,
    RESULTS,
    TARGET,
)
from .lookalikes import squeezed

BUILT_IN = (*PAYOFFS, NOTE_PAYOFF, *HEDGES)

_READ_AS = {NUMBER: "coupon", FLAG: "memory", SCHEDULE: "observation_times"}
_TAKEN = {
    *INPUTS.keys() - {*NOTE, *EXOTIC, "strike"},
    *OF_ANY_NOTE,
    *OF_A_POSITION,
    *RESULTS[3],
    *GREEK_ERRORS,
    TARGET,
    "id",
}
_SPELLINGS = {squeezed(name): name for name in (*INPUTS, *_TAKEN)}


class Library:
    def __init__(self, given: Any = None) -> None:
        """From a file or a folder, or a list of those."""
        self._files, self.paths = dict[str, TermFile](), list[Path]()
        for path in _paths(() if given is None else given if isinstance(given, list | tuple) else [given]):
            file, key = _checked(TermFile.load(path)), squeezed(path.stem)
            if not key or key in map(squeezed, BUILT_IN):
                raise InputError("terms", str(path), "must have a name that no built-in payoff has; rename it")
            if self._files.setdefault(key, file).digest != file.digest:
                raise InputError("terms", str(path), "has the name of another term file, which says something else")
            self.paths.append(path)

    @property
    def digest(self) -> str | None:
        digests = sorted((key, own.digest) for key, own in self._files.items())
        return hashlib.sha256(repr(digests).encode()).hexdigest() if digests else None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*(own.name for own in self._files.values()), *library_names()]))

    def payoff(self, cell: Any) -> Any:
        """The `TermFile` that a cell names, or else the cell."""
        if not isinstance(cell, str):
            return cell
        if (key := squeezed(cell)) in self._files:
            return self._files[key]
        return from_library(_shipped()[key]) if key in _shipped() else cell


@cache
def _shipped() -> dict[str, str]:
    return {squeezed(name): name for name in library_names()}


def own_columns(files: Iterable[TermFile]) -> dict[str, str]:
    """Those of their parameters and state that no other row has. Each is read as the column that it maps to is."""
    kinds = {name: file.kind_of(name) for file in files for name in file.names if name not in INPUTS}
    return {name: _READ_AS[kind] for name, kind in kinds.items()}


def _paths(given: Iterable[Any]) -> Iterable[Path]:
    for own in given:
        if not isinstance(own, str | PathLike):
            raise InputError("terms", own, "must be the path of a term file or of a folder, or a list of those")
        if not Path(own).is_dir():
            yield Path(own)
        elif found := sorted(
            one for one in Path(own).iterdir() if one.suffix.lower() == SUFFIX and one.name[0] not in ".~"
        ):
            yield from found
        else:
            raise InputError("terms", str(own), f"is a folder with no file that ends in {SUFFIX}")


def _checked(file: TermFile) -> TermFile:
    """A header is matched whatever its case and punctuation."""
    spellings = dict(_SPELLINGS)
    for name in file.names:
        if name in _TAKEN or spellings.setdefault(squeezed(name), name) != name:
            allowed = f"would be read as the column {spellings[squeezed(name)]} of a book; choose another"
            raise InputError(f"{file.source}a name of a parameter or of the state", name, allowed)
    return file
