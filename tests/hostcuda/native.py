"""Building C, and the entry points through which compiled CuPy calls Python.

ctypes callbacks would swallow exceptions, and crash if CuPy freed memory after Python had ended.
"""

import atexit
import ctypes
import hashlib
import os
import subprocess
import tempfile
import threading
from pathlib import Path

CACHE = Path(os.environ.get("HOSTCUDA_CACHE") or Path(__file__).parents[2] / "build" / "hostcuda")

OBJECT, INTEGER, STATUS = range(3)
"""What an entry point returns. The first two may raise; a library's routine cannot."""

_FLAGS = "-O1", "-w", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-march=native"
_SLOTS = 12
_PARAMETERS = ", ".join(f"long a{k}" for k in range(_SLOTS))
_ARGUMENTS = ", ".join(f"a{k}" for k in range(_SLOTS))
# Every argument is an integer or a pointer, so each entry point takes the most that any has, and Python drops the rest.
_DISPATCH = f"""
extern char _Py_NoneStruct;
extern void *PyObject_CallFunction(void*, const char*, ...), Py_IncRef(void*), Py_DecRef(void*), PyErr_Print(void);
extern long PyLong_AsLong(void*);
extern int PyGILState_Ensure(void);
extern void PyGILState_Release(int);
int has_ended;

static long dispatch(void* handler, int returns, long on_error, {_PARAMETERS}) {{
    if (has_ended && returns == {OBJECT}) return Py_IncRef(&_Py_NoneStruct), (long)&_Py_NoneStruct;
    if (has_ended) return 0;
    const int state = PyGILState_Ensure();
    void* result = PyObject_CallFunction(handler, "{"l" * _SLOTS}", {_ARGUMENTS});
    long value = returns == {OBJECT} ? (long)result : result ? PyLong_AsLong(result) : on_error;
    if (returns != {OBJECT}) Py_DecRef(result);
    if (returns == {STATUS} && !result) PyErr_Print();
    PyGILState_Release(state);
    return value;
}}
"""


def build(key, make_source):
    """The path of a shared library, which is built once for each `key` on each processor."""
    flags = next((line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("flags")), "")
    path = CACHE / f"{hashlib.sha256(f'{key} {_FLAGS} {flags}'.encode()).hexdigest()[:32]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            draft = Path(folder) / f"{threading.get_ident()}.so"
            subprocess.run(["gcc", *_FLAGS, "-xc", "-", "-o", draft, "-lm"], input=make_source(), text=True, check=True)
            draft.replace(path)
    return str(path)


def entry_points(handlers):
    """A library that all later ones can see, with a function for each `name: (handler, returns, on_error)`."""
    source = _DISPATCH + "".join(
        f"void* handler_{name};\n"
        f"long {name}({_PARAMETERS}) {{ return dispatch(handler_{name}, {returns}, {on_error}, {_ARGUMENTS}); }}\n"
        for name, (_, returns, on_error) in handlers.items()
    )
    library = ctypes.CDLL(build(source, lambda: source), ctypes.RTLD_GLOBAL)
    for name, (handler, _, _) in handlers.items():
        ctypes.c_void_p.in_dll(library, f"handler_{name}").value = id(keep(handler))
    atexit.register(setattr, ctypes.c_int.in_dll(library, "has_ended"), "value", 1)
    return library


def keep(thing):
    """Alive for as long as C may point to it."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing


def narrow(slot):
    """A C int, from a slot whose upper half holds anything."""
    return ctypes.c_int(slot).value
