"""The record of an unfinished run, from which `--resume` goes on.

It is JSON lines: a header with the format's version and what was being priced, then one line of
results for each finished piece. A line cut short by a kill or a full disk is dropped.
"""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from .rows import Result

FORMAT = 1


class Journal:
    def __init__(self, output: Path) -> None:
        self.path = self.path_for(output)
        self._file = self.path.open("a+b", buffering=0)
        self.rows = 0
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._file.close()
                raise InputError("output", str(output), "is being written by another run") from None
            except OSError:
                pass  # Some network file systems have no locks.

    @staticmethod
    def path_for(output: Path) -> Path:
        return output.with_name(output.name + ".partial")

    @classmethod
    def lacks(cls, output: Path, name: str) -> bool:
        """Whether a version wrote it that did not know this setting."""
        try:
            with cls.path_for(output).open("rb") as file:
                return name not in json.loads(file.readline())
        except (OSError, ValueError, TypeError):
            return False

    @property
    def is_empty(self) -> bool:
        return os.fstat(self._file.fileno()).st_size == 0

    def begin(self, run: dict[str, Any]) -> None:
        self._file.truncate(0)
        self._write({"format": FORMAT, "version": __version__, **run})

    def resume(self, run: dict[str, Any]) -> None:
        """Refuses, and leaves the journal alone, unless it records this same run.

        Any version may have written it: rows that met the tolerance then still do.
        """
        lines = self._lines()
        end, recorded = next(lines, (0, None))
        if not isinstance(recorded, dict) or recorded.get("format") != FORMAT:
            raise InputError(
                "--resume", str(self.path), "is not a journal that this version can read; run without --resume"
            )
        for name, value in run.items():
            if recorded.get(name) != value:
                is_file = name in ("book", "market", "fixings", "quotes", "scenarios", "history")
                change = (
                    f"the {name} {'have' if name.endswith('s') else 'has'} changed"
                    if is_file
                    else f"{name} was {recorded.get(name)} and is now {value}"
                )
                raise InputError(
                    "--resume", str(self.path), f"is of another run: {change}. Run without --resume to start afresh"
                )
        for end_of_piece, piece in lines:
            end, self.rows = end_of_piece, self.rows + len(piece)
        self._file.truncate(end)

    def append(self, results: list[Result]) -> None:
        self._write(results)
        self.rows += len(results)

    def results(self) -> Iterator[Result]:
        return (result for _, piece in self._lines() if isinstance(piece, list) for result in piece)

    def close(self, remove: bool) -> None:
        self._file.close()
        if remove:
            self.path.unlink(missing_ok=True)

    def _write(self, item: Any) -> None:
        remaining = memoryview(json.dumps(item).encode() + b"\n")
        while remaining:
            remaining = remaining[self._file.write(remaining) :]
        os.fsync(self._file.fileno())

    def _lines(self) -> Iterator[tuple[int, Any]]:
        """Each whole line, after the offset at which it ends."""
        end = 0
        with self.path.open("rb") as file:
            for line in file:
                try:
                    item = json.loads(line)
                except ValueError:
                    return
                if not line.endswith(b"\n"):
                    return
                end += len(line)
                yield end, item
