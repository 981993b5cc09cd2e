"""The modules. They hold what the back end uses and no more; a test checks each name against the real CuPy."""

import sys
from types import ModuleType, SimpleNamespace

import numpy as np

from . import cusparse, raw
from .device import ContractViolation, Device, on_device

DEVICES = 2


def _error_type(name, attribute):
    def __init__(self, code):
        RuntimeError.__init__(self, f"{name} {code}")
        setattr(self, attribute, code)

    return type(name, (RuntimeError,), {"__init__": __init__})


def _module(name, **contents):
    module = ModuleType(name)
    vars(module).update(contents)
    return module


def _array_functions(device):
    def zeros(shape, dtype=float):
        return device.result(np.zeros(shape, dtype))

    def asarray(a):
        array = device.allocate(a.shape, a.dtype)
        array.memory[...] = a
        device.counts["uploads"] += 1
        return array

    def ascontiguousarray(a):
        device.counts["hidden copies"] += not a.memory.flags.c_contiguous
        return a if a.memory.flags.c_contiguous else device.result(a.memory)

    def elementwise(function):
        return lambda *operands: device.result(function(*map(on_device, operands)))

    return {
        "empty": lambda shape, dtype=float: device.allocate(shape, dtype),
        "zeros": zeros,
        "asarray": asarray,
        "ascontiguousarray": ascontiguousarray,
        "ones_like": lambda a: device.result(np.ones_like(a.memory)),
        "where": elementwise(np.where),
        "abs": elementwise(np.abs),
    }


def _fft(device):
    def rfft2(a):
        device.counts["hidden copies"] += not a.memory.flags.c_contiguous
        device.counts["fft"] += 1
        return device.result(np.fft.rfft2(a.memory))

    def irfft2(a, s=None, axes=(-2, -1), norm=None):
        values = np.fft.irfft2(a.memory, s, axes, norm)
        # NumPy drops what is not Hermitian; what cuFFT does with it depends on the size.
        kept = np.fft.rfft2(values, norm=norm)
        if np.abs(kept - a.memory).max() > 1e4 * np.finfo(values.dtype).eps * np.abs(a.memory).max():
            raise ContractViolation("irfft2 of a spectrum that is not Hermitian")
        device.counts["fft"] += 1
        return device.result(values)

    plans = SimpleNamespace(clear=lambda: None)
    return SimpleNamespace(rfft2=rfft2, irfft2=irfft2, config=SimpleNamespace(get_plan_cache=lambda: plans))


def _cuda(device):
    class CudaDevice:
        cusparse_handle = cusparse.HANDLE
        pci_bus_id = "0000:01:00.0"

        def __init__(self, device=None):
            self._number = device

        def __enter__(self):
            device.counts[f"entered {self._number}"] += 1

        def __exit__(self, *exception):
            return None

        def synchronize(self):
            device.counts["synchronisations"] += 1

    runtime = SimpleNamespace(
        CUDARuntimeError=_error_type("CUDARuntimeError", "status"),
        driverGetVersion=lambda: 13000,
        getDeviceCount=lambda: DEVICES,
        memGetInfo=lambda: (device.reported_free or device.capacity - device.used, device.capacity),
    )
    return _module(
        "cupy.cuda",
        Device=CudaDevice,
        runtime=runtime,
        driver=SimpleNamespace(CUDADriverError=_error_type("CUDADriverError", "status")),
        compiler=SimpleNamespace(CompileException=type("CompileException", (Exception,), {})),
        cusparse=cusparse.bindings(device),
        cufft=SimpleNamespace(CuFFTError=_error_type("CuFFTError", "result")),
        nvrtc=SimpleNamespace(NVRTCError=_error_type("NVRTCError", "status"), getVersion=lambda: (13, 0)),
    )


def modules(device):
    pool = SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    cupy = _module(
        "cupy",
        __version__="14.2.0",
        cuda=_cuda(device),
        fft=_fft(device),
        RawModule=raw.raw_module_type(device),
        get_default_memory_pool=lambda: pool,
        **_array_functions(device),
    )
    scipy = _module("cupyx.scipy", sparse=SimpleNamespace(csr_matrix=cusparse.csr_matrix_type(device)))
    return {"cupy": cupy, "cupy.cuda": cupy.cuda, "cupyx": _module("cupyx", scipy=scipy), "cupyx.scipy": scipy}


def install(monkeypatch):
    """Until the test ends. Returns the device."""
    from merton_gpu import backends
    from merton_gpu.backends import cuda

    device = Device()
    for name, module in modules(device).items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(cuda, "_opened", {})
    monkeypatch.setattr(backends, "_any_gpu", lambda: backends.choose("cuda"))
    return device
