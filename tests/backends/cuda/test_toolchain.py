"""The kernels against the real NVRTC, and the stand-in against the real CuPy and NVML. No GPU is needed."""

import ast
import inspect
import re
from types import ModuleType, SimpleNamespace

import pytest

from merton_gpu.backends import base
from merton_gpu.backends.cuda import kernels
from merton_gpu.backends.cuda.telemetry import Telemetry
from merton_gpu.space import discretisation

from .helpers import ROOT
from .standin import cupy as standin_cupy
from .standin.device import Device, ndarray
from .standin.raw import RawKernel

USERS_OF_CUPY = [
    *(ROOT / "merton_gpu/backends/cuda").glob("*.py"),
    *(
        ROOT / name
        for name in ("merton_gpu/stepping/krylov.py", "merton_gpu/cli/doctor.py", "benchmarks/cpu_vs_gpu.py")
    ),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_every_kernel_compiles_with_nvrtc(real_cupy, architecture, dtype):
    from cupy.cuda import nvrtc

    options = (*real_cupy._core.core.assemble_cupy_compiler_options(()), "-ftz=true", f"-arch=sm_{architecture}")
    text = kernels.source(dtype)
    program = nvrtc.createProgram(text, "merton_gpu.cu", (), ())
    try:
        nvrtc.compileProgram(program, options)
    finally:
        assert nvrtc.getProgramLog(program) == ""
    names = set(kernels.parameters(text))
    assert len(names) == text.count("__global__")
    assert {name.decode() for name in re.findall(rb"\.text\.(\w+)", nvrtc.getCUBIN(program))} == names
    assert (".f64" in nvrtc.getPTX(program).decode()) == (dtype == "float64")


def test_the_kernels_constants_are_pythons():
    in_source = dict(re.findall(r"\b([A-Z_]+) = (\d+)", kernels.source("float64")))
    in_python = vars(base) | vars(discretisation) | vars(kernels)
    assert len(in_source) == 9
    assert {name: str(in_python[name]) for name in in_source} == in_source
    assert kernels.TILE**2 == kernels.BLOCK


def real_parameters(function):
    """Cython functions give their signature only as the first line of their docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
        names = [
            part.partition("=")[0].split()[-1] for part in re.sub(r"\(.*?\)", "", listed).split(",") if part.strip()
        ]
        return [name for name in names if name not in ("self", "*")]


def assert_imitates(fake, real, path):
    """Every name exists, and each fake parameter is the real one in the same place."""
    if isinstance(fake, ModuleType | SimpleNamespace):
        names = [name for name in vars(fake) if not name.startswith("_")]
    elif isinstance(fake, type) and issubclass(fake, Exception):
        assert issubclass(real, Exception), path
        names = []
    elif isinstance(fake, type):
        names = [
            name for name in vars(fake) if not name.startswith("_") or name in ("__matmul__", "__enter__", "__call__")
        ]
    else:
        names = []
    for name in names:
        assert_imitates(getattr(fake, name), getattr(real, name), f"{path}.{name}")
    if (
        inspect.isfunction(fake)
        and not inspect.getfullargspec(fake).varargs
        and not path.endswith(("__matmul__", "__enter__"))
    ):
        ours, theirs = real_parameters(fake), real_parameters(real)
        if "gtsv" in path:
            assert ours == theirs, path
        elif path.endswith((".sum", ".max")):  # Called by keyword.
            assert set(ours) <= set(theirs), path
        else:
            assert ours == theirs[: len(ours)], path


def test_the_stand_in_has_only_names_and_signatures_that_cupy_has(real_cupy):
    import cupyx.scipy.sparse
    from cupy.cuda import cufft, cusparse, nvrtc  # noqa: F401

    fakes = standin_cupy.modules(Device())
    assert_imitates(fakes["cupy"], real_cupy, "cupy")
    assert_imitates(fakes["cupyx"], cupyx, "cupyx")
    assert_imitates(ndarray, real_cupy.ndarray, "ndarray")
    assert_imitates(RawKernel, real_cupy.RawKernel, "RawKernel")
    assert_imitates(fakes["cupy"].get_default_memory_pool(), real_cupy.cuda.MemoryPool, "pool")
    assert_imitates(fakes["cupy"].fft.config.get_plan_cache(), real_cupy.fft._cache.PlanCache, "plans")
    assert real_parameters(real_cupy.RawModule)[0] == "code"
    assert "csr_matrix(S)" in inspect.getdoc(cupyx.scipy.sparse.csr_matrix)
    assert hasattr(real_cupy.cuda.MemoryPointer, "ptr")


def test_real_errors_carry_the_codes_that_the_back_end_reads(real_cupy):
    from cupy.cuda import cufft, cusparse

    errors = real_cupy.cuda.runtime.CUDARuntimeError(2), cusparse.CuSparseError(2), cufft.CuFFTError(2)
    assert [errors[0].status, errors[1].status, errors[2].result] == [2, 2, 2]
    assert all(re.search("Allocation|ALLOC_FAILED", str(error)) for error in errors)
    assert isinstance(real_cupy.cuda.memory.OutOfMemoryError(1, 2, 3), MemoryError)


def test_every_name_in_the_source_exists_in_the_real_packages(real_cupy):
    """Also on paths that no test takes."""
    import pynvml
    from cupy.cuda import cufft, cusparse, nvrtc

    roots = {"cupy": real_cupy, "_cupy": real_cupy, "xp": real_cupy, "runtime": real_cupy.cuda.runtime}
    roots |= {"cusparse": cusparse, "cufft": cufft, "nvrtc": nvrtc, "pynvml": pynvml, "nvml": pynvml, "_nvml": pynvml}
    checked = set()
    for file in USERS_OF_CUPY:
        for node in ast.walk(ast.parse(file.read_text())):
            called = node.func if isinstance(node, ast.Call) else node
            if not isinstance(called, ast.Attribute) or "(" in (dotted := ast.unparse(called)):
                continue
            parts = dotted.split(".")
            if (start := next((k for k, part in enumerate(parts[:-1]) if part in roots), None)) is None:
                continue
            target = roots[parts[start]]
            for part in parts[start + 1 :]:
                target = getattr(target, part)
            if isinstance(node, ast.Call) and inspect.isfunction(target):
                inspect.signature(target).bind(*node.args, **{keyword.arg: None for keyword in node.keywords})
            checked.add(parts[-1])
    assert {"irfft2", "memGetInfo", "where", "nvmlDeviceGetTotalEnergyConsumption"} <= checked


def test_telemetry_reads_real_nvml_structures_and_survives_missing_answers(real_cupy, monkeypatch):
    import pynvml

    def unsupported(handle):
        raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)

    monkeypatch.setattr(pynvml, "nvmlInit", lambda: None)
    monkeypatch.setattr(pynvml, "nvmlDeviceGetHandleByPciBusId", lambda address: address)
    monkeypatch.setattr(pynvml, "nvmlDeviceGetMemoryInfo", lambda handle: pynvml.c_nvmlMemory_t(total=8, used=3))
    monkeypatch.setattr(pynvml, "nvmlDeviceGetTotalEnergyConsumption", unsupported)
    card = Telemetry("0000:01:00.0")
    assert (card.total_bytes(), card.used_bytes(), card.joules()) == (8, 3, None)
