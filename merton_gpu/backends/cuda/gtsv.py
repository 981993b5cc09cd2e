"""The one place that calls cuSPARSE's batched tridiagonal solvers, through CuPy's private bindings."""

from typing import Any

from .libraries import Libraries

_THOMAS, _PIVOTED_LU = 0, 1
_STRIDED, _INTERLEAVED = "gtsv2StridedBatch", "gtsvInterleavedBatch"


def _prefix(dtype: str) -> str:
    return "d" if dtype == "float64" else "s"


def workspace_bytes(libraries: Libraries, count1: int, count2: int, dtype: str) -> int:
    """The most that the solves of one contract along both axes can ask for. A size query reads no array."""
    handle, arrays = libraries.cupy.cuda.Device().cusparse_handle, (0, 0, 0, 0)
    strided, interleaved = (
        getattr(libraries.cusparse, f"{_prefix(dtype)}{routine}_bufferSizeExt") for routine in (_STRIDED, _INTERLEAVED)
    )
    along_rows = strided(handle, count2, *arrays, count1, count2) + interleaved(
        handle, _PIVOTED_LU, count2, *arrays, count1
    )
    return along_rows + sum(interleaved(handle, method, count1, *arrays, count2) for method in (_THOMAS, _PIVOTED_LU))


class Tridiagonal:
    """Solves in place. Fill `diagonals` before every call: the interleaved solver overwrites them."""

    def __init__(self, libraries: Libraries, size: int, dtype: str) -> None:
        self._cupy, self._cusparse = libraries.cupy, libraries.cusparse
        self._prefix = _prefix(dtype)
        self.diagonals = tuple(self._cupy.empty(size, dtype) for _ in range(3))
        self._workspaces: dict[tuple[Any, ...], Any] = {}

    def solve_strided(self, x: Any, rows: int) -> None:
        """Each system is contiguous. There is no pivoting, so they must be diagonally dominant."""
        self._call(_STRIDED, (rows,), x, (x.size // rows, rows))

    def solve_interleaved(self, x: Any, rows: int, pivot: bool) -> None:
        """Row i of every system comes before row i + 1 of any."""
        self._call(_INTERLEAVED, (_PIVOTED_LU if pivot else _THOMAS, rows), x, (x.size // rows,))

    def _call(self, routine: str, before: tuple[int, ...], x: Any, after: tuple[int, ...]) -> None:
        # CuPy keeps a handle for each thread and device, and points it at the current stream.
        handle = self._cupy.cuda.Device().cusparse_handle
        arguments = (handle, *before, *(array.data.ptr for array in (*self.diagonals, x)), *after)
        key = routine, before, after
        if key not in self._workspaces:
            size = getattr(self._cusparse, f"{self._prefix}{routine}_bufferSizeExt")(*arguments)
            # An allocation of its own, because a slice might miss the required 128-byte alignment.
            self._workspaces[key] = self._cupy.empty(max(size, 1), "uint8")
        getattr(self._cusparse, self._prefix + routine)(*arguments, self._workspaces[key].data.ptr)
