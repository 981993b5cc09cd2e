"""What the compiler reports of the resident kernel on each architecture, and the blocks that then fit.

It needs NVRTC, from the cuda13 extra, and no GPU.
"""

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

from merton_gpu.backends.cuda import kernels, resident

from .timing import report


class Multiprocessor(NamedTuple):
    """From the technical specifications in NVIDIA's CUDA Programming Guide."""

    threads: int
    shared_kib: int


ARCHITECTURES = {
    75: Multiprocessor(1024, 64),
    80: Multiprocessor(2048, 164),
    86: Multiprocessor(1536, 100),
    89: Multiprocessor(1536, 100),
    90: Multiprocessor(2048, 228),
    100: Multiprocessor(2048, 228),
    120: Multiprocessor(1536, 100),
}
_REGISTERS, _REGISTER_GRAIN, _SHARED_RESERVED = 65536, 8, 1024


class Compiled(NamedTuple):
    log: str
    cubin: bytes
    ptx: str


def compile_kernels(architecture: int, dtype: str) -> Compiled:
    """With CuPy's options, and the assembler's report in the log."""
    import cupy
    from cupy.cuda import nvrtc

    options = *cupy._core.core.assemble_cupy_compiler_options(()), "-ftz=true", f"-arch=sm_{architecture}"
    program = nvrtc.createProgram(kernels.source(dtype), "merton_gpu.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*options, "--ptxas-options=-v", "--no-cache"))
        return Compiled(nvrtc.getProgramLog(program), nvrtc.getCUBIN(program), nvrtc.getPTX(program).decode())
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def resources(log: str, architecture: int, dtype: str) -> dict[str, Any]:
    own = log.partition("Function properties for resident")[2]
    spills, registers = map(int, re.search(r"(\d+) bytes spill stores.*?Used (\d+) registers", own, re.DOTALL).groups())
    limits = ARCHITECTURES[architecture]

    def at_once(threads: int) -> int:
        return min(
            _REGISTERS // (-(-registers // _REGISTER_GRAIN) * _REGISTER_GRAIN * threads),
            limits.shared_kib * 1024 // (resident.shared_bytes(threads, dtype) + _SHARED_RESERVED),
            limits.threads // threads,
        )

    small = {f"of {threads} threads": at_once(threads) for threads in resident.SMALL_BLOCKS}
    return {"registers": registers, "spilled bytes": spills, "blocks at once": at_once(kernels.BLOCK), **small}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    rows = [
        {"architecture": f"sm_{number}", "dtype": dtype, **resources(compile_kernels(number, dtype).log, number, dtype)}
        for dtype in ("float64", "float32")
        for number in ARCHITECTURES
    ]
    report(parser.parse_args().output, "kernel_report", rows)


if __name__ == "__main__":
    main()
