"""RawModule: the kernel text is compiled for the host through `shim.h`, and every launch is checked."""

import ctypes
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

from .device import ContractViolation, ndarray

_FLAGS = [
    *("-std=c++17", "-O1", "-fPIC", "-fno-strict-aliasing", "-Werror=double-promotion"),
    *("-fsanitize=kernel-address", "-fsanitize=bounds", "--param=asan-instrumentation-with-call-threshold=0"),
    *("--param=asan-stack=0", "--param=asan-globals=0"),
]
_one_launch_at_a_time = threading.Lock()


@cache
def _library(code):
    exports = "".join(f"\nEXPORT({name})" for name in re.findall(r"__global__ void (\w+)", code))
    with tempfile.TemporaryDirectory() as folder:
        source, unit, library = (Path(folder) / name for name in ("kernels.cpp", "kernels.o", "kernels.so"))
        source.write_text(Path(__file__).with_name("shim.h").read_text() + code + exports)
        subprocess.run(["g++", *_FLAGS, "-c", source, "-o", unit], check=True)
        subprocess.run(["g++", "-shared", "-Wl,-Bsymbolic", unit, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def raw_module_type(device):
    class RawModule:
        def __init__(self, code=None):
            self._library = _library(code)

        def get_function(self, name):
            return RawKernel(device, self._library, name)

    return RawModule


class RawKernel:
    def __init__(self, device, library, name):
        self._device, self._name, self._launch = device, name, getattr(library, f"launch_{name}")
        describe = getattr(library, f"describe_{name}")
        describe.restype = ctypes.c_char_p
        self._letters = describe().decode()

    def __call__(self, grid, block, args):
        (blocks,), (threads,) = grid, block
        if not (isinstance(args, tuple) and 0 < blocks < 2**31 and 0 < threads <= 1024):
            raise ContractViolation(f"{self._name}: bad launch {grid}, {block}")
        if len(args) != len(self._letters):
            raise ContractViolation(f"{self._name} takes {len(self._letters)} arguments, not {len(args)}")
        slots, legal = np.zeros(len(args), np.uint64), []
        for position, (letter, value) in enumerate(zip(self._letters, args, strict=True)):
            wanted, kind = np.dtype(letter.lower()), ndarray if letter.isupper() else np.generic
            if not isinstance(value, kind) or value.dtype != wanted:
                raise ContractViolation(f"{self._name}: argument {position} must be {wanted} {kind}, not {type(value)}")
            if kind is np.generic:
                slots[position : position + 1].view(wanted)[0] = value
            elif value.memory.flags.c_contiguous:
                slots[position] = value.data.ptr
                legal += [value.data.ptr, value.data.ptr + value.memory.nbytes]
            else:
                raise ContractViolation(f"{self._name}: argument {position} has strides, which a kernel ignores")
        ranges = np.array(legal, np.uint64)
        self._device.counts["launches"] += 1
        self._device.counts[self._name] += 1
        with _one_launch_at_a_time:
            pointers = (ctypes.c_void_p(array.ctypes.data) for array in (slots, ranges))
            if self._launch(blocks, threads, *pointers, len(legal) // 2):
                raise ContractViolation(f"{self._name}: access out of bounds")
