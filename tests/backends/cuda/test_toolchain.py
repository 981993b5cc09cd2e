"""The kernels against the real NVRTC, and the back end's names against the real CuPy and NVML. No GPU is needed."""

import ast
import inspect
import re
import tomllib

import numpy as np
import pytest

from benchmarks.kernel_report import ARCHITECTURES, compile_kernels, resources
from merton_gpu.backends import base, program
from merton_gpu.backends.cuda import kernels, lockstep, resident
from merton_gpu.backends.cuda.telemetry import Telemetry
from merton_gpu.space import assembly, discretisation
from merton_gpu.support.axes import MOST_AXES
from merton_gpu.support.records import dtype_of

from ... import hostcuda
from ...helpers import ROOT

ONLY_IN_KERNELS = {"GROUP", "NO_SHARE", "OF_MIXED", "OF_SPLIT", "HALO"}
USERS_OF_CUPY = [
    *(ROOT / "merton_gpu/backends/cuda").glob("*.py"),
    *(
        ROOT / name
        for name in (
            "merton_gpu/stepping/krylov.py",
            "merton_gpu/cli/doctor.py",
            "merton_gpu/benchmark/measuring.py",
            "merton_gpu/benchmark/steps.py",
        )
    ),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "architecture", [one if one in (75, 120) else pytest.param(one, marks=pytest.mark.slow) for one in ARCHITECTURES]
)
def test_every_kernel_compiles_with_nvrtc(real_cupy, architecture, dtype):
    log, cubin, ptx = compile_kernels(architecture, dtype)
    assert "warning" not in log.lower(), log
    names = set(kernels.parameters(text := kernels.source(dtype)))
    assert len(names) == text.count("__global__")
    assert {name.decode() for name in re.findall(rb"\.text\.(\w+)", cubin)} == names
    assert (".f64" in ptx) == (dtype == "float64")
    used = resources(log, architecture, dtype)
    assert used["blocks at once"] >= 2 and used["spilled bytes"] <= 256


def test_the_kernels_constants_are_pythons():
    """Each that a kernel declares, but for those that no Python needs to know."""
    in_source = dict(re.findall(r"\b([A-Z_]+) = (\d+)", kernels.source("float64")))
    in_python = (
        vars(base)
        | vars(discretisation)
        | vars(kernels)
        | vars(program)
        | vars(resident)
        | vars(lockstep)
        | vars(assembly)
    )
    shared = {name: int(value) for name, value in in_source.items() if name not in ONLY_IN_KERNELS}
    assert {name: in_python.get(name) for name in shared} == shared
    assert kernels.TILE**2 == kernels.BLOCK


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "kind",
    [
        *(program.Instruction, program.Term, program.Call, program.Task, resident.Scratch),
        *(lockstep.Walk, lockstep.Stage),
        *(assembly.Place, assembly.JumpPart, assembly.BandedMatrix, assembly.Row),
    ],
)
def test_the_kernels_structures_are_pythons(kind, dtype):
    def declared(c_type):
        if scalar := {"real": dtype, "index_t": "i8", "int": "i4", "unsigned short": "u2"}.get(c_type):
            return scalar
        members = re.search(rf"struct (?:\S+ )?{c_type} {{(.*?)}};", kernels.source(dtype), re.DOTALL)[1]
        fields = [
            (name.strip().partition("[")[0], declared(own), (2,) * ("[2]" in name) + (MOST_AXES,) * ("AXES" in name))
            for own, names in re.findall(r"(unsigned \w+|\w+) ([^;]*);", members)
            for name in names.split(",")
        ]
        return np.dtype(fields, align=True)

    assert declared(kind.__name__) == (resident.term_type(dtype) if kind is program.Term else dtype_of(kind))


def test_the_imitation_card_and_its_extra_pin_one_cupy():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert "{}[ctk]=={}".format(*hostcuda.CUPY) in extras["hostcuda"]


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
    assert {"rfft2", "memGetInfo", "where", "nvmlDeviceGetTotalEnergyConsumption"} <= checked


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
