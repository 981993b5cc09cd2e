"""Building and launching translated kernels, and checking the arguments that CuPy passes unseen."""

import ctypes
import re
from functools import cached_property
from pathlib import Path

import numpy as np

from . import native, ptx
from .card import memory_at
from .translate import translate

# As in block.h.
_FAULTS = (
    "",
    "an access is out of bounds",
    "an access is misaligned",
    "a barrier is not reached by every thread",
    "the result depends on the order of the threads: a barrier is missing, or they write to one place",
    "it reads through the read-only cache from an array that it writes",
)
_TRANSLATOR = "".join(Path(__file__).with_name(name).read_text() for name in ("ptx.py", "translate.py", "block.h"))
_PTX_TYPES = {"f32": np.float32, "f64": np.float64, "u32": np.int32, "u64": np.int64}


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("parameters", "arrays")),
        *((name, ctypes.c_uint) for name in ("array_count", "blocks", "threads", "shared_bytes", "in_both_orders")),
    )


class Kernel:
    def __init__(self, name, text):
        self._name, self._text, self._parameters = name, text, ptx.parameters(text)

    @cached_property
    def _run(self):
        path = native.build(_TRANSLATOR + self._text, lambda: translate(self._name, self._text))
        return ctypes.PyDLL(path).launch_kernel  # This keeps the GIL, since block.h has one set of state.

    def launch(self, card, blocks, threads, shared_bytes, parameters):
        card.require(0 < blocks < 2**31 and 0 < threads <= 1024, f"{self._name}: {blocks} blocks of {threads} threads")
        card.counts["launches"] += 1
        card.counts[f"kernel {self._name}"] += 1
        if self._name == "resident" and card.launches_to_timeout:
            card.launches_to_timeout -= 1
            card.has_timed_out = not card.launches_to_timeout
        if card.is_free or card.has_timed_out:
            return
        if raw := getattr(card.this_thread, "raw_launch", None):
            spans = self._checked_arrays(card, *raw)
        else:  # One of CuPy's own, which may touch any allocation that a parameter starts with the address of.
            slots = memory_at(parameters, len(self._parameters), np.uint64).tolist()
            starts = (
                memory_at(slot, 1, np.uint64).item()
                for slot, one in zip(slots, self._parameters, strict=True)
                if one.bytes >= 8
            )
            spans = list(filter(None, map(card.device_memory.holding, starts)))
        self._run_on(card, spans, parameters, blocks, threads, shared_bytes, bool(raw))

    def captured(self, card, blocks, threads, shared_bytes, parameters):
        """A graph keeps the values of the parameters, and does not keep alive what they point to."""
        card.counts["launches"] += 1
        spans = self._checked_arrays(card, *card.this_thread.raw_launch)
        slots = zip(memory_at(parameters, len(self._parameters), np.uint64).tolist(), self._parameters, strict=True)
        values = [memory_at(slot, one.bytes).copy() for slot, one in slots]

        def launch():
            card.counts[f"kernel {self._name}"] += 1
            for start, size in spans:
                card.on_device(start, size, "u1", f"{self._name} in a graph")
            copies = np.array([own.ctypes.data for own in values], np.uint64)
            if not card.is_free:
                self._run_on(card, spans, copies.ctypes.data, blocks, threads, shared_bytes, True)

        return launch

    def _run_on(self, card, spans, parameters, *sizes):
        arrays = np.array(spans, np.uint64)
        launch = _Launch(parameters, arrays.ctypes.data, len(spans), *sizes)
        fault = self._run(ctypes.byref(launch))
        card.require(not fault, f"{self._name}: {_FAULTS[fault]}")

    def _checked_arrays(self, card, pointees, arguments):
        """Scalars must be as the compiler says, and arrays as the source does. Returns the arrays' spans."""
        name, spans = self._name, []
        card.require(len(arguments) == len(pointees), f"{name} takes {len(pointees)} arguments, not {len(arguments)}")
        for position, (value, pointee, parameter) in enumerate(zip(arguments, pointees, self._parameters, strict=True)):
            wanted, is_array = (
                np.dtype(pointee or _PTX_TYPES[parameter.type]),
                hasattr(value, "__cuda_array_interface__"),
            )
            fits = (is_array if pointee else isinstance(value, np.generic)) and value.dtype == wanted
            card.require(
                fits,
                f"{name}: argument {position} must be {wanted}{' on the device' * bool(pointee)}, not {type(value)}",
            )
            if pointee:
                card.require(
                    value.flags.c_contiguous, f"{name}: argument {position} has strides, which a kernel ignores"
                )
                card.on_device(value.data.ptr, value.size, wanted, name)
                spans.append((value.data.ptr, value.nbytes))
        return spans


def _pointees(code, name):
    """For each parameter, what it points to, or None. Tables of structures travel as bytes."""
    known = {"real": np.float64 if "#define REAL double" in code else np.float32, "int": np.int32, "index_t": np.int64}
    known |= {"double": np.float64, "float": np.float32}
    listed = re.search(rf"void {name}\(([^)]*)\)", code)[1].split(",")
    return [known.get(pointer[1], np.uint8) if (pointer := re.search(r"(\w+)\s*\*", one)) else None for one in listed]


def check_raw_launches(cupy, card):
    """The driver sees only bytes. So a raw kernel's arguments are shown to the launch on their way."""

    class RawModule(cupy.RawModule):
        def get_function(self, name):
            kernel, pointees = super().get_function(name), _pointees(self.code, name)

            def launch(grid, block, args, shared_mem=0):
                card.this_thread.raw_launch = pointees, args
                try:
                    kernel(grid, block, args, shared_mem=shared_mem)
                finally:
                    card.this_thread.raw_launch = None

            return launch

    cupy.RawModule = RawModule
