"""Compiled code on disk: never stale, safe to share between processes, and readable where it cannot be written.

Each function, signature and processor has a file of its own, named by a hash of all the source that it could depend
on. Numba's own cache watches one file only, and its index can be crossed by two processes. This leans on its internals.
"""

import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from .files import cache_home, replacing

_PACKAGE = Path(__file__).parents[1]
# Whatever compiled code may call, or take a constant from.
_SOURCES = (
    *("support/*.py", "contracts/payoffs.py", "planning/*.py", "space/**/*.py", "reference/*.py"),
    *(
        "stepping/*.py",
        "dispatch/programs.py",
        "driver/*.py",
        "backends/base.py",
        "backends/program.py",
        "backends/numba/*.py",
    ),
)
_PORTABLE = "x86-64-v3"
"""Code that was compiled with this NUMBA_CPU_NAME, and no NUMBA_CPU_FEATURES, serves any processor with these."""
_PORTABLE_FEATURES = "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"

_rebuild, _reduce = CompileResult._rebuild, CompileResult._reduce


def _digest(thing: object) -> str:
    return hashlib.sha256(repr(thing).encode()).hexdigest()[:16]


@cache
def _edition() -> str:
    """What all names start with. Files of another edition of the source are stale."""
    paths = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    return "merton-" + hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()[:16]


@cache
def _folders() -> list[Path]:
    """All are read, and the first that allows it is written."""
    own = f"merton_gpu-{_digest(str(_PACKAGE))}"
    first = Path(numba.config.CACHE_DIR, own) if numba.config.CACHE_DIR else _PACKAGE / "__pycache__"
    return [first, home / own] if (home := cache_home()) else [first]


@cache
def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _readable_folders() -> list[Path]:
    return _folders()[:1] if writable_folder() == _folders()[0] else _folders()


@cache
def _targets() -> list[str]:
    """The processors whose code runs here, the best first."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    processors = [(name, features)]
    with suppress(RuntimeError):
        if all(map(get_host_cpu_features().get, _PORTABLE_FEATURES)):
            processors.append((_PORTABLE, ""))
    return [_digest((sys.version, numba.__version__, np.__version__, triple, own)) for own in processors]


def ignore_portable_code() -> None:
    del _targets()[1:]


def add_to_tally(seconds: float) -> float:
    """What all processes have added since the source last changed, these seconds included."""
    if folder := writable_folder():
        with suppress(OSError, ValueError), (folder / f"{_edition()}.seconds").open("a+") as file:
            file.seek(0)
            before = sum(map(float, file))
            if seconds:
                file.write(f"{seconds:.3f}\n")
            return before + seconds
    return 0.0


class PackageCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _name(self, target: str, signature: str) -> str:
        return f"{_edition()}-{self._function}-{target}-{signature}.code"

    def has_any(self) -> bool:
        names = [self._name(target, "*") for target in _targets()]
        for folder in _readable_folders():
            with suppress(OSError):  # A home folder may be unreadable.
                if any(any(folder.glob(name)) for name in names):
                    return True
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, a third of a short run. Cached code needs only the runtime."""
        rtsys.initialize(context)
        for target in _targets():
            for folder in _readable_folders():
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    return _rebuild(
                        context, *pickle.loads((folder / self._name(target, _digest(signature))).read_bytes())
                    )
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        if (folder := writable_folder()) and not code.library.has_dynamic_globals:
            with suppress(OSError):  # A full disk should not stop a price.
                with replacing(folder / self._name(_targets()[0], _digest(signature)), shared=True) as file:
                    file.write(serialize.dumps(_reduce(code)))
                for path in folder.glob("merton-*"):
                    if not path.name.startswith(_edition()):
                        path.unlink()
