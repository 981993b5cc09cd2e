import gc
import os
from importlib.util import find_spec

import pytest

from merton_gpu import BackendError, backends
from merton_gpu.backends import cuda
from merton_gpu.cli.ahead import compile_everything
from merton_gpu.planning import solves

from . import hostcuda

HAS_REAL_DRIVER = hostcuda.has_real_driver()
_checked_once = {}


def pytest_sessionstart(session):
    if not HAS_REAL_DRIVER and not hostcuda.obstacle():
        hostcuda.install().driver = 0  # Tests that do not ask for the card see a machine without one.
    # Fill the cache once, so that parallel workers and subprocesses do not each compile, or run uncompiled.
    if not hasattr(session.config, "workerinput") and not session.config.option.collectonly:
        compile_everything()


def require(available, what):
    """The CUDA proofs may be skipped on a laptop, but never in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture
def needs_hostcuda():
    require(not hostcuda.obstacle(), hostcuda.obstacle())


@pytest.fixture
def new_card(request, monkeypatch):
    """The imitation card, which has not had its first use yet."""
    if HAS_REAL_DRIVER:
        pytest.skip("needs the imitation card, which cannot share a process with a real one")
    request.getfixturevalue("needs_hostcuda")
    card = hostcuda.install()
    card.reset()
    monkeypatch.setattr(cuda, "_opened", {})
    monkeypatch.setattr(backends, "_asked_of_cores", 0.0)
    monkeypatch.setattr(backends, "_has_failed", False)
    backends._any_card.cache_clear()
    yield card
    backends._any_card.cache_clear()
    for backend in cuda._opened.values():
        backend.release()
    card.driver, card.has_timed_out = 0, False
    assert not card.violations


@pytest.fixture
def card(new_card, monkeypatch):
    """The imitation card, past its self-check."""
    monkeypatch.setattr(cuda, "_opened", _checked_once)
    backends.choose("cuda")
    new_card.counts.clear()
    return new_card


@pytest.fixture
def pooled(new_card):
    """With CuPy's pool switched on, as it is on a real card."""
    import cupy

    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)
    yield cupy.get_default_memory_pool()
    cupy.cuda.set_allocator(None)
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()


@pytest.fixture
def any_card(request):
    """A real card if there is one, and else the imitation. Only a card that is absent is a reason to skip."""
    if not HAS_REAL_DRIVER:
        request.getfixturevalue("card")
    try:
        backends.choose("cuda")
    except cuda.BrokenDeviceError:
        raise
    except BackendError as error:
        require(False, f"a card: {error}")


@pytest.fixture
def take_route(monkeypatch):
    """Makes the jump integral go by "mesh" or by "quadrature", whatever they cost."""
    return lambda route: monkeypatch.setattr(solves, "MESH_PREFERENCE", {"mesh": 1e9, "quadrature": 0.0}[route])


@pytest.fixture
def real_cupy():
    require(find_spec("cupy") and find_spec("pynvml"), 'the "cuda13" extra, though no GPU')
    import cupy

    return cupy


def _named(request):
    if request.param.startswith("cuda"):
        request.getfixturevalue("any_card")
    return request.param


_LIBRARIES, _RESIDENT = (pytest.param(name, marks=pytest.mark.gpu) for name in (backends.LIBRARIES, backends.RESIDENT))


@pytest.fixture(params=["numba", _LIBRARIES, _RESIDENT])
def backend(request):
    """The name of each way of solving that is compared with NumPy."""
    return _named(request)


@pytest.fixture(params=["numba", _LIBRARIES])
def batch_backend(request):
    """Those that run every scheme, on both discretisations."""
    return _named(request)
