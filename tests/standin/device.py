"""Device memory, arrays that refuse to mix with the host's, and counts of what the device was asked to do."""

import operator
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

_ALIGNMENT = 512


class ContractViolation(AssertionError):
    """Real CUDA would crash here or, worse, go on."""


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, capacity=2**30):
        self.capacity, self.used = capacity, 0
        self.reported_free = None
        """What memGetInfo claims, if that is not the truth."""
        self.counts = Counter()
        self.allocations = {}

    def allocate(self, shape, dtype):
        """Filled with NaN, so that a read before a write shows."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used + size > self.capacity:
            self.counts["out of memory"] += 1
            raise OutOfMemoryError(f"cannot allocate {size} bytes")
        raw = np.full(size + _ALIGNMENT, 0xFF, np.uint8)
        start = -raw.ctypes.data % _ALIGNMENT
        address = raw.ctypes.data + start
        self.used += size
        self.allocations[address] = size, np.dtype(dtype)
        weakref.finalize(raw, self._free, address)
        return ndarray(self, raw[start : start + size].view(dtype).reshape(shape))

    def _free(self, address):
        self.used -= self.allocations.pop(address)[0]

    def result(self, values, order="C"):
        """Of a library call or an elementwise kernel."""
        values = np.asarray(values)
        array = (
            self.allocate(values.shape, values.dtype)
            if order == "C"
            else self.allocate(values.shape[::-1], values.dtype).T
        )
        array.memory[...] = values
        self.counts["launches"] += 1
        return array

    def to_host(self, array):
        self.counts["downloads"] += 1
        self.counts["synchronisations"] += 1
        self.counts["bytes down"] += array.memory.nbytes
        return np.array(array.memory, order="C")


def on_device(value):
    """The memory of an operand, which may be a Python number too."""
    if isinstance(value, ndarray):
        return value.memory
    if isinstance(value, int | float | complex):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, device, memory):
        self._device, self.memory = device, memory

    shape = property(lambda self: self.memory.shape)
    size = property(lambda self: self.memory.size)
    dtype = property(lambda self: self.memory.dtype)
    T = property(lambda self: ndarray(self._device, self.memory.T))
    data = property(lambda self: SimpleNamespace(ptr=self.memory.ctypes.data))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def get(self):
        return self._device.to_host(self)

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())

    def __setitem__(self, index, value):
        assert index is Ellipsis
        self.memory[...] = on_device(value)
        self._device.counts["launches"] += 1

    def sum(self, axis=None, keepdims=False):
        return self._device.result(self.memory.sum(axis=axis, keepdims=keepdims))

    def max(self, axis=None, keepdims=False):
        return self._device.result(self.memory.max(axis=axis, keepdims=keepdims))


def _define(name):
    def forward(self, other):
        return self._device.result(getattr(operator, name)(self.memory, on_device(other)))

    def reflected(self, other):
        return self._device.result(getattr(operator, name)(on_device(other), self.memory))

    def in_place(self, other):
        if np.result_type(self.memory, on_device(other)) != self.dtype:
            raise ContractViolation("an operand of higher precision would slow this down unnoticed")
        self[...] = ndarray(self._device, getattr(operator, name)(self.memory, on_device(other)))
        return self

    setattr(ndarray, f"__{name}__", forward)
    if name not in ("eq", "gt"):
        setattr(ndarray, f"__r{name}__", reflected)
        setattr(ndarray, f"__i{name}__", in_place)


for _name in ("add", "sub", "mul", "truediv", "eq", "gt"):
    _define(_name)
