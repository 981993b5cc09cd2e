"""Loading and launching the kernels in `kernels/`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .libraries import BrokenDeviceError

BLOCK = 256
TILE = 16
"""As in the kernels; TILE² is one block."""

# Each may use what those before it define.
_FILES = (
    *("common.cuh", "stencil.cu", "exercise.cu", "layout.cu", "sweeps.cu", "along.cu"),
    *("block.cuh", "block_stencil.cuh", "block_sweeps.cuh", "block_transfers.cuh", "block_fft.cuh"),
    *("block_circulant.cuh", "block_nodes.cuh", "resident.cu"),
    *("stack.cuh", "lockstep.cu"),
)
_C_TYPES = {"float64": "double", "float32": "float"}


def structure_bytes(dtype: str) -> dict[str, int]:
    """Of the structures for which the host reserves memory without reading them. The compiler checks each."""
    operation, factors = {"float64": (112, 208), "float32": (80, 104)}[dtype]
    return {"Operation": operation, "Factors": factors, "Solve": 288}


def source(dtype: str) -> str:
    """One text with no #include, so that CuPy's cache notices every change."""
    package = Path(__file__).resolve().parents[2]
    # Inside the package in a wheel, beside it in a checkout.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    texts = [f'#line 1 "{name}"\n{(folder / name).read_text(encoding="utf-8")}' for name in _FILES]
    checks = [
        f'static_assert(sizeof({name}) == {size}, "the host allows {size} bytes for a {name}");'
        for name, size in structure_bytes(dtype).items()
    ]
    return "\n".join(
        [f"#define REAL {_C_TYPES[dtype]}", *texts, '#line 1 "structure_bytes in kernels.py"', *checks, ""]
    )


def parameters(text: str) -> dict[str, list[str]]:
    """For each kernel, the type of each parameter: "*", "real", "index_t" or "int"."""
    return {
        name: ["*" if "*" in one else one.split()[0] for one in listed.split(",")]
        for name, listed in re.findall(r'extern "C" __global__ .*?void (\w+)\(([^)]*)\)', text)
    }


class Kernels:
    """CuPy checks no argument of a raw kernel, so scalars are cast as each one's source declares."""

    def __init__(self, cupy: Any, dtype: str) -> None:
        text = source(dtype)
        casts = {"*": None, "real": np.dtype(dtype).type, "index_t": np.int64, "int": np.int32}
        try:
            module = cupy.RawModule(code=text)
            self._kernels = {
                name: (module.get_function(name), [casts[kind] for kind in kinds])
                for name, kinds in parameters(text).items()
            }
        except OSError as error:
            raise BrokenDeviceError(
                f"CuPy cannot write its kernel cache ({error}); set CUPY_CACHE_DIR to a writable folder"
            ) from error

    def launch(self, name: str, threads: int, *arguments: Any, block: int = BLOCK, shared_bytes: int = 0) -> None:
        kernel, casts = self._kernels[name]
        typed = tuple(value if cast is None else cast(value) for cast, value in zip(casts, arguments, strict=True))
        kernel((-(-threads // block),), (block,), typed, shared_mem=shared_bytes)
