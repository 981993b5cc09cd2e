"""CUDA's runtime and driver. Each method takes the place of CuPy's function of the same name."""

import ctypes
import importlib
import inspect
import re

from . import kernels, native, ptx
from .card import memory_at

_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
_OUT_OF_MEMORY, _INSUFFICIENT_DRIVER, _NO_DEVICE, _NO_SUCH_DEVICE = 2, 35, 100, 101
_LAUNCH_TIMEOUT = 702
# Of cudaDeviceAttr.
_WATCHDOG = 17
_MOST_THREADS, _WARP, _MULTIPROCESSORS, _MAJOR, _MINOR, _DOUBLE_RATIO = 1, 10, 16, 75, 76, 87


class Runtime:
    def __init__(self, card, module):
        self._card, self._error, self._events = card, module.CUDARuntimeError, {}
        self._graphs = {}

    def _check(self):
        """After the watchdog has struck, every call fails."""
        if self._card.has_timed_out:
            raise self._error(_LAUNCH_TIMEOUT)

    def driverGetVersion(self):
        return self._card.driver

    def runtimeGetVersion(self):
        return 13000

    def getDeviceCount(self):
        if self._card.driver < 13000 or not self._card.devices:
            raise self._error(_INSUFFICIENT_DRIVER if self._card.driver < 13000 else _NO_DEVICE)
        return self._card.devices

    def getDevice(self):
        return getattr(self._card.this_thread, "device", 0)

    def setDevice(self, device):
        if not 0 <= device < self.getDeviceCount():
            raise self._error(_NO_SUCH_DEVICE)
        self._card.this_thread.device = device

    def _ensure_context(self):
        self.getDeviceCount()

    def deviceGetAttribute(self, attribute, device):
        card = self._card
        known = {
            _MOST_THREADS: 1024,
            _WARP: 32,
            _WATCHDOG: int(card.has_watchdog),
            _MULTIPROCESSORS: card.multiprocessors,
            _DOUBLE_RATIO: card.double_ratio,
        }
        return (known | dict(zip((_MAJOR, _MINOR), card.capability, strict=True))).get(attribute, 0)

    def getDeviceProperties(self, device):
        return {"name": b"tests/hostcuda, an imitation on the CPU whose times mean nothing"}

    def deviceGetPCIBusId(self, device):
        return f"0000:{device + 1:02x}:00.0"

    def memGetInfo(self):
        self._check()
        card = self._card
        return card.reported_free or max(card.capacity - card.device_memory.used, 0), card.capacity

    def malloc(self, size):
        self._check()
        card = self._card
        if card.device_memory.used + size > card.capacity:
            card.counts["out of memory"] += 1
            raise self._error(_OUT_OF_MEMORY)
        address = card.device_memory.allocate(size, poison=not card.is_free)
        card.counts["most bytes"] = max(card.counts["most bytes"], card.device_memory.used)
        return address

    def free(self, address):
        self._card.counts["frees"] += 1
        self._card.device_memory.free(address)

    def hostAlloc(self, size, flags):
        self._check()
        self._card.counts["bytes pinned"] += size
        return self._card.pinned_memory.allocate(size, poison=not self._card.is_free)

    def freeHost(self, address):
        self._card.counts["pinned frees"] += 1
        self._card.catch_up_everywhere()
        self._card.pinned_memory.free(address)

    def pointerGetMemoryType(self, address):
        return 2 if self._card.device_memory.holding(address) else 1 if self._card.pinned_memory.holding(address) else 0

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, 0)
        self.streamSynchronize(0)

    def memcpyAsync(self, target, source, size, kind, stream):
        self._check()
        card = self._card
        card.require(stream not in card.captures, "a copy is made on a stream that is being captured")
        card.counts[{_HOST_TO_DEVICE: "uploads", _DEVICE_TO_HOST: "downloads"}.get(kind, "copies")] += 1
        card.counts["bytes up"] += size * (kind == _HOST_TO_DEVICE)
        card.counts["bytes down"] += size * (kind == _DEVICE_TO_HOST)
        if card.is_free:
            return
        into = memory_at(target, size) if kind == _DEVICE_TO_HOST else card.on_device(target, size, "u1", "a copy")
        out_of = memory_at(source, size) if kind == _HOST_TO_DEVICE else card.on_device(source, size, "u1", "a copy")
        if kind == _DEVICE_TO_HOST and card.pinned_memory.holding(target):
            # With pinned memory a copy is truly asynchronous. So it arrives late here, and its source is watched.
            sent = out_of.copy()
            into.fill(0xFF)
            card.defer(stream, lambda: into.__setitem__(..., sent))
            return
        into[...] = out_of
        if kind == _HOST_TO_DEVICE and card.pinned_memory.holding(source):
            before = out_of.tobytes()
            card.defer(
                stream, lambda: card.require(out_of.tobytes() == before, "pinned memory changed during an upload")
            )

    def memset(self, address, value, size):
        self.memsetAsync(address, value, size, 0)

    def memsetAsync(self, address, value, size, stream):
        self._card.counts["fills"] += 1
        if not self._card.is_free:
            self._card.on_device(address, size, "u1", "a fill").fill(value)

    def streamCreateWithFlags(self, flags):
        return 16 + self._card.new_handle()  # The lowest handles are those of the default streams.

    def streamCreateWithPriority(self, flags, priority):
        return self.streamCreateWithFlags(flags)

    def streamDestroy(self, stream):
        self._card.counts["destroyed"] += 1
        self._card.catch_up(stream)

    def streamIsCapturing(self, stream):
        return int(stream in self._card.captures)

    def streamBeginCapture(self, stream):
        self._card.require(stream > 2 and stream not in self._card.captures, "this stream cannot be captured")
        self._card.captures[stream] = []

    def streamEndCapture(self, stream):
        self._graphs[handle := self._card.new_handle()] = self._card.captures.pop(stream)
        return handle

    def graphInstantiate(self, graph):
        self._graphs[handle := self._card.new_handle()] = self._graphs[graph]
        return handle

    def graphLaunch(self, graph, stream):
        self._check()
        self._card.counts["graphs run"] += 1
        for launch in () if self._card.is_free else self._graphs[graph]:
            launch()

    def graphDestroy(self, graph):
        del self._graphs[graph]

    def graphExecDestroy(self, graph):
        del self._graphs[graph]

    def streamQuery(self, stream):
        self._card.counts["queries"] += 1
        return 0

    def streamSynchronize(self, stream):
        self._check()
        self._card.counts["waits"] += 1
        self._card.catch_up(stream)

    def deviceSynchronize(self):
        self._card.counts["waits"] += 1
        self._card.catch_up_everywhere()

    def eventCreateWithFlags(self, flags):
        return self._card.new_handle()

    def eventRecord(self, event, stream):
        self._events[event] = stream, self._card.new_handle()

    def eventQuery(self, event):
        self._card.catch_up(*self._events.get(event, (0, 0)))
        return 0

    def eventSynchronize(self, event):
        self._check()
        self._card.counts["waits"] += 1
        self.eventQuery(event)

    def eventDestroy(self, event):
        self._events.pop(event, None)


