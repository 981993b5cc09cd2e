"""Numba's disk cache, made quicker to load and never stale. This leans on Numba's internals."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
# Whatever compiled code may call, or take a constant from.
_SOURCES = (
    *("support/*.py", "contracts/payoffs.py", "planning/*.py", "space/**/*.py"),
    *("backends/base.py", "backends/program.py", "backends/numba/*.py"),
)


@cache
def fingerprint(package: Path) -> str:
    paths = sorted(path for pattern in _SOURCES for path in package.glob(pattern))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


class PackageCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        """Numba watches the function's own file only, and would keep the old code of what it calls."""
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), fingerprint(_PACKAGE)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)
        self._load = self._load_overload  # If Numba drops this, fail here, where the plain cache can take over.

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, a third of a short run. Cached code needs only the runtime."""
        rtsys.initialize(context)
        with suppress(OSError):
            return self._load(signature, context)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(OSError):  # A full disk should not stop a price.
            super().save_overload(signature, code)
