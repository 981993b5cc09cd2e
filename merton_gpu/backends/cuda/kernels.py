"""Loading and launching the kernels in `kernels/`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import BackendError

BLOCK = 256
TILE = 16
"""As in layout.cu; TILE² is one block."""

_C_TYPES = {"float64": "double", "float32": "float"}


def source(dtype: str) -> str:
    """One text with no #include, so that CuPy's cache notices every change."""
    package = Path(__file__).resolve().parents[2]
    # Inside the package in a wheel, beside it in a checkout.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    files = [folder / "common.cuh", *sorted(folder.glob("*.cu"))]
    return "\n".join([f"#define REAL {_C_TYPES[dtype]}", *(file.read_text(encoding="utf-8") for file in files)])


def parameters(text: str) -> dict[str, list[str]]:
    """For each kernel, the type of each parameter: "real*", "real", "index_t" or "int"."""
    return {
        name: ["real*" if "*" in one else one.split()[0] for one in listed.split(",")]
        for name, listed in re.findall(r'extern "C" __global__ void (\w+)\(([^)]*)\)', text)
    }


class Kernels:
    """CuPy checks no argument of a raw kernel, so scalars are cast as each one's source declares."""

    def __init__(self, cupy: Any, dtype: str) -> None:
        text = source(dtype)
        casts = {"real*": None, "real": np.dtype(dtype).type, "index_t": np.int64, "int": np.int32}
        try:
            module = cupy.RawModule(code=text)
            self._kernels = {
                name: (module.get_function(name), [casts[kind] for kind in kinds])
                for name, kinds in parameters(text).items()
            }
        except OSError as error:
            raise BackendError(
                f"CuPy cannot write its kernel cache ({error}); set CUPY_CACHE_DIR to a writable folder"
            ) from error

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        kernel, casts = self._kernels[name]
        typed = tuple(value if cast is None else cast(value) for cast, value in zip(casts, arguments, strict=True))
        kernel((-(-threads // BLOCK),), (BLOCK,), typed)