class Driver:
    def __init__(self, card, module):
        self._card, self._loaded, self._error = card, {}, module.CUDADriverError

    def _check(self):
        if self._card.has_timed_out:
            raise self._error(_LAUNCH_TIMEOUT)

    def _hold(self, thing):
        self._loaded[handle := self._card.new_handle()] = thing
        return handle

    def moduleLoadData(self, image):
        return self._hold(ptx.split(image.decode().rstrip("\0")))

    def moduleGetFunction(self, module, name):
        return self._hold(kernels.Kernel(name, self._loaded[module][name]))

    def moduleUnload(self, module):
        del self._loaded[module]

    def funcGetAttribute(self, attribute, function):
        return 1024

    def launchKernel(self, function, x, y, z, threads_x, threads_y, threads_z, shared, stream, parameters, extra):
        card = self._card
        card.require((y, z, threads_y, threads_z) == (1, 1, 1, 1), "only launches in one dimension run here")
        card.require(shared <= 48 * 1024, "more shared memory than a block has without asking")
        self._check()
        card.counts[f"on device {getattr(card.this_thread, 'device', 0)}"] += 1
        if stream in card.captures:
            card.captures[stream].append(self._loaded[function].captured(card, x, threads_x, shared, parameters))
        else:
            self._loaded[function].launch(card, x, threads_x, shared, parameters)


def serve(card):
    """Cython modules copy the pointers when they are imported, so this comes before CuPy's other modules."""
    for name, imitation in (("runtime", Runtime), ("driver", Driver)):
        module = importlib.import_module(f"cupy_backends.cuda.api.{name}")
        table, served = module.__pyx_capi__, imitation(card, module)
        methods = {name: getattr(served, name) for name in vars(imitation) if name in table}
        unknown = {name for name in vars(imitation) if not name.startswith("_")} - methods.keys()
        assert not unknown, f"this CuPy has no {unknown}"
        signatures = {name: re.search('"(.*)"', repr(table[name]))[1] for name in methods}
        library = native.entry_points({f"host_{name}": _handler(methods[name], signatures[name]) for name in methods})
        for name, method in methods.items():
            table[name] = _capsule(getattr(library, f"host_{name}"), signatures[name])
            if hasattr(module, name):
                setattr(module, name, method)


def _handler(method, signature):
    returned, _, listed = signature.removesuffix(")").partition("(")
    kinds = [kind.strip() for kind in listed.split(",") if "__pyx" not in kind and kind != "void"]
    assert len(kinds) == len(inspect.signature(method).parameters), f"{method.__name__} is {signature}"
    readers = [
        {"PyObject *": _object_at, "int": native.narrow, "unsigned int": _unsigned}.get(kind, int) for kind in kinds
    ]

    def handler(*slots):
        return method(*(read(slot) for read, slot in zip(readers, slots, strict=False)))

    # CuPy declares its functions `except? -1` if they return an int, and `except? 0` if a handle.
    return handler, native.OBJECT if "PyObject" in returned else native.INTEGER, -(returned.strip() == "int")


def _object_at(slot):
    return ctypes.cast(slot, ctypes.py_object).value


def _unsigned(slot):
    return slot & 0xFFFFFFFF


def _capsule(function, signature):
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    return new(("PyCapsule_New", ctypes.pythonapi))(function, native.keep(signature.encode()), None)
